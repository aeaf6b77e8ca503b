"""Fits by likelihoods without noise, and the defaults that choose them."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import jsmc
from jsmc import constraints, likelihoods, models
from jsmc import distributions as dist
from tests import truth
from tests.fitting.test_fit import BEST, FLOWS, NILE, SMALL, exact_covariance, nile, shortfall
from tests.support import KEY, STATIONARY, WALK, WALK_DATA, WALK_PARAMS, approx, latent, variant

POSITIVE = {"constraints": constraints.positive}


def test_the_nile_gets_the_kalman_filter(precision):
    fitted = jsmc.fit(KEY, NILE, SMALL, FLOWS[1:], **POSITIVE)
    assert fitted.converged and fitted.method == "the Kalman filter" and shortfall(fitted) < 1e-3
    assert fitted.log_likelihood == approx(-632.5456, abs=1e-3) and not fitted.log_likelihood_error
    np.testing.assert_allclose(fitted.covariance, exact_covariance(), rtol=0.02)


@pytest.mark.filterwarnings("ignore:Did not converge")
def test_an_exact_fit_resumes_and_has_many_starts():
    partial = jsmc.fit(KEY, NILE, SMALL, FLOWS[1:], max_steps=4, **POSITIVE)
    whole = jsmc.fit(KEY, NILE, SMALL, FLOWS[1:], resume=partial, **POSITIVE)
    fits = jsmc.fit_starts(
        KEY, NILE, [{"q": 1e6, "r": 1.0}, {"q": 1.0, "r": 1e6}], FLOWS[1:], **POSITIVE
    )
    assert not partial.converged and all(shortfall(fitted) < 1e-3 for fitted in (whole, *fits))


def test_an_exact_profile():
    def drop(q):
        return (
            nile(*BEST)
            + optimize.minimize_scalar(lambda r: -nile(q, r), bounds=(1e3, 1e5)).fun
            - 1.9207
        )

    fitted = jsmc.fit(KEY, NILE, SMALL, FLOWS[1:], **POSITIVE)
    found = jsmc.profile_likelihood(KEY, NILE, fitted, FLOWS[1:], name="q")
    ends = [optimize.brentq(drop, 50, 1469), optimize.brentq(drop, 1469, 2e4)]
    np.testing.assert_allclose(found.interval, ends, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply], ids=["ridge", "curved ridge"])
def test_a_ridge_is_named(combine):
    model = variant(
        WALK, transition=lambda p, x, u: dist.Normal(x, jnp.exp(combine(p["a"], p["b"])))
    )
    with pytest.warns(jsmc.InferenceWarning, match="flat in a, b"):
        fitted = jsmc.fit(KEY, model, {"a": 1.0, "b": 0.5, "noise": 10.0}, (FLOWS - 1120) / 10)
    assert not fitted.converged and np.isfinite(fitted.standard_errors["noise"])


@pytest.mark.slow
def test_the_trend_of_us_output_peaks_at_zero_noise():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.array([790.0, 0.0]), jnp.array([10.0, 2.0])),
        lambda p, x, u: dist.Normal(jnp.array([x[0] + x[1], x[1]]), jnp.sqrt(p["state"])),
        lambda p, x, u: dist.Normal(x[0], jnp.sqrt(p["noise"])),
    )
    output = 100 * np.log(sm.datasets.macrodata.load_pandas().data["realgdp"].to_numpy())
    with pytest.warns(jsmc.InferenceWarning, match="flat in noise, or peaks on the boundary"):
        fitted = jsmc.fit(KEY, model, {"state": np.array([1, 0.1]), "noise": 1}, output, **POSITIVE)
    assert fitted.converged and fitted.log_likelihood == approx(-262.99, abs=0.01)
    assert fitted.findings == {jsmc.Finding.BOUNDARY: ("noise",)} == {"boundary": ("noise",)}
    np.testing.assert_allclose(fitted.params["state"], [0.581, 0.042], atol=2e-3)


@pytest.mark.slow
def test_polio_has_admbs_laplace_fit_and_by_default_the_exact_likelihood():
    month = np.arange(1, 169)
    waves = [wave(2 * np.pi * month / period) for period in (12, 6) for wave in (np.cos, np.sin)]
    model = latent(lambda p, x, u: dist.Poisson(jnp.exp(u @ p["b"] + x)))
    arguments = KEY, model, {"b": np.zeros(6), "rho": 0.3, "sigma": 0.5}, jsmc.datasets.polio()
    options = {
        "inputs": np.column_stack([np.ones(168), month / 1000, *waves]),
        "constraints": STATIONARY,
    }
    rough = jsmc.fit(*arguments, likelihood=likelihoods.Laplace(), **options)
    published = [0.241572, -3.8143, 0.162091, -0.481715, 0.413095, -0.0109086, 0.627366, 0.538039]
    table = rough.to_dataframe()
    assert (abs(table["estimate"] - published) < 0.02 * table["std_error"]).all()
    assert rough.log_likelihood == approx(-248.140, abs=0.01) and "Laplace" in repr(rough)
    assert rough.standard_errors["b"][1] == approx(2.76, abs=0.01)
    fitted = jsmc.fit(*arguments, **options)
    assert fitted.converged and fitted.method.startswith("the twisted filter")
    # A grid gives -248.273 at ADMB's estimates, and -248.254 at its own maximum.
    assert abs(fitted.log_likelihood + 248.254) < 4 * fitted.log_likelihood_error < 0.2


@pytest.mark.slow
def test_pound_dollar_by_default(pound_dollar):
    start = {"mu": 0, "rho": 0.5, "sigma": 1}
    fitted = jsmc.fit(
        KEY, models.stochastic_volatility, start, pound_dollar, constraints=STATIONARY
    )
    errors = [0.217, 0.239 * (1 - 0.97413**2), 0.215 * 0.17148]
    assert fitted.converged and truth.volatility(fitted.params, pound_dollar)[0] > -918.6526 - 0.02
    np.testing.assert_allclose(list(fitted.standard_errors.values()), errors, rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning")
def test_a_particle_option_asks_for_particles():
    fitted = jsmc.fit(
        KEY, WALK, WALK_PARAMS, WALK_DATA, num_particles=1000, max_steps=6, **POSITIVE
    )
    assert "filter with 1,000 particles" in fitted.method and fitted.log_likelihood_error > 0


def test_no_time_still_leaves_an_exact_likelihood():
    with pytest.warns(jsmc.InferenceWarning, match="time allowed"):
        fitted = jsmc.fit(KEY, NILE, SMALL, FLOWS[1:], max_seconds=0, **POSITIVE)
    assert fitted.method == "the Kalman filter" and list(fitted.findings) == ["out_of_time"]
    assert fitted.log_likelihood == approx(nile(**SMALL), abs=0.01)
