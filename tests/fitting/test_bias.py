"""A filter's gradient is biased by about its covariance with the log-likelihood."""

import functools

import jax
import numpy as np
import optax
import pytest

import jsmc
from jsmc import constraints, models
from jsmc.fitting.curvature import Survey
from jsmc.fitting.search import Search
from tests.support import BLIND, KEY, assert_mean

TOLERANCE = 0.02
START = {"beta": 2.0, "mu": 1.0, "rho": 0.9}
CHOSEN = dict.fromkeys(START, constraints.positive) | {"rho": constraints.interval(0, 1)}


def search_a_bowl(seed, bias, checks_bias):
    """The log-likelihood is -|x|²/2. Weighted by the likelihood, the noisy gradient is exact."""
    rng = np.random.default_rng(seed)
    search = Search(np.ones(2), np.ones(2), np.zeros(2, bool), TOLERANCE, checks_bias=checks_bias)
    steps = search.by_newton()
    point = next(steps)
    with pytest.raises(StopIteration):
        for _ in range(3000):
            luck = rng.normal()
            gradient = -point + [bias * (luck - 1), 0] + 0.5 * rng.normal(size=2)
            point = steps.send((luck - 0.5 - point @ point / 2, gradient))
    return search


def test_a_search_finds_the_maximum_and_not_the_zero_of_a_biased_gradient():
    def ends(checks_bias):
        return np.array([search_a_bowl(seed, 0.8, checks_bias).best for seed in range(12)])

    assert_mean(ends(False)[:, 0], -0.8, within=0.3)
    assert np.mean(np.sum(ends(True) ** 2, axis=1) / 2) < 2 * TOLERANCE


def test_an_unbiased_gradient_is_not_taken_for_a_biased_one():
    assert not any(search_a_bowl(seed, 0.0, True).found_bias for seed in range(12))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "message", "least_rho"),
    [
        (functools.partial(jsmc.fit, **BLIND), "biases the gradient", 0.9),
        (jsmc.iterated_filtering, "Not shown to be a maximum", 0.85),
    ],
)
@pytest.mark.published
def test_influenza_from_far_away_by_the_bootstrap_filter(method, message, least_rho):
    in_bed = jsmc.datasets.influenza()
    with pytest.warns(jsmc.InferenceWarning, match=message):
        fitted = method(KEY, models.influenza, START, in_bed, constraints=CHOSEN)
    fresh = jsmc.replicate(
        jax.random.key(1), models.influenza, fitted.params, in_bed, num_particles=100_000
    )
    # The gradient's own zero has rho near 0.8; the published maximum has 0.985.
    assert fresh.log_likelihood > -74.7 and fitted.params["rho"] > least_rho


@pytest.mark.slow
@pytest.mark.mostly_runs
def test_an_optimizer_at_the_zero_of_a_biased_gradient_is_told_so():
    with pytest.warns(jsmc.InferenceWarning, match="biases the gradient"):
        fitted = jsmc.fit(
            KEY,
            models.influenza,
            START,
            jsmc.datasets.influenza(),
            constraints=CHOSEN,
            optimizer=optax.adam(0.05),
            max_steps=800,
            **BLIND,
        )
    assert not fitted.converged


def test_one_wild_evaluation_does_not_swamp_the_curvature():
    rng, survey = np.random.default_rng(0), Survey(0.2 * np.eye(3), np.zeros(3, bool))
    points = np.concatenate([survey.design(np.zeros(3)), np.zeros((3, 3))] * 4)
    noise = 0.015 * rng.normal(size=(36, 4))
    noise[3] = -2.5, -3.8, 1.2, 0.6
    survey.add(points, noise[:, 0] - np.sum(points**2, axis=1) / 2, noise[:, 1:] - points)
    # Each variance has a standard error of 0.015 / (0.2 sqrt(8)).
    np.testing.assert_allclose(survey.fit(np.zeros(3), TOLERANCE).covariance(), np.eye(3), atol=0.1)
