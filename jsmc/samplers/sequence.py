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
from jsmc._data import results
from jsmc._data.results import result
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, trees
from jsmc._util.trees import PyTree, is_traced
from jsmc.distributions.base import Distribution
from jsmc.distributions.free import FreeLaw, free_law, kernel_law
from jsmc.samplers import kernels, moves
from jsmc.samplers.lineages import Lineages, first_lineages
from jsmc.samplers.moves import Point, Target
from jsmc.samplers.priors import checked_prior, prior_with_density
from jsmc.samplers.schedules import Schedule
from jsmc.smc.engine import Engine
from jsmc.smc.specification import FeynmanKac
from jsmc.smc.state import Cloud, State
from jsmc.smc.weights import moments, unrolled


@result
class SamplerResult:
    """A sample from the last target, and a row for each stage on the way.

    Under `jit` the rows are padded with NaN to `max_steps`.

    Attributes:
        particles: The sample, with each array of shape ``(N, ...)``.
        log_weights: ``(N,)``: their normalised log-weights.
        mean: The sample's mean, shaped like one particle.
        variance: The variance of each component, in the same shapes.
        log_evidence: The log of the normalising constant; NaN unless `completed`.
        completed: Whether the schedule reached its end.
        best: The particle with the highest log-likelihood, value or score at any stage.
        best_value: That value.
        num_steps: How many stages ran.
        levels: ``(stages,)``: each stage's exponent or threshold.
        log_evidences: ``(stages,)``: the log normalising constant at each level.
        ess: ``(stages,)``: the effective sample size on reaching each level.
        log_evidence_error: Its Monte Carlo standard error, from this one run.
        reliable: Whether it did, and enough lines of descent survive for the sample and the error
            to be trusted. It cannot vouch for a mode that no particle found, and so is None from
            `anneal`.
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
    # Results stored in format 1 have neither.
    log_evidence_error: jax.Array | None = None
    reliable: jax.Array | None = None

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
    lineages: Lineages


def _evaluated(prior: FreeLaw, function: Any, batches: PyTree, position: PyTree) -> Point:
    params = prior.constrain(position)
    if batches is None:
        statistic = jnp.asarray(function(params), float)[None]
    else:
        statistic = jax.vmap(lambda batch: jnp.asarray(function(params, batch), float))(batches)
    with checks.refusing(
        f"The function must return a scalar, not shape {statistic.shape[1:]}. Sum it."
    ):
        chex.assert_rank(statistic, 1)
    log_prior = prior.log_prob(position).astype(float)
    # A NaN is from outside the support, and an infinite density from its very edge.
    return Point(position, jnp.where(jnp.isfinite(log_prior), log_prior, -jnp.inf), statistic)


def _engines(
    prior: FreeLaw, evaluate: Callable[..., Point], schedule: Schedule, options: Options
) -> tuple[Engine, Engine]:
    """One that reweights from a level to the next, and one that resamples and moves."""
    template = jax.eval_shape(lambda: evaluate(prior, prior.sample(jax.random.key(0))))

    def select(key: jax.Array, _: None, cloud: Cloud, levels: Any) -> tuple[Cloud, jax.Array]:
        def log_density(point: Point) -> jax.Array:
            total = point.log_prior + schedule.log_factor(point.statistic, levels[0])
            return jnp.where(point.log_prior == -jnp.inf, -jnp.inf, total)

        def target(prior: FreeLaw) -> Target:
            return Target(functools.partial(evaluate, prior), log_density)

        tuning_key, num_moves = random.fold(key, 2**31), jnp.int32(1)
        if options.kernel is None:
            move, num_moves = moves.self_tuning_move(tuning_key, cloud, target(prior))
        elif prior.is_thin:
            of_values = target(kernel_law(prior.law, frees_thin_parts=False))
            move = kernels.external_move_on_thin_support(
                options.kernel, tuning_key, cloud, prior, target(prior), of_values
            )
        else:
            move = kernels.external_move(options.kernel, tuning_key, cloud, target(prior))
        return moves.waste_free(
            key, cloud, move, options.num_moves or num_moves, options.chain_length
        )

    def log_potential(_: None, point: Point, levels: Any) -> jax.Array:
        return schedule.log_increment(point.statistic, *levels)

    model = FeynmanKac(None, lambda key, _, point, levels: (point, None), log_potential)
    weigher = Engine(model, template, options.num_particles, rule=resampling.never)
    return weigher, dataclasses.replace(weigher, rule=resampling.always, select=select)


class _Causes(NamedTuple):
    """What the warnings need to know beyond the result."""

    is_prior_invalid: jax.Array
    saw_nan: jax.Array
    num_lineages: jax.Array


@functools.partial(program, static_argnames=("law", "function"))
def _sample(
    key: jax.Array,
    law: Distribution,
    function: Any,
    batches: PyTree,
    schedule: Schedule,
    options: Options,
) -> tuple[SamplerResult, _Causes]:
    prior = free_law(law) if options.kernel is None else kernel_law(law, frees_thin_parts=True)

    def evaluate(prior: FreeLaw, position: PyTree) -> Point:
        return _evaluated(prior, function, batches, position)

    weigher, mover = _engines(prior, evaluate, schedule, options)
    keys = random.particle_keys(random.fold(key, 0), jnp.arange(options.num_particles))
    points = jax.vmap(lambda key: evaluate(prior, prior.sample(key)))(keys)
    is_prior_invalid = jnp.mean(points.log_prior == -jnp.inf) > 0.5

    def best_of(points: Point) -> Point:
        return trees.row(points, jnp.nanargmax(points.statistic.sum(axis=1)))

    def goes_on(now: _Progress) -> jax.Array:
        is_sound = jnp.isfinite(now.state.log_normalizer) & ~now.is_stuck & ~is_prior_invalid
        is_finished = schedule.is_finished(now.state.particles.statistic, now.level)
        return is_sound & ~is_finished & (now.num_stages < options.max_steps)

    def stage(now: _Progress) -> _Progress:
        statistics = now.state.particles.statistic
        level = schedule.next_level(statistics, now.level, options.ess_fraction).astype(float)
        state, info = weigher.step(now.state, None, (now.level, level))
        row = jnp.stack([level, state.log_normalizer, info.ess])
        lineages = now.lineages.reweighted(jnp.exp(state.log_weights))

        def moved() -> tuple[State, Lineages]:
            following, info = mover.step(state, None, (level, level))
            return following, lineages.resampled(info.ancestors)

        state, lineages = lax.cond(
            jnp.isfinite(state.log_normalizer), moved, lambda: (state, lineages)
        )
        rivals = jax.tree.map(lambda a, b: jnp.stack([a, b]), now.best, best_of(state.particles))
        return _Progress(
            state,
            level,
            now.num_stages + 1,
            level <= now.level,
            best_of(rivals),
            now.rows.at[now.num_stages].set(row),
            lineages,
        )

    start = _Progress(
        weigher.start_from(key, Cloud(points, jnp.zeros(options.num_particles))),
        jnp.asarray(schedule.start, float),
        jnp.int32(0),
        jnp.asarray(False),
        best_of(points),
        jnp.full((options.max_steps, 3), jnp.nan),
        first_lineages(options.num_particles),
    )
    state, level, count, _, best, rows, lineages = lax.while_loop(goes_on, stage, start)
    completed = schedule.is_finished(state.particles.statistic, level) & jnp.isfinite(
        state.log_normalizer
    )
    completed &= ~jnp.isnan(state.particles.statistic).any()
    particles = jax.vmap(prior.constrain)(state.particles.position)
    weights = jnp.exp(state.log_weights)
    mean, variance = moments(unrolled(particles, weights, law.angles()), weights)
    outcome = SamplerResult(
        particles=particles,
        log_weights=state.log_weights,
        mean=mean,
        variance=variance,
        log_evidence=jnp.where(completed, state.log_normalizer, jnp.nan),
        log_evidence_error=jnp.where(completed, lineages.error, jnp.nan),
        completed=completed,
        reliable=completed & lineages.are_enough(*schedule.lineages_needed),
        best=prior.constrain(best.position),
        best_value=best.statistic.sum(),
        num_steps=count,
        levels=rows[:, 0],
        log_evidences=rows[:, 1],
        ess=rows[:, 2],
    )
    saw_nan = jnp.isnan(state.log_normalizer) | jnp.isnan(state.particles.statistic).any()
    causes = _Causes(is_prior_invalid, saw_nan, lineages.num_effective)
    return refuse_derivatives(outcome, "tempered_smc"), causes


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
    if options.kernel is None:
        law = checked_prior(prior, "An SMC sampler", "Give a kernel that can move it.")
    else:
        law = prior_with_density(prior, "An SMC sampler")
    outcome, causes = _sample(random.as_key(key), law, function, batches, schedule, options)
    if is_traced(outcome.completed):
        return outcome
    if causes.is_prior_invalid:
        raise ValueError(
            "prior has no finite density at its own draws. Look for an invalid parameter or a "
            "singular covariance."
        )
    rows = {
        field: getattr(outcome, field)[: int(outcome.num_steps)]
        for field in ("levels", "log_evidences", "ess")
    }
    outcome = dataclasses.replace(outcome, **rows)
    if outcome.completed:
        if not outcome.reliable:
            checks.warn(
                f"The result rests on only about {causes.num_lineages:.1f} independent lines of "
                "descent, so it may be far off, whatever its error says. Use more particles "
                "or a larger num_moves" + (", or tune kernel." if options.kernel else ".")
            )
        return outcome
    level = f"level {outcome.levels[-1]:g}"
    if causes.saw_nan:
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
