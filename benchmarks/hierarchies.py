"""`sample_posterior` on many series and many parameters, beside NumPyro's NUTS on the joint model.

Each row is a new process, so its time includes compilation, and its memory is its own.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import jsmc
from benchmarks import dsge, harness
from benchmarks.harness import Row
from jsmc import distributions as dist
from jsmc._data.results import columns
from jsmc._fast import threads
from jsmc.bayes import mixing
from jsmc.bayes.adaptive import sampling


class Problem(NamedTuple):
    model: jsmc.StateSpaceModel
    prior: Any
    observations: Any
    inputs: Any = None


def autoregression(observation: Callable[..., Any]) -> jsmc.StateSpaceModel:
    return jsmc.StateSpaceModel(
        lambda p, u: dist.stationary(p["rho"], p["sigma"] ** 2),
        lambda p, x, u: dist.Normal(p["rho"] * x, p["sigma"]),
        observation,
    )


def _wandering(rng: np.random.Generator, *shape: int) -> np.ndarray:
    kicks = 0.3 * rng.normal(size=shape)
    kicks[..., 0] /= 0.6
    return signal.lfilter([1], [1, -0.8], kicks)


def counts(num_series: int, length: int = 100, spread: float = 0.5) -> Problem:
    """Pooled levels, and a shared autoregression."""
    rng = np.random.default_rng(0)
    levels = rng.normal(1.0, spread, (num_series, 1))
    data = rng.poisson(np.exp(levels + _wandering(rng, num_series, length)))

    def prior(draw: Any) -> Any:
        mu, tau = draw(dist.Normal(0.0, 2.0)), draw(dist.HalfNormal(1.0))
        shared = {"rho": draw(dist.Uniform(-1.0, 1.0)), "sigma": draw(dist.HalfNormal(1.0))}
        level = draw(dist.Normal(mu, jnp.full(num_series, tau)))
        return shared | {"mu": mu, "tau": tau, "level": level}

    model = autoregression(lambda p, x, u: dist.Poisson(jnp.exp(p["level"] + x)))
    return Problem(model, dist.Program(prior), jsmc.Panel(list(data), per_series=["level"]))


def regression(size: int, is_count: bool, length: int = 400) -> Problem:
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(length, size))
    means = inputs @ rng.normal(0, size**-0.5, size) + _wandering(rng, length)
    prior = {"b": dist.Normal(np.zeros(size), 1.0), "rho": dist.Uniform(-1.0, 1.0)}
    prior["sigma"] = dist.HalfNormal(1.0)
    if is_count:
        model = autoregression(lambda p, x, u: dist.Poisson(3 * jnp.exp(u @ p["b"] + x)))
        return Problem(model, prior, rng.poisson(3 * np.exp(means)), inputs)
    model = autoregression(lambda p, x, u: dist.Normal(u @ p["b"] + x, p["noise"]))
    return Problem(model, prior | {"noise": dist.HalfNormal(1.0)}, rng.normal(means, 0.5), inputs)


def economy() -> Problem:
    """With Herbst and Schorfheide's priors, but that psi1 stays above 1, and half-normal scales."""

    def gamma(mean: float, sd: float) -> Any:
        return dist.Gamma((mean / sd) ** 2, mean / sd**2)

    prior = {
        "tau": gamma(2.0, 0.5),
        "psi1": dist.Truncated(gamma(1.5, 0.25), low=1.0),
        "psi2": gamma(0.5, 0.25),
        "rA": gamma(0.5, 0.5),
        "piA": gamma(7.0, 2.0),
        "gQ": dist.Normal(0.4, 0.2),
    }
    prior |= dict.fromkeys(("kappa", "rho_R", "rho_g", "rho_z"), dist.Uniform(0.0, 1.0))
    prior |= dict.fromkeys(("s_R", "s_g", "s_z"), dist.HalfNormal(1.0))
    return Problem(dsge.MODEL, prior, harness.reference_data("dsge_us.csv")[:, 1:])


def outbreaks(num_series: int = 20) -> Problem:
    """Each has 200 people and 30 days. Their rates of transmission are pooled."""

    def day(p: Any, x: Any, u: Any) -> Any:
        rates = {("S", "I", "new"): p["beta"] * x["I"] / 200, ("I", None): p["gamma"]}
        return dist.Flows(x | {"new": 0.0}, rates, 1.0)

    def prior(draw: Any) -> Any:
        mu, tau = draw(dist.Normal(-0.5, 0.5)), draw(dist.HalfNormal(0.5))
        beta = draw(dist.LogNormal(mu, jnp.full(num_series, tau)))
        return {"mu": mu, "tau": tau, "beta": beta, "gamma": draw(dist.LogNormal(-1.2, 0.3))}

    model = jsmc.StateSpaceModel(
        lambda p, u: day(p, {"S": 195.0, "I": 5.0}, u),
        day,
        lambda p, x, u: dist.Poisson(0.6 * x["new"] + 0.05),
    )
    betas = np.exp(np.random.default_rng(0).normal(-0.4, 0.2, num_series))
    data = [
        jsmc.simulate(jax.random.key(k), model, {"beta": beta, "gamma": 0.3}, num_steps=30)[1]
        for k, beta in enumerate(betas)
    ]
    return Problem(model, dist.Program(prior), jsmc.Panel(data, per_series=["beta"]))


