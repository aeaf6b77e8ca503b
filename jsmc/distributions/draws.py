"""Fast draws of counts and of gamma variables."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._fast.special import normal_quantile, polynomial
from jsmc._fast.thresholds import COUNT_BLOCK

# Below this mean a count's CDF is summed exactly, over as many terms as carry all but
# 1e-10 of its mass. From it on, the expansion's CDF is within 1e-5 of the true one.
_EXPANSION_FROM = 12.0
_NUM_TERMS = 40
# Each gamma attempt succeeds with probability above 0.95.
_MAX_ATTEMPTS = 32


def count_noise(key: jax.Array, shape: Sequence[int], dtype: Any) -> tuple[jax.Array, jax.Array]:
    """A normal and a tail probability from the same bits; a count uses one or the other."""
    words = random.count_bits(key, shape, dtype)
    tail = random.to_tail_probability(words)
    return normal_quantile(tail, words & 1 == 0), tail


def _summed_quantile(tail: jax.Array, growth: jax.Array, decay: Any) -> jax.Array:
    """Invert the law with ``P(k + 1) / P(k) = (growth - decay k) / (k + 1)``.

    Sums run down from the top, so the upper tail keeps its relative accuracy.
    """
    # Each block is summed relative to its first mass, so that a CPU can work on several at once.
    first, blocks = jnp.ones_like(growth), []
    for start in range(0, _NUM_TERMS, COUNT_BLOCK):
        ratios = (
            (growth + decay) * (1 / (k + 1)) - decay for k in range(start, start + COUNT_BLOCK)
        )
        masses = list(itertools.accumulate(ratios, lax.mul))
        blocks.append((first, list(itertools.accumulate(reversed(masses), lax.add))))
        first = first * masses[-1]
    upper_sums = [jnp.zeros_like(growth)]
    for first, relative_sums in reversed(blocks):
        beyond = upper_sums[-1]
        upper_sums += [beyond + first * relative for relative in relative_sums]
    threshold = tail * (1 + upper_sums[-1])
    count = jnp.zeros_like(threshold)
    for k, upper_sum in enumerate(reversed(upper_sums[1:]), start=1):
        count = lax.select(upper_sum > threshold, jnp.full_like(count, k), count)
    return count


def _expanded_quantile(z: jax.Array, mean: jax.Array, variance: jax.Array, skew: Any) -> jax.Array:
    """The Cornish-Fisher expansion to fourth order, with Sheppard's lattice correction.

    `skew` is the third cumulant over the variance: 1 - 2p, which is 1 for a Poisson law.
    """
    z2, s2 = z * z, skew * skew
    terms = (
        skew * (z2 - 1) * (1 / 6),
        z * ((s2 - 3) * z2 + 3 - 7 * s2) * (1 / 144),
        skew * (9 - s2) * polynomial(z2, (-1 / 405, 7 / 6480, 1 / 2160)),
        z
        * polynomial(
            z2,
            (
                polynomial(s2, (4887 / 622080, 6282 / 622080, -433 / 622080)),
                polynomial(s2, (-81 / 155520, -531 / 155520, 64 / 155520)),
                polynomial(s2, (-39 / 69120, -54 / 69120, 1 / 69120)),
            ),
        ),
    )
    deviation = jnp.sqrt(variance)
    # The whole part stays aside, as float32 has no fractions left near 10**7.
    whole = jnp.floor(mean)
    offset = (mean - whole) + (deviation * z + polynomial(1 / deviation, terms) + 0.5)
    return jnp.maximum(whole + jnp.floor(offset), 0)


def _computed_once(count: jax.Array, tail: jax.Array) -> jax.Array:
    """XLA repeats cheap work for each use of a value but stops at a division, here one by 1."""
    return count / jnp.where(tail < 0, 2, jnp.ones_like(count))


@jax.jit
def poisson_quantile(z: jax.Array, tail: jax.Array, rate: jax.Array) -> jax.Array:
    z, tail, rate = lax.stop_gradient(jnp.broadcast_arrays(z, tail, rate))
    count = jnp.where(
        rate < _EXPANSION_FROM,
        _summed_quantile(tail, rate, 0.0),
        _expanded_quantile(z, rate, rate, 1.0),
    )
    return _computed_once(count, tail)


@jax.jit
def binomial_quantile(
    z: jax.Array, tail: jax.Array, n: jax.Array, p: jax.Array, q: jax.Array
) -> jax.Array:
    z, tail, n, p, q = lax.stop_gradient(jnp.broadcast_arrays(z, tail, n, p, q))
    rare, common = jnp.minimum(p, q), jnp.maximum(p, q)
    mean, odds = n * rare, rare / common
    count = jnp.where(
        mean < _EXPANSION_FROM,
        _summed_quantile(tail, n * odds, odds),
        _expanded_quantile(z, mean, mean * common, common - rare),
    )
    count = jnp.minimum(count, n)
    return _computed_once(jnp.where(p > q, n - count, count), tail)


@jax.custom_jvp
def log_gamma_draw(key: jax.Array, shape: jax.Array) -> jax.Array:
    """The log of a unit-rate gamma draw, exactly, by Marsaglia and Tsang's (2000) rejection."""
    valid = (shape > 0) & jnp.isfinite(shape)
    boosted = jnp.where(valid, jnp.where(shape < 1, shape + 1, shape), 1)
    d = boosted - 1 / 3
    c = lax.rsqrt(9 * d)

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        number, accepted = state
        z = random.normal(random.substream(key, 2 * number), shape.shape, shape.dtype)
        u = random.uniform(random.substream(key, 2 * number + 1), shape.shape, shape.dtype)
        t = c * z
        log_cube = 3 * jnp.log1p(t)
        # Near t = 0 the acceptance ratio's leading terms cancel, so its series takes over.
        series = -3 * t**4 * polynomial(-t, [1 / (j + 4) for j in range(12)])
        direct = log_cube - t * (3 + t * (t - 1.5))
        accept = (t > -1) & (jnp.log(u) < d * jnp.where(jnp.abs(t) < 0.1, series, direct))
        return number + 1, jnp.where(jnp.isnan(accepted) & accept, log_cube, accepted)

    _, log_cube = lax.while_loop(
        lambda state: (state[0] <= _MAX_ATTEMPTS) & jnp.isnan(state[1]).any(),
        attempt,
        attempt((jnp.int32(1), jnp.full_like(d, jnp.nan))),
    )
    tail = random.to_tail_probability(random.bits(key, shape.shape, shape.dtype))
    shrinkage = jnp.where(shape < 1, jnp.log(tail) / shape, 0)
    return jnp.where(valid, jnp.log(d) + log_cube + shrinkage, jnp.nan)


@log_gamma_draw.defjvp
def _log_gamma_draw_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    key, shape = primals
    log_draw = log_gamma_draw(key, shape)
    # The implicit derivative at a fixed quantile; its small-value limit avoids underflow.
    tiny = ~(log_draw > -30)
    draw = jnp.exp(jnp.where(tiny, 0, log_draw))
    slope = jnp.where(
        tiny,
        (jax.scipy.special.digamma(shape + 1) - log_draw) / shape,
        lax.random_gamma_grad(jnp.where(tiny, 1, shape), draw) / draw,
    )
    # A slope that overflows is that of a draw which is zero in any precision.
    return log_draw, jnp.where(jnp.isinf(slope), 0, slope) * tangents[1]
