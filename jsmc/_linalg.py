"""Factorisations that tolerate singular covariances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._dependence import smooth

# Up to this size, spelled-out arithmetic fuses with its neighbours and beats a library call.
SMALL = 6


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product in full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    return matmul(matmul(outer, inner), outer.T)


def matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    if not 0 < len(vector) <= SMALL:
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
    slack = np.sqrt(epsilon) * 10
    scale = jnp.sqrt(diagonal[:, None] * diagonal)
    symmetric = (jnp.abs(matrix - matrix.T) <= slack * scale).all()
    positions = np.arange(dimension)  # as JAX arrays, constants would each be a kernel to compile

    def eliminate(rest: jax.Array, index: Any) -> tuple[jax.Array, Any]:
        pivot, below = rest[index, index], jnp.where(positions > index, rest[:, index], 0)
        positive = pivot > 32 * epsilon * diagonal[index]
        column = jnp.where(positive, below / jnp.where(positive, pivot, 1), 0)
        negligible = (pivot >= -slack * diagonal[index]) & (
            jnp.abs(below) <= slack * scale[index]
        ).all()
        # A variance of exactly zero keeps its derivative; a rounding error has none.
        pivot = jnp.where(positive | (diagonal[index] == 0), pivot, 0)
        pivot = jnp.where(symmetric & (positive | negligible), pivot, jnp.nan)
        return rest - column[:, None] * below, (column + (positions == index), pivot)

    matrix = (matrix + matrix.T) / 2
    if dimension > SMALL:
        _, (columns, pivots) = lax.scan(eliminate, matrix, positions)
        return columns.T, pivots
    steps = []
    for index in range(dimension):
        matrix, step = eliminate(matrix, index)
        steps.append(step)
    return jnp.stack([step[0] for step in steps], axis=1), jnp.stack([step[1] for step in steps])


def safe_sqrt(variance: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def square_root(matrix: jax.Array) -> jax.Array:
    """A lower triangular factor, with a zero column for each missing rank."""
    lower, pivots = ldl(matrix)
    return lower * safe_sqrt(pivots)


def unit_lower_inverse(lower: jax.Array) -> jax.Array:
    identity = np.eye(len(lower), dtype=lower.dtype)
    if len(lower) > SMALL:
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
