import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jsmc.gradients import candidates
from jsmc.smc.state import Cloud
from tests.support import over_keys


def offered_rows(offer, size, count):
    """By key, the rows offered to three particles, the own parent first."""

    def of_key(key):
        rows = jnp.arange(size)
        clouds = offer(key, Cloud({"x": jnp.stack([rows, -rows], 1)}, 2.0 * rows), count)()
        found = jnp.stack([cloud.particles["x"][:, 0] for cloud in clouds])
        is_whole = (jnp.stack([cloud.log_weights for cloud in clouds]) == 2 * found).all()
        return found[:, jnp.array([0, size // 2, size - 1])], is_whole & (found[0] == rows).all()

    rows, is_whole = over_keys(of_key, 3000)
    assert is_whole.all()
    return rows


@pytest.mark.parametrize("offer", [candidates.rotated, candidates.drawn])
def test_a_small_cloud_offers_every_parent_alike(offer):
    for rows in offered_rows(offer, 7, 2).transpose(2, 1, 0):
        assert stats.chisquare(np.bincount(7 * rows[1] + rows[2], minlength=49)).pvalue > 1e-4


def test_in_a_large_cloud_the_own_parent_cannot_be_told_by_its_place():
    # Were it always central among its candidates, the backward kernel would not be invariant.
    size = 5003
    for rows in offered_rows(candidates.rotated, size, 2).transpose(2, 1, 0):
        distances = (rows[1:] - rows[0] + size // 2) % size - size // 2
        ranks = (distances < 0).sum(axis=0)
        assert stats.chisquare(np.bincount(ranks, minlength=3)).pvalue > 1e-4
        assert size // 10 < np.abs(distances).max() < size // 8
