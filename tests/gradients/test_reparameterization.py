import jax.numpy as jnp
import numpy as np
import pytest

from jsmc.gradients import reparameterization
from jsmc.smc.state import Cloud, Move
from tests.support import assert_mean, over_keys


def test_each_half_of_the_cloud_gets_the_fraction_that_the_other_half_shows():
    # A fraction that depended on a particle's own noise would bias the score.
    rng = np.random.default_rng(0)
    particles = rng.normal(size=(2, 100))
    log_weights = -0.5 * particles**2 / np.array([[0.2], [3.0]])
    predicted = Cloud(particles.ravel(), np.zeros(200))
    weighted = Cloud(particles.ravel(), log_weights.ravel())
    kept = [
        np.cov(x, aweights=np.exp(log_w), ddof=0) / x.var()
        for x, log_w in zip(particles, log_weights, strict=True)
    ]
    fractions = reparameterization.fractions(
        Move(None, None, None, False, None, predicted, weighted), False
    )
    np.testing.assert_allclose(fractions, np.repeat(kept[::-1], 100), rtol=1e-5)


@pytest.mark.parametrize("size", [5, 1001])
def test_an_ordered_cloud_is_halved_by_chance_and_each_half_sampled_from_itself(size):
    cloud = Cloud(jnp.arange(size), jnp.zeros(size))

    def of_key(key):
        is_first, sample = reparameterization._halves(
            Move(key, None, None, False, None, cloud, cloud), True
        )
        return is_first[jnp.array([0, 1, size // 2, size - 1])], sample(is_first)

    is_first, (first, second) = over_keys(of_key, 1000)
    assert_mean(is_first, 0.5, within=0.08)
    assert first.all() and not second.any()
