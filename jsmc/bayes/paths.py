"""States, replicated data and forecasts that carry the parameters' uncertainty."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc import finite_state
from jsmc._data import convert, results
from jsmc._data.panels import Panel, in_order, series_of
from jsmc._data.results import result, static, untraced
from jsmc._fast import random, threads
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.angles import Angles
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.bayes.adaptive.sampling import Adapted
from jsmc.bayes.results import ChainResult
from jsmc.calls import Lagged
from jsmc.distributions import Categorical
from jsmc.filtering.assembly import build
from jsmc.filtering.prediction import LEVELS, ForecastResult, dated, forecast_of, path_summaries
from jsmc.filtering.rao_blackwell import unmarginalized
from jsmc.filtering.results import quantile_columns
from jsmc.filtering.settings import checked_levels
from jsmc.gaussian import simulation
from jsmc.likelihoods.choice import Candidates, Choice, Kind
from jsmc.model import (
    StateSpaceModel,
    check_model,
    conform_observations,
    observation_angles,
    padded_inputs,
    state_angles,
    state_template,
)
from jsmc.panel import stack, trimmed
from jsmc.past import pushed, refuse_gaps, series_for
from jsmc.preparation import prepared
from jsmc.simulation import draw_observation, draw_series, with_own_past
from jsmc.smc.general import trace_back

# One filter's path is biased as its likelihood is noisy, so one of several is chosen by that.
_NUM_FILTERS, _FEWEST_PARTICLES = 4, 256
_MOST_NOISE = 1.5
_EXACT_DRAWS = {
    Kind.KALMAN: simulation.draw_smoothed_path,
    Kind.FINITE: finite_state.draw_smoothed_path,
}


@result
class PathsResult:
    """Draws of the states and of new data: S for each of C chains, over T steps.

    Attributes:
        draws: ``(S,)``: the draws of each chain's parameters to which the paths belong.
        states: The states given the observations, with each array of shape ``(C, S, T, ...)``.
        observations: New observations of those states, with the same leading axes.
        observed: The data.
        p_values: For each observation, the share of the fresh ones that exceed it, with ties
            counting half; NaN where it is missing. They cluster nearer to a half than uniforms do.
        mean: The states' posterior mean, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes.
        quantiles: Their quantiles, with each array of shape ``(T, levels, ...)``.
        quantile_levels: The levels of the quantiles, as a tuple, or None.
        forecast: A `ForecastResult` for any steps ahead, or None.
        future_observations: The draws behind it, with each array of shape
            ``(C, S, num_steps, ...)``.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    draws: np.ndarray
    states: PyTree
    observations: PyTree
    observed: PyTree
    p_values: PyTree
    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    quantile_levels: tuple[float, ...] | None = static()
    forecast: ForecastResult | None
    future_observations: PyTree
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        quantiles = quantile_columns(self.quantiles, self.quantile_levels)
        fields = {
            "mean": self.mean,
            "variance": self.variance,
            **quantiles,
            "p_value": self.p_values,
        }
        return results.dataframe(self.index, trees.num_rows(self.mean), **fields)


def _by_particles(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    settings: Any,
) -> Any:
    """A path, and the variance of the filters' log-likelihoods."""
    built = build(unmarginalized(model), params, (observations, inputs), settings, key)

    def run(number: jax.Array) -> tuple[PyTree, jax.Array]:
        engine, own = built.engine, random.fold(key, number)
        final, _, history = engine.run(
            engine.init(own),
            params,
            built.data,
            lambda state, info: (state.particles, info.ancestors),
        )
        end = Categorical(final.relative_log_weights).sample(random.fold(own, 2**31))
        return trace_back(history, jnp.maximum(end, 0)), final.log_normalizer

    paths, values = lax.map(run, jnp.arange(_NUM_FILTERS))
    chosen = Categorical(values).sample(random.fold(key, 2**31))
    return trees.row(paths, jnp.maximum(chosen, 0)), values.var(ddof=1)


def _observed_afresh(
    key: jax.Array, model: StateSpaceModel, params: PyTree, path: PyTree, inputs: PyTree
) -> PyTree:
    """A model with lags reads these draws as its past, and not the data."""
    inputs, pasts = inputs if isinstance(inputs, Lagged) else (inputs, None)

    def observe(past: PyTree, row: Any) -> tuple[PyTree, PyTree]:
        step, x, u = row
        y = draw_observation(random.fold(key, step), model, params, x, with_own_past(u, past))
        return None if past is None else pushed(past, y), y

    rows = jnp.arange(trees.num_rows(path)), path, inputs
    return lax.scan(observe, trees.row(pasts, 0), rows)[1]


