import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsmc._fast import linalg, thresholds

SIZES = [1, 4, thresholds.LARGEST_SPELLED_MATRIX + 2]
ldl = jax.jit(linalg.ldl)


def factors(seed, size):
    """Small whole numbers and powers of two, so that elimination is exact."""
    random = np.random.default_rng(seed)
    lower = np.tril(random.integers(-2, 3, (size, size)), -1) + np.eye(size)
    return lower, random.choice([0.0, 0.5, 1.0, 4.0], size)


@pytest.mark.parametrize("wide", [False, True])
@given(seed=st.integers(0, 2**32), size=st.sampled_from(SIZES))
def test_ldl_recovers_the_factors_of_any_rank(wide, seed, size):
    lower, pivots = factors(seed, size)
    with jax.enable_x64(wide):
        found = ldl(lower * pivots @ lower.T)
    np.testing.assert_array_equal(found[0], np.where(pivots == 0, np.eye(size), lower))
    np.testing.assert_array_equal(found[1], pivots)


@pytest.mark.parametrize("size", SIZES[1:])
@pytest.mark.parametrize(
    "corner",
    [[[1, 2], [2, 1]], [[0, 1], [1, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, -1]]],
    ids=["indefinite", "correlated with a constant", "asymmetric", "negative"],
)
def test_ldl_gives_nan_for_what_is_no_covariance(precision, size, corner):
    matrix = np.eye(size)
    matrix[-2:, -2:] = corner
    assert np.isnan(ldl(matrix)[1]).any()


pivoted_root, gathering_rotation = map(jax.jit, (linalg.pivoted_root, linalg.gathering_rotation))


@given(seed=st.integers(0, 2**32), rank=st.integers(0, 5))
def test_the_pivoted_root_is_accurate_in_each_components_own_units(seed, rank):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(5, rank)) * 10 ** random.uniform(-4, 4, (5, 1))
    found, scales = np.asarray(pivoted_root(factor @ factor.T)), np.linalg.norm(factor, axis=1)
    assert (np.abs(found @ found.T - factor @ factor.T) <= 1e-5 * np.outer(scales, scales)).all()
    assert np.isnan(pivoted_root(factor @ factor.T - np.diag(1 + scales**2))).all()


@given(seed=st.integers(0, 2**32), rank=st.integers(0, 3))
def test_the_rotation_gathers_the_columns_at_any_rank(seed, rank):
    random = np.random.default_rng(seed)
    wide = random.normal(size=(3, rank)) @ random.normal(size=(rank, 7))
    wide *= 10 ** random.uniform(-3, 3, (3, 1)) * (random.random(7) < 0.7)
    rotation = np.asarray(gathering_rotation(wide))
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(7), atol=2e-6)
    assert (2e-6 * np.linalg.norm(wide, axis=1) >= np.abs(wide @ rotation[:, 3:]).T).all()
