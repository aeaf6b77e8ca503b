"""How well, and how fast, searches by the bootstrap filter find a maximum."""

import itertools
import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jsmc
from benchmarks import harness, problems
from benchmarks.gradients import VOLATILITY
from benchmarks.harness import Row
from jsmc import constraints, models
from jsmc import distributions as dist

BLIND = {"proposal": jsmc.proposals.Bootstrap()}
INFLUENZA_START = {"beta": 2.0, "mu": 1.0, "rho": 0.9}
INFLUENZA_CONSTRAINTS = {
    "beta": constraints.positive,
    "mu": constraints.positive,
    "rho": constraints.interval(0, 1),
}
AUTOREGRESSION = jsmc.StateSpaceModel(
    lambda z, u: dist.Normal(0.0, 1.0),
    lambda z, x, u: dist.Normal(z[0] * x, jnp.exp(z[1])),
    lambda z, x, u: dist.Normal(x, jnp.exp(z[2])),
)
LOCAL_LEVEL = jsmc.StateSpaceModel(
    lambda sds, u: dist.Normal(0.0, 1.0),
    lambda sds, x, u: dist.Normal(x, sds[0]),
    lambda sds, x, u: dist.Normal(x, sds[1]),
)
# The standard deviations that make the series, and the number of particles.
LOCAL_LEVELS = {
    "ordinary": (1.0, 1.5, 200),
    "few particles": (1.0, 1.5, 30),
    "sharp observations": (1.0, 0.6, 200),
    "exact observations": (1.0, 0.0, 200),
}


def _pound_dollar(quick: bool) -> list[Row]:
    if quick or (data := harness.pound_dollar()) is None:
        return []
    chosen, rows = {"rho": constraints.interval(-1, 1), "sigma": constraints.positive}, []
    exact_errors = np.array([0.217, 0.239 * (1 - 0.97413**2), 0.215 * 0.17148])
    for seed in range(10):
        start = {"mu": 0, "rho": 0.5, "sigma": 1}
        fitted = jsmc.fit(
            jax.random.key(seed), VOLATILITY.model, start, data, constraints=chosen, **BLIND
        )
        mu, rho, sigma = map(float, fitted.params.values())
        with jax.enable_x64():
            height = float(
                VOLATILITY.exact(jnp.array([mu, np.arctanh(rho), np.log(sigma)]), data.copy())
            )
        misses = np.array(list(fitted.standard_errors.values())) / exact_errors - 1
        rows.append(
            {
                "key": seed,
                "gradients": fitted.num_evaluations,
                "below the maximum": -918.6526 - height,
                "worst standard error, % off": 100 * float(np.abs(misses).max()),
            }
        )
    return rows


def _coverage(quick: bool) -> list[Row]:
    true, scaled, covered = np.array([0.85, -0.5, -0.3]), [], []

    def loss(z: jax.Array, data: jax.Array) -> jax.Array:
        return -jsmc.kalman_filter(AUTOREGRESSION, z, data).log_likelihood

    value_and_gradient, hessian = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.hessian(loss))
    for seed in range(1 if quick else 100):
        data = jsmc.simulate(jax.random.key(seed), AUTOREGRESSION, true, num_steps=200)[1]
        with jax.enable_x64():
            wide = np.asarray(data, float)
            best = optimize.minimize(value_and_gradient, true.copy(), (wide,), jac=True).x
            errors = np.sqrt(np.diag(np.linalg.inv(hessian(best, wide))))
        fitted = jsmc.fit(
            jax.random.key(seed), AUTOREGRESSION, np.array([0.5, 0, 0]), data, **BLIND
        )
        low, high = fitted.confidence_intervals()
        scaled.append((np.asarray(fitted.params) - best) / errors)
        covered.append(
            [
                (low < true) & (true < high),
                np.abs(best - true) < 1.96 * errors,
                [fitted.converged] * 3,
            ]
        )
    shares = np.mean(covered, axis=(0, 2)).tolist()
    summary = {
        "series": len(scaled),
        "RMS distance, in standard errors": float(np.sqrt(np.mean(np.square(scaled)))),
    }
    return [
        summary | dict(zip(("coverage", "Kalman's coverage", "converged"), shares, strict=True))
    ]


