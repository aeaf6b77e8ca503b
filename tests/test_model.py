import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc import models
from tests.support import (
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    WALK,
    approx,
    assert_mean,
    over_keys,
    variant,
)


def test_simulated_states_have_the_models_moments(precision):
    states, _ = over_keys(lambda key: jsmc.simulate(key, SKEWED, THETA, inputs=INPUTS), 20_000)
    residuals = states - states.mean(axis=0)
    mean = np.array([0.7 * np.array([0.5, -1.0])])
    for u in INPUTS[1:]:
        drift = 0.9 * np.array([[0.8, 0.4], [-0.3, 0.5]]) * (1 + 0.3 * u)
        mean = np.vstack([mean, drift @ mean[-1] + 0.7 * u * np.array([1, -0.5])])
    assert_mean(states, mean, within=0.06)
    assert_mean(residuals[:, 0] ** 2, 1.1, within=0.06)


def test_inputs_reach_the_transition_into_a_step_and_its_observation():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Deterministic(u),
        lambda p, x, u: dist.Deterministic(10 * x + u),
        lambda p, x, u: dist.Deterministic({"seen": x - u}),
    )
    states, observations = jsmc.simulate(KEY, model, {}, inputs=[1, 2, 3])
    assert states.tolist() == [1, 12, 123] and observations["seen"].tolist() == [0, 10, 120]


def test_a_state_that_starts_as_an_integer_is_not_truncated():
    model = variant(
        WALK,
        initial=lambda p, u: dist.Deterministic(0),
        transition=lambda p, x, u: dist.Deterministic(x + 0.5),
    )
    assert jsmc.simulate(KEY, model, {"noise": 1}, num_steps=3)[0].tolist() == [0, 0.5, 1]


def test_simulation_reports_nan_and_lengths_that_disagree():
    with pytest.warns(jsmc.InferenceWarning, match="NaN at step 1"):
        jsmc.simulate(KEY, WALK, {"step": -1, "noise": 1}, num_steps=3)
    with pytest.raises(ValueError, match="inputs has 2 rows, but num_steps is 3"):
        jsmc.simulate(KEY, WALK, {}, num_steps=3, inputs=[1, 2])


def test_the_sir_model_keeps_its_books_and_its_final_size():
    params = {
        "beta": 1.0,
        "gamma": 0.5,
        "rho": 0.5,
        "size": 10,
        "population": 1e6,
        "initial_infected": 500,
    }
    states, reports = jsmc.simulate(KEY, models.sir, params, num_steps=60)
    assert states["cases"].sum() == 1e6 - 500 - states["susceptible"][-1]
    reproduction = 1 / 12 / -np.expm1(-0.5 / 12)
    attacked = 1 - states["susceptible"][-1] / 1e6
    assert attacked == approx(-np.expm1(-reproduction * attacked), abs=0.003)
    assert reports.sum() == approx(0.5e6 * attacked, rel=0.4)


def test_influenza_has_its_published_likelihood():
    params = {"beta": 3.57235, "mu": 1.94169, "rho": 0.98454}
    found = jsmc.replicate(
        KEY,
        models.influenza,
        params,
        jsmc.datasets.influenza(),
        num_particles=100_000,
        num_replicates=36,
    )
    assert found.log_likelihood_error < 0.25
    assert abs(found.log_likelihood + 73.97) < 3.5 * np.hypot(found.log_likelihood_error, 0.09)
