"""Fisher's identity on backward-sampled ancestry, carried forward with the filter.

The derivative of a particle's log-weight is the expected score of the paths that end in it.
Each step averages that over the particle's own parent and a few others, weighted by the
backward kernel. This is conditional importance sampling, so it leaves that kernel invariant
at O(N) cost (Olsson and Westerborn 2017; Dau and Chopin 2023). Transposing the recursion,
as `jax.grad` does, spreads the smoothing weights backwards in time.

The identity holds however smoothly the states move with the parameters. Holding them fixed
is noisy when the transition is tight, and holding their noises fixed when the observation is.
So each component follows its noise by the share of its variance that the observation left.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc import _random, _trees
from jsmc._derivatives import graft_tree
from jsmc._fusion import unshared
from jsmc._jaxprs import with_exponentials_cancelled
from jsmc._special import bounded_exp
from jsmc._trees import PyTree, cast_like
from jsmc.gradients import candidates
from jsmc.model import (
    StateSpaceModel,
    all_missing,
    initial_law,
    observation_log_prob,
    transition_law,
)
from jsmc.smc.engine import Cloud, Derivatives, Move
from jsmc.smc.weights import largest, moments

# Pairs of particles held at once by the O(N^2) form.
_MOST_PAIRS = 2**17
# Any pull is valid, so a rough one from this many particles of each half will do.
_PULL_SAMPLE = 128
# The support's probes and the reported states take the streams before this.
_COIN_STREAM = 2
# From this many particles, a second thread repays the wait for it.
_FEWEST_SHARED = {"derivative": 4000, "share": 8000}


def _halves(move: Move, is_ordered: bool) -> tuple[jax.Array, Callable[[jax.Array], list[Any]]]:
    """Which rows are in the first of two like halves, and a way to take a sample of each."""
    size = len(move.weighted.log_weights)
    half, rows = size // 2, jnp.arange(size)
    stride = -(-half // _PULL_SAMPLE)
    if not is_ordered:
        return rows < half, lambda leaf: [leaf[:half:stride], leaf[half : 2 * half : stride]]
    # Each pair of neighbours is split at random, as a pull that told of a row's parent would be
    # biased when the row is given another.
    coins = jax.random.randint(_random.substream(move.key, _COIN_STREAM), (size - half,), 0, 2)
    firsts = rows[: 2 * half : 2 * stride] + coins[:half:stride]
    return rows % 2 == jnp.repeat(coins, 2)[:size], lambda leaf: [leaf[firsts], leaf[firsts ^ 1]]


def _pulls(move: Move, is_ordered: bool) -> PyTree:
    """Each half of the cloud gets the other's: a pull that knows a particle's noise is biased."""
    if len(move.weighted.log_weights) < 4:
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape), move.weighted.particles)
    is_first, halves = _halves(move, is_ordered)

    def variance(cloud: Cloud) -> PyTree:
        weights = jnp.exp(cloud.log_weights - largest(cloud.log_weights))
        return moments(cloud.particles, weights)[1]

    def crossed(variances: jax.Array) -> jax.Array:
        after, before = variances[:2], variances[2:]
        shares = jnp.where(after < before, after / before, 1)
        return jnp.where(_trees.per_row(is_first, shares), shares[1], shares[0])

    samples = jax.tree.map(
        lambda after, before: jnp.stack(halves(after) + halves(before)),
        move.weighted,
        move.predicted,
    )
    return jax.tree.map(crossed, jax.vmap(variance)(samples))


def follow_initial(
    model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree, pull: PyTree
) -> tuple[PyTree, jax.Array]:
    law = initial_law(model, params, u)
    moved, log_density = law.follow(cast_like(x, law.template()), pull)
    return cast_like(moved, x), log_density.astype(float)


def follow_transition(
    model: StateSpaceModel, params: PyTree, parent: PyTree, x: PyTree, u: PyTree, pull: PyTree
) -> tuple[PyTree, jax.Array]:
    moved, log_density = transition_law(model, params, parent, u).follow(x, pull)
    return cast_like(moved, x), log_density.astype(float)


def _log_kernel(model: StateSpaceModel, move: Move, parent: Cloud, x: PyTree) -> jax.Array:
    params, u, parent = lax.stop_gradient((move.params, move.data[1], parent))
    log_density = transition_law(model, params, parent.particles, u).log_prob(x)
    return lax.stop_gradient(parent.log_weights + log_density)


def _log_odds(other: jax.Array, own: jax.Array) -> jax.Array:
    # Without a finite density, as for a singular law, only the true parent is possible.
    return jnp.where(jnp.isfinite(own) & jnp.isfinite(other), other - own, -jnp.inf)


def _contribution(
    model: StateSpaceModel, move: Move, pull: PyTree, parent: Cloud, x: PyTree, share: jax.Array
) -> tuple[PyTree, jax.Array]:
    """The derivatives that `x` has by way of one parent, times that parent's share."""
    u = move.data[1]
    moved, log_density = follow_transition(model, move.params, parent.particles, x, u, pull)
    return jax.tree.map(lambda leaf: share * leaf, (moved, parent.log_weights + log_density))


