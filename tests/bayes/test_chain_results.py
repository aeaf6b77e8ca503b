"""What a chain's result says of itself, and hands to ArviZ and pandas."""

import types

import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jsmc.bayes import mixing
from jsmc.bayes.results import ChainResult


def result_of(samples, states=None, shape=(4, 200)):
    blank = np.ones(shape)
    return ChainResult(
        samples=samples,
        states=states,
        log_likelihood=blank,
        accepted=blank,
        num_steps=shape[1],
        num_warmup=0,
        state=None,
    )


def autoregression(seed, memory, shape):
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=1)


@given(st.integers(2, 5), st.integers(8, 101), st.floats(0, 0.95), st.floats(0.2, 5), st.booleans())
def test_r_hat_is_arvizs(num_chains, length, memory, stretch, has_ties):
    draws = autoregression(length, memory, (num_chains, length, 2))
    draws[0] *= stretch
    draws = np.round(3 * draws) if has_ties else np.exp(draws)
    found = result_of({"x": draws}, shape=draws.shape[:2])
    np.testing.assert_allclose(found.r_hat["x"], arviz.rhat(found.to_arviz())["x"], rtol=1e-9)


def test_effective_draws_of_an_autoregression():
    draws = autoregression(0, 0.8, (4, 5000, 20))
    # The estimates have a standard deviation of 6% each.
    assert mixing.effective_draws(draws).mean() == pytest.approx(20_000 / 9, rel=0.06)


def test_the_table_names_a_parameter_with_separate_modes():
    rng, shape = np.random.default_rng(0), (4, 1000)
    single = {
        "normal": rng.normal(size=shape),
        "skewed": rng.lognormal(0, 3, shape),
        "heavy": rng.standard_cauchy(shape),
        "sticky": rng.normal(size=(4, 50)).repeat(20, axis=1),
        "fixed": np.ones(shape),
    }
    assert "separate" not in repr(result_of(single, shape=shape))
    loading = np.where(rng.uniform(size=shape) < 0.15, -4, 4) + rng.normal(size=shape)
    text = repr(result_of(single | {"loading": loading}, shape=shape))
    assert "The draws of loading fall into separate groups" in text


def test_the_verdict_on_mixing():
    good, ones = autoregression(1, 0.3, (4, 200, 3)), np.ones((4, 200))
    assert result_of({"x": good, "diagonal": ones}, states=good).reliable
    assert not result_of(good * np.array([1, 1, 1, 5])[:, None, None]).reliable
    assert not result_of(autoregression(2, 0.9, (1, 200)), shape=(1, 200)).reliable
    assert result_of(ones).r_hat == np.inf and not result_of(ones).reliable
    frozen_start = np.concatenate([np.repeat(good[:, :1, :1], 200, axis=1), good], axis=2)
    assert not result_of(good, states=frozen_start).reliable


def test_no_name_hides_another():
    rng = np.random.default_rng(0)
    names = "chain", "chain_", "draw", "states", "v_dim_0", "a.b", "up/down"
    samples = {name: rng.normal(size=(4, 200)) for name in names}
    samples |= {"v": rng.normal(size=(4, 200, 2)), "a": {"b": rng.normal(size=(4, 200))}}
    found = result_of(samples, states=rng.normal(size=(4, 200, 3)))
    posterior = found.to_arviz().posterior
    kept = [np.asarray(values) for values in posterior.data_vars.values()]
    for draws in [*(samples[name] for name in (*names, "v")), samples["a"]["b"], found.states]:
        assert sum(np.array_equal(draws, values) for values in kept) == 1
    for name, own in {"chain_": "chain_", "draw_": "draw", "states": "states"}.items():
        np.testing.assert_array_equal(posterior[name], samples[own])
    assert found.to_dataframe().shape == (800, 10)


def test_a_parameter_may_share_a_name_with_the_data_or_the_paths():
    names, drawn = ("states", "observations", "time"), np.zeros((4, 5, 3))
    paths = types.SimpleNamespace(
        observed=np.zeros(3), observations=drawn, states=drawn, draws=np.arange(5), index=None
    )
    found = result_of({name: np.zeros((4, 200, 2)) for name in names}).to_arviz(paths)
    for name in names:
        assert found["posterior"][name].dims == ("chain", "draw", f"{name}_dim_0")
    assert found["posterior_predictive"]["states"].dims == ("chain", "draw", "time")
