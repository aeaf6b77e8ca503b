"""What the labels of a table's rows say about time."""

import dataclasses
import datetime
import enum
import importlib.util
import re
from typing import Any

import numpy as np

from jsmc._data import dates
from jsmc._data.arrays import is_date, is_gap, is_pandas

_NAMES_A_TIME = re.compile(
    r"(^|[\W_])(t|yr|(time|timestamp|date|year|month|week|day|hour|step|period)s?)($|[\W_])", re.I
)


class Kind(enum.IntEnum):
    """From the labels that say most to those that say least."""

    DATES = 0
    DURATIONS = 1
    NUMBERS = 2  # probably times, such as years, but they may count down on purpose
    TEXT = 3  # they identify rows, but do not order them
    ROWS = 4  # pandas' own numbering, which sorting by a column leaves shuffled


@dataclasses.dataclass(frozen=True)
class Labels:
    """A label for each row.

    Attributes:
        keys: What is compared and sorted; in UTC for dates with a time zone.
        local: The wall-clock times of dates with a time zone.
        source: The pandas index that they came from, if any.
    """

    kind: Kind
    keys: np.ndarray
    local: np.ndarray | None = None
    zone: Any = None
    name: Any = None
    source: Any = None

    @property
    def clock(self) -> np.ndarray:
        return self.keys if self.local is None else self.local

    @property
    def is_missing(self) -> np.ndarray:
        return np.isnan(self.keys) if self.kind < Kind.TEXT else np.zeros(len(self.keys), bool)

    def take(self, rows: Any) -> "Labels":
        parts = {name: getattr(self, name) for name in ("keys", "local", "source")}
        taken: Any = {name: part[rows] for name, part in parts.items() if part is not None}
        return dataclasses.replace(self, **taken)

    def show(self, row: int) -> str:
        label = self.clock[row]
        return str(np.datetime_as_string(label, "auto") if self.kind is Kind.DATES else label)

    def index(self) -> Any:
        """As a pandas index, or as an array where pandas is not installed."""
        if self.source is not None:
            return self.source
        if importlib.util.find_spec("pandas") is None:
            return self.clock
        import pandas

        index = pandas.Index(self.keys, name=self.name)
        return index if self.local is None else index.tz_localize("UTC").tz_convert(self.zone)


def _is_blank(entry: Any) -> bool:
    """Whether it gives no time, as an empty cell or a footer's "Total" does not."""
    if isinstance(entry, str):
        return not any(map(str.isdigit, entry))
    return is_gap(entry) or (isinstance(entry, float) and entry != entry)


def _from_moments(moments: list[Any], is_known: np.ndarray) -> Labels:
    def filled(known: list[Any]) -> np.ndarray:
        values = np.full(len(is_known), "NaT", "datetime64[us]")
        values[is_known] = np.array(known, "datetime64[us]")
        return values

    moments = [m.to_timestamp() if hasattr(m, "to_timestamp") else m for m in moments]
    if not all(getattr(moment, "tzinfo", None) for moment in moments):
        return Labels(Kind.DATES, filled([_wall_clock(moment) for moment in moments]))
    keys = filled([_wall_clock(moment.astimezone(datetime.UTC)) for moment in moments])
    return Labels(Kind.DATES, keys, filled(list(map(_wall_clock, moments))), moments[-1].tzinfo)


def _wall_clock(moment: Any) -> Any:
    return moment.replace(tzinfo=None) if getattr(moment, "tzinfo", None) else moment


def _from_entries(entries: Any) -> tuple[list[Labels], bool]:
    """Each way to read Python objects as dates, and whether the first is beyond doubt."""
    first = next((entry for entry in entries if not _is_blank(entry)), None)
    if not (is_date(first) or isinstance(first, str)):
        return [], False
    is_known = np.array([not _is_blank(entry) for entry in entries])
    known = [entry for entry, keep in zip(entries, is_known, strict=True) if keep]
    if all(map(is_date, known)):
        return [_from_moments(known, is_known)], True
    if not all(isinstance(entry, str) for entry in known):
        return [], False
    found, is_certain = dates.readings(known)
    return [_from_moments(moments, is_known) for moments in found], is_certain


def _from_typed_index(index: Any) -> Labels | None:
    """The labels of a pandas index whose type is one of dates."""
    if type(index).__name__ == "PeriodIndex":
        try:
            return Labels(Kind.DATES, np.asarray(index.to_timestamp()), source=index)
        except ValueError:  # beyond the years that this pandas' time stamps hold
            return Labels(Kind.NUMBERS, index.asi8, source=index)
    if type(index).__name__ != "DatetimeIndex":
        return None
    if index.tz is None:
        return Labels(Kind.DATES, np.asarray(index), source=index)
    keys, local = np.asarray(index.tz_convert(None)), np.asarray(index.tz_localize(None))
    return Labels(Kind.DATES, keys, local, index.tz, source=index)


