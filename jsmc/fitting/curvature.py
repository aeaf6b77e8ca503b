"""The log-likelihood's local shape, from noisy gradients at points around a center.

A regression of gradients on positions gives slope and curvature, with their errors. The
points are placed along axes that adapt until each is a like fraction of a standard error,
which makes all of this free of the parameters' scales and correlations.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

# Constrained parameters have logarithmic coordinates, in which these sizes mean something.
_WIDEST_CONSTRAINED_PROBE = 0.5
_BOUNDARY_STANDARD_ERROR = 4.0
# A standard error this many times what it would be with the others known marks a ridge.
_RIDGE_INFLATION = 1000.0
# Points farther than this many probes from the center are left out of the regression.
_REACH = 2.0
_ROUNDING = 1e-13
# Probes over which the curvature changes by more than this share would bias it.
_MOST_SKEW = 0.1
# Fewer points than this tell neither a covariance nor its error.
FEWEST_FOR_BIAS = 28


def _own_precisions(directions: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Each coordinate's curvature with the others held fixed."""
    return np.abs(curvatures) @ np.linalg.inv(directions) ** 2


class Quadratic(NamedTuple):
    """The fit along its principal `directions`, which are columns, each one probe long."""

    directions: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray
    curvatures: np.ndarray
    curvature_errors: np.ndarray
    gradient_noise: np.ndarray
    value_noise: float
    skew: float  # how much of the curvature is known to change over one probe
    is_flat: np.ndarray
    num_points: int
    bias_loss: float = 0.0  # how much the gradient's zero is expected to miss the peak by

    @property
    def is_peak(self) -> bool:
        """Whether every direction that is not flat is known to curve down."""
        return bool(np.all(self.is_flat | (self.curvatures > 3 * self.curvature_errors)))

    @property
    def _is_idle(self) -> np.ndarray:
        """The coordinates on which the likelihood does not depend at all."""
        precisions = _own_precisions(self.directions, self.curvatures)
        return (
            precisions * np.sum(self.directions**2, axis=1)
            < _ROUNDING * np.abs(self.curvatures).max()
        )

    def _weighed(self, slopes: np.ndarray) -> float:
        curved = ~self.is_flat
        return float(np.sum(slopes[curved] ** 2 / np.abs(self.curvatures[curved])) / 2)

    @property
    def gain(self) -> float:
        """How much higher the peak lies than the center."""
        return self._weighed(self.slopes)

    @property
    def noise_loss(self) -> float:
        """How much a step to the estimated peak is expected to miss it by."""
        return self._weighed(self.slope_errors)

    @property
    def relative_error(self) -> float:
        """That of the standard errors."""
        ratios = self.curvature_errors[~self.is_flat] / np.abs(self.curvatures[~self.is_flat])
        return float(np.sqrt(np.mean(ratios**2)) / 2) if len(ratios) else 0.0

    def newton_step(self, radius: float, tolerance: float) -> tuple[np.ndarray, bool]:
        """The step, and whether `radius` cut it short."""
        floor = np.maximum(2 * self.curvature_errors, 1e-12)
        lengths = self.slopes / np.maximum(np.abs(self.curvatures), floor)
        lengths[self.is_flat & ~self.is_sloped(tolerance)] = 0
        cut = max(float(np.linalg.norm(lengths)) / radius, 1.0)
        return self.directions @ lengths / cut * ~self._is_idle, cut > 1

    def is_sloped(self, tolerance: float) -> np.ndarray:
        return np.abs(self.slopes) > tolerance / 2 + 3 * self.slope_errors

    def covariance(self) -> np.ndarray:
        """The inverse curvature, with NaN for each coordinate that a flat direction moves."""
        curved, flat = self.directions[:, ~self.is_flat], self.directions[:, self.is_flat]
        covariance = (curved / self.curvatures[~self.is_flat]) @ curved.T
        precisions = _own_precisions(self.directions, self.curvatures * ~self.is_flat)
        shifts = np.abs(flat) * np.sqrt(precisions)[:, None]
        on_ridge = (shifts > 0.3 * shifts.max(axis=0)) & (
            shifts > 1e-4 + 10 * np.sqrt(np.abs(self.curvatures[self.is_flat]))
        )
        unknown = np.sum(flat**2, axis=1) > np.sum(curved**2, axis=1) / 4
        unknown |= on_ridge.any(axis=1) | self._is_idle
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance


