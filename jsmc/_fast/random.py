"""Random streams that are cheap enough to give one to every particle.

Keys are ordinary Threefry keys, so user code may hand them to any of `jax.random`.
Streams are derived by arithmetic on the key's two words, and only draws are hashed.
The hash is Threefry-2x32-20 (Salmon et al. 2011), spelled out so that XLA makes one
vectorised kernel of it; JAX's own runs as a loop on CPU. In float64, a whole cloud's
bits are a run of SplitMix64 from one such hash.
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

from jsmc._fast import thresholds
from jsmc._fast.fusion import stored, unshared
from jsmc._fast.special import normal_quantile, ordinary_log, quarter_sine
from jsmc._util.promotion import lenient

_IMPL = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
GOLDEN_RATIO_BITS = np.uint32(0x9E3779B9)
# `jax.random` leaves the counter's high word at zero, so these never meet its draws.
_DRAW_COUNTER = np.uint32(0x6A736D63)
_FOLD_COUNTER = np.uint32(0x6A736D64)
STREAM_LENGTH = 2**32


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


@jax.jit
def _folded(key: jax.Array, index: Any) -> jax.Array:
    return from_words(threefry_2x32(_words(key), jnp.stack([_FOLD_COUNTER, index])))


def fold(key: jax.Array, index: Any) -> jax.Array:
    """A fully hashed key for step `index`.

    This uses JAX's own hash: chains of spelled-out ones can take XLA minutes to fuse.
    """
    return _folded(key, _uint32(index))  # type: ignore[no-any-return]


def hashed(key: jax.Array, index: Any = 0) -> jax.Array:
    """`fold` in one kernel, for one index or a vector. It compiles sooner, but not in a chain."""
    return from_words(_both_words(*_words(key), _FOLD_COUNTER, jnp.asarray(_uint32(index))))


def particle_key(key: jax.Array, index: jax.Array) -> jax.Array:
    """The stream of one particle. `key` must come from `fold`, to lie far from all others."""
    first, second = _words(key)
    return from_words(jnp.stack([first, second + _uint32(index)]))


def particle_keys(key: jax.Array, indices: jax.Array) -> jax.Array:
    return jax.vmap(particle_key, (None, 0))(key, indices)


def substream(key: jax.Array, index: Any) -> jax.Array:
    """One of several streams within a particle.

    Only the word that particles share is scrambled, so this costs nothing per particle.
    """
    first, second = _words(key)
    first += (jnp.asarray(_uint32(index)) + np.uint32(1)) * GOLDEN_RATIO_BITS
    first = (first ^ (first >> 16)) * np.uint32(0x85EBCA6B)
    first = (first ^ (first >> 13)) * np.uint32(0xC2B2AE35)
    return from_words(jnp.stack([first ^ (first >> 16), second]))


@custom_vmap
def _both_words(key_a: jax.Array, key_b: jax.Array, use: Any, counter: jax.Array) -> jax.Array:
    """A hash's two words along a new last axis, which alone lets one CPU kernel give both."""
    low, high = _threefry(key_a, key_b, use, counter)
    pairs = jnp.where(jnp.arange(2) == 0, low[..., None], high[..., None])
    if low.ndim == 1 and low.size < thresholds.FEWEST_PAIRED_PARTICLES:
        return stored(pairs.ravel(), is_heavy=True).reshape(pairs.shape)
    return stored(pairs, is_heavy=True)


@_both_words.def_vmap
@lenient
def _both_words_batch(size: int, is_batched: list[bool], *words: jax.Array) -> Any:
    rank = max(x.ndim - batched for x, batched in zip(words, is_batched, strict=True))
    aligned = (
        jnp.expand_dims(x, tuple(range(batched, batched + rank + 1 - x.ndim)))
        for x, batched in zip(words, is_batched, strict=True)
    )
    return _both_words(*aligned), any(is_batched)


def _pairs_at(key: jax.Array, places: jax.Array) -> jax.Array:
    return _both_words(*_words(key), _DRAW_COUNTER, places)


