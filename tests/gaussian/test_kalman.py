import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from benchmarks import problems
from jsmc import distributions as dist
from jsmc import models
from tests import truth
from tests.support import (
    DATA,
    INPUTS,
    SKEWED,
    THETA,
    WALK,
    WALK_PARAMS,
    approx,
    skewed_filtered,
    skewed_score,
    skewed_truth,
    variances,
    variant,
)

pytestmark = pytest.mark.mostly_compiles


@pytest.mark.parametrize(
    "method", [jsmc.kalman_filter, jsmc.extended_kalman_filter, jsmc.unscented_kalman_filter]
)
def test_filters_are_exact_on_a_linear_model(method, precision):
    tolerance = 1e-5 if precision == "float32" else 1e-11
    found = method(SKEWED, THETA, DATA, inputs=INPUTS)
    assert found.log_likelihood == approx(skewed_truth()[0], abs=tolerance)
    np.testing.assert_allclose((found.mean, found.variance), skewed_filtered(), atol=tolerance)


@pytest.mark.slow
def test_smoother_and_score():
    found, (_, mean, covariance) = (
        jsmc.kalman_smoother(SKEWED, THETA, DATA, inputs=INPUTS),
        skewed_truth(),
    )
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.covariance, np.einsum("ttij->tij", covariance), atol=1e-5)
    score = jax.grad(lambda p: jsmc.kalman_filter(SKEWED, p, DATA, inputs=INPUTS).log_likelihood)(
        THETA
    )
    np.testing.assert_allclose(score, skewed_score(), atol=1e-4)


def radar_truth(data, sd=0.003**0.5):
    noise = sd**2 * problems.RADAR_KICK @ problems.RADAR_KICK.T
    step = problems.RADAR_DRIFT, 0, noise, problems.RADAR_VIEW, problems.RADAR_NOISE
    return truth.joint_gaussian(
        problems.RADAR_DRIFT @ problems.RADAR_START, noise, [step] * len(data), data
    )


@pytest.mark.slow
def test_noise_of_low_rank():
    data = problems.observations("radar", 12)
    found, (exact, mean, covariance) = (
        jsmc.kalman_smoother(models.radar, problems.RADAR, data),
        radar_truth(data),
    )
    assert found.log_likelihood == approx(exact, abs=1e-3)
    np.testing.assert_allclose(found.mean, mean, atol=1e-4)
    np.testing.assert_allclose(found.variance, variances(covariance), rtol=1e-3)
    slope = jax.grad(
        lambda sd: jsmc.kalman_filter(models.radar, {"acceleration_sd": sd}, data).log_likelihood
    )(0.05)
    assert slope == approx(
        truth.gradient(lambda sd: radar_truth(data, sd[0])[0], [0.05])[0], rel=1e-3
    )


@pytest.mark.slow
def test_exact_observations_and_matrices_given_as_inputs():
    params = {
        "initial_mean": [0, 0], "initial_cov": np.eye(2), "transition_matrix": [[0.5, 0.3], [1, 0]],
        "transition_cov": [[1, 0], [0, 0]], "observation_cov": [[0]],
    }  # fmt: skip
    views, data = np.array([[[1.0 + t, 0]] for t in range(5)]), np.array([1.0, -1, np.nan, 2, 0.5])
    found = jsmc.kalman_smoother(
        models.linear_gaussian, params, data, inputs={"observation_matrix": views}
    )
    steps = [
        (np.array(params["transition_matrix"]), 0, np.diag([1.0, 0]), view, [[0]]) for view in views
    ]
    exact, mean, _ = truth.joint_gaussian([0, 0], np.eye(2), steps, data)
    assert found.log_likelihood == approx(exact, abs=1e-4)
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)


def test_the_nile_has_its_published_likelihood():
    flows = jsmc.datasets.nile()
    params = {
        "level_variance": 1469.1,
        "observation_variance": 15099,
        "initial_mean": flows[0],
        "initial_variance": 16568.1,
    }
    assert jsmc.kalman_filter(models.local_level, params, flows[1:]).log_likelihood == approx(
        -632.5456, abs=2e-4
    )


def test_extended_and_unscented_filters_on_a_square():
    """For x ~ N(1, 1/4), x**2 has mean 5/4, variance 9/8, and covariance 1/2 with x."""
    model = variant(
        WALK,
        initial=lambda p, u: dist.Normal(1.0, 0.5),
        observation=lambda p, x, u: dist.Normal(x**2, 1.0),
    )
    assert jsmc.unscented_kalman_filter(model, WALK_PARAMS, [2.0]).mean[0] == approx(
        1 + 0.5 / 2.125 * 0.75
    )
    assert jsmc.extended_kalman_filter(model, WALK_PARAMS, [2.0]).mean[0] == approx(1 + 0.5 / 2 * 1)


@pytest.mark.parametrize(
    "changes, reason",
    [
        (
            {"transition": lambda p, x, u: dist.Normal(jnp.abs(x), 1.0)},
            "transition: its mean is not linear",
        ),
        (
            {"transition": lambda p, x, u: dist.Normal(x + (x > 0), 1.0)},
            "transition: its mean is not linear",
        ),
        (
            {"transition": lambda p, x, u: dist.Pushforward(dist.Normal(x, 1.0), jnp.sin)},
            "not Gaussian",
        ),
        (
            {"observation": lambda p, x, u: dist.Normal(0.0, jnp.exp(x))},
            "observation: its covariance depends",
        ),
        ({"initial": lambda p, u: dist.StudentT(3.0)}, "initial: it is not Gaussian"),
    ],
)
def test_the_exact_filter_refuses_other_models(changes, reason):
    with pytest.raises(ValueError, match=reason):
        jsmc.kalman_filter(variant(WALK, **changes), WALK_PARAMS, [1.0])
