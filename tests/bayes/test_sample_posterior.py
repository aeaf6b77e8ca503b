"""`sample_posterior` and its paths, against grids and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from jsmc.bayes import mixture, posterior
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, approx, assert_mean, variant

PRIOR = {"noise": dist.Uniform(0.0, 4.0), "step": dist.Uniform(0.0, 4.0)}
DATED = pd.Series(WALK_DATA, pd.date_range("2020-01-01", periods=6))


def assert_matches(draws, grid, masses, within):
    """In the mean and at three quantiles, by the means of 40 batches."""
    order = np.argsort(grid.ravel())
    grid, sums = grid.ravel()[order], np.cumsum(masses.ravel()[order])
    batches, points = draws.reshape(40, -1), np.unique(grid)
    assert_mean(batches.mean(axis=1), np.diff(sums, prepend=0) @ grid, within * draws.std())
    for level in (0.05, 0.5, 0.95):
        cut = points[
            np.searchsorted(points, grid[np.searchsorted(sums, level)]) + np.arange(2)
        ].mean()
        assert_mean((batches < cut).mean(axis=1), sums[grid < cut][-1], within / 2)


def assert_evidence(chains, exact, within):
    assert abs(chains.log_evidence - exact) < 4.5 * chains.log_evidence_error < within


def walk_posterior():
    step, noise = np.meshgrid(*[np.arange(0.01, 4, 0.02)] * 2)
    values = truth.local_level(WALK_DATA, 0, 1, step**2, noise**2)
    return {"step": step, "noise": noise}, special.softmax(values), np.log(np.exp(values).mean())


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_linear_model_with_scales_near_zero(precision):
    chains = jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, num_samples=5000)
    grids, masses, evidence = walk_posterior()
    for name in PRIOR:
        assert_matches(chains.samples[name], grids[name], masses, within=0.08)
    assert_evidence(chains, evidence, within=0.03)
    assert "Kalman" in repr(chains) and (chains.summary()["ess_tail"] > 4000).all()


@pytest.mark.slow
def test_a_random_walk_takes_over_from_a_poor_proposal(monkeypatch):
    monkeypatch.setattr(posterior, "_LEAST_EFFICIENCY", 2.0)
    chains = jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, num_samples=4000)
    chains = jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, num_samples=1000, resume=chains)
    grids, masses, _ = walk_posterior()
    assert "random walk" in chains.method and chains.log_evidence is None
    assert_matches(chains.samples["step"], grids["step"], masses, within=0.15)


def independent(state, observation):
    return jsmc.StateSpaceModel(lambda p, u: state(p), lambda p, x, u: state(p), observation)


@pytest.mark.slow
def test_binary_data_whose_laplace_posterior_is_wrong():
    model = independent(
        lambda p: dist.Normal(1.5, p), lambda p, x, u: dist.Bernoulli(jax.nn.sigmoid(x))
    )
    data, grid = (np.arange(100) < 72).astype(float), np.arange(0.01, 3, 0.02)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    chance = special.expit(1.5 + grid[:, None] * nodes) @ weights / weights.sum()
    values = 72 * np.log(chance) + 28 * np.log1p(-chance)
    chains = jsmc.sample_posterior(KEY, model, dist.Uniform(0.0, 3.0), data, num_samples=2500)
    assert_matches(chains.samples, grid, special.softmax(values), within=0.1)
    assert_evidence(chains, special.logsumexp(values, b=1 / len(grid)), within=0.05)
    rough = jax.vmap(lambda sd: jsmc.laplace_approximation(model, sd, data).log_likelihood)(grid)
    assert (
        abs((special.softmax(rough) - special.softmax(values)) @ grid) > 0.15 * chains.samples.std()
    )


@pytest.mark.slow
def test_an_intercept_that_shifts_the_whole_path_keeps_its_tails():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.5),
        lambda p, x, u: dist.Normal(x, 0.2),
        lambda p, x, u: dist.Poisson(jnp.exp(p + x)),
    )
    data = np.random.default_rng(0).poisson(5, 20).astype(float)
    grid, signal = np.arange(-7, 10, 0.04), np.arange(-1, 4, 0.04)
    kernel = 0.04 * stats.norm.pdf(signal, signal[:, None], 0.2)
    later = np.ones(len(signal))
    for count in data[:0:-1]:
        later = kernel @ (stats.poisson.pmf(count, np.exp(signal)) * later)
    later *= stats.poisson.pmf(data[0], np.exp(signal))
    masses = (
        stats.norm.pdf(signal, grid[:, None], 1.5) @ later * stats.norm.pdf(grid, 0, 3) * 0.04**2
    )
    chains = jsmc.sample_posterior(KEY, model, dist.Normal(0.0, 3.0), data, num_samples=10_000)
    assert "paths" in chains.method
    assert_matches(chains.samples, grid, masses / masses.sum(), within=0.1)
    assert_evidence(chains, np.log(masses.sum()), within=0.03)


@pytest.mark.slow
@pytest.mark.mostly_runs
def test_plans_that_do_not_converge_give_way_to_a_filter():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, p / 0.6),
        lambda p, x, u: dist.Normal(0.8 * x, p),
        lambda p, x, u: dist.Bernoulli(jax.nn.sigmoid(x)),
    )
    data, grid = np.repeat(np.arange(10) % 2, 6).astype(float), np.arange(0.05, 10, 0.1)
    z = np.arange(-9, 9, 0.02)
    kernel, values = 0.02 * stats.norm.pdf(z, 0.8 * z[:, None]), []
    for sd in grid:
        masses = 0.02 * stats.norm.pdf(z, 0, 1 / 0.6)
        for y in data:
            masses = (masses * special.expit((2 * y - 1) * sd * z)) @ kernel
        values.append(masses.sum())
    chains = jsmc.sample_posterior(KEY, model, dist.Uniform(0.0, 10.0), data, num_samples=2500)
    assert_matches(chains.samples, grid, np.array(values) / sum(values), within=0.15)
    assert_evidence(chains, np.log(np.mean(values)), within=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [(1.0, 1.5), (1.0, 0.9)], ids=["a seventh", "one in a hundred"])
def test_the_lesser_sign_of_a_loading_is_kept(prior):
    model = independent(lambda p: dist.Normal(0.0, 1.0), lambda p, x, u: dist.Normal(p * x, 0.5))
    data, grid = np.random.default_rng(0).normal(0, 2, 200), np.arange(-4, 4, 0.01)
    values = stats.norm.logpdf(data, 0, np.hypot(grid, 0.5)[:, None]).sum(axis=1)
    masses = special.softmax(values + stats.norm.logpdf(grid, *prior))
    law = dist.Normal(*prior)
    shares = [
        np.mean(jsmc.sample_posterior(key, model, law, data).samples < 0)
        for key in jax.random.split(KEY, 10)
    ]
    assert min(shares) > masses[grid < 0].sum() / 3
    assert_mean(shares, masses[grid < 0].sum(), within=0.02)


def test_groups_of_draws_are_fitted_apart_only_across_a_gap():
    rng = np.random.default_rng(0)
    even, parted = rng.uniform(size=(2, 400, 3))
    parted[:30, 1] += 4
    whole, split = (mixture.fitted(rng, x, np.ones(400), False) for x in (even, parted))
    assert len(split.shares) == 2 * len(whole.shares) and split.shares.sum() == approx(1)
    np.testing.assert_allclose(split.centers[[0, -1], 1], [4.5, 0.5], atol=0.2)


@pytest.mark.slow
def test_counts_as_states_with_their_paths_and_a_forecast():
    """Thinned Poisson counts are Poisson, so the gamma prior is conjugate."""
    model = independent(dist.Poisson, lambda p, x, u: dist.Binomial(x, 0.5))
    data = np.array([2.0, 0, 3, np.nan, 1, 4])
    chains = jsmc.sample_posterior(KEY, model, dist.Gamma(2.0, 0.5), data, num_samples=2500)
    exact, grid = stats.gamma(12, scale=1 / 3), np.arange(0.01, 14, 0.02)
    assert_matches(chains.samples, grid, exact.pdf(grid) * 0.02, within=0.1)
    paths = jsmc.posterior_paths(KEY, model, chains, data, num_paths=2000, num_steps=2)
    assert_mean(paths.states.reshape(-1, 6), np.nan_to_num(data, nan=2) + 2, within=0.25)
    # Its variance is 2 from the counts, and a third from the rate.
    assert_mean((paths.future_observations.reshape(-1, 2) - 2) ** 2, 7 / 3, within=0.5)
    assert np.isnan(paths.p_values[3]) and paths.p_values[5] < 0.5 < paths.p_values[1]


@pytest.mark.slow
def test_paths_from_a_diffuse_start_carry_their_dates_to_arviz():
    model = variant(
        WALK,
        initial=lambda p, u: dist.Normal(0.0, jnp.inf),
        transition=lambda p, x, u: dist.Normal(x, 0.0),
    )
    prior = {"noise": dist.Uniform(1.0, 2.0)}
    chains = jsmc.sample_posterior(KEY, model, prior, DATED)
    paths = jsmc.posterior_paths(KEY, model, chains, DATED, num_paths=2000, num_steps=3)
    errors = paths.states[:, :, 0].ravel() - WALK_DATA.mean()
    variance = np.mean(chains.samples["noise"] ** 2) / 6
    assert_mean(np.stack([errors, errors**2], axis=1), [0, variance], within=0.08)
    assert paths.forecast.to_dataframe().index[0] == pd.Timestamp("2020-01-07")
    data = chains.to_arviz(paths)
    assert (data["observed_data"]["time"].values == DATED.index.values).all()
    assert data["posterior_predictive"]["observations"].shape == (4, 500, 6)
    assert data["posterior_predictive"]["draw"][-1] == 999
    assert jsmc.plotting.posterior(chains, prior)[0].get_xlabel() == "noise"
    jsmc.plotting.band(paths, DATED)
    with pytest.warns(jsmc.InferenceWarning, match="drawn with other observations"):
        jsmc.posterior_paths(KEY, model, chains, 3 * DATED, num_paths=4, num_steps=3)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.mostly_runs
@pytest.mark.filterwarnings("ignore:The chains have mixed poorly")
def test_simulation_based_calibration_on_counts():
    """Every run counts, even one so short that it warns."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, p["sd"]),
        lambda p, x, u: dist.Normal(0.6 * x, p["sd"]),
        lambda p, x, u: dist.Poisson(jnp.exp(p["level"] + x)),
    )
    prior, ranks = dist.Joint({"level": dist.Normal(1.0, 0.7), "sd": dist.Gamma(3.0, 6.0)}), []
    for key in jax.random.split(KEY, 150):
        true = prior.sample(jax.random.fold_in(key, 1))
        data = jsmc.simulate(jax.random.fold_in(key, 2), model, true, num_steps=12)[1]
        chains = jsmc.sample_posterior(key, model, prior, data, num_samples=400)
        ranks.append([np.mean(chains.samples[name] < float(true[name])) for name in true])
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 0.002
        assert_mean(12 * (column - 0.5) ** 2, 1, within=0.4)


