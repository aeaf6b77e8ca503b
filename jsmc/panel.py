"""A panel as arrays, from which a compiled program takes one series at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import convert
from jsmc._data.columns import with_common_columns
from jsmc._data.panels import Panel, series_of
from jsmc._data.results import result, static
from jsmc._util import checks
from jsmc._util.paths import assign
from jsmc._util.trees import PyTree, is_traced, named_leaves, num_rows, row
from jsmc.continuous_time import with_common_substeps
from jsmc.model import StateSpaceModel, padded_inputs
from jsmc.past import refuse_gaps, with_past
from jsmc.preparation import prepared


@result
class Stacked:
    """A panel as arrays, with the series on the first axis, padded to one length."""

    observations: PyTree
    inputs: PyTree
    lengths: Any
    is_per_series: tuple[bool, ...] = static()
    batch_size: int = static()
    is_padded: bool = static()

    def params_of(self, params: PyTree, index: Any) -> PyTree:
        leaves, structure = jax.tree.flatten(params)
        pairs = zip(leaves, self.is_per_series, strict=True)
        return structure.unflatten(jnp.asarray(x)[index] if own else x for x, own in pairs)

    def unguarded(self, model: StateSpaceModel, params: PyTree, index: Any) -> tuple[PyTree, Any]:
        """As `series`, but the state runs on through the padding."""
        arrays = jax.tree.map(jnp.asarray, (self.observations, self.inputs, self.lengths))
        observations, inputs, length = row(arrays, index)
        if model.lags:
            # Only padding reads a missing row, and any that the model can take will do for that.
            filled = jax.tree.map(lambda y: jnp.where(jnp.isnan(y), y[0], y), observations)
            inputs = with_past(model, params, (filled, inputs))[1]
        return (observations, inputs), length

    def series(self, model: StateSpaceModel, params: PyTree, index: Any) -> tuple[PyTree, Any]:
        """The observations and the inputs of one series, and its length."""
        (observations, inputs), length = self.unguarded(model, params, index)
        if self.is_padded:
            is_real = jnp.arange(num_rows(observations)) < length
            inputs = padded_inputs(model, params, inputs, is_real)
        return (observations, inputs), length

    def problem(self, model: StateSpaceModel, params: PyTree, index: Any) -> tuple[PyTree, ...]:
        """From the whole panel's parameters: one series' own, its observations and its inputs."""
        own = prepared(model, self.params_of(params, index))
        return own, *self.series(model, own, index)[0]


def _padded(series: list[PyTree], length: int, name: str, **padding: Any) -> PyTree:
    def layout(tree: PyTree) -> Any:
        return jax.tree.structure(tree), [leaf.shape[1:] for leaf in jax.tree.leaves(tree)]

    series = with_common_columns(series)
    for index, tree in enumerate(series):
        if layout(tree) != layout(series[0]):
            raise ValueError(
                f"Series {index} of the panel's {name} differs from series 0 in its structure or "
                "columns. Series may differ in length only."
            )

    xp: Any = jnp if is_traced(series) else np

    def pad(leaf: Any) -> Any:
        return xp.pad(leaf, [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), **padding)

    return jax.tree.map(lambda *leaves: xp.stack([pad(leaf) for leaf in leaves]), *series)


def stack(panel: Panel, model: StateSpaceModel, params: PyTree, inputs: Any = None) -> Stacked:
    """Only the shapes of `params` matter. `inputs` are any that were given beside the panel."""
    if inputs is not None:
        raise ValueError("inputs is given beside a Panel. Pass them as Panel(..., inputs=...).")
    series = []
    for label, pair in zip(panel.names, series_of(panel), strict=True):
        where = f"In series {label!r} of the panel: "
        try:
            series.append(convert.read_series(*pair, where=where))
            if model.lags:
                refuse_gaps(row(series[-1][0], slice(-1)), "observations")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{where}{error}") from None
    count = len(series)
    names = [panel.per_series] if isinstance(panel.per_series, str) else panel.per_series
    is_per_series = assign(params, dict.fromkeys(names, True), "per_series", False)
    for (name, leaf), own in zip(named_leaves(params, "params"), is_per_series, strict=True):
        if own and leaf.shape[:1] != (count,):
            raise ValueError(
                f"{name} is per series, but has shape {leaf.shape}. Give it {count} rows, in the "
                f"order of panel.names. In a prior, Normal(jnp.zeros({count}), 1.0) has as many."
            )
    batch_size = count if panel.batch_size is None else panel.batch_size
    lengths = np.array([num_rows(pair[0]) for pair in series], np.int32)
    return Stacked(
        observations=_padded(
            [s[0] for s in series], lengths.max(), "observations", constant_values=np.nan
        ),
        inputs=_padded(
            with_common_substeps([s[1] for s in series]), lengths.max(), "inputs", mode="edge"
        ),
        lengths=lengths,
        is_per_series=tuple(is_per_series),
        batch_size=min(checks.positive_integer(batch_size, "batch_size"), count),
        is_padded=bool(np.ptp(lengths)),
    )


def trimmed(tree: PyTree, length: Any, axis: int = 0) -> PyTree:
    """Without the padding along the time `axis`. A `length` of None keeps it all."""
    return row(tree, (*[slice(None)] * axis, slice(length)))
