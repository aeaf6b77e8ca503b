"""Particle MCMC (Andrieu, Doucet and Holenstein 2010)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._data.panels import Panel, refuse_panel
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util import checks
from jsmc._util.options import entry_point, forwarding
from jsmc._util.trees import PyTree, row, take
from jsmc.bayes.adaptive import sampling, structure
from jsmc.bayes.chains import (
    Chain,
    checked_start,
    first_chains,
    metropolis,
    run_chains,
    warn_if_unmixed,
)
from jsmc.bayes.problem import Problem, leaves_read, problem_for
from jsmc.bayes.results import ChainResult, named_by
from jsmc.distributions import Categorical
from jsmc.filtering.rao_blackwell import unmarginalized
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.likelihoods.choice import named
from jsmc.likelihoods.particles import Particles, chosen_likelihood
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import (
    StateSpaceModel,
    check_model,
    initial_law,
    needed_by,
    observation_log_prob,
    transition_law,
)
from jsmc.resampling.schemes import draw_ancestors
from jsmc.smc.general import trace_back
from jsmc.smc.state import Cloud, Move

# Given the path, the parameters' density is cheap, so they move several times per sweep.
_MOVES_PER_SWEEP = 10
_DEFAULT_PARTICLES = 300


def marginal_step(problem: Problem, key: jax.Array, chain: Chain, is_warmup: jax.Array) -> Any:
    estimate = functools.partial(problem.log_likelihood, random.fold(key, 2))
    return metropolis(key, chain, problem.prior, estimate, ~is_warmup)


def _of_panel(
    key: jax.Array,
    problem: Problem,
    start: PyTree,
    num_samples: int,
    num_chains: int,
    num_warmup: int,
    mesh: Mesh | None,
    progress: bool | None,
    resume: ChainResult | None,
) -> ChainResult:
    """A step for all the series together would be refused as soon as any one of them objects."""
    num_samples = checks.positive_integer(num_samples, "num_samples")
    if resume is None:
        count = checks.positive_integer(num_chains, "num_chains")
        points = structure.first_points(problem, key, count)
        if start is not None:
            points[:] = problem.prior.unconstrain(checked_start(problem, start))
        options = checks.positive_integer(num_warmup, "num_warmup", minimum=0), mesh, progress
        given, is_read = named(problem.likelihood), leaves_read(problem)
        chains = sampling.started(
            problem, given, key, is_read, points, *options, has_gradient=False
        )
    elif isinstance(getattr(resume, "state", None), sampling.Adapted):
        chains = sampling.resumed(resume.state, problem, mesh)
    else:
        raise TypeError("resume must be an earlier result of this call, on the same panel.")
    return sampling.sampled(chains, num_samples, resume, mesh, progress)


@forwarding(FILTER_OPTIONS)
def pmmh(
    key: jax.Array,
    model: StateSpaceModel,
    prior: Any,
    observations: PyTree,
    *,
    likelihood: Likelihood | None = None,
    num_particles: int = _DEFAULT_PARTICLES,
    num_samples: int = 2000,
    num_chains: int = 4,
    num_warmup: int = 1000,
    inputs: PyTree = None,
    start: PyTree = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    resume: ChainResult | None = None,
    **filter_options: Any,
) -> ChainResult:
    """Draw from the posterior of the parameters by particle marginal Metropolis-Hastings.

    The draws are exact for any number of particles. `sample_posterior` usually gives more of them
    in the same time, and needs no tuning. Ctrl-C returns the draws so far. In a panel, each series
    takes or leaves a step of its own parameters, and the shared ones move in turn with those.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        prior: A distribution over the parameters, or a pytree of distributions.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing. Or a `Panel`.
        likelihood: From `jsmc.likelihoods`, in place of the filter options.
        num_particles: The number of particles. It is best where the log-likelihood's standard
            deviation is near 1; see `choose_num_particles`. The default is 300.
        num_samples: Draws per chain to keep, or to add to those of `resume`. The default is 2,000.
        num_chains: The number of chains. The default is 4.
        num_warmup: Earlier draws, which tune the proposals and are dropped. The default is 1,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        start: Parameters to start from; by default the best of a few draws from `prior`.
        mesh: Devices to deal the chains out to.
        progress: Whether to show a progress bar. By default it is shown on a terminal or in a
            notebook.
        resume: An earlier result of the same call, to go on from.
        filter_options: Any other options of `particle_filter`, such as `proposal`.

    Returns:
        A `ChainResult`. A warning says if the chains have not mixed.

    Raises:
        ValueError: If the prior does not match the parameters, or the likelihood is never finite.

    References:
        Andrieu, Doucet and Holenstein (2010).
    """
    particles = Particles(num_particles, **filter_options)
    likelihood = chosen_likelihood(likelihood, particles, Particles(_DEFAULT_PARTICLES))
    problem = problem_for(model, prior, observations, inputs, likelihood)
    if isinstance(observations, Panel):
        counts = num_samples, num_chains, num_warmup
        found = _of_panel(random.as_key(key), problem, start, *counts, mesh, progress, resume)
        warn_if_unmixed(found := named_by(found, observations, problem.data))
        return found
    begin = functools.partial(first_chains, problem, key, start, num_chains, mesh)
    return run_chains(
        marginal_step, problem, begin, num_samples, num_warmup, progress, mesh, resume
    )


def _sweep(problem: Problem, key: jax.Array, params: PyTree, reference: PyTree) -> PyTree:
    """A path from the filter conditioned on `reference`, or from the plain one if that is None."""
    model, built = problem.model, problem.filter_at(params)
    engine, size = built.engine, built.engine.num_particles

    def select(
        key: jax.Array, params: PyTree, cloud: Cloud, data: PyTree
    ) -> tuple[Cloud, jax.Array]:
        _, u, kept = data
        log_densities = jax.vmap(
            lambda x: transition_law(model, params, x, u).log_prob_of_draw(kept)
        )(cloud.particles)
        own = Categorical(cloud.log_weights + log_densities).sample(random.substream(key, 0))
        # Without a finite density, as for singular noise, the reference keeps its own past.
        own = jnp.where(jnp.isfinite(log_densities[-1]) & (own >= 0), own, size - 1)
        ancestors = jnp.append(
            draw_ancestors(resampling.multinomial, key, cloud.log_weights, size - 1), own
        )
        return Cloud(take(cloud.particles, ancestors), jnp.zeros(size)), ancestors

    def amend(move: Move) -> Cloud:
        y, u, kept = move.data
        last = Cloud(kept, observation_log_prob(model, move.params, kept, y, u))
        return jax.tree.map(lambda leaf, value: leaf.at[-1].set(value), move.weighted, last)

    data = built.data
    if reference is not None:
        engine, data = (
            dataclasses.replace(engine, select=select, amend=amend),
            data._replace(plan=reference),
        )
    with needed_by("particle_gibbs", "model.transition", "Use pmmh."):
        final, _, history = engine.run(
            engine.init(key), params, data, lambda s, info: (s.particles, info.ancestors)
        )
    end = Categorical(final.relative_log_weights).sample(random.fold(key, 2**31))
    return trace_back(history, jnp.maximum(end, 0))


def _joint_log_density(problem: Problem, path: PyTree, free: jax.Array) -> jax.Array:
    model, params = problem.model, problem.params(free)
    observations, inputs, _ = problem.filter_at(params).data
    with needed_by("particle_gibbs", "model.initial", "Use pmmh."):
        first = initial_law(model, params, row(inputs, 0)).log_prob_of_draw(row(path, 0))
    later = jax.vmap(
        lambda x, following, u: transition_law(model, params, x, u).log_prob_of_draw(following)
    )(row(path, slice(None, -1)), *row((path, inputs), slice(1, None)))
    seen = jax.vmap(functools.partial(observation_log_prob, model, params))(
        path, observations, inputs
    )
    return first + later.sum() + seen.sum()


def _gibbs_step(problem: Problem, key: jax.Array, chain: Chain, is_warmup: jax.Array) -> Any:
    path = _sweep(problem, random.fold(key, 0), problem.params(chain.free), chain.path)
    log_density = functools.partial(_joint_log_density, problem, path)
    chain = dataclasses.replace(chain, path=path, log_likelihood=log_density(chain.free))

    def move(chain: Chain, number: jax.Array) -> tuple[Chain, jax.Array]:
        # The path confines the parameters far more than their posterior does, by an unknown
        # factor, so the steps run through a range of sizes.
        narrowed = dataclasses.replace(chain, covariance=chain.covariance * 0.25 ** (number % 5))
        moved, accepted = metropolis(
            random.fold(key, number + 1), narrowed, problem.prior, log_density, False
        )
        return dataclasses.replace(moved, covariance=chain.covariance), accepted

    chain, accepted = lax.scan(move, chain, jnp.arange(_MOVES_PER_SWEEP))
    return chain, accepted.mean()


@program
def _with_paths(problem: Problem, chains: Chain) -> Chain:
    def begin(chain: Chain) -> PyTree:
        key = random.fold(random.from_words(chain.key_data), 2**32 - 1)
        return _sweep(problem, key, problem.params(chain.free), None)

    return dataclasses.replace(chains, path=lax.map(begin, chains))


@entry_point
def particle_gibbs(
    key: jax.Array,
    model: StateSpaceModel,
    prior: Any,
    observations: PyTree,
    *,
    num_particles: int = 50,
    num_samples: int = 2000,
    num_chains: int = 4,
    num_warmup: int = 1000,
    inputs: PyTree = None,
    start: PyTree = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    resume: ChainResult | None = None,
) -> ChainResult:
    """Draw the parameters and the states together, by particle Gibbs with ancestor sampling.

    It needs few particles, but the initial law and the transition must have densities.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        prior: A distribution over the parameters, or a pytree of distributions.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles. The default is 50.
        num_samples: The number of draws to keep from each chain, or to add to those of `resume`.
            The default is 2,000.
        num_chains: The number of chains. The default is 4.
        num_warmup: The number of earlier draws, which tune the proposals and are dropped. The
            default is 1,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        start: Parameters to start from. By default each chain takes the best of a few draws from
            `prior`.
        mesh: A mesh of devices to share the chains among, or None.
        progress: Whether to show a progress bar. By default it is shown on a terminal or in a
            notebook.
        resume: An earlier result of the same call, to go on from.

    Returns:
        A `ChainResult`, whose `states` holds a path for each draw. A warning says if the chains
        have not mixed.

    Raises:
        ValueError: If the prior does not match the parameters, or the likelihood is never finite.

    References:
        Lindsten, Jordan and Schön (2014).
    """
    num_particles = checks.positive_integer(num_particles, "num_particles", minimum=2)
    particles = Particles(num_particles, resample_when=resampling.always)
    check_model(model)
    refuse_panel(observations)
    problem = problem_for(unmarginalized(model), prior, observations, inputs, particles)

    def begin() -> Chain:
        return _with_paths(problem, first_chains(problem, key, start, num_chains, mesh))

    return run_chains(_gibbs_step, problem, begin, num_samples, num_warmup, progress, mesh, resume)
