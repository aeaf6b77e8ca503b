"""Filtering a whole series."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._fast import random
from jsmc._util import convert, results
from jsmc._util.options import entry_point
from jsmc._util.tables.memory import labelled
from jsmc._util.trees import PyTree
from jsmc.filtering import untwisting
from jsmc.filtering.results import FilterResult, warn_of_trouble
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import Outputs, Settings, outputs_from
from jsmc.gradients.protocol import Estimator
from jsmc.model import StateSpaceModel, check_model
from jsmc.resampling.rules import Rule
from jsmc.resampling.schemes import Resampler

_BLIND_STREAM = 2**32 - 7


def prepared(
    key: Any, model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> tuple[jax.Array, StateSpaceModel, PyTree, PyTree, PyTree]:
    """The arguments that every particle method starts with, checked and cleaned."""
    key = random.as_key(key)
    check_model(model)
    return key, model, convert.as_params(params), *convert.as_series(observations, inputs)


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
    """Filter `observations`; by default with the bootstrap filter (Gordon et al. 1993).

    Args:
        key: A JAX random key.
        model: The model.
        params: Any pytree, passed to the model's functions with its numbers as floats.
        observations: A pytree with time first. NaN marks a missing component.
        num_particles: How many particles to run.
        inputs: A pytree with time first; row t is the model's `u` at step t.
        proposal: A value from `jsmc.proposals`, or a function ``(params, x, y, u)`` that gives
            the law of the next state.
        lookahead: For an auxiliary filter (Pitt and Shephard 1999): True, or a function
            ``(params, x, y, u)`` that guesses the log-density of `y` from the state before it.
        resampler: A scheme from `jsmc.resampling`, or a function like one.
        resample_when: A rule from `jsmc.resampling`; by default ``ess_below(0.5)``.
        quasi_random: Use sequential quasi-Monte Carlo. Draws must have an inverse CDF.
        gradient: How derivatives are estimated, from `jsmc.gradients`; by default the least
            noisy consistent way that the model allows.
        mesh: Devices to split the particles over.
        quantiles: Levels of the filtered quantiles to report.
        summary: A function ``(particles, weights)`` of each step's cloud, to report.
        history: Keep every step's cloud, in memory that grows with the series.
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
    arguments = prepared(key, model, params, observations, inputs)
    outcome = run_filter(*arguments, settings, outputs)
    if outcome.untwisted_ess is not None:
        blind = run_filter(
            random.fold(arguments[0], _BLIND_STREAM),
            *arguments[1:],
            dataclasses.replace(settings, proposal=None),
            dataclasses.replace(outputs, history=False),
        )
        outcome = untwisting.mended(outcome, blind, arguments[3])
    warn_of_trouble(outcome, proposal is not None, may_twist=True)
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
    """The log-likelihood of `particle_filter`, with the same options and no summaries.

    `jax.grad` and `jax.jvp` of it estimate the score, with respect to `params`, `inputs` and
    values that the model closes over. Second derivatives are refused.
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
    arguments = prepared(key, model, params, observations, inputs)
    outcome = run_filter(*arguments, settings, Outputs(moments=False))
    warn_of_trouble(outcome, proposal is not None, may_twist=True)
    return outcome.log_likelihood
