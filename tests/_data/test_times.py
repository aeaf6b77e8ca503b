"""Every kind of index against every use of it.

Each kind is written out for all its rows. A filter sees the first of them, and the rest are the
truth for its forecast.
"""

import dataclasses
import datetime
import io
import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars
import pytest
import xarray
from matplotlib.figure import Figure

import jsmc
from jsmc import distributions as dist
from jsmc._data import convert, indexes, stepping
from jsmc.bayes.results import ChainResult
from tests import truth
from tests.support import KEY, approx

pytestmark = pytest.mark.mostly_compiles

SEEN, AHEAD = 24, 4
ALL = SEEN + AHEAD
VALUES = np.random.default_rng(5).normal(size=SEEN).cumsum().round(2)
EXACT = truth.local_level(VALUES, 0, 1, 1, 1)
WALK = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, 1.0),
    lambda p, x, u: dist.Normal(x, 1.0),
    lambda p, x, u: dist.Normal(x, 1.0),
)


def every(freq, start="2021-02-01", count=ALL, **options):
    """Without its `freq`, as an index that was read from a file."""
    return pd.DatetimeIndex(pd.date_range(start, periods=count, freq=freq, **options), freq=None)


def climate(freq, calendar):
    return xarray.date_range(
        "2100-02-01", periods=ALL, freq=freq, calendar=calendar, use_cftime=True
    )


def numbers(dates, spelling, name):
    return pd.Index(dates.strftime(spelling).astype(int), name=name)


def series(index):
    return pd.Series(VALUES, index)


def column(index):
    return pd.DataFrame({"when": index, "y": VALUES})


def in_polars(index):
    return polars.DataFrame({"when": index.tolist(), "y": VALUES})


def in_xarray(index):
    return xarray.DataArray(VALUES, {"time": index}).expand_dims(site=["a"])


class Case(NamedTuple):
    labels: pd.Index
    table: Any = series
    future: pd.Index | None = None  # if they are not spelt as the labels are
    is_sorted: bool = True  # or, with the newest first, only warned of


def spelt(dates, spelling, table=series):
    return Case(dates.strftime(spelling), table, dates)


DAYS, MONTHS, HOURS = every("D"), every("MS"), every("h")
PARIS = every("h", "2021-10-30 03:00", tz="Europe/Paris")
MIDDLES = [x + datetime.timedelta(x.daysinmonth / 2) for x in climate("MS", "noleap")]
CLOSING = pd.offsets.CustomBusinessDay(holidays=["2021-03-08"])
CASES = {
    **{freq: Case(every(freq)) for freq in ("D", "B", "MS", "ME", "QE", "YS", "15min")},
    "mid-month": Case(MONTHS + pd.Timedelta(days=14, hours=12)),
    "a known holiday ahead": Case(pd.date_range("2021-02-01", periods=ALL, freq=CLOSING)),
    "hours, one repeated": Case(PARIS),
    "hours, one skipped": Case(every("h", "2021-03-27 01:00", tz="Europe/Paris")),
    "hours with a freq": Case(pd.DatetimeIndex(PARIS, freq="h")),
    "days into summer time": Case(every("D", "2021-03-03", tz="Europe/Paris")),
    "days with a freq": Case(pd.date_range("2021-03-03", periods=ALL, tz="Europe/Paris")),
    "days of UTC, shown locally": Case(every("D", "2021-03-20", tz="UTC").tz_convert("CET")),
    "a skipped midnight": Case(
        every("D", "2022-08-17").tz_localize("America/Santiago", nonexistent="shift_forward")
    ),
    "a repeated one o'clock": Case(
        every("D", "2021-10-13 01:00").tz_localize("America/Chicago", np.ones(ALL, bool))
    ),
    "periods": Case(MONTHS.to_period("M")),
    "periods by tens": Case(pd.period_range("1701", periods=10 * ALL, freq="Y")[::10]),
    "periods of working days": Case(every("B").to_period("D")),
    "a column of periods": Case(every("QS").to_period("Q"), column),
    "date objects": Case(pd.Index(MONTHS.date), future=MONTHS),
    "text": spelt(DAYS, "%d/%m/%Y"),
    "text in words": spelt(DAYS, "%A, %B %d, %Y"),
    "text of Stata": spelt(every("W"), "%d%b%Y"),
    "text of months": spelt(MONTHS, "%YM%m"),
    "text of quarters": Case(every("QS").to_period("Q").strftime("Q%q %Y"), future=every("QS")),
    "text in UTC": spelt(HOURS.tz_localize("UTC"), "%Y-%m-%d %H:%M:%S UTC"),
    "text of digits": spelt(DAYS, "%Y%m%d"),
    "a column of text": spelt(HOURS, "%d %b %Y %I:%M %p", column),
    "years": Case(pd.Index(1990 + 2 * np.arange(ALL)), is_sorted=False),
    "fractional years": Case(pd.Index(1990 + np.arange(ALL) / 4), is_sorted=False),
    "yyyymm": Case(numbers(every("MS", "2021"), "%Y%m", None)),
    "yyyymmdd": Case(numbers(every("B"), "%Y%m%d", "date")),
    "durations": Case(pd.to_timedelta(6 * np.arange(ALL), "h")),
    "year and month": Case(
        pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["Year", "Month"])
    ),
    "site and date": Case(pd.MultiIndex.from_product([["a"], DAYS]), future=DAYS),
    "intervals": Case(pd.interval_range(MONTHS[0], periods=ALL, freq="MS")),
    "360 days a year": Case(climate("5D", "360_day"), in_xarray),
    "middles of months": Case(xarray.CFTimeIndex(MIDDLES), in_xarray),
    "no leap years": Case(climate("ME", "noleap"), in_xarray),
    "xarray": Case(MONTHS, in_xarray),
    "xarray of years": Case(pd.Index(np.arange(2000, 2000 + ALL)), in_xarray, is_sorted=False),
    "polars": Case(pd.Index(every("ME").date), in_polars, every("ME")),
    "polars with a zone": Case(every("D", "2021-03-03", tz="Europe/Paris"), in_polars),
}


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    return request.param


