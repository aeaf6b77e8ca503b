"""The ensemble Kalman filter on Lorenz-96, and the block particle filter against Kalman."""

import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jsmc
from benchmarks import cases, harness
from benchmarks.harness import Row

KEY, FORCING, COUPLING = jax.random.key(0), 8.0, 0.05


def _local(size: int) -> dict[str, Any]:
    nearby = jsmc.Localization(range(size), radius=4, period=size)
    return {"num_particles": 7, "inflation": 1.04, "localization": nearby}


def _error(mean: Any, states: Any) -> float:
    """The mean over the steps of their RMSE, after a burn-in."""
    return float(np.sqrt(np.mean((mean - states) ** 2, axis=1))[len(states) // 10 :].mean())


def _published() -> list[Row]:
    model, rows = cases.lorenz_96(40), []
    for published, options in (
        (0.22, {"num_particles": 40, "inflation": 1.06, "perturbed": True}),
        (0.18, {"num_particles": 24, "inflation": 1.013}),
        (0.22, _local(40)),
    ):
        errors = []
        for key in jax.random.split(KEY, 5):
            states, seen = jsmc.simulate(key, model, FORCING, num_steps=2000)
            found = jsmc.ensemble_kalman_filter(key, model, FORCING, seen, **options)
            errors.append(_error(found.mean, states))
        listed = " ".join(f"{error:.3f}" for error in errors)
        rows.append({"filter": found.method, "RMSE for each key": listed, "published": published})
    return rows


def _scaling(size: int) -> Row:
    model = cases.lorenz_96(size)
    states, seen = jsmc.simulate(KEY, model, FORCING, num_steps=30)
    run = functools.partial(jsmc.ensemble_kalman_filter, KEY, model, FORCING, **_local(size))
    compiled = jax.jit(run).lower(seen).compile()
    found, began = jax.block_until_ready(compiled(seen)), time.perf_counter()
    jax.block_until_ready(compiled(seen))
    return {
        "variables": size,
        "ms per step": (time.perf_counter() - began) / 30 * 1e3,
        "scratch, MB": compiled.memory_analysis().temp_size_in_bytes / 1e6,
        "RMSE": _error(found.mean, states),
    }


def _blocks(size: int) -> Row:
    model = cases.ring_of_units(size)
    seen = jsmc.simulate(KEY, model, COUPLING, num_steps=50)[1]
    exact, row = jsmc.kalman_filter(model, COUPLING, seen), {"units": size}
    for name, method in (("block", jsmc.block_particle_filter), ("plain", jsmc.particle_filter)):
        found = jax.jit(functools.partial(method, KEY, model, COUPLING))(seen)
        squares = (found.mean - exact.mean) ** 2 / exact.variance
        row[f"{name}: RMSE in s.d."] = float(np.sqrt(squares.mean()))
        row[f"{name}: log-likelihood's error per unit"] = (
            float(found.log_likelihood - exact.log_likelihood) / size
        )
    return row


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {
        "Lorenz-96": _published,
        "scaling": lambda: [_scaling(size) for size in (1000, 10_000)],
        "blocks": lambda: [_blocks(size) for size in (10, 100)],
    }
    harness.write_chosen(folder, "spatial", {} if quick else tables, only)
