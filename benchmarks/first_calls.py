"""First calls in new processes with no cache on disk.

With ``--only baseline``, beside any other parts, they take turns with those of an earlier release.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from benchmarks import cases, harness, published
from benchmarks.harness import Row
from benchmarks.peers.first_release import ROOT, checkout
from jsmc import distributions as dist

_COMMIT = "b97b33f"
_FITS = {
    "polio": cases.polio,
    "pound/dollar": cases.pound_dollar,
    "leverage": published.leverage,
    "three volatilities": published.three_volatilities,
    "theta-logistic": published.theta_logistic,
    "alcohol": published.alcohol,
}
# Work that takes less than this is timed three times.
_BRIEF_SECONDS = 15


def _twisted_gradient(case: cases.Case) -> Callable[[jax.Array], Any]:
    def value(params: Any, key: jax.Array) -> jax.Array:
        return case.log_likelihood(key, params, proposal=jsmc.proposals.Twisted())

    params, compiled = jax.tree.map(jnp.asarray, case.params), jax.jit(jax.value_and_grad(value))
    return lambda key: compiled(params, key)


def _posterior(case: cases.Case) -> Callable[[jax.Array], Any]:
    prior = {"b": dist.Normal(np.zeros(6), 10), "rho": dist.Uniform(-1, 1)}
    prior["sigma"] = dist.Exponential(1.0)
    return lambda key: jsmc.sample_posterior(
        key, case.model, prior, case.observations, inputs=case.inputs
    )


_CALLS = {
    "fit": lambda case: case.fit,
    "twisted gradient": _twisted_gradient,
    "posterior": _posterior,
}


def _timed_here(call: str, problem: str) -> Row:
    """The seconds of a first call, and the median of some that follow."""
    warnings.simplefilter("ignore")
    run, key, seconds = _CALLS[call](_FITS[problem]()), jax.random.key(1), []
    while len(seconds) < 2 or (sum(seconds[1:]) < 3 and len(seconds) < 50):
        began = time.perf_counter()
        outcome = jax.block_until_ready(run(key))
        seconds.append(time.perf_counter() - began)
    row = {"first": seconds[0], "again": float(np.median(seconds[1:]))}
    return row | ({"log-likelihood": float(outcome.log_likelihood)} if call == "fit" else {})


def _process(root: Path, *arguments: str, cores: int | None = None, **settings: str) -> Any:
    """What Python printed, and its seconds, with the jsmc under `root` and today's benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jsmc").symlink_to(root / "jsmc")
        settings |= {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "PYTHONDONTWRITEBYTECODE": ""}
        allowed, began = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
        held = ["taskset", "-c", ",".join(map(str, allowed))] * (cores is not None)
        command, environment = [*held, sys.executable, *arguments], os.environ | settings
        done = subprocess.run(command, check=True, cwd=folder, env=environment, capture_output=True)
        return done.stdout, time.perf_counter() - began


def _in_turns(old: Path | None, measure: Callable[[Path], Row]) -> Row:
    """The medians for each release, and today's share of any earlier time."""
    roots = [ROOT] if old is None else [old, ROOT]
    turns = [list(map(measure, roots))]
    if turns[0][0]["first"] < _BRIEF_SECONDS:
        turns += [list(map(measure, roots)) for _ in range(2)]
    row = {}
    for name in turns[0][0]:
        *before, row[name] = np.median([[x[name] for x in turn] for turn in turns], axis=0).tolist()
        if before:
            row[f"{name}, before"] = before[0]
            row |= {f"{name}, share": row[name] / before[0]} if name in ("first", "again") else {}
    return row


def _call(old: Path | None, call: str, problem: str) -> list[Row]:
    def measure(root: Path) -> Row:
        # On two cores, the earlier release can wait for ever.
        cores = 1 if problem == "alcohol" and root == old else None
        printed = _process(root, "-m", __name__, call, problem, cores=cores)[0]
        return json.loads(printed.splitlines()[-1])

    if _FITS[problem]() is None:
        return []
    row = {"work": f"{call}, {problem}"} | _in_turns(old, measure)
    print(row, file=sys.stderr, flush=True)
    return [row]


def _scripts(old: Path | None) -> list[Row]:
    """Whole processes, with their imports. The last finds its compiled programs on disk."""
    rows, readme = [], (ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0]
    for name, script in {
        "README": readme,
        "demo": (ROOT / "examples/sp500.py").read_text(),
    }.items():
        row = _in_turns(old, lambda root, code=script: {"first": _process(root, "-c", code)[1]})
        with tempfile.TemporaryDirectory() as folder:
            cache = {"JAX_COMPILATION_CACHE_DIR": folder}
            cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            _process(ROOT, "-c", script, **cache)
            entries = len(os.listdir(folder))
            row["from the cache"] = _process(ROOT, "-c", script, **cache)[1]
            rows.append({"script": name} | row | {"misses": len(os.listdir(folder)) - entries})
    return rows


def run(folder: Path, quick: bool, only: list[str]) -> None:
    if quick:
        return
    old, only = (
        checkout(_COMMIT) if "baseline" in only else None,
        [x for x in only if x != "baseline"],
    )
    for root in filter(None, (old, ROOT)):
        _process(root, "-c", "import jsmc")  # which writes the bytecode
    others = (
        ("twisted gradient", "polio"),
        ("twisted gradient", "pound/dollar"),
        ("posterior", "polio"),
    )
    tables = {
        "fits": lambda: [row for problem in _FITS for row in _call(old, "fit", problem)],
        "others": lambda: [row for work in others for row in _call(old, *work)],
        "scripts": lambda: _scripts(old),
    }
    harness.write_chosen(folder, "first_calls", tables, only)


if __name__ == "__main__":
    print(json.dumps(_timed_here(*sys.argv[1:])))
