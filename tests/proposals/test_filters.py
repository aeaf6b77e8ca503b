import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jsmc
from benchmarks import problems
from jsmc import distributions as dist
from jsmc import gradients, models, proposals, resampling
from tests import truth
from tests.support import (
    DATA,
    KEY,
    VOLATILITY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    approx,
    assert_mean,
    assert_unbiased,
    over_keys,
    skewed_filter,
    skewed_filtered,
    skewed_gradient,
    skewed_score,
    skewed_transition,
    skewed_truth,
    variant,
    volatility_returns,
)

CUSTOM = proposals.Custom(
    lambda p, x, y, u: dist.Normal(0.8 * skewed_transition(p, x, u).mean + 0.1 * y[0], 0.9),
    initial=lambda p, y, u: dist.StudentT(5.0, jnp.array([0.3 * y[0], -1.0]), 1.0),
)
FILTERS = {
    "custom": {"proposal": CUSTOM},
    "optimal": {"proposal": proposals.Optimal()},
    "unscented": {"proposal": proposals.Unscented(), "lookahead": True},
    "fully adapted": {"lookahead": True, "resample_when": resampling.always},
    "custom look-ahead": {
        "lookahead": lambda p, x, y, u: -0.1 * (y[0] - x[0] - u) ** 2,
        "resample_when": resampling.every(3),
    },
    "look-ahead at the mean": {"proposal": CUSTOM, "lookahead": True},
    "quasi-random": {"quasi_random": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_matches_the_exact_one(name):
    runs = over_keys(lambda key: skewed_filter(key, num_particles=200, **FILTERS[name]), 3000)
    assert_unbiased(runs.log_likelihood, skewed_truth()[0], within=0.035)
    assert_mean(runs.mean, skewed_filtered()[0], within=0.025, bias=2 / 200)
    assert_mean(runs.variance, skewed_filtered()[1], within=0.025, bias=2 / 200)


@pytest.mark.parametrize(
    "name, gradient",
    [
        ("custom", None),
        ("custom", gradients.StopGradient()),
        ("custom look-ahead", None),
        ("fully adapted", gradients.StopGradient()),
    ],
)
@pytest.mark.slow
def test_gradients_through_each_filter_match_the_score(name, gradient):
    scores = over_keys(lambda key: skewed_gradient(key, gradient=gradient, **FILTERS[name]), 300)
    assert_mean(scores, skewed_score(), within=0.08, bias=0.01)


@pytest.mark.slow
def test_a_fully_adapted_filter_has_equal_weights(precision):
    found = skewed_filter(KEY, num_particles=100, **FILTERS["fully adapted"])
    np.testing.assert_allclose(found.ess, 100, rtol=1e-5)
    assert found.log_likelihood_increments[0] == approx(skewed_truth(data=DATA[:1])[0], abs=1e-5)


@pytest.mark.slow
def test_the_optimal_proposal_beats_the_bootstrap_with_noise_of_low_rank():
    data = problems.observations("radar", 8)
    exact = jsmc.kalman_filter(models.radar, problems.RADAR, data).log_likelihood
    plain, guided = (
        over_keys(
            lambda key, q=q: jsmc.log_likelihood(
                key, models.radar, problems.RADAR, data, proposal=q, num_particles=500
            ),
            1500,
        )
        for q in (None, proposals.Optimal())
    )
    assert_unbiased(guided, exact, within=0.1)
    assert plain.var() / guided.var() > stats.f.isf(1e-4, 1499, 1499)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("proposal", [proposals.Taylor(2), proposals.Unscented()], ids=str)
def test_approximate_proposals_match_a_grid_and_cut_the_variance(proposal):
    model = variant(
        WALK,
        transition=lambda p, x, u: dist.Normal(jnp.sin(x) + 1, 0.7),
        observation=lambda p, x, u: dist.Normal(x + x**3 / 20, 0.2),
    )
    data, grid = np.array([0.5, 2.0, 2.6, 0.9, 3.1]), np.linspace(-6, 6, 1201)
    kernel = stats.norm.pdf(grid, np.sin(grid)[:, None] + 1, 0.7) / 100
    likelihoods = stats.norm.pdf(data[:, None], grid + grid**3 / 20, 0.2)
    exact = truth.forward_backward(stats.norm.pdf(grid) / 100, lambda t: kernel, likelihoods)[0]
    plain, guided = (
        over_keys(
            lambda key, q=q: jsmc.log_likelihood(
                key, model, {}, data, proposal=q, num_particles=100
            ),
            1000,
        )
        for q in (None, proposal)
    )
    assert_unbiased(guided, exact, within=0.03)
    assert guided.var() < plain.var() / 5


@pytest.mark.slow
def test_quasi_monte_carlo_cuts_the_variance_tenfold():
    returns, model = volatility_returns(50), models.stochastic_volatility
    plain, quasi = (
        over_keys(
            lambda key, q=q: jsmc.log_likelihood(
                key, model, VOLATILITY, returns, num_particles=4096, quasi_random=q
            ),
            60,
        )
        for q in (False, True)
    )
    assert_unbiased(quasi, truth.volatility(VOLATILITY, returns)[0], within=0.01)
    assert quasi.var() < plain.var() / 10


@pytest.mark.parametrize(
    "model, options, message",
    [
        (
            WALK,
            {"proposal": lambda p, x, y, u: dist.Simulator(jax.random.normal)},
            "the proposal: its Simulator has no density",
        ),
        (
            WALK,
            {"proposal": lambda p, x, y, u: dist.Normal(jnp.zeros(2), 1.0)},
            "The proposal changes the shape",
        ),
        (
            variant(WALK, transition=lambda p, x, u: dist.Deterministic(x)),
            {"proposal": lambda p, x, y, u: dist.Normal(y, 1.0)},
            "model.transition: its Deterministic has no density",
        ),
        (
            variant(WALK, observation=lambda p, x, u: dist.Normal(x**2, 1.0)),
            {"proposal": proposals.Optimal()},
            "Optimal.. does not exist.*not linear",
        ),
        (
            variant(WALK, transition=lambda p, x, u: dist.Gamma(1.0, 1.0)),
            {"quasi_random": True},
            "Gamma has no inverse CDF",
        ),
        (
            variant(WALK, transition=lambda p, x, u: dist.Simulator(jax.random.normal)),
            {"lookahead": True},
            "Simulator has no mean",
        ),
    ],
)
def test_what_a_filter_lacks_is_named(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.particle_filter(KEY, model, WALK_PARAMS, WALK_DATA, **options)


def test_a_proposal_that_misses_the_support_is_reported():
    with pytest.warns(jsmc.InferenceWarning, match="At step 1 the proposal gives density zero"):
        found = jsmc.particle_filter(
            KEY,
            WALK,
            WALK_PARAMS,
            WALK_DATA,
            proposal=lambda p, x, y, u: dist.Uniform(x - 1, x + 1),
        )
    assert found.uncovered_step == 1 and np.isnan(found.log_likelihood)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("entry", [jsmc.particle_filter, jsmc.log_likelihood, jsmc.smooth])
def test_a_collapse_that_a_look_ahead_hides_from_the_weights_is_reported(entry):
    """Only the parent nearest the outlier is chosen, and its offspring all weigh the same."""
    with pytest.warns(jsmc.InferenceWarning, match="collapsed .* at step 2,") as seen:
        found = entry(KEY, WALK, WALK_PARAMS, [0, 0, 80], lookahead=True, num_particles=100)
    assert len(seen) == 1
    if entry is jsmc.particle_filter:
        assert found.ess[2] > 99 and found.collapsed.tolist() == [False, False, True]


def test_a_look_ahead_of_your_own_gets_a_table_of_inputs_as_an_array():
    def lookahead(p, x, y, u):
        return -jax.lax.square(u).sum() * (y - x) ** 2 / 20

    table = pd.DataFrame({"a": np.ones(6), "b": np.zeros(6)})
    named, plain = (
        jsmc.log_likelihood(KEY, WALK, WALK_PARAMS, WALK_DATA, inputs=inputs, lookahead=lookahead)
        for inputs in (table, table.to_numpy())
    )
    assert named == plain


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_derived_proposal_stays_unbiased_under_a_foreign_mask():
    numpyro = pytest.importorskip("numpyro.distributions")
    model = variant(WALK, observation=lambda p, x, u: numpyro.Normal(x, 2.0).mask(u))
    options = {"inputs": np.arange(6) < 5, "proposal": proposals.Taylor()}
    found = over_keys(
        lambda key: jsmc.log_likelihood(key, model, WALK_PARAMS, WALK_DATA, **options), 400
    )
    assert_unbiased(found, truth.local_level(WALK_DATA[:5], 0, 1, 1, 4), within=0.02)
