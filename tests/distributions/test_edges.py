"""The laws at the ends of their ranges, against SciPy in float64."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, assert_mean, over_keys

pytestmark = pytest.mark.mostly_compiles

SHAPES = [1e-30, 1e-6, 0.01, 0.5, 1.0, 2.9, 3.1, 19.0, 21.0, 1e3, 1e6]
SCALES = [1e-15, 1e-3, 1.0, 1e4, 1e15]
POSITIVE = [2e-38, 1e-30, 1e-9, 0.01, 1.0, 30.0, 1e6, 1e20]
SHARES = [2e-38, 1e-20, 1e-7, 0.01, 0.5, 0.9, 1 - 1e-5, 1 - 6e-8]
COUNTS = [0, 1, 2, 7, 40, 1e3, 1e6]
RATES = [1e-30, 1e-6, 0.3, 7.0, 1e3, 1e6, 1e20, 1e29]
REALS = [-1e25, -1e6, -2.0, 0.0, 1e-20, 0.5, 1e12]


def negative_binomial(count, mean, size):
    # SciPy takes a probability, which rounds to 1 for a large size.
    choices = -np.log(size + count) - special.betaln(size, count + 1)
    return choices - size * np.log1p(mean / size) - count * np.log1p(size / mean)


SWEEPS = {
    dist.Normal: (stats.norm.logpdf, REALS, REALS, SCALES),
    dist.LogNormal: (
        lambda x, loc, scale: stats.norm.logpdf(np.log(x), loc, scale) - np.log(x),
        *(POSITIVE, [-80.0, 0.3, 60.0], [0.01, 1.0, 1e4]),
    ),
    dist.StudentT: (stats.t.logpdf, REALS, [1e-6, 0.5, 3.0, 1e4, 1e9], [0.0, 7.0], SCALES[1:]),
    dist.Uniform: (
        lambda x, low, high: np.where((low <= x) & (x <= high), -np.log(high - low), -np.inf),
        *(REALS, [-1e30, -3.0, 1e-30], [1e-10, 1.0, 1e30]),
    ),
    dist.Exponential: (lambda x, rate: np.log(rate) - rate * x, [0.0, *POSITIVE], RATES),
    dist.Gamma: (lambda x, a, b: stats.gamma.logpdf(x, a, scale=1 / b), POSITIVE, SHAPES, RATES),
    dist.Beta: (stats.beta.logpdf, SHARES, SHAPES, SHAPES),
    dist.Bernoulli: (stats.bernoulli.logpmf, [0, 1, 2], [0.0, *SHARES, 1.0]),
    dist.Poisson: (stats.poisson.logpmf, COUNTS, [0.0, *RATES]),
    dist.Binomial: (stats.binom.logpmf, COUNTS, [*COUNTS, 1e7], [0.0, *SHARES, 1.0]),
    dist.NegativeBinomial: (negative_binomial, COUNTS, RATES, [*SHAPES[1:], 1e7]),
}


@pytest.mark.parametrize("law", SWEEPS, ids=lambda law: law.__name__)
def test_densities_over_the_whole_range(law, precision):
    reference, *axes = SWEEPS[law]
    grid = np.array(list(itertools.product(*axes)), np.float32).astype(precision).T
    found = jax.jit(jax.vmap(lambda value, *arguments: law(*arguments).log_prob(value)))(*grid)
    with np.errstate(all="ignore"):
        expected = reference(*grid.astype(float))
    found, expected = np.maximum(found, -1e38), np.maximum(expected, -1e38)
    tolerance = 1e-4 if precision == "float32" else 1e-7
    is_wrong = ~np.isclose(found, expected, rtol=tolerance, atol=tolerance)
    assert not is_wrong.any(), np.vstack([grid, found, expected]).T[is_wrong]


def gamma_slopes(x, a, b):
    return np.log(b) + np.log(x) - special.digamma(a), a / b - x


def beta_slopes(x, a, b):
    both = special.digamma(a + b)
    return np.log(x) - special.digamma(a) + both, np.log1p(-x) - special.digamma(b) + both


def negative_binomial_slopes(k, mean, size):
    by_size = special.digamma(k + size) - special.digamma(size) - np.log1p(mean / size)
    return k / mean - (k + size) / (mean + size), by_size + (mean - k) / (mean + size)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law, slopes, axes",
    [
        (dist.Gamma, gamma_slopes, (POSITIVE[:-1], SHAPES[:-1], RATES[1:5])),
        (dist.Beta, beta_slopes, (SHARES, SHAPES[1:-1], SHAPES[1:-1])),
        (dist.NegativeBinomial, negative_binomial_slopes, (COUNTS[:-1], RATES[1:], SHAPES[1:-1])),
    ],
)
def test_scores_over_the_whole_range(law, slopes, axes):
    grid = np.array(list(itertools.product(*axes)), np.float32).T

    def in_logs(logs, value, *arguments):
        return law(*(jnp.stack(arguments) * jnp.exp(logs))).log_prob(value)

    expected = np.stack(slopes(*grid.astype(float))) * grid[1:]
    for derivative in (jax.jacfwd, jax.grad):
        found = jax.jit(jax.vmap(derivative(in_logs), (None, 0, 0, 0)))(jnp.zeros(2), *grid)
        is_wrong = ~np.isclose(found.T, expected, rtol=1e-3, atol=2e-3).all(axis=0)
        assert not is_wrong.any(), np.vstack([grid, found.T, expected]).T[is_wrong]


OVERFLOWING = {
    "Poisson": lambda big: dist.Poisson(big),
    "negative binomial": lambda big: dist.NegativeBinomial(big, 30.0),
    "exponential": lambda big: dist.Exponential(big),
    "gamma rate": lambda big: dist.Gamma(4.0, big),
    "gamma shape": lambda big: dist.Gamma(big, 1.0),
    "normal mean": lambda big: dist.Normal(big, 1.0),
    "log-normal": lambda big: dist.LogNormal(big, 1.0),
    "t": lambda big: dist.StudentT(9.0, big, 1.0),
}


@pytest.mark.parametrize("law", OVERFLOWING.values(), ids=OVERFLOWING)
def test_an_overflow_gives_weight_zero_and_adds_no_derivative(law):
    logs = np.append(np.arange(36.0, 92.0, 0.25), 500.0)

    def weight(log):
        return jnp.exp(law(jnp.exp(log)).log_prob(3.0))

    weights, slopes = jax.jit(
        lambda: jax.jvp(jax.vmap(weight), (logs,), (np.full_like(logs, 5),))
    )()
    assert not np.any(weights)
    assert not np.any(slopes), logs[np.asarray(slopes) != 0]


def test_limits_of_other_arguments():
    found = jax.jit(
        lambda zero, huge: [
            dist.NegativeBinomial(4.0, huge).log_prob(3),
            dist.NegativeBinomial(4.0, zero).log_prob(0),
            dist.NegativeBinomial(4.0, zero).log_prob(3),
            dist.StudentT(huge, 0.0, 2.0).log_prob(3.0),
            dist.StudentT(3.0, 0.0, zero).log_prob(3.0),
            dist.Beta(5.0, zero).log_prob(0.5),
            dist.EulerMultinomial(5, jnp.stack([huge, 1.0]), 0.1).log_prob(np.array([5, 0])),
            dist.Gamma(4.0, 4.0 / huge).log_prob(3.0),
            dist.Normal(huge, huge).log_prob(3.0),
            dist.Poisson(-huge).log_prob(3),
            dist.Gamma(-1.0, zero).log_prob(3.0),
        ]
    )(0.0, np.inf)
    poisson, normal = stats.poisson.logpmf(3, 4), stats.norm.logpdf(3, 0, 2)
    expected = [poisson, 0, -np.inf, normal, -np.inf, -np.inf, 0, -np.inf, -np.inf, np.nan, np.nan]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_filter_in_which_some_rates_overflow():
    model = jsmc.StateSpaceModel(
        lambda sd, u: dist.Normal(0.0, sd),
        lambda sd, x, u: dist.Normal(x, 1.0),
        lambda sd, x, u: dist.Poisson(jnp.exp(x)),
    )
    grid = np.linspace(-20, 10, 3001)

    def exact(sd):
        return np.log(
            np.sum(stats.norm.pdf(grid, 0, sd) * stats.poisson.pmf(2, np.exp(grid))) / 100
        )

    def estimate(sd, key):
        return jsmc.log_likelihood(key, model, sd, [2], num_particles=5000)

    values, scores = over_keys(lambda key: jax.value_and_grad(estimate)(50.0, key), 60)
    assert_mean(values, exact(50.0), within=0.08, bias=values.var())
    assert_mean(scores, (exact(50.5) - exact(49.5)), within=0.002)


def beta_between(a, b, low, high):
    return stats.beta.cdf(high, a, b) - stats.beta.cdf(low, a, b)


def gamma_between(a, b, low, high):
    return special.gammainc(a, b * high) - special.gammainc(a, b * low)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law, between, settings",
    [
        (dist.Gamma, gamma_between, [(0.01, 0.01), (0.003, 50.0), (0.1, 1e6)]),
        (dist.Beta, beta_between, [(1.0, 0.1), (0.01, 2.0), (0.02, 0.03), (1e4, 0.05)]),
    ],
)
def test_clipped_draws_count_with_the_mass_that_they_stand_for(law, between, settings):
    """Each event has its probability, and the score gives that probability's derivative."""
    edges = np.array([0, 2.0**-100, 2.0**-10, 1 - 2.0**-12, np.inf])

    @jax.jit
    @jax.vmap
    def draw_and_score(key, arguments):
        value = law(*arguments).sample(key)
        return value, jax.grad(
            lambda logs: law(*(arguments * jnp.exp(logs))).follow(value, None)[1]
        )(jnp.zeros(2))

    keys = jax.random.split(KEY, 100_000)
    for arguments in map(np.array, settings):
        values, scores = draw_and_score(keys, np.tile(arguments, (len(keys), 1)))
        for low, high in itertools.pairwise(edges):

            def mass(logs, low=low, high=high, arguments=arguments):
                return between(*(arguments * np.exp(logs)), low, high)

            is_in = np.asarray((values > low) & (values <= high))
            assert_mean(is_in, mass(np.zeros(2)), within=0.01, bias=3e-5)
            slopes = truth.gradient(mass, np.zeros(2))
            assert_mean(is_in[:, None] * scores, slopes, within=0.03, bias=3e-4)


