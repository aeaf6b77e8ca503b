"""A boundary between the kernels that XLA makes for a CPU."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

# Below this, another kernel costs more than the work that it saves.
_FEWEST_STORED = 256


def _scatter_nothing(integers: jax.Array) -> jax.Array:
    # XLA fuses a scatter to one index, and spends a kernel on equal or ascending constants.
    # These are built from scalars, as `custom_vmap` fails on an array that it closes over.
    outside = jnp.stack([jnp.stack([length + k for length in integers.shape]) for k in (1, 0)])
    updates = jnp.stack([1, 0], dtype=integers.dtype)
    axes = tuple(range(integers.ndim))
    numbers = lax.ScatterDimensionNumbers((), axes, axes)
    return lax.scatter(integers, outside, updates, numbers, mode="drop")


@custom_vmap
def stored(integers: jax.Array) -> jax.Array:
    """`integers`, computed once into memory and not again within each of their uses.

    JAX 0.10 fuses through `lax.optimization_barrier` on a CPU, but never through a scatter.
    """
    if integers.size < _FEWEST_STORED:
        return integers
    return lax.platform_dependent(integers, cpu=_scatter_nothing, default=lambda same: same)


@stored.def_vmap
def _stored_batch(size: int, is_batched: list[bool], integers: jax.Array) -> tuple[jax.Array, bool]:
    return stored(integers), is_batched[0]
