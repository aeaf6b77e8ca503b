"""Arithmetic on the circle, in radians."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._util.trees import PyTree

# For each leaf of a value, whether it holds angles; empty if none does.
Angles: TypeAlias = tuple[bool, ...]
UNIFORM_VARIANCE = math.pi**2 / 3


def whole_turns(angle: jax.Array) -> jax.Array:
    """The multiple of a full turn that is nearest to `angle`."""
    return 2 * math.pi * jnp.floor(lax.stop_gradient(angle) / (2 * math.pi) + 0.5)


def wrapped(angle: jax.Array) -> jax.Array:
    """The same direction, between -pi and pi."""
    return angle - whole_turns(angle)


def either(*flags: Angles) -> Angles:
    return tuple(map(any, zip(*filter(None, flags), strict=True)))


def component_mask(angles: Angles, template: PyTree) -> np.ndarray | None:
    """For each component of the flattened value, whether it is an angle; None if none is."""
    if not angles:
        return None
    return np.repeat(angles, [math.prod(leaf.shape) for leaf in jax.tree.leaves(template)])


def wrapped_where(mask: np.ndarray | None, vectors: jax.Array) -> jax.Array:
    return vectors if mask is None else jnp.where(mask, wrapped(vectors), vectors)


def nearest(mask: np.ndarray | None, vectors: jax.Array, target: Any) -> jax.Array:
    """`vectors`, with each angle turned to within pi of `target`, unless that is NaN."""
    if mask is None:
        return vectors
    return vectors - jnp.where(mask, jnp.nan_to_num(whole_turns(vectors - target)), 0)


def capped_variances(mask: np.ndarray | None, variances: jax.Array) -> jax.Array:
    """No angle's is above that of a uniform one."""
    if mask is None:
        return variances
    return jnp.where(mask, jnp.minimum(variances, UNIFORM_VARIANCE), variances)
