"""Searches where the gradient is missing or noisy, and the workflow around them."""

import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jsmc
from jsmc import constraints, models
from jsmc import distributions as dist
from jsmc.fitting import pilots
from jsmc.fitting.problem import objective
from jsmc.fitting.searches import scoring
from jsmc.fitting.searches.protocol import Status, StopError
from jsmc.fitting.tools import profile
from jsmc.likelihoods.protocol import Value
from tests import truth
from tests.fitting.surfaces import climb
from tests.support import BLIND, KEY, WALK, WALK_DATA, WALK_PARAMS, approx, variant

quiet = pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning")


@quiet
@pytest.mark.slow
@pytest.mark.published
@pytest.mark.parametrize("start", [(15, 0.5, 0.06), (40, 0.9, 0.02)], ids=["course", "far"])
def test_consett_from_poor_starts(start):
    data, start = jsmc.datasets.consett(), dict(zip(("beta", "rho", "eta"), start, strict=True))
    chosen = dict.fromkeys(start, constraints.interval(0, 1)) | {"beta": constraints.positive}
    fitted = jsmc.fit(KEY, models.consett, start, data, constraints=chosen, standard_errors=False)
    assert "evolution" in fitted.method and "jump with params['eta']" in fitted.method
    fresh = jsmc.replicate(
        jax.random.key(1), models.consett, fitted.params, data, num_particles=10_000
    )
    assert fresh.log_likelihood > -104.6


@pytest.mark.parametrize("seed", range(3))
def test_scoring_follows_a_ridge_past_failures_whatever_the_units(seed, monkeypatch):
    rng, units = np.random.default_rng(seed), np.geomspace(1e-3, 1e3, 12)
    root = (np.eye(12) + 3 * rng.normal(size=(12, 1)) * rng.normal(size=12)) / units
    start = np.linalg.solve(root, rng.normal(0, 4, 12))
    # The metric is off by a factor of up to four, and one gradient in twenty fails.
    metric = root.T * rng.uniform(1, 4, 12) @ root
    axes = scoring.axes_of(metric, 100 * units)

    def bowl(rng, point):
        value = rng.normal() - np.sum((root @ point) ** 2) / 2
        gradient = (0.5 * rng.normal(size=12) - root @ point) @ root
        return value if rng.uniform() > 0.05 else np.nan, gradient

    monkeypatch.setattr(scoring, "scored_axes", lambda task, point: iter(()))
    end = climb(monkeypatch, [scoring.Scoring()], bowl, start, seed, axes).point
    # Forty gradients with that noise leave 12 * 0.25 / 80 = 0.04 on average.
    assert np.sum((root @ end) ** 2) / 2 < 0.2


@pytest.mark.slow
def test_many_parameters_are_scored():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(120, 10)) @ (np.eye(10) + 0.8) * np.geomspace(0.1, 10, 10)
    best = rng.normal(size=10) / np.geomspace(0.1, 10, 10) / 10
    data = design @ best + rng.normal(0, 5**0.5, 120)
    model = jsmc.StateSpaceModel(
        *[lambda p, *rest: dist.Normal(rest[-1] @ p, 1.0)] * 2, lambda p, x, u: dist.Normal(x, 2.0)
    )
    fitted = jsmc.fit(KEY, model, np.zeros(10), data, inputs=design, **BLIND)
    exact = sm.OLS(data, design).fit()
    assert fitted.converged and "Fisher scoring" in fitted.method
    assert (np.sum((data - design @ fitted.params) ** 2) - exact.ssr) / 10 < 0.05
    np.testing.assert_allclose(
        fitted.standard_errors, exact.bse * (5 / exact.scale) ** 0.5, rtol=0.1
    )


@dataclasses.dataclass(frozen=True)
class Misleading:
    """Its values peak at 1, but its gradient vanishes at 4."""

    is_noisy = has_gradient = True

    def evaluate(self, key, model, params, observations, inputs):
        noise, held = 0.1 * jax.random.normal(key, (2,)), jax.lax.stop_gradient(params)
        return Value(noise[0] - (held - 1) ** 2 + (params - held) * (4 - held + noise[1]))


def test_a_fit_never_ends_clearly_below_its_start():
    with pytest.warns(jsmc.InferenceWarning, match="ended lower than an earlier point"):
        fitted = jsmc.fit(KEY, WALK, 1.0, WALK_DATA, likelihood=Misleading())
    assert not fitted.converged and abs(fitted.params - 1) < 0.5


