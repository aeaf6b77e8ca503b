"""The law of the states given all the observations."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jsmc._data import results
from jsmc._data.results import result, static, untraced
from jsmc._fast.columns import by_columns
from jsmc._fast.programs import program
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, trees
from jsmc._util.options import forwarding
from jsmc._util.trees import PyTree, is_traced
from jsmc.filtering.advice import known_cause, remedy
from jsmc.filtering.assembly import build
from jsmc.filtering.batch import checked_arguments
from jsmc.filtering.rao_blackwell import unmarginalized
from jsmc.filtering.results import (
    is_collapsed,
    least_ess,
    quantile_columns,
    warn_of_collapse,
)
from jsmc.filtering.settings import FILTER_OPTIONS, Settings, check_method, checked_levels
from jsmc.likelihoods.choice import Candidates, Pilot, has_derivatives
from jsmc.model import StateSpaceModel
from jsmc.planning.cost import Form
from jsmc.preparation import zero_if_failed
from jsmc.proposals import Twisted
from jsmc.smc.weights import moments, unrolled, weighted_quantiles
from jsmc.smoothing.backward import BackwardSampling, has_density
from jsmc.smoothing.paths import Genealogy
from jsmc.smoothing.protocol import Smoothed, Smoother, Task

# On Gaussian models, this many leave any such error unreported in at most one run of fifty.
_MOST_EXPECTED_ERRORS = 0.2
_ONLY_GENEALOGY = (
    "so the paths are the particles' genealogy, which thins out at early steps. Choose "
    "smoothing.Genealogy() to accept that, or smoothing.FixedLag(lag)."
)


@result
class SmoothResult:
    """Draws of the whole path of T states, and their summaries.

    Attributes:
        paths: Equally weighted paths, with each array of shape ``(num_paths, T, ...)``. It is None
            for `FixedLag`.
        mean: The smoothed mean: a pytree like the state, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes.
        quantiles: If asked for, the quantiles, with each array of shape ``(T, levels, ...)``.
        quantile_levels: The levels of the quantiles, as a tuple, or None.
        method: The smoother that ran.
        switch_rate: At each step, the share of paths that left their own ancestor. Near zero, the
            paths are no better than the genealogy.
        log_likelihood: A scalar: the forward filter's estimate.
        ess: ``(T,)``: the forward filter's effective sample size.
        impossible_step: The first step that no particle could explain, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        distinct_ess: At each step, the effective number of different particles that the paths pass
            through. The variance there has a relative error of about ``sqrt(2 / distinct_ess)``,
            and is too small if only a few are left.
        merged: Whether `distinct_ess` is so low that some standard deviation may be off by a factor
            of 1.5.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    paths: PyTree
    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    quantile_levels: tuple[float, ...] | None = static()
    method: Smoother = static()
    switch_rate: jax.Array | None
    log_likelihood: jax.Array
    ess: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    distinct_ess: jax.Array | None = None
    merged: jax.Array | None = None
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        quantiles = quantile_columns(self.quantiles, self.quantile_levels)
        return results.dataframe(
            self.index, self.ess.shape[-1], mean=self.mean, variance=self.variance, **quantiles
        )


def _has_merged(found: Smoothed, task: Task) -> jax.Array:
    """From the expected number of standard deviations that come out under 2/3 of the truth."""
    assert found.distinct_ess is not None
    # Few paths are the user's choice; what counts is the number of particles that they draw on.
    chosen = 0.0 if found.paths is None else 1 / task.num_paths
    sizes = 1 / jnp.maximum(1 / found.distinct_ess - chosen, 1e-9)
    # The chi-squared CDF, by Wilson and Hilferty's cube root.
    freedom = jnp.maximum(sizes - 1, 0.5)
    variance = 2 / (9 * freedom)
    chances = ndtr((jnp.cbrt(sizes / freedom / 1.5**2) - 1 + variance) / jnp.sqrt(variance))
    return chances.sum() * trees.size(task.filter.engine.template) > _MOST_EXPECTED_ERRORS


class _Doubts(NamedTuple):
    """What the warnings need, beyond the result."""

    least_ess: jax.Array
    lacks_density: Any
    is_stuck: Any


def _warn_of_merging(outcome: SmoothResult, doubts: _Doubts) -> None:
    message = ""
    if doubts.lacks_density:
        message = f"model.transition has no density, {_ONLY_GENEALOGY} "
    elif doubts.is_stuck:
        cause = "No path could leave its ancestor, as when the noise is singular"
        message = f"{cause}, {_ONLY_GENEALOGY} "
    if outcome.merged and outcome.nan_step < 0:
        sizes = np.asarray(outcome.distinct_ess)
        message += (
            f"The paths have merged, down to about {sizes.min():.0f} different particles at step "
            f"{sizes.argmin()}. Where distinct_ess is that low, the variances are unreliable, and "
            "mostly too small. Use more particles or smoothing.ExactBackwardSampling(); "
            "for FixedLag, a shorter lag."
        )
    if message:
        checks.warn(message.rstrip())


