"""Dates that are written as text, as they are in a CSV file."""

import datetime
import itertools
import re

from jsmc._data.arrays import spells_number

_DAYS = (
    "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y",
    "%Y %m", "%m %Y", "%b %Y", "%B %Y", "%Y %b",
)  # fmt: skip
_DAYS_WITHOUT_CENTURY = ("%d %m %y", "%m %d %y", "%y %m %d", "%d %b %y")
_HOURS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_QUARTER = re.compile(r"^(\d{4}) ?Q([1-4])$")

Reading = list[datetime.datetime]


def _plain(text: str) -> str:
    """`text` with spaces for its separators, and a quarter as its first month."""
    spaced = re.sub(r"[-./]|, ", " ", text)
    return _QUARTER.sub(lambda found: f"{found[1]} {3 * int(found[2]) - 2}", spaced)


def _under(formats: tuple[str, ...], texts: list[str]) -> list[Reading]:
    found: list[Reading] = []
    for day, hour in itertools.product(formats, _HOURS):
        try:
            reading = [datetime.datetime.strptime(_plain(text), day + hour) for text in texts]
        except ValueError:
            continue
        if reading not in found:
            found.append(reading)
    return found


def readings(texts: list[str]) -> tuple[list[Reading], bool]:
    """Each way to read all of `texts` as dates, and whether the first is beyond doubt."""
    texts = [text.strip() for text in texts]
    if spells_number(texts[0]):
        return [], False
    try:
        return [[datetime.datetime.fromisoformat(text) for text in texts]], True
    except ValueError:
        found = _under(_DAYS, texts)
    return found or _under(_DAYS_WITHOUT_CENTURY, texts), len(found) == 1
