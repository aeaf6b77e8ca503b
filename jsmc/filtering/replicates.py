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

from jsmc._data import convert, results
from jsmc._data.panels import Panel, check_labels, series_of
from jsmc._data.results import result
from jsmc._fast import random, threads
from jsmc._fast.programs import program
from jsmc._util import checks
from jsmc._util.options import forwarding
from jsmc._util.trees import PyTree, as_float, is_traced
from jsmc.filtering.advice import known_cause, remedy
from jsmc.filtering.batch import checked_arguments
from jsmc.filtering.panels import listed
from jsmc.filtering.results import PER_STEP, FilterResult
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import FILTER_OPTIONS, Outputs, Settings, outputs_from
from jsmc.model import StateSpaceModel, check_model
from jsmc.panel import stack, trimmed
from jsmc.planning.rivals import warn_of_ambiguity
from jsmc.smc.sharding import map_over
from jsmc.smc.tails import missing_shares
from jsmc.smc.weights import log_mean_exp

# A log-likelihood that may be too low by less than this gets no warning.
_NEGLIGIBLE = 0.2


@result
class Estimate:
    """An average over replicates, and its Monte Carlo standard error."""

    value: PyTree
    error: PyTree


@result
class ReplicateResult:
    """The average of several independent filters, with its Monte Carlo errors.

    Attributes:
        log_likelihood: A scalar: the log of the filters' mean likelihood.
        log_likelihood_error: Its standard error, by the jackknife, with an allowance for weights
            too rare to have been drawn. Where `reliable` is false, it is a rough guess.
        mean: The filtered mean. Its `.value` and `.error` each have the shapes of one filter's
            mean.
        variance: The filtered variance, with its `.value` and `.error`.
        quantiles: If asked for, the quantiles, with their `.value` and `.error`.
        summary: If asked for, the summary, with its `.value` and `.error`.
        runs: Every filter's own result, with the replicate on the first axis.
        heavy_step: If the weights' tails are so heavy that the filters may agree on a value that is
            too low, the step at which they are heaviest; otherwise -1. None in older results.
    """

    log_likelihood: jax.Array
    log_likelihood_error: jax.Array
    mean: Estimate
    variance: Estimate
    quantiles: Estimate | None
    summary: Estimate | None
    runs: FilterResult
    heavy_step: jax.Array | None = None

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log_likelihood):
            return "ReplicateResult(traced, or a batch)"
        return (
            f"log-likelihood {self.log_likelihood:.2f} (Monte Carlo error "
            f"{self.log_likelihood_error:.2g}), from {len(self.runs.log_likelihood)} filters"
            + ("" if self.reliable else ", but that error cannot be trusted")
            + (f".\n{table}" if (table := results.as_table(self)) else ".")
        )

    def _printed(self) -> Any:
        mean, num_steps = self.mean, self.runs.ess.shape[-1]
        return results.dataframe(self.runs.index, num_steps, mean=mean.value, error=mean.error)

    @property
    def reliable(self) -> jax.Array:
        """Whether to trust the errors: the filters agree, with no heavy tail or other mode."""
        agree = can_be_averaged(self.runs.log_likelihood) & jnp.isfinite(self.log_likelihood_error)
        if self.runs.ambiguous_step is not None:
            agree &= self.runs.ambiguous_step.max(axis=-1) < 0
        return agree if self.heavy_step is None else agree & (self.heavy_step < 0)


@result
class PanelReplicates:
    """What `replicate` found for a panel.

    Attributes:
        log_likelihood: A scalar: the sum of the series' own.
        log_likelihood_error: Its standard error.
        names: Those of the series.
    """

    log_likelihood: jax.Array
    log_likelihood_error: jax.Array
    names: tuple[Any, ...] = results.static()
    _parts: tuple[ReplicateResult, ...]

    @property
    def series(self) -> dict[Any, ReplicateResult]:
        """Each one's own result, by name."""
        return dict(zip(self.names, self._parts, strict=True))

    @property
    def reliable(self) -> jax.Array:
        """Whether every series' result is."""
        return jnp.stack([part.reliable for part in self._parts]).all(axis=0)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log_likelihood):
            return "PanelReplicates(traced, or a batch)"
        return (
            f"log-likelihood {self.log_likelihood:.2f} (Monte Carlo error "
            f"{self.log_likelihood_error:.2g}), of {len(self.names)} series"
            + (f".\n{table}" if (table := results.as_table(self)) else ".")
        )

    def to_dataframe(self) -> Any:
        """One row for each series."""
        fields = "log_likelihood", "log_likelihood_error", "reliable"
        columns = {name: np.array([getattr(x, name) for x in self._parts]) for name in fields}
        return results.dataframe(list(self.names), len(self.names), **columns)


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


