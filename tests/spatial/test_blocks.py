"""The block particle filter, against Kalman."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmc
from benchmarks import cases
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, assert_mean, assert_unbiased, over_keys, variant

DATA = np.random.default_rng(0).normal(size=(6, 4))
DATA[2], DATA[3, 1] = np.nan, np.nan
PAIRS = variant(
    cases.ring_of_units(4),
    transition=lambda p, x, u: dist.Normal(0.3 * x + p * jnp.roll(x, 2), 0.5),
)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_independent_blocks_are_filtered_exactly(precision):
    def run(key):
        return jsmc.block_particle_filter(
            key, PAIRS, 0.6, DATA, blocks=list("abab"), quantiles=[0.2]
        )

    found, exact = (
        jax.jit(jax.vmap(run))(jax.random.split(KEY, 400)),
        jsmc.kalman_filter(PAIRS, 0.6, DATA),
    )
    assert_unbiased(found.log_likelihood, exact.log_likelihood)
    assert_mean(found.mean, exact.mean, within=0.03, bias=3e-3)
    low = stats.norm.ppf(0.2, exact.mean, np.sqrt(exact.variance))
    assert_mean(found.quantiles[:, :, 0], low, within=0.04, bias=5e-3)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_headings_that_cross_pi_are_the_grids():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.WrappedNormal(jnp.full(2, 3.0), 0.3),
        lambda p, x, u: dist.WrappedNormal(x, 0.3),
        lambda p, x, u: dist.VonMises(x, 8.0),
    )
    seen = np.array([[3.1, -3.0], [-2.9, 3.0], [-2.8, 2.7], [3.0, -3.1]])
    found = over_keys(lambda key: jsmc.block_particle_filter(key, model, None, seen), 100)
    # The headings stay so near pi that a line from 0 to 2 pi serves as their circle.
    grid, cell = np.linspace(0, 2 * np.pi, 400, retstep=True)
    start, kernel = (cell * stats.norm.pdf(grid, mean, 0.3) for mean in (3.0, grid[:, None]))
    likelihoods = stats.vonmises.pdf(seen.T[..., None], 8.0, grid)
    exact = [truth.forward_backward(start, lambda t: kernel, own) for own in likelihoods]
    masses = np.stack([filtered for _, filtered, _ in exact], axis=1)
    mean = masses @ grid
    assert_mean(found.mean % (2 * np.pi), mean, within=0.01)
    assert_mean(found.variance, masses @ grid**2 - mean**2, within=0.003)
    assert_unbiased(found.log_likelihood, sum(total for total, _, _ in exact))


@pytest.mark.slow
def test_the_error_for_each_unit_stays_level_where_a_particle_filter_collapses():
    def error(size):
        model = cases.ring_of_units(size)
        seen = jsmc.simulate(KEY, model, 0.05, num_steps=4000 // size)[1]
        found = jsmc.block_particle_filter(KEY, model, 0.05, seen)
        exact = jsmc.extended_kalman_filter(model, 0.05, seen)
        return np.sqrt(np.mean((found.mean - exact.mean) ** 2 / exact.variance))

    few, many = error(10), error(100)
    assert many < 1.2 * few < 0.12


def test_a_collapse_in_many_dimensions_names_these_filters():
    with pytest.warns(jsmc.InferenceWarning, match="ensemble_kalman_filter or block_particle"):
        jsmc.particle_filter(
            KEY, cases.ring_of_units(40), 0.05, np.full((1, 40), 2.0), num_particles=100
        )


def test_it_has_no_derivative():
    def value(p):
        return jsmc.block_particle_filter(KEY, PAIRS, p, DATA, num_particles=10).log_likelihood

    assert np.isnan(jax.jit(jax.grad(value))(0.6))


@pytest.mark.parametrize(
    ("observation", "blocks", "message"),
    [
        (lambda p, x, u: dist.MultivariateNormal(x, jnp.eye(4)), None, "independent components"),
        (lambda p, x, u: dist.Normal(x[:3], 1.0), None, "units on the first axis"),
        (PAIRS.observation, [0, 1], "each of the 4 units"),
    ],
)
def test_what_cannot_be_served_is_refused(observation, blocks, message):
    model = variant(PAIRS, observation=observation)
    data = DATA[:, : len(observation(0.6, np.zeros(4), None).center())]
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.block_particle_filter(KEY, model, 0.6, data, blocks=blocks)
