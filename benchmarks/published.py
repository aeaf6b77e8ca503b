"""Published fits whose data may not be bundled. They use only what every release offers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jsmc
from benchmarks import harness
from benchmarks.cases import Case
from jsmc import constraints
from jsmc import distributions as dist

_GRID_SIZE = 600


def _by_grid(start: np.ndarray, log_kernel: Any, log_densities: np.ndarray, width: float) -> float:
    """`log_kernel(t)` leads from step t to the next."""
    belief, total = width * start, 0.0
    for step, row in enumerate(np.exp(log_densities)):
        total += np.log(mass := belief @ row)
        belief = belief * row / mass @ (width * np.exp(log_kernel(step)))
    return float(total)


def leverage() -> Case | None:
    """S&P 500 returns, with stochvolTMB's estimates. The input is the return before."""
    if (table := harness.reference_data("spy.csv")) is None:
        return None
    returns = table[:-1, 1]

    def transition(p: Any, h: jax.Array, before: jax.Array) -> Any:
        shock = p["rho"] * before * jnp.exp(-h / 2) / p["s_y"]
        return dist.Normal(p["phi"] * h + p["s_h"] * shock, p["s_h"] * jnp.sqrt(1 - p["rho"] ** 2))

    def exact(p: Any) -> float:
        s_y, s_h, phi, rho = (float(p[name]) for name in ("s_y", "s_h", "phi", "rho"))
        h, width = np.linspace(-5, 6, _GRID_SIZE // 3, retstep=True)
        sd = s_h * np.sqrt(1 - rho**2)

        def log_kernel(step: int) -> np.ndarray:
            mean = phi * h + s_h * rho * returns[step] * np.exp(-h / 2) / s_y
            return -(((h - mean[:, None]) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))

        start = stats.norm.pdf(h, 0, s_h / np.sqrt(1 - phi**2))
        seen = stats.norm.logpdf(returns[:, None], 0, s_y * np.exp(h / 2))
        return _by_grid(start, log_kernel, seen, width)

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, p["s_h"] / jnp.sqrt(1 - p["phi"] ** 2)),
        transition,
        lambda p, h, u: dist.Normal(0.0, p["s_y"] * jnp.exp(h / 2)),
    )
    params = {"phi": 0.96772, "rho": -0.74870, "s_h": 0.27344, "s_y": 0.008338}
    start = {"phi": 0.9, "rho": 0.0, "s_h": 0.2, "s_y": 0.01}
    rules = dict.fromkeys(("phi", "rho"), constraints.interval(-1, 1))
    rules |= dict.fromkeys(("s_h", "s_y"), constraints.positive)
    return Case(model, params, returns, np.append(0.0, returns[:-1]), start, rules, exact)


def three_volatilities() -> Case | None:
    """Three exchange rates, with the estimates of TMB's example sdv_multi."""
    if (returns := harness.reference_data("three_currencies.csv")) is None:
        return None

    def observation(p: Any, h: jax.Array, u: Any) -> Any:
        a, b, c = p["loadings"]
        rows = jnp.array([[1.0, 0.0, 0.0], [a, 1.0, 0.0], [b, c, 1.0]])
        rows *= (jnp.exp((p["mu"] + h) / 2) / jnp.linalg.norm(rows, axis=1))[:, None]
        return dist.MultivariateNormal(jnp.zeros(3), rows @ rows.T)

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(3), jnp.exp(p["log_sd"]) / jnp.sqrt(1 - p["phi"] ** 2)),
        lambda p, h, u: dist.Normal(p["phi"] * h, jnp.exp(p["log_sd"])),
        observation,
    )
    params = {
        "loadings": np.array([-1.36461, -1.16107, 0.78037]),
        "log_sd": np.array([-1.44859, -1.62930, -1.31763]),
        "mu": np.array([-0.94491, -0.87633, -1.31368]),
        "phi": np.array([0.94846, 0.93761, 0.93805]),
    }
    start = {name: np.full(3, x) for name, x in zip(params, (0, -1.7, -0.5, 0.97), strict=True)}
    return Case(model, params, returns, None, start, {"phi": constraints.interval(-1, 1)})


