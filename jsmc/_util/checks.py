"""Checks of options and of what user functions return, made before anything compiles."""

import contextlib
import numbers
import operator
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jsmc._util.trees import PyTree, is_traced, named_leaves, num_bytes

_NOT_THE_USERS = ("jsmc", "jax", "contextlib")
_MOST_ROWS, _LONGEST_QUOTE = 2**30, 80
# The times of so many substeps take most of a gigabyte, as does one covariance of so many states.
MOST_SUBSTEPS, MOST_STATES = 10**8, 10**4
_LIMITS = {
    "num_substeps": MOST_SUBSTEPS,
    **dict.fromkeys(("harmonics", "num_splines"), MOST_STATES),
    **dict.fromkeys(("num_replicates", "num_chains", "num_starts"), 10**6),
}


class InferenceWarning(UserWarning):
    """A result needs attention: it failed somewhere, or is less reliable than it looks."""


class UnsuitableError(TypeError, ValueError):
    """A method cannot serve a model, in which nothing is wrong. A default then tries another."""


def package_of(frame: FrameType) -> str:
    """Known by name, since a file's path can be spelt in many ways."""
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def warn(message: str) -> None:
    """Warn at the user's line: the first outside jsmc, and outside what transforms or wraps it."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and package_of(frame) in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)


def brief(value: Any) -> str:
    """For a message about an argument, which may be the user's whole data in the wrong place."""
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:40]}... (a {type(value).__name__})"


def positive_integer(value: Any, name: str, minimum: int = 1) -> int:
    """An argument that sets a size has a limit: at most what 32-bit indices can count."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the size of arrays, so it cannot be traced. "
            "Close over it, or list it in jax.jit's static_argnames."
        )
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, but is {brief(value)}.")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {number}.")
    if number > (most := _LIMITS.get(name, _MOST_ROWS if name.startswith("num_") else np.inf)):
        things = name.rpartition("_")[2]
        raise ValueError(f"{name} can be at most {most:,}, but is {number:,}. Use fewer {things}.")
    return number


def number_between(value: Any, name: str, low: float, high: float = np.inf) -> float:
    is_scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not is_scalar or is_traced(value):
        raise TypeError(f"{name} must be a plain number, but is {brief(value)}.")
    if not low <= value <= high:
        raise ValueError(f"{name} must lie between {low} and {high}, but is {value}.")
    return float(value)


def function(value: Any, name: str, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, but is {brief(value)}.")


@contextlib.contextmanager
def refusing(message: str, kind: type[Exception] = ValueError) -> Iterator[None]:
    """Turn a failed chex assertion into an error in the user's own terms."""
    try:
        yield
    except AssertionError:
        raise kind(message) from None


def same_shapes(found: PyTree, expected: PyTree, source: str) -> None:
    """Refuse a state that `source` made, if it is not laid out like `expected`."""
    remedy = "A state must keep the structure and the shapes that it starts with."
    change = f"from {jax.tree.structure(expected)} to {jax.tree.structure(found)}"
    with refusing(f"{source} changes the state's structure {change}. {remedy}"):
        chex.assert_trees_all_equal_structs(found, expected)
    for (name, new), old in zip(
        named_leaves(found, "state"), jax.tree.leaves(expected), strict=True
    ):
        change = f"from {old.shape} to {new.shape}"
        with refusing(f"{source} changes the shape of {name} {change}. {remedy}"):
            chex.assert_shape(new, old.shape)


def settled_template(advance: Callable[[PyTree], PyTree], start: PyTree, source: str) -> PyTree:
    """The shapes of `start`, in types wide enough for every state that `advance` leads to."""
    template = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), start)
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(template)):
        raise TypeError(
            f"The state of {source} holds a random key, so resampled copies would draw alike. "
            "Remove it, and draw from the key that each step is given."
        )
    while True:
        following = jax.eval_shape(advance, template)
        same_shapes(following, template, source)
        widened = jax.tree.map(
            lambda old, new: jax.ShapeDtypeStruct(old.shape, jnp.result_type(old.dtype, new.dtype)),
            template,
            following,
        )
        if jax.tree.leaves(widened) == jax.tree.leaves(template):
            return template
        template = widened


def _memory_limit() -> int | None:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    if not hasattr(os, "sysconf"):
        return None
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(path, os.R_OK) and (text := Path(path).read_text().strip()).isdigit():
            limit = min(limit, int(text))
    import resource  # as sysconf, it exists only on Unix

    quotas = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min(limit, *(quota if quota > 0 else limit for quota in quotas))


def fits_in_memory(size: int, what: str, alternatives: str) -> None:
    limit = _memory_limit()
    if limit is not None and size > limit:
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but the device has "
            f"{limit / 1e9:,.1f} GB. {alternatives}"
        )


def cloud_fits(template: PyTree, count: int) -> None:
    """A step holds each particle before and after it moves, with two weights and an ancestor."""
    per_particle = 2 * num_bytes(template) + 12
    what = f"A cloud of {count:,} particles"
    fits_in_memory(count * per_particle, what, "Lower num_particles.")


def warn_of_failure(
    impossible_step: Any, nan_step: Any, other_cause: str = "", cause: Callable[[], str] = str
) -> None:
    """Outside `jit`, say aloud what the result's fields record, or its `cause` if that is known."""
    if is_traced((impossible_step, nan_step)):
        return
    impossible, nan, findings = int(impossible_step), int(nan_step), []
    if impossible >= 0:
        findings.append(
            f"The observation at step {impossible} is impossible under every state considered, so "
            "the likelihood is zero. Check that row, or widen the observation's law."
        )
    if nan >= 0:
        findings.append(
            f"The model gave NaN or an infinite density at step {nan}, so the results are NaN "
            "from there on. Look for an invalid parameter such as a negative rate, a NaN input, a "
            "count or compartment that is not a whole number, a singular observation law, or a "
            "partly missing row under a law from outside jsmc that is not elementwise."
        )
    # A later failure is mostly the first one's consequence, so one warning holds both.
    if findings:
        warn(cause() or " ".join(findings) + other_cause)
