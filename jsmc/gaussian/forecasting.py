"""Gaussian forecasts, which are the filter's predictions without its updates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.linalg import sandwich
from jsmc._util import trees
from jsmc._util.angles import capped_variances, component_mask, wrapped_where
from jsmc._util.trees import PyTree
from jsmc.calls import Lagged
from jsmc.distributions import Program
from jsmc.gaussian import algebra, diffuse, least_squares
from jsmc.gaussian.algebra import Distribution
from jsmc.gaussian.results import KalmanState, check_resumable, restored
from jsmc.gaussian.sigma_points import expansion
from jsmc.model import (
    StateSpaceModel,
    inspect_law,
    needed_by,
    observation_law,
    state_angles,
    state_template,
    transition_law,
)
from jsmc.past import pushed


def moments_ahead(
    model: StateSpaceModel, params: PyTree, state: KalmanState, inputs: PyTree, num_steps: int
) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, PyTree]]:
    """The means and the variances of the states, and then those of the observations."""
    u = trees.row(inputs, 0)
    template = state_template(model, params, u)
    seen = inspect_law(lambda x: observation_law(model, params, x, u).template(), template)
    check_resumable(state, trees.size(template), trees.size(seen))
    unflatten, start = trees.unflattener(template), restored(state.belief)
    state_mask = component_mask(state_angles(model, params, template, u), template)
    solution = least_squares.solve(start.information)

    def advance(belief: diffuse.Belief, u: PyTree) -> tuple[diffuse.Belief, Any]:
        def move(x: Any) -> Distribution:
            return transition_law(model, params, unflatten(x), u)

        def view(x: Any) -> Distribution:
            return observation_law(model, params, unflatten(x), u)

        before = belief.law(solution).moments()
        with needed_by("A Kalman filter", "model.transition"):
            linear = expansion(move, before, is_unscented=state.is_unscented)
        belief, _ = diffuse.predict(belief, algebra.recentered(linear, belief.mean - before.mean))
        law = belief.law(solution)
        with needed_by("A Kalman filter", "model.observation"):
            linear = expansion(view, law.finite(), is_unscented=state.is_unscented)
        variances = law.variances_through(linear.slope) + jnp.diagonal(linear.noise)
        view_mask = algebra.angle_mask(view, law.mean)
        factor = jnp.pad(belief.given.factor, ((0, 0), (0, 2 * trees.size(seen))))
        return belief._replace(given=belief.given._replace(factor=factor)), (
            unflatten(wrapped_where(state_mask, law.mean)),
            unflatten(capped_variances(state_mask, jnp.diagonal(law.moments().covariance))),
            trees.unflattener(seen)(wrapped_where(view_mask, linear.center)),
            trees.unflattener(seen)(capped_variances(view_mask, variances)),
        )

    found = lax.scan(advance, start, inputs, num_steps)[1]
    return found[:2], found[2:]


def last_moments(state: KalmanState, dimension: int) -> algebra.Gaussian:
    """Of a model with lags."""
    check_resumable(state, dimension, trees.size(trees.row(state.past, 0)))
    belief = restored(state.belief)
    return belief.law(least_squares.solve(belief.information)).moments()


def moments_with_feedback(
    model: StateSpaceModel, params: PyTree, state: KalmanState, inputs: PyTree, num_steps: int
) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, PyTree]] | None:
    """`moments_ahead` for a model with lags; None unless it is linear in its past too."""
    first = trees.row(inputs, 0)
    template = state_template(model, params, Lagged(first, state.past))
    unflatten = trees.unflattener((template, state.past))

    def onward(u: PyTree, both: jax.Array) -> Distribution:
        x, past = unflatten(both)

        def step(draw: Any) -> PyTree:
            moved = draw(transition_law(model, params, x, Lagged(u, past)))
            return moved, pushed(past, draw(observation_law(model, params, moved, Lagged(u, past))))

        return Program(step)

    def advance(belief: algebra.Gaussian, u: PyTree) -> tuple[algebra.Gaussian, Any]:
        center, slope, noise = algebra.taylor(functools.partial(onward, u), belief.mean)
        covariance = sandwich(slope, belief.covariance) + noise
        return algebra.Gaussian(center, covariance), (center, jnp.diagonal(covariance))

    mean, covariance = last_moments(state, trees.size(template))
    mean = trees.flatten((mean, state.past))
    if algebra.why_not_linear(functools.partial(onward, first), mean):
        return None
    start = algebra.Gaussian(mean, jnp.pad(covariance, (0, trees.size(state.past))))
    means, variances = map(unflatten, lax.scan(advance, start, inputs, num_steps)[1])
    return (means[0], variances[0]), trees.row((means[1], variances[1]), (slice(None), 0))
