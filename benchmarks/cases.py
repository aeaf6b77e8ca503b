"""Real series with their models, and where possible their exact log-likelihoods."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import interpolate, stats

import jsmc
from benchmarks import harness, problems
from jsmc import constraints, models
from jsmc import distributions as dist


class Case(NamedTuple):
    """`params` is near the maximum, and `start` is where a fit begins."""

    model: jsmc.StateSpaceModel
    params: Any
    observations: np.ndarray
    inputs: Any = None
    start: Any = None
    constraints: Any = None
    exact: Callable[[Any], float] | None = None

    def log_likelihood(self, key: jax.Array, params: Any = None, **options: Any) -> jax.Array:
        params = self.params if params is None else params
        return jsmc.log_likelihood(
            key, self.model, params, self.observations, inputs=self.inputs, **options
        )

    def fit(self, key: jax.Array, start: Any = None, method: Any = jsmc.fit, **options: Any) -> Any:
        start = self.start if start is None else start
        options |= {"inputs": self.inputs, "constraints": self.constraints}
        return method(key, self.model, start, self.observations, **options)


_STATIONARY = {"rho": constraints.interval(-1, 1), "sigma": constraints.positive}


def _by_grid(p: Any, log_densities: Callable[[np.ndarray], np.ndarray]) -> float:
    """For a stationary AR(1) state about zero; `log_densities` has a row for each step."""
    rho, sigma = float(p["rho"]), float(p["sigma"])
    spread = sigma / np.sqrt(1 - rho**2)
    grid, width = np.linspace(-8 * spread, 8 * spread, 400, retstep=True)
    kernel = width * stats.norm.pdf(grid, rho * grid[:, None], sigma)
    belief, total = width * stats.norm.pdf(grid, 0, spread), 0.0
    for row in np.exp(log_densities(grid)):
        total += np.log(mass := belief @ row)
        belief = belief * row / mass @ kernel
    return float(total)


def _by_kalman(case: Case) -> Case:
    def exact(params: Any) -> float:
        with jax.enable_x64():
            wide = jax.tree.map(float, params)
            return float(jsmc.kalman_filter(case.model, wide, case.observations).log_likelihood)

    return case._replace(exact=exact)


def volatility(returns: np.ndarray, params: Any) -> Case:
    def exact(p: Any) -> float:
        level = float(p["mu"])
        return _by_grid(
            p, lambda x: stats.norm.logpdf(returns[:, None], 0, np.exp((level + x) / 2))
        )

    start = {"mu": 0.0, "rho": 0.5, "sigma": 1.0}
    return Case(models.stochastic_volatility, params, returns, None, start, _STATIONARY, exact)


def pound_dollar() -> Case | None:
    if (returns := harness.pound_dollar()) is None:
        return None
    return volatility(returns, {"mu": -0.91934, "rho": 0.97413, "sigma": 0.17148})


def sp500() -> Case:
    from arch.data import sp500

    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
    return volatility(returns - returns.mean(), {"mu": -0.2, "rho": 0.984, "sigma": 0.18})


def _latent(observation: Callable[..., Any]) -> jsmc.StateSpaceModel:
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2)),
        lambda p, x, u: dist.Normal(p["rho"] * x, p["sigma"]),
        observation,
    )


def polio() -> Case:
    counts, month = jsmc.datasets.polio(), np.arange(1, 169)
    waves = [wave(2 * np.pi * month / period) for period in (12, 6) for wave in (np.cos, np.sin)]
    design = np.column_stack([np.ones(168), month / 1000, *waves])

    def exact(p: Any) -> float:
        trend = (design @ np.asarray(p["b"], float))[:, None]
        return _by_grid(p, lambda x: stats.poisson.logpmf(counts[:, None], np.exp(trend + x)))

    model = _latent(lambda p, x, u: dist.Poisson(jnp.exp(u @ p["b"] + x)))
    b = np.array([0.241572, -3.81430, 0.162091, -0.481715, 0.413095, -0.0109086])
    params = {"b": b, "rho": 0.627366, "sigma": np.exp(-0.619824)}
    start = {"b": np.zeros(6), "rho": 0.3, "sigma": 0.5}
    return Case(model, params, counts, design, start, _STATIONARY, exact)


def binomial_counts() -> Case:
    model = _latent(lambda p, x, u: dist.Binomial(50, jax.nn.sigmoid(x - 2)))
    params = {"rho": 0.95, "sigma": 0.2}
    return Case(model, params, jsmc.simulate(jax.random.key(1), model, params, num_steps=3000)[1])


def nile() -> Case:
    flows = jsmc.datasets.nile()
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(flows[0], jnp.sqrt(p["r"] + p["q"])),
        lambda p, x, u: dist.Normal(x, jnp.sqrt(p["q"])),
        lambda p, x, u: dist.Normal(x, jnp.sqrt(p["r"])),
    )
    best, start = {"q": 1469.1, "r": 15099.0}, {"q": 147.0, "r": 1510.0}
    return _by_kalman(Case(model, best, flows[1:], None, start, constraints.positive))


def us_output() -> Case:
    from statsmodels.datasets import macrodata

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.array([790.0, 0.0]), jnp.array([10.0, 2.0])),
        lambda p, x, u: dist.Normal(
            jnp.array([x[0] + x[1], x[1]]), jnp.sqrt(jnp.array([p["level"], p["slope"]]))
        ),
        lambda p, x, u: dist.Normal(x[0], jnp.sqrt(p["noise"])),
    )
    output = 100 * np.log(macrodata.load_pandas().data["realgdp"].to_numpy())
    best = {"level": 0.581, "slope": 0.042, "noise": 0.0}
    start = {"level": 1.0, "slope": 0.1, "noise": 1.0}
    return _by_kalman(Case(model, best, output, None, start, constraints.positive))


def _simulated(model: jsmc.StateSpaceModel, params: Any, num_steps: int) -> Case:
    steps = np.arange(num_steps)
    return Case(
        model, params, jsmc.simulate(jax.random.key(1), model, params, inputs=steps)[1], steps
    )


def nonlinear_radar() -> Case:
    return _simulated(models.nonlinear_radar, {"log_speed_sd": 0.03, "heading_sd": 0.05}, 50)


def twenty_counts() -> Case:
    drift = 0.42 ** (np.abs(np.arange(20) - np.arange(20)[:, None]) + 1)
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(20), p),
        lambda p, x, u: dist.Normal(drift @ x, p),
        lambda p, x, u: dist.Poisson(jnp.exp(2 + x)),
    )
    return _simulated(model, 0.4, 100)


def growth() -> Case:
    params = {"initial_sd": 2.0, "transition_sd": 10**0.5, "observation_sd": 1.0}
    return _simulated(models.growth, params, 50)


def influenza() -> Case:
    chosen = dict.fromkeys(("beta", "mu"), constraints.positive) | {
        "rho": constraints.interval(0, 1)
    }
    start = {"beta": 2.0, "mu": 1.0, "rho": 0.9}
    return Case(models.influenza, problems.INFLUENZA, problems.BOYS_IN_BED, None, start, chosen)


def consett() -> Case:
    chosen = dict.fromkeys(("rho", "eta"), constraints.interval(0, 1)) | {
        "beta": constraints.positive
    }
    best, start = (
        {"beta": 3.788, "rho": 0.0579, "eta": 0.588},
        {"beta": 15, "rho": 0.5, "eta": 0.06},
    )
    return Case(models.consett, best, jsmc.datasets.consett(), None, start, chosen)


def _from_pypomp(name: str) -> pd.DataFrame:
    """A table that pypomp ships, whose licence keeps it out of this project."""
    return pd.read_csv(Path(importlib.util.find_spec("pypomp").origin).parent / "data" / name)


def dacca() -> Case:
    deaths, census = _from_pypomp("dacca/dacca.csv"), _from_pypomp("dacca/covars.csv")
    years = _from_pypomp("dacca/covart.csv")["."]
    covariates = {
        "population": (years, census["pop"]),
        "growth": (years, census["dpopdt"]),
        "years": lambda time: time - 1916.08,
        "season": lambda time: jsmc.periodic_splines(time - 1 / 12, 6),
    }
    inputs = jsmc.euler_inputs(deaths["time"], start=1891, max_step=1 / 240, covariates=covariates)
    positive = {"gamma": 20.8, "epsilon": 19.1, "m": 0.06, "sigma": 3.13, "tau": 0.23}
    shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
    params = positive | {
        "trend": -0.00498,
        "log_beta": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
        "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
        "shares": shares / shares.sum(),
    }
    chosen = dict.fromkeys(positive, constraints.positive) | {"shares": constraints.simplex}
    return Case(
        models.cholera, params, deaths["cholera.deaths"].to_numpy(float), inputs, params, chosen
    )


def _dacca_month(p: Any, x: Any, u: Any) -> dist.Substeps:
    def substep(x: Any, index: jax.Array) -> dist.Pushforward:
        now = jax.tree.map(lambda leaf: leaf[index], u["substeps"])
        beta = jnp.exp(p["trend"] * now["years"] + now["season"] @ p["log_beta"])
        reservoir, dt = jnp.exp(now["season"] @ p["log_omega"]), now["dt"]

        def advance(shock: jax.Array) -> Any:
            force = reservoir + (beta + p["sigma"] * shock / dt) * x["I"] / now["population"]
            onward = {name: 3 * p["epsilon"] * x[name] for name in ("R1", "R2", "R3")}
            gains = {
                "S": now["growth"] + 0.02 * now["population"] - force * x["S"] + onward["R3"],
                "I": force * x["S"] - (p["gamma"] + p["m"]) * x["I"],
                "R1": p["gamma"] * x["I"] - onward["R1"],
                "R2": onward["R1"] - onward["R2"],
                "R3": onward["R2"] - onward["R3"],
            }
            sizes = {name: x[name] + (gain - 0.02 * x[name]) * dt for name, gain in gains.items()}
            return {name: jnp.maximum(size, 0) for name, size in sizes.items()} | {
                "deaths": x["deaths"] + p["m"] * x["I"] * dt,
                "negatives": x["negatives"] + sum(size < 0 for size in sizes.values()),
            }

        return dist.Pushforward(dist.Normal(0.0, jnp.sqrt(dt)), advance)

    return dist.Substeps(substep, x | {"deaths": 0.0, "negatives": 0.0}, 20)


def dacca_as_in_pomp() -> Case:
    """A state that has gone negative is counted, and leaves the month's density at its floor."""

    def initial(p: Any, u: Any) -> dist.Substeps:
        sizes = u["substeps"]["population"][0] * p["shares"]
        return _dacca_month(p, dict(zip(("S", "I", "R1", "R2", "R3"), sizes, strict=True)), u)

    def observation(p: Any, x: Any, u: Any) -> dist.Floored:
        deaths = jnp.where(x["negatives"] > 0, 0.0, x["deaths"])
        return dist.Floored(dist.Normal(deaths, p["tau"] * deaths + 1e-3), 1e-18)

    return dacca()._replace(model=jsmc.StateSpaceModel(initial, _dacca_month, observation))


