"""The resampling schemes.

Weights become integers, whose prefix sums are exact and monotone. Rounding is randomised,
so even a weight below the integers' resolution is drawn at its own rate, and one of zero never.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._data.convert import to_array
from jsmc._fast import random, thresholds
from jsmc._fast.fusion import stored, unshared, zero_after
from jsmc._fast.prefix import INTERLEAVED, NATURAL, Order, expand, prefix_sums, ranks
from jsmc._fast.special import bounded_exp, ordinary_log
from jsmc._util.checks import positive_integer, refusing
from jsmc._util.promotion import lenient
from jsmc._util.trees import as_float, is_traced

Resampler: TypeAlias = Callable[[jax.Array, jax.Array, int], jax.Array]


def _unit_bits(num_samples: int, dtype: Any) -> int:
    """How many bits stand for one offspring, leaving the top one free for rounding."""
    return (52 if dtype == jnp.float64 else 31) - (num_samples - 1).bit_length()


def _quantize(key: jax.Array, probabilities: jax.Array, total: int) -> jax.Array:
    """Integers in proportion to `probabilities`, whose sum is close to `total`."""
    wide = probabilities.dtype == jnp.float64
    counters = jnp.arange(len(probabilities), dtype=jnp.uint32)
    offset = jax.random.key_data(key)[0]
    dither = random.to_uniform(counters * random.GOLDEN_RATIO_BITS + offset)
    scaled = probabilities * float(total)
    signed, unsigned = (jnp.int64, jnp.uint64) if wide else (jnp.int32, jnp.uint32)
    whole = scaled.astype(signed)
    is_raised = dither < scaled - whole.astype(scaled.dtype)
    return stored(whole.astype(unsigned) + is_raised.astype(unsigned), is_heavy=True)


def _stretch(sums: jax.Array, end: jax.Array, total: Any) -> jax.Array:
    """Rescale integers by ``total / end``, which is close to 1, so that `end` becomes `total`."""
    stretched = sums
    # In 64 bits, `end` is within a plain cumulative sum's rounding error of `total` already.
    if sums.dtype == jnp.uint32:
        shortfall = (total - end).astype(jnp.int32).astype(jnp.float32)
        halves = (sums >> 1).astype(jnp.int32).astype(jnp.float32)
        correction = jnp.floor(halves * (2 * shortfall / end.astype(jnp.float32)) + 0.5)
        stretched += stored(correction.astype(jnp.int32)).astype(jnp.uint32)
    return jnp.where(sums == end, total, jnp.minimum(stretched, total))


def _positions(
    key: jax.Array, probabilities: jax.Array, num_samples: int, order: Order = NATURAL
) -> tuple[jax.Array, int]:
    """Cumulative expected offspring in fixed point, and the number of fractional bits."""
    unit_bits = _unit_bits(num_samples, probabilities.dtype)
    sums = order.sums(_quantize(key, probabilities, num_samples << unit_bits))
    return _stretch(sums, sums[-1], sums.dtype.type(num_samples << unit_bits)), unit_bits


def _fraction(key: jax.Array, counters: Any, dtype: Any, unit_bits: int) -> jax.Array:
    return random.bits_at(key, counters, dtype) >> (8 * dtype.itemsize - unit_bits)


def _once_known(key: jax.Array, total: jax.Array) -> jax.Array:
    """`key`, but not before `total`: work that XLA can start early holds its memory meanwhile."""
    return random.from_words(jax.random.key_data(key) + zero_after(total))


def _sorted_uniforms(key: jax.Array, size: int, total: jax.Array) -> jax.Array:
    """`size` sorted uniform integers below `total`."""

    def exponentials(words: jax.Array) -> jax.Array:
        return unshared(-ordinary_log(random.to_tail_probability(words)))

    # The last spacing is kept apart, as XLA does not vectorise a kernel that it splits unevenly.
    spacings = exponentials(random.cloud_bits(key, size, total.dtype, size))
    last = exponentials(random.bits_at(key, size, total.dtype))
    scale = total.astype(spacings.dtype) / (spacings.sum() + last)
    sums = prefix_sums(jnp.round(spacings * scale).astype(total.dtype))
    end = sums[-1] + jnp.round(last * scale).astype(total.dtype)
    return jnp.minimum(_stretch(sums, jnp.maximum(end, 1), total), total - 1)


def _systematic(
    key: jax.Array, probabilities: jax.Array, num_samples: int, order: Order = NATURAL
) -> jax.Array:
    positions, unit_bits = _positions(key, probabilities, num_samples, order)
    offset = _fraction(key, 0, positions.dtype, unit_bits)
    return order.expand((positions + offset) >> unit_bits, num_samples)


def _stratified(
    key: jax.Array, probabilities: jax.Array, num_samples: int, order: Order = NATURAL
) -> jax.Array:
    positions, unit_bits = _positions(key, probabilities, num_samples, order)
    offsets = _fraction(key, positions >> unit_bits, positions.dtype, unit_bits)
    return order.expand((positions + offsets) >> unit_bits, num_samples)


def _multinomial(key: jax.Array, probabilities: jax.Array, num_samples: int) -> jax.Array:
    positions, unit_bits = _positions(key, probabilities, num_samples)
    points = _sorted_uniforms(_once_known(key, positions[-1]), num_samples, positions[-1])
    return ranks(stored(positions), points, unit_bits)


def _high_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`lax.mulhi` of unsigned integers, which JAX 0.10.0 lacks and 0.10 cannot shard."""
    if hasattr(lax, "mulhi") and not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.mulhi(a, b)
    half = 4 * a.dtype.itemsize
    mask = a.dtype.type(2**half - 1)
    middle = (a >> half) * (b & mask) + ((a & mask) * (b & mask) >> half)
    carried = (a & mask) * (b >> half) + (middle & mask)
    return (a >> half) * (b >> half) + (middle >> half) + (carried >> half)


