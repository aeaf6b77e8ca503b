"""An array that remembers the names of its columns on its way through JAX."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._util.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Header:
    """The names of the columns, and the kind of each (bool, int or float) before they met."""

    names: tuple[Any, ...]
    kinds: tuple[type, ...]


@jax.tree_util.register_pytree_with_keys_class
class Table:
    """A table or one of its rows, with the columns on the last axis of `values`.

    A string picks a column. In every other way it stands in for `values`.
    """

    __array_ufunc__ = None  # so that NumPy leaves ``array @ table`` to the table

    def __init__(self, values: Any, header: Header) -> None:
        self.values, self.header = values, header

    def tree_flatten_with_keys(self) -> tuple[Any, Header]:
        return [("", self.values)], self.header  # messages then name the table itself

    def tree_flatten(self) -> tuple[Any, Header]:
        return [self.values], self.header

    @classmethod
    def tree_unflatten(cls, header: Header, leaves: Any) -> "Table":
        return cls(leaves[0], header)

    def column(self, name: Any) -> Any:
        if name not in self.header.names:
            raise KeyError(
                f"The table has no column {name!r}, only {list(self.header.names[:20])}."
            )
        position = self.header.names.index(name)
        kind, values = self.header.kinds[position], self.values[..., position]
        return values if kind is float else values.astype(jax.dtypes.canonicalize_dtype(kind))

    def __getitem__(self, key: Any) -> Any:
        return self.column(key) if isinstance(key, str) else self.values[key]

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        return getattr(self.values, name)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)


def is_table(node: Any) -> bool:
    return isinstance(node, Table)


def map_tables(function: Callable[[Table], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: function(x) if is_table(x) else x, tree, is_leaf=is_table)


def without_names(tree: PyTree) -> PyTree:
    return map_tables(lambda table: table.values, tree)


def _forwarded(operation: Callable[..., Any], order: int) -> Callable[..., Any]:
    return lambda *operands: operation(*without_names(operands)[::order])


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(Table, f"__{_name}__", _forwarded(getattr(operator, f"__{_name}__"), 1))
    setattr(Table, f"__r{_name}__", _forwarded(getattr(operator, f"__{_name}__"), -1))
for _name in ("neg", "pos", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Table, f"__{_name}__", _forwarded(getattr(operator, f"__{_name}__"), 1))


def tables_in(tree: PyTree) -> list[Table]:
    return [node for node in jax.tree.leaves(tree, is_leaf=is_table) if is_table(node)]


def squeezed(row: PyTree) -> PyTree:
    """One step's inputs, with a lone column as a scalar."""
    return map_tables(lambda table: table.values.squeeze(), row)


def as_dicts(row: PyTree) -> PyTree:
    """One step's inputs, with a dict of scalars for each table."""
    return map_tables(lambda t: {name: t.column(name).squeeze() for name in t.header.names}, row)


def usable_form(
    row: PyTree, trial: Callable[[PyTree], Any], is_fitting: Callable[[Any], bool]
) -> PyTree:
    """One step's inputs, with their tables as vectors, as lone scalars or as dicts.

    A true array does all that a stand-in cannot, so the form is the first under which `trial`
    runs and its outcome `is_fitting`, or else merely runs. Failing that it stays a `Table`,
    which serves code that mixes names with positions, and says which column is absent.
    """
    if not tables_in(row):
        return row
    usable = []
    for convert in (without_names, squeezed, as_dicts):
        try:
            form = convert(row)
            outcome = trial(form)
        except Exception:  # if it is not the form's fault, the real call raises it again
            continue
        if is_fitting(outcome):
            return form
        usable.append(form)
    return usable[0] if usable else row


def _under_one_header(*nodes: Any) -> list[Any]:
    if not all(is_table(n) and {*n.header.names} == {*nodes[0].header.names} for n in nodes):
        return [without_names(node) for node in nodes]
    names = nodes[0].header.names
    orders = [[node.header.names.index(name) for name in names] for node in nodes]
    kinds = [[n.header.kinds[k] for k in order] for n, order in zip(nodes, orders, strict=True)]
    widest = (max(column, key=[bool, int, float].index) for column in zip(*kinds, strict=True))
    header = Header(names, tuple(widest))
    return [Table(np.take(n.values, o, -1), header) for n, o in zip(nodes, orders, strict=True)]


def with_common_columns(trees: list[PyTree]) -> list[PyTree]:
    """Like tables with their columns in one order; or with no names, where those differ."""
    leaves, structures = zip(*(jax.tree.flatten(t, is_leaf=is_table) for t in trees), strict=True)
    if len(set(structures)) > 1 or not leaves[0]:
        return trees
    matched = [_under_one_header(*nodes) for nodes in zip(*leaves, strict=True)]
    return [structures[0].unflatten(nodes) for nodes in zip(*matched, strict=True)]


def column_names(tree: PyTree) -> list[tuple[Any, ...]]:
    return [table.header.names for table in tables_in(tree)]


def ordered_like(earlier: list[tuple[Any, ...]], tree: PyTree) -> PyTree:
    """`tree`, with each table in the order of an earlier one that has the same columns."""

    def reordered(table: Table) -> Table:
        names, kinds = table.header.names, table.header.kinds
        wanted = next((old for old in earlier if {*old} == {*names}), names)
        if names in earlier or wanted == names or len({*names}) < len(wanted):
            return table
        order = [names.index(name) for name in wanted]
        return Table(table.values[..., order], Header(wanted, tuple(kinds[k] for k in order)))

    return map_tables(reordered, tree)
