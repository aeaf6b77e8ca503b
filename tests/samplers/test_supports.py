"""Priors on constrained sets: their free coordinates, and the samplers that move in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from jsmc.bayes.priors import free_prior
from jsmc.distributions.supports import Interval
from tests.support import KEY, assert_mean, over_keys

nd = pytest.importorskip("numpyro.distributions")
distrax = pytest.importorskip("distrax")

SHAPES = np.array([0.7, 2.0, 4.0], np.float32)
SCALE = np.array([[1.0, 0.4], [0.4, 2.0]], np.float32)


class Undeclared:
    """A user's law, which says nothing of its support."""

    def __init__(self, law):
        self.sample, self.log_prob = law.sample, law.log_prob


def ordered(base):
    return nd.TransformedDistribution(base, nd.transforms.OrderedTransform())


LAWS = {
    "jsmc": lambda: [
        dist.Gamma(SHAPES, 3.0),
        dist.Beta(0.6, SHAPES),
        dist.Uniform(np.array([-1, 2, -9]), np.array([5, 3, -4])),
        dist.LogNormal(1.0, 0.5),
        dist.Exponential(2.0),
    ],
    "numpyro intervals": lambda: [
        nd.HalfCauchy(2.0),
        nd.TruncatedNormal(1.0, 2.0, high=0.5),
        nd.TruncatedNormal(1.0, 2.0, high=-1.0),
        nd.TruncatedNormal(1.0, 2.0, low=-0.5),
        nd.InverseGamma(3.0, 2.0).expand((2,)).to_event(1),
        nd.Beta(2.0, 0.8),
        nd.Pareto(2.0, 3.0),
    ],
    "numpyro vectors": lambda: [
        nd.Dirichlet(SHAPES).expand((2,)),
        Undeclared(nd.Dirichlet(SHAPES + 1)),
        ordered(nd.Normal(jnp.zeros(3), 0.5)),
        nd.ZeroSumNormal(1.0, (3,)),
        nd.ProjectedNormal(SHAPES / 4),
    ],
    "numpyro matrices": lambda: [
        nd.LKJCholesky(3, 2.0),
        nd.LKJ(3, 3.0),
        nd.Wishart(5.0, SCALE),
        nd.InverseWishart(6.0, SCALE),
    ],
    "distrax": lambda: [
        distrax.Joint({"a": distrax.Gamma(1.0, 2.0), "b": distrax.Beta(1.0, 3.0)}),
        distrax.Independent(distrax.Uniform(-SHAPES, 1.0), 1),
        distrax.Dirichlet(SHAPES),
        distrax.VonMises(1.0, 1.5),
        distrax.Transformed(distrax.Gamma(2.0, 1.0), distrax.ScalarAffine(1.0, -2.0)),
    ],
}


@pytest.mark.parametrize("group", LAWS)
@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_free_density_is_that_of_the_free_draws(group):
    """Stein's identities: under its own draws, a density's score s has E s = 0 and E s x = -1."""
    prior = free_prior(LAWS[group]())

    def trial(key):
        free = prior.sample(key)
        value = prior.constrain(free)
        again = prior.constrain(prior.unconstrain(value))
        return free, jax.grad(prior.log_prob)(free), value, again, prior.law.sample(key)

    keys = jax.random.split(KEY, 20_000)
    free, score, values, again, direct = jax.device_get(jax.jit(jax.vmap(trial))(keys))
    assert_mean(score * free.std(axis=0), 0, within=0.08)
    assert_mean(score * (free - free.mean(axis=0)), -1, within=0.12)
    for found, same, expected in zip(*map(jax.tree.leaves, (values, again, direct)), strict=True):
        assert np.isclose(found, same, rtol=2e-3, atol=1e-5).mean() > 0.999
        # Rounding hides the last digits of entries that are fixed, such as a diagonal of ones.
        assert stats.ks_2samp(*np.array([found, expected], float).round(5)).pvalue.min() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("group", LAWS)
@pytest.mark.mostly_compiles
def test_the_free_density_integrates_to_one(group):
    """Under its own draws, a narrower density's ratio to it has a mean of one."""
    priors = [free_prior(law) for law in LAWS[group]()]

    def trial(key):
        return [(free := prior.sample(key), prior.log_prob(free)) for prior in priors]

    for free, log_prob in jax.device_get(jax.jit(jax.vmap(trial))(jax.random.split(KEY, 20_000))):
        free = free.astype(float)
        inner = stats.multivariate_normal(free.mean(axis=0), 0.4 * np.cov(free.T))
        assert_mean(np.exp(inner.logpdf(free) - log_prob), 1, within=0.15)


@jax.jit
def round_trip(low, high, value):
    interval = Interval(low, high)
    return interval.constrain(interval.unconstrain(value))


