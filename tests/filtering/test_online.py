import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jsmc
from jsmc import models
from tests.support import (
    DATA,
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    VOLATILITY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    Compilations,
    approx,
    skewed_filter,
    volatility_returns,
)

pytestmark = pytest.mark.mostly_compiles


@pytest.mark.slow
def test_step_by_step_gives_the_batch_result_without_recompiling(precision):
    online = jsmc.OnlineFilter(SKEWED, num_particles=300)
    state, first = online.init(KEY, THETA, DATA[0], inputs=INPUTS[0])
    state, second = online.step(state, THETA, DATA[1], inputs=INPUTS[1])
    means = [first.mean, second.mean]
    with Compilations() as compiled:
        for y, u in zip(DATA[2:], INPUTS[2:], strict=True):
            state, latest = online.step(state, THETA, y, inputs=u)
            means.append(latest.mean)
    batch = skewed_filter(KEY, num_particles=300)
    assert compiled.count == 0 and batch.resampled.any()
    np.testing.assert_allclose(means, batch.mean, atol=1e-5)
    assert latest.log_likelihood == approx(batch.log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_a_long_stream_stays_on_the_batch_filters_path():
    model, returns = models.stochastic_volatility, volatility_returns(400)
    online = jsmc.OnlineFilter(model)
    state, _ = online.init(KEY, VOLATILITY, returns[0])
    for y in returns[1:200]:
        state, _ = online.step(state, VOLATILITY, y)
    _, rest = online.extend(state, VOLATILITY, returns[200:])
    batch = jsmc.particle_filter(KEY, model, VOLATILITY, returns)
    np.testing.assert_allclose(rest.mean, batch.mean[200:], atol=1e-5)
    assert rest.log_likelihood == approx(batch.log_likelihood, abs=1e-4)


@pytest.mark.slow
def test_a_pickled_state_goes_on_in_another_process():
    state = jsmc.particle_filter(KEY, WALK, WALK_PARAMS, WALK_DATA[:3]).state
    script = (
        "import pickle, sys, jsmc; from tests.support import *;"
        "state = pickle.load(sys.stdin.buffer);"
        "print(float(jsmc.OnlineFilter(WALK).extend(state, WALK_PARAMS, "
        "WALK_DATA[3:])[1].log_likelihood))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps(state), cwd=Path(__file__).parents[2]
    )
    assert float(printed) == approx(
        jsmc.log_likelihood(KEY, WALK, WALK_PARAMS, WALK_DATA), abs=1e-5
    )


@pytest.mark.slow
def test_steps_run_inside_the_callers_scan():
    online = jsmc.OnlineFilter(WALK)

    def advance(state, y):
        state, info = online.step(state, WALK_PARAMS, y)
        return state, info.mean

    _, means = jax.lax.scan(advance, online.init(KEY, WALK_PARAMS, WALK_DATA[0])[0], WALK_DATA[1:])
    np.testing.assert_allclose(
        means, jsmc.particle_filter(KEY, WALK, WALK_PARAMS, WALK_DATA).mean[1:], atol=1e-5
    )


def test_a_state_of_another_size_is_refused():
    state = jsmc.particle_filter(KEY, WALK, WALK_PARAMS, WALK_DATA).state
    with pytest.raises(ValueError, match="state holds 1000 particles, but this filter has 10"):
        jsmc.OnlineFilter(WALK, num_particles=10).step(state, WALK_PARAMS, 1.0)
