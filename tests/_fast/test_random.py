import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc import resampling
from jsmc._fast import random
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, variant


def test_the_hash_is_threefry():
    words = np.array([0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3], np.uint32)
    np.testing.assert_array_equal(random._threefry(*words), threefry_2x32(words[:2], words[2:]))


def test_the_short_way_to_hash_a_key_gives_the_same_key():
    assert random.hashed(KEY) == random.fold(KEY, 0)
    keys, steps = jax.random.split(KEY, 3), jnp.arange(600)
    found = jax.jit(jax.vmap(lambda key: random.hashed(key, steps)))(keys)
    expected = jax.vmap(jax.vmap(random.fold, (None, 0)), (0, None))(keys, steps)
    assert (found == expected).all()


@pytest.mark.parametrize("shape", [(2,), (3,), (2, 4)], ids=str)
def test_a_few_draws_take_both_words_of_each_hash(shape):
    def draw(first, second):
        return random.bits(random.from_words(jnp.stack([first, second])), shape, jnp.float32)

    def spelled_out(first, second):
        counters = np.array([[random._DRAW_COUNTER] * 4, range(4)], np.uint32)
        return threefry_2x32((first, second), counters).T.ravel()[: np.prod(shape)].reshape(shape)

    firsts, seconds = np.arange(3, dtype=np.uint32), np.arange(200, dtype=np.uint32)
    found = jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))(firsts, seconds)
    expected = jax.vmap(jax.vmap(spelled_out))(*np.meshgrid(firsts, seconds, indexing="ij"))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("size", [9, 1001, 4096, 4099, 40_002])
def test_a_clouds_bits_are_both_words_of_each_hash_in_turn(size):
    counters = np.array([np.full(size, random._DRAW_COUNTER), np.arange(size)], np.uint32)
    expected = threefry_2x32(jax.random.key_data(KEY), counters).T.ravel()[:size]
    found = jax.jit(lambda key: random.cloud_bits(key, size, jnp.float32, size))(KEY)
    np.testing.assert_array_equal(found, expected)


def test_split_mix_gives_its_published_values():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    with jax.enable_x64():
        assert random._split_mix(jnp.uint64(1234567), 3).tolist() == published


def test_wide_clouds_of_neighbouring_keys_share_no_bit():
    size, steps = 2**16, [(0, 0), (1, 0), (0, 1), (2**31, 0), (0, 2**31)]
    keys = random.from_words(jax.random.key_data(KEY) + np.array(steps, np.uint32))
    with jax.enable_x64():
        words = jax.vmap(lambda key: random.cloud_bits(key, size, jnp.float64, size))(keys)
    bits = np.unpackbits(np.array(words)[..., None].view(np.uint8), axis=-1)
    signs = 2 * bits.transpose(0, 2, 1).reshape(-1, size).astype(np.float32) - 1
    signs = np.vstack([signs, np.roll(signs, 1, axis=1), np.ones(size, np.float32)])
    # Of 205,000 independent pairs, one passes 6 standard errors with probability 4e-4.
    assert np.abs(signs @ signs.T / size - np.eye(len(signs))).max() < 6 / np.sqrt(size)


def test_a_cloud_too_large_for_one_stream_gets_a_key_for_each_particle(monkeypatch):
    def noise(*_):
        return dist.Normal(jnp.zeros(2), 1.0)

    monkeypatch.setattr(random, "STREAM_LENGTH", 1000)
    monkeypatch.delattr(random, "cloud_normals")
    model = jsmc.StateSpaceModel(noise, noise, lambda *_: dist.Normal(0.0, 1.0))
    history = jsmc.particle_filter(KEY, model, {}, np.zeros(5), history=True).history
    assert stats.kstest(np.ravel(history.particles), "norm").pvalue > 1e-4


def test_pairs_of_normals_follow_box_and_mullers_formula(precision):
    unsigned = np.dtype(f"uint{np.finfo(jnp.result_type(float)).bits}")
    width, epsilon = 8 * unsigned.itemsize, np.finfo(jnp.result_type(float)).eps
    ends = np.array([0, 1, 2**width - 1, *(k << (width - 2) for k in (1, 2, 3))], unsigned)
    words = np.random.default_rng(0).integers(2**width, size=(2, 5000), dtype=unsigned)
    words[0] >>= np.arange(5000, dtype=unsigned) % width  # down into the far tail
    radial, angular = np.hstack([words, np.reshape(np.meshgrid(ends, ends), (2, -1))])
    # The tail probability is rounded first, which near 1 moves the radius far more than that.
    tail = (((radial >> 1) | 1) / 2.0 ** (width - 1)).astype(jnp.result_type(float))
    radius = np.sqrt(-2 * np.log(tail.astype(np.longdouble)))
    angle = angular.astype(np.longdouble) * (8 * np.arctan(np.longdouble(1)) / 2.0**width)
    found = np.array(jax.jit(random.to_normal_pair)(radial, angular))
    assert (np.abs(found - radius * [np.sin(angle), np.cos(angle)]) <= 8 * epsilon * radius).all()
    assert found.max() > (6.5 if width == 32 else 9.3)


