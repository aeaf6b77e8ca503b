"""Bayesian inference on the parameters and the states together."""
