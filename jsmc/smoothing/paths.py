"""Draw whole paths backwards through a filter's history."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._util import trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, take
from jsmc.filtering.run import check_history_fits
from jsmc.resampling.schemes import draw_ancestors, systematic
from jsmc.smc.state import Info
from jsmc.smc.weights import distinct_size
from jsmc.smoothing.protocol import Smoothed, Task

_ALTERNATIVES = (
    "Use method=smoothing.FixedLag(lag), which keeps no history, or lower num_particles or "
    "num_paths."
)


class Layer(NamedTuple):
    """What is stored of one step's cloud."""

    particles: PyTree
    ancestors: jax.Array
    log_weights: Any  # whichever the method keeps


# (a key for each path, the paths' rows at a step, that step's layer, the layer before, its inputs)
# -> the paths' rows in the layer before
Retreat: TypeAlias = Callable[[jax.Array, jax.Array, Layer, Layer, PyTree], jax.Array]


def sample_paths(
    key: jax.Array, task: Task, retreat: Retreat, keep: Callable[[Info], jax.Array | None]
) -> Smoothed:
    """Filter, keeping the weights that `keep` picks; then follow paths back from the last step."""
    engine, data, num_paths = task.filter.engine, task.filter.data, task.num_paths
    num_steps = trees.num_rows(data)
    path_bytes = 2 * num_paths * num_steps * trees.num_bytes(engine.template)
    what = f"Drawing {num_paths:,} paths from the history"
    check_history_fits(task.filter, what, _ALTERNATIVES, extra_bytes=path_bytes)
    final, diagnostics, layers = engine.run(
        engine.init(key),
        task.params,
        data,
        lambda state, info: Layer(state.particles, info.ancestors, keep(info)),
    )
    key = random.fold(key, 2**32 - 2)

    def step_back(rows: jax.Array, step: jax.Array) -> tuple[jax.Array, PyTree]:
        (now, u), before = take((layers, data.u), step), take(layers, jnp.maximum(step - 1, 0))
        keys = random.particle_keys(random.fold(key, step), jnp.arange(num_paths))
        chosen = retreat(keys, rows, now, before, u)
        x, own = take((now.particles, now.ancestors), rows)
        switch_rate = jnp.where(step > 0, jnp.mean(chosen != own, dtype=float), 0)
        return chosen, (
            x,
            switch_rate,
            distinct_size(rows, jnp.ones(num_paths), engine.num_particles),
        )

    ends = draw_ancestors(
        systematic, random.substream(key, 0), final.relative_log_weights, num_paths
    )
    ends, steps = jax.random.permutation(key, ends), jnp.arange(num_steps, dtype=jnp.int32)
    _, (states, switch_rate, distinct_ess) = lax.scan(step_back, ends, steps, reverse=True)
    # After a NaN the ancestry is meaningless, however plausible its states look.
    has_failed = final.nan_step >= 0
    states = jax.tree.map(lambda leaf: trees.invalid_where(has_failed, leaf), states)
    weights = jnp.where(has_failed, jnp.nan, jnp.ones(num_paths))
    summaries = lax.map(lambda particles: task.summarize(particles, weights), states)
    paths = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), states)
    return Smoothed(final, diagnostics, summaries, distinct_ess, paths, switch_rate)


@entry_point
@dataclasses.dataclass(frozen=True)
class Genealogy:
    """The particles' own ancestral lines. They need no density, but merge at early steps."""

    def smooth(self, key: jax.Array, task: Task) -> Smoothed:
        return sample_paths(
            key, task, lambda keys, rows, now, *_: take(now.ancestors, rows), lambda info: None
        )
