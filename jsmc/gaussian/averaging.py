"""Plans whose observations' terms are averaged over the states' Gaussian law."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import linalg, thresholds
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.gaussian import control
from jsmc.gaussian.control import Plan
from jsmc.gaussian.paths import Expansion, Landscape, Path

# The averaging moves the path anyway, so the mode need not be precise.
_MODE_TOLERANCE = 0.01


class Marginals(NamedTuple):
    """A mean path, and each state's covariance."""

    path: Path
    covariances: jax.Array


def at_the_mode(landscape: Landscape) -> Marginals:
    """With no spread. Run it `held`."""
    num_steps, side, size = landscape.sizes
    start = control.rolled_out(landscape, jnp.zeros((num_steps, size)))
    path = control.most_likely_path(landscape, start, _MODE_TOLERANCE)
    return Marginals(path, jnp.zeros((num_steps, side, side)))


def averaged(landscape: Landscape, path: Path, covariances: jax.Array) -> Expansion:
    """The expansion with each observation's terms averaged over its state's Gaussian law.

    The best Gaussian approximation of the path, in the variational sense, is a fixed point of this.
    """
    side = path.states.shape[1]

    def over_steps(centers: jax.Array, covariances: jax.Array, *data: PyTree) -> PyTree:
        def at_points(function: Any, offsets: jax.Array) -> PyTree:
            # With the steps on the last axis, XLA vectorises along them.
            return jax.vmap(lambda offset: jax.vmap(function)(centers + offset, *data))(offsets)

        # A ridge keeps the factor smooth where the covariance is singular.
        factors = jax.vmap(linalg.square_root)(covariances * (1 + 1e-4 * np.eye(side)))
        ahead = side**0.5 * jnp.moveaxis(factors, 2, 0)
        misfits = lax.stop_gradient(at_points(landscape.misfit, jnp.concatenate([ahead, -ahead])))
        ahead = jnp.where(jnp.isfinite(misfits[:side] + misfits[side:])[..., None], ahead, 0)
        terms = at_points(landscape.observation_terms, jnp.concatenate([ahead, -ahead]))
        return jax.tree.map(lambda leaf: linalg.sum_of_rows(leaf) / (2 * side), terms)

    def of_step(row: PyTree) -> PyTree:
        return trees.row(over_steps(*trees.row(row, None)), 0)

    rows = path.states, covariances, landscape.observations, landscape.inputs
    batch_size = max(thresholds.MOST_AVERAGED_ENTRIES // side**3, 1)
    if batch_size < len(covariances):
        terms = lax.map(jax.checkpoint(of_step), rows, batch_size=batch_size)
    else:
        terms = over_steps(*rows)
    return Expansion(*landscape.dynamics(path), *terms)


def refined(landscape: Landscape, start: Marginals, count: int) -> tuple[Plan, jax.Array]:
    """The plan after `count` passes, and whether all of those were convex."""

    def refine(carry: Any, _: None) -> tuple[Any, None]:
        now, best, is_convex = carry
        expansion, is_clipped = control.convex(averaged(landscape, *now))
        plan = control.backward_pass(now.path, expansion)
        following = Marginals(*control.marginals(now.path, expansion, plan)), plan
        is_sound = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(following)))
        kept = trees.select(is_sound, following, (now, best))
        return (*kept, is_convex & is_sound & ~is_clipped), None

    begin = start, control.unsteered(*landscape.sizes), jnp.asarray(True)
    return lax.scan(refine, begin, length=count)[0][1:]
