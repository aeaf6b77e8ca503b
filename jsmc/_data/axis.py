"""The time axis: what reading, resuming, forecasting, plotting and exporting know of the rows."""

import dataclasses
import datetime
import enum
import importlib.util
import zoneinfo
from typing import Any

import numpy as np

from jsmc._data import spacing

DAY = np.timedelta64(1, "D")


class Kind(enum.IntEnum):
    """From the labels that say most to those that say least."""

    DATES = 0
    DURATIONS = 1
    NUMBERS = 2  # probably times, such as years, but they may count down on purpose
    TEXT = 3  # they identify rows, but do not date them
    ROWS = 4  # pandas' own numbering, which sorting by a column leaves shuffled


def has_pandas() -> bool:
    return importlib.util.find_spec("pandas") is not None


def instants(clock: np.ndarray, zone: Any) -> np.ndarray:
    """Wall-clock times in UTC. A skipped time moves on, and a repeated one is the first."""
    if name := zone if isinstance(zone, str) else getattr(zone, "zone", None):  # Polars, pytz
        zone = zoneinfo.ZoneInfo(name)
    moments = clock.astype("datetime64[us]").tolist()
    offsets = [moment and moment.replace(tzinfo=zone).utcoffset() for moment in moments]
    return clock - np.array(offsets, "timedelta64[s]")


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """A label for each row. `indexes` makes one, and `stepping` carries it on.

    Attributes:
        keys: What is compared. Dates with a time zone are in UTC, and those of a climate model's
            calendar are the time since its year 1.
        local: The wall-clock times of dates with a time zone.
        calendar: The name of a climate model's calendar.
        spelling: The format of dates that are numbers, such as "%Y%m", or the names of the levels
            that hold their parts.
        ranks: The order in time of text that leaves the dates themselves in doubt.
        source: The user's own labels, if the keys are not those.
    """

    kind: Kind
    keys: np.ndarray
    local: np.ndarray | None = None
    zone: datetime.tzinfo | str | None = None
    calendar: str | None = None
    spelling: str | tuple[str, ...] | None = None
    ranks: np.ndarray | None = None
    name: Any = None
    source: Any = None

    @property
    def clock(self) -> np.ndarray:
        return self.keys if self.local is None else self.local

    @property
    def has_dates(self) -> bool:
        """Whether the keys are dates of the ordinary calendar."""
        return self.keys.dtype.kind == "M"

    @property
    def is_missing(self) -> np.ndarray:
        return np.isnan(self.keys) if self.kind < Kind.TEXT else np.zeros(len(self.keys), bool)

    @property
    def is_regular(self) -> bool:
        """Whether the times rise evenly, by the clock or in fact."""
        if self.kind is Kind.TEXT or not (self.keys[1:] > self.keys[:-1]).all():
            return False
        if self.kind is Kind.ROWS and self.keys.dtype.kind == "i":
            return len(np.unique(np.diff(self.keys))) <= 1
        return spacing.is_even(self.keys) or (
            self.local is not None and spacing.is_even(self.local)
        )

    def time_order(self) -> slice | np.ndarray | None:
        """The order that sorts the rows; None if they are sorted, or if no one order is right."""
        keys = self.keys if self.keys.dtype.kind in "Mm" else self.ranks
        if keys is None or (keys[1:] >= keys[:-1]).all() or self.is_missing.any():
            return None
        if (keys[1:] <= keys[:-1]).all():
            return slice(None, None, -1)
        return np.argsort(keys) if len(np.unique(keys)) == len(keys) else None

    def is_comparable(self, other: "TimeAxis") -> bool:
        if self.has_dates or other.has_dates:
            return self.has_dates and other.has_dates
        return self.kind is other.kind and self.calendar == other.calendar

    def keys_beside(self, other: "TimeAxis") -> tuple[np.ndarray, np.ndarray]:
        """Both as instants if both have a zone, and otherwise by the clock."""
        are_zoned = self.local is not None and other.local is not None
        return (self.keys, other.keys) if are_zoned else (self.clock, other.clock)

    def take(self, rows: slice | np.ndarray) -> "TimeAxis":
        parts = {name: getattr(self, name) for name in ("keys", "local", "ranks", "source")}
        taken: Any = {name: part[rows] for name, part in parts.items() if part is not None}
        return dataclasses.replace(self, **taken)

    def show(self, row: int) -> str:
        if self.has_dates:
            return str(np.datetime_as_string(self.clock[row], "auto"))
        return str((self.source if self.calendar else self.keys)[row])

    def index(self) -> Any:
        """As a pandas index, or as an array where pandas is not installed."""
        return self.parsed() if self.source is None else self.source

    def parsed(self) -> Any:
        """`index`, but of the times themselves, however the user spelt them."""
        if not has_pandas():
            return self.clock
        import pandas

        index = pandas.Index(self.keys, name=self.name)
        return index if self.local is None else index.tz_localize("UTC").tz_convert(self.zone)

    def positions(self) -> Any:
        """Where a plot puts the rows: at dates, numbers or text."""
        if self.local is not None:
            return self.parsed()
        if self.calendar:
            starts = [moment.replace(month=1, day=1) for moment in self.source]
            return np.array(
                [
                    start.year + (moment - start) / (start.replace(year=start.year + 1) - start)
                    for moment, start in zip(self.source, starts, strict=True)
                ]
            )
        if self.kind is Kind.TEXT and len(np.unique(self.keys)) < len(self.keys):
            return np.arange(len(self.keys))
        return self.keys / DAY if self.kind is Kind.DURATIONS else self.keys

    def in_zone(self, zone: datetime.tzinfo | str | None) -> "TimeAxis":
        """Dates without a zone are put in this one, and None leaves only the clock's readings."""
        if zone is None or not self.has_dates:
            return dataclasses.replace(self, keys=self.clock, local=None, zone=None)
        keys = self.keys if self.zone else instants(self.keys, zone)
        return dataclasses.replace(self, keys=keys, local=self.clock, zone=zone)

    def coordinates(self) -> np.ndarray:
        """The labels in a type that a netCDF file can hold."""
        keeps_its_own = self.calendar or isinstance(self.spelling, str)
        return np.asarray(self.source) if keeps_its_own else self.keys
