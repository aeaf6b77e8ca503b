"""The law of the states given all the observations."""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from jsmc._data import results
from jsmc._fast import random
from jsmc._fast.columns import by_columns
from jsmc._fast.programs import program
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, trees
from jsmc._util.options import forwarding
from jsmc._util.trees import PyTree, is_traced
from jsmc.filtering.advice import known_cause, remedy
from jsmc.filtering.assembly import build, draft_for
from jsmc.filtering.batch import checked_arguments
from jsmc.filtering.rao_blackwell import unmarginalized
from jsmc.filtering.results import (
    least_ess,
    warn_of_collapse,
)
from jsmc.filtering.settings import FILTER_OPTIONS, Settings, check_method, checked_levels
from jsmc.likelihoods.choice import Candidates
from jsmc.model import StateSpaceModel
from jsmc.preparation import zero_if_failed
from jsmc.smc.weights import moments, unrolled, weighted_quantiles
from jsmc.smoothing.backward import BackwardSampling
from jsmc.smoothing.default import Run, by_default, has_density_in
from jsmc.smoothing.paths import Genealogy
from jsmc.smoothing.protocol import Smoother, Task
from jsmc.smoothing.results import Doubts, SmoothResult, has_merged, warn_of_merging

_POOLING_STREAM = 2**32 - 8


def _smooth(
    settings: Settings,
    method: Smoother | None,
    num_paths: int,
    levels: tuple[float, ...] | None,
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    draft: PyTree,
) -> tuple[SmoothResult, Doubts]:
    def summarize(particles: PyTree, weights: jax.Array) -> PyTree:
        particles = unrolled(particles, weights, built.angles())
        quantiles = levels and weighted_quantiles(particles, weights, levels)
        return *moments(particles, weights), quantiles

    built = build(unmarginalized(model), params, (observations, inputs), settings, key, draft=draft)
    task = Task(model, params, built, num_paths, summarize)
    is_fallback = method is None and not has_density_in(model, params, (observations, inputs))
    method = method or (Genealogy() if is_fallback else BackwardSampling())
    found = method.smooth(key, task)
    mean, variance, quantiles = found.summaries
    sizes = None if found.paths is None else num_paths, trees.size(built.engine.template)
    outcome = SmoothResult(
        paths=found.paths,
        mean=mean,
        variance=variance,
        quantiles=quantiles,
        quantile_levels=levels,
        method=method,
        switch_rate=found.switch_rate,
        distinct_ess=found.distinct_ess,
        merged=None if found.distinct_ess is None else has_merged(found.distinct_ess, *sizes),
        log_likelihood=zero_if_failed(params, found.final.log_normalizer),
        ess=found.diagnostics.ess,
        impossible_step=found.final.impossible_step,
        nan_step=found.final.nan_step,
    )
    ess = least_ess(found.diagnostics.ess, found.diagnostics.lookahead_ess)
    # A twisted filter seldom resamples, so its ancestral lines are the natural smoother.
    is_blind = built.engine.twist is None
    return outcome, Doubts(ess, is_fallback and is_blind, found.is_stuck & is_blind)


@functools.partial(program, static_argnums=(1, 2, 3))
def _compiled(settings: Settings, method: Any, num_paths: int, levels: Any, *arguments: Any) -> Any:
    run = functools.partial(_smooth, settings, method, num_paths, levels)
    return refuse_derivatives(by_columns(run, settings.num_particles)(*arguments), "smooth")


@forwarding(FILTER_OPTIONS)
def smooth(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_particles: int = 1000,
    num_paths: int | None = None,
    inputs: PyTree = None,
    method: Smoother | None = None,
    quantiles: Sequence[float] | None = None,
    **filter_options: Any,
) -> SmoothResult:
    """Estimate each state given all the observations, by drawing whole paths.

    Unless `method` or a filter's option is given, it uses the twisted filter where that can serve
    and the transition has no density. Outside `jit` it also tries that filter if the cloud
    collapses or the paths merge, and if they still merge, pools those of up to 64 filters. A flat
    start takes the twisted filter with any `method`.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles. The default is 1,000.
        num_paths: The number of paths to draw. The default is `num_particles`.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        method: A value from `jsmc.smoothing`. The default is `BackwardSampling`, or
            `Genealogy` where the transition has no density.
        quantiles: Levels of the smoothed quantiles to report.
        filter_options: Those of `particle_filter`, but for `mesh`.

    Returns:
        A `SmoothResult`. Outside `jit`, a warning says if the paths have merged too far to be
        trusted.

    Raises:
        ValueError: If the data's shapes do not match the model's laws, or an option is out of
            range.

    References:
        Godsill, Doucet and West (2004); Dau and Chopin (2023).

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> smoothed = jsmc.smooth(key, model, 38.0, flows, num_paths=200)
        >>> print(smoothed.paths.shape, smoothed.mean.shape)
        (200, 100) (100,)
    """
    settings = Settings(num_particles, **filter_options)
    settings.require_one_device("smooth")
    check_method(method, "method", Smoother, "come from jsmc.smoothing, such as FixedLag(20)")
    num_paths = checks.positive_integer(
        num_particles if num_paths is None else num_paths, "num_paths"
    )
    key, model, params, *data = checked_arguments(key, model, params, observations, inputs)
    levels, whole = checked_levels(quantiles), unmarginalized(model)

    def run(settings: Settings, number: int = 0) -> Run:
        own = random.fold(random.fold(key, _POOLING_STREAM), number) if number else key
        draft = draft_for(own, whole, params, data, settings)
        arguments = own, model, params, *data, draft
        outcome, doubts = _compiled(settings, method, num_paths, levels, *arguments)
        return Run(outcome, doubts, settings)

    if settings == Settings(num_particles):
        candidates = Candidates(whole, params, data, trees.num_rows(data))
        found = by_default(run, num_particles, method is not None, candidates)
    else:
        found = run(settings)
    outcome, doubts, settings = found
    failures = outcome.impossible_step, outcome.nan_step
    cause = functools.partial(known_cause, model, params, data[1], settings.proposal)
    checks.warn_of_failure(*failures, cause=cause)
    # A collapse merges the paths too, and its warning has said so.
    ways = functools.partial(remedy, settings, model, params, *data)
    is_judged = not is_traced(doubts) and 0 not in failures
    if is_judged and not warn_of_collapse(doubts.least_ess, num_particles, None, ways):
        warn_of_merging(outcome, doubts)
    return results.with_index(outcome, observations)
