"""Run the plain filter for a value, and the cheaper mode of autodiff for its derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jsmc._fast import thresholds
from jsmc._fast.columns import by_columns, evaluate_by_columns
from jsmc._fast.lapack import unbatched
from jsmc._fast.programs import in_full_precision
from jsmc._tracing.derivatives import graft_tree, refuse_second_derivative, tripwire
from jsmc._tracing.linear_maps import transposable_jvp
from jsmc._tracing.primitives import REVERSE_ONLY, uses
from jsmc._util.promotion import lenient
from jsmc._util.trees import (
    PyTree,
    cast_like,
    flatten,
    is_float,
    is_traced,
    per_row,
    size,
    unflattener,
)


def _first_order_only(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Reverse mode strips the tripwires inside loops, so the outputs get their own."""

    def guarded(*args: PyTree) -> PyTree:
        outputs = function(*args)
        return graft_tree(outputs, outputs)

    return guarded


def _jvp_by_jacobian(
    function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree, num_particles: int
) -> tuple[PyTree, list[jax.Array | None]]:
    """As `transposable_jvp`, in a form whose transpose needs no stored trajectory."""
    direction, unflatten = flatten(tangent), unflattener(primal)

    def along(basis: jax.Array) -> tuple[PyTree, list[jax.Array | None]]:
        outputs, slopes = jax.jvp(function, (primal,), (cast_like(unflatten(basis), primal),))
        return outputs, [
            x if x.dtype != jax.dtypes.float0 else None for x in jax.tree.leaves(slopes)
        ]

    jacobian = by_columns(jax.vmap(along, out_axes=(None, 0)), num_particles, keep_rules=False)
    outputs, slopes = unbatched(jacobian)(jnp.eye(len(direction), dtype=direction.dtype))
    direction *= 1 + tripwire([flatten(primal)], refuse_second_derivative)
    return outputs, [
        None if x is None else (per_row(direction, x) * x).sum(axis=0).astype(x.dtype)
        for x in slopes
    ]


def with_derivatives(
    run: Callable[..., PyTree], args: tuple[PyTree, ...], num_particles: int
) -> PyTree:
    """``run(*args, mode=None)``, differentiated as it is under the mode "forward" or "reverse".

    Those are traced only if needed. Derivatives of the first will not be transposed.
    """
    # JAX calls the rule below with the mesh set, even if empty, and only then reuses these traces.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        traced, shapes = jax.make_jaxpr(functools.partial(run, mode=None), return_shape=True)(*args)
    if is_traced(traced.consts):
        # A custom rule cannot see the derivatives of values that a function closes over.
        reverse = functools.partial(run, mode="reverse")
        return _first_order_only(by_columns(reverse, num_particles))(*args)
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_jvp
    def call(*leaves: Any) -> PyTree:
        outputs = evaluate_by_columns(traced, leaves, num_particles, keep_rules=False)
        return jax.tree.structure(shapes).unflatten(outputs)

    @lenient
    @in_full_precision
    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        active = {
            position: tangent
            for position, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and is_float(primals[position])
        }

        def of_active(values: dict[int, jax.Array], mode: str = "reverse") -> PyTree:
            merged = (values.get(position, leaf) for position, leaf in enumerate(primals))
            return run(*structure.unflatten(merged), mode=mode)

        start = {position: primals[position] for position in active}
        if 0 < size(start) <= thresholds.MOST_FORWARD_INPUTS and not uses(traced, REVERSE_ONLY):
            forward = functools.partial(of_active, mode="forward")
            outputs, slopes = _jvp_by_jacobian(forward, start, active, num_particles)
        else:
            reverse = _first_order_only(unbatched(by_columns(of_active, num_particles)))
            outputs, slopes = transposable_jvp(reverse, start, active)
        leaves, layout = jax.tree.flatten(outputs)
        return outputs, layout.unflatten(
            np.zeros(np.shape(leaf), jax.dtypes.float0) if slope is None else slope
            for leaf, slope in zip(leaves, slopes, strict=True)
        )

    call.defjvp(rule, symbolic_zeros=True)
    return call(*leaves)


def value_and_grad(function: Callable[[jax.Array], Any], point: jax.Array) -> Any:
    """`jax.value_and_grad` with auxiliary outputs, for a function that runs no particles."""
    is_small = len(point) <= thresholds.MOST_FORWARD_INPUTS_WITHOUT_PARTICLES
    if not is_small or uses(jax.make_jaxpr(function)(point), REVERSE_ONLY):
        return jax.value_and_grad(function, has_aux=True)(point)

    def twice(point: jax.Array) -> Any:
        outputs = function(point)
        return outputs[0], outputs

    return jax.jacfwd(twice, has_aux=True)(point)[::-1]
