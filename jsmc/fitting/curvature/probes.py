"""The shape about a supposed maximum of a log-likelihood that has no noise.

Along each axis, probes find where the value has fallen by a set amount. That needs no scale, and it
tells a peak from a plateau, such as that of a variance near zero on the log scale. Differences of
gradients over those distances then give the curvature.
"""

import dataclasses
from typing import Any

import numpy as np

from jsmc.fitting.curvature.protocol import Curvature
from jsmc.fitting.problem.objective import Sample
from jsmc.fitting.searches.protocol import Asking, Task

# A quadratic falls by this much a fifth of a standard error from its peak.
_DROP = 0.02
_MOST_TRIALS, _MOST_TURNS = 40, 4
_FARTHEST, _NEAREST = 1e9, 1e-8
# A direction that falls this many times more slowly than its coordinates do alone is a ridge.
_RIDGE_INFLATION = 1000.0
# Up to this condition number, the curvature's errors are about as small in every direction.
_WELL_CONDITIONED = 10.0


def probe(task: Task, center: Sample, steps: Any) -> Asking[list[Sample | None]]:
    """The sample at each step from `center`, or None unless its value and gradient are finite."""
    # From a mode nearby, Laplace's method needs only a step or two. But if it is named, it must
    # find the mode that `laplace_approximation` would.
    near = None if task.problem.is_named else center.mode
    found = yield from task.gradients(center.point + np.asarray(steps), near)
    return [sample if sample.is_finite else None for sample in found]


@dataclasses.dataclass
class Probes:
    """The work of one step: probes about `center`, which note the highest point that they meet.

    Attributes:
        margin: How much higher a point must be to show that `center` is no maximum.
        axes: The directions that fall on both sides, or that rise, with about their scales.
    """

    task: Task
    center: Sample
    margin: float
    axes: np.ndarray
    higher: Sample | None = None

    @property
    def _drop(self) -> float:
        return max(_DROP, 8 * self.center.rounding)

    def _at(self, steps: Any) -> Asking[list[Sample | None]]:
        samples = yield from probe(self.task, self.center, steps)
        for found in filter(None, samples):
            least = self.center.value + self.margin if self.higher is None else self.higher.value
            if found.value > least:
                self.higher = found
        return samples

    def _fall(self, direction: np.ndarray, farthest: float) -> Asking[Sample | None]:
        """The point along `direction` that is lower by about `_drop`, or None if there is none."""
        near, far, length = 0.0, np.inf, 1.0
        slopes = [0.0, 0.0]
        for _ in range(_MOST_TRIALS):
            (found,) = yield from self._at([length * direction])
            drop = np.inf if found is None else self.center.value - found.value
            if self._drop / 3 <= drop <= 2 * self._drop:
                return found
            if drop > self._drop:
                far = length
            elif found is not None:
                near = length
                slopes.append(abs(found.gradient @ direction) * length)
            levels_off = far == np.inf and 4 * slopes[-1] < 2 * slopes[-2] < slopes[-3:][0]
            if levels_off or near >= farthest or far < max(1.002 * near, _NEAREST):
                break
            stretch = np.clip(np.sqrt(self._drop / drop), 0.1, 4.0) if drop > 0 else 4.0
            length = np.sqrt(near * far) if near > 0 and far < np.inf else length * stretch
        return None

    def _span(self, direction: np.ndarray, farthest: float) -> Asking[tuple[Any, Any]]:
        """The falls ahead and behind."""
        ahead = yield from self._fall(direction, farthest)
        if ahead is not None and self._length(ahead, direction) < 1:
            direction = ahead.point - self.center.point
        return ahead, (yield from self._fall(-direction, farthest))

    def _length(self, end: Sample, direction: np.ndarray) -> float:
        return float(np.linalg.norm(end.point - self.center.point) / np.linalg.norm(direction))

    def _secant(self, ends: tuple[Sample, Sample], direction: np.ndarray) -> tuple[Any, Any]:
        """An axis as long as the nearer end is far, and the gradient's fall over one such."""
        lengths = [self._length(end, direction) for end in ends]
        share = min(lengths) / sum(lengths)
        return min(lengths) * direction, share * (ends[1].gradient - ends[0].gradient)

    def _central_curvature(self, axes: np.ndarray) -> Asking[np.ndarray]:
        """By differences of the gradient over each axis; NaN where a probe fails."""
        found = yield from self._at(np.vstack([axes.T, -axes.T]))
        gradients = [np.full(len(axes), np.nan) if x is None else x.gradient for x in found]
        ahead, behind = np.reshape(gradients, (2, *axes.T.shape))
        return _symmetric((behind - ahead) @ axes / 2)

    def measure(self, errors: np.ndarray) -> Asking[Any]:
        """The curvature, or None if a point is `higher`. `errors` guesses the standard errors."""
        size, unit = len(errors), np.sqrt(2 * self._drop)
        widest = np.where(self.task.is_constrained, 1.0, np.inf)
        margins, rising, secants = np.zeros(size), [], []
        is_unknown, is_flat = np.zeros(size, bool), False
        for index, direction in enumerate(np.diag(np.minimum(unit * errors, widest))):
            before, ends = self.higher, (yield from self._span(direction, _FARTHEST))
            falls = [end for end in ends if end is not None]
            if len(falls) == 2:
                secants.append(self._secant(ends, direction))
                continue
            is_unknown[index], is_flat = True, is_flat or not falls
            margins += sum(end.point - self.center.point for end in falls)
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

        wide = yield from self._central_curvature(axes)
        narrow = 4 * (yield from self._central_curvature(axes / 2))
        # Richardson's extrapolation. It leaves nothing of a curved ridge's fall, a fourth power.
        curvatures, turn = np.linalg.eigh(np.nan_to_num((4 * narrow - wide) / 3))
        plain = np.sum(turn * (wide @ turn), axis=0)
        is_parabola = (np.abs(curvatures - plain) < plain / 2) & (curvatures > unit**2 / 100)
        for direction in (axes @ turn).T[~is_parabola]:
            leave_out(direction)
        axes = axes @ turn[:, is_parabola] / np.sqrt(curvatures[is_parabola])
        peak = Curvature(axes, is_unknown, is_flat or not is_parabola.all(), margins)
        return peak if self.higher is None else None


def _columns(pairs: list[tuple[np.ndarray, np.ndarray]], size: int) -> np.ndarray:
    return np.reshape(pairs, (-1, 2, size)).transpose(1, 2, 0)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
