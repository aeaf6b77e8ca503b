"""Naming some leaves of the parameters by a partial tree."""

import difflib
from typing import Any

import jax

from jsmc._util.trees import PyTree


def _steps(path: Any) -> tuple[Any, ...]:
    """A path's keys, alike for dicts, attributes and positions."""
    return tuple(next(getattr(k, a) for a in ("key", "name", "idx") if hasattr(k, a)) for k in path)


def assign(params: PyTree, partial: PyTree, argument: str, default: Any) -> list[Any]:
    """For each leaf of `params`, the entry of `partial` that names it or a parent of it."""
    paths = [_steps(path) for path, _ in jax.tree.leaves_with_path(params)]
    found = [default] * len(paths)
    for path, entry in jax.tree.leaves_with_path(partial):
        prefix = _steps(path)
        matches = [index for index, steps in enumerate(paths) if steps[: len(prefix)] == prefix]
        if not matches:
            names = [".".join(map(str, steps)) for steps in paths]
            close = difflib.get_close_matches(".".join(map(str, prefix)), names, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Its leaves are {names[:20]}."
            raise ValueError(
                f"{argument}{jax.tree_util.keystr(path)} names nothing in params. {hint}"
            )
        for index in matches:
            found[index] = entry
    return found
