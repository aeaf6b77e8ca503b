import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc import gradients
from jsmc.fitting.tools.profile import ProfileResult
from tests.support import (
    DATA,
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    Compilations,
    variant,
)

pytestmark = pytest.mark.mostly_compiles

GAPPY = [1, None, 2, 3, 1, 4]
CLEAN = np.array(GAPPY, float)


def likelihood(data=CLEAN, params=WALK_PARAMS, key=KEY, model=WALK, **options):
    return jsmc.log_likelihood(key, model, params, data, **options)


@pytest.mark.parametrize(
    "data",
    [
        GAPPY,
        tuple(GAPPY),
        [[value] for value in GAPPY],
        jnp.asarray(CLEAN),
        CLEAN[:, None],
        CLEAN.astype(np.float16),
        np.array(GAPPY, object),
        np.ma.masked_equal([1, -9, 2, 3, 1, 4], -9),
        pd.Series(GAPPY),
        pd.Series(GAPPY, dtype="Int64"),
        pd.DataFrame({"y": GAPPY}, dtype="Float32"),
        pd.Series([1, pd.NA, 2, 3, 1, 4], index=pd.date_range("2020", periods=6)),
    ],
    ids=lambda data: type(data).__name__,
)
def test_every_form_of_data_gives_the_same_result(data):
    assert likelihood(data) == likelihood()


def test_integers_old_keys_and_frames_give_the_same_result():
    assert likelihood(WALK_DATA.astype(int)) == likelihood(WALK_DATA)
    assert likelihood(params={"step": 1, "noise": np.int64(2)}) == likelihood()
    assert likelihood(key=jax.random.PRNGKey(0)) == likelihood()
    framed = likelihood(
        pd.DataFrame(DATA).convert_dtypes(), THETA.tolist(), model=SKEWED, inputs=pd.Series(INPUTS)
    )
    assert framed == likelihood(DATA, THETA, model=SKEWED, inputs=INPUTS)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (
            {"data": pd.DataFrame({"y": [1, 2], "site": ["a", "b"]})},
            "column 'site' of observations holds 'a'",
        ),
        ({"data": ["1", "2"]}, "observations holds '1'"),
        ({"data": pd.Series(pd.date_range("2020", periods=2))}, "observations holds Timestamp"),
        ({"data": np.array([1j])}, "real numbers"),
        ({"data": []}, "observations is empty"),
        ({"data": None}, "observations is empty"),
        ({"data": 1.0}, "one row per time step"),
        ({"data": [[1, 2], [3]]}, "differ in length"),
        (
            {"data": np.zeros((6, 3))},
            r"shape \(3,\), but model.observation gives a law of shape \(\)",
        ),
        ({"data": {"y": CLEAN}}, "observations has the structure"),
        ({"inputs": {"dt": np.ones(5)}}, r"inputs\['dt'\] has 5 rows, but observations has 6"),
        ({"inputs": np.arange(6) + 2**40}, "too large"),
        ({"num_particles": 0}, "num_particles must be at least 1"),
        ({"num_particles": 2.5}, "num_particles must be a whole number"),
        ({"resample_when": 0.5}, "resample_when must be a rule"),
        ({"resampler": "systematic"}, "resampler must be a function"),
        ({"gradient": gradients.StopGradient}, "Call it"),
        ({"model": WALK_PARAMS}, "order of arguments"),
        (
            {"model": variant(WALK, transition=lambda p, x, u: dist.Normal(x, jnp.ones(2)))},
            r"model.transition changes the shape of state from \(\) to \(2,\)",
        ),
        (
            {"model": variant(WALK, transition=lambda p, x, u: dist.Deterministic((x, x)))},
            "model.transition changes the state's structure",
        ),
        (
            {"model": variant(WALK, transition=lambda p, x, u: x)},
            "model.transition returns must be a distribution",
        ),
        (
            {"model": variant(WALK, observation=lambda p, x, u: dist.Deterministic(x))},
            "model.observation: its Deterministic has no density",
        ),
    ],
)
def test_bad_input_is_refused_by_name_before_compiling(arguments, message):
    with Compilations() as compiled, pytest.raises((TypeError, ValueError), match=message):
        likelihood(**arguments)
    assert compiled.count == 0


@pytest.mark.slow
def test_a_table_fits_a_joint_of_scalars():
    model = variant(
        WALK, observation=lambda p, x, u: dist.Joint((dist.Normal(x, 2.0), dist.Poisson(1.0)))
    )
    table = np.column_stack([CLEAN, WALK_DATA])
    assert likelihood(table, model=model) == likelihood((CLEAN, WALK_DATA), model=model)


def test_time_stamps_that_float32_cannot_resolve_are_warned_of():
    with pytest.warns(jsmc.InferenceWarning, match="cannot resolve the steps of inputs"):
        likelihood(inputs=1.7e9 + np.arange(6.0))


@pytest.mark.slow
def test_results_keep_the_index_and_print_briefly():
    data = pd.Series(GAPPY, index=pd.date_range("2020", periods=6))
    found = jsmc.particle_filter(KEY, WALK, WALK_PARAMS, data, quantiles=[0.5])
    frame = found.to_dataframe()
    assert frame.index.equals(data.index) and "\n2020-01-06 " in repr(found)
    assert len(repr(found).splitlines()) < 12
    np.testing.assert_array_equal(
        frame[["mean", "quantile_0.5"]], np.column_stack([found.mean, found.quantiles])
    )
    ahead = jsmc.forecast(KEY, WALK, WALK_PARAMS, found, num_steps=2).to_dataframe()
    assert ahead.index.equals(pd.date_range("2020-01-07", periods=2))


def test_printed_results_lead_with_the_means_and_keep_the_names():
    parts = {"beds": dist.Normal, "calls": dist.Normal}
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(np.zeros(12), 1.0),
        lambda p, x, u: dist.Normal(x, 1.0),
        lambda p, x, u: dist.Joint({name: law(x[0], 9.0) for name, law in parts.items()}),
    )
    weeks = pd.date_range("2024-01-07", periods=4, freq="W", name="week")
    table, key = pd.DataFrame(1.0, weeks, list(parts)), jax.random.key(0)
    filtered = jsmc.particle_filter(key, model, None, table, num_particles=50)
    lines = repr(filtered).splitlines()
    assert lines[1].split()[:2] == ["mean[0]", "mean[1]"] and "more columns" in lines[-2]
    heading, index = repr(jsmc.forecast(key, model, None, filtered, num_steps=2)).splitlines()[1:3]
    assert " ".join(heading.split()).startswith("beds mean beds 2.5% beds 97.5% calls mean")
    assert index.strip() == "week"


@pytest.mark.parametrize(("num_values", "num_shown"), [(11, 11), (40, 6)])
def test_a_printed_profile_shows_its_interval_and_all_of_a_short_table(num_values, num_shown):
    values = np.arange(num_values) + 0.5
    curves = dict.fromkeys(("log_likelihood", "log_likelihood_error", "grid", "smoothed"), values)
    profile = ProfileResult(
        name="q", values=values, converged=values > 0, level=0.95, interval=(2.5, np.nan), **curves
    )
    assert "interval=(2.5, nan)" in repr(profile) and repr(profile).count("True") == num_shown
