"""Find data whose changes are too small, beside its size, for float32 to resolve."""

from typing import Any

import jax
import numpy as np

from jsmc._util.tables.reading import Part

# The share of a typical change that float32's spacing may reach. At 0.01 rounding moves an
# observation's log-density by about 0.005.
_OBSERVATION_SHARE, _TIME_STAMP_SHARE = 0.01, 0.1
# Below this size an input that hovers is a constant with rounding error, such as a step length.
_LARGE_INPUT = 1e4
_ROWS_GLANCED_AT, _MOST_FETCHED = 16, 10**6


def _suspects(table: np.ndarray, is_input: bool) -> Any:
    """The columns that hardly move over the last rows; a glance that clears most data."""
    tail = table[-_ROWS_GLANCED_AT:]
    high, low = np.fmax.reduce(tail), np.fmin.reduce(tail)
    size = abs(high)
    is_clear = high >= low + 1e-3 * size
    if is_input:
        is_clear |= (high == low) & (size < _LARGE_INPUT)
    return (~is_clear).nonzero()[0]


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


def complaint(part: Part, is_input: bool) -> str | None:
    """What to tell the user, if `part` is about to be rounded to float32 and cannot bear it."""
    values = part.values
    if isinstance(values, jax.Array):
        is_at_hand = not isinstance(values, jax.core.Tracer) and values.is_fully_addressable
        if not is_at_hand or values.size > _MOST_FETCHED or values.dtype != np.float32:
            return None
        values = np.asarray(values)
    if not values.ndim or values.size < 2 or values.dtype.kind not in ("f" if is_input else "fiu"):
        return None
    table = values.reshape(len(values), -1)
    with np.errstate(all="ignore"):
        found = (k for k in _suspects(table, is_input) if _is_unresolved(table[:, k], is_input))
        if (position := next(found, None)) is None:
            return None
    column = table[:, position][np.isfinite(table[:, position])]
    where = f"column {part.header.names[position]!r} of " if part.header else ""
    return (
        f"float32 cannot resolve the steps of {where}{part.name}: near {column[0]:.6g} it rounds "
        f"to multiples of {abs(np.spacing(np.float32(column[0]))):.2g}. Subtract an origin from "
        "the data and from the model's levels, or enable jax_enable_x64."
    )
