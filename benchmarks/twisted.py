"""The twisted filter's errors, with planning counted in its time, and the fits that choose it."""

import functools
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jsmc
from benchmarks import cases, harness
from benchmarks.cases import Case
from benchmarks.harness import Contestant, Row
from benchmarks.peers import plain_jax
from jsmc.fitting.problem.coordinates import coordinates_for

TWISTED, BOOTSTRAP = jsmc.proposals.Twisted(), jsmc.proposals.Bootstrap()
SERIES = {
    "pound/dollar": (cases.pound_dollar, (32, 1000)),
    "S&P 500": (cases.sp500, (1000,)),
    "3,000 binomial counts": (cases.binomial_counts, (1000,)),
    "nonlinear radar": (cases.nonlinear_radar, (1000,)),
    "twenty count series": (cases.twenty_counts, (1000,)),
    "influenza": (cases.influenza, (1000,)),
    "Dacca": (cases.dacca, (200,)),
    "growth": (cases.growth, (1000,)),
}
_NUM_KEYS = 50


def _contestant(function: Any, case: Case, impl: str = "threefry2x32") -> Contestant:
    """The parameters are an argument, or XLA could make the plan while it compiles."""
    compiled, keys = jax.jit(function), harness.keys(impl=impl)
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), case.params)
    return lambda seed: compiled(keys[seed], params)


def _filter(case: Case, count: int, proposal: Any) -> Contestant:
    run = functools.partial(case.log_likelihood, num_particles=count, proposal=proposal)
    return _contestant(run, case)


def _errors(quick: bool) -> list[Row]:
    rows = []
    for name, (make, counts) in list(SERIES.items())[: 1 if quick else None]:
        if (case := make()) is None:
            continue
        for count in counts[: 1 if quick else None]:
            contestants = {
                "twisted": _filter(case, count, TWISTED),
                "blind": _filter(case, count, None),
            }
            twisted, blind = harness.race(contestants, 2 if quick else _NUM_KEYS).values()
            spread, blind_spread = (float(np.std(x["values"], ddof=1)) for x in (twisted, blind))
            mean = special.logsumexp(
                np.array(twisted["values"], float), b=1 / len(twisted["values"])
            )
            rows.append(
                {"series": name, "N": count, "s.d.": spread, "ms": 1e3 * twisted["seconds"]}
                | {"bootstrap s.d.": blind_spread, "bootstrap ms": 1e3 * blind["seconds"]}
                | {
                    "gain in variance x time": (blind_spread / spread) ** 2
                    * blind["seconds"]
                    / twisted["seconds"]
                }
                | {
                    "log mean": f"{mean:.2f}",
                    "exact": f"{case.exact(case.params):.2f}" if case.exact else "",
                }
            )
    return rows


def _in_free_coordinates(case: Case) -> tuple[Any, np.ndarray, Any]:
    """The map to the parameters, the point of `case.params`, and the exact log-likelihood."""
    coordinates, params = coordinates_for(case.model, case.params, case.constraints)

    def exact(free: np.ndarray) -> float:
        with jax.enable_x64():
            return case.exact(coordinates.constrain(jnp.asarray(free), params))

    point = np.asarray(coordinates.unconstrain(params), float)
    return lambda free: coordinates.constrain(free, params), point, exact


def _information(exact: Any, point: np.ndarray) -> np.ndarray:
    shifts = 1e-2 * np.eye(len(point))
    corners = [(s, t) for s in (-1, 1) for t in (-1, 1)]
    rows = [
        [sum(s * t * exact(point + s * a + t * b) for s, t in corners) for a in shifts]
        for b in shifts
    ]
    return -np.array(rows) / 4e-4


def _gradients(quick: bool) -> list[Row]:
    if quick or (case := cases.pound_dollar()) is None:
        return []
    constrain, point, exact = _in_free_coordinates(case)
    whitening = np.linalg.inv(np.linalg.cholesky(_information(exact, point)))
    score = np.array([exact(point + h) - exact(point - h) for h in 1e-4 * np.eye(3)]) / 2e-4

    def gradient(count: int, proposal: Any) -> Contestant:
        def value(key: jax.Array, free: jax.Array) -> jax.Array:
            return case.log_likelihood(key, constrain(free), num_particles=count, proposal=proposal)

        return _contestant(jax.grad(value, 1), case._replace(params=point))

    contestants = {f"twisted, {count:,}": gradient(count, TWISTED) for count in (32, 1000)}
    found = harness.race(contestants | {"bootstrap, 1,000": gradient(1000, None)}, _NUM_KEYS)
    misses = {name: (np.array(row["values"]) - score) @ whitening.T for name, row in found.items()}
    return [
        {
            "filter": name,
            "RMSE": float(np.sqrt(np.mean(np.sum(misses[name] ** 2, axis=1)))),
            "ms": 1e3 * row["seconds"],
        }
        for name, row in found.items()
    ]


