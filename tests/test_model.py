import numpy as np
import pytest
from scipy import stats

import jsmc
from benchmarks import problems
from jsmc import distributions as dist
from jsmc import models
from tests import truth
from tests.support import (
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    WALK,
    approx,
    assert_mean,
    assert_unbiased,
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


@pytest.mark.slow
@pytest.mark.mostly_runs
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


def test_the_growth_model_matches_a_grid():
    params = {"initial_sd": 2.0, "transition_sd": 3.0, "observation_sd": 1.0}
    data, grid = np.array([0.3, 5.0, 1.2, 9.0, 2.5]), np.linspace(-35, 35, 701)

    def kernel(t):
        means = grid / 2 + 25 * grid / (1 + grid**2) + 8 * np.cos(1.2 * t)
        return stats.norm.pdf(grid, means[:, None], 3) / 10

    likelihoods = stats.norm.pdf(data[:, None], grid**2 / 20)
    exact = truth.forward_backward(stats.norm.pdf(grid, 0, 2) / 10, kernel, likelihoods)[0]
    found = over_keys(
        lambda key: jsmc.log_likelihood(key, models.growth, params, data, inputs=np.arange(5)), 400
    )
    assert_unbiased(found, exact, within=0.06)


def test_the_nonlinear_radars_first_step_matches_quadrature():
    params, report = {"log_speed_sd": 0.3, "heading_sd": 0.4}, np.array([1.3, 0.7, 1.2, 0.8])
    nodes = np.linspace(-6, 6, 601)
    speed, heading = np.meshgrid(np.sqrt(2) * np.exp(0.3 * nodes), np.pi / 4 + 0.4 * nodes)
    places = (1 + speed[..., None] * np.stack([np.cos(heading), np.sin(heading)] * 2, -1)) / 2
    masses = stats.norm.pdf(nodes) * 0.02
    exact = np.log(
        masses @ stats.multivariate_normal.pdf(places, report, problems.RADAR_NOISE) @ masses
    )
    options = {"proposal": jsmc.proposals.Taylor(2)}
    found = over_keys(
        lambda key: jsmc.log_likelihood(key, models.nonlinear_radar, params, [report], **options),
        1000,
    )
    assert_unbiased(found, exact, within=0.02)


def test_a_state_that_holds_a_key_is_refused():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Simulator(lambda key: (0.0, key)),
        lambda p, x, u: dist.Simulator(lambda key: x),
        lambda p, x, u: dist.Normal(x[0], 1.0),
    )
    with pytest.raises(TypeError, match=r"model\.transition holds a random key"):
        jsmc.particle_filter(KEY, model, {}, np.zeros(3))