def by_nuts(problem: Problem, form: str, seed: int, num_draws: int = 1000) -> Any:
    """For `counts`. `form` says whether the levels, and the states, are centred."""
    import numpyro
    from numpyro import distributions as laws
    from numpyro.infer import hmc, util

    data = jnp.asarray(np.transpose(problem.observations.observations), float)
    length, count = data.shape

    def model() -> None:
        mu, tau = numpyro.sample("mu", laws.Normal(0, 2)), numpyro.sample("tau", laws.HalfNormal(1))
        rho = numpyro.sample("rho", laws.Uniform(-1, 1))
        sigma = numpyro.sample("sigma", laws.HalfNormal(1))
        if "levels" in form:
            level = numpyro.sample("level", laws.Normal(mu, jnp.full(count, tau)))
        else:
            z = numpyro.sample("z", laws.Normal(jnp.zeros(count)))
            level = numpyro.deterministic("level", mu + tau * z)
        scales = sigma * jnp.ones((length, 1)).at[0].set(jax.lax.rsqrt(1 - rho**2))
        if "states" in form:
            x = numpyro.sample("x", laws.ImproperUniform(laws.constraints.real, (), data.shape))
            before = jnp.vstack([jnp.zeros(count), x[:-1]])
            numpyro.factor("path", laws.Normal(rho * before, scales).log_prob(x).sum())
        else:
            kicks = scales * numpyro.sample("x", laws.Normal(jnp.zeros(data.shape)))
            x = jax.lax.scan(lambda x, kick: (rho * x + kick,) * 2, jnp.zeros(count), kicks)[1]
        numpyro.factor("y", jnp.sum(data * (level + x) - jnp.exp(level + x)))

    strategy = numpyro.infer.init_to_uniform(radius=0.5)
    found = util.initialize_model(jax.random.key(0), model, init_strategy=strategy)

    def chain(key: jax.Array) -> Any:
        begin, advance = hmc.hmc(found.potential_fn, algo="NUTS")

        def step(state: Any, _: None) -> Any:
            values = found.postprocess_fn((state := advance(state)).z)
            return state, {name: x for name, x in values.items() if name not in ("x", "z")}

        start = begin(found.param_info, 500, rng_key=key)
        draws = jax.lax.scan(step, start, length=500 + num_draws)[1]
        return jax.tree.map(lambda leaf: leaf[500:], draws)

    keys = list(jax.random.split(jax.random.key(seed), 4))
    compiled = jax.jit(chain).lower(keys[0]).compile()
    return jax.tree.map(lambda *leaves: np.stack(leaves), *threads.spread(compiled, keys))


_PROBLEMS = {
    "50 series": lambda: counts(50),
    "500 series": lambda: counts(500),
    "100 coefficients": lambda: regression(100, False),
    "30 coefficients": lambda: regression(30, True),
    "DSGE": economy,
    "outbreaks": outbreaks,
}
_FORMS = "centred levels", "centred levels and states", "nothing centred"


def _timed_here(name: str, sampler: str) -> Row:
    problem, began = _PROBLEMS[name](), time.perf_counter()
    row: Row = {"sampler": f"NumPyro, {sampler}"}
    if sampler.startswith("jsmc"):
        if sampler != "jsmc":
            sampling._MOST_SHARED = 0  # which leaves a panel to Hamiltonian moves
        chains = jsmc.sample_posterior(jax.random.key(7), *problem[:3], inputs=problem.inputs)
        draws, row = chains.samples, {"sampler": chains.method}
    else:
        draws = by_nuts(problem, sampler, 7)
    seconds, draws = time.perf_counter() - began, columns(draws, "", 2)
    sizes = {name: float(mixing.effective_draws(x)) for name, x in draws.items()}
    slowest = min(sizes, key=sizes.__getitem__)
    shown = draws.get("sigma", draws[slowest])
    return row | {
        "s": seconds,
        "slowest": slowest,
        "ESS": sizes[slowest],
        "ESS per s": sizes[slowest] / seconds,
        "R-hat": f"{max(float(mixing.r_hat(x)) for x in draws.values()):.3f}",
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "mean and quantiles of sigma": " ".join(
            f"{x:.4f}" for x in (shown.mean(), *np.quantile(shown, [0.05, 0.95]))
        ),
    }


def _rows(name: str) -> list[Row]:
    if name == "DSGE" and harness.reference_data("dsge_us.csv") is None:
        return []
    samplers = ["jsmc", *["jsmc by NUTS"] * (name == "50 series")]
    samplers += [*_FORMS * (name == "50 series" and harness.installed("numpyro"))]
    commands = [[sys.executable, "-m", __name__, name, sampler] for sampler in samplers]
    return [json.loads(subprocess.check_output(x).splitlines()[-1]) for x in commands]


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {} if quick else {name: lambda name=name: _rows(name) for name in _PROBLEMS}
    harness.write_chosen(folder, "hierarchies", tables, only)


if __name__ == "__main__":
    print(json.dumps(_timed_here(*sys.argv[1:])))
