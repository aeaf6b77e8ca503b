"""Least squares for the coefficients b of a diffuse start, whatever the rank of their design.

An observation is a row ``[v, y]``, which says that ``y - v @ b`` is standard normal. The rows are
kept as a triangular factor, and never as normal equations, which square the condition number.

No factorisation is differentiated, as it has no derivative where its rank changes. It only supplies
coordinates in which the normal equations are the identity, and those are differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast.linalg import matmul, sandwich
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.gaussian.algebra import derivative_only

# A direction is identified if the data see more of it than this power of the epsilon, as a share of
# the terms that were summed. A rounding error that passed for information would do the most harm.
_RANK_EXPONENT = 2 / 3
# Rounding errors alone leave a pivot at least this many times below that threshold.
_NOISE_MARGIN = 8
# Beside a pivot within this factor of it, a lesser one may be real, and lost to rounding.
_GAP = 64
# A rounded transition matrix shows the data this many more epsilons of an unknown direction a row.
_LEAK = 1 / 16


class Information(NamedTuple):
    """With ``c = (b, -1)``, the misfit is ``|rows @ c|**2 + c @ remainder @ c``."""

    rows: jax.Array
    remainder: jax.Array  # zero, with the derivatives that the rows cannot hold
    sizes: jax.Array  # of the terms that were summed for each column, which set its rounding error
    num_rows: jax.Array
    is_rounded: jax.Array  # for each column, whether dynamics other than whole numbers made it


class Solution(NamedTuple):
    """b is normal about `mean`, and flat along the columns of `unknown`."""

    mean: jax.Array
    factor: jax.Array  # the covariance is ``factor @ inner @ factor.T``
    inner: jax.Array  # the identity, with derivatives
    unknown: jax.Array
    orthonormal: jax.Array  # a basis of the same directions
    log_integral: jax.Array  # of ``exp(-misfit / 2)``, over the directions that are identified
    rank: jax.Array
    is_in_doubt: jax.Array  # whether rounding errors may have decided the rank


def nothing(tilt: jax.Array) -> Information:
    """No rows, and the density ``exp(tilt @ b)``."""
    count = len(tilt)
    cross = jnp.pad(tilt[None], ((count, 0), (0, 1)))
    return Information(
        jnp.zeros((count, count + 1)),
        cross + cross.T,
        jnp.zeros(count),
        jnp.int32(0),
        jnp.zeros(count, bool),
    )


def with_row(known: Information, row: jax.Array, sizes: jax.Array) -> tuple[Information, jax.Array]:
    """By Givens' rotations. Also the part of the row that no b can fit, which is left out."""
    columns = np.arange(len(row))

    def rotate(new: jax.Array, entry: Any) -> tuple[jax.Array, jax.Array]:
        old, index = entry
        here, there = lax.stop_gradient((old[index], new[index]))
        length = jnp.hypot(here, there)
        cosine, sine = (x / jnp.where(there == 0, 1, length) for x in (here, there))
        cosine = jnp.where(there == 0, 1, cosine)
        rest = cosine * new - sine * old
        return jnp.where(columns == index, derivative_only(rest), rest), cosine * old + sine * new

    spill, rows = lax.scan(rotate, row, (known.rows, columns[:-1]))
    is_corner = np.outer(columns == columns[-1], columns == columns[-1])
    remainder = known.remainder + jnp.where(is_corner, 0, jnp.outer(spill, spill))
    count = known.num_rows + (sizes > 0).any()
    sizes = jnp.hypot(known.sizes, sizes)
    return Information(rows, remainder, sizes, count, known.is_rounded), spill[-1]


@jax.custom_jvp
def _inverse(identity: jax.Array) -> jax.Array:
    """Of a matrix that is the identity but for its rounding errors and its derivatives."""
    return jnp.where(True, np.eye(len(identity), dtype=identity.dtype), identity)


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = _inverse(*primals)
    return inverse, -sandwich(inverse, *tangents)


@jax.custom_jvp
def _log_determinant(identity: jax.Array) -> jax.Array:
    """Likewise."""
    return jnp.where(True, 0, identity[0, 0])


@_log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _log_determinant(*primals), jnp.sum(_inverse(*primals) * tangents[0])


