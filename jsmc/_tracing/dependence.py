"""Read off a traced function which inputs reach its outputs, and whether through a jump.

Automatic differentiation takes a comparison or a rounding for a constant. That is the
usual way for a likelihood's gradient to be wrong without any sign of it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend import core

from jsmc._tracing.jaxprs import num_scan_operands

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPARISONS = {"lt", "le", "gt", "ge"}
_COUNT_DRAWS = {"random_poisson", "random_binomial"}
_DRAWS = _COUNT_DRAWS | {"random_bits", "random_gamma"}
_JUMPS = _COMPARISONS | _COUNT_DRAWS | {"floor", "ceil", "round", "sign", "argmax", "argmin", "rem"}
# These differ from a constant only on a set of measure zero, or by the user's own choice.
_CONSTANT = {"eq", "ne", "is_finite", "stop_gradient"}
_OWN_DERIVATIVE = {"custom_jvp_call", "custom_vjp_call"}
_SMOOTH_NAME, _BOUNDARY_NAME, _UNSEEN_NAME = "jsmc_smooth", "jsmc_boundary", "jsmc_unseen"
# Continuous functions that JAX writes with comparisons.
_CONTINUOUS = {
    _SMOOTH_NAME, "_interp", "leaky_relu", "elu", "celu", "selu", "hard_tanh", "sparse_plus",
    "sparse_sigmoid", "hypot", "_lu_solve", "solve", "det", "slogdet", "inv", "expm", "_det",
}  # fmt: skip


def _named(name: str, function: Function) -> Function:
    @functools.wraps(function)
    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = name
    return cast(Function, jax.jit(marked))


def smooth(function: Function) -> Function:
    """Declare that the function's comparisons only choose between equal formulas."""
    return _named(_SMOOTH_NAME, function)


def boundary(function: Function) -> Function:
    """Declare that the function's comparisons are the edge of a support: a certain jump."""
    return _named(_BOUNDARY_NAME, function)


# The identity in its first argument, a discrete value that jumps as the others change.
jumping = boundary(lambda value, *origins: value)
# The identity, at which `dependence` stops: what lies behind is accounted for elsewhere.
unseen = _named(_UNSEEN_NAME, lambda tree: tree)


def opaque(tree: Any) -> Any:
    """A value with neither derivatives nor origins."""
    return unseen(jax.lax.stop_gradient(tree))


class Dependence(NamedTuple):
    """The inputs, by position, that reach a value in each way."""

    smoothly: frozenset[int] = frozenset()
    by_branch: frozenset[int] = frozenset()  # through a comparison that may be only a kink
    by_jump: frozenset[int] = frozenset()  # through a discrete draw or a support's edge
    random: bool = False

    @property
    def inputs(self) -> frozenset[int]:
        return self.smoothly | self.by_branch | self.by_jump


def _union(parts: Sequence[Dependence]) -> Dependence:
    empty: frozenset[int] = frozenset()
    return Dependence(
        empty.union(*(part.smoothly for part in parts)),
        empty.union(*(part.by_branch for part in parts)),
        empty.union(*(part.by_jump for part in parts)),
        any(part.random for part in parts),
    )


def _after_jump(found: Dependence, certain: bool) -> Dependence:
    if certain or found.random:
        return found._replace(smoothly=frozenset(), by_jump=found.by_jump | found.smoothly)
    return found._replace(smoothly=frozenset(), by_branch=found.by_branch | found.smoothly)


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _fixed_point(
    body: Callable[[list[Dependence]], list[Dependence]], carry: list[Dependence]
) -> list[Dependence]:
    while True:
        grown = [_union(pair) for pair in zip(carry, body(carry), strict=False)]
        if grown == carry:
            return carry
        carry = grown