def _local_level(sds: np.ndarray, data: np.ndarray) -> float:
    mean, variance, total = 0.0, 1.0, 0.0
    step, noise = (np.asarray(sds, float) ** 2).tolist()
    for value in data.tolist():
        spread = variance + noise
        total -= (math.log(2 * math.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * noise / spread + step
    return total


def _verdict(seed: int, step: float, noise: float, method: Any) -> tuple[float, ...]:
    rng = np.random.default_rng(seed)
    data = np.cumsum(step * rng.normal(size=40)) + noise * rng.normal(size=40)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jsmc.InferenceWarning)
        arguments = jax.random.key(seed), LOCAL_LEVEL, np.array([1.5, 1.0]), data
        fitted = method(*arguments, constraints=constraints.positive)

    def loss(sds: np.ndarray) -> float:
        return -_local_level(sds, data)

    best = optimize.minimize(loss, [1.0, 0.5], method="Nelder-Mead")
    shifts = 1e-3 * np.eye(2)
    hessian = [
        [
            sum(s * t * loss(best.x + s * a + t * b) for s in (-1, 1) for t in (-1, 1))
            for a in shifts
        ]
        for b in shifts
    ]
    errors = np.sqrt(np.abs(np.diag(np.linalg.inv(np.array(hessian) / 4e-6))))
    return (
        fitted.converged,
        loss(fitted.params) - best.fun,
        np.abs(np.log(fitted.standard_errors / errors)).max(),
        "cannot be trusted" in fitted.message,
        fitted.log_likelihood + loss(fitted.params),
        fitted.log_likelihood_error,
    )


def _verdicts(quick: bool) -> list[Row]:
    """Each key has its own series, so the maxima range from well inside to zero noise."""
    rows, ways = (
        [],
        {
            "fit by default": lambda count: jsmc.fit,
            "fit, given the particles": lambda count: partial(jsmc.fit, num_particles=count),
            "fit, given the filter": lambda count: partial(jsmc.fit, num_particles=count, **BLIND),
            "iterated_filtering": lambda count: partial(
                jsmc.iterated_filtering, num_particles=count
            ),
        },
    )
    for way, (name, (*sds, count)) in itertools.product(ways, LOCAL_LEVELS.items()):
        seeds = range(1000, 1001 if quick else 1050)
        found = np.array([_verdict(seed, *sds, ways[way](count)) for seed in seeds])
        claimed, gaps, log_ratios, is_doubted, misses, errors = found.T
        error = math.hypot(*errors)
        rows.append(
            {
                "by": way,
                "problem": name,
                "fits": len(found),
                "converged": int(claimed.sum()),
                "of those, over 0.1 below": int(claimed @ (gaps > 0.1)),
                "over 0.2 below": int(claimed @ (gaps > 0.2)),
                "a standard error off by 1.5": int(claimed @ (log_ratios > np.log(1.5))),
                "without saying so": int((claimed * (1 - is_doubted)) @ (log_ratios > np.log(1.5))),
                "errors doubted": int(claimed @ is_doubted),
            }
            | ({"real over reported error": math.hypot(*misses) / error} if error else {})
        )
        if quick:
            break
    return rows


def _gradient_checks(quick: bool) -> list[Row]:
    """A sound gradient, and one that a rule of the model's own makes half as large."""
    halved = jax.custom_jvp(lambda value: value)
    halved.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))
    faulty = jsmc.StateSpaceModel(
        LOCAL_LEVEL.initial, LOCAL_LEVEL.transition, lambda p, x, u: dist.Normal(x, halved(p[1]))
    )
    rng, rows = np.random.default_rng(0), []
    arguments = np.array([1.0, 3.0]), np.cumsum(rng.normal(size=40)) + 1.5 * rng.normal(size=40)
    for name, model in {} if quick else {"sound": LOCAL_LEVEL, "halved": faulty}.items():
        for count in (30, 1000):
            options = {"constraints": constraints.positive, "num_particles": count}
            found = [jsmc.check_gradient(k, model, *arguments, **options) for k in harness.keys(50)]
            rows.append(
                {"gradient": name, "N": count, "checks": len(found)}
                | {"agree": sum(check.agrees for check in found)}
                | {"disagree": sum("They disagree" in repr(check) for check in found)}
            )
    return rows


