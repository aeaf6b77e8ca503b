import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import (
    DATA,
    DRIFT,
    ERROR,
    INPUTS,
    KEY,
    NOISE,
    VIEW,
    assert_mean,
    assert_unbiased,
    over_keys,
)

PARAMS = np.array([0.8, 1.5])  # the chance to stay, and the second regime's noise
STEPS = 5
SWITCHING = jsmc.ConditionallyLinearModel(
    initial=lambda p, u: dist.Categorical(jnp.zeros(2)),
    transition=lambda p, s, u: dist.Categorical(
        jnp.log(jnp.where(jnp.arange(2) == s, p[0], 1 - p[0]))
    ),
    linear_initial=lambda p, s, u: dist.Normal(jnp.full(2, s), 1.0),
    linear_transition=lambda p, s, z, u: dist.MultivariateNormal(
        DRIFT @ z + s * u, NOISE * p[1] ** s
    ),
    observation=lambda p, s, z, u: dist.MultivariateNormal(VIEW @ z, ERROR / (1 + s)),
)


def enumerated(p):
    """The log-likelihood, and the last state's mean and variance, over all paths of regimes."""
    weights, means, squares = [], [], []
    for path in itertools.product((0, 1), repeat=STEPS):
        steps = [
            (DRIFT, s * u, NOISE * p[1] ** s, VIEW, ERROR / (1 + s))
            for s, u in zip(path, INPUTS, strict=False)
        ]
        value, mean, covariance = truth.joint_gaussian(
            np.full(2, path[0]), np.eye(2), steps, DATA[:STEPS]
        )
        weights.append(np.exp(value) * np.where(np.diff(path), 1 - p[0], p[0]).prod() / 2)
        means.append(mean[-1])
        squares.append(mean[-1] ** 2 + np.diag(covariance[-1, -1]))
    mean = np.average(means, 0, weights)
    return np.log(np.sum(weights)), mean, np.average(squares, 0, weights) - mean**2


def run(key, params=PARAMS, model=SWITCHING):
    return jsmc.particle_filter(
        key, model, params, DATA[:STEPS], inputs=INPUTS[:STEPS], num_particles=500
    )


@pytest.mark.slow
def test_the_filter_matches_enumeration_with_less_noise_than_the_bootstrap():
    runs, (exact, mean, variance) = over_keys(run, 300), enumerated(PARAMS)
    assert_unbiased(runs.log_likelihood, exact, within=0.01)
    assert_mean(runs.mean["linear"][:, -1], mean, within=0.005, bias=0.001)
    assert_mean(runs.variance["linear"][:, -1], variance, within=0.005, bias=0.001)
    whole = jsmc.StateSpaceModel(SWITCHING.initial, SWITCHING.transition, SWITCHING.observation)
    plain = over_keys(lambda key: run(key, model=whole).log_likelihood, 300)
    assert_unbiased(plain, exact, within=0.05)
    assert runs.log_likelihood.var() < plain.var() / 4


@pytest.mark.slow
def test_its_gradient_matches_the_score():
    scores = over_keys(lambda key: jax.grad(lambda p: run(key, p).log_likelihood)(PARAMS), 400)
    assert_mean(scores, truth.gradient(lambda p: enumerated(p)[0], PARAMS), within=0.07, bias=0.003)


@pytest.mark.slow
def test_forecasts_include_the_linear_parts_uncertainty():
    def ahead(key):
        return jsmc.forecast(key, SWITCHING, [0.8, 1.0], run(key, [0.8, 1.0]), inputs=[0.0]).states

    found, (_, mean, _) = over_keys(ahead, 200), enumerated([0.8, 1.0])
    assert_mean(found.mean["linear"][:, 0], DRIFT @ mean, within=0.025)
    assert (found.variance["linear"].mean(axis=0) > np.diag(NOISE) + 0.05).all()


def test_a_nonlinear_linear_part_is_refused():
    normal = lambda *_: dist.Normal(0.0, 1.0)  # noqa: E731
    model = jsmc.ConditionallyLinearModel(
        normal, normal, normal, lambda p, s, z, u: dist.Normal(z**2, 1.0), normal
    )
    with pytest.raises(ValueError, match=r"linear_transition .* not linear"):
        jsmc.particle_filter(KEY, model, {}, [1.0, 2.0])


@pytest.mark.slow
def test_a_start_too_wide_for_float32_gives_nan_and_not_a_wrong_value():
    drift, data = np.array([[1.0, 1], [0, 1]]), np.array([0.5, 1.1, 2.4, 2.9, 4.2])
    unit = lambda *_: dist.Normal(0.0, 1.0)  # noqa: E731
    model = jsmc.ConditionallyLinearModel(
        unit,
        unit,
        lambda variance, s, u: dist.Normal(jnp.zeros(2), jnp.sqrt(variance)),
        lambda p, s, z, u: dist.Normal(drift @ z, 0.1),
        lambda p, s, z, u: dist.Normal(z[0], 1.0),
    )
    at = jax.jit(lambda p: jsmc.particle_filter(KEY, model, p, data, num_particles=4))
    steps = [(drift, 0, 0.01 * np.eye(2), np.eye(2)[:1], np.eye(1))] * len(data)
    exact = truth.joint_gaussian([0, 0], 1e4 * np.eye(2), steps, data)[0]
    assert at(1e4).log_likelihood == pytest.approx(exact, abs=2e-3)
    assert at(1e6).nan_step == at(1e8).nan_step == 1
