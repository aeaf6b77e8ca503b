"""The contract with BlackJAX, and with kernels that users write to its interface."""

import re
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from jsmc.samplers import kernels
from jsmc.samplers.moves import Point, Target
from jsmc.smc.state import Cloud
from tests.support import KEY, assert_mean

blackjax = pytest.importorskip("blackjax")
nd = pytest.importorskip("numpyro.distributions")

SCALES = np.array([0.5, 2.0], np.float32)
MASS = SCALES**2


def normal_density(x):
    return -jnp.sum((x / SCALES) ** 2) / 2


def wide_draw(key):
    return 1.5 * SCALES * jax.random.normal(key, (2,))


SAMPLERS = {
    "dynamic_hmc": lambda f: blackjax.dynamic_hmc(f, 0.4, MASS),
    "ghmc": lambda f: blackjax.ghmc(f, 0.8, SCALES, 0.5, 0.3),
    "hmc": lambda f: blackjax.hmc(f, 0.4, MASS, 3),
    "mhmc": lambda f: blackjax.mhmc(f, 0.4, MASS, 3),
    "dmhmc": lambda f: blackjax.dmhmc(f, 0.4, MASS),
    "nuts": lambda f: blackjax.nuts(f, 0.5, MASS, max_num_doublings=3),
    "rmhmc": lambda f: blackjax.rmhmc(f, 0.4, jnp.asarray(MASS), 3),
    "mala": lambda f: blackjax.mala(f, 0.2),
    "barker": lambda f: blackjax.barker(f, 1.0, MASS),
    "adjusted_mclmc": lambda f: blackjax.adjusted_mclmc(f, 0.5, num_integration_steps=3),
    "adjusted_mclmc_dynamic": lambda f: blackjax.adjusted_mclmc_dynamic(f, 0.5),
    "rmh": lambda f: blackjax.rmh(f, lambda key, x: x + wide_draw(key)),
    "irmh": lambda f: blackjax.irmh(f, wide_draw, lambda old, new: normal_density(new[0] / 1.5)),
    "normal_random_walk": lambda f: blackjax.normal_random_walk(f, jnp.asarray(SCALES)),
    "slice_sampling": lambda f: blackjax.slice_sampling(f),
    "coordinate_slice": lambda f: blackjax.coordinate_slice(f),
}


@jax.jit(static_argnums=0)
def moved_once(make, positions):
    target = Target(lambda x: Point(x, normal_density(x), jnp.zeros(1)), lambda p: p.log_prior)
    cloud = Cloud(jax.vmap(target.evaluate)(positions), jnp.zeros(len(positions)))
    move = kernels.external_move(lambda log_density, _: make(log_density), KEY, cloud, target)
    keys = jax.random.split(KEY, len(positions))
    return jax.vmap(move, (0, 0, None))(keys, cloud.particles, 0).position


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "ghmc")) for name in SAMPLERS]
)
@pytest.mark.mostly_compiles
def test_a_blackjax_kernel_moves_and_keeps_its_target(name):
    before = np.random.default_rng(0).normal(size=(8000, 2)).astype(np.float32)
    after = np.asarray(moved_once(SAMPLERS[name], before * SCALES)) / SCALES
    assert np.mean((after - before) ** 2) > 0.1
    assert_mean(after**2 - before**2, 0, within=0.11)
    assert stats.kstest(after, stats.norm.cdf).pvalue.min() > 1e-3


def test_kernels_that_break_the_contract_are_named():
    def trace(make):
        moved_once.eval_shape(make, jnp.ones((4, 2)))

    with pytest.raises(TypeError, match="PeriodicOrbitalState, has no single position"):
        trace(lambda f: blackjax.orbital_hmc(f, 0.1, MASS, 4))
    with pytest.raises(TypeError, match="kernel must return a sampler with init and step"):
        trace(lambda f: blackjax.hmc.build_kernel())
    with pytest.warns(jsmc.InferenceWarning, match="mclmc, which has no Metropolis step"):
        trace(lambda f: blackjax.mclmc(f, 1.0, 0.5))


COUNTS = np.array([12.0, 3.0, 0.0, 7.0])
SHARES_EVIDENCE = special.gammaln(COUNTS + 1).sum() - special.gammaln(26) + special.gammaln(4)


def assert_evidence(found, exact):
    assert found.reliable and found.log_evidence_error < 0.15
    assert abs(found.log_evidence - exact) < 4.5 * found.log_evidence_error


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_manuals_kernel_serves_a_pytree_with_a_simplex():
    manual = (Path(__file__).parents[2] / "docs/smc.md").read_text()
    names = {"blackjax": blackjax, "jax": jax, "jnp": jnp}
    exec(re.search(r"^from jax.flatten_util.*?return blackjax.*?$", manual, re.M | re.S)[0], names)
    prior = {"shares": nd.Dirichlet(jnp.ones(4)), "rate": dist.Gamma(3.0, 1.0)}

    def log_likelihood(p):
        return COUNTS @ jnp.log(p["shares"]) - p["rate"]

    found = jsmc.tempered_smc(KEY, prior, log_likelihood, kernel=names["kernel"])
    assert_evidence(found, SHARES_EVIDENCE - 3 * np.log(2))
    np.testing.assert_allclose(found.mean["shares"], (COUNTS + 1) / 26, atol=0.01)
    assert found.mean["rate"] == pytest.approx(1.5, abs=0.08)


class Place(NamedTuple):
    position: jax.Array


def metropolis(propose):
    """A user's kernel, from a symmetric proposal."""

    def kernel(log_density, particles):
        def step(key, state):
            keys = jax.random.split(key)
            new = propose(keys[0], state.position, particles)
            log_ratio = log_density(new) - log_density(state.position)
            accepts = jnp.log(jax.random.uniform(keys[1])) < log_ratio
            return Place(jnp.where(accepts, new, state.position)), None

        return SimpleNamespace(init=Place, step=step)

    return kernel


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_kernel_written_for_the_simplex_moves_the_shares_themselves():
    def propose(key, shares, particles):
        noise = jax.random.normal(key, shares.shape)
        return shares + particles.std() / 2 * (noise - noise.mean())

    found = jsmc.tempered_smc(
        KEY,
        nd.Dirichlet(jnp.ones(4)),
        lambda shares: COUNTS @ jnp.log(shares),
        kernel=metropolis(propose),
        num_moves=5,
    )
    assert_evidence(found, SHARES_EVIDENCE)
    np.testing.assert_allclose(found.mean, (COUNTS + 1) / 26, atol=0.01)


@pytest.mark.slow
def test_a_kernel_sees_a_discrete_prior_as_it_is():
    kernel = metropolis(lambda key, count, _: count + jax.random.rademacher(key, (), count.dtype))
    found = jsmc.tempered_smc(KEY, dist.Poisson(6.0), lambda k: -1.5 * k, kernel=kernel)
    assert_evidence(found, 6 * np.expm1(-1.5))


@pytest.mark.slow
def test_a_kernel_that_hardly_moves_is_not_trusted():
    kernel = metropolis(lambda key, x, _: x + 1e-4 * jax.random.normal(key, x.shape))
    with pytest.warns(jsmc.InferenceWarning, match="lines of descent.*tune kernel"):
        found = jsmc.tempered_smc(
            KEY, dist.Normal(jnp.zeros(5), 1.0), lambda x: -50 * x @ x, kernel=kernel
        )
    assert found.completed and not found.reliable
