"""One start's way through its recipe: the one place where a fit's progress changes."""

import collections
import dataclasses
import time
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jsmc._util.checks import UnsuitableError
from jsmc.fitting.problem.evaluation import NUM_FILTERS, Evaluation, averaged
from jsmc.fitting.problem.options import Method, Problem
from jsmc.fitting.progress import Progress, fingerprint_of
from jsmc.fitting.recipe import Recipe, Stage
from jsmc.fitting.searches.protocol import (
    Asking,
    Estimate,
    Request,
    Sampling,
    Status,
    StopError,
    Task,
)

Found = TypeVar("Found")
# This share of the time is left to the final filters, of which so many run however late it is.
_SHARE_TO_FINISH, _FEWEST_FILTERS = 0.05, 4
# An earlier point must be higher than the end by this much, beyond their errors, to replace it.
_CLEAR_LOSS = 0.2


class Outcome(NamedTuple):
    """Where a call has left one start.

    Attributes:
        evaluation: By fresh filters, unless Ctrl-C came first.
        has_moved: Whether the call took a step.
        ended_lower: Whether the estimate is an earlier point, as the search ended below it.
    """

    problem: Problem
    progress: Progress
    evaluation: Evaluation | None
    has_moved: bool
    ended_lower: bool
    max_steps: float


