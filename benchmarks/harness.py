"""Interleaved timing, and the files that a benchmark leaves behind."""

import gc
import importlib.metadata
import importlib.util
import json
import os
import platform
import random
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# Runs once with the given seed, and returns the result, such as a log-likelihood.
Contestant = Callable[[int], Any]
Row = dict[str, Any]
_NUM_SEEDS = 64


class SelfTimed(NamedTuple):
    """The result of a contestant in another process, whose messages should not count."""

    seconds: float
    value: Any


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def keys(count: int = _NUM_SEEDS, impl: str = "threefry2x32") -> list[jax.Array]:
    """Keys made ahead, so that making them is not timed."""
    return [jax.random.key(seed, impl=impl) for seed in range(count)]


def _timed(contestant: Contestant, seed: int) -> tuple[float, Any]:
    start = time.perf_counter()
    value = jax.block_until_ready(contestant(seed))
    return value if isinstance(value, SelfTimed) else (time.perf_counter() - start, value)


def _turn(contestant: Contestant, seed: int, least_seconds: float) -> tuple[float, Any]:
    (total, value), num_calls = _timed(contestant, seed), 1
    while total < least_seconds:
        # Given the same draws again, a CPU would learn a peer's branches by heart.
        total += _timed(contestant, (seed + num_calls) % _NUM_SEEDS)[0]
        num_calls += 1
    return total / num_calls, value


def race(
    contestants: dict[str, Contestant], repeats: int, least_seconds: float = 0.0
) -> dict[str, Row]:
    """Median seconds per run. Contestants take turns, so that a drifting machine is fair.

    A turn runs with new seeds for `least_seconds`. After a pause, the operating system takes tens
    of milliseconds to spread threads over cores, which would count against short runs alone. The
    order is shuffled, so that no contestant always follows one that left a core idle.
    """
    for run in contestants.values():
        _timed(run, 0)
    runs: dict[str, list[tuple[float, Any]]] = {name: [] for name in contestants}
    for seed in range(1, repeats + 1):
        for name in random.Random(seed).sample(list(contestants), len(contestants)):
            runs[name].append(_turn(contestants[name], seed, least_seconds))
    return {
        name: {
            "seconds": float(np.median([pair[0] for pair in pairs])),
            "values": [pair[1] for pair in pairs],
        }
        for name, pairs in runs.items()
    }


def compile_times(contestants: dict[str, Contestant], repeats: int) -> dict[str, float]:
    """Median seconds by which a first call outlasts the second, with every cache emptied."""
    found: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(repeats):
        for name, run in contestants.items():
            jax.clear_caches()
            gc.collect()
            found[name].append(_timed(run, 0)[0] - _timed(run, 1)[0])
    return {name: float(np.median(seconds)) for name, seconds in found.items()}


def check_agreement(results: dict[str, Row], case: str) -> None:
    """Stop unless every contestant's log-likelihoods match jsmc's, within Monte Carlo error."""
    samples = {name: np.ravel(row["values"]).astype(float) for name, row in results.items()}
    variance = np.median([sample.var(ddof=1) for sample in samples.values()])
    reference = samples["jsmc"]
    for name, sample in samples.items():
        spread = max(variance, sample.var(ddof=1), reference.var(ddof=1))
        # A log-likelihood estimate falls short by half its variance, which differs by method.
        allowed = 8 * np.sqrt(2 * spread / len(sample)) + spread / 2 + 1e-4 * abs(reference.mean())
        if not abs(sample.mean() - reference.mean()) <= allowed:
            raise SystemExit(
                f"{case}: {name} gives {sample.mean():.3f} and jsmc {reference.mean():.3f}, "
                f"which differ by more than {allowed:.3f}."
            )


def _ticks() -> np.ndarray:
    """Linux's counts of time: all of it, and what a virtual machine's host gave to others."""
    if not (path := Path("/proc/stat")).exists():
        return np.zeros(2)
    counts = np.array(path.read_text().split()[1:9], float)
    return np.array([counts.sum(), counts[7]])


_TICKS_AT_START = _ticks()


def environment() -> Row:
    total, stolen = _ticks() - _TICKS_AT_START
    processor = platform.processor()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = names[0].split(":")[1].strip() if names else processor
    packages = ("jax", "jaxlib", "numpy", "smcx", "pypomp", "cuthbert", "blackjax")
    return {
        "device": jax.devices()[0].device_kind,
        "processor": processor,
        "cores": os.cpu_count(),
        "time taken by the host": f"{stolen / max(total, 1):.1%}",
        "precision": jax.numpy.result_type(float).name,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages if installed(name)},
    }


def table(rows: list[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [names, ["---"] * len(names), *([cell(row.get(n, "")) for n in names] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def write(folder: Path, name: str, tables: dict[str, list[Row]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    setting = environment()
    (folder / f"{name}.json").write_text(json.dumps({"environment": setting, **tables}, indent=1))
    sections = [", ".join(f"{key} {value}" for key, value in setting.items())]
    sections += [f"### {title}\n\n{table(rows)}" for title, rows in tables.items() if rows]
    (folder / f"{name}.md").write_text("\n\n".join(sections) + "\n")
    print("\n\n".join(sections), flush=True)


def write_chosen(folder: Path, name: str, tables: dict[str, Any], only: list[str]) -> None:
    """Compute and write the tables whose titles start with a word in `only`, or all of them."""
    chosen = [title for title in tables if not only or title.split()[0] in only]
    finished = {}
    for title in chosen:
        finished[title] = tables[title]()
        print(table(finished[title]), file=sys.stderr, flush=True)
    write(folder, name, finished)


def reference_data(name: str) -> np.ndarray | None:
    """A table whose licence keeps it out of this project. A date reads as NaN."""
    if not (folder := os.environ.get("JSMC_REFERENCE_DATA")):
        print(f"Skipping {name}: set JSMC_REFERENCE_DATA to a folder that has it.")
        return None
    return np.genfromtxt(Path(folder, name), delimiter=",", skip_header=1)


def pound_dollar() -> np.ndarray | None:
    """Harvey, Ruiz and Shephard's returns, less their mean."""
    table = reference_data("pound_dollar.csv")
    return None if table is None else table[:, 1] - table[:, 1].mean()
