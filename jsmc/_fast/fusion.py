"""Boundaries between the kernels that XLA makes for a CPU. Elsewhere they are the identity.

They are one linear primitive, so they hold in derivatives too, and see a batch at its full size.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jsmc._fast import thresholds
from jsmc._util.promotion import lenient

KERNEL_END = "jsmc_kernel_end"


def _scatter_nothing(values: jax.Array) -> jax.Array:
    """JAX 0.10 fuses through `lax.optimization_barrier` on a CPU, but never through a scatter."""
    # XLA fuses a scatter to one index, and spends a kernel on equal or ascending constants.
    outside = jnp.array([[length + k for length in values.shape] for k in (1, 0)])
    axes = tuple(range(values.ndim))
    numbers = lax.ScatterDimensionNumbers((), axes, axes)
    return lax.scatter(values, outside, jnp.array([1, 0], values.dtype), numbers, mode="drop")


@lenient
def _on_cpu(values: jax.Array, *, is_stored: bool, is_heavy: bool) -> jax.Array:
    if not jnp.issubdtype(values.dtype, jnp.number) or any(jax.typeof(values).sharding.spec):
        return values
    is_pairs = values.shape[1:] == (2,)  # both words of a hash, for the work of one
    if is_heavy and (len(values) if is_pairs else values.size) in thresholds.UNSHARED_SIZES:
        # One thread writes a slice in place. XLA would turn a write into bare zeros into a padding.
        shape, corner = list(values.shape), (0,) * values.ndim
        shape[shape.index(max(shape))] += 1
        room = lax.optimization_barrier(jnp.zeros(shape, values.dtype))
        room = _scatter_nothing(lax.dynamic_update_slice(room, values, corner))
        return lax.slice(room, corner, values.shape)
    return (
        _scatter_nothing(values)
        if is_stored and values.size >= thresholds.FEWEST_STORED
        else values
    )


_end = Primitive(KERNEL_END)
_end.def_impl(lambda values, **_: values)
_end.def_abstract_eval(lambda values, **_: values)
ad.deflinear2(_end, lambda cotangent, _, **kind: [_end.bind(cotangent, **kind)])
batching.defvectorized(_end)
mlir.register_lowering(_end, lambda _, values, **__: [values])
mlir.register_lowering(_end, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")


def stored(values: jax.Array, *, is_heavy: bool = False) -> jax.Array:
    """`values`, computed once into memory and not again within each of their uses."""
    return _end.bind(values, is_stored=True, is_heavy=is_heavy)


def unshared(values: jax.Array) -> jax.Array:
    """The end of heavy work, which is `stored` only where that keeps it on one thread."""
    return _end.bind(values, is_stored=False, is_heavy=True)


def zero_after(value: jax.Array) -> jax.Array:
    """A uint32 zero that XLA cannot fold, so that work which uses it waits for integer `value`."""
    return 1 - jnp.minimum(value.astype(jnp.uint32) | 1, 1)


def batched_like(tree: Any, words: jax.Array) -> Any:
    """`tree`, batched under `vmap` whenever the unsigned `words` are.

    A loop whose carry starts unbatched is traced once more, to find out that it is not.
    """
    true = words[0] >= 0
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, leaf), tree)
