"""Rprop (Riedmiller and Braun 1993), which finds each coordinate's scale as it climbs."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsmc.fitting.curvature.regression import Survey
from jsmc.fitting.problem.objective import first_scales
from jsmc.fitting.searches.protocol import Asking, Estimate, Step, Task


class _State(NamedTuple):
    point: np.ndarray
    sizes: np.ndarray
    signs: np.ndarray
    turns: np.ndarray
    last_good: np.ndarray | None = None
    num_steps: int = 0


@dataclasses.dataclass(frozen=True)
class Signs:
    """Steps by the gradient's signs, until every coordinate has turned back `num_turns` times."""

    num_turns: int = 3
    most_steps: int = 80
    longest_constrained_step: float = 0.5
    title = ""

    def init(self, task: Task, start: Estimate) -> _State:
        zeros = np.zeros(len(start.point))
        return _State(start.point, 0.1 * first_scales(task.objective), zeros, zeros)

    def step(self, task: Task, state: _State) -> Asking[Step]:
        here = yield from task.finite_gradient(state.point, state.last_good)
        signs, has_failed = np.sign(here.gradient), (here.point != state.point).any()
        agreement = signs * state.signs
        turns = state.turns + ((agreement < 0) | (signs == 0))
        sizes = state.sizes * np.select([agreement > 0, agreement < 0], [1.4, 0.6], 1.0)
        longest = np.where(task.is_constrained, self.longest_constrained_step, np.inf)
        sizes = np.minimum(sizes / 2**has_failed, longest)
        state = _State(
            here.point + signs * sizes, sizes, signs, turns, here.point, state.num_steps + 1
        )
        has_ended = turns.min() >= self.num_turns or state.num_steps == self.most_steps
        estimate = Estimate(
            here.point, memory=Survey.along(np.diag(sizes), state.num_steps) if has_ended else None
        )
        return Step(state, estimate, [(here.point, here.value)], has_ended)
