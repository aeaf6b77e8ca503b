"""The twisted filter on models put together from the laws, against a grid: right, or warned."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, approx

TWISTED, NUM_STEPS = jsmc.proposals.Twisted(), 40
GRID, WIDTH = np.linspace(-16, 16, 2400, retstep=True)


def censored(y, x, s):
    return np.where(y == 0, stats.norm.cdf(0, x, s), stats.norm.pdf(y, x, s))


def rounded(y, x, s):
    below = np.where(y == 0, 0, stats.norm.cdf(y - 0.5, 3 * x, 3 * s))
    return stats.norm.cdf(y + 0.5, 3 * x, 3 * s) - below


def odds(x):
    return jnp.stack([x, 0 * x, -x], axis=-1)


# Each law of a state x and a sharpness s, with its density by SciPy.
LIGHT = {
    "normal": (dist.Normal, stats.norm.pdf),
    "scale": (
        lambda x, s: dist.Normal(0.0, jnp.exp(x / 2)),
        lambda y, x, s: stats.norm.pdf(y, 0, np.exp(x / 2)),
    ),
    "log-normal": (dist.LogNormal, lambda y, x, s: stats.lognorm.pdf(y, s, scale=np.exp(x))),
    "gamma": (
        lambda x, s: dist.Gamma(1 / s, jnp.exp(-x)),
        lambda y, x, s: stats.gamma.pdf(y, 1 / s, scale=np.exp(x)),
    ),
    "exponential": (
        lambda x, s: dist.Exponential(jnp.exp(x)),
        lambda y, x, s: stats.expon.pdf(y, scale=np.exp(-x)),
    ),
    "poisson": (
        lambda x, s: dist.Poisson(jnp.exp(x - 2)),
        lambda y, x, s: stats.poisson.pmf(y, np.exp(x - 2)),
    ),
    "binomial": (
        lambda x, s: dist.Binomial(20.0, jax.nn.sigmoid(x - 3)),
        lambda y, x, s: stats.binom.pmf(y, 20, special.expit(x - 3)),
    ),
    "bernoulli": (
        lambda x, s: dist.Bernoulli(jax.nn.sigmoid(x)),
        lambda y, x, s: stats.bernoulli.pmf(y, special.expit(x)),
    ),
    "negative binomial": (
        lambda x, s: dist.NegativeBinomial(jnp.exp(x - 2), 4.0),
        lambda y, x, s: stats.nbinom.pmf(y, 4, 4 / (4 + np.exp(x - 2))),
    ),
    "categorical": (
        lambda x, s: dist.Categorical(odds(x) / s),
        lambda y, x, s: np.exp((1 - y) * x / s - special.logsumexp([x / s, 0 * x, -x / s], axis=0)),
    ),
    "censored": (lambda x, s: dist.Censored(dist.Normal(x, s), low=0.0), censored),
    "truncated": (
        lambda x, s: dist.Truncated(dist.Normal(x, 1.0), low=0.0),
        lambda y, x, s: stats.truncnorm.pdf(y, -x, np.inf, x),
    ),
    "rounded": (lambda x, s: dist.DiscretizedNormal(3 * x, 3 * s), rounded),
}
OTHERS = {
    "normal": LIGHT["normal"],
    "student": (lambda x, s: dist.StudentT(3.0, x, s), lambda y, x, s: stats.t.pdf(y, 3, x, s)),
    "outliers": (
        lambda x, s: dist.Mixture([dist.Normal(x, s), dist.Normal(x, 10.0)], [0.97, 0.03]),
        lambda y, x, s: 0.97 * stats.norm.pdf(y, x, s) + 0.03 * stats.norm.pdf(y, x, 10),
    ),
    "excess zeros": (
        lambda x, s: dist.Mixture(
            [dist.Deterministic(0.0), dist.Poisson(jnp.exp(x / 2))], [0.3, 0.7]
        ),
        lambda y, x, s: 0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, np.exp(x / 2)),
    ),
    "floored": (
        lambda x, s: dist.Floored(dist.Normal(x, s), 1e-6),
        lambda y, x, s: stats.norm.pdf(y, x, s) + 1e-6,
    ),
    "beta": (
        lambda x, s: dist.Beta(1 + 9 * jax.nn.sigmoid(x), 5.0),
        lambda y, x, s: stats.beta.pdf(y, 1 + 9 * special.expit(x), 5),
    ),
    "uniform": (
        lambda x, s: dist.Uniform(x - 2, x + 2),
        lambda y, x, s: np.clip((2 - abs(y - x)) / WIDTH + 0.5, 0, 1) / 4,
    ),
}
NORMAL = dist.Normal, stats.norm.pdf
STUDENT = OTHERS["student"]


def composed(step, views):
    """Each view is a column, and an example leaves most of them missing, so one program serves."""
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0),
        lambda p, x, u: step[0](p["rho"] * x, p["sd"]),
        lambda p, x, u: dist.Joint({name: law(x, p["s"]) for name, (law, _) in views.items()}),
    )


FLAT = {name: LIGHT[name] for name in ("normal", "poisson", "censored")}
KINDS = {"light": (NORMAL, LIGHT), "others": (NORMAL, OTHERS), "jumps": (STUDENT, FLAT)}
MODELS = {kind: composed(*parts) for kind, parts in KINDS.items()}


def replicated(kind, params, seen):
    """The replicates on the columns `seen`, whether they warned, and the grid's value."""
    step, views = KINDS[kind]
    columns = {
        name: np.asarray(seen.get(name, np.full(NUM_STEPS, np.nan)), float) for name in views
    }
    densities = [views[name][1](columns[name][:, None], GRID, params["s"]) for name in seen]
    kernel = WIDTH * step[1](GRID, params["rho"] * GRID[:, None], params["sd"])
    start = WIDTH * stats.norm.pdf(GRID)
    exact = truth.forward_backward(start, lambda t: kernel, np.prod(densities, axis=0))[0]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        runs = jsmc.replicate(KEY, MODELS[kind], params, columns, proposal=TWISTED)
    return runs, bool(said), exact


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("kind", KINDS)
@given(
    picks=st.sets(st.integers(0, 12), min_size=1, max_size=2),
    rho=st.sampled_from([0.0, 0.5, 0.9]),
    sd=st.sampled_from([0.1, 0.4, 1.0]),
    s=st.sampled_from([0.03, 0.1, 0.5]),
    seed=st.integers(0, 1000),
)
@settings(max_examples=8)
def test_a_composed_model_is_right_or_warned(kind, picks, rho, sd, s, seed):
    params, views = {"rho": rho, "sd": sd, "s": s}, list(KINDS[kind][1])
    states, drawn = jsmc.simulate(jax.random.key(seed), MODELS[kind], params, num_steps=NUM_STEPS)
    if abs(states).max() > 8:  # where counts are too precise for the grid
        return
    seen = {name: drawn[name] for name in (views[pick % len(views)] for pick in picks)}
    runs, has_warned, exact = replicated(kind, params, seen)
    assert has_warned != bool(runs.reliable)
    # Ten runs know their own error only roughly. The rest allows for the grid's.
    allowed = 5 * float(runs.log_likelihood_error) + 0.05
    assert has_warned or float(runs.log_likelihood) == approx(exact, abs=allowed)


