import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jsmc import distributions as dist
from jsmc.distributions import draws
from tests.support import KEY, approx, assert_mean

COUNT = 400_000


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


CASES = [
    (dist.Normal, stats.norm, [(1.0, 2.0)]),
    (dist.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), [(0.5, 0.7)]),
    (dist.StudentT, stats.t, [(0.7, 1.0, 2.0), (5.0, 0.0, 1.0), (1e6, 0.0, 1.0)]),
    (dist.Uniform, lambda a, b: stats.uniform(a, b - a), [(-1.0, 3.0)]),
    (dist.Exponential, lambda r: stats.expon(scale=1 / r), [(3.0,)]),
    (
        dist.Gamma,
        lambda a, r: stats.gamma(a, scale=1 / r),
        [(0.2, 2.0), (1.0, 1.0), (7.0, 0.5), (1e6, 4.0)],
    ),
    (dist.Beta, stats.beta, [(0.5, 2.0), (300.0, 100.0)]),
    (dist.Bernoulli, stats.bernoulli, [(0.25,)]),
    (dist.Poisson, stats.poisson, [(r,) for r in (1e-4, 0.5, 11.99, 12.0, 40.0, 3e3, 1e7)]),
    (
        dist.Binomial,
        stats.binom,
        [
            (1, 0.5),
            (5, 0.75),
            (23, 0.5),
            (24, 0.5),
            (763, 2**-6),
            (1e7, 2**-22),
            (1e7, 0.25),
            (1e7, 1 - 2**-20),
        ],
    ),
    (dist.NegativeBinomial, negative_binomial, [(3.0, 0.5), (50.0, 4.0), (1e5, 1e4)]),
]
each_law = pytest.mark.parametrize(
    "law, reference, settings", CASES, ids=[c[0].__name__ for c in CASES]
)


def sampler(law, count=COUNT):
    keys = jax.random.split(KEY, count)
    batch = jax.jit(jax.vmap(lambda key, args: law(*args).sample(key), (0, None)))
    return lambda *args: np.asarray(batch(keys, [np.asarray(a, float) for a in args]), float)


@pytest.mark.slow
@each_law
def test_draws_follow_the_law_into_its_tails(law, reference, settings, precision):
    sample = sampler(law)
    levels = np.array([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 10), 0.99, 0.999, 0.9999])
    for arguments in settings:
        values, exact = sample(*arguments), reference(*arguments)
        edges = np.unique(exact.ppf(levels))
        below = np.searchsorted(np.sort(values), edges, side="right")
        expected = exact.cdf(edges)
        tail = np.minimum(
            stats.binom.cdf(below, COUNT, expected), stats.binom.sf(below - 1, COUNT, expected)
        )
        assert tail.min() > 1e-6, (arguments, below / COUNT, expected)
        assert exact.cdf(values.min()) > 1e-9 and exact.sf(values.max() - 1) > 1e-9


@each_law
def test_log_densities_match_scipy(law, reference, settings, precision):
    log_prob = jax.jit(jax.vmap(lambda args, value: law(*args).log_prob(value), (None, 0)))
    for arguments in settings:
        exact = reference(*arguments)
        values = np.append(exact.ppf([1e-3, 0.2, 0.5, 0.9, 0.999]), [-2, 2.5]).astype(precision)
        expected = (exact.logpmf if hasattr(exact, "pmf") else exact.logpdf)(values.astype(float))
        tolerance = 1e-6 if precision == "float64" else 1e-3 if max(arguments) > 1e3 else 2e-5
        found = log_prob([np.asarray(a, float) for a in arguments], values)
        np.testing.assert_allclose(found, expected, rtol=tolerance / 10, atol=tolerance)


