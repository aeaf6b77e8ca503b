"""Models that read their own past."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, approx, assert_mean, assert_unbiased, over_keys

PARAMS = {"feedback": -0.4, "phi": np.array([0.5, -0.3])}
PRESAMPLE = np.array([9.0, 2.0, -1.0])
DATA = np.array([0.3, 1.9, 0.8, -1.2, 0.4, 2.2, 1.0, -0.7, 0.1, 1.4])
MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, 1.0),
    lambda p, x, u, past: dist.Normal(0.7 * x + p["feedback"] * past[0], 0.6),
    lambda p, x, u, past: dist.Normal(x + p["phi"] @ past, 0.8),
    lags=2,
    presample=PRESAMPLE,
)


def exact(data=DATA, feedback=-0.4, phi=(0.5, -0.3), before=PRESAMPLE):
    """Given the data, the past is a known input."""
    rows, one = np.append(before[-2:], data), np.eye(1)
    steps = [(0.7 * one, feedback * y, 0.36 * one, one, 0.64 * one) for y in rows[1:-1]]
    residuals = data - phi[0] * rows[1:-1] - phi[1] * rows[:-2]
    return truth.joint_gaussian([0.0], one, steps, residuals)


def exact_forecast(count):
    """The means and the variances of the observations, by their loadings on every noise."""
    _, means, covariances = exact()
    basis = np.eye(2 * count + 2)
    x = means[-1, 0] * basis[0] + covariances[-1, -1, 0, 0] ** 0.5 * basis[1]
    rows = [y * basis[0] for y in DATA[-2:]]
    for step in range(count):
        x = 0.7 * x - 0.4 * rows[-1] + 0.6 * basis[2 + 2 * step]
        rows.append(x + 0.5 * rows[-1] - 0.3 * rows[-2] + 0.8 * basis[3 + 2 * step])
    return np.array(rows)[2:, 0], np.sum(np.array(rows)[2:, 1:] ** 2, axis=1)


def test_the_exact_methods_read_the_past(precision):
    value, means, _ = exact()
    assert jsmc.kalman_filter(MODEL, PARAMS, DATA).log_likelihood == approx(value, abs=1e-4)
    for smoother in (jsmc.kalman_smoother, jsmc.laplace_approximation):
        np.testing.assert_allclose(smoother(MODEL, PARAMS, DATA).mean, means[:, 0], atol=1e-4)


@pytest.mark.parametrize("run", [jsmc.extended_kalman_filter, jsmc.unscented_kalman_filter])
def test_the_past_is_zero_before_the_data_by_default(run):
    found = run(dataclasses.replace(MODEL, presample=None), PARAMS, DATA)
    assert found.log_likelihood == approx(exact(before=np.zeros(2))[0], abs=1e-4)


def guided(p, x, y, u, past):
    return dist.Normal(0.7 * x + p["feedback"] * past[0], 0.7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"proposal": jsmc.proposals.Twisted()},
        {"proposal": guided, "lookahead": lambda p, x, y, u: -0.01 * (y - x) ** 2},
        {"lookahead": True},
    ],
    ids=["bootstrap", "twisted", "custom", "adapted"],
)
def test_particle_filters_read_the_past(options):
    found = over_keys(lambda key: jsmc.log_likelihood(key, MODEL, PARAMS, DATA, **options), 200)
    assert_unbiased(found, exact()[0])


def test_derivatives_pass_through_the_past():
    def value(feedback, data):
        return jsmc.kalman_filter(MODEL, PARAMS | {"feedback": feedback}, data).log_likelihood

    both = jax.jit(jax.vmap(jax.grad(value, (0, 1)), (None, 0)))(-0.4, np.stack([DATA, -DATA]))
    slope = truth.gradient(lambda x: exact(-DATA, x[0])[0], np.array([-0.4]))
    assert both[0][1] == approx(slope[0], rel=1e-3)
    np.testing.assert_allclose(both[1][0], truth.gradient(lambda y: exact(y)[0], DATA), atol=1e-3)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_filters_gradient_and_the_smoothers_read_the_past():
    def value(feedback, key):
        return jsmc.log_likelihood(key, MODEL, PARAMS | {"feedback": feedback}, DATA)

    slope = truth.gradient(lambda x: exact(DATA, x[0])[0], np.array([-0.4]))
    assert_mean(over_keys(lambda key: jax.grad(value)(-0.4, key), 200), slope, 0.4, bias=0.05)
    means = exact()[1][:, 0]
    assert_mean(jsmc.kalman_paths(KEY, MODEL, PARAMS, DATA, num_paths=4000), means, 0.05)
    found = over_keys(lambda key: jsmc.smooth(key, MODEL, PARAMS, DATA).mean, 40)
    assert_mean(found, means, 0.1, bias=0.01)
    members = jsmc.ensemble_kalman_filter(KEY, MODEL, PARAMS, DATA, num_particles=4000)
    assert members.mean[-1] == approx(means[-1], abs=0.04)
    check = jsmc.predictive_check(KEY, MODEL, PARAMS, DATA, num_particles=20_000)
    assert check.log_score.sum() == approx(exact()[0], abs=0.3)


@settings(max_examples=6)
@given(st.integers(1, 9))
def test_a_stored_filter_goes_on_with_its_past(cut):
    first = pickle.loads(pickle.dumps(jsmc.kalman_filter(MODEL, PARAMS, DATA[:cut])))
    rest = jsmc.kalman_filter(MODEL, PARAMS, DATA[cut:], resume=first)
    assert rest.log_likelihood == approx(exact()[0], abs=1e-4)


def test_an_online_filter_carries_the_past():
    online = jsmc.OnlineFilter(MODEL)
    state, _ = online.init(KEY, PARAMS, DATA[0])
    state, _ = online.extend(pickle.loads(pickle.dumps(state)), PARAMS, DATA[1:4])
    state, _ = jax.lax.scan(lambda now, y: online.step(now, PARAMS, y), state, DATA[4:])
    whole = jsmc.particle_filter(KEY, MODEL, PARAMS, DATA)
    assert state.log_normalizer == approx(whole.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(state.past, DATA[:-3:-1], rtol=1e-6)


def test_forecasts_feed_back_their_own_observations():
    means, variances = exact_forecast(5)
    ahead = jsmc.forecast(KEY, MODEL, PARAMS, jsmc.kalman_filter(MODEL, PARAMS, DATA), num_steps=5)
    np.testing.assert_allclose(ahead.observations.mean, means, atol=1e-4)
    np.testing.assert_allclose(ahead.observations.variance, variances, rtol=1e-4)

    def by_particles(key):
        filtered = jsmc.particle_filter(key, MODEL, PARAMS, DATA)
        found = jsmc.forecast(key, MODEL, PARAMS, filtered, num_steps=5).observations
        return jnp.stack([found.mean, found.variance])

    assert_mean(over_keys(by_particles, 100), [means, variances], 0.07, bias=0.01)


def test_a_kalman_forecast_that_is_not_linear_in_its_past_is_simulated():
    """An ARCH process, whose variance a linearisation would hold at that of a zero past."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Deterministic(0.0),
        lambda p, x, u, past: dist.Deterministic(x),
        lambda p, x, u, past: dist.Normal(x, jnp.sqrt(1 + 0.3 * past[0] ** 2)),
        lags=1,
    )
    filtered = jsmc.kalman_filter(model, None, [0.5, 3.0])
    found = over_keys(
        lambda key: jsmc.forecast(key, model, None, filtered, num_steps=3).observations.variance, 20
    )
    assert_mean(found, [3.7, 2.11, 1.633], 0.08)


