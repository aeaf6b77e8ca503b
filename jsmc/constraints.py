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
    "invertible",
    "less_than",
    "positive",
    "positive_definite",
    "real",
    "simplex",
    "stationary",
]

# With bounds this near to zero, float32 resolves the values about zero to 5e-5 or better.
_FAR = 100.0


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

    def _shifted(self, value: jax.Array, change: jax.Array) -> jax.Array:
        """Each component moved by about `change`, on a scale that keeps it in its own range."""
        return value + change


@dataclasses.dataclass(frozen=True, repr=False)
class Bounds(Constraint):
    """The free number is the log of the distance from `low`, less that from `high`.

    Attributes:
        is_from_zero: Whether the free number is shifted to be zero at zero. A value far inside
            the bounds is otherwise held in the last digits of a logarithm.
    """

    low: float
    high: float
    is_from_zero: bool = False

    @property
    def _keeps_zero(self) -> bool:
        return self.is_from_zero or self.low == -self.high

    @property
    def offset(self) -> float:
        """What has been taken from the free numbers to make them zero at zero."""
        if not self.is_from_zero:
            return 0.0
        below, above = (0.0 if math.isinf(x) else math.log(x) for x in (-self.low, self.high))
        return below - above

    def _from_zero(self, free: jax.Array) -> jax.Array:
        below, above = -self.low, self.high
        if math.isinf(above):
            return below * jnp.expm1(free)
        if math.isinf(below):
            return -above * jnp.expm1(-free)
        is_upper, nearer = jax.lax.stop_gradient(free) > 0, min(below, above)
        falling = jnp.where(is_upper, -free, free)
        ahead = jnp.where(is_upper, nearer / above, nearer / below)
        behind = jnp.where(is_upper, nearer / below, nearer / above)
        share = jnp.expm1(falling) / (ahead + behind * jnp.exp(falling))
        return nearer * jnp.where(is_upper, -share, share)

    def _from_ends(self, free: jax.Array) -> jax.Array:
        if math.isinf(self.high):
            return self.low + jnp.exp(free)
        if math.isinf(self.low):
            return self.high - jnp.exp(-free)
        # Measuring from the nearer end keeps the digits of a value close to it.
        width, upper = self.high - self.low, jax.lax.stop_gradient(free) > 0
        near_high = self.high - width * jax.nn.sigmoid(-free)
        return jnp.where(upper, near_high, self.low + width * jax.nn.sigmoid(free))

    def constrain(self, free: Any) -> jax.Array:
        free = as_float(free)
        value = self._from_ends(free + self.offset)
        if self._keeps_zero:
            # Each formula keeps the digits of the values near where it measures from.
            frozen = jax.lax.stop_gradient(value)
            is_central = (frozen > self.low / 2) & (frozen < self.high / 2)
            value = jnp.where(is_central, self._from_zero(jnp.where(is_central, free, 0)), value)
        low, high = np.array([self.low, self.high], free.dtype)
        tiny = np.finfo(free.dtype).tiny
        inside = max(np.nextafter(low, high), low + tiny), min(np.nextafter(high, low), high - tiny)
        return jnp.clip(value, *inside)

    def unconstrain(self, value: Any) -> jax.Array:
        value = as_float(value)
        return _log_distance(value, self.low, self._keeps_zero) - _log_distance(
            -value, -self.high, self._keeps_zero
        )

    def _shifted(self, value: jax.Array, change: jax.Array) -> jax.Array:
        free, free_change = jax.jvp(self.unconstrain, (value,), (change,))
        return self.constrain(free + free_change)


def _log_distance(value: jax.Array, low: float, is_relative: bool) -> jax.Array:
    """The log of the distance above `low`, over that of zero if `is_relative`."""
    if math.isinf(low):
        return jnp.zeros_like(value)
    if not is_relative:
        return jnp.log(value - low)
    is_near_low = jax.lax.stop_gradient(value) < low / 2
    from_zero = jnp.log1p(jnp.where(is_near_low, 0, value) / -low)
    return jnp.where(is_near_low, jnp.log(value - low) - math.log(-low), from_zero)


