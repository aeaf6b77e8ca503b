import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc.fitting.problem.objective import objective_for, sample
from tests import truth
from tests.support import (
    DATA,
    INPUTS,
    SKEWED,
    THETA,
    WALK,
    WALK_PARAMS,
    approx,
    skewed_truth,
    variances,
    variant,
)

pytestmark = pytest.mark.mostly_compiles

COUNTS = np.array([0.0, 3.0, 1.0, 0.0, 7.0, 2.0])
BENT = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, 1.0),
    lambda p, x, u: dist.Normal(p[0] * jnp.sin(x), p[1]),
    lambda p, x, u: dist.Poisson(jnp.exp(x)),
)
BENT_PARAMS = np.array([0.8, 0.6])


def dense_laplace(p):
    """Newton's method on all the states at once, with derivatives by hand."""
    x = np.zeros(len(COUNTS))
    scales = np.r_[1.0, np.full(len(x) - 1, p[1])]
    for _ in range(30):
        noise = (x - np.r_[0.0, p[0] * np.sin(x[:-1])]) / scales
        jacobian = (np.eye(len(x)) - np.diag(p[0] * np.cos(x[:-1]), -1)) / scales[:, None]
        bending = np.r_[noise[1:] * p[0] * np.sin(x[:-1]) / p[1], 0.0]
        hessian = jacobian.T @ jacobian + np.diag(np.exp(x) + bending)
        x = x - np.linalg.solve(hessian, jacobian.T @ noise + np.exp(x) - COUNTS)
    log_factorials = [np.log(np.arange(1, count + 1)).sum() for count in COUNTS]
    joint = np.sum(COUNTS * x - np.exp(x) - log_factorials - noise**2 / 2 - np.log(scales))
    return joint - np.linalg.slogdet(hessian)[1] / 2, x, np.diag(np.linalg.inv(hessian))


def test_a_linear_gaussian_model_with_gaps_is_exact():
    found = jsmc.laplace_approximation(SKEWED, THETA, DATA, inputs=INPUTS)
    log_likelihood, mean, covariances = skewed_truth()
    assert found.log_likelihood == approx(log_likelihood, abs=1e-4)
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.variance, variances(covariances), rtol=1e-4)


@pytest.mark.slow
def test_a_nonlinear_model_agrees_with_dense_algebra(precision):
    found = jsmc.laplace_approximation(BENT, BENT_PARAMS, COUNTS)
    log_likelihood, mode, variance = dense_laplace(BENT_PARAMS)
    assert found.log_likelihood == approx(log_likelihood, abs=1e-4)
    np.testing.assert_allclose(found.mean, mode, atol=1e-4)
    np.testing.assert_allclose(found.variance, variance, rtol=1e-3)


@pytest.mark.slow
def test_both_derivatives_follow_the_mode():
    def value(p):
        return jsmc.laplace_approximation(BENT, p, COUNTS).log_likelihood

    def exact(p):
        return dense_laplace(p)[0]

    twice = jax.jacfwd(lambda p: (jax.jacfwd(value)(p),) * 2, has_aux=True)
    hessian, gradient = jax.jit(twice)(jnp.asarray(BENT_PARAMS))
    np.testing.assert_allclose(gradient, truth.gradient(exact, BENT_PARAMS), atol=1e-3)
    np.testing.assert_allclose(hessian, truth.hessian(exact, BENT_PARAMS), atol=1e-2)


def test_a_saddle_is_no_mode():
    squared = variant(WALK, observation=lambda p, x, u: dist.Normal(x**2, 0.1))
    with pytest.warns(UserWarning, match="No mode"):
        found = jsmc.laplace_approximation(squared, WALK_PARAMS, np.array([4.0, 4.0]))
    assert not found.converged
    assert np.isnan(found.log_likelihood)


def test_discrete_states_are_refused():
    model = variant(
        WALK,
        initial=lambda p, u: dist.Poisson(2.0),
        transition=lambda p, x, u: dist.Poisson(x + 1),
    )
    with pytest.raises(TypeError, match=r"continuous states.*Twisted"):
        jsmc.laplace_approximation(model, WALK_PARAMS, COUNTS)


def closing_over(p):
    model = variant(BENT, transition=lambda _, x, u: dist.Normal(p[0] * jnp.sin(x), p[1]))
    return jsmc.laplace_approximation(model, None, COUNTS)


@pytest.mark.slow
def test_reverse_mode_follows_closed_over_values_in_a_batch():
    def total(points):
        found = jax.vmap(closing_over)(points)
        return found.log_likelihood[0] + found.mean[1, 2] + found.variance[1, 4]

    def exact(points):
        _, mode, variance = dense_laplace(points[2:])
        return dense_laplace(points[:2])[0] + mode[2] + variance[4]

    points = np.array([BENT_PARAMS, [0.3, 1.1]])
    gradient = jax.jit(jax.grad(total))(points)
    np.testing.assert_allclose(gradient.ravel(), truth.gradient(exact, points.ravel()), atol=1e-3)


def _square_root(value):
    """By a loop, which reverse mode cannot differentiate."""
    improve, is_far = (lambda r: (r + value / r) / 2), (lambda r: abs(r**2 - value) > 1e-14)
    return jax.lax.while_loop(is_far, improve, value + 1)


@pytest.mark.slow
@pytest.mark.parametrize("root", [jnp.sqrt, _square_root], ids=["plain", "with a loop"])
def test_a_fits_adjoint_is_the_slope_of_the_value(root):
    """Two states that bend each other, one noise, and gaps in the data and in an input."""

    def transition(p, x, u):
        kick = dist.Normal(0.0, root(p[1]))
        return dist.Pushforward(
            kick, lambda e: jnp.stack([p[0] * jnp.tanh(x[1]) + e, x[0] / 2 + e * jnp.cos(x[1]) / 3])
        )

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(2), p[2]),
        transition,
        lambda p, x, u: dist.Poisson(jnp.exp(x + p[0] * u)),
    )
    counts, point = np.abs(np.round(2 * DATA)), np.array([0.7, 0.4, 0.9])
    inputs = np.where(np.isnan(counts), np.nan, INPUTS[:, None])

    def value(p):
        return float(jsmc.laplace_approximation(model, p, counts, inputs=inputs).log_likelihood)

    with jax.enable_x64():
        problem = objective_for(model, point, counts, inputs, None, jsmc.likelihoods.Particles())
        found = sample(problem.by(jsmc.likelihoods.Laplace()), None, 0, point, has_gradient=True)
        assert found.value == approx(value(point), abs=1e-9)
        np.testing.assert_allclose(found.gradient, truth.gradient(value, point, 1e-3), atol=1e-4)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("state", [dist.WrappedNormal, dist.Normal])
def test_a_heading_that_turns_several_circles_is_a_walk_on_the_unwrapped_data(state):
    turning = 0.4 * np.arange(40) + 0.1 * np.sin(np.arange(40))
    model = jsmc.StateSpaceModel(
        lambda p, u: state(0.0, 0.5),
        lambda p, x, u: state(x, 0.3),
        lambda p, x, u: dist.WrappedNormal(x, 0.2),
    )
    found = jsmc.laplace_approximation(model, None, np.angle(np.exp(1j * turning)))
    assert found.log_likelihood == approx(truth.local_level(turning, 0, 0.25, 0.09, 0.04), abs=1e-3)