def table_of(case, rows=slice(None)):
    table = case.table(case.labels[:SEEN])
    return table.isel(time=rows) if case.table is in_xarray else getattr(table, "iloc", table)[rows]


def filtered(table, **options):
    return jsmc.kalman_filter(WALK, None, table, **options)


def ahead_of(result, **options):
    return jsmc.forecast(KEY, WALK, None, result, num_steps=AHEAD, **options)


def labels_ahead(result, **options):
    return ahead_of(result, **options).to_dataframe().index.tolist()


def future_of(case):
    return (case.labels if case.future is None else case.future)[SEEN:].tolist()


def test_a_forecast_goes_on_from_the_data(case):
    found = filtered(table_of(case))
    assert found.log_likelihood == approx(EXACT, abs=1e-3)
    if case.table is series:
        assert found.to_dataframe().index.equals(case.labels[:SEEN])
    assert labels_ahead(found) == future_of(case)


def picked(freq, field, values):
    times = every(freq, "2021-02-03", 400)
    return times[getattr(times, field).isin(values)][:ALL]


CALENDARS = {
    **{freq: every(freq) for freq in ("2W", "2ME", "BMS", "BME", "SMS", "SME", "QS-FEB", "YE-JUN")},
    "third Fridays": every("WOM-3FRI"),
    "quarter seconds": every("250ms"),
    "office hours": every("bh"),
    "a lunch break": picked("bh", "hour", [9, 10, 13, 14, 15]),
    "thirds of months": picked("D", "day", [1, 11, 21]),
    "the 30th": every("ME").map(lambda end: end.replace(day=min(end.day, 30))),
    "mid-year": every("YS-JUL") + pd.Timedelta(days=1),
    "a past holiday": every(pd.offsets.CustomBusinessDay(holidays=["2021-02-15"])),
    "sunday to thursday": every(pd.offsets.CustomBusinessDay(weekmask="1111001")),
}


@pytest.mark.parametrize("index", CALENDARS.values(), ids=CALENDARS)
def test_a_calendar_is_told_from_its_dates_alone(index):
    assert labels_ahead(filtered(series(index[:SEEN]))) == index[SEEN:].tolist()


def test_the_newest_first_is_sorted_or_warned_of(case):
    with pytest.warns(jsmc.InferenceWarning, match="order"):
        found = filtered(table_of(case, slice(None, None, -1)))
    if case.is_sorted:
        assert found.log_likelihood == approx(EXACT, abs=1e-3)
        assert labels_ahead(found) == future_of(case)


