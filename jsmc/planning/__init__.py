"""A Gaussian approximation of a whole path, for Laplace's method and for steering particles."""
