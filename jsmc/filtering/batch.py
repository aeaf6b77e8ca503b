"""Filtering a whole series."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._data import convert, results
from jsmc._data.memory import labelled
from jsmc._data.panels import Panel
from jsmc._fast import random
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.filtering import untwisting
from jsmc.filtering.advice import known_cause, remedy
from jsmc.filtering.panels import total_log_likelihood
from jsmc.filtering.results import FilterResult, warn_of_trouble
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import Outputs, Settings, outputs_from
from jsmc.gradients.protocol import Estimator
from jsmc.model import StateSpaceModel, check_model
from jsmc.past import series_for
from jsmc.preparation import prepared
from jsmc.resampling.rules import Rule
from jsmc.resampling.schemes import Resampler

_BLIND_STREAM = 2**32 - 7


def checked_arguments(
    key: Any, model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> tuple[jax.Array, StateSpaceModel, PyTree, PyTree, PyTree]:
    """The arguments that every particle method starts with, checked and cleaned."""
    key = random.as_key(key)
    check_model(model)
    params = prepared(model, convert.as_params(params))
    return key, model, params, *series_for(model, params, observations, inputs)


def _warn(
    outcome: FilterResult, settings: Settings, model: StateSpaceModel, params: PyTree, *data: PyTree
) -> None:
    warn_of_trouble(
        outcome,
        settings.proposal is not None,
        lambda: known_cause(model, params, data[1], settings.proposal),
        lambda: remedy(settings, model, params, *data),
    )


@entry_point
def particle_filter(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_particles: int = 1000,
    inputs: PyTree = None,
    proposal: Any = None,
    lookahead: Any = None,
    resampler: Resampler = resampling.systematic,
    resample_when: Rule | None = None,
    quasi_random: bool = False,
    gradient: Estimator | None = None,
    mesh: Mesh | None = None,
    quantiles: Sequence[float] | None = None,
    summary: Callable[[PyTree, jax.Array], PyTree] | None = None,
    history: bool = False,
) -> FilterResult:
    """Estimate the likelihood, and each state given the observations up to its step.

    By default this is the bootstrap filter (Gordon, Salmond and Smith 1993), which serves any model
    that can be simulated. It works under `jit`, `vmap` and `grad`.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles. The default is 1,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        proposal: How particles move: a value from `jsmc.proposals`, or a function
            ``(params, x, y, u)`` that returns the law of the next state. The default is the model's
            own transition.
        lookahead: For an auxiliary filter (Pitt and Shephard 1999): True, or a function
            ``(params, x, y, u)`` that guesses the log-density of `y` from the state before it.
        resampler: A scheme from `jsmc.resampling`, or a function like one.
        resample_when: A rule from `jsmc.resampling`; by default ``ess_below(0.5)``.
        quasi_random: Whether to use sequential quasi-Monte Carlo, which needs draws with an inverse
            CDF. The default is False.
        gradient: How derivatives are estimated, from `jsmc.gradients`; by default the least noisy
            consistent way that the model allows.
        mesh: A `jax.sharding.Mesh` of devices to split the particles over, or None.
        quantiles: The levels of the quantiles to report, such as ``(0.05, 0.95)``, or None.
        summary: A function ``(particles, weights)`` whose value is reported at each step, or None.
        history: Whether to keep every step's particles, in memory that grows with the series. The
            default is False.

    Returns:
        A `FilterResult`. Outside `jit`, a warning says if the filter failed or its particles
        collapsed.

    Raises:
        ValueError: If the data's shapes do not match the model's laws, or an option is out of
            range.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> filtered = jsmc.particle_filter(key, model, 38.0, flows, quantiles=(0.05, 0.95))
        >>> print(filtered.mean.shape, filtered.quantiles.shape)
        (100,) (100, 2)
    """
    settings = Settings(
        num_particles,
        proposal=proposal,
        lookahead=lookahead,
        resampler=resampler,
        resample_when=resample_when,
        quasi_random=quasi_random,
        gradient=gradient,
        mesh=mesh,
    )
    outputs = outputs_from(settings, quantiles, summary, history)
    arguments = checked_arguments(key, model, params, observations, inputs)
    outcome = run_filter(*arguments, settings, outputs)
    if outcome.untwisted_ess is not None:
        blind = run_filter(
            random.fold(arguments[0], _BLIND_STREAM),
            *arguments[1:],
            dataclasses.replace(settings, proposal=None),
            dataclasses.replace(outputs, history=False),
        )
        outcome = untwisting.mended(outcome, blind, arguments[3])
    _warn(outcome, settings, *arguments[1:])
    return labelled(outcome, arguments[-2:], results.index_of(observations))


@entry_point
def log_likelihood(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_particles: int = 1000,
    inputs: PyTree = None,
    proposal: Any = None,
    lookahead: Any = None,
    resampler: Resampler = resampling.systematic,
    resample_when: Rule | None = None,
    quasi_random: bool = False,
    gradient: Estimator | None = None,
    mesh: Mesh | None = None,
) -> jax.Array:
    """Estimate the log-likelihood by a particle filter, in a form that JAX can differentiate.

    This is the log-likelihood of `particle_filter`, without the summaries. `jax.grad` and `jax.jvp`
    of it estimate the score, with respect to `params`, `inputs` and any values that the model
    closes over. Second derivatives are refused.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing. Or a `Panel`, whose series are added up.
        num_particles: The number of particles. The default is 1,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        proposal: How particles move: a value from `jsmc.proposals`, or a function
            ``(params, x, y, u)`` that returns the law of the next state. The default is the model's
            own transition.
        lookahead: For an auxiliary filter: True, or a function ``(params, x, y, u)`` that guesses
            the log-density of `y` from the state before it.
        resampler: A scheme from `jsmc.resampling`, or a function like one. The default is
            systematic.
        resample_when: A rule from `jsmc.resampling`. The default is ``ess_below(0.5)``.
        quasi_random: Whether to use sequential quasi-Monte Carlo, which needs draws with an inverse
            CDF. The default is False.
        gradient: An estimator of derivatives from `jsmc.gradients`. The default is the least noisy
            consistent one that the model allows.
        mesh: A `jax.sharding.Mesh` of devices to split the particles over, or None.

    Returns:
        A scalar: the log of an unbiased estimate of the likelihood.

    Raises:
        ValueError: If the data's shapes do not match the model's laws, or an option is out of
            range.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> score = jax.grad(lambda sd: jsmc.log_likelihood(key, model, sd, flows))
        >>> print(score(100.0) < 0)  # the maximum is near 38
        True
    """
    settings = Settings(
        num_particles,
        proposal=proposal,
        lookahead=lookahead,
        resampler=resampler,
        resample_when=resample_when,
        quasi_random=quasi_random,
        gradient=gradient,
        mesh=mesh,
    )
    if isinstance(observations, Panel):
        return total_log_likelihood(key, model, params, observations, inputs, settings)
    arguments = checked_arguments(key, model, params, observations, inputs)
    outcome = run_filter(*arguments, settings, Outputs(moments=False))
    _warn(outcome, settings, *arguments[1:])
    return outcome.log_likelihood
