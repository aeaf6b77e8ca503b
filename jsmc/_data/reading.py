"""Take a table of any library apart into numbers, names of columns and labels of rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._data import arrays, indexes
from jsmc._data.arrays import is_cell, is_pandas, to_array
from jsmc._data.axis import Kind, TimeAxis
from jsmc._data.columns import Header, Table
from jsmc._data.panels import refuse_panel
from jsmc._util.trees import PyTree, is_traced

Columns = list[tuple[Any, Any]]
_COLUMNS_OF_TIME = ("year", "quarter", "month", "week", "day", "date", "time", "timestamp")
_NOTHING, _ONE_LEAF = jax.tree.structure(None), jax.tree.structure(0)


class Part(NamedTuple):
    """One leaf of the user's data, under the expression that reaches it."""

    name: str
    values: Any
    header: Header | None = None
    labels: TimeAxis | None = None

    def take(self, rows: Any) -> "Part":
        return Part(
            self.name, self.values[rows], self.header, self.labels and self.labels.take(rows)
        )

    def holding(self, values: Any) -> Any:
        """`values`, under the names of this part's columns if it has any."""
        return values if self.header is None else Table(values, self.header)


def _kind(column: np.ndarray, together: np.dtype) -> type:
    """What a column can be turned back into, once it has shared a type with the others."""
    if column.dtype.kind in "iu":
        return int if together.kind != "f" or np.abs(column).max(initial=0) <= 2**24 else float
    return bool if column.dtype.kind == "b" else float


def _header(names: list[Any], kinds: list[type]) -> Header:
    is_usable = all(isinstance(name, str | int) for name in names) and len({*names}) == len(names)
    plain = [str(name) if isinstance(name, str) else name for name in names]
    return Header(tuple(plain if is_usable else range(len(names))), tuple(kinds))


def _without_blank_rows(part: Part, entries: Any) -> Part:
    """Less the rows with neither a date nor a value, such as a spreadsheet's footer."""
    assert part.labels is not None
    is_undated = part.labels.is_missing
    if len(stray := np.flatnonzero(is_undated & ~np.isnan(part.values).all(axis=1))):
        entry = str(list(entries)[stray[0]])[:80]
        raise ValueError(
            f"Row {stray[0]} of {part.name} has values, but {entry!r} in place of a date. Correct "
            "it, or drop the row."
        )
    return part.take(~is_undated) if is_undated.any() else part


def _falling_times(columns: Columns, numbers: list[Any]) -> TimeAxis | None:
    """A column such as ``year`` stays among the values, but shows when the newest is first."""
    for (label, _), column in zip(columns, numbers, strict=True):
        falls = len(column) > 2 and column[-1] < column[0] and (column[1:] <= column[:-1]).all()
        if falls and str(label).lower() in _COLUMNS_OF_TIME:
            return TimeAxis(Kind.NUMBERS, column.astype(np.result_type(column, int)), name=label)
    return None


def _from_columns(columns: Columns, index: TimeAxis | None, name: str) -> Part:
    """A lone column of dates beside the values labels the rows, in place of `index`."""
    found = [indexes.from_column(entries, label, name) for label, entries in columns]
    dated = [position for position, dates in enumerate(found) if dates]
    dates = found[dated[0]] if 0 < len(dated) < len(columns) else None
    if dates:
        rivals = [f"the column {columns[position][0]!r}" for position in dated]
        if index and index.kind is Kind.DATES and not np.array_equal(index.keys, dates.keys):
            rivals.append("its index")
        if len(rivals) > 1:
            raise ValueError(
                f"{name} has dates in {' and in '.join(rivals)}. Keep only those that say when "
                "each row was observed."
            )
        written = columns[dated[0]][1]
        columns = columns[: dated[0]] + columns[dated[0] + 1 :]
    numbers = arrays.column_arrays(columns, name)
    values = np.stack(numbers, axis=1)
    if values.ndim != 2:
        return Part(name, values, None, dates or index)
    if not dates and (index is None or index.kind is Kind.ROWS):
        index = _falling_times(columns, numbers) or index
    header = _header([label for label, _ in columns], [_kind(c, values.dtype) for c in numbers])
    part = Part(name, values, header, dates or index)
    return _without_blank_rows(part, written) if dates else part


def is_plain_array(data: Any) -> bool:
    return isinstance(data, jax.Array) or (type(data) is np.ndarray and data.dtype.kind in "biuf")


def _is_xarray(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "indexes")


def _is_dated(coordinate: Any) -> bool:
    return bool(coordinate.size) and arrays.is_date(coordinate.values.flat[0])


