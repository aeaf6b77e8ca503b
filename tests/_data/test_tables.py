"""Tables of pandas, Polars and xarray: what is read from them, and what is said about them."""

import datetime
import io
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jsmc
from jsmc._data import convert, results
from jsmc._data.columns import without_names
from jsmc.panel import stack

pytestmark = pytest.mark.mostly_compiles

DAYS = pd.date_range("2021-03-01", periods=12, name="day")
FLOW, RAIN = np.random.default_rng(1).normal(size=(2, 12)).astype(np.float32)
Y, U = pd.Series(FLOW, DAYS, name="flow"), pd.Series(RAIN, DAYS, name="rain")


def said_by(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = function()
    assert all(w.category is jsmc.InferenceWarning and w.filename == __file__ for w in caught)
    return value, [str(w.message) for w in caught]


def read(observations, inputs=None, saying=None):
    """The plain arrays. There must be one warning that holds `saying`, or else none."""
    data, said = said_by(lambda: convert.as_series(observations, inputs))
    assert [saying is not None and saying in text for text in said] == [True] * bool(saying), said
    return without_names(data)


def assert_same(found, expected):
    leaves = jax.tree.leaves(found)
    np.testing.assert_array_equal([np.ravel(leaf) for leaf in leaves], expected)


def in_polars(frame):
    polars = pytest.importorskip("polars")
    return polars.DataFrame({name: column.tolist() for name, column in frame.items()})


def in_xarray(data):
    pytest.importorskip("xarray")
    return data.to_xarray()


def from_csv(series, spelling="%Y-%m-%d", **options):
    return pd.read_csv(io.StringIO(series.to_csv(date_format=spelling)), **options)


FORMS = {
    "series": lambda s: s,
    "frame": lambda s: s.to_frame(),
    "periods": lambda s: s.to_period("D"),
    "time zone": lambda s: s.tz_localize("Asia/Tokyo"),
    "date column": lambda s: s.reset_index(),
    "zoned column": lambda s: s.tz_localize("Asia/Tokyo").reset_index(),
    "date objects": lambda s: s.set_axis(s.index.date),
    "second level": lambda s: pd.concat({"site": s}),
    "csv": from_csv,
    "csv in words": lambda s: from_csv(s, "%b %d, %Y"),
    "csv index": lambda s: from_csv(s, index_col=0),
    "polars": lambda s: in_polars(s.reset_index()),
    "polars dates": lambda s: in_polars(s.set_axis(s.index.date).reset_index()),
    "polars text": lambda s: in_polars(from_csv(s)),
    "polars zone": lambda s: in_polars(s.tz_localize("Asia/Tokyo").reset_index()),
    "data array": in_xarray,
    "time last": lambda s: in_xarray(s).expand_dims(site=["a"]),
    "dataset": lambda s: in_xarray(s.to_frame()),
    "dict of columns": lambda s: dict(s.reset_index()),
    "dict of arrays": lambda s: {"day": s.index.to_numpy(), "value": s.to_numpy()},
    "dict of lists": lambda s: from_csv(s).to_dict("list"),
    "polars dict": lambda s: in_polars(s.reset_index()).to_dict(),
    "records": lambda s: s.reset_index().to_dict("records"),
    "series rows": lambda s: [row for _, row in s.to_frame().iterrows()],
    "named rows": lambda s: list(s.to_frame().itertuples()),
    "tuple rows": lambda s: list(s.items()),
    "structured": lambda s: s.to_frame().to_records(),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_is_ordered_aligned_and_checked_alike(form):
    shuffled = np.random.default_rng(0).permutation(12)
    assert_same(read(form(Y), form(U)), [FLOW, RAIN])
    assert_same(read(form(Y), U.iloc[shuffled]), [FLOW, RAIN])
    assert_same(read(Y[3:], form(U[::-1])), [FLOW[3:], RAIN[3:]])
    assert_same(read(form(Y[::-1]), form(U.iloc[shuffled]), "were sorted"), [FLOW, RAIN])
    index = results.index_of(form(Y.iloc[shuffled]))
    assert [str(label)[-30:].count("2021-03-01") for label in index] == [1] + [0] * 11
    assert_same(read(form(Y[1:]), form(U[:-1]), "is for 2021-03-01 in one"), [FLOW[1:], RAIN[:-1]])
    read(form(Y.drop(DAYS[2])), saying="longest gap is from 2021-03-02 to 2021-03-04")
    read(form(Y.iloc[[0, 1, 1, 2]]), saying="2021-03-02 is repeated")


@given(st.permutations(range(12)), st.permutations(range(12)), st.permutations(range(12)))
def test_any_order_of_any_leaf_gives_the_same_arrays(first, second, third):
    found = read(
        {"a": Y.iloc[first], "b": -Y.iloc[second]},
        {"rain": U.iloc[third]},
        None if first == sorted(first) else "were sorted",
    )
    assert_same(found, [FLOW, -FLOW, RAIN])


@pytest.mark.parametrize(
    "observations, inputs, message",
    [
        (Y[::-1], RAIN, "inputs has no such index to sort by"),
        (FLOW, U[::-1], "observations has no such index to sort by"),
        (Y, U[2:], "indexes do not match"),
        ({"a": Y[2:], "b": Y}, None, r"observations\['b'\] has 12 rows"),
        (Y.reset_index().assign(sent=DAYS + DAYS.freq), None, "in the column 'sent'"),
        (Y.to_frame().assign(sent=DAYS + DAYS.freq), None, "and in its index"),
        (Y.reset_index().replace(DAYS[4], pd.NaT), None, "Row 4 of observations has values"),
        (from_csv(Y, "%d/%m/%Y"), None, "'01/03/2021', which can be read in several ways"),
        (from_csv(Y, "%d-%b-%y"), None, "several ways"),
        (pd.Series(["1.5", "n.d.", "2"]), None, "holds 'n.d.'"),
        (pd.DataFrame({"y": [1, 2], "z": ["2001.5", "2002.5"]}), None, "holds '2001.5'"),
        (np.diff(DAYS.to_numpy()), None, "durations"),
        (FLOW[1:], list(np.diff(DAYS.to_numpy())), "duration"),
        (FLOW[:1], [datetime.timedelta(1)], "duration"),
        (Y, U.to_frame().assign(dt=DAYS.diff()), "column 'dt' of inputs .* duration"),
        (FLOW, DAYS.to_numpy(), "subtract an origin and divide"),
        (FLOW, DAYS, "subtract an origin and divide"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(observations, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        convert.as_series(observations, inputs)


def test_durations_and_lazy_tables_of_other_libraries_are_refused():
    frame = U.reset_index(drop=True).to_frame().assign(dt=pd.to_timedelta(range(12), "D"))
    for table in (in_polars(frame), in_polars(frame)["dt"], in_xarray(frame)):
        with pytest.raises(TypeError, match="duration"):
            convert.as_series(FLOW, table)
    with pytest.raises(TypeError, match="Collect it"):
        convert.as_series(in_polars(frame).lazy(), None)


def test_doubtful_labels_are_mentioned_and_leave_the_rows_alone():
    numbered = pd.Series(FLOW)
    assert_same(read(numbered, pd.Series(RAIN)[::-1], "another order"), [FLOW, RAIN[::-1]])
    years = numbered.set_axis(range(2001, 1989, -1))
    assert_same(read(years, saying="from 2001 to 2000"), [FLOW])
    read(years.rename_axis("Year").reset_index(), saying="from 2001 to 2000")
    stacked = pd.concat([Y, Y])
    assert_same(read(stacked, saying="Panel"), [np.tile(FLOW, 2)])
    read(stacked, np.arange(24) % 12 == 0)  # an input restarts the model
    read(pd.concat([Y, pd.Series([np.nan], [pd.NaT])]), saying="no time at row 12")
    read(pd.read_csv(io.StringIO(Y.to_csv() + "Total,3"), index_col=0), saying="no time at row 12")
    read(pd.concat([pd.Series([np.nan], [pd.NaT]), Y]))  # a state before the first observation


def test_labels_that_are_no_times_are_silent():
    resorted = Y[::-1].reset_index().sort_values("day")
    assert_same(read(resorted["flow"], resorted["flow"]), [FLOW, FLOW])
    assert_same(read(pd.Series(FLOW)[1:], pd.Series(RAIN)[:-1]), [FLOW[1:], RAIN[:-1]])
    names = list("qwertyuiopas")
    assert_same(read(Y.set_axis(names), U.set_axis(names)[::-1]), [FLOW, RAIN])


@pytest.mark.parametrize("start, end", [("MS", "ME"), ("QS", "QE"), ("YS", "BYE")])
def test_the_start_and_the_end_of_a_period_are_one_date(start, end):
    first, last = (pd.date_range("2001", periods=13, freq=freq) for freq in (start, end))
    read(Y.set_axis(first[:12]), U.set_axis(last[:12]))
    read(Y.set_axis(first[1:]), U.set_axis(last[:12]), "is not that of")


def test_text_dates_are_read_where_they_leave_no_doubt():
    late = Y.set_axis(DAYS + pd.Timedelta(days=10))
    for spelling in ("%d.%m.%Y", "%m/%d/%Y", "%Y/%m/%d %H:%M", "%d %B %Y", " %Y-%m-%dT%H:%M:%S"):
        assert results.index_of(from_csv(late[::-1], spelling)).tolist() == late.index.tolist()
    quarters = pd.period_range("2001", periods=12, freq="Q").astype(str)
    assert_same(read(Y.set_axis(quarters)[::-1], saying="were sorted"), [FLOW])
    assert_same(read(from_csv(Y[::-1], "%d/%m/%y", index_col=0), saying="were sorted"), [FLOW])
    with_blanks = pd.read_csv(io.StringIO(Y.to_csv().replace("\n", "\n,\n", 3) + ",\n"))
    assert_same(read(with_blanks, U), [FLOW, RAIN])


def sessions(*spans):
    times = pd.date_range("2021-03-01", "2021-03-20", freq="30min")
    is_open = sum((times.hour >= low) & (times.hour < high) for low, high in spans)
    return times[(is_open > 0) & (times.day_of_week < 5)]


CALENDARS = {
    **{
        freq: pd.date_range("2019-12-01", periods=150, freq=freq)
        for freq in ("B", "W", "2W", "SME", "MS", "ME", "BME", "QE", "YS", "100ms", "bh")
    },
    "summer time": pd.date_range("2021-03-01", periods=150, freq="D", tz="Europe/Paris"),
    "hours of summer time": pd.date_range("2021-03-26", periods=150, freq="h", tz="Europe/Paris"),
    "sunday to thursday": pd.bdate_range(
        "2021", periods=150, freq="C", weekmask="Sun Mon Tue Wed Thu"
    ),
    "lunch break": sessions((9, 11), (13, 15)),
    "weekdays round the clock": sessions((0, 24)),
    "decimal years": pd.Index(np.round(2000 + np.arange(150) / 12, 2)),
    "months as numbers": pd.Index(
        [y * 100 + m for y in (2001, 2002) for m in range(1, 13)], name="month"
    ),
    "elapsed": pd.to_timedelta(np.arange(150), "s"),
}


@pytest.mark.parametrize("index", CALENDARS.values(), ids=CALENDARS)
def test_a_calendar_is_even_until_rows_are_lost(index):
    series = pd.Series(np.resize(FLOW, len(index)), index)
    read(series)
    read(series.drop(index[10:19]), saying="unevenly spaced")


def test_real_trading_days_are_even():
    sp500 = pytest.importorskip("arch.data.sp500")
    returns = np.log(sp500.load()["Adj Close"]).diff().dropna()
    for start in range(0, len(returns) - 30, 50):
        read(returns[start : start + 30])
    read(returns)


def test_uneven_times_are_mentioned_unless_an_input_follows_them():
    gaps = np.random.default_rng(2).integers(1, 9, 40)
    series = pd.Series(np.resize(FLOW, 40), DAYS[0] + pd.to_timedelta(gaps.cumsum(), "D"))
    for told in (gaps, np.exp(-gaps), gaps.cumsum(), np.roll(gaps, -1), np.arange(40)):
        read(series, {"rain": np.resize(RAIN, 40), "time": told})
    jax.make_jaxpr(lambda u: read(series, u))(gaps)
    for untold in (None, np.ones(40), np.resize(RAIN, 40)):
        read(series, untold, "unevenly spaced")


@pytest.mark.parametrize(
    "start, inputs, saying",
    [
        (4, U, None),
        (3, U, "Pass only those that come later"),
        (1, None, "Pass only those that come later"),
        (6, U, "uneven gap"),
        (6, None, "uneven gap"),
        (6, np.array([3.0, 1, 1, 1, 1, 1]), None),
        (6, np.arange(6.0, 12), None),
    ],
)
def test_a_piece_must_start_where_the_last_one_ended(start, inputs, saying):
    _, said = said_by(lambda: convert.read_series(Y[start:], inputs, after=DAYS[:4]))
    assert [saying in text for text in said] == [True] * bool(saying)


def test_one_row_gives_its_names_and_its_date():
    frame = pd.DataFrame({"flow": Y, "rain": U})
    table = in_polars(frame.reset_index())
    rows = frame.iloc[2], frame.reset_index().iloc[2], table[2], table.row(2, named=True)
    for row in (*rows, in_xarray(frame).isel(day=2)):
        y, _, labels = convert.read_step(row, None)
        assert (y["flow"], y["rain"], labels.show(0)) == (FLOW[2], RAIN[2], "2021-03-03")


def test_rows_in_a_list_are_matched_by_name_and_series_are_columns():
    rows = [pd.Series({"a": 1, "b": 2}), pd.Series({"b": 4, "a": 3})]
    assert_same(read(rows), [[1, 2, 3, 4]])
    assert results.index_of(rows) is None
    assert_same(read([{"a": 1, "b": 2}, {"b": 4}]), [[1, 2, np.nan, 4]])
    np.testing.assert_array_equal(read([Y, U])[0], np.column_stack([FLOW, RAIN]))


STEPS = np.arange(500.0)
WANDER = np.random.default_rng(3).normal(size=500).cumsum()


@pytest.mark.parametrize(
    "observations, inputs",
    [
        (4e6 + WANDER, None),
        (np.float32(4e6 + WANDER), None),
        (jnp.asarray(4e6 + WANDER), None),
        (np.round(4e7 + 3 * WANDER).astype(int), None),
        (np.where(STEPS > 450, np.nan, 51.5 + 1e-5 * WANDER), None),
        (4e6 + 100 * STEPS + np.diff(WANDER, prepend=0), None),
        (pd.DataFrame({"depth": WANDER, "north": 4e6 + WANDER, "east": 9e6 - WANDER}), None),
        (WANDER, 1.6e9 + 60 * STEPS),
        (WANDER, 2020 + STEPS / 8766),
        ({"a": 4e6 + WANDER, "b": 4e6 - WANDER}, 4e6 + WANDER),
    ],
)
def test_a_large_origin_is_mentioned_once_and_only_in_float32(observations, inputs, precision):
    read(observations, inputs, "Subtract an origin" if precision == "float32" else None)


@pytest.mark.parametrize(
    "values",
    [
        np.sin(np.pi * STEPS / 3),
        np.cos(np.pi * STEPS / 2),
        1 / (1 + np.exp(20 - STEPS / 5)),
        np.exp(-STEPS),
        np.full(500, 7e6),
        1.0 * (STEPS > 200),
        2000 + STEPS / 12,
        1e8 * np.exp(0.01 * WANDER),
        1013 + 0.1 * WANDER,
        np.full(500, np.nan),
    ],
)
def test_an_ordinary_series_is_silent(values):
    read(values, values)


def test_an_ordinary_regressor_is_silent():
    for values in (np.diff(1.6e9 + np.arange(501) / 10), 2000 + STEPS / 365, 2e6 + STEPS):
        read(WANDER, values)


def test_a_panel_matches_columns_by_name_and_speaks_once():
    frame = pd.DataFrame({"flow": Y, "rain": U})
    panel = jsmc.Panel([frame, frame[["rain", "flow"]][::-1], frame[:5][::-1]], inputs=[U] * 3)
    stacked, said = said_by(lambda: stack(panel, jsmc.models.local_level, {}))
    assert len(said) == 1 and said[0].startswith("In series 1 of the panel")
    np.testing.assert_array_equal(stacked.observations["flow"][:2], [FLOW, FLOW])
    np.testing.assert_array_equal(stacked.inputs[:, :5], [RAIN[:5]] * 3)
    unlike = stack(
        jsmc.Panel([Y.to_frame(), U.to_frame(), FLOW[:, None]]), jsmc.models.local_level, {}
    )
    np.testing.assert_array_equal(unlike.observations[..., 0], [FLOW, RAIN, FLOW])


@pytest.mark.slow
def test_arrays_need_no_library_of_tables():
    script = (
        "import sys, jsmc; jsmc._data.convert.as_series({'y': [1, 2]}, [[1], [2]]);"
        "assert not {'pandas', 'polars', 'xarray', 'narwhals'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(jsmc.__file__).parents[1])
