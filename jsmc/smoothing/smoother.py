"""The law of the states given all the observations."""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from jsmc._fast.columns import by_columns
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, results
from jsmc._util.options import forwarding
from jsmc._util.results import result, static, untraced
from jsmc._util.trees import PyTree, is_traced
from jsmc.filtering.assembly import build
from jsmc.filtering.batch import prepared
from jsmc.filtering.rao_blackwell import unmarginalized
from jsmc.filtering.results import quantile_columns, warn_of_collapse
from jsmc.filtering.settings import FILTER_OPTIONS, Settings, check_method, checked_levels
from jsmc.model import StateSpaceModel
from jsmc.smc.weights import moments, weighted_quantiles
from jsmc.smoothing.backward import BackwardSampling, has_density
from jsmc.smoothing.paths import Genealogy
from jsmc.smoothing.protocol import Smoother, Task

_ONLY_GENEALOGY = (
    "so the paths are the particles' genealogy, which thins out at early steps. Choose "
    "smoothing.Genealogy() to accept that, or smoothing.FixedLag(lag)."
)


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
    method: Smoother = static()
    switch_rate: jax.Array | None
    log_likelihood: jax.Array
    ess: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        quantiles = quantile_columns(self.quantiles, self.quantile_levels)
        return results.dataframe(
            self.index, self.ess.shape[-1], mean=self.mean, variance=self.variance, **quantiles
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
) -> tuple[SmoothResult, dict[str, Any]]:
    """The result, and for each warning whether it is due."""

    def summarize(particles: PyTree, weights: jax.Array) -> PyTree:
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
        log_likelihood=found.final.log_normalizer,
        ess=found.diagnostics.ess,
        impossible_step=found.final.impossible_step,
        nan_step=found.final.nan_step,
    )
    stuck = "No path could leave its ancestor, as when the noise is singular"
    return outcome, {
        f"model.transition has no density, {_ONLY_GENEALOGY}": is_fallback,
        f"{stuck}, {_ONLY_GENEALOGY}": found.is_stuck,
    }


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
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
    """Filter, then draw paths of the states given all the observations.

    Args:
        num_paths: How many to draw; by default `num_particles`.
        method: A value from `jsmc.smoothing`. The default is `BackwardSampling`, or, with a
            warning, `Genealogy` where the transition has no density.
        quantiles: Levels of the smoothed quantiles to report.
        filter_options: Those of `particle_filter`, but for `mesh`.
    """
    settings = Settings(num_particles, **filter_options)
    settings.require_one_device("smooth")
    check_method(method, "method", Smoother, "come from jsmc.smoothing, such as FixedLag(20)")
    num_paths = checks.positive_integer(
        num_particles if num_paths is None else num_paths, "num_paths"
    )
    arguments = prepared(key, model, params, observations, inputs)
    outcome, doubts = _compiled(settings, method, num_paths, checked_levels(quantiles), *arguments)
    checks.warn_of_failure(outcome.impossible_step, outcome.nan_step)
    warn_of_collapse(outcome.ess, settings.num_particles)
    for message, is_due in doubts.items():
        if not is_traced(is_due) and is_due:
            checks.warn(message)
    return results.with_index(outcome, observations)