def _through_equation(equation: Any, operands: list[Dependence]) -> list[Dependence]:
    name, options = equation.primitive.name, equation.params
    merged = _union(operands)
    if name == "scan":
        fixed, carried = num_scan_operands(equation)

        def scan_body(carry: list[Dependence]) -> list[Dependence]:
            return _through(
                options["jaxpr"], operands[:fixed] + carry + operands[fixed + carried :]
            )

        carry = _fixed_point(scan_body, operands[fixed : fixed + carried])
        return carry + scan_body(carry)[carried:]
    if name == "while":
        tests, fixed = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
        carry = _fixed_point(
            lambda carry: _through(options["body_jaxpr"], operands[tests:fixed] + carry),
            operands[fixed:],
        )
        stop = _through(options["cond_jaxpr"], operands[:tests] + carry)
        return [_union([part, *stop]) for part in carry]
    if name == "cond":
        branches = [_through(branch, operands[1:]) for branch in options["branches"]]
        return [_union([operands[0], *outputs]) for outputs in zip(*branches, strict=True)]
    if name in _DRAWS:
        merged = merged._replace(random=True)
    if options.get("name") == _UNSEEN_NAME:
        merged = Dependence()
    elif name in _CONSTANT:
        merged = merged._replace(smoothly=frozenset())
    elif name in _JUMPS or options.get("name") == _BOUNDARY_NAME:
        merged = _after_jump(merged, certain=name not in _JUMPS)
    elif name in _OWN_DERIVATIVE or options.get("name") in _CONTINUOUS:
        pass
    elif (inner := options.get("jaxpr", options.get("call_jaxpr"))) is not None and len(
        getattr(inner, "jaxpr", inner).invars
    ) == len(operands):
        return _through(inner, operands)
    return [
        merged if _is_inexact(output) else _after_jump(merged, certain=False)
        for output in equation.outvars
    ]


def _identity(variable: Any) -> Any:
    return float(variable.val) if isinstance(variable, core.Literal) else variable


def _is_clipping(equation: Any, origins: dict[Any, Any]) -> bool:
    """Whether this is ``where(a < b, a, b)`` or the like, which has a kink but no jump."""
    if equation.params.get("name") != "_where" and equation.primitive.name != "select_n":
        return False
    test, *choices = equation.invars
    comparison = None if isinstance(test, core.Literal) else origins.get(test)
    if comparison is None or comparison.primitive.name not in _COMPARISONS:
        return False
    return set(map(_identity, choices)) == set(map(_identity, comparison.invars))


def _through(
    jaxpr: Any, inputs: Sequence[Dependence], constants: Sequence[Dependence] = ()
) -> list[Dependence]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, constants, strict=False))
    origins: dict[Any, Any] = {}

    def read(variable: Any) -> Dependence:
        if isinstance(variable, core.Literal):
            return Dependence()
        return known.get(variable, Dependence())

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if _is_clipping(equation, origins):
            operands[0] = Dependence()
        known.update(zip(equation.outvars, _through_equation(equation, operands), strict=True))
        origins.update(dict.fromkeys(equation.outvars, equation))
    return [read(variable) for variable in jaxpr.outvars]


def dependence(function: Callable[..., Any], *args: Any) -> tuple[Dependence, list[Any]]:
    """How the outputs depend on the inputs, and those inputs.

    The inputs are the leaves of `args`, followed by the values that `function` closes over.
    """
    traced = jax.make_jaxpr(function)(*args)
    leaves = jax.tree.leaves(args)
    variables = [*traced.jaxpr.invars, *traced.jaxpr.constvars]
    seeds = [
        Dependence(frozenset([position] if _is_inexact(variable) else []))
        for position, variable in enumerate(variables)
    ]
    outputs = _through(traced, seeds[: len(leaves)], seeds[len(leaves) :])
    return _union(outputs), [*leaves, *traced.consts]


def depends_on_argument(function: Callable[[Any], Any], argument: Any) -> bool:
    found, _ = dependence(function, argument)
    return any(position < len(jax.tree.leaves(argument)) for position in found.inputs)


def is_affine(function: Callable[[jax.Array], jax.Array], vector: jax.Array) -> bool:
    found, _ = dependence(function, vector)
    jumps = 0 in found.by_branch | found.by_jump
    return not jumps and not depends_on_argument(jax.jacfwd(function), vector)
