"""The one sequential Monte Carlo engine."""
