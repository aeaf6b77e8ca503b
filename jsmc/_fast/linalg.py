"""Factorisations that tolerate singular covariances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import thresholds
from jsmc._tracing.dependence import smooth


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


def generalized_inverse(matrix: jax.Array) -> jax.Array:
    lower, pivots = ldl(matrix)
    reciprocals = jnp.where(pivots == 0, 0, 1 / jnp.where(pivots == 0, 1, pivots))
    inverse = unit_lower_inverse(lower)
    return matmul(inverse.T * reciprocals, inverse)


def without(covariance: jax.Array, missing: jax.Array) -> jax.Array:
    """The covariance with each missing component made an independent unit normal."""
    identity = np.eye(len(missing), dtype=covariance.dtype)
    return jnp.where(missing[:, None] | missing, identity, covariance)
