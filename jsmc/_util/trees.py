"""Small operations on pytrees of arrays."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
INVALID_INTEGER = np.iinfo(np.int32).min


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_float(value: Any) -> jax.Array:
    array = jnp.asarray(value)
    return array if is_float(array) else array.astype(float)


def float_leaves(tree: PyTree) -> dict[int, jax.Array]:
    """Those that can have a derivative, by their position."""
    return {k: leaf for k, leaf in enumerate(jax.tree.leaves(tree)) if is_float(leaf)}


def named_leaves(tree: PyTree, root: str) -> list[tuple[str, Any]]:
    """Each leaf with the expression that reaches it, such as ``params['rho']``."""
    return [
        (root + jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def take(tree: PyTree, indices: jax.Array) -> PyTree:
    """Rows of every leaf, at indices known to be in range."""
    return jax.tree.map(
        lambda leaf: leaf.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False),
        tree,
    )


def row(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def prepend(first: PyTree, later: PyTree) -> PyTree:
    return jax.tree.map(lambda one, rows: jnp.concatenate([one[None], rows]), first, later)


def num_rows(tree: PyTree) -> int:
    return int(jax.tree.leaves(tree)[0].shape[0])


def zeros(template: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), template)


def cast_like(tree: PyTree, template: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf).astype(like.dtype), tree, template)


def per_row(values: jax.Array, leaf: jax.Array) -> jax.Array:
    """`values` shaped to broadcast over the trailing axes of `leaf`."""
    return values.reshape(values.shape + (1,) * (leaf.ndim - values.ndim))


def select(condition: jax.Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` by row; a scalar condition picks a whole tree."""
    condition = jnp.asarray(condition)
    return jax.tree.map(
        lambda a, b: jnp.where(per_row(condition, jnp.asarray(a)), a, b), chosen, otherwise
    )


def flatten(tree: PyTree) -> jax.Array:
    """All components as one float vector."""
    return jnp.concatenate([as_float(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def unflattener(template: PyTree) -> Callable[[jax.Array], PyTree]:
    """The inverse of `flatten` for trees shaped like `template`; leading axes are kept."""
    leaves, structure = jax.tree.flatten(template)
    shapes = [np.shape(leaf) for leaf in leaves]
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])

    def unflatten(vector: jax.Array) -> PyTree:
        return structure.unflatten(
            vector[..., start:end].reshape(vector.shape[:-1] + shape)
            for start, end, shape in zip(edges[:-1], edges[1:], shapes, strict=True)
        )

    return unflatten


def size(tree: PyTree) -> int:
    return sum(int(np.prod(np.shape(leaf))) for leaf in jax.tree.leaves(tree))


def num_bytes(tree: PyTree) -> int:
    return sum(int(np.prod(leaf.shape)) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def any_nan(tree: PyTree) -> jax.Array:
    """Whether a float is NaN, or an integer has the value that stands for NaN."""
    found = jnp.asarray(False)
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        if is_float(leaf):
            found |= jnp.isnan(leaf).any()
        elif leaf.dtype == jnp.int32:
            found |= (leaf == INVALID_INTEGER).any()
    return found


def invalid_where(condition: jax.Array, leaf: jax.Array) -> jax.Array:
    if is_float(leaf):
        return jnp.where(condition, jnp.nan, leaf)
    return jnp.where(condition, INVALID_INTEGER, leaf) if leaf.dtype == jnp.int32 else leaf


def are_equal(first: PyTree, second: PyTree) -> bool:
    """Whether their leaves are. NaN equals NaN."""
    these, those = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(these) == len(those) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(these, those, strict=True)
    )
