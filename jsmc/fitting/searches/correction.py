"""The exact maximum from Laplace's, without a filter's gradient.

The exact log-likelihood less Laplace's is usually small and smooth. Twisted filters at points about
the estimate give its quadratic, and Newton's method finds the peak of the sum. Where the difference
is large, rough or too noisy, this declines, and the fit goes on by the filter's gradient.

Offsets are from Laplace's peak, along its axes, and so are in standard errors.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jsmc.fitting.curvature.protocol import Curvature
from jsmc.fitting.curvature.surface import quadratic_terms
from jsmc.fitting.problem.evaluation import NUM_FILTERS, Evaluation, averaged
from jsmc.fitting.problem.options import Method, Route
from jsmc.fitting.searches.nearby import NearbyFilters, filters_at
from jsmc.fitting.searches.protocol import (
    Asking,
    Estimate,
    Request,
    Status,
    Step,
    StopError,
    Task,
    once,
)
from jsmc.likelihoods.choice import Choice, Kind
from jsmc.planning.pilots import unsteered_share

# Standard deviations of the log-likelihood. Above the first, it takes four times the particles.
# Above the second, the logarithm's bias would vary enough to move the peak.
_PRECISE, _NOISY, _MOST_PARTICLES = 0.25, 0.5, 4000
# How far the filters reach from their center, how far from it the estimate may end, and how far
# from Laplace's. None reaches beyond one unit of a constrained coordinate.
_REACH, _NEAR, _FARTHEST, _MOST_MOVES = 0.8, 0.5, 3.0, 5
# Over a shorter reach, a bend is lost in the filters' noise. A standard error along such an axis is
# over ten units of a constrained coordinate, and Laplace's will do.
_LEAST_REACH = 0.1
# The width of the differences of Laplace's gradient, and a step too short to change what they show.
_WIDTH, _LAST_STEP = 0.2, 0.03
# The correction may change the curvature by this share, and miss its quadratic by this much.
_LARGEST_BEND, _LARGEST_MISFIT = 0.6, 0.03
# The Monte Carlo errors to reach: the expected loss as a share of the tolerance, and the standard
# errors' own. They are judged from at least so many numbers.
_LOSS_SHARE, _RELATIVE_ERROR, _FEWEST_NUMBERS = 0.1, 0.025, 8
# Beyond this many filters at each point, a gradient is the cheaper way.
_MOST_FILTERS = 200


def _decline_unless(is_sound: Any) -> None:
    """Laplace's approximation, or its plan, may be too poor a guide."""
    if not is_sound:
        raise StopError(Status.DECLINED)


class _Quadratic(NamedTuple):
    """The correction about the offset `center`, and the error that it gives standard errors."""

    center: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    relative_error: float


def _evaluated(filters: NearbyFilters) -> Asking[Evaluation]:
    return averaged(
        (yield Request(lambda number, _: filters.terms(number), range(NUM_FILTERS), NearbyFilters))
    )


def _tuned(filters: NearbyFilters, most: int) -> Asking[NearbyFilters]:
    """With enough particles, and a share of their draws left unsteered if that is needed."""
    while True:
        if not filters.is_safe:
            share = yield from once(
                functools.partial(unsteered_share, filters.trial), NearbyFilters
            )
            filters = filters._replace(share=max(filters.share, share))
        pilot, count = (yield from _evaluated(filters)), filters.num_particles
        is_hopeless = pilot.spread**2 * count > _NOISY**2 * most
        _decline_unless(filters.share < 1 and not pilot.collapsed_share and not is_hopeless)
        if pilot.spread <= _PRECISE or 4 * count > most:
            return filters
        filters = filters._replace(num_particles=4 * count)


def _until_precise(
    rows: np.ndarray,
    more: Callable[[int], Asking[np.ndarray]],
    excess: Callable[[np.ndarray], float],
) -> Asking[np.ndarray]:
    """`rows` and ``more(count)``, until their mean has no `excess` over its allowed variance."""
    while (ratio := excess(rows)) > 1:
        _decline_unless(len(rows) * ratio <= _MOST_FILTERS)
        # A few rows tell their own noise only roughly, so the count grows by stages.
        rows = np.vstack([rows, (yield from more(int(np.ceil(len(rows) * min(ratio - 1, 3)))))])
    return rows


