"""Published log-likelihoods, and each step against the papers' equations."""

import numpy as np
import pytest

import jsmc
from jsmc import models
from tests.support import KEY, assert_mean, over_keys


def one_step(model, params, time, dt, **covariates):
    fixed = {
        name: lambda t, x=x: np.multiply.outer(np.ones_like(t), x) for name, x in covariates.items()
    }
    inputs = jsmc.euler_inputs([time + dt], start=time, max_step=dt, covariates=fixed)
    states = over_keys(lambda key: jsmc.simulate(key, model, params, inputs=inputs)[0], 20_000)
    return {name: values[:, 0] for name, values in states.items()}


@pytest.mark.slow
def test_consett_has_the_courses_likelihood():
    params = {"beta": 3.788, "rho": 0.0579, "eta": 0.588}
    found = jsmc.replicate(
        KEY, models.consett, params, jsmc.datasets.consett(), num_particles=10_000
    )
    # The course's best of many noisy evaluations is -104.27, with an error of about 0.05.
    assert abs(found.log_likelihood + 104.27) < 4 * np.hypot(found.log_likelihood_error, 0.05) < 0.3


@pytest.mark.slow
def test_a_step_of_cholera():
    params = {"gamma": 20.0, "epsilon": 19.0, "m": 0.5, "sigma": 3.0, "tau": 0.2, "trend": 0.1}
    params |= {
        "log_beta": np.array([2.0, 4]),
        "log_omega": np.array([0.0, -2]),
        "shares": np.array([5.0, 2, 1, 1, 1]),
    }
    x = one_step(
        models.cholera, params, 0, 0.002, population=1000, growth=30, years=2, season=[0.5, 0.5]
    )
    infections = 500 * (np.exp(-1) + 0.2 * np.exp(3.2))
    assert_mean(x["S"], 500 + 0.002 * (50 - infections - 10 + 5700), within=0.5)
    assert_mean(x["I"], 200 + 0.002 * (infections - 200 * 20.52), within=0.5)
    assert_mean((x["I"] - x["I"].mean()) ** 2, 300**2 * 0.002, within=9)
    expected = [100 + 0.002 * (4000 - 5702), 100 - 0.004, 0.2]
    np.testing.assert_allclose([x[name][0] for name in ("R1", "R3", "deaths")], expected, rtol=1e-5)


@pytest.mark.slow
def test_a_day_of_measles_as_the_school_year_starts():
    params = {"R0": 30.0, "sigma": 29.0, "gamma": 30.0, "alpha": 0.9, "iota": 3.0, "sigma_se": 0.05}
    params |= {
        "psi": 0.1,
        "rho": 0.5,
        "amplitude": 0.4,
        "cohort": 0.5,
        "shares": np.array([0.03, 1e-3, 1e-3, 0.968]),
    }
    dt = 1 / 365.25
    x = one_step(models.measles, params, 0, dt, population=1e6, births=2e4, year_fraction=251 / 365)
    hazard = 30 * 0.6 * -np.expm1(-30.02 * dt) * 1003**0.9 / 1e6
    staying = np.exp(-0.02 * dt) * (1 + hazard * 0.05**2 / dt) ** (-dt / 0.05**2)
    assert_mean(x["S"], 30_000 * staying + 1e4 * (1 + dt), within=4)
    assert_mean(x["cases"], 1000 * -np.expm1(-30.02 * dt) * 30 / 30.02, within=0.3)