def _time_dimension(data: Any) -> Any:
    """The first dimension with dates along it, or with a name such as "time", or else the first."""

    def rank(dimension: Any) -> tuple[bool, ...]:
        is_dated = dimension in data.indexes and _is_dated(data[dimension])
        return is_dated, dimension == "time", indexes.names_a_time(dimension)

    return max(data.dims, key=rank)


def _labels_along(data: Any, dimension: Any) -> TimeAxis | None:
    if dimension in data.indexes:
        return indexes.from_index(data.indexes[dimension])
    dated = [c for c in data.coords.values() if c.dims == (dimension,) and _is_dated(c)]
    return indexes.from_column(dated[0].values, dated[0].name, "") if len(dated) == 1 else None


def _is_flat_dataset(data: Any) -> bool:
    shapes = {variable.dims for variable in data.values()}
    return len(shapes) == 1 and len(shapes.pop()) == 1


def _from_xarray(data: Any, name: str) -> Part:
    if isinstance(data, Mapping):
        (dimension,) = next(iter(data.values())).dims
        columns = [(label, variable.values) for label, variable in data.items()]
        return _from_columns(columns, _labels_along(data, dimension), name)
    data = data.transpose(_time_dimension(data), ...)
    values, header = to_array(data.values, name), None
    if data.ndim == 2:
        names = list(data.indexes.get(data.dims[1], range(data.shape[1])))
        header = _header(names, [_kind(values, values.dtype)] * len(names))
    return Part(name, values, header, _labels_along(data, data.dims[0]))


def _cells(row: Any) -> dict[Any, Any] | None:
    """The entries of a row by name, if it names them."""
    if is_pandas(row) and row.ndim == 1 and hasattr(row, "iloc"):
        return dict(row.items()) if row.index.is_unique else None
    if _is_xarray(row) and not isinstance(row, Mapping):
        has_names = row.ndim == 1 and row.dims[0] in row.indexes
        return _cells(row.to_series()) if has_names else None
    if _is_xarray(row):
        row = {label: variable.values[()] for label, variable in row.items()}
    cells = row._asdict() if hasattr(row, "_asdict") else row
    return cells if isinstance(cells, dict) and all(map(is_cell, cells.values())) else None


def _row_label(row: Any) -> Any:
    if _is_xarray(row):
        dated = (c.values[()] for c in row.coords.values() if not c.ndim and _is_dated(c))
        return next(dated, None)
    return row.name if is_pandas(row) else None


def _labels_of_rows(rows: list[Any]) -> TimeAxis | None:
    names = [_row_label(row) for row in rows]
    if all(isinstance(label, int | np.integer | str) for label in names):
        import pandas  # only its rows have such names

        return indexes.from_index(pandas.Index(names))
    if all(map(arrays.is_date, names)):
        return indexes.from_column(names, None, "")
    return None


def _from_rows(rows: list[Any], name: str) -> Part | None:
    """A list of rows that have names or dates in them; None for any other list."""
    first = rows[0]
    if type(first) in (list, tuple):
        is_dated = any(arrays.is_date(cell) or isinstance(cell, str) for cell in first)
        if not is_dated or any(type(r) is not type(first) or len(r) != len(first) for r in rows):
            return None
        part = _from_columns(list(enumerate(map(list, zip(*rows, strict=True)))), None, name)
        assert part.header is not None
        names = list(range(part.values.shape[1]))
        return part._replace(header=_header(names, list(part.header.kinds)))
    if _cells(first) is None or is_traced(rows):
        return None
    is_dated = is_pandas(first) and first.index.dtype.kind == "M"
    if is_dated and all(is_pandas(row) and row.index.equals(first.index) for row in rows):
        # Series over the same dates are columns, whatever holds them.
        return _from_columns([(s.name, s) for s in rows], indexes.from_index(first.index), name)
    records: list[Any] = [_cells(row) for row in rows]
    if all(isinstance(row, dict) for row in rows) and None not in records:
        names = list(dict.fromkeys(label for record in records for label in record))
    elif all(record is not None and record.keys() == records[0].keys() for record in records):
        names = list(records[0])
    else:
        return None
    columns = [(label, [record.get(label) for record in records]) for label in names]
    return _from_columns(columns, _labels_of_rows(rows), name) if columns else None


