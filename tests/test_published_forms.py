"""Published models, written as their sources state them, at the published values."""

import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from benchmarks import dsge, harness
from jsmc import constraints
from jsmc import distributions as dist
from tests.support import KEY, approx, assert_mean

TWISTED = {"proposal": jsmc.proposals.Twisted()}


def table(name):
    if (found := harness.reference_data(name)) is None:
        pytest.skip("set JSMC_REFERENCE_DATA to a folder with the published data")
    return found


def with_leverage(p, h, u, past):
    shock = p["rho"] * past[0] * jnp.exp(-h / 2) / p["s_y"]
    return dist.Normal(p["phi"] * h + p["s_h"] * shock, p["s_h"] * jnp.sqrt(1 - p["rho"] ** 2))


LEVERAGE = jsmc.StateSpaceModel(
    lambda p, u: dist.stationary(p["phi"], p["s_h"] ** 2),
    with_leverage,
    lambda p, h, u, past: dist.Normal(0.0, p["s_y"] * jnp.exp(h / 2)),
    lags=1,
)
STOCHVOL = {"phi": 0.96772, "rho": -0.74870, "s_h": 0.27344, "s_y": 0.008338}


def test_simulated_leverage_has_the_correlation_rho():
    h, returns = jsmc.simulate(KEY, LEVERAGE, STOCHVOL, num_steps=40_000)
    shocks = (h[1:] - STOCHVOL["phi"] * h[:-1]) / STOCHVOL["s_h"]
    assert_mean(shocks * (returns * np.exp(-h / 2))[:-1] / STOCHVOL["s_y"], STOCHVOL["rho"], 0.03)


def test_a_far_forecast_of_leverage_has_the_stationary_spread():
    filtered = jsmc.particle_filter(KEY, LEVERAGE, STOCHVOL, [0.01, -0.01], num_particles=20_000)
    ahead = jsmc.forecast(KEY, LEVERAGE, STOCHVOL, filtered, num_steps=100)
    variance = STOCHVOL["s_h"] ** 2 / (1 - STOCHVOL["phi"] ** 2)
    assert ahead.states.variance[-1] == approx(
        variance, rel=4.5 * float(2 / filtered.ess[-1]) ** 0.5
    )


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_leverage_has_the_published_likelihood():
    problem = LEVERAGE, STOCHVOL, table("spy.csv")[:-1, 1]
    assert jsmc.laplace_approximation(*problem).log_likelihood == approx(11808.425, abs=0.01)


def growth(p, x, u):
    r, theta, K, Q = (jnp.exp(p[name]) for name in ("r", "theta", "K", "Q"))
    return dist.Normal(x + r * (1 - (jnp.exp(x) / K) ** theta), jnp.sqrt(Q))


THETA_LOGISTIC = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, jnp.inf),
    growth,
    lambda p, x, u: dist.Normal(x, jnp.exp(p["R"] / 2)),
)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_theta_logistic_has_tmbs_fit_and_the_grids_likelihood():
    tmb = {"K": 6.72501, "Q": -4.74960, "R": -3.18892, "r": -2.60329, "theta": 0.76257}
    problem = (
        THETA_LOGISTIC,
        dict.fromkeys(tmb, 0.0) | {"K": 6.0},
        table("theta_logistic.csv")[:, 1],
    )
    rough = jsmc.fit(KEY, *problem, likelihood=jsmc.likelihoods.Laplace())
    assert rough.log_likelihood == approx(-2.97119, abs=1e-3)
    assert rough.params == pytest.approx(tmb, abs=0.01)
    errors = {"K": 0.053, "Q": 0.354, "R": 0.134, "r": 0.221, "theta": 0.450}
    assert rough.standard_errors == pytest.approx(errors, rel=0.03)
    fitted = jsmc.fit(KEY, *problem)
    assert fitted.converged and fitted.log_likelihood_error < 0.05
    assert fitted.log_likelihood == approx(
        -2.867, abs=0.01 + 4 * float(fitted.log_likelihood_error)
    )


def unknown_levels(p, u):
    flat = dist.Normal(jnp.zeros(4), jnp.inf)
    noise = dist.MultivariateNormal(0.0, p["noise"])
    return dist.Joint({"level": flat, "drift": flat, "noise": noise})


