"""Herbst and Schorfheide's small DSGE model, and what its solve adds to the likelihood's time."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from benchmarks import harness
from benchmarks.harness import Row
from jsmc import distributions as dist

_NAMES = "tau kappa psi1 psi2 rho_R rho_g rho_z rA piA gQ s_R s_g s_z".split()  # noqa: SIM905
_VALUES = 2.09, 0.98, 2.25, 0.65, 0.81, 0.98, 0.93, 0.34, 3.16, 0.51, 0.19, 0.65, 0.24
PUBLISHED = dict(zip(_NAMES, _VALUES, strict=True))
_ERROR_SDS = np.sqrt([0.01345243, 0.08653387, 0.20033448])


def _equations(p: Any, ahead: Any, now: Any, before: Any, shocks: Any) -> jax.Array:
    """A state is (y, pi, R, g, z, y[-1]). Each entry is zero."""
    y, pi, R, g, z, lagged = now
    rule = p["psi1"] * pi + p["psi2"] * (y - g)
    return jnp.stack(
        [
            ahead[0] - ahead[3] - (R - ahead[1] - ahead[4]) / p["tau"] - (y - g),
            ahead[1] / (1 + p["rA"] / 400) + p["kappa"] * (y - g) - pi,
            p["rho_R"] * before[2] + (1 - p["rho_R"]) * rule + p["s_R"] * shocks[0] - R,
            p["rho_g"] * before[3] + p["s_g"] * shocks[1] - g,
            p["rho_z"] * before[4] + p["s_z"] * shocks[2] - z,
            before[0] - lagged,
        ]
    )


def solve(p: Any) -> Any:
    A, B, C, D = jax.jacfwd(_equations, (1, 2, 3, 4))(p, *jnp.zeros((3, 6)), jnp.zeros(3))
    T = jax.lax.fori_loop(0, 60, lambda _, T: -jnp.linalg.solve(A @ T + B, C), jnp.zeros((6, 6)))
    T = jnp.where(abs((A @ T + B) @ T + C).max() < 1e-4, T, jnp.nan)
    loadings = -jnp.linalg.solve(A @ T + B, D)
    return p | {"T": T, "Q": loadings @ loadings.T}


def _observation(p: Any, s: jax.Array, u: Any) -> Any:
    growth, inflation = p["gQ"] + s[0] - s[5] + s[4], p["piA"] + 4 * s[1]
    rate = p["piA"] + p["rA"] + 4 * p["gQ"] + 4 * s[2]
    return dist.Normal(jnp.stack([growth, inflation, rate]), _ERROR_SDS)


MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.stationary(p["T"], p["Q"]),
    lambda p, s, u: dist.MultivariateNormal(p["T"] @ s, p["Q"]),
    _observation,
    prepare=solve,
)


def _solves(quick: bool) -> list[Row]:
    if (table := harness.reference_data("dsge_us.csv")) is None:
        return []
    params, solved = jax.device_put((PUBLISHED, jax.jit(solve)(PUBLISHED)))

    def likelihood(model: Any, params: Any) -> Any:
        compiled = jax.jit(lambda p: jsmc.kalman_filter(model, p, table[:, 1:]).log_likelihood)
        return lambda _: compiled(params)

    compiled_solve = jax.jit(solve)
    contestants = {
        "with prepare": likelihood(MODEL, params),
        "solved beforehand": likelihood(dataclasses.replace(MODEL, prepare=None), solved),
        "the solve alone": lambda _: compiled_solve(params),
    }
    found = harness.race(contestants, 2 if quick else 200)
    return [{name: 1e3 * row["seconds"] for name, row in found.items()}]


def run(folder: Path, quick: bool, only: list[str]) -> None:
    harness.write_chosen(folder, "dsge", {"likelihood (ms)": lambda: _solves(quick)}, only)
