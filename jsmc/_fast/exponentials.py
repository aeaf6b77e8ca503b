"""Ways to compute fewer exponentials, which are most of a simple filter's work."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.fusion import stored
from jsmc._fast.special import bounded_exp
from jsmc._tracing.jaxprs import bind, evaluate, rewritten


@jax.custom_jvp
def stored_exp(log_weights: jax.Array) -> jax.Array:
    """The weights, computed once for all their sums and derivatives."""
    # XLA counts a spelled-out exponential as heavy work, and its own as light.
    return stored(bounded_exp(log_weights), is_heavy=log_weights.dtype == jnp.float64)


stored_exp.defjvps(lambda tangent, weights, _: tangent * weights)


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
