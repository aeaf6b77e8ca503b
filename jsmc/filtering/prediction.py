"""Forecasts beyond the data, and one-step predictive checks within it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import scipy

from jsmc import resampling
from jsmc._data import convert, results, stepping
from jsmc._data.axis import TimeAxis
from jsmc._data.memory import index_so_far, like_earlier
from jsmc._data.results import result, static, untraced
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, trees
from jsmc._util.angles import Angles, component_mask, nearest
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, as_float, per_row
from jsmc.calls import Lagged
from jsmc.distributions import MultivariateNormal
from jsmc.filtering.advice import known_cause
from jsmc.filtering.assembly import build
from jsmc.filtering.batch import checked_arguments
from jsmc.filtering.kernels import Kernels
from jsmc.filtering.rao_blackwell import ConditionallyLinearModel, Marginalized, unmarginalized
from jsmc.filtering.results import quantile_columns, warn_of_collapse
from jsmc.filtering.settings import Settings, checked_levels
from jsmc.gaussian import forecasting
from jsmc.gaussian.results import KalmanState
from jsmc.model import (
    Row,
    StateSpaceModel,
    check_model,
    observation_angles,
    shared,
    state_angles,
    state_template,
)
from jsmc.past import stored_past
from jsmc.preparation import prepared
from jsmc.proposals.bootstrap import draw_from_model
from jsmc.proposals.protocol import Guide
from jsmc.simulation import draw_observation, draw_series
from jsmc.smc.engine import Engine
from jsmc.smc.state import Info, State
from jsmc.smc.weights import first_true, moments, unrolled, weighted_quantiles

LEVELS = (0.025, 0.5, 0.975)
# Apart from the filter's draws, even under the same key.
_FORECAST_STREAM = 2**32 - 3
# Those that follow a Kalman filter, where the forecast is not normal.
_NUM_DRAWS = 10_000


@result
class Prediction:
    """A predictive law's summaries, with time first and any quantile levels second."""

    mean: PyTree
    variance: PyTree
    quantiles: PyTree

    def columns(self, levels: Any, prefix: str) -> dict[str, PyTree]:
        found = {f"{prefix}mean": self.mean, f"{prefix}variance": self.variance}
        return found | quantile_columns(self.quantiles, levels, prefix)


@result
class ForecastResult:
    """Predictions for each of H steps ahead.

    Attributes:
        states: The prediction of the state, with the fields `mean` and `variance`, of shape
            ``(H, ...)``, and `quantiles`, of shape ``(H, levels, ...)``.
        observations: The prediction of the observation, with the same fields.
        quantile_levels: The levels of the quantiles, as a tuple, or None.
        first_step: The number of the first step ahead: the length of the filtered data.
        nan_step: The first step ahead, from 0, at which the model gave NaN, or -1.
        index: The times of the inputs, or else those that follow the data's; None if they are not
            known. JAX transformations drop it.
    """

    states: Prediction
    observations: Prediction
    quantile_levels: tuple[float, ...] | None = static()
    first_step: jax.Array
    nan_step: jax.Array
    index: Any = untraced()
    _past: Any = untraced()  # the data's index, where a plot needs it in place of `index`

    def to_dataframe(self) -> Any:
        """One row per step ahead, under `index`, or else under the numbers of the steps."""
        count = trees.num_rows(self.states.mean)
        index = range(int(self.first_step), int(self.first_step) + count)
        return results.dataframe(
            index if self.index is None else self.index,
            count,
            **self.states.columns(self.quantile_levels, "state_"),
            **self.observations.columns(self.quantile_levels, "observation_"),
        )

    def _printed(self) -> Any:
        """Each observed series' mean and quantiles; only the outermost, if there are several."""
        frame, levels = self.to_dataframe(), self.quantile_levels
        series = [name[1:] for name in results.columns(self.observations.mean, "y")]
        if levels and len(series) > 1:
            levels = min(levels), max(levels)
        kinds = {"mean": "mean"} | {f"quantile_{x:g}": f"{100 * x:g}%" for x in levels or ()}
        names = {
            f"observation_{kind}{own}": f"y{own} {title}".removeprefix("y.")
            for own in series
            for kind, title in kinds.items()
        }
        return frame[list(names)].rename(columns=names)


