"""Log-densities that keep their accuracy in float32 at large counts.

Differences of `gammaln` lose every digit near 10**7. Here each law is built from a Poisson
term in Loader's (2000) saddle-point form, in which the large parts cancel on paper.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from jsmc._fast.special import polynomial
from jsmc._tracing.marks import smooth
from jsmc._util.promotion import lenient

LOG_TWO_PI = math.log(2 * math.pi)


def nearly_overflowing(dtype: Any) -> float:
    """Beyond this a number's derivative may have overflowed, though the number has not."""
    return float(jnp.finfo(dtype).max) * 1e-8


def held_if_huge(x: jax.Array) -> jax.Array:
    """`x`, with no derivative where it nearly overflows.

    The particle's weight is zero there, which would turn an infinite derivative into NaN.
    """
    frozen = lax.stop_gradient(x)
    return jnp.where(jnp.abs(frozen) > nearly_overflowing(x.dtype), frozen, x)


def finite_size(size: jax.Array) -> jax.Array:
    """Degrees of freedom or the like, held where a law can no longer be told from its limit."""
    limit = float(jnp.finfo(size.dtype).eps) ** -2
    return jnp.where(lax.stop_gradient(size) > limit, limit, size)


def _series_from(x: jax.Array) -> int:
    return 20 if x.dtype == jnp.float64 else 3


def _stirling_series(x: jax.Array) -> jax.Array:
    inverse = 1 / x
    return polynomial(inverse**2, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)) * inverse


@smooth
def stirling_error(x: jax.Array) -> jax.Array:
    """``log(x!) - (x log x - x + log(2 pi x) / 2)``, for x > 0."""
    switch = _series_from(x)
    small, large = jnp.minimum(x, switch + 1), jnp.maximum(x, switch - 1)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - LOG_TWO_PI / 2
    return jnp.where(x < switch, direct, _stirling_series(large))


def _deviance(
    count: jax.Array, gap: jax.Array, total: jax.Array, log_ratio: jax.Array
) -> jax.Array:
    """``count log(count / rate) + rate - count``, from their difference, sum and log-ratio."""
    ratio = gap / total
    num_terms = 11 if gap.dtype == jnp.float64 else 5
    odd_powers = polynomial(ratio**2, [1 / (2 * j + 3) for j in range(num_terms)]) * ratio**3
    near = gap * ratio + 2 * count * odd_powers
    return jnp.where(jnp.abs(ratio) < 0.2, near, count * log_ratio - gap)


def _is_impossible(count: jax.Array, rate: jax.Array) -> jax.Array:
    return (count < 0) | (count > 0) & (rate == 0) | jnp.isinf(count) | jnp.isinf(rate)


def _saddle_point_term(count: jax.Array, rate: jax.Array) -> jax.Array:
    impossible = _is_impossible(count, rate)
    safe_count = jnp.where((count <= 0) | jnp.isinf(count), 1, count)
    safe_rate = jnp.where(impossible | (count == 0), 1, rate)
    log_count = jnp.log(safe_count)
    deviance = _deviance(
        safe_count, safe_count - safe_rate, safe_count + safe_rate, log_count - jnp.log(safe_rate)
    )
    regular = -deviance - stirling_error(safe_count) - (LOG_TWO_PI + log_count) / 2
    return jnp.where(impossible, -jnp.inf, jnp.where(count == 0, -rate, regular))


_poisson_term = jax.custom_jvp(_saddle_point_term)


@lenient
def _poisson_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """At a fixed count the derivative is short, where the series' is slow to trace and compile."""
    (count, rate), (count_change, rate_change) = primals, tangents
    if not isinstance(count_change, SymbolicZero):
        if isinstance(rate_change, SymbolicZero):
            rate_change = jnp.zeros_like(rate)
        return jax.jvp(_saddle_point_term, primals, (count_change, rate_change))  # type: ignore[no-any-return]
    impossible = _is_impossible(count, rate)
    divisor = jnp.where(impossible | (count == 0), 1, rate)
    slope = jnp.where(impossible, 0, (count - divisor) / divisor)
    return _poisson_term(count, rate), slope * rate_change


_poisson_term.defjvp(_poisson_jvp, symbolic_zeros=True)


