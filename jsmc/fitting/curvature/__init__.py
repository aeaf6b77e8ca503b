"""The shape of a peak, from exact gradients, from noisy ones, or from values alone."""
