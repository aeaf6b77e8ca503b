"""A filter's gradient is biased by about its covariance with the log-likelihood."""

import functools

import jax
import numpy as np
import optax
import pytest

import jsmc
from jsmc import constraints, models
from jsmc.fitting.curvature.regression import Survey
from jsmc.fitting.searches.newton import Newton
from jsmc.fitting.searches.signs import Signs
from tests.fitting.surfaces import climb
from tests.support import BLIND, KEY, assert_mean

TOLERANCE = 0.02
START = {"beta": 2.0, "mu": 1.0, "rho": 0.9}
CHOSEN = dict.fromkeys(START, constraints.positive) | {"rho": constraints.interval(0, 1)}


def search_a_bowl(monkeypatch, seed, bias, is_shared=True):
    """The log-likelihood is -|x|²/2. Weighted by the likelihood, the noisy gradient is exact.

    Unless its luck `is_shared` with the value, nothing shows the bias.
    """

    def bowl(rng, point):
        luck = rng.normal(size=2)
        gradient = -point + [bias * (luck[0] - 1), 0] + 0.5 * rng.normal(size=2)
        return luck[0 if is_shared else 1] - 0.5 - point @ point / 2, gradient

    return climb(monkeypatch, [Signs(), Newton()], bowl, np.ones(2), seed)


def test_a_search_finds_the_maximum_and_not_the_zero_of_a_biased_gradient(monkeypatch):
    def ends(is_shared):
        return np.array([search_a_bowl(monkeypatch, k, 0.8, is_shared).point for k in range(12)])

    assert_mean(ends(False)[:, 0], -0.8, within=0.3)
    assert np.mean(np.sum(ends(True) ** 2, axis=1) / 2) < 2 * TOLERANCE


def test_an_unbiased_gradient_is_not_taken_for_a_biased_one(monkeypatch):
    assert not any(search_a_bowl(monkeypatch, seed, 0.0).is_biased for seed in range(12))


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
    rng, axes = np.random.default_rng(0), 0.2 * np.eye(3)
    points = np.concatenate([axes, -axes, 0 * axes] * 4)
    noise = 0.015 * rng.normal(size=(36, 4))
    noise[3] = -2.5, -3.8, 1.2, 0.6
    survey = Survey(
        axes, points, noise[:, 0] - np.sum(points**2, axis=1) / 2, noise[:, 1:] - points
    )
    found = survey.fit(np.zeros(3), np.zeros(3, bool), TOLERANCE).curvature()
    # Each variance has a standard error of 0.015 / (0.2 sqrt(8)).
    np.testing.assert_allclose(found.covariance(), np.eye(3), atol=0.1)
