"""Posteriors of the parameters after every observation: SMC^2 and the Liu-West filter."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc import resampling
from jsmc._data import results
from jsmc._data.panels import refuse_panel
from jsmc._data.results import result, untraced
from jsmc._fast import linalg, random
from jsmc._fast.programs import program
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, trees
from jsmc._util.options import entry_point, forwarding
from jsmc._util.trees import PyTree, is_traced, row, take
from jsmc.bayes.problem import Problem, problem_for
from jsmc.filtering.assembly import Filter
from jsmc.filtering.results import warn_of_collapse
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.likelihoods.particles import Particles
from jsmc.model import StateSpaceModel
from jsmc.preparation import has_failed, zero_if_failed
from jsmc.resampling.schemes import draw_ancestors
from jsmc.samplers.moves import gaussian_fit
from jsmc.smc.engine import Engine
from jsmc.smc.specification import FeynmanKac
from jsmc.smc.state import Cloud, Info, State
from jsmc.smc.weights import moments, unrolled

_LARGEST_ERROR = 0.15


@result
class PosteriorResult:
    """The parameters' final posterior as N particles, and its course over T steps.

    Attributes:
        particles: The parameters given all the observations, with each array of shape ``(N, ...)``.
        log_weights: ``(N,)``: their normalised log-weights.
        log_evidence: A scalar: the log marginal likelihood.
        log_evidence_increments: ``(T,)``: the log-density of each row given the earlier ones.
        mean: The parameters' posterior mean after each step, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes.
        state_mean: The filtered mean of the state, averaged over the parameters, with time first.
        ess: ``(T,)``: the effective sample size after each step's weighting.
        resampled: ``(T,)``: whether the particles were resampled before each step.
        move_rate: ``(T,)``: the share of the particles whose parameters moved.
        impossible_step: The first step that no particle could explain, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    particles: PyTree
    log_weights: jax.Array
    log_evidence: jax.Array
    log_evidence_increments: jax.Array
    mean: PyTree
    variance: PyTree
    state_mean: PyTree
    ess: jax.Array
    resampled: jax.Array
    move_rate: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        fields = {name: getattr(self, name) for name in ("ess", "mean", "variance", "state_mean")}
        return results.dataframe(self.index, self.ess.shape[-1], **fields)


class _Particle(NamedTuple):
    free: jax.Array
    inner: PyTree  # a filter's state for SMC^2, and one particle of it for Liu-West
    has_moved: jax.Array


def _inner_filter(problem: Problem) -> Filter:
    params = problem.prior.model_params(problem.prior.sample(jax.random.key(0)))
    return problem.filter_at(params)


