"""Factorisations that tolerate singular covariances."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import thresholds
from jsmc._tracing.marks import smooth


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product in full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    return matmul(matmul(outer, inner), outer.T)


def matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    if not 0 < len(vector) <= thresholds.LARGEST_SPELLED_MATRIX:
        return matmul(matrix, vector)
    total = matrix[:, 0] * vector[0]
    for column in range(1, len(vector)):
        total += matrix[:, column] * vector[column]
    return total


@jax.custom_jvp
def quotient(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """JAX differentiates a division through the denominator's square, which soon underflows."""
    return numerator / denominator


@quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = quotient(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]


def total(vector: jax.Array) -> jax.Array:
    """For a cloud of long vectors, XLA's product with ones is many times faster than its sum."""
    if len(vector) <= thresholds.MOST_COLUMNS:
        return vector.sum()
    return matmul(vector, jnp.ones_like(vector))


def sum_of_rows(rows: jax.Array) -> jax.Array:
    """A few rows added one by one fuse with what made them, where a reduction would not."""
    return functools.reduce(jnp.add, rows) if len(rows) <= thresholds.MOST_COLUMNS else rows.sum(0)


def weighted_sums(
    function: Callable[[jax.Array], Any], points: np.ndarray, weights: np.ndarray, is_spelled: bool
) -> Callable[[Callable[..., jax.Array]], jax.Array]:
    """A way to sum any term of ``function(point)`` over the points.

    For each particle of a cloud, a few points `is_spelled` out one by one make only small arrays.
    """
    if is_spelled and len(points) <= 2 * thresholds.LARGEST_SPELLED_MATRIX:
        pairs = [
            (w, function(jnp.array(x)))
            for w, x in zip(weights.tolist(), points.tolist(), strict=True)
        ]
        return lambda term: functools.reduce(jnp.add, (w * term(*row) for w, row in pairs))
    rows = jax.vmap(function)(jnp.array(points.tolist()))
    return lambda term: jnp.tensordot(
        jnp.array(weights.tolist()), jax.vmap(term)(*rows), 1, precision="highest"
    )


