"""Read off a traced function where its outputs may jump as its inputs change.

Autodiff takes a comparison or a rounding for a constant. That is the usual way for a likelihood's
gradient to be wrong without any sign of it. So an operation counts as continuous only if it is
listed as such, or is shown to choose between formulas that agree where the choice changes.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._tracing import flow, marks, primitives, sources
from jsmc._tracing.flow import Path, Value

_OPAQUE_MARKS = marks.SMOOTH, marks.BOUNDARY, marks.UNSEEN, marks.EDGE


class Jump(NamedTuple):
    """A place where the outputs may be discontinuous.

    Attributes:
        inputs: The positions of those that reach it.
        is_certain: Whether it is a discrete draw or a support's edge, and so no mere kink.
        operation: The primitive's name.
        location: The line of the user's code, if it is known.
        hidden: Those of `inputs` that reach the outputs through jumps alone.
    """

    inputs: frozenset[int]
    is_certain: bool
    operation: str
    location: str | None
    hidden: frozenset[int]


class _Dependence(NamedTuple):
    inputs: frozenset[int] = frozenset()  # those that reach the value continuously
    draws: frozenset[Hashable] = frozenset()  # likewise
    jumps: frozenset[Hashable] = frozenset()  # the places through which others reach it
    has_plateaus: bool = False  # whether it may be constant over a region of those inputs
    has_edge: bool = False  # whether it turns NaN beyond some value of them, as a logarithm does


class _Place(NamedTuple):
    path: Path
    reached_by: _Dependence
    is_marked: bool


def _identity(path: Path) -> Hashable:
    return tuple(map(id, path))


def _is_inexact(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact)


def _is_continuous_interpolation(equation: Any, operands: Sequence[Value]) -> bool:
    """`jnp.interp` jumps at an edge with `left` or `right`, and at a repeated knot."""
    if sources.jax_function(equation) != primitives.INTERPOLATION:
        return False
    names = sources.argument_names(equation)
    if names is None or {"left", "right"} & set(names):
        return False
    knots = operands[1].formula
    return bool(knots.terms or (knots.constant.ndim == 1 and np.diff(knots.constant).all()))


class _Continuity(flow.Analysis[_Dependence]):
    nothing = _Dependence()

    def __init__(self) -> None:
        super().__init__()
        self.places: dict[Hashable, _Place] = {}
        self.stored = self.nothing  # what went into mutable arrays, which are not followed

    def join(self, facts: Sequence[_Dependence]) -> _Dependence:
        facts = [fact for fact in facts if fact is not self.nothing]
        if len(facts) <= 1:
            return facts[0] if facts else self.nothing
        inputs, draws, jumps, plateaus, edges = zip(*facts, strict=True)
        union = frozenset().union
        # A root that has become a draw's scale is a parameter's, and a law checks those.
        has_edge = any(edges) and not any(x.draws and not x.has_edge for x in facts)
        return _Dependence(union(*inputs), union(*draws), union(*jumps), any(plateaus), has_edge)

    def decided_by(self, condition: _Dependence, fact: _Dependence) -> _Dependence:
        return self.join([_Dependence(jumps=condition.jumps), fact])

    def enters(self, path: Path, operands: Sequence[Value]) -> bool:
        equation = path[-1]
        return not (
            primitives.name_of(equation) in primitives.CUSTOM_DERIVATIVES
            or equation.params.get("name") in _OPAQUE_MARKS
            or sources.jax_function(equation) == primitives.SIGNED_DETERMINANT
            or _is_continuous_interpolation(equation, operands)
        )

    def _after_jump(self, path: Path, fact: _Dependence, is_marked: bool = False) -> _Dependence:
        if fact.inputs and sources.is_in_jax(path, primitives.CONTINUOUS_IN_JAX):
            return _Dependence(jumps=fact.jumps)
        return self._jumped(path, fact, is_marked)

    def _jumped(self, path: Path, fact: _Dependence, is_marked: bool = False) -> _Dependence:
        if not fact.inputs:
            return _Dependence(jumps=fact.jumps)
        name = _identity(path)
        earlier = self.places[name].reached_by if name in self.places else self.nothing
        self.places[name] = _Place(path, self.join([earlier, fact]), is_marked)
        return _Dependence(jumps=fact.jumps | {name})

    def apply(self, path: Path, operands: Sequence[Value]) -> list[_Dependence]:
        equation = path[-1]
        name, mark = primitives.name_of(equation), equation.params.get("name")
        fact = self.join(_without_harmless_test(equation, operands))
        if mark == marks.UNSEEN:
            return [self.nothing] * len(equation.outvars)
        if mark == marks.BOUNDARY:
            return [self._after_jump(path, fact, is_marked=True)] * len(equation.outvars)
        if mark == marks.EDGE:
            return [self.join([operands[0].fact, self._after_jump(path, operands[1].fact)])]
        if sources.jax_function(equation) == primitives.SIGNED_DETERMINANT:
            return [self._jumped(path, fact), fact]
        if name in primitives.DRAWS:
            fact = fact._replace(draws=frozenset([_identity(path)]))
        if name in primitives.PARTIAL and fact.inputs:
            fact = fact._replace(has_edge=True)
        if flow.tests_finiteness(equation, operands) and _replaces_nan(path, fact):
            return [self._after_jump(path, fact)]
        if name == "stop_gradient" or flow.tests_finiteness(equation, operands):
            fact = fact._replace(inputs=frozenset())
        elif name in primitives.EQUALITIES and not _may_hold(path, fact):
            fact = _Dependence(jumps=fact.jumps)
        if any(
            not hasattr(x.aval, "dtype") or "Ref" in type(x.aval).__name__ for x in equation.invars
        ):
            self.stored = self.join([self.stored, self._after_jump(path, fact)])
        is_call = primitives.body_of(equation) is not None or name in primitives.CUSTOM_DERIVATIVES
        if is_call or name in primitives.FLATTENING or name == "select_n":
            fact = fact._replace(has_plateaus=bool(fact.inputs))
        is_continuous = is_call or not fact.inputs or self._is_listed(equation, operands)
        return [
            fact
            if self._is_kept(path, place, is_continuous, fact)
            else self._after_jump(path, fact)
            for place in range(len(equation.outvars))
        ]

    def _is_listed(self, equation: Any, operands: Sequence[Value]) -> bool:
        name = primitives.name_of(equation)
        if name in ("atan2", "atan2pi"):  # the angle jumps on the negative axis
            return not operands[1].formula.terms and bool((operands[1].formula.constant > 0).all())
        if name in primitives.CUT:
            return not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.complexfloating)
        if name == "div":
            return not self._algebra.is_sign(*(operand.formula for operand in operands))
        return name in primitives.CONTINUOUS

    def _is_kept(self, path: Path, place: int, is_continuous: bool, fact: _Dependence) -> bool:
        """Whether the output at `place` varies continuously with the operands."""
        equation = path[-1]
        name = primitives.name_of(equation)
        if not _is_inexact(equation.outvars[place]):
            # Random bits pass through integer arithmetic on their way to becoming a draw.
            is_arithmetic = name == "bitcast_convert_type" or not any(
                map(_is_inexact, equation.invars)
            )
            return is_arithmetic and not fact.inputs
        if name in primitives.ROUNDINGS:
            return False
        if name == "sort" and (place > 0 or equation.params["num_keys"] > 1):
            return not fact.inputs  # what is sorted by something else changes places
        return is_continuous or sources.is_in_jax(path, primitives.CONTINUOUS_IN_JAX)


def _replaces_nan(path: Path, fact: _Dependence) -> bool:
    """Whether the model's own test of finiteness may fall at the edge of a function's domain."""
    if not fact.has_edge or sources.location(path) is None:
        return False
    return not any(file.startswith(primitives.GUARDED) for file, _ in sources.jax_callers(path))


def _may_hold(path: Path, fact: _Dependence) -> bool:
    """An equality between analytic functions holds everywhere or almost nowhere."""
    return fact.has_plateaus or any(call.params.get("name") == marks.EXACT for call in path)


def _without_harmless_test(equation: Any, operands: Sequence[Value]) -> list[_Dependence]:
    """The operands' facts, less the jump of a comparison that this use of it makes only a kink."""
    facts, name = [operand.fact for operand in operands], primitives.name_of(equation)
    if flow.marks_invalid(equation, operands):
        return facts[1:]
    if name == "select_n" and len(operands) == 3:
        changes = [(0, operands[1].formula.plus(operands[2].formula, -1.0))]
    elif name == "mul":
        changes = [(0, operands[1].formula), (1, operands[0].formula)]
    else:
        return facts
    for place, change in changes:
        test = operands[place].test
        if test is not None and change.vanishes_with(test.difference):
            facts[place] = test.fact._replace(has_plateaus=bool(test.fact.inputs))
    return facts


def find_jumps(function: Callable[..., Any], *args: Any) -> tuple[list[Jump], list[Any]]:
    """Where the outputs may jump, and the inputs whose positions those jumps give.

    The inputs are the leaves of `args`, followed by the values that `function` closes over.
    """
    traced, leaves, analysis = flow.trace(function, *args), jax.tree.leaves(args), _Continuity()
    seeds = [
        _Dependence(frozenset([position])) if _is_inexact(variable) else analysis.nothing
        for position, variable in enumerate([*traced.jaxpr.invars, *traced.jaxpr.constvars])
    ]
    outputs = analysis.run(traced, seeds[: len(leaves)], seeds[len(leaves) :])
    found = analysis.join([*outputs, analysis.stored])
    jumps = [
        Jump(
            place.reached_by.inputs,
            # What a draw affects only through jumps, it cannot affect continuously.
            place.is_marked or bool(place.reached_by.draws - found.draws),
            primitives.name_of(place.path[-1]),
            sources.location(place.path),
            place.reached_by.inputs - found.inputs,
        )
        for name, place in analysis.places.items()
        if name in found.jumps
    ]
    return jumps, [*leaves, *traced.consts]
