"""Default fits of every problem with a known maximum, from poor starts, each end judged afresh."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jsmc
from benchmarks import cases, harness, published
from benchmarks.cases import Case
from benchmarks.harness import Row
from jsmc.fitting.problem.coordinates import coordinates_for

_FIRST_KEY = 2000
_TWISTED = {"proposal": jsmc.proposals.Twisted()}
_CONSETT_STARTS = [(15, 0.5, 0.06), (40, 0.9, 0.02), (1, 0.2, 0.3), (80, 0.1, 0.1), (5, 0.8, 0.8)]


def _perturbed(case: Case, number: int) -> Any:
    """The case's own start, and then others about it, on the unconstrained scale."""
    coordinates, start = coordinates_for(case.model, case.start, case.constraints)
    point = np.asarray(coordinates.unconstrain(start))
    shifts = np.random.default_rng(number).normal(0, 0.5 * (number > 0), len(point))
    return coordinates.constrain(point + shifts.astype(point.dtype), start)


def _consett_start(case: Case, number: int) -> Any:
    return dict(zip(("beta", "rho", "eta"), _CONSETT_STARTS[number % 5], strict=True))


class Problem(NamedTuple):
    """Where the case has no exact likelihood, ten filters with the options `judge` stand for it."""

    make: Callable[[], Case | None]
    num_fits: int = 4
    judge: Row | None = None
    start: Callable[[Case, int], Any] = _perturbed
    max_seconds: float | None = None


def _with_pypomp(make: Callable[[], Case]) -> Problem:
    def case() -> Case | None:
        return make() if harness.installed("pypomp") else None

    return Problem(case, 3, {"num_particles": 10_000}, lambda case, number: case.start)


PROBLEMS = {
    "Nile": Problem(cases.nile),
    "output of the US": Problem(cases.us_output),
    "pound/dollar": Problem(cases.pound_dollar),
    "polio": Problem(cases.polio),
    "leverage": Problem(published.leverage),
    "theta-logistic": Problem(published.theta_logistic),
    "three volatilities": Problem(published.three_volatilities, 2, _TWISTED),
    "alcohol": Problem(published.alcohol, 2, _TWISTED),
    "influenza": Problem(cases.influenza, 4, _TWISTED | {"num_particles": 10_000}),
    "Consett": Problem(cases.consett, 10, {"num_particles": 10_000}, _consett_start),
    "blowflies": Problem(published.blowflies, 3, {"num_particles": 20_000}),
    "Dacca": _with_pypomp(cases.dacca),
    "pomp's Dacca": _with_pypomp(cases.dacca_as_in_pomp),
    "London": _with_pypomp(cases.london)._replace(
        num_fits=1, judge={"num_particles": 5000}, max_seconds=300
    ),
}


def _height(case: Case, judge: Row | None, params: Any) -> tuple[float, float]:
    if judge is None:
        return case.exact(params), 0.0
    data = case.model, params, case.observations
    found = jsmc.replicate(jax.random.key(0), *data, inputs=case.inputs, **judge)
    return float(found.log_likelihood), float(found.log_likelihood_error)


def _fits(problem: Problem, quick: bool) -> list[Row]:
    if (case := problem.make()) is None:
        return []
    rows = []
    for number in range(1 if quick else problem.num_fits):
        began = time.perf_counter()
        fitted = case.fit(
            jax.random.key(_FIRST_KEY + number),
            problem.start(case, number),
            max_seconds=problem.max_seconds,
        )
        seconds = time.perf_counter() - began
        height, error = _height(case, problem.judge, fitted.params)
        row = {"start": number, "s": seconds, "log-likelihood": f"{height:.3f}", "error": error}
        row |= {"converged": fitted.converged, "findings": " ".join(fitted.findings)}
        rows.append(row | {"evaluations": fitted.num_evaluations, "by": fitted.method})
        print(rows[-1], flush=True)  # as some take minutes
    # The alcohol case holds only the diagonals of the published covariances.
    top, error = _height(case, problem.judge, case.params)
    for row in rows:
        row["above the published point"] = float(row["log-likelihood"]) - top
    return [*rows, {"start": "published", "log-likelihood": f"{top:.3f}", "error": error}]


def run(folder: Path, quick: bool, only: list[str]) -> None:
    chosen = {"Nile": PROBLEMS["Nile"]} if quick else PROBLEMS
    tables = {name: partial(_fits, problem, quick) for name, problem in chosen.items()}
    harness.write_chosen(folder, "maxima", tables, only)
