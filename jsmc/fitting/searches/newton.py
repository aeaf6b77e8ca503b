"""Newton's method on a noisy gradient, whose regression on nearby points gives the curvature."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsmc.fitting.curvature.protocol import Curvature
from jsmc.fitting.curvature.quadratic import Quadratic
from jsmc.fitting.curvature.regression import Survey
from jsmc.fitting.searches.protocol import Asking, Estimate, Step, Task

# In probes. A step that it cuts short doubles it.
FIRST_RADIUS = 3.0
# Precise standard errors are worth this many gradients a parameter, and rough ones any number.
_GRADIENTS_FOR_EACH, _PRECISE, _ROUGH = 42, 0.02, 0.07


class _State(NamedTuple):
    point: np.ndarray
    survey: Survey
    last_good: np.ndarray | None = None
    radius: float = FIRST_RADIUS


def probed(
    task: Task, survey: Survey, center: np.ndarray
) -> Asking[tuple[Survey, Quadratic | None]]:
    """A pair of gradients along each axis and a few at `center`, and the fit about that."""
    steps = np.vstack(
        [survey.axes.T, -survey.axes.T, np.zeros((len(center) // 2 + 1, len(center)))]
    )
    found = [sample for sample in (yield from task.gradients(center + steps)) if sample.is_finite]
    if len(found) < len(steps):
        survey = survey._replace(axes=survey.axes * (0.5 if len(found) < 0.8 * len(steps) else 0.8))
    # Minibatches add a noise of their own to both value and gradient, which hides the filter's.
    tolerance = np.inf if task.objective.has_minibatches else task.problem.tolerance
    survey = survey.with_samples(found)
    shape = survey.fit(center, task.is_constrained, tolerance)
    return survey.noting_bias(shape), shape


def _level_ridge(task: Task, center: np.ndarray, peak: Curvature) -> Asking[Curvature | None]:
    """A curved ridge that the data cannot tell apart looks like a peak to wide probes.

    But along it the gradient has no noise, and narrow probes find no curvature.
    """
    errors, width = np.linalg.norm(peak.axes, axis=1), 0.05
    if peak.is_flat or np.linalg.cond(peak.axes / errors[:, None]) ** 2 < 30:
        return None
    found = yield from task.gradients([center] * (len(center) + 2))
    repeats = np.nan_to_num([sample.gradient @ peak.axes for sample in found])
    _, spreads, turn = np.linalg.svd(repeats - repeats.mean(axis=0))
    if spreads[-1] > 1e-3 * spreads[0]:
        return None
    axes = peak.axes @ turn.T
    found = yield from task.gradients(center + width * np.outer([1, -1] * 8, axes[:, -1]))
    slopes = np.array([sample.gradient @ axes[:, -1] for sample in found])
    if np.nanmean(slopes[1::2] - slopes[::2]) / (2 * width) > 0.5:
        return None
    ones, is_last = np.ones(len(center)), np.arange(len(center)) == len(center) - 1
    return Quadratic(axes, 0 * ones, ones, 1.0 - is_last, 0 * ones, is_last).curvature()


def concluded(
    task: Task, survey: Survey, shape: Quadratic, point: np.ndarray, allowed_gain: float
) -> Asking[tuple[Estimate, bool]]:
    """The estimate, with its curvature if it is a maximum; and whether to stop measuring that."""
    peak, has_ended = None, False
    if shape.is_settled(allowed_gain, task.problem.tolerance):
        peak = shape.curvature()
        is_spent = survey.num_earlier + len(survey.values) >= _GRADIENTS_FOR_EACH * max(
            len(point), 3
        )
        has_ended = bool(np.any(peak.is_false)) or peak.relative_error <= (
            _ROUGH if is_spent else _PRECISE
        )
        if not np.any(peak.is_false) and not survey.is_ridge_tested:
            survey = survey._replace(is_ridge_tested=True)
            if (ridge := (yield from _level_ridge(task, point, peak))) is not None:
                peak, has_ended = ridge, True
    survey = survey if has_ended else survey.adapted(shape, task.is_constrained)
    return Estimate(point, peak, memory=survey, is_biased=survey.is_biased), has_ended


@dataclasses.dataclass(frozen=True)
class Newton:
    """It starts from an earlier survey, or from a guess at the axes."""

    title = ""

    def init(self, task: Task, start: Estimate) -> _State:
        if isinstance(start.memory, Survey):
            return _State(start.point, start.memory._replace(is_ridge_tested=False))
        assert start.axes is not None
        return _State(start.point, Survey.along(start.axes / 2))

    def step(self, task: Task, state: _State) -> Asking[Step]:
        here = yield from task.finite_gradient(state.point, state.last_good)
        point, visited = here.point, [(here.point, here.value)]
        survey, shape = yield from probed(task, state.survey.with_samples([here]), point)
        if shape is None:
            return Step(state._replace(point=point, survey=survey), Estimate(point), visited)
        tolerance = task.problem.tolerance
        step, was_cut = shape.newton_step(state.radius, tolerance, task.is_constrained)
        estimate, has_ended = yield from concluded(task, survey, shape, point + step, 4 * tolerance)
        radius = 2 * state.radius if was_cut else FIRST_RADIUS
        state = _State(estimate.point, estimate.memory, point, radius)
        return Step(state, estimate, visited, has_ended)
