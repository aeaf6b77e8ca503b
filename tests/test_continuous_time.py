import datetime

import cftime
import jax
import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, stats

import jsmc
from jsmc import distributions as dist
from tests.support import KEY, assert_mean, assert_unbiased, over_keys

TIMES = np.array([2.0, 2.5, 4.25, 4.5])
DRIFTING = jsmc.euler_model(
    lambda p, now: dist.Normal(now["push"], 1.0),
    lambda p, x, now: dist.Normal(x + now["push"] * now["dt"], p * now["dt"] ** 0.5),
    lambda p, x, now: dist.Normal(x + now["time"], 1.0),
)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("start", [1.0, 2.0])
def test_brownian_motion_at_irregular_times(start):
    inputs = jsmc.euler_inputs(
        TIMES, start=start, max_step=0.25, covariates={"push": ([0, 5], [0, 5])}
    )
    elapsed, data = TIMES - start, np.array([3.0, 6.5, 13.0, 15.0])
    # Euler's sum for the integral of t, in steps of a quarter.
    means = start + (TIMES**2 - start**2) / 2 - elapsed / 8 + elapsed
    exact = stats.multivariate_normal(
        means, 1 + 0.64 * np.minimum.outer(elapsed, elapsed) + np.eye(4)
    )
    values = over_keys(
        lambda key: jsmc.log_likelihood(key, DRIFTING, 0.8, data, inputs=inputs), 300
    )
    assert_unbiased(values, exact.logpdf(data), within=0.05)


def test_an_accumulator_holds_one_intervals_flow():
    model = jsmc.euler_model(
        lambda p, now: dist.Deterministic({"atoms": 500.0, "clicks": 0.0}),
        lambda p, x, now: dist.Flows(x, {("atoms", None, "clicks"): p}, now["dt"]),
        lambda p, x, now: dist.Deterministic(x["clicks"]),
        accumulators=["clicks"],
    )
    inputs = jsmc.euler_inputs(TIMES, start=0, max_step=0.4)
    clicks = over_keys(lambda key: jsmc.simulate(key, model, 0.3, inputs=inputs)[1], 3000)
    assert_mean(clicks, -500 * np.diff(np.exp(-0.3 * TIMES), prepend=1), within=1)


@given(st.lists(st.floats(0.01, 3), min_size=1, max_size=5), st.floats(0.05, 2))
def test_the_steps_fill_each_interval_and_are_the_fewest(gaps, max_step):
    inputs = jsmc.euler_inputs(1900 + np.cumsum(gaps), start=1900, max_step=max_step)
    dt = inputs["substeps"]["dt"]
    counts = inputs.get("num_substeps", dt.shape[1])
    np.testing.assert_allclose(counts * dt[:, 0], gaps, rtol=1e-8)
    assert (dt < 1.002 * max_step).all() and ((counts - 1) * max_step < np.array(gaps)).all()


def test_dates_count_in_days_and_tables_are_interpolated_across_their_gaps():
    rain = pd.DataFrame(
        {"rain": [8, np.nan, 0]}, pd.to_datetime(["2020-01-09", "2020-01-02", "2020-01-01"])
    )
    dates = pd.to_datetime(["2020-01-03", "2020-01-05"])
    inputs = jsmc.euler_inputs(dates, start="2020-01-01", max_step=1, covariates=rain)
    np.testing.assert_allclose(inputs["substeps"]["rain"], [[0, 1], [2, 3]])
    np.testing.assert_allclose(inputs["end"]["time"], [2, 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 3}, "times must rise"),
        ({"start": "2020-01-01"}, "both be numbers, or both be dates"),
        ({"covariates": {"a": ([1, 9], [0, 0])}}, "does not cover"),
        ({"covariates": {"a": np.ones(4)}}, "has no times"),
        ({"start": np.timedelta64(0, "D")}, "both be durations"),
        ({"start": "01/02/2020"}, "several ways"),
        ({"max_step": np.timedelta64(1, "h")}, "max_step is a duration"),
        ({"max_step": 7e-8}, "max_step is 7e-08.* limit of 100,000,000"),
        ({"max_step": 1e-300}, "Raise max_step"),
        ({"covariates": {"a": ([0, 9], np.array([1, 2], "m8[D]"))}}, "holds durations"),
        ({"covariates": {"dt": np.sin}}, "is taken"),
        ({"covariates": pd.DataFrame({"week": np.arange(0, 20, 2)})}, "row numbers"),
    ],
)
def test_bad_times_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.euler_inputs(TIMES, **{"start": 0, "max_step": 1} | options)


NOONS = pd.date_range("2021-11-05 12:00", periods=4, tz="America/Denver")  # the third day is long
SPANS = pd.to_timedelta([6, 30, 55, 79], "h")


