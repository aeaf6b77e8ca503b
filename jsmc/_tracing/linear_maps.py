"""A derivative that reverse mode can still transpose after `vmap`.

Under ``grad(vmap(f))``, JAX runs a custom rule of `f` first, then batches it, then transposes it.
But a batched branch cannot be transposed. This primitive holds the linear part of such a rule
whole, and batches its transpose instead.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jsmc._tracing.derivatives import refuse_second_derivative
from jsmc._util.promotion import lenient
from jsmc._util.trees import PyTree, is_float


# JAX refers weakly to whatever is callable among an operation's options, so a tuple will not do.
@dataclasses.dataclass(frozen=True)
class _Map:
    """A function of residuals, and linearly of tangents, which follow them among the operands."""

    apply: Callable[..., list[Any]]  # (residuals, tangents) -> outputs
    transpose: Callable[..., list[Any]]  # (residuals, cotangents by output's position) -> tangents
    num_residuals: int

    def __call__(self, *operands: Any) -> list[Any]:
        return self.apply(operands[: self.num_residuals], operands[self.num_residuals :])


_linear = core.Primitive("jsmc_linear_map")
_linear.multiple_results = True


@lenient
def _evaluate(*operands: Any, function: _Map, outputs: Any) -> list[Any]:
    return function(*operands)


@lenient
def _transpose(cotangents: Any, *operands: Any, function: _Map, outputs: Any) -> list[Any]:
    # Leaving the zeros out keeps a NaN derivative of an unused output out of the result.
    given = {k: x for k, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}
    count = function.num_residuals
    pairs = zip(operands[count:], function.transpose(operands[:count], given), strict=True)
    return [None] * count + [x if ad.is_undefined_primal(operand) else None for operand, x in pairs]


@lenient
def _batch(operands: Any, axes: Any, *, function: _Map, outputs: Any) -> tuple[Any, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = function.num_residuals
    tangents = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[count:], axes[count:], strict=True)
    ]
    over_rows = functools.partial(jax.vmap, in_axes=(tuple(axes[:count]), 0), axis_size=size)
    batched = _Map(over_rows(function.apply), over_rows(function.transpose), count)
    outputs = tuple(core.unmapped_aval(size, 0, output) for output in outputs)
    found = _linear.bind(*operands[:count], *tangents, function=batched, outputs=outputs)
    return found, [0] * len(outputs)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, function, outputs: outputs)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = lambda *_, **__: refuse_second_derivative([])
batching.primitive_batchers[_linear] = _batch


def transposable_jvp(
    function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree
) -> tuple[PyTree, list[jax.Array | None]]:
    """`jax.jvp`, with the tangents of the outputs' leaves in a list, and None for an integer's."""
    outputs, derivative = jax.linearize(function, primal)
    tangents, structure = jax.tree.flatten(tangent)
    is_moving = [is_float(leaf) for leaf in jax.tree.leaves(outputs)]

    def moving(*tangents: jax.Array) -> list[jax.Array]:
        found = jax.tree.leaves(derivative(structure.unflatten(tangents)))
        return [leaf for leaf, is_kept in zip(found, is_moving, strict=True) if is_kept]

    traced = jax.make_jaxpr(moving)(*tangents)
    jaxpr, shapes = traced.jaxpr, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in traced.in_avals]

    def apply(residuals: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, residuals))(*tangents)

    def transpose(residuals: Sequence[Any], cotangents: dict[int, Any]) -> list[Any]:
        def used(*tangents: Any) -> dict[int, Any]:
            return {k: x for k, x in enumerate(apply(residuals, tangents)) if k in cotangents}

        return list(jax.linear_transpose(used, *shapes)(cotangents))

    whole, kinds = _Map(apply, transpose, len(traced.consts)), tuple(traced.out_avals)
    found = iter(_linear.bind(*traced.consts, *tangents, function=whole, outputs=kinds))
    return outputs, [next(found) if is_kept else None for is_kept in is_moving]
