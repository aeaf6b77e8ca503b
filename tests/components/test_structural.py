"""Structural models, against statsmodels on its own data sets, and against ADMB and grids."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.tsa.statespace.initialization import Initialization

import jsmc
from jsmc import constraints
from jsmc.components import (
    ARIMA,
    Cycle,
    Intercept,
    Level,
    Regression,
    Seasonal,
    StructuralModel,
    Trend,
    decompose,
)
from tests import truth
from tests.support import KEY, approx


def with_gaps(series):
    return series.mask(np.isin(np.arange(len(series)), [3, 20, 21, 22, 60]))


MACRO = sm.datasets.macrodata.load_pandas().data.set_axis(
    pd.period_range("1959Q1", periods=203, freq="Q")
)
CARBON = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean()[:144] - 315
NILE = with_gaps(sm.datasets.nile.load_pandas().data["volume"])
RATE, COVARIATES = with_gaps(MACRO["unemp"]), MACRO[["infl", "tbilrate"]]
SPOTS = with_gaps(sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"] ** 0.5)


def unobserved(data, **options):
    return sm.tsa.UnobservedComponents(data, use_exact_diffuse=True, **options)


def damped_cycle():
    theirs = unobserved(SPOTS, level="llevel", cycle=True, stochastic_cycle=True, damped_cycle=True)
    theirs.ssm.initialization = Initialization(3)
    theirs.ssm.initialization.set(0, "diffuse")
    theirs.ssm.initialization.set((1, 3), "stationary")
    return theirs


def squares(p, *names):
    return [p[name + "_sd"] ** 2 for name in names]


# Ours, the data, the options, theirs, their parameters from ours, and their smoothed components.
CASES = {
    "level": (
        Level(),
        NILE,
        {},
        lambda: unobserved(NILE, level="llevel"),
        lambda p: squares(p, "noise", "level"),
        lambda found: {"level": found.level},
    ),
    "trend and dummy seasons": (
        Trend() + Seasonal(12),
        CARBON,
        {},
        lambda: unobserved(CARBON, level="lltrend", seasonal=12),
        lambda p: squares(p, "noise", "level", "slope", "seasonal"),
        lambda found: {"level": found.level, "slope": found.trend, "seasonal": found.seasonal},
    ),
    "smooth trend and waves": (
        Trend() + Seasonal(12, harmonics=2),
        CARBON,
        {"fixed": {"level_sd": 0}},
        lambda: unobserved(CARBON, level="strend", freq_seasonal=[{"period": 12, "harmonics": 2}]),
        lambda p: squares(p, "noise", "slope", "seasonal"),
        lambda found: {"level": found.level, "seasonal": found.freq_seasonal[0]},
    ),
    "cycle": (
        Level() + Cycle(11),
        SPOTS,
        {},
        damped_cycle,
        lambda p: [
            *squares(p, "noise", "level", "cycle"),
            2 * np.pi / p["cycle_period"],
            p["cycle_damping"],
        ],
        lambda found: {"cycle": found.cycle},
    ),
    "ARMA errors": (
        Intercept() + Regression() + ARIMA(2, 0, 1),
        RATE,
        {"law": None, "inputs": COVARIATES},
        lambda: sm.tsa.SARIMAX(RATE, sm.add_constant(COVARIATES), order=(2, 0, 1)),
        lambda p: np.hstack(
            [
                p["intercept"],
                *p["regression"].values(),
                p["arima_ar"],
                p["arima_ma"],
                *squares(p, "arima"),
            ]
        ),
        lambda found: {},
    ),
    "airline": (
        ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12)),
        CARBON,
        {"law": None},
        lambda: sm.tsa.SARIMAX(
            CARBON, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True
        ),
        lambda p: np.hstack([p["arima_ma"], p["arima_seasonal_ma"], *squares(p, "arima")]),
        lambda found: {},
    ),
    "drifting coefficients": (
        Regression(drifting=True),
        RATE,
        {"inputs": COVARIATES},
        lambda: sm.tsa.SARIMAX(
            RATE,
            COVARIATES,
            order=(0, 0, 0),
            measurement_error=True,
            time_varying_regression=True,
            mle_regression=False,
            use_exact_diffuse=True,
        ),
        lambda p: [*np.square([*p["regression_sd"].values()]), *squares(p, "noise")],
        lambda found: {},
    ),
}


def _cases(*fast):
    slow = [pytest.mark.slow, pytest.mark.mostly_compiles]
    return [pytest.param(name, marks=[] if name in fast else slow) for name in CASES]


def _compare(model, params, name):
    _, data, options, make, convert, components = CASES[name]
    theirs = make().smooth(np.array(convert(jax.tree.map(np.float64, params))))
    ours = decompose(KEY, model, params, data, inputs=options.get("inputs"))
    is_used = ~np.isnan(ours.residuals)
    num_diffuse = data.count() - is_used.sum()
    assert ours.log_likelihood == approx(theirs.llf + num_diffuse * np.log(2 * np.pi) / 2, abs=5e-3)
    errors = theirs.standardized_forecasts_error[0]
    np.testing.assert_allclose(ours.residuals[is_used], errors[is_used], atol=2e-3)
    np.testing.assert_allclose(
        ours.mean["fitted"], theirs.smoother_results.smoothed_forecasts[0], 1e-4, 1e-3
    )
    for part, found in components(theirs).items():
        np.testing.assert_allclose(ours.mean[part], found.smoothed, 1e-4, 1e-3)
        if name != "smooth trend and waves" or part == "level":  # theirs drops the covariances
            np.testing.assert_allclose(ours.variance[part], found.smoothed_cov, 2e-3)
    return ours, theirs


@pytest.mark.parametrize("name", _cases("level", "trend and dummy seasons"))
def test_likelihoods_components_and_forecasts_are_statsmodels(name):
    components, data, options, *_ = CASES[name]
    model = StructuralModel(components, data, **options)
    params = jax.tree.map(lambda value: value + 0.02, model.start)
    ours, theirs = _compare(model, params, name)
    future = COVARIATES[:5].set_axis(MACRO.index[-5:] + 5) if "inputs" in options else None
    ahead = jsmc.forecast(
        KEY, model, params, pickle.loads(pickle.dumps(ours)), num_steps=5, inputs=future
    )
    exog = sm.add_constant(future) if name == "ARMA errors" else future
    expected = theirs.get_forecast(5, exog=exog)
    np.testing.assert_allclose(ahead.observations.mean, expected.predicted_mean, 1e-4, 1e-3)
    np.testing.assert_allclose(ahead.observations.variance, expected.var_pred_mean, 1e-3)
    assert (ahead.to_dataframe().index == expected.predicted_mean.index).all()


@pytest.mark.slow
@pytest.mark.mostly_runs
@pytest.mark.filterwarnings("ignore:.*peaks on the boundary", "ignore:::statsmodels")
@pytest.mark.parametrize("name", ["smooth trend and waves", "cycle", "ARMA errors", "airline"])
def test_estimates_are_statsmodels(name):
    components, data, options, make, convert, _ = CASES[name]
    model = StructuralModel(components, data, **options)
    fitted = jsmc.fit(KEY, model, model.start, data, inputs=options.get("inputs"))
    estimates = np.array(convert(jax.tree.map(np.float64, fitted.params)))
    # From its own start, statsmodels ends at a lesser maximum of the cycle's likelihood.
    own, polished = (make().fit(start, disp=False) for start in (None, estimates))
    assert fitted.converged and make().loglike(estimates) > max(own.llf, polished.llf) - 0.01
    np.testing.assert_allclose(estimates, polished.params, 0.02, 1e-3 * abs(estimates).max())


def test_the_residuals_tests_are_statsmodels_and_are_printed_and_drawn():
    flows = pd.Series(jsmc.datasets.nile(), pd.period_range("1871", periods=100, freq="Y"))
    params = {"level_sd": 1469.1**0.5, "noise_sd": 15099**0.5}
    model = pickle.loads(pickle.dumps(StructuralModel(Level(), flows)))
    ours = decompose(KEY, model, params, flows)
    theirs = unobserved(flows, level="llevel").smooth([15099, 1469.1])
    expected = [
        sm.stats.acorr_ljungbox(theirs.standardized_forecasts_error[0, 1:], [10]).values[0],
        theirs.test_normality("jarquebera")[0, :2],
        theirs.test_heteroskedasticity("breakvar")[0],
    ]
    np.testing.assert_allclose(list(ours.tests.values()), expected, 2e-3)
    assert "Ljung-Box" in repr(ours) and (ours.to_dataframe().index == flows.index).all()
    labels = [panel.get_ylabel() for panel in jsmc.plotting.components(ours, flows)]
    assert labels == ["fitted", "level", "residual"]
    plt.close("all")


def test_a_batch_of_decompositions_under_jit_is_statsmodels(precision):
    model, sds = StructuralModel(Level(), NILE), np.array([20.0, 60.0])

    def level(sd):
        params = {"level_sd": sd, "noise_sd": 120.0}
        return decompose(KEY, model, params, NILE.to_numpy()).mean["level"]

    theirs = [unobserved(NILE, level="llevel").smooth([120**2, sd**2]).level.smoothed for sd in sds]
    tolerance = 1e-5 if precision == "float32" else 1e-10
    np.testing.assert_allclose(jax.jit(jax.vmap(level))(sds), theirs, tolerance)


def test_a_damped_trend_and_a_whole_set_of_waves_repeat_their_closed_forms():
    steps = np.arange(16.0)
    curve = 5 + 8 * (1 - 0.7**steps) + np.tile([3, -1, 0, -2], 4)
    model = StructuralModel(Trend(damped=True) + Seasonal(4, harmonics=2), curve)
    state = {"level": 5.0, "slope": 2.4, "seasonal": np.array([1.5, 1.5, 0.5])}
    params = dict.fromkeys(model.start, 0.0) | {"slope_damping": 0.7}
    known = jsmc.StateSpaceModel(
        lambda p, u: jsmc.distributions.Deterministic(state), model.transition, model.observation
    )
    np.testing.assert_allclose(jsmc.simulate(KEY, known, params, num_steps=16)[1], curve, 1e-5)


@pytest.mark.slow
@pytest.mark.mostly_runs
def test_the_polio_fit():
    months = np.arange(1, 169)
    waves = [f(2 * np.pi * months / period) for period in (12, 6) for f in (np.cos, np.sin)]
    inputs, cases = np.column_stack([months / 1000, *waves]), jsmc.datasets.polio()
    components = Intercept() + Regression() + ARIMA(1, 0, 0)
    model = StructuralModel(components, cases, inputs=inputs, law="poisson")
    laplace = jsmc.likelihoods.Laplace()
    rough = jsmc.fit(KEY, model, model.start, cases, inputs=inputs, likelihood=laplace)
    admb = [0.627366, np.exp(-0.619824), 0.241572, -3.8143, 0.162091, -0.481715, 0.413095, -0.0109]
    np.testing.assert_allclose(rough.to_dataframe()["estimate"], admb, 0.01, 0.003)
    assert rough.standard_errors["regression"][0] == approx(2.76, abs=0.03)
    value = jsmc.log_likelihood(
        KEY, model, rough.params, cases, inputs=inputs, proposal=jsmc.proposals.Twisted()
    )
    assert rough.log_likelihood == approx(-248.140, abs=0.005) and value == approx(
        -248.273, abs=0.15
    )


LAWS = {
    "poisson": lambda x, n: stats.poisson(n * np.exp(x)),
    "binomial": lambda x, n: stats.binom(n, special.expit(x)),
    "negative_binomial": lambda x, n: stats.nbinom(5, 5 / (5 + n * np.exp(x))),
    "student_t": lambda x, n: stats.t(4, x, 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", ["poisson", *(pytest.param(x, marks=pytest.mark.mostly_runs) for x in list(LAWS)[1:])]
)
def test_a_level_under_another_law_is_the_grids(law):
    rng, grid = np.random.default_rng(0), np.arange(-6, 6, 0.02)
    inputs = {"n": rng.integers(10, 40, 15)}
    data = LAWS[law](np.cumsum(0.2 * rng.normal(size=15)), inputs["n"]).rvs(random_state=rng) * 1.0
    data[6] = np.nan
    options = {} if law == "student_t" else {"exposure": "n"}
    model = StructuralModel(Level(), data, inputs=inputs, law=law, **options)
    values = {"level_sd": 0.2, "size": 5.0, "df": 4.0, "noise_scale": 0.3}
    params = {name: values[name] for name in model.start}
    found = decompose(KEY, model, params, data, inputs=inputs)
    start = model.initial(params, None)
    masses = 0.02 * stats.norm.pdf(grid, start.center()["level"], start.variances()["level"] ** 0.5)
    kernel = 0.02 * stats.norm.pdf(grid, grid[:, None], 0.2)
    for step, (y, n) in enumerate(zip(data, inputs["n"], strict=True)):
        own = LAWS[law](grid, n)
        if step > 2 and not np.isnan(y):
            cells = own.cdf([[y - (law != "student_t")], [y]]) @ masses / masses.sum()
            low, high = special.ndtri(cells)
            assert low - 0.1 < found.residuals[step] < high + 0.1
        filtered = masses * (
            1 if np.isnan(y) else getattr(own, "pdf" if law == "student_t" else "pmf")(y)
        )
        masses = filtered @ kernel
    assert found.log_likelihood == approx(np.log(filtered.sum()), abs=0.1)
    mean = filtered @ grid / filtered.sum()
    sd = np.sqrt(filtered @ (grid - mean) ** 2 / filtered.sum())
    assert found.mean["level"][-1] == approx(mean, abs=0.15 * sd)
    ahead = jsmc.forecast(KEY, model, params, found, inputs={"n": np.array([20])})
    assert ahead.states.variance["level"][0] == approx(sd**2 + 0.04, rel=0.15)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_batch_of_count_models_under_jit_is_the_grids(precision):
    counts, grid = np.array([12, 15, np.nan, 9, 20, 17]), np.arange(0, 5, 0.01)
    model, sds = StructuralModel(Level(), counts, law="poisson"), np.array([0.1, 0.3])

    def run(sd):
        return jsmc.log_likelihood(
            KEY, model, {"level_sd": sd}, counts, proposal=jsmc.proposals.Twisted()
        )

    start = model.initial({"level_sd": 0.1}, None)
    masses = 0.01 * stats.norm.pdf(grid, start.center()["level"], start.variances()["level"] ** 0.5)
    likelihoods = np.nan_to_num(stats.poisson.pmf(counts[:, None], np.exp(grid)), nan=1)
    kernels = [0.01 * stats.norm.pdf(grid, grid[:, None], sd) for sd in sds]
    exact = [truth.forward_backward(masses, lambda t, k=k: k, likelihoods)[0] for k in kernels]
    # One filter's standard deviation is at most 0.004.
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(sds), exact, atol=0.018)


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_constrained_coefficients_have_their_roots_outside_the_circle(free):
    with jax.enable_x64():
        for rule, sign in ((constraints.stationary, -1), (constraints.invertible, 1)):
            value = rule.constrain(np.array(free))
            assert (abs(np.roots([1, *(sign * value)])) < 1).all()
            np.testing.assert_allclose(rule.unconstrain(value), free, atol=1e-8)


@pytest.mark.parametrize(
    ("components", "options", "message"),
    [
        (Level() + Intercept(), {}, "cannot tell them apart"),
        (Seasonal(4) + Seasonal(12, name="b"), {}, "the same constant or wave"),
        (Trend() + Regression(), {"inputs": np.arange(203)}, "straight line"),
        (Level(), {"fixed": {"level_sd": -1}}, "not positive"),
        (ARIMA(1, 0, 0), {"fixed": {"arima_ar": 1.2}}, "not stationary"),
        (
            Level() + Regression(),
            {"inputs": COVARIATES, "fixed": {"regression": {"infl": 1}}},
            "only a part",
        ),
        (Seasonal(4) + Seasonal(7), {}, "another name"),
        (Intercept(), {}, "no state"),
        (Level() + Regression(), {}, "needs inputs"),
        (Level() + Regression("inf"), {"inputs": COVARIATES}, "names 'inf'"),
        (Level(), {"law": "poisson"}, "needs counts, but row 0"),
        (Level(), {"law": "gamma"}, "Give one of"),
        (Level(), {"exposure": 3}, "takes no exposure"),
        (Level(), {"fixed": {"slope_sd": 0}}, "the parameters are"),
    ],
)
def test_a_model_that_cannot_serve_is_refused(components, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        StructuralModel(components, RATE, **options)
