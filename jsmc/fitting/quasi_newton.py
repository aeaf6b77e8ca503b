"""The search for the maximum of a log-likelihood that has no noise."""

import numpy as np

from jsmc.fitting.peak import Point, Probes, probe
from jsmc.fitting.search import Search, Steps, StuckError

_MEMORY, _MOST_TRIALS, _PATIENCE = 50, 20, 10
# Gradients are cheap here, so the search leaves only this share of its tolerance.
_AIM = 1e-3
# A longer step in a logarithm may land on the plateau near zero.
_LONGEST_CONSTRAINED_STEP = 2.0


def _move_to(search: Search, point: Point) -> Point:
    search.point, search.estimate = point.position, None
    search.path.append((point.position, point.value))
    return point


def _along(search: Search, here: Point, direction: np.ndarray) -> Steps:
    """A higher point, or None. Wolfe's conditions, by slopes where rounding hides the gain."""
    rate = here.gradient @ direction
    longest = _LONGEST_CONSTRAINED_STEP / np.abs(direction[search.is_constrained]).max(initial=1e-9)
    short, long, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(_MOST_TRIALS):
        there = yield from probe(search, here.position + length * direction)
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


def _heading(slope: np.ndarray, steps: list[np.ndarray], changes: list[np.ndarray]) -> np.ndarray:
    """Nocedal's two loops. SciPy has them too, but its import would outlast a small fit."""
    pairs, shares = list(zip(steps, changes, strict=True)), []
    for step, change in reversed(pairs):
        shares.append(step @ slope / (step @ change))
        slope = slope - shares[-1] * change
    heading = slope * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in pairs:
        heading = heading + step * (shares.pop() - change @ heading / (step @ change))
    return np.asarray(heading)


def _ascend(search: Search, here: Point, axes: np.ndarray) -> Steps:
    """Limited-memory BFGS within the span of `axes`, whose lengths guess the standard errors.

    Returns the last point, the gain that seems left, and each coordinate's scale.
    """
    steps: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    values, aim = [here.value], _AIM * search.tolerance
    scales = np.linalg.norm(axes, axis=1)
    while True:
        slope = here.gradient @ axes
        if steps:
            heading = _heading(slope, steps[-_MEMORY:], changes[-_MEMORY:])
        else:
            heading = slope / max(float(np.linalg.norm(slope)), 1.0)
        gain = slope @ heading / 2
        is_stalled = len(values) > _PATIENCE and here.value < max(values[:-_PATIENCE]) + aim
        if gain < aim or is_stalled:
            return here, gain, scales
        if (there := (yield from _along(search, here, axes @ heading))) is None:
            if not steps:
                return here, gain, scales
            steps, changes = [], []
            continue
        moved = there.position - here.position
        step = heading * np.linalg.norm(moved) / np.linalg.norm(axes @ heading)
        change = slope - there.gradient @ axes
        if step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            steps.append(step)
            changes.append(change)
            scales = np.linalg.norm(axes, axis=1) * np.sqrt(step @ change / (change @ change))
        here = _move_to(search, there)
        values.append(here.value)


def climb(search: Search, measures_curvature: bool) -> Steps:
    """Search until probes show a maximum, and return its `Peak`; None if it is not measured."""
    if (start := (yield from probe(search, search.best))) is None:
        raise StuckError
    here, axes, errors = _move_to(search, start), np.diag(search.scales / 2), search.scales
    margin, earlier_gain = search.tolerance / 100, np.inf
    while True:
        here, gain, scales = yield from _ascend(search, here, axes)
        peak = None
        if measures_curvature:
            errors = np.where(scales > 0, scales, errors)
            probes = Probes(search, here, margin + here.rounding, axes)
            peak = yield from probes.measure(errors)
            if probes.higher is not None:
                # Rounding may be what made it higher, and must not do so for ever.
                margin = min(2 * margin, search.tolerance / 2)
                here, axes = _move_to(search, probes.higher), probes.axes
                continue
            axes, gain = peak.axes, np.sum((here.gradient @ peak.axes) ** 2) / 2
        is_stalled = gain > earlier_gain / 2
        if gain <= search.tolerance * (1 if is_stalled else 10 * _AIM):
            return peak
        if is_stalled:
            raise StuckError
        earlier_gain = gain
