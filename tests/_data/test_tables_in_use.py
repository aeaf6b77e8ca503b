"""Tables through the public functions, against a Kalman filter written out in NumPy."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc.likelihoods.protocol import Value
from tests.support import KEY, approx

pytestmark = pytest.mark.mostly_compiles

DAYS = pd.date_range("2022-05-02", periods=8, name="day")
TABLE = pd.DataFrame(
    np.random.default_rng(4).normal(size=(8, 4)), DAYS, ["upper", "lower", "rain", "melt"]
)
WEATHER = TABLE[["rain", "melt"]].assign(gate=[0, 1, 1, 0, 1, 0, 0, 1])
PUSH = (WEATHER["rain"] + 2 * WEATHER["melt"] - WEATHER["gate"]).rename("push")
WEIGHTS = np.array([1.0, 2.0, -1.0])


def exact(**gauges):
    """The log-likelihood of `river`, where each gauge reads the given multiple of the state."""
    mean, variance, total = 0.0, 1.0, 0.0
    for step, day in enumerate(DAYS):
        if step:
            mean, variance = 0.5 * mean + PUSH[day], 0.25 * variance + 1
        for name, gain in gauges.items():
            spread, error = gain**2 * variance + 4, TABLE.loc[day, name] - gain * mean
            total += stats.norm.logpdf(error, 0, np.sqrt(spread))
            mean, variance = mean + gain * variance * error / spread, 4 * variance / spread
    return total


def river(push, observation=lambda p, x, u: dist.Normal(x, 2.0)):
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0),
        lambda p, x, u: dist.Normal(0.5 * x + push(u), 1.0),
        observation,
    )


def by_name(u):
    return u["rain"] + 2 * u["melt"] + jnp.array([0.0, -1.0])[u["gate"]]


def gauges(p, x, u):
    return dist.Joint({"upper": dist.Normal(x, 2.0), "lower": dist.Normal(-3 * x, 2.0)})


RIVER = river(by_name, gauges)


def test_columns_go_by_name_in_any_order(precision):
    table, weather = TABLE[["lower", "rain", "upper"]], WEATHER[["gate", "melt", "rain"]]
    found = jsmc.kalman_filter(RIVER, None, table.reset_index(), inputs=weather[::-1])
    assert found.log_likelihood == approx(exact(upper=1, lower=-3), abs=1e-4)
    assert found.to_dataframe().index.equals(DAYS)


@pytest.mark.parametrize(
    "push, inputs",
    [
        (by_name, WEATHER),
        (lambda u: WEIGHTS @ u, WEATHER),
        (lambda u: lax.dot(u, jnp.asarray(WEIGHTS)), WEATHER),
        (lambda u: u[0] + WEIGHTS[1:] @ u[1:], WEATHER),
        (lambda u: WEIGHTS @ u - u["rain"] + (1 * u)[0], WEATHER),
        (lambda u: (lambda rain, melt, gate: rain + 2 * melt - gate)(**u), WEATHER),
        (lambda u: by_name(u["weather"]), {"weather": WEATHER, "unused": PUSH}),
        (lambda u: u, PUSH.to_frame()),
        (lambda u: u, PUSH.reset_index()),
        (lambda u: u[0], PUSH.to_frame()),
        (lambda u: u["push"], PUSH.to_frame()),
        (lambda u: jnp.ones(1) @ u, PUSH.to_frame()),
    ],
)
def test_inputs_reach_a_function_in_the_form_that_it_uses(push, inputs):
    u = jax.tree.map(lambda leaf: leaf[3], jsmc._data.convert.read_data(None, inputs).inputs)
    law = jsmc.model.transition_law(river(push), None, jnp.ones(()), u)
    assert law.loc.shape == () and law.loc == approx(0.5 + PUSH.iloc[3], abs=1e-6)


def test_a_lone_column_shapes_the_state_only_if_the_model_runs_that_way():
    def shapes(transition):
        model = jsmc.StateSpaceModel(
            lambda p, u: dist.Joint({"a": dist.Normal(u, 1.0), "b": dist.Normal(0.0, 1.0)}),
            lambda p, x, u: dist.Deterministic(transition(x)),
            lambda p, x, u: dist.Normal(jnp.array([u, u]) + x["b"], 1.0),
        )
        drawn = jax.eval_shape(lambda: jsmc.simulate(KEY, model, None, inputs=PUSH.to_frame()))
        return [leaf.shape for leaf in jax.tree.leaves(drawn)]

    assert shapes(lambda x: {"a": x["a"], "b": x["a"][0]}) == [(8, 1), (8,), (8, 2)]
    assert shapes(lambda x: {"a": x["a"], "b": x["a"]}) == [(8,), (8,), (8, 2)]


def test_a_simulation_reads_names_inside_substeps_and_in_order_of_time():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Deterministic(0.0),
        lambda p, x, u: dist.Substeps(lambda z, _: dist.Deterministic(z + by_name(u) / 2), x, 2),
        lambda p, x, u: dist.Deterministic(x),
    )
    with pytest.warns(jsmc.InferenceWarning, match="were sorted"):
        states, _ = jsmc.simulate(KEY, model, None, inputs=WEATHER[::-1])
    np.testing.assert_allclose(states[1:], PUSH[1:].cumsum(), atol=1e-5)


def test_an_absent_column_is_named():
    with pytest.raises(KeyError, match=r"no column 'gate', only \['rain', 'melt'\]"):
        jsmc.kalman_filter(RIVER, None, TABLE, inputs=WEATHER[["rain", "melt"]])
    with pytest.raises(ValueError, match="gives 'lower', but observations has no such column"):
        jsmc.kalman_filter(RIVER, None, TABLE[["upper"]], inputs=WEATHER)
    with pytest.raises(ValueError, match=r"columns are \['year', 'upper'\].* the index"):
        years = TABLE.assign(year=range(8))[["year", "upper"]]
        jsmc.kalman_filter(river(by_name), None, years, inputs=WEATHER)


@pytest.mark.slow
def test_pieces_and_forecasts_follow_on_from_the_data():
    online, table = jsmc.OnlineFilter(RIVER, num_particles=20_000), TABLE.reset_index()
    rows = WEATHER.astype(object).iloc  # or pandas makes floats of a row's integers
    _, first = online.init(KEY, None, table.iloc[0], inputs=rows[0])
    _, second = online.step(first, None, table.iloc[[1]], inputs=rows[1])
    _, middle = online.extend(second, None, TABLE[2:5], inputs=WEATHER)
    _, last = online.extend(middle, None, TABLE[5:], inputs=WEATHER)
    # One filter's standard deviation is 0.03.
    assert last.log_likelihood == approx(exact(upper=1, lower=-3), abs=0.12)
    ahead = jsmc.forecast(KEY, RIVER, None, middle, inputs=WEATHER[5:])
    assert ahead.to_dataframe().index.equals(DAYS[5:])
    assert ahead.states.mean[0] == approx(0.5 * middle.mean[-1] + PUSH.iloc[5], abs=0.04)
    for call, message in [
        (lambda: online.extend(middle, None, TABLE[4:7], inputs=WEATHER), "ends at 2022-05-06"),
        (lambda: online.step(last.state, None, table.iloc[0], inputs=rows[0]), "order of time"),
        (lambda: online.step(first, None, table.iloc[1], inputs=rows[2]), "same row"),
        (lambda: jsmc.forecast(KEY, RIVER, None, middle, inputs=WEATHER[:3]), "come later"),
    ]:
        with pytest.warns(jsmc.InferenceWarning, match=message) as caught:
            call()
        assert len(caught) == 1


@pytest.mark.slow
def test_guided_filters_and_their_gradients_read_a_table_as_they_read_its_array():
    model = river(lambda u: WEIGHTS @ u, lambda p, x, u: dist.Normal(x, p))
    options = {
        "proposal": lambda p, x, y, u: dist.Normal(0.5 * x + u @ WEIGHTS, 1.2),
        "lookahead": lambda p, x, y, u: -((y - 0.5 * x - jnp.dot(WEIGHTS, u)) ** 2) / 10,
    }

    def value_and_slope(inputs):
        return jax.value_and_grad(
            lambda p: jsmc.log_likelihood(KEY, model, p, TABLE["upper"], inputs=inputs, **options)
        )(2.0)

    np.testing.assert_allclose(value_and_slope(WEATHER), value_and_slope(WEATHER.values), 1e-5)


@pytest.mark.slow
def test_a_conditionally_linear_model_reads_names():
    model = jsmc.ConditionallyLinearModel(
        lambda p, u: dist.Bernoulli(0.5),
        lambda p, s, u: dist.Bernoulli(0.5),
        lambda p, s, u: dist.Normal(0.0, 1.0),
        lambda p, s, z, u: dist.Normal(0.5 * z + by_name(u), 1.0),
        lambda p, s, z, u: gauges(p, z, u),
    )
    found = jsmc.log_likelihood(KEY, model, None, TABLE, inputs=WEATHER, num_particles=10)
    assert found == approx(exact(upper=1, lower=-3), abs=1e-4)


@dataclasses.dataclass(frozen=True)
class Exact:
    is_noisy, has_gradient = False, True

    def evaluate(self, key, model, params, observations, inputs):
        return Value(jsmc.kalman_filter(model, params, observations, inputs=inputs).log_likelihood)


@pytest.mark.slow
def test_fits_that_read_the_data_many_times_warn_once_for_each_call():
    model = river(by_name, lambda p, x, u: dist.Normal(x + p["offset"], p["noise"]))
    start, data = {"offset": 0.0, "noise": 2.0}, TABLE["upper"][::-1]
    options = {"inputs": WEATHER, "likelihood": Exact()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted, _ = jsmc.fit_starts(KEY, model, [start, start], data, **options)
        jsmc.profile_likelihood(KEY, model, fitted, data, name="offset", **options)
    assert sum("were sorted" in str(warning.message) for warning in caught) == 2


@pytest.mark.slow
def test_an_imputation_keeps_the_dates_and_the_names_of_any_table():
    polars = pytest.importorskip("polars")
    columns = {name: column.tolist() for name, column in TABLE.reset_index()[::-1].items()}
    filled = jsmc.applications.impute(KEY, polars.DataFrame(columns), num_particles=2)
    pd.testing.assert_frame_equal(
        filled.to_dataframe(), TABLE[::-1], check_freq=False, check_index_type=False
    )


def test_later_tables_follow_the_columns_of_those_filtered():
    model = river(lambda u: WEIGHTS @ u)
    start = jsmc.particle_filter(KEY, model, None, TABLE["upper"][:5], inputs=WEATHER[:5])
    online, data = jsmc.OnlineFilter(model), TABLE["upper"][5:]

    def going_on(weather):
        state, _ = online.step(start.state, None, data.iloc[0], inputs=weather.iloc[0])
        rest = online.extend(state, None, data[1:], inputs=weather[1:])[1]
        return rest.mean, jsmc.forecast(KEY, model, None, start, inputs=weather).states.mean

    later = WEATHER[5:]
    np.testing.assert_equal(
        *(jax.tree.map(np.asarray, going_on(x)) for x in (later, later[["gate", "rain", "melt"]]))
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([[2020, 2021], [1, 2, 3, 4]], names=["year", "quarter"]),
        pd.interval_range(DAYS[0], periods=8),
    ],
)
def test_an_index_of_levels_or_intervals_is_checked_for_order(index):
    series = TABLE["upper"].set_axis(index)
    jsmc._data.convert.read_data(series, None)
    with pytest.warns(UserWarning, match="order"):
        jsmc._data.convert.read_data(series[::-1], None)


@pytest.mark.slow
def test_a_streams_pieces_are_checked_against_the_last():
    model = river(lambda u: WEIGHTS @ u, lambda p, x, u: dist.Normal(x, p))

    def fed(rows, weather=WEATHER, resume=None):
        data = TABLE["upper"][rows]
        return jsmc.recursive_fit(KEY, model, 1.0, data, inputs=weather, resume=resume)

    first, later = fed(slice(4)), slice(4, 8)
    shuffled = fed(later, WEATHER[["gate", "rain", "melt"]], first)
    assert shuffled.params == fed(later, resume=first).params
    with pytest.warns(jsmc.InferenceWarning, match="ends at 2022-05-05"):
        fed(slice(4), resume=first)
