"""Turn what users pass as data and parameters into clean arrays."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._util.checks import positive_integer, warn
from jsmc._util.trees import PyTree, is_traced, named_leaves

_NUMERIC_KINDS = "biuf"


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.generic) or getattr(value, "shape", None) == ()


def _is_gap(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "MaskedConstant")


def _is_table(node: Any) -> bool:
    """Whether a list or tuple spells out an array, rather than holds separate series."""
    if type(node) is tuple:
        return all(_is_scalar(entry) or _is_gap(entry) for entry in node)
    return type(node) is list and not any(isinstance(entry, dict) for entry in node)


def _from_objects(values: np.ndarray, name: str) -> np.ndarray:
    for entry in values.flat:
        if not (_is_gap(entry) or (_is_scalar(entry) and not isinstance(entry, str | bytes))):
            raise TypeError(
                f"{name} holds {entry!r}, which is not a number. Convert or drop the text; "
                "write a missing value as NaN or None."
            )
    entries = [np.nan if _is_gap(entry) else entry for entry in values.flat]
    return np.array(entries).reshape(values.shape)


def _from_pandas(data: Any, name: str) -> np.ndarray:
    if data.ndim == 2:
        columns = [
            _from_pandas(data.iloc[:, index], f"The column {label!r} of {name}")
            for index, label in enumerate(data.columns)
        ]
        return np.stack(columns, axis=1) if columns else np.empty(data.shape)
    if isinstance(data.dtype, np.dtype) and data.dtype.kind in _NUMERIC_KINDS:
        return np.asarray(data)
    return _from_objects(data.to_numpy(dtype=object), name)


def to_array(data: Any, name: str) -> Any:
    """A numeric array, with NaN for whatever is masked or absent."""
    if isinstance(data, jax.Array):
        values: Any = data
    elif hasattr(data, "to_numpy") and hasattr(data, "ndim") and hasattr(data, "isna"):
        values = _from_pandas(data, name)
    elif np.ma.isMaskedArray(data):
        values = to_array(np.asarray(data.data), name)
        values = np.where(data.mask, np.nan, values) if np.any(data.mask) else values
    elif isinstance(data, list | tuple) and is_traced(data):
        values = jnp.asarray(data)
    elif isinstance(data, list | tuple) and not all(map(_is_gap_or_scalar, data)):
        rows = [to_array(entry, name) for entry in data]
        if len({entry.shape for entry in rows}) > 1:
            raise ValueError(
                f"The rows of {name} differ in length. Fill the short ones with NaN, "
                "or pass separate series in a dict or a tuple."
            )
        values = np.stack(rows)
    else:
        values = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
        if values.dtype.kind in "OUS":
            values = _from_objects(values.astype(object), name)
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} has type {values.dtype}. Convert it to real numbers.")
    return values


def _is_gap_or_scalar(value: Any) -> bool:
    return _is_gap(value) or _is_scalar(value) or isinstance(value, str)


def _has_default_floats(values: Any) -> bool:
    dtype = jax.dtypes.canonicalize_dtype(float)
    return values.dtype == dtype and not getattr(values, "weak_type", False)


def _to_floats(values: Any) -> Any:
    if _has_default_floats(values):
        return values
    dtype = jax.dtypes.canonicalize_dtype(float)
    # A concrete scalar converts far sooner in NumPy than through a dispatch.
    return values.astype(dtype) if values.ndim or is_traced(values) else np.asarray(values, dtype)


def _is_clean(value: Any) -> bool:
    """Whether it needs no conversion, which takes far longer than this check."""
    return isinstance(value, jax.Array) and _has_default_floats(value)


def _narrow_input(values: Any, name: str) -> Any:
    """Inputs keep their integers, which may be indices; narrowing must lose nothing unseen."""
    if isinstance(values, jax.Array):
        return values
    with np.errstate(over="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
    if values.dtype.kind in "iu" and (narrow != values).any():
        raise ValueError(
            f"{name} holds integers too large for {narrow.dtype}. Subtract an origin, "
            "or enable jax_enable_x64."
        )
    if narrow.dtype != values.dtype and values.dtype.kind == "f" and values.ndim:
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(values, axis=0))
            errors = np.abs(np.abs(np.diff(narrow.astype(values.dtype), axis=0)) - steps)
            spoilt = errors > 0.1 * steps
        if spoilt.size and (spoilt.mean(axis=0) > 0.25).any():
            warn(
                f"float32 cannot resolve the steps of {name}: they are too small for its size. "
                "Subtract an origin, or enable jax_enable_x64."
            )
    return narrow


def _map_arrays(convert: Any, tree: PyTree, root: str) -> PyTree:
    def leaf(path: Any, data: Any) -> Any:
        name = root + jax.tree_util.keystr(path)
        return convert(to_array(data, name), name)

    if tree is None or _is_clean(tree):
        return tree
    return jax.tree.map_with_path(leaf, tree, is_leaf=_is_table)


def as_observations(observations: PyTree, root: str = "observations") -> PyTree:
    return _map_arrays(lambda values, _: _to_floats(values), observations, root)


def as_inputs(inputs: PyTree) -> PyTree:
    return _map_arrays(_narrow_input, inputs, "inputs")


def common_length(**trees: PyTree) -> int:
    """The number of time steps, on which every leaf of every tree must agree."""
    leaves = [pair for root, tree in trees.items() for pair in named_leaves(tree, root)]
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


def as_series(observations: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
    observations, inputs = as_observations(observations), as_inputs(inputs)
    if not jax.tree.leaves(observations):
        raise ValueError("observations is empty. Pass at least one row.")
    common_length(observations=observations, inputs=inputs)
    return observations, inputs


def steps_and_inputs(num_steps: Any, inputs: PyTree) -> tuple[int, PyTree]:
    """For runs without observations, whose length either argument may give."""
    inputs = as_inputs(inputs)
    length = common_length(inputs=inputs) if jax.tree.leaves(inputs) else None
    if num_steps is None and length is None:
        raise TypeError("Give num_steps, or inputs with one row per step.")
    num_steps = positive_integer(length if num_steps is None else num_steps, "num_steps")
    if length not in (None, num_steps):
        raise ValueError(
            f"inputs has {length} rows, but num_steps is {num_steps}. Make them agree."
        )
    return num_steps, inputs


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A leaf of the parameters that is not a number, such as a network's activation."""

    value: Any


def _spells_array(node: Any) -> bool:
    return (
        type(node) is list and bool(node) and all(_is_scalar(e) or _spells_array(e) for e in node)
    )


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
