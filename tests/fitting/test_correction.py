"""Default fits that start by Laplace's approximation, against grids."""

import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from jsmc._util.progress import progress_bar
from jsmc.fitting.problem import objective
from jsmc.fitting.searches.nearby import filters_at
from tests import truth
from tests.support import (
    COUNTING,
    COUNTING_START,
    KEY,
    OUTLYING,
    OUTLYING_PARAMS,
    STATIONARY,
    Compilations,
    assert_unbiased,
    latent,
    outlying_series,
    over_keys,
)

GRID, WIDTH = np.linspace(-12, 12, 300, retstep=True)
POLIO = jsmc.datasets.polio()


def by_grid(rho, sigma, likelihoods):
    kernel = WIDTH * stats.norm.pdf(GRID, rho * GRID[:, None], sigma)
    start = WIDTH * stats.norm.pdf(GRID, 0, sigma / np.sqrt(1 - rho**2))
    return truth.forward_backward(start, lambda t: kernel, likelihoods)[0]


def of_counts(p):
    return by_grid(*p[1:], stats.poisson.pmf(POLIO[:, None], np.exp(p[0] + GRID)))


def gap_and_errors(exact, fitted):
    """How far the fit lies below the exact maximum, and the exact standard errors."""
    point = fitted.to_dataframe()["estimate"].to_numpy(float)
    best = optimize.minimize(lambda p: -exact(p), point, method="Nelder-Mead", tol=1e-3)
    return -best.fun - exact(point), np.sqrt(np.diag(np.linalg.inv(-truth.hessian(exact, best.x))))


def assert_exact(exact, fitted, error=None):
    gap, errors = gap_and_errors(exact, fitted)
    assert fitted.converged and gap < 0.02
    np.testing.assert_allclose(fitted.to_dataframe()["std_error"], errors, rtol=0.1)
    there = exact(fitted.to_dataframe()["estimate"].to_numpy(float))
    if error is None:
        error = fitted.log_likelihood_error
        assert 4.5 * error + 1e-3 < 0.5
    assert abs(fitted.log_likelihood - there) < 4.5 * error + 1e-3


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_counts_reach_the_exact_maximum_with_no_filters_gradient(precision, capsys):
    with Compilations() as compiled:
        fitted = jsmc.fit(
            KEY, COUNTING, COUNTING_START, POLIO, constraints=STATIONARY, progress=True
        )
    assert_exact(of_counts, fitted)
    assert fitted.method.startswith("the twisted filter with 250 particles, after a fit by Laplace")
    assert "trial" in compiled.names and not {"_total", "_all_terms"} & set(compiled.names)
    shown = capsys.readouterr().err
    assert "by Laplace's approximation, compiling" in shown and "by the twisted filter" in shown


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_several_starts_a_given_count_and_no_standard_errors():
    starts = [COUNTING_START, {"mu": 1.0, "rho": -0.5, "sigma": 2.0}]
    options = {"constraints": STATIONARY, "num_particles": 250, "standard_errors": False}
    for fitted in jsmc.fit_starts(KEY, COUNTING, starts, POLIO, **options):
        assert fitted.converged and fitted.covariance is None and "twisted" in fitted.method
        assert gap_and_errors(of_counts, fitted)[0] < 0.02


@pytest.mark.slow
def test_binary_data_end_far_from_laplaces_maximum():
    model = latent(lambda p, x, u: dist.Bernoulli(jax.nn.sigmoid(x)))
    data = np.asarray(jsmc.simulate(KEY, model, {"rho": 0.9, "sigma": 1.0}, num_steps=600)[1])

    def exact(p):
        return by_grid(*p, special.expit((2 * data[:, None] - 1) * GRID))

    arguments = KEY, model, {"rho": 0.5, "sigma": 0.5}, data
    rough = jsmc.fit(*arguments, constraints=STATIONARY, likelihood=jsmc.likelihoods.Laplace())
    assert gap_and_errors(exact, rough)[0] > 0.2
    assert_exact(exact, jsmc.fit(*arguments, constraints=STATIONARY))


@pytest.mark.slow
def test_a_path_with_many_modes_gets_the_longer_work():
    """Each state's sign is hidden, and Laplace's approximation counts only one of the two."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.3, p),
        lambda p, x, u: dist.Normal(0.3, p),
        lambda p, x, u: dist.Normal(jnp.sqrt(x**2 + 0.01), 0.3),
    )
    data = np.asarray(jsmc.simulate(KEY, model, 1.0, num_steps=40)[1], float)
    seen = WIDTH * stats.norm.pdf(data[:, None], np.sqrt(GRID**2 + 0.01), 0.3)
    with Compilations() as compiled:
        fitted = jsmc.fit(KEY, model, 0.5, data, constraints=constraints.positive)
    # Ten bootstrap filters tell their own error too roughly to be the yardstick.
    singles = over_keys(lambda key: jsmc.log_likelihood(key, model, fitted.params, data), 400)
    error = singles.std() / np.sqrt(10)
    assert_exact(lambda p: np.log(seen @ stats.norm.pdf(GRID, 0.3, p[0])).sum(), fitted, error)
    assert (
        compiled.names.count("_total") == 1
    )  # only the filter that wins has its gradient compiled


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_correcting_filters_find_the_second_modes_of_outliers():
    data, exact = outlying_series()
    problem = objective.objective_for(
        OUTLYING, OUTLYING_PARAMS, data, None, None, jsmc.likelihoods.Particles(), None
    )
    filters = filters_at(problem, KEY, objective.start_of(problem), None, 250)
    values = [filters.terms(number).log_likelihood[0] for number in range(1500)]
    assert_unbiased(np.array(values), exact(list(OUTLYING_PARAMS.values())), within=0.05)


def test_the_bars_clock_runs_while_no_step_ends(capsys):
    shown, deadline = "", time.monotonic() + 60
    with progress_bar(True, 10, "fit", "step"):
        while not re.search(r"0/10 \[00:(?!00)", shown) and time.monotonic() < deadline:
            time.sleep(0.1)
            shown += capsys.readouterr().err
    assert re.search(r"0/10 \[00:(?!00)", shown)
