"""The Kalman filters' residuals, paths, forecasts and online steps."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import (
    DATA,
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    approx,
    assert_mean,
    skewed_truth,
    variances,
    variant,
)


def test_steps_in_a_scan_give_the_whole_series_likelihood_and_state(precision):
    first = jsmc.kalman_filter(SKEWED, THETA, DATA[:2], inputs=INPUTS[:2])

    def step(state, row):
        found = jsmc.kalman_filter(SKEWED, THETA, row[0], inputs=row[1], resume=state)
        return found.state, (found.log_likelihood, found.mean[0])

    start = pickle.loads(pickle.dumps(first.state))
    values, means = jax.lax.scan(step, start, (DATA[2:, None], INPUTS[2:, None]))[1]
    exact, smoothed, _ = skewed_truth()
    assert values[-1] == approx(exact, abs=1e-4)
    np.testing.assert_allclose(means[-1], smoothed[-1], atol=1e-5)


def test_a_start_that_is_still_diffuse_goes_on():
    model = variant(
        WALK,
        initial=lambda p, u: dist.Normal(0.0, np.inf),
        transition=lambda p, x, u: dist.Normal(0.5 * x, 0.0),
    )
    first = jsmc.kalman_filter(model, WALK_PARAMS, np.full(2, np.nan))
    later = jsmc.kalman_filter(model, WALK_PARAMS, np.array([3.0, 1.0]), resume=first)
    assert later.log_likelihood == approx(np.log(4) + stats.norm.logpdf(1, 1.5, 5**0.5), abs=1e-5)
    np.testing.assert_allclose(later.residuals, [np.nan, -0.5 / 5**0.5], 1e-5)


def test_a_forecast_is_the_law_of_rows_that_are_missing():
    filtered = jsmc.kalman_filter(SKEWED, THETA, DATA[:5], inputs=INPUTS[:5])
    ahead = jsmc.forecast(KEY, SKEWED, THETA, filtered, inputs=INPUTS[5:])
    _, means, covariances = skewed_truth(data=np.vstack([DATA[:5], np.full((3, 2), np.nan)]))
    np.testing.assert_allclose(ahead.states.mean, means[5:], atol=1e-5)
    np.testing.assert_allclose(ahead.states.variance, variances(covariances)[5:], 1e-4)
    row = np.vstack([DATA[:5], [np.nan, 0.7]])
    mean, variance = ahead.observations.mean[0, 1], ahead.observations.variance[0, 1]
    density = skewed_truth(data=row)[0] - skewed_truth(data=DATA[:5])[0]
    assert stats.norm.logpdf(0.7, mean, variance**0.5) == approx(density, abs=1e-5)
    assert ahead.observations.quantiles[0, 2, 1] == approx(mean + 1.96 * variance**0.5, abs=1e-3)
    residuals = jsmc.kalman_filter(SKEWED, THETA, row, inputs=INPUTS[:6]).residuals
    np.testing.assert_allclose(residuals[5], [np.nan, (0.7 - mean) / variance**0.5], 1e-4)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_paths_have_the_smoothed_moments():
    paths = jsmc.kalman_paths(KEY, SKEWED, THETA, DATA, inputs=INPUTS, num_paths=4096)
    _, means, covariances = skewed_truth()
    assert_mean(paths, means, within=0.08)
    assert_mean((paths - means) ** 2, variances(covariances), within=0.1)


@pytest.mark.parametrize("side", [(), (2,)], ids=["scalar", "vector"])
def test_the_gradient_does_not_depend_on_the_units(side):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(np.zeros(side), np.inf),
        lambda p, x, u: dist.Normal(x, p[0]),
        lambda p, x, u: dist.Normal(x.ravel()[0], p[1]),
    )

    @jax.jit
    def slopes(unit):
        def both(p):
            found = jsmc.kalman_filter(model, p, unit * WALK_DATA)
            return found.log_likelihood, found.imprecise_step

        slope, step = jax.grad(both, has_aux=True)(unit * np.array([1.0, 2.0]))
        return unit * slope, step

    def exact(p):
        return truth.local_level(WALK_DATA[1:], WALK_DATA[0], p @ p, p[0] ** 2, p[1] ** 2)

    for unit in (1e-10, 1e6, 1e10):
        slope, step = slopes(unit)
        np.testing.assert_allclose(slope, truth.gradient(exact, np.array([1.0, 2.0])), 1e-4)
        assert step == -1
    assert slopes(1e14)[1] >= 0


def test_later_rows_must_follow_and_fit():
    dated = pd.Series(WALK_DATA, pd.date_range("2020-01-01", periods=6))
    first = jsmc.kalman_filter(WALK, WALK_PARAMS, dated[:3])
    with pytest.warns(jsmc.InferenceWarning, match="2020-01-0"):
        jsmc.kalman_filter(WALK, WALK_PARAMS, dated[1:4], resume=first)
    with pytest.raises(ValueError, match="same model"):
        jsmc.kalman_filter(SKEWED, THETA, DATA, inputs=INPUTS, resume=first)
    with pytest.warns(jsmc.InferenceWarning, match="step 4"):
        jsmc.kalman_filter(WALK, WALK_PARAMS, np.array([1, np.inf, 1]), resume=first)
