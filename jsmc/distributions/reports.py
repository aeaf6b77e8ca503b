"""Laws for reported counts, as published epidemic models have them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr

from jsmc._fast import random
from jsmc._tracing.marks import jumping, smooth
from jsmc._util import checks
from jsmc._util.angles import Angles
from jsmc._util.trees import PyTree, flatten
from jsmc.distributions import densities
from jsmc.distributions.base import Distribution, Elementwise
from jsmc.distributions.discrete import Discrete
from jsmc.distributions.foreign import as_distribution
from jsmc.distributions.tails import FARTHEST


@smooth
def _log_mass(count: jax.Array, loc: jax.Array, scale: jax.Array) -> jax.Array:
    """The log-probability that a normal rounds to `count`, or to at most that if it is zero."""
    scale = jnp.maximum(scale, 1 / FARTHEST)
    center, half = jnp.clip((count - loc) / scale, -FARTHEST, FARTHEST), 0.5 / scale
    # A difference of CDFs cancels over a narrow cell, where the density's series is precise.
    is_narrow = half * (1 + jnp.abs(center)) < 0.1
    tilt = jnp.where(is_narrow, (center**2 - 1) * half**2 / 6, 0)
    narrow = jnp.log1p(tilt) - jnp.log(scale) - (center**2 + densities.LOG_TWO_PI) / 2
    lower = jnp.where(center > 0, -center, center)
    near, far = log_ndtr(lower + half), log_ndtr(lower - half)
    wide = near + jnp.log(-jnp.expm1(jnp.minimum(far - near, -0.01)))
    return jnp.where(count == 0, log_ndtr(center + half), jnp.where(is_narrow, narrow, wide))


class DiscretizedNormal(Discrete, Elementwise):
    """A normal value, rounded to a count. Whatever would round below zero counts as zero.

    Args:
        loc: The mean before rounding. An array gives independent components.
        scale: The standard deviation before rounding.

    Examples:
        >>> law = jsmc.distributions.DiscretizedNormal(5.0, 2.0)
        >>> print(f"{jnp.exp(law.log_prob(5)):.3f}")
        0.197
    """

    _stand_ins = (0.0, 1.0, 0.0)

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.loc, self.scale = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return parameters[1] >= 0

    def sample(self, key: jax.Array) -> jax.Array:
        loc, scale = lax.stop_gradient(self._parameters)
        count = jnp.round(loc + scale * random.normal(key, self._shape, self._dtype))
        return jumping(self._checked(jnp.maximum(count, 0)), self._parameters)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        terms = jnp.where(lax.stop_gradient(value) < 0, -jnp.inf, _log_mass(value, *parameters))
        return densities.on_integers(value, terms)

    def center(self) -> jax.Array:
        return self._spread(jnp.maximum(self.loc, 0))

    def _variance(self) -> jax.Array:
        return self.scale**2 + 1 / 12


class Floored(Distribution):
    """An observation's law with a floor added to its density, so that no row is impossible.

    A particle that cannot explain a row then pays ``log(floor)`` for it, and has no gradient there.
    Draws are those of `law`.

    Args:
        law: Any law with a density.
        floor: The density to add, such as 1e-18.

    Examples:
        >>> law = jsmc.distributions.Floored(jsmc.distributions.Poisson(0.0), 0.001)
        >>> print(f"{jnp.exp(law.log_prob(5)):.3f}")
        0.001
    """

    def __init__(self, law: Any, floor: float) -> None:
        self._law = as_distribution(law, "The law of Floored")
        self._log_floor = math.log(checks.number_between(floor, "floor", 1e-300, 1))

    @property
    def is_discrete(self) -> bool:
        return self._law.is_discrete

    def angles(self) -> Angles:
        return self._law.angles()

    def sample(self, key: jax.Array) -> PyTree:
        return self._law.sample(key)

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        return self._law.sample_scored(key)

    def log_prob(self, value: PyTree) -> jax.Array:
        return _with_floor(self._law.log_prob(value), self._log_floor)

    def marginal_log_prob(self, value: PyTree) -> jax.Array:
        is_missing = jnp.isnan(flatten(lax.stop_gradient(value))).all()
        floored = _with_floor(self._law.marginal_log_prob(value), self._log_floor)
        return jnp.where(is_missing, 0, floored)

    def atoms(self, value: PyTree) -> PyTree:
        return self._law.atoms(value)

    def center(self) -> PyTree:
        return self._law.center()

    def covariance(self) -> jax.Array:
        return self._law.covariance()


@smooth
def _with_floor(log_density: jax.Array, log_floor: float) -> jax.Array:
    is_negligible = log_density < log_floor - 50
    return jnp.logaddexp(jnp.where(is_negligible, log_floor - 50, log_density), log_floor)
