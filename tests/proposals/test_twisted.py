import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc import models
from jsmc.planning.passes import Expansion, convex
from tests import truth
from tests.support import (
    DATA,
    KEY,
    OUTLYING,
    OUTLYING_PARAMS,
    VOLATILITY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    approx,
    assert_mean,
    assert_unbiased,
    outlying_series,
    over_keys,
    skewed_filter,
    skewed_filtered,
    skewed_truth,
    variances,
    variant,
    volatility_returns,
)

TWISTED = jsmc.proposals.Twisted()


def estimates(model, params, data, count, **options):
    def run(key):
        return jsmc.log_likelihood(key, model, params, data, proposal=TWISTED, **options)

    return over_keys(run, count)


def scores(model, point, data, count, **options):
    """Log-likelihoods and gradients over keys; `model` takes the point as its params."""

    def run(key, point):
        return jsmc.log_likelihood(key, model, point, data, proposal=TWISTED, **options)

    point = point if isinstance(point, dict) else jnp.asarray(point)
    return over_keys(lambda key: jax.value_and_grad(run, 1)(key, point), count)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_linear_gaussian_likelihood_is_exact_and_summaries_are_filtered(precision):
    runs = over_keys(lambda key: skewed_filter(key, proposal=TWISTED, num_particles=4000), 200)
    np.testing.assert_allclose(runs.log_likelihood, skewed_truth()[0], atol=1e-3)
    mean, variance = skewed_filtered()
    assert_mean(runs.mean, mean, within=0.05)
    assert_mean(runs.variance, variance, within=0.08)
    so_far = [skewed_truth(data=DATA[: t + 1])[0] for t in range(len(DATA))]
    assert_mean(runs.log_likelihood_increments.cumsum(axis=1), so_far, within=0.03)


@pytest.mark.slow
def test_volatility_is_nearly_exact_from_few_particles():
    returns, point = volatility_returns(200), list(VOLATILITY.values())

    def named(function):
        return lambda p, *rest: function(dict(zip(VOLATILITY, p, strict=True)), *rest)

    parts = models.stochastic_volatility
    model = jsmc.StateSpaceModel(*map(named, (parts.initial, parts.transition, parts.observation)))
    values, gradients = scores(model, point, returns, 100, num_particles=64)

    def exact(p):
        return named(truth.volatility)(p, returns)[0]

    assert_unbiased(values, exact(point), within=0.03)
    # The standard errors of the parameters, as a scale for the score's error.
    scale = np.sqrt(np.abs(np.diag(truth.hessian(exact, point))))
    assert_mean(gradients / scale, truth.gradient(exact, point) / scale, within=0.03)


@pytest.mark.slow
def test_counts_near_zero():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Poisson(p[0]),
        lambda p, x, u: dist.Poisson(p[0] + p[1] * x),
        lambda p, x, u: dist.Poisson(0.1 + x),
    )
    data, counts = np.array([0.0, 2.0, 6.0, 1.0, 0.0]), np.arange(40)

    def exact(p):
        return truth.forward_backward(
            stats.poisson.pmf(counts, p[0]),
            lambda t: stats.poisson.pmf(counts, p[0] + p[1] * counts[:, None]),
            stats.poisson.pmf(data[:, None], 0.1 + counts),
        )[0]

    values, gradients = scores(model, [0.7, 0.5], data, 150, num_particles=1000)
    assert_unbiased(values, exact([0.7, 0.5]), within=0.03)
    assert_mean(gradients, truth.gradient(exact, [0.7, 0.5]), within=0.1)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_plan_that_does_not_settle_leaves_the_gradient_quiet():
    (data, exact), point = outlying_series(), list(OUTLYING_PARAMS.values())
    found = scores(OUTLYING, OUTLYING_PARAMS, data, 200, num_particles=250)[1]
    scale = np.sqrt(np.abs(np.diag(truth.hessian(exact, point))))
    gradients = np.column_stack(jax.tree.leaves(found))
    assert_mean(gradients / scale, truth.gradient(exact, point) / scale, within=0.8)


@pytest.mark.slow
def test_student_t_observations_with_a_jump_and_an_outlier():
    model = variant(WALK, observation=lambda p, x, u: dist.StudentT(4.0, x, 0.5))
    data, grid = np.array([0.2, -0.3, 4.0, 4.4, -3.0, 4.1]), np.linspace(-15, 15, 601)
    exact = truth.forward_backward(
        stats.norm.pdf(grid) / 20,
        lambda t: stats.norm.pdf(grid, grid[:, None]) / 20,
        stats.t.pdf(data[:, None], 4, grid, 0.5),
    )[0]
    assert_unbiased(estimates(model, WALK_PARAMS, data, 1000), exact, within=0.1)