MATRIX = np.array([[0.5, 0.3], [-0.2, 0.4]])


def still(observation, **options):
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Deterministic(0.0),
        lambda p, x, u, past: dist.Deterministic(x),
        observation,
        **{"lags": 1} | options,
    )


def by_name(p, x, u, past):
    means = MATRIX @ jnp.stack([past["a"][0], past["b"][0]])
    return dist.Joint({"a": dist.Normal(means[0], 1.0), "b": dist.Normal(means[1], 1.0)})


@pytest.mark.parametrize(
    "observation",
    [
        by_name,
        lambda p, x, u, past: dist.Normal(MATRIX @ past[0], 1.0),
        lambda p, x, u, past: dist.Normal(MATRIX @ jnp.array([past[0, 0], past[0, 1]]), 1.0),
    ],
)
def test_the_past_is_laid_out_as_the_law_draws_it(observation):
    model = still(observation)
    drawn = jsmc.simulate(KEY, model, None, num_steps=4000)[1]
    table = pd.DataFrame(jax.device_get(drawn)).set_axis(["a", "b"], axis=1)
    rows = table.to_numpy(float)
    # Each coefficient has a standard error of 0.014.
    np.testing.assert_allclose(np.linalg.lstsq(rows[:-1], rows[1:])[0].T, MATRIX, atol=0.06)
    errors = rows[:50] - np.vstack([np.zeros(2), rows[:49]]) @ MATRIX.T
    given = table[:50][["b", "a"]] if observation is by_name else table[:50]
    found = jsmc.kalman_filter(model, None, given).log_likelihood
    assert found == approx(stats.norm.logpdf(errors).sum(), abs=1e-3)


