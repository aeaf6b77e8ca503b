"""Keep batches of matrices from reaching jaxlib's LAPACK calls, which can then wait for ever.

Such a call splits its batch over XLA's pool, and waits on a thread of that pool. As many at once as
there are threads never end, and one program can make them. So a computation that factorises
matrices is held in a primitive, which stays whole under every later transformation. When that is
lowered for a CPU, each batched call becomes a loop over single matrices.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jsmc._util.promotion import lenient

# Later versions take a batch's matrices in turn themselves.
_CAN_HANG = tuple(map(int, jaxlib.__version__.split(".")[:3])) < (0, 11, 2)
_FACTORISATIONS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)

_held, _looped = core.Primitive("jsmc_lapack"), core.Primitive("jsmc_each_matrix")
_held.multiple_results = True


def _factorises(jaxpr: Any) -> bool:
    """Other than inside `_held`, whose own jaxpr is hidden in a function."""
    return any(
        equation.primitive.name in _FACTORISATIONS
        or any(map(_factorises, _inner_jaxprs(tuple(equation.params.values()))))
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


def _inner_jaxprs(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [inner for part in value for inner in _inner_jaxprs(part)]
    return [value] if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else []


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with its LAPACK calls made on one matrix at a time. Call it under `jit`."""
    if not _CAN_HANG:
        return function

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **options), return_shape=True)()

        def run(*constants: Any) -> list[Any]:
            return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, constants))()

        found = _hold(run, traced.consts) if _factorises(traced) else run(*traced.consts)
        return jax.tree.structure(shapes).unflatten(found)

    return call


def _hold(function: Callable[..., Sequence[Any]], operands: Sequence[Any]) -> list[Any]:
    traced = jax.make_jaxpr(lenient(function))(*operands)
    return _held.bind(*operands, run=core.jaxpr_as_fun(traced), traced=lambda: traced)


def _replaced(values: Sequence[Any], changes: dict[int, Any]) -> list[Any]:
    return [changes.get(position, value) for position, value in enumerate(values)]


def _jvp(primals: Any, tangents: Any, *, run: Any, traced: Any) -> tuple[list[Any], list[Any]]:
    """The tangents get a call of their own, so that reverse mode can leave it for later."""
    active = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    outputs, count = _held.bind(*primals, run=run, traced=traced), len(primals)
    moving = [k for k, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def slopes(*operands: Any) -> list[Any]:
        def of_active(values: dict[int, Any]) -> list[Any]:
            found = run(*_replaced(operands[:count], values))
            return [found[k] for k in moving]

        direction = dict(zip(active, operands[count:], strict=True))
        return jax.jvp(of_active, ({k: operands[k] for k in active},), (direction,))[1]  # type: ignore[no-any-return]

    found = _hold(slopes, [*primals, *(tangents[k] for k in active)])
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, _replaced(zeros, dict(zip(moving, found, strict=True)))


def _transpose(cotangents: Any, *operands: Any, run: Any, traced: Any) -> list[Any]:
    linear = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    # Leaving the zeros out keeps a NaN derivative of an unused output out of the result.
    given = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    known = _replaced(operands, {k: ad.zeros_like_aval(operands[k].aval) for k in linear})

    def pulled_back(*values: Any) -> list[Any]:
        def of_linear(*changes: Any) -> list[Any]:
            found = run(*_replaced(values[: len(known)], dict(zip(linear, changes, strict=True))))
            return [found[k] for k in given]

        return jax.vjp(of_linear, *(values[k] for k in linear))[1]([*values[len(known) :]])  # type: ignore[no-any-return]

    found = _hold(pulled_back, [*known, *(cotangents[k] for k in given)])
    return _replaced([None] * len(operands), dict(zip(linear, found, strict=True)))


def _batch(operands: Any, axes: Any, *, run: Any, traced: Any) -> tuple[list[Any], list[int]]:
    outputs = _hold(jax.vmap(run, tuple(axes)), operands)
    return outputs, [0] * len(outputs)


def _with_loops(value: Any) -> Any:
    """A jaxpr, or any other option of an operation, with each batched call made `_looped`."""
    if not any(map(_factorises, _inner_jaxprs(value))):
        return value
    if isinstance(value, tuple):
        parts = map(_with_loops, value)
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if isinstance(value, core.ClosedJaxpr):
        return core.ClosedJaxpr(_with_loops(value.jaxpr), value.consts)

    def changed(equation: Any) -> Any:
        if equation.primitive.name not in _FACTORISATIONS:
            return equation.replace(params={k: _with_loops(x) for k, x in equation.params.items()})
        return equation.replace(primitive=_looped, params={"equation": lambda: equation})

    return value.replace(eqns=[changed(equation) for equation in value.eqns])


def _each_matrix(*operands: Any, equation: Any) -> list[Any]:
    primitive, options = equation().primitive, equation().params
    batch = max((operand.shape for operand in operands), key=len)[:-2]

    def of_one(matrices: Sequence[Any]) -> list[Any]:
        found = primitive.bind(*matrices, **options)
        return found if primitive.multiple_results else [found]  # type: ignore[no-any-return]

    if math.prod(batch) <= 1:
        return of_one(operands)
    rows = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
    return [found.reshape(batch + found.shape[1:]) for found in lax.map(of_one, rows)]


def _lowering(change: Callable[[Any], Any]) -> Any:
    def evaluate(*operands: Any, run: Any, traced: Any) -> list[Any]:
        return core.jaxpr_as_fun(change(traced()))(*operands)

    return mlir.lower_fun(lenient(evaluate), multiple_results=True)


_held.def_impl(lambda *operands, run, traced: run(*operands))
_held.def_effectful_abstract_eval(lambda *_, run, traced: (traced().out_avals, traced().effects))
ad.primitive_jvps[_held], ad.primitive_transposes[_held] = _jvp, _transpose
batching.primitive_batchers[_held] = _batch
mlir.register_lowering(_held, _lowering(lambda traced: traced))
mlir.register_lowering(_held, _lowering(_with_loops), platform="cpu")

_looped.multiple_results = True
_looped.def_abstract_eval(lambda *_, equation: [output.aval for output in equation().outvars])
mlir.register_lowering(_looped, mlir.lower_fun(_each_matrix, multiple_results=True))
