"""The parents that backward sampling offers each particle: its own first, then others."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jsmc import resampling
from jsmc._fast import random, thresholds
from jsmc._util.trees import take
from jsmc.smc.engine import Engine
from jsmc.smc.state import Cloud

# Candidates come in two stages, so that the second can run inside a branch.
Fetch: TypeAlias = Callable[[], list[Cloud]]

# Residual resampling puts heavy rows first, and a user's scheme may sort them too.
_UNORDERED = (resampling.systematic, resampling.stratified, resampling.multinomial)


def is_ordered(engine: Engine) -> bool:
    """Whether a row's place in the cloud may tell of its state."""
    return engine.quasi_random or engine.resampler not in _UNORDERED


def _indices(key: jax.Array, count: int, limit: int) -> jax.Array:
    return (random.bits(key, (count,), jnp.float32) % limit).astype(jnp.int32)


def rotated(key: jax.Array, parents: Cloud, count: int) -> Fetch:
    """Random rotations, which need no gather. All rows share a shift, so they must be unordered."""
    size = len(parents.log_weights)
    reach = size // 8

    def ring(leaf: jax.Array) -> jax.Array:
        pieces = (
            [leaf, leaf]
            if size <= thresholds.MOST_FULLY_ROTATED
            else [leaf[-reach:], leaf, leaf[:reach]]
        )
        return jnp.concatenate(pieces)

    # Inside the branch, this would be enough ready work for XLA to wake another thread.
    rings = jax.tree.map(ring, parents)
    cut = functools.partial(lax.dynamic_slice_in_dim, slice_size=size, allow_negative_indices=False)

    def fetch() -> list[Cloud]:
        if size <= thresholds.MOST_FULLY_ROTATED:
            starts = 0, *_indices(key, count, size)
        else:
            # The own parent too lies at random in the window, so that none is told apart by place.
            places = _indices(key, 1 + count, reach)
            starts = reach, *(reach + places[1:] - places[0])
        # With the own parents too read from the rings, XLA can write over the originals.
        return [jax.tree.map(functools.partial(cut, start_index=k), rings) for k in starts]

    return fetch


def drawn(key: jax.Array, parents: Cloud, count: int) -> Fetch:
    """Independent draws for each row. In a sorted cloud, a shared shift's error would not fall."""
    size = len(parents.log_weights)
    rows = jax.random.randint(key, (count, size), 0, size, jnp.int32)
    found = [parents, *(take(parents, indices) for indices in rows)]
    return lambda: found
