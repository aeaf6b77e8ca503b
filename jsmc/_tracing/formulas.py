"""Each value of a traced function as an affine formula in others, entry by entry.

That is enough to prove most choices between two formulas continuous: they differ by a multiple of
what was compared with zero.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jsmc._tracing import primitives
from jsmc._util.trees import is_traced

# Larger constants are not worth fetching from a device.
_LARGEST_CONSTANT = 4096


class Formula(NamedTuple):
    """``constant + sum(coefficient * unknown)``, for the `terms` ``{unknown: coefficient}``."""

    terms: dict[Hashable, float]
    constant: np.ndarray

    def plus(self, other: "Formula", factor: float = 1.0) -> "Formula":
        terms = dict(self.terms)
        for name, coefficient in other.terms.items():
            terms[name] = terms.get(name, 0.0) + factor * coefficient
        with np.errstate(all="ignore"):
            constant = self.constant + factor * other.constant
        return Formula({name: value for name, value in terms.items() if value}, constant)

    @property
    def number(self) -> float | None:
        """Its value, if that is known and the same in every entry."""
        values = np.unique(self.constant)
        return float(values[0]) if not self.terms and len(values) == 1 else None

    def vanishes_with(self, other: "Formula") -> bool:
        """Whether it is zero wherever `other` is."""
        name = next(iter(other.terms), None)
        rest = self.plus(other, -self.terms.get(name, 0.0) / other.terms.get(name, 1.0))
        sizes = np.abs(self.constant), max(map(abs, self.terms.values()), default=0.0)
        # The constants were rounded to float32 on their way here.
        return bool(np.all(np.abs(rest.constant) <= 1e-6 * sizes[0])) and all(
            abs(coefficient) <= 1e-6 * sizes[1] for coefficient in rest.terms.values()
        )


ZERO = Formula({}, np.zeros(()))


def unknown(name: Hashable = None) -> Formula:
    return Formula({object() if name is None else name: 1.0}, np.zeros(()))


def of_constant(value: Any) -> Formula:
    dtype = jnp.result_type(value) if not hasattr(value, "dtype") else value.dtype
    is_real = any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer))
    if not is_real or is_traced(value) or np.size(value) > _LARGEST_CONSTANT:
        return unknown()
    return Formula({}, np.asarray(value, float))


class Algebra:
    """Names each result that is not affine, so that the same one computed twice is recognised."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._inside_abs: dict[Hashable, Formula] = {}

    def is_sign(self, first: Formula, second: Formula) -> bool:
        """Whether one is the other's magnitude, so that their ratio is a sign."""
        for signed, magnitude in ((first, second), (second, first)):
            inside = self._inside_abs.get(next(iter(magnitude.terms), None))
            is_bare = len(magnitude.terms) == 1 and np.all(np.abs(magnitude.constant) < 1e-6)
            if inside and is_bare and signed.terms and signed.terms.keys() == inside.terms.keys():
                return True
        return False

    def apply(self, equation: Any, operands: Sequence[Formula]) -> list[Formula]:
        if len(equation.outvars) == 1 and (found := _affine(equation, operands)) is not None:
            return [found]
        shapes = tuple(getattr(variable.aval, "shape", ()) for variable in equation.invars)
        contents = tuple((frozenset(x.terms.items()), x.constant.tobytes()) for x in operands)
        try:
            key = equation.primitive, tuple(equation.params.items()), shapes, contents
            number = self._numbers.setdefault(key, len(self._numbers))
        except TypeError:  # an option that does not hash
            return [unknown() for _ in equation.outvars]
        if primitives.name_of(equation) == "abs":
            self._inside_abs[number, 0] = operands[0]
        return [unknown((number, place)) for place in range(len(equation.outvars))]


def _affine(equation: Any, operands: Sequence[Formula]) -> Formula | None:
    name, output = primitives.name_of(equation), equation.outvars[0].aval
    if name == "broadcast_in_dim" and (
        not equation.invars[0].aval.shape or operands[0].number is not None
    ):
        number = operands[0].number
        return operands[0] if number is None else Formula({}, np.asarray(number))
    if not hasattr(output, "dtype") or not jnp.issubdtype(output.dtype, jnp.floating):
        return None
    if name in ("convert_element_type", "copy", "stop_gradient", "device_put"):
        return operands[0]
    if name == "neg":
        return ZERO.plus(operands[0], -1.0)
    if name in ("add", "sub"):
        return operands[0].plus(operands[1], 1.0 if name == "add" else -1.0)
    if name in ("mul", "div") and (number := operands[1].number) and np.isfinite(number):
        return ZERO.plus(operands[0], number if name == "mul" else 1 / number)
    if name == "mul" and (number := operands[0].number) and np.isfinite(number):
        return ZERO.plus(operands[1], number)
    return None
