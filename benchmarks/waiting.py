"""Where users wait: published models, the distance to C, and awkward shapes."""

import ctypes
import dataclasses
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from benchmarks import cases, harness, problems
from benchmarks.cases import Case
from benchmarks.harness import Contestant, Row
from benchmarks.peers.first_release import ROOT
from jsmc import distributions as dist
from jsmc import proposals, resampling
from jsmc.model import state_template
from jsmc.proposals.protocol import Series

KEYS = harness.keys()
# Epidemic series are cut to this many particle-rows, which changes neither side's time per row.
MOST_WORK = 10**6


def _seconds(contestants: dict[str, Contestant], repeats: int = 5) -> dict[str, float]:
    return {name: row["seconds"] for name, row in harness.race(contestants, repeats, 0.3).items()}


def _filter(case: Case, count: int, has_gradient: bool = False, **options: Any) -> Contestant:
    def run(key: jax.Array, params: Any, data: Any) -> jax.Array:
        return jsmc.log_likelihood(
            key, case.model, params, data[0], inputs=data[1], num_particles=count, **options
        )

    compiled = jax.jit(jax.value_and_grad(run, 1) if has_gradient else run)
    arrays = jax.tree.map(jnp.asarray, (case.params, (case.observations, case.inputs)))
    return lambda seed: jax.tree.leaves(jax.block_until_ready(compiled(KEYS[seed], *arrays)))[0]


def _epidemic(name: str, count: int, has_gradient: bool) -> Row:
    from benchmarks.peers import pypomp_epidemics

    case, length = getattr(cases, name)(), MOST_WORK // count
    data = jax.tree.map(lambda leaf: leaf[:length], (case.observations, case.inputs))
    case = case._replace(observations=data[0], inputs=data[1])
    contestants = {"jsmc": _filter(case, count, has_gradient)}
    for label, impl in (("pypomp", "threefry2x32"), ("pypomp philox", "philox4x32")):
        run = pypomp_epidemics.evaluator(name, case.params, length, count, has_gradient)
        keys = harness.keys(impl=impl)
        contestants[label] = lambda seed, run=run, keys=keys: run(keys[seed])
    results = harness.race(contestants, 3)
    harness.check_agreement(results, f"{name} with {count} particles")
    own, plain, tuned = (row["seconds"] for row in results.values())
    return {
        "model": name + ", with its gradient" * has_gradient,
        "N": count,
        "rows": len(case.observations),
        "jsmc, s": own,
        "x default": plain / own,
        "x best": min(plain, tuned) / own,
    }


def _epidemics() -> list[Row]:
    kinds = ("dacca", False), ("dacca", True), ("london", False)
    return [_epidemic(name, count, slope) for name, slope in kinds for count in (1000, 10_000)]