def _estimate(runs: PyTree) -> Any:
    if runs is None:
        return None
    runs = jax.tree.map(as_float, runs)
    return Estimate(
        value=jax.tree.map(lambda leaf: leaf.mean(axis=0), runs),
        error=jax.tree.map(lambda leaf: leaf.std(axis=0, ddof=1) / math.sqrt(len(leaf)), runs),
    )


@functools.partial(program, static_argnames="mesh")
def _numbered_runs(
    arguments: Any, settings: Settings, outputs: Outputs, mesh: Mesh | None, numbers: jax.Array
) -> FilterResult:
    def run(number: jax.Array) -> FilterResult:
        key, (model, params, observations, inputs) = (
            random.fold(arguments[0], number),
            arguments[1:],
        )
        found = run_filter(key, model, params, observations, inputs, settings, outputs)
        return dataclasses.replace(found, state=None)  # type: ignore[arg-type]

    return map_over(run, numbers, mesh)  # type: ignore[no-any-return]


def _runs(
    arguments: Any, settings: Settings, outputs: Outputs, count: int, mesh: Mesh | None
) -> FilterResult:
    run = functools.partial(_numbered_runs, arguments, settings, outputs, mesh)
    numbers = np.arange(count, dtype=np.int32)
    has_no_mesh = mesh is None and settings.mesh is None
    return threads.by_rows(run, numbers) if has_no_mesh else run(numbers)  # type: ignore[no-any-return]


@program
def _combined(runs: FilterResult) -> ReplicateResult:
    assert runs._maxima is not None
    value, error = log_mean_and_error(runs.log_likelihood)
    # Weights that are not yet resampled go on into the next step's, and count there.
    is_final = jnp.append(runs.resampled.mean(axis=0)[1:], 1)
    missing = is_final * missing_shares(runs._maxima, runs.num_particles)
    is_heavy = missing.sum() > jnp.maximum(2 * error, _NEGLIGIBLE)
    return ReplicateResult(
        log_likelihood=value,
        log_likelihood_error=jnp.where(
            is_heavy, missing.sum(), jnp.hypot(error, missing.sum() / 2)
        ),
        mean=_estimate(runs.mean),
        variance=_estimate(runs.variance),
        quantiles=_estimate(runs.quantiles),
        summary=_estimate(runs.summary),
        runs=dataclasses.replace(runs, _maxima=None),
        heavy_step=jnp.where(is_heavy, missing.argmax(), -1),
    )


def _without_padding(found: ReplicateResult, length: int) -> ReplicateResult:
    runs = {name: trimmed(getattr(found.runs, name), length, 1) for name in PER_STEP}
    return dataclasses.replace(
        found,
        runs=dataclasses.replace(found.runs, **runs),
        **{
            x: trimmed(getattr(found, x), length)
            for x in ("mean", "variance", "quantiles", "summary")
        },
    )


