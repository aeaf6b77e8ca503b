"""Fixed-lag smoothing, as a filter whose particle is a window of states."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._util.checks import positive_integer
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, cast_like, num_rows, row
from jsmc.smc.engine import Engine
from jsmc.smc.specification import FeynmanKac, Twist
from jsmc.smoothing.protocol import Smoothed, Task


def _with_window(engine: Engine, width: int) -> Engine:
    inner = engine.model

    def initial(source: jax.Array, params: PyTree, data: PyTree) -> Any:
        x, log_weight = inner.initial(source, params, data)
        return jax.tree.map(
            lambda leaf: jnp.repeat(jnp.asarray(leaf)[None], width, 0), x
        ), log_weight

    def move(source: jax.Array, params: PyTree, window: PyTree, data: PyTree) -> Any:
        x, log_weight = inner.move(source, params, row(window, 0), data)
        x = cast_like(x, engine.template)
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), x, window), log_weight

    def of_newest(function: Any) -> Any:
        return function and (lambda params, window, data: function(params, row(window, 0), data))

    model = FeynmanKac(initial, move, of_newest(inner.log_potential), of_newest(inner.lookahead))
    template = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), engine.template
    )
    twist = engine.twist and Twist(
        *(lambda window, data, f=f: f(row(window, 0), data) for f in engine.twist)
    )
    return dataclasses.replace(engine, model=model, template=template, twist=twist)


@entry_point
@dataclasses.dataclass(frozen=True)
class FixedLag:
    """Each state given the observations up to `lag` steps later.

    It needs no density, and memory for `lag` steps only. It gives no paths.
    """

    lag: int

    def __post_init__(self) -> None:
        positive_integer(self.lag, "lag", minimum=0)

    def smooth(self, key: jax.Array, task: Task) -> Smoothed:
        data, summarize = task.filter.data, task.summarize
        lag = min(self.lag, num_rows(data) - 1)
        engine = _with_window(task.filter.engine, lag + 1)
        final, diagnostics, delayed = engine.run(
            engine.init(key),
            task.params,
            data,
            lambda state, info: summarize(row(state.particles, (slice(None), lag)), info.weights),
        )
        recent = jax.vmap(summarize, (1, None))(final.particles, jnp.exp(final.log_weights))
        joined = jax.tree.map(
            lambda a, b: jnp.concatenate([a[lag:], b[:lag][::-1]]), delayed, recent
        )
        return Smoothed(final, diagnostics, joined)
