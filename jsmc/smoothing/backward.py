"""Draw whole paths backwards through a filter's history."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc import _random
from jsmc._trees import PyTree, num_rows, take
from jsmc.distributions import Categorical
from jsmc.filtering.settings import Filter
from jsmc.model import StateSpaceModel, transition_law
from jsmc.resampling.schemes import draw_ancestors, systematic
from jsmc.smc.engine import Cloud, Diagnostics, Info, State
from jsmc.smoothing.methods import BackwardSampling, ExactBackwardSampling, Method

# Pairs of path and particle held at once by the exact method.
_MOST_PAIRS = 2**18


def _by_metropolis(
    key: jax.Array, log_kernel: Any, x: PyTree, index: jax.Array, parents: Cloud, num_moves: int
) -> jax.Array:
    """A row of the resampled cloud, whose weights are even enough for uniform proposals."""

    def log_target(row: jax.Array) -> jax.Array:
        return log_kernel(take(parents, row), x)

    def move(number: Any, current: Any) -> Any:
        proposal_bits = _random.bits(_random.substream(key, 2 * number), (), jnp.float32)
        proposal = (proposal_bits % len(parents.log_weights)).astype(jnp.int32)
        proposed = log_target(proposal)
        threshold = jnp.log(_random.uniform(_random.substream(key, 2 * number + 1)))
        accept = jnp.isfinite(current[1]) & (threshold < proposed - current[1])
        return jnp.where(accept, proposal, current[0]), jnp.where(accept, proposed, current[1])

    return lax.fori_loop(0, num_moves, move, (index, log_target(index)))[0]


def _exactly(key: jax.Array, log_kernel: Any, x: PyTree, own: jax.Array, cloud: Cloud) -> jax.Array:
    logits = jax.vmap(log_kernel, (0, None))(cloud, x)
    drawn = Categorical(jnp.where(jnp.isnan(logits), -jnp.inf, logits)).sample(key)
    return jnp.where(jnp.isfinite(logits[own]), drawn, own)


def sample_paths(
    key: jax.Array,
    built: Filter,
    model: StateSpaceModel,
    params: PyTree,
    method: Method,
    num_paths: int,
) -> tuple[State, Diagnostics, PyTree, jax.Array]:
    """The filter's outcome, the paths with time first, and the share that changed ancestor."""
    engine, is_exact = built.engine, isinstance(method, ExactBackwardSampling)

    def keep(state: State, info: Info) -> PyTree:
        log_weights = state.relative_log_weights if is_exact else info.move.parents.log_weights
        return state.particles, info.ancestors, log_weights

    final, diagnostics, (particles, ancestors, log_weights) = engine.run(
        engine.init(key), params, built.data, keep
    )
    key = _random.fold(key, 2**32 - 2)

    def retreat(indices: jax.Array, step: jax.Array) -> tuple[jax.Array, PyTree]:
        (now, lineage, weights_now, u), earlier = (
            take((particles, ancestors, log_weights, built.data[1]), step),
            Cloud(*take((particles, log_weights), jnp.maximum(step - 1, 0))),
        )
        x, own = take((now, lineage), indices)
        keys = jax.vmap(_random.particle_key, (None, 0))(
            _random.fold(key, step), jnp.arange(num_paths)
        )

        def log_kernel(parent: Cloud, x: PyTree) -> jax.Array:
            return parent.log_weights + transition_law(model, params, parent.particles, u).log_prob(
                x
            )

        if isinstance(method, BackwardSampling):
            parents = Cloud(take(earlier.particles, lineage), weights_now)
            rows = jax.vmap(
                lambda key, x, index: _by_metropolis(
                    key, log_kernel, x, index, parents, method.num_moves
                )
            )(keys, x, indices)
            chosen = take(lineage, rows)
        elif is_exact:
            chosen = lax.map(
                lambda path: _exactly(path[0], log_kernel, path[1], path[2], earlier),
                (keys, x, own),
                batch_size=max(1, min(num_paths, _MOST_PAIRS // engine.num_particles)),
            )
        else:
            chosen = own
        return chosen, (x, jnp.where(step > 0, jnp.mean(chosen != own, dtype=float), 0))

    ends = draw_ancestors(
        systematic, _random.substream(key, 0), final.relative_log_weights, num_paths
    )
    ends = jax.random.permutation(key, ends)
    steps = jnp.arange(num_rows(built.data), dtype=jnp.int32)
    _, (paths, moved) = lax.scan(retreat, ends, steps, reverse=True)
    return final, diagnostics, paths, moved
