"""Posteriors and their evidence, global maxima and rare events."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._data import convert
from jsmc._util import checks
from jsmc._util.options import entry_point, forwarding, options_of
from jsmc._util.trees import PyTree
from jsmc.samplers.schedules import Annealing, NestedSets, Tempering
from jsmc.samplers.sequence import SamplerResult, options_from, sample


@entry_point
def tempered_smc(
    key: jax.Array,
    prior: Any,
    log_likelihood_fn: Callable[..., Any],
    *,
    num_particles: int = 10_000,
    batches: PyTree = None,
    kernel: Callable[..., Any] | None = None,
    num_moves: int | None = None,
    chain_length: int | None = None,
    ess_fraction: float = 0.5,
    max_steps: int = 1000,
) -> SamplerResult:
    """Sample a posterior and estimate its evidence, by raising the likelihood's power from 0 to 1.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        prior: A distribution over the parameters, or a pytree of distributions.
        log_likelihood_fn: A function ``(params)`` that returns a scalar. With `batches` it is
            ``(params, batch)``.
        num_particles: The number of particles. The default is 10,000.
        batches: Data with a batch on each row of its first axis, to be added one by one. Level k is
            then the posterior given the first k.
        kernel: ``(log_density, particles)`` gives a sampler with BlackJAX's interface, tuned on the
            equally weighted particles. Both are on the parameters' own scale, except that a simplex
            or the like is unconstrained for a kernel that would leave it. The default move tunes
            itself.
        num_moves: Moves between kept states; by default tuned, or 1 with `kernel`.
        chain_length: States kept from each resampled particle; 1 is ordinary resampling. By default
            as many as leave 200 chains, up to 20.
        ess_fraction: The share of the sample that each stage's weights keep. The default is 0.5.
        max_steps: The most stages. The default is 1,000.

    Returns:
        A `SamplerResult`. A warning says if it is not `reliable`.

    References:
        Del Moral, Doucet and Jasra (2006); Dau and Chopin (2022).

    Examples:
        >>> prior = jsmc.distributions.Normal(0.0, 1.0)
        >>> found = jsmc.tempered_smc(jax.random.key(0), prior, lambda x: -((x - 2) ** 2) / 2)
        >>> print(f"{found.mean:.0f}")
        1
    """
    options = options_from(num_particles, kernel, num_moves, chain_length, ess_fraction, max_steps)
    batches = convert.as_inputs(batches)
    schedule = Tempering(1 if batches is None else convert.common_length(batches=batches))
    return sample(key, prior, log_likelihood_fn, "log_likelihood_fn", batches, schedule, options)


@forwarding(options_of(options_from))
def anneal(
    key: jax.Array,
    prior: Any,
    objective_fn: Callable[[PyTree], Any],
    *,
    tolerance: float = 1e-4,
    **sampler_options: Any,
) -> SamplerResult:
    """Seek the global maximum of a function over the support of a prior.

    One run cannot tell a local maximum from the global one, so compare a few keys.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        prior: A distribution over the parameters, or a pytree of distributions.
        objective_fn: A function ``(params)`` that returns the scalar to maximise.
        tolerance: The search ends when the particles' values lie, on average, this near to their
            best. The default is 0.0001.
        sampler_options: Any options of `tempered_smc`.

    Returns:
        A `SamplerResult`, whose `best` is the highest point found. Its `reliable` is None.
    """
    schedule = Annealing(checks.number_between(tolerance, "tolerance", 1e-30))
    outcome = sample(
        key, prior, objective_fn, "objective_fn", None, schedule, options_from(**sampler_options)
    )
    return dataclasses.replace(outcome, reliable=None)


@forwarding(options_of(options_from))
def rare_event(
    key: jax.Array,
    prior: Any,
    score_fn: Callable[[PyTree], Any],
    *,
    threshold: float,
    **sampler_options: Any,
) -> SamplerResult:
    """Estimate the probability that a score exceeds a threshold, through nested sets.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        prior: A distribution over the parameters, or a pytree of distributions.
        score_fn: A function of a draw from `prior` that returns a scalar.
        threshold: The event is ``score_fn(x) > threshold``.
        sampler_options: Any options of `tempered_smc`.

    Returns:
        A `SamplerResult`, whose `log_evidence` is the log of the probability, and whose `particles`
        are a sample of the event.

    References:
        Cérou, Del Moral, Furon and Guyader (2012).
    """
    schedule = NestedSets(jnp.asarray(threshold, float))
    return sample(key, prior, score_fn, "score_fn", None, schedule, options_from(**sampler_options))
