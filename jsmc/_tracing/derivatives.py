"""Tools for giving a value the derivative that it ought to have."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jsmc._util.promotion import lenient
from jsmc._util.trees import PyTree, is_float


def tripwire(values: list[jax.Array], on_derivative: Callable[[list[int]], None]) -> jax.Array:
    """A scalar zero that tells `on_derivative` the positions of the differentiated `values`."""
    dtype = values[0].dtype

    @jax.custom_jvp
    def zero(*values: jax.Array) -> jax.Array:
        return jnp.zeros((), dtype)

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        if active := [k for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]:
            on_derivative(active)
        return zero(*primals), jnp.zeros((), dtype)

    zero.defjvp(rule, symbolic_zeros=True)
    return zero(*values)


def refuse_derivatives(outcome: PyTree, name: str) -> PyTree:
    """`outcome`, which raises if it is differentiated."""

    @jax.custom_jvp
    def unchanged(leaf: jax.Array) -> jax.Array:
        return leaf

    @unchanged.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(
            f"jsmc.{name} has no derivative: autodiff would miss its resampling. Differentiate "
            "log_likelihood or particle_filter, or wrap the arguments in jax.lax.stop_gradient."
        )

    return jax.tree.map(lambda leaf: unchanged(leaf) if is_float(leaf) else leaf, outcome)


def refuse_second_derivative(_: list[int]) -> None:
    raise NotImplementedError(
        "jsmc estimates first derivatives only: differentiating its gradient would give a wrong "
        "Hessian. Use the information or the covariance that jsmc.fit returns."
    )


@jax.custom_jvp
def graft(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, with the first derivative of `source`. Second derivatives are refused."""
    # Under vmap, the value must be batched whenever its derivative is.
    return jnp.where(True, value, source.astype(value.dtype))


@graft.defjvp
def _graft_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, source = primals
    one = 1 + tripwire([source], refuse_second_derivative)
    return graft(value, source), (tangents[1] * one).astype(value.dtype)


def derivative_of(source: Any) -> jax.Array:
    """Zero, with the first derivative of `source`."""
    source = jnp.asarray(source, float)
    return graft(jnp.zeros_like(source), source)


def graft_tree(values: PyTree, sources: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: graft(a, b) if is_float(a) else a, values, sources)


@jax.custom_jvp
def without_derivative(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, whose derivative is NaN wherever `source` has one: unknown, rather than zero."""
    return value


@without_derivative.defjvp
def _without_derivative_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return primals[0], (tangents[0] + tangents[1].sum().astype(primals[0].dtype)) * jnp.nan


def implicit(rule: Callable[..., PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    """A function of ``(inputs, value)`` that gives `value` its derivative in `inputs`.

    ``rule(value, inputs_at, point, direction)`` returns the tangent. `point` and `direction` cover
    only the leaves that are differentiated, and `inputs_at` makes the inputs from such a point.
    """

    @jax.custom_jvp
    def attached(inputs: PyTree, value: PyTree) -> PyTree:
        return value

    @lenient
    def jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals[0])
        direction = {
            position: tangent
            for position, tangent in enumerate(structure.flatten_up_to(tangents[0]))
            if not isinstance(tangent, SymbolicZero) and is_float(leaves[position])
        }

        def inputs_at(point: dict[int, Any]) -> PyTree:
            return structure.unflatten(point.get(k, leaf) for k, leaf in enumerate(leaves))

        value = attached(*primals)
        return value, rule(value, inputs_at, {k: leaves[k] for k in direction}, direction)

    attached.defjvp(jvp, symbolic_zeros=True)
    return attached
