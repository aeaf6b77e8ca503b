"""The times that follow those of an axis, which label a forecast."""

import bisect
import collections
import datetime
import itertools
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jsmc._data import indexes, spacing
from jsmc._data.axis import DAY, Kind, TimeAxis, has_pandas, instants

# From one time to the next, for pandas' time stamps and cftime's alike.
Step = Callable[[Any], Any]

_FEWEST_TIMES, _NUM_STEPS_TRIED = 3, 100
_ONE_DAY = datetime.timedelta(days=1)


def _by(offset: Any) -> Step:
    return lambda moment: moment + offset


def _by_months(count: int, day: int) -> Step:
    def step(moment: Any) -> Any:
        year, month = divmod(12 * moment.year + moment.month - 1 + count, 12)
        first = moment.replace(year=year, month=month + 1, day=1)
        last = (first + 31 * _ONE_DAY).replace(day=1) - _ONE_DAY
        return first.replace(day=min(day, last.day))

    return step


def _as_a_year_before(count: int, recent: Sequence[Any]) -> Step:
    """For the exact middles of months, by which climate data are dated."""
    latest, onward = {moment.month: moment for moment in recent}, _by_months(count, 1)
    return lambda moment: latest[onward(moment).month].replace(year=onward(moment).year)


def _by_slots(times: Any, unit: str) -> Iterator[Step]:
    """The same hours of each open day, or the same days of each month, if the times keep those."""
    import pandas

    starts = np.asarray(times).astype(f"datetime64[{unit}]").astype(times.dtype)
    slots, cycles = (times - starts).unique().sort_values(), pandas.Index(np.unique(starts))
    if not 1 < len(cycles) < len(times) or len(times) < 1.5 * len(slots):
        return
    onward = _best_step(cycles)[1]

    def step(moment: Any) -> Any:
        start = (moment if unit == "D" else moment.replace(day=1)).normalize()
        slot = bisect.bisect_right(slots, moment - start)
        return start + slots[slot] if slot < len(slots) else onward(start) + slots[0]

    yield step


def _possible_steps(times: Any, recent: Sequence[Any]) -> Iterator[Step]:
    """In order of preference: three months of 31 days are months."""
    from pandas import offsets

    strides = {12 * (b.year - a.year) + b.month - a.month for a, b in itertools.pairwise(recent)}
    months = strides.pop() if len(strides) == 1 else 0
    if months:
        if all((moment + _ONE_DAY).day == 1 for moment in recent):
            yield _by_months(months, 31)
        yield _by_months(months, statistics.median_high(moment.day for moment in recent))
        if (
            12 % months == 0
            and months * len(recent) >= 24
            and all(moment.day < 29 for moment in recent)
        ):
            yield _as_a_year_before(months, recent)
    gaps = [b - a for a, b in itertools.pairwise(recent)]
    if not months or len(set(gaps)) == 1:
        yield _by(statistics.median_low(gaps))
    if times.dtype.kind != "M":  # a climate model's calendar has no working days
        return
    if months:
        week, weekday = min(recent[-1].day - 1, 27) // 7, recent[-1].weekday()
        yield _by(offsets.BusinessMonthBegin(months))
        yield _by(offsets.BusinessMonthEnd(months))
        yield _by(offsets.WeekOfMonth(months, week=week, weekday=weekday))
        yield _by(offsets.LastWeekOfMonth(months, weekday=weekday))
    if open_days := spacing.working_week(np.unique(np.asarray(times).astype("datetime64[D]"))):
        yield _by(offsets.CustomBusinessDay(weekmask=open_days))
    yield _by(offsets.SemiMonthEnd())
    yield from _by_slots(times, "D")
    yield from _by_slots(times, "M")


