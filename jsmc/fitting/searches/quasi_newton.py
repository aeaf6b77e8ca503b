"""Limited-memory BFGS, for a log-likelihood that has no noise."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsmc.fitting.curvature.probes import Probes, probe
from jsmc.fitting.problem.objective import Sample, first_scales
from jsmc.fitting.searches.protocol import Asking, Estimate, Status, Step, StopError, Task

_MEMORY, _MOST_TRIALS, _PATIENCE = 50, 20, 10
# Gradients are cheap here, so the search leaves only this share of its tolerance.
_AIM = 1e-3
# A longer step in a logarithm may land on the plateau near zero.
_LONGEST_CONSTRAINED_STEP = 2.0


class _State(NamedTuple):
    """The search runs within the span of `axes`, whose lengths guess the standard errors.

    Attributes:
        errors: Each coordinate's scale.
        margin: How much higher a probe must be to move the search.
        pairs: Each step, and the fall in the gradient over it, in units of the axes.
        values: The log-likelihoods since the axes were last set.
        earlier_gain: What seemed left to gain then.
    """

    point: np.ndarray
    axes: np.ndarray
    errors: np.ndarray
    margin: float
    here: Sample | None = None
    pairs: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    values: tuple[float, ...] = ()
    earlier_gain: float = np.inf


def _along(task: Task, here: Sample, direction: np.ndarray) -> Asking[Sample | None]:
    """A higher point, or None. Wolfe's conditions, by slopes where rounding hides the gain."""
    rate = here.gradient @ direction
    longest = _LONGEST_CONSTRAINED_STEP / np.abs(direction[task.is_constrained]).max(initial=1e-9)
    short, long, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(_MOST_TRIALS):
        (there,) = yield from probe(task, here, [length * direction])
        gain = -np.inf if there is None else there.value - here.value
        slope = -np.inf if there is None else there.gradient @ direction
        is_past = gain < here.rounding and slope < -0.9 * rate
        if is_past or gain < 1e-4 * length * rate - here.rounding:
            long = length
        elif slope < 0.9 * rate or length >= longest:
            return there
        else:
            short, best = length, there
        length = min(4 * length, longest) if long == np.inf else short + 0.3 * (long - short)
    return best


def _heading(slope: np.ndarray, pairs: tuple[tuple[np.ndarray, np.ndarray], ...]) -> np.ndarray:
    """Nocedal's two loops. SciPy has them too, but its import would outlast a small fit."""
    if not pairs:
        return slope / max(float(np.linalg.norm(slope)), 1.0)
    shares = []
    for step, fall in reversed(pairs):
        shares.append(step @ slope / (step @ fall))
        slope = slope - shares[-1] * fall
    heading = slope * np.dot(*pairs[-1]) / (pairs[-1][1] @ pairs[-1][1])
    for step, fall in pairs:
        heading = heading + step * (shares.pop() - fall @ heading / (step @ fall))
    return np.asarray(heading)


def _moved(state: _State, there: Sample) -> Step:
    state = state._replace(here=there, values=(*state.values, there.value))
    return Step(state, Estimate(there.point), [(there.point, there.value)])


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    """If it `measures_curvature`, it goes on until probes show a maximum."""

    measures_curvature: bool
    title = ""

    def init(self, task: Task, start: Estimate) -> _State:
        scales = first_scales(task.objective)
        return _State(start.point, np.diag(scales / 2), scales, task.problem.tolerance / 100)

    def step(self, task: Task, state: _State) -> Asking[Step]:
        if (here := state.here) is None:
            (here,) = yield from task.gradients([state.point])
            if not here.is_finite:
                raise StopError(Status.NOT_FINITE)
            return _moved(state, here)
        slope, aim = here.gradient @ state.axes, _AIM * task.problem.tolerance
        heading = _heading(slope, state.pairs)
        gain, direction = slope @ heading / 2, state.axes @ heading
        if gain >= aim and here.value >= max(state.values[:-_PATIENCE], default=-np.inf) + aim:
            if (there := (yield from _along(task, here, direction))) is not None:
                step = (
                    heading * np.linalg.norm(there.point - here.point) / np.linalg.norm(direction)
                )
                fall = slope - there.gradient @ state.axes
                if step @ fall > 1e-10 * np.linalg.norm(step) * np.linalg.norm(fall):
                    state = state._replace(pairs=(*state.pairs, (step, fall))[-_MEMORY:])
                return _moved(state, there)
            if state.pairs:
                return Step(state._replace(pairs=()), Estimate(here.point))
        return (yield from self._examine(task, state, here, gain))

    def _examine(self, task: Task, state: _State, here: Sample, gain: float) -> Asking[Step]:
        """The ascent has stopped. End there, or begin it again along better axes."""
        tolerance, peak = task.problem.tolerance, None
        scales = np.linalg.norm(state.axes, axis=1)
        for step, fall in state.pairs[-1:]:
            scales = scales * np.sqrt(step @ fall / (fall @ fall))
        state = state._replace(
            errors=np.where(scales > 0, scales, state.errors), pairs=(), values=()
        )
        if self.measures_curvature:
            probes = Probes(task, here, state.margin + here.rounding, state.axes)
            peak = yield from probes.measure(state.errors)
            if probes.higher is not None:
                # Rounding may be what made it higher, and must not do so for ever.
                margin = min(2 * state.margin, tolerance / 2)
                return _moved(state._replace(margin=margin, axes=probes.axes), probes.higher)
            state = state._replace(axes=peak.axes)
            gain = np.sum((here.gradient @ peak.axes) ** 2) / 2
        is_stalled = gain > state.earlier_gain / 2
        if gain <= tolerance * (1 if is_stalled else 10 * _AIM):
            return Step(state, Estimate(here.point, peak, mode=here.mode), has_ended=True)
        if is_stalled:
            raise StopError(Status.NO_RISE)
        return Step(state._replace(earlier_gain=gain, values=(here.value,)), Estimate(here.point))
