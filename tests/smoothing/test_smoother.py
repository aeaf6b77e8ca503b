import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmc
from benchmarks import problems
from jsmc import distributions as dist
from jsmc import models, proposals, smoothing
from tests import truth
from tests.support import (
    BLIND,
    DATA,
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    VOLATILITY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    assert_mean,
    over_keys,
    skewed_truth,
    variances,
    variant,
    volatility_returns,
)


def smooth(key, **options):
    return jsmc.smooth(key, SKEWED, THETA, DATA, inputs=INPUTS, num_particles=500, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "method": smoothing.BackwardSampling(3),
            "proposal": proposals.Optimal(),
            "lookahead": True,
        },
        {"method": smoothing.ExactBackwardSampling()},
        {"method": smoothing.Genealogy()},
    ],
    ids=["default", "auxiliary", "exact", "genealogy"],
)
@pytest.mark.slow
def test_paths_have_the_exact_joint_law(options):
    found, (_, mean, covariance) = (
        over_keys(lambda key: smooth(key, num_paths=100, **options), 400),
        skewed_truth(),
    )
    assert found.paths.shape == (400, 100, 8, 2)
    assert_mean(found.mean, mean, within=0.04, bias=3 / 500)
    centered = found.paths - mean
    lagged = (centered[:, :, :-1, :, None] * centered[:, :, 1:, None]).mean(axis=1)
    assert_mean(lagged, [covariance[t, t + 1] for t in range(7)], within=0.04, bias=3 / 500)
    assert_mean((centered**2).mean(axis=1), variances(covariance), within=0.04, bias=3 / 500)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_fixed_lag_conditions_on_exactly_that_many_later_rows(precision):
    found = over_keys(lambda key: smooth(key, method=smoothing.FixedLag(2)), 300)
    expected = [skewed_truth(data=DATA[: t + 3])[1][t] for t in range(8)]
    assert_mean(found.mean, expected, within=0.035, bias=3 / 500)


@pytest.mark.slow
def test_backward_sampling_keeps_early_states_varied_on_a_long_series():
    returns = volatility_returns(500)
    found = jsmc.smooth(KEY, models.stochastic_volatility, VOLATILITY, returns, num_particles=2000)
    assert len(np.unique(found.paths[:, 0])) > 400
    exact = truth.volatility(VOLATILITY, returns)[2] @ truth.VOLATILITY_GRID
    # 400 independent draws of spread 0.33 would leave 0.017; the filtered mean leaves 0.25.
    assert np.sqrt(np.mean((found.mean - exact) ** 2)) < 0.04


@pytest.mark.slow
def test_without_a_density_the_genealogy_is_used_and_said_to_be():
    data = problems.observations("radar", 6)
    with pytest.warns(jsmc.InferenceWarning, match="no density.*genealogy"):
        found = jsmc.smooth(KEY, models.radar, problems.RADAR, data, num_particles=50_000, **BLIND)
    exact = jsmc.kalman_smoother(models.radar, problems.RADAR, data)
    assert (np.abs(found.mean - exact.mean) < 0.15 * np.sqrt(exact.variance)).all()
    with pytest.raises(TypeError, match="needs a density"):
        jsmc.smooth(KEY, models.radar, problems.RADAR, data, method=smoothing.BackwardSampling())


@pytest.mark.slow
def test_singular_noise_keeps_paths_possible():
    model = variant(WALK, transition=lambda p, x, u: dist.Normal(x + 1, 0.0))
    with pytest.warns(jsmc.InferenceWarning, match="No path could leave its ancestor"):
        paths = jsmc.smooth(KEY, model, WALK_PARAMS, WALK_DATA, **BLIND).paths
    np.testing.assert_allclose(np.diff(paths), 1, atol=1e-5)


@pytest.mark.slow
def test_failures_and_derivatives_are_not_hidden():
    with pytest.warns(jsmc.InferenceWarning, match="NaN"):
        assert np.isnan(jsmc.smooth(KEY, WALK, {"step": 1, "noise": -1}, WALK_DATA).paths).all()
    with pytest.raises(NotImplementedError, match="smooth has no derivative"):
        jax.grad(lambda p: jsmc.smooth(KEY, WALK, p, WALK_DATA).mean.sum())(WALK_PARAMS)
    with pytest.raises(MemoryError, match=r"GB.*FixedLag"):
        jsmc.smooth(KEY, WALK, WALK_PARAMS, np.zeros(10**6), num_particles=10**7)


