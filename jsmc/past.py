"""The past observations that a model with `lags` reads. They travel with its inputs."""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import columns, convert
from jsmc._data.memory import index_so_far, like_earlier
from jsmc._util import caches, trees
from jsmc._util.trees import PyTree
from jsmc.calls import Lagged
from jsmc.distributions.base import UnsupportedError
from jsmc.model import (
    StateSpaceModel,
    inspect_law,
    observation_law,
    shaped_like,
    state_template,
)

# With no data to show it, the width of a vector of observations is looked for up to here.
_WIDEST_GUESS = 32


def _guesses(lags: int, y: PyTree) -> Iterator[PyTree]:
    """Pasts that a model may be able to read: laid out as the row `y` might be, if there is one."""
    if y is None:
        yield jnp.zeros(lags)
        yield from (jnp.zeros((lags, width)) for width in range(1, _WIDEST_GUESS + 1))
        yield collections.defaultdict(lambda: jnp.zeros(lags))
        return
    plain = columns.without_names(y)
    rows = [jax.tree.map(jnp.squeeze, plain), plain, columns.as_dicts(y)]
    for row in rows + ([tuple(plain)] if getattr(plain, "ndim", 0) == 1 else []):
        yield trees.zeros(row, lags)


@caches.jit
def _blank_row(model: StateSpaceModel, params: PyTree, y: PyTree, u: PyTree) -> PyTree:
    """Only ever traced. An observation's shapes come from its law, which needs a past of them."""

    def following(past: PyTree) -> PyTree:
        both = Lagged(u, past)
        template = state_template(model, params, both)
        try:
            row = inspect_law(
                lambda x: observation_law(model, params, x, both).template(), template
            )
        except UnsupportedError:  # a law that cannot be drawn from has no shape of its own
            return past
        return jax.tree.map(lambda leaf: jnp.zeros((model.lags, *leaf.shape)), row)

    errors = []
    for guess in _guesses(model.lags, y):
        try:
            return trees.row(following(following(guess)), 0)
        except Exception as error:
            errors.append(error)
    errors[0].add_note(
        f"Each array of past has {model.lags} rows, laid out like the observations. Without data, "
        "jsmc has to guess that layout: give the model a presample to show it."
    )
    raise errors[0]


def _first_row(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)


def _layout(model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree) -> PyTree:
    shown = model.presample if observations is None else observations
    return _blank_row.eval_shape(model, params, _first_row(shown), _first_row(inputs))


def first_past(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> PyTree:
    """That of row 0, or None for a model without lags. `observations` may be None."""
    if not model.lags:
        return None
    layout = _layout(model, params, observations, inputs)
    if model.presample is None:
        return jax.tree.map(lambda like: np.zeros((model.lags, *like.shape), like.dtype), layout)
    rows = columns.ordered_like(columns.column_names(observations), model.presample)
    rows = shaped_like(rows, layout, "presample")
    return jax.tree.map(lambda x, like: x[::-1].astype(like.dtype), rows, layout)


def pushed(past: PyTree, y: PyTree) -> PyTree:
    """The past of the row after `y`."""
    return jax.tree.map(
        lambda old, new: jnp.concatenate([jnp.asarray(new, old.dtype)[None], old[:-1]]), past, y
    )


def past_after(observations: PyTree, inputs: PyTree) -> PyTree:
    """That of the row after the last, or None. The observations are shaped as their law's."""
    if not isinstance(inputs, Lagged):
        return None
    return pushed(*trees.row((inputs.past, observations), -1))


def _gaps(rows: PyTree) -> Any:
    xp: Any = jnp if trees.is_traced(rows) else np
    return sum(xp.isnan(x).reshape(len(x), -1).any(axis=1) for x in jax.tree.leaves(rows)) > 0


def refuse_gaps(rows: PyTree, name: str = "observations") -> None:
    """Among `rows` that a later step will read."""
    if trees.is_traced(rows) or not jax.tree.leaves(rows) or not trees.num_rows(rows):
        return
    if (gaps := _gaps(jax.device_get(rows))).any():
        where = f" in row {gaps.argmax()}" * (name == "observations")
        raise ValueError(
            f"A value of {name} is missing{where}, and a model with lags would read it as its "
            "past. Leave out missing rows at the end. For gaps within the series, drop lags and "
            "keep the lagged values in the state, where a filter integrates out what is missing."
        )


def stored_past(model: StateSpaceModel, state: Any) -> PyTree:
    """The past that a filter's `state` carries, if `model` can go on from it."""
    held = 0 if state.past is None else trees.num_rows(state.past)
    if held != model.lags:
        raise ValueError(
            f"The filter so far had lags={held}, but model has lags={model.lags}. Go on with the "
            "same model."
        )
    refuse_gaps(state.past, "the last rows filtered")
    return state.past


def with_past(
    model: StateSpaceModel, params: PyTree, data: tuple[PyTree, PyTree], state: Any = None
) -> tuple[PyTree, PyTree]:
    """Clean observations and inputs, with each row's past if the model reads it.

    They go on from the filter's `state`, if one is given. Only the shapes of `params` matter.
    """
    observations, inputs = data
    if isinstance(inputs, Lagged):
        return data
    past = first_past(model, params, *data) if state is None else stored_past(model, state)
    if past is None:
        return data
    observations, past = jax.device_get((observations, past))
    refuse_gaps(trees.row(observations, slice(-1)), "observations")
    is_traced = trees.is_traced((observations, past))
    xp: Any = jnp if is_traced else np
    order = model.lags - 1 + np.arange(trees.num_rows(data))[:, None] - np.arange(model.lags)
    rows = jax.tree.map(
        lambda before, y: xp.concatenate([before[::-1], y])[order],
        past,
        shaped_like(observations, _first_row(past), "observations"),
    )
    if is_traced:
        # Nothing can be refused here. An infinite observation makes any filter fail at its step.
        observations = trees.select(
            _gaps(rows), jax.tree.map(lambda y: jnp.full_like(y, jnp.inf), observations), data[0]
        )
    return observations, Lagged(inputs, rows)


def series_for(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree, state: Any = None
) -> tuple[PyTree, PyTree]:
    """The user's data as `model` reads them, which follow a filter's `state` or the presample."""
    before = model._presample_dates if state is None else index_so_far(state)
    data = like_earlier(state, convert.as_series(observations, inputs, before))
    return with_past(model, params, data, state)
