"""The planner's programs that depend on the model: a path, and expansions about it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import linalg, thresholds
from jsmc._fast.linalg import matvec
from jsmc._fast.programs import small_program
from jsmc._util import caches, trees
from jsmc._util.angles import wrapped_where
from jsmc._util.trees import PyTree
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.planning.cost import Path, PathCost
from jsmc.planning.passes import Expansion, Marginals, Plan


def slope_and_curvature(
    function: Callable[..., jax.Array], x: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The function's value, gradient and Hessian."""

    def slope(x: jax.Array) -> tuple[jax.Array, Any]:
        both = jax.value_and_grad(function)(x)
        return both[1], both

    curvature, both = jax.jacfwd(slope, has_aux=True)(x)
    return *both, (curvature + curvature.T) / 2


@caches.jit
def _observation_terms(cost: PathCost, states: jax.Array, *data: PyTree) -> tuple[jax.Array, ...]:
    """Under `jit`, so that expansions and their averages share one trace of the derivatives."""

    def of_step(x: jax.Array, y: PyTree, u: PyTree) -> tuple[jax.Array, ...]:
        return slope_and_curvature(lambda x: cost.misfit(x, y, u), x)

    return jax.vmap(of_step)(states, *data)  # type: ignore[no-any-return]


def _each_step(cost: PathCost, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """``function(move, *row)`` for each step, whose own is ``move(parent, noise)``."""

    def of_step(is_first: bool, u: PyTree, *rest: PyTree) -> PyTree:
        return function(lambda x, e: cost.move(None if is_first else x, e, u), *rest)

    entries = cost.inputs, *rows
    later = jax.vmap(functools.partial(of_step, False))(*trees.row(entries, slice(1, None)))
    return trees.prepend(of_step(True, *trees.row(entries, 0)), later)


@caches.jit
def linearized(cost: PathCost, parents: jax.Array, noises: jax.Array) -> tuple[jax.Array, ...]:
    """The states that follow, and an expansion's `A` and `B`."""
    side = cost.form.side

    def of_step(move: Callable[..., jax.Array], both: jax.Array) -> PyTree:
        return jax.jacfwd(lambda z: (move(z[:side], z[side:]),) * 2, has_aux=True)(both)

    slopes, moved = _each_step(cost, of_step, jnp.concatenate([parents, noises], axis=1))
    return moved, slopes[..., :side], slopes[..., side:]


def _bending(cost: PathCost, path: Path, costates: jax.Array) -> jax.Array:
    side = cost.form.side

    def of_step(move: Callable[..., jax.Array], both: jax.Array, costate: jax.Array) -> jax.Array:
        return jax.hessian(lambda z: jnp.sum(costate * move(z[:side], z[side:])))(both)  # type: ignore[no-any-return]

    both = jnp.concatenate([path.parents, path.noises], axis=1)
    return _each_step(cost, of_step, both, costates)  # type: ignore[no-any-return]


def noise_terms(cost: PathCost, noises: jax.Array) -> dict[str, Any]:
    """An expansion's fields for the noises' own cost, to which a flat noise adds nothing."""
    if (flat := cost.flat_rows) is None:
        return {}
    return {"noise_slope": jnp.where(flat, 0, noises), "noise_curvature": (~flat).astype(float)}


def _dynamics(cost: PathCost, path: Path, costates: jax.Array | None) -> dict[str, Any]:
    moved, A, B = linearized(cost, path.parents, path.noises)
    return noise_terms(cost, path.noises) | {
        "gap": wrapped_where(cost.form.angles, moved - path.states),
        "A": A,
        "B": B,
        "bending": None
        if costates is None or cost.form.is_linear
        else _bending(cost, path, costates),
    }


@small_program
def expanded(cost: PathCost, path: Path, costates: jax.Array | None) -> tuple[Expansion, jax.Array]:
    """The expansion, and each step's part of the cost less the normals' constant.

    Without `costates` the dynamics' second derivatives are left out, as Gauss-Newton steps do.
    """
    data = cost.observations, cost.covariates
    misfits, slope, curvature = _observation_terms(cost, path.states, *data)
    expansion = Expansion(slope=slope, curvature=curvature, **_dynamics(cost, path, costates))
    flat, squares = cost.flat_rows, path.noises**2
    squares = squares if flat is None else jnp.where(flat, -LOG_TWO_PI, squares)
    return expansion, misfits + jnp.sum(squares, axis=1) / 2


@small_program
def averaged(cost: PathCost, about: Marginals, costates: jax.Array | None) -> Expansion:
    """The expansion with each observation's terms averaged over its state's Gaussian law.

    The best Gaussian approximation of the path, in the variational sense, is a fixed point of this.
    """
    side = cost.form.side

    def over_steps(centers: jax.Array, covariances: jax.Array, *data: PyTree) -> PyTree:
        def at_points(function: Any, offsets: jax.Array) -> PyTree:
            # With the steps on the last axis, XLA vectorises along them.
            points = centers + jnp.concatenate([offsets, -offsets])
            return jax.vmap(lambda states: function(states, *data))(points)

        # A ridge keeps the factor smooth where the covariance is singular.
        factors = jax.vmap(linalg.square_root)(covariances * (1 + 1e-4 * np.eye(side)))
        ahead = side**0.5 * jnp.moveaxis(factors, 2, 0)
        held = lax.stop_gradient(cost)
        log_density = jax.vmap(functools.partial(held.log_density, held.params))
        values = at_points(log_density, lax.stop_gradient(ahead))
        ahead = jnp.where(jnp.isfinite(values[:side] + values[side:])[..., None], ahead, 0)
        terms = at_points(functools.partial(_observation_terms, cost), ahead)[1:]
        return jax.tree.map(lambda leaf: linalg.sum_of_rows(leaf) / (2 * side), terms)

    def of_step(row: PyTree) -> PyTree:
        return trees.row(over_steps(*trees.row(row, None)), 0)

    rows = about.path.states, about.covariances, cost.observations, cost.covariates
    batch_size = max(thresholds.MOST_AVERAGED_ENTRIES // side**3, 1)
    if batch_size < len(about.covariances):
        slope, curvature = lax.map(jax.checkpoint(of_step), rows, batch_size=batch_size)
    else:
        slope, curvature = over_steps(*rows)
    return Expansion(slope=slope, curvature=curvature, **_dynamics(cost, about.path, costates))


@small_program
def rolled_out(cost: PathCost, noises: jax.Array, plan: Plan, rate: Any) -> Path:
    """The path whose noises go the share `rate` of the way to the plan's, with its feedback."""

    def advance(parent: jax.Array, entry: Any) -> tuple[jax.Array, Path]:
        noise, u, gain, center = entry
        noise += matvec(gain, wrapped_where(cost.form.angles, parent - center))
        state = cost.move(parent, noise, u)
        return state, Path(state, noise)

    noises += rate * (plan.mean - noises)
    first = Path(cost.move(None, noises[0], trees.row(cost.inputs, 0)), noises[0])
    later = trees.row((noises, cost.inputs, plan.gain, plan.parent_center), slice(1, None))
    return trees.prepend(first, lax.scan(advance, first.states, later)[1])  # type: ignore[no-any-return]