@result
class PredictiveCheck:
    """How well each of T observations was predicted from the earlier ones.

    Attributes:
        pit: Shaped like the observations: the probability of a lower value than the one that was
            seen, randomised at ties. It is NaN where that is missing. Under the true model these
            probability integral transforms are uniform, and independent over time.
        log_score: ``(T,)``: the log predictive density of each row.
        observations: The predictions, with the fields `mean` and `variance`, of shape ``(T, ...)``,
            and `quantiles`, of shape ``(T, levels, ...)``.
        quantile_levels: The levels of the quantiles, as a tuple, or None.
        ess: ``(T,)``: the effective sample size after each step's weighting.
        impossible_step: The first step that no particle could explain, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    pit: PyTree
    log_score: jax.Array
    observations: Prediction
    quantile_levels: tuple[float, ...] | None = static()
    ess: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        predicted = self.observations.columns(self.quantile_levels, "")
        return results.dataframe(
            self.index, self.ess.shape[-1], pit=self.pit, log_score=self.log_score, **predicted
        )


def summarized(draws: PyTree, weights: jax.Array, levels: Any, angles: Angles) -> Prediction:
    draws = unrolled(draws, weights, angles)
    mean, variance = moments(draws, weights)
    quantiles = levels and weighted_quantiles(draws, weights, levels)
    return Prediction(mean=mean, variance=variance, quantiles=quantiles)


@functools.partial(program, static_argnames=("levels", "angles"))
def path_summaries(paths: PyTree, levels: Any, angles: Angles, weights: Any = None) -> Prediction:
    """Of draws with the path on the first axis and time on the second."""
    weights = jnp.ones(trees.num_rows(paths)) if weights is None else weights
    steps = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), paths)
    return jax.lax.map(lambda step: summarized(step, weights, levels, angles), steps)  # type: ignore[no-any-return]


def forecast_of(
    states: Prediction, observations: Prediction, levels: Any, first_step: Any
) -> ForecastResult:
    return ForecastResult(
        states=states,
        observations=observations,
        quantile_levels=levels,
        first_step=jnp.int32(first_step),
        nan_step=first_true(jax.vmap(trees.any_nan)((states.mean, observations.mean))),
    )


def _observe(model: StateSpaceModel, info: Info) -> tuple[PyTree, jax.Array]:
    """An observation of each predicted particle, and the particles' weights."""
    move, (particles, log_weights) = info.move, info.move.predicted
    keys = random.particle_keys(move.key, jnp.arange(len(log_weights)))
    draws = jax.vmap(lambda key, x: draw_observation(key, model, move.params, x, move.data.u))
    return draws(keys, particles), jax.nn.softmax(log_weights)


def dated(ahead: ForecastResult, past: Any, inputs: TimeAxis | None) -> ForecastResult:
    """`ahead` under the times of its inputs, or else under those that follow the index `past`."""
    index = stepping.forecast_index(past, inputs, trees.num_rows(ahead.states.mean))
    return dataclasses.replace(ahead, index=index, _past=past if index is None else None)


@functools.partial(program, static_argnames=("num_steps", "levels"))
def _forecast(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    state: State,
    inputs: PyTree,
    num_steps: int,
    levels: Any,
) -> ForecastResult:
    template, particles = state_template(model, params, trees.row(inputs, 0)), state.particles
    key = random.fold(key, _FORECAST_STREAM)
    if isinstance(model, ConditionallyLinearModel):
        particles = Marginalized(model, template).draw_states(key, particles)
    checks.same_shapes(template, trees.row(particles, 0), "model")
    kernels = Kernels(model, template, Guide(draw_from_model))
    unobserved = dataclasses.replace(kernels.feynman_kac(), log_potential=None)
    engine = Engine(unobserved, template, len(state.relative_log_weights), rule=resampling.never)

    def report(state: State, info: Info) -> tuple[Prediction, Prediction]:
        observed, weights = _observe(model, info)
        where = model, params, template, info.move.data.u
        return (
            summarized(state.particles, weights, levels, state_angles(*where)),
            summarized(observed, weights, levels, observation_angles(*where)),
        )

    start = dataclasses.replace(state, particles=particles, key_data=jax.random.key_data(key))
    _, _, (states, observations) = engine.run(start, params, Row(None, inputs), report, num_steps)
    return refuse_derivatives(
        forecast_of(states, observations, levels, state.num_steps), "forecast"
    )


