"""The one loop that runs every fit: it owns the time, the cores, batching and Ctrl-C."""

import collections
import contextlib
import dataclasses
import functools
import queue
import time
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jsmc._fast import threads
from jsmc._fast.programs import program
from jsmc._util.progress import Bar
from jsmc.fitting.course import Course
from jsmc.fitting.problem.objective import Objective, Sample, as_free, terms_and_gradient
from jsmc.fitting.searches.protocol import Request, Sampling, Status, StopError
from jsmc.smc import sharding


@functools.partial(program, static_argnames="mesh")
def _gradients_of_starts(objective: Objective, rows: Any, mesh: Mesh | None) -> Any:
    def of_start(row: Any) -> Any:
        return terms_and_gradient(dataclasses.replace(objective, params=row[0]), *row[1:])

    return sharding.map_over(of_start, rows, mesh)


def num_workers(mesh: Mesh | None) -> int:
    if mesh is not None:
        return len(mesh.local_devices)
    return threads.num_cores() if jax.default_backend() == "cpu" else 1


class _Waiting:
    """A course, and the request that it waits on."""

    def __init__(self, course: Course, seconds: float, device: Any) -> None:
        self.course, self.device, self._steps = course, device, course.run(seconds)
        self.request: Any = None
        self.unsent: collections.deque[int] = collections.deque()
        self.replies: dict[int, Any] = {}

    def advance(self, outcome: Any) -> None:
        """Send the replies or throw an error, and take the next request; None at the end."""
        try:
            is_error = isinstance(outcome, Exception)
            self.request = self._steps.throw(outcome) if is_error else self._steps.send(outcome)
        except StopIteration:
            self.request = None
        self.unsent = collections.deque(range(len(self.request.items) if self.request else 0))
        self.replies = {}
        if self.request is not None and not self.unsent:
            self.advance([])

    def close(self) -> None:
        self._steps.close()


class _Call(NamedTuple):
    waiting: _Waiting
    request: Request
    place: int

    def run(self) -> Any:
        """The reply, or the error that is to be thrown into the course."""
        device = self.waiting.device
        try:
            with contextlib.nullcontext() if device is None else jax.default_device(device):
                return jax.block_until_ready(self.request.call(*self.request.items[self.place]))
        except Exception as error:
            return error


