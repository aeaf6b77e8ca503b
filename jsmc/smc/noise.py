"""Where a step's randomness comes from: a key for each particle, or normals for the whole cloud."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc.smc import quasi_random
from jsmc.smc.specification import Specification
from jsmc.smc.state import State

# Far from the small indices by which distributions split a particle's stream.
_RESAMPLING_STREAM, _SPARE_STREAM = 2**31, 2**31 + 1


class StepKeys(NamedTuple):
    move: jax.Array
    resampling_words: jax.Array
    spare: jax.Array


def _split(key: jax.Array) -> jax.Array:
    keys = key, random.substream(key, _RESAMPLING_STREAM), random.substream(key, _SPARE_STREAM)
    return jnp.stack([jax.random.key_data(key) for key in keys])


def next_words(state: State) -> jax.Array:
    """The words of the keys of the step that follows `state`."""
    return _split(random.fold(random.from_words(state.key_data), state.num_steps))


def coming_words(state: State, num_steps: int) -> jax.Array:
    """`next_words` for each of the coming steps, hashed at once and outside their loop."""
    steps = state.num_steps + jnp.arange(num_steps, dtype=jnp.int32)
    return jax.vmap(_split)(random.hashed(random.from_words(state.key_data), steps))


def step_keys(words: jax.Array) -> StepKeys:
    return StepKeys(random.from_words(words[0]), words[1], random.from_words(words[2]))


def sources(spec: Specification, key: jax.Array, size: int | None) -> jax.Array:
    """For each particle, `size` standard normals; or a key, if `size` is None or too large."""
    if size is not None and spec.quasi_random:
        return quasi_random.normal_points(key, spec.num_particles, size)
    if size is None or size * spec.local_size > random.STREAM_LENGTH // 2:
        return random.particle_keys(key, spec.indices())
    if spec.axis_name is not None:
        key = random.particle_key(key, lax.axis_index(spec.axis_name))
    return random.normal_rows(key, spec.local_size, size)