@functools.partial(program, static_argnames=("estimator", "num_steps"))
def _draw(
    key: jax.Array,
    number: Any,
    model: StateSpaceModel,
    params: PyTree,
    data: Any,
    length: Any,
    future: PyTree,
    estimator: Choice,
    num_steps: int,
) -> Any:
    """The `data` are padded beyond `length`, if that is given."""
    keys = [random.fold(random.fold(key, number), part) for part in range(3)]
    params, (observations, inputs), guarded = prepared(model, params), data, data[1]
    if length is not None:
        guarded = padded_inputs(model, params, inputs, jnp.arange(trees.num_rows(data)) < length)
    problem = model, params, observations, guarded
    if estimator.kind in _EXACT_DRAWS:
        path, variance = _EXACT_DRAWS[estimator.kind](keys[0], *problem), 0.0
    else:
        path, variance = _by_particles(keys[0], *problem, estimator.likelihood())
    fresh, ahead = _observed_afresh(keys[1], model, params, path, inputs), None
    if num_steps:
        last, past = -1 if length is None else length - 1, None
        parent = trees.row(path, last)
        if model.lags:
            seen = conform_observations(model, params, parent, observations, trees.row(inputs, 0))
            past = pushed(*trees.row((inputs.past, seen), last))
        ahead = draw_series(keys[2], model, params, future, num_steps, past, parent)
    return path, fresh, ahead, variance


def _summaries(draws: PyTree, levels: Any, angles: Angles) -> Any:
    pooled = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
    return path_summaries(pooled, levels, angles)


def _p_values(fresh: PyTree, seen: PyTree, angles: Angles) -> PyTree:
    def of_leaf(fresh: np.ndarray, seen: np.ndarray, is_angle: bool) -> np.ndarray:
        excess = np.sin(fresh - seen) if is_angle else fresh - seen
        shares = ((excess > 0) + (excess == 0) / 2).mean(axis=(0, 1))
        return np.where(np.isnan(seen), np.nan, shares)

    structure = jax.tree.structure(seen)
    flags = structure.unflatten(angles or [False] * structure.num_leaves)
    return jax.tree.map(of_leaf, fresh, seen, flags)


def _warn_of_other_data() -> None:
    checks.warn(
        "chains were drawn with other observations or inputs, so these paths do not follow the "
        "posterior given these data. Pass the same ones, or draw the chains again."
    )


def _check_data(data: Any, chains: ChainResult) -> None:
    """One series may go on beyond the data that the chains were drawn with."""
    state = chains.state
    inputs = (
        state.data[len(jax.tree.leaves(data[0])) :] if isinstance(state, Adapted) else state.inputs
    )
    if data[1] is None and jax.tree.leaves(inputs):
        raise ValueError("chains were drawn with inputs, but none are given. Pass the same ones.")
    if (seen := chains.observations) is None:  # a JAX transformation has dropped them
        return
    if not trees.are_equal(trees.row(data, slice(trees.num_rows(seen))), (seen, inputs)):
        _warn_of_other_data()


def _estimator_for(chains: ChainResult, candidates: Candidates) -> Choice:
    if chains._is_tuned and not (used := chains.state.estimator).is_given:
        return used._replace(size=max(used.size, _FEWEST_PARTICLES))  # type: ignore[no-any-return]
    if chains._is_tuned and candidates.exact:
        return Choice(candidates.exact)
    return Choice(Kind.TWISTED if candidates.starts_flat else Kind.BOOTSTRAP, 2048)


