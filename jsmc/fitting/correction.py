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
from typing import NamedTuple

import numpy as np

from jsmc._fast import random, threads
from jsmc.fitting.budget import Budget, SpentError
from jsmc.fitting.nearby import NearbyFilters
from jsmc.fitting.peak import Peak
from jsmc.fitting.runs import Correction, Run
from jsmc.planning.pilots import unsteered_share

_STREAM, _NUM_PILOTS = 2**32 - 8, 8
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


class _DeclinedError(Exception):
    """Laplace's approximation, or its plan, is too poor a guide."""


class _Quadratic(NamedTuple):
    """The correction about the offset `center`, and the error that it gives standard errors."""

    center: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    relative_error: float


def _tune(filters: NearbyFilters, most: int) -> None:
    """Set the number of particles, and the share of their draws to leave unsteered."""
    while True:
        if not filters.is_safe:
            filters.share = max(filters.share, unsteered_share(filters.trial))
        found = list(threads.spread(filters.terms, range(_NUM_PILOTS, 2 * _NUM_PILOTS)))
        values, collapsed, _ = np.array(found, float)[..., 0].T
        spread = values.std(ddof=1) if np.isfinite(values).all() else np.inf
        if filters.share == 1 or collapsed.any() or spread**2 * filters.count > _NOISY**2 * most:
            raise _DeclinedError
        if spread <= _PRECISE or 4 * filters.count > most:
            return
        filters.count *= 4


def _until_precise(
    rows: np.ndarray, more: Callable[[int], np.ndarray], excess: Callable[[np.ndarray], float]
) -> np.ndarray:
    """`rows` and ``more(count)``, until their mean has no `excess` over its allowed variance."""
    while (ratio := excess(rows)) > 1:
        if len(rows) * ratio > _MOST_FILTERS:
            raise _DeclinedError
        # A few rows tell their own noise only roughly, so the count grows by stages.
        rows = np.vstack([rows, more(int(np.ceil(len(rows) * min(ratio - 1, 3))))])
    return rows


def _variances_of_the_mean(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.var(axis=0, ddof=1) / len(rows))


def _features(offsets: np.ndarray) -> np.ndarray:
    """Their multiples are a quadratic's level, its slopes, and its curvature's upper triangle."""
    rows, columns = np.triu_indices(offsets.shape[1])
    products = offsets[:, rows] * offsets[:, columns] / (1 + (rows == columns))
    return np.column_stack([np.ones(len(offsets)), offsets, products])


