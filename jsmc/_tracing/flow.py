"""Carry facts about values forward through a traced function, its calls, branches and loops."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.extend import core, source_info_util

from jsmc._tracing import formulas, primitives
from jsmc._tracing.formulas import Formula
from jsmc._tracing.jaxprs import num_scan_operands

Fact = TypeVar("Fact")
# The calls that lead to an equation, outermost first, and then the equation itself.
Path = tuple[Any, ...]


class Test(NamedTuple):
    """A comparison of `difference` with zero. `fact` is that of its operands."""

    difference: Formula
    fact: Any


class Value(NamedTuple):
    fact: Any
    formula: Formula
    test: Test | None = None  # of the comparison that this is the outcome of


@contextlib.contextmanager
def _own_frames() -> Iterator[None]:
    """Inside a derivative's rule, JAX would give every equation the frames of the rule's call."""
    # None would keep those frames. Any other false value makes JAX look them up afresh.
    context = source_info_util.user_context(cast(Any, False))
    context.__enter__()
    try:
        yield
    finally:
        context.__exit__(None, None, None)


def trace(function: Callable[..., Any], *args: Any) -> Any:
    """A closed jaxpr that keeps its marks and loops, even while the user has disabled `jit`."""
    with jax.disable_jit(False), _own_frames():
        return jax.make_jaxpr(function)(*args)


def tests_finiteness(equation: Any, operands: Sequence[Value]) -> bool:
    """Whether this only asks if a value is NaN or infinite, which no small change alters."""
    name = primitives.name_of(equation)
    if name not in primitives.EQUALITIES | primitives.ORDERINGS:
        return name == "is_finite"
    first, second = (operand.formula for operand in operands)
    is_infinite = any(x.number is not None and np.isinf(x.number) for x in (first, second))
    return is_infinite or (bool(first.terms) and first.plus(second, -1.0).number == 0)


def marks_invalid(equation: Any, operands: Sequence[Value]) -> bool:
    """Whether this is ``where(is_valid, value, nan)``. Crossing to the NaN is reported anyway."""
    if primitives.name_of(equation) != "select_n" or len(operands) != 3:
        return False
    numbers = (operand.formula.number for operand in operands[1:])
    return any(number is not None and np.isnan(number) for number in numbers)


class Analysis(Generic[Fact]):
    """A forward analysis. Facts must compare equal when they say the same."""

    nothing: Fact

    def __init__(self) -> None:
        self._algebra = formulas.Algebra()

    def join(self, facts: Sequence[Fact]) -> Fact:
        raise NotImplementedError

    def decided_by(self, condition: Fact, fact: Fact) -> Fact:
        """The fact about a value that a branch or a loop's end gives."""
        raise NotImplementedError

    def enters(self, path: Path, operands: Sequence[Value]) -> bool:
        """Whether to follow a call's body, rather than treat it as one operation."""
        raise NotImplementedError

    def apply(self, path: Path, operands: Sequence[Value]) -> list[Fact]:
        """The facts about the outputs of the path's last equation."""
        raise NotImplementedError

    def run(self, traced: Any, arguments: Sequence[Fact], constants: Sequence[Fact]) -> list[Fact]:
        return _facts(self._through(traced, _fresh(arguments), (), constants))

    def _through(
        self, closed: Any, arguments: Sequence[Value], path: Path, constants: Sequence[Fact] = ()
    ) -> list[Value]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        facts = constants or [self.nothing] * len(consts)
        for variable, fact, value in zip(jaxpr.constvars, facts, consts, strict=True):
            known[variable] = Value(fact, formulas.of_constant(value))

        def read(variable: Any) -> Value:
            if isinstance(variable, core.Literal):
                return Value(self.nothing, formulas.of_constant(variable.val))
            return known[variable]

        for equation in jaxpr.eqns:
            outputs = self._equation((*path, equation), [read(x) for x in equation.invars])
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _equation(self, path: Path, operands: list[Value]) -> list[Value]:
        equation = path[-1]
        name, body = primitives.name_of(equation), primitives.body_of(equation)
        if name in ("scan", "while", "cond"):
            return _fresh(getattr(self, f"_{name}")(path, operands))
        if body is not None and self.enters(path, operands):
            return self._through(body, operands, path)
        found = self._algebra.apply(equation, [operand.formula for operand in operands])
        test = None
        if name in primitives.ORDERINGS | primitives.EQUALITIES:
            difference = operands[0].formula.plus(operands[1].formula, -1.0)
            test = Test(difference, self.join(_facts(operands)))
        elif name in ("not", "convert_element_type") or (
            name == "broadcast_in_dim" and not equation.invars[0].aval.shape
        ):
            test = operands[0].test
        pairs = zip(self.apply(path, operands), found, strict=True)
        return [Value(fact, formula, test) for fact, formula in pairs]

    def _settled(self, body: Callable[[list[Fact]], list[Fact]], carry: list[Fact]) -> list[Fact]:
        """The facts that hold after any number of turns, then the others that `body` gives."""
        while True:
            outputs = body(carry)
            grown = [self.join(pair) for pair in zip(carry, outputs, strict=False)]
            if grown == carry:
                return carry + outputs[len(carry) :]
            carry = grown

    def _scan(self, path: Path, operands: list[Value]) -> list[Fact]:
        fixed, carried = num_scan_operands(path[-1])
        rows = _fresh(_facts(operands[fixed + carried :]))

        def body(carry: list[Fact]) -> list[Fact]:
            arguments = operands[:fixed] + _fresh(carry) + rows
            return _facts(self._through(path[-1].params["jaxpr"], arguments, path))

        return self._settled(body, _facts(operands[fixed : fixed + carried]))

    def _while(self, path: Path, operands: list[Value]) -> list[Fact]:
        options = path[-1].params
        tests, fixed = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def body(carry: list[Fact]) -> list[Fact]:
            (goes_on,) = self._through(
                options["cond_jaxpr"], operands[:tests] + _fresh(carry), path
            )
            arguments = operands[tests:fixed] + _fresh(carry)
            outputs = self._through(options["body_jaxpr"], arguments, path)
            return [self.decided_by(goes_on.fact, output.fact) for output in outputs]

        return self._settled(body, _facts(operands[fixed:]))

    def _cond(self, path: Path, operands: list[Value]) -> list[Fact]:
        branches = [self._through(x, operands[1:], path) for x in path[-1].params["branches"]]
        return [
            self.decided_by(operands[0].fact, self.join(_facts(outputs)))
            for outputs in zip(*branches, strict=True)
        ]


def _facts(values: Sequence[Value]) -> list[Any]:
    return [value.fact for value in values]


def _fresh(facts: Sequence[Any]) -> list[Value]:
    return [Value(fact, formulas.unknown()) for fact in facts]