def _num_faults(outcome: SmoothResult, doubts: _Doubts, settings: Settings) -> float:
    if not np.isfinite(outcome.log_likelihood):
        return np.inf
    return int(is_collapsed(doubts.least_ess, settings.num_particles).sum()) + bool(outcome.merged)


def _candidates(model: StateSpaceModel, params: PyTree, *data: PyTree) -> Candidates:
    return Candidates(unmarginalized(model), params, data, trees.num_rows(data))


def _may_twist(outcome: SmoothResult, doubts: _Doubts, settings: Settings, *problem: Any) -> bool:
    """The bootstrap filter's own run is the pilot, by which the chooser of likelihoods decides."""
    if not 0 < _num_faults(outcome, doubts, settings) < np.inf:
        return False
    candidates = _candidates(*problem)
    share = np.mean(is_collapsed(doubts.least_ess, settings.num_particles))
    # A twist may take a lasting shift for a run of outliers, and nothing here would show it.
    return (
        candidates.may_twist(Pilot(settings.num_particles, 0.0, float(share)), -np.inf)
        and not cast(Form, candidates.form).has_heavy_tails
        and has_derivatives(*candidates.problem)
    )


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
) -> tuple[SmoothResult, _Doubts]:

    def summarize(particles: PyTree, weights: jax.Array) -> PyTree:
        particles = unrolled(particles, weights, built.angles())
        quantiles = levels and weighted_quantiles(particles, weights, levels)
        return *moments(particles, weights), quantiles

    built = build(unmarginalized(model), params, (observations, inputs), settings, key)
    task = Task(model, params, built, num_paths, summarize)
    is_fallback = method is None and not has_density(task)
    method = method or (Genealogy() if is_fallback else BackwardSampling())
    found = method.smooth(key, task)
    mean, variance, quantiles = found.summaries
    outcome = SmoothResult(
        paths=found.paths,
        mean=mean,
        variance=variance,
        quantiles=quantiles,
        quantile_levels=levels,
        method=method,
        switch_rate=found.switch_rate,
        distinct_ess=found.distinct_ess,
        merged=None if found.distinct_ess is None else _has_merged(found, task),
        log_likelihood=zero_if_failed(params, found.final.log_normalizer),
        ess=found.diagnostics.ess,
        impossible_step=found.final.impossible_step,
        nan_step=found.final.nan_step,
    )
    ess = least_ess(found.diagnostics.ess, found.diagnostics.lookahead_ess)
    # A twisted filter seldom resamples, so its ancestral lines are the natural smoother.
    return outcome, _Doubts(ess, is_fallback and built.engine.twist is None, found.is_stuck)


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

    If the cloud collapses or the paths merge, and neither `method` nor a filter's option is given,
    it tries again with the twisted filter where that can serve. It cannot under `jit`.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles. The default is 1,000.
        num_paths: The number of paths to draw. The default is `num_particles`.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        method: A value from `jsmc.smoothing`. The default is `BackwardSampling`, or, with a
            warning, `Genealogy` where the transition has no density.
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
    arguments = checked_arguments(key, model, params, observations, inputs)
    levels = checked_levels(quantiles)
    if settings == Settings(num_particles) and _candidates(*arguments[1:]).starts_flat:
        settings = Settings(num_particles, proposal=Twisted())
    outcome, doubts = _compiled(settings, method, num_paths, levels, *arguments)
    is_left_open = method is None and settings == Settings(num_particles)
    if (
        is_left_open
        and not is_traced(doubts)
        and _may_twist(outcome, doubts, settings, *arguments[1:])
    ):
        twisted = Settings(num_particles, proposal=Twisted())
        with contextlib.suppress(checks.UnsuitableError):
            other = _compiled(twisted, method, num_paths, levels, *arguments)
            if _num_faults(other[0], other[1], twisted) < _num_faults(outcome, doubts, settings):
                (outcome, doubts), settings = other, twisted
    failures = outcome.impossible_step, outcome.nan_step
    cause = functools.partial(known_cause, model, arguments[2], arguments[4], settings.proposal)
    checks.warn_of_failure(*failures, cause=cause)
    # A collapse merges the paths too, and its warning has said so.
    ways = functools.partial(remedy, settings, *arguments[1:])
    is_judged = not is_traced(doubts) and 0 not in failures
    if is_judged and not warn_of_collapse(doubts.least_ess, num_particles, None, ways):
        _warn_of_merging(outcome, doubts)
    return results.with_index(outcome, observations)
