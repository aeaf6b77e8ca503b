"""Diffuse starts that are nearly collinear, badly scaled or not identified."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc.components import Level, Seasonal, StructuralModel, decompose
from tests import truth
from tests.gaussian.regressions import (
    MODEL,
    Part,
    case,
    exact,
    level,
    regressors,
    seasons,
    trend,
    waves,
)
from tests.support import KEY, approx

pytestmark = pytest.mark.mostly_compiles

# Every case is padded to these, so that all share their programs.
SIZE, LENGTH, AHEAD = 16, 160, 7
(X, Z), STEPS = np.random.default_rng(1).normal(size=(2, 100)), np.arange(100.0)
GROWTH = Part(np.array([[1.05, 0.05], [0.05, 1.05]]), np.zeros(2), np.eye(2)[0])
DAMPED = Part(np.array([[1, 1], [0, 0.9]]), np.full(2, 0.1), np.eye(2)[0])
CASES = {
    **{
        f"{count} harmonics of {period} in {length}": case(length, trend(), waves(period, count))
        for period, length in ((52.18, 60), (52.18, 156), (168, 160))
        for count in (3, 7)
    },
    "two seasons": case(160, level(), waves(365.25, 3), seasons(7), gaps=range(0, 160, 3)),
    "hourly": case(160, level(), waves(24, 3), waves(168, 4)),
    "closed on Sundays": case(100, trend(), seasons(7), gaps=range(6, 100, 7)),
    "closed, with fixed waves": case(160, trend(), waves(7, 3, 0), gaps=range(6, 160, 7)),
    "aliased waves": case(100, level(), waves(12, 3), gaps=np.flatnonzero(STEPS % 3)),
    "a leading gap": case(160, trend((1, 0.3)), waves(52.18, 7), gaps=range(100)),
    "fewer rows than states": case(5, trend(), seasons(12)),
    "no noise": case(156, trend(), waves(52.18, 7), noise=0.0),
    "little noise": case(100, trend((0, 0.1)), seasons(4, 0), noise=1e-6),
    "far from zero": case(156, trend(), waves(52.18, 7), origin=1e3),
    "explosive": case(100, GROWTH, origin=1),
    "nearly collinear": case(100, level(), regressors(X, X + 1e-3 * Z)),
    "collinear": case(100, level(), regressors(1e4 * X, 1e-4 * Z, 3 * X + Z, STEPS)),
    "badly scaled": case(100, level(), regressors(1e6 * X, 1e-6 * Z, 2000 + STEPS / 12)),
    "tiny at first": case(100, level(), regressors(np.exp(-((STEPS - 50) ** 2) / 200))),
    "late and never": case(100, trend(), regressors(X, 1.0 * (STEPS > 95), 0 * STEPS)),
}


def assert_moments(mean, variance, wanted_mean, wanted_variance, within):
    """In standard deviations, which are zero for what is seen exactly."""
    np.testing.assert_array_equal(np.isinf(variance), np.isinf(wanted_variance))
    is_finite = np.isfinite(wanted_variance)
    scales = np.where(np.abs(wanted_variance) < 1e-9, 1, wanted_variance)[is_finite]
    errors = (np.asarray(mean) - wanted_mean)[is_finite] / np.sqrt(scales)
    np.testing.assert_allclose(errors, 0, atol=within)
    errors = (np.asarray(variance)[is_finite] - wanted_variance[is_finite]) / scales
    np.testing.assert_allclose(errors, 0, atol=within)


@pytest.mark.parametrize(
    "name, precision",
    [(name, "float32") for name in CASES] + [(name, "float64") for name in list(CASES)[1::4]],
    indirect=["precision"],
)
def test_the_smoother_and_its_forecast_are_those_of_least_squares(name, precision):
    whole, within = CASES[name], 2e-3 if precision == "float32" else 1e-6
    (length, size), (params, data, inputs) = whole.views.shape, whole.padded(SIZE, LENGTH)
    # The missing rows come last, so that they are steps ahead too.
    later = np.tile(whole.views[-1], (LENGTH + AHEAD - length, 1))
    longer = whole._replace(
        views=np.vstack([whole.views, later]), data=np.r_[data, [np.nan] * AHEAD]
    )
    steps = np.array([0, 1, length // 2, length - 1])
    wanted = exact(longer, [*steps, *range(LENGTH, LENGTH + AHEAD)])

    found = jsmc.kalman_smoother(MODEL, params, data, inputs=inputs)
    assert found.log_likelihood == approx(wanted.log_likelihood, abs=within)
    assert np.asarray(found.log_likelihood_increments, float).sum() == approx(
        wanted.log_likelihood, abs=within
    )
    moments = (np.asarray(x)[steps, :size] for x in (found.mean, found.variance))
    assert_moments(*moments, wanted.mean[:4, :-1], wanted.variance[:4, :-1], within)
    future = np.tile(inputs[length - 1], (AHEAD, 1))
    ahead = jsmc.forecast(KEY, MODEL, params, found, inputs=future).observations
    variance = wanted.variance[4:, -1] + whole.noise**2
    assert_moments(ahead.mean, ahead.variance, wanted.mean[4:, -1], variance, within)


@jax.jit
def derivatives(params, data, inputs):
    """In the logs of the shocks' and the noise's sizes, and whether the filter had any doubt."""

    def log_likelihood(logs):
        scaled = {
            name: params[name] * jnp.exp(x) for name, x in zip(("sds", "noise"), logs, strict=True)
        }
        found = jsmc.kalman_filter(MODEL, params | scaled, data, inputs=inputs)
        return found.log_likelihood, found.imprecise_step

    return jax.grad(log_likelihood, has_aux=True)(jnp.zeros(2))


@pytest.mark.parametrize("name", list(CASES)[::3])
def test_the_gradient_is_that_of_least_squares(name):
    whole = CASES[name]

    def log_likelihood(logs):
        sds, noise = whole.sds * np.exp(logs[0]), whole.noise * np.exp(logs[1])
        return exact(whole._replace(sds=sds, noise=noise)).log_likelihood

    slope, step = derivatives(*whole.padded(SIZE, LENGTH))
    np.testing.assert_allclose(slope, truth.gradient(log_likelihood, np.zeros(2), 1e-4), 1e-3, 2e-3)
    assert step == -1


@pytest.mark.parametrize(
    "whole",
    [
        case(60, trend(), waves(365.25, 3)),
        case(5, level(), waves(365.25, 3)),
        case(100, level(), regressors(X, X + 1e-5 * Z)),
        case(160, DAMPED, gaps=range(140)),
    ],
    ids=["a part of the season", "fewer rows than states", "collinear", "faded in a gap"],
)
def test_a_rank_that_float32_cannot_tell_is_reported(whole):
    params, data, inputs = whole.padded(SIZE, LENGTH)
    with pytest.warns(jsmc.InferenceWarning, match="barely tell .*jax_enable_x64"):
        jsmc.kalman_smoother(MODEL, params, data, inputs=inputs)
    assert derivatives(params, data, inputs)[1] == LENGTH - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["3 harmonics of 52.18 in 156", "late and never", "no noise"])
def test_a_filter_that_goes_row_by_row_is_that_of_least_squares(name):
    whole = CASES[name]
    (length, size), (params, data, inputs) = whole.views.shape, whole.padded(SIZE, LENGTH)
    found, rows = None, []
    for t in range(length):
        found = one_row(params, data[t : t + 1], inputs[t : t + 1], found and found.state)
        rows.append((found.residuals[0], found.mean[0, :size], found.variance[0, :size]))
    assert found.log_likelihood == approx(exact(whole).log_likelihood, abs=2e-3)
    assert found.imprecise_step == -1
    residuals = np.array([row[0] for row in rows])
    assert np.isnan(residuals[:3]).all() and np.isnan(residuals).sum() < 2.5 * size
    for t in np.flatnonzero(~np.isnan(residuals))[[0, 5, -1]]:
        given = whole._replace(data=np.r_[whole.data[:t], np.nan], views=whole.views[: t + 1])
        _, mean, variance = exact(given, [t])
        error = (whole.data[t] - mean[0, -1]) / np.sqrt(variance[0, -1] + whole.noise**2)
        assert residuals[t] == approx(error, abs=5e-3)
        _, mean, variance = exact(given._replace(data=whole.data[: t + 1]), [t])
        assert_moments(*rows[t][1:], mean[0, :-1], variance[0, :-1], 5e-3)


@jax.jit
def one_row(params, data, inputs, state):
    return jsmc.kalman_filter(MODEL, params, data, inputs=inputs, resume=state)


def test_a_decomposition_has_every_combination_that_is_identified():
    whole = case(70, level(0.3), seasons(7), gaps=range(6, 70, 7))
    model = StructuralModel(Level() + Seasonal(7), whole.data)
    parts = decompose(KEY, model, {"level_sd": 0.3, "seasonal_sd": 0.02, "noise_sd": 1}, whole.data)
    _, mean, variance = exact(whole, range(70))
    assert_moments(
        parts.mean["fitted"], parts.variance["fitted"], mean[:, -1], variance[:, -1], 1e-4
    )
    assert (
        np.isinf(parts.variance["level"]).all() and np.isfinite(parts.variance["fitted"][:6]).all()
    )


@pytest.mark.slow
def test_paths_beside_harmonics_have_the_smoothed_moments():
    whole = case(30, level(), waves(52.18, 3))
    params, data, inputs = whole.padded(7, 30)
    paths = jsmc.kalman_paths(KEY, MODEL, params, data, inputs=inputs, num_paths=1024)[:, 0]
    _, mean, variance = exact(whole, [0])
    # The standard errors are 0.031 and 0.044.
    assert_moments(paths.mean(0), paths.var(0), mean[0, :-1], variance[0, :-1], 0.16)


@pytest.mark.slow
def test_the_hessian_far_from_zero_and_with_a_direction_that_turns():
    """The third regressor is a combination of the others, with a parameter for its weight."""
    whole = case(30, level(), regressors(X[:30], Z[:30], X[:30] + 0.5 * Z[:30]), origin=3e4)

    def at(point, xp):
        views = whole.views + xp.outer(point[1] * Z[:30], np.eye(4)[3])
        return whole._replace(views=views, noise=xp.exp(point[0]))

    def found(point):
        params, moved = whole.padded(4, 30)[0], at(point, jnp)
        return jsmc.kalman_filter(
            MODEL, params | {"noise": moved.noise}, whole.data, inputs=moved.views
        ).log_likelihood

    slope = functools.partial(truth.gradient, lambda p: exact(at(p, np)).log_likelihood, step=1e-3)
    wanted = truth.gradient(slope, np.zeros(2), 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(found))(jnp.zeros(2)), wanted, 5e-3, 5e-3)


SCALAR = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(1.0, jnp.inf),
    lambda p, x, u: dist.Normal(x, 0.0),
    lambda p, x, u: dist.Normal((p + u) * x, 2.0),
)


@pytest.mark.slow
def test_the_slope_in_a_zero_regressor_passes_through_a_resumed_state():
    data, inputs = np.array([3.0, -1.0, 4.0]), np.array([0.0, 0.5, 2.0])

    def found(p):
        first = jsmc.kalman_filter(SCALAR, p, data[:1], inputs=inputs[:1])
        return jsmc.kalman_filter(
            SCALAR, p, data[1:], inputs=inputs[1:], resume=first
        ).log_likelihood

    def wanted(p):
        return exact(case(3, regressors(p + inputs), noise=2.0)._replace(data=data)).log_likelihood

    slope = truth.gradient(wanted, np.zeros(1), 1e-5)[0]
    assert jax.jit(jax.jacfwd(found))(0.0) == approx(slope, rel=1e-4)


def test_a_scalar_that_its_first_row_barely_sees_is_reported():
    with pytest.warns(jsmc.InferenceWarning, match="too short"):
        jsmc.kalman_filter(SCALAR, 0.0, [3.0, -1.0, 4.0], inputs=np.array([1e-7, 0.5, 2.0]))


@pytest.mark.slow
def test_the_extended_filter_expands_about_the_estimate_of_the_start():
    """The first row fixes the level at 5, so the second is a line through its square."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(2), jnp.array([jnp.inf, 0])),
        lambda p, x, u: dist.Normal(x, 0.0),
        lambda p, x, u: dist.Normal(jnp.where(u, x[0] ** 2, x[0]), 1.0),
    )
    found = jsmc.extended_kalman_filter(model, None, [5.0, 27.0], inputs=np.array([False, True]))
    assert found.mean[1, 0] == approx(5 + 2 * 10 / 101, abs=1e-5)
