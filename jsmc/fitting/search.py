"""The search for a maximum, as generators that ask for gradients and are sent them.

Whoever drives them decides how the gradients are computed, so several searches can share a batch.
"""

import dataclasses
from collections.abc import Callable, Generator
from typing import Any, TypeAlias

import numpy as np

from jsmc.fitting import shortfall
from jsmc.fitting.curvature import FEWEST_FOR_BIAS, Quadratic, Survey

# Yields a point, and is sent the log-likelihood and the gradient there.
Steps: TypeAlias = Generator[np.ndarray, tuple[float, np.ndarray], Any]
# (optimizer state or None, point, value, gradient) -> (optimizer state, next point)
Update: TypeAlias = Callable[[Any, np.ndarray, float, np.ndarray], tuple[Any, np.ndarray]]

_MOST_FAILURES_IN_A_ROW = 12
_SHORTEST_WINDOW, _BIAS_MEMORY = 20, 50
# How the name of a stage begins if it reached the maximum of another likelihood.
ROUGH_FIT = "a fit by "


class StuckError(Exception):
    """No finite gradient can be had from here, or none that leads higher."""


@dataclasses.dataclass
class Search:
    """All that a search knows, so that a fresh generator can take it up.

    Attributes:
        point: The current iterate.
        scales: A first guess of each coordinate's scale.
        tolerance: The log-likelihood that may be left to gain.
        path: Each step's iterate and its log-likelihood.
        estimate: The best guess of the maximum, where that is not `point`.
        shape: The quadratic about the estimate, once it has been shown to be a maximum.
        checks_bias: Whether each value and gradient share no noise but that of one filter.
        found_bias: Whether, when last measured, the gradient's zero lay too far from the maximum.
        bias_share: The share of the recent measurements that found so.
        optimizer_signature: What tells the optimizer that left `optimizer_state` from another.
        step_scales: What that optimizer's updates are multiplied by.
        witness: One evaluation, which tells this likelihood from another.
        num_averaged: How many filters each value averages, where gradients are their differences.
        num_earlier: How many of the gradients were those of another likelihood.
        chosen: A name for the likelihood, and its number of particles, if the fit chose it.
        stages: What was done before the last search, in words.
        has_ended: Whether more steps would be of no use.
        queued: The points that will be asked for straight after the present one.
    """

    point: np.ndarray
    scales: np.ndarray
    is_constrained: np.ndarray
    tolerance: float
    path: list[tuple[np.ndarray, float]] = dataclasses.field(default_factory=list)
    slopes: list[np.ndarray] = dataclasses.field(default_factory=list)
    optimizer_state: Any = None
    survey: Survey | None = None
    estimate: np.ndarray | None = None
    shape: Quadratic | None = None
    ridge_was_tested: bool = False
    num_gradients: int = 0
    num_skipped: int = 0
    failures_in_a_row: int = 0
    checks_bias: bool = True
    found_bias: bool = False
    bias_share: float = 0.0
    optimizer_signature: np.ndarray | None = None
    step_scales: np.ndarray | None = None
    witness: Any = None
    num_earlier: int = 0
    num_averaged: int = 1
    chosen: tuple[str, int | None] = ("bootstrap", None)
    stages: tuple[str, ...] = ()
    has_ended: bool = False
    queued: tuple[np.ndarray, ...] = ()

    @property
    def best(self) -> np.ndarray:
        if self.estimate is not None:
            return self.estimate
        return self.path[-1][0] if self.path else self.point

    def add_stage(self, stage: str) -> None:
        self.stages = tuple(dict.fromkeys((*self.stages, stage)))

    def forget_optimizer(self) -> None:
        """Leave the next optimizer nothing but the best point."""
        self.point, self.slopes = self.best, []
        self.optimizer_state = self.optimizer_signature = self.step_scales = self.shape = None

    def forget_likelihood(self) -> None:
        """Keep only the best point and the record of the steps."""
        self.forget_optimizer()
        self.survey = self.witness = None
        self.found_bias, self.bias_share, self.num_earlier = False, 0.0, self.num_gradients

    def _fit(self, center: np.ndarray) -> Quadratic | None:
        assert self.survey is not None
        tolerance = self.tolerance if self.checks_bias else np.inf
        shape = self.survey.fit(center, tolerance, self.num_averaged)
        if shape is not None and shape.num_points >= FEWEST_FOR_BIAS:
            self.found_bias = shape.bias_loss > 0
            self.bias_share += (self.found_bias - self.bias_share) / _BIAS_MEMORY
        return shape

    def _evaluate(self, point: np.ndarray) -> Steps:
        """The value and the gradient, or None if either is not finite."""
        value, gradient = yield point
        self.num_gradients += 1
        if np.isfinite(value) and np.isfinite(gradient).all():
            self.failures_in_a_row = 0
            return value, gradient
        self.num_skipped += 1
        self.failures_in_a_row += 1
        return None

    def evaluate_all(self, points: list[np.ndarray]) -> Steps:
        found = []
        for position, point in enumerate(points, start=1):
            self.queued = tuple(points[position:])
            found.append((yield from self._evaluate(point)))
        return found

    def _step(self) -> Steps:
        """Evaluate the iterate, backing towards the last good one while that fails."""
        while (found := (yield from self._evaluate(self.point))) is None:
            if self.failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
                raise StuckError
            if self.path:
                halfway = (self.point + self.path[-1][0]) / 2
                self.point = halfway if np.isfinite(halfway).all() else self.path[-1][0]
        self.path.append((self.point, found[0]))
        return found

    def by_newton(self) -> Steps:
        """The default: steps of adaptive size by the gradient's signs, then Newton's method."""
        if self.survey is None:
            sizes = yield from self._by_signs()
            self.survey = Survey(np.diag(sizes), self.is_constrained)
        radius, level = 3.0, None
        while True:
            value, gradient = yield from self._step()
            self.survey.add(self.point[None], np.array([value]), gradient[None])
            height = yield from self._probe(self.point)
            if (shape := self._fit(self.point)) is None:
                continue
            if level is not None and height < level[1] - 2 - 4 * level[2]:
                self.point, radius = (self.point + level[0]) / 2, max(radius / 4, 1.0)
                level = level[0], (level[1] + height) / 2, level[2]
                self.survey.adapt(shape)
                continue
            level = self.point, height, shape.value_noise
            step, was_cut = shape.newton_step(radius, self.tolerance)
            radius = 2 * radius if was_cut else 3.0
            self.point = self.point + step / np.abs(step[self.is_constrained]).max(initial=1.0)
            self.estimate = self.point
            if (yield from self._concludes(shape, 4 * self.tolerance)):
                return
            self.survey.adapt(shape)

    def _by_signs(self) -> Steps:
        """Rprop (Riedmiller and Braun 1993), until every coordinate has turned back a few times."""
        sizes, signs, turns = 0.1 * self.scales, 0.0, np.zeros(len(self.point))
        largest = np.where(self.is_constrained, 0.5, np.inf)
        for _ in range(80):
            skipped = self.num_skipped
            _, gradient = yield from self._step()
            self.estimate = None
            agreement = signs * (signs := np.sign(gradient))
            turns += (agreement < 0) | (gradient == 0)
            sizes *= np.select([agreement > 0, agreement < 0], [1.4, 0.6], 1.0)
            sizes = np.minimum(sizes * 0.5 ** (self.num_skipped > skipped), largest)
            if turns.min() >= 3:
                break
            self.point = self.point + signs * sizes
        return sizes

    def _probe(self, center: np.ndarray) -> Steps:
        """A pair of gradients along each axis and a few at the center; their mean height."""
        assert self.survey is not None
        points, values = [*self.survey.design(center), *[center] * (len(center) // 2 + 1)], []
        for point, found in zip(points, (yield from self.evaluate_all(points)), strict=True):
            if found is not None:
                self.survey.add(point[None], np.array(found[:1]), found[1][None])
                values.append(found[0])
        if len(values) < len(points):
            self.survey.axes = self.survey.axes * (0.5 if len(values) < 0.8 * len(points) else 0.8)
        return float(np.mean(values)) if values else -np.inf

    def _is_settled(self, shape: Quadratic, allowed_gain: float) -> bool:
        return bool(
            shape.num_points >= max(10 * len(self.point), 28)
            and shape.is_peak
            and not shape.is_in_doubt
            and shape.gain <= allowed_gain
            and shape.noise_loss <= self.tolerance
            and not (shape.is_flat & shape.is_sloped(self.tolerance)).any()
        )

    def _concludes(self, shape: Quadratic, allowed_gain: float) -> Steps:
        """Record whether the estimate is a maximum, and say whether to stop measuring it."""
        self.shape = None
        if not self._is_settled(shape, allowed_gain):
            return False
        if shape.is_false:
            self.shape = shape
            return True
        if not self.ridge_was_tested and not shape.is_flat.any():
            ridge, self.ridge_was_tested = (yield from self._find_ridge(shape)), True
            if ridge is not None:
                self.shape = ridge
                return True
        self.shape = shape
        # Precise standard errors are worth about 40 gradients a parameter, and rough ones any
        # number.
        is_spent = self.num_gradients - self.num_earlier >= 42 * max(len(self.point), 3)
        return shape.relative_error <= (0.07 if is_spent else 0.02)

    def _find_ridge(self, shape: Quadratic) -> Steps:
        """A curved ridge looks like a peak to wide probes.

        But along it the gradient has no noise, and narrow probes find no curvature.
        """
        covariance = shape.covariance()
        errors = np.sqrt(np.diagonal(covariance))
        if np.linalg.cond(covariance / np.outer(errors, errors)) < 30:
            return None
        factor = np.linalg.cholesky(covariance)
        repeats: list[np.ndarray] = []
        while len(repeats) < len(errors) + 2:
            if (found := (yield from self._evaluate(self.best))) is not None:
                repeats.append(found[1] @ factor)
        _, spreads, turn = np.linalg.svd(repeats - np.mean(repeats, axis=0))
        if spreads[-1] > 1e-3 * spreads[0]:
            return None
        directions, width = factor @ turn.T, 0.05
        curvatures: list[float] = []
        while len(curvatures) < 8:
            above = yield from self._evaluate(self.best + width * directions[:, -1])
            below = yield from self._evaluate(self.best - width * directions[:, -1])
            if above is not None and below is not None:
                curvatures.append((below[1] - above[1]) @ directions[:, -1] / (2 * width))
        if np.mean(curvatures) > 0.5:
            return None
        is_flat = np.arange(len(errors)) == len(errors) - 1
        return shape._replace(directions=directions, curvatures=1.0 - is_flat, is_flat=is_flat)

    def by_optimizer(self, update: Update, measure_curvature: bool) -> Steps:
        """Follow `update` and average its iterates, until the average is shown to be a maximum."""
        next_test = len(self.slopes) + 2 * _SHORTEST_WINDOW
        while True:
            value, gradient = yield from self._step()
            self.slopes.append(gradient)
            self.estimate = self.shape = None
            self.optimizer_state, self.point = update(
                self.optimizer_state, self.point, value, gradient
            )
            count = len(self.slopes)
            if count < next_test or count % 10:
                continue
            window = self.path[-(count // 2) :]
            points, values = (np.array(column) for column in zip(*window, strict=True))
            gradients = np.array(self.slopes[-len(window) :])
            # An exact gradient shrinks without ever averaging to zero.
            is_level = measure_curvature and np.ptp(values) < self.tolerance / 10
            if not is_level and not _is_stationary(points, values, gradients):
                continue
            self.estimate = points.mean(axis=0)
            if not measure_curvature:
                self.found_bias = self.checks_bias and shortfall.biases_a_walk(values, gradients)
                return
            if (yield from self._confirm(points.std(axis=0))):
                return
            next_test = count + count // 2

    def _confirm(self, jitter: np.ndarray) -> Steps:
        """Measure the curvature about the estimate, without moving it."""
        if self.survey is None:
            self.survey = Survey(
                np.diag(np.clip(jitter, 0.01 * self.scales, 0.3 * self.scales)), self.is_constrained
            )
        for attempt in range(1, 1000):
            yield from self._probe(self.best)
            if (shape := self._fit(self.best)) is None:
                continue
            if (yield from self._concludes(shape, 2 * self.tolerance)):
                return True
            self.survey.adapt(shape)
            is_elsewhere = shape.is_peak and shape.gain > 2 * self.tolerance + 6 * shape.noise_loss
            if (attempt >= 4 and is_elsewhere) or (attempt >= 20 and not shape.is_peak):
                break
        return False


def _is_stationary(points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether the gradients average to zero and neither position nor value drifts."""
    count, half = len(points), len(points) // 2

    def relative(signal: np.ndarray, noise: np.ndarray) -> float:
        return float(np.sqrt(np.mean((signal / (noise + 1e-300)) ** 2)))

    def drift(series: np.ndarray) -> np.ndarray:
        return series[half:].mean(axis=0) - series[:half].mean(axis=0)

    # A steady trend has a drift of 1.73 standard deviations.
    return bool(
        relative(gradients.mean(axis=0), gradients.std(axis=0) / np.sqrt(count)) < 1.5
        and relative(drift(points), points.std(axis=0)) < 1.0
        and drift(values) <= 4 * values.std() / np.sqrt(count)
    )
