"""The log-likelihood's local shape, from noisy gradients at points around a center.

A regression of gradients on positions gives slope and curvature, with their errors. The
points are placed along axes that adapt until each is a like fraction of a standard error,
which makes all of this free of the parameters' scales and correlations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jsmc.fitting.curvature import shortfall
from jsmc.fitting.curvature.quadratic import (
    ROUNDING,
    Quadratic,
    narrowed,
    own_precisions,
    replicate_noise,
)
from jsmc.fitting.problem.objective import Sample

# Constrained parameters have logarithmic coordinates, in which these sizes mean something.
_WIDEST_CONSTRAINED_PROBE = 0.5
_BOUNDARY_STANDARD_ERROR = 4.0
# A standard error this many times what it would be with the others known marks a ridge.
_RIDGE_INFLATION = 1000.0
# Points farther than this many probes from the center are left out of the regression.
_REACH = 2.0
# As multiples of the median residual: 5 and 8 standard deviations of a normal.
_WILD_VALUE, _WILD_GRADIENT = 7.5, 12.0
# Probes over which the curvature changes by more than this share would bias it.
_MOST_SKEW = 0.1
# Fewer points than the first tell neither a covariance nor its error. A finding of bias is
# remembered for about so many fits.
_FEWEST_FOR_BIAS, _BIAS_MEMORY = 28, 50
# A covariance is the first term of the bias. The rest is about this share of it, for each unit of
# noise in the log-likelihood.
_HIGHER_TERMS = 0.2


def _symmetrized(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each mixed derivative is measured twice; trust the less noisy measurement more."""
    variances, basis = np.linalg.eigh(noise)
    variances = np.maximum(variances, 1e-12 * variances.max() + 1e-300)
    turned = basis.T @ matrix @ basis
    weighted = turned * (variances / np.add.outer(variances, variances))
    return basis @ (weighted + weighted.T) @ basis.T


def _features(offsets: np.ndarray) -> np.ndarray:
    """A constant, the offsets, and a last one for the higher terms, which would bias the slope."""
    return np.column_stack([np.ones(len(offsets)), offsets, np.sum(offsets**2, axis=1)])


