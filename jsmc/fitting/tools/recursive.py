"""Recursive maximum likelihood: an optimizer step after every observation."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jsmc._data import convert, results
from jsmc._data.memory import remembering
from jsmc._data.panels import refuse_panel
from jsmc._data.results import result
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.options import forwarding
from jsmc._util.trees import PyTree, flatten, is_float
from jsmc.filtering.advice import known_cause
from jsmc.filtering.assembly import build
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import FILTER_OPTIONS, Outputs, Settings
from jsmc.fitting.problem import far_bounds
from jsmc.fitting.problem import objective as objectives
from jsmc.fitting.problem.objective import Objective, as_free
from jsmc.fitting.results import Trace
from jsmc.fitting.searches import optimizers
from jsmc.likelihoods.particles import Particles
from jsmc.model import StateSpaceModel
from jsmc.past import past_after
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
    optimizer_signature: jax.Array | None = None


@result
class RecursiveResult:
    """The estimates so far from a stream of data.

    Attributes:
        params: The average of the iterates so far, weighted towards the later ones.
        trace: The iterate and the log predictive density at each step of this call, as `.params`
            and `.log_likelihood` with time first.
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


@program
def _start(objective: Objective, settings: Settings, key: jax.Array) -> RecursiveState:
    """A state that has no optimizer yet."""
    free = objective.coordinates.unconstrain(objective.params)
    built = build(objective.model, convert.as_params(objective.params), objective.data, settings)
    state = dataclasses.replace(built.engine.init(key), past=past_after(*built.data[:2]))
    return RecursiveState(
        free=free,
        average=free,
        scales=jnp.ones_like(free),
        filter=state,
        slopes=trees.zeros(_moving(state), len(free)),
        optimizer=None,
        num_skipped=jnp.int32(0),
    )


def _with_optimizer(state: RecursiveState, objective: Objective, chosen: Any) -> RecursiveState:
    """`state` for `chosen`, which starts afresh unless it is the one that left `state`."""
    optimizer, params = chosen or _DEFAULT_OPTIMIZER, objective.as_tree(state.free)
    scales = as_free(np.ones(len(state.free)) if chosen else objectives.first_scales(objective))
    earlier, signature = state.optimizer_signature, optimizers.signature(chosen, params)
    goes_on = optimizers.goes_on(optimizer, params, state.optimizer, earlier, signature)
    if earlier is None:
        # In the first release, only the default optimizer had scales other than one.
        goes_on &= bool(np.all(scales == 1) == np.all(state.scales == 1))
    if not goes_on:
        state = dataclasses.replace(
            state, scales=jnp.asarray(scales), optimizer=optimizers.start(optimizer, params)
        )
    return dataclasses.replace(state, optimizer_signature=signature)


def _in_coordinates_of(earlier: RecursiveResult, objective: Objective) -> Objective:
    """`objective`, with the coordinates that turn the state of `earlier` into its estimates."""
    for coordinates in (objective.coordinates, objective.coordinates.unshifted):
        layout = jax.tree.structure(coordinates.free_part(objective.params))
        if layout != jax.tree.structure(earlier.trace.params):
            break
        if sum(coordinates.sizes) != len(earlier.state.free):
            break
        found, expected = (
            flatten(coordinates.free_part(tree))
            for tree in (
                coordinates.constrain(earlier.state.average, objective.params),
                convert.hide_static(earlier.params),
            )
        )
        # The first release rounded a value to the precision of its bounds.
        slack = (
            0.0
            if coordinates is objective.coordinates
            else far_bounds.rounding(coordinates.constraints)
        )
        if found.shape == expected.shape and np.allclose(
            found, expected, rtol=1e-4, atol=1e-7 + slack
        ):
            return dataclasses.replace(objective, coordinates=coordinates)
    raise ValueError(
        "resume was fitted with other parameters or constraints. Pass the same ones, or start a "
        "new stream with its estimates as params."
    )


