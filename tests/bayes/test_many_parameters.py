"""Posteriors of one series that use the gradient, or that have a narrow mode."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from benchmarks import harness
from jsmc import distributions as dist
from tests import truth
from tests.bayes.test_hierarchies import assert_moments, covariance
from tests.support import KEY, WALK, WALK_DATA, approx

pytestmark = pytest.mark.slow


def test_thirty_correlated_coefficients_have_the_closed_form_and_its_evidence():
    rng = np.random.default_rng(0)
    inputs = (rng.normal(size=(80, 30)) + rng.normal(size=(80, 1))) * np.geomspace(0.1, 30, 30)
    data = rng.multivariate_normal(inputs @ rng.normal(size=30), noise := covariance(80, 0.5))
    model = jsmc.StateSpaceModel(
        lambda b, u: dist.stationary(0.6, 0.16),
        lambda b, x, u: dist.Normal(0.6 * x, 0.4),
        lambda b, x, u: dist.Normal(u @ b + x, 0.5),
    )
    chains = jsmc.sample_posterior(KEY, model, dist.Normal(np.zeros(30), 1.0), data, inputs=inputs)
    spread = np.linalg.inv(np.eye(30) + inputs.T @ np.linalg.solve(noise, inputs))
    mean = spread @ inputs.T @ np.linalg.solve(noise, data)
    assert chains.method.startswith("NUTS") and chains.num_divergent == 0
    for draws in np.moveaxis((chains.samples - mean) / np.diag(spread) ** 0.5, 2, 0):
        assert_moments(draws, [0, 1], 1000)
    evidence = stats.multivariate_normal(cov=noise + inputs @ inputs.T).logpdf(data)
    assert chains.log_evidence == approx(evidence, abs=4.5 * chains.log_evidence_error + 0.01)


def test_the_correction_makes_trajectories_on_laplaces_approximation_exact():
    """Each of 22 groups has two binary rows, and states that are independent."""
    model = jsmc.StateSpaceModel(
        lambda b, u: dist.Normal(0.0, 2.0),
        lambda b, x, u: dist.Normal(0 * x, 2.0),
        lambda b, x, u: dist.Bernoulli(jax.nn.sigmoid(b[u] + x)),
    )
    grid, (nodes, weights) = np.linspace(-8, 8, 800), np.polynomial.hermite_e.hermegauss(60)
    masses = (special.expit(grid[:, None] + 2 * nodes) @ weights) ** 2 * stats.norm.pdf(grid)
    problem = KEY, model, dist.Normal(np.zeros(22), 1.0), np.ones(44)
    chains = jsmc.sample_posterior(*problem, inputs=np.arange(44) // 2)
    assert "Laplace's approximation, corrected by" in chains.method
    # Laplace's alone puts this 0.03 higher, which is 10 of its errors.
    assert_moments(chains.samples.mean(axis=2), [masses @ grid / masses.sum()], 1500)


def test_divergences_are_reported():
    """The posterior of the variance reaches zero, beyond which the model gives NaN."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 0.01),
        lambda p, x, u: dist.Normal(0 * x, 0.01),
        lambda p, x, u: dist.Normal(p["b"][u] + x, 0.5 + jnp.sqrt(p["variance"])),
    )
    prior = {"b": dist.Normal(np.zeros(24), 1.0), "variance": dist.Normal(1.0, 1.0)}
    data = np.random.default_rng(0).normal(size=24)
    with pytest.warns(jsmc.InferenceWarning) as seen:
        chains = jsmc.sample_posterior(
            KEY, model, prior, data, inputs=np.arange(24), num_samples=300
        )
    assert not chains.reliable and any("diverged" in str(x.message) for x in seen)


