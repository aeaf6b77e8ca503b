"""Keep what is missing from an observation out of the values and the derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg
from jsmc._util.trees import PyTree, is_float
from jsmc.gaussian.algebra import Linearization


def stand_ins(inputs: PyTree) -> PyTree:
    """A value that each input does take, and so one that the model accepts; None without floats."""
    if not any(map(is_float, jax.tree.leaves(inputs))):
        return None

    def first_given(leaf: jax.Array) -> jax.Array:
        first = jnp.take_along_axis(leaf, jnp.isnan(leaf).argmin(axis=0)[None], axis=0)[0]
        return jnp.where(jnp.isnan(first), jnp.ones_like(first), first)

    return jax.tree.map(first_given, lax.stop_gradient(inputs))


def as_zero(value: jax.Array, terms: jax.Array) -> jax.Array:
    """`terms`, with zero wherever `value` is missing."""
    return jnp.where(jnp.isnan(value), 0, terms)


def _masked(linear: Linearization, missing: jax.Array) -> Linearization:
    return Linearization(
        jnp.where(missing, 0, linear.center),
        jnp.where(missing[:, None], 0, linear.slope),
        linalg.without(linear.noise, missing),
    )


def observed_part(
    given: Callable[[PyTree], Linearization],
    value: jax.Array,
    u: PyTree,
    stand_in: PyTree,
    dimension: int,
) -> Linearization:
    """``given(u)``, in which each missing component of `value` is an independent unit normal.

    A NaN input spoils reverse-mode derivatives even when it only reaches such components. It is
    replaced by its `stand_in`, provided that this changes nothing that was observed.
    """
    missing, width = jnp.isnan(value), len(value)

    def observed() -> Linearization:
        if stand_in is None:
            return _masked(given(u), missing)
        filled = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), u, stand_in)
        pair = lax.stop_gradient([_masked(given(each), missing) for each in (u, filled)])
        is_harmless = jnp.array(jax.tree.map(jnp.array_equal, *pair)).all()
        chosen = jax.tree.map(lambda a, b: jnp.where(is_harmless, a, b), filled, u)
        return _masked(given(chosen), missing)

    nothing = Linearization(jnp.zeros(width), jnp.zeros((width, dimension)), jnp.eye(width))
    return lax.cond(missing.all(), lambda: nothing, observed)
