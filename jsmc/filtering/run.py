"""The compiled filter behind `particle_filter`, `log_likelihood` and `OnlineFilter`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jsmc import _checks, _random, _trees
from jsmc._derivatives import with_derivatives_from
from jsmc._trees import PyTree
from jsmc.filtering.kernels import Kernels
from jsmc.filtering.proposals import Custom
from jsmc.filtering.results import FilterResult
from jsmc.filtering.settings import Filter, Outputs, Settings, build
from jsmc.gradients import selection
from jsmc.model import StateSpaceModel
from jsmc.smc import sharding
from jsmc.smc.engine import History, Info, State
from jsmc.smc.weights import first_true, total, weighted_quantiles

# Up to this many state components over all steps, reverse mode stores its intermediates.
_MOST_STORED = 500_000


def check_history_fits(
    built: Filter, what: str, alternatives: str, num_devices: int = 1, extra_bytes: int = 0
) -> None:
    per_particle = _trees.num_bytes(built.engine.template) + jnp.result_type(float).itemsize + 4
    num_steps, num_particles = _trees.num_rows(built.data), built.engine.num_particles
    _checks.fits_in_memory(
        per_particle * num_steps * num_particles // num_devices + extra_bytes,
        f"{what} of {num_particles:,} particles over {num_steps:,} steps",
        alternatives,
    )


def _report(built: Filter, outputs: Outputs, state: State, info: Info) -> dict[str, PyTree]:
    found: dict[str, PyTree] = {}
    if outputs.moments:
        found["mean"], found["variance"] = built.moments(state.particles, info.weights)
    if outputs.quantiles is not None or outputs.summary is not None or outputs.history:
        states = built.states(_random.substream(info.move.key, 1), state.particles)
    if outputs.quantiles is not None:
        found["quantiles"] = weighted_quantiles(states, info.weights, outputs.quantiles)
    if outputs.summary is not None:
        found["summary"] = outputs.summary(states, info.weights / info.weights.sum())
    if outputs.history:
        log_weights = state.relative_log_weights - jnp.log(built.engine.num_particles)
        found["history"] = History(
            particles=states, log_weights=log_weights, ancestors=info.ancestors
        )
    if isinstance(built.parts, Kernels) and isinstance(built.parts.proposal, Custom):
        missed = built.parts.misses_support(info.move)[None].astype(jnp.int32)
        found["uncovered"] = total(missed, built.engine.axis_name) > 0
    return found


def _steps(
    built: Filter, outputs: Outputs, start: State | jax.Array, params: PyTree, data: PyTree
) -> tuple[State, dict[str, PyTree], History | None]:
    state = start if isinstance(start, State) else built.engine.init(_random.from_words(start))
    report = functools.partial(_report, built, outputs)
    state, diagnostics, found = built.engine.run(state, params, data, report)
    history = found.pop("history", None)
    return state, found | diagnostics._asdict(), history


def _sharded_steps(
    built: Filter, outputs: Outputs, mesh: Any, start: State | jax.Array, params: PyTree
) -> Any:
    whole, split = jax.P(), jax.P(mesh.axis_names)
    layout: dict[str, Any] = {field.name: whole for field in dataclasses.fields(State)}
    layout.update(particles=split, relative_log_weights=split)
    state_layout = State(**layout)
    return sharding.over_mesh(
        functools.partial(_steps, built, outputs),
        mesh,
        (state_layout if isinstance(start, State) else whole, whole, whole),
        (state_layout, whole, jax.P(None, mesh.axis_names)),
    )(start, params, built.data)


def _check_resumable(state: State, built: Filter) -> None:
    count = built.engine.num_particles
    if state.relative_log_weights.shape != (count,):
        raise ValueError(
            f"state holds {state.relative_log_weights.size} particles, but this filter has "
            f"{count}. Go on with the num_particles that made it."
        )
    _checks.same_shapes(built.engine.template, _trees.row(state.particles, 0), "model")


def _filter(
    model: StateSpaceModel,
    settings: Settings,
    outputs: Outputs,
    start: State | jax.Array,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    *,
    differentiable: bool,
    is_forward: bool = False,
) -> FilterResult:
    built = build(model, params, (observations, inputs), settings, scored=differentiable)
    if isinstance(start, State):
        _check_resumable(start, built)
    if outputs.history:
        alternatives = "Use summary= or quantiles=, fewer particles, or OnlineFilter on pieces."
        check_history_fits(built, "The history", alternatives, getattr(settings.mesh, "size", 1))
    guard = 0.0
    if differentiable:

        def summarize(particle: PyTree) -> PyTree:
            if outputs.summary is None:
                return None
            cloud = jax.vmap(lambda: particle, axis_size=settings.num_particles)()
            shares = jnp.ones(settings.num_particles)
            return outputs.summary(built.states(jax.random.key(0), cloud), shares)

        engine, guard = selection.differentiable(
            built.engine,
            settings.gradient,
            built.plain_model,
            params,
            built.data,
            summarize,
            is_forward,
        )
        if engine.derivatives is not None:
            # No derivative passes through these kernels, so the faster plain ones will do.
            unscored = dataclasses.replace(built.parts, scored=False)
            engine = dataclasses.replace(engine, model=unscored.feynman_kac())
        work = settings.num_particles * _trees.num_rows(built.data) * _trees.size(engine.template)
        recompute = work > _MOST_STORED and settings.mesh is None
        built = built._replace(engine=dataclasses.replace(engine, recompute=recompute))
    if settings.mesh is None:
        state, found, history = _steps(built, outputs, start, params, built.data)
    else:
        state, found, history = _sharded_steps(built, outputs, settings.mesh, start, params)
    uncovered_step = jnp.int32(-1)
    if "uncovered" in found:
        missed = found["uncovered"]
        uncovered_step = jnp.where(
            missed.any(), first_true(missed) + state.num_steps - len(missed), -1
        )
        parts = jnp.where(missed.any(), jnp.nan, state.log_normalizer_parts)
        state = dataclasses.replace(state, log_normalizer_parts=parts)
    return FilterResult(
        log_likelihood=state.log_normalizer + guard,
        log_likelihood_increments=found["log_increments"],
        mean=found.get("mean"),
        variance=found.get("variance"),
        quantiles=found.get("quantiles"),
        quantile_levels=outputs.quantiles,
        summary=found.get("summary"),
        ess=found["ess"],
        resampled=found["resampled"],
        history=history,
        state=state,
        impossible_step=state.impossible_step,
        nan_step=state.nan_step,
        uncovered_step=uncovered_step,
        num_particles=settings.num_particles,
    )


@jax.jit
def run_filter(
    start: State | jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    settings: Settings,
    outputs: Outputs,
) -> FilterResult:
    """Filter from a key, or on from a state."""
    if not isinstance(start, State):
        start = jax.random.key_data(start)
    run = functools.partial(_filter, model, settings, outputs)
    return with_derivatives_from(
        functools.partial(run, differentiable=False),
        functools.partial(run, differentiable=True),
        (start, params, observations, inputs),
        settings.num_particles,
    )
