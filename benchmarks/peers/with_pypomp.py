"""The models for pypomp, which finds its callbacks' arguments by name."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
import pypomp.functional
import pypomp.random

from benchmarks import problems
from benchmarks.peers.plain_jax import MODELS, influenza_substep

_STATES = {"volatility": ["x"], "radar": ["x", "y", "vx", "vy"], "influenza": ["S", "I", "R"]}


def _start(problem: str, p: Any, key: jax.Array) -> Any:
    if problem == "volatility":
        return MODELS[problem].start(key, p, 1)
    return problems.RADAR_START if problem == "radar" else (problems.SCHOOL_SIZE - 1.0, 1.0, 0.0)


def _move(problem: str, p: Any, state: list[jax.Array], key: jax.Array) -> Any:
    if problem == "influenza":
        return influenza_substep(pypomp.random.fast_binomial, key, p, state)
    shape = jnp.shape(state[0])
    if problem == "volatility":
        return [
            p["mu"] + p["rho"] * (state[0] - p["mu"]) + p["sigma"] * jax.random.normal(key, shape)
        ]
    (x, y, vx, vy), (ax, ay) = state, p["acceleration_sd"] * jax.random.normal(key, (2, *shape))
    return x + vx + ax / 2, y + vy + ay / 2, vx + ax, vy + ay


def _log_density(problem: str, p: Any, state: list[jax.Array], y: list[jax.Array]) -> jax.Array:
    if problem == "influenza":
        return jax.scipy.stats.poisson.logpmf(y[0], p["rho"] * state[2] + 1e-6)
    if problem == "volatility":
        return MODELS[problem].log_density(p, state[0], y[0])
    residuals = [value - state[index % 2] for index, value in enumerate(y)]
    whitened = [
        sum(
            float(weight) * residual
            for weight, residual in zip(row, residuals, strict=True)
            if weight
        )
        for row in problems.RADAR_WHITENING.round(12)
    ]
    return problems.RADAR_LOG_SCALE - 0.5 * sum(value**2 for value in whitened)


def model(problem: str, observations: np.ndarray, vectorized: bool, **options: Any) -> Any:
    names = _STATES[problem]
    frame = pd.DataFrame(observations.reshape(len(observations), -1)).add_prefix("y")
    frame.index = np.arange(1.0, len(frame) + 1)

    def rinit(theta_, key, covars, t0):
        return dict(zip(names, _start(problem, theta_, key), strict=True))

    def rproc(X_, theta_, key, covars, t, dt):
        return dict(zip(names, _move(problem, theta_, [X_[n] for n in names], key), strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        return _log_density(problem, theta_, [X_[n] for n in names], [Y_[n] for n in frame])

    return pypomp.Pomp(
        ys=frame,
        theta=pypomp.PompParameters(problems.PARAMS[problem]),
        statenames=names,
        t0=0.0,
        rinit=rinit,
        rproc=pypomp.vectorized(rproc) if vectorized else rproc,
        dmeas=dmeas,
        nstep=problems.SUBSTEPS if problem == "influenza" else 1,
        validate_logic=False,
        **options,
    )


def _row(struct: Any, params: Any) -> jax.Array:
    return jnp.stack([jnp.asarray(params[name], float) for name in struct.param_names])[None]


def pfilter(
    problem: str, observations: np.ndarray, count: int, vectorized: bool
) -> Callable[..., Any]:
    """pypomp has no rule on the effective sample size, so it resamples at every step."""
    struct = model(problem, observations, vectorized).to_struct()

    def run(key: jax.Array, params: Any, _: Any) -> jax.Array:
        found = pypomp.functional.pfilter(struct, _row(struct, params), count, key[None, None])
        return found["logLik"].sum()

    return run


def mop(observations: np.ndarray, count: int, vectorized: bool, alpha: float) -> Callable[..., Any]:
    struct = model("volatility", observations, vectorized).to_struct()
    return lambda key, params: (
        -pypomp.functional.mop(struct, _row(struct, params), count, alpha, key[None]).sum()
    )


def resample(key: jax.Array, log_weights: jax.Array) -> jax.Array:
    from pypomp.core.algorithms.helpers import _resample

    return _resample(jax.nn.log_softmax(log_weights), key)