@pytest.mark.slow
def test_the_gradient_of_a_filter_whose_states_are_clipped():
    def law(logs):
        return dist.Beta(*jnp.exp(logs))

    model = jsmc.StateSpaceModel(
        lambda p, u: law(p), lambda p, x, u: law(p), lambda p, x, u: dist.Binomial(5, x)
    )
    data, point = [5, 0, 5, 5, 2, 5, 0, 5], np.log([0.02, 0.05])

    def estimate(logs, key):
        return jsmc.log_likelihood(key, model, logs, data, num_particles=4000)

    def exact(logs):
        return stats.betabinom.logpmf(data, 5, *np.exp(logs)).sum()

    scores = over_keys(lambda key: jax.grad(estimate)(jnp.asarray(point), key), 40)
    assert_mean(scores, truth.gradient(exact, point), within=0.15, bias=0.005)


def after(law):
    return jsmc.StateSpaceModel(
        lambda p, u: law(p, 20.0),
        lambda p, x, u: law(p, x),
        lambda p, x, u: dist.Poisson(x + 1.0),
    )


def trace_gradient(model, params):
    jax.eval_shape(jax.grad(lambda p: jsmc.log_likelihood(KEY, model, p, [3, 2])), params)


def first_class(law):
    return dist.Pushforward(law, lambda counts: counts[0])


TRIALS = {
    "Binomial": dist.Binomial,
    "Binomial as noise": lambda n, p: dist.Pushforward(dist.Binomial(n, p), lambda x: x),
    "Multinomial": lambda n, p: first_class(dist.Multinomial(n, jnp.stack([p, 1 - p]))),
    "EulerMultinomial": lambda n, p: first_class(dist.EulerMultinomial(n, jnp.stack([p, p]), 1.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("law", TRIALS.values(), ids=TRIALS)
def test_a_parameter_in_the_number_of_trials_is_reported_and_a_drawn_count_is_not(law):
    trace_gradient(after(lambda p, x: law(x, p)), 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((ValueError, jsmc.InferenceWarning), match="params"):
            trace_gradient(after(lambda n, x: law(x + n, 0.5)), 10.0)