def _symmetrized(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each mixed derivative is measured twice; trust the less noisy measurement more."""
    variances, basis = np.linalg.eigh(noise)
    variances = np.maximum(variances, 1e-12 * variances.max() + 1e-300)
    turned = basis.T @ matrix @ basis
    weighted = turned * (variances / np.add.outer(variances, variances))
    return basis @ (weighted + weighted.T) @ basis.T


def _replicate_noise(offsets: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The spread at repeated points, which unlike a residual holds no lack of fit."""
    _, groups, counts = np.unique(offsets, axis=0, return_inverse=True, return_counts=True)
    if len(counts) == len(offsets):
        return np.full(gradients.shape[1], np.inf)
    sums = np.zeros((len(counts), gradients.shape[1]))
    np.add.at(sums, groups, gradients)
    residuals = gradients - (sums / counts[:, None])[groups]
    return np.sqrt(np.sum(residuals**2, axis=0) / (len(offsets) - len(counts)))


def _features(offsets: np.ndarray) -> np.ndarray:
    """A constant, the offsets, and a last one for the higher terms, which would bias the slope."""
    return np.column_stack([np.ones(len(offsets)), offsets, np.sum(offsets**2, axis=1)])


def _checked_by_values(
    shape: Quadratic, along: np.ndarray, values: np.ndarray, residuals: np.ndarray
) -> Quadratic:
    """`shape`, with its slopes drawn towards those of the values as far as they may be biased.

    A filter's gradient is unbiased only when weighted by its likelihood. So its bias is about
    its covariance with the log-likelihood, which is too noisy to subtract but gives the size.
    """
    features = _features(along)
    leverage, spare = np.linalg.inv(features.T @ features), len(features) - features.shape[1]
    heights = values + along**2 @ shape.curvatures / 2
    coefficients = leverage @ features.T @ heights
    surprises = heights - features @ coefficients
    secants = coefficients[1:-1]
    secant_variances = surprises @ surprises / spare * np.diagonal(leverage)[1:-1]
    products = surprises[:, None] * residuals
    squares = np.maximum(products.mean(axis=0) ** 2 - 2 * products.var(axis=0) / spare, 0)
    # Lack of fit also makes residuals covary, but only noise shows at repeated points.
    value_noise = min(_replicate_noise(along, values[:, None])[0], shape.value_noise)
    biases = np.minimum(np.sqrt(squares), value_noise * shape.gradient_noise)
    square_errors = biases**2 + shape.slope_errors**2
    shares = biases**2 / (square_errors + secant_variances + 1e-300)
    return shape._replace(
        slopes=shape.slopes + shares * (secants - shape.slopes),
        slope_errors=np.sqrt((1 - shares) ** 2 * square_errors + shares**2 * secant_variances),
        bias_loss=shape._weighed(biases),
    )


@dataclasses.dataclass
class Survey:
    """The evaluations so far, and the axes along which to place more."""

    axes: np.ndarray
    is_constrained: np.ndarray
    points: list[np.ndarray] = dataclasses.field(default_factory=list)
    values: list[float] = dataclasses.field(default_factory=list)
    gradients: list[np.ndarray] = dataclasses.field(default_factory=list)

    def design(self, center: np.ndarray) -> np.ndarray:
        return center + np.concatenate([self.axes.T, -self.axes.T])

    def add(self, points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> None:
        self.points.extend(points)
        self.values.extend(values)
        self.gradients.extend(gradients)

    def fit(self, center: np.ndarray, harmless_bias_loss: float) -> Quadratic | None:
        """The quadratic about `center`, or None if the points near it are too few."""
        if not self.points:
            return None
        offsets = np.linalg.solve(self.axes, (np.array(self.points) - center).T).T
        near = np.linalg.norm(offsets, axis=1) <= _REACH
        offsets, values = offsets[near], np.array(self.values)[near]
        gradients = np.array(self.gradients)[near] @ self.axes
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
            gradient_noise=np.minimum(_replicate_noise(offsets, gradients @ turn), deviations),
            value_noise=float(np.std(values - along @ slopes + along**2 @ curvatures / 2, ddof=1)),
            skew=float(np.max(np.clip(bends / (np.abs(curvatures) + errors + 1e-9), 0, 1))),
            is_flat=self._flat(directions, curvatures, np.abs(curvatures) + 2 * errors),
            num_points=len(features),
        )
        if shape.num_points < FEWEST_FOR_BIAS:
            return shape
        checked = _checked_by_values(shape, along, values, residuals @ turn)
        return checked if checked.bias_loss > harmless_bias_loss else shape

    def _flat(self, directions: np.ndarray, curvatures: np.ndarray, most: np.ndarray) -> np.ndarray:
        least_errors = np.abs(directions) / np.sqrt(most + 1e-300)
        at_boundary = (least_errors[self.is_constrained] > _BOUNDARY_STANDARD_ERROR).any(axis=0)
        own_precisions = _own_precisions(directions, curvatures)
        on_ridge = (least_errors * np.sqrt(own_precisions)[:, None] > _RIDGE_INFLATION).any(axis=0)
        return at_boundary | on_ridge | (np.abs(curvatures) <= _ROUNDING * most.max())

    def adapt(self, shape: Quadratic) -> None:
        """Set the axes to about three times the gradient's noise, in standard errors."""
        size, margin = np.abs(shape.curvatures), 2 * shape.curvature_errors
        noise = shape.gradient_noise / np.sqrt(np.maximum(size, margin) + 1e-300)
        width = min(3 * np.sqrt(np.mean(noise**2)), 1.0)
        if shape.skew > 0:
            width = min(width, np.sqrt(size.mean()) * max(_MOST_SKEW / shape.skew, 0.7))
        width = max(width, 0.2)
        unresolved = np.maximum(width / np.sqrt(size + margin + 1e-300), 1)
        stretch = np.where(size > margin, width / np.sqrt(size + 1e-300), unresolved)
        stretch = np.clip(stretch, 0.1, np.where(shape.is_flat, 1.0, 4.0))
        axes = shape.directions * stretch
        if self.is_constrained.any():
            axes = axes @ np.linalg.svd(axes[self.is_constrained])[2].T
            reach = np.abs(axes[self.is_constrained]).max(axis=0)
            axes = axes / np.maximum(reach / _WIDEST_CONSTRAINED_PROBE, 1)
        self.axes = axes
