"""Distributions for a model's functions to return.

Any object with ``sample(key)`` and ``log_prob(value)`` serves as well.
"""

from jsmc.distributions.bounded import Censored, Truncated
from jsmc.distributions.circular import VonMises, WrappedNormal
from jsmc.distributions.compartments import Flows
from jsmc.distributions.composite import (
    Deterministic,
    Joint,
    Program,
    Pushforward,
    Simulator,
    Substeps,
)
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
from jsmc.distributions.mixture import Mixture
from jsmc.distributions.multivariate import MultivariateNormal, stationary
from jsmc.distributions.priors import Dirichlet, HalfNormal, InverseGamma
from jsmc.distributions.reports import DiscretizedNormal, Floored

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Censored",
    "Deterministic",
    "Dirichlet",
    "DiscretizedNormal",
    "EulerMultinomial",
    "Exponential",
    "Floored",
    "Flows",
    "Gamma",
    "HalfNormal",
    "InverseGamma",
    "Joint",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Program",
    "Pushforward",
    "Simulator",
    "StudentT",
    "Substeps",
    "Truncated",
    "Uniform",
    "VonMises",
    "WrappedNormal",
    "stationary",
]
