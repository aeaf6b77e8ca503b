"""How much of the weight lies in a tail that no particle has reached.

Weights whose tail is like Pareto's, with an index k above a half, have no variance. Independent
runs then miss the same rare, heavy particles, and agree on a value that is too low.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_NUM_BLOCKS = 16
# The tail is this share of the blocks' maxima, so that few of its weights hid behind another.
_TAIL_SHARE = 0.2
# In log-weight. A wider tail has an index far above 1.
_WIDEST_TAIL = 16.0
# At an index of 1 the missing mass has no bound.
_LARGEST_INDEX = 0.8


def block_maxima(log_weights: jax.Array, axis_name: Any = None) -> jax.Array:
    """These keep the largest weights, at a small part of the cost of sorting them."""
    count = min(_NUM_BLOCKS, len(log_weights))
    blocks = lax.stop_gradient(log_weights)[: len(log_weights) // count * count]
    maxima = blocks.reshape(-1, count).max(axis=0)
    return maxima if axis_name is None else lax.pmax(maxima, axis_name)


def missing_shares(maxima: jax.Array, num_particles: int) -> jax.Array:
    """For each step, the share of the weight beyond the largest, or 0 if the tail is light.

    `maxima` has the axes (run, step, block), and comes from weights that average one. The index is
    Hill's (1975) estimate from all the runs, and a Pareto tail holds k / (1 - k) of the largest.
    """
    pooled = maxima.swapaxes(0, 1).reshape(maxima.shape[1], -1)
    top = pooled.max(axis=1, keepdims=True)

    def lower(number: jax.Array, floor: jax.Array) -> jax.Array:
        """Bisection finds where the tail begins, in a tenth of a sort's time."""
        trial = floor - _WIDEST_TAIL / 2.0 ** (number + 1)
        return jnp.where((pooled > trial).mean(axis=1, keepdims=True) <= _TAIL_SHARE, trial, floor)

    excess = pooled - lax.fori_loop(0, 10, lower, top)
    index = jnp.minimum(excess.mean(axis=1, where=excess >= 0), _LARGEST_INDEX)
    largest = jnp.exp(top[:, 0]) / (len(maxima) * num_particles)
    return jnp.where(index > 0.5, largest * index / (1 - index), 0)
