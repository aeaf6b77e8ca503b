"""Run a traced function again, with some of its operations replaced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core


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


def with_exponentials_cancelled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with ``log(exp(a))`` as ``a`` and ``b / exp(a)`` as ``b * exp(-a)``.

    XLA does the same, but only after differentiation. The derivative of a log-density whose
    scale is an exponential then takes three of them, where that of its value would do.
    """

    def run(traced: Any, operands: Sequence[Any]) -> list[Any]:
        exponents: dict[int, Any] = {}

        def apply(equation: Any, values: list[Any]) -> Any:
            name = equation.primitive.name
            if name == "exp" and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
                exponents[id(equation.outvars[0])] = values[0]
            if name not in ("log", "div") or id(equation.invars[-1]) not in exponents:
                return bind(equation, values)
            exponent = exponents[id(equation.invars[-1])]
            return exponent if name == "log" else lax.mul(values[0], lax.exp(lax.neg(exponent)))

        return evaluate(traced, operands, apply)

    return rewritten(function, run)