def _over_candidates(
    model: StateSpaceModel, move: Move, pulls: PyTree, offered: list[Cloud]
) -> tuple[PyTree, jax.Array]:
    def ended(values: Any, work: str) -> jax.Array:
        is_small = len(move.parents.log_weights) < _FEWEST_SHARED[work]
        return unshared(values) if is_small else values

    def of_particle(
        own: Cloud, others: list[Cloud], x: PyTree, pull: PyTree
    ) -> tuple[PyTree, jax.Array]:
        own_kernel = _log_kernel(model, move, own, x)
        log_odds = (_log_odds(_log_kernel(model, move, other, x), own_kernel) for other in others)
        odds = [bounded_exp(jnp.minimum(value, 40)) for value in log_odds]
        shares = [ended(ratio / sum(odds, 1), "share") for ratio in odds]
        terms = [_contribution(model, move, pull, own, x, 1 - sum(shares, jnp.zeros(())))]
        for other, share in zip(others, shares, strict=True):
            # An impossible parent's derivatives may be NaN, which a share of 0 would not hide.
            parent = _trees.select(share > 0, other, own)
            terms.append(_contribution(model, move, pull, parent, x, share))
        return jax.tree.map(lambda *leaves: ended(sum(leaves), "derivative"), *terms)

    return jax.vmap(of_particle)(offered[0], offered[1:], move.weighted.particles, pulls)


def _over_all(model: StateSpaceModel, move: Move, pulls: PyTree) -> tuple[PyTree, jax.Array]:
    size = len(move.parents.log_weights)

    def of_particle(index: jax.Array) -> tuple[PyTree, jax.Array]:
        own, x, pull = _trees.row((move.parents, move.weighted.particles, pulls), index)
        kernels = jax.vmap(lambda parent: _log_kernel(model, move, parent, x))(move.parents)
        log_odds = jnp.where(jnp.arange(size) == index, 0, _log_odds(kernels, kernels[index]))

        def term(parent: Cloud, share: jax.Array) -> tuple[PyTree, jax.Array]:
            return _contribution(model, move, pull, _trees.select(share > 0, parent, own), x, share)

        terms = jax.vmap(term)(move.parents, jax.nn.softmax(log_odds))
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), terms)

    batch_size = max(1, min(size, _MOST_PAIRS // size))
    return lax.map(jax.checkpoint(of_particle), jnp.arange(size), batch_size=batch_size)


def backward_derivatives(
    model: StateSpaceModel,
    num_candidates: int | None,
    *,
    follows_noise: bool,
    is_ordered: bool,
    is_forward: bool,
) -> Derivatives:
    """With `num_candidates` None, every parent is a candidate.

    `is_forward` promises that the derivatives will not be transposed.
    """
    offer = candidates.drawn if is_ordered else candidates.rotated

    def derivatives(move: Move, is_impossible: jax.Array) -> Cloud:
        params, (y, u), (particles, log_weights) = move.params, move.data, move.weighted
        pulls = _pulls(move, is_ordered) if follows_noise else None
        fetch = None if num_candidates is None else offer(move.key, move.parents, num_candidates)

        def first() -> tuple[PyTree, jax.Array]:
            return jax.vmap(lambda x, pull: follow_initial(model, params, x, u, pull))(
                particles, pulls
            )

        def later() -> tuple[PyTree, jax.Array]:
            if fetch is None:
                return _over_all(model, move, pulls)
            return _over_candidates(model, move, pulls, fetch())

        def as_floats(pair: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.astype(float), pair)

        moved, score = lax.cond(
            move.is_first, lambda: as_floats(first()), lambda: as_floats(later())
        )
        is_dead = jnp.where(is_impossible, move.predicted.log_weights, log_weights) == -jnp.inf

        def weighted(potentials: Any) -> jax.Array:
            return jnp.where(is_dead, 0, score + jnp.where(is_impossible, 0, potentials))

        def observed() -> jax.Array:
            log_prob = with_exponentials_cancelled(
                lambda x: observation_log_prob(model, params, x, y, u, branch=False)
            )
            return weighted(jax.vmap(log_prob)(graft_tree(particles, moved)))

        if is_forward:
            # A mask will do, and with no branch XLA shares the work that made the weights.
            return Cloud(moved, observed())
        # With the sum inside it, the branch costs no pass of its own over each derivative.
        return Cloud(moved, lax.cond(all_missing(y) | is_impossible, lambda: weighted(0), observed))

    return derivatives
