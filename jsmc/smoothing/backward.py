"""Smoothers that redraw each path's ancestors from the backward kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random, thresholds
from jsmc._util.checks import positive_integer
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, row, take
from jsmc.distributions import Categorical
from jsmc.model import StateSpaceModel, inspect_law, state_template, transition_law
from jsmc.smc.propagation import untwisted_parents
from jsmc.smc.state import Cloud, Info
from jsmc.smoothing.paths import Layer, Retreat, sample_paths
from jsmc.smoothing.protocol import Smoothed, Task


def _by_metropolis(
    key: jax.Array, log_kernel: Any, x: PyTree, index: jax.Array, parents: Cloud, num_moves: int
) -> jax.Array:
    """A row of the resampled cloud, whose weights are even enough for uniform proposals."""

    def log_target(candidate: jax.Array) -> jax.Array:
        return log_kernel(take(parents, candidate), x)

    def move(number: Any, current: Any) -> Any:
        proposal_bits = random.bits(random.substream(key, 2 * number), (), jnp.float32)
        proposal = (proposal_bits % len(parents.log_weights)).astype(jnp.int32)
        proposed = log_target(proposal)
        threshold = jnp.log(random.uniform(random.substream(key, 2 * number + 1)))
        accept = jnp.isfinite(current[1]) & (threshold < proposed - current[1])
        return jnp.where(accept, proposal, current[0]), jnp.where(accept, proposed, current[1])

    return lax.fori_loop(0, num_moves, move, (index, log_target(index)))[0]


def _exactly(key: jax.Array, log_kernel: Any, x: PyTree, own: jax.Array, cloud: Cloud) -> jax.Array:
    logits = jax.vmap(log_kernel, (0, None))(cloud, x)
    drawn = Categorical(jnp.where(jnp.isnan(logits), -jnp.inf, logits)).sample(key)
    return jnp.where(jnp.isfinite(logits[own]), drawn, own)


def has_density(model: StateSpaceModel, params: PyTree, u: PyTree) -> bool:
    template = state_template(model, params, u)
    return inspect_law(lambda x: transition_law(model, params, x, u).has_density, template)


def _log_kernel(task: Task, u: PyTree, parent: Cloud, x: PyTree) -> jax.Array:
    law = transition_law(task.model, task.params, parent.particles, u)
    return parent.log_weights + law.log_prob_of_draw(x)


def _sample_backwards(
    method: Any, key: jax.Array, task: Task, retreat: Retreat, keep: Callable[[Info], jax.Array]
) -> Smoothed:
    if not has_density(task.model, task.params, row(task.filter.data.u, 0)):
        raise TypeError(
            f"method={method} needs a density, which model.transition lacks. "
            "Use smoothing.Genealogy() or smoothing.FixedLag(lag)."
        )
    found = sample_paths(key, task, retreat, keep)
    assert found.switch_rate is not None
    had_chances = task.num_paths * (len(found.switch_rate) - 1) >= 100
    is_stuck = had_chances & (found.final.nan_step < 0) & ~found.switch_rate.any()
    return found._replace(is_stuck=is_stuck)


@entry_point
@dataclasses.dataclass(frozen=True)
class BackwardSampling:
    """O(N) per step: Metropolis moves from each path's own ancestor (Dau and Chopin 2023).

    Attributes:
        num_moves: Per step. More help where the transition is tight.
    """

    num_moves: int = 1

    def __post_init__(self) -> None:
        positive_integer(self.num_moves, "num_moves")

    def smooth(self, key: jax.Array, task: Task) -> Smoothed:
        def parents_log_weights(info: Info) -> jax.Array:
            move, engine = info.move, task.filter.engine
            return untwisted_parents(engine, move.is_first, move.parents, move.data).log_weights

        def retreat(
            keys: jax.Array, rows: jax.Array, now: Layer, before: Layer, u: PyTree
        ) -> jax.Array:
            parents = Cloud(take(before.particles, now.ancestors), now.log_weights)
            log_kernel = functools.partial(_log_kernel, task, u)
            moved = jax.vmap(
                lambda key, x, own: _by_metropolis(key, log_kernel, x, own, parents, self.num_moves)
            )(keys, take(now.particles, rows), rows)
            return take(now.ancestors, moved)

        return _sample_backwards(self, key, task, retreat, parents_log_weights)


@entry_point
@dataclasses.dataclass(frozen=True)
class ExactBackwardSampling:
    """O(N^2) per step, in bounded memory (Godsill, Doucet and West 2004)."""

    def smooth(self, key: jax.Array, task: Task) -> Smoothed:
        most_paths = thresholds.MOST_SMOOTHER_PAIRS // task.filter.engine.num_particles

        def retreat(
            keys: jax.Array, rows: jax.Array, now: Layer, before: Layer, u: PyTree
        ) -> jax.Array:
            cloud = Cloud(before.particles, before.log_weights)
            log_kernel = functools.partial(_log_kernel, task, u)
            return lax.map(
                lambda path: _exactly(path[0], log_kernel, path[1], path[2], cloud),
                (keys, *take((now.particles, now.ancestors), rows)),
                batch_size=max(1, min(task.num_paths, most_paths)),
            )

        return _sample_backwards(self, key, task, retreat, lambda info: info.log_weights)
