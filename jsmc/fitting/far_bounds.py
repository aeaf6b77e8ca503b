"""Coordinates for a value that lies near zero, between bounds that lie far from it.

Above -1e6, the value 0.03 has the free coordinate log(1e6 + 0.03), which in float32 cannot tell it
from 0.5. Shifting the coordinate to be zero where the value is keeps the digits, and leaves an
optimizer's steps as they were.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._util.trees import as_float
from jsmc.constraints import Bounds, Constraint

# Bounds this many times farther than a value's size, or than 1, say nothing of its scale.
_FAR = 100.0


@dataclasses.dataclass(frozen=True, repr=False)
class Centered(Bounds):
    """`Bounds` on either side of zero, whose free coordinate is shifted to vanish there."""

    def constrain(self, free: Any) -> jax.Array:
        free, nearer = as_float(free), min(-self.low, self.high)
        below, above = nearer / -self.low, nearer / self.high
        is_up = jax.lax.stop_gradient(free) > 0
        downward = jnp.where(is_up, -free, free)
        ratio, change = jnp.exp(downward), jnp.expm1(downward)
        divisor = jnp.where(is_up, below * ratio + above, below + above * ratio)
        value = nearer * jnp.where(is_up, -change, change) / divisor
        low, high = np.array([self.low, self.high], free.dtype)
        return jnp.clip(value, np.nextafter(low, high), np.nextafter(high, low))

    def unconstrain(self, value: Any) -> jax.Array:
        value = as_float(value)
        return jnp.log1p(value / -self.low) - jnp.log1p(-value / self.high)


def centered(rule: Constraint) -> Constraint:
    if isinstance(rule, Bounds) and min(-rule.low, rule.high) >= _FAR:
        return Centered(rule.name, rule.low, rule.high)
    return rule


def uncentered(rule: Constraint) -> Constraint:
    return Bounds(rule.name, rule.low, rule.high) if isinstance(rule, Centered) else rule


def scale(rule: Constraint, value: Any) -> Any:
    """The free step that moves each component of `value` by its own size, if its bounds are far."""
    if not isinstance(rule, Bounds):
        return 1.0
    value = np.asarray(value, float).ravel()
    # The free coordinate's slope, which is one over the distance for each bound.
    slope = 1 / (value - rule.low) + 1 / (rule.high - value)
    is_far = slope * np.maximum(np.abs(value), 1) < 1 / _FAR
    return np.where(is_far, slope * np.where(value == 0, 1, np.abs(value)), 1.0)


def rounding(rules: Sequence[Constraint]) -> float:
    """How far float32 may misplace a value that is measured from the bounds of `rules`."""
    ends = [end for rule in rules if isinstance(rule, Bounds) for end in (rule.low, rule.high)]
    return 1e-6 * max((abs(end) for end in ends if math.isfinite(end)), default=0.0)
