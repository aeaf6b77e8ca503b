"""Newton's method on a quadratic fitted to the likelihood's values. It needs no gradient."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jsmc.fitting.curvature import ridges, shortfall
from jsmc.fitting.curvature.protocol import Curvature
from jsmc.fitting.curvature.surface import Surface, normal_pairs, num_terms
from jsmc.fitting.problem.objective import first_scales
from jsmc.fitting.searches.newton import FIRST_RADIUS, Level
from jsmc.fitting.searches.protocol import Asking, Estimate, Step, Task

# An unconstrained coordinate is flat if its standard error is this many times its starting size.
_FLAT_MULTIPLE = 100.0


class _State(NamedTuple):
    point: np.ndarray
    surface: Surface
    units: np.ndarray
    radius: float = FIRST_RADIUS
    level: Level | None = None
    num_steps: int = 0


@dataclasses.dataclass(frozen=True)
class ResponseSurface:
    """A step takes about twice as many filters as a quadratic has terms.

    Attributes:
        num_repeats: The filters at the center in each step, which show the noise.
        relative_error: That of the standard errors, at which it ends.
        most_steps: After these it ends with no peak.
    """

    num_repeats: int = 4
    relative_error: float = 0.06
    most_steps: int = 60
    title = "a response surface"

    def init(self, task: Task, start: Estimate) -> _State:
        scales, surface = first_scales(task.objective), start.memory
        if not isinstance(surface, Surface):
            surface = Surface.along(np.diag(0.1 * scales))
        return _State(
            start.point, surface, np.where(task.is_constrained, 1, _FLAT_MULTIPLE * scales)
        )

    def step(self, task: Task, state: _State) -> Asking[Step]:
        center, size, level = state.point, len(state.point), state.level
        seed = np.asarray(jax.random.key_data(task.problem.key)).tolist()
        rng = np.random.default_rng([*seed, state.num_steps, len(state.surface.values)])
        offsets = normal_pairs(rng, num_terms(size) + 4, size)
        points = (
            center + np.vstack([np.zeros((self.num_repeats, size)), offsets]) @ state.surface.axes.T
        )
        values = yield from task.values(points)
        surface = state.surface.with_values(points, values)
        height, shape = float(values[: self.num_repeats].mean()), surface.fit(center, state.units)
        state, peak = state._replace(num_steps=state.num_steps + 1), None
        if level is not None and level.is_far_above(height):
            state, best = state._replace(**level.retreat(center, height, state.radius)), level.point
        elif shape is None:
            surface, best = surface._replace(axes=surface.axes / 3), center
        else:
            tolerance = task.problem.tolerance
            step, was_cut = shape.newton_step(state.radius, tolerance, task.is_constrained)
            best = center + step
            state = state._replace(
                point=best,
                radius=2 * state.radius if was_cut else FIRST_RADIUS,
                level=Level(center, height, shape.value_noise),
            )
            if shape.is_settled(4 * tolerance, 2 * tolerance):
                peak = shape.curvature()
            surface = surface.adapted(shape, state.units)
        state, visited = state._replace(surface=surface), [(center, height)]
        if peak is not None and state.level and peak.relative_error <= self.relative_error:
            found = yield from ridges.profiled(task, rng, best, peak)
            if isinstance(found, Curvature):
                found = yield from shortfall.judged_by_values(task, best, found, state.level.noise)
                return Step(state, Estimate(best, found, memory=surface), visited, True)
            best, surface = found.point, Surface.along(surface.axes)
            state = state._replace(point=best, surface=surface, level=None)
        has_ended = state.num_steps >= self.most_steps
        return Step(state, Estimate(best, memory=surface), visited, has_ended)
