"""The law of the states given all the observations."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jsmc import _checks, _results, _trees
from jsmc._columns import by_columns
from jsmc._derivatives import refuse_derivatives
from jsmc._results import result, static, untraced
from jsmc._trees import PyTree, is_traced, row
from jsmc.filtering.batch import prepared
from jsmc.filtering.results import quantile_columns, warn_of_collapse
from jsmc.filtering.run import check_history_fits
from jsmc.filtering.settings import Settings, build, checked_levels, settings_from
from jsmc.model import StateSpaceModel, inspect_law, transition_law
from jsmc.smc.weights import moments, weighted_quantiles
from jsmc.smoothing.backward import sample_paths
from jsmc.smoothing.fixed_lag import fixed_lag_summaries
from jsmc.smoothing.methods import BackwardSampling, FixedLag, Genealogy, Method

_ALTERNATIVES = "Use method=smoothing.FixedLag(lag), which keeps no history, or fewer particles."


@result
class SmoothResult:
    """Draws of the whole path, and their summaries.

    Attributes:
        paths: Equally weighted, with the path on the first axis and time on the second; None
            for `FixedLag`.
        mean: The smoothed mean, with time first.
        variance: The smoothed variance of each component.
        quantiles: On request, with the levels on the second axis.
        quantile_levels: Those levels.
        method: The method that ran.
        switch_rate: At each step, the share of paths that left their own ancestor. Near zero,
            the paths are no better than the genealogy.
        log_likelihood: The forward filter's, as are the fields below.
    """

    paths: PyTree
    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    quantile_levels: tuple[float, ...] | None = static()
    method: Method = static()
    switch_rate: jax.Array | None
    log_likelihood: jax.Array
    ess: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        quantiles = quantile_columns(self.quantiles, self.quantile_levels)
        return _results.dataframe(
            self.index, self.ess.shape[-1], mean=self.mean, variance=self.variance, **quantiles
        )


def _smooth(
    settings: Settings,
    method: Method | None,
    num_paths: int,
    levels: tuple[float, ...] | None,
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    *series: PyTree,
) -> SmoothResult:
    built = build(model, params, series, settings)
    template, u = built.engine.template, row(series[1], 0)
    has_density = inspect_law(lambda x: transition_law(model, params, x, u).has_density, template)
    method = method or (BackwardSampling() if has_density else Genealogy())
    if not has_density and not isinstance(method, Genealogy | FixedLag):
        raise TypeError(
            f"method={method} needs a density, which model.transition lacks. "
            "Use smoothing.Genealogy() or smoothing.FixedLag(lag)."
        )

    def summarize(particles: PyTree, weights: jax.Array) -> PyTree:
        return *moments(particles, weights), levels and weighted_quantiles(
            particles, weights, levels
        )

    paths = switch_rate = None
    if isinstance(method, FixedLag):
        final, diagnostics, summaries = fixed_lag_summaries(
            key, built, params, method.lag, summarize
        )
    else:
        path_bytes = 2 * num_paths * _trees.num_rows(series) * _trees.num_bytes(template)
        check_history_fits(built, "The history", _ALTERNATIVES, extra_bytes=path_bytes)
        final, diagnostics, steps, switch_rate = sample_paths(
            key, built, model, params, method, num_paths
        )
        # After a NaN the ancestry is meaningless, however plausible its states look.
        steps = jax.tree.map(lambda x: _trees.invalid_where(final.nan_step >= 0, x), steps)
        weights = jnp.where(final.nan_step >= 0, jnp.nan, jnp.ones(num_paths))
        summaries = jax.lax.map(lambda particles: summarize(particles, weights), steps)
        paths = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), steps)
    return SmoothResult(
        paths=paths,
        mean=summaries[0],
        variance=summaries[1],
        quantiles=summaries[2],
        quantile_levels=levels,
        method=method,
        switch_rate=switch_rate,
        log_likelihood=final.log_normalizer,
        ess=diagnostics.ess,
        impossible_step=final.impossible_step,
        nan_step=final.nan_step,
    )


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _compiled(settings: Settings, method: Any, num_paths: int, levels: Any, *arguments: Any) -> Any:
    run = functools.partial(_smooth, settings, method, num_paths, levels)
    return refuse_derivatives(by_columns(run, settings.num_particles)(*arguments), "smooth")


def smooth(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_particles: int = 1000,
    num_paths: int | None = None,
    inputs: PyTree = None,
    method: Method | None = None,
    quantiles: Sequence[float] | None = None,
    **filter_options: Any,
) -> SmoothResult:
    """Filter, then draw paths of the states given all the observations.

    Args:
        num_paths: How many to draw; by default `num_particles`.
        method: A value from `jsmc.smoothing`. The default is `BackwardSampling`, or, with a
            warning, `Genealogy` where the transition has no density.
        quantiles: Levels of the smoothed quantiles to report.
        filter_options: Those of `particle_filter`, but for `mesh`.
    """
    settings = dataclasses.replace(
        settings_from(num_particles, **filter_options), marginalize=False
    )
    if settings.mesh is not None:
        raise ValueError(
            "smooth follows paths across the whole cloud, so it cannot be sharded. Drop mesh."
        )
    if not isinstance(method, Method | None):
        raise TypeError(
            f"method must come from jsmc.smoothing, such as FixedLag(20), but is {method!r}."
        )
    num_paths = _checks.positive_integer(
        num_particles if num_paths is None else num_paths, "num_paths"
    )
    arguments = prepared(key, model, params, observations, inputs)
    outcome = _compiled(settings, method, num_paths, checked_levels(quantiles), *arguments)
    _checks.warn_of_failure(outcome.impossible_step, outcome.nan_step)
    warn_of_collapse(outcome.ess, settings.num_particles)
    advice = (
        "so the paths are the particles' genealogy, which thins out at early steps. Choose "
        "smoothing.Genealogy() to accept that, or smoothing.FixedLag(lag)."
    )
    if method is None and isinstance(outcome.method, Genealogy):
        _checks.warn(f"model.transition has no density, {advice}")
    elif not isinstance(outcome.method, Genealogy | FixedLag) and not is_traced(
        outcome.switch_rate
    ):
        is_telling = num_paths * (len(outcome.ess) - 1) >= 100 and outcome.nan_step < 0
        if is_telling and not outcome.switch_rate.any():
            _checks.warn(
                f"No path could leave its ancestor, as when the noise is singular, {advice}"
            )
    return _results.with_index(outcome, observations)
