"""Many independent series under one model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import convert
from jsmc._data.columns import with_common_columns
from jsmc._data.results import result, static
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, named_leaves, num_rows, row
from jsmc.continuous_time import with_common_substeps
from jsmc.fitting.problem.coordinates import assign
from jsmc.model import StateSpaceModel, padded_inputs
from jsmc.past import refuse_gaps, with_past


@entry_point
@dataclasses.dataclass(frozen=True)
class Panel:
    """Independent series of any lengths, to pass to `fit` in place of its observations.

    Attributes:
        observations: One entry for each series.
        inputs: Likewise, if the model takes any.
        per_series: The names of the parameters whose first axis runs over the series. The model
            sees one series' row of each. The others are shared.
        batch_size: How many series, drawn afresh, each gradient uses; by default all.

    Examples:
        >>> flows = jsmc.datasets.nile()
        >>> panel = jsmc.Panel([flows[:28], flows[28:]], per_series=["initial_mean"])
    """

    observations: Sequence[PyTree]
    inputs: Sequence[PyTree] | None = dataclasses.field(default=None, kw_only=True)
    per_series: Sequence[str] = dataclasses.field(default=(), kw_only=True)
    batch_size: int | None = dataclasses.field(default=None, kw_only=True)


@result
class Stacked:
    """A panel as arrays, with the series on the first axis, padded to one length."""

    observations: PyTree
    inputs: PyTree
    lengths: Any
    is_per_series: tuple[bool, ...] = static()
    batch_size: int = static()
    is_padded: bool = static()

    def params_of(self, params: PyTree, index: jax.Array) -> PyTree:
        leaves, structure = jax.tree.flatten(params)
        pairs = zip(leaves, self.is_per_series, strict=True)
        return structure.unflatten(jnp.asarray(x)[index] if own else x for x, own in pairs)

    def series(self, model: StateSpaceModel, params: PyTree, index: Any) -> tuple[PyTree, Any]:
        """The observations and the inputs of one series, and its length."""
        arrays = jax.tree.map(jnp.asarray, (self.observations, self.inputs, self.lengths))
        observations, inputs, length = row(arrays, index)
        if model.lags:
            # Only padding reads a missing row, and any that the model can take will do for that.
            filled = jax.tree.map(lambda y: jnp.where(jnp.isnan(y), y[0], y), observations)
            inputs = with_past(model, params, (filled, inputs))[1]
        if self.is_padded:
            inputs = padded_inputs(
                model, params, inputs, jnp.arange(num_rows(observations)) < length
            )
        return (observations, inputs), length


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

    def pad(leaf: Any) -> np.ndarray:
        return np.pad(leaf, [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), **padding)

    return jax.tree.map(lambda *leaves: np.stack([pad(leaf) for leaf in leaves]), *series)


def stack(panel: Panel, model: StateSpaceModel, params: PyTree) -> Stacked:
    count = len(panel.observations)
    inputs = [None] * count if panel.inputs is None else list(panel.inputs)
    if count == 0 or len(inputs) != count:
        raise ValueError(
            f"The panel has {count} series of observations and {len(inputs)} of inputs. "
            "Give at least one series, and as many of each."
        )
    series = []
    for index, pair in enumerate(zip(panel.observations, inputs, strict=True)):
        where = f"In series {index} of the panel: "
        try:
            series.append(convert.read_series(*pair, where=where))
            if model.lags:
                refuse_gaps(row(series[-1][0], slice(-1)), "observations")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{where}{error}") from None
    names = [panel.per_series] if isinstance(panel.per_series, str) else panel.per_series
    is_per_series = assign(params, dict.fromkeys(names, True), "per_series", False)
    for (name, leaf), own in zip(named_leaves(params, "params"), is_per_series, strict=True):
        if own and leaf.shape[:1] != (count,):
            raise ValueError(
                f"{name} is per series, but has shape {leaf.shape}. Give it {count} rows."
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
