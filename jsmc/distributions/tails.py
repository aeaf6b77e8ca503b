"""The logs of both tails of a law, precise far out and differentiable in every argument.

JAX's incomplete beta function has no derivative in its shapes, and it and the incomplete gamma
function underflow. So the smaller tail is integrated outwards from the value, relative to the
density there, by the double-exponential rule (Takahasi and Mori 1974).
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr

from jsmc._tracing.marks import smooth
from jsmc.distributions import densities
from jsmc.distributions.continuous import (
    Beta,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
)
from jsmc.distributions.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from jsmc.distributions.priors import HalfNormal, InverseGamma

# log P(X <= value) and log P(X > value)
Tails: TypeAlias = tuple[jax.Array, jax.Array]
# Beyond this many standard deviations a probability's log is held, as its slope would overflow.
FARTHEST = 1e6


def log_difference(larger: Any, smaller: jax.Array) -> jax.Array:
    """``log(exp(larger) - exp(smaller))``, with finite derivatives where that is -inf."""
    is_empty = ~(smaller < larger) & ~jnp.isnan(smaller + larger)
    gap = jnp.where(is_empty, -1, jnp.maximum(smaller - larger, -700))
    is_near = gap > -math.log(2)
    near = jnp.log(-jnp.expm1(jnp.where(is_near, gap, -1)))
    far = jnp.log1p(-jnp.exp(jnp.where(is_near, -1, gap)))
    return jnp.where(is_empty, -jnp.inf, larger + jnp.where(is_near, near, far))


def _log_integral(exponent: Callable[[jax.Array], jax.Array], width: jax.Array) -> jax.Array:
    """Of ``exp(exponent(s))`` over s > 0. It is 1 at s = 0, and falls off over about `width`."""
    step = 0.06 if width.dtype == jnp.float64 else 0.2
    t = np.arange(-3.6 if width.dtype == jnp.float64 else -2.8, 5.5, step)
    nodes = np.exp(t - np.exp(-t)).reshape(-1, *[1] * width.ndim)
    weights = step * nodes * (1 + np.exp(-t)).reshape(nodes.shape)
    width = lax.stop_gradient(width)
    heights = jnp.exp(exponent(nodes.astype(width.dtype) * width))
    return jnp.log(width * jnp.sum(weights.astype(width.dtype) * heights, axis=0))


def _both(log_tail: jax.Array, is_lower: jax.Array) -> Tails:
    log_tail = jnp.minimum(log_tail, 0)
    rest = log_difference(0.0, log_tail)
    return jnp.where(is_lower, log_tail, rest), jnp.where(is_lower, rest, log_tail)


def _within(tails: Tails, is_below: Any, is_above: Any) -> Tails:
    """`tails`, but for values below or above the support."""
    lower = jnp.where(is_below, -jnp.inf, jnp.where(is_above, 0, tails[0]))
    return lower, jnp.where(is_below, 0, jnp.where(is_above, -jnp.inf, tails[1]))


def _gamma(x: jax.Array, shape: jax.Array) -> Tails:
    is_below, is_above = x <= 0, x > densities.nearly_overflowing(x.dtype)
    x, shape = jnp.broadcast_arrays(jnp.where(is_below | is_above, 1, x), shape)
    is_lower = x < shape + 1

    def exponent(s: jax.Array) -> jax.Array:
        s = jnp.where(is_lower, -s, jnp.minimum(s, 10))
        return shape * s - x * jnp.expm1(s)

    integral = _log_integral(
        exponent, 1 / (jnp.abs(shape - x) + jnp.sqrt(jnp.minimum(x, shape**2 / (1 + shape))))
    )
    log_tail = densities.poisson_term(shape, x) + jnp.log(shape) + integral
    return _within(_both(log_tail, is_lower), is_below, is_above)


def _beta(x: jax.Array, rest: jax.Array, a: jax.Array, b: jax.Array) -> Tails:
    """Passing ``rest = 1 - x`` keeps its digits."""
    is_below, is_above = x <= 0, rest <= 0
    x, rest = (jnp.where(is_below | is_above, 0.5, share) for share in (x, rest))
    is_lower = x * (b + 1) < rest * (a + 1)
    x, rest, a, b = (jnp.where(is_lower, *pair) for pair in ((x, rest), (rest, x), (a, b), (b, a)))

    def exponent(s: jax.Array) -> jax.Array:
        # The larger share is near 1, where its logarithm's argument would cancel.
        s_near = jnp.minimum(s, 30)
        near_one = b * s_near - (a + b) * jnp.log1p(rest * jnp.expm1(s_near)) - a * (s - s_near)
        near_zero = -a * s - (a + b) * jnp.log1p(jnp.minimum(x, 0.75) * jnp.expm1(-s))
        return jnp.where(x > 0.5, near_one, near_zero)

    curvature = jnp.minimum((a + b) * x * rest, a**2 / (1 + a))
    integral = _log_integral(exponent, 1 / (jnp.abs(a * rest - b * x) + jnp.sqrt(curvature)))
    log_tail = densities.binomial_term(a, b, x, rest) + jnp.log(a * (b / (a + b))) + integral
    return _within(_both(log_tail, is_lower), is_below, is_above)


def _normal(value: jax.Array, loc: jax.Array, scale: jax.Array) -> Tails:
    z = jnp.clip((value - loc) / scale, -FARTHEST, FARTHEST)
    return _both(log_ndtr(jnp.where(z < 0, z, -z), series_order=6), z < 0)


def _log_normal(value: jax.Array, loc: jax.Array, scale: jax.Array) -> Tails:
    return _within(_normal(jnp.log(jnp.where(value <= 0, 1, value)), loc, scale), value <= 0, False)


def _student_t(value: jax.Array, df: jax.Array, loc: jax.Array, scale: jax.Array) -> Tails:
    z, df = jnp.clip((value - loc) / scale, -1e15, 1e15), densities.finite_size(df)
    # The square of z hides its slope at zero, where a series takes over.
    is_central = jnp.abs(z) < 0.003
    square, near = jnp.where(is_central, 1, z) ** 2, jnp.where(is_central, z, 0)
    beyond = _beta(df / (df + square), square / (df + square), df / 2, jnp.full_like(z, 0.5))[0]
    rise = jnp.exp(densities.student_t_constant(df)) * near * (1 - (1 + 1 / df) * near**2 / 6)
    return _both(
        jnp.where(is_central, jnp.log(0.5 + rise), beyond - math.log(2)), is_central | (z < 0)
    )


def _uniform(value: jax.Array, low: jax.Array, high: jax.Array) -> Tails:
    is_below, is_above = value <= low, value >= high
    value = jnp.where(is_below | is_above, (low + high) / 2, value)
    shares = (value - low) / (high - low), (high - value) / (high - low)
    return _within((jnp.log(shares[0]), jnp.log(shares[1])), is_below, is_above)


def _poisson(value: jax.Array, rate: jax.Array) -> Tails:
    upper, lower = _gamma(rate, jnp.maximum(jnp.floor(value), 0) + 1)
    return _within((lower, upper), value < 0, False)


def _binomial(value: jax.Array, n: jax.Array, p: jax.Array) -> Tails:
    count = jnp.maximum(jnp.floor(value), 0)
    return _within(_beta(1 - p, p, jnp.maximum(n - count, 1), count + 1), value < 0, value >= n)


def _negative_binomial(value: jax.Array, mean: jax.Array, size: jax.Array) -> Tails:
    size, count = densities.finite_size(size), jnp.maximum(jnp.floor(value), 0)
    tails = _beta(size / (size + mean), mean / (size + mean), size, count + 1)
    return _within(tails, value < 0, False)


def _inverse_gamma(value: jax.Array, shape: jax.Array, scale: jax.Array) -> Tails:
    lower, upper = _gamma(scale / jnp.where(value > 0, value, 1), shape)
    return _within((upper, lower), value <= 0, jnp.zeros_like(value, bool))


def _on_the_whole_line(formula: Callable[..., Tails]) -> Callable[..., Tails]:
    @smooth
    def tails(value: jax.Array, *parameters: jax.Array) -> Tails:
        value, *parameters = jnp.broadcast_arrays(value, *parameters)  # type: ignore[assignment]
        found = formula(jnp.where(jnp.isinf(value), 0, value), *parameters)
        return _within(found, value == -jnp.inf, value == jnp.inf)

    return tails


_FORMULAS: dict[type, Callable[..., Tails]] = {
    Normal: _normal,
    LogNormal: _log_normal,
    StudentT: _student_t,
    Uniform: _uniform,
    Gamma: lambda value, shape, rate: _gamma(value * rate, shape),
    Exponential: lambda value, shape, rate: _gamma(value * rate, shape),
    Beta: lambda value, alpha, beta: _beta(value, 1 - value, alpha, beta),
    HalfNormal: lambda value, scale: _gamma(value * abs(value) / scale**2 / 2, 0 * value + 0.5),
    InverseGamma: _inverse_gamma,
    Poisson: _poisson,
    Binomial: _binomial,
    Bernoulli: _binomial,
    NegativeBinomial: _negative_binomial,
}
# For each kind of law, a function of a value and the law's parameters.
LOG_TAILS = {kind: _on_the_whole_line(formula) for kind, formula in _FORMULAS.items()}
