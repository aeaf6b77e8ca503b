"""An unbiased likelihood from whole paths drawn by a plan (Durbin and Koopman 1997).

It needs linear dynamics and continuous draws. It never branches or resamples, so a batch of
parameter values costs far less than as many twisted filters do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import random
from jsmc._fast.linalg import matmul, matvec
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.planning.averaging import MOST_MISMATCH, best_gaussian
from jsmc.planning.cost import PathCost
from jsmc.planning.passes import Marginals, Plan, unsolved
from jsmc.preparation import zero_if_failed


class Reference(NamedTuple):
    """The marginals at the parameters `center`, and how their mean path moves with each of those.

    An intercept in the observation's law shifts the whole path, which passes are slow to follow.
    """

    center: jax.Array
    marginals: Marginals
    slopes: jax.Array

    def at(self, point: jax.Array) -> Marginals:
        path = self.marginals.path
        shift = matmul(point - self.center, self.slopes).reshape(path.states.shape)
        return self.marginals._replace(path=path._replace(states=path.states + shift))

    def refitted(
        self, points: np.ndarray, weights: np.ndarray, states: np.ndarray, covariances: np.ndarray
    ) -> "Reference":
        """By a weighted regression of the mean `states` that were found at `points`."""
        kept = weights > 1e-6 * weights.max()
        weights, points = weights[kept] / weights[kept].sum(), points[kept].astype(float)
        center, mean = weights @ points, np.tensordot(weights, states[kept], 1)
        roots = np.sqrt(weights)[:, None]
        offsets = (states[kept] - mean).reshape(len(points), -1)
        slopes = np.linalg.pinv(roots * (points - center)) @ (roots * offsets)
        path = self.marginals.path._replace(states=jnp.asarray(mean))
        marginals = Marginals(path, jnp.asarray(covariances))
        found = Reference(center, marginals, slopes)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), found, self)  # type: ignore[no-any-return]


def by_paths(
    key: jax.Array,
    cost: PathCost,
    params: PyTree,
    points: jax.Array,
    reference: Reference,
    num_paths: int,
    num_passes: Any,
) -> tuple[jax.Array, Marginals, jax.Array]:
    """At each of `points`: the log-likelihood, its plan's marginals, and whether the plan is sound.

    `params` has a row for each. A sound plan is convex and has converged, which the paths' draws
    have no part in. `reference` and `num_passes` set only the variance.
    """

    def planned(params: PyTree, point: jax.Array) -> Any:
        start = unsolved(*cost.sizes)._replace(marginals=reference.at(point))
        found = best_gaussian(cost._replace(params=params), start, num_passes, 0)
        return *found.solution[:2], found.is_convex & (found.mismatch < MOST_MISMATCH)

    plans, marginals, is_sound = jax.vmap(planned)(params, points)
    num_steps, _, size = cost.sizes

    def advance(carry: Any, entry: Any) -> tuple[Any, None]:
        (parents, log_weights), (step, rows, y, u) = carry, entry

        def draw(params: PyTree, row: Plan, parent: Any, standard: jax.Array) -> Any:
            noise = row.mean + matvec(row.factor, standard)
            if parent is not None:
                noise += matvec(row.gain, parent - row.parent_center)
            x = cost._replace(params=params).move(parent, noise, u)
            squares = noise**2
            if parent is None and cost.form.flat is not None:
                squares = jnp.where(cost.form.flat, -LOG_TWO_PI, squares)
            return x, cost.log_density(params, x, y, u) + jnp.sum(standard**2 - squares) / 2

        count = num_paths // 2 * len(points)
        half = random.cloud_normals(random.fold(key, step), count * size, count)
        # Mirror images cancel the odd terms of the weights.
        standards = jnp.concatenate([half, -half]).reshape(num_paths, len(points), size)
        states, terms = jax.vmap(jax.vmap(draw), (None, None, 0, 0))(
            params, rows, parents, standards
        )
        return (states, log_weights + terms), None

    by_step = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), plans)
    rows = jnp.arange(num_steps), by_step, cost.observations, cost.inputs
    start = advance((None, 0.0), trees.row(rows, 0))[0]
    log_weights = lax.scan(advance, start, trees.row(rows, slice(1, None)))[0][1]
    log_means = jax.nn.logsumexp(log_weights, axis=0, b=1 / num_paths)
    values = jax.vmap(zero_if_failed)(params, log_means + plans.log_determinant.sum(axis=1))
    return values, marginals, is_sound | (values == -jnp.inf)
