"""Recursive maximum likelihood: an optimizer step after every observation."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jsmc._fast import random
from jsmc._util import checks, convert, trees
from jsmc._util.options import forwarding
from jsmc._util.results import result
from jsmc._util.trees import PyTree, flatten, is_float
from jsmc.filtering.assembly import build
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import FILTER_OPTIONS, Outputs, Settings
from jsmc.fitting import objective as objectives
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.results import Trace
from jsmc.likelihoods.particles import Particles
from jsmc.model import StateSpaceModel
from jsmc.smc.state import State

_DEFAULT_OPTIMIZER = optax.adam(lambda step: 0.02 * (1 + step / 100) ** -0.6, b1=0.0)


@result
class RecursiveState:
    """Of constant size: the filter, its derivatives along each parameter, and the optimizer."""

    free: jax.Array
    average: jax.Array
    scales: jax.Array
    filter: State
    slopes: PyTree
    optimizer: PyTree
    num_skipped: jax.Array


@result
class RecursiveResult:
    """Online estimates.

    Attributes:
        params: The average of the iterates so far, weighted towards the later ones.
        trace: The iterate and the log predictive density at each step of this call.
        num_skipped: How many steps so far had a gradient that was not finite.
        state: What ``resume=`` goes on from.
    """

    params: PyTree
    trace: Trace
    num_skipped: jax.Array
    state: RecursiveState


def _moving(state: State) -> list[jax.Array]:
    """The parts of a filter's state that depend smoothly on the parameters."""
    return [
        x for x in jax.tree.leaves((state.particles, state.relative_log_weights)) if is_float(x)
    ]


def _with_moving(state: State, parts: list[jax.Array]) -> State:
    rest = iter(parts)
    particles, log_weights = jax.tree.map(
        lambda x: next(rest) if is_float(x) else x, (state.particles, state.relative_log_weights)
    )
    return dataclasses.replace(state, particles=particles, relative_log_weights=log_weights)


@functools.partial(jax.jit, static_argnames="optimizer")
def _start(
    objective: Objective, settings: Settings, key: jax.Array, scales: jax.Array, optimizer: Any
) -> RecursiveState:
    free = objective.coordinates.unconstrain(objective.params)
    built = build(objective.model, convert.as_params(objective.params), objective.data, settings)
    state = built.engine.init(key)
    return RecursiveState(
        free=free,
        average=free,
        scales=scales,
        filter=state,
        slopes=trees.zeros(_moving(state), len(free)),
        optimizer=optimizer.init(objective.coordinates.as_tree(free, objective.params)),
        num_skipped=jnp.int32(0),
    )


@functools.partial(jax.jit, static_argnames="optimizer")
def _run(
    objective: Objective, settings: Settings, state: RecursiveState, optimizer: Any
) -> RecursiveResult:
    coordinates = objective.coordinates

    def advance(state: RecursiveState, data: PyTree) -> tuple[RecursiveState, Trace]:
        def assimilate(free: jax.Array, moving: list[jax.Array]) -> Any:
            outcome = run_filter(
                _with_moving(state.filter, moving),
                objective.model,
                convert.as_params(objective.constrain(free)),
                *jax.tree.map(lambda leaf: leaf[None], data),
                settings,
                Outputs(moments=False),
            )
            return (outcome.log_likelihood_increments[0], _moving(outcome.state)), outcome.state

        def along(*direction: Any) -> Any:
            return jax.jvp(assimilate, (state.free, _moving(state.filter)), direction, has_aux=True)

        (value, _), (gradient, slopes), filtered = jax.vmap(along, out_axes=(None, 0, None))(
            jnp.eye(len(state.free)), state.slopes
        )
        descent, free = (coordinates.as_tree(x, objective.params) for x in (-gradient, state.free))
        updates, optimizer_state = optimizer.update(descent, state.optimizer, free)
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        free = jnp.where(is_finite, state.free + state.scales * flatten(updates), state.free)
        following = RecursiveState(
            free=free,
            average=state.average + (free - state.average) * 3 / (filtered.num_steps + 2),
            scales=state.scales,
            filter=filtered,
            slopes=[jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes],
            optimizer=trees.select(is_finite, optimizer_state, state.optimizer),
            num_skipped=state.num_skipped + ~is_finite,
        )
        return following, Trace(
            params=coordinates.free_part(objective.constrain(free)), log_likelihood=value
        )

    state, trace = lax.scan(advance, state, objective.data)
    return RecursiveResult(
        params=objective.constrain(state.average),
        trace=trace,
        num_skipped=state.num_skipped,
        state=state,
    )


@forwarding(FILTER_OPTIONS)
def recursive_fit(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    constraints: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    inputs: PyTree = None,
    resume: RecursiveResult | None = None,
    **filter_options: Any,
) -> RecursiveResult:
    """Estimate the parameters in one pass over a long stream, in constant memory.

    Each observation's predictive score drives one step of `optimizer` (Poyiadjis, Doucet and
    Singh 2011). To feed the stream in pieces, repeat the call with each new piece and the last
    result as `resume`; the key and the start of the first call then stay in force.
    """
    settings = Particles(**filter_options)
    settings.require_one_device("recursive_fit")
    settings.require_stepwise("recursive_fit")
    if not isinstance(resume, RecursiveResult | None):
        raise TypeError(
            f"resume must be what recursive_fit returned, but is a {type(resume).__name__}."
        )
    objective = objectives.objective_for(model, params, observations, inputs, constraints, settings)
    scales = as_free(objectives.first_scales(objective))
    if optimizer is not None:
        scales = np.ones_like(scales)
    optimizer = optimizer or _DEFAULT_OPTIMIZER
    state = (
        resume.state
        if resume
        else _start(objective, settings, random.as_key(key), scales, optimizer)
    )
    outcome = _run(objective, settings, state, optimizer)
    checks.warn_of_failure(outcome.state.filter.impossible_step, outcome.state.filter.nan_step)
    if skipped := int(outcome.num_skipped - state.num_skipped):
        checks.warn(f"Skipped {skipped} steps whose gradient was not finite.")
    return dataclasses.replace(outcome, params=convert.reveal_static(outcome.params))
