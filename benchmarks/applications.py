"""How the order of processing changes the weights' variance, in imputation and in linkage."""

import resource
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import Row
from jsmc import applications, resampling

MARKERS = (0, 1, 2, 3, 5, 6, 7, 8)
DISEASE = 4
SITES = np.array([0, 5, 10, 15, 17, 20, 25, 30, 35])
NUM_ALLELES = np.array([6, 7, 8, 6, 2, 7, 8, 6, 7])


def _imputation_order(quick: bool) -> list[Row]:
    """The shape of Kong, Liu and Wong's table: 88 complete rows, and 181 with 1 to 4 gaps."""
    rng, rows = np.random.default_rng(0), []
    table = rng.multivariate_normal(np.zeros(6), 0.5 + 0.5 * np.eye(6), 100 if quick else 269)
    for row in table[88:]:
        row[rng.choice(6, rng.integers(1, 5), replace=False)] = np.nan
    orders = {"fewest gaps first": None, "random": rng.permutation(len(table))}
    for conditional in (True,) if quick else (True, False):
        for name, order in orders.items():
            found = applications.impute(
                jax.random.key(0),
                table,
                conditional=conditional,
                order=order,
                resample_when=resampling.never,
            )
            rows.append(
                {
                    "method": "A" if conditional else "B",
                    "order": name,
                    "weights' variance": float(1000 / found.ess[-1] - 1),
                }
            )
    return rows


def _family_tree(num_people: int) -> list[Any]:
    """A couple and their three children. Descendants in turn marry, and have two each."""
    people: list[Any] = [(1, None, None), (2, None, None), (3, 1, 2), (4, 1, 2), (5, 1, 2)]
    unmarried = [3, 4, 5]
    while len(people) < num_people:
        parent, spouse = unmarried.pop(0), len(people) + 1
        people += [(spouse, None, None), (spouse + 1, parent, spouse), (spouse + 2, parent, spouse)]
        unmarried += [spouse + 1, spouse + 2]
    return people


def _haplotypes(rng: np.random.Generator, people: list[Any]) -> dict[int, np.ndarray]:
    """The first person carries the disease allele, and passes it to all three children."""
    found, loci = {}, np.arange(len(SITES))
    for person, *parents in people:
        if parents[0] is None:
            found[person] = rng.integers(NUM_ALLELES, size=(2, len(SITES)))
            found[person][:, DISEASE] = person == 1, False
            continue
        flips = rng.random((2, len(SITES))) < np.append(0.5, -np.expm1(-np.diff(SITES) / 50) / 2)
        flips[0, 0] ^= person <= 5 and flips[0, : DISEASE + 1].sum() % 2 == 1
        sources = np.cumsum(flips, axis=1) % 2
        found[person] = np.array([found[parents[k]][sources[k], loci] for k in (0, 1)])
    return found


def _study(people: list[Any], typed: dict[int, Any]) -> tuple[Any, dict[str, Any]]:
    """`linkage`'s data, given who is typed at each marker. The disease is dominant."""
    haplotypes = _haplotypes(np.random.default_rng(0), people)
    markers = [
        applications.Marker(
            SITES[k],
            dict.fromkeys(range(NUM_ALLELES[k]), 1 / NUM_ALLELES[k]),
            {person: haplotypes[person][:, k].tolist() for person in typed[k]},
        )
        for k in typed
    ]
    affected = {person: pair[:, DISEASE].any() for person, pair in haplotypes.items()}
    disease = applications.Disease(0.01, (0.01, 0.95, 0.95), affected)
    return (people, markers), {"disease": disease, "positions": [SITES[DISEASE]]}


def _linkage_order(quick: bool) -> list[Row]:
    """14 people and 4 markers, at which 14, 11, 8 and 5 of them are typed."""
    typed = {k: range(first, 15) for k, first in zip((2, 3, 5, 6), (1, 4, 7, 10), strict=True)}
    data, options = _study(_family_tree(14), typed)
    settings = {
        "best typed first, disease last": {},
        "best typed first, disease second": {"disease_step": 1},
        "worst typed first, disease last": {"order": [3, 2, 1, 0]},
        "worst typed first, disease first": {"order": [3, 2, 1, 0], "disease_step": 0},
    }
    rows = []
    for name, order in list(settings.items())[: 1 if quick else None]:
        runs = [
            applications.linkage(key, *data, resample_when=resampling.never, **options, **order)
            for key in harness.keys(2 if quick else 20)
        ]
        log_weights = np.concatenate([run.log_weights + run.log_likelihood for run in runs])
        weights = np.exp(log_weights - log_weights.max())
        rows.append(
            {"order": name, "markers' weights' variance": float(np.var(weights / weights.mean()))}
            | _lod_summary(runs)
        )
    return rows


def _lod_summary(runs: list[Any]) -> Row:
    return {
        "LOD": float(np.mean([run.lod for run in runs])),
        "its sd over keys": float(np.std([run.lod for run in runs], ddof=1)),
        "its reported error": float(np.mean([run.lod_error for run in runs])),
        "runs called reliable": sum(run.reliable for run in runs),
    }


def _large_pedigree(quick: bool) -> list[Row]:
    """41 people, 14 of them founders and the first 14 untyped, with 8 markers."""
    if quick:
        return []
    data, options = _study(_family_tree(41), dict.fromkeys(MARKERS, range(15, 42)))
    rows, unit = [], 1 if sys.platform == "darwin" else 1024
    for count in (1000, 20_000):
        runs, seconds = [], []
        for key in harness.keys(8):
            start = time.perf_counter()
            runs.append(applications.linkage(key, *data, num_particles=count, **options))
            seconds.append(time.perf_counter() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        cost = {"s": float(np.median(seconds)), "process peak, GB": peak / 1e9}
        rows.append({"N": count} | _lod_summary(runs) | cost)
    return rows


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {
        "pedigree of 41": lambda: _large_pedigree(quick),
        "linkage": lambda: _linkage_order(quick),
        "imputation": lambda: _imputation_order(quick),
    }
    harness.write_chosen(folder, "applications", tables, only)