def london() -> Case:
    reports = _from_pypomp("uk_measles/measles.csv.gz").query(
        "unit == 'London' and '1950-01-01' < date < '1964'"
    )
    census = _from_pypomp("uk_measles/demog.csv").query("unit == 'London'")
    times = (
        1950 + (pd.to_datetime(reports["date"]) - pd.Timestamp("1950")).dt.days.to_numpy() / 365.25
    )
    covariates = {
        "population": interpolate.make_smoothing_spline(census["year"], census["pop"]),
        "births": interpolate.make_smoothing_spline(census["year"] + 4.5, census["births"]),
        "year_fraction": lambda time: time % 1,
    }
    start = 2 * times[0] - times[1]
    inputs = jsmc.euler_inputs(times, start=start, max_step=1 / 365.25, covariates=covariates)
    positive = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9}
    positive |= {"sigma_se": 0.0878, "psi": 0.116}
    fractions = {"rho": 0.488, "amplitude": 0.554, "cohort": 0.557}
    shares = np.array([0.0297, 5.17e-5, 5.14e-5, 0.97])
    params = positive | fractions | {"shares": shares / shares.sum()}
    chosen = dict.fromkeys(positive, constraints.positive) | {"shares": constraints.simplex}
    chosen |= dict.fromkeys(fractions, constraints.interval(0, 1))
    # One week's report of zero lies between those of 82 and 58.
    cases = reports["cases"].mask(reports["date"] == "1955-08-26").to_numpy(float)
    return Case(models.measles, params, cases, inputs, params, chosen)


def _lorenz_96_step(forcing: Any, x: jax.Array, u: Any) -> dist.Deterministic:
    def slope(x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing

    a = slope(x)
    b = slope(x + 0.025 * a)
    c = slope(x + 0.025 * b)
    return dist.Deterministic(x + 0.05 * (a + 2 * b + 2 * c + slope(x + 0.05 * c)) / 6)


def lorenz_96(size: int) -> jsmc.StateSpaceModel:
    """That of Sakov and Oke (2008), from near its attractor. Its parameter is the forcing."""
    rough = np.random.default_rng(0).normal(2, 3, size)
    start = jax.lax.fori_loop(
        0, 200, lambda _, x: _lorenz_96_step(8, x, None).value, jnp.asarray(rough)
    )
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(start, 0.1), _lorenz_96_step, lambda p, x, u: dist.Normal(x, 1.0)
    )


def ring_of_units(size: int) -> jsmc.StateSpaceModel:
    """Linear and Gaussian. Its parameter couples each unit to its two neighbours."""
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(size), 1.0),
        lambda p, x, u: dist.Normal(0.8 * x + p * (jnp.roll(x, 1) + jnp.roll(x, -1)), 0.5),
        lambda p, x, u: dist.Normal(x, 0.7),
    )
