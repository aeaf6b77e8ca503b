"""The common form of results: frozen pytrees that print briefly."""

import dataclasses
import importlib
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jsmc._data import alignment, reading
from jsmc._util.trees import PyTree, is_traced, named_leaves

Class = TypeVar("Class", bound=type)
# The columns that a printed table shows first, and the characters that all of them may take.
_LEADING, _TABLE_WIDTH = ("mean", "quantile", "variance", "ess"), 90
# The longest container, and the longest table, that print whole.
_MOST_ENTRIES, _MOST_ROWS = 8, 15


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.split(".")[0]}. In a clone of jsmc, run: pip install ".[{extra}]"'
        ) from error


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the pytree's structure."""
    return dataclasses.field(default=default, metadata={"kind": "meta"})


def untraced(default: Any = None) -> Any:
    """A field that JAX transformations drop, such as the data's index."""
    return dataclasses.field(default=default, repr=False, metadata={"kind": "drop"})


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        if len(value) > _MOST_ENTRIES:
            return f"<dict of {len(value)}>"
        return "{" + ", ".join(f"{k!r}: {_describe(v)}" for k, v in value.items()) + "}"
    if type(value) is tuple and len(value) <= _MOST_ENTRIES:
        return "(" + ", ".join(map(_describe, value)) + ")"
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float):
        return repr(value) if isinstance(value, str | int) else f"<{type(value).__name__}>"
    if np.ndim(value) == 0 and not is_traced(value):
        number = np.asarray(value).item()
        return f"{number:.6g}" if isinstance(number, float) else str(number)
    return f"{np.result_type(getattr(value, 'dtype', float))}{list(np.shape(value))}"


def _rank(column: str) -> int:
    return next((k for k, word in enumerate(_LEADING) if column.startswith(word)), len(_LEADING))


def as_table(outcome: Any) -> str | None:
    """The first and the last rows, if there is one table of them and pandas to lay it out."""
    make = getattr(outcome, "_printed", None) or getattr(outcome, "to_dataframe", None)
    if make is None or is_traced(outcome):
        return None
    try:
        frame = make()
    except (ImportError, IndexError, TypeError, ValueError):  # one step, or a batch of results
        return None
    names = sorted(frame.columns, key=lambda name: _rank(str(name)))
    widths = np.cumsum([max(len(str(name)), 7) + 2 for name in names])
    shown = names[: max(int(np.searchsorted(widths, _TABLE_WIDTH)), 1)]
    table = frame[shown].to_string(max_rows=_MOST_ROWS, min_rows=6, float_format="{:.5g}".format)
    if num_hidden := len(names) - len(shown):
        table += f"\n{num_hidden} more column{'s are' if num_hidden > 1 else ' is'} not shown."
    return str(table)


def _is_short(value: Any) -> bool:
    if type(value) is tuple:
        return len(value) <= _MOST_ENTRIES and all(map(_is_short, value))
    return isinstance(value, str) or np.isscalar(value) or getattr(value, "shape", None) == ()


def _brief(self: Any) -> str:
    fields = {
        field.name: value
        for field in dataclasses.fields(self)
        if field.repr and (value := getattr(self, field.name)) is not None and field.name[0] != "_"
    }
    if (table := as_table(self)) is None:
        lines = [f"  {name}={_describe(value)}," for name, value in fields.items()]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])
    # The step of a failure is worth a line only if there was one.
    shown = [
        f"{name}={_describe(value)}"
        for name, value in fields.items()
        if _is_short(value) and not (name.endswith("_step") and value < 0)
    ]
    arrays = ", ".join(name for name, value in fields.items() if not _is_short(value))
    return f"{type(self).__name__}({', '.join(shown)})\n{table}\nFields: {arrays}."


@dataclass_transform(frozen_default=True, kw_only_default=True)
def result(cls: Class) -> Class:
    """Make `cls` a frozen dataclass and a pytree, with a short `repr`."""
    if "__repr__" not in vars(cls):
        cls.__repr__ = _brief  # type: ignore[method-assign,assignment]
    dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)
    names: dict[str, list[str]] = {"data": [], "meta": [], "drop": []}
    for field in dataclasses.fields(cls):
        names[field.metadata.get("kind", "data")].append(field.name)
    jax.tree_util.register_dataclass(cls, names["data"], names["meta"], names["drop"])
    return cls


def index_of(data: PyTree) -> Any:
    """The labels of the rows of `data`, if it has any, in the order in which they are filtered."""
    entries = data.values() if type(data) is dict else [data]
    if all(map(reading.is_plain_array, entries)):
        return None
    lead = alignment.leader(reading.read_tree(data, "observations")[0])
    labels = lead and alignment.in_time_order(lead).labels
    return labels and labels.index()


def with_index(outcome: Any, data: PyTree) -> Any:
    index = index_of(data)
    return outcome if index is None else dataclasses.replace(outcome, index=index)


def tidy(name: str) -> str:
    return name.replace("['", ".").replace("']", "").removeprefix(".")


def columns(tree: PyTree, root: str, num_leading: int = 1) -> dict[str, np.ndarray]:
    """One entry for each scalar component, under a name such as ``mean.position[0]``."""
    found = {}
    for name, leaf in named_leaves(tree, root):
        values = np.asarray(leaf)
        for position in np.ndindex(values.shape[num_leading:]):
            found[tidy(name) + (str(list(position)) if position else "")] = values[(..., *position)]
    return found


def dataframe(index: Any, num_rows: int, **trees: PyTree) -> Any:
    table = {}
    for root, tree in trees.items():
        if any(np.shape(leaf)[:1] != (num_rows,) for leaf in jax.tree.leaves(tree)):
            raise ValueError(f"{root} has no single time axis. Pick one result of the batch first.")
        table.update(columns(tree, root))
    return require("pandas", "pandas").DataFrame(table, index=index)
