"""Whether times are evenly spaced, and whether a model's inputs can tell it when they are not."""

from typing import Any

import numpy as np

from jsmc._util.trees import is_traced

# Months, quarters, half months and days with a change of the clocks all vary by less than this.
_JITTER = 0.3
# Monday first: the weeks of markets and offices, and the days it takes to be sure of each.
_WORKING_WEEKS = {"1111100": 2, "1111001": 21, "1111110": 21}
_HOLIDAY_SHARE, _LONGEST_CLOSURE = 0.1, 7  # in working days
_MOST_COLUMNS_SEARCHED = 256


def steps_of(times: np.ndarray) -> np.ndarray:
    return np.diff(times).astype(float)


def _is_steady(times: np.ndarray) -> bool:
    steps = steps_of(times)
    if len(steps) < 2 or (steps == steps[0]).all():
        return True
    return np.abs(steps / np.median(steps) - 1).max() <= _JITTER


def working_week(days: np.ndarray) -> str | None:
    """The open days of the week, if these are a market's or an office's, less its holidays."""
    for week, shortest in _WORKING_WEEKS.items():
        if len(days) >= shortest and np.is_busday(days, week).all():
            closed = np.busday_count(days[:-1], days[1:], week) - 1
            is_mostly_open = np.median(closed) == 0 and closed.max() <= _LONGEST_CLOSURE
            if is_mostly_open and np.count_nonzero(closed) <= 2 + _HOLIDAY_SHARE * len(days):
                return week
    return None


def is_even(times: np.ndarray) -> bool:
    """Whether increasing times keep one step, or follow a calendar such as a market's."""
    if _is_steady(times):
        return True
    if times.dtype.kind != "M":
        return False
    midnights = times.astype("datetime64[D]")
    days, day = np.unique(midnights, return_inverse=True)
    if len(days) == len(times):
        return working_week(days) is not None
    # Several rows a day are even if each day has the same hours, but for the odd early close.
    hours, hour = np.unique(times - midnights, return_inverse=True)
    slots = day * len(hours) + hour
    num_absent = slots[-1] - slots[0] + 1 - len(times)
    never_closes = len(hours) * np.median(np.diff(times)) >= np.timedelta64(1, "D")
    resumes_late = (np.diff(slots) > 1) & (hour[1:] > 0)
    return bool(
        len(times) >= 1.5 * len(hours)
        and num_absent <= (0 if never_closes else _HOLIDAY_SHARE * len(times))
        and not resumes_late.any()
        and (working_week(days) or (steps_of(days) == 1).all())
    )


def _move_together(first: np.ndarray, second: np.ndarray) -> bool:
    if not (np.ptp(first) > 0 and np.ptp(second) > 0):
        return False
    ranks = [np.unique(values, return_inverse=True)[1] for values in (first, second)]
    with np.errstate(all="ignore"):
        return any(abs(np.corrcoef(*pair)[0, 1]) > 0.9 for pair in ((first, second), ranks))


def could_tell_steps(values: Any, steps: np.ndarray) -> bool:
    """Whether an input follows the steps or the times, or numbers the rows to look them up."""
    if is_traced(values) or values[0].size > _MOST_COLUMNS_SEARCHED:
        return True
    for column in np.asarray(values, float).reshape(len(values), -1).T:
        column = np.where(np.isfinite(column), column, 0)
        changes = np.diff(column)
        if values.dtype.kind in "iu" and (changes == 1).all():
            return True
        if any(_move_together(guess, steps) for guess in (column[1:], column[:-1], changes)):
            return True
    return False