@dataclasses.dataclass
class _Survey:
    """Measurements about Laplace's `peak`, at `origin`. Each takes new random numbers."""

    run: Run
    peak: Peak
    origin: np.ndarray
    filters: NearbyFilters
    budget: Budget
    num_used: int = 2 * _NUM_PILOTS

    @functools.cached_property
    def _reaches(self) -> np.ndarray:
        lengths = np.abs(self.peak.axes[self.run.search.is_constrained])
        return np.asarray(1 / lengths.max(axis=0, initial=1 / _REACH))

    def point(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(self.origin + offsets @ self.peak.axes.T)

    def _measured(self, points: np.ndarray, count: int) -> np.ndarray:
        """The corrections, with a row for each of `count` filters and a column for each point."""
        numbers = range(self.num_used, self.num_used + count)
        self.num_used += count

        def corrections(point: np.ndarray) -> np.ndarray:
            self.budget.check()
            return self.filters.corrections(point, numbers)

        found = np.array(list(threads.spread(corrections, points)))
        if not np.isfinite(found).all():
            raise _DeclinedError
        return found.T

    def _slopes(self, center: np.ndarray, count: int) -> np.ndarray:
        steps = np.diag(self._reaches)
        values = self._measured(self.point(center + np.vstack([steps, -steps])), count)
        ahead, behind = np.hsplit(values, 2)
        return np.asarray((ahead - behind) / (2 * self._reaches))

    def _laplace(self, offset: np.ndarray) -> tuple[float, np.ndarray]:
        self.budget.check()
        value, gradient = self.run.laplace_reply(self.point(offset))
        self.run.search.num_gradients += 1
        self.budget.spend()
        if not np.isfinite([value, *gradient]).all() or np.linalg.norm(offset) > _FARTHEST:
            raise _DeclinedError
        return value, gradient @ self.peak.axes

    def leaves_the_boundary(self) -> bool:
        """Whether the likelihood rises where Laplace's begins to fall from a plateau."""
        if not self.peak.margins.any():
            return False
        points = self.origin + np.outer([0, 1], self.peak.margins)
        values = self._measured(points, _NUM_PILOTS).mean(axis=0)
        here, there = values + np.array([self.run.laplace_reply(point)[0] for point in points])
        return bool(there > here)

    def rough_peak(self) -> np.ndarray:
        """By Laplace's curvature and single filters, so that one costly survey will do."""
        center = np.zeros(len(self._reaches))
        for _ in range(_MOST_MOVES):
            step = self._laplace(center)[1] + self._slopes(center, 1)[0]
            center = center + step
            self.filters = self.filters.moved(self.point(center))
            if np.linalg.norm(step) < _NEAR:
                break
        return center

    def quadratic(self, center: np.ndarray) -> _Quadratic:
        """The curvature needs points between each two axes too, but fewer filters at each."""
        size, allowed_loss = len(center), _LOSS_SHARE * self.run.search.tolerance
        is_long = self._reaches > _LEAST_REACH
        pairs = itertools.combinations(np.eye(size)[is_long], 2)
        between = [(a + b) / np.sqrt(2) for a, b in pairs]
        half = np.vstack([np.eye(size), *between]) * self._reaches
        features = _features(offsets := np.vstack([np.zeros(size), half, -half]))
        rows, columns = np.triu_indices(size)
        features[:, 1 + size :] *= is_long[rows] & is_long[columns]
        fitting = np.linalg.pinv(features).T
        # A standard error changes by half the curvature along its coordinate's profile.
        profiles = self.peak.axes[self.peak.axes.any(axis=1)]
        profiles = profiles / np.linalg.norm(profiles, axis=1, keepdims=True)
        widening = fitting[:, 1 + size :] @ _features(profiles)[:, 1 + size :].T

        def square_error(values: np.ndarray) -> float:
            return float(_variances_of_the_mean(values @ widening).mean())

        measure = functools.partial(self._measured, self.point(center + offsets))
        values = measure(max(2, -(-_FEWEST_NUMBERS // size)))
        values = _until_precise(values, measure, lambda x: square_error(x) / _RELATIVE_ERROR**2)
        curvature = np.zeros((size, size))
        curvature[rows, columns] = values.mean(axis=0) @ fitting[:, 1 + size :]
        curvature[columns, rows] = curvature[rows, columns]
        misses = values - values @ fitting @ features.T
        misfit = np.mean(misses.mean(axis=0) ** 2 - _variances_of_the_mean(misses))
        if misfit > _LARGEST_MISFIT**2 or abs(np.linalg.eigvalsh(curvature)).max() > _LARGEST_BEND:
            raise _DeclinedError
        slopes = _until_precise(
            values @ fitting[:, 1 : 1 + size],
            functools.partial(self._slopes, center),
            lambda slopes: _variances_of_the_mean(slopes).sum() / 2 / allowed_loss,
        )
        return _Quadratic(center, slopes.mean(axis=0), curvature, np.sqrt(square_error(values)))

    def _information(self, offset: np.ndarray) -> np.ndarray:
        """Laplace's. Richardson's extrapolation leaves out a curved ridge's fall."""

        def by_differences(width: float) -> np.ndarray:
            steps = width * np.eye(len(offset))
            falls = [self._laplace(offset - x)[1] - self._laplace(offset + x)[1] for x in steps]
            return np.array(falls) / (2 * width)

        found = (4 * by_differences(_WIDTH / 2) - by_differences(_WIDTH)) / 3
        return np.asarray(found + found.T) / 2

    def peak_with(self, added: _Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """Where Laplace's log-likelihood plus `added` peaks, and the information there."""
        offset, measured_at, information = added.center, 0 * added.center, np.eye(len(added.center))
        for _ in range(_MOST_MOVES):
            if np.linalg.norm(offset - measured_at) > _LAST_STEP:
                measured_at, information = offset, self._information(offset)
            if np.linalg.eigvalsh(both := information - added.curvature)[0] < 1 - _LARGEST_BEND:
                break
            value, slope = self._laplace(offset)
            slope = slope + added.slope + added.curvature @ (offset - added.center)
            offset = offset + np.linalg.solve(both, slope)
            self.run.search.path.append((self.point(offset), value))
            if np.linalg.norm(offset - measured_at) <= _LAST_STEP:
                return offset, both
        raise _DeclinedError


def _corrected(run: Run, peak: Peak, count: int, most: int, budget: Budget) -> Correction:
    search = run.search
    filters = NearbyFilters(
        run.objective, random.fold(run.key, _STREAM), search.best, run.anchor, count
    )
    _tune(filters, most)
    survey = _Survey(run, peak, search.best, filters, budget)
    if survey.leaves_the_boundary():
        raise _DeclinedError
    offset = survey.rough_peak()
    for _ in range(2):
        added = survey.quadratic(offset)
        offset, information = survey.peak_with(added)
        survey.filters = survey.filters.moved(survey.point(offset))
        if np.linalg.norm(offset - added.center) <= _NEAR:
            search.point = search.estimate = survey.point(offset)
            run.peak = peak._replace(
                axes=peak.axes @ np.linalg.cholesky(np.linalg.inv(information))
            )
            return Correction(survey.filters, added.relative_error)
    raise _DeclinedError


def correct(run: Run, count: int, is_count_fixed: bool, budget: Budget) -> Correction | None:
    """Move a run from the peak of Laplace's approximation to the exact one, or leave it there."""
    assert run.peak is not None
    run.search.estimate = run.search.best
    try:
        return _corrected(
            run, run.peak, count, count if is_count_fixed else _MOST_PARTICLES, budget
        )
    except (_DeclinedError, SpentError):
        return None
