"""Speed: everything that is written as it is because of XLA's habits."""
