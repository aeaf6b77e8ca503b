"""jsmc's own arithmetic relies on NumPy's rules of promotion, whichever the user has chosen."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def lenient(function: Function) -> Function:
    """`function`, run under JAX's default promotion of ranks and types."""

    @functools.wraps(function)
    def promoting(*args: Any, **options: Any) -> Any:
        rank, dtype = jax.numpy_rank_promotion, jax.numpy_dtype_promotion
        if rank.value == "allow" and dtype.value == "standard":
            return function(*args, **options)
        with rank("allow"), dtype("standard"):
            return function(*args, **options)

    return cast(Function, promoting)
