"""Hidden Markov models, against enumeration and statsmodels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, approx, assert_mean, variant

ALLOWED = np.array([[1, 1, 0], [1, 1, 1], [1, 0, 1]], bool)
PULLS, MEANS = np.array([0.3, -1.0, 2.0, 0.5, -0.2, 1.0]), np.array([-1.0, 0.5, 2.0])
DATA = np.array([-0.5, 1.0, np.nan, 2.2, -1.5, 0.1])
THREE = jsmc.StateSpaceModel(
    lambda p, u: dist.Categorical(jnp.array([0.0, 0.4, -jnp.inf])),
    lambda p, x, u: dist.Categorical(
        jnp.where(jnp.asarray(ALLOWED)[x], p * u * (jnp.arange(3) == x), -jnp.inf)
    ),
    lambda p, x, u: dist.Normal(p * jnp.asarray(MEANS)[x], 1.0),
)
PATHS = np.array(list(itertools.product(range(3), repeat=6)))


def path_logs(p, data=DATA):
    logits = np.where(ALLOWED, p * PULLS[:, None, None] * np.eye(3), -np.inf)
    moves = special.log_softmax(logits, axis=2)[np.arange(1, 6), PATHS[:, :-1], PATHS[:, 1:]]
    first = special.log_softmax([0.0, 0.4, -np.inf])[PATHS[:, 0]]
    return first + moves.sum(axis=1) + np.nansum(stats.norm.logpdf(data, p * MEANS[PATHS]), axis=1)


def marginals(logs):
    return np.einsum("n,ntk->tk", special.softmax(logs), np.eye(3)[PATHS])


def test_against_every_path(precision):
    dated = pd.Series(DATA, pd.date_range("2020-01-01", periods=6))
    smoothed, logs = jsmc.finite_state_smoother(THREE, 0.8, dated, inputs=PULLS), path_logs(0.8)
    assert smoothed.log_likelihood == approx(special.logsumexp(logs), abs=1e-5)
    np.testing.assert_allclose(smoothed.probabilities, marginals(logs), atol=1e-6)
    assert (smoothed.most_likely_path == PATHS[logs.argmax()]).all()
    assert (smoothed.to_dataframe().index == dated.index).all()
    filtered = jsmc.finite_state_filter(THREE, 0.8, DATA, inputs=PULLS).probabilities
    early = path_logs(0.8, np.where(np.arange(6) < 4, DATA, np.nan))
    np.testing.assert_allclose(filtered[3], marginals(early)[3], atol=1e-6)


def test_the_gradient_passes_forbidden_moves_and_gaps():
    def value(p):
        return jsmc.finite_state_filter(THREE, p, DATA, inputs=PULLS).log_likelihood

    points = np.array([0.8, -0.3])
    exact = [truth.gradient(lambda p: special.logsumexp(path_logs(*p)), [x])[0] for x in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(points), exact, atol=1e-4)


STAYING = jsmc.StateSpaceModel(
    lambda p, u: dist.Bernoulli(0.5),
    lambda p, x, u: dist.Bernoulli(x),
    lambda p, x, u: dist.Poisson(1 + p * x),
)


def test_a_state_too_unlikely_for_a_float_can_come_back():
    data = np.repeat([0.0, 30.0], [30, 7])
    logs = stats.poisson.logpmf(data, [[1], [11]]).sum(axis=1) + np.log(0.5)
    found = jsmc.finite_state_smoother(STAYING, 10.0, data)
    assert found.log_likelihood == approx(special.logsumexp(logs), rel=1e-5)
    assert found.most_likely_path.all() and (found.probabilities[:, 1] > 0.999).all()


@pytest.mark.parametrize(
    ("params", "count", "field", "message"),
    [
        (10.0, 0.5, "impossible_step", "step 3 is impossible"),
        (-5.0, 1.0, "nan_step", "NaN .* at step 3"),
    ],
)
def test_a_failure_is_reported(params, count, field, message):
    data = np.where(np.arange(37) == 3, count, np.nan)
    with pytest.warns(jsmc.InferenceWarning, match=message):
        assert getattr(jsmc.finite_state_smoother(STAYING, params, data), field) == 3


def test_other_states_are_refused():
    with pytest.raises(ValueError, match=r"initial must give one Categorical.*particle_filter"):
        jsmc.finite_state_filter(WALK, WALK_PARAMS, WALK_DATA)
    fewer = variant(THREE, initial=lambda p, u: dist.Categorical(jnp.zeros(2)))
    with pytest.raises(ValueError, match=r"2 states, but model.transition has 3"):
        jsmc.finite_state_filter(fewer, 0.8, DATA, inputs=PULLS)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_treasury_bill_rate_as_statsmodels_fits_it():
    rates = sm.datasets.macrodata.load_pandas().data["tbilrate"].to_numpy()
    exact = sm.tsa.MarkovRegression(rates, k_regimes=2).fit()
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Categorical(jnp.log(jnp.array([p["a"][1], 1 - p["a"][0]]))),
        lambda p, x, u: dist.Categorical(jnp.log(jnp.array([p["a"][x], 1 - p["a"][x]]))),
        lambda p, x, u: dist.Normal(p["mean"][x], jnp.sqrt(p["variance"])),
    )
    start = {"a": np.array([0.7, 0.3]), "mean": np.array([2.0, 8.0]), "variance": 9.0}
    chosen = {"a": constraints.interval(0, 1), "variance": constraints.positive}
    fitted = jsmc.fit(KEY, model, start, rates, constraints=chosen)
    table = fitted.to_dataframe()
    assert fitted.converged and fitted.method == "the forward algorithm"
    assert fitted.log_likelihood == approx(exact.llf, abs=1e-3)
    assert (abs(table["estimate"] - exact.params) < 0.02 * exact.bse).all()
    np.testing.assert_allclose(table["std_error"], exact.bse, rtol=0.02)
    smoothed = jsmc.finite_state_smoother(model, fitted.params, rates).probabilities
    np.testing.assert_allclose(smoothed, exact.smoothed_marginal_probabilities, atol=2e-3)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_posterior_and_its_paths():
    grid = np.arange(0.01, 2, 0.02)
    logs = np.array([path_logs(p) for p in grid])
    chains = jsmc.sample_posterior(KEY, THREE, dist.Uniform(0.0, 2.0), DATA, inputs=PULLS)
    assert chains.method.endswith("the forward algorithm")
    assert_mean(
        chains.samples.reshape(40, -1).mean(axis=1),
        special.softmax(logs).sum(axis=1) @ grid,
        within=0.05,
    )
    paths = jsmc.posterior_paths(KEY, THREE, chains, DATA, inputs=PULLS, num_paths=1000)
    states = paths.states.reshape(-1, 6)
    assert ALLOWED[states[:, :-1], states[:, 1:]].all()
    assert_mean(states, special.softmax(logs).sum(axis=0) @ PATHS, within=0.13)
