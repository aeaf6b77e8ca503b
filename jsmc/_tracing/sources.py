"""Whose code a frame or an equation comes from: the user's, JAX's or jsmc's."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jsmc._tracing import primitives

_JAX = str(Path(jax.__file__).parent) + os.sep
_JSMC = str(Path(__file__).parents[1]) + os.sep


def _frames(equation: Any) -> list[Any]:
    """The calls that made an equation, innermost first."""
    traceback = equation.source_info.traceback
    return [] if traceback is None else traceback.frames


def _within_jax(file: str) -> str | None:
    """The file's path inside JAX's source, if it is JAX's."""
    is_jaxs = file.startswith(_JAX)
    return Path(file.removeprefix(_JAX)).as_posix().removeprefix("_src/") if is_jaxs else None


def _debug_info(equation: Any) -> Any:
    body = primitives.body_of(equation)
    return getattr(getattr(body, "jaxpr", body), "debug_info", None)


def jax_function(equation: Any) -> tuple[str, str] | None:
    """The file and the name of the function of JAX's own that the equation calls, if it does."""
    name, _, place = str(getattr(_debug_info(equation), "func_src_info", "")).partition(" at ")
    file = _within_jax(place.rpartition(":")[0])
    return None if file is None or "name" not in equation.params else (file, name)


def argument_names(equation: Any) -> tuple[str, ...] | None:
    return getattr(_debug_info(equation), "arg_names", None)


def _with_true_frames(path: tuple[Any, ...]) -> Iterator[Any]:
    """JAX reuses the trace of a function of its own, with the frames of its first caller."""
    for equation in path:
        yield equation
        if jax_function(equation) is not None:
            return


def jax_callers(path: tuple[Any, ...]) -> list[tuple[str, str]]:
    """The file and the name of each of JAX's own functions that the path leads into."""
    callers = [jax_function(equation) for equation in path]
    for equation in _with_true_frames(path):
        for frame in _frames(equation):
            if (file := _within_jax(frame.file_name)) is not None:
                callers.append((file, frame.function_name.split(".")[0]))
            elif frame.file_name != contextlib.__file__:
                break
    return list(filter(None, callers))


def is_in_jax(path: tuple[Any, ...], functions: dict[str, frozenset[str]]) -> bool:
    """Whether the path leads into one of JAX's own `functions`, which are listed by file."""
    return any(name in functions.get(file, ()) for file, name in jax_callers(path))


def location(path: tuple[Any, ...]) -> str | None:
    """The innermost line of the model that leads to the last of a path of equations."""
    found = None
    for equation in _with_true_frames(path):
        for frame in _frames(equation):
            if not frame.file_name.startswith((_JAX, contextlib.__file__)):
                if not frame.file_name.startswith(_JSMC):
                    found = f"{frame.file_name}:{frame.line_num}"
                break
    return found
