"""First and second derivatives where a variance is zero, wide or infinite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc import models
from tests import truth
from tests.gaussian.systems import regression, system
from tests.support import KEY, approx

pytestmark = pytest.mark.mostly_compiles

PAIRS = np.random.default_rng(1).normal(size=(8, 2)).cumsum(axis=0)
PAIRS[0, 0] = PAIRS[2] = PAIRS[5, 1] = np.nan


def damped(point, start, xp=np):
    """A trend seen twice. Two variances are of correlated noises, which a factor cannot follow."""
    shock, error, damping, loading = point
    return {
        "initial_mean": np.zeros(2),
        "initial_cov": xp.diag(xp.asarray(start)),
        "transition_matrix": xp.array([[1, 1], [0, damping]]),
        "transition_cov": shock * np.array([[1, 2], [2, 5]]),
        "observation_matrix": xp.array([[1, 0], [0.5, loading]]),
        "observation_cov": error * np.array([[1, 0.6], [0.6, 1]]) + np.diag([0.8, 0.5]),
    }


def summary(log_likelihood, mean, covariance):
    return [log_likelihood, mean[0, 1], mean[4, 0], covariance[0, 0, 1], covariance[3, 1, 1]]


@jax.jit
def smoother_derivatives(point, start):
    def outputs(point):
        found = jsmc.kalman_smoother(models.linear_gaussian, damped(point, start, jnp), PAIRS)
        return jnp.stack(summary(found.log_likelihood, found.mean, found.covariance))

    curvature, slope = jax.jacfwd(lambda p: (jax.jacfwd(outputs)(p),) * 2, has_aux=True)(point)
    return slope, curvature


def differences(function, point, step=1e-5):
    """The slope and the curvature, with the function's own axis first."""

    def slope(function, point):  # Richardson's extrapolation
        near, far = (truth.gradient(function, point, h) for h in (step, 2 * step))
        return (4 * near - far) / 3

    return slope(function, point).T, slope(lambda p: slope(function, p), point).T


def assert_close(found, exact, within):
    for each, wanted in zip(found, exact, strict=True):
        np.testing.assert_allclose(
            each, wanted, rtol=within, atol=within * np.abs(wanted).max() / 10
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [(2.0, 0.0), (2.0, 1.0), (1e7, 1e7), (np.inf, 1.0), (np.inf,) * 2]
)
@pytest.mark.parametrize("point", [(0, 0, 0.9, 0.3), (0.3, 0.2, 0.8, 0), (1e-9, 0, 1, 1)])
def test_the_smoothers_derivatives(start, point):
    exact = differences(
        lambda p: np.array(summary(*regression(damped(p, start), PAIRS))), point, 3e-5
    )
    found = smoother_derivatives(jnp.array(point, float), jnp.array(start))
    assert_close(found[0], exact[0], 1e-3)
    assert_close(found[1], exact[1], 5e-3)


def moving_average(point, xp=np):
    """Without noise in the observation, its filtered variances fall to zero geometrically."""
    weight, error, scale = point
    kick = xp.array([1, weight])
    return system(np.eye(2), np.eye(2, k=1), np.eye(2), [1, 0], 0) | {
        "initial_cov": scale * np.diag([1e7, 0]),
        "transition_cov": scale * xp.outer(kick, kick),
        "observation_cov": error * np.eye(1),
    }


@pytest.mark.slow
def test_the_hessian_of_an_exactly_seen_model_whose_wide_start_has_a_parameter():
    data, point = np.random.default_rng(2).normal(size=(60, 1)), np.array([0.3, 0, 1.2])

    def log_likelihood(p):
        return jsmc.kalman_filter(
            models.linear_gaussian, moving_average(p, jnp), data
        ).log_likelihood

    def exact(p):
        params = moving_average(p)
        # The first value sees only the start, and tells nothing of the later ones.
        rest = params | {"initial_cov": params["transition_cov"]}
        return regression(rest, data[1:])[0] - np.log(p[2]) / 2

    found = jax.jacfwd(lambda p: (jax.grad(log_likelihood)(p),) * 2, has_aux=True)(point)
    assert_close(found[::-1], differences(exact, point, 1e-4), 1e-3)