@pytest.mark.slow
def test_a_path_with_several_modes():
    params = {"initial_sd": 2.0, "transition_sd": 10**0.5, "observation_sd": 1.0}
    steps, grid = np.arange(5), np.linspace(-40, 40, 801)
    data = np.asarray(jsmc.simulate(KEY, models.growth, params, inputs=steps)[1], float)
    drift = grid / 2 + 25 * grid / (1 + grid**2)
    exact = truth.forward_backward(
        stats.norm.pdf(grid, 0, 2) / 10,
        lambda t: stats.norm.pdf(grid, (drift + 8 * np.cos(1.2 * t))[:, None], 10**0.5) / 10,
        stats.norm.pdf(data[:, None], grid**2 / 20),
    )[0]
    assert_unbiased(estimates(models.growth, params, data, 300, inputs=steps), exact, within=0.1)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_summaries_that_no_particle_can_give_get_a_warning():
    leap = np.array([0.0, 0.0, 40.0, 80.0])
    with pytest.warns(UserWarning, match="untwisted_ess is low"):
        found = jsmc.particle_filter(KEY, WALK, WALK_PARAMS, leap, proposal=TWISTED)
    assert found.log_likelihood == approx(truth.local_level(leap, 0, 1, 1, 4), abs=1e-2)


def test_a_state_that_later_data_pin_down_keeps_its_filtered_law_and_a_gap_has_no_increment():
    params, data = {"step": 0.1, "noise": 0.1}, np.array([np.nan, 0.0, np.nan, 0.1])
    found = jsmc.particle_filter(KEY, WALK, params, data, proposal=TWISTED)
    exact = jsmc.kalman_filter(WALK, params, data)
    # At step 0 the twisted cloud has a fiftieth of the filtered variance.
    errors = np.sqrt(2 / found.untwisted_ess)
    assert errors.max() < 0.1 and (np.abs(found.variance / exact.variance - 1) < 4 * errors).all()
    np.testing.assert_array_equal(found.log_likelihood_increments[::2], 0)
    assert found.log_likelihood_increments.sum() == approx(exact.log_likelihood, abs=1e-4)


@pytest.mark.slow
def test_a_mesh_gives_the_exact_likelihood():
    mesh = jax.make_mesh((2,), ("particles",), devices=jax.devices()[:2])
    found = jsmc.log_likelihood(KEY, WALK, WALK_PARAMS, WALK_DATA, proposal=TWISTED, mesh=mesh)
    assert found == approx(truth.local_level(WALK_DATA, 0, 1, 1, 4), abs=1e-4)


def test_methods_that_go_step_by_step_refuse_it():
    with pytest.raises(ValueError, match="whole series, but OnlineFilter"):
        jsmc.OnlineFilter(WALK, proposal=TWISTED)


def test_a_draw_that_is_no_function_of_normals_is_refused():
    model = variant(WALK, transition=lambda p, x, u: dist.Simulator(jax.random.normal))
    with pytest.raises(TypeError, match=r"model\.transition.*normals"):
        jsmc.log_likelihood(KEY, model, WALK_PARAMS, WALK_DATA, proposal=TWISTED)


@pytest.mark.slow
def test_student_t_steps_with_a_jump():
    model = variant(
        WALK,
        transition=lambda p, x, u: dist.StudentT(p[0], x, p[1]),
        observation=lambda p, x, u: dist.Normal(x, 0.5),
    )
    data, grid = np.array([0.2, -0.3, 6.0, 6.4, np.nan, 5.8]), np.linspace(-15, 20, 701)

    def exact(p):
        return truth.forward_backward(
            stats.norm.pdf(grid) / 20,
            lambda t: stats.t.pdf(grid, p[0], grid[:, None], p[1]) / 20,
            np.nan_to_num(stats.norm.pdf(data[:, None], grid, 0.5), nan=1),
        )[0]

    values, gradients = scores(model, [3.0, 0.6], data, 200)
    assert_unbiased(values, exact([3.0, 0.6]), within=0.05)
    assert_mean(gradients, truth.gradient(exact, [3.0, 0.6]), within=0.15)


