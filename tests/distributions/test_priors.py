"""The laws that serve as priors and as starts, and numbers in a prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jsmc
from jsmc import distributions as dist
from jsmc.distributions import steering
from jsmc.distributions.free import free_law
from tests.support import KEY, WALK, WALK_DATA, approx, assert_mean, over_keys

WEIGHTS = [0.7, 2.0, 3.5]
LAWS = {
    "half-normal": (lambda: dist.HalfNormal(2.0), stats.halfnorm(0, 2), [0.01, 1.0, 9.0]),
    "inverse gamma": (lambda: dist.InverseGamma(7.0, 3.0), stats.invgamma(7, 0, 3), [0.05, 40.0]),
    "Dirichlet": (
        lambda: dist.Dirichlet(jnp.array(WEIGHTS)),
        stats.dirichlet(WEIGHTS),
        [[0.2, 0.3, 0.5], [0.001, 0.9, 0.099]],
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_has_scipys_density_and_moments(name, precision):
    make, known, points = LAWS[name]
    law = make()
    for point in map(np.array, points):
        assert law.log_prob(point) == approx(known.logpdf(point), rel=2e-5, abs=2e-5)
        assert law.log_prob(-point) == -np.inf
    np.testing.assert_allclose(law.center(), known.mean(), rtol=1e-5)
    np.testing.assert_allclose(np.diagonal(law.covariance()), known.var(), rtol=1e-5)
    free = free_law(law)

    def three_ways(key):
        steered, log_weight = steering.exact_draw(law, jax.random.normal(key, (6,)))
        draws = jnp.stack([law.sample(key), free.constrain(free.sample(key)), steered])
        weights = jnp.array([1, 1, jnp.exp(log_weight)])
        return (weights * draws.T).T, (weights * draws.T**2).T

    first, second = over_keys(three_ways, 20_000)
    assert_mean(first, known.mean(), 0.04)
    assert_mean(second, known.var() + known.mean() ** 2, 0.2)


@pytest.mark.parametrize("name", ["half-normal", "inverse gamma"])
def test_the_free_form_and_a_truncation_have_the_right_densities(name):
    law, known = LAWS[name][0](), LAWS[name][1]
    free = free_law(law)
    assert free.log_prob(free.unconstrain(jnp.array(0.7))) == approx(
        known.logpdf(0.7) + np.log(0.7), abs=1e-5
    )
    cut = dist.Truncated(law, 0.4, 1.5)
    mass = known.cdf(1.5) - known.cdf(0.4)
    assert cut.log_prob(0.7) == approx(known.logpdf(0.7) - np.log(mass), abs=1e-4)
    assert_mean(over_keys(cut.sample, 4000), known.expect(lb=0.4, ub=1.5) / mass, 0.03)


def test_a_vague_inverse_gamma_gives_finite_draws():
    law = dist.InverseGamma(0.001, 0.001)
    assert np.isfinite(over_keys(lambda key: law.log_prob(law.sample(key)), 200)).all()


@given(st.integers(0, 2**31), st.floats(0.1, 0.99))
def test_the_stationary_law_solves_lyapunovs_equation(seed, radius):
    rng = np.random.default_rng(seed)
    matrix, loading, intercept = (
        rng.normal(size=(3, 3)),
        rng.normal(size=(3, 2)),
        rng.normal(size=3),
    )
    matrix *= radius / abs(np.linalg.eigvals(matrix)).max()
    law = jax.jit(lambda *x: vars(dist.stationary(*x)))(matrix, loading @ loading.T, intercept)
    cov = linalg.solve_discrete_lyapunov(matrix, loading @ loading.T)
    mean = np.linalg.solve(np.eye(3) - matrix, intercept)
    np.testing.assert_allclose(law["cov"], cov, atol=1e-3 * cov.max())
    np.testing.assert_allclose(law["mean"], mean, atol=1e-3 * abs(mean).max())


def test_independent_autoregressions_are_stationary_or_nan():
    law = dist.stationary(jnp.array([0.8, 1.0, -1.2]), 0.36, 1.0)
    np.testing.assert_allclose([law.loc[0], law.scale[0]], [5, 1], rtol=1e-6)
    assert np.isnan(law.scale[1:]).all()
    assert np.isnan(dist.stationary(jnp.eye(2), jnp.eye(2)).sample(KEY)).all()
    with pytest.raises(ValueError, match=r"matrix of shape \(2, 2\), a cov of shape \(2,\)"):
        dist.stationary(jnp.eye(2) / 2, jnp.ones(2))


def posterior_mean():
    grid, steps = np.linspace(0.005, 8, 800), np.minimum.outer(*[np.arange(6)] * 2)
    laws = [stats.multivariate_normal(cov=1 + sd**2 * steps + 4 * np.eye(6)) for sd in grid]
    masses = [law.pdf(WALK_DATA) for law in laws] * stats.halfnorm.pdf(grid, 0, 2)
    return masses @ grid / masses.sum()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jsmc.sample_posterior, jsmc.pmmh, jsmc.particle_gibbs])
def test_a_number_in_a_prior_holds_its_parameter_fixed(sampler):
    prior = {"step": dist.HalfNormal(2.0), "noise": 2}
    chains = sampler(KEY, WALK, prior, WALK_DATA)
    assert (chains.samples["noise"] == 2).all() and chains.reliable
    error = chains.samples["step"].std() / chains.summary()["ess_bulk"]["step"] ** 0.5
    assert chains.samples["step"].mean() == approx(posterior_mean(), abs=4 * error) and error < 0.08
    assert len(jsmc.plotting.posterior(chains, prior)) == 1


@pytest.mark.slow
def test_a_static_sampler_holds_a_number_fixed_too():
    prior = {"mean": dist.Normal(0.0, 1.0), "sd": 2.0}
    found = jsmc.tempered_smc(KEY, prior, lambda p: dist.Normal(p["mean"], p["sd"]).log_prob(3.0))
    assert (found.particles["sd"] == 2).all()
    assert found.log_evidence == approx(stats.norm.logpdf(3, 0, 5**0.5), abs=0.1)


def test_a_prior_of_numbers_alone_is_refused():
    with pytest.raises(TypeError, match="prior holds only numbers"):
        jsmc.sample_posterior(KEY, WALK, {"step": 1.0, "noise": 2.0}, WALK_DATA)
