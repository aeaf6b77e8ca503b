"""Proposals, which look at the coming observation before they move a particle."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc import _checks, _linalg
from jsmc._linalg import matmul, matvec
from jsmc._trees import PyTree, flatten
from jsmc.distributions.base import Distribution
from jsmc.gaussian import algebra
from jsmc.gaussian.algebra import Gaussian, LawOf, Linearization
from jsmc.model import ByIdentity


@dataclasses.dataclass(frozen=True, eq=False)
class Custom(ByIdentity):
    """Your own proposal laws. A plain function for ``proposal=`` means ``Custom(function)``.

    On a row with any value missing, the model's own law is used instead.

    Attributes:
        transition: ``(params, x, y, u)`` gives the law of the next state, which `y` observes.
        initial: ``(params, y, u)`` gives the law of the first state.
    """

    transition: Callable[[Any, Any, Any, Any], Any] | None = None
    initial: Callable[[Any, Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.transition is not None:
            _checks.function(self.transition, "The proposal's transition", "(params, x, y, u)")
        if self.initial is not None:
            _checks.function(self.initial, "The proposal's initial", "(params, y, u)")


class NoisePosterior(NamedTuple):
    """The Gaussian law of a transition's standard normal noise, given the observation."""

    mean: jax.Array
    factor: jax.Array  # triangular; the covariance is factor @ factor.T
    log_predictive: jax.Array  # of the observation, up to a constant

    def draw(self, standard: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A noise, and the log of its density under the transition over that under this law."""
        noise = self.mean + matvec(self.factor, standard)
        return noise, jnp.sum((standard**2 - noise**2) / 2 + jnp.log(jnp.diagonal(self.factor)))


def _condition_noise(linear: Linearization, about: jax.Array, y: jax.Array) -> NoisePosterior:
    """Condition in information form, whose pivots are at least 1 however sharp `y` is."""
    slopes, residuals, variances = algebra.decorrelate(linear, y)
    residuals += matvec(slopes, about)
    precisions = jnp.where(variances == 0, 0, 1 / jnp.where(variances == 0, 1, variances))
    weighted = slopes.T * precisions
    lower, pivots = _linalg.ldl(jnp.eye(len(about)) + matmul(weighted, slopes))
    pivots = jnp.where(lax.stop_gradient(pivots) < 1, 1, pivots)
    factor = _linalg.unit_lower_inverse(lower).T * lax.rsqrt(pivots)
    mean = matvec(matmul(matmul(factor, factor.T), weighted), residuals)
    misfit = jnp.sum(precisions * (residuals - matvec(slopes, mean)) ** 2) + jnp.sum(mean**2)
    log_scale = jnp.log(pivots).sum() + jnp.log(jnp.where(variances == 0, 1, variances)).sum()
    return NoisePosterior(mean, factor, -(misfit + log_scale) / 2)


@dataclasses.dataclass(frozen=True)
class Derived:
    """A Gaussian proposal over the transition's noise.

    The weights are exact even where the state has no density, as the noise always has one.
    """

    def _linearize(self, law_of: LawOf, belief: Gaussian) -> Linearization:
        return algebra.taylor(law_of, belief)

    def posterior(
        self, law: Distribution, observe: Callable[[PyTree], Distribution], y: PyTree
    ) -> NoisePosterior:
        found = NoisePosterior(jnp.zeros(law.noise_size), jnp.eye(law.noise_size), jnp.zeros(()))
        if law.noise_size == 0:
            return found._replace(log_predictive=observe(law.center()).marginal_log_prob(y))
        for _ in range(getattr(self, "num_iterations", 1)):
            belief = Gaussian(found.mean, matmul(found.factor, found.factor.T))
            linear = self._linearize(lambda noise: observe(law.from_noise(noise)), belief)
            found = _condition_noise(linear, found.mean, flatten(y))
        return found


@dataclasses.dataclass(frozen=True)
class Optimal(Derived):
    """The exact law of the next state given the observation (Doucet, Godsill and Andrieu 2000).

    It needs a Gaussian transition, of any mean and rank, and a linear-Gaussian observation.
    """


@dataclasses.dataclass(frozen=True)
class _Approximate(Derived):
    num_iterations: int = 1

    def __post_init__(self) -> None:
        _checks.positive_integer(self.num_iterations, "num_iterations")


@dataclasses.dataclass(frozen=True)
class Taylor(_Approximate):
    """Approximates `Optimal` by a first-order expansion, refitted `num_iterations` times."""


@dataclasses.dataclass(frozen=True)
class Unscented(_Approximate):
    """Approximates `Optimal` by the unscented transform, refitted `num_iterations` times."""

    def _linearize(self, law_of: LawOf, belief: Gaussian) -> Linearization:
        return algebra.unscented(law_of, belief)


def why_not_optimal(law: Distribution, observe: Callable[[PyTree], Distribution]) -> str | None:
    if not law.is_gaussian:
        return "the state's law is not Gaussian"
    reason = algebra.why_not_linear(
        lambda noise: observe(law.from_noise(noise)), jnp.zeros(law.noise_size)
    )
    return reason and f"model.observation is not linear-Gaussian, as {reason}"
