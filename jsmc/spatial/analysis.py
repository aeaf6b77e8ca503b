"""One update of an ensemble by an observation, in the units of that observation's noise.

Each product is taken on the side of the members or of the observed components, whichever is
smaller, so that no matrix has a row and a column for each component of a large state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc._fast.linalg import matmul
from jsmc.distributions.densities import LOG_TWO_PI


class View(NamedTuple):
    """What the members predict of an observation, whose components are on the last axis.

    Attributes:
        spread: Each member's prediction less their mean, over the root of their number less one.
        innovation: The observation less that mean.
        perturbations: Each member's own noise, for the stochastic update; else None.
    """

    spread: jax.Array
    innovation: jax.Array
    perturbations: jax.Array | None


def _gram(spread: jax.Array) -> jax.Array:
    return matmul(spread, spread.T) if len(spread) <= spread.shape[1] else matmul(spread.T, spread)


def _applied(function: Callable[[jax.Array], jax.Array], spread: jax.Array) -> jax.Array:
    """``function(S S') S``, which equals ``S function(S' S)``."""
    matrix = function(_gram(spread))
    return matmul(matrix, spread) if len(spread) <= spread.shape[1] else matmul(spread, matrix)


def _spectrum(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(gram)
    return jnp.sqrt(1 + jnp.maximum(values, 0)), vectors


@jax.custom_jvp
def _shrinkage(gram: jax.Array) -> jax.Array:
    """F, for which ``I - F gram`` is the symmetric root of the inverse of ``I + gram``."""
    roots, vectors = _spectrum(gram)
    return matmul(vectors / (roots + roots**2), vectors.T)


@_shrinkage.defjvp
def _shrinkage_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # By divided differences, as the eigenvectors have no derivative where eigenvalues repeat.
    roots, vectors = _spectrum(primals[0])
    values, sums = 1 / (roots + roots**2), roots[:, None] + roots
    turned = matmul(vectors.T, matmul(tangents[0], vectors))
    change = -turned * jnp.outer(values, values) * (1 + 1 / sums)
    return matmul(vectors * values, vectors.T), matmul(vectors, matmul(change, vectors.T))


def _gain(spread: jax.Array) -> jax.Array:
    """It turns an innovation into a weight for each member."""
    return _applied(lambda gram: jnp.linalg.inv(jnp.eye(len(gram)) + gram), spread)


def _chained(left: jax.Array, middle: jax.Array, deviations: jax.Array) -> jax.Array:
    if len(left) <= left.shape[1]:
        return matmul(matmul(left, middle.T), deviations)
    return matmul(left, matmul(middle.T, deviations))


def changes(view: View, deviations: jax.Array) -> jax.Array:
    """How the members move, given their `deviations` from their mean, with the member first."""
    gain, root = _gain(view.spread), (len(deviations) - 1) ** 0.5
    if view.perturbations is not None:
        misses = (view.innovation + view.perturbations) / root - view.spread
        return _chained(misses, gain, deviations)
    shift = matmul(matmul(gain, view.innovation), deviations) / root
    return shift - _chained(_applied(_shrinkage, view.spread), view.spread, deviations)


def log_density(view: View, count: jax.Array) -> jax.Array:
    """The innovation's, of which `count` components were observed, were the members Gaussian."""
    weights, gram = matmul(_gain(view.spread), view.innovation), _gram(view.spread)
    residual = view.innovation - matmul(weights, view.spread)
    log_volume = jnp.linalg.slogdet(jnp.eye(len(gram)) + gram)[1]
    return -(jnp.sum(weights**2) + jnp.sum(residual**2) + log_volume + count * LOG_TWO_PI) / 2


def is_imprecise(spread: jax.Array) -> jax.Array:
    """Whether the widest direction's rounding errors would swamp a narrow one's."""
    return (min(spread.shape) > 1) & (jnp.sum(spread**2) * jnp.finfo(spread.dtype).eps > 0.1)
