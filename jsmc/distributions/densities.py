"""Log-densities that keep their accuracy in float32 at large counts.

Differences of `gammaln` lose every digit near 10**7. Here each law is built from a Poisson
term in Loader's (2000) saddle-point form, in which the large parts cancel on paper.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jsmc._fast.special import polynomial
from jsmc._tracing.dependence import smooth

LOG_TWO_PI = math.log(2 * math.pi)


@smooth
def stirling_error(x: jax.Array) -> jax.Array:
    """``log(x!) - (x log x - x + log(2 pi x) / 2)``, for x > 0."""
    switch = 20 if x.dtype == jnp.float64 else 3
    small, large = jnp.minimum(x, switch + 1), jnp.maximum(x, switch - 1)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - LOG_TWO_PI / 2
    series = polynomial(1 / large**2, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)) / large
    return jnp.where(x < switch, direct, series)


def _deviance(count: jax.Array, rate: jax.Array) -> jax.Array:
    """``count log(count / rate) + rate - count``, for positive arguments."""
    gap = count - rate
    ratio = gap / (count + rate)
    num_terms = 11 if gap.dtype == jnp.float64 else 5
    odd_powers = polynomial(ratio**2, [1 / (2 * j + 3) for j in range(num_terms)]) * ratio**3
    near = gap * ratio + 2 * count * odd_powers
    return jnp.where(jnp.abs(ratio) < 0.2, near, count * (jnp.log(count) - jnp.log(rate)) - gap)


@smooth
def poisson_term(count: jax.Array, rate: jax.Array) -> jax.Array:
    """``log(rate**count exp(-rate) / count!)`` for real count >= 0, with finite derivatives."""
    impossible = (count < 0) | (count > 0) & (rate == 0) | jnp.isinf(count) | jnp.isinf(rate)
    trivial = impossible | (count == 0)
    safe_count = jnp.where((count <= 0) | jnp.isinf(count), 1, count)
    regular = (
        -_deviance(safe_count, jnp.where(trivial, 1, rate))
        - stirling_error(safe_count)
        - (LOG_TWO_PI + jnp.log(safe_count)) / 2
    )
    return jnp.where(impossible, -jnp.inf, jnp.where(count == 0, -rate, regular))


def count_score(count: jax.Array, probability: jax.Array) -> jax.Array:
    """``count log(probability)``: the part of a count's log-probability that has a derivative."""
    return count * jnp.log(jnp.where(count == 0, 1, probability))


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
def gamma_term(value: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    inside = jnp.where(value <= 0, 1, value)
    regular = poisson_term(shape, rate * inside) + jnp.log(shape) - jnp.log(inside)
    at_zero = jnp.where(shape == 1, jnp.log(rate), jnp.where(shape < 1, jnp.inf, -jnp.inf))
    return jnp.where(value < 0, -jnp.inf, jnp.where(value == 0, at_zero, regular))


def student_t_constant(df: jax.Array) -> jax.Array:
    """``gammaln((df + 1) / 2) - gammaln(df / 2) - log(df pi) / 2``."""
    half = df / 2
    correction = stirling_error(half + 0.5) - stirling_error(half)
    return half * jnp.log1p(1 / df) - 0.5 + correction - LOG_TWO_PI / 2


@smooth
def on_integers(value: jax.Array, log_probability: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(value - jnp.round(value)) > 0, -jnp.inf, log_probability)
