"""With no accelerator at hand: the programs lower for one, and hold nothing ruinous there."""

import jax
import numpy as np
import optax
import pytest

import jsmc
from benchmarks import cases, problems
from jsmc import constraints, models, resampling
from jsmc import distributions as dist
from jsmc._fast import prefix
from jsmc.fitting.problem import objective as objectives
from jsmc.fitting.searches.walk import optimizer_step
from tests.support import KEY, VOLATILITY, WALK, WALK_DATA, WALK_PARAMS

pytestmark = pytest.mark.mostly_compiles

RETURNS = problems.observations("volatility", 7)


def fit_step(key):
    objective, optimizer = OBJECTIVE, optax.adam(0.1)
    point = objective.coordinates.unconstrain(objective.params)
    terms, gradient = objectives.terms_and_gradient(objective, key, np.uint32(0), point)
    value = terms.log_likelihood.sum()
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


REGIMES = jsmc.StateSpaceModel(
    lambda p, u: dist.Bernoulli(0.5),
    lambda p, x, u: dist.Bernoulli(0.1 + 0.8 * x),
    lambda p, x, u: dist.Normal(x, 1.0),
)
RING, FIELD, TWISTED = cases.ring_of_units(8), np.zeros((7, 8)), jsmc.proposals.Twisted()
TRACK = models.radar, problems.RADAR, problems.observations("radar", 7)
# These may call a library's factorisations and matrix products.
METHODS = {
    "twisted gradient": score(num_particles=999, proposal=TWISTED),
    "twisted counts": lambda key: jsmc.log_likelihood(
        key, models.influenza, problems.INFLUENZA, problems.BOYS_IN_BED, proposal=TWISTED
    ),
    "unscented": lambda key: jsmc.log_likelihood(key, *TRACK, proposal=jsmc.proposals.Unscented()),
    "blocks": lambda key: jsmc.block_particle_filter(key, RING, 0.05, FIELD).mean,
    "ensemble": lambda key: (
        jsmc.ensemble_kalman_filter(key, RING, 0.05, FIELD, num_particles=20).mean
    ),
    "kalman": lambda key: jsmc.kalman_smoother(*TRACK).mean,
    "laplace": lambda key: jsmc.laplace_approximation(*TRACK).log_likelihood,
    "regimes": lambda key: jsmc.finite_state_smoother(REGIMES, None, RETURNS).probabilities,
}


@pytest.fixture
def lowered(monkeypatch):
    """The CPU's scalar loop is swapped for an operation that nothing else uses."""
    monkeypatch.setattr(prefix, "sequential_sums", jax.lax.population_count)
    jax.clear_caches()
    return lambda program, platform: (
        program.trace(KEY).lower(lowering_platforms=(platform,)).as_text()
    )


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_lower_with_no_callback_and_no_loop_over_particles(name, lowered):
    program = jax.jit(PROGRAMS[name])
    assert "stablehlo.popcnt" in lowered(program, "cpu")
    for module in (lowered(program, "cuda"), lowered(program, "tpu")):
        assert "stablehlo.custom_call" not in module and "dot_general" not in module
        assert "stablehlo.popcnt" not in module


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_the_other_methods_lower_likewise(name, lowered):
    program = jax.jit(METHODS[name])
    for module in (lowered(program, "cuda"), lowered(program, "tpu")):
        assert "callback" not in module and "stablehlo.popcnt" not in module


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


@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
def test_a_models_matrix_product_keeps_its_precision_unless_the_user_chooses(chosen):
    drift = np.eye(9) + 0.1 * np.eye(9, k=1)
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(np.zeros(9), 1.0),
        lambda p, x, u: dist.Pushforward(dist.Normal(x, p), lambda moved: drift @ moved),
        lambda p, x, u: dist.Normal(x[0], 1.0),
    )
    score = jax.jit(jax.grad(lambda sd: jsmc.log_likelihood(KEY, model, sd, WALK_DATA)))
    with jax.default_matmul_precision(chosen):
        text = score.trace(0.5).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products) == (chosen is None)