class Course:
    """It counts what the stages ask for, and stops them when `max_steps` or the time runs out."""

    def __init__(
        self, problem: Problem, progress: Progress, recipe: Recipe, max_steps: float
    ) -> None:
        self.problem, self.progress, self.recipe = problem, progress, recipe
        self.deadline, self.title, self._max_steps, self._num_steps = np.inf, "", max_steps, 0
        self._origin, self._first_step = progress.estimate.point, len(progress.path)
        self._evaluation: Evaluation | None = None
        self._ended_lower, self._sampled = False, Sampling(Method(), False)

    def outcome(self) -> Outcome:
        """A course that has not run to its end was interrupted."""
        progress = self.progress
        if self._evaluation is None:
            progress = dataclasses.replace(progress, status=Status.INTERRUPTED)
        has_moved = len(progress.path) > self._first_step
        return Outcome(
            self.problem, progress, self._evaluation, has_moved, self._ended_lower, self._max_steps
        )

    def _update(self, **changes: Any) -> None:
        self.progress = dataclasses.replace(self.progress, **changes)

    def run(self, seconds: float) -> Asking[None]:
        self.deadline = time.monotonic() + (1 - _SHARE_TO_FINISH) * seconds
        end, recipe = time.monotonic() + seconds, collections.deque(self.recipe)
        try:
            while recipe:
                if isinstance(entry := recipe.popleft(), Stage):
                    yield from self._search(entry)
                else:
                    self.title = "choosing a method"
                    deciding = entry(Task(self.problem), self.progress)
                    recipe.extendleft(reversed((yield from self._counted(deciding))))
        except StopError as stop:
            self._update(status=stop.status)
        self.deadline, self.title = np.inf, "evaluating"
        self._evaluation = yield from self._counted(self._close(end))

    def _search(self, stage: Stage) -> Asking[None]:
        before, search = self.progress, stage.search
        if before.status == Status.NOT_FINITE and before.method and stage.start is None:
            return  # It would only fail where the last search did.
        task = Task(self.problem, stage.method, self._max_steps - self._num_steps, self.deadline)
        start, last_step = stage.start or before.estimate, self._num_steps + stage.most_steps
        self.title = search.title or f"by {task.objective.likelihood}"
        state, status = search.init(task, start), Status.RUNNING
        if before.method is not None:  # What the last search has shown no longer counts.
            self._update(estimate=start._replace(curvature=None))
        if not (stage.is_rough or task.objective.is_noisy):  # It evaluates the end, however early.
            self._update(method=stage.method)
        try:
            while status == Status.RUNNING and self._num_steps < last_step:
                step = yield from self._counted(search.step(task, state))
                state, status = step.state, Status.ENDED if step.has_ended else Status.RUNNING
                method = None if stage.is_rough else step.method or stage.method
                self._update(
                    estimate=step.estimate, method=method, path=(*self.progress.path, *step.visited)
                )
        except StopError as stop:
            if (status := stop.status).is_cut_short:
                raise
            if status != Status.DECLINED and not stage.is_rough:
                self._update(method=stage.method)
        except UnsuitableError:
            if not (stage.is_rough or stage.may_decline):
                raise
            status = Status.DECLINED
        finally:
            if len(self.progress.path) > len(before.path) and (search.title or stage.is_rough):
                done = "a fit" if status == Status.ENDED else "steps"
                title = search.title or f"{done} by {task.objective.likelihood}"
                self._update(stages=tuple(dict.fromkeys((*self.progress.stages, title))))
        self._update(status=status)

    def _counted(self, work: Asking[Found]) -> Asking[Found]:
        """`work`, with each call numbered, and each request within the steps that are left."""
        resume: Any = work.send
        reply: Any = None
        while True:
            try:
                request = resume(reply)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            if self._num_steps + request.num_steps > self._max_steps:
                raise StopError(Status.OUT_OF_STEPS)
            first = self.progress.num_calls
            self._update(num_calls=first + len(request.items))
            numbered = [(np.uint32(first + k), item) for k, item in enumerate(request.items)]
            try:
                resume, reply = work.send, (yield request._replace(items=numbered))
            except UnsuitableError as error:
                resume, reply = work.throw, error
            else:
                self._note(request, reply)

    def _note(self, request: Request, replies: list[Any]) -> None:
        self._num_steps += request.num_steps
        num_failed = sum(not reply.is_finite for reply in replies) if request.counts_failures else 0
        self._update(
            num_evaluations=self.progress.num_evaluations + request.num_evaluations,
            num_skipped=self.progress.num_skipped + num_failed,
        )
        is_new = request.program != self._sampled or self.progress.fingerprint is None
        if isinstance(request.program, Sampling) and is_new and (found := replies[0]).is_finite:
            self._update(fingerprint=fingerprint_of(self.problem, request.program.method, found))
            self._sampled = request.program

    def _evaluated(self, point: np.ndarray, deadline: float) -> Asking[Evaluation]:
        task = Task(self.problem).by(self.progress.method)
        objective = task.objective
        # The gradient's program is compiled already, and gives the value too.
        has_gradient = self._sampled == (task.method, True) and not objective.has_minibatches
        if not objective.likelihood.is_noisy:
            return averaged([(yield task.sampling([point], has_gradient))[0].terms])
        found = yield task.sampling([point] * _FEWEST_FILTERS, has_gradient)
        if time.monotonic() < deadline:
            found += yield task.sampling([point] * (NUM_FILTERS - _FEWEST_FILTERS), has_gradient)
        return averaged([sample.terms for sample in found])

    def _close(self, deadline: float) -> Asking[Evaluation]:
        """Evaluate the end, or an earlier point that fresh filters put clearly above it."""
        if (end := self.progress.estimate.evaluation) is not None:
            return end
        end = yield from self._evaluated(self.progress.estimate.point, deadline)
        steps = [step for step in self.progress.path[self._first_step :] if np.isfinite(step[1])]
        if not steps or self.problem.optimizer is not None or not end.total_spread:
            return end
        noise = 3 * min(end.total_spread, 5) if np.isfinite(end.log_likelihood) else np.inf
        level = np.nan_to_num(end.log_likelihood, nan=-np.inf, neginf=-1e300)
        top, suspects = max(steps, key=lambda step: step[1]), []
        if steps[0][1] > level - noise:
            suspects.append(self._origin)
        if top[1] > level + min(noise, 15) / 2 + 2 * _CLEAR_LOSS:
            suspects.append(top[0])
        for point in suspects:
            if end.is_clearly_below((yield from self._evaluated(point, deadline)), _CLEAR_LOSS):
                # One lucky filter can lift a mean and hide its error, so new ones must agree.
                here = yield from self._evaluated(self.progress.estimate.point, deadline)
                if here.is_clearly_below(there := (yield from self._evaluated(point, deadline))):
                    end, self._ended_lower = there, True
                    self._update(estimate=Estimate(point))
        return end