@pytest.mark.parametrize("point", [(0, 0.7, 1), (0.4, 0, 0.8), (0.4, 0.7, -0.5)])
@pytest.mark.parametrize("start", [1e7, np.inf])
def test_the_hessian_of_a_scalar_model(point, start):
    def matrices(p):
        return system([[start]], [[0]], [[0]], 2, 0) | {
            "transition_cov": p[0] * np.eye(1),
            "observation_cov": p[1] * np.eye(1),
            "transition_matrix": p[2] * np.eye(1),
        }

    exact = differences(lambda p: regression(matrices(p), PAIRS[:, :1])[0], point, 1e-4)
    assert_close(scalar_derivatives(jnp.array(point, float), start), exact, 1e-3)


@jax.jit
def scalar_derivatives(point, start):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(1), jnp.sqrt(start)),
        lambda p, x, u: dist.MultivariateNormal(p[2] * x, p[0] * np.eye(1)),
        lambda p, x, u: dist.MultivariateNormal(2 * x, p[1] * np.eye(1)),
    )
    slope = jax.grad(lambda p: jsmc.kalman_filter(model, p, PAIRS[:, :1]).log_likelihood)
    return jax.jacfwd(lambda p: (slope(p),) * 2, has_aux=True)(point)[::-1]


@pytest.mark.slow
def test_the_unscented_gradient_of_a_nonlinear_model_at_a_variance_of_zero():
    def law(mean, variance):
        return dist.MultivariateNormal(mean, jnp.diag(jnp.stack([0.3, variance])))

    model = jsmc.StateSpaceModel(
        lambda v, u: law(jnp.array([0.2, 0.5]), v),
        lambda v, x, u: law(jnp.stack([jnp.sin(x[0]) + x[1] ** 2, 0.9 * x[1]]), 2 * v),
        lambda v, x, u: dist.Normal(x[0] + jnp.exp(x[1]), jnp.cosh(x[1])),
    )
    with jax.enable_x64():
        at = jax.value_and_grad(
            lambda v: jsmc.unscented_kalman_filter(model, v, PAIRS[:, 1]).log_likelihood
        )
        (value, slope), (nearby, _) = at(0.0), at(1e-7)
        assert slope == approx((nearby - value) / 1e-7, rel=1e-4)


def test_the_unscented_filter_needs_no_derivative_of_the_model():
    def square(x):
        return jax.pure_callback(np.square, x, x, vmap_method="expand_dims")

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(1.0, 0.5),
        lambda p, x, u: dist.Normal(x, 1.0),
        lambda p, x, u: dist.Normal(square(x), 1.0),
    )
    assert jsmc.unscented_kalman_filter(model, None, [2.0]).mean[0] == approx(1 + 0.375 / 2.125)


COVARIATES = np.where(np.isnan(PAIRS), np.nan, np.linspace(0.1, 0.9, 16).reshape(8, 2))


def seen_with_covariates(p, x, u):
    """The covariate enters the mean, the slope and the noise, and 0 and 1 are both invalid."""
    return dist.Normal(u * x + p * jnp.log(u / (1 - u)), jnp.exp(p * u))


def covariate_likelihood(p):
    u, seen = np.nan_to_num(COVARIATES, nan=0.5), PAIRS - p * np.log(COVARIATES / (1 - COVARIATES))
    steps = [(np.eye(1), 0, np.eye(1), row[:, None], np.diag(np.exp(2 * p * row))) for row in u]
    return truth.joint_gaussian([0], np.eye(1), steps, seen)[0]


def by_kalman(p):
    walk = lambda p, x, u: dist.Normal(x, 1.0)  # noqa: E731
    model = jsmc.StateSpaceModel(lambda p, u: walk(p, 0.0, u), walk, seen_with_covariates)
    return jsmc.kalman_filter(model, p, PAIRS, inputs=COVARIATES).log_likelihood


