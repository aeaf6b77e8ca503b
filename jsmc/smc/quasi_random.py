"""Ingredients of sequential quasi-Monte Carlo (Gerber and Chopin 2015).

Particles are ordered along a Hilbert curve and resampled systematically. Offspring i then
takes point i of a randomly shifted Kronecker sequence, so that ancestors and noises together
form a low-discrepancy set for any number of particles.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import random
from jsmc._util.trees import PyTree, flatten

_INDEX_BITS = 30


def _hilbert_index(cells: list[jax.Array], num_bits: int) -> jax.Array:
    """Position along the curve of integer coordinates, by Skilling's (2004) transform."""
    axes = list(cells)
    for level in range(num_bits - 1, 0, -1):
        lower = (1 << level) - 1
        for axis in range(len(axes)):
            upper_half = (axes[axis] >> level) & 1 == 1
            swapped = jnp.where(upper_half, 0, (axes[0] ^ axes[axis]) & lower)
            axes[axis] ^= swapped
            axes[0] ^= jnp.where(upper_half, lower, swapped)
    index = jnp.zeros_like(axes[0])
    for level in range(num_bits - 1, -1, -1):
        for coordinate in axes:
            index = (index << 1) | ((coordinate >> level) & 1)
    for shift in (1, 2, 4, 8, 16):  # from the Gray code
        index ^= index >> shift
    return index


def hilbert_order(particles: PyTree) -> jax.Array:
    points = lax.stop_gradient(jax.vmap(flatten)(particles))[:, :_INDEX_BITS]
    if points.shape[1] == 1:
        return jnp.argsort(points[:, 0], stable=False).astype(jnp.int32)
    num_bits = min(_INDEX_BITS // points.shape[1], 10)
    points = jnp.where(jnp.isfinite(points), points, 0)
    spread = points.std(axis=0)
    unit = jax.nn.sigmoid(1.7 * (points - points.mean(axis=0)) / jnp.where(spread > 0, spread, 1))
    cells = jnp.minimum((unit * 2**num_bits).astype(jnp.int32), 2**num_bits - 1)
    return jnp.argsort(_hilbert_index(list(cells.T), num_bits), stable=False).astype(jnp.int32)


def _generators(dimension: int) -> np.ndarray:
    """Powers of the root of ``x**(d + 1) = x + 1``, which for d = 1 is the golden ratio."""
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (dimension + 1))
    return (root ** -np.arange(1.0, dimension + 1) * 2**32).astype(np.uint32)


def normal_points(key: jax.Array, count: int, dimension: int) -> jax.Array:
    """Evenly spread points, each of which is standard normal on its own."""
    shifts = random.bits(key, (dimension,), jnp.float32)
    words = jnp.arange(count, dtype=jnp.uint32)[:, None] * _generators(dimension) + shifts
    # Folding the unit interval makes integrands periodic, which such sequences reward.
    folded = jnp.where(words >> 31 == 0, words << 1, ~(words << 1))
    return jax.scipy.special.ndtri(random.to_uniform(folded)).astype(float)