@pytest.mark.parametrize(
    ("times", "start"),
    [
        (NOONS, "2021-11-05 06:00"),
        (pd.Series(NOONS), pd.Timestamp("2021-11-05 12:00", tz="UTC")),
        (list(NOONS.to_pydatetime()), np.datetime64("2021-11-05T06")),
        (polars.Series(list(NOONS)), "2021-11-05T06:00-06:00"),
        (NOONS.astype(str).to_numpy(), NOONS[0] - SPANS[0]),
        (NOONS.tz_convert(None).to_period("h"), "2021-11-05 12:00"),
        (SPANS + SPANS[1], SPANS[1]),
        (pd.Series(SPANS), np.timedelta64(0, "D")),
        (list(SPANS.to_pytimedelta()), datetime.timedelta(0)),
        (polars.Series(list(SPANS)), pd.Timedelta(0)),
        (np.array([6, 30, 55, 79], "m8[h]"), np.timedelta64(0, "s")),
        (
            [cftime.Datetime360Day(2021, 2, 29) + x for x in SPANS],
            cftime.Datetime360Day(2021, 2, 29),
        ),
    ],
)
def test_dates_and_durations_count_in_true_days(times, start):
    inputs = jsmc.euler_inputs(times, start=start, max_step=pd.Timedelta(hours=1))
    np.testing.assert_allclose(24 * inputs["end"]["time"], [6, 30, 55, 79])
    np.testing.assert_array_equal(inputs["num_substeps"], [6, 24, 25, 24])


def test_a_covariate_is_read_at_the_same_instant():
    hours = pd.Series(np.arange(99.0), pd.date_range(NOONS[0] - SPANS[0], periods=99, freq="h"))

    def read(covariate, times=NOONS):
        options = {"start": "2021-11-05 06:00", "max_step": 1, "covariates": {"hours": covariate}}
        return jsmc.euler_inputs(times, **options)["end"]["hours"]

    np.testing.assert_allclose(read(hours.tz_convert("Asia/Kolkata")), [6, 30, 55, 79])
    with pytest.warns(jsmc.InferenceWarning, match="time zone"):
        np.testing.assert_allclose(read(hours[::2].tz_localize(None)), [6, 30, 55, 79])
    with pytest.warns(jsmc.InferenceWarning, match="time zone"):
        np.testing.assert_allclose(read(hours[::2], NOONS.tz_localize(None)), [6, 30, 55, 79])


def test_dates_that_are_spelt_as_numbers_are_warned_of():
    with pytest.warns(jsmc.InferenceWarning, match="look like dates"):
        jsmc.euler_inputs([20210131, 20210201], start=20210130, max_step=1)


def test_a_model_without_its_times_says_so():
    with pytest.raises(TypeError, match="euler_inputs"):
        jsmc.simulate(KEY, DRIFTING, 1.0, num_steps=2)


def test_periodic_splines_are_shifts_of_the_cubic_b_spline():
    times = np.asarray(jax.random.uniform(KEY, (50,), minval=-30, maxval=30), float)
    element = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    offsets = (times[:, None] * 5 / 12 - np.arange(5) + 2.5) % 5 - 2.5
    found = jsmc.periodic_splines(times, 5, period=12)
    np.testing.assert_allclose(found, np.nan_to_num(element(offsets)), atol=1e-12)


def test_splines_take_traced_times_and_refuse_dates():
    traced = jax.jit(lambda times: jsmc.periodic_splines(times, 4))(TIMES)
    np.testing.assert_allclose(traced, jsmc.periodic_splines(TIMES, 4), atol=1e-6)
    with pytest.raises(TypeError, match="days since"):
        jsmc.periodic_splines(pd.date_range("2020", periods=3), 4)


def test_observations_of_other_dates_are_noticed():
    dates = pd.date_range("2020-01-02", periods=3)
    inputs = jsmc.euler_inputs(dates, start="2020-01-01", max_step=1, covariates={"push": np.sin})
    jsmc.log_likelihood(KEY, DRIFTING, 1.0, pd.Series([1.0, 3, 4], dates), inputs=inputs)
    with pytest.warns(jsmc.InferenceWarning, match="dates|index"):
        jsmc.log_likelihood(
            KEY, DRIFTING, 1.0, pd.Series([1.0, 3, 4], dates.shift(400)), inputs=inputs
        )


def test_a_panels_series_may_have_different_gaps():
    times, data = ([1.0, 2.0], [3.0]), ([1.0, 2.5], [2.0])
    still = {"push": np.zeros_like}
    inputs = [jsmc.euler_inputs(x, start=0, max_step=1, covariates=still) for x in times]
    model = jsmc.StateSpaceModel(
        *(
            lambda p, *rest, f=f: f(p["sd"], *rest)
            for f in (DRIFTING.initial, DRIFTING.transition, DRIFTING.observation)
        )
    )
    found = jsmc.likelihood_slice(
        KEY, model, {"sd": 1.0}, jsmc.Panel(data, inputs=inputs), name="sd", values=[1]
    )
    exact = stats.multivariate_normal([1, 2], [[3, 2], [2, 4]]).logpdf(data[0]) + stats.norm.logpdf(
        2, 3, 5**0.5
    )
    assert abs(found.log_likelihood[0] - exact) < 5 * found.log_likelihood_error[0] < 0.1