def read_series(data: Any, name: str) -> Part:
    """One leaf of data that has time on its first axis."""
    if is_plain_array(data):
        return Part(name, to_array(data, name))
    if isinstance(data, Table):
        return Part(name, data.values, data.header)
    if _is_xarray(data) and data.dims:
        return _from_xarray(data, name)
    if type(data) is list and data and (part := _from_rows(data, name)):
        return part
    index = indexes.from_index(data.index) if hasattr(data, "iloc") else None
    if columns := arrays.columns_of(data):
        return _from_columns(columns, index, name)
    return Part(name, to_array(data, name), None, index)


def read_row(data: Any, name: str) -> Part:
    """One leaf of one step's data, with a single label if the row bears a date."""
    if isinstance(data, Table):
        return Part(name, data.values, data.header)
    if isinstance(data, jax.Array | np.ndarray) or is_cell(data):
        return Part(name, to_array(data, name))
    if cells := _cells(data):
        columns = [(label, [cell]) for label, cell in cells.items()]
        part = _from_columns(columns, _labels_of_rows([data]), name)
    elif arrays.columns_of(data) and len(data) == 1:
        part = read_series(data, name)
        if part.values.shape[1] == len(data.columns):
            return part  # a model may count on its shape, which is that of a matrix
    else:
        return Part(name, to_array(data, name))
    return part._replace(values=part.values[0])


def _spells_array(node: Any) -> bool:
    """Whether a list or tuple spells out an array, rather than holds separate series."""
    if type(node) is tuple:
        return all(map(is_cell, node))
    return type(node) is list and not any(isinstance(entry, dict) for entry in node)


def _is_records(node: Any) -> bool:
    return type(node) is list and all(isinstance(row, dict) and _cells(row) for row in node)


def _dates_among(entries: dict[Any, Any], root: str, has_time_axis: bool) -> dict[Any, TimeAxis]:
    """The labels that each entry of dates gives, as one of ``dict(frame)`` may."""
    found = {}
    for key, entry in entries.items():
        if has_time_axis:
            is_column = type(entry) is list or len(getattr(entry, "shape", ())) == 1
            column = entry if is_column and not isinstance(entry, jax.Array) else None
        else:
            column = [entry] if arrays.is_date(entry) or isinstance(entry, str) else None
        if column is not None and (dates := indexes.from_column(column, key, root)):
            found[key] = dates
    return found


def _read_dated(
    entries: dict[Any, Any], dates: TimeAxis, root: str, has_time_axis: bool
) -> tuple[list[Part], Any]:
    def dated(part: Part) -> Part:
        if has_time_axis and part.values.shape[:1] != dates.keys.shape:
            raise ValueError(f"{part.name} needs a row for each of the {len(dates.keys)} dates.")
        has_own = part.labels is not None and part.labels.kind is Kind.DATES
        return part if has_own else part._replace(labels=dates)

    parts, structure = read_tree(entries, root, has_time_axis)
    return list(map(dated, parts)), structure


def read_tree(tree: PyTree, root: str, has_time_axis: bool = True) -> tuple[list[Part], Any]:
    """The parts of a pytree of data, and the structure that holds them."""

    def is_leaf(node: Any) -> bool:
        return (
            isinstance(node, Table) or _spells_array(node) or (has_time_axis and _is_records(node))
        )

    def opened(node: Any) -> Any:
        if not (_is_xarray(node) and isinstance(node, Mapping)):
            return node
        return node if (_is_flat_dataset if has_time_axis else _cells)(node) else dict(node)

    if tree is None:
        return [], _NOTHING
    refuse_panel(tree, root)
    if is_plain_array(tree):
        return [Part(root, to_array(tree, root))], _ONE_LEAF  # the usual call, kept quick
    if type(tree) is dict and not all(map(is_plain_array, tree.values())):
        dated = _dates_among(tree, root, has_time_axis)
        if len(dated) == 1 < len(tree):
            rest = {key: entry for key, entry in tree.items() if key not in dated}
            return _read_dated(rest, dated.popitem()[1], root, has_time_axis)
    elif type(tree) is dict:
        names = {f"{root}[{key!r}]": tree[key] for key in sorted(tree)}
        return [Part(n, to_array(x, n)) for n, x in names.items()], jax.tree.structure(tree)
    found, structure = jax.tree.flatten_with_path(tree, is_leaf=is_leaf)
    if any(isinstance(leaf, Mapping) for _, leaf in found):
        tree = structure.unflatten(opened(leaf) for _, leaf in found)
        found, structure = jax.tree.flatten_with_path(tree, is_leaf=is_leaf)
    read = read_series if has_time_axis else read_row
    return [read(leaf, root + jax.tree_util.keystr(path)) for path, leaf in found], structure
