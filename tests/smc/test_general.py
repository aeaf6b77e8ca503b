import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jsmc
from jsmc import resampling
from tests.support import KEY, approx, assert_unbiased, over_keys


def flip(key, params, path, step):
    """Coin flips, weighted by a potential of the whole path so far."""
    path = path.at[step].set(jax.random.bernoulli(key).astype(int))
    return path, params * path[step] * path.sum()


COINS = jsmc.FeynmanKac(lambda key, params, step: flip(key, params, jnp.zeros(6, int), step), flip)


def test_a_path_dependent_model_matches_enumeration():
    totals = np.array(list(np.ndindex(*[2] * 6))).sum(axis=1)
    exact = special.logsumexp(0.3 * totals * (totals + 1) / 2) - 6 * np.log(2)
    runs = over_keys(
        lambda key: jsmc.run_smc(key, COINS, 0.3, inputs=np.arange(6), num_particles=20), 10_000
    )
    assert_unbiased(runs.log_normalizer, exact, within=0.04)
    np.testing.assert_allclose(runs.log_mean_weight, runs.log_increments.sum(axis=1), atol=1e-5)


def test_without_resampling_the_weights_are_each_paths_own():
    found = jsmc.run_smc(KEY, COINS, 0.3, inputs=np.arange(6), resample_when=resampling.never)
    totals = found.particles.sum(axis=1)
    np.testing.assert_allclose(
        found.unnormalized_log_weights, 0.3 * totals * (totals + 1) / 2, atol=1e-5
    )
    assert found.log_mean_weight == approx(found.log_normalizer, abs=1e-5)


def test_the_run_stops_when_every_particle_is_dead():
    model = jsmc.FeynmanKac(
        lambda key, p, u: (0, 0.0), lambda key, p, x, u: (x + 1, jnp.where(x == 2, -jnp.inf, 0.0))
    )
    with pytest.warns(jsmc.InferenceWarning, match="died at step 3"):
        found = jsmc.run_smc(KEY, model, num_steps=8)
    assert (
        found.log_normalizer == -np.inf and (found.particles == 3).all() and not found.ess[3:].any()
    )


def test_a_move_without_a_weight_is_refused():
    with pytest.raises(TypeError, match=r"model\.move must return"):
        jsmc.run_smc(
            KEY, jsmc.FeynmanKac(lambda key, p, u: (0, 0.0), lambda key, p, x, u: x), num_steps=2
        )