STEPS = np.arange(NUM_STEPS)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize(
    ("kind", "params", "seen", "most_spread"),
    [
        ("light", (0.9, 0.4, 0.02), {"censored": np.maximum(np.sin(STEPS / 3), 0)}, 0.15),
        ("light", (0.7, 2.5, 1.0), {"poisson": 9 * (STEPS % 20 == 0)}, 0.15),
        ("light", (0.9, 0.4, 0.03), {"categorical": 2 * (STEPS % 15 < 6)}, 0.2),
        ("others", (0.9, 0.4, 0.1), {"outliers": np.sin(STEPS) / 5 + 3 * (STEPS > 21)}, 0.8),
        ("others", (0.9, 0.4, 0.1), {"floored": np.sin(STEPS) / 5 + 4 * (STEPS > 21)}, 0.8),
    ],
    ids=["censored", "runs of zeros", "sharp classes", "a shift or outliers", "a shift or a floor"],
)
def test_walls_and_shifts_are_right_and_need_no_warning(kind, params, seen, most_spread):
    runs, has_warned, exact = replicated(
        kind, dict(zip(("rho", "sd", "s"), params, strict=True)), seen
    )
    assert not has_warned and runs.runs.log_likelihood.std() < most_spread
    assert float(runs.log_likelihood) == approx(exact, abs=4.5 * most_spread / np.sqrt(10))


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_run_of_outliers_that_may_be_a_shift_is_warned_of():
    seen = {"outliers": np.sin(STEPS) / 5 + 4 * ((STEPS >= 10) & (STEPS < 20))}
    runs, has_warned, _ = replicated("others", {"rho": 1.0, "sd": 0.15, "s": 0.3}, seen)
    assert has_warned and not runs.reliable and (runs.runs.ambiguous_step == 13).all()