def test_no_time_leaves_the_start_with_its_likelihood():
    with pytest.warns(
        jsmc.InferenceWarning, match="time allowed, which ran out before the first step"
    ):
        fitted = jsmc.fit(KEY, WALK, WALK_PARAMS, WALK_DATA, max_seconds=0, **BLIND)
    assert fitted.num_evaluations == 0 and fitted.params == WALK_PARAMS
    assert fitted.log_likelihood == approx(truth.local_level(WALK_DATA, 0, 1, 1, 4), abs=0.1)


def test_a_fit_that_is_cut_short_after_its_rough_stage_says_so(monkeypatch):
    def run_out(*arguments, **options):
        raise StopError(Status.OUT_OF_TIME)

    monkeypatch.setattr(pilots, "best_filter", run_out)
    with pytest.warns(jsmc.InferenceWarning, match="had finished a fit by the Kalman filter"):
        fitted = jsmc.fit(KEY, WALK, WALK_PARAMS, WALK_DATA, num_particles=200)
    assert not fitted.converged and fitted.covariance is None


@quiet
@pytest.mark.slow
def test_iterated_filtering_of_a_panel_with_initial_values_and_nan():
    """The scale is unconstrained, so some particles give NaN."""
    rng = np.random.default_rng(0)
    series = [
        x + np.cumsum(rng.normal(0, 0.3, n)) + rng.normal(size=n) for x, n in ((2, 40), (5, 25))
    ]
    model = variant(
        WALK,
        initial=lambda p, u: dist.Normal(p["first"], 0.1),
        observation=lambda p, x, u: dist.Normal(x, 1.0),
    )

    def exact(z):
        return sum(truth.local_level(y, z[k], 0.01, z[2] ** 2, 1) for k, y in enumerate(series))

    panel, start = jsmc.Panel(series, per_series=["first"]), {"first": np.full(2, 3.0), "step": 1.5}
    fitted = jsmc.iterated_filtering(KEY, model, start, panel, standard_errors=False)
    best = -optimize.minimize(lambda z: -exact(z), [2, 5, 0.3]).fun
    assert best - exact(np.append(fitted.params["first"], fitted.params["step"])) < 0.15


@dataclasses.dataclass(frozen=True)
class TwoPeaks:
    is_noisy, has_gradient = False, True

    def evaluate(self, key, model, params, observations, inputs):
        x, y = params["x"], jnp.log(params["y"])
        return Value(jnp.logaddexp(-((x - 3) ** 2), -2 - (x + 3) ** 2) - y**2)


def search_box(**options):
    box = {"x": -5, "y": 0.1}, {"x": 5, "y": 30}
    options = {"likelihood": TwoPeaks(), "constraints": {"y": constraints.positive}} | options
    return jsmc.global_search(KEY, WALK, *box, WALK_DATA, num_starts=6, **options)


@pytest.mark.parametrize("has_mesh", [False, True])
def test_a_global_search_finds_both_peaks(has_mesh, precision):
    found = search_box(mesh=jax.make_mesh((2,), ("starts",)) if has_mesh else None)
    table = found.to_dataframe()
    assert sorted(int((start["x"] + 5) * 0.6) for start in found.starts) == list(range(6))
    assert set(table["x"].round(2)) == {-3, 3} and table["log_likelihood"].is_monotonic_decreasing
    assert found.best.params["x"].dtype == precision and "starts ended within 1" in repr(found)
    assert len(jsmc.plotting.pairs(found)[1, 0].lines[1].get_xdata()) == 6
    plt.close("all")


@pytest.mark.parametrize("has_mesh", [False, True])
def test_a_global_search_is_interrupted_stored_and_resumed(monkeypatch, has_mesh):
    calls, sample = itertools.count(), objective.sample

    def interrupting(*arguments):
        if next(calls) == 40:
            raise KeyboardInterrupt
        return sample(*arguments)

    with monkeypatch.context() as patch, pytest.warns(jsmc.InferenceWarning, match="unfinished"):
        patch.setattr(objective, "sample", interrupting)
        partial = search_box(mesh=jax.make_mesh((1,), ("starts",)) if has_mesh else None)
    assert partial.fits[0] is not None and partial.fits[-1] is None and next(calls) < 60
    whole = search_box(resume=pickle.loads(pickle.dumps(partial)))
    np.testing.assert_allclose(
        whole.to_dataframe().sort_index()["x"],
        search_box().to_dataframe().sort_index()["x"],
        atol=0.01,
    )


def test_a_search_of_other_data_is_not_resumed():
    with pytest.raises(ValueError, match="other observations"):
        search_box(resume=search_box(), inputs=WALK_DATA)


def test_a_search_under_other_constraints_is_not_resumed():
    with pytest.raises(ValueError, match="same parameters and constraints"):
        search_box(resume=search_box(), constraints={"y": constraints.interval(0, 50)})


