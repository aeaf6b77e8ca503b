"""Normalising a step's weights, and keeping the running log normalising constant."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.exponentials import stored_exp
from jsmc._tracing.derivatives import graft, graft_tree
from jsmc.smc.specification import Specification
from jsmc.smc.state import Ancestry, Info, Move, State
from jsmc.smc.weights import add_compensated, largest, log_mean_exp, total


def normalize(
    spec: Specification, state: State, move: Move, ancestry: Ancestry
) -> tuple[State, Info]:
    """The state after `move`, with weights that average one.

    If no particle has any weight, the increment is -inf and the parents' weights are kept, so
    that the run can go on.
    """
    particles, log_weights = move.weighted if spec.amend is None else spec.amend(move)
    peak = largest(log_weights, spec.axis_name)
    is_impossible = peak == -jnp.inf
    is_ignored = is_impossible & ~jnp.isnan(log_weights)
    score = None
    if spec.derivatives is not None:
        moved, score = spec.derivatives(move, is_impossible)
        particles = graft_tree(particles, moved)

    def relative_to(level: Any) -> jax.Array:
        # Computed afresh for each level, as XLA would spend a pass on a shared part.
        kept = move.parents.log_weights - level
        values = jnp.where(is_ignored, kept, log_weights - peak - level)
        return values if score is None else graft(values, score - level)

    weights = stored_exp(relative_to(0))
    mass = total(weights, spec.axis_name)
    ess = lax.stop_gradient(mass**2 / total(weights * weights, spec.axis_name))
    log_mean = jnp.log(mass / spec.num_particles)
    following = dataclasses.replace(
        state,
        particles=particles,
        relative_log_weights=relative_to(log_mean),
        ess=ess,
        num_steps=state.num_steps + 1,
    )
    if 0 < spec.discount < 1:
        last = jnp.where(ancestry.resampled, state.num_steps, state.last_resampled)
        following = dataclasses.replace(following, last_resampled=last)
    info = Info(
        log_increment=peak + log_mean,
        ess=jnp.where(is_impossible, 0 * ess, ess),
        resampled=ancestry.resampled,
        ancestors=ancestry.ancestors,
        log_weights=following.relative_log_weights,
        weights=weights,
        move=move,
        lookahead_ess=ancestry.lookahead_ess,
    )
    return following, info if spec.twist is None else _untwisted(spec, following, info)


def _untwisted(spec: Specification, state: State, info: Info) -> Info:
    assert spec.twist is not None
    log_twists = jax.vmap(spec.twist.after, (0, None))(state.particles, info.move.data)
    log_weights = info.log_weights - spec.detached(log_twists)
    log_weights = jnp.where(info.log_weights == -jnp.inf, -jnp.inf, log_weights)
    log_mean = log_mean_exp(log_weights, spec.axis_name)
    log_weights -= log_mean
    return info._replace(
        log_weights=log_weights, weights=jnp.exp(log_weights), log_untwist=log_mean
    )


def recorded(state: State, increments: jax.Array) -> State:
    """Add the last steps' increments to log Z, and record the first step that failed."""

    # One small loop compiles as one function, where each search and sum would be several.
    def add(carry: Any, increment: jax.Array) -> tuple[Any, None]:
        parts, failures, step = carry
        has_failed = jnp.stack([increment == -jnp.inf, jnp.isnan(increment)])
        failures = jnp.where((failures < 0) & has_failed, step, failures)
        return (add_compensated(parts, increment), failures, step + 1), None

    failures = jnp.stack([state.impossible_step, state.nan_step])
    start = state.log_normalizer_parts, failures, state.num_steps - len(increments)
    (parts, failures, _), _ = lax.scan(add, *lax.stop_gradient((start, increments)))
    # The compensated sum gives the value, and a plain one the derivative.
    plain = state.log_normalizer + jnp.where(jnp.isinf(increments), 0, increments).sum()
    plain = jnp.where(jnp.isfinite(plain), plain, 0)
    return dataclasses.replace(
        state,
        log_normalizer_parts=graft(parts, jnp.stack([plain, 0])),
        impossible_step=failures[0],
        nan_step=failures[1],
    )
