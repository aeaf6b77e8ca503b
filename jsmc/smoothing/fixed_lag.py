"""Fixed-lag smoothing, as a filter whose particle is a window of states."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._trees import PyTree, cast_like, num_rows, row
from jsmc.filtering.settings import Filter
from jsmc.smc.engine import Diagnostics, Engine, FeynmanKac, State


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
    return dataclasses.replace(engine, model=model, template=template)


def fixed_lag_summaries(
    key: jax.Array,
    built: Filter,
    params: PyTree,
    lag: int,
    summarize: Callable[[PyTree, jax.Array], PyTree],
) -> tuple[State, Diagnostics, PyTree]:
    lag = min(lag, num_rows(built.data) - 1)
    engine = _with_window(built.engine, lag + 1)
    final, diagnostics, delayed = engine.run(
        engine.init(key),
        params,
        built.data,
        lambda state, info: summarize(row(state.particles, (slice(None), lag)), info.weights),
    )
    recent = jax.vmap(summarize, (1, None))(final.particles, jnp.exp(final.log_weights))
    joined = jax.tree.map(lambda a, b: jnp.concatenate([a[lag:], b[:lag][::-1]]), delayed, recent)
    return final, diagnostics, joined
