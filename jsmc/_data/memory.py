"""What a filter's state remembers of its data, so that later rows can be checked against it."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jsmc._data import columns, indexes
from jsmc._data.axis import Kind
from jsmc._util.trees import PyTree

# Enough to show the calendar of a market's minutes, while a stream's memory stays level.
_MOST_TIMES_KEPT = 10_000


def index_so_far(filtered: Any) -> Any:
    """The index of the latest rows filtered, in one call or several, from a result or a state."""
    index = getattr(getattr(filtered, "state", None), "index", None)
    return getattr(filtered, "index", None) if index is None else index


def _joined(earlier: Any, later: Any) -> Any:
    """One index of both, if `later` goes on from `earlier`; a row alone shows no spacing."""
    if earlier is None or later is None:
        return later
    earlier = earlier[-_MOST_TIMES_KEPT:]
    before, after = indexes.from_index(earlier[-1:]), indexes.from_index(later)
    if Kind.TEXT not in (before.kind, after.kind):
        if not before.is_comparable(after):
            return later
        ends, starts = before.keys_beside(after)
        if not ends[-1] < starts[0] or (before.local is None) != (after.local is None):
            return later
    if isinstance(later, np.ndarray) or isinstance(earlier, np.ndarray):
        return np.concatenate([earlier, later])
    if earlier.dtype != later.dtype:
        if not (before.has_dates and after.has_dates):
            return later if Kind.TEXT in (before.kind, after.kind) else earlier.append(later)
        earlier, later = indexes.from_index(earlier).parsed(), after.parsed()
        later = later if earlier.tz is None else later.tz_convert(earlier.tz)
    if type(later).__name__ == "DatetimeIndex" and earlier.freq is not None:
        with contextlib.suppress(ValueError):  # it may know holidays that the dates cannot show
            later = type(later)(later, freq=earlier.freq)
    joined = earlier.append(later)
    return joined if joined.nlevels > 1 else joined.rename(earlier.name)


def like_earlier(state: Any, data: PyTree) -> PyTree:
    """`data` with its columns in the order in which `state` met them, as far as it remembers."""
    names = getattr(state, "column_names", None)
    return columns.ordered_like(names, data) if names else data


def remembering(state: Any, data: PyTree, index: Any, earlier: Any = None) -> Any:
    """`state`, with the times and the order of the columns of `earlier`'s data and of `data`."""
    before = getattr(earlier, "column_names", None) or ()
    names = list(dict.fromkeys([*before, *columns.column_names(data)])) or None
    if names is None and index is None:
        return state
    return dataclasses.replace(
        state, column_names=names, index=_joined(index_so_far(earlier), index)
    )


def labelled(outcome: Any, data: PyTree, index: Any, earlier: Any = None) -> Any:
    """A result whose `state` is `remembering`, and which has the `index` too."""
    state = remembering(outcome.state, data, index, earlier)
    if state is outcome.state:
        return outcome
    return dataclasses.replace(outcome, state=state, index=index)
