"""An unbiased likelihood from whole paths drawn by a plan (Durbin and Koopman 1997).

It needs linear dynamics and continuous draws. It never branches or resamples, so a batch of
parameter values costs far less than as many twisted filters do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import random
from jsmc._fast.linalg import matmul, matvec
from jsmc._util import trees
from jsmc.gaussian import control
from jsmc.gaussian.averaging import Marginals, averaged
from jsmc.gaussian.control import Plan
from jsmc.gaussian.paths import Landscape
from jsmc.model import observation_log_prob

# A plan that adds more variance to the log-weights gives estimates that are mostly far too low.
_MOST_MISMATCH = 0.5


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


class _Planning(NamedTuple):
    """A plan, the observations' terms that it stands on, and the marginals that it gives."""

    marginals: Marginals
    plan: Plan
    slope: jax.Array  # at the marginals' mean
    curvature: jax.Array
    mismatch: jax.Array
    is_convex: jax.Array


def _mismatch(now: _Planning, slope: jax.Array, curvature: jax.Array) -> jax.Array:
    """About the variance that the log-weights gain, as the true terms differ from the plan's."""
    pull, covariances = slope - now.slope, now.marginals.covariances
    stretch = matmul(curvature - now.curvature, covariances)
    return jnp.sum(pull * jax.vmap(matvec)(covariances, pull)) + jnp.sum(stretch * stretch.mT) / 2


def _planned(landscape: Landscape, start: Marginals, num_passes: Any) -> _Planning:
    """After the last pass, the observations are expanded once more to measure the mismatch."""

    def improve(number: jax.Array, now: _Planning) -> _Planning:
        found, is_clipped = control.convex(averaged(landscape, *now.marginals))
        mismatch = jnp.where(number == 0, jnp.inf, _mismatch(now, found.slope, found.curvature))
        # Half steps stop the passes from swinging, as they do where the states are vague.
        rate = jnp.where(mismatch > now.mismatch / 4, 0.5, 1)
        now = now._replace(mismatch=mismatch, is_convex=~is_clipped)

        def replanned() -> _Planning:
            path = now.marginals.path
            slope = rate * found.slope + (1 - rate) * now.slope
            curvature = rate * found.curvature + (1 - rate) * now.curvature
            expansion = found._replace(slope=slope, curvature=curvature)
            plan = control.backward_pass(path, expansion)
            marginals = Marginals(*control.marginals(path, expansion, plan))
            slope += jax.vmap(matvec)(curvature, marginals.path.states - path.states)
            following = _Planning(marginals, plan, slope, curvature, *now[4:])
            return trees.select(jnp.isfinite(slope.sum()), following, now)  # type: ignore[no-any-return]

        return lax.cond(number < num_passes, replanned, lambda: now)  # type: ignore[no-any-return]

    terms = jnp.zeros_like(start.path.states), jnp.zeros_like(start.covariances)
    begin = _Planning(
        start, control.unsteered(*landscape.sizes), *terms, jnp.full((), jnp.inf), jnp.asarray(True)
    )
    return lax.fori_loop(0, num_passes + 1, improve, begin)  # type: ignore[no-any-return]


def by_paths(
    key: jax.Array,
    landscape_at: Callable[[jax.Array], Landscape],
    points: jax.Array,
    reference: Reference,
    num_paths: int,
    num_passes: Any,
) -> tuple[jax.Array, Marginals, jax.Array]:
    """At each of `points`: the log-likelihood, its plan's marginals, and whether the plan is sound.

    A sound plan is convex and has converged, which the paths' draws have no part in. `reference`
    and `num_passes` set only the variance.
    """
    marginals, plans, _, _, mismatches, is_convex = jax.vmap(
        lambda point: _planned(landscape_at(point), reference.at(point), num_passes)
    )(points)
    is_sound = is_convex & (mismatches < _MOST_MISMATCH)
    shared = landscape_at(points[0])
    num_steps, _, size = shared.sizes

    def advance(carry: Any, entry: Any) -> tuple[Any, None]:
        (parents, log_weights), (step, rows, y, u) = carry, entry

        def draw(point: jax.Array, row: Plan, parent: Any, standard: jax.Array) -> Any:
            noise, here = row.mean + matvec(row.factor, standard), landscape_at(point)
            if parent is not None:
                noise += matvec(row.gain, parent - row.parent_center)
            x = here.move(parent, noise, u)
            seen = observation_log_prob(here.model, here.params, here.state(x), y, u, branch=False)
            return x, seen + jnp.sum(standard**2 - noise**2) / 2

        count = num_paths // 2 * len(points)
        half = random.cloud_normals(random.fold(key, step), count * size, count)
        # Mirror images cancel the odd terms of the weights.
        standards = jnp.concatenate([half, -half]).reshape(num_paths, len(points), size)
        states, terms = jax.vmap(jax.vmap(draw), (None, None, 0, 0))(
            points, rows, parents, standards
        )
        return (states, log_weights + terms), None

    by_step = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), plans)
    rows = jnp.arange(num_steps), by_step, shared.observations, shared.inputs
    start = advance((None, 0.0), trees.row(rows, 0))[0]
    log_weights = lax.scan(advance, start, trees.row(rows, slice(1, None)))[0][1]
    log_means = jax.nn.logsumexp(log_weights, axis=0, b=1 / num_paths)
    return log_means + plans.log_determinant.sum(axis=1), marginals, is_sound
