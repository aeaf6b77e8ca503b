"""The log-likelihood's local shape, from noisy gradients at points around a center.

A regression of gradients on positions gives slope and curvature, with their errors. The
points are placed along axes that adapt until each is a like fraction of a standard error,
which makes all of this free of the parameters' scales and correlations.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsmc.fitting import shortfall

# Constrained parameters have logarithmic coordinates, in which these sizes mean something.
_WIDEST_CONSTRAINED_PROBE = 0.5
_BOUNDARY_STANDARD_ERROR = 4.0
# A standard error this many times what it would be with the others known marks a ridge.
_RIDGE_INFLATION = 1000.0
# Points farther than this many probes from the center are left out of the regression.
_REACH = 2.0
_ROUNDING = 1e-13
# As multiples of the median residual: 5 and 8 standard deviations of a normal.
_WILD_VALUE, _WILD_GRADIENT = 7.5, 12.0
# Probes over which the curvature changes by more than this share would bias it.
_MOST_SKEW = 0.1
# Fewer points than this tell neither a covariance nor its error.
FEWEST_FOR_BIAS = 28
# A covariance is the first term of the bias. The rest is about this share of it, for each unit of
# noise in the log-likelihood.
_HIGHER_TERMS = 0.2
# An unconstrained value beyond this is not a logarithm.
_LARGEST_LOGARITHM = 20.0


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
    is_false: bool = False  # whether the filter's noise may have made the peak, or moved it far
    is_in_doubt: bool = False  # whether more points could change that verdict
    may_be_too_narrow: bool = False  # whether that noise may add much to the curvature
    is_bent: bool = False  # whether the peak lies on a ridge that was seen to bend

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


def inflations(covariance: np.ndarray) -> np.ndarray:
    """How many times each variance is what it would be with the other coordinates known."""
    return np.asarray(np.diagonal(covariance) * np.diagonal(np.linalg.inv(covariance)))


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
    groups = groups.ravel()  # NumPy 2.0.0 gives a column
    sums = np.zeros((len(counts), gradients.shape[1]))
    np.add.at(sums, groups, gradients)
    residuals = gradients - (sums / counts[:, None])[groups]
    return np.sqrt(np.sum(residuals**2, axis=0) / (len(offsets) - len(counts)))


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


def _judged(
    shape: Quadratic, found: shortfall.Shortfall, units: np.ndarray, residuals: np.ndarray | None
) -> Quadratic:
    """`shape`, with the verdict on whether `found` makes its peak."""
    scales = ~shape.is_flat / np.sqrt(np.abs(shape.curvatures) + 1e-300)
    errors = np.linalg.norm(shape.directions * scales, axis=1)
    profiles = (shape.directions * scales**2).T / (errors + 1e-300)
    noise = np.full(len(errors), np.inf) if residuals is None else (residuals @ profiles).std(0)
    is_false, is_in_doubt = found.along(profiles).judge(errors / units, noise)
    return shape._replace(
        is_false=is_false, is_in_doubt=is_in_doubt, may_be_too_narrow=found.may_narrow(noise)
    )


def _debiased(
    shape: Quadratic,
    along: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    units: np.ndarray,
    tolerance: float,
    num_averaged: int,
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
    value_noise = min(_replicate_noise(along, values[:, None])[0], shape.value_noise)
    found = shortfall.measure(weights[:, 1:-1], surprises, residuals, value_noise, num_averaged)
    shape = _judged(shape, found, units, residuals if num_averaged == 1 else None)
    means, errors = shortfall.mean_and_error(found.by_gradients)
    most = max(num_averaged / 2, 1) * value_noise * shape.gradient_noise
    biases = np.minimum(np.sqrt(np.maximum(means**2 - 2 * errors**2, 0)), most)
    if (loss := shape._weighed(biases)) <= tolerance:
        return shape
    is_false = shape.is_false or (_HIGHER_TERMS * found.noise) ** 2 * loss > 4 * tolerance
    if is_false:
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

    def fit(self, center: np.ndarray, tolerance: float, num_averaged: int = 1) -> Quadratic | None:
        """The quadratic about `center`, or None if the points near it are too few.

        A bias that would cost more than `tolerance` is mended. None is looked for if that is inf.
        """
        if not self.points:
            return None
        offsets = np.linalg.solve(self.axes, (np.array(self.points) - center).T).T
        near = np.linalg.norm(offsets, axis=1) <= _REACH
        rows = (
            offsets[near],
            np.array(self.values)[near],
            np.array(self.gradients)[near] @ self.axes,
        )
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
            gradient_noise=np.minimum(_replicate_noise(offsets, gradients @ turn), deviations),
            value_noise=float(np.std(values - along @ slopes + along**2 @ curvatures / 2, ddof=1)),
            skew=float(np.max(np.clip(bends / (np.abs(curvatures) + errors + 1e-9), 0, 1))),
            is_flat=self._flat(directions, curvatures, np.abs(curvatures) + 2 * errors),
            num_points=len(features),
        )
        if shape.num_points < FEWEST_FOR_BIAS or np.isinf(tolerance):
            return shape
        units = self.units(center)
        return _debiased(shape, along, values, residuals @ turn, units, tolerance, num_averaged)

    def units(self, center: np.ndarray) -> np.ndarray:
        """What a standard error is relative to. A free value may be a logarithm or not."""
        sizes = np.abs(center) + 1e-300
        units = np.where(sizes > _LARGEST_LOGARITHM, sizes, np.minimum(sizes, 1))
        return np.where(self.is_constrained, 1.0, units)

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
