"""What a search must allow for when a value's bounds lie far from it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsmc.constraints import Bounds, Constraint

# Bounds this many times farther than a value's size, or than 1, say nothing of its scale.
_FAR = 100.0


def unshifted(rule: Constraint) -> Constraint:
    """`rule` as the first release had it, with no free number shifted to be zero at zero."""
    return dataclasses.replace(rule, is_from_zero=False) if isinstance(rule, Bounds) else rule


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