@functools.partial(program, static_argnames="optimizer")
def _run(
    objective: Objective, settings: Settings, state: RecursiveState, optimizer: Any
) -> RecursiveResult:
    coordinates = objective.coordinates

    def advance(state: RecursiveState, data: PyTree) -> tuple[RecursiveState, Trace]:
        rows: tuple[PyTree, PyTree] = jax.tree.map(lambda leaf: leaf[None], data)

        def assimilate(free: jax.Array, moving: list[jax.Array]) -> Any:
            outcome = run_filter(
                _with_moving(state.filter, moving),
                objective.model,
                convert.as_params(objective.constrain(free)),
                *rows,
                settings,
                Outputs(moments=False),
            )
            return (outcome.log_likelihood_increments[0], _moving(outcome.state)), outcome.state

        def along(*direction: Any) -> Any:
            return jax.jvp(assimilate, (state.free, _moving(state.filter)), direction, has_aux=True)

        (value, _), (gradient, slopes), filtered = jax.vmap(along, out_axes=(None, 0, None))(
            jnp.eye(len(state.free)), state.slopes
        )
        descent, params = objective.as_tree(-gradient), objective.as_tree(state.free)
        optimizer_state, change = optimizers.step(
            optimizer, state.optimizer, params, -value, descent, None
        )
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(change).all()
        free = jnp.where(is_finite, state.free + state.scales * change, state.free)
        following = dataclasses.replace(
            state,
            free=free,
            average=state.average + (free - state.average) * 3 / (filtered.num_steps + 2),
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

    Each observation's predictive score drives one step of `optimizer` (Poyiadjis, Doucet and Singh
    2011). To feed the stream in pieces, repeat the call with each new piece and the last result as
    `resume`; the key and the start of the first call then stay in force.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The starting values.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        constraints: Where the parameters may lie: a pytree that names only the constrained parts of
            `params`, with values from `jsmc.constraints`.
        optimizer: An optax optimizer that needs only gradients and values. It minimises each
            observation's negative log predictive density. If it is not the one that `resume` was
            fitted with, it starts afresh from the last iterate.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        resume: The last piece's result. The constraints and `num_particles` must not change.
        filter_options: Any other options of `particle_filter`, such as `num_particles` and
            `proposal`.

    Returns:
        A `RecursiveResult`, with the estimates so far and the iterates of this call.

    Raises:
        TypeError: If `optimizer` needs more than a stream can give, as a line search does.
        ValueError: If `resume` has other parameters, constraints or numbers of particles.
    """
    refuse_panel(observations)
    settings = Particles(**filter_options)
    settings.require_one_device("recursive_fit")
    settings.require_stepwise("recursive_fit")
    if not isinstance(resume, RecursiveResult | None):
        raise TypeError(
            f"resume must be what recursive_fit returned, but is a {type(resume).__name__}."
        )
    earlier = None if resume is None else resume.state.filter
    objective = objectives.objective_for(
        model, params, observations, inputs, constraints, settings, earlier=earlier
    )
    optimizers.check(optimizer)
    if resume is None:
        state = _start(objective, settings, random.as_key(key))
    else:
        objective, state = _in_coordinates_of(resume, objective), resume.state
    state = _with_optimizer(state, objective, optimizer)
    outcome = _run(objective, settings, state, optimizer or _DEFAULT_OPTIMIZER)
    end, start = outcome.state.filter, objective.params_of(objective.params)
    cause = functools.partial(known_cause, objective.model, start, objective.data[1])
    checks.warn_of_failure(end.impossible_step, end.nan_step, cause=cause)
    if skipped := int(outcome.num_skipped - state.num_skipped):
        checks.warn(f"Skipped {skipped} steps whose gradient was not finite.")
    index = results.index_of(observations)
    filtered = remembering(outcome.state.filter, objective.data, index, earlier)
    return dataclasses.replace(
        outcome,
        params=convert.reveal_static(outcome.params),
        state=dataclasses.replace(outcome.state, filter=filtered),
    )