def theta_logistic() -> Case | None:
    """With the estimates of TMB's example thetalog, and a wide start in place of its flat one."""
    if (table := harness.reference_data("theta_logistic.csv")) is None:
        return None
    sizes = table[:, 1]

    def mean(p: Any, x: Any, exp: Any) -> Any:
        return x + exp(p["log_r"]) * (1 - exp(exp(p["log_theta"]) * (x - p["log_K"])))

    def exact(p: Any) -> float:
        p = jax.tree.map(float, p)
        x, width = np.linspace(1.5, 8, _GRID_SIZE, retstep=True)
        kernel = stats.norm.logpdf(x, mean(p, x, np.exp)[:, None], np.exp(p["log_Q"] / 2))
        seen = stats.norm.logpdf(sizes[:, None], x, np.exp(p["log_R"] / 2))
        return _by_grid(stats.norm.pdf(x, 3, 10), lambda step: kernel, seen, width)

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(3.0, 10.0),
        lambda p, x, u: dist.Normal(mean(p, x, jnp.exp), jnp.exp(p["log_Q"] / 2)),
        lambda p, x, u: dist.Normal(x, jnp.exp(p["log_R"] / 2)),
    )
    params = {
        "log_K": 6.72501,
        "log_Q": -4.74960,
        "log_R": -3.18892,
        "log_r": -2.60329,
        "log_theta": 0.76257,
    }
    return Case(
        model, params, sizes, None, dict.fromkeys(params, 0.0) | {"log_K": 6.0}, None, exact
    )


def alcohol() -> Case | None:
    """Deaths at four ages, with KFAS's variances, and a wide start in place of its diffuse one."""
    if (table := harness.reference_data("alcohol.csv")) is None:
        return None
    deaths, populations = table[:39, 1:5], table[:39, 5:]

    def initial(p: Any, u: Any) -> Any:
        noise = dist.MultivariateNormal(jnp.zeros(4), p["noise"])
        level, drift = dist.Normal(jnp.full(4, 3.0), 3.0), dist.Normal(jnp.zeros(4), 1.0)
        return dist.Joint({"level": level, "drift": drift, "noise": noise})

    def transition(p: Any, x: Any, u: Any) -> Any:
        kicks = {name: dist.MultivariateNormal(jnp.zeros(4), p[name]) for name in p}
        return dist.Pushforward(
            dist.Joint(kicks), lambda e: x | e | {"level": x["level"] + x["drift"] + e["level"]}
        )

    model = jsmc.StateSpaceModel(
        initial, transition, lambda p, x, u: dist.Poisson(u * jnp.exp(x["level"] + x["noise"]))
    )
    params = {
        "level": np.diag([0.0074, 0.00239, 0.0034, 0.002]),
        "noise": np.diag([0.00537, 0.00346, 0.00283, 0.000054]),
    }
    start = dict.fromkeys(params, 0.01 * np.eye(4))
    return Case(model, params, deaths, populations, start, constraints.positive_definite)


def blowflies() -> Case | None:
    """Nicholson's, with pomp's estimates. The state is the last 15 days' sizes, latest first."""
    if (table := harness.reference_data("blowflies.csv")) is None:
        return None
    days, adults = table.T

    def two_days(p: Any, sizes: Any, u: Any) -> Any:
        def day(draw: Any, sizes: jax.Array) -> jax.Array:
            luck = [draw(dist.Gamma(p[sd] ** -2, p[sd] ** -2)) for sd in ("sigma_P", "sigma_d")]
            eggs = p["P"] * sizes[-1] * jnp.exp(-sizes[-1] / p["N0"])
            survivors = draw(dist.Binomial(sizes[0], jnp.exp(-p["delta"] * luck[1])))
            return jnp.append(draw(dist.Poisson(eggs * luck[0])) + survivors, sizes[:-1])

        return dist.Program(lambda draw: day(draw, day(draw, sizes)))

    model = jsmc.StateSpaceModel(
        lambda p, u: two_days(p, jnp.asarray(np.interp(np.arange(14, -1, -1), days, adults)), u),
        two_days,
        lambda p, sizes, u: dist.NegativeBinomial(sizes[0] + 1e-6, p["sigma_y"] ** -2),
    )
    names = "P", "delta", "N0", "sigma_P", "sigma_d", "sigma_y"
    params = dict(zip(names, (3.2838, 0.16073, 679.94, 1.3512, 0.74677, 0.026649), strict=True))
    start = dict(zip(names, (6.0, 0.25, 400.0, 0.7, 0.5, 0.2), strict=True))
    return Case(model, params, adults[days >= 16], None, start, constraints.positive)
