"""Run a traced function again, with some of its operations replaced."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jsmc._util.trees import is_float, is_traced


def bind(equation: Any, operands: Sequence[Any], **changes: Any) -> Any:
    """The equation's operation on other operands, with `changes` to its options."""
    options = equation.primitive.get_bind_params(equation.params | changes)
    functions, options = options if isinstance(options, tuple) else ((), options)
    with equation.ctx.manager:
        return equation.primitive.bind(*functions, *operands, **options)


def evaluate(jaxpr: Any, operands: Sequence[Any], apply: Callable[..., Any]) -> list[Any]:
    """The jaxpr's outputs, with ``apply(equation, operands)`` in the place of `bind`."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(inner.invars, operands, strict=True))
    known.update(zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in inner.eqns:
        outputs = apply(equation, [read(variable) for variable in equation.invars])
        if not equation.primitive.multiple_results:
            outputs = [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in inner.outvars]


def rewritten(function: Callable[..., Any], run: Callable[..., list[Any]]) -> Callable[..., Any]:
    """`function`, traced and then evaluated by ``run(jaxpr, operands)``."""

    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.structure(shapes).unflatten(run(traced, jax.tree.leaves(args)))

    return call


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Trace:
    jaxpr: Any
    outputs: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that replays its trace. Traced values that it closed over are leaves of it."""

    trace: _Trace
    closed_over: list[Any]

    def __call__(self, *args: Any) -> Any:
        operands = [*self.closed_over, *jax.tree.leaves(args)]
        return self.trace.outputs.unflatten(core.jaxpr_as_fun(self.trace.jaxpr)(*operands))


def trace_once(function: Callable[..., Any], *args: Any) -> Traced:
    """`function`, for arguments like `args`.

    Its nested `jit` calls are spelled out, as each derivative would trace every one of them again.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    places = [k for k, value in enumerate(traced.consts) if isinstance(value, jax.core.Tracer)]

    def spelled_out(equation: Any, operands: list[Any]) -> Any:
        if equation.primitive.name != "jit":
            return bind(equation, operands)
        return evaluate(equation.params["jaxpr"], operands, spelled_out)

    def run(closed_over: list[Any], operands: list[Any]) -> list[Any]:
        given = dict(zip(places, closed_over, strict=True))
        constants = [given.get(k, value) for k, value in enumerate(traced.consts)]
        return evaluate(core.ClosedJaxpr(traced.jaxpr, constants), operands, spelled_out)

    closed_over = [traced.consts[k] for k in places]
    flat = jax.make_jaxpr(run)(closed_over, jax.tree.leaves(args))
    return Traced(_Trace(flat, jax.tree.structure(shapes)), closed_over)


def num_scan_operands(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    body = equation.params["jaxpr"]
    body = getattr(body, "jaxpr", body)

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unsliced(equation.outvars, body.outvars)
    return unsliced(equation.invars, body.invars) - carried, carried


def at_generic_values(function: Callable[..., Any], *args: Any) -> Any:
    """The function's one output, now, with arbitrary values for `args` and all else that is traced.

    The values are valid as probabilities, scales and covariances. What is zero for them is zero by
    the function's structure.
    """
    traced, rng = jax.make_jaxpr(function)(*args), np.random.default_rng(0)

    def generic(value: Any) -> Any:
        kind = jax.typeof(value)
        if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
            return jnp.broadcast_to(jax.random.key(0), kind.shape)
        if kind.ndim >= 2 and kind.shape[-1] == kind.shape[-2]:
            return np.broadcast_to(0.1 + 0.5 * np.eye(kind.shape[-1]), kind.shape).astype(
                kind.dtype
            )
        return np.asarray(rng.uniform(0.3, 0.7, kind.shape)).astype(kind.dtype)

    def run(constants: list[Any], operands: list[Any]) -> Any:
        return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, constants))(*operands)[0]

    with jax.ensure_compile_time_eval():
        constants = [generic(x) if isinstance(x, jax.core.Tracer) else x for x in traced.consts]
        return jax.jit(run)(constants, [generic(leaf) for leaf in jax.tree.leaves(args)])


def read_inputs(function: Callable[..., Any], *arrays: Any) -> list[bool]:
    """Whether each of `arrays` may reach an output. A call or a loop reads all that it is given."""
    jaxpr = jax.make_jaxpr(function)(*arrays).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(variable) in needed for variable in jaxpr.invars]


def has_infinite_constant(jaxpr: Any) -> bool:
    """Among its literals and the arrays that it closes over, at any depth."""
    equations = getattr(jaxpr, "jaxpr", jaxpr).eqns
    values = [x.val for each in equations for x in each.invars if isinstance(x, core.Literal)]
    values += getattr(jaxpr, "consts", ())
    options = [x for each in equations for x in jax.tree.leaves(dict(each.params))]
    return any(
        is_float(value) and not is_traced(value) and np.isinf(np.asarray(value)).any()
        for value in values
    ) or any(
        has_infinite_constant(x) for x in options if isinstance(x, core.Jaxpr | core.ClosedJaxpr)
    )