def _of_panel(
    key: jax.Array, model: StateSpaceModel, params: PyTree, panel: Panel, inputs: Any, *options: Any
) -> PanelReplicates:
    check_model(model)
    check_labels(panel, params)
    stacked, parts = stack(panel, model, params := convert.as_params(params), inputs), []
    for index, (observations, _) in enumerate(series_of(panel)):
        arguments = random.fold(key, index), model, *stacked.problem(model, params, index)
        found = _without_padding(_combined(_runs(arguments, *options)), stacked.lengths[index])
        parts.append(dataclasses.replace(found, runs=results.with_index(found.runs, observations)))
    values, errors = (
        jnp.stack([getattr(x, name) for x in parts])
        for name in ("log_likelihood", "log_likelihood_error")
    )
    if not is_traced(values) and any(doubts := [not part.reliable for part in parts]):
        checks.warn(
            f"The filters of series {listed(panel, doubts)} failed, or cannot be trusted. Run "
            "replicate on one of those alone to see why."
        )
    return PanelReplicates(
        log_likelihood=values.sum(),
        log_likelihood_error=jnp.linalg.norm(errors),
        names=panel.names,
        _parts=tuple(parts),
    )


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
) -> Any:
    """Run `particle_filter` several times, for estimates with their Monte Carlo errors.

    Outside `jit`, the filters are shared among a CPU's cores.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_replicates: The number of filters to run. The default is 10.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        mesh: A mesh of devices to share the replicates among, or None.
        quantiles: The levels of the quantiles to report, such as ``(0.05, 0.95)``, or None.
        summary: A function ``(particles, weights)`` whose value is reported at each step, or None.
        filter_options: Any other options of `particle_filter`, such as `num_particles` and
            `proposal`.

    Returns:
        A `ReplicateResult`. If the filters are too noisy for its errors to be trusted, `reliable`
        is false, and outside `jit` a warning says so. For a `Panel` in place of the observations,
        it is a `PanelReplicates`.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> runs = jsmc.replicate(key, model, 38.0, flows)
        >>> print(runs.runs.log_likelihood.shape, runs.reliable)
        (10,) True
    """
    count = checks.positive_integer(num_replicates, "num_replicates", minimum=2)
    settings = Settings(**filter_options)
    outputs = dataclasses.replace(outputs_from(settings, quantiles, summary, False), tails=True)
    if isinstance(observations, Panel):
        problem = random.as_key(key), model, params, observations, inputs
        return _of_panel(*problem, settings, outputs, count, mesh)
    arguments = checked_arguments(key, model, params, observations, inputs)
    outcome: ReplicateResult = _combined(_runs(arguments, settings, outputs, count, mesh))
    if not is_traced(outcome.runs.nan_step):
        impossible, nan = (
            np.asarray(outcome.runs.impossible_step),
            np.asarray(outcome.runs.nan_step),
        )
        known = functools.partial(known_cause, model, arguments[2], arguments[4], settings.proposal)
        checks.warn_of_failure(impossible.min(), nan.max(), cause=known)
        is_possible = np.isfinite(outcome.log_likelihood) and impossible.min() < 0
        is_ambiguous = warn_of_ambiguity(outcome.runs.ambiguous_step)
        if is_possible and not is_ambiguous and not outcome.reliable:
            cause = f"The {count} filters disagree too much to be averaged"
            if (step := int(np.asarray(outcome.heavy_step))) >= 0:
                cause = f"The weights have heavy tails, most of all at step {step}"
            checks.warn(
                f"{cause}, so the errors cannot be trusted and the log-likelihood is probably too "
                f"low. Use {remedy(settings, *arguments[1:])}."
            )
    return dataclasses.replace(outcome, runs=results.with_index(outcome.runs, observations))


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
    """Find about how many particles give the log-likelihood a chosen standard deviation.

    Pilot runs of 40 filters grow until they are close enough to the target for the variance to fall
    as 1 / N.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        target_sd: The standard deviation to aim for. A value near 1 suits `pmmh`. The default is
            1.0.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        max_particles: The most particles to try. The default is 10,000,000.
        filter_options: Any other options of `particle_filter`, such as `proposal`.

    Returns:
        A number of particles, which is good to about a quarter.

    Raises:
        ValueError: If the model gives NaN, or `max_particles` is not enough.
    """
    target_sd = checks.number_between(target_sd, "target_sd", 1e-9)
    max_particles = checks.positive_integer(max_particles, "max_particles")
    arguments = checked_arguments(key, model, params, observations, inputs)
    count = min(256, max_particles)
    while True:
        settings = Settings(count, **filter_options)
        runs = _runs(arguments, settings, Outputs(moments=False), 40, None)
        values = np.asarray(runs.log_likelihood, float)
        if not np.isfinite(values).any() and (
            cause := known_cause(model, arguments[2], arguments[4], settings.proposal)
        ):
            raise ValueError(cause)
        if np.isnan(values).any():
            raise ValueError(f"The model gives NaN at step {runs.nan_step.max()}. Check params.")
        spread = values.std(ddof=1) if np.isfinite(values).all() else np.inf
        needed = count * (spread / target_sd) ** 2
        if spread <= max(target_sd, min(4 * target_sd, 1.0)) and needed <= max_particles:
            return max(math.ceil(needed), min(count // 4, 16))
        if count == max_particles:
            raise ValueError(
                f"With max_particles={max_particles:,} the standard deviation is still "
                f"{spread:.3g}. Check params, raise target_sd, or use "
                f"{remedy(settings, *arguments[1:])}."
            )
        count = int(min(np.clip(needed, 2 * count, 16 * count), max_particles))
