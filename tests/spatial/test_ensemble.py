"""The ensemble Kalman filter, against Kalman and the published errors on Lorenz-96."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmc
from benchmarks import cases
from jsmc import distributions as dist
from jsmc.spatial import analysis, localization
from tests import truth
from tests.support import KEY, approx, assert_mean, variant

NOISE = np.array([[1.0, 0.6, 0.0], [0.6, 2.0, 0.3], [0.0, 0.3, 0.5]])
DATA = np.array([[0.5, -1, 0.2], [np.nan, 1, 0.4], [np.nan] * 3, [2, 0.3, -0.6]])
PLANE = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(jnp.zeros(2), 1.0),
    lambda p, x, u: dist.Normal(p * x[::-1], 0.5),
    lambda p, x, u: dist.MultivariateNormal(jnp.append(x, x.sum()), NOISE),
)


@pytest.mark.parametrize("shape", [(4, 7), (9, 3)], ids=["few members", "few observations"])
def test_an_update_is_kalmans_for_the_members_own_moments(shape):
    rng, (count, width) = np.random.default_rng(0), shape
    deviations, view, innovation = (
        rng.normal(size=(count, 5)),
        rng.normal(size=(5, width)),
        rng.normal(size=width),
    )
    deviations -= deviations.mean(axis=0)
    seen, prior = (
        analysis.View(deviations @ view / (count - 1) ** 0.5, innovation, None),
        np.cov(deviations.T),
    )
    total = view.T @ prior @ view + np.eye(width)
    gain = prior @ view @ np.linalg.inv(total)
    after = deviations + jax.jit(analysis.changes)(seen, deviations)
    np.testing.assert_allclose(after.mean(axis=0), gain @ innovation, atol=1e-4)
    np.testing.assert_allclose(np.cov(after.T), prior - gain @ view.T @ prior, atol=1e-4)
    exact = stats.multivariate_normal.logpdf(innovation, cov=total)
    assert jax.jit(analysis.log_density)(seen, width) == approx(exact, abs=1e-3)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("perturbed", [False, True])
def test_many_members_give_kalmans_answer(perturbed):
    def run(key):
        found = jsmc.ensemble_kalman_filter(
            key, PLANE, 0.8, DATA, num_particles=2000, perturbed=perturbed
        )
        return jnp.concatenate(
            [found.log_likelihood_increments[:, None], found.mean, found.variance], axis=1
        )

    exact = jsmc.kalman_filter(PLANE, 0.8, DATA)
    expected = np.column_stack([exact.log_likelihood_increments, exact.mean, exact.variance])
    assert_mean(jax.jit(jax.vmap(run))(jax.random.split(KEY, 40)), expected, within=0.03, bias=2e-3)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_wide_localization_changes_nothing_and_has_a_gradient():
    model, data = cases.ring_of_units(6), np.tile(DATA, 2)

    def run(point, radius=None):
        near = radius and jsmc.Localization(range(6), radius=radius, period=6)
        return jsmc.ensemble_kalman_filter(
            KEY, model, point[0], data, num_particles=5, inflation=point[1], localization=near
        )

    with jax.enable_x64():
        point = np.array([0.1, 1.1])
        np.testing.assert_allclose(run(point, 1e6).mean, run(point).mean, atol=1e-8)
        value = jax.jit(jax.value_and_grad(lambda point: run(point, 1.0).log_likelihood))
        np.testing.assert_allclose(
            value(point)[1], truth.gradient(lambda x: value(x)[0], point), rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("published", "options"),
    [
        (0.22, {"num_particles": 40, "inflation": 1.06, "perturbed": True}),
        (0.18, {"num_particles": 24, "inflation": 1.013}),
        (
            0.22,
            {
                "num_particles": 7,
                "inflation": 1.04,
                "localization": jsmc.Localization(range(40), radius=4, period=40),
            },
        ),
    ],
    ids=["perturbed", "square root", "local"],
)
def test_the_published_errors_on_lorenz_96(published, options):
    model = cases.lorenz_96(40)
    states, seen = jsmc.simulate(KEY, model, 8.0, num_steps=1500)
    found = jsmc.ensemble_kalman_filter(KEY, model, 8.0, seen, **options)
    errors = np.sqrt(np.mean((found.mean - states) ** 2, axis=1))
    assert errors[150:].mean() == approx(published, rel=0.1)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_lost_ensemble_gets_a_warning():
    model = cases.lorenz_96(40)
    seen = jsmc.simulate(KEY, model, 8.0, num_steps=200)[1]
    with pytest.warns(jsmc.InferenceWarning, match="lost the state"):
        jsmc.ensemble_kalman_filter(KEY, model, 8.0, seen, num_particles=5)


def test_neighbours_wrap_round_only_where_there_is_a_period():
    seen = [[9.5, 0.0], [0.5, 9.5], [0.5, 0.0], [0.5 + 1.82, 0.0]]
    near = jsmc.Localization([[0.5, 0.0]], seen, radius=1, period=[10, np.inf])
    neighbors, weights = localization.neighborhoods(near, 1, 4)
    assert neighbors.tolist() == [[2, 0, 3]]
    np.testing.assert_allclose(weights, [[1, 0.634, 5 / 24]], atol=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (PLANE, {"inflation": 0.05}, "inflation must lie between 1"),
        (PLANE, {"localization": 4}, "jsmc.Localization"),
        (
            PLANE,
            {"localization": jsmc.Localization([0, 1], [0, 1, 2], radius=1)},
            "or drop localization",
        ),
        (
            variant(PLANE, observation=lambda p, x, u: dist.Normal(x[0], jnp.ones(3))),
            {"localization": jsmc.Localization([0, 1], radius=1)},
            "2 for an observation, but the state has 2 components and an observation 3",
        ),
    ],
)
def test_what_cannot_be_served_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.ensemble_kalman_filter(KEY, model, 0.8, DATA, num_particles=5, **options)


@pytest.mark.parametrize("apart", [None, jsmc.Localization([0, 100], radius=1)])
def test_inflation_leaves_a_component_that_nothing_observes(apart):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(2), 1.0),
        lambda p, x, u: dist.Normal(0.96 * x, 0.28),
        lambda p, x, u: dist.Normal(x, 0.5),
    )
    seen = np.column_stack([np.sin(np.arange(80) / 9), np.full(80, np.nan)])
    options = {"num_particles": 400, "inflation": 1.08, "localization": apart}
    found = jsmc.ensemble_kalman_filter(KEY, model, None, seen, **options)
    # Its stationary variance is 1, which 400 members know to 7%.
    assert found.variance[-1, 1] == approx(1, abs=0.3)