def _against_c() -> list[Row]:
    """`JSMC_BASELINE_C` names a C file with a filter of the volatility model."""
    if not (source := os.environ.get("JSMC_BASELINE_C")):
        return []
    with tempfile.TemporaryDirectory() as folder:
        flags = "-Ofast", "-march=native", "-mprefer-vector-width=512", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, source, "-o", f"{folder}/c.so", "-lmvec", "-lm"], check=True)
        in_c = ctypes.CDLL(f"{folder}/c.so").log_likelihood
    in_c.restype, params, rows = ctypes.c_double, problems.PARAMS["volatility"], []
    for count in (1024, 10_000, 100_000):
        data = np.float32(problems.observations("volatility", min(2 * 10**7 // count, 1000)))
        for name, rule, fraction in (("always", resampling.always, 2), ("adaptive", None, 0.5)):
            numbers = map(ctypes.c_float, (params["mu"], params["rho"], params["sigma"], fraction))
            arguments = ctypes.c_void_p(data.ctypes.data), len(data), count, *numbers
            case = Case(jsmc.models.stochastic_volatility, params, data)
            contestants = {
                "jsmc": _filter(case, count, resample_when=rule),
                "C": lambda seed, arguments=arguments: in_c(*arguments, seed),
            }
            own, theirs = (x / count / len(data) * 1e9 for x in _seconds(contestants).values())
            rows.append({"N": count, "resample": name, "jsmc, ns": own, "over C": own / theirs})
    mean = float(np.exp(np.mean(np.log([row["over C"] for row in rows]))))
    return [*rows, {"resample": "geometric mean", "over C": mean}]


@dataclasses.dataclass(frozen=True, eq=False)
class _Planned:
    """The twisted proposal, with a plan that was made beforehand."""

    plan: Any
    needs_whole_series = True

    def guide(self, key: jax.Array, series: Series) -> Any:
        return dataclasses.replace(proposals.Twisted().guide(key, series), plan=self.plan)


def _planned(case: Case) -> _Planned:
    def plan(params: Any, observations: Any) -> Any:
        template = state_template(case.model, params, None)
        series = Series(case.model, template, params, observations, None)
        return proposals.Twisted().guide(KEYS[0], series).plan

    return _Planned(jax.jit(plan)(*jax.tree.map(jnp.asarray, (case.params, case.observations))))


def _thirty(as_leaves: bool) -> Case:
    def law(mean: Any, sd: float) -> Any:
        return (
            dist.Joint([dist.Normal(x, sd) for x in mean]) if as_leaves else dist.Normal(mean, sd)
        )

    model = jsmc.StateSpaceModel(
        lambda p, u: law(jnp.zeros(30), 1.0),
        lambda p, x, u: law(jax.tree.map(lambda leaf: 0.9 * leaf, x), 0.4),
        lambda p, x, u: dist.Normal(sum(x) if as_leaves else x.sum(), 3.0),
    )
    return Case(model, None, 5 * np.random.default_rng(0).normal(size=100))


def _ratios() -> list[Row]:
    returns = problems.observations("volatility", 500)
    volatility = cases.volatility(returns, problems.PARAMS["volatility"])
    short, radar = volatility._replace(observations=returns[:50]), cases.nonlinear_radar()
    pairs = {}
    for name, case in (("volatility", volatility), ("nonlinear radar", radar)):
        pairs[f"twisted, given its plan, over bootstrap: {name}"] = (
            _filter(case, 1000, proposal=_planned(case)),
            _filter(case, 1000),
        )
    pairs["unscented over bootstrap: nonlinear radar"] = (
        _filter(radar, 1000, proposal=proposals.Unscented()),
        _filter(radar, 1000),
    )
    for count in (1000, 10_000):
        pairs[f"30 leaves over one vector, N = {count:,}"] = (
            _filter(_thirty(True), count),
            _filter(_thirty(False), count),
        )
    pairs["100,001 particles over 100,000"] = _filter(short, 100_001), _filter(short, 100_000)
    times = {name: _seconds(dict(zip("ab", pair, strict=True))) for name, pair in pairs.items()}
    return [{"time of": name, "ratio": x["a"] / x["b"]} for name, x in times.items()]


def _in_substeps(count: int) -> Case:
    """Twenty parameters, so that the gradient is in reverse mode."""

    def transition(p: Any, x: jax.Array, u: Any) -> Any:
        def step(x: jax.Array, _: Any) -> Any:
            return dist.Normal(x - jnp.tanh(p.mean() * x) / count, count**-0.5)

        return dist.Substeps(step, x, count)

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0), transition, lambda p, x, u: dist.Normal(x, 1.0)
    )
    return Case(model, np.ones(20), np.random.default_rng(0).normal(size=50))


def _substeps() -> list[Row]:
    rows = []
    for has_gradient in (False, True):
        pair = {"few": _in_substeps(10), "many": _in_substeps(100)}
        runs = {name: _filter(case, 1000, has_gradient) for name, case in pair.items()}
        few, many = _seconds(runs).values()
        rows.append({"100 substeps over 10": "gradient" if has_gradient else "filter"})
        rows[-1]["time"] = many / few
        few, many = (_scratch_bytes(case, has_gradient) for case in pair.values())
        rows[-1]["scratch memory"] = many / few
    return rows


def _scratch_bytes(case: Case, has_gradient: bool) -> int:
    run = jax.grad(case.log_likelihood, 1) if has_gradient else case.log_likelihood
    return jax.jit(run).lower(KEYS[0], case.params).compile().memory_analysis().temp_size_in_bytes


_ON_CORES = """
import hashlib, os, sys, time, warnings
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, jsmc
from benchmarks import problems
from jsmc import constraints, distributions as dist
from jsmc._fast import threads
warnings.simplefilter("ignore")
model, params = jsmc.models.stochastic_volatility, problems.PARAMS["volatility"]
key, data = jax.random.key(0), problems.observations("volatility", 300)
rules = {"rho": constraints.interval(-1, 1), "sigma": constraints.positive}
prior = {"mu": dist.Normal(0, 2), "rho": dist.Uniform(0, 1), "sigma": dist.Exponential(1)}
blind = jsmc.proposals.Bootstrap()
calls = (
    lambda: jsmc.replicate(key, model, params, data, num_replicates=200).log_likelihood,
    lambda: jsmc.fit_starts(key, model, [params] * 4, data, constraints=rules, proposal=blind),
    lambda: jsmc.pmmh(key, model, prior, data, num_samples=150, num_warmup=50, num_chains=4),
    lambda: jsmc.sample_posterior(key, model, prior, data),
    lambda: [*threads.spread(lambda _: len(hashlib.md5(bytes(10**8)).digest()), range(8))],
)
for line in sys.stdin:
    began = time.perf_counter()
    jax.block_until_ready(calls[int(line)]())
    print(time.perf_counter() - began, flush=True)
"""


def _cores() -> list[Row]:
    """Two processes, held to one core and to two, take turns."""

    def contestant(worker: Any, number: int) -> Contestant:
        def timed(seed: int) -> harness.SelfTimed:
            print(number, file=worker.stdin, flush=True)
            return harness.SelfTimed(float(worker.stdout.readline()), None)

        return timed

    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    names = "replicate", "fit_starts", "pmmh", "sample_posterior", "hashing, the machine's best"
    command, rows = [sys.executable, "-c", _ON_CORES], []
    with (
        subprocess.Popen([*command, "1"], cwd=ROOT, **pipes) as one,
        subprocess.Popen([*command, "2"], cwd=ROOT, **pipes) as two,
    ):
        for number, name in enumerate(names):
            times = _seconds({"one": contestant(one, number), "two": contestant(two, number)}, 3)
            rows.append({"call": name, "s": times["two"], "speed-up": times["one"] / times["two"]})
    return rows


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {"ratios": _ratios, "substeps": _substeps}
    if harness.installed("pypomp"):
        tables["epidemics against pypomp"] = _epidemics
    if jax.default_backend() == "cpu":
        tables |= {"C": _against_c, "cores": _cores}
    harness.write_chosen(folder, "waiting", {} if quick else tables, only)
