"""Where a parameter may lie, as a smooth map from unconstrained numbers.

Each constraint has ``constrain(free)`` and its inverse ``unconstrain(value)``, which serve in
your own optimisation loops too.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._util.checks import number_between
from jsmc._util.trees import as_float

__all__ = [
    "fixed",
    "greater_than",
    "interval",
    "less_than",
    "positive",
    "positive_definite",
    "real",
    "simplex",
]


@dataclasses.dataclass(frozen=True, repr=False)
class Constraint:
    """No constraint at all; the base of the others."""

    name: str

    def __repr__(self) -> str:
        return self.name

    def constrain(self, free: Any) -> jax.Array:
        return as_float(free)

    def unconstrain(self, value: Any) -> jax.Array:
        """The free numbers behind `value`; not finite if it breaks the constraint."""
        return as_float(value)


@dataclasses.dataclass(frozen=True, repr=False)
class Bounds(Constraint):
    low: float
    high: float

    def constrain(self, free: Any) -> jax.Array:
        free = as_float(free)
        if math.isinf(self.high):
            value = self.low + jnp.exp(free)
        elif math.isinf(self.low):
            value = self.high - jnp.exp(-free)
        else:
            # Measuring from the nearer end keeps the digits of a value close to it.
            width, upper = self.high - self.low, jax.lax.stop_gradient(free) > 0
            near_high = self.high - width * jax.nn.sigmoid(-free)
            value = jnp.where(upper, near_high, self.low + width * jax.nn.sigmoid(free))
        low, high = np.array([self.low, self.high], free.dtype)
        tiny = np.finfo(free.dtype).tiny
        inside = max(np.nextafter(low, high), low + tiny), min(np.nextafter(high, low), high - tiny)
        return jnp.clip(value, *inside)

    def unconstrain(self, value: Any) -> jax.Array:
        value = as_float(value)
        above = 0.0 if math.isinf(self.low) else jnp.log(value - self.low)
        below = 0.0 if math.isinf(self.high) else jnp.log(self.high - value)
        return jnp.asarray(above - below)


class _Simplex(Constraint):
    def constrain(self, free: Any) -> jax.Array:
        free = as_float(free)
        return jax.nn.softmax(jnp.concatenate([free, jnp.zeros((*free.shape[:-1], 1))], axis=-1))

    def unconstrain(self, value: Any) -> jax.Array:
        value = as_float(value)
        if value.ndim == 0 or value.shape[-1] < 2:
            return jnp.full(1, jnp.nan)
        free = jnp.log(value[..., :-1]) - jnp.log(value[..., -1:])
        return jnp.where(jnp.abs(value.sum(axis=-1, keepdims=True) - 1) < 1e-4, free, jnp.nan)


class _PositiveDefinite(Constraint):
    """Log standard deviations on the diagonal and a factor of the correlations below it, so
    that the free numbers do not depend on the components' units."""

    def constrain(self, free: Any) -> jax.Array:
        free = as_float(free)
        side = math.isqrt(2 * free.shape[-1])
        rows, columns = np.tril_indices(side)
        lower = (
            jnp.zeros((*free.shape[:-1], side, side), free.dtype).at[..., rows, columns].set(free)
        )
        unit = jnp.tril(lower, -1) + jnp.eye(side, dtype=free.dtype)
        scales = jnp.exp(jnp.diagonal(lower, axis1=-2, axis2=-1)) / jnp.linalg.norm(unit, axis=-1)
        factor = unit * scales[..., None]
        return jnp.matmul(factor, factor.mT, precision="highest")

    def unconstrain(self, value: Any) -> jax.Array:
        value = as_float(value)
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            return jnp.full(1, jnp.nan)
        factor = jnp.linalg.cholesky(value)
        unit = factor / jnp.diagonal(factor, axis1=-2, axis2=-1)[..., None]
        log_scales = jnp.log(jnp.diagonal(value, axis1=-2, axis2=-1)) / 2
        lower = jnp.where(jnp.eye(value.shape[-1], dtype=bool), log_scales[..., None], unit)
        free = lower[(..., *np.tril_indices(value.shape[-1]))]
        return jnp.where(jnp.allclose(value, value.mT, rtol=1e-4), free, jnp.nan)


def _bounds(name: str, low: float, high: float) -> Constraint:
    low, high = number_between(low, "low", -math.inf), number_between(high, "high", -math.inf)
    if not low < high:
        raise ValueError(f"{name} is empty. Give a low that is below its high.")
    return real if math.isinf(low) and math.isinf(high) else Bounds(name, low, high)


def interval(low: float, high: float) -> Constraint:
    """Strictly between `low` and `high`."""
    return _bounds(f"interval({low}, {high})", low, high)


def greater_than(low: float) -> Constraint:
    """Strictly above `low`."""
    return _bounds(f"greater_than({low})", low, math.inf)


def less_than(high: float) -> Constraint:
    """Strictly below `high`."""
    return _bounds(f"less_than({high})", -math.inf, high)


real = Constraint("real")
"""Any value: what a parameter has unless it is named."""
positive = Bounds("positive", 0.0, math.inf)
"""Strictly above zero."""
simplex = _Simplex("simplex")
"""Positive, and summing to one along the last axis."""
positive_definite = _PositiveDefinite("positive_definite")
"""A covariance matrix of full rank."""
fixed = Constraint("fixed")
"""Held at its starting value."""