def _residual(key: jax.Array, probabilities: jax.Array, num_samples: int) -> jax.Array:
    unit_bits = _unit_bits(num_samples, probabilities.dtype)
    expected = _quantize(key, probabilities, num_samples << unit_bits)
    most = expected.dtype.type(num_samples << unit_bits)
    if expected.dtype == jnp.uint32:
        expected = stored(_stretch(expected, expected.sum(dtype=jnp.uint32), most))
    # A count that rounding left just short of a whole number is that number.
    slack = (expected >> (44 if expected.dtype == jnp.uint64 else 20)) + 2
    whole = (expected + slack) >> unit_bits
    certain = expand(prefix_sums(whole.astype(jnp.int32)), num_samples)
    is_left = certain == len(whole)
    remainders = prefix_sums(expected - jnp.minimum(whole << unit_bits, expected))
    total = jnp.minimum(remainders[-1], most)
    key = _once_known(key, total)
    points = _high_product(random.cloud_bits(key, num_samples, total.dtype, num_samples), total)
    return jnp.where(is_left, ranks(remainders, points * is_left, unit_bits), certain)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _resample(
    kernel: Resampler, key: jax.Array, log_weights: jax.Array, num_samples: int
) -> tuple[jax.Array, jax.Array]:
    log_weights = lax.stop_gradient(as_float(log_weights))
    log_weights = log_weights.astype(jnp.promote_types(log_weights.dtype, jnp.float32))
    weights = jnp.exp(log_weights - log_weights.max())
    total = weights.sum()
    ancestors = kernel(random.hashed(key), weights * (1 / total), num_samples)
    return jnp.where(jnp.isnan(total), -1, ancestors), jnp.isnan(total)


@lenient
def _checked(kernel: Resampler, key: jax.Array, log_weights: Any, num_samples: Any) -> jax.Array:
    log_weights = to_array(log_weights, "log_weights")
    if log_weights.ndim != 1 or log_weights.size == 0:
        raise ValueError(
            f"log_weights must be a non-empty vector, but has shape {log_weights.shape}. "
            "Use jax.vmap for several."
        )
    size = len(log_weights) if num_samples is None else positive_integer(num_samples, "num_samples")
    ancestors, failed = _resample(kernel, random.as_key(key), log_weights, size)
    if not is_traced(failed) and failed:
        cause = "are all -inf" if np.all(log_weights == -np.inf) else "hold NaN or +inf"
        raise ValueError(f"log_weights {cause}. Give finite values, or -inf for some of them.")
    return ancestors