@given(*[st.sampled_from([0.5, 3.0, 1e6, 1e20, np.inf])] * 2, st.floats(-0.4, 0.4))
def test_far_bounds_cost_a_value_no_digits(below, above, value):
    assert round_trip(-below, above, value) == pytest.approx(value, rel=1e-5, abs=1e-15)


def moment_of_gamma(shape, rate, power, decay):
    """The log of E t^power exp(-decay t)."""
    return (
        shape * np.log(rate)
        + special.gammaln(shape + power)
        - special.gammaln(shape)
        - (shape + power) * np.log(rate + decay)
    )


@pytest.mark.slow
def test_evidence_under_priors_whose_draws_underflow():
    counts = np.array([5.0, 0.0, 2.0, 9.0])
    prior = {
        "rate": dist.Gamma(0.002, 0.01),
        "chance": distrax.Beta(0.01, 0.03),
        "shares": nd.Dirichlet(np.full(4, 0.05, np.float32)),
    }

    def log_likelihood(p):
        return (
            (7 * jnp.log(p["rate"]) - 2 * p["rate"])
            + (3 * jnp.log(p["chance"]) + 4 * jnp.log1p(-p["chance"]))
            + jnp.sum(counts * jnp.log(p["shares"]))
        )

    def log_beta(shapes):
        return special.gammaln(shapes).sum() - special.gammaln(np.sum(shapes))

    exact = moment_of_gamma(0.002, 0.01, 7, 2) + log_beta([3.01, 4.03]) - log_beta([0.01, 0.03])
    exact += log_beta(counts + 0.05) - log_beta([0.05] * 4)
    runs = over_keys(lambda key: jsmc.tempered_smc(key, prior, log_likelihood), 10)
    assert runs.reliable.all()
    assert_mean(runs.log_evidence, exact, within=0.3, bias=0.01)
    assert_mean(runs.mean["rate"], 7.002 / 2.01, within=0.06)
    assert_mean(runs.mean["shares"], (counts + 0.05) / 16.2, within=0.01)


@pytest.mark.slow
def test_a_rare_event_and_a_maximum_on_the_simplex():
    prior, weights = distrax.Dirichlet(jnp.ones(6)), np.arange(1.0, 7)
    runs = over_keys(
        lambda key: jsmc.rare_event(key, prior, lambda p: p[2], threshold=0.95, num_particles=4000),
        10,
    )
    assert_mean(runs.log_evidence, 5 * np.log(0.05), within=0.25, bias=0.01)
    peak = jsmc.anneal(KEY, prior, lambda p: weights @ jnp.log(p), num_particles=2000)
    np.testing.assert_allclose(peak.best, weights / 21, atol=2e-3)


class Ring(nd.Distribution):
    support = nd.constraints.positive_definite_circulant_vector

    def __init__(self):
        super().__init__(event_shape=(3,))

    def sample(self, key, sample_shape=()):
        return jnp.array([3.0, 0.0, 0.0]) + jax.random.uniform(key, (3,))

    def log_prob(self, value):
        return jnp.zeros(())


@pytest.mark.parametrize(
    "law, message",
    [
        (lambda: dist.Poisson(3.0), "discrete"),
        (lambda: nd.Geometric(0.4), "discrete"),
        (lambda: nd.Delta(0.4), "discrete"),
        (lambda: distrax.Bernoulli(probs=0.4, dtype=float), "discrete"),
        (lambda: Undeclared(nd.Geometric(0.4)), "discrete"),
        (lambda: Undeclared(nd.ZeroSumNormal(1.0, (3,))), "Undeclared declares no support"),
        (lambda: distrax.ClippedNormal(0.0, 1.0, -1.0, 1.0), "discrete"),
        (Ring, "Ring has the support PositiveDefiniteCirculantVector"),
    ],
)
def test_a_prior_that_cannot_be_moved_in_is_refused_by_name(law, message):
    prior = {"fine": dist.Normal(0.0, 1.0), "other": law()}
    with pytest.raises(TypeError, match=message):
        jsmc.tempered_smc(KEY, prior, lambda p: -(p["fine"] ** 2))
    with pytest.raises(TypeError, match=message):
        jsmc.pmmh(KEY, jsmc.models.stochastic_volatility, prior, np.zeros(3))


def test_draws_that_round_onto_a_bound_are_warned_of():
    with pytest.warns(jsmc.InferenceWarning, match="prior's Weibull round onto a bound"):
        free_prior(nd.Weibull(1.0, 0.02))


@pytest.mark.slow
def test_an_invalid_prior_is_blamed_and_not_the_likelihood():
    with pytest.raises(ValueError, match="prior has no finite density at its own draws"):
        jsmc.tempered_smc(KEY, dist.Normal(0.0, -1.0), jnp.sin, num_particles=100)