@functools.partial(program, static_argnames=("num_steps", "levels"))
def _gaussian_forecast(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    state: KalmanState,
    inputs: PyTree,
    num_steps: int,
    levels: Any,
) -> ForecastResult:
    ahead = forecasting.moments_with_feedback if model.lags else forecasting.moments_ahead
    if (moments := ahead(model, params, state, inputs, num_steps)) is None:
        return _with_feedback(key, model, params, state, inputs, num_steps, levels)  # type: ignore[no-any-return]
    predictions = _normal(*moments[0], levels), _normal(*moments[1], levels)
    return forecast_of(*predictions, levels, state.num_steps)


@functools.partial(program, static_argnames=("num_steps", "levels"))
def _with_feedback(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    state: State | KalmanState,
    inputs: PyTree,
    num_steps: int,
    levels: Any,
) -> ForecastResult:
    """By whole simulations, as each reads its own observations as its past."""
    u, key = Lagged(trees.row(inputs, 0), state.past), random.fold(key, _FORECAST_STREAM)
    template = state_template(model, params, u)
    if isinstance(state, State):
        particles, weights = state.particles, jnp.exp(state.log_weights)
        checks.same_shapes(template, trees.row(particles, 0), "model")
    else:
        law = MultivariateNormal(*forecasting.last_moments(state, trees.size(template)))
        keys = random.particle_keys(random.fold(key, _FORECAST_STREAM), jnp.arange(_NUM_DRAWS))
        particles = trees.unflattener(template)(jax.vmap(law.sample)(keys))
        weights = jnp.ones(_NUM_DRAWS)

    def onward(number: jax.Array, x: PyTree) -> PyTree:
        own = random.fold(key, number)
        return draw_series(own, model, params, inputs, num_steps, state.past, x)

    paths = jax.vmap(onward)(jnp.arange(len(weights)), particles)
    states, observations = (
        path_summaries(draws, levels, angles_of(model, params, template, u), weights)
        for draws, angles_of in zip(paths, (state_angles, observation_angles), strict=True)
    )
    return refuse_derivatives(
        forecast_of(states, observations, levels, state.num_steps), "forecast"
    )


def _normal(mean: PyTree, variance: PyTree, levels: Any) -> Prediction:
    def of_leaf(mean: jax.Array, variance: jax.Array) -> jax.Array:
        normals = scipy.special.ndtri(levels).tolist()
        return jnp.stack([mean + z * jnp.sqrt(variance) if z else mean for z in normals], axis=1)

    return Prediction(
        mean=mean, variance=variance, quantiles=levels and jax.tree.map(of_leaf, mean, variance)
    )


