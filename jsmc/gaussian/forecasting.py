"""Gaussian forecasts, which are the filter's predictions without its updates."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jsmc._util import trees
from jsmc._util.angles import capped_variances, component_mask, wrapped_where
from jsmc._util.trees import PyTree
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