def test_a_search_of_another_model_goes_on_to_its_maximum():
    @dataclasses.dataclass(frozen=True)
    class Shifted(TwoPeaks):
        def evaluate(self, key, model, params, *data):
            return super().evaluate(key, model, params | {"x": params["x"] - 1}, *data)

    earlier = search_box()
    assert search_box(resume=earlier).fits == earlier.fits
    with pytest.warns(jsmc.InferenceWarning, match="search of another model"):
        found = search_box(resume=earlier, likelihood=Shifted())
    assert found.best.converged and found.best.params["x"] == approx(4, abs=0.01)


def test_a_corner_outside_the_constraints_is_refused():
    with pytest.raises(ValueError, match=r"In low.*params\['x'\]"):
        search_box(constraints=constraints.positive)


def test_a_noisy_profiles_interval_keeps_its_coverage():
    rng, points, fine = np.random.default_rng(0), np.linspace(-5, 5, 15), np.linspace(-5, 5, 1001)
    covered = []
    for true in rng.normal(size=2000):
        heights = 1.5 * rng.normal(size=15) - points**2 / 2
        curve, inflation = profile._smoothed(points, heights, np.full(15, 1.5), fine)
        covered.append(
            (curve.max() - np.interp(true, fine, curve)) / 1.9207 < np.array([1, inflation])
        )
    plain, widened = np.mean(covered, axis=0)
    assert plain < widened and abs(widened - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 2000)


def test_a_slice_and_the_plots_of_checks():
    values = np.array([0.5, 1.0, 3.0])
    found = jsmc.likelihood_slice(KEY, WALK, WALK_PARAMS, WALK_DATA, name="step", values=values)
    misses = found.log_likelihood - truth.local_level(WALK_DATA, 0, 1, values**2, 4)
    assert (np.abs(misses) < 5 * found.log_likelihood_error).all() and np.abs(misses).max() < 0.1
    assert f"{found.log_likelihood[2]:.2f}" in repr(found)
    assert jsmc.plotting.profile(found).get_xlabel() == "step"
    lines = jsmc.plotting.simulations(KEY, WALK, WALK_PARAMS, WALK_DATA, num_simulations=3).lines
    assert len(lines) == 4 and (lines[-1].get_ydata() == WALK_DATA).all()
    plt.close("all")


def test_the_negative_binomial_baseline():
    counts = jsmc.datasets.polio()
    before = np.append(counts[0], counts[:-1])

    def increments(p):
        return stats.nbinom.logpmf(counts, p[2], p[2] / (p[2] + p[0] + p[1] * before))

    best = optimize.minimize(lambda p: -increments(p).sum(), [1, 0.3, 1], method="Nelder-Mead")
    found = jsmc.baseline(counts)
    np.testing.assert_allclose(found.log_likelihood_increments, increments(best.x), atol=5e-3)
    lead = jsmc.plotting.increments(found, baseline=found).lines[-1].get_ydata()
    assert not lead.any() and found.aic == approx(6 + 2 * best.fun, abs=1e-3)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_arma_baseline_is_that_of_statsmodels():
    spots = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy().copy()
    spots[[5, 100]] = np.nan
    exact = sm.tsa.ARIMA(np.log1p(spots), order=(2, 0, 1)).fit().llf - np.nansum(np.log1p(spots))
    assert jsmc.baseline(spots, kind="log_arma").log_likelihood == approx(exact, abs=0.02)


@quiet
@pytest.mark.slow
@pytest.mark.mostly_runs
def test_a_long_series_is_fitted_by_values_along_a_narrow_ridge():
    """The data fix one sum of the weights a hundred times as well as any other."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(400, 9)) / 2 + 20 * rng.normal(size=(400, 1))
    data = design @ np.ones(9) + rng.normal(0, 1.25**0.5, 400)
    law = lambda p, *rest: dist.Normal(jnp.round(1e4 * rest[-1] @ p) / 1e4, 0.5)  # noqa: E731
    model = jsmc.StateSpaceModel(law, law, lambda p, x, u: dist.Normal(x, 1.0))
    start = 1 + 0.3 * np.append(np.tile([1, -1], 4), 0)
    fitted = jsmc.fit(KEY, model, start, data, inputs=design, num_particles=2000, max_steps=60)
    losses = [
        (np.sum((data - design @ p) ** 2) - sm.OLS(data, design).fit().ssr) / 2.5
        for p in (start, fitted.params)
    ]
    # Over other keys the loss is 0.75, with a standard deviation of 0.2. Fixed steps leave 1.7.
    assert "iterated filtering" in fitted.method and losses[0] > 20 and losses[1] < 1.4
