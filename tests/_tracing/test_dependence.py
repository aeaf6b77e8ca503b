"""Which functions of a scalar the analysis lets pass as continuous."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.scipy import special

from jsmc import distributions as dist
from jsmc._tracing.dependence import find_jumps

KNOTS, HEIGHTS = np.array([0.0, 1.0, 2.0]), np.array([1.0, 3.0, 2.0])
MATRIX = np.array([[2.0, 1.0], [0.5, 3.0]])
stranger = Primitive("stranger")
stranger.def_abstract_eval(lambda x: x)


def named(name, function):
    def renamed(x):
        return function(x)

    renamed.__name__ = name
    return jax.jit(renamed)


def through_a_mutable_array(x):
    cell = jax.new_ref(jnp.zeros(()))
    cell[...] = jnp.floor(x)
    return cell[...]


CONTINUOUS = {
    "analytic": lambda x: jnp.sin(x) ** 2 / jnp.sqrt(1 + jnp.exp(x)) + special.gammaln(x),
    "kinks": lambda x: jnp.abs(x) + jnp.clip(x, 0, 1) + jnp.sort(x * KNOTS)[1] + jax.nn.relu(x),
    "clip by where": lambda x: jnp.where(x < 0, 0, x),
    "clip of a vector": lambda x: jnp.where(x * KNOTS - 1 > 0, x * KNOTS - 1, 0),
    "clip of an entry": lambda x: jnp.where((x * KNOTS)[1] < 0, 0.0, (x * KNOTS)[1]),
    "clip by a mask": lambda x: (x - 1) * (x > 1),
    "bent line": lambda x: jnp.where(x > 0.3, 2 * x - 0.3, x),
    "activations": lambda x: [
        getattr(jax.nn, name)(x)
        for name in ("leaky_relu", "elu", "celu", "selu", "gelu", "hard_tanh", "softplus", "silu")
    ],
    "softmax": lambda x: jax.nn.softmax(x * KNOTS) + jax.nn.logsumexp(x * KNOTS),
    "normal CDF": lambda x: special.ndtr(x) + special.log_ndtr(x) + special.ndtri(x),
    "interpolation": lambda x: jnp.interp(x, KNOTS, HEIGHTS) + jnp.interp(0.5, KNOTS, x * HEIGHTS),
    "periodic interpolation": lambda x: jnp.interp(x, KNOTS, HEIGHTS, period=3.0),
    "linear algebra": lambda x: [
        function(x * MATRIX)
        for function in (
            jnp.linalg.inv,
            jnp.linalg.det,
            jnp.linalg.cholesky,
            jnp.linalg.norm,
            jax.scipy.linalg.expm,
            lambda a: jnp.linalg.slogdet(a)[1],
            lambda a: jnp.linalg.solve(a, KNOTS[:2]),
        )
    ],
    "geometry": lambda x: jnp.hypot(x, 1.0) + jnp.arctan2(x, 1.0) + jnp.sinc(x),
    "a law's parameters": lambda x: dist.Gamma(x, x).log_prob(2.0) + dist.Beta(x, 2).log_prob(0.3),
    "guarded logarithms": lambda x: jax.nn.logsumexp(jnp.log(x + KNOTS)) + jnp.hypot(x**0.5, 1),
    "softsign": lambda x: x / (1 + jnp.abs(x)),
    "a guarded division": lambda x: jnp.where(x == 0, 1, jnp.sin(x) / jnp.where(x == 0, 1, x)),
    "NaN and infinity": lambda x: jnp.nan_to_num(x) + jnp.where(x > 0, x, jnp.nan),
    "a constant's comparison": lambda x: (
        jnp.where(KNOTS > 1, x, 0) + jnp.floor(lax.stop_gradient(x))
    ),
    "loops": lambda x: lax.fori_loop(0, 3, lambda _, y: jnp.maximum(x * y, 0), x),
    "checkpoint": jax.checkpoint(jnp.sin),
}
JUMPING = {
    "threshold": lambda x: jnp.where(x > 0, x + 1, x),
    "near miss of a bent line": lambda x: jnp.where(x > 0.3, 2 * x - 0.31, x),
    "clip of something else": lambda x: jnp.where(x < 0, 0, jnp.cos(x)),
    "clip of another entry": lambda x: jnp.where((x + KNOTS)[1] < 0, 0.0, (x + KNOTS)[0]),
    "mask of something else": lambda x: x * (x > 1),
    "equality after a clip": lambda x: 1.0 * (jnp.maximum(x, 0) == 0),
    "equality after a relu": lambda x: 1.0 * (jax.nn.relu(x) != 0),
    "equality after where": lambda x: 1.0 * (jnp.where(x < 0, 0, x) == 0),
    "equality with the maximum": lambda x: 1.0 * (x == jnp.max(x * KNOTS)),
    "truth of a number": lambda x: jnp.where(jnp.maximum(x, 0), 1.0, 0.0),
    "left edge": lambda x: jnp.interp(x, KNOTS, HEIGHTS, left=0.0),
    "right edge": lambda x: jnp.interp(x, KNOTS, HEIGHTS, right=0.0),
    "repeated knot": lambda x: jnp.interp(x, np.array([0.0, 1.0, 1.0]), HEIGHTS),
    **{f"named {n}": named(n, jnp.sign) for n in ("solve", "_interp", "_where", "elu", "inv")},
    "an angle's cut": lambda x: jnp.arctan2(x, -1.0),
    "a complex logarithm's cut": lambda x: jnp.log(1j * x - 1).imag,
    "a sign by division": lambda x: (x - 1) / jnp.abs(x - 1),
    "a replaced NaN": lambda x: jnp.nan_to_num(1 + jnp.sqrt(x)),
    "a tested NaN": lambda x: jnp.where(jnp.isnan(jnp.arccos(x)), 0.0, 1.0),
    "a tested logarithm": lambda x: 1.0 * jnp.isfinite(jnp.log(x)),
    "a determinant's sign": lambda x: jnp.linalg.slogdet(MATRIX - x)[0],
    "an exponential law's edge": lambda x: jnp.exp(dist.Exponential(2.0).log_prob(1 - x)),
    "a beta law's edge": lambda x: jnp.exp(dist.Beta(1.0, 3.0).log_prob(x)),
    "rounding": jnp.round,
    "remainder": lambda x: x % 1,
    "cast": lambda x: x.astype(int) * 1.0,
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "lookup": lambda x: jnp.asarray(HEIGHTS)[jnp.searchsorted(KNOTS, x)],
    "argmax": lambda x: jnp.asarray(HEIGHTS)[jnp.argmax(x * KNOTS)],
    "sorted by another": lambda x: lax.sort((x * KNOTS, jnp.asarray(HEIGHTS)), num_keys=1)[1],
    "branch": lambda x: lax.cond(x > 0, lambda: 1.0, lambda: 0.0),
    "end of a loop": lambda x: lax.while_loop(lambda y: y < x, lambda y: y + 1, 0.0),
    "late in a loop": lambda x: lax.scan(lambda c, _: ((c[1], x), c[0] > 0), (0.0, 0.0), length=3)[
        1
    ],
    "inside a checkpoint": jax.checkpoint(jnp.floor),
    "inside a solve's operand": lambda x: jnp.linalg.solve(jnp.floor(x) * MATRIX, KNOTS[:2]),
    "a mutable array": through_a_mutable_array,
    "an unknown primitive": stranger.bind,
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_what_is_continuous_passes(name):
    assert find_jumps(CONTINUOUS[name], 0.5)[0] == []


@pytest.mark.parametrize("name", JUMPING)
def test_what_may_jump_is_found(name):
    jumps, _ = find_jumps(JUMPING[name], 0.5)
    assert any(0 in jump.inputs for jump in jumps) and not any(jump.is_certain for jump in jumps)


def test_a_jump_is_placed_at_its_line_and_laid_to_its_own_inputs():
    def function(a, b):
        return a + jnp.round(b)

    (jump,), _ = find_jumps(function, 0.5, 0.5)
    line = function.__code__.co_firstlineno + 1
    assert (jump.inputs, jump.location) == ({1}, f"{__file__}:{line}")


@pytest.mark.parametrize(
    "draw, is_certain",
    [
        (lambda key, p: jax.random.uniform(key) < p, True),
        (lambda key, p: jax.random.uniform(key) + (jax.random.normal(key) < p), True),
        (lambda key, p: jnp.where((z := p * jax.random.normal(key)) > 0, z**2, z), False),
    ],
)
def test_a_draw_that_only_decides_a_comparison_is_a_certain_jump(draw, is_certain):
    (jump,), _ = find_jumps(lambda p: draw(jax.random.key(0), p), 0.5)
    assert jump.is_certain == is_certain
