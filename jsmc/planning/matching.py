"""Expectation propagation (Minka 2001), for observations that are flat on one side.

At a limit of detection, or a zero count, the curvature is vast on one side of a point and nothing
on the other, so its averages swing between the two. This instead puts each observation in the place
of its quadratic, and moves the quadratic towards one that gives the same mean and variance.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._fast import linalg
from jsmc._fast.linalg import matmul, matvec
from jsmc._fast.programs import small_program
from jsmc._util.trees import PyTree
from jsmc.planning.cost import PathCost
from jsmc.planning.passes import Expansion, Marginals

_GRID = np.linspace(-1, 1, 32)
# In standard deviations of the state's law without the observation.
_REACH = 4.0
# All the steps move at once, and neighbours would overshoot together.
_RATE = 0.5


def _moments(log_ratio: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of a standard normal times ``exp(log_ratio)``, from points `z` even in asinh."""
    weights = jax.nn.softmax(log_ratio - z**2 / 2 + jnp.log1p(z**2) / 2)
    mean = jnp.sum(weights * z)
    return mean, jnp.sum(weights * (z - mean) ** 2)


def _along(
    cost: PathCost,
    x: jax.Array,
    data: tuple[PyTree, ...],
    line: jax.Array,
    slope: jax.Array,
    share: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The changes in the quadratic's slope and curvature along `line`, of one standard deviation.

    The quadratic gives `share` of the precision there.
    """
    z = jnp.sinh(_GRID * jnp.arcsinh(_REACH / jnp.sqrt(jnp.clip(1 - share, 1e-6, 1))))
    logs = jax.vmap(lambda z: cost.log_density(cost.params, x + z * line, *data))(z)
    log_ratio = jnp.where(jnp.isnan(logs), -jnp.inf, logs) + z * (slope + share * z / 2)
    mean, variance = _moments(log_ratio, z)
    # By the same grid, so that a quadratic which is exact stays so.
    precision = jnp.clip(_moments(0 * z, z)[1] / variance, 0.1, 10) ** _RATE
    changes = -_RATE * mean * precision, jnp.maximum(precision - 1, -share)
    return jax.tree.map(lambda change: jnp.where(jnp.isfinite(mean), change, 0), changes)  # type: ignore[no-any-return]


@small_program
def matched(
    cost: PathCost, about: Marginals, slope: jax.Array, curvature: jax.Array, wide: Expansion
) -> Expansion:
    """`wide`, with the terms that come after `slope` and `curvature`, whose marginals are `about`.

    The directions in which either has curvature are those that the observation bears on. Each is
    matched along its own line.
    """

    def of_step(
        x: jax.Array, P: jax.Array, g: jax.Array, H: jax.Array, bearing: jax.Array, *data: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        root = linalg.square_root(P)
        whitened = linalg.sandwich(root.T, bearing)
        sizes, axes = (whitened[0], jnp.ones((1, 1))) if len(x) == 1 else jnp.linalg.eigh(whitened)
        lines = matmul(root, axes).T
        is_seen = abs(sizes) > 1e-4 * jnp.maximum(abs(sizes).max(), 1)
        # These rows give an offset's coordinates on the lines, with no inverse of P.
        duals = matmul(lines, bearing) * jnp.where(is_seen, 1 / sizes, 0)[:, None]
        shares = jnp.sum(matmul(lines, H) * lines, axis=1)
        along = functools.partial(_along, cost, x, data)
        pulls, bends = jax.vmap(along)(lines, matvec(lines, g), shares)
        return g + matvec(duals.T, pulls), H + matmul(duals.T * bends, duals)

    bearing = curvature + jnp.nan_to_num(wide.curvature, nan=0, posinf=0, neginf=0)
    rows = about.path.states, about.covariances, slope, curvature, bearing
    slope, curvature = jax.vmap(of_step)(*rows, cost.observations, cost.covariates)
    return wide._replace(slope=slope, curvature=curvature)
