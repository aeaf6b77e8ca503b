"""Structural models of one form share their programs, and are freed when they are discarded."""

import gc
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import jsmc
from jsmc.components import Level, Regression, StructuralModel, decompose
from tests.support import KEY, approx

pytestmark = [
    pytest.mark.mostly_compiles,
    pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning"),
]


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX lowers a program."""
    events = []

    def note(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


def analyse(seed, law):
    """Weak references to the model and its series, once they have been through everything."""
    random = np.random.default_rng(seed)
    inputs = pd.DataFrame({"price": (seed + 1) * random.normal(size=33)})
    series = 1.0 * random.poisson((20 + 5 * seed) * np.exp(0.2 * random.normal(size=30).cumsum()))
    past, future = {"inputs": inputs[:30]}, {"inputs": inputs[30:]}
    model = StructuralModel(Level() + Regression(), series, law=law, **past)
    params = jsmc.fit(KEY, model, model.start, series, **past).params
    parts = decompose(KEY, model, params, series, num_particles=200, **past)
    jsmc.forecast(KEY, model, params, parts, **future)
    if law == "normal":
        found = jsmc.kalman_filter(model, params, series, **past)
        assert found.log_likelihood == approx(parts.log_likelihood, abs=1e-3)
    return weakref.ref(model), weakref.ref(series)


@pytest.mark.parametrize("law", ["normal", pytest.param("poisson", marks=pytest.mark.slow)])
def test_a_loop_over_series_compiles_once_and_keeps_none(law, compilations):
    references = [*analyse(0, law)]
    assert compilations
    compilations.clear()
    for seed in range(1, 12):
        references += analyse(seed, law)
        gc.collect()
    assert not compilations and not any(reference() is not None for reference in references)


def test_a_shared_program_uses_each_models_own_numbers():
    inputs, gaps = np.linspace(1, 2, 8), np.full(8, np.nan)
    for slope, sd in ((3.0, 0.5), (-40.0, 2.0)):
        series = slope * inputs + 0.01 * (-1) ** np.arange(8)
        components, fixed = Regression(drifting=True), {"regression_sd": 0, "noise_sd": sd}
        model = StructuralModel(components, series, inputs=inputs**3, fixed=fixed)
        found = jsmc.kalman_filter(model, {}, series, inputs=inputs)
        assert found.variance["regression"][-1] == approx(sd**2 / (inputs @ inputs), rel=1e-5)
        unseen = jsmc.kalman_filter(model, {}, gaps, inputs=inputs).mean["regression"][0]
        assert unseen == approx(model.initial({}, None).center()["regression"])


def test_a_model_is_still_a_constant_to_the_users_transformations():
    models = [StructuralModel(Level(), scale * np.array([1.0, 3, 2, 5])) for scale in (1, 10)]
    read = jax.jit(jax.vmap(lambda model, x: x * model.start["level_sd"]))
    for model in models:
        assert read(model, np.ones(1))[0] == approx(model.start["level_sd"])


def test_no_traced_number_of_a_model_is_kept():
    series, inputs = np.array([1.0, 3, 2, 5, 4]), pd.DataFrame({"price": [2.0, 0, 1, 0, 3]})
    model = StructuralModel(Level() + Regression(), series, inputs=inputs)
    with jax.checking_leaks():
        assert np.isfinite(
            jsmc.kalman_filter(model, model.start, series, inputs=inputs).log_likelihood
        )
