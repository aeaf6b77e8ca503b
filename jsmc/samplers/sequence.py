"""Carry a cloud from the prior along a schedule of targets."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc import resampling
from jsmc._fast import random
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, results, trees
from jsmc._util.results import result
from jsmc._util.trees import PyTree, is_float, is_traced
from jsmc.distributions.composite import as_prior
from jsmc.model import needed_by
from jsmc.samplers import moves
from jsmc.samplers.moves import Point, Target
from jsmc.samplers.schedules import Schedule
from jsmc.smc.engine import Engine
from jsmc.smc.specification import FeynmanKac
from jsmc.smc.state import Cloud, State
from jsmc.smc.weights import moments


@result
class SamplerResult:
    """A sample from the last target, and a row for each stage on the way.

    Under `jit` the rows are padded with NaN to `max_steps`.

    Attributes:
        particles: The sample, with the particle on the first axis.
        log_weights: Its normalised log-weights.
        mean: Each component's mean.
        variance: Each component's variance.
        log_evidence: The log of the normalising constant; NaN unless `completed`.
        completed: Whether the schedule reached its end.
        best: The particle with the highest log-likelihood, value or score at any stage.
        best_value: That value.
        num_steps: How many stages ran.
        levels: Each stage's exponent or threshold.
        log_evidences: The log normalising constant at each level.
        ess: The effective sample size on reaching each level.
    """

    particles: PyTree
    log_weights: jax.Array
    mean: PyTree
    variance: PyTree
    log_evidence: jax.Array
    completed: jax.Array
    best: PyTree
    best_value: jax.Array
    num_steps: jax.Array
    levels: jax.Array
    log_evidences: jax.Array
    ess: jax.Array

    def to_dataframe(self) -> Any:
        """One row per particle."""
        count = self.log_weights.shape[-1]
        return results.dataframe(None, count, params=self.particles, log_weight=self.log_weights)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    num_particles: int
    kernel: Callable[..., Any] | None
    num_moves: int | None
    chain_length: int
    ess_fraction: float
    max_steps: int


def options_from(
    num_particles: int = 10_000,
    kernel: Callable[..., Any] | None = None,
    num_moves: int | None = None,
    chain_length: int | None = None,
    ess_fraction: float = 0.5,
    max_steps: int = 1000,
) -> Options:
    num_particles = checks.positive_integer(num_particles, "num_particles", minimum=2)
    if kernel is not None:
        checks.function(kernel, "kernel", "(log_density, particles)")
    if chain_length is None:
        chain_length = int(np.clip(num_particles // 200, 1, 20))
    return Options(
        num_particles,
        kernel,
        None if num_moves is None else checks.positive_integer(num_moves, "num_moves"),
        checks.positive_integer(chain_length, "chain_length"),
        checks.number_between(ess_fraction, "ess_fraction", 0.001, 0.999),
        checks.positive_integer(max_steps, "max_steps"),
    )


class _Progress(NamedTuple):
    state: State
    level: jax.Array
    num_stages: jax.Array
    is_stuck: jax.Array
    best: Point
    rows: jax.Array


def _engines(
    prior: Any, evaluate: Callable[[PyTree], Point], schedule: Schedule, options: Options
) -> tuple[Engine, Engine]:
    """One that reweights from a level to the next, and one that resamples and moves."""
    template = jax.eval_shape(lambda: evaluate(prior.sample(jax.random.key(0))))
    if options.kernel is None and not all(map(is_float, jax.tree.leaves(template.position))):
        raise TypeError("prior draws integers, which the default moves cannot make. Give kernel.")

    def select(key: jax.Array, _: None, cloud: Cloud, levels: Any) -> tuple[Cloud, jax.Array]:
        def log_density(point: Point) -> jax.Array:
            total = point.log_prior + schedule.log_factor(point.statistic, levels[0])
            return jnp.where(point.log_prior == -jnp.inf, -jnp.inf, total)

        target, tuning_key = Target(evaluate, log_density), random.fold(key, 2**31)
        if options.kernel is None:
            move, num_moves = moves.self_tuning_move(tuning_key, cloud, target)
        else:
            move, num_moves = moves.external_move(options.kernel, cloud, target, tuning_key), 1  # type: ignore[assignment]
        return moves.waste_free(
            key, cloud, move, options.num_moves or num_moves, options.chain_length
        )

    def log_potential(_: None, point: Point, levels: Any) -> jax.Array:
        return schedule.log_increment(point.statistic, *levels)

    model = FeynmanKac(None, lambda key, _, point, levels: (point, None), log_potential)
    weigher = Engine(model, template, options.num_particles, rule=resampling.never)
    return weigher, dataclasses.replace(weigher, rule=resampling.always, select=select)


@functools.partial(jax.jit, static_argnames=("prior", "function"))
def _sample(
    key: jax.Array, prior: Any, function: Any, batches: PyTree, schedule: Schedule, options: Options
) -> tuple[SamplerResult, jax.Array]:
    def evaluate(position: PyTree) -> Point:
        if batches is None:
            statistic = jnp.asarray(function(position), float)[None]
        else:
            statistic = jax.vmap(lambda batch: jnp.asarray(function(position, batch), float))(
                batches
            )
        with checks.refusing(
            f"The function must return a scalar, not shape {statistic.shape[1:]}. Sum it."
        ):
            chex.assert_rank(statistic, 1)
        return Point(position, prior.log_prob(position).astype(float), statistic)

    with needed_by("An SMC sampler", "prior", "Give it sample and log_prob."):
        weigher, mover = _engines(prior, evaluate, schedule, options)
    keys = random.particle_keys(random.fold(key, 0), jnp.arange(options.num_particles))
    points = jax.vmap(lambda key: evaluate(prior.sample(key)))(keys)

    def best_of(points: Point) -> Point:
        return trees.row(points, jnp.nanargmax(points.statistic.sum(axis=1)))

    def goes_on(now: _Progress) -> jax.Array:
        is_sound = jnp.isfinite(now.state.log_normalizer) & ~now.is_stuck
        is_finished = schedule.is_finished(now.state.particles.statistic, now.level)
        return is_sound & ~is_finished & (now.num_stages < options.max_steps)

    def stage(now: _Progress) -> _Progress:
        statistics = now.state.particles.statistic
        level = schedule.next_level(statistics, now.level, options.ess_fraction).astype(float)
        state, info = weigher.step(now.state, None, (now.level, level))
        row = jnp.stack([level, state.log_normalizer, info.ess])
        state = lax.cond(
            jnp.isfinite(state.log_normalizer),
            lambda: mover.step(state, None, (level, level))[0],
            lambda: state,
        )
        rivals = jax.tree.map(lambda a, b: jnp.stack([a, b]), now.best, best_of(state.particles))
        return _Progress(
            state,
            level,
            now.num_stages + 1,
            level <= now.level,
            best_of(rivals),
            now.rows.at[now.num_stages].set(row),
        )

    start = _Progress(
        weigher.start_from(key, Cloud(points, jnp.zeros(options.num_particles))),
        jnp.asarray(schedule.start, float),
        jnp.int32(0),
        jnp.asarray(False),
        best_of(points),
        jnp.full((options.max_steps, 3), jnp.nan),
    )
    state, level, count, _, best, rows = lax.while_loop(goes_on, stage, start)
    completed = schedule.is_finished(state.particles.statistic, level) & jnp.isfinite(
        state.log_normalizer
    )
    completed &= ~jnp.isnan(state.particles.statistic).any()
    mean, variance = moments(state.particles.position, jnp.exp(state.log_weights))
    outcome = SamplerResult(
        particles=state.particles.position,
        log_weights=state.log_weights,
        mean=mean,
        variance=variance,
        log_evidence=jnp.where(completed, state.log_normalizer, jnp.nan),
        completed=completed,
        best=best.position,
        best_value=best.statistic.sum(),
        num_steps=count,
        levels=rows[:, 0],
        log_evidences=rows[:, 1],
        ess=rows[:, 2],
    )
    saw_nan = jnp.isnan(state.log_normalizer) | jnp.isnan(state.particles.statistic).any()
    return refuse_derivatives(outcome, "tempered_smc"), saw_nan


def sample(
    key: jax.Array,
    prior: Any,
    function: Any,
    name: str,
    batches: PyTree,
    schedule: Schedule,
    options: Options,
) -> SamplerResult:
    checks.function(function, name, "of the parameters")
    outcome, saw_nan = _sample(
        random.as_key(key), as_prior(prior), function, batches, schedule, options
    )
    if is_traced(outcome.completed):
        return outcome
    rows = {
        field: getattr(outcome, field)[: int(outcome.num_steps)]
        for field in ("levels", "log_evidences", "ess")
    }
    outcome = dataclasses.replace(outcome, **rows)
    if outcome.completed:
        return outcome
    level = f"level {outcome.levels[-1]:g}"
    if saw_nan:
        checks.warn(
            f"{name} gave NaN or +inf inside the prior's support, so the run stopped at {level}."
        )
    elif outcome.log_evidences[-1] == -np.inf:
        raise ValueError(
            f"Every particle is impossible: {name} is -inf at all {options.num_particles} draws "
            f"({level}). Check that prior covers values that can explain the data."
        )
    elif outcome.num_steps == options.max_steps:
        checks.warn(
            f"The schedule stopped at {level} after max_steps={options.max_steps}. Raise it."
        )
    else:
        checks.warn(
            f"The schedule cannot advance beyond {level}: {name} is no higher at any particle. "
            "It may be flat or bounded there; give one that rises towards the goal."
        )
    return outcome