def test_rows_added_one_by_one_keep_the_dates(case):
    found = filtered(table_of(case, slice(-2)))
    for rows in (slice(-2, -1), slice(-1, None)):
        found = filtered(table_of(case, rows), resume=found)
    assert len(found.to_dataframe()) == 1 and labels_ahead(found) == future_of(case)
    with pytest.warns(jsmc.InferenceWarning, match="come later"):
        filtered(table_of(case, slice(-2, -1)), resume=found)


def drawn(table, ax):
    """The places of the mean, the data and the forecast."""
    found = filtered(table)
    jsmc.plotting.band(ahead_of(found), ax=jsmc.plotting.band(found, table, ax=ax))
    return [line.get_xydata()[:, 0] for line in ax.lines]


def test_a_plot_puts_the_forecast_just_after_the_data(case):
    mean, points, ahead = drawn(table_of(case), Figure().subplots())
    np.testing.assert_array_equal(mean, points)
    gaps = np.diff(np.append(mean, ahead))
    assert gaps.min() > 0 and gaps[SEEN - 1] < 1.5 * gaps[: SEEN - 1].max()


def saved(index, path):
    """The times in a netCDF file of chains that were drawn from data with this index."""
    draws = np.zeros((1, 2))
    fields = dict.fromkeys(("samples", "log_likelihood", "accepted"), draws)
    chains = ChainResult(**fields, states=None, num_steps=2, num_warmup=0, state=None)
    found = dataclasses.replace(chains, observations=VALUES, index=index).to_arviz()
    xarray.Dataset(dict(found["observed_data"].data_vars)).to_netcdf(path)
    with xarray.open_dataset(path, decode_timedelta=True) as opened:
        return opened["time"].values


def test_arviz_can_save_the_times(case, tmp_path):
    times = saved(filtered(table_of(case)).index, tmp_path / "chains.nc")
    expected = (case.labels if case.future is None else case.future)[:SEEN]
    if isinstance(expected, pd.MultiIndex):
        expected = MONTHS[:SEEN]
    expected = getattr(expected, "left", expected)
    expected = expected.to_timestamp() if isinstance(expected, pd.PeriodIndex) else expected
    expected = expected.tz_convert(None) if getattr(expected, "tz", None) else expected
    np.testing.assert_array_equal(times, expected)


UNDATED = {
    "levels": pd.MultiIndex.from_product([["a", "b"], range(12)]),
    "bins": pd.CategoricalIndex(pd.interval_range(0, SEEN)),
    "names": pd.Index(list("qwertyuiopasdfghjklzxcvb")),
    "no century": MONTHS[:SEEN].strftime("%b-%y"),
    "day or month": MONTHS[:SEEN].strftime("%d/%m/%Y"),
    "seasons": pd.Index([f"{year}-{year % 100 + 1:02}" for year in range(2000, 2000 + SEEN)]),
    "weeks to a year's end": pd.Index(202228 + np.arange(SEEN), name="epiweek"),
    "visits": DAYS[0] + pd.to_timedelta(np.arange(SEEN) ** 2, "D"),
}


@pytest.mark.filterwarnings("ignore:.*unevenly spaced")
@pytest.mark.parametrize("index", UNDATED.values(), ids=UNDATED)
def test_labels_that_do_not_say_what_follows_give_step_numbers(index, tmp_path):
    assert labels_ahead(filtered(series(index))) == list(range(SEEN, ALL))
    mean, _, ahead = drawn(series(index), Figure().subplots())
    assert mean.max() < ahead.min() < mean.max() + np.ptp(mean) / 4
    assert len(set(saved(index, tmp_path / "chains.nc"))) == SEEN


@pytest.mark.parametrize("spelling", ["%b-%y", "%d/%m/%y", "%m/%d/%y %H:%M", "%m/%y"])
@pytest.mark.parametrize("start", ["1968", "2021"])
def test_text_without_a_century_still_shows_the_order(spelling, start):
    with pytest.warns(jsmc.InferenceWarning, match="were sorted"):
        found = filtered(series(every("MS", start, SEEN).strftime(spelling))[::-1])
    assert found.log_likelihood == approx(EXACT, abs=1e-3)


@pytest.mark.parametrize("spelling", ["FY%Y/%m", "mois %m de %Y", "%Y week %U", "lot %y%m"])
def test_text_that_cannot_be_read_is_warned_of_only_if_it_seems_to_fall(spelling):
    table = series(MONTHS[:SEEN].strftime(spelling))
    filtered(table)
    with pytest.warns(jsmc.InferenceWarning, match="may be out of order"):
        filtered(table[::-1])


