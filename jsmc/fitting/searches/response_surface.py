"""Newton's method on a quadratic fitted to the likelihood's values. It needs no gradient."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jsmc.fitting.curvature import ridges, shortfall
from jsmc.fitting.curvature.protocol import Curvature
from jsmc.fitting.curvature.surface import Surface, normal_pairs, num_terms
from jsmc.fitting.problem.objective import first_scales
from jsmc.fitting.searches.newton import FIRST_RADIUS
from jsmc.fitting.searches.protocol import Asking, Estimate, Step, Task

# An unconstrained coordinate is flat if its standard error is this many times its size, and 1.
_FLAT_MULTIPLE = 100.0


class _State(NamedTuple):
    """The last step came from `before`, where a value below `floor` would have been a surprise."""

    point: np.ndarray
    before: np.ndarray
    surface: Surface
    units: np.ndarray
    radius: float = FIRST_RADIUS
    floor: float = -np.inf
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
        units = np.where(
            task.is_constrained,
            1,
            _FLAT_MULTIPLE * np.maximum(scales, np.maximum(abs(start.point), 1)),
        )
        return _State(start.point, start.point, surface, units)

    def step(self, task: Task, state: _State) -> Asking[Step]:
        center, size, tolerance = state.point, len(state.point), task.problem.tolerance
        seed = np.asarray(jax.random.key_data(task.problem.key)).tolist()
        rng = np.random.default_rng([*seed, state.num_steps, len(state.surface.values)])
        offsets = [np.zeros((self.num_repeats, size)), normal_pairs(rng, num_terms(size) + 4, size)]
        values = yield from task.values(
            points := center + np.vstack(offsets) @ state.surface.axes.T
        )
        surface = state.surface.with_values(points, values)
        height = values[: self.num_repeats].mean()
        state, peak = state._replace(surface=surface, num_steps=state.num_steps + 1), None
        if not height >= state.floor:
            # The floor sinks, as the last height may have been lucky.
            halfway = (center + state.before) / 2
            state = state._replace(point=halfway, radius=1.0, floor=state.floor - 2)
        elif (shape := surface.fit(center, state.units)) is None:
            state = state._replace(surface=surface._replace(axes=surface.axes / 3))
        else:
            step, was_cut = shape.newton_step(state.radius, tolerance, task.is_constrained)
            state = state._replace(
                point=center + step,
                before=center,
                surface=surface.adapted(shape, state.units),
                radius=2 * state.radius if was_cut else FIRST_RADIUS,
                floor=np.nan_to_num(height - 2 - 4 * shape.value_noise, nan=-np.inf),
            )
            is_settled = shape.is_settled(4 * tolerance, 2 * tolerance)
            if is_settled and shape.curvature().relative_error <= self.relative_error:
                found = yield from ridges.profiled(task, rng, state.point, shape.curvature())
                if isinstance(found, Curvature):
                    peak = yield from shortfall.judged_by_values(
                        task, state.point, found, shape.value_noise
                    )
                else:
                    fresh = Surface.along(surface.axes)
                    state = state._replace(point=found.point, before=found.point, surface=fresh)
        estimate = Estimate(
            state.before if peak is None else state.point, peak, memory=state.surface
        )
        has_ended = peak is not None or state.num_steps >= self.most_steps
        return Step(state, estimate, [(center, height)], has_ended)
