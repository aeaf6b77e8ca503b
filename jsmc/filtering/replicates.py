"""Monte Carlo error, from independent runs of one filter."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.options import forwarding
from jsmc._util.results import result
from jsmc._util.trees import PyTree, as_float, is_traced
from jsmc.filtering.batch import prepared
from jsmc.filtering.results import FilterResult
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import FILTER_OPTIONS, Outputs, Settings, outputs_from
from jsmc.model import StateSpaceModel
from jsmc.smc.sharding import map_over
from jsmc.smc.weights import log_mean_exp


@result
class Estimate:
    """An average over replicates, and its Monte Carlo standard error."""

    value: PyTree
    error: PyTree


@result
class ReplicateResult:
    """Independent filters, combined.

    Attributes:
        log_likelihood: The log of their mean likelihood.
        log_likelihood_error: Its standard error, by the jackknife. Where `reliable` is false, a
            rough guess that includes how far too low the estimate may be.
        mean: The filtered mean, as an estimate with `.value` and `.error`.
        variance: Likewise.
        quantiles: Likewise, on request.
        summary: Likewise, on request.
        runs: Every filter's own result, with the replicate on the first axis.
    """

    log_likelihood: jax.Array
    log_likelihood_error: jax.Array
    mean: Estimate
    variance: Estimate
    quantiles: Estimate | None
    summary: Estimate | None
    runs: FilterResult

    @property
    def reliable(self) -> jax.Array:
        """Whether the filters agree well enough for the errors to be trusted."""
        return can_be_averaged(self.runs.log_likelihood) & jnp.isfinite(self.log_likelihood_error)


@jax.jit
def can_be_averaged(log_values: jax.Array) -> jax.Array:
    """Whether these are enough values, along the last axis, to show the mean of their exponentials.

    Beyond a variance of 2 log(count), that mean comes from values too rare to have been drawn.
    """
    is_finite = jnp.isfinite(log_values)
    variance = jnp.where(is_finite, log_values, 0).var(axis=-1, ddof=1, where=is_finite)
    return variance <= 2 * max(math.log(log_values.shape[-1]), 2)


@jax.jit
def log_mean_and_error(log_values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log of the mean, and its jackknife error, which sees a single dominant value.

    It cannot see values that were not drawn. Where those matter, the error is at least what the
    mean would lack if the logs were normal.
    """
    count, log_mean = len(log_values), log_mean_exp(log_values)
    relative = jax.lax.stop_gradient(log_values - log_mean)
    before = jax.lax.cumlogsumexp(jnp.concatenate([jnp.full(1, -jnp.inf), relative[:-1]]))
    after = jax.lax.cumlogsumexp(
        jnp.concatenate([relative[1:], jnp.full(1, -jnp.inf)]), reverse=True
    )
    error = jnp.sqrt((count - 1) * jnp.logaddexp(before, after).var())
    median = jnp.median(relative)
    lack = median + jnp.mean(jnp.maximum(relative - median, 0) ** 2)
    error = jnp.where(~can_be_averaged(relative) & (lack > error), lack, error)
    return log_mean, jnp.where(jnp.isnan(error) & ~jnp.isnan(log_mean), jnp.inf, error)


def _estimate(runs: PyTree) -> Estimate | None:
    if runs is None:
        return None
    runs = jax.tree.map(as_float, runs)
    return Estimate(
        value=jax.tree.map(lambda leaf: leaf.mean(axis=0), runs),
        error=jax.tree.map(lambda leaf: leaf.std(axis=0, ddof=1) / math.sqrt(len(leaf)), runs),
    )


@functools.partial(jax.jit, static_argnames=("count", "mesh"))
def _replicate(
    arguments: Any, settings: Settings, outputs: Outputs, count: int, mesh: Mesh | None
) -> Any:
    def run(number: jax.Array) -> FilterResult:
        key = random.fold(arguments[0], number)
        return dataclasses.replace(run_filter(key, *arguments[1:], settings, outputs), state=None)  # type: ignore[arg-type]

    runs = map_over(run, jnp.arange(count), mesh)
    estimates = map(_estimate, (runs.mean, runs.variance, runs.quantiles, runs.summary))
    return *log_mean_and_error(runs.log_likelihood), *estimates, runs


@forwarding(FILTER_OPTIONS)
def replicate(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_replicates: int = 10,
    inputs: PyTree = None,
    mesh: Mesh | None = None,
    quantiles: Sequence[float] | None = None,
    summary: Callable[[PyTree, jax.Array], PyTree] | None = None,
    **filter_options: Any,
) -> ReplicateResult:
    """Run `particle_filter` several times, for estimates with their Monte Carlo errors.

    Here `mesh` deals the replicates, not the particles, out to its devices.

    Args:
        num_replicates: How many filters to run. The other options are those of `particle_filter`.

    Returns:
        The averages and their errors. If the filters are too noisy for those errors to be trusted,
        `reliable` is false, and outside `jit` a warning says so.
    """
    count = checks.positive_integer(num_replicates, "num_replicates", minimum=2)
    settings = Settings(**filter_options)
    outputs = outputs_from(settings, quantiles, summary, history=False)
    arguments = prepared(key, model, params, observations, inputs)
    names = (field.name for field in dataclasses.fields(ReplicateResult))
    found = _replicate(arguments, settings, outputs, count, mesh)
    outcome = ReplicateResult(**dict(zip(names, found, strict=True)))
    if not is_traced(outcome.runs.nan_step):
        impossible, nan = (
            np.asarray(outcome.runs.impossible_step),
            np.asarray(outcome.runs.nan_step),
        )
        checks.warn_of_failure(impossible.min(), nan.max())
        is_possible = np.isfinite(outcome.log_likelihood) and impossible.min() < 0
        if is_possible and not outcome.reliable:
            checks.warn(
                f"The {count} filters disagree too much to be averaged, so the errors cannot be "
                "trusted and the log-likelihood is probably too low. Use more particles or a "
                "proposal, such as proposal=jsmc.proposals.Twisted()."
            )
    return outcome


@forwarding(FILTER_OPTIONS - {"num_particles"})
def choose_num_particles(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    target_sd: float = 1.0,
    inputs: PyTree = None,
    max_particles: int = 10_000_000,
    **filter_options: Any,
) -> int:
    """About how many particles give the log-likelihood the standard deviation `target_sd`.

    Pilot runs of 40 filters grow until they are close enough to the target for the variance
    to fall as 1 / N. The count is good to about a quarter.
    """
    target_sd = checks.number_between(target_sd, "target_sd", 1e-9)
    max_particles = checks.positive_integer(max_particles, "max_particles")
    arguments, count = prepared(key, model, params, observations, inputs), min(256, max_particles)
    while True:
        settings = Settings(count, **filter_options)
        runs = _replicate(arguments, settings, Outputs(moments=False), 40, None)[-1]
        values = np.asarray(runs.log_likelihood, float)
        if np.isnan(values).any():
            raise ValueError(f"The model gives NaN at step {runs.nan_step.max()}. Check params.")
        spread = values.std(ddof=1) if np.isfinite(values).all() else np.inf
        needed = count * (spread / target_sd) ** 2
        if spread <= max(target_sd, min(4 * target_sd, 1.0)) and needed <= max_particles:
            return max(math.ceil(needed), min(count // 4, 16))
        if count == max_particles:
            raise ValueError(
                f"With max_particles={max_particles:,} the standard deviation is still "
                f"{spread:.3g}. Use a proposal, raise target_sd, or check params."
            )
        count = int(min(np.clip(needed, 2 * count, 16 * count), max_particles))
