"""The log-likelihood's local shape, from its noisy values at points around a center.

The points are normal draws, and a quadratic is regressed on them. Its slope and its curvature are
then the likelihood's own, averaged over that normal law (Salimans and Knowles 2013).
"""

from typing import NamedTuple

import numpy as np

from jsmc.fitting.curvature.quadratic import Quadratic, narrowed, replicate_noise

# In a coordinate's `units`: the widest probe, and the standard error beyond which it is flat. The
# first lets the regression tell the second from zero.
_WIDEST, _FLAT = 0.7, 1.2
# A residual counts in full up to this many standard deviations (Huber 1964), as now and then a
# filter loses the data.
_HUBER, _NUM_REWEIGHTINGS = 2.0, 6
# The variance of the points, in squared standard errors, is the filter's noise within these
# limits. Narrower points lose the curvature in the noise, and wider ones move a skewed peak.
_SPREADS = 0.1, 1.5
# In batches. Older points come from other laws, and would distort the average along a bent ridge.
_MEMORY = 12


def quadratic_terms(offsets: np.ndarray) -> np.ndarray:
    """Their multiples are a quadratic's level, its slopes, and its curvature's upper triangle."""
    rows, columns = np.triu_indices(offsets.shape[1])
    products = offsets[:, rows] * offsets[:, columns] / (1 + (rows == columns))
    return np.column_stack([np.ones(len(offsets)), offsets, products])


def num_terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def robust_fit(features: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their covariance. A value that is not finite counts as the lowest."""
    values = np.where(np.isfinite(values), values, values[np.isfinite(values)].min())
    weights, room = np.ones(len(values)), len(values) / (len(values) - features.shape[1])
    for _ in range(_NUM_REWEIGHTINGS):
        leverage = np.linalg.pinv(features.T * weights @ features)
        coefficients = leverage @ (features.T * weights @ values)
        misses = np.abs(values - features @ coefficients) + 1e-12
        weights = np.minimum(_HUBER * 1.48 * np.median(misses) * np.sqrt(room) / misses, 1)
    return coefficients, leverage * room * np.mean((weights * misses) ** 2)


class Surface(NamedTuple):
    """The evaluations so far, and the factor of the covariance with which to draw more."""

    axes: np.ndarray
    points: np.ndarray
    values: np.ndarray

    @classmethod
    def along(cls, axes: np.ndarray) -> "Surface":
        return cls(axes, axes[:0], np.zeros(0))

    def with_values(self, points: np.ndarray, values: np.ndarray) -> "Surface":
        kept = slice(-_MEMORY * len(values), None)
        return Surface(
            self.axes, np.vstack([self.points, points])[kept], np.append(self.values, values)[kept]
        )

    def fit(self, center: np.ndarray, units: np.ndarray) -> Quadratic | None:
        """The quadratic about `center`, or None if too few values near it are finite."""
        size = len(center)
        offsets = np.linalg.solve(self.axes, (self.points - center).T).T
        # Four standard deviations of the chi-squared law.
        near = np.sum(offsets**2, axis=1) <= size + 4 * np.sqrt(2 * size)
        offsets, values = offsets[near], self.values[near]
        if (is_finite := np.isfinite(values)).sum() < max(1.5 * num_terms(size), 0.7 * len(values)):
            return None
        coefficients, covariance = robust_fit(quadratic_terms(offsets), values)
        bends = np.zeros((size, size))
        bends[np.triu_indices(size)] = -coefficients[1 + size :]
        curvatures, turn = np.linalg.eigh(bends, UPLO="U")
        # Each direction's slope and curvature are linear in the coefficients.
        ahead, behind = quadratic_terms(turn.T), quadratic_terms(-turn.T)
        of_slopes = (ahead - behind) / 2
        of_curvatures = ahead + behind - 2 * quadratic_terms(0 * turn)
        slope_errors, errors = (
            np.sqrt(np.sum(rows @ covariance * rows, axis=1)) for rows in (of_slopes, of_curvatures)
        )
        directions = self.axes @ turn
        least_errors = np.abs(directions) / np.sqrt(np.abs(curvatures) + 2 * errors + 1e-300)
        return Quadratic(
            directions=directions,
            slopes=of_slopes @ coefficients,
            slope_errors=slope_errors,
            curvatures=curvatures,
            curvature_errors=errors,
            is_flat=(least_errors > _FLAT * units[:, None]).any(axis=0),
            num_points=len(values),
            value_noise=float(replicate_noise(offsets[is_finite], values[is_finite, None])[0]),
        )

    def adapted(self, shape: Quadratic, units: np.ndarray) -> "Surface":
        sizes = np.maximum(np.abs(shape.curvatures), shape.curvature_errors) + 1e-300
        stretches = np.clip(np.sqrt(np.clip(shape.value_noise, *_SPREADS) / sizes), 0.2, 3.0)
        return self._replace(axes=narrowed(shape.directions * stretches, _WIDEST * units))


def normal_pairs(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Opposite pairs keep the odd terms out of the curvature, and the even out of the slope."""
    half = rng.normal(size=(count, size))
    return np.vstack([half, -half])
