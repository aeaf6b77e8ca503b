"""Posteriors of panels, against grids and closed forms."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from jsmc.bayes import mixing
from jsmc.bayes.adaptive import sampling, structure
from jsmc.bayes.problem import problem_for
from tests.support import KEY, approx, assert_mean

pytestmark = pytest.mark.slow
LENGTHS = {"a": 6, "b": 3, "c": 8, "d": 2, "e": 6}
LEVELS = jsmc.StateSpaceModel(
    lambda p, u: dist.stationary(0.6, 0.16),
    lambda p, x, u: dist.Normal(0.6 * x, 0.4),
    lambda p, x, u: dist.Normal(p["level"] + x, p["noise"]),
)


def hierarchy(draw):
    mu, tau = draw(dist.Normal(0.0, 1.0)), draw(dist.HalfNormal(1.0))
    level = draw(dist.Normal(mu, jnp.full(5, tau)))
    return {"mu": mu, "tau": tau, "level": level, "noise": draw(dist.LogNormal(-0.7, 0.3))}


PRIOR = dist.Program(hierarchy)


def covariance(length, noise):
    lags = abs(np.subtract.outer(*[np.arange(length)] * 2))
    return 0.25 * 0.6**lags + noise**2 * np.eye(length)


def series(levels, noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    return {
        name: rng.multivariate_normal(np.full(length, level), covariance(length, noise))
        for (name, length), level in zip(LENGTHS.items(), levels, strict=True)
    }


def exact(data):
    """The first two moments of tau, the noise and the first level. The rest is Gaussian."""
    taus, noises = np.linspace(0.005, 4, 400)[:, None], np.linspace(0.1, 1.4, 80)
    logs = stats.halfnorm.logpdf(taus) + stats.lognorm.logpdf(noises, 0.3, 0, np.exp(-0.7))
    own = []
    for y in data.values():
        inverses = np.linalg.inv([covariance(len(y), noise) for noise in noises])
        precision = inverses.sum(axis=(1, 2))
        mean = inverses.sum(axis=1) @ y / precision
        squares = y @ inverses @ y - precision * mean**2
        logs = logs + (np.linalg.slogdet(inverses)[1] - squares - np.log(precision)) / 2
        own.append((mean, 1 / precision))
    weights = [1 / (taus**2 + variance) for _, variance in own]
    precision = 1 + sum(weights)
    mu = sum(w * mean for w, (mean, _) in zip(weights, own, strict=True)) / precision
    logs += sum(np.log(w) - w * mean**2 for w, (mean, _) in zip(weights, own, strict=True)) / 2
    masses = special.softmax(logs + (precision * mu**2 - np.log(precision)) / 2)
    pull = own[0][1] * weights[0]
    level = pull * mu + (1 - pull) * own[0][0]
    level_squared = level**2 + pull * taus**2 + pull**2 / precision
    moments = {
        "tau": (taus, taus**2),
        "noise": (noises, noises**2),
        "level[a]": (level, level_squared),
    }
    found = {name: [np.sum(masses * x) for x in pair] for name, pair in moments.items()}
    return found, masses[taus[:, 0] < 0.1].sum()


def assert_moments(draws, moments, fewest=400):
    """Within 4.5 errors, from their own effective sizes."""
    for values, expected in zip((draws, draws**2), moments, strict=False):
        size = min(mixing.effective_draws(values), values.size)
        assert size > fewest
        assert values.mean() == approx(expected, abs=4.5 * float(values.std() / size**0.5))


def assert_exact(chains, data, fewest=400):
    (moments, near_zero), table = exact(data), chains.to_dataframe()
    for name, expected in moments.items():
        assert_moments(table[name].to_numpy(float).reshape(4, -1), expected, fewest)
    if near_zero > 0.02:
        assert_moments(1.0 * (chains.samples["tau"] < 0.1), [near_zero], fewest)


APART, TOGETHER = series([-2, -1, 0.5, 1, 2.5]), series([0.4] * 5)


def posterior(data, **options):
    return jsmc.sample_posterior(
        KEY, LEVELS, PRIOR, jsmc.Panel(data, per_series=["level"]), **options
    )


@functools.cache
def chains_apart():
    return posterior(APART)


def test_groups_that_lie_apart_or_together_need_no_choice_of_form():
    assert_exact(chains_apart(), APART)
    assert_exact(posterior(TOGETHER), TOGETHER)


def test_a_hierarchy_is_exact_in_float64_and_on_a_mesh():
    with jax.enable_x64():
        mesh = jax.make_mesh((2,), ("chains",), devices=jax.devices()[:2])
        assert_exact(posterior(TOGETHER, mesh=mesh), TOGETHER)


def test_noisy_filters_leave_a_hierarchy_exact():
    likelihood = jsmc.likelihoods.Particles(24)
    chains = posterior(APART, likelihood=likelihood, num_samples=3000)
    assert "24 particles" in chains.method and "approximate" not in chains.method
    assert_exact(chains, APART)


def test_hamiltonian_moves_pass_through_the_funnel(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SHARED", 0)
    chains = posterior(TOGETHER)
    assert chains.method.startswith("NUTS")
    assert_exact(chains, TOGETHER)


def test_pmmh_takes_a_panel_and_a_program():
    panel, likelihood = jsmc.Panel(APART, per_series=["level"]), jsmc.likelihoods.Kalman()
    chains = jsmc.pmmh(KEY, LEVELS, PRIOR, panel, likelihood=likelihood)
    assert_exact(chains, APART)


def test_the_results_name_the_series():
    chains = chains_apart()
    assert list(chains.summary().index[:2]) == ["level[a]", "level[b]"] and "level[e]" in repr(
        chains
    )
    levels = chains.to_arviz()["posterior"]["level"].sel(series="c")
    np.testing.assert_array_equal(levels, chains.samples["level"][..., 2])


def test_paths_and_forecasts_follow_each_series_own_end():
    panel = jsmc.Panel(APART, per_series=["level"])
    paths = jsmc.posterior_paths(KEY, LEVELS, chains_apart(), panel, num_steps=1, num_paths=800)
    assert [len(x.mean) for x in paths.values()] == list(LENGTHS.values())
    own, draws = paths["d"], chains_apart().samples
    levels, noises = draws["level"][:, own.draws, 3].ravel(), draws["noise"][:, own.draws].ravel()
    last = [
        covariance(2, 0)[-1] @ np.linalg.solve(covariance(2, noise), APART["d"] - level)
        for level, noise in zip(levels, noises, strict=True)
    ]
    assert_mean(own.states[..., -1].ravel() - last, 0, 0.06)
    assert_mean(own.future_observations.ravel() - levels - 0.6 * np.array(last), 0, 0.13)


def test_stored_chains_go_on_as_they_would_have_and_refuse_another_problem():
    first = pickle.loads(pickle.dumps(posterior(APART, num_samples=600)))
    both = posterior(APART, num_samples=400, resume=first)
    np.testing.assert_allclose(both.samples["tau"], chains_apart().samples["tau"], rtol=1e-4)
    with pytest.raises(ValueError, match="other observations"):
        posterior(TOGETHER, resume=first)
    other = jsmc.StateSpaceModel(
        LEVELS.initial, lambda p, x, u: dist.Normal(x, 1.0), LEVELS.observation
    )
    with pytest.raises(ValueError, match="another model"):
        jsmc.sample_posterior(
            KEY, other, PRIOR, jsmc.Panel(APART, per_series=["level"]), resume=first
        )


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    def interrupted(*arguments, pieces=sampling.pieces):
        yield from (piece for piece, _ in zip(pieces(*arguments), range(24), strict=False))
        raise KeyboardInterrupt

    monkeypatch.setattr(sampling, "pieces", interrupted)
    with pytest.warns(jsmc.InferenceWarning, match="Interrupted"):
        chains = posterior(APART)
    np.testing.assert_array_equal(chains.samples["mu"], chains_apart().samples["mu"][:, :600])


def test_simulation_based_calibration():
    """A fifth of these spreads are under 0.25, where the series' levels cannot be told apart."""
    ranks = []
    for seed in range(100):
        true = jax.device_get(PRIOR.sample(jax.random.key(seed)))
        panel = jsmc.Panel(series(true["level"], true["noise"], seed), per_series=["level"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jsmc.InferenceWarning)  # so few draws count as poor
            options = {"num_chains": 2, "num_samples": 100, "num_warmup": 100}
            chains = jsmc.sample_posterior(
                jax.random.key(1000 + seed), LEVELS, PRIOR, panel, **options
            )
        below = jax.tree.map(lambda x, value: (x < value).mean(axis=(0, 1)), chains.samples, true)
        ranks.append(np.hstack(jax.tree.leaves(below)))
    # Eight tests, with a chance of 1% in all.
    assert stats.kstest(ranks, "uniform").pvalue.min() > 0.01 / 8


def test_binary_series_are_exact_where_laplace_is_visibly_not():
    """The states are independent over time, so quadrature gives the likelihood."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, p["sd"]),
        lambda p, x, u: dist.Normal(0 * x, p["sd"]),
        lambda p, x, u: dist.Bernoulli(jax.nn.sigmoid(p["level"] + x) * jnp.ones(2)),
    )
    rng = np.random.default_rng(0)
    data = rng.uniform(size=(4, 30, 2)) < special.expit(rng.normal(0.5, 1.8, (4, 30, 1)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    sds, levels = np.linspace(0.02, 6, 300), np.linspace(-4, 5, 200)
    chances = special.expit(levels[:, None] + sds[:, None, None] * nodes)
    terms = np.log([chances**k * (1 - chances) ** (2 - k) @ weights for k in range(3)])
    logs = stats.lognorm.logpdf(sds, 0.5)
    for own in data.sum(axis=2):
        logs += special.logsumexp(terms[own].sum(axis=0) + stats.norm.logpdf(levels), axis=1)
    mean = special.softmax(logs) @ sds
    prior = {"sd": dist.LogNormal(0.0, 0.5), "level": dist.Normal(np.zeros(4), 1.0)}
    problem = model, prior, jsmc.Panel(list(data), per_series=["level"])
    assert_moments(jsmc.sample_posterior(KEY, *problem).samples["sd"], [mean])
    rough = jsmc.sample_posterior(KEY, *problem, likelihood=jsmc.likelihoods.Laplace())
    assert "the posterior is approximate" in rough.method
    assert rough.samples["sd"].mean() < mean - 0.5 * rough.samples["sd"].std()


def tied(draw):
    level = draw(dist.MultivariateNormal(jnp.zeros(5), 0.5 + jnp.eye(5)))
    return {"level": level, "noise": 0.5}


def centred_on_their_mean(draw):
    level = draw(dist.Normal(jnp.zeros(5), 1.0))
    return {"level": level - level.mean(), "noise": 0.5}


def feeding_a_shared_one(draw):
    level = draw(dist.Normal(jnp.zeros(5), 1.0))
    return {"level": level, "noise": draw(dist.LogNormal(level[3], 1.0))}


@pytest.mark.parametrize("function", [hierarchy, tied, centred_on_their_mean, feeding_a_shared_one])
def test_only_independent_rows_move_apart(function):
    panel = jsmc.Panel(APART, per_series=["level"])
    problem = problem_for(LEVELS, dist.Program(function), panel, None, jsmc.likelihoods.Kalman())
    point = structure.first_points(problem, KEY, 1)[0]
    is_read = [True, False, True, False] if function is hierarchy else [True, True]
    places = structure.local_places(problem, point, is_read)
    assert places.ravel().tolist() == ([2, 3, 4, 5, 6] if function is hierarchy else [])


def waves(mean):
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 0.3),
        lambda p, x, u: dist.Normal(0 * x, 0.3),
        lambda p, x, u: dist.Normal(x + mean(p["a"], u), 0.4),
    )


@pytest.mark.parametrize(
    ("mean", "prior", "grid", "log_prior"),
    [
        (lambda a, t: jnp.cos(a * t), dist.Uniform(np.full(3, 0.1), 3.0), (0.1, 3), lambda a: 0),
        (
            lambda a, t: a**2 + 0 * t,
            dist.Normal(np.full(3, 0.5), 1.0),
            (-3, 3),
            stats.norm(0.5).logpdf,
        ),
    ],
    ids=["frequency", "sign"],
)
def test_each_series_has_the_right_modes(mean, prior, grid, log_prior):
    times, grid, rng = np.arange(150.0), np.linspace(*grid, 20_001), np.random.default_rng(0)
    data = [rng.normal(mean(a, times), 0.5) for a in (0.7, 2.6, 1.1)]
    panel = jsmc.Panel(data, inputs=[times] * 3, per_series=["a"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jsmc.InferenceWarning)  # a sign changes seldom
        chains = jsmc.sample_posterior(KEY, waves(mean), {"a": prior}, panel, num_samples=4000)
    for y, draws in zip(data, np.moveaxis(chains.samples["a"], 2, 0), strict=True):
        logs = stats.norm.logpdf(y, mean(grid[:, None], times), 0.5).sum(axis=1) + log_prior(grid)
        assert_moments(draws.astype(float), [special.softmax(logs) @ grid], 100)
