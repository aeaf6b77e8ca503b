"""Exact draws of a linear-Gaussian model's path, given all the observations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._data import convert
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.distributions import MultivariateNormal, Pushforward
from jsmc.gaussian import algebra, kalman, recursion
from jsmc.model import (
    StateSpaceModel,
    conform_observations,
    initial_law,
    shared,
    state_template,
)
from jsmc.past import series_for
from jsmc.preparation import prepared
from jsmc.simulation import draw_series


def draw_smoothed_path(
    key: jax.Array, model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> PyTree:
    """The smoothed mean, plus the smoother's error on a simulation (Durbin and Koopman 2002)."""
    params, u = prepared(model, params), trees.row(inputs, 0)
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
        return recursion.smoothed(model, params, series, inputs)[0].mean

    return jax.tree.map(
        lambda x, means: means[0] + (x - means[1]), states, jax.lax.map(smoothed, both)
    )


@functools.partial(program, static_argnames="count")
def _draw_paths(key: jax.Array, model: StateSpaceModel, arrays: Any, count: int) -> PyTree:
    keys = jax.vmap(random.fold, (None, 0))(key, jnp.arange(count))
    return jax.lax.map(
        lambda key: draw_smoothed_path(key, model, *arrays), keys, batch_size=min(count, 64)
    )


@entry_point
def kalman_paths(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_paths: int = 1000,
    inputs: PyTree = None,
) -> PyTree:
    """Exact, independent draws of a linear-Gaussian model's path, given all the observations.

    This is the simulation smoother of Durbin and Koopman (2002).

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: As for `kalman_smoother`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_paths: How many to draw. The default is 1,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A pytree like the state, with the path on the first axis and time on the second. A component
        that the data leave diffuse is NaN.

    Raises:
        ValueError: If the model is not linear and Gaussian.
    """
    variance = kalman.kalman_smoother(model, params, observations, inputs=inputs).variance
    params = prepared(model, convert.as_params(params))
    arrays = params, *series_for(model, params, observations, inputs)
    count = checks.positive_integer(num_paths, "num_paths")
    checks.fits_in_memory(count * trees.num_bytes(variance), "The paths", "Lower num_paths.")
    paths = _draw_paths(random.as_key(key), shared(model), arrays, count)
    return jax.tree.map(lambda x, spread: jnp.where(jnp.isinf(spread), jnp.nan, x), paths, variance)
