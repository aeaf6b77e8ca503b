"""The time axis that an index or a column of any library gives."""

import dataclasses
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsmc._data import dates
from jsmc._data.arrays import is_climate_date, is_date, is_gap, is_pandas
from jsmc._data.axis import Kind, TimeAxis, has_pandas

_NAMES_A_TIME = re.compile(
    r"(^|[\W_])(t|yr|(time|timestamp|date|year|quarter|month|week|day|hour|step|period)s?)($|[\W_])",
    re.I,
)
_LEVELS_OF_A_DATE = {("year", "quarter"), ("year", "month"), ("year", "month", "day")}


def names_a_time(name: Any) -> bool:
    return bool(_NAMES_A_TIME.search(str(name)))


def _is_blank(entry: Any) -> bool:
    """Whether it gives no time, as an empty cell or a footer's "Total" does not."""
    if isinstance(entry, str):
        return not any(map(str.isdigit, entry))
    return is_gap(entry) or (isinstance(entry, float) and entry != entry)


def _from_moments(moments: Sequence[Any]) -> TimeAxis:
    """Dates of any Python type, with None for those that are missing."""

    def by_the_clock(moments: Sequence[Any]) -> np.ndarray:
        plain = [m.replace(tzinfo=None) if getattr(m, "tzinfo", None) else m for m in moments]
        return np.array(plain, "datetime64[us]")

    known = [moment for moment in moments if moment is not None]
    if is_climate_date(known[0]):
        origin = known[0].replace(year=1, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        keys = np.array([moment and moment - origin for moment in moments], "timedelta64[us]")
        return TimeAxis(Kind.DATES, keys, calendar=origin.calendar, source=np.array(moments))
    clock = by_the_clock([m.to_timestamp() if hasattr(m, "to_timestamp") else m for m in moments])
    if not all(getattr(moment, "tzinfo", None) for moment in known):
        return TimeAxis(Kind.DATES, clock)
    keys = by_the_clock([moment and moment.astimezone(datetime.UTC) for moment in moments])
    return TimeAxis(Kind.DATES, keys, clock, known[-1].tzinfo)


def _from_entries(entries: Any) -> tuple[list[TimeAxis], bool]:
    """Each way to read Python objects as dates, and whether there is one beyond doubt."""
    first = next((entry for entry in entries if not _is_blank(entry)), None)
    if not (is_date(first) or isinstance(first, str)):
        return [], False
    known = {row: entry for row, entry in enumerate(entries) if not _is_blank(entry)}
    found: list[list[Any]]
    if all(isinstance(entry, str) for entry in known.values()):
        found, is_certain = dates.readings(list(known.values()))
    elif all(is_date(entry) or isinstance(entry, str) for entry in known.values()):
        found, is_certain = [[x if is_date(x) else None for x in known.values()]], True  # a footer
    else:
        return [], False
    by_row = (dict(zip(known, moments, strict=True)) for moments in found)
    return [_from_moments(list(map(own.get, range(len(entries))))) for own in by_row], is_certain


def _from_typed_index(index: Any) -> TimeAxis | None:
    """The axis of a pandas index whose type is one of dates."""
    if type(index).__name__ == "PeriodIndex":
        try:
            return TimeAxis(Kind.DATES, np.asarray(index.to_timestamp()), source=index)
        except ValueError:  # beyond the years that this pandas' time stamps hold
            return TimeAxis(Kind.NUMBERS, index.asi8, source=index)
    if type(index).__name__ != "DatetimeIndex":
        return None
    if index.tz is None:
        return TimeAxis(Kind.DATES, np.asarray(index), source=index)
    keys, local = np.asarray(index.tz_convert(None)), np.asarray(index.tz_localize(None))
    return TimeAxis(Kind.DATES, keys, local, index.tz, source=index)


def _from_numbers(values: np.ndarray, name: Any) -> TimeAxis:
    is_whole = values.dtype.kind in "iu"
    # 202312 and 202401 are neighbours, unless they count weeks.
    are_large = 180_000 < values.min() <= values.max() < 1e12 and (values % 1 == 0).all()
    may_be_dates = are_large and not re.search("week|wk", str(name), re.I)
    if may_be_dates and (found := dates.from_digits(values.astype(np.int64))):
        return TimeAxis(Kind.NUMBERS, _from_moments(found[0]).keys, spelling=found[1])
    if name is None:
        is_time = not is_whole or (values.min() >= 1700 and values.max() <= 2100)
    else:
        is_time = names_a_time(name)
    return TimeAxis(
        Kind.NUMBERS if is_time else Kind.ROWS, values.astype(np.int64 if is_whole else float)
    )


def _agreed_ranks(ways: list[TimeAxis]) -> np.ndarray | None:
    """The rows' order in time, if each reading that keeps to one direction keeps to the same."""
    signs = {
        sign
        for steps in (np.diff(way.keys) for way in ways)
        for sign in (1, -1)
        if (sign * steps > np.timedelta64(0, "s")).all()
    }
    return signs.pop() * np.arange(len(ways[0].keys)) if len(signs) == 1 else None


def from_values(values: np.ndarray, name: Any = None) -> TimeAxis:
    """The axis of a vector of labels, which need not be times at all."""
    if values.dtype == object and len(values):
        if all(isinstance(value, datetime.timedelta) for value in values):
            values = values.astype("timedelta64[us]")
        elif all(isinstance(value, int | float | np.number) for value in values):
            values = np.array(values.tolist())
    if values.dtype.kind in "Mm":
        return TimeAxis(Kind.DATES if values.dtype.kind == "M" else Kind.DURATIONS, values)
    if values.dtype.kind in "iuf" and len(values):
        return _from_numbers(values, name)
    ways, is_certain = _from_entries(values)
    if is_certain:
        return ways[0]
    texts = [f"({', '.join(map(str, x))})" if isinstance(x, tuple) else str(x) for x in values]
    if texts and (found := dates.from_digits(texts)):
        return _from_moments(found[0])
    return TimeAxis(Kind.TEXT, np.array(texts), ranks=_agreed_ranks(ways))


def _from_levels(index: Any) -> TimeAxis | None:
    """Levels such as year and month, or the one level that holds the times."""
    names = tuple(str(name).lower() for name in index.names)
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if names in _LEVELS_OF_A_DATE and all(level.dtype.kind in "iu" for level in levels):
        months = 3 * levels[1] - 2 if names[1] == "quarter" else levels[1]
        days = levels[2] if len(levels) > 2 else 1
        digits = 10_000 * np.asarray(levels[0], int) + 100 * np.asarray(months, int) + days
        if (found := _from_numbers(np.asarray(digits), None)).has_dates:
            return dataclasses.replace(found, spelling=names)
    for level in reversed(levels):
        found = from_index(level)
        if level.is_unique and found.kind < Kind.TEXT:
            return found
        if level is levels[-1] and found.kind is Kind.DATES:  # several series, one after another
            return found
    return None


def from_index(index: Any) -> TimeAxis:
    """The axis of a pandas index, or of what `TimeAxis.index` gave."""
    if isinstance(index, np.ndarray):
        return dataclasses.replace(from_values(index), source=index)
    if type(index).__name__ == "IntervalIndex":
        found: TimeAxis | None = from_index(index.left)
    elif type(index).__name__ == "RangeIndex" and index.name is None and index.start > 2100:
        found = TimeAxis(Kind.ROWS, np.asarray(index))
    else:
        found = _from_levels(index) if index.nlevels > 1 else _from_typed_index(index)
    found = found or from_values(np.asarray(index), index.name)
    return dataclasses.replace(found, name=found.name or index.name, source=index)


def from_column(column: Any, label: Any, name: str) -> TimeAxis | None:
    """The axis that a column gives, if it holds dates."""
    if is_pandas(column) and hasattr(column, "iloc"):
        if column.dtype.kind in "biufcm":
            return None
        if typed := _from_typed_index(column.to_frame(0).set_index(0).index.rename(label)):
            return dataclasses.replace(typed, name=label)
    elif zone := getattr(getattr(column, "dtype", None), "time_zone", None):
        keys = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        local = column.dt.replace_time_zone(None).to_numpy()
        return TimeAxis(Kind.DATES, keys, local, zone, name=label)
    entries = column if isinstance(column, list) else np.asarray(column)
    if isinstance(entries, np.ndarray) and (entries.ndim != 1 or entries.dtype.kind not in "OU"):
        is_dates = entries.ndim == 1 and entries.dtype.kind == "M"
        return TimeAxis(Kind.DATES, entries, name=label) if is_dates else None
    found, is_certain = _from_entries(entries)
    if not found:
        return None
    if not is_certain:
        example = str(entries[int(np.argmin(found[0].is_missing))])
        raise ValueError(
            f"The column {label!r} of {name} holds dates such as {example!r}, which can be read "
            "in several ways. Parse them first, as with pandas.to_datetime(..., format=...)."
        )
    is_periods = all(type(entry).__name__ == "Period" for entry in entries)
    if (is_periods or found[0].calendar) and has_pandas():  # they have no type in NumPy
        import pandas

        return from_index(pandas.Index(entries, name=label))
    return dataclasses.replace(found[0], name=label)


def from_any(times: Any, name: str) -> TimeAxis:
    """The axis of one time, or of a vector of them in any container."""
    if hasattr(times, "nlevels"):
        return from_index(times)
    column = times if np.ndim(times) else [times[()] if isinstance(times, np.ndarray) else times]
    column = list(column) if isinstance(column, tuple) else column
    return from_column(column, "times", name) or from_values(np.asarray(column))
