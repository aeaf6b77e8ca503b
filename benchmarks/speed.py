"""jsmc against its peers: filters, gradients, batches of filters and resamplers."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from benchmarks import harness, problems
from benchmarks.harness import Contestant, Row, installed
from benchmarks.peers import first_release, plain_jax, with_particles
from jsmc import distributions as dist
from jsmc import models

MODELS = {"volatility": "stochastic_volatility", "radar": "radar", "influenza": "influenza"}
EARLIER = "jsmc's first release"
# A contestant with one of these in its name has settings that its users must seek out.
TUNINGS = ("philox", "vectorized")
PHILOX = "philox4x32"
TURN_SECONDS = 0.3


def _params(problem: str) -> Any:
    return {name: jnp.asarray(value, float) for name, value in problems.PARAMS[problem].items()}


def _seeded(run: Callable[..., Any], *arguments: Any, impl: str = "threefry2x32") -> Contestant:
    keys = harness.keys(impl=impl)
    return lambda seed: run(keys[seed], *arguments)


def _peer_filters(
    problem: str, data: np.ndarray, count: int, adaptive: bool
) -> Iterator[tuple[str, Callable[..., Any]]]:
    if problem != "influenza" and installed("smcx"):
        yield "smcx", plain_jax.smcx_filter(problem, count, adaptive)
    if problem != "influenza" and installed("cuthbert"):
        yield "cuthbert", plain_jax.cuthbert_filter(problem, count, adaptive)
    if installed("pypomp"):
        from benchmarks.peers import with_pypomp

        yield "pypomp", with_pypomp.pfilter(problem, data, count, vectorized=False)
        yield "pypomp vectorized", with_pypomp.pfilter(problem, data, count, vectorized=True)


def _releases() -> dict[str, Any]:
    earlier = first_release.package()
    return {"jsmc": jsmc} | ({EARLIER: earlier} if earlier else {})


def _jsmc_filter(model: Any, count: int, adaptive: bool, release: Any = jsmc) -> Callable[..., Any]:
    rule = None if adaptive else release.resampling.always
    return lambda key, params, data: release.particle_filter(
        key, model, params, data, num_particles=count, resample_when=rule
    )


def _batched(run: Callable[..., Any], size: int) -> Callable[..., Any]:
    def batch(key: jax.Array, params: Any, data: jax.Array) -> Any:
        return jax.vmap(run, (0, None, None))(jax.random.split(key, size), params, data)

    return run if size == 1 else batch


def _own(run: Callable[..., Any], *arguments: Any) -> Contestant:
    """jsmc computes its whole result, summaries included; the peers, a likelihood alone."""
    whole = _seeded(run, *arguments)
    return lambda seed: jax.block_until_ready(whole(seed)).log_likelihood


def _row(case: Row, results: dict[str, Row], work: float) -> Row:
    own = results["jsmc"]["seconds"]
    peers = {name: row["seconds"] for name, row in results.items() if not name.startswith("jsmc")}
    plain = [seconds for name, seconds in peers.items() if not any(t in name for t in TUNINGS)]
    ratios = {}
    if plain:
        ratios = {"x default": min(plain) / own, "x best": min(peers.values()) / own}
    if EARLIER in results:
        ratios["x first release"] = results[EARLIER]["seconds"] / own
    row = case | ratios | {name: row["seconds"] / work * 1e9 for name, row in results.items()}
    print(row, file=sys.stderr, flush=True)
    return row


def _series(problem: str, count: int, quick: bool) -> np.ndarray:
    return problems.observations(problem, 10 if quick else int(np.clip(1e6 / count, 10, 1000)))


def _case(problem: str, count: int, adaptive: bool) -> Row:
    return {"model": problem, "resample": "adaptive" if adaptive else "always", "N": count}


def _jax_filters(
    problem: str, data: np.ndarray, count: int, adaptive: bool, batch: int
) -> dict[str, Contestant]:
    arguments = _params(problem), jnp.asarray(data)
    contestants = {}
    for name, release in _releases().items():
        own = _jsmc_filter(getattr(release.models, MODELS[problem]), count, adaptive, release)
        contestants[name] = _own(own if batch == 1 else jax.jit(_batched(own, batch)), *arguments)
    for name, run in _peer_filters(problem, data, count, adaptive):
        contestants[name] = _seeded(jax.jit(_batched(run, batch)), *arguments)
        contestants[f"{name} philox"] = _seeded(
            jax.jit(_batched(run, batch)), *arguments, impl=PHILOX
        )
    return contestants


def _compile_case(problem: str, count: int, adaptive: bool, batch: int, quick: bool) -> Row:
    contestants = _jax_filters(
        problem, _series(problem, count * batch, quick), count, adaptive, batch
    )
    plain = {name: contestants[name] for name in ("jsmc", EARLIER, "smcx") if name in contestants}
    times = harness.compile_times(plain, 1 if quick else 3)
    return _case(problem, count, adaptive) | {"filters": batch} | times


def _filter_case(problem: str, count: int, adaptive: bool, batch: int, quick: bool) -> Row:
    data = _series(problem, count * batch, quick)
    contestants = _jax_filters(problem, data, count, adaptive, batch)
    if problem != "influenza" and batch == 1 and with_particles.available():
        contestants["particles"] = with_particles.contestant(
            "log_likelihood", problem, len(data), count, adaptive
        )
    if problem == "influenza" and count <= 10_000:
        slow = _jsmc_filter(_INFLUENZA_ON_JAX_RANDOM, count, adaptive)
        contestants["jsmc on jax.random"] = _own(slow, _params(problem), jnp.asarray(data))
    results = harness.race(contestants, 3 if count > 100_000 else 5, 0 if quick else TURN_SECONDS)
    case = _case(problem, count, adaptive)
    harness.check_agreement(results, str(case))
    return _row(case, results, count * len(data) * batch)


_INFLUENZA_ON_JAX_RANDOM = jsmc.StateSpaceModel(
    lambda p, u: dist.Simulator(
        lambda key: plain_jax.influenza_day(key, p, (problems.SCHOOL_SIZE - 1.0, 1.0, 0.0))
    ),
    lambda p, x, u: dist.Simulator(lambda key: plain_jax.influenza_day(key, p, x)),
    lambda p, x, u: dist.Poisson(p["rho"] * x[2] + 1e-6),
)


def _gradient_case(count: int, quick: bool) -> Row:
    data = problems.observations("volatility", 10 if quick else int(np.clip(2e6 / count, 20, 1000)))
    params, model = _params("volatility"), models.stochastic_volatility

    def with_gradient(run: Callable[..., Any], impl: str = "threefry2x32") -> Contestant:
        both = _seeded(jax.jit(jax.value_and_grad(run, argnums=1)), params, impl=impl)
        return lambda seed: jax.block_until_ready(both(seed))[0]

    def likelihood(release: Any) -> Callable[..., Any]:
        own = release.models.stochastic_volatility
        return lambda key, p: release.log_likelihood(key, own, p, data, num_particles=count)

    contestants = {name: with_gradient(likelihood(x)) for name, x in _releases().items()}
    contestants["jsmc filter"] = _own(_jsmc_filter(model, count, True), params, jnp.asarray(data))
    if installed("pypomp"):
        from benchmarks.peers import with_pypomp

        contestants["pypomp"] = with_gradient(with_pypomp.mop(data, count, False, 0.97))
        tuned = with_pypomp.mop(data, count, True, 0.97)
        contestants["pypomp vectorized"] = with_gradient(tuned)
        contestants["pypomp vectorized philox"] = with_gradient(tuned, PHILOX)
    results = harness.race(contestants, 5, 0 if quick else TURN_SECONDS)
    harness.check_agreement(results, f"gradient with {count} particles")
    cost = results["jsmc"]["seconds"] / results["jsmc filter"]["seconds"]
    return _row({"N": count, "filters' cost": cost}, results, count * len(data))


def _peer_resamplers(scheme: str, count: int) -> Iterator[tuple[str, Callable[..., Any]]]:
    def from_weights(kernel: Any) -> Callable[..., Any]:
        return lambda key, log_weights: kernel(key, jax.nn.softmax(log_weights), count)

    if installed("smcx"):
        import smcx

        yield "smcx", from_weights(getattr(smcx, scheme))
    if installed("blackjax"):
        import blackjax.smc.resampling

        yield "blackjax", from_weights(getattr(blackjax.smc.resampling, scheme))
    if installed("cuthbert") and scheme in ("systematic", "multinomial"):
        import cuthbertlib.resampling

        kernel = getattr(cuthbertlib.resampling, scheme).resampling
        yield "cuthbert", lambda key, log_weights: kernel(key, log_weights, log_weights, count)[0]
    if installed("pypomp") and scheme == "systematic":
        from benchmarks.peers import with_pypomp

        yield "pypomp", with_pypomp.resample


def _resampler_case(scheme: str, count: int, quick: bool) -> Row:
    log_weights = jnp.asarray(np.random.default_rng(0).normal(size=count), float)
    contestants = {
        name: _seeded(jax.jit(getattr(release.resampling, scheme)), log_weights)
        for name, release in _releases().items()
    }
    for name, kernel in _peer_resamplers(scheme, count):
        contestants[name] = _seeded(jax.jit(kernel), log_weights)
        contestants[f"{name} philox"] = _seeded(jax.jit(kernel), log_weights, impl=PHILOX)
    if with_particles.available():
        contestants["particles"] = with_particles.contestant("resample", scheme, count)
    return _row(
        {"scheme": scheme, "N": count},
        harness.race(contestants, 5, 0 if quick else TURN_SECONDS / 2),
        count,
    )


def _scaling(quick: bool) -> list[Row]:
    model, params, rows = models.stochastic_volatility, _params("volatility"), []
    count, num_steps = (100, 10) if quick else (10_000, 200)
    shapes = {"base": (1, 1), "10x particles": (10, 1), "10x steps": (1, 10)}
    contestants, memory = {}, {}
    for name, (more_particles, more_steps) in shapes.items():
        data = jnp.asarray(problems.observations("volatility", num_steps * more_steps))
        run = _jsmc_filter(model, count * more_particles, True)
        contestants[name] = _own(run, params, data)
        compiled = jax.jit(run).lower(jax.random.key(0), params, data).compile()
        memory[name] = compiled.memory_analysis()
    results = harness.race(contestants, 9, 0 if quick else TURN_SECONDS)
    for name, row in results.items():
        rows.append(
            {
                "run": name,
                "time ratio": row["seconds"] / results["base"]["seconds"],
                "scratch bytes": memory[name].temp_size_in_bytes,
                "output bytes": memory[name].output_size_in_bytes,
            }
        )
    return rows


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    panels = list(dict.fromkeys((row["model"], row["resample"]) for row in rows))
    figure = Figure(figsize=(3.4 * len(panels) + 2, 3.6), layout="constrained")
    fixed = ("model", "resample", "N", "x default", "x best", "x first release")
    names = list(dict.fromkeys(name for row in rows for name in row if name not in fixed))
    lines = {}
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for index, name in enumerate(names):
            points = [
                (r["N"], r[name])
                for r in rows
                if name in r and (r["model"], r["resample"]) == panel
            ]
            if points:
                style = (
                    {"color": "black", "linewidth": 2.5}
                    if name == "jsmc"
                    else {"color": f"C{index - 1}"}
                )
                (lines[name],) = axes.loglog(
                    *zip(*points, strict=True), marker="o", markersize=3, **style
                )
        axes.set(title=", ".join(panel), xlabel="particles", ylabel="ns per particle per step")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def run(folder: Path, quick: bool, only: list[str]) -> None:
    counts = [200] if quick else [100, 1000, 10_000, 100_000, 1_000_000]
    rules = [True] if quick else [False, True]
    schemes = ["systematic"] if quick else ["systematic", "stratified", "multinomial", "residual"]

    def wanted(name: str) -> bool:
        return not only or name in only

    cases = [
        (problem, count, rule, 1)
        for problem, rule, count in itertools.product(("volatility", "radar"), rules, counts)
        if wanted(problem if count < 1_000_000 else "million")
    ]
    if wanted("influenza"):
        cases += [("influenza", n, False, 1) for n in ([2000] if quick else counts[1:4])]
    filter_case = functools.partial(_filter_case, quick=quick)
    filters = [filter_case(*case) for case in cases]
    tables = {"Filters (ns per particle per step)": filters}
    names = ["volatility"] if quick else ["volatility", "radar"]
    if wanted("vmap"):
        tables["64 filters under vmap (ns per particle per step)"] = [
            filter_case(*case, 64) for case in itertools.product(names, counts[:2][-1:], rules)
        ]
    if wanted("compile"):
        sizes = [(200, 1)] if quick else [(100, 1), (10_000, 1), (1000, 64)]
        tables["Compile time (s)"] = [
            _compile_case(problem, count, rule, batch, quick)
            for problem, rule, (count, batch) in itertools.product(names, rules, sizes)
        ]
    if wanted("gradient"):
        tables["Value and gradient (ns per particle per step)"] = [
            _gradient_case(count, quick) for count in (counts if quick else counts[1:4])
        ]
    if wanted("resamplers"):
        tables["Resamplers (ns per weight)"] = [
            _resampler_case(scheme, count, quick) for scheme in schemes for count in counts[-3:]
        ]
    if wanted("scaling"):
        tables["Scaling"] = _scaling(quick)
    harness.write(folder, "speed", tables)
    if filters:
        _plot(filters, folder / "speed.png")
