"""Integer prefix sums and merges: a scalar loop on CPU, parallel primitives elsewhere."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def _at(values: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _put(values: jax.Array, index: jax.Array, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)


def sequential_sums(values: jax.Array) -> jax.Array:
    def add(index: jax.Array, carry: Any) -> Any:
        total, sums = carry
        total += _at(sums, index)
        return total, _put(sums, index, total)

    return lax.fori_loop(0, len(values), add, (jnp.zeros_like(values[0]), values))[1]


def parallel_sums(values: jax.Array) -> jax.Array:
    return lax.cumsum(values)


def prefix_sums(values: jax.Array) -> jax.Array:
    return lax.platform_dependent(values, cpu=sequential_sums, default=parallel_sums)


def sequential_ranks(edges: jax.Array, points: jax.Array) -> jax.Array:
    def advance(_: jax.Array, carry: Any) -> Any:
        edge, point, ranks = carry
        passed = (_at(edges, edge) <= _at(points, point)) | (point == len(points))
        return edge + passed, point + ~passed, _put(ranks, point, edge)

    start = jnp.zeros_like(edges[0], jnp.int32)
    carry = start, start, jnp.zeros(len(points) + 1, jnp.int32) + start
    return lax.fori_loop(0, len(edges) + len(points) - 1, advance, carry)[2][:-1]


def parallel_ranks(edges: jax.Array, points: jax.Array) -> jax.Array:
    return jnp.searchsorted(edges, points, side="right", method="scan_unrolled").astype(jnp.int32)


def ranks(edges: jax.Array, points: jax.Array) -> jax.Array:
    """How many `edges` lie at or below each point. Both are sorted; the last edge tops all."""
    return lax.platform_dependent(edges, points, cpu=sequential_ranks, default=parallel_ranks)


def expand(cumulative_counts: jax.Array, num_samples: int) -> jax.Array:
    """Sorted indices, each as often as its count."""
    boundaries = (
        jnp.zeros(num_samples, jnp.int32)
        .at[cumulative_counts.astype(jnp.int32)]
        .add(1, mode="drop", indices_are_sorted=True, wrap_negative_indices=False)
    )
    return prefix_sums(boundaries)