class _Simplex(Constraint):
    def constrain(self, free: Any) -> jax.Array:
        free = as_float(free)
        logits = jnp.concatenate([free, jnp.zeros((*free.shape[:-1], 1), free.dtype)], axis=-1)
        return jnp.maximum(jax.nn.softmax(logits), np.finfo(free.dtype).tiny)

    def unconstrain(self, value: Any) -> jax.Array:
        value = as_float(value)
        if value.ndim == 0 or value.shape[-1] < 2:
            return jnp.full(1, jnp.nan)
        free = jnp.log(value[..., :-1]) - jnp.log(value[..., -1:])
        return jnp.where(jnp.abs(value.sum(axis=-1, keepdims=True) - 1) < 1e-4, free, jnp.nan)

    def _shifted(self, value: jax.Array, change: jax.Array) -> jax.Array:
        return interval(0.0, 1.0)._shifted(value, change)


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
        scales = jnp.exp(log_scales)
        asymmetry = jnp.abs(value - value.mT) / scales[..., None] / scales[..., None, :]
        return jnp.where((asymmetry < 1e-4).all(), free, jnp.nan)

    def _shifted(self, value: jax.Array, change: jax.Array) -> jax.Array:
        is_variance = jnp.eye(value.shape[-1], dtype=bool)
        variances = positive._shifted(jnp.where(is_variance, value, 1), change)
        return jnp.where(is_variance, variances, value + change)


@dataclasses.dataclass(frozen=True, repr=False)
class _Stable(Constraint):
    """Coefficients by their partial autocorrelations (Monahan 1984), and times `sign`."""

    sign: int

    def constrain(self, free: Any) -> jax.Array:
        partials = _CORRELATION.constrain(jnp.atleast_1d(free))
        found = partials[..., :1]
        for order in range(1, partials.shape[-1]):
            partial = partials[..., order, None]
            found = jnp.concatenate([found - partial * found[..., ::-1], partial], axis=-1)
        return self.sign * found.reshape(jnp.shape(free))

    def unconstrain(self, value: Any) -> jax.Array:
        rest, partials = self.sign * jnp.atleast_1d(as_float(value)), list[jax.Array]()
        while rest.shape[-1]:
            rest, partial = rest[..., :-1], rest[..., -1:]
            rest = (rest + partial * rest[..., ::-1]) / (1 - partial**2)
            partials.insert(0, partial)
        free = _CORRELATION.unconstrain(jnp.concatenate(partials, axis=-1))
        return free.reshape(jnp.shape(value))

    def _shifted(self, value: jax.Array, change: jax.Array) -> jax.Array:
        # The extremes are those of the polynomials whose roots are all 1 or -1.
        order = jnp.atleast_1d(value).shape[-1]
        roots = 1 - 2 * np.tri(order + 1, order, -1)
        corners = -self.sign * np.array([np.poly(row)[1:] for row in roots])
        middle, half = (corners.max(axis=0) + corners.min(axis=0)) / 2, np.ptp(corners, axis=0) / 2
        shifted = middle + half * _CORRELATION._shifted((value - middle) / half, change / half)
        return shifted.reshape(value.shape).astype(value.dtype)


def _bounds(name: str, low: float, high: float) -> Constraint:
    low, high = number_between(low, "low", -math.inf), number_between(high, "high", -math.inf)
    if not low < high:
        raise ValueError(f"{name} is empty. Give a low that is below its high.")
    if math.isinf(low) and math.isinf(high):
        return real
    return Bounds(name, low, high, is_from_zero=min(-low, high) > _FAR and low != -high)


def interval(low: float, high: float) -> Constraint:
    """Keep a parameter strictly between two bounds.

    Args:
        low: The lower bound.
        high: The upper bound.

    Returns:
        A constraint, for the `constraints` of a fit.

    Raises:
        ValueError: If no value lies within the bounds.

    Examples:
        >>> print(jsmc.constraints.interval(1.0, 2.0).constrain(0.0))
        1.5
    """
    return _bounds(f"interval({low}, {high})", low, high)


def greater_than(low: float) -> Constraint:
    """Keep a parameter strictly above a bound.

    Args:
        low: The bound.

    Returns:
        A constraint, for the `constraints` of a fit.

    Examples:
        >>> print(jsmc.constraints.greater_than(2.0).constrain(0.0))
        3.0
    """
    return _bounds(f"greater_than({low})", low, math.inf)


def less_than(high: float) -> Constraint:
    """Keep a parameter strictly below a bound.

    Args:
        high: The bound.

    Returns:
        A constraint, for the `constraints` of a fit.

    Examples:
        >>> print(jsmc.constraints.less_than(2.0).constrain(0.0))
        1.0
    """
    return _bounds(f"less_than({high})", -math.inf, high)


real = Constraint("real")
"""Any value: what a parameter has unless it is named."""
positive = Bounds("positive", 0.0, math.inf)
"""Strictly above zero."""
simplex = _Simplex("simplex")
"""Positive, and summing to one along the last axis."""
positive_definite = _PositiveDefinite("positive_definite")
"""A covariance matrix of full rank."""
stationary = _Stable("stationary", 1)
"""The coefficients of a stationary autoregression, along the last axis."""
invertible = _Stable("invertible", -1)
"""The coefficients of an invertible moving average, along the last axis."""
fixed = Constraint("fixed")
"""Held at its starting value."""
_CORRELATION = interval(-1.0, 1.0)
