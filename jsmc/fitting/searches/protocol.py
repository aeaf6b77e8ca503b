"""What a search is, and how it asks for evaluations.

A search holds its settings, and is frozen. So is its state, which `init` makes and `step` replaces.
A step evaluates nothing itself. It is a generator that yields a `Request` and is sent the replies,
so the driver alone decides where and when they are computed, and whether there is time for them.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, cast

import numpy as np

from jsmc.fitting.curvature.protocol import Curvature
from jsmc.fitting.problem import objective as objectives
from jsmc.fitting.problem.evaluation import Evaluation
from jsmc.fitting.problem.objective import Objective, Sample
from jsmc.fitting.problem.options import AS_GIVEN, Method, Problem
from jsmc.likelihoods import Particles
from jsmc.planning.passes import Solution

_MOST_FAILURES_IN_A_ROW = 12


class Request(NamedTuple):
    """Calls that may run side by side. Each is ``call(number, item)``, and gets a new number.

    Attributes:
        program: What they compile, which the first call of its kind must do alone.
        num_steps: What they take from `max_steps`.
        num_evaluations: What they add to the result's count.
        counts_failures: Whether each reply that is not finite is a skipped step.
        is_awaited: If not, they only compile, on a core that would be idle, and give no reply.
    """

    call: Callable[[Any, Any], Any]
    items: Sequence[Any]
    program: Hashable
    num_steps: int = 0
    num_evaluations: int = 0
    counts_failures: bool = False
    is_awaited: bool = True


class Sampling(NamedTuple):
    """The program of a request whose items are points, and whose replies are each a `Sample`."""

    method: Method
    has_gradient: bool


Outcome = TypeVar("Outcome")
Asking: TypeAlias = Generator[Request, list[Any], Outcome]


class Status(enum.Enum):
    RUNNING = "running"
    ENDED = "ended"  # by the search's own rule
    DECLINED = "declined"  # it cannot serve, and leaves the estimate as it was
    NO_RISE = "no rise"
    NOT_FINITE = "not finite"
    OUT_OF_STEPS = "out of steps"
    OUT_OF_TIME = "out of time"
    INTERRUPTED = "interrupted"

    @property
    def is_cut_short(self) -> bool:
        return self in (Status.OUT_OF_STEPS, Status.OUT_OF_TIME, Status.INTERRUPTED)


class StopError(Exception):
    """Ends a search from within a step."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Estimate(NamedTuple):
    """The best guess of the maximum, and what is known about it.

    Attributes:
        curvature: None until the point has been shown to be a peak.
        axes: A guess at the curvature's axes, for the next search.
        memory: What the same kind of search can go on from. It is stored with the result.
        is_biased: Whether the gradient's zero was found to lie too far from the maximum.
        mode: That of the states, under Laplace's approximation.
        evaluation: One by fresh filters, from a search that has a cheaper way to run them.
    """

    point: np.ndarray
    curvature: Curvature | None = None
    axes: np.ndarray | None = None
    memory: Any = None
    is_biased: bool = False
    mode: Solution | None = None
    evaluation: Evaluation | None = None


class Step(NamedTuple):
    """One step's outcome.

    Attributes:
        visited: The points for the trace, each with its log-likelihood.
        method: The one that was used, if the search has changed the task's.
    """

    state: Any
    estimate: Estimate
    visited: Sequence[tuple[np.ndarray, float]] = ()
    has_ended: bool = False
    method: Method | None = None


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem under one method, with what was left of the budget when the search began."""

    problem: Problem
    method: Method = AS_GIVEN
    num_steps: float = np.inf
    deadline: float = np.inf

    @functools.cached_property
    def objective(self) -> Objective:
        return self.problem.by(self.method)

    @property
    def is_constrained(self) -> np.ndarray:
        return self.objective.coordinates.is_constrained

    @property
    def num_particles(self) -> int:
        return cast(Particles, self.objective.likelihood).num_particles

    def by(self, method: Method | None) -> "Task":
        return dataclasses.replace(self, method=method or AS_GIVEN)

    def sampling(self, points: Any, has_gradient: bool, near: Solution | None = None) -> Request:
        """One that costs no step, as for a pilot."""
        objective, key = self.objective, self.problem.key

        def call(number: Any, point: np.ndarray) -> Sample:
            return objectives.sample(objective, key, number, point, has_gradient, near)

        return Request(call, points, Sampling(self.method, has_gradient))

    def gradients(self, points: Any, near: Solution | None = None) -> Asking[list[Sample]]:
        """Each is a step. A line search expects some to fail, but no other search does."""
        is_watched = self.objective.is_noisy or self.problem.optimizer is not None
        request = self.sampling(points, True, near)._replace(counts_failures=is_watched)
        return (yield request._replace(num_steps=len(points), num_evaluations=len(points)))

    def values(self, points: Any) -> Asking[np.ndarray]:
        """All of them are one step."""
        found = yield self.sampling(points, False)._replace(
            num_steps=1, num_evaluations=len(points)
        )
        return np.array([sample.value for sample in found])

    def finite_gradient(self, point: np.ndarray, last_good: np.ndarray | None) -> Asking[Sample]:
        """At `point` or, while that fails, ever nearer to `last_good`."""
        for _ in range(_MOST_FAILURES_IN_A_ROW):
            (found,) = yield from self.gradients([point])
            if found.is_finite:
                return found._replace(point=point)
            if last_good is not None:
                point = (point + last_good) / 2 if np.isfinite(point).all() else last_good
        raise StopError(Status.NOT_FINITE)


def once(call: Callable[[], Outcome], program: Hashable) -> Asking[Outcome]:
    return (yield Request(lambda *_: call(), [None], program))[0]  # type: ignore[no-any-return]


def ahead(call: Callable[[], Any], program: Hashable) -> Request:
    """One that compiles `program` meanwhile, if a core is idle."""
    return Request(lambda *_: call(), [None], program, is_awaited=False)


class Search(Protocol):
    @property
    def title(self) -> str:
        """For the result's `method`. It is empty if the search goes without saying."""

    def init(self, task: Task, start: Estimate) -> Any: ...

    def step(self, task: Task, state: Any) -> Asking[Step]: ...
