import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jsmc._tracing.linearity import depends_on_argument, is_affine

MATRIX = np.array([[2.0, 1.0, 0.0], [0.5, 3.0, 1.0], [0.0, -1.0, 2.0]])
ROW = MATRIX[1]


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvps(lambda tangent, *_: tangent)

# Each maps a vector of three to another.
AFFINE = {
    "matrix": lambda x: MATRIX @ x + 1,
    "scaling": lambda x: -x * jnp.exp(ROW) / 3,
    "rearranging": lambda x: jnp.roll(jnp.concatenate([x[1:], x[:1]]), 1)[::-1],
    "indexing": lambda x: x[jnp.argsort(ROW)].at[0].set(2.0).at[1].add(x[2]),
    "sums": lambda x: jnp.cumsum(x) - x.mean() + jnp.pad(jnp.diff(x), (1, 0)),
    "masking": lambda x: jnp.where(ROW > 0.7, x, 1 - x),
    "solving": lambda x: jnp.linalg.solve(MATRIX, jax.scipy.linalg.solve_triangular(MATRIX, x)),
    "convolving": lambda x: jnp.convolve(x, ROW, "same") + jnp.fft.fft(x).real,
    "interpolating": lambda x: jnp.interp(ROW, jnp.arange(3.0), x),
    "looping": lambda x: lax.fori_loop(0, 3, lambda _, y: y / 2 + x, x),
    "branching": lambda x: lax.cond(jnp.sum(ROW) > 0, lambda: x, lambda: -x),
}
NOT_AFFINE = {
    "clip": lambda x: jnp.clip(x, -1, 1),
    "max": lambda x: x - jnp.max(x),
    "minimum": lambda x: jnp.minimum(x, 0.5),
    "relu": jax.nn.relu,
    "sort": jnp.sort,
    "median": lambda x: x - jnp.median(x),
    "running maximum": lax.cummax,
    "abs": jnp.abs,
    "product": lambda x: x * x[0],
    "quotient": lambda x: 1 / (9 + x**2),
    "hidden from autodiff": lambda x: x + lax.stop_gradient(x),
    "straight through": straight_through,
    "whole part": lambda x: x.astype(int).astype(x.dtype),
    "equality": lambda x: jnp.where(x == 0, 1.0, x),
    "system": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x**2), ROW),
    "product in a loop": lambda x: lax.fori_loop(0, 2, lambda _, y: y * x, jnp.ones(3)),
}
PIECES = AFFINE | NOT_AFFINE


@pytest.mark.parametrize("name", PIECES)
def test_each_piece_is_told(name):
    assert is_affine(PIECES[name], jnp.zeros(3)) == (name in AFFINE)
    assert depends_on_argument(PIECES[name], jnp.zeros(3))


@given(names=st.lists(st.sampled_from(list(AFFINE)) | st.sampled_from(list(PIECES)), max_size=3))
def test_a_chain_is_affine_only_if_each_link_is(names):
    def chain(x):
        for name in names:
            x = PIECES[name](x)
        return x

    assert is_affine(chain, jnp.zeros(3)) == (set(names) <= set(AFFINE))


def test_a_check_of_validity_is_no_dependence():
    assert not depends_on_argument(lambda x: jnp.where(x > 0, 1.0, jnp.nan), 0.0)
    assert depends_on_argument(lambda x: jnp.where(x > 0, 1.0, 2.0), 0.0)