@pytest.mark.filterwarnings("ignore:The chains have mixed poorly")
def test_ctrl_c_keeps_draws_that_are_stored_and_resumed(monkeypatch):
    blocks = posterior.Source.blocks

    def interrupting(source, proposal, count):
        for number, entry in enumerate(blocks(source, proposal, count)):
            if number == 6:
                raise KeyboardInterrupt
            yield entry

    with monkeypatch.context() as patch, pytest.warns(jsmc.InferenceWarning, match="Interrupted"):
        patch.setattr(posterior.Source, "blocks", interrupting)
        partial = jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA)
    stored, count = pickle.loads(pickle.dumps(partial)), partial.accepted.shape[1]
    whole = jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, num_samples=50, resume=stored)
    assert 0 < count < 1000 and whole.accepted.shape == (4, count + 50)
    assert (whole.samples["step"][:, :count] == partial.samples["step"]).all()
    with pytest.raises(ValueError, match="other observations"):
        jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA + 1, resume=stored)
    with pytest.raises(ValueError, match="other inputs"):
        jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, inputs=WALK_DATA, resume=stored)
    other = variant(WALK, initial=lambda p, u: dist.Normal(1.0, 1.0))
    with pytest.raises(ValueError, match="another model"):
        jsmc.sample_posterior(KEY, other, PRIOR, WALK_DATA, resume=stored)