def _unless_failed(params: PyTree, moved: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
    """Where the model's `prepare` fails, a particle loses its weight, and must hold no NaN."""
    if (is_lost := has_failed(params)) is False:
        return moved
    x, log_weight = moved
    x = trees.select(is_lost, jax.tree.map(jnp.zeros_like, x), x)
    return x, jnp.where(is_lost, -jnp.inf, 0.0 if log_weight is None else log_weight)


def _posterior(
    problem: Problem, engine: Engine, key: jax.Array, data: PyTree, state_mean: Any
) -> PosteriorResult:
    def report(state: State, info: Info) -> PyTree:
        params = jax.vmap(problem.prior.constrain)(state.particles.free)
        move_rate = jnp.where(info.resampled, info.move.parents.particles.has_moved.mean(), 0)
        return (
            moments(unrolled(params, info.weights, problem.prior.law.angles()), info.weights),
            state_mean(state.particles.inner, info.weights),
            move_rate,
        )

    final, diagnostics, ((mean, variance), states, move_rate) = engine.run(
        engine.init(key), None, data, report
    )
    return PosteriorResult(
        particles=jax.vmap(problem.prior.constrain)(final.particles.free),
        log_weights=final.log_weights,
        log_evidence=final.log_normalizer,
        log_evidence_increments=diagnostics.log_increments,
        mean=mean,
        variance=variance,
        state_mean=states,
        ess=diagnostics.ess,
        resampled=diagnostics.resampled,
        move_rate=move_rate,
        impossible_step=final.impossible_step,
        nan_step=final.nan_step,
    )


def _resampled(key: jax.Array, cloud: Cloud) -> tuple[_Particle, jax.Array]:
    ancestors = draw_ancestors(
        resampling.systematic, key, cloud.log_weights, len(cloud.log_weights)
    )
    return take(cloud.particles, ancestors), ancestors


@functools.partial(program, static_argnames=("size", "num_moves"))
def _smc_squared(problem: Problem, key: jax.Array, size: int, num_moves: int) -> PosteriorResult:
    built, prior = _inner_filter(problem), problem.prior
    state_bytes = (trees.num_bytes(built.engine.template) + 4) * built.engine.num_particles * size
    checks.fits_in_memory(4 * state_bytes, "SMC^2", "Use fewer particles of either kind.")

    def assimilate(
        key: jax.Array, params: PyTree, state: State, step: jax.Array
    ) -> tuple[State, jax.Array]:
        # Copies made by resampling must not share their random numbers.
        state = dataclasses.replace(state, key_data=jax.random.key_data(key), num_steps=step)
        state, info = built.engine.step(state, params, row(built.data, step))
        return state, info.log_increment

    def move(key: jax.Array, _: None, particle: _Particle, step: jax.Array) -> Any:
        params = problem.params(particle.free)
        state, increment = _unless_failed(params, assimilate(key, params, particle.inner, step))
        return particle._replace(inner=state), increment

    def fresh(key: jax.Array) -> _Particle:
        return _Particle(prior.sample(key), built.engine.init(key), jnp.asarray(False))

    def select(key: jax.Array, _: None, cloud: Cloud, step: jax.Array) -> tuple[Cloud, jax.Array]:
        particles, ancestors = _resampled(key, cloud)
        mean, factor = gaussian_fit(cloud.particles.free, cloud.log_weights)
        factor *= 1.2

        def log_excess(particle: _Particle) -> jax.Array:
            """The target's log-density over the independent Gaussian proposal's."""
            whitened = jax.scipy.linalg.solve_triangular(factor, particle.free - mean, lower=True)
            return (
                prior.log_prob(particle.free)
                + particle.inner.log_normalizer
                + jnp.sum(whitened**2) / 2
            )

        def rejuvenate(key: jax.Array, particle: _Particle) -> _Particle:
            free = mean + linalg.matvec(factor, random.normal(key, mean.shape))
            params, start = problem.params(free), built.engine.init(key)
            state = lax.fori_loop(0, step, lambda t, now: assimilate(key, params, now, t)[0], start)
            proposed = _Particle(free, state, jnp.asarray(True))
            threshold = jnp.log(random.uniform(random.substream(key, 0)))
            return trees.select(
                threshold < log_excess(proposed) - log_excess(particle), proposed, particle
            )

        def sweep(number: jax.Array, particles: _Particle) -> _Particle:
            keys = random.particle_keys(random.fold(key, number), jnp.arange(size))
            return jax.vmap(rejuvenate)(keys, particles)

        particles = lax.fori_loop(
            0, num_moves, sweep, particles._replace(has_moved=jnp.zeros(size, bool))
        )
        return Cloud(particles, jnp.zeros(size)), ancestors

    def state_mean(states: State, weights: jax.Array) -> PyTree:
        means = jax.vmap(
            lambda state: built.moments(state.particles, jnp.exp(state.log_weights))[0]
        )(states)
        return moments(unrolled(means, weights, built.angles()), weights)[0]

    model = FeynmanKac(lambda key, _, step: move(key, None, fresh(key), step), move)
    engine = Engine(model, jax.eval_shape(fresh, key), size, select=select)
    steps = jnp.arange(trees.num_rows(built.data), dtype=jnp.int32)
    return refuse_derivatives(_posterior(problem, engine, key, steps, state_mean), "smc_squared")


@program
def _liu_west(problem: Problem, key: jax.Array, shrinkage: jax.Array) -> PosteriorResult:
    built, prior = _inner_filter(problem), problem.prior
    inner, size = built.engine.model, built.engine.num_particles

    def initial(key: jax.Array, _: None, data: PyTree) -> Any:
        free = prior.sample(random.substream(key, 2**30))
        params = problem.params(free)
        x, log_weight = _unless_failed(params, inner.initial(key, params, data))
        return _Particle(free, x, jnp.asarray(True)), log_weight

    def move(key: jax.Array, _: None, particle: _Particle, data: PyTree) -> Any:
        params = problem.params(particle.free)
        x, log_weight = _unless_failed(params, inner.move(key, params, particle.inner, data))
        return particle._replace(inner=x), log_weight

    def log_potential(_: None, particle: _Particle, data: PyTree) -> jax.Array:
        assert inner.log_potential is not None
        params = problem.params(particle.free)
        return zero_if_failed(params, inner.log_potential(params, particle.inner, data))

    def select(key: jax.Array, _: None, cloud: Cloud, data: PyTree) -> tuple[Cloud, jax.Array]:
        particles, ancestors = _resampled(key, cloud)
        points = prior.straightened(cloud.particles.free, jax.nn.softmax(cloud.log_weights))
        mean, factor = gaussian_fit(points, cloud.log_weights)
        noise = linalg.matmul(random.normal(random.fold(key, 0), particles.free.shape), factor.T)
        points = mean + shrinkage * (points[ancestors] - mean) + jnp.sqrt(1 - shrinkage**2) * noise
        free = jax.vmap(prior.unstraightened)(points)
        is_inside = jax.vmap(prior.log_prob)(free) > -jnp.inf
        moved = _Particle(trees.select(is_inside, free, particles.free), particles.inner, is_inside)
        return Cloud(moved, jnp.zeros(size)), ancestors

    template = _Particle(
        jax.eval_shape(prior.sample, key), built.engine.template, jnp.asarray(True)
    )
    model = FeynmanKac(initial, move, inner.log_potential and log_potential)
    engine = Engine(model, template, size, select=select)
    outcome = _posterior(problem, engine, key, built.data, lambda x, w: built.moments(x, w)[0])
    return refuse_derivatives(outcome, "liu_west_filter")


def _reported(
    outcome: PosteriorResult, observations: PyTree, option: str, forgets_errors: bool
) -> PosteriorResult:
    """`option` counts the particles. Only exact moves forget each resampling's error."""
    if is_traced(outcome.ess):
        return outcome
    if outcome.impossible_step >= 0:
        raise ValueError(
            f"Every particle is impossible at step {outcome.impossible_step}. Check that row, and "
            "that prior covers values that can explain it."
        )
    checks.warn_of_failure(-1, outcome.nan_step)
    has_collapsed = warn_of_collapse(outcome.ess, len(outcome.log_weights))
    counts = np.append(np.asarray(outcome.resampled)[1:] & (not forgets_errors), True)
    error = np.sqrt(np.sum(1 / np.asarray(outcome.ess)[counts]))
    if error > _LARGEST_ERROR and not has_collapsed:
        checks.warn(
            f"The posterior means have a Monte Carlo error of {error:.2f} standard deviations or "
            f"more. Raise {option}."
        )
    if len(stuck := np.flatnonzero(outcome.resampled & (outcome.move_rate < 0.1))):
        checks.warn(
            f"Under a tenth of the parameters moved at step {stuck[0]}. Use more "
            "particles or moves."
        )
    return results.with_index(outcome, observations)


@forwarding(FILTER_OPTIONS)
def smc_squared(
    key: jax.Array,
    model: StateSpaceModel,
    prior: Any,
    observations: PyTree,
    *,
    num_particles: int = 200,
    num_param_particles: int = 1000,
    num_moves: int = 3,
    inputs: PyTree = None,
    **filter_options: Any,
) -> PosteriorResult:
    """Follow the posterior of the parameters over time, with a filter for each of their values.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        prior: A distribution over the parameters, or a pytree of distributions.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles in each filter of the state. The default is 200.
        num_param_particles: How many values of the parameters are carried. The default is 1,000.
        num_moves: The number of PMMH moves that each value makes after resampling. The default is
            3.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        filter_options: Those of `particle_filter`, but for `mesh`.

    Returns:
        A `PosteriorResult`, with the evidence and the posterior's moments after every step.

    References:
        Chopin, Jacob and Papaspiliopoulos (2013).
    """
    particles = Particles(num_particles, **filter_options)
    particles.require_one_device("smc_squared")
    particles.require_stepwise("smc_squared")
    refuse_panel(observations)
    problem = problem_for(model, prior, observations, inputs, particles)
    size = checks.positive_integer(num_param_particles, "num_param_particles", minimum=2)
    outcome = _smc_squared(
        problem, random.as_key(key), size, checks.positive_integer(num_moves, "num_moves")
    )
    return _reported(outcome, observations, "num_param_particles", forgets_errors=True)


@entry_point
def liu_west_filter(
    key: jax.Array,
    model: StateSpaceModel,
    prior: Any,
    observations: PyTree,
    *,
    num_particles: int = 10_000,
    shrinkage: float = 0.99,
    inputs: PyTree = None,
) -> PosteriorResult:
    """Filter the states and the parameters together, which is fast but approximate.

    At each resampling the parameters shrink towards their mean, and take on as much noise as
    restores their covariance. That keeps them varied, but blurs a skewed posterior and its tie to
    the state.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        prior: A distribution over the parameters, or a pytree of distributions.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles. The default is 10,000.
        shrinkage: The share of its distance from the mean that each value keeps. Nearer to 1 there
            is less bias, but more particles are needed. The default is 0.99.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A `PosteriorResult`.

    References:
        Liu and West (2001).
    """
    refuse_panel(observations)
    problem = problem_for(model, prior, observations, inputs, Particles(num_particles))
    shrinkage = checks.number_between(shrinkage, "shrinkage", 0, 1)
    outcome = _liu_west(problem, random.as_key(key), shrinkage)
    return _reported(outcome, observations, "num_particles", forgets_errors=False)
