"""Tails, truncation, censoring and mixtures, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc.distributions.tails import LOG_TAILS
from tests import truth
from tests.support import KEY, approx, assert_mean, assert_unbiased, over_keys

SCIPY = {
    dist.Normal: (stats.norm, [(1, 2), (1e3, 0.5)]),
    dist.LogNormal: (lambda m, s: stats.lognorm(s, scale=np.exp(m)), [(1, 0.5)]),
    dist.StudentT: (stats.t, [(1, 0, 1), (4, 1, 2), (1000, 0, 1)]),
    dist.Uniform: (lambda a, b: stats.uniform(a, b - a), [(0, 3)]),
    dist.Gamma: (lambda a, b: stats.gamma(a, scale=1 / b), [(0.3, 2), (4, 1), (5000, 8)]),
    dist.Beta: (stats.beta, [(0.6, 3), (2, 2), (300, 4000)]),
    dist.Poisson: (stats.poisson, [(0.01,), (6,), (1e5,)]),
    dist.Binomial: (stats.binom, [(20, 0.3), (1e4, 0.75)]),
    dist.NegativeBinomial: (lambda m, k: stats.nbinom(k, k / (k + m)), [(5, 0.2), (900, 40)]),
}


@pytest.mark.parametrize("kind", SCIPY, ids=lambda kind: kind.__name__)
def test_both_tails_are_scipys(kind, precision):
    make, cases = SCIPY[kind]
    for case in np.array(cases, np.float32).astype(float):
        law, levels = make(*case), np.array([1e-9, 1e-3, 0.2, 0.5])
        values = np.float32([*law.ppf(levels), *law.isf(levels), -np.inf, np.inf]).astype(float)
        found = LOG_TAILS[kind](jnp.array(values), *jnp.array(case))
        tolerance = 5e-4 if precision == "float32" else 1e-7
        with np.errstate(divide="ignore"):
            expected = law.logcdf(values), law.logsf(values)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize(
    ("kind", "case", "values"),
    [
        (dist.StudentT, (4.0, 1.0, 2.0), [-30, 1, 3]),
        (dist.Gamma, (2.5, 1.5), [0.1, 2, 20]),
        (dist.NegativeBinomial, (5.0, 2.0), [0, 4, 60]),
    ],
)
def test_a_censored_values_gradient(kind, case, values):
    def exact(theta, bound):
        return SCIPY[kind][0](*theta).logsf(bound - (kind is dist.NegativeBinomial))

    slope = jax.jit(jax.grad(lambda p, y: dist.Censored(kind(*p), high=y).log_prob(y)))
    for bound in values:
        expected = truth.gradient(lambda p, y=bound: exact(p, y), np.array(case))
        found = slope(jnp.array(case), float(bound))
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-5)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize(
    ("kind", "case", "low", "high"),
    [
        (dist.Normal, (0, 1), 20.0, None),
        (dist.Normal, (1, 2), -0.5, 1.5),
        (dist.Gamma, (2, 1), 1.0, 4.0),
        (dist.Poisson, (1.5,), 1, 5),
    ],
)
def test_truncated_draws_and_densities(kind, case, low, high):
    law, whole = dist.Truncated(kind(*case), low, high), SCIPY[kind][0](*case)
    draws = jax.jit(jax.vmap(law.sample))(jax.random.split(KEY, 4000))
    beyond = whole.sf(high or np.inf)
    mass = whole.sf(low - law.is_discrete) - beyond
    assert low <= draws.min() and draws.max() <= (high or np.inf)
    for cut in np.quantile(draws[:50], [0.2, 0.8], method="lower").astype(float):
        assert_mean(draws > cut, (whole.sf(cut) - beyond) / mass, within=0.04)
        own = whole.logpmf(cut) if law.is_discrete else whole.logpdf(cut)
        assert law.log_prob(cut) == approx(own - np.log(mass), abs=2e-4)
    assert law.log_prob(low - 1.0) == -np.inf


def test_a_truncated_draws_derivative_is_that_of_its_quantile(precision):
    def exact(p):
        return stats.truncnorm.ppf(stats.norm.cdf(0.7), (p[2] - p[0]) / p[1], np.inf, p[0], p[1])

    def drawn(p):
        return dist.Truncated(dist.Normal(p[0], p[1]), low=p[2]).from_noise(jnp.array([0.7]))

    theta = np.array([0.3, 1.2, 2.0])
    np.testing.assert_allclose(jax.jit(jax.grad(drawn))(theta), truth.gradient(exact, theta), 1e-3)


@jax.jit
def _total_masses(rate, low, width, share):
    counts, law = jnp.arange(80.0), dist.Poisson(rate)
    kept = jax.vmap(dist.Truncated(law, low, low + width).log_prob)(counts)
    clipped = jax.vmap(dist.Censored(law, low, low + width).log_prob)(counts)
    mixed = dist.Mixture([dist.Deterministic(low), law], [share, 1 - share])
    logs = kept, clipped, jax.vmap(mixed.log_prob)(counts)
    return jnp.exp(jnp.stack(logs)).sum(axis=1)


@given(st.floats(0.1, 20), st.integers(0, 15), st.integers(1, 20), st.floats(0, 1))
def test_probabilities_sum_to_one(rate, low, width, share):
    np.testing.assert_allclose(_total_masses(rate, 1.0 * low, 1.0 * width, share), 1, atol=2e-4)


def test_missing_components_leave_no_trace_in_values_or_gradients():
    def log_prob(loc, y):
        law = dist.Normal(loc, 2.0)
        laws = [
            dist.Truncated(law, low=0.0),
            dist.Censored(law, low=jnp.array([1.0, jnp.nan])[: len(y)]),
            dist.Mixture([law, dist.Uniform(0 * loc, 5.0)], [0.6, 0.4], per_component=True),
            dist.Mixture([law, dist.Uniform(0 * loc, 5.0)], [0.6, 0.4], per_component=False),
        ]
        return jnp.stack([each.marginal_log_prob(y) for each in laws])

    def both(loc, y):
        return log_prob(loc, y), jax.jacrev(log_prob)(loc, y)

    values, slopes = jax.jit(both)(jnp.array([0.5, 3.0]), jnp.array([1.0, jnp.nan]))
    density, mixed = stats.norm.pdf(1, 0.5, 2), 0.6 * stats.norm.pdf(1, 0.5, 2) + 0.08
    expected = density / stats.norm.sf(0, 0.5, 2), stats.norm.cdf(1, 0.5, 2), mixed, mixed
    np.testing.assert_allclose(values, np.log(expected), atol=1e-5)
    assert (slopes[:, 1] == 0).all()
    assert slopes[2:, 0] == pytest.approx(0.6 * density / 8 / mixed, rel=1e-4)


def test_an_atom_beside_a_density_has_its_probability_alone():
    def log_prob(share, y):
        law = dist.Mixture([dist.Deterministic(0.0), dist.Exponential(3.0)], [share, 1 - share])
        return law.log_prob(y)

    assert log_prob(0.2, 0.0) == approx(np.log(0.2)) and np.isnan(log_prob(1.2, 1.0))
    assert log_prob(0.2, 1.0) == approx(np.log(0.8 * 3) - 3)
    assert jax.grad(log_prob)(0.0, 1.0) == approx(-1)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("per_component", [False, True])
def test_a_mixtures_draws_have_its_moments(per_component):
    laws = [dist.Deterministic(0.0), dist.Poisson(jnp.array([2.0, 6.0]))]
    law = dist.Mixture(laws, [0.25, 0.75], per_component=per_component)
    shared = 0 if per_component else 2.25
    np.testing.assert_allclose(law.covariance(), [[2.25, shared], [shared, 11.25]], 1e-5)
    errors = np.asarray(jax.vmap(law.sample)(jax.random.split(KEY, 20_000)) - law.center())
    assert_mean(errors, 0, within=0.15)
    assert_mean(errors[:, :, None] * errors[:, None], law.covariance(), within=0.6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Mixture([dist.Poisson(np.ones(2))] * 2, [0.5, 0.5]), "per_component"),
        (lambda: dist.Mixture([dist.Poisson(1.0)] * 2, [1.0]), "2 laws but 1 weights"),
        (lambda: dist.Mixture([dist.Poisson(1.0), dist.Poisson(np.ones(2))], [1, 0]), "one shape"),
        (lambda: dist.Truncated(dist.Categorical(np.ones(2)), low=1), "Give one of Bernoulli"),
        (lambda: dist.Censored(dist.Normal(0, 1)), "no bound"),
    ],
)
def test_what_is_unclear_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.mostly_runs
@pytest.mark.parametrize("proposal", [None, jsmc.proposals.Twisted()], ids=["blind", "twisted"])
def test_a_filter_of_jumps_that_are_censored_has_the_grids_likelihood_and_score(proposal):
    def transition(p, x, u):
        calm, jump = dist.Normal(0.8 * x, 0.5), dist.Truncated(dist.Normal(x, p[1]), low=-1.0)
        return dist.Mixture([calm, jump], [1 - p[0], p[0]])

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0),
        transition,
        lambda p, x, u: dist.Censored(dist.Normal(x, p[2]), low=0.0),
    )
    data, theta = np.array([0.4, 0, 0, np.nan, 2.5, 1.7]), np.array([0.3, 1.5, 0.7])

    def exact(p):
        x = np.arange(-7.99, 10, 0.02)
        jump = stats.norm.pdf(x, x[:, None], p[1]) * (x > -1) / stats.norm.sf(-1, x[:, None], p[1])
        kernel = 0.02 * ((1 - p[0]) * stats.norm.pdf(x, 0.8 * x[:, None], 0.5) + p[0] * jump)
        masses = 0.02 * stats.norm.pdf(x)
        for y in data:
            seen = stats.norm.pdf(y, x, p[2]) if y > 0 else stats.norm.cdf(0, x, p[2])
            filtered = masses * (1 if np.isnan(y) else seen)
            masses = filtered @ kernel
        return np.log(filtered.sum())

    def estimate(p, key):
        return jsmc.log_likelihood(key, model, p, data, proposal=proposal)

    values, slopes = over_keys(lambda key: jax.value_and_grad(estimate)(theta, key), 240)
    assert_unbiased(values, exact(theta))
    assert_mean(slopes, truth.gradient(exact, theta), within=0.3, bias=0.02)


ZERO, AMOUNT, BELL = dist.Deterministic(0.0), dist.Gamma(2.0, 2.0), dist.Normal(1.0, 2.0)


def amount(y):
    return stats.gamma.pdf(y, 2, scale=0.5)


def bell(y):
    return stats.norm.pdf(y, 1, 2)


@pytest.mark.parametrize(
    ("law", "value", "expected"),
    [
        (lambda: dist.Mixture([ZERO, AMOUNT], [0.3, 0.7]), 1.5, 0.35 * amount(1.5) + bell(1.5) / 2),
        (lambda: dist.Mixture([ZERO, AMOUNT], [0.3, 0.7]), 0.0, 0.15),
        (lambda: dist.Mixture([ZERO, AMOUNT], [0.0, 1.0]), 0.0, 0.0),
        (lambda: dist.Censored(BELL, high=3.0), 2.0, bell(2.0)),
        (lambda: dist.Censored(BELL, high=3.0), 3.0, stats.norm.sf(1) / 2),
        (lambda: dist.Censored(BELL, high=3.0), 4.0, bell(4.0) / 2),
        (lambda: dist.Poisson(0.0), 2.0, 0.0),
        (lambda: dist.Binomial(3.0, 0.5), 4.0, bell(4.0) / 2),
        (lambda: dist.Truncated(dist.Poisson(1.0), low=1), 0.0, bell(0.0) / 2),
        (lambda: dist.Floored(dist.Poisson(1.0), 1e-9), 0.5, bell(0.5) / 2),
    ],
)
def test_a_mass_outweighs_a_density_only_where_it_may_lie(law, value, expected):
    mixed = jax.jit(lambda y: dist.Mixture([law(), BELL], [0.5, 0.5]).log_prob(y))
    assert np.exp(mixed(value)) == approx(expected, rel=1e-5)


def test_the_law_with_most_masses_among_several_components_counts():
    def log_prob(y):
        laws = [dist.Joint((dist.Poisson(2.0), second)) for second in (dist.Poisson(1.0), BELL)]
        return dist.Mixture([*laws, dist.Joint((BELL, BELL))], [0.2, 0.3, 0.5]).log_prob(y)

    found = jax.jit(jax.vmap(log_prob))((np.array([3, 3, 3.5]), np.array([1, 1.5, 1])))
    count = stats.poisson.pmf(3, 2)
    expected = 0.2 * count / np.e, 0.3 * count * bell(1.5), 0.5 * bell(3.5) * bell(1)
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-5)


def test_a_value_is_at_its_limit_within_rounding_and_no_further(precision):
    limits = np.linspace(0.9, 1.1, 201)

    @jax.jit
    def terms(limits, values):
        law = dist.Censored(dist.Normal(0.0, 0.1), low=jnp.log(limits))
        tiny = dist.Censored(dist.LogNormal(-18.0, 9.0), low=1e-9 * limits)
        return law.log_prob_terms(values), tiny.log_prob_terms(1e-9 * jnp.exp(values))

    at, above = (terms(limits, np.log(limits) + gap) for gap in (0, 1e-4))
    normal, tiny = stats.norm(0, 0.1), stats.lognorm(9, scale=np.exp(-18))
    expected = normal.logcdf(np.log(limits)), tiny.logcdf(1e-9 * limits)
    np.testing.assert_allclose(at, expected, atol=1e-4)
    expected = normal.logpdf(np.log(limits) + 1e-4), tiny.logpdf(1.0001e-9 * limits)
    np.testing.assert_allclose(above, expected, atol=1e-4)


def test_a_law_made_outside_a_trace_keeps_nothing_from_it():
    law = dist.Truncated(dist.Normal(0.0, 1.0), low=0.0)
    for _ in range(2):
        assert jax.jit(lambda: law.center())() == approx(np.sqrt(2 / np.pi), rel=1e-3)


def test_a_point_mass_allows_for_rounding_and_no_more():
    places = np.linspace(1.01, 3, 200)

    @jax.jit
    def terms(places, values):
        laws = [dist.Deterministic(jnp.log(places)), dist.Normal(jnp.ones(200), 2.0)]
        return dist.Mixture(laws, [0.9, 0.1], per_component=True).log_prob_terms(values)

    np.testing.assert_allclose(np.exp(terms(places, np.log(places))), 0.9, rtol=1e-5)
    beside = np.log(places) + 1e-5
    np.testing.assert_allclose(np.exp(terms(places, beside)), 0.1 * bell(beside), rtol=1e-5)