@pytest.mark.slow
def test_a_mesh_gives_the_same_draws():
    plain, dealt = (
        jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, mesh=mesh).summary()["mean"]
        for mesh in (None, jax.make_mesh((2,), ("chains",)))
    )
    np.testing.assert_allclose(plain, dealt, atol=0.02)


def test_too_few_draws_get_a_warning():
    with pytest.warns(jsmc.InferenceWarning, match="mixed poorly in .*step"):
        assert not jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, num_samples=25).reliable


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"noise": PRIOR["noise"]}, "prior does not match.*'step'"),
        (PRIOR | {"nosie": PRIOR["noise"]}, r"never reads prior\['nosie'\]"),
        (PRIOR | {"step": dist.Uniform(-2.0, -1.0)}, "zero or NaN at all but 0"),
        (PRIOR | {"step": dist.Normal(0.0, np.inf)}, r"prior\['step'\] gives no finite draws"),
        (PRIOR | {"step": "wide"}, r"entry \['step'\] of Joint"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.sample_posterior(KEY, WALK, prior, WALK_DATA)


def test_the_proposals_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, 2))
    points[:, 1] += points[:, 0] ** 2
    proposal = mixture.fitted(rng, points, np.ones(3000), True)
    draws = proposal.sample(rng, 100_000)
    log_densities = proposal.log_prob(draws, None)
    target = stats.norm.logpdf(draws[:, 0]) + stats.norm.logpdf(draws[:, 1] - draws[:, 0] ** 2)
    assert_mean(np.exp(target - log_densities), 1, within=0.01)