def _profiles(quick: bool) -> list[Row]:
    """How far the ends of a noisy profile's interval lie from Kalman's, as shares of its width."""
    misses = []
    for seed in range(0 if quick else 50):
        rng = np.random.default_rng(seed)
        data, key = np.cumsum(rng.normal(size=60)) + 1.5 * rng.normal(size=60), jax.random.key(seed)
        fitted = jsmc.fit(key, LOCAL_LEVEL, (1.0, 1.5), data, constraints=constraints.positive)
        options = {"name": 0, "values": fitted.params[0] * np.geomspace(0.3, 2.5, 9)}
        exact, noisy = (
            np.array(
                jsmc.profile_likelihood(key, LOCAL_LEVEL, fitted, data, **options, **more).interval
            )
            for more in ({}, BLIND | {"num_particles": 300})
        )
        misses += list((noisy - exact) * [-1, 1] / np.ptp(exact))
    placed = np.array(misses)[np.isfinite(misses)]
    row = {"ends": len(misses), "placed": len(placed)}
    row |= {"too narrow by a tenth": int(np.sum(placed < -0.1))}
    return [row | {"too wide by a tenth": int(np.sum(placed > 0.1))}]


def _pypomp_mif(count: int, passes: int, vectorized: bool) -> harness.Contestant:
    import pypomp

    from benchmarks.peers import with_pypomp

    def mapped(direction: str) -> Any:
        return lambda p: {
            name: getattr(INFLUENZA_CONSTRAINTS[name], direction)(p[name]) for name in p
        }

    transform = pypomp.ParTrans(mapped("unconstrain"), mapped("constrain"))
    model = with_pypomp.model("influenza", problems.BOYS_IN_BED, vectorized, par_trans=transform)
    sizes = pypomp.RWSigma(dict.fromkeys(INFLUENZA_START, 0.05)).geometric_cooling(0.5)

    def run(seed: int) -> Any:
        model.mif(
            count,
            passes,
            sizes,
            key=jax.random.key(seed),
            theta=pypomp.PompParameters(INFLUENZA_START),
        )
        return model.traces().shape

    return run


def _iterated_filtering(quick: bool) -> list[Row]:
    count, passes = (100, 2) if quick else (5000, 50)
    contestants = {
        "jsmc": lambda seed: (
            jsmc.iterated_filtering(
                jax.random.key(seed),
                models.influenza,
                INFLUENZA_START,
                problems.BOYS_IN_BED,
                constraints=INFLUENZA_CONSTRAINTS,
                num_particles=count,
                num_iterations=passes,
                standard_errors=False,
            ).params
        )
    }
    if harness.installed("pypomp") and not quick:
        contestants["pypomp"] = _pypomp_mif(count, passes, False)
        contestants["pypomp vectorized"] = _pypomp_mif(count, passes, True)
    return [
        {"N": count, "passes": passes}
        | {name: row["seconds"] for name, row in harness.race(contestants, 2).items()}
    ]


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {
        "pound-dollar": lambda: _pound_dollar(quick),
        "coverage": lambda: _coverage(quick),
        "verdicts": lambda: _verdicts(quick),
        "checks of the gradient": lambda: _gradient_checks(quick),
        "profiles": lambda: _profiles(quick),
        "iterated filtering (s)": lambda: _iterated_filtering(quick),
    }
    harness.write_chosen(folder, "fitting", tables, only)
