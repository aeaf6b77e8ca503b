"""Exact draws of a linear-Gaussian model's path, given all the observations."""

import jax
import jax.numpy as jnp

from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.distributions import MultivariateNormal, Pushforward
from jsmc.gaussian import algebra, kalman
from jsmc.model import (
    StateSpaceModel,
    conform_observations,
    draw_series,
    initial_law,
    state_template,
)


def draw_smoothed_path(
    key: jax.Array, model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> PyTree:
    """The smoothed mean, plus the smoother's error on a simulation (Durbin and Koopman 2002)."""
    u = trees.row(inputs, 0)
    template = state_template(model, params, u)
    observations = conform_observations(model, params, template, observations, u)
    mean, covariance = algebra.moments_of(initial_law(model, params, u))
    # That error is the same wherever a diffuse component starts.
    is_diffuse = jnp.isinf(jnp.diagonal(covariance))
    start = MultivariateNormal(mean, jnp.where(is_diffuse | is_diffuse[:, None], 0, covariance))
    proper = StateSpaceModel(
        lambda p, u: Pushforward(start, trees.unflattener(template)),
        model.transition,
        model.observation,
    )
    states, drawn = draw_series(key, proper, params, inputs, trees.num_rows(observations))
    both = jax.tree.map(
        lambda y, new: jnp.stack([y, jnp.where(jnp.isnan(y), y, new)]), observations, drawn
    )

    def smoothed(series: PyTree) -> PyTree:
        return kalman.in_a_sound_form(
            model, params, series, inputs, smooth=True, unscented=False, exact=True
        ).mean

    return jax.tree.map(
        lambda x, means: means[0] + (x - means[1]), states, jax.lax.map(smoothed, both)
    )
