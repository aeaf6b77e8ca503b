"""Making a panel, and the filters that take one."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, WALK, approx, assert_mean, assert_unbiased, over_keys

SERIES = {"oslo": [1.0, 0.2, 2.0, 3.1], "bern": [0.3, -1.0], "lima": [2.0, np.nan, 4.0]}
PARAMS = {"step": np.array([1.0, 0.5, 2.0]), "noise": 1.5}
LONG = pd.DataFrame(
    [
        {"city": city, "date": pd.Timestamp("2020-01-01") + pd.Timedelta(days=day), "y": y}
        for city, rows in SERIES.items()
        for day, y in enumerate(rows)
    ]
).sort_values("date", kind="stable")
PANEL = jsmc.Panel(SERIES, per_series=["step"])


def each(steps=PARAMS["step"]):
    def exact(rows, step):
        one = np.eye(1)
        return truth.joint_gaussian(
            [0.0], one, [(one, 0, step**2 * one, one, 2.25 * one)] * len(rows), rows
        )

    return [exact(np.array(rows), step) for rows, step in zip(SERIES.values(), steps, strict=True)]


@pytest.mark.parametrize(
    "options",
    [
        {"observations": list(SERIES.values())},
        {
            "observations": SERIES,
            "inputs": {name: np.ones(len(SERIES[name])) for name in sorted(SERIES)},
        },
        {"observations": LONG, "by": "city"},
        {"observations": LONG.set_index(["city", "date"]), "inputs": LONG, "by": "city"},
        {"observations": pl.DataFrame(LONG.to_dict("list")), "by": "city"},
    ],
    ids=["list", "dict", "long", "indexed", "polars"],
)
def test_each_form_gives_the_sum_of_its_series(options):
    panel = jsmc.Panel(per_series=["step"], **options)
    assert panel.names == (tuple(SERIES) if not isinstance(panel.observations, list) else (0, 1, 2))
    found = jsmc.log_likelihood(KEY, WALK, PARAMS, panel, num_particles=100_000)
    # Its standard deviation is 0.005.
    assert found == approx(sum(one[0] for one in each()), abs=0.025)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_sum_is_unbiased_and_has_the_score():
    def run(key):
        return jax.value_and_grad(
            lambda x: jsmc.log_likelihood(key, WALK, PARAMS | {"step": x}, PANEL)
        )(PARAMS["step"])

    values, slopes = over_keys(run, 100)
    assert_unbiased(values, sum(one[0] for one in each()), 0.05)
    score = truth.gradient(lambda x: sum(one[0] for one in each(x)), PARAMS["step"])
    assert_mean(slopes, score, 0.06, bias=0.005)


def test_replicates_carry_the_names_and_no_padding():
    found = jsmc.replicate(KEY, WALK, PARAMS, jsmc.Panel(LONG, by="city", per_series=["step"]))
    assert found.reliable and list(found.to_dataframe().index) == list(SERIES)
    allowed = 4.5 * float(found.log_likelihood_error)
    assert found.log_likelihood == approx(sum(x[0] for x in each()), abs=allowed) and allowed < 0.15
    bern = found.series["bern"]
    assert list(bern.runs.index) == list(LONG["date"].unique()[:2])
    assert bern.mean.value[-1] == approx(each()[1][1][-1, 0], abs=4.5 * float(bern.mean.error[-1]))


def test_a_series_that_fails_is_named():
    with pytest.warns(jsmc.InferenceWarning, match=r"NaN.*in series 'bern'"):
        jsmc.log_likelihood(KEY, WALK, PARAMS | {"step": np.array([1, -1, 1.0])}, PANEL)


@pytest.mark.parametrize(
    "call",
    [
        lambda panel: jsmc.particle_filter(KEY, WALK, PARAMS, panel),
        lambda panel: jsmc.smooth(KEY, WALK, PARAMS, panel),
        lambda panel: jsmc.kalman_filter(WALK, PARAMS, panel),
        lambda panel: jsmc.laplace_approximation(WALK, PARAMS, panel),
        lambda panel: jsmc.recursive_fit(KEY, WALK, PARAMS, panel),
        lambda panel: jsmc.baseline(panel),
        lambda panel: jsmc.smc_squared(KEY, WALK, dist.Normal(0.0, 1.0), panel),
        lambda panel: jsmc.particle_gibbs(KEY, WALK, dist.Normal(0.0, 1.0), panel),
        lambda panel: jsmc.OnlineFilter(WALK).init(KEY, PARAMS, panel),
    ],
)
def test_another_call_refuses_a_panel(call):
    with pytest.raises(TypeError, match="is a Panel, but this call takes one series"):
        call(PANEL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observations": LONG}, "Name the column that tells the series apart"),
        ({"observations": LONG, "by": "town"}, "by is 'town', but the columns"),
        ({"observations": SERIES, "by": "city"}, "holds no long table"),
        ({"observations": SERIES, "inputs": {"oslo": [1.0] * 4}}, r"lack the series \['bern'"),
        ({"observations": LONG.replace("bern", None), "by": "city"}, "has no 'city'"),
    ],
)
def test_a_panel_that_cannot_be_read_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.log_likelihood(KEY, WALK, PARAMS, jsmc.Panel(**options))


def test_a_parameter_whose_labels_are_in_another_order_is_refused():
    steps = pd.Series(PARAMS["step"], list(SERIES)).sort_index()
    with pytest.raises(ValueError, match=r"params\['step'\] lists the series in another order"):
        jsmc.log_likelihood(KEY, WALK, PARAMS | {"step": steps}, PANEL)
