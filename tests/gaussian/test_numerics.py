"""Wide, diffuse and singular models, against statsmodels and a dense regression."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jsmc
from jsmc import distributions as dist
from jsmc import models
from tests.gaussian import systems
from tests.gaussian.systems import arima, peer, regression, run, series, structural, system
from tests.support import approx

pytestmark = pytest.mark.mostly_compiles

# All of one shape, so that they share a compiled program.
SIZE, LENGTH, GAPS = 5, 40, [0, 3, 11, 12, 13, 14, 39]
SERIES = {
    "seasonal": lambda start: structural(4, start, [0.2, 0.02, 0.1], 1.0),
    "smooth trend": lambda start: structural(4, start, [0, 1e-4, 0], 1e-3),
    "fixed trend": lambda start: structural(4, start, [0, 0, 0], 0.01),
    "exactly seen": lambda start: structural(4, start, [0.5, 0.05, 0.1], 0),
    "arima": lambda start: arima([0.6, -0.2], [0.5, 0.2], SIZE, start),
    "arma": lambda _: arima([1.2, -0.4], [-0.9], SIZE),
}


def assert_moments(found, mean, covariance, within):
    """Errors are measured in standard deviations, which exact observations can make zero."""
    scales = np.sqrt(np.abs(np.einsum("tii->ti", covariance)))
    scales = scales + 0.01 * scales.max()
    np.testing.assert_allclose((np.asarray(found.mean) - mean) / scales, 0, atol=within)
    errors = (np.asarray(found.covariance) - covariance) / scales[:, None] / scales[..., None]
    np.testing.assert_allclose(errors, 0, atol=within)


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("start", [np.inf, 1.0])
def test_the_smoother_matches_statsmodels(name, start, precision):
    params = SERIES[name](start)
    data = series(params, LENGTH, GAPS)
    found, exact = run(jsmc.kalman_smoother, params, data), peer(params, data)
    within = 5e-3 if precision == "float32" else 1e-6
    constant = np.isinf(params["initial_cov"]).sum() * np.log(2 * np.pi) / 2
    assert found.log_likelihood == approx(exact.llf + constant, abs=within)
    assert_moments(found, exact.smoothed_state.T, exact.smoothed_state_cov.T, within)


@pytest.mark.parametrize("name", ["seasonal", "smooth trend", "fixed trend", "arima"])
@pytest.mark.parametrize("start", [1e6, 1e7, 1e14])
def test_a_wide_start_loses_nothing(name, start, precision):
    params = SERIES[name](start)
    data = series(params, LENGTH, GAPS)
    found, (exact, *moments) = run(jsmc.kalman_smoother, params, data), regression(params, data)
    within = 5e-3 if precision == "float32" else 1e-5
    assert found.log_likelihood == approx(exact, abs=within)
    assert_moments(found, *moments, within)


@pytest.mark.slow
def test_the_filter_is_infinite_exactly_while_statsmodels_is_diffuse():
    params = SERIES["seasonal"](np.inf)
    data = series(params, LENGTH, GAPS)
    found, exact = run(jsmc.kalman_filter, params, data), peer(params, data)
    np.testing.assert_allclose(found.mean, exact.filtered_state.T, atol=1e-3)
    last = exact.nobs_diffuse - 1
    assert np.isinf(found.variance[:last]).any(axis=1).all()
    np.testing.assert_allclose(
        found.covariance[last:], exact.filtered_state_cov.T[last:], atol=1e-4
    )


@pytest.mark.slow
def test_a_traced_filter_chooses_its_form_by_the_whole_batch():
    def filtered(start, data):
        params = SERIES["seasonal"](1.0) | {"initial_cov": start * np.eye(SIZE)}
        return run(jsmc.kalman_filter, params, data).log_likelihood

    batched = jax.jit(jax.vmap(filtered, (0, None)))
    data = series(SERIES["seasonal"](1.0), LENGTH, GAPS)
    for starts in ([1.0, 3.0], [1.0, 1e7]):
        exact = [regression(SERIES["seasonal"](start), data)[0] for start in starts]
        np.testing.assert_allclose(batched(np.array(starts), data), exact, atol=2e-4)


@pytest.mark.parametrize("name", ["seasonal", "fixed trend", "arima"])
def test_the_filter_is_accurate_on_both_sides_of_its_change_of_form(name):
    for start in 10.0 ** np.arange(-2, 8):
        params = SERIES[name](start)
        data = series(params, LENGTH, GAPS)
        found, (exact, mean, covariance) = (
            run(jsmc.kalman_filter, params, data),
            regression(params, data),
        )
        assert found.log_likelihood == approx(exact, abs=1e-3, rel=1e-5)
        np.testing.assert_allclose(found.mean[-1], mean[-1], atol=1e-4)
        np.testing.assert_allclose(found.variance[-1], np.diag(covariance[-1]), 1e-3, 1e-7)


def test_a_result_stored_without_the_field_for_rounding_opens():
    found = run(jsmc.kalman_filter, SERIES["seasonal"](1.0), np.ones((LENGTH, 1)))
    del vars(found)["imprecise_step"]
    opened = pickle.loads(pickle.dumps(found))
    assert jax.tree.map(np.asarray, opened).imprecise_step is None
    assert len(opened.to_dataframe()) == LENGTH


def test_what_the_data_never_reach_stays_diffuse():
    params = SERIES["seasonal"](np.inf)
    data = series(params, LENGTH, [t for t in range(LENGTH) if t % 4])
    found = run(jsmc.kalman_smoother, params, data)
    # One season is seen, which fixes the slope but cannot be told from the level.
    assert np.isinf(found.variance[:, [0, 2, 3, 4]]).all()
    wide = regression(SERIES["seasonal"](1e7), data)
    np.testing.assert_allclose(found.mean[:, 1], wide[1][:, 1], atol=1e-4)
    np.testing.assert_allclose(found.variance[:, 1], wide[2][:, 1, 1], rtol=1e-4)


@pytest.mark.slow
@given(seed=st.integers(0, 2**32), start=st.sampled_from([1.0, 1e7, np.inf]))
def test_random_models_of_any_rank_with_partly_missing_rows(seed, start):
    random = np.random.default_rng(seed)

    def covariance(side, rank):
        factor = random.normal(size=(side, rank))
        return factor @ factor.T

    first = np.diag(np.where(random.random(3) < 0.7, start, random.choice([0.0, 1.0], 3)))
    drift = np.linalg.qr(random.normal(size=(3, 3)))[0] * random.uniform(0.7, 1.05, 3)
    noise, error = covariance(3, random.integers(4)), covariance(2, 3) + 0.1 * np.eye(2)
    params = system(first, drift, noise, random.normal(size=(2, 3)), error)
    data = series(params, 12, seed=seed)
    data[random.random(data.shape) < 0.25] = np.nan
    found, (exact, mean, spread) = run(jsmc.kalman_smoother, params, data), regression(params, data)
    assert found.log_likelihood == approx(exact, abs=2e-3)
    np.testing.assert_allclose(found.mean, mean, atol=1e-3 * (1 + np.abs(mean).max()))
    np.testing.assert_allclose(found.covariance, spread, atol=1e-3 * np.abs(spread).max())


def test_what_is_known_exactly_adds_nothing_unless_it_disagrees():
    params = structural(4, 3.0, [0, 0, 0], 0)
    data = series(params, LENGTH)
    found = run(jsmc.kalman_filter, params, data)
    assert found.log_likelihood == approx(peer(params, data[:SIZE]).llf, abs=1e-4)
    data[20] += 0.1
    with pytest.warns(jsmc.InferenceWarning, match="step 20 is impossible"):
        run(jsmc.kalman_filter, params, data)


@pytest.mark.parametrize("method", [jsmc.kalman_filter, jsmc.kalman_smoother])
def test_the_nile_from_a_diffuse_start(method):
    params = {"level_variance": 1469.1, "observation_variance": 15099, "initial_mean": 0}
    found = method(models.local_level, params | {"initial_variance": np.inf}, jsmc.datasets.nile())
    assert found.log_likelihood == approx(-632.5456, abs=2e-4)
    exact = peer(
        system([[np.inf]], [[1]], [[1469.1]], 1, 15099), jsmc.datasets.nile()[:, None] * 1.0
    )
    kind = "filtered" if method is jsmc.kalman_filter else "smoothed"
    np.testing.assert_allclose(found.mean, getattr(exact, f"{kind}_state")[0], rtol=1e-5)
    np.testing.assert_allclose(found.variance, getattr(exact, f"{kind}_state_cov")[0, 0], rtol=1e-5)


@pytest.mark.slow
def test_the_approximate_filters_from_a_diffuse_start():
    def model(seen):
        return jsmc.StateSpaceModel(
            lambda p, u: dist.Normal(0.0, np.inf),
            lambda p, x, u: dist.Normal(x, 1.0),
            lambda p, x, u: dist.Normal(seen(x), 0.5),
        )

    data = np.array([[0.3], [np.nan], [1.0], [0.2]])
    exact = regression(system([[np.inf]], [[1]], [[1]], 2, 0.25), data)[0]
    for method in (jsmc.extended_kalman_filter, jsmc.unscented_kalman_filter):
        assert method(model(lambda x: 2 * x), None, data).log_likelihood == approx(exact, abs=1e-5)
    with pytest.warns(jsmc.InferenceWarning, match="cannot take an infinite variance"):
        jsmc.unscented_kalman_filter(model(jax.numpy.sinh), None, data)


@pytest.mark.parametrize("origin, burst", [(1e5, 0), (0, 1e12)], ids=["origin", "burst"])
def test_rounding_is_reported_once_and_in_a_field(origin, burst):
    """Data far from zero; and shocks that dwarf the noise, in a direction that is not seen."""
    params = SERIES["smooth trend"](np.inf)
    data = series(params, LENGTH, GAPS) + origin
    params["transition_cov"] += burst * np.outer([1, 0, -1, 0, 0], [1, 0, -1, 0, 0])
    params["transition_matrix"][2] = np.eye(SIZE)[2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = run(jsmc.kalman_smoother, params, data)
    assert found.imprecise_step > 0 and len(caught) == 1 and caught[0].filename == systems.__file__
    assert "jax_enable_x64" in str(caught[0].message)
    with jax.enable_x64():
        assert run(jsmc.kalman_smoother, params, data).imprecise_step == -1


REGRESSION = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(jnp.zeros(3), p),
    lambda p, x, u: dist.Normal(x, 0.0),
    lambda p, x, u: dist.Normal(u @ x, 1.0),
)


@pytest.mark.parametrize("units", [(1, 1e6, 1e6), (1, 1e-7, 1e3), (1e9, 1, 1e-4)])
@pytest.mark.parametrize("start", [np.inf, 1e3])
def test_the_units_of_regressors_do_not_matter(units, start):
    rng = np.random.default_rng(0)
    design, data = np.c_[np.ones(12), rng.uniform(1, 3, (12, 2))], rng.normal(size=12)
    found = jsmc.kalman_smoother(REGRESSION, start, data, inputs=design * units)
    covariance = np.linalg.inv(design.T @ design + np.diag((start * np.array(units)) ** -2.0))
    errors = (found.mean * np.array(units) - covariance @ design.T @ data) / np.sqrt(
        np.diag(covariance)
    )
    np.testing.assert_allclose(errors, 0, atol=5e-3)
    np.testing.assert_allclose(found.variance[0] * np.square(units), np.diag(covariance), rtol=5e-3)
