import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jsmc
from jsmc import _random, resampling
from jsmc import distributions as dist
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, variant


def test_the_hash_is_threefry():
    words = np.array([0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3], np.uint32)
    np.testing.assert_array_equal(_random._threefry(*words), threefry_2x32(words[:2], words[2:]))


def test_the_short_way_to_hash_a_key_gives_the_same_key():
    assert _random.hashed(KEY) == _random.fold(KEY, 0)


@pytest.mark.parametrize("shape", [(2,), (3,), (2, 4)], ids=str)
def test_a_few_draws_take_both_words_of_each_hash(shape):
    def draw(first, second):
        return _random.bits(_random.from_words(jnp.stack([first, second])), shape, jnp.float32)

    def spelled_out(first, second):
        counters = np.array([[_random._DRAW_COUNTER] * 4, range(4)], np.uint32)
        return threefry_2x32((first, second), counters).T.ravel()[: np.prod(shape)].reshape(shape)

    firsts, seconds = np.arange(3, dtype=np.uint32), np.arange(200, dtype=np.uint32)
    found = jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))(firsts, seconds)
    expected = jax.vmap(jax.vmap(spelled_out))(*np.meshgrid(firsts, seconds, indexing="ij"))
    np.testing.assert_array_equal(found, expected)


def test_normals_invert_the_cdf_and_never_reach_infinity():
    words = np.unique(np.geomspace(1, 2**32 - 1, 5000).astype(np.uint32))
    words = np.concatenate([words, np.array([0, 2**32 - 2], np.uint32)])
    exact = stats.norm.isf(((words >> 1) | 1) / 2.0**32) * np.where(words & 1, -1, 1)
    np.testing.assert_allclose(_random.to_normal(words), exact, rtol=1e-6, atol=2e-7)
    uniforms = jax.jit(_random.to_uniform)(words)
    assert uniforms.min() > 0 and uniforms.max() < 1


def test_wide_normals_invert_the_cdf_to_double_precision():
    top = np.unique(np.geomspace(1, 2**52 - 1, 5000).astype(np.uint64))
    words = np.concatenate([top, top << np.uint64(12), np.uint64([0])])
    exact = stats.norm.isf(((words >> 1) | 1) / 2.0**64) * np.where(words & 1, -1, 1)
    with jax.enable_x64():
        np.testing.assert_allclose(_random.to_normal(words), exact, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("size", [1, 3, 20])
def test_wide_draws_hold_both_words_of_a_hash_under_nested_vmaps(size):
    def draw(first, second):
        return _random.bits(_random.from_words(jnp.stack([first, second])), (size,), jnp.float64)

    firsts, seconds = np.arange(3, dtype=np.uint32), np.arange(200, dtype=np.uint32)
    with jax.enable_x64():
        found = np.array(jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(firsts, seconds))
    counters = np.array([[_random._DRAW_COUNTER] * size, range(size)], np.uint32)
    for first, second in [(0, 0), (2, 1), (1, 199)]:
        low, high = np.uint64(threefry_2x32((firsts[first], seconds[second]), counters))
        np.testing.assert_array_equal(found[first, second], high << np.uint64(32) | low)


def test_streams_are_independent_across_particles_steps_keys_and_parts(precision):
    def noise(*_):
        inner = dist.Joint((dist.Normal(0.0, 1.0), dist.Normal(jnp.zeros(2), 1.0)))
        return dist.Joint(
            (inner, dist.Joint([dist.Normal(0.0, 1.0), dist.Simulator(jax.random.normal)]))
        )

    model = jsmc.StateSpaceModel(noise, noise, lambda *_: dist.Normal(0.0, 1.0))

    def draws(seed):
        history = jsmc.particle_filter(
            jax.random.key(seed), model, {}, np.zeros(4), num_particles=20_000,
            resample_when=resampling.never, history=True,
        ).history  # fmt: skip
        return np.concatenate(
            [x.reshape(4, 20_000, -1) for x in jax.tree.leaves(history.particles)], -1
        )

    columns = np.array([draws(seed) for seed in (0, 1)]).transpose(0, 1, 3, 2).reshape(40, -1)
    assert stats.kstest(columns.ravel(), "norm").pvalue > 1e-4
    columns = np.concatenate([columns[:, :-1], columns[:, 1:]])  # each particle and its neighbour
    for values in (columns, columns**2):
        correlations = np.corrcoef(values) - np.eye(80)
        assert np.abs(correlations).max() < 5 / np.sqrt(20_000)


def test_user_code_gets_a_key_that_all_of_jax_random_accepts():
    model = variant(
        WALK,
        transition=lambda p, x, u: dist.Simulator(lambda key: x + jax.random.poisson(key, 0.5)),
    )
    outcome = jsmc.particle_filter(
        jax.random.key(0, impl="rbg"), model, WALK_PARAMS, np.full(3, np.nan)
    )
    np.testing.assert_allclose(outcome.mean, [0, 0.5, 1], atol=4.5 * np.sqrt(2 / 1000))


@pytest.mark.parametrize(
    "key, message", [(0, "jax.random.key"), (jax.random.split(KEY), "one key")]
)
def test_what_is_not_one_key_is_refused(key, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.particle_filter(key, WALK, WALK_PARAMS, WALK_DATA)