@pytest.mark.parametrize(
    "index",
    [MONTHS.strftime("%b-%y")[::-1], pd.Index(range(2030, 2000, -1)), climate("YS", "noleap")],
)
def test_times_of_another_kind_than_the_inputs_are_checked_too(index):
    with pytest.warns(jsmc.InferenceWarning, match="paired by position"):
        convert.as_series(series(index[:SEEN]), series(MONTHS[:SEEN]))


def test_a_forecast_bears_the_dates_of_its_inputs_but_not_their_numbering():
    found, later = filtered(series(DAYS[:SEEN])), DAYS[SEEN] + pd.to_timedelta([0, 2, 9, 30], "D")
    assert labels_ahead(found, inputs=pd.Series([1.0, 2, 7, 21], later)) == later.tolist()
    for index in (pd.RangeIndex(AHEAD), pd.RangeIndex(AHEAD, name="step")):
        assert labels_ahead(found, inputs=pd.Series(1.0, index)) == DAYS[SEEN:].tolist()


def test_the_datas_text_shows_how_to_read_that_of_the_inputs():
    found = filtered(series(DAYS[:SEEN].strftime("%d/%m/%Y")))
    inputs = pd.Series(1.0, ["01/03/2021", "02/03/2021", "05/03/2021", "09/03/2021"])
    assert labels_ahead(found, inputs=inputs) == [pd.Timestamp(2021, 3, x) for x in (1, 2, 5, 9)]


@pytest.mark.parametrize("name", ["B", "periods", "days into summer time", "yyyymm", "text"])
def test_an_online_filter_remembers_the_rows_of_its_steps(name):
    online, table = jsmc.OnlineFilter(WALK), table_of(CASES[name]).to_frame("y")
    state, _ = online.init(KEY, None, table.iloc[0])
    for row in range(1, SEEN):
        state, _ = online.step(state, None, table.iloc[row])
    assert stepping.following(indexes.from_index(state.index), AHEAD).tolist() == future_of(
        CASES[name]
    )


def test_large_row_numbers_are_no_months():
    rows = pd.RangeIndex(200_001, 200_013)
    assert stepping.following(indexes.from_index(rows), 1)[0] == 200_013


@pytest.mark.parametrize("name", ["time", "year", "t"])
def test_a_dimension_that_is_named_for_time_holds_the_steps(name):
    data = xarray.DataArray(np.stack([VALUES, -VALUES]), dims=["site", name])
    assert convert.as_series(data, None)[0].shape == (SEEN, 2)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d %b %Y"])
def test_a_footer_is_dropped_and_a_slip_is_quoted(spelling):
    text = column(DAYS[:SEEN]).to_csv(index=False, date_format=spelling)
    found = filtered(pd.read_csv(io.StringIO(text + ",\n1) Revised in May 2021,\n2021,\n")))
    assert found.index.tolist() == DAYS[:SEEN].tolist()
    slip = DAYS[8].strftime(spelling).replace("09", "39")
    with pytest.raises(ValueError, match=f"Row 8 .* '{slip}'"):
        filtered(pd.read_csv(io.StringIO(text.replace(DAYS[8].strftime(spelling), slip))))


@pytest.mark.parametrize("name", ["Unnamed: 0", "", "index"])
def test_saved_row_numbers_are_no_covariate(name):
    def columns(inputs, *chosen):
        parts = jsmc.components.Level() + jsmc.components.Regression(*chosen)
        return list(
            jsmc.components.StructuralModel(parts, VALUES, inputs=inputs).start["regression"]
        )

    inputs = pd.DataFrame({name: np.arange(SEEN), "price": VALUES[::-1]})
    with pytest.warns(jsmc.InferenceWarning, match="row numbers"):
        assert columns(inputs) == ["price"]
    assert columns(inputs, name) == [name]
    assert columns(pd.DataFrame({"index": 100 + VALUES[::-1]})) == ["index"]


def test_polars_needs_no_pandas(monkeypatch):
    table = table_of(CASES["polars with a zone"])
    monkeypatch.setitem(sys.modules, "pandas", None)
    found = filtered(table[-2:-1], resume=filtered(table[:-2]))
    line = jsmc.plotting.band(ahead_of(found), ax=Figure().subplots()).lines[0]
    assert line.get_xdata()[0] == np.datetime64("2021-03-26")
    inputs = jsmc.euler_inputs(table["when"], start="2021-03-02", max_step=1)
    np.testing.assert_allclose(inputs["end"]["time"], 1 + np.arange(SEEN))
