"""Weighted functions of normals have the laws that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jsmc import distributions as dist
from jsmc.distributions import steering
from tests.support import KEY, assert_mean

LAWS = {
    "Cauchy": (lambda: dist.StudentT(1.0, 2.0, 3.0), stats.t(1, 2, 3)),
    "t": (lambda: dist.StudentT(5.0), stats.t(5)),
    "small gamma": (lambda: dist.Gamma(0.3, 2.0), stats.gamma(0.3, scale=0.5)),
    "large gamma": (lambda: dist.Gamma(1e5, 2.0), stats.gamma(1e5, scale=0.5)),
    "beta": (lambda: dist.Beta(0.7, 3.0), stats.beta(0.7, 3)),
    "negative binomial": (lambda: dist.NegativeBinomial(6.0, 2.0), stats.nbinom(2, 0.25)),
    "second class": (
        lambda: dist.Pushforward(dist.Multinomial(30, jnp.array([0.2, 0.6, 0.2])), lambda x: x[1]),
        stats.binom(30, 0.6),
    ),
}


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("name", LAWS)
def test_the_weighted_draws_have_the_right_cdf(name, precision):
    make, exact = LAWS[name]
    noises = jax.random.normal(KEY, (200_000, steering.num_normals(make())))
    values, log_weights = jax.jit(jax.vmap(lambda z: steering.exact_draw(make(), z)))(noises)
    cuts, weights = exact.ppf([0.02, 0.3, 0.7, 0.98, 1]), np.exp(log_weights)
    assert_mean(weights[:, None] * (np.asarray(values)[:, None] <= cuts), exact.cdf(cuts), 0.006)
    assert weights.std() < 0.25
