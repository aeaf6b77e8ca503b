import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from tests.support import KEY, approx, assert_mean, over_keys

DESIGN = np.random.default_rng(0).normal(size=(60, 20)) + 0.5
RESPONSE = DESIGN @ np.linspace(-1, 1, 20) + np.random.default_rng(1).normal(size=60)


def regression_truth(rows=60, columns=20):
    design, response = DESIGN[:rows, :columns], RESPONSE[:rows]
    evidence = stats.multivariate_normal(cov=design @ design.T + np.eye(rows)).logpdf(response)
    covariance = np.linalg.inv(design.T @ design + np.eye(columns))
    return evidence, covariance @ design.T @ response, np.diag(covariance)


def regression(beta, batch=(DESIGN, RESPONSE)):
    return dist.Normal(batch[0][:, : len(beta)] @ beta, 1.0).log_prob(batch[1])


def standard(size):
    return dist.Normal(jnp.zeros(size), 1.0)


@pytest.mark.slow
def test_evidence_of_a_regression_in_twenty_dimensions():
    prior, (evidence, mean, variance) = standard(20), regression_truth()
    runs = over_keys(lambda key: jsmc.tempered_smc(key, prior, regression), 12)
    assert_mean(runs.log_evidence, evidence, within=0.25, bias=0.05)
    assert_mean(runs.mean, mean, within=0.02, bias=0.002)
    assert_mean(runs.variance / variance, 1, within=0.08, bias=0.01)


@pytest.mark.slow
def test_batches_give_the_evidence_after_each(precision):
    batches = DESIGN.reshape(3, 20, 20), RESPONSE.reshape(3, 20)
    found = jsmc.tempered_smc(KEY, standard(2), regression, batches=batches)
    whole = np.asarray(found.levels) % 1 == 0
    assert found.levels[whole].tolist() == [1, 2, 3]
    # Each of about 15 stages adds a variance of about 2 / N.
    np.testing.assert_allclose(
        found.log_evidences[whole], [regression_truth(n, 2)[0] for n in (20, 40, 60)], atol=0.25
    )


@pytest.mark.slow
def test_a_blackjax_kernel():
    blackjax = pytest.importorskip("blackjax")

    def kernel(log_density, particles):
        return blackjax.hmc(log_density, 0.3, particles.var(axis=0), 5)

    prior = standard(3)
    runs = over_keys(
        lambda key: jsmc.tempered_smc(key, prior, regression, kernel=kernel, num_particles=2000), 20
    )
    assert_mean(runs.log_evidence, regression_truth(columns=3)[0], within=0.2, bias=0.01)
    assert 1 / 1.5 < runs.log_evidence.std(ddof=1) / runs.log_evidence_error.mean() < 1.5


@pytest.mark.slow
def test_two_modes_keep_their_masses():
    def modes(x):
        return jnp.logaddexp(
            jnp.log(0.2) + dist.Normal(-4.0, 0.2).log_prob(x),
            jnp.log(0.8) + dist.Normal(4.0, 0.4).log_prob(x),
        )

    prior = dist.Uniform(jnp.full(3, -10), 10)
    runs = over_keys(lambda key: jsmc.tempered_smc(key, prior, modes), 16)
    assert_mean((runs.particles[..., 0] < 0).mean(axis=1), 0.2, within=0.05)
    assert_mean(runs.log_evidence, -3 * np.log(20), within=0.15, bias=0.01)


@pytest.mark.slow
def test_a_nonlinear_inverse_problem_matches_its_grid():
    times, data = np.arange(1.0, 5), np.array([1.3, 0.7, 0.5, 0.1])

    def decay(p, xp=jnp):
        return (
            -0.5
            * xp.sum(
                (p["size"][..., None] * xp.exp(-p["rate"][..., None] * times) - data) ** 2, axis=-1
            )
            / 0.04
        )

    prior = {"size": dist.Uniform(0, 5), "rate": dist.Exponential(1.0)}
    grid = dict(
        zip(
            ("size", "rate"),
            np.meshgrid(np.arange(0.005, 5, 0.01), np.arange(0.005, 5, 0.01)),
            strict=True,
        )
    )
    log_density = decay(grid, np) - grid["rate"] - np.log(5)
    runs = over_keys(lambda key: jsmc.tempered_smc(key, prior, decay, num_particles=4000), 20)
    assert_mean(
        runs.log_evidence, special.logsumexp(log_density) + np.log(1e-4), within=0.08, bias=0.005
    )
    for name, values in grid.items():
        assert_mean(
            runs.mean[name], np.sum(special.softmax(log_density) * values), within=0.03, bias=0.002
        )


@pytest.mark.slow
def test_a_tail_of_one_in_a_trillion():
    found = jsmc.rare_event(
        KEY, standard(4), jnp.sum, threshold=2 * stats.norm.isf(1e-12), num_particles=100_000
    )
    assert np.exp(found.log_evidence) == approx(1e-12, rel=0.2, abs=0)


@pytest.mark.slow
def test_a_tail_in_one_direction_of_many():
    prior, threshold = standard(20), np.sqrt(20) * stats.norm.isf(1e-12)
    runs = over_keys(lambda key: jsmc.rare_event(key, prior, jnp.sum, threshold=threshold), 6)
    assert_mean(runs.log_evidence, np.log(1e-12), within=0.6, bias=0.1)


@pytest.mark.slow
def test_a_tail_in_fifty_dimensions_is_unbiased_with_an_honest_error():
    """Moves fitted to the very particles that they move put this one 0.4 too high."""
    prior, threshold = standard(50), np.sqrt(50) * stats.norm.isf(1e-8)
    runs = over_keys(lambda key: jsmc.rare_event(key, prior, jnp.sum, threshold=threshold), 6)
    assert runs.reliable.all() and runs.log_evidence_error.max() < 0.12
    scores = (runs.log_evidence - np.log(1e-8)) / runs.log_evidence_error
    assert abs(scores.mean()) < 4.5 / np.sqrt(6)


@pytest.mark.slow
def test_annealing_finds_the_highest_of_many_peaks():
    def rastrigin(x):
        return -jnp.sum((x - 1.3) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1.3)))

    found = jsmc.anneal(KEY, dist.Uniform(jnp.full(4, -5), 5), rastrigin, num_particles=4000)
    assert found.completed and found.reliable is None and found.best_value > -1e-4
    np.testing.assert_allclose(found.best, 1.3, atol=2e-3)


@pytest.mark.slow
def test_failures_are_named():
    options = {"num_particles": 200}
    with pytest.raises(ValueError, match="Every particle is impossible"):
        jsmc.tempered_smc(KEY, standard(1), lambda x: jnp.where(x[0] > 50, 0, -jnp.inf), **options)
    with pytest.warns(jsmc.InferenceWarning, match="gave NaN"):
        assert not jsmc.tempered_smc(
            KEY, standard(1), lambda x: jnp.log(x[0] + 1), **options
        ).completed
    with pytest.warns(jsmc.InferenceWarning, match="cannot advance beyond"):
        found = jsmc.rare_event(
            KEY, standard(1), lambda x: jnp.minimum(x[0], 1), threshold=2, **options
        )
    assert not found.completed and np.isnan(found.log_evidence)
