"""Find data whose changes are too small, beside its size, for float32 to resolve."""

import weakref
from typing import Any

import jax
import numpy as np

from jsmc._data.reading import Part

# The share of a typical change that float32's spacing may reach. At 0.01 rounding moves an
# observation's log-density by about 0.005.
_OBSERVATION_SHARE, _TIME_STAMP_SHARE = 0.01, 0.1
# Below this size an input that hovers is a constant with rounding error, such as a step length.
_LARGE_INPUT = 1e4
_ROWS_GLANCED_AT, _MOST_FETCHED = 16, 10**6
# JAX arrays never change, so each is looked at once: by its id, and whether it is an input.
_CLEARED: "weakref.WeakValueDictionary[tuple[int, bool], jax.Array]" = weakref.WeakValueDictionary()


def _suspects(table: np.ndarray, is_input: bool) -> list[int]:
    """The columns that hardly move over the last rows; a glance that clears most data."""
    tail = table[-_ROWS_GLANCED_AT:]
    ranges = zip(np.fmin.reduce(tail).tolist(), np.fmax.reduce(tail).tolist(), strict=True)
    return [
        position
        for position, (low, high) in enumerate(ranges)
        if not high - low >= 1e-3 * abs(high)  # true of NaN too
        and not (is_input and high == low and abs(high) < _LARGE_INPUT)
    ]


@np.errstate(all="ignore")
def _is_unresolved(given: np.ndarray, is_input: bool) -> bool:
    column = given[np.isfinite(given)].astype(float)
    size = np.abs(column).mean() if len(column) > 1 else 0
    changes = np.diff(column)
    moves = changes[np.abs(changes) > 1e-14 * size]  # the rest is float64's own rounding
    if not len(moves) or size > np.finfo(np.float32).max / 2:
        return False
    resolution, step = float(np.spacing(np.float32(size))), np.abs(moves).mean()
    if is_input:
        is_clock = len(moves) > 2 and ((moves > 0).all() or (moves < 0).all())
        is_large = size > _LARGE_INPUT and np.ptp(column) > 1e-10 * size
        is_exact = given.dtype != np.float32 and (column.astype(np.float32) == column).all()
        finest = min(_TIME_STAMP_SHARE * step, _OBSERVATION_SHARE * column.std())
        return (is_clock or is_large) and not is_exact and resolution > finest
    # Under a steep trend the noise shows in the second differences, whose signs then alternate.
    bends = np.diff(changes)
    bends = bends[np.abs(bends) > 1e-14 * size]
    if len(bends) > 8 and np.mean(bends[1:] * bends[:-1] < 0) > 0.5:
        step = min(step, np.abs(bends).mean())
    return resolution > _OBSERVATION_SHARE * step


def _unresolved_column(values: np.ndarray, is_input: bool) -> int | None:
    if values.size > 1 and values.dtype.kind in ("f" if is_input else "fiu"):
        table = values.reshape(len(values), -1)
        for position in _suspects(table, is_input):
            if _is_unresolved(table[:, position], is_input):
                return position
    return None


def is_cleared(values: Any, is_input: bool) -> bool:
    """Whether it is a JAX array in which there is nothing more to look for."""
    return (id(values), is_input) in _CLEARED or isinstance(values, jax.core.Tracer)


def complaint(part: Part, is_input: bool) -> str | None:
    """What to tell the user, if `part` is about to be rounded to float32 and cannot bear it."""
    values = part.values
    if is_cleared(values, is_input):
        return None
    is_jax = isinstance(values, jax.Array)
    is_at_hand = not is_jax or (
        values.dtype == np.float32 and values.size <= _MOST_FETCHED and values.is_fully_addressable
    )
    position = _unresolved_column(np.asarray(values), is_input) if is_at_hand else None
    if position is None:
        if is_jax:
            _CLEARED[id(values), is_input] = values
        return None
    column = np.asarray(values).reshape(len(values), -1)[:, position]
    level = column[np.isfinite(column)][0]
    where = f"column {part.header.names[position]!r} of " if part.header else ""
    return (
        f"float32 cannot resolve the steps of {where}{part.name}: near {level:.6g} it rounds "
        f"to multiples of {abs(np.spacing(np.float32(level))):.2g}. Subtract an origin from "
        "the data and from the model's levels, or enable jax_enable_x64."
    )
