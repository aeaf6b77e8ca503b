"""Pick an estimator that the model allows, and wire it into the engine."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._dependence import opaque
from jsmc._trees import PyTree, is_float, row, size
from jsmc.gradients import backward, candidates, estimators, relaxations
from jsmc.gradients.estimators import Estimator
from jsmc.gradients.jumps import Advance, find_jumps, guard, pathwise_steps
from jsmc.model import (
    StateSpaceModel,
    initial_law,
    inspect_law,
    observation_log_prob,
    transition_law,
)
from jsmc.smc.engine import Engine

_BACKWARD = (estimators.BackwardSampling, estimators.MarginalStopGradient)
# With more components, another parent is so seldom plausible that backward sampling does not pay.
_MOST_FOR_BACKWARD = 8


def _why_not_backward(
    model: StateSpaceModel, template: PyTree, params: PyTree, u: PyTree
) -> str | None:
    if not inspect_law(lambda x: transition_law(model, params, x, u).has_density, template):
        return "model.transition has no density"
    if not inspect_law(lambda _: initial_law(model, params, u).can_follow, template):
        return "model.initial has no density"
    return None


def prepare(
    engine: Engine,
    gradient: Estimator | None,
    model: StateSpaceModel | None,
    params: PyTree,
    u: PyTree,
) -> Engine:
    """Check that `gradient` suits the model, and apply what it changes in the filter itself.

    `model` is None where the particles are not its states.
    """
    name = type(gradient).__name__
    if isinstance(gradient, _BACKWARD):
        reason = "the filter is Rao-Blackwellised"
        if model is None or (reason := _why_not_backward(model, engine.template, params, u)):  # type: ignore[assignment]
            raise TypeError(
                f"gradient={name}() is not possible: {reason}. "
                "Leave gradient unset, or use gradients.StopGradient()."
            )
    if isinstance(gradient, estimators.MarginalStopGradient) and engine.axis_name is not None:
        raise ValueError(
            f"gradient={name}() cannot be sharded. Drop mesh, or leave gradient unset."
        )
    if not isinstance(gradient, estimators.SoftResampling | estimators.OptimalTransport):
        return engine
    if engine.axis_name or engine.quasi_random or engine.model.lookahead:
        raise ValueError(
            f"gradient={name}() replaces resampling, so it cannot go with mesh, lookahead or "
            "quasi_random. Drop those, or leave gradient unset."
        )
    if isinstance(gradient, estimators.SoftResampling):
        return dataclasses.replace(engine, select=relaxations.soft_selection(engine, gradient))
    if not all(map(is_float, jax.tree.leaves(engine.template))):
        raise TypeError(f"gradient={name}() averages states, so they cannot hold integers.")
    return dataclasses.replace(engine, select=relaxations.transport_selection(engine, gradient))


def _backward_steps(model: StateSpaceModel, follows_noise: bool) -> tuple[Advance, Advance]:
    def pull(x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape), x) if follows_noise else None

    def weighed(params: PyTree, moved: tuple[PyTree, Any], data: PyTree) -> tuple[PyTree, Any]:
        return moved[0], moved[1] + observation_log_prob(model, params, moved[0], *data)

    return (
        lambda params, x, data: weighed(
            params, backward.follow_initial(model, params, x, data[1], pull(x)), data
        ),
        lambda params, x, data: weighed(
            params, backward.follow_transition(model, params, x, opaque(x), data[1], pull(x)), data
        ),
    )


def _ways(
    engine: Engine,
    gradient: Estimator | None,
    model: StateSpaceModel | None,
    params: PyTree,
    u: PyTree,
    is_forward: bool,
) -> Iterator[tuple[Engine, tuple[Advance, Advance]]]:
    """Ways to differentiate, the most efficient first, each with what it differentiates."""
    discount = getattr(gradient or estimators.StopGradient(), "discount", 0.0)
    pathwise = dataclasses.replace(engine, discount=discount), pathwise_steps(engine)
    is_large = gradient is None and size(engine.template) > _MOST_FOR_BACKWARD
    if is_large:
        yield pathwise
    is_allowed = model is not None and not _why_not_backward(model, engine.template, params, u)
    if model is not None and is_allowed and (gradient is None or isinstance(gradient, _BACKWARD)):
        num_candidates = getattr(gradient or estimators.BackwardSampling(), "num_candidates", None)
        for follows_noise in (True, False):
            found = backward.backward_derivatives(
                model,
                num_candidates,
                follows_noise=follows_noise,
                is_ordered=candidates.is_ordered(engine),
                is_forward=is_forward,
            )
            amended = dataclasses.replace(engine, derivatives=found, discount=1.0)
            yield amended, _backward_steps(model, follows_noise)
    if not is_large and not isinstance(gradient, _BACKWARD):
        yield pathwise


def differentiable(
    engine: Engine,
    gradient: Estimator | None,
    model: StateSpaceModel | None,
    params: PyTree,
    data: PyTree,
    summarize: Callable[[PyTree], PyTree],
    is_forward: bool,
) -> tuple[Engine, Any]:
    """The engine whose derivatives are right, and a zero that objects where none are."""
    options, u = [], row(data[1], 0)
    for candidate, steps in _ways(engine, gradient, model, params, u, is_forward):
        if gradient is not None and gradient.assume_continuous:
            return candidate, 0.0
        jumps = find_jumps(steps, engine.template, summarize, params, data)
        options.append((sum(not jump.is_data for jump in jumps), candidate, jumps))
        if options[-1][0] == 0:
            break
    _, chosen, jumps = min(options, key=lambda option: option[0])
    return chosen, guard(jumps)
