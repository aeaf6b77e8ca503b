import dataclasses
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jsmc
from jsmc import plotting
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS

SERIES = pd.Series(WALK_DATA, index=pd.date_range("2020", periods=6))


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def filtered():
    return jsmc.particle_filter(KEY, WALK, WALK_PARAMS, SERIES, quantiles=[0.9, 0.1], history=True)


def test_a_band_spans_the_quantiles_over_the_datas_dates(filtered, ax):
    assert plotting.band(filtered, SERIES, ax=ax) is ax
    mean, points = ax.lines
    np.testing.assert_array_equal(mean.get_xdata(), SERIES.index)
    np.testing.assert_array_equal([mean.get_ydata(), points.get_ydata()], [filtered.mean, SERIES])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == set(np.ravel(filtered.quantiles))


def test_a_forecast_follows_on_from_the_data(filtered, ax):
    ahead = jsmc.forecast(KEY, WALK, WALK_PARAMS, filtered.state, num_steps=3)
    line = plotting.band(ahead, of_observations=True, ax=ax).lines[0]
    np.testing.assert_array_equal(line.get_xdata(), pd.date_range("2020-01-07", periods=3))
    np.testing.assert_array_equal(line.get_ydata(), ahead.observations.mean)


def test_diagnostics_show_their_fields(filtered, ax):
    plotting.increments(filtered, ax=plotting.ess(filtered, ax=ax))
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], [filtered.ess, filtered.log_likelihood_increments]
    )


def test_the_genealogy_follows_ancestors(filtered, ax):
    row, expected = 999, []
    for step in range(5, -1, -1):
        expected.insert(0, filtered.history.particles[step, row])
        row = filtered.history.ancestors[step, row]
    np.testing.assert_array_equal(
        plotting.genealogy(filtered, ax=ax).lines[-1].get_ydata(), expected
    )


def test_a_missing_extra_names_its_install_command(filtered, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plotting.ess(filtered)


def test_points_come_from_the_column_of_the_same_name_in_order_of_time(filtered, ax):
    named = dataclasses.replace(
        filtered,
        mean={"high": filtered.mean, "low": filtered.mean},
        quantiles={"high": filtered.quantiles, "low": filtered.quantiles},
    )
    table = pd.DataFrame({"low": -SERIES, "high": SERIES})[::-1].reset_index()
    for component, expected in ((0, SERIES), ("low", -SERIES)):
        points = plotting.band(named, table, component=component, ax=ax).lines[-1]
        np.testing.assert_array_equal(points.get_xdata(), SERIES.index)
        np.testing.assert_array_equal(points.get_ydata(), expected)