def test_a_lone_column_is_a_scalar_in_the_past_too():
    dates = pd.date_range("2020-01-01", periods=13)
    table = pd.DataFrame({"y": np.append(PRESAMPLE, DATA)}, dates)
    model = dataclasses.replace(MODEL, presample=table[:3])
    inputs = pd.DataFrame({"unused": 1.0}, dates[3:])
    found = jsmc.kalman_filter(model, PARAMS, table[3:], inputs=inputs)
    assert found.log_likelihood == approx(exact()[0], abs=1e-4)


def test_an_euler_model_reads_the_past_and_prepares():
    model = jsmc.euler_model(
        lambda rate, now: dist.Deterministic(1.0),
        lambda rate, x, now, past: dist.Deterministic(x + rate * past[0] * now["dt"]),
        lambda rate, x, now, past: dist.Normal(x + past[0], 1e-3),
        lags=1,
        presample=2.0,
        prepare=lambda p: p / 2,
    )
    inputs = jsmc.euler_inputs([1.0, 2.0, 3.0], start=0, max_step=0.5)
    states, drawn = jsmc.simulate(KEY, model, 1.0, inputs=inputs)
    np.testing.assert_allclose([states, drawn], [[2, 4, 8], [4, 8, 16]], atol=0.02)
    found = jsmc.log_likelihood(KEY, model, 1.0, [4.0, 8.0, 16.0], inputs=inputs)
    assert found == approx(3 * stats.norm.logpdf(0, 0, 1e-3), abs=1e-3)