@smooth
def ldl(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Unit lower triangular L and d >= 0 with ``matrix = L diag(d) L'``.

    A pivot within rounding error of zero is zero. A negative one, or a matrix that is not
    symmetric, gives NaN.
    """
    dimension = len(matrix)
    epsilon = float(jnp.finfo(matrix.dtype).eps)
    diagonal = jnp.abs(matrix.ravel()[:: dimension + 1])
    positions = np.arange(dimension)  # as JAX arrays, constants would each be a kernel to compile

    def multiples(below: jax.Array, pivot: jax.Array, variance: jax.Array) -> Any:
        positive = pivot > 32 * epsilon * variance
        return jnp.where(positive, below / jnp.where(positive, pivot, 1), 0), positive

    def eliminate(rest: jax.Array, index: Any) -> tuple[jax.Array, jax.Array]:
        column = rest[:, index]
        below = jnp.where(positions > index, column, 0)
        return rest - multiples(below, column[index], diagonal[index])[0][:, None] * below, column

    rest = (matrix + matrix.T) / 2
    if dimension > thresholds.LARGEST_SPELLED_MATRIX:
        reduced = lax.scan(eliminate, rest, positions)[1].T
    else:
        columns = []
        for index in range(dimension):
            rest, column = eliminate(rest, index)
            columns.append(column)
        reduced = jnp.stack(columns, axis=1)

    pivots = reduced.ravel()[:: dimension + 1]
    below = jnp.where(positions[:, None] > positions, reduced, 0)
    lower, positive = multiples(below, pivots, diagonal)
    slack = np.sqrt(epsilon) * 10
    bounds = slack * jnp.sqrt(diagonal[:, None] * diagonal)
    symmetric = (jnp.abs(matrix - matrix.T) <= bounds).all()
    negligible = (pivots >= -slack * diagonal) & (jnp.abs(below) <= bounds).all(axis=0)
    # A variance of exactly zero keeps its derivative; a rounding error has none.
    pivots = jnp.where(positive | (diagonal == 0), pivots, 0)
    pivots = jnp.where(symmetric & (positive | negligible), pivots, jnp.nan)
    return lower + np.eye(dimension, dtype=lower.dtype), pivots


@smooth
def safe_sqrt(variance: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def square_root(matrix: jax.Array) -> jax.Array:
    """A lower triangular factor, with a zero column for each missing rank."""
    lower, pivots = ldl(matrix)
    return lower * safe_sqrt(pivots)


def unit_lower_inverse(lower: jax.Array) -> jax.Array:
    identity = np.eye(len(lower), dtype=lower.dtype)
    if len(lower) > thresholds.LARGEST_SPELLED_MATRIX:
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True, unit_diagonal=True)
    rows: list[jax.Array] = []
    for index in range(len(lower)):
        rows.append(identity[index] - sum(lower[index, j] * rows[j] for j in range(index)))
    return jnp.stack(rows)


def _repeat(step: Callable[[Any, Any], Any], start: Any, count: int) -> Any:
    unroll = count <= thresholds.MOST_UNROLLED_PIVOTS
    return lax.scan(step, start, np.arange(count, dtype=np.int32), unroll=unroll)


def pivoted_root(matrix: jax.Array) -> jax.Array:
    """A factor S with ``matrix = S S'``, widest column first. It has no derivative.

    Pivoting makes it accurate at any rank. What is no covariance gives NaN.
    """
    matrix = lax.stop_gradient(matrix)
    if len(matrix) == 1:
        return jnp.sqrt(matrix)
    epsilon, variances = float(jnp.finfo(matrix.dtype).eps), jnp.diagonal(matrix)

    def eliminate(rest: jax.Array, _: Any) -> tuple[jax.Array, jax.Array]:
        is_left = jnp.diagonal(rest) > 8 * epsilon * variances
        pivot = jnp.argmax(jnp.where(is_left, jnp.diagonal(rest), 0))
        column = jnp.where(is_left[pivot], rest[pivot] / jnp.sqrt(rest[pivot, pivot]), 0)
        return rest - column[:, None] * column, column

    rest, columns = _repeat(eliminate, matrix, len(matrix))
    scales = jnp.sqrt(variances)
    is_valid = (jnp.abs(rest) <= 10 * epsilon**0.5 * scales[:, None] * scales).all()
    return jnp.where(is_valid, columns.T, jnp.nan)


def mirror(vector: jax.Array, pivot: jax.Array) -> jax.Array:
    """The u for which ``I - u u'`` reflects `vector` onto the axis that the mask `pivot` marks.

    That must be its largest entry. A vector of zeros gives zeros.
    """
    largest = jnp.sum(jnp.where(pivot, lax.stop_gradient(vector), 0))
    scaled = jnp.where(largest == 0, pivot, vector / jnp.where(largest == 0, 1, largest))
    normal = scaled + jnp.where(pivot, jnp.sqrt(jnp.sum(scaled**2)), 0)
    return jnp.where(largest == 0, 0, normal * jnp.sqrt(2 / jnp.sum(normal**2)))


def gathering_rotation(wide: jax.Array) -> jax.Array:
    """An orthogonal Q that leaves ``wide @ Q`` only ``len(wide)`` columns. It has no derivative.

    Householder's reflections pivot on rows and columns, which keeps the rounding errors of
    large columns out of small ones.
    """
    height, width = wide.shape
    rows, columns = np.arange(height), np.arange(width)

    def reflect(carry: Any, index: jax.Array) -> tuple[Any, None]:
        stack, is_done = carry
        rest = jnp.where(columns >= index, stack[:height], 0)
        row = jnp.argmax(jnp.where(is_done, -1, jnp.abs(rest).max(axis=1)))
        column = jnp.maximum(jnp.argmax(jnp.abs(rest[row])), index)
        normal = mirror(rest[row], columns == column)
        stack -= matmul(stack, normal)[:, None] * normal
        here, there = stack[:, index, None], stack[:, column, None]
        stack = jnp.where(columns == index, there, jnp.where(columns == column, here, stack))
        return (stack, is_done | (rows == row)), None

    stack = jnp.concatenate([lax.stop_gradient(wide), np.eye(width, dtype=wide.dtype)])
    return _repeat(reflect, (stack, np.zeros(height, bool)), height)[0][0][height:]


def without(covariance: jax.Array, missing: jax.Array) -> jax.Array:
    """The covariance with each missing component made an independent unit normal."""
    identity = np.eye(len(missing), dtype=covariance.dtype)
    return jnp.where(missing[:, None] | missing, identity, covariance)