def systematic(key: jax.Array, log_weights: Any, num_samples: int | None = None) -> jax.Array:
    """Draw ancestors by one evenly spaced comb (Kitagawa 1996).

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        log_weights: The logs of the weights, of shape ``(N,)``. They need not be normalised.
        num_samples: The number of ancestors to draw. The default is N.

    Returns:
        Sorted int32 positions in `log_weights`. Under `jit`, invalid weights give -1.

    Raises:
        ValueError: If the weights are NaN, infinite or all zero.

    Examples:
        >>> log_weights = jnp.log(jnp.array([0.5, 0.0, 0.25, 0.25]))
        >>> print(jsmc.resampling.systematic(jax.random.key(0), log_weights))
        [0 0 2 3]
    """
    return _checked(_systematic, key, log_weights, num_samples)


def stratified(key: jax.Array, log_weights: Any, num_samples: int | None = None) -> jax.Array:
    """Draw ancestors by one independent point in each of equal strata (Kitagawa 1996).

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        log_weights: The logs of the weights, of shape ``(N,)``. They need not be normalised.
        num_samples: The number of ancestors to draw. The default is N.

    Returns:
        Sorted int32 positions in `log_weights`. Under `jit`, invalid weights give -1.

    Raises:
        ValueError: If the weights are NaN, infinite or all zero.

    Examples:
        >>> log_weights = jnp.log(jnp.array([0.5, 0.0, 0.25, 0.25]))
        >>> print(jsmc.resampling.stratified(jax.random.key(0), log_weights))
        [0 0 2 3]
    """
    return _checked(_stratified, key, log_weights, num_samples)


def multinomial(key: jax.Array, log_weights: Any, num_samples: int | None = None) -> jax.Array:
    """Draw ancestors independently. Shuffle them where their order matters.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        log_weights: The logs of the weights, of shape ``(N,)``. They need not be normalised.
        num_samples: The number of ancestors to draw. The default is N.

    Returns:
        Sorted int32 positions in `log_weights`. Under `jit`, invalid weights give -1.

    Raises:
        ValueError: If the weights are NaN, infinite or all zero.

    Examples:
        >>> log_weights = jnp.log(jnp.array([0.0, 1.0, 0.0]))
        >>> print(jsmc.resampling.multinomial(jax.random.key(0), log_weights))
        [1 1 1]
    """
    return _checked(_multinomial, key, log_weights, num_samples)


def residual(key: jax.Array, log_weights: Any, num_samples: int | None = None) -> jax.Array:
    """Take the whole part of each expected count, and draw the rest (Liu and Chen 1998).

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        log_weights: The logs of the weights, of shape ``(N,)``. They need not be normalised.
        num_samples: The number of ancestors to draw. The default is N.

    Returns:
        The int32 positions in `log_weights`. Under `jit`, invalid weights give -1.

    Raises:
        ValueError: If the weights are NaN, infinite or all zero.

    Examples:
        >>> log_weights = jnp.log(jnp.array([0.5, 0.0, 0.25, 0.25]))
        >>> print(jsmc.resampling.residual(jax.random.key(0), log_weights))
        [0 0 2 3]
    """
    return _checked(_residual, key, log_weights, num_samples)


_KERNELS: dict[Any, Callable[..., jax.Array]] = {
    systematic: _systematic,
    stratified: _stratified,
    multinomial: _multinomial,
    residual: _residual,
}


def draw_ancestors(
    resampler: Resampler,
    key: jax.Array,
    log_weights: jax.Array,
    num_samples: int,
    any_order: bool = False,
) -> jax.Array:
    """Resample from weights that average one, with a key that is already hashed.

    With `any_order`, the particles' order means nothing, and the ancestors need not be sorted.
    """
    log_weights = lax.stop_gradient(log_weights)
    if resampler in _KERNELS:
        probabilities = bounded_exp(log_weights) * (1 / len(log_weights))
        kernel = _KERNELS[resampler]
        is_long = min(len(log_weights), num_samples) >= thresholds.FEWEST_INTERLEAVED
        if any_order and is_long and resampler in (systematic, stratified):
            kernel = functools.partial(kernel, order=INTERLEAVED)
        ancestors = kernel(key, probabilities, num_samples)
        return jnp.minimum(ancestors, len(log_weights) - 1)
    ancestors = jnp.asarray(resampler(key, log_weights, num_samples))
    with refusing(
        f"resampler must return {num_samples} integer ancestors, but returned "
        f"{ancestors.dtype} of shape {ancestors.shape}.",
        TypeError,
    ):
        chex.assert_shape(ancestors, (num_samples,))
        chex.assert_type(ancestors, jnp.integer)
    return ancestors.astype(jnp.int32)
