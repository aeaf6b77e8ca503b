"""With no accelerator at hand: the programs lower for one, and hold nothing ruinous there."""

import jax
import numpy as np
import optax
import pytest

import jsmc
from benchmarks import problems
from jsmc import constraints, models, resampling
from jsmc._fast import prefix
from jsmc.fitting import objective as objectives
from jsmc.fitting.runs import optimizer_step
from tests.support import KEY, VOLATILITY, WALK, WALK_DATA, WALK_PARAMS

pytestmark = pytest.mark.mostly_compiles

RETURNS = problems.observations("volatility", 7)


def fit_step(key):
    objective, optimizer = OBJECTIVE, optax.adam(0.1)
    point = objective.coordinates.unconstrain(objective.params)
    value, gradient = objectives.value_and_gradient(objective, key, np.uint32(0), point)
    state = optimizer.init(objective.coordinates.as_tree(point, objective.params))
    return optimizer_step(optimizer, state, objective, key, point, value, gradient)[1]


def score(**options):
    return lambda key: jax.grad(
        lambda p: jsmc.log_likelihood(key, models.stochastic_volatility, p, RETURNS, **options)
    )(VOLATILITY)


OBJECTIVE = objectives.objective_for(
    models.stochastic_volatility,
    VOLATILITY,
    RETURNS,
    None,
    {"sigma": constraints.positive},
    jsmc.likelihoods.Particles(999),
)


@pytest.fixture(autouse=True)
def _forget_patched_programs():
    yield
    jax.clear_caches()


PROGRAMS = {
    "filter": lambda key: (
        jsmc.particle_filter(
            key, models.radar, problems.RADAR, problems.observations("radar", 7), num_particles=999
        ).mean
    ),
    "counts": lambda key: jsmc.log_likelihood(
        key, models.influenza, problems.INFLUENZA, problems.BOYS_IN_BED, num_particles=999
    ),
    "gradient": score(num_particles=999),
    "large gradient": score(num_particles=4999),
    "ordered gradient": score(num_particles=999, resampler=resampling.residual),
    "fit step": fit_step,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_lower_with_no_callback_and_no_loop_over_particles(name, monkeypatch):
    # The CPU's scalar loop is swapped for an operation that nothing else uses.
    monkeypatch.setattr(prefix, "sequential_sums", jax.lax.population_count)
    jax.clear_caches()

    def text(platform):
        return jax.export.export(jax.jit(PROGRAMS[name]), platforms=[platform])(KEY).mlir_module()

    assert "stablehlo.popcnt" in text("cpu")
    for module in map(text, ("cuda", "tpu")):
        assert "stablehlo.custom_call" not in module and "dot_general" not in module
        assert "stablehlo.popcnt" not in module


@pytest.mark.parametrize("name", ["systematic", "stratified", "multinomial", "residual"])
@pytest.mark.slow
def test_the_parallel_kernels_give_the_same_filter(name, monkeypatch):
    def run():
        return jsmc.log_likelihood(
            KEY,
            WALK,
            WALK_PARAMS,
            WALK_DATA,
            resampler=getattr(resampling, name),
            resample_when=resampling.always,
        )

    expected = run()
    jax.clear_caches()
    monkeypatch.setattr(prefix, "sequential_sums", prefix.parallel_sums)
    assert run() == expected
