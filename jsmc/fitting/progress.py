"""How far a fit has come. A result stores this, and ``resume=`` goes on from it."""

import dataclasses
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._fast import random
from jsmc._util.checks import UnsuitableError
from jsmc.fitting.problem.objective import Objective, Sample, sample
from jsmc.fitting.problem.options import Method, Problem, Route
from jsmc.fitting.searches.protocol import Estimate, Status


def data_checksum(objective: Objective) -> int:
    total = 0
    for leaf in jax.tree.leaves(objective.data):
        total = zlib.crc32(np.asarray(leaf).tobytes(), total)
    return total


class Fingerprint(NamedTuple):
    """An evaluation that can be repeated.

    A model's functions can be neither compared nor pickled, but another model, filter or fixed
    parameter gives other numbers. What an earlier release did not keep is None.
    """

    key_data: Any
    number: Any
    point: np.ndarray
    value: float
    gradient: np.ndarray | None
    data_checksum: int | None  # as a minibatch sees only some of the data
    method: Method | None = None

    def matches(self, problem: Problem) -> bool:
        if self.data_checksum not in (None, data_checksum(problem.objective)):
            return False
        choice = self.method and self.method.choice
        if choice and choice.is_exact and problem.needs_particles and not problem.is_named:
            return False
        key = problem.key if self.key_data is None else random.as_key(self.key_data)
        has_gradient = self.gradient is not None or self.key_data is None
        try:
            found = sample(problem.by(self.method), key, self.number, self.point, has_gradient)
        except UnsuitableError:
            return False
        return bool(np.isclose(found.value, self.value, rtol=1e-6, atol=1e-5)) and (
            self.gradient is None or np.allclose(found.gradient, self.gradient, 1e-3, 1e-5)
        )


def fingerprint_of(problem: Problem, method: Method, found: Sample) -> Fingerprint:
    seen = found.number, found.point, found.value, found.gradient
    key_data = np.asarray(jax.random.key_data(problem.key))
    return Fingerprint(key_data, *seen, data_checksum(problem.objective), method)


@dataclasses.dataclass(frozen=True)
class Progress:
    """Only the driver makes one from another.

    Attributes:
        method: That of the last step, or None if it only brought the start nearer.
        path: The trace's points, each with its log-likelihood.
        stages: The titles of the searches so far.
        num_calls: How many calls have had a number, and so their own random numbers.
    """

    estimate: Estimate
    method: Method | None = None
    status: Status = Status.RUNNING
    path: tuple[tuple[np.ndarray, float], ...] = ()
    stages: tuple[str, ...] = ()
    fingerprint: Fingerprint | None = None
    num_calls: int = 0
    num_evaluations: int = 0
    num_skipped: int = 0

    def resumed(self, problem: Problem) -> "Progress":
        """With only the estimate and the record of the steps, unless the likelihood is the same."""
        method, seen = self.method, self.fingerprint
        is_settled = (
            method and method.route != Route.CORRECTION and (problem.is_named or method.choice)
        )
        if is_settled and seen and seen.method == method and seen.matches(problem):
            return dataclasses.replace(self, status=Status.RUNNING)
        fresh: dict[str, Any] = {"method": None, "fingerprint": None, "status": Status.RUNNING}
        return dataclasses.replace(self, estimate=Estimate(self.estimate.point), **fresh)
