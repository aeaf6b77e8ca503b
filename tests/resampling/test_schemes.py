import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsmc import resampling
from jsmc._fast import prefix
from jsmc.resampling.schemes import draw_ancestors
from tests.support import KEY, assert_mean

SCHEMES = [
    resampling.systematic,
    resampling.stratified,
    resampling.multinomial,
    resampling.residual,
]
each_scheme = pytest.mark.parametrize("scheme", SCHEMES)
WEIGHTS = np.array([0.0, 0.05, 0.31, 0.0, 0.14, 0.5, 0.0])


def counts(scheme, num_samples):
    keys = jax.random.split(KEY, 40_000)
    ancestors = jax.jit(jax.vmap(lambda key: scheme(key, jnp.log(WEIGHTS) + 50, num_samples)))(keys)
    assert ancestors.dtype == jnp.int32
    return (np.asarray(ancestors)[..., None] == np.arange(len(WEIGHTS))).sum(axis=1)


def exact_variances(scheme, size):
    expected = size * WEIGHTS
    fractions = expected % 1
    if scheme is resampling.systematic:
        return fractions * (1 - fractions)
    if scheme is resampling.multinomial:
        return expected * (1 - WEIGHTS)
    if scheme is resampling.residual:
        return fractions * (1 - fractions / fractions.sum())
    edges = np.append(0, np.cumsum(expected))
    overlaps = np.diff(np.clip(edges - np.arange(size)[:, None], 0, 1))
    return np.sum(overlaps * (1 - overlaps), axis=0)


@each_scheme
@pytest.mark.parametrize("size", [3, 11])
def test_offspring_counts_have_the_schemes_mean_and_variance(scheme, size, precision):
    found = counts(scheme, size)
    assert (found.sum(axis=1) == size).all()
    assert_mean(found, size * WEIGHTS, within=0.04)
    assert_mean((found - size * WEIGHTS) ** 2, exact_variances(scheme, size), within=0.09)


@each_scheme
@given(
    weights=st.lists(st.sampled_from([-np.inf, -200.0, -20.0, 0.0, 0.3]), min_size=8, max_size=8),
    alive=st.integers(0, 8),
    seed=st.integers(0, 10**6),
)
def test_no_dead_particle_is_picked(scheme, weights, alive, seed):
    log_weights = np.insert(weights, alive, 0.0)
    for size in (2, 9):
        ancestors = np.asarray(scheme(jax.random.key(seed), log_weights, size))
        assert ancestors.min() >= 0 and (log_weights[ancestors] > -np.inf).all()


@pytest.mark.slow
@each_scheme
def test_four_million_weights_in_float32(scheme):
    rng = np.random.default_rng(0)
    log_weights = (2 * rng.normal(size=2**22)).astype(np.float32)
    log_weights[rng.random(2**22) < 0.3] = log_weights[-1000:] = log_weights[:1000] = -np.inf
    found = np.bincount(scheme(KEY, log_weights), minlength=2**22)
    weights = np.exp(log_weights.astype(float))
    expected = 2**22 * weights / weights.sum()
    assert found.sum() == 2**22 and not found[weights == 0].any()
    if scheme is resampling.systematic:
        assert np.abs(found - expected).max() < 1.01
    light = expected < 1e-3  # below the resolution of the integer weights
    assert abs(found[light].sum() - expected[light].sum()) < 4.5 * np.sqrt(expected[light].sum())


@pytest.mark.parametrize("scheme", [resampling.systematic, resampling.residual])
def test_equal_weights_keep_every_particle(scheme):
    np.testing.assert_array_equal(scheme(KEY, np.zeros(1000)), np.arange(1000))


@each_scheme
def test_invalid_weights_never_pass_for_ancestors(scheme):
    for bad in ([0.0, np.nan, 0.0], [0.0, np.inf, 0.0], [-np.inf] * 3):
        with pytest.raises(ValueError, match="log_weights"):
            scheme(KEY, bad)
        assert jax.jit(scheme)(KEY, np.array(bad)).tolist() == [-1] * 3


