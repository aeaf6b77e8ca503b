"""Values for ``likelihood=``: how fitting and the Bayesian methods evaluate a model."""

from jsmc.likelihoods.finite import FiniteState
from jsmc.likelihoods.gaussian import Kalman, Laplace
from jsmc.likelihoods.particles import Particles

__all__ = ["FiniteState", "Kalman", "Laplace", "Particles"]
