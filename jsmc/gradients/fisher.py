"""Fisher's identity on backward-sampled ancestry, carried forward with the filter.

The derivative of a particle's log-weight is the expected score of the paths that end in it.
Each step averages that over the particle's own parent and a few others, weighted by the
backward kernel. This is conditional importance sampling, so it leaves that kernel invariant
at O(N) cost (Olsson and Westerborn 2017; Dau and Chopin 2023). Transposing the recursion,
as `jax.grad` does, spreads the smoothing weights backwards in time.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import thresholds
from jsmc._fast.exponentials import with_exponentials_cancelled
from jsmc._fast.fusion import unshared
from jsmc._fast.special import bounded_exp
from jsmc._tracing.derivatives import graft_tree
from jsmc._util import trees
from jsmc._util.trees import PyTree, cast_like
from jsmc.gradients import candidates, reparameterization
from jsmc.model import (
    StateSpaceModel,
    all_missing,
    initial_law,
    observation_log_prob,
    transition_law,
    transposable_log_prob,
)
from jsmc.smc.engine import Engine
from jsmc.smc.propagation import untwisted_parents
from jsmc.smc.specification import Derivatives
from jsmc.smc.state import Cloud, Move


def follow_initial(
    model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree, fraction: PyTree
) -> tuple[PyTree, jax.Array]:
    law = initial_law(model, params, u)
    moved, log_density = law.follow(cast_like(x, law.template()), fraction)
    return cast_like(moved, x), log_density.astype(float)


def follow_transition(
    model: StateSpaceModel, params: PyTree, parent: PyTree, x: PyTree, u: PyTree, fraction: PyTree
) -> tuple[PyTree, jax.Array]:
    moved, log_density = transition_law(model, params, parent, u).follow(x, fraction)
    return cast_like(moved, x), log_density.astype(float)


def _log_kernel(model: StateSpaceModel, move: Move, parent: Cloud, x: PyTree) -> jax.Array:
    params, u, parent = lax.stop_gradient((move.params, move.data.u, parent))
    log_density = transition_law(model, params, parent.particles, u).log_prob_of_draw(x)
    return lax.stop_gradient(parent.log_weights + log_density)


def _log_odds(other: jax.Array, own: jax.Array) -> jax.Array:
    # Without a finite density, as for a singular law, only the true parent is possible.
    return jnp.where(jnp.isfinite(own) & jnp.isfinite(other), other - own, -jnp.inf)


def _contribution(
    model: StateSpaceModel, move: Move, fraction: PyTree, parent: Cloud, x: PyTree, share: jax.Array
) -> tuple[PyTree, jax.Array]:
    """The derivatives of `x` and its log-weight through a parent of probability `share`."""
    u = move.data.u
    moved, log_density = follow_transition(model, move.params, parent.particles, x, u, fraction)
    return jax.tree.map(lambda leaf: share * leaf, (moved, parent.log_weights + log_density))


def _over_candidates(
    model: StateSpaceModel, move: Move, fractions: PyTree, offered: list[Cloud]
) -> tuple[PyTree, jax.Array]:
    def ended(values: Any, fewest_sharing: int) -> jax.Array:
        return unshared(values) if len(move.parents.log_weights) < fewest_sharing else values

    def of_particle(
        own: Cloud, others: list[Cloud], x: PyTree, fraction: PyTree
    ) -> tuple[PyTree, jax.Array]:
        own_kernel = _log_kernel(model, move, own, x)
        log_odds = (_log_odds(_log_kernel(model, move, other, x), own_kernel) for other in others)
        odds = [bounded_exp(jnp.minimum(value, 40)) for value in log_odds]
        shares = [
            ended(ratio / sum(odds, 1), thresholds.FEWEST_SHARING_PROBABILITIES) for ratio in odds
        ]
        terms = [_contribution(model, move, fraction, own, x, 1 - sum(shares, jnp.zeros(())))]
        for other, share in zip(others, shares, strict=True):
            # An impossible parent's derivatives may be NaN, which a share of 0 would not hide.
            parent = trees.select(share > 0, other, own)
            terms.append(_contribution(model, move, fraction, parent, x, share))
        return jax.tree.map(
            lambda *leaves: ended(sum(leaves), thresholds.FEWEST_SHARING_DERIVATIVES), *terms
        )

    return jax.vmap(of_particle)(offered[0], offered[1:], move.weighted.particles, fractions)


def _over_all(model: StateSpaceModel, move: Move, fractions: PyTree) -> tuple[PyTree, jax.Array]:
    size = len(move.parents.log_weights)

    def of_particle(index: jax.Array) -> tuple[PyTree, jax.Array]:
        own, x, fraction = trees.row((move.parents, move.weighted.particles, fractions), index)
        kernels = jax.vmap(lambda parent: _log_kernel(model, move, parent, x))(move.parents)
        log_odds = jnp.where(jnp.arange(size) == index, 0, _log_odds(kernels, kernels[index]))

        def term(parent: Cloud, share: jax.Array) -> tuple[PyTree, jax.Array]:
            return _contribution(
                model, move, fraction, trees.select(share > 0, parent, own), x, share
            )

        terms = jax.vmap(term)(move.parents, jax.nn.softmax(log_odds))
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), terms)

    batch_size = max(1, min(size, thresholds.MOST_GRADIENT_PAIRS // size))
    return lax.map(jax.checkpoint(of_particle), jnp.arange(size), batch_size=batch_size)


def backward_derivatives(
    engine: Engine,
    model: StateSpaceModel,
    num_candidates: int | None,
    *,
    is_reparameterized: bool,
    is_forward: bool,
) -> Derivatives:
    """With `num_candidates` None, every parent is a candidate.

    `is_forward` promises that the derivatives will not be transposed.
    """
    is_ordered = candidates.is_ordered(engine)
    offer = candidates.drawn if is_ordered else candidates.rotated

    def derivatives(move: Move, is_impossible: jax.Array) -> Cloud:
        params, (y, u, _), (particles, log_weights) = move.params, move.data, move.weighted
        fractions = reparameterization.fractions(move, is_ordered) if is_reparameterized else None
        parents = untwisted_parents(spec, move.is_first, move.parents, move.data)
        move = move._replace(parents=parents)
        fetch = None if num_candidates is None else offer(move.key, parents, num_candidates)

        def first() -> tuple[PyTree, jax.Array]:
            return jax.vmap(lambda x, fraction: follow_initial(model, params, x, u, fraction))(
                particles, fractions
            )

        def later() -> tuple[PyTree, jax.Array]:
            if fetch is None:
                return _over_all(model, move, fractions)
            return _over_candidates(model, move, fractions, fetch())

        def as_floats(pair: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.astype(float), pair)

        moved, score = lax.cond(
            move.is_first, lambda: as_floats(first()), lambda: as_floats(later())
        )
        is_dead = jnp.where(is_impossible, move.predicted.log_weights, log_weights) == -jnp.inf

        def weighted(potentials: Any) -> jax.Array:
            return jnp.where(is_dead, 0, score + jnp.where(is_impossible, 0, potentials))

        def observed() -> jax.Array:
            of_state = observation_log_prob if is_forward else transposable_log_prob
            log_prob = with_exponentials_cancelled(
                lambda x: of_state(model, params, x, y, u, branch=False)
            )
            states = graft_tree(particles, moved)
            if not is_forward:
                # Transposed, a dead particle's zero would meet whatever overflowed in the model.
                alive = trees.row(particles, jnp.argmax(log_weights))
                states = jax.vmap(trees.select, (0, None, 0))(is_dead, alive, states)
            return weighted(jax.vmap(log_prob)(states))

        if is_forward:
            # A mask will do, and with no branch XLA shares the work that made the weights.
            return Cloud(moved, observed())
        # With the sum inside it, the branch costs no pass of its own over each derivative.
        return Cloud(moved, lax.cond(all_missing(y) | is_impossible, lambda: weighted(0), observed))

    spec = dataclasses.replace(engine, derivatives=derivatives)
    return derivatives
