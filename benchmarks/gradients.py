"""Every gradient estimator's bias, variance and time, against the exact score.

Errors are in standard errors of the estimate: whitened by the exact observed information.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from benchmarks import harness, problems
from benchmarks.harness import Row
from jsmc import distributions as dist
from jsmc import gradients, models, resampling

CONSISTENT = {
    "default": {},
    "BackwardSampling(4)": {"gradient": gradients.BackwardSampling(4)},
    "StopGradient()": {"gradient": gradients.StopGradient()},
    "MarginalStopGradient()": {"gradient": gradients.MarginalStopGradient()},
}
BIASED = {
    "StopGradient(0.97)": {"gradient": gradients.StopGradient(0.97)},
    "IgnoreResampling()": {"gradient": gradients.IgnoreResampling()},
    "SoftResampling()": {"gradient": gradients.SoftResampling()},
    "OptimalTransport()": {
        "gradient": gradients.OptimalTransport(),
        "resample_when": resampling.always,
    },
}
# Their cost grows as N squared, so they get fewer particles.
QUADRATIC = ("MarginalStopGradient()", "OptimalTransport()")


class Problem(NamedTuple):
    model: jsmc.StateSpaceModel
    natural: Callable[[jax.Array], Any]
    point: np.ndarray
    exact: Callable[[jax.Array, jax.Array], jax.Array]


def _linear(size: int, step_sd: float, noise_sd: float) -> Problem:
    """Each component leans on its neighbour. Noise grows with size, so the filter keeps up."""

    def transition(z: jax.Array, x: jax.Array, u: None) -> dist.Normal:
        return dist.Normal(jnp.tanh(z[0]) * (0.9 * x + 0.1 * jnp.roll(x, 1)), jnp.exp(z[1]))

    model = jsmc.StateSpaceModel(
        lambda z, u: dist.Normal(jnp.zeros(size), 1.0),
        transition,
        lambda z, x, u: dist.Normal(x, jnp.exp(z[2])),
    )
    point = np.array(
        [np.arctanh(0.9 if step_sd > 0.1 else 0.995), np.log(step_sd), np.log(noise_sd)]
    )
    return Problem(
        model, lambda z: z, point, lambda z, y: jsmc.kalman_filter(model, z, y).log_likelihood
    )


def _volatility_params(z: jax.Array) -> dict[str, jax.Array]:
    return {"mu": z[0], "rho": jnp.tanh(z[1]), "sigma": jnp.exp(z[2])}


def _on_grid(z: jax.Array, returns: jax.Array) -> jax.Array:
    (mu, rho, sigma), grid = _volatility_params(z).values(), jnp.linspace(-7, 5, 241)
    density = jax.scipy.stats.norm.pdf
    kernel = density(grid, mu + rho * (grid[:, None] - mu), sigma) * 0.05

    def step(belief: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        belief = belief * density(y, 0, jnp.exp(grid / 2))
        return belief / belief.sum() @ kernel, jnp.log(belief.sum())

    return jax.lax.scan(step, density(grid, mu, sigma / jnp.sqrt(1 - rho**2)) * 0.05, returns)[
        1
    ].sum()


VOLATILITY = Problem(
    models.stochastic_volatility,
    _volatility_params,
    np.array([-0.91934, np.arctanh(0.97413), np.log(0.17148)]),
    _on_grid,
)
PROBLEMS = {
    "linear-1": _linear(1, 0.5, 1.0),
    "linear-5": _linear(5, 0.5, 1.5),
    "linear-25": _linear(25, 0.5, 4.0),
    "small-noise": _linear(1, 0.03, 1.0),
    "volatility": VOLATILITY,
}


def _compare(problem: Problem, data: np.ndarray, scores: dict[str, Any], repeats: int) -> list[Row]:
    with jax.enable_x64():
        point = jnp.array(problem.point.tolist())
        score = jax.jit(jax.jacfwd(problem.exact))
        exact = np.asarray(score(point, data.astype(float)))
        shifted = [score(point + shift, data.astype(float)) for shift in 1e-5 * np.eye(3)]
        curvatures, axes = np.linalg.eigh((exact - np.array(shifted)) / 1e-5)
    # Away from the maximum a short series may curve up; no direction counts as flatter than 1.
    whitening, keys = axes / np.sqrt(np.maximum(np.abs(curvatures), 1)), harness.keys(repeats + 1)
    start = jnp.array(problem.point.tolist())
    contestants = {
        name: lambda seed, run=run: run(start, keys[seed]) for name, run in scores.items()
    }
    rows = []
    for name, row in harness.race(contestants, repeats).items():
        errors = (np.array(row["values"]) - exact) @ whitening
        variance, squared = (
            float(errors.var(axis=0, ddof=1).sum()),
            float(np.sum(errors**2, axis=1).mean()),
        )
        rows.append(
            {
                "estimator": name,
                "bias": max(squared - variance, 0) ** 0.5,
                "sd": variance**0.5,
                "RMSE": squared**0.5,
                "ms": row["seconds"] * 1e3,
                "MSE x ms": squared * row["seconds"] * 1e3,
            }
        )
    return rows


def _score(problem: Problem, data: np.ndarray, count: int, options: dict[str, Any]) -> Any:
    def value(z: jax.Array, key: jax.Array) -> jax.Array:
        return jsmc.log_likelihood(
            key, problem.model, problem.natural(z), data, num_particles=count, **options
        )

    return jax.jit(jax.grad(value))


def _family(name: str, num_steps: int, quick: bool) -> list[Row]:
    problem = PROBLEMS[name]
    params = problem.natural(jnp.array(problem.point.tolist()))
    data = np.asarray(
        jsmc.simulate(jax.random.key(1), problem.model, params, num_steps=num_steps)[1]
    )
    scores = {
        label: _score(problem, data, 100 if label in QUADRATIC else 1000, options)
        for label, options in (CONSISTENT | BIASED).items()
        if not quick or "Stop" in label or not options
    }
    rows = _compare(
        problem, data, scores, 3 if quick else {100: 40, 1000: 16, 10_000: 6}[num_steps]
    )
    best = min(row["MSE x ms"] for row in rows if row["estimator"] in CONSISTENT)
    return [
        {"model": name, "T": num_steps} | row | {"over best consistent": row["MSE x ms"] / best}
        for row in rows
    ]


def _pound_dollar(quick: bool) -> list[Row]:
    if quick or (data := harness.pound_dollar()) is None:
        return []
    scores = {"default": _score(VOLATILITY, data, 1000, {})}
    if harness.installed("pypomp"):
        from benchmarks.peers import with_pypomp

        mop = with_pypomp.mop(data, 1000, True, 1.0)
        scores["pypomp mop, alpha 1"] = jax.jit(
            jax.grad(lambda z, key: mop(key, _volatility_params(z)))
        )
    return _compare(VOLATILITY, data, scores, 60)


def _memory(quick: bool) -> list[Row]:
    """With 20 parameters, so that the gradient is taken in reverse mode."""

    def substeps(p: jax.Array, x: jax.Array, u: None) -> dist.Substeps:
        return dist.Substeps(
            lambda x, index: dist.Normal(x - p[index] * jnp.sin(x) / 20, 0.1), x, 20
        )

    volatility = models.stochastic_volatility
    many = jsmc.StateSpaceModel(
        lambda p, u: volatility.initial(problems.VOLATILITY, u),
        lambda p, x, u: dist.Normal(p.mean() * x, 0.2),
        volatility.observation,
    )
    cases = {
        "3 parameters, N = T = 10,000": (volatility, problems.VOLATILITY, 10_000, 10_000),
        "20 parameters, N = T = 10,000": (many, jnp.full(20, 0.9), 10_000, 10_000),
        "20 parameters, N = 1,000, 600 steps of 20 substeps": (
            jsmc.StateSpaceModel(many.initial, substeps, many.observation),
            jnp.full(20, 0.9),
            1000,
            600,
        ),
    }
    rows = []
    for name, (model, params, count, num_steps) in list(cases.items())[: 1 if quick else None]:
        data = problems.observations("volatility", num_steps)
        gradient = jax.grad(
            lambda p, model=model, data=data, count=count: jsmc.log_likelihood(
                jax.random.key(0), model, p, data, num_particles=count
            )
        )
        memory = jax.jit(gradient).lower(params).compile().memory_analysis()
        rows.append({"gradient": name, "MB": memory.temp_size_in_bytes / 1e6})
    return rows


def run(folder: Path, quick: bool, only: list[str]) -> None:
    lengths = [10] if quick else [100, 1000, 10_000]
    tables = {
        name: lambda name=name: [row for length in lengths for row in _family(name, length, quick)]
        for name in (["volatility"] if quick else PROBLEMS)
    }
    tables |= {"pound-dollar": lambda: _pound_dollar(quick), "memory": lambda: _memory(quick)}
    harness.write_chosen(folder, "gradients", tables, only)