@pytest.mark.parametrize("size", [1, 511, 512, 513, 1007])
@pytest.mark.parametrize("sums", [prefix.sequential_sums, prefix.parallel_sums])
def test_the_cpus_and_the_accelerators_prefix_sums_are_exact(sums, size):
    values = np.random.default_rng(0).integers(0, 2**32, (2, size), np.uint32)
    expected = np.cumsum(values, axis=1, dtype=np.uint32)
    np.testing.assert_array_equal(jax.jit(sums)(values[0]), expected[0])
    np.testing.assert_array_equal(jax.jit(jax.vmap(sums))(values), expected)


@given(seed=st.integers(0, 10**6), share_empty=st.sampled_from([0.0, 0.5, 0.99]))
def test_ranks_match_a_plain_search(seed, share_empty):
    rng = np.random.default_rng(seed)
    gaps = rng.integers(1, 9, 300) * (rng.random(300) >= share_empty)
    edges = np.cumsum(np.append(gaps, 1), dtype=np.uint32)
    points = rng.integers(0, edges[-1], 160).astype(np.uint32)
    found = jax.jit(prefix.ranks, static_argnums=2)(edges, points, 4)
    np.testing.assert_array_equal(found, np.searchsorted(edges, points, side="right"))


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("sizes", [(264, 264), (259, 301), (303, 256)], ids=str)
@pytest.mark.parametrize("scheme", [resampling.systematic, resampling.stratified])
def test_the_interleaved_order_only_relabels_the_particles(scheme, sizes, precision):
    def way(size):
        whole = size - size % 8
        return np.append(np.arange(whole).reshape(8, -1).T, np.arange(whole, size))

    # Whole expected counts leave no room for chance.
    rng = np.random.default_rng(0)
    offspring = rng.multinomial(sizes[1], rng.dirichlet(np.full(sizes[0], 0.3)))
    log_weights = jnp.log(jnp.asarray(offspring * sizes[0] / sizes[1], float))
    found = np.asarray(draw_ancestors(scheme, KEY, log_weights, sizes[1], any_order=True))
    through = way(sizes[0])
    np.testing.assert_array_equal(found[way(sizes[1])], np.repeat(through, offspring[through]))


@pytest.mark.slow
@each_scheme
def test_a_large_clouds_offspring_are_unbiased(scheme, precision):
    expected = np.resize([0.0, 0.3, 1.0, 2.45, 1.25], 265)
    ancestors = jax.jit(
        jax.vmap(lambda key: draw_ancestors(scheme, key, jnp.log(expected), 265, any_order=True))
    )(jax.random.split(KEY, 4000))
    found = np.array([np.bincount(row, minlength=265) for row in np.asarray(ancestors)])
    assert not found[:, expected == 0].any()
    assert_mean(found[:, [1, 3, 131, 132, 263, 264]], expected[[1, 3, 131, 132, 263, 264]], 0.13)


@pytest.mark.parametrize(
    "rule, value", [(resampling.ess_below, 50), (resampling.cv_above, -1), (resampling.every, 0)]
)
def test_rules_refuse_values_out_of_range(rule, value):
    with pytest.raises(ValueError, match="must"):
        rule(value)


def test_a_batch_of_prefix_sums_shares_one_counter():
    # With a counter for each row, the loop would select among whole rows at every entry.
    values = np.arange(600, dtype=np.int32).reshape(2, 3, 100)
    batched = jax.vmap(jax.vmap(prefix.sequential_sums))
    np.testing.assert_array_equal(batched(values), values.cumsum(axis=2))
    (call,) = (e.params["call"] for e in jax.make_jaxpr(batched)(values).eqns if "call" in e.params)
    (loop,) = (e for e in call.eqns if e.primitive.name == "while")
    assert loop.params["cond_jaxpr"].jaxpr.outvars[0].aval.shape == ()
