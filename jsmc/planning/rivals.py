"""A second start for the search for the most likely path, where one start may find the wrong mode.

From the path without noise, an angle that turns a full circle is taken to turn back, and a lasting
shift is taken for a run of outliers. A path that tracks the data makes neither mistake.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast.linalg import matmul, matvec, sandwich
from jsmc._fast.programs import small_program
from jsmc._util import checks, trees
from jsmc._util.angles import wrapped_where
from jsmc._util.trees import PyTree
from jsmc.model import all_missing
from jsmc.planning.cost import Path, PathCost
from jsmc.smc.weights import first_true

# A row is an outlier if a state that followed it would raise its log-density by this much. Where
# one row in twenty is, a run of four comes by chance once in 160,000 rows.
_OUTLIER_EXCESS, _LONG_RUN = 4.0, 4
# The standard deviation that stands for a flat start, in a path that only has to come near.
_WIDE = 1e4


def _linearized(cost: PathCost, x: jax.Array, y: PyTree, u: PyTree) -> tuple[jax.Array, jax.Array]:
    """The residual's slope and value, with zeros for what is missing."""
    residual = cost.residual
    assert residual is not None
    H, r = jax.jacfwd(lambda x: (residual(cost.params, x, y, u),) * 2, has_aux=True)(x)
    is_seen = jnp.isfinite(r + H.sum(axis=1))
    return jnp.where(is_seen[:, None], H, 0), jnp.where(is_seen, r, 0)


@small_program
def tracking(cost: PathCost) -> Path:
    """An extended Kalman filter's means. Its noises are left at zero, so it has gaps."""
    num_steps, side, size = cost.sizes

    def advance(belief: Any, row: tuple[PyTree, PyTree]) -> tuple[Any, jax.Array]:
        (parent, P), (y, u) = belief, row

        def move(offset: jax.Array, noise: jax.Array) -> jax.Array:
            return cost.move(None if parent is None else parent + offset, noise, u)

        still = jnp.zeros(side), jnp.zeros(size)
        x, (A, B) = move(*still), jax.jacfwd(move, (0, 1))(*still)
        if parent is None and cost.form.flat is not None:
            B *= np.where(cost.form.flat, _WIDE, 1)
        P = sandwich(A, P) + matmul(B, B.T)
        H, r = _linearized(cost, x, y, u)
        P = jnp.linalg.solve(jnp.eye(side) + matmul(P, matmul(H.T, H)), P)
        x -= matvec(P, matvec(H.T, r))
        return (x, (P + P.T) / 2), x

    rows = cost.observations, cost.covariates
    belief, first = advance((None, jnp.zeros((side, side))), trees.row(rows, 0))
    later = lax.scan(advance, belief, trees.row(rows, slice(1, None)))[1]
    return Path(trees.prepend(first, later), jnp.zeros((num_steps, size)))


@small_program
def spliced(cost: PathCost, paths: Path, log_masses: jax.Array, covariances: jax.Array) -> Path:
    """Of two modes, whichever has the more mass over each stretch in which they differ.

    The arguments hold the two on their first axis, and `log_masses` has a term for each step.
    """
    gaps = wrapped_where(cost.form.angles, paths.states[1] - paths.states[0])
    variances = jnp.diagonal(jnp.fmin(*covariances), axis1=1, axis2=2)
    is_shared = (gaps**2 <= variances).all(axis=1)
    # A stretch ends with the step that brings the two together again.
    stretches = jnp.cumsum(is_shared) - is_shared
    masses = jax.ops.segment_sum(log_masses.T, stretches, len(stretches))[stretches]
    masses = jnp.where(masses < jnp.inf, masses, -jnp.inf)  # as where a search found no mode
    is_second = masses[:, 1] > masses[:, 0]
    return trees.select(is_second, trees.row(paths, 1), trees.row(paths, 0))  # type: ignore[no-any-return]


@small_program
def _first_run(cost: PathCost, states: jax.Array) -> jax.Array:
    def excess(x: jax.Array, y: PyTree, u: PyTree) -> jax.Array:
        """Over the misfit one step of steepest descent away, where the residual is least."""
        H, r = _linearized(cost, x, y, u)
        slope = matvec(H.T, r)
        nearer = x - slope * jnp.sum(slope**2) / jnp.sum(matvec(H, slope) ** 2)
        return cost.misfit(x, y, u) - cost.misfit(nearer, y, u)

    is_outlier = jax.vmap(excess)(states, cost.observations, cost.covariates) > _OUTLIER_EXCESS
    # A missing row neither lengthens a run nor ends it.
    counts, ends = jnp.cumsum(is_outlier), ~is_outlier & ~jax.vmap(all_missing)(cost.observations)
    is_long = counts - lax.cummax(jnp.where(ends, counts, 0)) >= _LONG_RUN
    return first_true(is_long)


def ambiguous_step(cost: PathCost, states: jax.Array) -> jax.Array | None:
    """The first step by which the path has taken several rows in turn for outliers, or -1.

    A path that shifts, sooner or later, may explain those as well or far better, and no search can
    try them all. It is None for a model without outliers.
    """
    if cost.residual is None or not cost.form.has_heavy_tails:
        return None
    return _first_run(cost, states)


def warn_of_ambiguity(step: jax.Array | None) -> bool:
    """Returns whether it warned."""
    if step is None or trees.is_traced(step) or np.max(step) < 0:
        return False
    checks.warn(
        f"Up to step {np.max(step)}, several observations in a row were taken for outliers. They "
        "may be a shift instead, so the path has other modes, and the log-likelihood may be far "
        "too low. Let the state jump, as with StudentT or Mixture steps."
    )
    return True