def _of_series(
    key: jax.Array,
    model: StateSpaceModel,
    chains: ChainResult,
    samples: PyTree,
    data: Any,
    length: Any,
    index: Any,
    future_inputs: PyTree,
    num_steps: int | None,
    num_paths: int,
    levels: Any,
) -> PathsResult:
    """`samples` are one series' parameters. Its `data` are padded beyond `length`, if given."""
    _, future, labels = convert.read_data(None, future_inputs, after=index)
    num_steps = (
        0 if num_steps is None and future is None else convert.count_steps(num_steps, future)
    )
    has_inputs = (data[1].inputs if model.lags else data[1]) is not None
    if num_steps and (future is not None) != has_inputs:
        raise ValueError("A forecast needs future_inputs if, and only if, the model has inputs.")
    if num_steps and model.lags:
        refuse_gaps(trees.row(trimmed(data[0], length), slice(-1, None)), "the last row")
    num_chains, num_draws = chains.accepted.shape
    each = min(-(-num_paths // num_chains), num_draws)
    draws = np.arange(1, each + 1) * num_draws // each - 1

    def params_of(number: int) -> PyTree:
        return convert.as_params(trees.row(samples, (number // each, draws[number % each])))

    params, u = params_of(0), trees.row(data[1], 0)
    estimator = _estimator_for(chains, Candidates(model, params, data, trees.num_rows(data)))

    def draw(number: int) -> Any:
        problem = model, params_of(number), data, length, future
        return jax.device_get(_draw(key, np.uint32(number), *problem, estimator, num_steps))

    rows = threads.repeated(draw, num_chains * each)
    states, fresh, ahead, variances = jax.tree.map(
        lambda *x: np.reshape(x, (num_chains, each, *np.shape(x[0]))), *rows
    )
    if not variances.mean() < _MOST_NOISE**2:
        checks.warn(
            "The filters behind these paths failed or were noisy, so the paths may be biased. "
            "Draw the chains by sample_posterior, which chooses a filter that is precise."
        )
    template = state_template(model, params, u)
    seen = jax.device_get(conform_observations(model, params, template, data[0], u))
    angles = [of(model, params, template, u) for of in (state_angles, observation_angles)]
    forecast, summary = None, trimmed(_summaries(states, levels, angles[0]), length)
    (states, fresh), seen = trimmed((states, fresh), length, 2), trimmed(seen, length)
    if num_steps:
        later = _summaries(ahead[0], levels, angles[0]), _summaries(ahead[1], levels, angles[1])
        forecast = dated(forecast_of(*later, levels, trees.num_rows(seen)), index, labels)
        checks.warn_of_failure(-1, forecast.nan_step)
    return PathsResult(
        draws=draws,
        states=states,
        observations=fresh,
        observed=seen,
        p_values=_p_values(fresh, seen, angles[1]),
        **{field.name: getattr(summary, field.name) for field in dataclasses.fields(summary)},
        quantile_levels=levels,
        forecast=forecast,
        future_observations=ahead and ahead[1],
        index=index,
    )


@entry_point
def posterior_paths(
    key: jax.Array,
    model: StateSpaceModel,
    chains: ChainResult,
    observations: PyTree,
    *,
    inputs: PyTree = None,
    num_paths: int = 400,
    num_steps: int | None = None,
    future_inputs: PyTree = None,
    quantiles: Sequence[float] | None = LEVELS,
) -> Any:
    """Draw the states, replicated observations and any forecast, over the posterior's parameters.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        chains: From `sample_posterior` or `pmmh`, for this model and these observations.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing. Or the chains' `Panel`.
        inputs: Those that the chains were drawn with.
        num_paths: The number of paths, shared among the chains. Each takes its own draw of the
            parameters. The default is 400.
        num_steps: How many steps to forecast, if any.
        future_inputs: The inputs of those steps, if the model takes any. For a panel they are
            laid out as its own inputs.
        quantiles: Levels to report; the default gives the median and a 95% interval.

    Returns:
        A `PathsResult`. `plotting.band` draws it, and its `forecast`. For a panel, a dict of them
        by the series' names.

    Raises:
        TypeError: If `chains` is not a result of `sample_posterior` or `pmmh`.
    """
    check_model(model)
    if not isinstance(chains, ChainResult) or not chains.accepted.size:
        raise TypeError("chains must be a result of sample_posterior or pmmh that has some draws.")
    key, params = random.as_key(key), convert.as_params(trees.row(chains.samples, (0, 0)))
    options = num_steps, checks.positive_integer(num_paths, "num_paths"), checked_levels(quantiles)
    if (chains.series is not None) != isinstance(observations, Panel):
        raise TypeError("Pass a Panel if, and only if, chains were drawn with one.")
    if not isinstance(observations, Panel):
        data, index = (
            series_for(model, params, observations, inputs),
            results.index_of(observations),
        )
        if chains._is_tuned:
            _check_data(data, chains)
        return _of_series(
            key, model, chains, chains.samples, data, None, index, future_inputs, *options
        )
    panel, names = stack(observations, model, params, inputs), observations.names
    if names != chains.series:
        raise ValueError(
            f"chains were drawn with the series {checks.brief(chains.series)}. Pass those."
        )
    if chains._is_tuned and not trees.are_equal(chains.state.data, panel):
        _warn_of_other_data()
    futures = [None] * len(names) if future_inputs is None else future_inputs
    futures, found = in_order(futures, names, observations.by, "future_inputs"), {}
    for place, (series, _) in enumerate(series_of(observations)):
        flags = jax.tree.structure(chains.samples).unflatten(panel.is_per_series)
        samples = jax.tree.map(
            lambda x, is_own, k=place: x[:, :, k] if is_own else x, chains.samples, flags
        )
        data, length = panel.unguarded(model, panel.params_of(params, place), place)
        own = samples, data, np.int32(length), results.index_of(series), futures[place]
        found[names[place]] = _of_series(random.fold(key, place), model, chains, *own, *options)
    return found
