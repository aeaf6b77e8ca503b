"""Proposals on the radar models, quasi-Monte Carlo, and smoothers against their peers."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from benchmarks import harness, problems
from benchmarks.harness import Row
from benchmarks.peers import plain_jax, with_particles
from jsmc import models, proposals, resampling

RADARS = {
    "linear": (models.radar, problems.RADAR),
    "nonlinear": (models.nonlinear_radar, {"log_speed_sd": 0.04, "heading_sd": 0.04}),
}


def _seeded(run: Any, count: int) -> harness.Contestant:
    keys = harness.keys(count + 1)
    return lambda seed: run(keys[seed])


def _radar(name: str, quick: bool) -> list[Row]:
    (model, params), repeats = RADARS[name], 3 if quick else 200
    states, data = jsmc.simulate(jax.random.key(1), model, params, num_steps=5 if quick else 50)
    options = {
        "bootstrap": {},
        "Taylor": {"proposal": proposals.Taylor()},
        "unscented": {"proposal": proposals.Unscented()},
        "auxiliary": {"lookahead": True},
    }
    if name == "linear":
        options["optimal"] = {"proposal": proposals.Optimal()}
    else:
        options["auxiliary Taylor"] = {"proposal": proposals.Taylor(), "lookahead": True}
    gaussian = jsmc.kalman_filter if name == "linear" else jsmc.extended_kalman_filter
    contestants = {gaussian.__name__: lambda seed: gaussian(model, params, data)}
    for label in list(options)[: 1 if quick else None]:
        run = functools.partial(
            jsmc.particle_filter, model=model, params=params, observations=data, **options[label]
        )
        contestants[label] = _seeded(run, repeats)
    rows = []
    for label, row in harness.race(contestants, repeats).items():
        variance = float(np.var([float(run.log_likelihood) for run in row["values"]], ddof=1))
        errors = np.array([run.mean[:, :2] - states[:, :2] for run in row["values"]])
        noise = float(errors.var(axis=0).sum(axis=-1).mean())
        milliseconds = row["seconds"] * 1e3
        rows.append(
            {
                "model": name,
                "filter": label,
                "ms": milliseconds,
                "log-likelihood variance": variance,
                "variance x ms": variance * milliseconds,
                "position RMSE": float(np.sqrt(np.sum(errors**2, axis=-1).mean())),
                "position Monte Carlo variance x ms (1e-6)": round(noise * milliseconds * 1e6, 1),
            }
        )
    return rows


def _weight_decay() -> list[Row]:
    data, rows = problems.observations("radar", 20), []
    for label, proposal in (("bootstrap", None), ("optimal", proposals.Optimal())):
        found = jsmc.particle_filter(
            jax.random.key(0),
            models.radar,
            problems.RADAR,
            data,
            proposal=proposal,
            resample_when=resampling.never,
        )
        rows.append(
            {"filter": label} | {f"step {t}": float(found.ess[t]) for t in (0, 1, 2, 4, 9, 19)}
        )
    return rows


def _quasi_random(quick: bool) -> list[Row]:
    data, repeats = problems.observations("volatility", 10 if quick else 400), 3 if quick else 60
    run = functools.partial(
        jsmc.log_likelihood,
        model=models.stochastic_volatility,
        params=problems.VOLATILITY,
        observations=data,
        num_particles=4096,
    )
    contestants = {
        "bootstrap": _seeded(run, repeats),
        "quasi-random": _seeded(functools.partial(run, quasi_random=True), repeats),
    }
    return [
        {
            "filter": label,
            "ms": row["seconds"] * 1e3,
            "log-likelihood variance": float(np.var(row["values"], ddof=1)),
        }
        for label, row in harness.race(contestants, repeats).items()
    ]


def _cuthbert_smoother(key: jax.Array, data: jax.Array, count: int) -> jax.Array:
    import cuthbert
    from cuthbert.smc import backward_sampler
    from cuthbertlib.resampling import systematic
    from cuthbertlib.smc.smoothing import mcmc

    p = problems.VOLATILITY
    smoother = backward_sampler.build_smoother(
        lambda x, following, y: (
            -0.5 * ((following - p["mu"] - p["rho"] * (x - p["mu"])) / p["sigma"]) ** 2
        ),
        functools.partial(mcmc.simulate, n_steps=1),
        systematic.resampling,
        count,
    )
    filter_key, key = jax.random.split(key)
    states = plain_jax.cuthbert_states(
        plain_jax.cuthbert_parts("volatility", p, count, True), filter_key, data
    )
    return cuthbert.smoother(smoother, states, key=key).particles[1:]


def _smoothers(count: int, quick: bool) -> Row:
    data = jnp.asarray(problems.observations("volatility", 10 if quick else 100))

    def own(key: jax.Array) -> jax.Array:
        found = jsmc.smooth(
            key, models.stochastic_volatility, problems.VOLATILITY, data, num_particles=count
        )
        return jax.block_until_ready(found).paths

    contestants = {"jsmc": _seeded(own, 5)}
    if harness.installed("cuthbert"):
        contestants["cuthbert"] = _seeded(
            jax.jit(lambda key: _cuthbert_smoother(key, data, count)), 5
        )
    if with_particles.available():
        contestants["particles"] = with_particles.contestant("smooth", len(data), count)
    results = harness.race(contestants, 5)
    for row in results.values():
        row["values"] = [float(np.mean(paths)) for paths in row["values"]]
    harness.check_agreement(results, f"the smoothed mean with {count} particles")
    times = {name: row["seconds"] / count / len(data) * 1e9 for name, row in results.items()}
    own_time = times.pop("jsmc")
    return {
        "N": count,
        "x best": min(times.values(), default=np.nan) / own_time,
        "jsmc": own_time,
    } | times


def run(folder: Path, quick: bool, only: list[str]) -> None:
    counts = [200] if quick else [1000, 10_000, 30_000]
    tables = {
        "radar": lambda: [row for name in RADARS for row in _radar(name, quick)],
        "ess without resampling": _weight_decay,
        "quasi-random": lambda: _quasi_random(quick),
        "smoothers (ns per particle per step)": lambda: [
            _smoothers(count, quick) for count in counts
        ],
    }
    harness.write_chosen(folder, "proposals", tables, only)