def _best_step(times: Any) -> tuple[int, Step]:
    """The rule that misses fewest of the latest steps and of the latest odd ones, and how many."""
    gaps = np.diff(np.asarray(times))
    odd = np.flatnonzero(gaps != np.sort(gaps)[len(gaps) // 2])
    rows = np.union1d(np.arange(len(gaps))[-_NUM_STEPS_TRIED:], odd[-_NUM_STEPS_TRIED:])
    pairs, found = list(zip(times[rows], times[rows + 1], strict=True)), []
    for step in _possible_steps(times, list(times[-_NUM_STEPS_TRIED:])):
        found.append((sum(step(before) != after for before, after in pairs), step))
        if not found[-1][0]:
            break
    return min(found, key=lambda pair: pair[0])


def _walk(last: Any, step: Step, count: int) -> list[Any]:
    return list(itertools.accumulate(range(count), lambda x, _: step(x), initial=last))[1:]


def _dates_after(axis: TimeAxis, count: int) -> Any:
    """Hours go by the instant, and days and months by the clock, unless the data say otherwise."""
    import pandas

    clock, gaps = pandas.Index(axis.clock), np.unique(np.diff(axis.keys))
    offset = axis.source.freq if isinstance(axis.source, pandas.DatetimeIndex) else None
    if isinstance(offset, pandas.offsets.Tick) and not isinstance(offset, pandas.offsets.Day):
        last = axis.source[-1]
        return pandas.date_range(last + offset, periods=count, freq=offset, unit=clock.unit)
    if offset is not None:
        step = _by(offset)
    elif len(clock) < _FEWEST_TIMES or not axis.is_regular:
        return None
    else:
        num_misses, step = _best_step(clock)
        if len(gaps) == 1 and (gaps[0] < DAY or num_misses):
            return pandas.DatetimeIndex(_walk(axis.parsed()[-1], _by(gaps[0]), count))
    ahead = pandas.DatetimeIndex(_walk(clock[-1], step, count), offset).as_unit(clock.unit)
    if axis.local is None:
        return ahead
    return pandas.DatetimeIndex(instants(np.asarray(ahead), axis.zone), tz="UTC").tz_convert(
        axis.zone
    )


def _numbers_after(axis: TimeAxis, count: int) -> np.ndarray | None:
    keys = axis.keys
    if len(keys) < _FEWEST_TIMES or not axis.is_regular:
        return None
    if keys.dtype.kind == "f":  # each is rounded, so the mean step is the better
        return keys[-1] + (keys[-1] - keys[0]) / (len(keys) - 1) * np.arange(1, count + 1)
    ahead: np.ndarray = keys[-1] + statistics.median_low(np.diff(keys)) * np.arange(1, count + 1)
    # Numbers such as 20234, 202352 and 2023365 may be a year's last quarter, week or day.
    for base, last in ((10, 4), (100, 52), (1000, 365)) if keys.dtype.kind == "i" else ():
        year, part = np.divmod(keys, base)
        is_code = ((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= last + 1)).all()
        if is_code and ahead[-1] > year[-1] * base + last:
            return None
    return ahead


def _labels_after(axis: TimeAxis, count: int) -> Any:
    import pandas

    source = axis.source
    if isinstance(source, pandas.IntervalIndex):
        ends = [following(indexes.from_index(end), count) for end in (source.left, source.right)]
        is_known = all(end is not None for end in ends)
        return pandas.IntervalIndex.from_arrays(*ends, source.closed) if is_known else None
    if isinstance(source, pandas.RangeIndex) and axis.kind is Kind.ROWS and source.step > 0:
        return pandas.RangeIndex(1, count + 1) * source.step + source[-1]
    if isinstance(source, pandas.PeriodIndex):
        strides = collections.Counter(np.diff(source.asi8).tolist() or [source.freq.n])
        stride = strides.most_common(1)[0][0]
        if len(strides) > 1 and axis.has_dates and axis.is_regular:  # working days, say
            return _dates_after(axis, count).to_period(source.freq)
        if min(strides) <= 0 or (len(strides) > 1 and stride != source.freq.n):
            return None
        ordinals = source.asi8[-1] + stride * np.arange(1, count + 1)
        return pandas.PeriodIndex.from_ordinals(ordinals, freq=source.freq)
    if axis.calendar:
        if len(source) < _FEWEST_TIMES or not axis.is_regular:
            return None
        times = np.asarray(source)
        moments = _walk(times[-1], _best_step(times)[1], count)
        return (type(source) if type(source).__name__ == "CFTimeIndex" else pandas.Index)(moments)
    ahead: Any = (_dates_after if axis.has_dates else _numbers_after)(axis, count)
    if ahead is not None and isinstance(axis.spelling, str):
        return pandas.Index(ahead.strftime(axis.spelling).astype(np.int64))
    if ahead is not None and axis.spelling:
        parts = [getattr(ahead, part) for part in axis.spelling]
        return pandas.MultiIndex.from_arrays(parts, names=source.names)
    return None if ahead is None else pandas.Index(ahead)


def following(axis: TimeAxis | None, count: int) -> Any:
    """The next `count` labels as a pandas index; None if the axis does not say what they are."""
    if axis is None or axis.kind is Kind.TEXT or axis.is_missing[1:].any() or not has_pandas():
        return None
    try:
        ahead = _labels_after(axis.take(slice(1, None)) if axis.is_missing[0] else axis, count)
    except (OverflowError, ValueError):  # past the last date that the index's type can hold
        return None
    return ahead if ahead is None or ahead.nlevels > 1 else ahead.rename(axis.name)


def forecast_index(index: Any, inputs: TimeAxis | None, count: int) -> Any:
    """The times of the inputs that a forecast was made from, or else those after `index`."""
    past = None if index is None else indexes.from_index(index)
    if inputs is None or inputs.kind is Kind.ROWS:
        return following(past, count)
    if past is not None and past.has_dates and inputs.kind is Kind.TEXT:
        # The data's text may show which of the inputs' numbers is the day.
        both = indexes.from_values(np.append(np.asarray(index, object), inputs.keys))
        if both.has_dates and not both.is_missing[-count:].any():
            inputs = both.take(slice(-count, None))
    if past is None or inputs.kind <= past.kind or inputs.is_comparable(past):
        return inputs.index()
    ahead = following(past, count)
    return inputs.index() if ahead is None else ahead
