"""Searches of published epidemic models in a limited time, beside pypomp's."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jsmc
from benchmarks import cases, harness
from benchmarks.cases import Case
from benchmarks.harness import Row
from jsmc._fast import threads
from jsmc.filtering.replicates import log_mean_and_error

TWISTED = {"proposal": jsmc.proposals.Twisted()}
# The shares start at the paper's.
DACCA_BOX = {
    "gamma": (10, 40),
    "epsilon": (0.2, 30),
    "m": (0.03, 0.6),
    "trend": (-0.01, 0),
    "sigma": (1, 5),
    "tau": (0.1, 0.5),
    "log_beta": ([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8]),
    "log_omega": ([-10] * 6, [0] * 6),
}
DACCA_SECONDS, LONDON_SECONDS, NUM_DACCA_STARTS = 420, 180, 4


def _afresh(case: Case, params: Any, count: int, **options: Any) -> Row:
    def one(seed: int) -> float:
        return float(case.log_likelihood(jax.random.key(10_000 + seed), params, **options))

    value, error = log_mean_and_error(np.array(list(threads.repeated(one, count))))
    return {"log-likelihood": f"{value:.2f}", "error": float(error)}


def _contest(case: Case, ends: dict[str, Any], count: int, **options: Any) -> list[Row]:
    rows = []
    for name, search in ends.items():
        began = time.perf_counter()
        params = search()
        rows.append(
            {"by": name, "s": time.perf_counter() - began} | _afresh(case, params, count, **options)
        )
    return rows


def _dacca_from_a_box() -> list[Row]:
    from benchmarks.peers import pypomp_epidemics

    case, found = cases.dacca(), []
    low, high = (
        case.params | {name: np.array(x[k], float) for name, x in DACCA_BOX.items()} for k in (0, 1)
    )

    def by_jsmc() -> Any:
        options = {
            "inputs": case.inputs,
            "constraints": case.constraints,
            "num_starts": NUM_DACCA_STARTS,
        }
        arguments = jax.random.key(0), case.model, low, high, case.observations
        found.append(jsmc.global_search(*arguments, max_seconds=DACCA_SECONDS, **options))
        return found[0].best.params

    ends = {
        "jsmc": by_jsmc,
        "pypomp": lambda: pypomp_epidemics.dacca(found[0].starts, DACCA_SECONDS),
    }
    return _contest(case, ends, 8, **TWISTED)


def _london_perturbed() -> list[Row]:
    from benchmarks.peers import pypomp_epidemics

    case, rng = cases.london(), np.random.default_rng(0)
    start = {
        name: x * np.exp(0.2 * rng.normal(size=np.shape(x))) for name, x in case.params.items()
    }
    start |= {"shares": start["shares"] / start["shares"].sum(), "alpha": 0.95}
    ends = {
        "jsmc": lambda: case.fit(jax.random.key(0), start, max_seconds=LONDON_SECONDS).params,
        "pypomp": lambda: pypomp_epidemics.london(start, LONDON_SECONDS),
    }
    return _contest(case, ends, 10, num_particles=10_000)


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {}
    if harness.installed("pypomp") and not quick:
        tables["box for Dacca"] = _dacca_from_a_box
        tables["London from perturbed parameters"] = _london_perturbed
    harness.write_chosen(folder, "epidemics", tables, only)