def _orthonormalized(stack: jax.Array, height: int, floor: float) -> tuple[jax.Array, jax.Array]:
    """Gram and Schmidt's method, by the first `height` rows and columns, longest column first.

    Also the length that each column had in its turn, or 0 for those left no longer than `floor`.
    """
    columns = np.arange(stack.shape[1])

    def eliminate(carry: Any, _: None) -> tuple[Any, None]:
        stack, pivots = carry
        squares = jnp.where((pivots == 0) & (columns < height), (stack[:height] ** 2).sum(0), 0)
        index, length = squares.argmax(), jnp.sqrt(squares.max())
        is_chosen = (columns == index) & (length > floor)
        unit = jnp.where(is_chosen, stack, 0).sum(axis=1) / jnp.where(length > floor, length, 1)
        overlaps = jnp.where(pivots == 0, (unit[:height, None] * stack[:height]).sum(0), 0)
        stack = jnp.where(is_chosen, unit[:, None], stack - unit[:, None] * overlaps)
        return (stack, jnp.where(is_chosen, length, pivots)), None

    stack, pivots = lax.scan(eliminate, (stack, jnp.zeros(len(columns))), length=height)[0]
    return stack, pivots[:height]


@jax.jit
def _factorized(known: Information) -> Solution:
    """The values alone, with any of the b that fit best, and without the misfit."""
    count, epsilon = len(known.sizes), float(jnp.finfo(known.rows.dtype).eps)
    threshold, scales = epsilon**_RANK_EXPONENT, jnp.where(known.sizes > 0, known.sizes, 1)
    # The lower half records the column operations, so it becomes the solution.
    stack = jnp.vstack([known.rows / jnp.append(scales, 1), np.eye(count, count + 1)])
    stack, pivots = _orthonormalized(stack, count, threshold)
    is_found, basis = pivots > 0, stack[count:, :count]
    factor, rank = jnp.where(is_found, basis, 0), is_found.sum()

    # How much the data see of each direction, and how much of that may be rounding errors.
    seen = jnp.where(is_found, pivots, jnp.linalg.norm(stack[:count, :count], axis=0))
    shares = jnp.where(known.is_rounded[:, None], jnp.abs(basis), 0).max(0) / jnp.abs(basis).max(0)
    leaks = epsilon * (_LEAK * shares * known.num_rows + jnp.sqrt(known.num_rows) / 2)
    is_unclear = jnp.where(
        is_found, seen < _GAP * threshold, seen > jnp.maximum(threshold / _NOISE_MARGIN, leaks)
    )
    is_short = rank < jnp.minimum(known.num_rows, (known.sizes > 0).sum())
    is_in_doubt = (is_short & is_unclear.any()) | (is_found & (seen < 2 * leaks)).any()

    errors = threshold * jnp.maximum(1, jnp.linalg.norm(factor, axis=1) / _NOISE_MARGIN)
    is_noise = (jnp.abs(basis) < errors[:, None]) & ~is_in_doubt
    unknown = jnp.where(is_found | is_noise, 0, basis) * (scales / scales[:, None])
    # The likelihood is a density in what is identified, measured square to what is not.
    orthonormal, lengths = _orthonormalized(unknown, count, 0)
    volumes = jnp.log(jnp.where(is_found, pivots * scales, lengths))
    return Solution(
        mean=-stack[count:, count] / scales,
        factor=factor / scales[:, None],
        inner=jnp.eye(count),
        unknown=unknown,
        orthonormal=orthonormal,
        log_integral=rank * LOG_TWO_PI / 2 - volumes.sum(),
        rank=rank,
        is_in_doubt=is_in_doubt,
    )


def solve(known: Information, unreduced: Information | None = None) -> Solution:
    """The law of b, as the limit of priors with equal and growing variances.

    `unreduced` may hold the same rows before their rotations. The misfit is then the whole of
    theirs, and its second derivatives are accurate however far b is from zero.
    """
    rough = _factorized(lax.stop_gradient(known))
    rows, remainder = (known if unreduced is None else unreduced)[:2]
    count, point = len(rough.mean), jnp.append(rough.mean, -1)
    basis = jnp.pad(rough.factor, ((0, 1), (0, 0)))
    whitened, leftover = matmul(rows, basis), matmul(basis.T, remainder)

    def against(columns: jax.Array) -> jax.Array:
        return matmul(whitened.T, matmul(rows, columns)) + matmul(leftover, columns)

    gram, slope = against(basis), against(point)
    inner = _inverse(gram)
    step = matmul(inner, slope)
    misfit = jnp.sum(matmul(rows, point) ** 2) + jnp.sum(point * matmul(remainder, point))
    misfit -= jnp.sum(slope * step)

    # The unknown directions turn with the parameters.
    turn = derivative_only(against(jnp.pad(rough.orthonormal, ((0, 1), (0, 0)))))
    unknown = rough.orthonormal - matmul(rough.factor, matmul(inner, turn))
    overlaps = matmul(unknown.T, unknown)
    square = jnp.eye(count) - sandwich(unknown, _inverse(overlaps))
    return rough._replace(
        mean=matmul(square, rough.mean - matmul(rough.factor, step)),
        factor=matmul(square, rough.factor),
        inner=inner,
        log_integral=rough.log_integral
        - (misfit + _log_determinant(gram) + _log_determinant(overlaps)) / 2,
    )
