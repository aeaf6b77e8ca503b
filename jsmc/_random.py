"""Random streams that are cheap enough to give one to every particle.

Keys are ordinary Threefry keys, so user code may hand them to any of `jax.random`.
Streams are derived by arithmetic on the key's two words, and only draws are hashed.
The hash is Threefry-2x32-20 (Salmon et al. 2011), spelled out so that XLA fuses it
with the arithmetic around it; JAX's own runs as a loop on CPU.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.random import threefry_2x32

from jsmc._fusion import stored

_IMPL = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
GOLDEN_RATIO_BITS = np.uint32(0x9E3779B9)
# `jax.random` leaves the counter's high word at zero, so these never meet its draws.
_DRAW_COUNTER = np.uint32(0x6A736D63)
_FOLD_COUNTER = np.uint32(0x6A736D64)
# Up to this many draws share hashes two by two; each pair is a kernel of its own.
_MOST_PAIRED = 8

# Minimax rational fit of z / (1 - t) in w = -log(t (2 - t)), where t = P(|Z| > z),
# for t >= 2**-31. Its relative error is below 1e-7.
_NORMAL_NUMERATOR = (
    1.25331425, 0.449350639, 0.0888819085, 0.0117123594, 9.8124946e-4, 2.97896294e-5,
)  # fmt: skip
_NORMAL_DENOMINATOR = (
    1.0, 0.0967328368, 0.0325518574, 2.21043335e-3, 1.70144677e-4, 1.03816849e-6,
)  # fmt: skip
# Fit of log(1 + x) / x for 1 + x between the roots of 1/2 and 2. The log's error is below 4e-8.
_LOG_SERIES = (
    0.999999847, -0.500006969, 0.333356881, -0.249577806,
    0.198853611, -0.17363153, 0.163385562, -0.0991365612,
)  # fmt: skip
_ROOT_HALF_BITS = np.float32(math.sqrt(0.5)).view(np.int32)


def as_key(key: Any) -> jax.Array:
    """A typed Threefry key, from a key of any style or generator."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise ValueError(
                f"key must be one key, but has shape {key.shape}. Use jax.vmap over several."
            )
        if jax.random.key_impl(key) == _IMPL:
            return key
        return from_words(jax.random.bits(key, (2,), jnp.uint32))
    if dtype == np.uint32 and key.shape == (2,):
        return from_words(key)
    if dtype == np.uint32 and key.shape == (4,):
        return as_key(jax.random.wrap_key_data(key))
    found = repr(key) if np.isscalar(key) else f"a {type(key).__name__}"
    raise TypeError(f"key must be a JAX random key, but is {found}. Pass jax.random.key(seed).")


def from_words(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_IMPL)