def by_rao_blackwell(p):
    model = jsmc.ConditionallyLinearModel(
        lambda p, u: dist.Normal(0.0, 1.0),
        lambda p, s, u: dist.Normal(0.0, 1.0),
        lambda p, s, u: dist.Normal(0.0, 1.0),
        lambda p, s, z, u: dist.Normal(z, 1.0),
        lambda p, s, z, u: seen_with_covariates(p, z, u),
    )
    return jsmc.log_likelihood(KEY, model, p, PAIRS, inputs=COVARIATES, num_particles=4)


@pytest.mark.parametrize(
    "method", [by_kalman, pytest.param(by_rao_blackwell, marks=pytest.mark.slow)]
)
def test_covariates_that_are_missing_with_their_observations(method):
    value, slope = jax.value_and_grad(method)(0.4)
    assert value == approx(covariate_likelihood(0.4), rel=1e-5)
    assert slope == approx(truth.gradient(covariate_likelihood, [0.4])[0], rel=1e-4)


def test_a_missing_covariate_is_replaced_only_where_that_changes_nothing():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0),
        lambda p, x, u: dist.Normal(x, 1.0),
        lambda p, x, u: dist.Normal(x + jnp.stack([jnp.nan_to_num(u[0]), u[1]]), 1.0),
    )
    data, inputs = np.ones((3, 2)), np.array([[2.0, 1], [np.nan, 1], [2, np.nan]])
    with pytest.warns(jsmc.InferenceWarning, match="NaN .* at step 2"):
        found = jsmc.kalman_filter(model, None, data, inputs=inputs)
    steps = [(np.eye(1), 0, np.eye(1), np.ones((2, 1)), np.eye(2))] * 2
    exact = truth.joint_gaussian([0], np.eye(1), steps, data[:2] - np.nan_to_num(inputs[:2]))[0]
    assert found.log_likelihood_increments[:2].sum() == approx(exact, rel=1e-5)


@pytest.mark.slow
def test_the_slope_in_a_zero_that_hides_a_diffuse_component():
    data = PAIRS + np.array([1.0, -3.0])
    data[:4, 1] = np.nan

    def coupled(point, xp=np):
        return damped((0.3, 0.2, 0.8, 1.0), (np.inf, np.inf), xp) | {
            "transition_matrix": xp.array([[0.7, point[0]], [0.2, 0.9]]),
            "observation_matrix": xp.array([[1, point[1]], [0.5, 1]]),
        }

    def outputs(point):
        found = jsmc.kalman_smoother(models.linear_gaussian, coupled(point, jnp), data)
        return jnp.stack(summary(found.log_likelihood, found.mean, found.covariance))

    exact = truth.gradient(
        lambda p: np.array(summary(*regression(coupled(p), data))), np.zeros(2), 1e-5
    )
    assert_close(jax.jit(jax.jacrev(outputs))(jnp.zeros(2)), exact.T, 1e-3)


def test_the_slope_in_a_zero_regressor_of_a_diffuse_scalar():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(1.0, jnp.inf),
        lambda p, x, u: dist.Normal(x, 0.0),
        lambda p, x, u: dist.Normal((p[0] + u) * x, 2.0),
    )
    data, inputs = np.array([3.0, -1.0, 4.0]), np.array([0.0, 0.5, 2.0])

    def found(p):
        filtered = jsmc.kalman_filter(model, p, data, inputs=inputs)
        return jnp.stack([filtered.log_likelihood, filtered.mean[-1]])

    def least_squares(p):
        size = np.sum((p + inputs) ** 2)
        effect = (p + inputs) @ data / size
        return np.array([(effect**2 * size / 4 - np.log(size)) / 2, effect])

    exact = truth.gradient(least_squares, np.zeros(1), 1e-5).T
    np.testing.assert_allclose(jax.jacfwd(found)(jnp.zeros(1)), exact, rtol=1e-4)