def test_a_gap_is_refused_and_under_jit_the_result_says_where():
    """A threshold would take the NaN for a low value."""
    model = still(lambda p, x, u, past: dist.Normal(jnp.where(past[0] > 0, 1.0, -1.0), 1.0))
    data = np.array([0.5, 1.0, np.nan, 0.2, 0.3])
    with pytest.raises(ValueError, match=r"observations is missing in row 2.*in the state"):
        jsmc.kalman_filter(model, None, data)
    for run in (jsmc.kalman_filter, lambda *rest: jsmc.particle_filter(KEY, *rest)):
        found = jax.jit(lambda y, run=run: run(model, None, y))(data)
        assert not np.isfinite(found.log_likelihood)
        assert 3 in (found.impossible_step, found.nan_step)
    filtered = jsmc.particle_filter(KEY, model, None, data[:3])
    assert filtered.log_likelihood == approx(stats.norm.logpdf([1.5, 0]).sum(), abs=1e-4)
    with pytest.raises(ValueError, match="last rows filtered is missing"):
        jsmc.forecast(KEY, model, None, filtered, num_steps=2)
    with pytest.raises(ValueError, match="last rows filtered is missing"):
        jsmc.OnlineFilter(model).step(filtered.state, None, 0.2)
    with pytest.raises(ValueError, match=r"In series 1 of the panel.*row 2"):
        jsmc.fit(KEY, MODEL, PARAMS, jsmc.Panel([DATA, data]))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"transition": lambda p, x, u: None}, TypeError, r"transition must be.*u, past\)"),
        ({"lags": -1}, ValueError, "lags must be at least 0"),
        ({"lags": 0}, ValueError, "presample is given, but lags is 0"),
        ({"presample": [1.0]}, ValueError, "presample has 1 rows, but lags is 2"),
        ({"presample": [1.0, np.nan]}, ValueError, "presample has a missing value"),
    ],
)
def test_a_model_that_cannot_read_its_past_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        dataclasses.replace(MODEL, **changes)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_each_series_of_a_panel_has_its_own_past():
    series = [DATA, DATA[::-1][:7], -DATA[2:]]
    best = optimize.minimize(lambda p: -sum(exact(y, p[0], p[1:])[0] for y in series), [0, 0, 0])
    fitted = jsmc.fit(KEY, MODEL, PARAMS, jsmc.Panel(series))
    assert fitted.log_likelihood == approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(fitted.params["phi"], best.x[1:], atol=0.01)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_stream_in_pieces_carries_the_past():
    whole = jsmc.recursive_fit(KEY, MODEL, PARAMS, DATA)
    first = jsmc.recursive_fit(KEY, MODEL, PARAMS, DATA[:5])
    rest = jsmc.recursive_fit(KEY, MODEL, PARAMS, DATA[5:], resume=first)
    np.testing.assert_allclose(rest.trace.log_likelihood, whole.trace.log_likelihood[5:], atol=1e-3)


@pytest.mark.slow
def test_a_posterior_and_its_forecast_read_the_past():
    prior = {"feedback": dist.Normal(-0.4, 1e-3), "phi": PARAMS["phi"]}
    chains = jsmc.sample_posterior(KEY, MODEL, prior, DATA)
    assert chains.log_evidence == approx(exact()[0], abs=0.02)
    paths = jsmc.posterior_paths(KEY, MODEL, chains, DATA, num_steps=4, num_paths=2000)
    (means, variances), ahead = exact_forecast(4), paths.future_observations.reshape(-1, 4)
    assert_mean(ahead, means, 0.15)
    assert_mean((ahead - means) ** 2, variances, 0.3)
    fresh, states = paths.observations.reshape(-1, 10), paths.states.reshape(-1, 10)
    errors = (fresh - states)[:, 2:] - 0.5 * fresh[:, 1:-1] + 0.3 * fresh[:, :-2]
    assert_mean(errors.ravel() ** 2, 0.64, 0.04)


def test_a_presample_is_matched_to_the_data_by_its_columns_and_dates():
    model = still(lambda p, x, u, past: dist.Normal(MATRIX @ past[0], 1.0))
    table = pd.DataFrame(DATA.reshape(5, 2), pd.date_range("2020-01-01", periods=5), ["b", "a"])
    model = dataclasses.replace(model, presample=table[:1][["a", "b"]])
    errors = table.to_numpy()[1:] - table.to_numpy()[:-1] @ MATRIX.T
    found = jsmc.kalman_filter(model, None, table[1:]).log_likelihood
    assert found == approx(stats.norm.logpdf(errors).sum(), abs=1e-4)
    with pytest.warns(jsmc.InferenceWarning, match="2020-01-01"):
        jsmc.kalman_filter(model, None, table)
