"""A quadratic that a regression has fitted to a noisy log-likelihood, with its errors."""

from typing import Any, NamedTuple

import numpy as np

from jsmc.fitting.curvature.protocol import Curvature

ROUNDING = 1e-13


def own_precisions(directions: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Each coordinate's curvature with the others held fixed."""
    return np.abs(curvatures) @ np.linalg.inv(directions) ** 2


def replicate_noise(offsets: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each column's spread at repeated points, which unlike a residual holds no lack of fit."""
    _, groups, counts = np.unique(offsets, axis=0, return_inverse=True, return_counts=True)
    if len(counts) == len(offsets):
        return np.full(columns.shape[1], np.inf)
    groups = groups.ravel()  # NumPy 2.0.0 gives a column
    sums = np.zeros((len(counts), columns.shape[1]))
    np.add.at(sums, groups, columns)
    residuals = columns - (sums / counts[:, None])[groups]
    return np.sqrt(np.sum(residuals**2, axis=0) / (len(offsets) - len(counts)))


def narrowed(axes: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """`axes`, turned and shortened so that none moves a coordinate by more than its `widest`."""
    axes = axes @ np.linalg.svd(axes / widest[:, None])[2].T
    return np.asarray(axes / np.abs(axes / widest[:, None]).max(axis=0, initial=1))


class Quadratic(NamedTuple):
    """The fit along its principal `directions`, which are columns, each one probe long.

    Attributes:
        skew: How much of the curvature is known to change over one probe.
        bias_loss: How much the gradient's zero is expected to miss the peak by.
        is_false: The coordinates in which the filter's noise may have made the peak.
        is_in_doubt: Whether more points could change that verdict.
        may_be_too_narrow: Whether that noise may add much to the curvature.
    """

    directions: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray
    curvatures: np.ndarray
    curvature_errors: np.ndarray
    is_flat: np.ndarray
    num_points: int = 0
    value_noise: float = 0.0
    gradient_noise: Any = None
    skew: float = 0.0
    bias_loss: float = 0.0
    is_false: Any = False
    is_in_doubt: bool = False
    may_be_too_narrow: bool = False

    @property
    def is_peak(self) -> bool:
        """Whether every direction that is not flat is known to curve down."""
        return bool(np.all(self.is_flat | (self.curvatures > 3 * self.curvature_errors)))

    @property
    def _is_idle(self) -> np.ndarray:
        """The coordinates on which the likelihood does not depend at all."""
        falls = own_precisions(self.directions, self.curvatures) * np.sum(
            self.directions**2, axis=1
        )
        return np.asarray(falls < ROUNDING * np.abs(self.curvatures).max())

    def rise_from(self, slopes: np.ndarray) -> float:
        """How much lower than the peak a point with these `slopes` lies."""
        curved = ~self.is_flat
        return float(np.sum(slopes[curved] ** 2 / np.abs(self.curvatures[curved])) / 2)

    @property
    def gain(self) -> float:
        return self.rise_from(self.slopes)

    @property
    def noise_loss(self) -> float:
        """How much a step to the estimated peak is expected to miss it by."""
        return self.rise_from(self.slope_errors)

    def _is_sloped(self, tolerance: float) -> np.ndarray:
        return np.abs(self.slopes) > tolerance / 2 + 3 * self.slope_errors

    def is_settled(self, allowed_gain: float, tolerance: float) -> bool:
        return bool(
            self.num_points >= max(10 * len(self.slopes), 28)
            and self.is_peak
            and not self.is_in_doubt
            and self.gain <= allowed_gain
            and self.noise_loss <= tolerance
            and not (self.is_flat & self._is_sloped(tolerance)).any()
        )

    def newton_step(
        self, radius: float, tolerance: float, is_constrained: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """The step, and whether `radius` cut it short. No logarithm moves by more than one."""
        floor = np.maximum(2 * self.curvature_errors, 1e-12)
        lengths = self.slopes / np.maximum(np.abs(self.curvatures), floor)
        lengths[self.is_flat & ~self._is_sloped(tolerance)] = 0
        cut = max(float(np.linalg.norm(lengths)) / radius, 1.0)
        step = self.directions @ lengths / cut * ~self._is_idle
        return step / np.abs(step[is_constrained]).max(initial=1.0), cut > 1

    def curvature(self) -> Curvature:
        """Of a peak. A coordinate that a flat direction moves is unknown."""
        curved, flat = self.directions[:, ~self.is_flat], self.directions[:, self.is_flat]
        precisions = own_precisions(self.directions, self.curvatures * ~self.is_flat)
        shifts = np.abs(flat) * np.sqrt(precisions)[:, None]
        on_ridge = (shifts > 0.3 * shifts.max(axis=0)) & (
            shifts > 1e-4 + 10 * np.sqrt(np.abs(self.curvatures[self.is_flat]))
        )
        is_unknown = np.sum(flat**2, axis=1) > np.sum(curved**2, axis=1) / 4
        ratios = self.curvature_errors[~self.is_flat] / self.curvatures[~self.is_flat]
        return Curvature(
            axes=curved / np.sqrt(self.curvatures[~self.is_flat]),
            is_unknown=is_unknown | on_ridge.any(axis=1) | self._is_idle,
            is_flat=bool(self.is_flat.any()),
            relative_error=float(np.sqrt(np.mean(ratios**2)) / 2) if len(ratios) else 0.0,
            is_false=self.is_false,
            may_be_too_narrow=self.may_be_too_narrow,
        )
