"""Marks by which jsmc's own code tells the analyses what they could not read off it.

Each is a `jit` call under a reserved name, which costs nothing once compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

SMOOTH, BOUNDARY, UNSEEN, EXACT = "jsmc_smooth", "jsmc_boundary", "jsmc_unseen", "jsmc_exact"
EDGE = "support_edge"


def _named(name: str, function: Function) -> Function:
    @functools.wraps(function)
    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = name
    return cast(Function, jax.jit(marked))


def smooth(function: Function) -> Function:
    """Declare that the function's comparisons only choose between equal formulas."""
    return _named(SMOOTH, function)


def boundary(function: Function) -> Function:
    """Declare that the function's comparisons are the edge of a support: a certain jump."""
    return _named(BOUNDARY, function)


def exact(function: Function) -> Function:
    """Declare that the function's equalities may hold, as when a point mass meets its own draw."""
    return _named(EXACT, function)


# The identity in its first argument, a discrete value that jumps as the others change.
jumping = boundary(lambda value, *origins: value)
# The identity in a density, which jumps if the second argument ever leaves the support.
at_edge = _named(EDGE, lambda density, value: density)
# The identity, at which the search for jumps stops: what lies behind is accounted for elsewhere.
unseen = _named(UNSEEN, lambda tree: tree)


def opaque(tree: Any) -> Any:
    """A value with neither derivatives nor origins."""
    return unseen(jax.lax.stop_gradient(tree))
