"""The shape about a supposed maximum of a log-likelihood that has no noise.

Along each axis, probes find where the value has fallen by a set amount. That needs no scale, and it
tells a peak from a plateau, such as that of a variance near zero on the log scale. Differences of
gradients over those distances then give the curvature.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jsmc.fitting.objective import as_free
from jsmc.fitting.search import Search, Steps

# A quadratic falls by this much a fifth of a standard error from its peak.
_DROP = 0.02
_MOST_TRIALS, _MOST_TURNS = 40, 4
_FARTHEST, _NEAREST = 1e9, 1e-8
# A direction that falls this many times more slowly than its coordinates do alone is a ridge.
_RIDGE_INFLATION = 1000.0
# Up to this condition number, the curvature's errors are about as small in every direction.
_WELL_CONDITIONED = 10.0


class Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def rounding(self) -> float:
        """About how far the value may be off."""
        return 4 * float(np.finfo(as_free(0.0).dtype).eps) * abs(self.value)


def probe(search: Search, position: np.ndarray) -> Steps:
    """The point there, or None unless its value and gradient are finite."""
    position = as_free(position).astype(float)
    value, gradient = yield position
    search.num_gradients += 1
    is_finite = np.isfinite(value) and np.isfinite(gradient).all()
    return Point(position, value, gradient) if is_finite else None


class Peak(NamedTuple):
    """What the probes found.

    Attributes:
        axes: Independent directions in which it curves down, as columns one standard error long.
        is_unknown: The coordinates that some other direction moves.
        is_flat: Whether one of those directions has no fall on either side, or no parabola's.
        margins: For each coordinate that falls on one side only, the step to where it does.
    """

    axes: np.ndarray
    is_unknown: np.ndarray
    is_flat: bool
    margins: np.ndarray

    def covariance(self) -> np.ndarray:
        covariance = self.axes @ self.axes.T
        covariance[self.is_unknown] = covariance[:, self.is_unknown] = np.nan
        return covariance


@dataclasses.dataclass
class Probes:
    """Probes about `center`, which remember the highest point that they meet.

    Attributes:
        margin: How much higher a point must be to show that `center` is no maximum.
        axes: The directions that fall on both sides, or that rise, with about their scales.
    """

    search: Search
    center: Point
    margin: float
    axes: np.ndarray
    higher: Point | None = None

    @property
    def _drop(self) -> float:
        return max(_DROP, 8 * self.center.rounding)

    def _at(self, step: np.ndarray) -> Steps:
        found = yield from probe(self.search, self.center.position + step)
        least = self.center.value + self.margin if self.higher is None else self.higher.value
        if found is not None and found.value > least:
            self.higher = found
        return found

    def _fall(self, direction: np.ndarray, farthest: float) -> Steps:
        """The point along `direction` that is lower by about `_drop`, or None if there is none."""
        near, far, length = 0.0, np.inf, 1.0
        slopes = [0.0, 0.0]
        for _ in range(_MOST_TRIALS):
            found = yield from self._at(length * direction)
            drop = np.inf if found is None else self.center.value - found.value
            if self._drop / 3 <= drop <= 2 * self._drop:
                return found
            if drop > self._drop:
                far = length
            else:
                near = length
                slopes.append(abs(found.gradient @ direction) * length)
            levels_off = far == np.inf and 4 * slopes[-1] < 2 * slopes[-2] < slopes[-3:][0]
            if levels_off or near >= farthest or far < max(1.002 * near, _NEAREST):
                break
            stretch = np.clip(np.sqrt(self._drop / drop), 0.1, 4.0) if drop > 0 else 4.0
            length = np.sqrt(near * far) if near > 0 and far < np.inf else length * stretch
        return None

    def _span(self, direction: np.ndarray, farthest: float) -> Steps:
        """The falls ahead and behind."""
        ahead = yield from self._fall(direction, farthest)
        if ahead is not None and self._length(ahead, direction) < 1:
            direction = ahead.position - self.center.position
        return ahead, (yield from self._fall(-direction, farthest))

    def _length(self, point: Point, direction: np.ndarray) -> float:
        return float(np.linalg.norm(point.position - self.center.position)) / float(
            np.linalg.norm(direction)
        )

    def _secant(self, ends: tuple[Point, Point], direction: np.ndarray) -> tuple[Any, Any]:
        """An axis as long as the nearer end is far, and the gradient's fall over one such."""
        lengths = [self._length(end, direction) for end in ends]
        share = min(lengths) / sum(lengths)
        return min(lengths) * direction, share * (ends[1].gradient - ends[0].gradient)

    def _central_falls(self, axes: np.ndarray) -> Steps:
        """The gradient's fall over each axis, as columns; NaN where a probe fails."""
        falls = np.full(axes.shape, np.nan)
        for index, axis in enumerate(axes.T):
            ahead, behind = (yield from self._at(axis)), (yield from self._at(-axis))
            if ahead is not None and behind is not None:
                falls[:, index] = (behind.gradient - ahead.gradient) / 2
        return falls

    def measure(self, errors: np.ndarray) -> Steps:
        """The `Peak`, or None if a point is `higher`. `errors` guesses each coordinate's scale."""
        size, unit = len(errors), np.sqrt(2 * self._drop)
        widest = np.where(self.search.is_constrained, 1.0, np.inf)
        margins, rising, secants = np.zeros(size), [], []
        is_unknown, is_flat = np.zeros(size, bool), False
        for index, direction in enumerate(np.diag(np.minimum(unit * errors, widest))):
            before, ends = self.higher, (yield from self._span(direction, _FARTHEST))
            falls = [end for end in ends if end is not None]
            if len(falls) == 2:
                secants.append(self._secant(ends, direction))
                continue
            is_unknown[index], is_flat = True, is_flat or not falls
            margins += sum(end.position - self.center.position for end in falls)
            if self.higher is not before:
                rising.append(direction)
        axes, falls = _columns(secants, size)
        self.axes = np.column_stack([axes, *rising]) / unit
        units = np.abs(axes).sum(axis=1) + is_unknown

        def leave_out(direction: np.ndarray) -> None:
            shifts = np.abs(direction) / units
            is_unknown[shifts > 0.1 * shifts.max()] = True

        for _ in range(_MOST_TURNS):
            if self.higher is not None or not secants:
                break
            curvatures, turn = np.linalg.eigh(_symmetric(axes.T @ falls))
            if curvatures[0] > curvatures[-1] / _WELL_CONDITIONED:
                break
            stretches = unit / np.sqrt(np.maximum(curvatures, unit**2 / 100))
            secants = []
            for direction in (axes @ turn * stretches).T:
                farthest = _RIDGE_INFLATION / np.abs(direction / units).max()
                ends = yield from self._span(direction, farthest)
                if num_open := sum(end is None for end in ends):
                    is_flat |= num_open == 2
                    leave_out(direction)
                else:
                    secants.append(self._secant(ends, direction))
            axes, falls = _columns(secants, size)
            self.axes = axes / unit
        if self.higher is not None:
            return None

        wide = _symmetric(axes.T @ (yield from self._central_falls(axes)))
        narrow = _symmetric(2 * axes.T @ (yield from self._central_falls(axes / 2)))
        # Richardson's extrapolation. It leaves nothing of a curved ridge's fall, a fourth power.
        curvatures, turn = np.linalg.eigh(np.nan_to_num((4 * narrow - wide) / 3))
        plain = np.sum(turn * (wide @ turn), axis=0)
        is_parabola = (np.abs(curvatures - plain) < plain / 2) & (curvatures > unit**2 / 100)
        for direction in (axes @ turn).T[~is_parabola]:
            leave_out(direction)
        axes = axes @ turn[:, is_parabola] / np.sqrt(curvatures[is_parabola])
        peak = Peak(axes, is_unknown, is_flat or not is_parabola.all(), margins)
        return peak if self.higher is None else None


def _columns(pairs: list[tuple[np.ndarray, np.ndarray]], size: int) -> np.ndarray:
    return np.reshape(pairs, (-1, 2, size)).transpose(1, 2, 0)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
