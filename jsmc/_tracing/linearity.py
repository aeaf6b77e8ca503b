"""Prove from a traced function that it is constant, or affine, in its argument."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._tracing import flow, primitives, sources
from jsmc._tracing.flow import Path, Value


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    UNKNOWN = 2


def _is_interpolation(equation: Any) -> bool:
    return sources.jax_function(equation) == primitives.INTERPOLATION and len(equation.invars) == 3


def _linear_operands(name: str, equation: Any, varying: set[int]) -> bool:
    """Whether the primitive is listed as linear in the `varying` operands together."""
    if _is_interpolation(equation):
        return min(varying) >= 2  # the heights
    if name == "select_n":
        return 0 not in varying
    if name == "integer_pow":
        return equation.params["y"] == 1
    if name == "custom_linear_solve":
        return min(varying) >= sum(equation.params["const_lengths"])
    if name in primitives.PRODUCTS:
        return len(varying) == 1
    return name in primitives.LINEAR or varying <= primitives.LINEAR_IN.get(name, set())


class _Linearity(flow.Analysis[Degree]):
    nothing = Degree.CONSTANT

    def join(self, facts: Sequence[Degree]) -> Degree:
        return max(facts, default=Degree.CONSTANT)

    def decided_by(self, condition: Degree, fact: Degree) -> Degree:
        return Degree.UNKNOWN if condition else fact

    def enters(self, path: Path, operands: Sequence[Value]) -> bool:
        return any(operand.fact for operand in operands) and not _is_interpolation(path[-1])

    def apply(self, path: Path, operands: Sequence[Value]) -> list[Degree]:
        equation, degrees = path[-1], [operand.fact for operand in operands]
        if flow.marks_invalid(equation, operands):
            degrees[0] = Degree.CONSTANT
        varying = {place for place, degree in enumerate(degrees) if degree}
        if not varying or flow.tests_finiteness(equation, operands):
            return [Degree.CONSTANT] * len(equation.outvars)
        is_linear = _linear_operands(primitives.name_of(equation), equation, varying)
        return [
            self.join(degrees)
            if is_linear and jnp.issubdtype(output.aval.dtype, jnp.inexact)
            else Degree.UNKNOWN
            for output in equation.outvars
        ]


def _degree(function: Callable[[Any], Any], argument: Any) -> Degree:
    analysis, seeds = _Linearity(), [Degree.AFFINE] * len(jax.tree.leaves(argument))
    return analysis.join(analysis.run(flow.trace(function, argument), seeds, ()))


def depends_on_argument(function: Callable[[Any], Any], argument: Any) -> bool:
    """False only if the function is shown to be constant."""
    return _degree(function, argument) != Degree.CONSTANT


def is_affine(function: Callable[[Any], Any], argument: Any) -> bool:
    """True only if the function is shown to be affine."""
    return _degree(function, argument) != Degree.UNKNOWN