class _Driver:
    def __init__(
        self, courses: Sequence[Course], mesh: Mesh | None, is_batched: bool, bar: Bar
    ) -> None:
        self.courses, self.mesh, self.is_batched, self.bar = courses, mesh, is_batched, bar
        self.active: list[_Waiting] = []
        self.running: list[_Call] = []
        self.compiled: set[Hashable] = set()
        self.finished: queue.SimpleQueue[tuple[_Call, Any]] = queue.SimpleQueue()
        self.devices = [None] if mesh is None or is_batched else list(mesh.local_devices)
        # Programs that run on a mesh are not safe on threads: two can wait for each other for ever.
        is_safe = all(course.problem.objective.has_no_mesh for course in courses) and not is_batched
        count = num_workers(mesh)
        self.work = is_safe and count > 1 and threads.for_another_thread(self._report)
        self.num_workers = count if self.work else 1

    def begin(self, course: Course, seconds: float) -> None:
        device = min(self.devices, key=[waiting.device for waiting in self.active].count)
        self.active.append(_Waiting(course, seconds, device))
        self.active[-1].advance(None)

    def _report(self, call: _Call) -> None:
        try:
            self.finished.put((call, call.run()))
        except BaseException as error:  # which must not leave the loop waiting
            self.finished.put((call, error))

    def _ready(self) -> Iterator[_Call]:
        """The calls that can begin now, from each course in turn."""
        while len(self.running) < self.num_workers:
            busy = {call.request.program for call in self.running} - self.compiled
            ready = [x for x in self.active if x.unsent and x.request.program not in busy]
            if not ready:
                return
            self.active.remove(waiting := ready[0])
            self.active.append(waiting)
            self.running.append(call := _Call(waiting, waiting.request, waiting.unsent.popleft()))
            yield call

    def _receive(self, call: _Call, reply: Any) -> None:
        if isinstance(reply, BaseException) and not isinstance(reply, Exception):
            raise reply
        waiting, request = call.waiting, call.request
        self.compiled.add(request.program)
        if request is not waiting.request:  # It has moved on.
            return
        waiting.replies[call.place] = reply
        if isinstance(reply, Exception):
            waiting.advance(reply)
        elif len(waiting.replies) == len(request.items):
            waiting.advance([waiting.replies[place] for place in range(len(request.items))])
            self._show(request.num_steps)

    def _take_one(self) -> None:
        call, reply = self.finished.get()
        self.running = [other for other in self.running if other is not call]
        self._receive(call, reply)

    def _show(self, num_steps: int) -> None:
        if num_steps and not self.bar.disable:
            if values := [value for x in self.courses for _, value in x.progress.path[-1:]]:
                self.bar.set_postfix_str(f"log-likelihood {np.fmax.reduce(values):.2f}", False)
            self.bar.update(num_steps)

    def _run_batch(self, first: _Call) -> None:
        """A gradient for each start that waits on the same program, in one call."""
        others = [x for x in self.active if x.unsent and x is not first.waiting]
        others = [x for x in others if x.request.program == first.request.program]
        calls = [first, *(_Call(x, x.request, x.unsent.popleft()) for x in others)]
        rows = []
        for call in calls + calls[:1] * (len(self.courses) - len(calls)):  # so one shape serves
            (number, point), problem = call.request.items[call.place], call.waiting.course.problem
            rows.append((problem.objective.params, problem.key, number, as_free(point)))
        objective = first.waiting.course.problem.by(first.request.program.method)  # type: ignore[attr-defined]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)
        terms, gradients = jax.device_get(_gradients_of_starts(objective, stacked, self.mesh))
        for k, (call, (*_, number, point)) in enumerate(zip(calls, rows, strict=False)):
            own = terms._make(column[k] for column in terms)
            self._receive(
                call, Sample(point.astype(float), number, own, gradients[k].astype(float))
            )

    def _is_batch(self, call: _Call) -> bool:
        kind = call.request.program
        if not (self.is_batched and isinstance(kind, Sampling) and kind.has_gradient):
            return False
        return not call.waiting.course.problem.by(kind.method).is_stepwise_laplace

    def _compile_ahead(self, call: _Call, pool: ThreadPoolExecutor) -> None:
        """Several starts leave no core idle."""
        if self.work and len(self.courses) == 1 and time.monotonic() < call.waiting.course.deadline:
            self.running.append(call)
            threads.submitted(pool, self.work, call)

    def turn(self, pool: ThreadPoolExecutor) -> None:
        """Begin what can begin, and take one reply."""
        while not self.finished.empty():
            self._take_one()
        for waiting in self.active:
            while waiting.request is not None:
                if not waiting.request.is_awaited:
                    self._compile_ahead(_Call(waiting, waiting.request, 0), pool)
                    waiting.advance([])
                elif time.monotonic() >= waiting.course.deadline and waiting.unsent:
                    waiting.advance(StopError(Status.OUT_OF_TIME))
                else:
                    break
        calls = list(self._ready())
        for call in calls[:1]:
            self.bar.announce(call.waiting.course.title)
        # A lone call needs no other thread, and here Ctrl-C can stop its tracing.
        if len(calls) == 1 and all(not x.request.is_awaited for x in self.running[:-1]):
            call = self.running.pop()
            if self._is_batch(call):
                self._run_batch(call)
            else:
                self._receive(call, call.run())
        elif self.running and any(waiting.request for waiting in self.active):
            for call in calls:
                threads.submitted(pool, self.work, call)  # type: ignore[arg-type]
            self._take_one()
        self.active = [waiting for waiting in self.active if waiting.request is not None]


def drive(
    courses: Sequence[Course],
    seconds: float,
    bar: Bar,
    mesh: Mesh | None = None,
    seconds_each: float | None = None,
) -> bool:
    """Run each course to its end, or until Ctrl-C; and say whether they were left alone.

    They run side by side, in batches on an accelerator or a mesh. Given `seconds_each`, they begin
    in order instead, as cores or devices fall free.
    """
    is_queue, deadline = seconds_each is not None, time.monotonic() + seconds
    is_batched = not is_queue and (
        mesh is not None or (len(courses) > 1 and jax.default_backend() != "cpu")
    )
    driver, waiting_list = _Driver(courses, mesh, is_batched, bar), collections.deque(courses)
    pool = ThreadPoolExecutor(driver.num_workers + 1, "jsmc")
    try:
        while True:
            left = deadline - time.monotonic()
            has_room = not is_queue or (len(driver.active) < driver.num_workers and left > 0)
            if waiting_list and has_room:
                driver.begin(waiting_list.popleft(), min(left, seconds_each or np.inf))
            elif driver.active:
                driver.turn(pool)
            else:
                return True
    except KeyboardInterrupt:
        return False
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for waiting in driver.active:
            waiting.close()
