"""Distributions for a model's functions to return.

Any object with ``sample(key)`` and ``log_prob(value)`` serves as well.
"""

from jsmc.distributions.composite import Deterministic, Joint, Pushforward, Simulator, Substeps
from jsmc.distributions.continuous import (
    Beta,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
)
from jsmc.distributions.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    EulerMultinomial,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from jsmc.distributions.multivariate import MultivariateNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Deterministic",
    "EulerMultinomial",
    "Exponential",
    "Gamma",
    "Joint",
    "LogNormal",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Pushforward",
    "Simulator",
    "StudentT",
    "Substeps",
    "Uniform",
]