def _words(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    words = jax.random.key_data(as_key(key))
    return words[0], words[1]


@jax.jit
def _threefry(
    key_a: jax.Array, key_b: jax.Array, counter_a: Any, counter_b: Any
) -> tuple[jax.Array, jax.Array]:
    schedule = (key_a, key_b, key_a ^ key_b ^ _KEY_PARITY)
    a, b = jnp.broadcast_arrays(counter_a + key_a, counter_b + key_b)
    for index in range(20):
        shift = _ROTATIONS[index % 8]
        a = lax.add(a, b)
        rotated = lax.bitwise_or(
            lax.shift_left(b, np.uint32(shift)), lax.shift_right_logical(b, np.uint32(32 - shift))
        )
        b = lax.bitwise_xor(rotated, a)
        if index % 4 == 3:
            injection = index // 4 + 1
            a = lax.add(a, schedule[injection % 3])
            b = lax.add(b, schedule[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def _uint32(value: Any) -> Any:
    return np.uint32(value) if isinstance(value, int) else value.astype(jnp.uint32)


def fold(key: jax.Array, index: Any) -> jax.Array:
    """A fully hashed key for step `index`.

    This uses JAX's own hash: chains of spelled-out ones can take XLA minutes to fuse.
    """
    counter = jnp.stack([_FOLD_COUNTER, _uint32(index)])
    return from_words(threefry_2x32(_words(key), counter))


def hashed(key: jax.Array) -> jax.Array:
    """``fold(key, 0)`` in one kernel, for a program so short that the loop would show."""
    return from_words(jnp.stack(_threefry(*_words(key), _FOLD_COUNTER, np.uint32(0))))


def particle_key(key: jax.Array, index: jax.Array) -> jax.Array:
    """The stream of one particle. `key` must come from `fold`, to lie far from all others."""
    first, second = _words(key)
    return from_words(jnp.stack([first, second + _uint32(index)]))


def substream(key: jax.Array, index: Any) -> jax.Array:
    """One of several streams within a particle.

    Only the word that particles share is scrambled, so this costs nothing per particle.
    """
    first, second = _words(key)
    first += (jnp.asarray(_uint32(index)) + np.uint32(1)) * GOLDEN_RATIO_BITS
    first = (first ^ (first >> 16)) * np.uint32(0x85EBCA6B)
    first = (first ^ (first >> 13)) * np.uint32(0xC2B2AE35)
    return from_words(jnp.stack([first ^ (first >> 16), second]))


def bits_at(key: jax.Array, counters: Any, dtype: Any) -> jax.Array:
    """Entries `counters` of the key's stream, as unsigned integers as wide as `dtype`."""
    low, high = _threefry(*_words(key), _DRAW_COUNTER, _uint32(counters))
    if np.dtype(dtype).itemsize < 8:
        return low
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)


@custom_vmap
def _both_words(key_a: jax.Array, key_b: jax.Array, counter: jax.Array) -> jax.Array:
    """A hash's two words along a new last axis, which alone lets one CPU kernel give both."""
    low, high = _threefry(key_a, key_b, _DRAW_COUNTER, counter)
    return stored(jnp.where(jnp.arange(2) == 0, low[..., None], high[..., None]))


@_both_words.def_vmap
def _both_words_batch(size: int, is_batched: list[bool], *words: jax.Array) -> Any:
    aligned = (x if batched else x[None] for x, batched in zip(words, is_batched, strict=True))
    return _both_words(*aligned), any(is_batched)


@functools.partial(jax.jit, static_argnums=2)
def _paired_bits(key_a: jax.Array, key_b: jax.Array, size: int) -> jax.Array:
    pairs = [_both_words(key_a, key_b, jnp.uint32(index)) for index in range(-(-size // 2))]
    return jnp.concatenate(pairs)[:size]


def bits(key: jax.Array, shape: Sequence[int], dtype: Any) -> jax.Array:
    size = math.prod(shape)
    if np.dtype(dtype).itemsize < 8 and 2 <= size <= _MOST_PAIRED:
        return _paired_bits(*_words(key), size).reshape(shape)
    words = bits_at(key, jnp.arange(size, dtype=jnp.uint32).reshape(shape), dtype)
    # As one kernel, a hash and its use are too long a chain for a CPU to overlap particles.
    return stored(words) if size == 1 else words


def _signed(words: jax.Array) -> jax.Array:
    # Conversions from signed integers vectorise; those from unsigned ones may not.
    return lax.bitcast_convert_type(words, jnp.int64 if words.dtype == jnp.uint64 else jnp.int32)


def _odd_fraction(words: jax.Array, num_bits: int) -> jax.Array:
    """The top `num_bits` bits as a fraction. Forcing it odd excludes 0 with no float sum."""
    width = 8 * words.dtype.itemsize
    integers = _signed((words >> (width - num_bits)) | 1)
    return integers.astype(jnp.float64 if width == 64 else jnp.float32) * 2.0**-num_bits


def to_uniform(words: jax.Array) -> jax.Array:
    """Uniform on the open interval (0, 1)."""
    return _odd_fraction(words, 53 if words.dtype == jnp.uint64 else 24)


def to_tail_probability(words: jax.Array) -> jax.Array:
    """Uniform on (0, 1], with every bit spent on resolving values near 0."""
    return _odd_fraction(words, 8 * words.dtype.itemsize - 1)


def polynomial(x: Any, coefficients: Sequence[Any]) -> Any:
    """Horner's rule, constant term first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _ordinary_log(x: jax.Array) -> jax.Array:
    """The log of a positive, normal float32, in half the operations of one that takes any."""
    above = lax.bitcast_convert_type(x, jnp.int32) - _ROOT_HALF_BITS
    excess = lax.bitcast_convert_type((above & 0x7FFFFF) + _ROOT_HALF_BITS, jnp.float32) - 1
    even, odd = (polynomial(excess * excess, _LOG_SERIES[first::2]) for first in (0, 1))
    return (even + excess * odd) * excess + (above >> 23).astype(jnp.float32) * math.log(2)


@jax.jit
def to_normal(words: jax.Array) -> jax.Array:
    """Standard normal by inversion; it reaches 6.2 from 32 bits."""
    tail = to_tail_probability(words)
    if words.dtype == jnp.uint64:
        magnitude = math.sqrt(2) * lax.erf_inv(1 - jnp.maximum(tail, 2.0**-53))
        return jnp.where(words & 1 == 0, magnitude, -magnitude)
    w = -_ordinary_log(tail * (2 - tail))
    signed = jnp.where(words & 1 == 0, 1 - tail, tail - 1)
    # XLA repeats cheap work for each use of a value, hash and all, but stops at a division.
    return signed * polynomial(w, _NORMAL_NUMERATOR) / polynomial(w, _NORMAL_DENOMINATOR)


def uniform(key: jax.Array, shape: Sequence[int] = (), dtype: Any = float) -> jax.Array:
    dtype = jnp.result_type(dtype)
    return to_uniform(bits(key, shape, dtype)).astype(dtype)


def normal(key: jax.Array, shape: Sequence[int] = (), dtype: Any = float) -> jax.Array:
    dtype = jnp.result_type(dtype)
    return to_normal(bits(key, shape, dtype)).astype(dtype)
