import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import constraints, gradients, resampling
from jsmc import distributions as dist
from jsmc.smc.sharding import map_over
from tests import truth
from tests.support import (
    BLIND,
    KEY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    approx,
    assert_mean,
    assert_unbiased,
    over_keys,
    skewed_filter,
    skewed_filtered,
    skewed_gradient,
    skewed_score,
    skewed_truth,
)

pytestmark = pytest.mark.mostly_compiles


def mesh_of(count):
    return jax.make_mesh((count,), ("particles",), devices=jax.devices()[:count])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lookahead": True, "resample_when": resampling.always},
        {"resampler": resampling.residual, "resample_when": resampling.always},
    ],
    ids=["bootstrap", "auxiliary", "residual"],
)
@pytest.mark.slow
def test_a_sharded_filter_matches_the_exact_one(options):
    runs = over_keys(
        lambda key: skewed_filter(key, num_particles=1000, mesh=mesh_of(8), **options), 150
    )
    assert_unbiased(runs.log_likelihood, skewed_truth()[0], within=0.06)
    assert_mean(runs.mean, skewed_filtered()[0], within=0.03, bias=0.002)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial", "residual"])
def test_a_scheme_draws_on_a_mesh_what_it_draws_alone(scheme, precision):
    def draw(log_weights):
        return getattr(resampling, scheme)(KEY, log_weights)

    log_weights = jnp.asarray(np.random.default_rng(0).normal(size=(2, 999)))
    found = jax.jit(lambda rows: map_over(draw, rows, mesh_of(2)))(log_weights)
    np.testing.assert_array_equal(found, [draw(row) for row in log_weights])