def _from_numbers(values: np.ndarray, name: Any) -> Labels:
    is_whole = values.dtype.kind in "iu"
    if is_whole and values.min() >= 150001 and values.max() <= 22001231:
        # Dates such as 20200131 and months such as 202001 are not evenly spaced as numbers.
        days = values if values.min() > 10**7 else 100 * values.astype(np.int64) + 1
        if name is not None and _NAMES_A_TIME.search(str(name)):
            try:
                moments = [datetime.date.fromisoformat(str(day)) for day in days]
                return Labels(Kind.NUMBERS, np.array(moments, "datetime64[D]"))
            except ValueError:
                pass
    if name is None:
        is_time = not is_whole or (values.min() >= 1700 and values.max() <= 2100)
    else:
        is_time = bool(_NAMES_A_TIME.search(str(name)))
    return Labels(
        Kind.NUMBERS if is_time else Kind.ROWS, values.astype(np.int64 if is_whole else float)
    )


def from_values(values: np.ndarray, name: Any = None) -> Labels:
    """The labels of an index, which need not be times at all."""
    if values.dtype.kind in "Mm":
        return Labels(Kind.DATES if values.dtype.kind == "M" else Kind.DURATIONS, values)
    if values.dtype.kind in "iuf" and len(values):
        return _from_numbers(values, name)
    found, is_certain = _from_entries(values)
    # Where day and month could be swapped, every reading may still put the newest first.
    if is_certain or (found and all((way.keys[1:] < way.keys[:-1]).all() for way in found)):
        return min(found, key=lambda way: np.diff(way.keys).astype(float).var() if found[1:] else 0)
    return Labels(Kind.TEXT, np.array([str(value) for value in values]))


def _from_nested_numbers(index: Any) -> Labels | None:
    """Levels such as year and quarter, read as the digits of one number."""
    levels = [np.asarray(index.get_level_values(k)) for k in range(index.nlevels)]
    if not len(index) or not all(level.dtype.kind in "iuf" for level in levels):
        return None
    if _from_numbers(levels[0], index.names[0]).kind is not Kind.NUMBERS:
        return None
    keys, unit = levels[0].astype(float), 1.0
    for level in levels[1:]:
        unit /= np.ptp(level) + 1
        keys += (level - level.min()) * unit
    # Only the order is known, as months differ in length.
    return Labels(Kind.NUMBERS, keys) if (np.diff(keys) < 0).any() else None


def from_index(index: Any) -> Labels:
    """The labels of a pandas index; of several levels, the last if it holds dates."""
    found = _from_typed_index(index.get_level_values(-1) if index.nlevels > 1 else index)
    if type(index).__name__ == "IntervalIndex":
        found = from_index(index.left)
    elif found is None and index.nlevels > 1:
        found = _from_nested_numbers(index)
    return dataclasses.replace(found or from_values(np.asarray(index), index.name), source=index)


def from_any_index(index: Any) -> Labels:
    """The inverse of `Labels.index`."""
    return from_values(index) if isinstance(index, np.ndarray) else from_index(index)


def from_column(column: Any, label: Any, name: str) -> Labels | None:
    """The labels that a column gives, if it holds dates."""
    if is_pandas(column) and hasattr(column, "iloc"):
        if column.dtype.kind in "biufcm":
            return None
        if typed := _from_typed_index(column.to_frame(0).set_index(0).index.rename(label)):
            return typed
    elif zone := getattr(getattr(column, "dtype", None), "time_zone", None):
        keys = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return Labels(Kind.DATES, keys, column.dt.replace_time_zone(None).to_numpy(), zone, label)
    entries = column if isinstance(column, list) else np.asarray(column)
    if isinstance(entries, np.ndarray) and (entries.ndim != 1 or entries.dtype.kind not in "OU"):
        is_dates = entries.ndim == 1 and entries.dtype.kind == "M"
        return Labels(Kind.DATES, entries, name=label) if is_dates else None
    found, is_certain = _from_entries(entries)
    if found and not is_certain:
        example = next(entry for entry in entries if not _is_blank(entry))
        raise ValueError(
            f"The column {label!r} of {name} holds dates such as {example!r}, which can be read "
            "in several ways. Parse them first, as with pandas.to_datetime(..., format=...)."
        )
    return dataclasses.replace(found[0], name=label) if found else None
