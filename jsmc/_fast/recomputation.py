"""Recomputing for reverse mode, but only once where such parts are nested."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax

_IS_RECOMPUTED = contextvars.ContextVar("is_recomputed", default=False)


def unless_recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.checkpoint`, but not inside `recomputed`, where that would run it a third time."""
    return function if _IS_RECOMPUTED.get() else jax.checkpoint(function, prevent_cse=False)


def recomputed(function: Callable[..., Any], policy: Any) -> Callable[..., Any]:
    """`jax.checkpoint` of a filter's whole step."""

    def marked(*args: Any) -> Any:
        token = _IS_RECOMPUTED.set(True)
        try:
            return function(*args)
        finally:
            _IS_RECOMPUTED.reset(token)

    return jax.checkpoint(marked, prevent_cse=False, policy=policy)