@pytest.mark.slow
def test_the_likelihood_is_unbiased_when_one_device_holds_all_the_weight():
    """About one particle in 16 survives the first step, so most devices have none."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Uniform(0.0, 1.0),
        lambda p, x, u: dist.Deterministic(x),
        lambda p, x, u: dist.Bernoulli(jnp.where(x < 1 / 16, 16 * x, 0)),
    )
    found = over_keys(
        lambda key: jsmc.log_likelihood(
            key, model, {}, [1, 1, 1], num_particles=16, mesh=mesh_of(4)
        ),
        4000,
    )
    assert_unbiased(found, np.log(1 / 16 / 4), within=0.12)


@pytest.mark.parametrize("gradient", [None, gradients.StopGradient()], ids=str)
@pytest.mark.slow
def test_a_sharded_gradient_matches_the_score(gradient):
    scores = over_keys(
        lambda key: skewed_gradient(key, mesh=mesh_of(4), gradient=gradient, num_particles=2000),
        100,
    )
    assert_mean(scores, skewed_score(), within=0.1, bias=0.01)


@pytest.mark.slow
def test_memory_per_device_falls_with_their_number():
    def bytes_per_device(count):
        run = jax.jit(
            lambda key: jsmc.particle_filter(
                key, WALK, WALK_PARAMS, WALK_DATA, num_particles=2**20, mesh=mesh_of(count)
            )
        )
        memory = run.lower(KEY).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    two, four, eight = map(bytes_per_device, (2, 4, 8))
    assert four < 0.55 * two and eight < 0.55 * four


@pytest.mark.slow
def test_replicates_starts_and_chains_give_what_one_device_gives():
    data = jsmc.datasets.nile()[:30] / 100 - 10

    def results(mesh):
        replicates = jsmc.replicate(KEY, WALK, WALK_PARAMS, data, num_replicates=5, mesh=mesh)
        chains = jsmc.pmmh(
            KEY,
            WALK,
            {"step": dist.Exponential(1.0), "noise": dist.Exponential(1.0)},
            data,
            num_particles=20,
            num_warmup=10,
            num_samples=3,
            num_chains=3,
            mesh=mesh,
        )
        with pytest.warns(jsmc.InferenceWarning, match="Did not converge"):
            fits = jsmc.fit_starts(
                KEY,
                WALK,
                [WALK_PARAMS] * 3,
                data,
                constraints=constraints.positive,
                max_steps=5,
                num_particles=20,
                mesh=mesh,
                **BLIND,
            )
        return (
            replicates.runs.log_likelihood,
            chains.samples,
            [fitted.trace.log_likelihood for fitted in fits],
        )

    for one, many in zip(
        *(jax.tree.leaves(results(mesh)) for mesh in (None, mesh_of(2))), strict=True
    ):
        np.testing.assert_allclose(one, many, rtol=1e-4)


@pytest.mark.slow
def test_fit_splits_particles_or_series():
    series = [jsmc.datasets.nile()[start : start + 20] / 100 - 9 for start in (30, 50, 70)]
    options = {"constraints": {"step": constraints.fixed, "noise": constraints.positive}} | BLIND
    plain, dealt = (
        jsmc.fit(KEY, WALK, WALK_PARAMS, jsmc.Panel(series), mesh=mesh, **options)
        for mesh in (None, mesh_of(2))
    )
    # Sums over devices round differently, so the two searches part once they use magnitudes.
    np.testing.assert_allclose(*(x.trace.log_likelihood[:5] for x in (plain, dealt)), rtol=1e-5)
    assert dealt.params["noise"] == approx(
        plain.params["noise"], abs=0.1 * float(plain.standard_errors["noise"])
    )
    fitted, noises = (
        jsmc.fit(KEY, WALK, WALK_PARAMS, series[0], mesh=mesh_of(4), **options),
        np.linspace(0.3, 3, 500),
    )
    curve = truth.local_level(series[0], 0, 1, 1, noises**2)
    assert (
        fitted.converged and curve.max() - np.interp(fitted.params["noise"], noises, curve) < 0.05
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"num_particles": 1001}, "8 devices do not divide. Use 1008"),
        ({"quantiles": [0.5]}, "cannot be split over devices"),
        ({"quasi_random": True}, "cannot be split over devices"),
        ({"gradient": gradients.MarginalStopGradient()}, "cannot be split over devices"),
        ({"gradient": gradients.OptimalTransport()}, "cannot go with mesh"),
    ],
)
def test_what_cannot_be_sharded_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jsmc.particle_filter(KEY, WALK, WALK_PARAMS, WALK_DATA, mesh=mesh_of(8), **options)


WORKER = """
import os, sys, jax
rank = int(sys.argv[2])
jax.distributed.initialize(
    sys.argv[1], 2, rank, coordinator_bind_address=sys.argv[1], heartbeat_timeout_seconds=10
)
import jsmc
from tests.support import *
mesh = jax.make_mesh((2,), ("particles",))
def value(p):
    return jsmc.log_likelihood(KEY, WALK, p, WALK_DATA, num_particles=100_000, mesh=mesh)
found, score = jax.value_and_grad(value)(WALK_PARAMS)
print(float(value(WALK_PARAMS)), float(score["noise"]), flush=True)
if rank == 1: os._exit(0)
print(float(value(WALK_PARAMS)), flush=True)
"""


@pytest.mark.slow
def test_two_processes_agree_with_the_truth_and_a_lost_one_ends_the_run():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank)],
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    try:
        outputs = [worker.communicate(timeout=180) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    lines = [
        [line for line in printed.splitlines() if line.startswith("-")] for printed, _ in outputs
    ]
    assert lines[0] == lines[1] and len(lines[0]) == 1, outputs
    value, slope = map(float, lines[0][0].split())
    assert value == approx(truth.local_level(WALK_DATA, 0, 1, 1, 4), abs=0.02)
    assert slope == approx(
        truth.gradient(lambda s: truth.local_level(WALK_DATA, 0, 1, 1, s[0] ** 2), [2])[0], abs=0.02
    )
    assert workers[0].returncode != 0
