import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jsmc._fast.columns import by_columns

COUNT = 301
MATRIX = np.arange(12.0).reshape(3, 4) / 7

OF_ONE_PARTICLE = {
    "products": lambda x: (MATRIX @ x, x @ MATRIX.T, x @ x, jnp.outer(x[:2], x) @ MATRIX.T),
    "batched products": lambda x: jnp.einsum("bi,bi->b", x.reshape(2, 2), MATRIX[:2, :2]),
    "rearranging": lambda x: (
        jnp.tile(x[::2], 3),
        x.reshape(2, 2).T,
        jnp.stack([x, -x], 1),
        x[::-1],
    ),
    "splitting": lambda x: (*jnp.split(x, [1]), *x, jnp.concatenate([x[2:], jnp.ones(2), x[:1]])),
    "reducing": lambda x: (x.sum(), x.reshape(2, 2).max(0), (x > 0).any(), (x > 0).all(), x.min()),
    "no rule": lambda x: (
        jnp.sort(x),
        x[jnp.argmax(x)],
        x.at[1].set(2.0),
        jnp.cumsum(x),
        jnp.pad(x, 1),
    ),
    "mixed types": lambda x: jnp.where(x > 0, jnp.arange(4), x.astype(int)) * jax.nn.relu(x),
    "loops": lambda x: lax.scan(
        lambda c, k: (jnp.sin(c) * k + x, c), x, jnp.arange(3.0), reverse=True
    ),
    "branches": lambda x: lax.cond(jnp.asarray(MATRIX).sum() > 0, lambda: x * MATRIX[1], lambda: x),
    "randomness": lambda x: x + jax.random.normal(jax.random.key(x[0].astype(int)), (4,)),
}


@pytest.mark.parametrize("name", OF_ONE_PARTICLE)
@pytest.mark.parametrize("axis", [0, 1])
def test_the_rewrite_changes_no_value(name, axis):
    def function(cloud, rows):
        outputs = jax.vmap(OF_ONE_PARTICLE[name], axis)(jnp.take(cloud, rows, axis, mode="clip"))
        outputs = outputs, jnp.roll(cloud, rows[0], axis), jnp.concatenate([cloud, -cloud], axis)
        for reach in (1, 40):
            ends = [lax.slice_in_dim(cloud, *span, axis=axis) for span in ((-reach, None), (0, 50))]
            ring = jnp.concatenate([ends[0], 2 * cloud, ends[1]], axis)
            outputs = outputs, ring, lax.dynamic_slice_in_dim(ring, rows[0] % 51, COUNT, axis)
        return outputs, jax.tree.map(lambda leaf: (leaf.sum(0), leaf.max()), outputs)

    rng = np.random.default_rng(0)
    arguments = np.moveaxis(rng.normal(size=(COUNT, 4)), 0, axis), rng.integers(COUNT, size=COUNT)
    found, expected = (jax.jit(f)(*arguments) for f in (by_columns(function, COUNT), function))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("count", [100, 301, 4099])
def test_sums_over_clouds_of_every_size(count):
    cloud = np.random.default_rng(0).normal(size=(count, 3))
    found = jax.jit(by_columns(lambda x: (x.sum(0), x.max(0)), count))(cloud)
    np.testing.assert_allclose(found, (cloud.sum(0), cloud.max(0)), atol=1e-4)


def test_small_products_become_plain_arithmetic():
    rewritten = by_columns(jax.vmap(lambda x: MATRIX @ x), COUNT)
    assert "dot_general" not in str(jax.make_jaxpr(rewritten)(jnp.ones((COUNT, 4))))
