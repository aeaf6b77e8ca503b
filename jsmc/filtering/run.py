"""The compiled filter behind `particle_filter`, `log_likelihood` and `OnlineFilter`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jsmc._data.convert import Static
from jsmc._fast import random, thresholds
from jsmc._fast.differentiation import with_derivatives
from jsmc._fast.programs import program
from jsmc._util import caches, checks, trees
from jsmc._util.trees import PyTree
from jsmc.filtering import untwisting
from jsmc.filtering.assembly import Filter, Mode, build, draft_for
from jsmc.filtering.kernels import Kernels
from jsmc.filtering.results import FilterResult
from jsmc.filtering.settings import Outputs, Settings
from jsmc.gradients import jumps, selection
from jsmc.model import Row, StateSpaceModel
from jsmc.past import past_after
from jsmc.preparation import prepared, with_zero_if_failed
from jsmc.smc import sharding
from jsmc.smc.state import History, Info, State
from jsmc.smc.tails import block_maxima
from jsmc.smc.weights import first_true, total, unrolled, weighted_quantiles


def check_history_fits(
    built: Filter, what: str, alternatives: str, num_devices: int = 1, extra_bytes: int = 0
) -> None:
    per_particle = trees.num_bytes(built.engine.template) + jnp.result_type(float).itemsize + 4
    num_steps, num_particles = trees.num_rows(built.data), built.engine.num_particles
    checks.fits_in_memory(
        per_particle * num_steps * num_particles // num_devices + extra_bytes,
        f"{what} of {num_particles:,} particles over {num_steps:,} steps",
        alternatives,
    )


def _report(built: Filter, outputs: Outputs, state: State, info: Info) -> dict[str, PyTree]:
    found: dict[str, PyTree] = {}
    if outputs.moments:
        found["mean"], found["variance"] = built.moments(state.particles, info.weights)
    if outputs.quantiles is not None or outputs.summary is not None or outputs.history:
        states = built.parts.draw_states(random.substream(info.move.key, 1), state.particles)
    if outputs.quantiles is not None:
        cut = unrolled(states, info.weights, built.angles())
        found["quantiles"] = weighted_quantiles(cut, info.weights, outputs.quantiles)
    if outputs.summary is not None:
        found["summary"] = outputs.summary(states, info.weights / info.weights.sum())
    if outputs.history:
        log_weights = info.log_weights - jnp.log(built.engine.num_particles)
        found["history"] = History(
            particles=states, log_weights=log_weights, ancestors=info.ancestors
        )
    if found and built.engine.twist is not None:
        found["untwisted_ess"] = untwisting.untwisted_ess(
            state.relative_log_weights, info.log_weights, built.engine.axis_name
        )
    if outputs.tails:
        found["maxima"] = block_maxima(state.relative_log_weights, built.engine.axis_name)
    if (missed := built.parts.misses_support(info.move)) is not None:
        found["uncovered"] = total(missed[None].astype(jnp.int32), built.engine.axis_name) > 0
    return found


def _over_mesh(run: Callable[..., Any], mesh: Any, is_resumed: bool) -> Callable[..., Any]:
    """`run`, with the particles of its states and history split over the devices."""
    whole, split = jax.P(), jax.P(mesh.axis_names)
    layout: dict[str, Any] = {field.name: whole for field in dataclasses.fields(State)}
    layout.update(particles=split, relative_log_weights=split)
    state_layout = State(**layout)
    inputs = state_layout if is_resumed else whole, whole, whole
    return sharding.over_mesh(
        run, mesh, inputs, (state_layout, whole, jax.P(None, mesh.axis_names))
    )


def _check_resumable(state: State, built: Filter) -> None:
    count = built.engine.num_particles
    with checks.refusing(
        f"state holds {state.relative_log_weights.size} particles, but this filter has "
        f"{count}. Go on with the num_particles that made it."
    ):
        chex.assert_shape(state.relative_log_weights, (count,))
    checks.same_shapes(built.engine.template, trees.row(state.particles, 0), "model")


def _differentiable(
    built: Filter, outputs: Outputs, params: PyTree, is_forward: bool
) -> tuple[Filter, Any]:
    """The filter whose autodiff estimates the score, and a guard against discontinuities."""
    num_particles = built.engine.num_particles

    def summarize(particle: PyTree) -> PyTree:
        if outputs.summary is None:
            return None
        cloud = jax.vmap(lambda: particle, axis_size=num_particles)()
        states = built.parts.draw_states(jax.random.key(0), cloud)
        return outputs.summary(states, jnp.ones(num_particles))

    engine, found, caveat = selection.best_way(
        built.estimator, built.target(params), summarize, is_forward
    )
    if engine.derivatives is not None and isinstance(built.parts, Kernels):
        # No derivative passes through the kernels then, so the faster plain ones will do.
        engine = dataclasses.replace(engine, model=built.parts.plain().feynman_kac())
    work = num_particles * trees.num_rows(built.data) * trees.size(engine.template)
    recompute = work > thresholds.MOST_STORED_COMPONENTS and engine.axis_name is None
    return built._replace(engine=dataclasses.replace(engine, recompute=recompute)), jumps.guard(
        found, caveat
    )


def _with_support_checked(state: State, missed: jax.Array | None) -> tuple[State, jax.Array]:
    """The first step at which the proposal missed a possible state, which makes log Z NaN."""
    if missed is None:
        return state, jnp.int32(-1)
    step = jnp.where(missed.any(), first_true(missed) + state.num_steps - len(missed), -1)
    parts = jnp.where(missed.any(), jnp.nan, state.log_normalizer_parts)
    return dataclasses.replace(state, log_normalizer_parts=parts), step


def _filter(
    model: StateSpaceModel,
    settings: Settings,
    outputs: Outputs,
    start: State | jax.Array,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    draft: PyTree,
    *,
    mode: Mode,
) -> FilterResult:
    key = None if isinstance(start, State) else random.from_words(start)
    built, guard = build(model, params, (observations, inputs), settings, key, mode, draft), 0.0
    if isinstance(start, State):
        _check_resumable(start, built)
        start = dataclasses.replace(start, past=None)
    if outputs.history:
        alternatives = "Use summary= or quantiles=, fewer particles, or OnlineFilter on pieces."
        check_history_fits(built, "The history", alternatives, getattr(settings.mesh, "size", 1))
    if mode is not None:
        built, guard = _differentiable(built, outputs, params, mode == "forward")

    def run(start: State | jax.Array, params: PyTree, data: Row) -> Any:
        state = start if isinstance(start, State) else built.engine.init(random.from_words(start))
        report = functools.partial(_report, built, outputs)
        state, diagnostics, found = built.engine.run(state, params, data, report)
        history = found.pop("history", None)
        return state, found | diagnostics._asdict(), history

    placed = run if settings.mesh is None else _over_mesh(run, settings.mesh, key is None)
    state, found, history = placed(start, params, built.data)
    state, uncovered_step = _with_support_checked(state, found.get("uncovered"))
    return FilterResult(
        log_likelihood=state.log_normalizer + guard,
        log_likelihood_increments=found["log_increments"],
        mean=found.get("mean"),
        variance=found.get("variance"),
        quantiles=found.get("quantiles"),
        quantile_levels=outputs.quantiles,
        summary=found.get("summary"),
        ess=found["ess"],
        lookahead_ess=found["lookahead_ess"],
        untwisted_ess=found.get("untwisted_ess"),
        ambiguous_step=getattr(draft, "ambiguous_step", None),
        _maxima=found.get("maxima"),
        resampled=found["resampled"],
        history=history,
        state=dataclasses.replace(state, past=past_after(built.data.y, inputs)),
        impossible_step=state.impossible_step,
        nan_step=state.nan_step,
        uncovered_step=uncovered_step,
        num_particles=settings.num_particles,
    )


@program
def _run_filter(
    start: State | jax.Array, statics: tuple[Any, ...], *arrays: PyTree
) -> FilterResult:
    if not isinstance(start, State):
        start = jax.random.key_data(start)
    run = functools.partial(_filter, *statics)
    return with_derivatives(run, (start, *arrays), statics[1].num_particles)


def run_filter(
    start: State | jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    settings: Settings,
    outputs: Outputs,
    draft: PyTree = None,
) -> FilterResult:
    """Filter from a key, or on from a state."""
    params = prepared(model, params)
    if draft is None and not isinstance(start, State):
        draft = draft_for(start, model, params, (observations, inputs), settings)
    outcome = _run_filter(start, (model, settings, outputs), params, observations, inputs, draft)
    return with_zero_if_failed(params, outcome)


@caches.jit
def _jumping(model: StateSpaceModel, params: PyTree, data: PyTree, settings: Settings) -> Static:
    built = build(model, params, data, settings, jax.random.key(0), "forward")
    found = selection.best_way(built.estimator, built.target(params), lambda x: None, True)[1]
    missed = {k for jump in found.jumps for k in (jump.inputs if jump.is_certain else jump.hidden)}
    reached = {place for jump in found.jumps for place in jump.inputs}
    return Static((frozenset(reached), frozenset(missed)))


def jumping_params(
    model: StateSpaceModel, params: PyTree, data: PyTree, settings: Settings
) -> tuple[frozenset[int], frozenset[int]]:
    """The positions of the leaves of `params` that reach a possible jump.

    And of those in which the filter's gradient is then sure to be refused, or to be zero.
    """
    return _jumping.eval_shape(model, params, data, settings).value  # type: ignore[no-any-return]