@entry_point
def forecast(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    filtered: Any,
    *,
    num_steps: int | None = None,
    inputs: PyTree = None,
    quantiles: Sequence[float] | None = LEVELS,
) -> ForecastResult:
    """Predict the states and the observations beyond a filter's last step.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        filtered: The result of a particle filter, a Kalman filter or `components.decompose`, or its
            `.state`. After a Kalman filter the predictions are normal, and `key` is not used.
            But if the model is not linear in its `past`, they come from 10,000 simulations.
        num_steps: The number of steps ahead. It may be left out if `inputs` is given.
        inputs: The future covariates, with one row for each step ahead. Any dates must follow the
            data's, and label the forecast.
        quantiles: The levels of the quantiles to report. The default gives the median and a 95%
            interval.

    Returns:
        A `ForecastResult`. It takes the parameters as known; `posterior_paths` carries their
        uncertainty too.

    Raises:
        TypeError: If `filtered` is not a filter's result or state.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> filtered = jsmc.kalman_filter(model, 38.0, flows)
        >>> ahead = jsmc.forecast(key, model, 38.0, filtered, num_steps=10)
        >>> print(ahead.observations.quantiles[0].round(-1))
        [ 520.  800. 1080.]
    """
    check_model(model := shared(model))
    state, levels = getattr(filtered, "state", filtered), checked_levels(quantiles)
    if not isinstance(state, State | KalmanState):
        raise TypeError(
            "filtered must be a particle filter's result or a Kalman filter's, or its .state, but "
            f"is a {type(filtered).__name__}."
        )
    _, inputs, labels = convert.read_data(None, inputs, after=index_so_far(filtered))
    inputs = like_earlier(state, inputs)
    num_steps = convert.count_steps(num_steps, inputs)
    params = prepared(model, convert.as_params(params))
    by_particles = _forecast if stored_past(model, state) is None else _with_feedback
    predict = by_particles if isinstance(state, State) else _gaussian_forecast
    outcome = predict(random.as_key(key), model, params, state, inputs, num_steps, levels)
    checks.warn_of_failure(-1, outcome.nan_step)
    return dated(outcome, index_so_far(filtered), labels)


@functools.partial(program, static_argnames="levels")
def _check(arguments: Any, settings: Settings, levels: Any) -> PredictiveCheck:
    key, model, params, *series = arguments
    built = build(unmarginalized(model), params, series, settings)

    def report(state: State, info: Info) -> PyTree:
        draws, weights = _observe(model, info)
        angles = observation_angles(model, params, built.engine.template, info.move.data.u)
        draws, y = unrolled(draws, weights, angles), info.move.data.y
        if angles:
            vectors = map(trees.flatten, (y, moments(draws, weights)[0]))
            y = trees.unflattener(y)(nearest(component_mask(angles, y), *vectors))
        jitter = random.uniform(
            random.substream(info.move.key, 2**30), (trees.size(info.move.data.y),)
        )
        own_share = jnp.sum(weights**2)

        def transform(drawn: jax.Array, y: jax.Array, uniform: jax.Array) -> jax.Array:
            shares, drawn = per_row(weights, drawn), as_float(drawn)
            below, tied = (jnp.sum(shares * flags, axis=0) for flags in (drawn < y, drawn == y))
            # The observation ranks as one more draw, which keeps the value inside (0, 1).
            rank = (below + uniform * (tied + own_share)) / (1 + own_share)
            return jnp.where(jnp.isnan(y) | jnp.isnan(drawn).any(axis=0), jnp.nan, rank)

        pit = jax.tree.map(transform, draws, y, trees.unflattener(y)(jitter))
        return pit, summarized(draws, weights, levels, ())

    final, diagnostics, (pit, predicted) = built.engine.run(
        built.engine.init(key), params, built.data, report
    )
    outcome = PredictiveCheck(
        pit=pit,
        log_score=diagnostics.log_increments,
        observations=predicted,
        quantile_levels=levels,
        ess=diagnostics.ess,
        impossible_step=final.impossible_step,
        nan_step=final.nan_step,
    )
    return refuse_derivatives(outcome, "predictive_check")


@entry_point
def predictive_check(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_particles: int = 1000,
    inputs: PyTree = None,
    quantiles: Sequence[float] | None = LEVELS,
) -> PredictiveCheck:
    """Compare each observation with the bootstrap filter's prediction of it.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles. The default is 1,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        quantiles: The levels of the predictions' quantiles. The default gives the median and a 95%
            interval.

    Returns:
        A `PredictiveCheck`. Under the true model, its `pit` values are independent and uniform.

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
        >>> check = jsmc.predictive_check(key, model, 38.0, flows)
        >>> print(f"{check.pit.mean():.1f}")
        0.5
    """
    settings = Settings(num_particles)
    arguments = checked_arguments(key, model, params, observations, inputs)
    outcome = _check(arguments, settings, checked_levels(quantiles))
    cause = functools.partial(known_cause, model, arguments[2], arguments[4])
    checks.warn_of_failure(outcome.impossible_step, outcome.nan_step, cause=cause)
    warn_of_collapse(outcome.ess, settings.num_particles)
    return results.with_index(outcome, observations)
