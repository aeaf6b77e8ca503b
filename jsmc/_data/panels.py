"""Many series, with their names."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jsmc._data import arrays
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, named_leaves


def _is_table(data: Any) -> bool:
    return not isinstance(data, np.ndarray) and arrays.columns_of(data) is not None


def _groups(table: Any, by: Any, name: str) -> dict[Any, Any]:
    """A long table's rows for each value of the column `by`, in order of first appearance."""
    if arrays.is_pandas(table) and by in table.index.names:
        table = table.reset_index(by)
    columns = dict(arrays.columns_of(table) or ())
    if by not in columns:
        raise ValueError(
            f"by is {by!r}, but the columns of {name} are {list(columns)[:20]}. Name the one that "
            "says which series each row belongs to."
        )
    rows: dict[Any, list[int]] = {}
    for position, label in enumerate(columns[by].to_list()):
        if label is None or str(label) in ("nan", "<NA>", "NaT"):
            raise ValueError(
                f"Row {position} of {name} has no {by!r}. Fill it in, or drop the row."
            )
        rows.setdefault(label, []).append(position)
    if not arrays.is_pandas(table):
        rest = arrays.as_narwhals(table).drop(by)
        return {label: rest[own].to_native() for label, own in rows.items()}
    rest = table.drop(columns=by)
    # Row numbers of the whole table say nothing of one series' times.
    is_numbered = rest.index.name is None and rest.index.dtype.kind in "iu"
    return {
        label: rest.iloc[own].reset_index(drop=True) if is_numbered else rest.iloc[own]
        for label, own in rows.items()
    }


def _by_name(data: Any, by: Any, name: str) -> dict[Any, Any] | None:
    """None for a list, whose series have no names."""
    if not _is_table(data):
        return dict(data) if isinstance(data, Mapping) else None
    if by is None:
        raise TypeError(
            f"The panel's {name} are one table. Name the column that tells the series apart with "
            "by=; or, if each column is a series, pass dict(table)."
        )
    return _groups(data, by, name)


def in_order(data: Any, names: tuple[Any, ...], by: Any, name: str) -> list[Any]:
    """An entry for each of the series `names`, from a list, a dict or a long table."""
    named = _by_name(data, by, name)
    if named is None and len(data) != len(names):
        raise ValueError(
            f"The panel has {len(names)} series of observations and {len(data)} of {name}. "
            "Give as many of each."
        )
    if named is not None and (absent := [label for label in names if label not in named]):
        raise ValueError(f"The panel's {name} lack the series {absent[:10]}. Add them.")
    return list(data) if named is None else [named[label] for label in names]


@entry_point
@dataclasses.dataclass(frozen=True)
class Panel:
    """Independent series of any lengths, to pass in place of the observations.

    `fit` and the other searches take one, as do `log_likelihood`, `replicate`, `sample_posterior`,
    `pmmh` and `posterior_paths`.

    Attributes:
        observations: A list with an entry for each series, a dict of them by name, or a long table.
        inputs: Likewise, if the model takes any.
        per_series: The names of the parameters whose first axis runs over the series. The model
            sees one series' row of each. The others are shared.
        batch_size: How many series, drawn afresh, each gradient of a fit uses; by default all.
        by: The column of a long table that names each row's series.
        names: The series' names, or their numbers, in the order of a parameter's rows. That is the
            order of their first appearance.

    Examples:
        >>> flows = jsmc.datasets.nile()
        >>> panel = jsmc.Panel({"early": flows[:28], "late": flows[28:]}, per_series=["level"])
        >>> panel.names
        ('early', 'late')
    """

    observations: Any
    inputs: Any = dataclasses.field(default=None, kw_only=True)
    per_series: Sequence[str] = dataclasses.field(default=(), kw_only=True)
    batch_size: int | None = dataclasses.field(default=None, kw_only=True)
    by: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.by is not None and not (_is_table(self.observations) or _is_table(self.inputs)):
            raise TypeError("by is given, but the panel holds no long table. Drop it.")

    @property
    def names(self) -> tuple[Any, ...]:
        named = _by_name(self.observations, self.by, "observations")
        return tuple(range(len(self.observations)) if named is None else named)


def series_of(panel: Panel) -> list[tuple[PyTree, PyTree]]:
    """Each one's observations and inputs, as the user gave them."""
    if not (names := panel.names):
        raise ValueError("The panel has 0 series. Give at least one.")
    inputs = [None] * len(names) if panel.inputs is None else panel.inputs
    observations = in_order(panel.observations, names, panel.by, "observations")
    return list(zip(observations, in_order(inputs, names, panel.by, "inputs"), strict=True))


def refuse_panel(data: Any, name: str = "observations") -> None:
    if isinstance(data, Panel):
        raise TypeError(f"{name} is a Panel, but this call takes one series. Pass each in turn.")


def check_labels(panel: Panel, params: PyTree) -> None:
    """A parameter's rows are read by position, whatever labels a table gives them."""
    for name, leaf in named_leaves(params, "params"):
        labels = tuple(leaf.index) if arrays.is_pandas(leaf) and hasattr(leaf, "iloc") else ()
        if labels and set(labels) == set(panel.names) and labels != panel.names:
            raise ValueError(
                f"{name} lists the series in another order than the panel does. Pass its "
                ".loc[list(panel.names)]."
            )
