"""The loop that both filters share: move an equally weighted cloud, and then update it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._util import checks, trees
from jsmc._util.trees import PyTree
from jsmc.filtering.prediction import Prediction
from jsmc.model import (
    StateSpaceModel,
    conform_observations,
    initial_law,
    state_template,
    transition_law,
)
from jsmc.smc.weights import add_compensated, first_true

# (key, step, particles, y, u) -> (particles, increment, summaries, anything else to report)
Update = Callable[
    [jax.Array, jax.Array, PyTree, PyTree, PyTree], tuple[PyTree, jax.Array, Prediction, Any]
]


def run(
    key: jax.Array, model: StateSpaceModel, params: PyTree, data: Any, count: int, update: Update
) -> tuple[dict[str, Any], Any]:
    """The fields that both filters' results have, and what else each `update` reported."""
    first_input = trees.row(data[1], 0)
    template = state_template(model, params, first_input)
    checks.cloud_fits(template, count)
    observations = conform_observations(model, params, template, data[0], first_input)

    def advance(carry: Any, entry: Any) -> tuple[Any, Any]:
        (particles, total), (step, y, u) = carry, entry

        def first(key: jax.Array, _: PyTree) -> PyTree:
            return trees.cast_like(initial_law(model, params, u).sample(key), template)

        def later(key: jax.Array, x: PyTree) -> PyTree:
            return trees.cast_like(transition_law(model, params, x, u).sample(key), template)

        keys = random.particle_keys(random.fold(key, 2 * step), jnp.arange(count))
        moved = lax.cond(step == 0, jax.vmap(first), jax.vmap(later), keys, particles)
        particles, increment, summaries, rest = update(
            random.fold(key, 2 * step + 1), step, moved, y, u
        )
        increment = jnp.where(trees.any_nan((moved, particles)), jnp.nan, increment)
        return (particles, add_compensated(total, increment)), (increment, summaries, rest)

    rows = jnp.arange(trees.num_rows(observations)), observations, data[1]
    (particles, total), (increments, summaries, reports) = lax.scan(
        advance, (trees.zeros(template, count), jnp.zeros(2)), rows
    )
    fields = {
        "log_likelihood": total[0],
        "log_likelihood_increments": increments,
        "particles": particles,
        "impossible_step": first_true(increments == -jnp.inf),
        "nan_step": first_true(jnp.isnan(increments)),
    }
    return fields | vars(summaries), reports