@pytest.mark.parametrize("has_amplitude", [False, True])
def test_the_narrow_mode_of_a_frequency_is_kept(has_amplitude):
    times = np.arange(100.0)
    data = np.sin(1.3 * times) + 0.5 * np.random.default_rng(0).normal(size=100)
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 0.1),
        lambda p, x, u: dist.Normal(0 * x, 0.1),
        lambda p, x, u: dist.Normal(x + p["size"] * jnp.sin(p["speed"] * u), 0.5),
    )
    prior = {"speed": dist.Uniform(0.0, 3.0), "size": dist.HalfNormal(1.0) if has_amplitude else 1}
    speeds, sizes = np.linspace(0, 3, 10_001), np.linspace(0.005, 3, 300) if has_amplitude else [1]
    waves = np.sin(speeds[:, None] * times)
    logs = np.outer(waves @ data, sizes) - np.outer((waves**2).sum(axis=1), sizes) * sizes / 2
    logs = logs / 0.26 + stats.norm.logpdf(data, 0, 0.26**0.5).sum() - np.log(len(speeds))
    logs += has_amplitude * (stats.halfnorm.logpdf(sizes) + np.log(0.01))
    for seed in range(4):
        chains = jsmc.sample_posterior(jax.random.key(seed), model, prior, data, inputs=times)
        assert_moments(chains.samples["speed"], [special.softmax(logs).sum(axis=1) @ speeds])
        assert chains.log_evidence == approx(special.logsumexp(logs), abs=0.06)


def test_a_program_is_the_prior_of_one_series_and_a_likelihood_can_be_named():
    def prior(draw):
        step = draw(dist.Uniform(0.5, 2.0))
        return {"step": step, "noise": draw(dist.Uniform(step, 3.0))}

    steps, shares = np.linspace(0.5, 2, 61)[:-1] + 0.0125, np.linspace(0, 1, 41)[:-1] + 0.0125
    walk = np.minimum.outer(*[np.arange(6)] * 2)

    def density(step, noise):
        return stats.multivariate_normal(cov=1 + step**2 * walk + noise**2 * np.eye(6)).pdf(
            WALK_DATA
        )

    noises = steps[:, None] + shares * (3 - steps[:, None])
    masses = np.vectorize(density)(steps[:, None], noises)
    for likelihood in (None, jsmc.likelihoods.Particles(50)):
        problem = KEY, WALK, dist.Program(prior), WALK_DATA
        chains = jsmc.sample_posterior(*problem, likelihood=likelihood, num_samples=2000)
        assert chains.method.endswith(str(likelihood or "the Kalman filter"))
        assert_moments(chains.samples["noise"], [np.sum(masses * noises) / masses.sum()])
        assert chains.log_evidence == approx(np.log(masses.mean()), abs=0.04)


@pytest.mark.published
def test_bssms_negative_binomial_posterior():
    if (table := harness.reference_data("negbin_series.csv")) is None:
        pytest.skip("set JSMC_REFERENCE_DATA to a folder with the published data")
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, jnp.array([10.0, 0.1])),
        lambda p, x, u: dist.Normal(x.at[0].add(x[1]), jnp.array([p["level"], p["slope"]])),
        lambda p, x, u: dist.NegativeBinomial(jnp.exp(x[0] + p["beta"] * u), p["phi"]),
    )
    scales = {"phi": 10.0, "level": 1.0, "slope": 0.1}
    prior = {name: dist.HalfNormal(scale) for name, scale in scales.items()}
    problem = KEY, model, prior | {"beta": dist.Normal(0.0, 10.0)}, table[:, 0]
    chains = jsmc.sample_posterior(*problem, inputs=table[:, 1])
    for name, mean in {"beta": -0.912, "phi": 5.392, "level": 0.092, "slope": 0.003}.items():
        # Both have Monte Carlo errors, and theirs are rounded.
        draws = chains.samples[name]
        assert draws.mean() == approx(mean, abs=0.12 * float(draws.std()) + 5e-4)
    last = jsmc.posterior_paths(KEY, model, chains, table[:, 0], inputs=table[:, 1]).states[
        ..., -1, 0
    ]
    assert last.mean() == approx(6.962, abs=4.5 * float(last.std()) / last.size**0.5)


def test_the_manuals_numpyro_model_has_the_grids_posterior():
    page = (Path(__file__).parents[2] / "docs/numpyro.md").read_text()
    exec(page.split("```python\n")[1].split("```")[0], names := {})
    steps, noises = np.linspace(2, 140, 70), np.linspace(60, 199, 70)
    flows = np.asarray(names["flows"], float)
    logs = truth.local_level(flows, 1120, 300**2, steps[:, None] ** 2, noises**2)
    masses = special.softmax(logs + stats.gamma.logpdf(steps[:, None], 2, 0, 20))
    draws = np.asarray(names["sampler"].get_samples()["step"])[None]
    assert_moments(draws, [masses.sum(axis=1) @ steps], 200)
