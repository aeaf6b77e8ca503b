"""Values for ``likelihood=``: how fitting and the Bayesian methods evaluate a model."""

from jsmc.likelihoods.finite import FiniteState
from jsmc.likelihoods.gaussian import Kalman, Laplace
from jsmc.likelihoods.particles import Particles
from jsmc.likelihoods.protocol import Likelihood

__all__ = ["FiniteState", "Kalman", "Laplace", "Particles"]

# Each serves one kind of model, and refuses any other. Stored results know them by these names.
EXACT: dict[str, Likelihood] = {"kalman": Kalman(), "finite": FiniteState()}
