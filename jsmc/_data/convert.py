"""Turn what users pass as data and parameters into clean arrays."""

import dataclasses
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import alignment, origin
from jsmc._data.alignment import Notes
from jsmc._data.arrays import is_scalar, to_array
from jsmc._data.axis import Kind, TimeAxis
from jsmc._data.columns import without_names
from jsmc._data.indexes import from_index
from jsmc._data.reading import Part, read_tree
from jsmc._util.checks import package_of, positive_integer, warn
from jsmc._util.trees import PyTree, is_traced, named_leaves


class Data(NamedTuple):
    """Clean arrays, in `Table`s where their columns have names, with the labels of their rows."""

    observations: PyTree
    inputs: PyTree
    labels: TimeAxis | None


def _warn_once(notes: Notes, where: str = "") -> None:
    """Warn of each cause once in the user's call, however often that call reads its data."""
    if not notes:
        return
    frame: Any = sys._getframe()
    while frame is not None:
        if package_of(frame) == "jsmc":
            outermost = frame
        frame = frame.f_back
    # Kept in the call's own frame, the record ends when the call does.
    said = outermost.f_locals.setdefault("_causes_warned_of", set())
    for cause in [cause for cause in notes if cause not in said]:
        said.add(cause)
        warn(where + notes[cause])


def _has_default_floats(values: Any) -> bool:
    dtype = jax.dtypes.canonicalize_dtype(float)
    return values.dtype == dtype and not getattr(values, "weak_type", False)


def _afresh(values: Any) -> Any:
    """JAX remembers what it made of a NumPy array, even once the precision has changed."""
    return values.view() if isinstance(values, np.ndarray) else values


def _to_floats(values: Any) -> Any:
    if _has_default_floats(values):
        return _afresh(values)
    dtype = jax.dtypes.canonicalize_dtype(float)
    # A concrete scalar converts far sooner in NumPy than through a dispatch.
    return values.astype(dtype) if values.ndim or is_traced(values) else np.asarray(values, dtype)


def _is_clean(value: Any) -> bool:
    """Whether it needs no conversion, which takes far longer than this check."""
    return isinstance(value, jax.Array) and _has_default_floats(value)


