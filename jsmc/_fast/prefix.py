"""Integer prefix sums and searches. Only the CPU gets a scalar loop."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jsmc._fast import thresholds
from jsmc._fast.fusion import stored, zero_after
from jsmc._util.trees import take


def _at(values: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _put(values: jax.Array, index: jax.Array, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)


@custom_vmap
def _one_by_one(values: jax.Array) -> jax.Array:
    def add(index: jax.Array, carry: Any) -> Any:
        total, sums = carry
        total += _at(sums, index)
        return total, _put(sums, index, total)

    one = jnp.int32(1)
    # XLA wakes another thread if ten tasks are ready at once, so the loop waits for `values`.
    # A batch does not, as its entries may lie on other devices.
    if values.ndim == 1:
        one += zero_after(values[0]).astype(jnp.int32)
    return lax.fori_loop(one, len(values), add, (values[0], values))[1]


@_one_by_one.def_vmap
def _one_by_one_batch(size: int, is_batched: list[bool], values: jax.Array) -> Any:
    """With the batch last, each turn adds whole rows."""
    return jnp.moveaxis(_one_by_one(jnp.moveaxis(values, 0, -1)), -1, 0), True


def sequential_sums(values: jax.Array) -> jax.Array:
    """Loops over blocks of eight; an entry's sum is its block's, less the entries after it."""
    size = len(values)
    if size < thresholds.FEWEST_BLOCKED:
        return _one_by_one(values)
    covered = -(-size // 8) * 8
    padded = stored(jnp.concatenate([values, values[: covered + 8 - size]]))
    columns = (lax.slice(padded, [k], [covered], [8]) for k in range(8))
    sums = jnp.repeat(_one_by_one(functools.reduce(lax.add, columns)), 8)[:size]
    places = jnp.arange(size, dtype=jnp.int32) & 7
    for k in range(1, 8):
        sums -= jnp.where(places < 8 - k, padded[k : k + size], 0)
    return stored(sums, is_heavy=size * sums.dtype.itemsize >= thresholds.FEWEST_SHARED_BYTES)


def parallel_sums(values: jax.Array) -> jax.Array:
    return lax.cumsum(values)


def prefix_sums(values: jax.Array) -> jax.Array:
    return lax.platform_dependent(values, cpu=sequential_sums, default=parallel_sums)


def _interleaved_sums(values: jax.Array) -> jax.Array:
    values, width = stored(values), len(values) // 8
    eighths = [lax.slice(values, [k * width], [(k + 1) * width]) for k in range(8)]
    totals = functools.reduce(lax.add, eighths)
    ends = prefix_sums(totals)
    # XLA sums each row afresh, so each is reached from the nearer end of its column.
    _, *rows = itertools.accumulate(eighths[:3], lax.add, initial=ends - totals)
    rows += reversed([*itertools.accumulate(eighths[:3:-1], lax.sub, initial=ends)])
    sums = jnp.stack(rows).reshape(-1)
    if len(values) % 8 == 0:
        return sums
    return jnp.concatenate([sums, ends[-1] + prefix_sums(values[8 * width :])])


def _expand_interleaved(cumulative_counts: jax.Array, num_samples: int) -> jax.Array:
    ends, width = stored(cumulative_counts.astype(jnp.int32)), num_samples // 8
    places = jnp.where(ends < 8 * width, (ends & 7) * width + (ends >> 3), ends)
    indices, width = jnp.arange(len(ends), dtype=jnp.int32), len(ends) // 8
    down, back, on = np.array([width, 1 - 7 * width, 1], np.int32)
    to_next = jnp.where(indices < 7 * width, down, jnp.where(indices < 8 * width - 1, back, on))
    steps = (
        jnp.zeros(num_samples, jnp.int32)
        .at[places]
        .add(to_next, mode="drop", wrap_negative_indices=False)
    )
    return stored(_interleaved_sums(steps))


def expand(cumulative_counts: jax.Array, num_samples: int) -> jax.Array:
    """Sorted indices, each as often as its count. Places left over get the number of counts."""
    boundaries = (
        jnp.zeros(num_samples, jnp.int32)
        .at[cumulative_counts.astype(jnp.int32)]
        .add(1, mode="drop", indices_are_sorted=True, wrap_negative_indices=False)
    )
    return prefix_sums(boundaries)


def ranks(edges: jax.Array, points: jax.Array, cell_bits: int) -> jax.Array:
    """How many of the sorted `edges` lie at or below each point. The last edge tops all.

    The points lie in the first ``len(points)`` cells of ``2**cell_bits`` integers. A table of
    the edges before each cell leaves a short bisection (Chen and Asau 1974).
    """
    points = stored(points)
    before = expand((edges >> cell_bits) + 1, len(points) + 1)
    # XLA has a fast maximum for floats only. Rounding keeps or adds to the count's bits.
    most = jnp.diff(before).astype(jnp.float32).max().astype(jnp.int32)

    def bisect(level: jax.Array, found: jax.Array) -> jax.Array:
        step = jnp.left_shift(1, num_levels - 1 - level).astype(jnp.int32)
        probe = take(edges, jnp.minimum(found + (step - 1), len(edges) - 1))
        return found + jnp.where(probe <= points, step, 0)

    num_levels = 32 - lax.clz(most)
    start = take(before, (points >> cell_bits).astype(jnp.int32))
    return lax.fori_loop(jnp.int32(0), num_levels, bisect, start)


class Order(NamedTuple):
    """A way through a vector that ends at its last entry, with `expand` for sums taken that way."""

    sums: Callable[[jax.Array], jax.Array]
    expand: Callable[[jax.Array, int], jax.Array]


NATURAL = Order(prefix_sums, expand)
# One entry from each eighth in turn, then the remainder: most of its sums are of whole vectors.
INTERLEAVED = Order(_interleaved_sums, _expand_interleaved)