@smooth
def poisson_term(count: jax.Array, rate: jax.Array) -> jax.Array:
    """``log(rate**count exp(-rate) / count!)`` for real count >= 0, with finite derivatives."""
    return _poisson_term(count, held_if_huge(rate))  # type: ignore[no-any-return]


def count_score(count: jax.Array, probability: jax.Array) -> jax.Array:
    """``count log(probability)``: the part of a count's log-probability that has a derivative."""
    return count * jnp.log(jnp.where(lax.stop_gradient(count) == 0, 1, probability))


def binomial_term(
    successes: jax.Array, failures: jax.Array, p: jax.Array, q: jax.Array
) -> jax.Array:
    """The binomial log-probability of real counts. Passing q = 1 - p keeps its digits."""
    total = jnp.maximum(successes + failures, 0)
    return (
        poisson_term(successes, total * p)
        + poisson_term(failures, total * q)
        - poisson_term(total, total)
    )


@smooth
def negative_binomial_term(count: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    overflowed = jnp.isinf(mean)
    mean, size = jnp.where(overflowed, 1, held_if_huge(mean)), finite_size(size)
    inside = jnp.where((count < 0) | jnp.isinf(count), 0, count)
    # With the smaller over the larger, neither share nor its derivative overflows.
    is_wide = mean > size
    odds = jnp.where(is_wide, size, mean) / jnp.where(is_wide, mean, size)
    larger = 1 / (1 + odds)
    p, q = jnp.where(is_wide, odds * larger, larger), jnp.where(is_wide, larger, odds * larger)
    total, gap = size + inside, size * q - inside * p
    # A size this small has a deviance only far from its mean, where the sum is not used.
    both = jnp.maximum(2 * size - gap, 1e-15)
    regular = (
        poisson_term(count, total * q)
        - _deviance(size, gap, both, jnp.log(size + mean) - jnp.log(total))
        + (stirling_error(total) - stirling_error(size))
        - (jnp.log(total) - jnp.log(size)) / 2
    )
    return jnp.where(overflowed, -jnp.inf, regular)


@smooth
def gamma_term(value: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    """The gamma log-density. The product of value and rate may underflow, so its log is a sum."""
    shape, rate, overflowed = held_if_huge(shape), held_if_huge(rate), jnp.isinf(rate * value)
    inside = jnp.where((value <= 0) | overflowed, 1, value)
    scaled, log_value, log_rate = held_if_huge(rate * inside), jnp.log(inside), jnp.log(rate)
    is_small = shape < _series_from(shape)
    small, large = jnp.where(is_small, shape, 1), jnp.where(is_small, 20, shape)
    log_shape = jnp.log(shape)
    direct = (small - 1) * log_value + small * log_rate - scaled - gammaln(small + 1) + log_shape
    deviance = _deviance(large, large - scaled, large + scaled, log_shape - log_rate - log_value)
    saddle = -deviance - _stirling_series(large) + (log_shape - LOG_TWO_PI) / 2 - log_value
    at_zero = jnp.where(shape == 1, log_rate, jnp.where(shape < 1, jnp.inf, -jnp.inf))
    regular = jnp.where(value == 0, at_zero, jnp.where(is_small, direct, saddle))
    return jnp.where((value < 0) | overflowed, -jnp.inf, regular)


@smooth
def student_t_term(z: jax.Array, df: jax.Array) -> jax.Array:
    """The log-density of Student's t, whose tails reach beyond where z squared overflows."""
    df = finite_size(df)
    is_lost = jnp.isinf(z)
    root = jnp.where(is_lost, 1, held_if_huge(z)) * lax.rsqrt(df)
    is_far = jnp.abs(root) > 1e15
    log_kernel = jnp.log1p(root * jnp.where(is_far, jnp.sign(root), root))
    regular = student_t_constant(df) - (df + 1) * jnp.where(is_far, 1, 0.5) * log_kernel
    return jnp.where(is_lost, -jnp.inf, regular)


def student_t_constant(df: jax.Array) -> jax.Array:
    """``gammaln((df + 1) / 2) - gammaln(df / 2) - log(df pi) / 2``."""
    half = df / 2
    correction = stirling_error(half + 0.5) - stirling_error(half)
    return half * jnp.log1p(1 / df) - 0.5 + correction - LOG_TWO_PI / 2


@smooth
def on_integers(value: jax.Array, log_probability: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(value - jnp.round(value)) > 0, -jnp.inf, log_probability)
