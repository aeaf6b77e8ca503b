"""The shape of a peak, in the one form that every way of measuring it gives."""

from typing import Any, NamedTuple

import numpy as np

# On a ridge, a variance is this many times what it would be with the other coordinates known.
RIDGE_INFLATION = 5.0


class Curvature(NamedTuple):
    """What was measured about a point that was shown to be a maximum, or seemed one.

    Attributes:
        axes: Independent directions in which it curves down, as columns one standard error long.
        is_unknown: The coordinates that some other direction moves.
        is_flat: Whether such a direction may be level both ways, and so lead to no boundary.
        margins: For each coordinate that falls on one side only, the step to where it does.
        relative_error: The Monte Carlo error of the standard errors.
        is_false: The coordinates in which the filter's noise may have made the peak.
        may_be_too_narrow: Whether that noise may add much to the curvature.
        is_bent: Whether the peak lies on a ridge that was seen to bend.
    """

    axes: np.ndarray
    is_unknown: np.ndarray
    is_flat: bool
    margins: Any = 0.0
    relative_error: float = 0.0
    is_false: Any = False
    may_be_too_narrow: bool = False
    is_bent: bool = False

    def covariance(self) -> np.ndarray:
        """NaN where it is unknown. A false peak stands for a bound, so the rest take it as held."""
        held = self.axes[self.is_false & ~self.is_unknown]
        axes = self.axes - self.axes @ np.linalg.pinv(held) @ held if len(held) else self.axes
        covariance, lacking = axes @ axes.T, self.is_unknown | self.is_false
        covariance[lacking] = covariance[:, lacking] = np.nan
        return np.asarray(covariance)

    def inflations(self) -> np.ndarray:
        """How many times each variance is what it would be with the other coordinates known."""
        covariance = self.covariance()
        errors = np.sqrt(np.diagonal(covariance))
        known, found = np.flatnonzero(errors > 0), np.zeros(len(errors))
        correlations = covariance[np.ix_(known, known)] / np.outer(errors[known], errors[known])
        found[known] = np.diagonal(np.linalg.pinv(correlations))
        return found
