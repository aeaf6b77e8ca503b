"""A likelihood defined outside the package, against the scalar Kalman recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from jsmc.likelihoods.protocol import Value
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, approx, assert_mean

SERIES = np.cumsum(np.random.default_rng(0).normal(size=60)) + np.tile([1.5, -1.0, -0.5], 20)


class Dense:
    """The random walk's observations, as one multivariate normal."""

    is_noisy = False

    def __init__(self, has_gradient=True):
        self.has_gradient = has_gradient

    def evaluate(self, key, model, params, observations, inputs):
        times = jnp.arange(len(observations))
        covariance = 1 + params["step"] ** 2 * jnp.minimum(times[:, None], times)
        covariance += params["noise"] ** 2 * jnp.eye(len(times))
        return Value(
            jax.scipy.stats.multivariate_normal.logpdf(observations, 0 * times, covariance)
        )


def test_a_fit_reaches_the_exact_maximum_and_reports_no_noise():
    fitted = jsmc.fit(
        KEY, WALK, WALK_PARAMS, SERIES, constraints=constraints.positive, likelihood=Dense()
    )
    best = optimize.minimize(lambda z: -truth.local_level(SERIES, 0, 1, *np.exp(2 * z)), [0, 0])
    assert fitted.converged and fitted.log_likelihood_error == 0
    assert fitted.log_likelihood == approx(-best.fun, abs=0.002)


def test_chains_match_the_grid_without_a_gradient():
    prior = {"step": dist.Uniform(0.0, 4.0), "noise": dist.Uniform(0.0, 4.0)}
    options = {"likelihood": Dense(has_gradient=False), "num_samples": 5000}
    chains = jsmc.pmmh(KEY, WALK, prior, WALK_DATA, **options)
    step, noise = np.meshgrid(*[np.arange(0.01, 4, 0.02)] * 2)
    posterior = special.softmax(truth.local_level(WALK_DATA, 0, 1, step**2, noise**2))
    for name, grid in (("step", step), ("noise", noise)):
        batches = chains.samples[name].reshape(40, -1).mean(axis=1)
        assert_mean(batches, np.sum(posterior * grid), within=0.08)


@pytest.mark.slow
def test_particles_are_what_the_filter_options_describe():
    def first_values(**options):
        with pytest.warns(jsmc.InferenceWarning, match="Did not converge"):
            fitted = jsmc.fit(KEY, WALK, WALK_PARAMS, WALK_DATA, max_steps=3, **options)
        return fitted.trace.log_likelihood

    named = first_values(likelihood=jsmc.likelihoods.Particles(50))
    np.testing.assert_array_equal(named, first_values(num_particles=50))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"likelihood": Dense}, "Call it"),
        ({"likelihood": "kalman"}, "likelihood must come from jsmc.likelihoods"),
        ({"likelihood": Dense(), "num_particles": 50}, "num_particles is given beside likelihood"),
    ],
)
def test_what_cannot_serve_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.fit(KEY, WALK, WALK_PARAMS, WALK_DATA, **options)
