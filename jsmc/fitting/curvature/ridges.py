"""The profile along a ridge, which gives its standard errors, or a higher point.

Straight probes leave a ridge that bends, and so take it for a peak several times too narrow.
"""

from typing import NamedTuple

import numpy as np

from jsmc.fitting.curvature.protocol import RIDGE_INFLATION, Curvature
from jsmc.fitting.curvature.surface import normal_pairs, robust_fit
from jsmc.fitting.problem.evaluation import NUM_FILTERS
from jsmc.fitting.searches.protocol import Asking, Task

# The first stride, in standard errors. Each later one is longer by a factor.
_FIRST_STRIDE, _GROWTH, _MOST_STRIDES = 2.0, 1.5, 8
# The profile is followed until it has dropped by this much. A rise of less is not worth a move.
_ENOUGH_DROP, _LEAST_RISE = 1.0, 0.03
# A smaller ratio of the two standard errors may be noise, or skew.
_LEAST_RATIO = 1.25
_MOST_MOVES = 4


class Crest(NamedTuple):
    point: np.ndarray
    height: float
    error: float

    def is_above(self, other: "Crest") -> bool:
        return bool(
            self.height > other.height + _LEAST_RISE + 1.5 * np.hypot(self.error, other.error)
        )


def _height_at(task: Task, point: np.ndarray, count: int = NUM_FILTERS) -> Asking[Crest]:
    values = yield from task.values([point] * count)
    if not np.isfinite(values).all():
        return Crest(point, -np.inf, 0.0)
    return Crest(point, values.mean(), values.std(ddof=1) / np.sqrt(count))


def _within_one(task: Task, step: np.ndarray) -> np.ndarray:
    """No logarithm moves by more than one."""
    return np.asarray(step / np.abs(step[task.is_constrained]).max(initial=1.0))


def _crest_near(
    task: Task, rng: np.random.Generator, point: np.ndarray, across: np.ndarray
) -> Asking[Crest | None]:
    """By Newton's steps with the curvature `across` the ridge; None unless they settle."""
    for _ in range(_MOST_MOVES):
        offsets = normal_pairs(rng, across.shape[1] + 4, across.shape[1])
        values = yield from task.values(point + offsets @ across.T)
        if not np.isfinite(values).any():
            break
        features = np.column_stack([np.ones(len(offsets)), offsets])
        terms, covariance = robust_fit(features, values + np.sum(offsets**2, axis=1) / 2)
        point = point + _within_one(task, across @ terms[1:])
        if (np.abs(terms[1:]) < 0.5 + np.minimum(2 * np.sqrt(np.diag(covariance)[1:]), 1)).all():
            return (yield from _height_at(task, point))
    return None


def profiled(
    task: Task, rng: np.random.Generator, center: np.ndarray, peak: Curvature
) -> Asking[Curvature | Crest]:
    """`peak`, as wide as the profile of the coordinate that lies most along a ridge.

    Or the highest crest, if that is clearly above `center`.
    """
    if (inflations := peak.inflations()).max() < RIDGE_INFLATION:
        return peak
    held = inflations.argmax()
    turn = np.linalg.svd(peak.axes[[held]])[2]
    along, across = peak.axes @ turn[0], peak.axes @ turn[1:].T
    top = yield from _height_at(task, center)
    ends, best = [], top
    for sign in (1, -1):
        crest, stride = top, sign * _FIRST_STRIDE * along
        for _ in range(_MOST_STRIDES):
            stride = _within_one(task, stride)
            if (
                following := (yield from _crest_near(task, rng, crest.point + stride, across))
            ) is None:
                stride = stride / 3
                continue
            crest, stride = following, _GROWTH * (following.point - crest.point)
            best = max(best, crest, key=lambda crest: crest.height)
            if crest.height < top.height - _ENOUGH_DROP:
                break
        ends.append(crest)
    if best is not top:
        # The highest of several may have been lucky, so both are measured again.
        here = yield from _height_at(task, center, 3 * NUM_FILTERS)
        if (yield from _height_at(task, best.point, 3 * NUM_FILTERS)).is_above(here):
            return best
    drops = top.height - np.array([end.height for end in ends])
    if drops.max() < _ENOUGH_DROP:
        is_moved = inflations >= RIDGE_INFLATION
        return peak._replace(axes=across, is_unknown=peak.is_unknown | is_moved, is_flat=True)
    offsets = np.array([end.point for end in ends]) - center
    reaches = np.abs(offsets[:, held] / along[held]) + 1e-9
    # How far the center lies from the chord, in the ridge's widths.
    sag = np.linalg.lstsq(across, reaches[::-1] @ offsets / reaches.sum())[0]
    is_bent = bool(np.linalg.norm(sag) > 1 or drops.min() < _ENOUGH_DROP)
    ratio = np.mean(reaches / np.sqrt(2 * np.maximum(drops, _ENOUGH_DROP / 2)))
    if ratio < _LEAST_RATIO and not is_bent:
        return peak
    chord = max(ratio, 1) * (offsets[0] - offsets[1]) / reaches.sum()
    return peak._replace(axes=np.column_stack([chord, across]), is_bent=is_bent)
