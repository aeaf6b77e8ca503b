"""Drawing states and observations from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._data import convert
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, cast_like, row
from jsmc.calls import Lagged
from jsmc.model import (
    StateSpaceModel,
    check_model,
    initial_law,
    needed_by,
    observation_law,
    state_template,
    transition_law,
)
from jsmc.past import first_past, pushed
from jsmc.preparation import prepared

_SIMULATION_STREAM = 2**32 - 1


def draw_observation(
    key: jax.Array, model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree
) -> PyTree:
    with needed_by("Simulation", "model.observation"):
        return observation_law(model, params, x, u).sample(key)


def with_own_past(u: PyTree, past: PyTree) -> PyTree:
    return u if past is None else Lagged(u, past)


def draw_series(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    inputs: PyTree,
    num_steps: int,
    past: PyTree = None,
    parent: PyTree = None,
) -> tuple[PyTree, PyTree]:
    """States and observations, which follow the state `parent` if that is given.

    The observations are fed back into `past`, if that is given.
    """
    params = prepared(model, params)
    template = state_template(model, params, with_own_past(row(inputs, 0), past))

    def advance(carry: Any, entry: tuple[jax.Array, PyTree]) -> tuple[Any, Any]:
        (before, past), step, u = carry, entry[0], with_own_past(entry[1], carry[1])
        state_key, observation_key = random.fold(key, 2 * step), random.fold(key, 2 * step + 1)

        def first() -> PyTree:
            return cast_like(initial_law(model, params, u).sample(state_key), template)

        def later() -> PyTree:
            return cast_like(transition_law(model, params, before, u).sample(state_key), template)

        x = lax.cond(step == 0, first, later) if parent is None else later()
        y = draw_observation(observation_key, model, params, x, u)
        return (x, None if past is None else pushed(past, y)), (x, y)

    start = trees.zeros(template) if parent is None else cast_like(parent, template)
    return lax.scan(advance, (start, past), (jnp.arange(num_steps), inputs))[1]


@functools.partial(program, static_argnames="num_steps")
def _simulate(
    key: jax.Array, model: StateSpaceModel, params: PyTree, inputs: PyTree, num_steps: int
) -> tuple[PyTree, PyTree]:
    past = first_past(model, params, None, inputs)
    return draw_series(key, model, params, inputs, num_steps, past)


@entry_point
def simulate(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    *,
    num_steps: int | None = None,
    inputs: PyTree = None,
) -> tuple[PyTree, PyTree]:
    """Draw states and observations from a model. One with `lags` reads its own draws as its past.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        num_steps: The number of steps T. It may be left out if `inputs` is given.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A pair ``(states, observations)``. Each is a pytree with T rows.

    Raises:
        TypeError: If neither `num_steps` nor `inputs` is given, or a law cannot be drawn from.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> levels, flows = jsmc.simulate(jax.random.key(0), model, 38.0, num_steps=5)
        >>> print(levels.shape, flows.shape)
        (5,) (5,)
    """
    check_model(model)
    inputs = convert.read_data(None, inputs).inputs
    num_steps = convert.count_steps(num_steps, inputs)
    # Filtering with the same key must not replay the draws that made the data.
    key = random.fold(random.as_key(key), _SIMULATION_STREAM)
    drawn = _simulate(key, model, convert.as_params(params), inputs, num_steps)
    if trees.is_traced(drawn):
        return drawn
    if any(np.isinf(np.asarray(leaf)[0]).any() for leaf in jax.tree.leaves(drawn[0])):
        checks.warn(
            "The first state is infinite. A diffuse start cannot be drawn from, so simulate a "
            "model with the same transition and observation, and a proper initial law."
        )
    elif (broken := jax.vmap(trees.any_nan)(drawn)).any():
        checks.warn(f"The model gave NaN at step {broken.argmax()}. Check params and inputs.")
    return drawn
