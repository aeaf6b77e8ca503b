"""Fixed-lag smoothing, by carrying a window of each particle's ancestors beside the filter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._util.checks import positive_integer
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, num_rows, row, take, zeros
from jsmc.smc.state import Diagnostics
from jsmc.smc.weights import distinct_size
from jsmc.smoothing.protocol import Smoothed, Task


@entry_point
@dataclasses.dataclass(frozen=True)
class FixedLag:
    """Estimate each state from the observations up to a fixed number of steps later.

    It needs no transition density, and memory for `lag` steps only. It gives no paths.

    Args:
        lag: The number of later observations to use.

    References:
        Kitagawa and Sato (2001).
    """

    lag: int

    def __post_init__(self) -> None:
        positive_integer(self.lag, "lag", minimum=0)

    def smooth(self, key: jax.Array, task: Task) -> Smoothed:
        engine, data = task.filter.engine, task.filter.data
        lag = min(self.lag, num_rows(data) - 1)

        def summarize(entry: PyTree, weights: jax.Array) -> PyTree:
            states, rows = entry
            return task.summarize(states, weights), distinct_size(rows, weights, len(rows))

        def advance(carry: Any, row_of_data: PyTree) -> Any:
            state, info = engine.step(carry[0], task.params, row_of_data)
            window = jax.tree.map(
                lambda new, old: jnp.concatenate([new[:, None], old[:, :-1]], axis=1),
                (state.particles, engine.indices()),
                take(carry[1], info.ancestors),
            )
            diagnostics = Diagnostics(
                info.log_increment, info.ess, info.resampled, info.lookahead_ess
            )
            oldest = summarize(row(window, (slice(None), lag)), info.weights)
            return (state, window), (diagnostics, oldest)

        # Each entry holds an ancestor's state and its row, the newest first.
        entry = engine.template, jax.ShapeDtypeStruct((), jnp.int32)
        start = engine.init(key), zeros(entry, engine.num_particles, lag + 1)
        (final, window), (diagnostics, delayed) = lax.scan(advance, start, data)
        recent = jax.vmap(summarize, (1, None))(window, jnp.exp(final.log_weights))
        joined = jax.tree.map(
            lambda a, b: jnp.concatenate([a[lag:], b[:lag][::-1]]), delayed, recent
        )
        return Smoothed(final, diagnostics, *joined)