def drifting(p, x, u):
    level = dist.MultivariateNormal(x["level"] + x["drift"], p["level"])
    noise = dist.MultivariateNormal(0.0, p["noise"])
    return dist.Joint({"level": level, "drift": dist.Deterministic(x["drift"]), "noise": noise})


ALCOHOL = jsmc.StateSpaceModel(
    unknown_levels, drifting, lambda p, x, u: dist.Poisson(u * jnp.exp(x["level"] + x["noise"]))
)


@pytest.mark.slow
@pytest.mark.published
def test_deaths_from_alcohol_have_kfass_variances_drifts_and_likelihood():
    deaths, populations = np.hsplit(table("alcohol.csv")[:39, 1:], 2)
    start = dict.fromkeys(("level", "noise"), 0.01 * np.eye(4))
    options = {"inputs": populations, "constraints": constraints.positive_definite}
    with pytest.warns(jsmc.InferenceWarning, match="peaks on the boundary"):
        fitted = jsmc.fit(KEY, ALCOHOL, start, deaths, **options)
    found = [np.diag(fitted.params[name]) for name in start]
    kfas = [[0.0074, 0.00239, 0.0034, 0.002], [0.00537, 0.00346, 0.00283, 0.000054]]
    np.testing.assert_allclose(found, kfas, atol=3e-4)
    assert fitted.log_likelihood == approx(-704.80, abs=0.1)
    drifts = jsmc.smooth(KEY, ALCOHOL, fitted.params, deaths, inputs=populations).mean["drift"]
    np.testing.assert_allclose(drifts[0], [0.0109, 0.0237, 0.0505, 0.0483], atol=0.002)


def test_the_dsge_model_has_the_published_likelihood():
    data = table("dsge_us.csv")[:, 1:]
    found = jsmc.kalman_filter(dsge.MODEL, dsge.PUBLISHED, data)
    assert found.log_likelihood == approx(-306.2067, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")
def test_hamiltons_switching_autoregression_is_statsmodels():
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    # A state numbers the regimes of the last five quarters, with the latest as its lowest bit.
    regimes, data = np.arange(32)[:, None] >> np.arange(5) & 1, np.array(rgnp)

    def log_moves(p):
        return jnp.log(
            jnp.array([[p["stay"][0], 1 - p["stay"][0]], [1 - p["stay"][1], p["stay"][1]]])
        )

    def initial(p, u):
        oldest = jnp.log(1 - p["stay"][::-1])[regimes[:, -1]]
        return dist.Categorical(oldest + log_moves(p)[regimes[:, 1:], regimes[:, :-1]].sum(axis=1))

    def transition(p, x, u, past):
        logits = log_moves(p)[x % 2, regimes[:, 0]]
        return dist.Categorical(jnp.where(np.arange(32) // 2 == x % 16, logits, -jnp.inf))

    def observation(p, x, u, past):
        means = p["mean"][jnp.asarray(regimes)[x]]
        return dist.Normal(means[0] + p["phi"] @ (past - means[1:]), p["sd"])

    model = jsmc.StateSpaceModel(initial, transition, observation, lags=4, presample=data[:4])
    start = {"mean": np.array([-0.5, 1]), "phi": np.zeros(4), "sd": 1.0, "stay": np.full(2, 0.8)}
    rules = {"sd": constraints.positive, "stay": constraints.interval(0, 1)}
    fitted = jsmc.fit(KEY, model, start, data[4:], constraints=rules)
    known = MarkovAutoregression(data, k_regimes=2, order=4, switching_ar=False).fit()
    assert "forward algorithm" in fitted.method
    assert fitted.log_likelihood == approx(known.llf, abs=1e-3)
    found = np.append(fitted.params["mean"], fitted.params["phi"])
    np.testing.assert_allclose(found, known.params[[2, 3, 5, 6, 7, 8]], atol=0.005)
    stay, mean, variance, phi = np.split(known.params, [2, 4, 5])
    theirs = {"mean": mean, "phi": phi, "sd": variance[0] ** 0.5, "stay": abs([0, 1] - stay)}
    smoothed = jsmc.finite_state_smoother(model, theirs, data[4:]).probabilities
    expected = known.smoothed_marginal_probabilities[:, 1]
    np.testing.assert_allclose(smoothed @ regimes[:, 0], expected, atol=1e-4)
