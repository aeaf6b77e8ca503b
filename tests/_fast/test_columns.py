import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jsmc._fast import columns
from jsmc._fast.columns import by_columns

pytestmark = pytest.mark.mostly_compiles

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
    "empty pieces": lambda x: (
        *jnp.split(x, [4]),
        *jnp.split(x, [0, 2]),
        x[4:].sum() + x[:0].prod(),
    ),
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


@pytest.mark.slow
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
        return outputs, jax.tree.map(
            lambda leaf: (
                leaf.sum(0),
                leaf.max(initial=leaf.dtype.type(0)) if not leaf.size else leaf.max(),
            ),
            outputs,
        )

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


# Each takes any array, and most bring the cloud's length onto another axis, or twice.
MOVES = [
    lambda x: x.T,
    lambda x: x[None] * jnp.ones((2,) + (1,) * x.ndim),
    lambda x: x.reshape(x.shape[::-1]),
    lambda x: x.ravel(),
    lambda x: jnp.atleast_1d(x.sum(-1)),
    lambda x: jnp.atleast_1d(x.sum(0)),
    lambda x: jnp.concatenate([x, x[..., :1]], -1),
    lambda x: jnp.concatenate([x[:1], x]),
    lambda x: x[1:] if len(x) > 1 else x,
    lambda x: x[..., ::2],
    lambda x: jnp.split(x, [x.shape[-1]], -1)[0],
    lambda x: jnp.split(x, [0])[1],
    lambda x: jnp.stack([x, -x], -1),
    lambda x: jnp.tile(x, 2),
    lambda x: x @ jnp.ones((x.shape[-1], 2)) / x.shape[-1],
    lambda x: jnp.ones((33, len(x))) @ x.reshape(len(x), -1) / len(x),
    lambda x: x[jnp.arange(33) % len(x)],
    lambda x: lax.dynamic_slice_in_dim(jnp.concatenate([x, -x]), jnp.int32(1), len(x)),
    lambda x: jnp.where(x > 0, x, x[:1]),
]


@pytest.mark.slow
@settings(max_examples=60)
@given(moves=st.lists(st.sampled_from(MOVES), min_size=1, max_size=4), width=st.integers(1, 3))
def test_any_chain_of_rearrangements_keeps_its_values(moves, width):
    def chain(x):
        return functools.reduce(lambda x, move: move(x), moves, x)

    cloud = np.random.default_rng(0).normal(size=(33, width)).astype(np.float32)
    found, expected = jax.jit(lambda x: (by_columns(chain, 33)(x), chain(x)))(cloud)
    np.testing.assert_allclose(found, expected, atol=1e-4, strict=True)


def test_a_rule_that_fails_leaves_the_plain_operation(monkeypatch):
    monkeypatch.setattr(columns._Interpreter, "elementwise", lambda *_: 1 / 0)
    cloud = np.ones((COUNT, 2), np.float32)
    np.testing.assert_array_equal(by_columns(lambda x: -x.T, COUNT)(cloud), -cloud.T)


def test_small_products_become_plain_arithmetic():
    rewritten = by_columns(jax.vmap(lambda x: MATRIX @ x), COUNT)
    assert "dot_general" not in str(jax.make_jaxpr(rewritten)(jnp.ones((COUNT, 4))))
