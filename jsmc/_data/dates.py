"""Dates that are spelt as text or as whole numbers, as they are in a CSV file."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jsmc._data.arrays import spells_number

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_MONTH_OF = {name[:end]: k for k, name in enumerate(_MONTHS, 1) for end in range(3, 10)}
# Weekdays, the endings of ordinals, and the marks in 2024M01, 2024-01-01T12:00 and 2024年1月.
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at|[mt年月日]")
_QUARTER = re.compile(r"q([1-4])(?!\d)|(?<!\d)([1-4])q")
_CLOCK = re.compile(
    r"(?<!\d)(?P<hours>\d\d?):(?P<minutes>\d\d)(:(?P<seconds>\d\d(\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[a-z]{1,3}t)?\b ?(?P<offset>[+-]\d\d:?\d\d)?"
)
_YEAR = re.compile(r"(?<!\d)(1[5-9]|2[01])\d\d(?!\d)")
_FIELD_ORDERS = ("ymd", "dmy", "mdy", "ym", "my", "md", "dm")
# The first year of the century that two digits may mean. No series crosses both.
_CENTURIES = (1969, 1930)
# By the number of digits.
_DIGIT_FORMATS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}

Reading = list[datetime.datetime | None]


class _Fields(NamedTuple):
    """A date taken apart, before it is known which word is the day."""

    words: list[str]
    time: datetime.timedelta
    zone: datetime.tzinfo | None


def _fields(text: str) -> _Fields:
    text, time, zone = "" if spells_number(text) else text.lower(), datetime.timedelta(), None
    if clock := _CLOCK.search(text):
        text, hours = text.replace(clock[0], " "), int(clock["hours"])
        time = datetime.timedelta(
            hours=hours % 12 + 12 * (clock["half"] == "pm") if clock["half"] else hours,
            minutes=int(clock["minutes"]),
            seconds=float(clock["seconds"] or 0),
        )
        # Other abbreviations stand for several zones, so their times are read by the clock.
        if offset := clock["offset"] or (clock["zone"] in ("z", "utc", "gmt") and "+0000"):
            ahead = datetime.timedelta(hours=int(offset[1:3]) % 24, minutes=int(offset[-2:]) % 60)
            zone = datetime.timezone(ahead if offset[0] == "+" else -ahead)
    text = _QUARTER.sub(lambda found: f" {_MONTHS[3 * int(found[1] or found[2]) - 3]} ", text)
    words = re.findall(r"\d+|[^\d\s,./'_:-]+", text)
    return _Fields([word for word in words if not _FILLER.fullmatch(word)], time, zone)


def _moment(fields: _Fields, order: str, century: int) -> datetime.datetime | None:
    if len(order) != len(fields.words):
        return None
    words = {"y": "00", "d": "1"} | dict(zip(order, fields.words, strict=True))
    if len(words["y"]) not in (2, 4) or len(words["d"]) > 2:
        return None
    try:
        year, month = int(words["y"]), _MONTH_OF.get(words["m"]) or int(words["m"])
        year = year if len(words["y"]) == 4 else century + (year - century) % 100
        return datetime.datetime(year, month, int(words["d"]), tzinfo=fields.zone) + fields.time
    except (ValueError, OverflowError):
        return None


def _iso(text: str) -> datetime.datetime | None:
    try:
        return None if spells_number(text) else datetime.datetime.fromisoformat(text)
    except ValueError:
        return None


def _is_season(text: str) -> bool:
    """Whether it spans two years, as 2011-12 may."""
    found = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])


def readings(texts: list[str]) -> tuple[list[Reading], bool]:
    """The ways to read most of `texts` as dates, and whether there is one, with its century.

    A reading has None for a footer, and for the odd slip.
    """
    texts = [text.strip() for text in texts]
    found = [list(map(_iso, texts))]
    if None not in found[0]:
        return found, True
    if len(texts) > 1 and all(map(_is_season, texts)):
        return [], False
    head = list(map(_fields, texts[:5]))  # most labels are no dates, which a glance shows
    orders = [order for order in _FIELD_ORDERS if any(_moment(own, order, 2000) for own in head)]
    fields = list(map(_fields, texts)) if orders else []
    has_century = any(len(word) == 4 and word.isdigit() for own in head for word in own.words)
    for order, century in itertools.product(orders, _CENTURIES[: 1 if has_century else 2]):
        found.append([_moment(own, order, century) for own in fields])
    fewest = min(reading.count(None) for reading in found)
    best = [r for k, r in enumerate(found) if r.count(None) == fewest and r not in found[:k]]
    known = [row for row, moment in enumerate(best[0]) if moment]
    if fewest >= len(known) or known[-1] + 1 - len(known) > 1 + len(known) // 20:
        return [], False
    return best, len(best) == 1 and all(re.search(r"\d{4}", texts[row]) for row in known)


def from_digits(labels: Sequence[str] | np.ndarray) -> tuple[Reading, str] | None:
    """The dates that numbers such as 202401 or 20240131 spell, and their format, if they do."""
    size, moments = len(str(labels[0])), Reading()
    for text in map(str, labels):
        if len(text) != size or size not in _DIGIT_FORMATS or not _YEAR.match(text[:4]):
            return None
        whole = text + "01010000"[size - 4 :]
        try:
            moments.append(datetime.datetime.fromisoformat(f"{whole[:8]}T{whole[8:]}"))
        except ValueError:
            return None
    return moments, _DIGIT_FORMATS[size]


def may_be_out_of_order(texts: list[str]) -> bool:
    """For labels that cannot be read as dates: whether the numbers in them leave that doubt."""
    texts = [text for text in texts if re.search(r"\d", text)]
    if len(set(texts)) < 2:
        return False

    def rises(values: list[list[int]]) -> bool:
        return values[0] < values[-1] and values == sorted(values)

    years = [[int(found[0])] for text in texts if (found := _YEAR.search(text))]
    numbers = [[int(word) for word in re.findall(r"\d+", text)] for text in texts]
    if 2 * len(years) > len(texts):
        return not (rises(years) or (rises(numbers) and years[0] == years[-1]))
    return rises(numbers[::-1]) or bool(readings(texts)[0])