def test_normals_invert_the_cdf_and_never_reach_infinity():
    words = np.unique(np.geomspace(1, 2**32 - 1, 5000).astype(np.uint32))
    words = np.concatenate([words, np.array([0, 2**32 - 2], np.uint32)])
    exact = stats.norm.isf(((words >> 1) | 1) / 2.0**32) * np.where(words & 1, -1, 1)
    np.testing.assert_allclose(random.to_normal(words), exact, rtol=1e-6, atol=2e-7)
    uniforms = jax.jit(random.to_uniform)(words)
    assert uniforms.min() > 0 and uniforms.max() < 1


def test_wide_normals_invert_the_cdf_to_double_precision():
    top = np.unique(np.geomspace(1, 2**52 - 1, 5000).astype(np.uint64))
    words = np.concatenate([top, top << np.uint64(12), np.uint64([0])])
    exact = stats.norm.isf(((words >> 1) | 1) / 2.0**64) * np.where(words & 1, -1, 1)
    with jax.enable_x64():
        np.testing.assert_allclose(random.to_normal(words), exact, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("size", [1, 3, 20])
def test_wide_draws_hold_both_words_of_a_hash_under_nested_vmaps(size):
    def draw(first, second):
        return random.bits(random.from_words(jnp.stack([first, second])), (size,), jnp.float64)

    firsts, seconds = np.arange(3, dtype=np.uint32), np.arange(200, dtype=np.uint32)
    with jax.enable_x64():
        found = np.array(jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(firsts, seconds))
    counters = np.array([[random._DRAW_COUNTER] * size, range(size)], np.uint32)
    for first, second in [(0, 0), (2, 1), (1, 199)]:
        low, high = np.uint64(threefry_2x32((firsts[first], seconds[second]), counters))
        np.testing.assert_array_equal(found[first, second], high << np.uint64(32) | low)


@pytest.mark.parametrize("last", [dist.Simulator(jax.random.normal), None], ids=["keys", "normals"])
def test_streams_are_independent_across_particles_steps_keys_and_parts(precision, last):
    def noise(*_):
        inner = dist.Joint((dist.Normal(0.0, 1.0), dist.Normal(jnp.zeros(2), 1.0)))
        return dist.Joint(
            (inner, dist.Joint([dist.Normal(0.0, 1.0), last or dist.Normal(0.0, 1.0)]))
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
    # Each particle, its neighbour, and the one half a cloud away, with which it may share a radius.
    columns = np.concatenate([np.roll(columns, shift, axis=1) for shift in (0, 1, 10_000)])
    for values in (columns, columns**2):
        correlations = np.corrcoef(values) - np.eye(120)
        assert np.abs(correlations).max() < 5 / np.sqrt(20_000)


@pytest.mark.parametrize(
    "count, size, num_devices", [(3, 2, 0), (1001, 1, 0), (4102, 3, 0), (301, 17, 0), (2002, 1, 2)]
)
def test_a_cloud_of_any_shape_gets_normals_that_never_repeat(count, size, num_devices):
    def noise(*_):
        return dist.Normal(jnp.zeros(size), 1.0)

    model = jsmc.StateSpaceModel(noise, noise, lambda *_: dist.Normal(0.0, 1.0))
    mesh = jax.make_mesh((2,), ("particles",), devices=jax.devices()[:2]) if num_devices else None
    with jax.enable_x64():
        history = jsmc.particle_filter(
            KEY, model, {}, np.zeros(20), num_particles=count, history=True, mesh=mesh
        ).history
    draws = np.ravel(history.particles)
    assert len(np.unique(np.abs(draws))) == 20 * count * size
    assert stats.kstest(draws, "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    "wrap",
    [lambda law: law, lambda law: dist.Pushforward(dist.Joint([law]), lambda parts: parts[0])],
    ids=["alone", "nested"],
)
def test_a_subclass_is_drawn_by_its_own_sample(wrap):
    class Folded(dist.Normal):
        def sample(self, key):
            return jnp.abs(super().sample(key))

    model = variant(WALK, transition=lambda p, x, u: wrap(Folded(0.0, 1.0)))
    outcome = jsmc.particle_filter(KEY, model, WALK_PARAMS, np.full(2, np.nan))
    error = np.sqrt((1 - 2 / np.pi) / 1000)
    np.testing.assert_allclose(outcome.mean[1], np.sqrt(2 / np.pi), atol=4.5 * error)


def test_a_subclass_has_the_shape_of_its_own_sample():
    class Column(dist.MultivariateNormal):
        def sample(self, key):
            return super().sample(key)[:, None]

        def marginal_log_prob(self, value):
            return super().marginal_log_prob(value[:, 0])

    model = variant(WALK, observation=lambda *_: Column(0.0, jnp.eye(2)))
    found = jsmc.log_likelihood(KEY, model, WALK_PARAMS, np.ones((3, 2, 1)))
    np.testing.assert_allclose(found, 6 * stats.norm.logpdf(1), rtol=1e-6)


def test_parts_without_noise_leave_the_others_theirs():
    def law(*_):
        return dist.Joint([dist.Joint({}), dist.Deterministic(3), dist.Normal(1.0, 2.0)])

    model = jsmc.StateSpaceModel(law, law, lambda *_: dist.Normal(0.0, 1.0))
    outcome = jsmc.particle_filter(KEY, model, {"unused": KEY}, np.zeros(2))
    np.testing.assert_array_equal(outcome.mean[1], 3)
    np.testing.assert_allclose(outcome.variance[2], 4, atol=4.5 * 4 * np.sqrt(2 / 1000))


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
