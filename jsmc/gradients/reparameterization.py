"""How far each particle moves with the parameters, when Fisher's identity is applied.

The identity holds however smoothly the states move. Holding the states fixed is noisy when the
transition is tight, and holding their noises fixed is noisy when the observation is. So each
component is reparameterised by the fraction of its variance that the observation left.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._fast import random, thresholds
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.smc.state import Cloud, Move
from jsmc.smc.weights import largest, moments

# The support's probes and the reported states take the streams before this.
_COIN_STREAM = 2


def _halves(move: Move, is_ordered: bool) -> tuple[jax.Array, Callable[[jax.Array], list[Any]]]:
    """Which rows are in the first of two similar halves, and a way to take a sample of each."""
    size = len(move.weighted.log_weights)
    half, rows = size // 2, jnp.arange(size)
    stride = -(-half // thresholds.FRACTION_SAMPLE_SIZE)
    if not is_ordered:
        return rows < half, lambda leaf: [leaf[:half:stride], leaf[half : 2 * half : stride]]
    # Each pair of neighbours is split at random. A fraction that depended on a row's parent would
    # bias the score when the row is given another parent.
    coins = jax.random.randint(random.substream(move.key, _COIN_STREAM), (size - half,), 0, 2)
    firsts = rows[: 2 * half : 2 * stride] + coins[:half:stride]
    return rows % 2 == jnp.repeat(coins, 2)[:size], lambda leaf: [leaf[firsts], leaf[firsts ^ 1]]


def fractions(move: Move, is_ordered: bool) -> PyTree:
    """Each particle's reparameterisation fraction, for each component.

    Each half of the cloud gets the estimate from the other half, so that it is independent of the
    particle's own noise. Otherwise the score would be biased.
    """
    if len(move.weighted.log_weights) < 4:
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape), move.weighted.particles)
    is_first, halves = _halves(move, is_ordered)

    def variance(cloud: Cloud) -> PyTree:
        weights = jnp.exp(cloud.log_weights - largest(cloud.log_weights))
        return moments(cloud.particles, weights)[1]

    def crossed(variances: jax.Array) -> jax.Array:
        after, before = variances[:2], variances[2:]
        ratios = jnp.where(after < before, after / before, 1)
        return jnp.where(trees.per_row(is_first, ratios), ratios[1], ratios[0])

    samples = jax.tree.map(
        lambda after, before: jnp.stack(halves(after) + halves(before)),
        move.weighted,
        move.predicted,
    )
    return jax.tree.map(crossed, jax.vmap(variance)(samples))