def _variances_of_the_mean(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.var(axis=0, ddof=1) / len(rows))


class _Survey(NamedTuple):
    """Measurements about Laplace's `peak` at `origin`, by the `rough` task and the `filters`."""

    rough: Task
    origin: np.ndarray
    peak: Curvature
    filters: NearbyFilters

    @property
    def _reaches(self) -> np.ndarray:
        lengths = np.abs(self.peak.axes[self.rough.is_constrained])
        return np.asarray(1 / lengths.max(axis=0, initial=1 / _REACH))

    def point(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(self.origin + offsets @ self.peak.axes.T)

    def moved(self, offset: np.ndarray) -> "_Survey":
        return self._replace(filters=self.filters.moved(self.point(offset)))

    def _measured(self, points: np.ndarray, count: int) -> Asking[np.ndarray]:
        """The corrections, with a row for each of `count` filters and a column for each point."""

        def corrections(number: Any, place: int) -> np.ndarray:
            # All the points share the first one's number, and so their noise.
            first = (int(number) - place + 2**20) * _MOST_FILTERS
            return self.filters.corrections(points[place], range(first, first + count))

        found = np.array((yield Request(corrections, range(len(points)), NearbyFilters)))
        _decline_unless(np.isfinite(found).all())
        return found.T

    def slopes(self, center: np.ndarray, count: int) -> Asking[np.ndarray]:
        steps = np.diag(self._reaches)
        values = yield from self._measured(self.point(center + np.vstack([steps, -steps])), count)
        ahead, behind = np.hsplit(values, 2)
        return np.asarray((ahead - behind) / (2 * self._reaches))

    def laplace(self, offsets: Any) -> Asking[tuple[np.ndarray, np.ndarray]]:
        """Its value and its slope at each of `offsets`."""
        _decline_unless(np.linalg.norm(offsets, axis=1).max() <= _FARTHEST)
        found = yield from self.rough.gradients(
            self.point(np.array(offsets)), self.filters.mode.solution
        )
        _decline_unless(all(sample.is_finite for sample in found))
        return np.array([x.value for x in found]), np.array(
            [x.gradient for x in found]
        ) @ self.peak.axes

    def leaves_the_boundary(self) -> Asking[bool]:
        """Whether the likelihood rises where Laplace's begins to fall from a plateau."""
        if not np.any(self.peak.margins):
            return False
        points = self.origin + np.outer([0, 1], self.peak.margins)
        added = (yield from self._measured(points, _FEWEST_NUMBERS)).mean(axis=0)
        here, there = yield from self.rough.gradients(points, self.filters.mode.solution)
        return bool(there.value + added[1] > here.value + added[0])

    def quadratic(self, center: np.ndarray) -> Asking[_Quadratic]:
        """The curvature needs points between each two axes too, but fewer filters at each."""
        size, allowed_loss = len(center), _LOSS_SHARE * self.rough.problem.tolerance
        is_long = self._reaches > _LEAST_REACH
        pairs = itertools.combinations(np.eye(size)[is_long], 2)
        between = [(a + b) / np.sqrt(2) for a, b in pairs]
        half = np.vstack([np.eye(size), *between]) * self._reaches
        features = quadratic_terms(offsets := np.vstack([np.zeros(size), half, -half]))
        rows, columns = np.triu_indices(size)
        features[:, 1 + size :] *= is_long[rows] & is_long[columns]
        fitting = np.linalg.pinv(features).T
        # A standard error changes by half the curvature along its coordinate's profile.
        profiles = self.peak.axes[self.peak.axes.any(axis=1)]
        profiles = profiles / np.linalg.norm(profiles, axis=1, keepdims=True)
        widening = fitting[:, 1 + size :] @ quadratic_terms(profiles)[:, 1 + size :].T

        def square_error(values: np.ndarray) -> float:
            return float(_variances_of_the_mean(values @ widening).mean())

        measure = functools.partial(self._measured, self.point(center + offsets))
        values = yield from measure(max(2, -(-_FEWEST_NUMBERS // size)))
        values = yield from _until_precise(
            values, measure, lambda x: square_error(x) / _RELATIVE_ERROR**2
        )
        curvature = np.zeros((size, size))
        curvature[rows, columns] = values.mean(axis=0) @ fitting[:, 1 + size :]
        curvature[columns, rows] = curvature[rows, columns]
        misses = values - values @ fitting @ features.T
        misfit = np.mean(misses.mean(axis=0) ** 2 - _variances_of_the_mean(misses))
        bend = abs(np.linalg.eigvalsh(curvature)).max()
        _decline_unless(misfit <= _LARGEST_MISFIT**2 and bend <= _LARGEST_BEND)
        slopes = yield from _until_precise(
            values @ fitting[:, 1 : 1 + size],
            functools.partial(self.slopes, center),
            lambda slopes: _variances_of_the_mean(slopes).sum() / 2 / allowed_loss,
        )
        return _Quadratic(center, slopes.mean(axis=0), curvature, np.sqrt(square_error(values)))

    def _information(self, offset: np.ndarray) -> Asking[np.ndarray]:
        """Laplace's. Richardson's extrapolation leaves out a curved ridge's fall."""
        steps = np.vstack([_WIDTH * share * np.eye(len(offset)) for share in (-1, -0.5, 0.5, 1)])
        slopes = np.split((yield from self.laplace(offset + steps))[1], 4)
        found = np.tensordot([-1, 8, -8, 1], slopes, 1) / (6 * _WIDTH)
        return np.asarray(found + found.T) / 2

    def peak_with(self, added: _Quadratic) -> Asking[tuple[np.ndarray, np.ndarray]]:
        """Where Laplace's log-likelihood plus `added` peaks, and the information there."""
        offset, measured_at, information = added.center, 0 * added.center, np.eye(len(added.center))
        for _ in range(_MOST_MOVES):
            if np.linalg.norm(offset - measured_at) > _LAST_STEP:
                measured_at, information = offset, (yield from self._information(offset))
            both = information - added.curvature
            _decline_unless(np.linalg.eigvalsh(both)[0] >= 1 - _LARGEST_BEND)
            slope = (yield from self.laplace([offset]))[1][0] + added.slope
            offset = offset + np.linalg.solve(
                both, slope + added.curvature @ (offset - added.center)
            )
            if np.linalg.norm(offset - measured_at) <= _LAST_STEP:
                return offset, both
        raise StopError(Status.DECLINED)


@dataclasses.dataclass(frozen=True)
class Correction:
    """It starts from the peak of Laplace's approximation, and has one step."""

    title = ""

    def init(self, task: Task, start: Estimate) -> Estimate:
        return start

    def step(self, task: Task, start: Estimate) -> Asking[Step]:
        peak, rough = cast(Curvature, start.curvature), task.by(Method(Choice(Kind.LAPLACE)))
        _decline_unless(peak is not None and peak.axes.size)
        count = task.num_particles
        arguments = rough.objective, task.problem.key, start.point, start.mode, count
        filters = yield from once(lambda: filters_at(*arguments), NearbyFilters)
        filters = yield from _tuned(filters, _MOST_PARTICLES if task.problem.may_resize else count)
        survey, offset = _Survey(rough, start.point, peak, filters), np.zeros(peak.axes.shape[1])
        _decline_unless(not (yield from survey.leaves_the_boundary()))
        # First by Laplace's curvature and single filters, so that one costly quadratic will do.
        for _ in range(_MOST_MOVES):
            step = (yield from survey.laplace([offset]))[1][0] + (
                yield from survey.slopes(offset, 1)
            )[0]
            survey = survey.moved(offset := offset + step)
            if np.linalg.norm(step) < _NEAR:
                break
        for _ in range(2):
            added = yield from survey.quadratic(offset)
            offset, information = yield from survey.peak_with(added)
            survey = survey.moved(offset)
            if np.linalg.norm(offset - added.center) <= _NEAR:
                axes = peak.axes @ np.linalg.cholesky(np.linalg.inv(information))
                peak = peak._replace(axes=axes, relative_error=added.relative_error)
                end = yield from _evaluated(survey.filters)
                estimate = Estimate(survey.point(offset), peak, evaluation=end)
                method = Method(Choice(Kind.TWISTED, filters.num_particles), Route.CORRECTION)
                return Step(None, estimate, [(estimate.point, end.log_likelihood)], True, method)
        raise StopError(Status.DECLINED)
