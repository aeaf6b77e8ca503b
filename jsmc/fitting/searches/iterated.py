"""Iterated filtering: passes of a swarm of parameters, with steps that shrink."""

import dataclasses
import time
from typing import Any, NamedTuple

import numpy as np

from jsmc.fitting.searches import adaptive_swarm, swarm
from jsmc.fitting.searches.protocol import Asking, Estimate, Step, Task


class _State(NamedTuple):
    """`began` is the time at which the first pass, which compiles, had ended."""

    swarm: Any
    path: tuple[tuple[np.ndarray, float], ...] = ()
    began: float = np.inf


def settled_mean(path: Any) -> np.ndarray:
    """The mean of the last tenth of the iterates, and of each earlier one that fits as well.

    Along a ridge the swarm drifts at random, which only a long average removes.
    """
    points, values = (np.array(column) for column in zip(*path, strict=True))
    block = count = max(len(path) // 10, 1)
    if block > 1 and np.isfinite(values[len(path) // 5 :]).all():
        noise = np.std(np.diff(values[len(path) // 2 :])) / np.sqrt(2)
        while count + block <= 0.8 * len(path):
            shortfall = values[-count:].mean() - values[-count - block : -count].mean()
            if shortfall > 2 * noise * np.sqrt(1 / block + 1 / count):
                break
            count += block
    return points[-count:].mean(axis=0)


@dataclasses.dataclass(frozen=True)
class IteratedFiltering:
    """The cooling is hastened to fit the steps that are left, and `time_share` of the time.

    Attributes:
        step_sizes: As `swarm.step_sizes` gives them.
        cooling: The last pass's steps, as a share of the first's.
        is_adaptive: Whether the steps take the likelihood's shape.
    """

    num_particles: int
    step_sizes: np.ndarray
    time_share: float
    num_passes: int = 100
    cooling: float = 0.1
    is_adaptive: bool = False
    title = "iterated filtering"

    def init(self, task: Task, start: Estimate) -> _State:
        if self.is_adaptive:
            return _State(adaptive_swarm.swarm_at(start, self.num_particles))
        return _State(swarm.cloud_at(start.point, self.num_particles))

    def step(self, task: Task, state: _State) -> Asking[Step]:
        elapsed = max(time.monotonic() - state.began, 0)
        by_time = elapsed and elapsed / max(self.time_share * (task.deadline - state.began), 1e-9)
        count = min(self.num_passes, task.num_steps)
        progress = min(max(len(state.path) / max(count - 1, 1), by_time), 1)
        advance: Any = adaptive_swarm.advance if self.is_adaptive else swarm.advance
        moved, mean, value = yield from advance(
            task, state.swarm, self.step_sizes * self.cooling**progress
        )
        state = _State(moved, (*state.path, (mean, value)), min(state.began, time.monotonic()))
        estimate = Estimate(settled_mean(state.path), axes=getattr(moved, "shape", None))
        return Step(state, estimate, [(mean, value)], progress == 1 or len(state.path) == count)