def nile_smoothers(level_variance, count, **options):
    """By key, whether the paths were said to have merged, and whether they were in fact too few."""
    params = {"observation_variance": 15099, "initial_mean": 1120, "initial_variance": 1e5}
    arguments = (
        models.local_level,
        params | {"level_variance": level_variance},
        jsmc.datasets.nile(),
    )

    def run(key):
        found = jsmc.smooth(key, *arguments, **options)
        return found.merged, found.variance

    merged, variance = over_keys(run, count)
    ratios = np.sqrt(variance / np.asarray(jsmc.kalman_smoother(*arguments).variance))
    return merged, ((ratios < 1 / 1.5) | (ratios > 1.5)).any(axis=1)


@pytest.mark.slow
def test_merged_paths_are_reported_and_sound_ones_seldom():
    for level_variance in (100, 600, 1469):
        merged, is_wrong = nile_smoothers(level_variance, 100)
        # At a rate of 1 in 50, seven in 100 has a chance of 0.4%.
        assert (is_wrong & ~merged).sum() < 7
        assert is_wrong.mean() > 0.5 or level_variance > 100
    assert merged.mean() < 0.15


@pytest.mark.parametrize("method", [smoothing.Genealogy(), smoothing.FixedLag(150)], ids=str)
def test_a_genealogy_that_has_merged_is_warned_of(method):
    returns = volatility_returns(300)
    options = {"num_particles": 50, "method": method, "resample_when": jsmc.resampling.always}
    with pytest.warns(jsmc.InferenceWarning, match="paths have merged"):
        found = jsmc.smooth(KEY, models.stochastic_volatility, VOLATILITY, returns, **options)
    assert found.merged and found.distinct_ess[0] < 6 < 25 < found.distinct_ess[-1]


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_default_twists_a_cloud_that_collapses():
    params, data = {"step": 1.0, "noise": 0.01}, np.array([0.5, 4.0, 3.0, 7.0, 6.5, 2.0])
    with pytest.warns(jsmc.InferenceWarning, match="collapsed"):
        jsmc.smooth(KEY, WALK, params, data, proposal=jsmc.proposals.Bootstrap())
    found, exact = jsmc.smooth(KEY, WALK, params, data), jsmc.kalman_smoother(WALK, params, data)
    # Paths through 1,000 particles have the precision of at least 250 independent ones.
    np.testing.assert_allclose(found.mean, exact.mean, atol=4.5 * 0.01 / np.sqrt(250))
    np.testing.assert_allclose(found.variance, exact.variance, rtol=4.5 * np.sqrt(2 / 250))


DELAYS = np.array([0.1, 0.25, 0.3, 0.2, 0.1, 0.05])


def shifted(p, x, u):
    return dist.Normal(jnp.append(0.9 * x[0], x[:-1]), 0.3 * np.eye(6)[0])


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize(
    "transition",
    [
        lambda p, x, u: dist.Pushforward(
            dist.Normal(0.9 * x[0], 0.3), lambda z: jnp.append(z, x[:-1])
        ),
        shifted,
        lambda p, x, u: dist.Simulator(
            lambda key: jnp.append(0.9 * x[0] + 0.3 * jax.random.normal(key), x[:-1])
        ),
    ],
    ids=["no density", "singular", "no plan"],
)
def test_the_default_covers_a_state_that_remembers(transition):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(6), 1.0),
        transition,
        lambda p, x, u: dist.Normal(DELAYS @ x, 0.2),
    )
    data = jsmc.simulate(KEY, model, None, num_steps=150)[1]
    found = jsmc.smooth(KEY, model, None, data, quantiles=(0.025, 0.975))
    exact = jsmc.kalman_smoother(variant(model, transition=shifted), None, data)
    shares = stats.norm.cdf(found.quantiles, exact.mean[:, None], exact.variance[:, None] ** 0.5)
    # The band from n different values holds about 2 / n too little. One genealogy's holds 0.8.
    assert 0.95 - 2 / 60 < np.diff(shares, axis=1).mean() < 0.955