@pytest.mark.slow
def test_multiplicative_growth_in_substeps_is_planned_in_logs():
    """Its log is a random walk, so Kalman is exact. The sizes range over four powers of ten."""

    def transition(p, x, u):
        def substep(x, _):
            return dist.Pushforward(dist.Normal(0.0, 0.5), lambda kick: x * jnp.exp(kick))

        return dist.Substeps(substep, x, 4)

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.LogNormal(0.0, 1.0),
        transition,
        lambda p, x, u: dist.Normal(jnp.log(x), 0.5),
    )
    data = np.array([0.5, 1.9, 1.2, 3.5, 5.0, 4.1, 6.3, 8.0, 7.2, 9.0])
    values = estimates(model, None, data, 100, num_particles=200)
    assert_unbiased(values, truth.local_level(data, 0, 1, 1, 0.25), within=0.1)


@pytest.mark.slow
def test_observation_noise_near_zero_under_vmap():
    def run(noise):
        params = {"step": 1.0, "noise": noise}
        return jsmc.log_likelihood(KEY, WALK, params, WALK_DATA, proposal=TWISTED, num_particles=8)

    noises = np.array([1.0, 1e-2, 1e-3])
    exact = truth.local_level(WALK_DATA, 0, 1, 1, noises**2)
    np.testing.assert_allclose(jax.vmap(run)(jnp.asarray(noises)), exact, atol=0.01)


@pytest.mark.slow
def test_smoothing_from_its_paths():
    def run(key):
        return jsmc.smooth(key, WALK, WALK_PARAMS, WALK_DATA, proposal=TWISTED)

    runs, one = over_keys(run, 50), np.ones((1, 1))
    steps = [(one, np.zeros(1), one, one, 4 * one)] * len(WALK_DATA)
    _, means, covariances = truth.joint_gaussian(np.zeros(1), one, steps, WALK_DATA)
    assert_mean(runs.mean, means[:, 0], within=0.04)
    assert_mean(runs.variance, variances(covariances)[:, 0], within=0.06)


@pytest.mark.slow
def test_heavy_tails_in_both_laws_leave_the_summaries_sane():
    model = variant(
        WALK,
        transition=lambda p, x, u: dist.StudentT(3.0, 0.7 * x, 0.3),
        observation=lambda p, x, u: dist.StudentT(2.0, x, 0.2),
    )
    data, grid = (
        np.asarray(jsmc.simulate(KEY, model, None, num_steps=40)[1]),
        np.linspace(-15, 15, 1501),
    )
    kernel = stats.t.pdf(grid, 3, 0.7 * grid[:, None], 0.3) / 50
    exact, filtered, _ = truth.forward_backward(
        stats.norm.pdf(grid) / 50,
        lambda t: kernel,
        stats.t.pdf(data[:, None], 2, grid, 0.2),
    )
    runs = over_keys(
        lambda key: jsmc.particle_filter(key, model, None, data, proposal=TWISTED), 150
    )
    assert_unbiased(runs.log_likelihood, exact, within=0.2)
    assert runs.untwisted_ess.max() < 1001
    assert np.abs(runs.mean).max() < np.abs(data).max() + 1
    assert np.median(np.abs(runs.mean - filtered @ grid)) < 0.03


@pytest.mark.slow
def test_the_gradient_through_chaotic_dynamics():
    def log_mean(p, log_size):
        return p[0] + log_size - jnp.exp(log_size)

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.LogNormal(0.0, 0.5),
        lambda p, x, u: dist.LogNormal(log_mean(p, jnp.log(x)), p[1]),
        lambda p, x, u: dist.Poisson(10 * x),
    )
    point, grid = np.array([3.3, 0.3]), np.arange(-30, 4.5, 0.025)
    data = np.asarray(jsmc.simulate(KEY, model, point, num_steps=40)[1])

    def exact(p):
        kernel = stats.norm.pdf(grid, (p[0] + grid - np.exp(grid))[:, None], p[1]) / 40
        seen = stats.poisson.pmf(data[:, None], 10 * np.exp(grid))
        return truth.forward_backward(stats.norm.pdf(grid, 0, 0.5) / 40, lambda t: kernel, seen)[0]

    values, gradients = scores(model, point, data, 100)
    assert_unbiased(values, exact(point), within=0.25)
    assert_mean(gradients, truth.gradient(exact, point), within=5)


def test_only_rounding_is_forgiven_when_a_curvature_is_judged_convex():
    def is_clipped(least):
        curvatures = jnp.array([0.5, least, 2.0]).reshape(3, 1, 1)
        return convex(Expansion(*[None] * 4, curvatures))[1]

    assert not is_clipped(-6e-8) and is_clipped(-1e-4)
