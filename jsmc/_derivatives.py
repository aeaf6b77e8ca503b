"""Tools for giving a value the derivative that it ought to have."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jsmc._columns import by_columns, evaluate_by_columns
from jsmc._trees import PyTree, cast_like, flatten, is_float, is_traced, per_row, size, unflattener

# Up to this many inputs, forward mode is the faster, and its memory does not grow with time.
_MOST_FORWARD = 8


def tripwire(value: jax.Array, on_derivative: Callable[[], None]) -> jax.Array:
    """A scalar zero that calls `on_derivative` if `value` is ever differentiated."""

    @jax.custom_jvp
    def zero(value: jax.Array) -> jax.Array:
        return jnp.zeros((), value.dtype)

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        if not isinstance(tangents[0], SymbolicZero):
            on_derivative()
        return zero(*primals), jnp.zeros((), primals[0].dtype)

    zero.defjvp(rule, symbolic_zeros=True)
    return zero(value)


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


def _refuse_second_derivative() -> None:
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
    one = 1 + tripwire(source, _refuse_second_derivative)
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


def _first_order_only(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Reverse mode strips the tripwires inside loops, so the outputs get their own."""

    def guarded(*args: PyTree) -> PyTree:
        outputs = function(*args)
        return graft_tree(outputs, outputs)

    return guarded


def _jvp_by_jacobian(
    function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree, num_particles: int
) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, in a form whose transpose needs no stored trajectory."""
    direction, unflatten = flatten(tangent), unflattener(primal)

    def along(basis: jax.Array) -> tuple[PyTree, list[jax.Array | None]]:
        outputs, slopes = jax.jvp(function, (primal,), (cast_like(unflatten(basis), primal),))
        return outputs, [
            x if x.dtype != jax.dtypes.float0 else None for x in jax.tree.leaves(slopes)
        ]

    jacobian = by_columns(jax.vmap(along, out_axes=(None, 0)), num_particles, keep_rules=False)
    outputs, slopes = jacobian(jnp.eye(len(direction), dtype=direction.dtype))
    direction *= 1 + tripwire(flatten(primal), _refuse_second_derivative)
    leaves, structure = jax.tree.flatten(outputs)
    return outputs, structure.unflatten(
        np.zeros(np.shape(leaf), jax.dtypes.float0)
        if slope is None
        else (per_row(direction, slope) * slope).sum(axis=0).astype(leaf.dtype)
        for leaf, slope in zip(leaves, slopes, strict=True)
    )


def with_derivatives_from(
    plain: Callable[..., PyTree],
    differentiable: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    num_particles: int,
) -> PyTree:
    """``plain(*args)``, differentiated as `differentiable`, which is traced only if needed.

    That gets ``is_forward=True`` where its derivatives will not be transposed.
    """
    traced, shapes = jax.make_jaxpr(plain, return_shape=True)(*args)
    if is_traced(traced.consts):
        # A custom rule cannot see the derivatives of values that a function closes over.
        return _first_order_only(by_columns(differentiable, num_particles))(*args)
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_jvp
    def call(*leaves: Any) -> PyTree:
        outputs = evaluate_by_columns(traced, leaves, num_particles, keep_rules=False)
        return jax.tree.structure(shapes).unflatten(outputs)

    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        active = {
            position: tangent
            for position, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and is_float(primals[position])
        }

        def of_active(values: dict[int, jax.Array], is_forward: bool = False) -> PyTree:
            merged = (values.get(position, leaf) for position, leaf in enumerate(primals))
            return differentiable(*structure.unflatten(merged), is_forward=is_forward)

        start = {position: primals[position] for position in active}
        if 0 < size(start) <= _MOST_FORWARD:
            forward = functools.partial(of_active, is_forward=True)
            return _jvp_by_jacobian(forward, start, active, num_particles)
        return jax.jvp(_first_order_only(by_columns(of_active, num_particles)), (start,), (active,))

    call.defjvp(rule, symbolic_zeros=True)
    return call(*leaves)