def _timed(function: Any, *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    outcome = function(*arguments, **options)
    return time.perf_counter() - start, outcome


def _default_fits(quick: bool) -> list[Row]:
    chosen = {"Nile": cases.nile, "US output": cases.us_output, "polio": cases.polio}
    rows = []
    for name, make in list((chosen | {"pound/dollar": cases.pound_dollar}).items())[
        : 1 if quick else None
    ]:
        if (case := make()) is None:
            continue
        times, fits = zip(
            *(_timed(case.fit, key) for key in harness.keys(2 if quick else 20)), strict=True
        )
        blind_times = [
            _timed(case.fit, key, proposal=BOOTSTRAP)[0] for key in harness.keys(2 if quick else 4)
        ]
        top, worst_error = case.exact(case.params), "on the boundary"
        if np.isfinite(fits[0].covariance).all():
            constrain, point, exact = _in_free_coordinates(case._replace(params=fits[0].params))
            best = optimize.minimize(
                lambda free, exact=exact: -exact(free), point, options={"gtol": 1e-3}
            )
            slope = jax.jacfwd(lambda free, f=constrain: jax.flatten_util.ravel_pytree(f(free))[0])(
                best.x
            )
            errors = np.sqrt(np.diag(slope @ np.linalg.inv(_information(exact, best.x)) @ slope.T))
            found = np.sqrt([np.diag(fitted.covariance) for fitted in fits])
            top, worst_error = -best.fun, 100 * float(np.abs(found / errors - 1).max())
        rows.append(
            {"series": name, "method": fits[0].method.split(",")[0]}
            | {"worst gap": max(top - case.exact(fitted.params) for fitted in fits)}
            | {"worst standard error, % off": worst_error}
            | {"s": float(np.median(times[1:])), "bootstrap s": float(np.median(blind_times[1:]))}
            | {"first call, s": times[0], "bootstrap's first call, s": blind_times[0]}
        )
    return rows


def _output_by_particles(quick: bool) -> list[Row]:
    if quick:
        return []
    case = cases.us_output()
    fits = [case.fit(key, num_particles=1000) for key in harness.keys(5)]
    gaps = [case.exact(case.params) - case.exact(fitted.params) for fitted in fits]
    return [{"method": fits[0].method, "keys": len(fits), "worst gap": max(gaps)}]


def _statsmodels(quick: bool) -> list[Row]:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    case, flows, keys = cases.nile(), jsmc.datasets.nile(), harness.keys()

    def by_statsmodels(seed: int) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return UnobservedComponents(flows, "local level").fit([1510, 147], disp=False).bse

    contestants = {"jsmc": lambda seed: case.fit(keys[seed]).params, "statsmodels": by_statsmodels}
    found = harness.race(contestants, 2 if quick else 20, 0.0 if quick else 0.1)
    return [{f"{name}, ms": 1e3 * row["seconds"] for name, row in found.items()}]


def _peers(case: Case, count: int) -> dict[str, Contestant]:
    """Each with its fastest settings."""
    data, found = jnp.asarray(case.observations), {}

    def on_data(run: Any) -> Contestant:
        return _contestant(lambda key, params: run(key, params, data), case, "philox4x32")

    if harness.installed("smcx"):
        found["smcx"] = on_data(plain_jax.smcx_filter("volatility", count, True))
    if harness.installed("cuthbert"):
        found["cuthbert"] = on_data(plain_jax.cuthbert_filter("volatility", count, True))
    if harness.installed("pypomp"):
        from benchmarks.peers import with_pypomp

        found["pypomp"] = on_data(with_pypomp.pfilter("volatility", case.observations, count, True))
    return found


def _chart(folder: Path, quick: bool) -> list[Row]:
    from matplotlib.figure import Figure

    if quick or (case := cases.pound_dollar()) is None:
        return []
    contestants = {("jsmc, twisted", n): _filter(case, n, TWISTED) for n in (32, 250, 1000, 8000)}
    for count in (250, 1000, 8000):
        blind = {"jsmc, bootstrap": _filter(case, count, None)} | _peers(case, count)
        contestants |= {(name, count): run for name, run in blind.items()}
    exact, figure = case.exact(case.params), Figure(figsize=(7, 3.8), layout="constrained")
    rows = [
        {"filter": name, "N": count, "ms": 1e3 * row["seconds"]}
        | {"RMSE": float(np.sqrt(np.mean((np.array(row["values"], float) - exact) ** 2)))}
        for (name, count), row in harness.race(contestants, _NUM_KEYS).items()
    ]
    axes = figure.subplots()
    for name in dict.fromkeys(row["filter"] for row in rows):
        points = np.array([(row["ms"], row["RMSE"]) for row in rows if row["filter"] == name])
        axes.loglog(*points.T, "o-", label=name, linewidth=2.2 if "jsmc" in name else 1.2)
    axes.set(xlabel="time for one log-likelihood (ms)", ylabel="its root mean squared error")
    axes.set_title("Stochastic volatility of the pound/dollar rate, on two CPU cores", fontsize=11)
    axes.legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "error-against-time.png", dpi=110)
    return rows


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {
        "errors of the log-likelihood": lambda: _errors(quick),
        "gradients on pound/dollar, in standard errors": lambda: _gradients(quick),
        "fits by default": lambda: _default_fits(quick),
        "output of the US, by particles": lambda: _output_by_particles(quick),
        "statsmodels on the Nile": lambda: _statsmodels(quick),
        "chart of error against time": lambda: _chart(folder, quick),
    }
    harness.write_chosen(folder, "twisted", tables, only)