def _is_wild(offsets: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Which evaluations lie far from the rest in both value and gradient.

    A twisted filter now and then drops its plan, and one such run would swamp the regression.
    """
    features, both = _features(offsets), np.column_stack([values, gradients])
    if len(features) < 3 * features.shape[1]:
        return np.zeros(len(features), bool)
    misses = np.abs(both - features @ np.linalg.lstsq(features, both)[0])
    ratios = misses / (np.median(misses, axis=0) + 1e-300)
    return np.asarray((ratios[:, 0] > _WILD_VALUE) & (ratios[:, 1:].max(axis=1) > _WILD_GRADIENT))


def _debiased(
    shape: Quadratic,
    along: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    units: np.ndarray,
    tolerance: float,
) -> Quadratic:
    """`shape`, with its slopes mended if their bias would cost more than `tolerance`.

    A small bias is added back. A large one is known only roughly, so the slopes then lean on the
    values as far as they may be biased. Those fall short too, and the peak is not to be trusted.
    """
    features = _features(along)
    leverage, spare = np.linalg.inv(features.T @ features), len(features) - features.shape[1]
    heights = values + along**2 @ shape.curvatures / 2
    weights = features @ leverage
    surprises = heights - features @ (heights @ weights)
    secants = heights @ weights[:, 1:-1]
    secant_variances = surprises @ surprises / spare * np.diagonal(leverage)[1:-1]
    # Lack of fit also makes residuals covary, but only noise shows at repeated points.
    value_noise = min(replicate_noise(along, values[:, None])[0], shape.value_noise)
    found = shortfall.measure(weights[:, 1:-1], surprises, residuals, value_noise)
    shape = shortfall.judged(shape, found, units, residuals)
    means, errors = shortfall.mean_and_error(found.by_gradients)
    most = value_noise * shape.gradient_noise
    biases = np.minimum(np.sqrt(np.maximum(means**2 - 2 * errors**2, 0)), most)
    if (loss := shape.rise_from(biases)) <= tolerance:
        return shape
    is_false = shape.is_false | ((_HIGHER_TERMS * found.noise) ** 2 * loss > 4 * tolerance)
    if np.any(is_false):
        slopes, square_errors = shape.slopes, biases**2 + shape.slope_errors**2
        shares = biases**2 / (square_errors + secant_variances + 1e-300)
    else:
        slopes = shape.slopes + np.sign(means) * biases
        square_errors = shape.slope_errors**2 + (biases > 0) * errors**2
        rises, rise_errors = shortfall.mean_and_error(found.by_values)
        secants, secant_variances = secants + rises, secant_variances + rise_errors**2
        shares = square_errors / (square_errors + secant_variances + 1e-300)
    return shape._replace(
        slopes=slopes + shares * (secants - slopes),
        slope_errors=np.sqrt((1 - shares) ** 2 * square_errors + shares**2 * secant_variances),
        bias_loss=loss,
        is_false=is_false,
    )


def _flat(
    directions: np.ndarray, curvatures: np.ndarray, most: np.ndarray, is_constrained: np.ndarray
) -> np.ndarray:
    """The directions in which even the `most` curvature that may be leaves no peak."""
    least_errors = np.abs(directions) / np.sqrt(most + 1e-300)
    at_boundary = (least_errors[is_constrained] > _BOUNDARY_STANDARD_ERROR).any(axis=0)
    inflations = least_errors * np.sqrt(own_precisions(directions, curvatures))[:, None]
    on_ridge = (inflations > _RIDGE_INFLATION).any(axis=0)
    return np.asarray(at_boundary | on_ridge | (np.abs(curvatures) <= ROUNDING * most.max()))


class Survey(NamedTuple):
    """The evaluations so far, and the axes along which to place more.

    Attributes:
        num_earlier: The gradients that the search took before these.
        is_biased: Whether the last fit found that the gradient's zero lies too far from the peak,
            or a third of the recent ones did.
    """

    axes: np.ndarray
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    num_earlier: int = 0
    is_ridge_tested: bool = False
    bias_share: float = 0.0
    is_biased: bool = False

    @classmethod
    def along(cls, axes: np.ndarray, num_earlier: int = 0) -> "Survey":
        return cls(axes, axes[:0], np.zeros(0), axes[:0], num_earlier)

    def with_samples(self, samples: Sequence[Sample]) -> "Survey":
        return self._replace(
            points=np.vstack([self.points, *(sample.point for sample in samples)]),
            values=np.append(self.values, [sample.value for sample in samples]),
            gradients=np.vstack([self.gradients, *(sample.gradient for sample in samples)]),
        )

    def noting_bias(self, shape: Quadratic | None) -> "Survey":
        if shape is None or shape.num_points < _FEWEST_FOR_BIAS:
            return self
        share = self.bias_share + ((shape.bias_loss > 0) - self.bias_share) / _BIAS_MEMORY
        return self._replace(bias_share=share, is_biased=shape.bias_loss > 0 or share > 1 / 3)

    def fit(
        self, center: np.ndarray, is_constrained: np.ndarray, tolerance: float
    ) -> Quadratic | None:
        """The quadratic about `center`, or None if the points near it are too few.

        A bias that would cost more than `tolerance` is mended. None is looked for if that is inf.
        """
        offsets = np.linalg.solve(self.axes, (self.points - center).T).T
        near = np.linalg.norm(offsets, axis=1) <= _REACH
        rows = offsets[near], self.values[near], self.gradients[near] @ self.axes
        is_kept = ~_is_wild(*rows)
        offsets, values, gradients = (column[is_kept] for column in rows)
        features = _features(offsets)
        spare = len(features) - features.shape[1]
        if spare < 1 or np.linalg.matrix_rank(features, tol=0.1) < features.shape[1]:
            return None
        leverage = np.linalg.inv(features.T @ features)
        coefficients = leverage @ features.T @ gradients
        residuals = gradients - features @ coefficients
        noise = residuals.T @ residuals / spare
        curvatures, turn = np.linalg.eigh(_symmetrized(-coefficients[1:-1].T, noise))
        deviations = np.sqrt(np.abs(np.sum(turn * (noise @ turn), axis=0)))
        errors = deviations * np.sqrt(np.sum(turn * (leverage[1:-1, 1:-1] @ turn), axis=0))
        directions, slopes, along = self.axes @ turn, coefficients[0] @ turn, offsets @ turn
        bends = np.abs(coefficients[-1] @ turn) - deviations * np.sqrt(leverage[-1, -1])
        shape = Quadratic(
            directions=directions,
            slopes=slopes,
            slope_errors=deviations * np.sqrt(leverage[0, 0]),
            curvatures=curvatures,
            curvature_errors=errors,
            gradient_noise=np.minimum(replicate_noise(offsets, gradients @ turn), deviations),
            value_noise=float(np.std(values - along @ slopes + along**2 @ curvatures / 2, ddof=1)),
            skew=float(np.max(np.clip(bends / (np.abs(curvatures) + errors + 1e-9), 0, 1))),
            is_flat=_flat(directions, curvatures, np.abs(curvatures) + 2 * errors, is_constrained),
            num_points=len(features),
        )
        if shape.num_points < _FEWEST_FOR_BIAS or np.isinf(tolerance):
            return shape
        units = shortfall.units_at(center, is_constrained)
        return _debiased(shape, along, values, residuals @ turn, units, tolerance)

    def adapted(self, shape: Quadratic, is_constrained: np.ndarray) -> "Survey":
        """With axes of about three times the gradient's noise, in standard errors."""
        size, margin = np.abs(shape.curvatures), 2 * shape.curvature_errors
        noise = shape.gradient_noise / np.sqrt(np.maximum(size, margin) + 1e-300)
        width = min(3 * np.sqrt(np.mean(noise**2)), 1.0)
        if shape.skew > 0:
            width = min(width, np.sqrt(size.mean()) * max(_MOST_SKEW / shape.skew, 0.7))
        width = max(width, 0.2)
        unresolved = np.maximum(width / np.sqrt(size + margin + 1e-300), 1)
        stretch = np.where(size > margin, width / np.sqrt(size + 1e-300), unresolved)
        stretch = np.clip(stretch, 0.1, np.where(shape.is_flat, 1.0, 4.0))
        widest = np.where(is_constrained, _WIDEST_CONSTRAINED_PROBE, np.inf)
        return self._replace(axes=narrowed(shape.directions * stretch, widest))
