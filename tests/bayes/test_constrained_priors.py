"""Priors on constrained sets in the methods for state-space models, against conjugate truths."""

import dataclasses
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jsmc
from jsmc import distributions as dist
from jsmc.bayes import chains
from jsmc.bayes.priors import free_prior
from tests.support import KEY, assert_mean, over_keys

nd = pytest.importorskip("numpyro.distributions")
distrax = pytest.importorskip("distrax")

# The state is idle, so each part of the prior is conjugate to one column of the data.
MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, 1.0),
    lambda p, x, u: dist.Normal(0.0, 1.0),
    lambda p, x, u: dist.Joint(
        {"kind": dist.Categorical(jnp.log(p["shares"])), "gap": dist.Exponential(p["rate"])}
    ),
)
DATA = {"kind": np.array([0, 1, 0, 0, 2, 0, 1, 0]), "gap": np.linspace(0.1, 0.9, 8)}
PRIOR = {"shares": nd.Dirichlet(jnp.array([1.0, 2.0, 0.5])), "rate": distrax.Gamma(0.02, 0.02)}
SHARES, RATE = np.array([6, 4, 1.5]) / 11.5, 8.02 / 4.02


@pytest.mark.parametrize("method", [jsmc.pmmh, jsmc.particle_gibbs], ids=["pmmh", "gibbs"])
@pytest.mark.slow
def test_chains_on_a_simplex_and_under_a_vague_prior(method):
    found = method(KEY, MODEL, PRIOR, DATA, num_particles=4)
    assert found.reliable
    assert_mean(found.samples["shares"].reshape(20, -1, 3).mean(axis=1), SHARES, within=0.025)
    assert_mean(found.samples["rate"].reshape(20, -1).mean(axis=1), RATE, within=0.12)


@pytest.mark.parametrize(
    "method, options, blur",
    [
        (jsmc.smc_squared, {"num_particles": 2, "num_param_particles": 2000}, 0.0),
        (jsmc.liu_west_filter, {"num_particles": 50_000, "shrinkage": 0.999}, 0.01),
    ],
    ids=["smc_squared", "liu_west"],
)
@pytest.mark.slow
def test_sequential_posteriors_on_a_simplex_and_under_a_vague_prior(method, options, blur):
    def log_beta(shapes):
        return special.gammaln(shapes).sum() - special.gammaln(np.sum(shapes))

    exact = log_beta([6, 4, 1.5]) - log_beta([1, 2, 0.5])
    exact += special.gammaln(8.02) - special.gammaln(0.02) + 0.02 * np.log(0.02)
    exact -= 8.02 * np.log(4.02)
    runs = over_keys(lambda key: method(key, MODEL, PRIOR, DATA, **options), 12)
    assert_mean(runs.log_evidence, exact, within=0.3, bias=0.01 + blur)
    assert_mean(runs.mean["shares"][:, -1], SHARES, within=0.03, bias=blur / 10)
    assert_mean(runs.mean["rate"][:, -1], RATE, within=0.1, bias=blur)


@pytest.mark.slow
def test_a_chain_stored_in_format_1_keeps_its_place_and_its_steps():
    """Its free numbers are a foreign law's own values, and the logit of jsmc's uniform."""
    stored = pickle.loads(
        (Path(__file__).parents[1] / "_compat/stored/format-1.pickle").read_bytes()
    )
    prior = free_prior({"a": nd.Gamma(2.0, 1.0), "b": dist.Uniform(-1.0, 3.0)})
    free = np.tile(np.float32([4.0, 0.0]), (4, 1))
    covariance = np.tile(np.float32([[0.16, 0.04], [0.04, 0.25]]), (4, 1, 1))
    old = dataclasses.replace(stored["chains"].state, free=free, mean=free, covariance=covariance)
    new = chains._resumed(prior, old)
    params = jax.vmap(prior.constrain)(new.free)
    np.testing.assert_allclose([params["a"][0], params["b"][0]], [4, 1], rtol=1e-5)
    np.testing.assert_allclose(new.covariance[0], [[0.01, 0.01], [0.01, 0.25]], rtol=1e-4)
    assert (
        chains._resumed(prior, pickle.loads(pickle.dumps(new))).free.tolist() == new.free.tolist()
    )
    with pytest.raises(ValueError, match="resume holds a chain that is outside prior's support"):
        chains._resumed(prior, dataclasses.replace(old, free=-free))
