"""How jsmc compiles its work: as whole programs, or as small ones in loops that Python runs.

XLA compiles each call site afresh, and both sides of a branch. So outside JAX's transformations a
`driven` function calls small programs one by one. Each compiles once, if it is reached, and serves
every caller with those shapes. Inside a transformation the same code becomes one program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jsmc._fast.lapack import unbatched
from jsmc._util import caches, progress, trees

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

# JAX 0.10 still has XLA's older code generator for CPUs, which takes half as long.
_QUICK_COMPILATION = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)

with jax.core.eval_context():
    _OUTERMOST = core.get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether this runs outside `jit`, `vmap`, `grad` and every other transformation."""
    return bool(core.get_opaque_trace_state() == _OUTERMOST)


def in_full_precision(function: Function) -> Function:
    """Under `vmap` a model's ``F @ x`` is a product of matrices, which a GPU rounds to 10 bits.

    A precision that the user has chosen stands.
    """

    @functools.wraps(function)
    def precise(*args: Any, **options: Any) -> Any:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **options)

    return cast(Function, precise)


def _for_tracing(function: Callable[..., Any]) -> Callable[..., Any]:
    safe = in_full_precision(unbatched(function))

    @functools.wraps(function)
    def traced(*args: Any, **options: Any) -> Any:
        progress.note_compilation()
        caches.note_compilation()
        return safe(*args, **options)

    return traced


def program(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, for any function that may call a user's model or factorise matrices."""
    return caches.jit(_for_tracing(function), **options)


def _either(outermost: Callable[..., Any], nested: Callable[..., Any]) -> Any:
    @functools.wraps(nested)
    def call(*args: Any, **options: Any) -> Any:
        return (outermost if is_outermost() else nested)(*args, **options)

    return call


def small_program(function: Function, **options: Any) -> Function:
    """A `program` that is too brief to repay a careful compilation."""
    traced = _for_tracing(function)
    quick = caches.jit(traced, compiler_options=_QUICK_COMPILATION, **options)
    # The precision is part of a trace's key, so this lets calls from within programs share it.
    return cast(Function, in_full_precision(_either(quick, caches.jit(traced, **options))))


def driven(function: Function, **options: Any) -> Function:
    """For a function that computes only by programs, by the functions below, and `on_host`."""
    return cast(Function, _either(function, program(function, **options)))


def on_host(value: Any) -> Any:
    """A value whose arithmetic compiles nothing of its own."""
    return np.asarray(value) if is_outermost() else value


def filled(value: Any, *shape: int) -> Any:
    """Floats that are neither a program to compile nor a large constant in one."""
    return (np if is_outermost() else jnp).full(shape, value, jax.dtypes.canonicalize_dtype(float))


def stacked(arrays: Sequence[Any]) -> Any:
    return (np if is_outermost() else jnp).stack(arrays)


def repeat(step: Callable[[State], State], state: State, is_done: Callable[[State], Any]) -> State:
    if not is_outermost():
        return lax.while_loop(lambda now: ~is_done(now), step, state)
    while not is_done(state):
        state = step(state)
    return state


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """`lax.map`, over NumPy `rows`."""
    if not is_outermost():
        return lax.map(function, rows)
    found = [function(trees.row(rows, k)) for k in range(trees.num_rows(rows))]
    return jax.tree.map(lambda *leaves: stacked(leaves), *found)


def branch(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    if is_outermost() or isinstance(condition, bool | np.bool_):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)  # type: ignore[no-any-return]