def _narrow_input(values: Any, name: str) -> Any:
    """Inputs keep their integers, which may be indices."""
    if isinstance(values, jax.Array):
        return values
    with np.errstate(over="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
    if values.dtype.kind in "iu" and (narrow != values).any():
        raise ValueError(
            f"{name} holds integers too large for {narrow.dtype}. Subtract an origin, "
            "or enable jax_enable_x64."
        )
    return narrow


def _narrowed(parts: list[Part], structure: Any, is_input: bool) -> PyTree:
    return structure.unflatten(
        [
            x.holding(_narrow_input(x.values, x.name) if is_input else _to_floats(x.values))
            for x in parts
        ]
    )


def _note_origin(parts: list[Part], num_observed: int, notes: Notes) -> None:
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        for position, part in enumerate(parts):
            if complaint := origin.complaint(part, is_input=position >= num_observed):
                notes.setdefault("origin", complaint)


def as_inputs(inputs: PyTree) -> PyTree:
    """Plain arrays, for rows that need not be in any order."""
    parts, structure = read_tree(inputs, "inputs")
    notes: Notes = {}
    _note_origin(parts, 0, notes)
    _warn_once(notes)
    return without_names(_narrowed(parts, structure, is_input=True))


def _check_lengths(leaves: list[tuple[str, Any]]) -> int:
    for name, leaf in leaves:
        if leaf.ndim == 0:
            raise ValueError(
                f"{name} is a scalar, but needs one row per time step. "
                "Put constants in params, or repeat them."
            )
        if leaf.size == 0:
            raise ValueError(f"{name} is empty: its shape is {leaf.shape}. Pass at least one row.")
        if len(leaf) != len(leaves[0][1]):
            raise ValueError(
                f"{name} has {len(leaf)} rows, but {leaves[0][0]} has {len(leaves[0][1])}. "
                "Give both one row per time step, with NaN for missing observations."
            )
    return len(leaves[0][1])


def common_length(**trees: PyTree) -> int:
    """The number of time steps, on which every leaf of every tree must agree."""
    return _check_lengths([x for root, tree in trees.items() for x in named_leaves(tree, root)])


def read_data(observations: PyTree, inputs: PyTree, *, after: Any = None, where: str = "") -> Data:
    """Data with time first, in order of time and with the inputs matched to the observations.

    Args:
        after: The index of the data that this goes on from, if that is known.
        where: Put before any warning.
    """
    observed, structure = read_tree(observations, "observations")
    given, input_structure = read_tree(inputs, "inputs")
    count = len(observed)
    notes: Notes = {}
    parts = alignment.aligned(observed + given, count, notes)
    if parts:
        _check_lengths([(part.name, part.values) for part in parts])
    lead = alignment.leader(parts)
    if lead is not None and after is not None:
        alignment.note_join(from_index(after), lead, parts[count:], notes)
    _note_origin(parts, count, notes)
    data = Data(
        _narrowed(parts[:count], structure, is_input=False),
        _narrowed(parts[count:], input_structure, is_input=True),
        lead and lead.labels,
    )
    _warn_once(notes, where)
    return data


def read_series(
    observations: PyTree, inputs: PyTree, *, after: Any = None, where: str = ""
) -> Data:
    """`read_data` for a method that needs observations."""
    if not jax.tree.leaves(observations):
        raise ValueError("observations is empty. Pass at least one row.")
    return read_data(observations, inputs, after=after, where=where)


def _are_ready(observations: PyTree, inputs: PyTree) -> bool:
    """Whether all are JAX arrays of one length that need nothing, which is quick to see."""
    if not (isinstance(observations, jax.Array) and origin.is_cleared(observations, False)):
        return False
    if not (observations.ndim and observations.size and _has_default_floats(observations)):
        return False
    return inputs is None or (
        origin.is_cleared(inputs, True)
        and _is_clean(inputs)
        and inputs.size > 0
        and inputs.shape[:1] == observations.shape[:1]
    )


def as_series(observations: PyTree, inputs: PyTree, after: Any = None) -> tuple[PyTree, PyTree]:
    if _are_ready(observations, inputs):
        return observations, inputs
    return read_series(observations, inputs, after=after)[:2]


def read_step(observation: PyTree, inputs: PyTree, after: Any = None) -> Data:
    """One step's data, which has no time axis. Its label is its date, if it bears one."""
    observed, structure = read_tree(observation, "observation", has_time_axis=False)
    given, input_structure = read_tree(inputs, "inputs", has_time_axis=False)
    lead = alignment.leader(observed + given)
    dated = [part for part in observed + given if part.labels and part.labels.kind is Kind.DATES]
    notes: Notes = {}
    if dated:
        alignment.note_step(dated, None if after is None else from_index(after[-1:]), notes)
        _warn_once(notes)
    return Data(
        _narrowed(observed, structure, is_input=False),
        _narrowed(given, input_structure, is_input=True),
        lead.labels if lead and lead.labels and lead.labels.kind < Kind.ROWS else None,
    )


def count_steps(num_steps: Any, inputs: PyTree) -> int:
    """For runs without observations, whose length either argument may give."""
    length = common_length(inputs=inputs) if jax.tree.leaves(inputs) else None
    if num_steps is None and length is None:
        raise TypeError("Give num_steps, or inputs with one row per step.")
    num_steps = positive_integer(length if num_steps is None else num_steps, "num_steps")
    if length not in (None, num_steps):
        raise ValueError(
            f"inputs has {length} rows, but num_steps is {num_steps}. Make them agree."
        )
    return num_steps


def steps_and_inputs(num_steps: Any, inputs: PyTree) -> tuple[int, PyTree]:
    """The length of a run that has no state-space model, and its inputs as plain arrays."""
    inputs = without_names(read_data(None, inputs).inputs)
    return count_steps(num_steps, inputs), inputs


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A leaf of the parameters that is not a number, such as a network's activation."""

    value: Any


def _spells_array(node: Any) -> bool:
    return type(node) is list and bool(node) and all(is_scalar(e) or _spells_array(e) for e in node)


def hide_static(params: PyTree) -> PyTree:
    """`params` with functions and strings moved out of the way of `jit`."""
    return jax.tree.map(
        lambda leaf: Static(leaf) if callable(leaf) or isinstance(leaf, str) else leaf, params
    )


def reveal_static(params: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
        params,
        is_leaf=lambda node: isinstance(node, Static),
    )


def as_params(params: PyTree, *, join_lists: bool = True) -> PyTree:
    """Parameters as float arrays, so that ``1`` and ``1.0`` share one compiled program."""

    def leaf(path: Any, value: Any) -> Any:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value
        name = "params" + jax.tree_util.keystr(path)
        values = to_array(value, name)
        return values if values.dtype == bool else _to_floats(values)

    if type(params) is dict and all(map(_is_clean, params.values())):
        return dict(params)
    return jax.tree.map_with_path(
        leaf, hide_static(params), is_leaf=_spells_array if join_lists else None
    )
