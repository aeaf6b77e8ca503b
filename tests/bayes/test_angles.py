"""A direction whose posterior lies across the cut at pi, against a grid."""

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from tests.support import KEY, approx

pytestmark = [pytest.mark.slow, pytest.mark.mostly_compiles]

SEEN = stats.vonmises.rvs(3, loc=3.3, size=20, random_state=2)
GRID = np.linspace(0, 2 * np.pi, 2000)
MASSES = special.softmax(
    stats.vonmises.logpdf(SEEN[:, None], 3, GRID).sum(axis=0) + stats.vonmises.logpdf(GRID, 0.5, 1)
)
MEAN = MASSES @ GRID
SD = np.sqrt(MASSES @ (GRID - MEAN) ** 2)
# The first leaf is no angle, and the data say nothing of it.
PRIOR = {"chance": dist.Uniform(0.0, 1.0), "heading": dist.VonMises(1.0, 0.5)}
MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.Bernoulli(p["chance"]),
    lambda p, x, u: dist.Bernoulli(0.5),
    lambda p, x, u: dist.VonMises(p["heading"], 3.0),
)


def assert_exact(mean, sd):
    """To four standard errors from 400 effective draws."""
    assert abs(MEAN - np.pi) < SD
    assert mean % (2 * np.pi) == approx(MEAN, abs=0.2 * SD) and sd == approx(SD, rel=0.15)


def test_chains_are_summarised_round_the_circle():
    chains = jsmc.sample_posterior(KEY, MODEL, PRIOR, SEEN)
    assert np.abs(chains.samples["heading"]).max() <= np.pi
    row = chains.summary().loc["heading"]
    assert_exact(row["mean"], row["sd"])
    assert row["97.5%"] - row["2.5%"] == approx(3.92 * SD, rel=0.15)
    exported = chains.to_arviz()
    assert exported["posterior"]["heading"].std() == approx(row["sd"], rel=1e-4)
    # In float32, ArviZ's distances from the median round into other ties.
    known = arviz.rhat(np.asarray(exported["posterior"]["heading"], float))
    assert chains.r_hat["heading"] == approx(known, rel=1e-6)
    axes = jsmc.plotting.posterior(chains, PRIOR, ax=Figure().subplots(2))
    prior, _ = (bars.get_data() for bars in axes[1].patches)
    assert np.ptp(prior.edges) < 10 * SD and prior.values.min() > 0


def test_a_sequential_posterior_is_moved_and_summarised_round_the_circle():
    found = jsmc.liu_west_filter(KEY, MODEL, PRIOR, SEEN)
    assert_exact(found.mean["heading"][-1], found.variance["heading"][-1] ** 0.5)
    assert found.variance["chance"][-1] == approx(1 / 12, rel=0.15)


def test_a_static_sampler_is_summarised_round_the_circle():
    found = jsmc.tempered_smc(
        KEY, PRIOR, lambda p: 3 * jnp.cos(SEEN - p["heading"]).sum(), num_particles=2000
    )
    assert_exact(found.mean["heading"], found.variance["heading"] ** 0.5)