def bits_at(key: jax.Array, places: Any, dtype: Any) -> jax.Array:
    """Entries `places` of the key's stream, as unsigned integers as wide as `dtype`."""
    places = jnp.asarray(_uint32(places))
    if np.dtype(dtype).itemsize == 8:
        return lax.bitcast_convert_type(_pairs_at(key, places), jnp.uint64)
    low, high = _threefry(*_words(key), _DRAW_COUNTER, places >> 1)
    # As one kernel, a hash and its use are too long a chain for a CPU to overlap particles.
    return stored(jnp.where(places & 1 == 0, low, high), is_heavy=True)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _few_bits(key: jax.Array, size: int, dtype: Any) -> jax.Array:
    if np.dtype(dtype).itemsize == 8 or size == 1:
        return jnp.stack([bits_at(key, index, dtype) for index in range(size)])
    pairs = [_pairs_at(key, jnp.uint32(index)) for index in range(-(-size // 2))]
    return jnp.concatenate(pairs)[:size]


def bits(key: jax.Array, shape: Sequence[int], dtype: Any) -> jax.Array:
    size = math.prod(shape)
    if 1 <= size <= thresholds.MOST_PAIRED_DRAWS:
        return _few_bits(as_key(key), size, np.dtype(dtype)).reshape(shape)
    return bits_at(key, jnp.arange(size, dtype=jnp.uint32), dtype).reshape(shape)


def _even_half(size: int) -> int:
    """At least half of `size`, and even: XLA does not vectorise an odd kernel that it halves."""
    return 2 * -(-size // 4)


def _split_mix(seed: jax.Array, size: int) -> jax.Array:
    """The first outputs of SplitMix64 (Steele, Lea and Flood 2014), by Stafford's 13th mixer."""
    words = seed + jnp.arange(1, size + 1, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)


def cloud_bits(key: jax.Array, size: int, dtype: Any, num_particles: int) -> jax.Array:
    """`bits` for a whole cloud: both words of each hash, or in 64 bits a run that one seeds."""
    if np.dtype(dtype).itemsize == 8:
        return stored(_split_mix(bits_at(key, 0, dtype), size), is_heavy=True)
    if num_particles < thresholds.FEWEST_PAIRED_PARTICLES:
        return bits(key, (size,), dtype)
    return _pairs_at(key, jnp.arange(_even_half(size), dtype=jnp.uint32)).ravel()[:size]


def count_bits(key: jax.Array, shape: Sequence[int], dtype: Any) -> jax.Array:
    """`bits` for counts, whose work is so heavy that other threads are awake to share the hash."""
    if math.prod(shape) != 1 or np.dtype(dtype).itemsize == 8:
        return bits(key, shape, dtype)
    return stored(_threefry(*_words(key), _DRAW_COUNTER, np.uint32(0))[0]).reshape(shape)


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


def to_normal(words: jax.Array) -> jax.Array:
    """Standard normal by inversion; it reaches 6.2 from 32 bits, and 9.1 from 64."""
    return unshared(normal_quantile(to_tail_probability(words), words & 1 == 0))


def uniform(key: jax.Array, shape: Sequence[int] = (), dtype: Any = float) -> jax.Array:
    dtype = jnp.result_type(dtype)
    return to_uniform(bits(key, shape, dtype)).astype(dtype)


def normal(key: jax.Array, shape: Sequence[int] = (), dtype: Any = float) -> jax.Array:
    dtype = jnp.result_type(dtype)
    return to_normal(bits(key, shape, dtype)).astype(dtype)


def to_normal_pair(radial: jax.Array, angular: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two independent normals (Box and Muller 1958); they reach 6.5 from 32 bits, 9.3 from 64."""
    radius = unshared(jnp.sqrt(-2 * ordinary_log(to_tail_probability(radial))))
    angle, quarter = _signed(angular), 2 ** (8 * angular.dtype.itemsize - 2)

    def times_cosine(angle: jax.Array) -> jax.Array:
        complement = (quarter - jnp.abs(angle)).astype(radius.dtype) * (1 / quarter)
        return unshared(radius * quarter_sine(complement))

    return times_cosine(angle - quarter), times_cosine(angle)


@functools.partial(jax.jit, static_argnums=(1, 2))
def cloud_normals(key: jax.Array, size: int, num_particles: int) -> jax.Array:
    """`size` normals for a whole cloud, in about half the time that a key for each would take."""
    if size < thresholds.FEWEST_POLAR_NORMALS:
        return normal(key, (size,))
    words = cloud_bits(key, 2 * _even_half(size), jnp.result_type(float), num_particles)
    return jnp.concatenate(to_normal_pair(*words.reshape(2, -1)))[:size]


def normal_rows(key: jax.Array, num_particles: int, size: int) -> jax.Array:
    """`size` normals for each particle, laid out so that XLA need not transpose few columns."""
    normals = cloud_normals(key, size * num_particles, num_particles)
    if 0 < size <= thresholds.MOST_COLUMNS:
        return jnp.stack(jnp.split(normals, size), axis=1)
    return normals.reshape(num_particles, size)
