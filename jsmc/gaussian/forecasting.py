"""Gaussian forecasts, which are the filter's beliefs over rows that are all missing."""

import jax
import jax.numpy as jnp

from jsmc._util import trees
from jsmc._util.angles import capped_variances, wrapped_where
from jsmc._util.trees import PyTree
from jsmc.gaussian import algebra, kalman, sigma_points
from jsmc.gaussian.algebra import Gaussian
from jsmc.gaussian.results import KalmanState
from jsmc.model import StateSpaceModel, inspect_law, observation_law, state_template


def moments_ahead(
    model: StateSpaceModel, params: PyTree, state: KalmanState, inputs: PyTree, num_steps: int
) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, PyTree]]:
    """The means and the variances of the states, and then those of the observations."""
    u = trees.row(inputs, 0)
    template = state_template(model, params, u)
    seen = inspect_law(lambda x: observation_law(model, params, x, u).template(), template)
    gaps = jax.tree.map(lambda leaf: jnp.full((num_steps, *leaf.shape), jnp.nan), seen)
    ahead = kalman.in_a_sound_form(
        model, params, gaps, inputs, state, smooth=False, unscented=state.is_unscented, exact=False
    )

    def observed(x: PyTree, covariance: jax.Array, u: PyTree) -> tuple[jax.Array, jax.Array]:
        def law_of(vector: jax.Array) -> algebra.Distribution:
            return observation_law(model, params, trees.unflattener(template)(vector), u)

        belief = Gaussian(trees.flatten(x), algebra.finite_part(covariance))
        if state.is_unscented:
            linear = sigma_points.unscented_at_any_rank(law_of, belief)
        else:
            linear = algebra.taylor(law_of, belief.mean)
        variances = algebra.variances_through(linear.slope, covariance) + jnp.diagonal(linear.noise)
        mask = algebra.angle_mask(law_of, belief.mean)
        return wrapped_where(mask, linear.center), capped_variances(mask, variances)

    means, variances = map(
        trees.unflattener(seen), jax.vmap(observed)(ahead.mean, ahead.covariance, inputs)
    )
    return (ahead.mean, ahead.variance), (means, variances)
