"""Work that depends on the parameters alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, approx, assert_mean, over_keys

DATA = np.array([1.0, 0.2, 2.0, 3.1, 1.4, 4.0, 3.2, 3.9, 5.5, 4.1, 6.0, 5.2])
TWISTED = {"proposal": jsmc.proposals.Twisted()}


def root(variance):
    """By Newton's method until it converges, which reverse mode cannot differentiate."""
    end = jax.lax.while_loop(
        lambda now: (abs(now[0] - now[1]) > 1e-6 * abs(now[0])) & (now[2] < 50),
        lambda now: ((now[0] + variance / now[0]) / 2, now[0], now[2] + 1),
        (1 + variance, 0 * variance, 0),
    )[0]
    return jnp.where(variance > 0, end, jnp.nan)


MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, 1.0),
    lambda p, x, u: dist.Normal(x, p["sds"][p["which"]]),
    lambda p, x, u: dist.Normal(x, 1.0),
    prepare=lambda p: {"sds": jnp.stack([0.0, root(p["variance"])]), "which": 1},
)


def exact(variance):
    steps = np.minimum.outer(*[np.arange(len(DATA))] * 2)
    return stats.multivariate_normal(cov=1 + variance * steps + np.eye(len(DATA))).logpdf(DATA)


METHODS = {
    "Kalman": lambda model, p: jsmc.kalman_filter(model, p, DATA).log_likelihood,
    "smoother": lambda model, p: jsmc.kalman_smoother(model, p, DATA).log_likelihood,
    "Laplace": lambda model, p: jsmc.laplace_approximation(model, p, DATA).log_likelihood,
    "twisted": lambda model, p: jsmc.log_likelihood(KEY, model, p, DATA, **TWISTED),
}
NOISY = {
    "bootstrap": lambda model, p: jsmc.log_likelihood(KEY, model, p, DATA),
    "smooth": lambda model, p: jsmc.smooth(KEY, model, p, DATA).log_likelihood,
    "ensemble": lambda model, p: (
        jsmc.ensemble_kalman_filter(KEY, model, p, DATA, num_particles=500).log_likelihood
    ),
}


@pytest.mark.parametrize(
    "name", ["Kalman", *(pytest.param(x, marks=pytest.mark.slow) for x in ("Laplace", "twisted"))]
)
def test_values_and_gradients_are_in_the_users_parameters(name):
    run = jax.value_and_grad(lambda variance: METHODS[name](MODEL, {"variance": variance}))
    values, slopes = jax.jit(jax.vmap(run))(jnp.array([0.5, -1.0]))
    assert values[0] == approx(exact(0.5), abs=1e-3) and values[1] == -np.inf
    slope = truth.gradient(lambda x: exact(x[0]), np.array([0.5]))[0]
    assert slopes[0] == approx(slope, rel=1e-2)


@pytest.mark.parametrize("name", METHODS | NOISY)
def test_it_runs_once_and_its_failure_is_a_likelihood_of_zero(name):
    calls, run = [], (METHODS | NOISY)[name]

    def counted(p):
        def note(variance):
            calls.append(variance)
            return variance

        return MODEL.prepare({"variance": jax.pure_callback(note, p["variance"], p["variance"])})

    model = dataclasses.replace(MODEL, prepare=counted)
    # The noisy filters' standard deviations are under a quarter of this.
    assert run(model, {"variance": 0.5}) == approx(exact(0.5), abs=1.5 if name in NOISY else 1e-3)
    assert len(calls) == 1
    with pytest.warns(jsmc.InferenceWarning, match=r"model.prepare gave NaN") as seen:
        assert run(model, {"variance": -1.0}) == -np.inf
    assert len(seen) == 1


def test_simulations_and_custom_proposals_get_what_was_prepared():
    states = jsmc.simulate(KEY, MODEL, {"variance": 4.0}, num_steps=4000)[0]
    assert_mean(np.diff(states) ** 2, 4.0, 0.5)

    def run(key):
        return jsmc.log_likelihood(key, MODEL, {"variance": 0.5}, DATA, proposal=wider)

    def wider(p, x, y, u):
        return dist.Normal(x, 1.2 * p["sds"][1])

    assert_mean(np.exp(over_keys(run, 100) - exact(0.5)), 1.0, 0.1)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("options", [{}, {"num_particles": 500}, {"likelihood": "Laplace"}])
def test_a_search_goes_on_past_a_failure(options):
    """From so far above, the first steps overshoot to a negative variance."""
    options = {"likelihood": jsmc.likelihoods.Laplace()} if "likelihood" in options else options
    best = optimize.minimize_scalar(lambda x: -exact(x), bounds=(0.01, 9))
    fitted = jsmc.fit(KEY, MODEL, {"variance": 30.0}, DATA, **options)
    assert fitted.converged and -best.fun - exact(float(fitted.params["variance"])) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [jsmc.sample_posterior, jsmc.pmmh, jsmc.smc_squared, jsmc.liu_west_filter]
)
def test_a_sampler_goes_on_where_a_third_of_the_prior_fails(sampler):
    grid = np.linspace(0.005, 6, 600)
    weights = np.exp([exact(x) for x in grid]) * stats.norm.pdf(grid, 0.4, 1)
    found = sampler(KEY, MODEL, {"variance": dist.Normal(0.4, 1.0)}, DATA)
    draws = np.ravel(found.samples["variance"]) if hasattr(found, "accepted") else None
    mean = found.mean["variance"][-1] if draws is None else draws.mean()
    # The posterior's standard deviation is 0.5, and each has over 300 effective draws.
    assert mean == approx(weights @ grid / weights.sum(), abs=0.12)


@pytest.mark.parametrize("make", [lambda sd: dist.Normal(0.0, sd), lambda sd: lambda x: x * sd])
def test_a_result_that_cannot_be_passed_on_is_refused(make):
    model = dataclasses.replace(MODEL, prepare=lambda p: {"part": make(p["variance"])})
    with pytest.raises(TypeError, match=r"prepare returns a \w+ at result\['part'\]"):
        jsmc.kalman_filter(model, {"variance": 1.0}, DATA)