@each_law
def test_moments_and_missing_components(law, reference, settings):
    arguments = settings[len(settings) // 2]
    exact, pair = reference(*arguments), law(*(jnp.full(2, a, float) for a in arguments))
    np.testing.assert_allclose(pair.center(), exact.mean(), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(pair.covariance(), exact.var() * np.eye(2), rtol=1e-5)
    value = exact.ppf(0.6)
    marginal = jax.jit(
        jax.value_and_grad(lambda args: law(*args).marginal_log_prob(jnp.array([value, np.nan])))
    )
    log_prob, slopes = marginal([jnp.array([a, np.nan]) for a in arguments])
    assert log_prob == approx(
        (exact.logpmf if hasattr(exact, "pmf") else exact.logpdf)(value), abs=1e-4
    )
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("p", [0.0, 0.1, 0.3, 0.5])
def test_counts_keep_their_stated_error_bound(p):
    """The CDF that the quantile function implies is within 1e-5 of the true one."""
    for mean in (0.01, 5, 11.9, 12.1, 13, 20, 100, 1e4):
        n = max(round(mean / p), 1) if p else None
        exact = stats.binom(n, p) if p else stats.poisson(mean)
        counts = np.unique(exact.ppf(np.linspace(1e-6, 1 - 1e-6, 500)))
        counts = np.resize(counts, 500)
        for shift, holds in ((1e-5, np.less_equal), (-1e-5, np.greater)):
            tail = exact.sf(counts) + shift
            z = stats.norm.isf(np.clip(tail, 1e-9, 1 - 1e-9))
            found = (
                draws.binomial_quantile(z, tail, float(n), p, 1 - p)
                if p
                else draws.poisson_quantile(z, tail, float(mean))
            )
            assert holds(found, counts)[(tail > 0) & (tail < 1)].all(), (mean, shift)


def test_degenerate_counts_are_exact():
    sample = sampler(dist.Binomial)
    for n, p, value in [(0, 0.3, 0), (1e7, 0, 0), (1e7, 1, 1e7), (3, 1, 3), (1000, 1e-15, 0)]:
        assert (sample(n, p) == value).all()
        assert dist.Binomial(n, p).log_prob(value) == approx(0, abs=1e-6)
    assert not sampler(dist.Poisson)(0).any()
    assert jax.grad(lambda rate: dist.Poisson(rate).log_prob(0))(0.0) == -1
    assert jax.value_and_grad(lambda rate: dist.Poisson(rate).log_prob(2))(0.0) == (-np.inf, 0)


@given(n=st.integers(0, 10**7), p=st.floats(0, 1), seed=st.integers(0, 1000))
def test_a_binomial_draw_is_possible(n, p, seed):
    value, log_prob = _draw_binomial(jax.random.key(seed), float(n), p)
    assert 0 <= value <= n and value == round(value) and log_prob > -35


@jax.jit
def _draw_binomial(key, n, p):
    return dist.Binomial(n, p).sample_scored(key)[0], dist.Binomial(n, p).log_prob(
        dist.Binomial(n, p).sample(key)
    )


@pytest.mark.parametrize(
    "law, settings",
    [
        (dist.Normal, [(0, -1), (np.nan, 1)]),
        (dist.Uniform, [(1, 0), (0, np.inf)]),
        (dist.Gamma, [(-1, 1), (1, 0), (np.nan, 1), (np.inf, 1)]),
        (dist.StudentT, [(0, 0, 1)]),
        (dist.Beta, [(0, 1)]),
        (dist.Poisson, [(-1,), (np.nan,), (np.inf,)]),
        (dist.Binomial, [(-1, 0.5), (2.5, 0.5), (3, 1.1), (3, -0.1), (3, np.nan), (np.inf, 0.5)]),
        (dist.NegativeBinomial, [(-1, 1), (1, 0), (1, np.nan)]),
        (dist.Multinomial, [(3, [0.5, 0.6]), (3, [1.5, -0.5]), (0.5, [0.5, 0.5])]),
        (dist.EulerMultinomial, [(3, [-1, 2], 1), (3, [-1, -2], -1)]),
        (dist.MultivariateNormal, [([0, 0], [[1, 2], [2, 1]]), ([0, 0], [[1, 0], [0.5, 1]])]),
    ],
)
def test_invalid_arguments_give_nan(law, settings):
    sample = sampler(law, 8)
    for arguments in settings:
        assert np.isnan(sample(*arguments).reshape(8, -1)).any(axis=1).all(), arguments


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_multinomial_and_euler_multinomial(precision):
    rates = np.array([0.5, 0.0, 2.0])
    leaving = rates / 2.5 * -np.expm1(-2.5 * 0.3)
    shares = np.append(leaving, 1 - leaving.sum())
    cases = (dist.Multinomial, (40, shares), 4), (dist.EulerMultinomial, (40, rates, 0.3), 3)
    for law, arguments, width in cases:
        counts, exact = sampler(law, 100_000)(*arguments), stats.multinomial(40, shares)
        assert_mean(counts, exact.mean()[:width], within=0.05)
        centered = counts - exact.mean()[:width]
        assert_mean(
            centered[:, :, None] * centered[:, None], exact.cov()[:width, :width], within=0.25
        )
        value = np.array([5.0, 0, 15, 20])
        assert law(*arguments).log_prob(value[:width]) == approx(exact.logpmf(value), abs=1e-4)
        partial = law(*arguments).marginal_log_prob(np.array([5, 0, np.nan, np.nan])[:width])
        assert partial == approx(stats.binom.logpmf(5, 40, shares[0]), abs=1e-4)
    assert dist.Multinomial(40, shares).log_prob(np.array([5, 0, 15, 19])) == -np.inf


def test_categorical_never_draws_an_impossible_class():
    shares = np.array([0, 0.2, 0, 0.8, 0])
    logits = jnp.log(shares) + 3
    assert_mean(sampler(dist.Categorical)(logits)[:, None] == np.arange(5), shares, within=0.004)
    found = [dist.Categorical(logits).log_prob(value) for value in (1, 3.0, 0, 7, 1.5)]
    np.testing.assert_allclose(
        found, [np.log(0.2), np.log(0.8), -np.inf, -np.inf, -np.inf], atol=1e-6
    )


@pytest.mark.parametrize("size, rank", [(3, 3), (4, 2), (9, 9), (9, 4)])
def test_multivariate_normal_of_any_rank(size, rank):
    factor = np.random.default_rng(0).normal(size=(size, rank)) / np.sqrt(rank)
    mean, cov = (
        np.arange(size, dtype=float),
        factor @ factor.T + 0.1 * np.eye(size) * (rank == size),
    )
    centered = sampler(dist.MultivariateNormal, 50_000)(mean, cov) - mean
    assert_mean(centered[:, :, None] * centered[:, None], cov, within=0.1)
    law, value = dist.MultivariateNormal(mean, cov), mean + centered[0]
    if rank < size:
        assert np.isnan(law.log_prob(value))
        return
    assert law.log_prob(value) == approx(
        stats.multivariate_normal(mean, cov).logpdf(value), abs=1e-4
    )
    value[0] = np.nan
    expected = stats.multivariate_normal(mean[1:], cov[1:, 1:]).logpdf(value[1:])
    assert law.marginal_log_prob(value) == approx(expected, abs=1e-4)


@pytest.mark.parametrize("shape", [0.05, 3.0])
def test_gamma_draws_have_the_derivative_of_their_mean(shape):
    slope = jax.jit(jax.vmap(jax.grad(lambda a, key: dist.Gamma(a, 2.0).sample(key)), (None, 0)))
    assert_mean(slope(shape, jax.random.split(KEY, 40_000)), 0.5, within=0.04)


def test_substeps_compose_their_steps():
    def law(rate):
        def step(x, index):
            return dist.Pushforward(dist.Binomial(x, rate / (index + 1)), lambda gone: x - gone)

        return dist.Substeps(step, 100, 3)

    survival = 0.5 * 0.75 * (1 - 0.5 / 3)
    values = sampler(law, 100_000)(0.5)
    assert_mean(values, 100 * survival, within=0.07)
    assert_mean((values - 100 * survival) ** 2, 100 * survival * (1 - survival), within=0.5)
