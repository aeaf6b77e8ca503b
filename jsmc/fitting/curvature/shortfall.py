"""How a filter's noise moves the peak of its log-likelihood.

The estimate of the likelihood is unbiased, so its logarithm falls short by about half its
variance. That shortfall changes with the parameters. Its slope biases the gradient, by about the
gradient's covariance with the log-likelihood. And as a noise in the model shrinks to zero the
shortfall grows without limit, which makes a peak where the likelihood itself only levels off.
"""

from typing import NamedTuple

import numpy as np

from jsmc.fitting.curvature.protocol import Curvature
from jsmc.fitting.curvature.quadratic import Quadratic
from jsmc.fitting.searches.protocol import Asking, Task

# These limits were set on local-level models, against the Kalman filter: benchmarks/fitting.py.
# At a false peak the shortfall makes about a third of the curvature, whatever the particles.
_MOST_SHARE_NEAR_AN_EDGE = 0.12
_MOST_SHARE = 0.65
# False peaks have at least this relative standard error, its product with the log-likelihood's
# noise, and this noise in the gradient, in standard errors.
_LEAST_RELATIVE_ERROR, _LEAST_PRODUCT, _LEAST_GRADIENT_NOISE = 0.4, 0.3, 0.6
_ENOUGH_TO_DECIDE = 400
# Above this noise, the shortfall may add enough curvature to spoil the standard errors.
_NARROWING_NOISE = 0.55
# Below this, lack of fit outweighs the noise, and a false peak would be too wide to pass for one.
_NEGLIGIBLE_NOISE = 0.1
# Above this, values tell their own shortfall too roughly to clear a wide peak.
_NOISE_THAT_BLINDS_VALUES = 0.8
# In standard errors. So many filters tell the rate at which the shortfall grows to about 0.07.
_REACH, _FILTERS_ON_EACH_SIDE = 2.5, 30
# An unconstrained value beyond this is not a logarithm.
_LARGEST_LOGARITHM = 20.0


class Shortfall(NamedTuple):
    """Samples, one row for each evaluation, whose means are slopes along some directions.

    Attributes:
        by_gradients: For the gradient's bias.
        by_values: For the shortfall's own slope, from how the values' spread changes.
        noise: The standard deviation of one filter's log-likelihood.
    """

    by_gradients: np.ndarray
    by_values: np.ndarray
    noise: float


def mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(axis=0), samples.std(axis=0) / np.sqrt(len(samples))


def units_at(center: np.ndarray, is_constrained: np.ndarray) -> np.ndarray:
    """What a standard error is relative to. A free value may be a logarithm or not."""
    sizes = np.abs(center) + 1e-300
    units = np.where(sizes > _LARGEST_LOGARITHM, sizes, np.minimum(sizes, 1))
    return np.where(is_constrained, 1.0, units)


def measure(
    weights: np.ndarray, surprises: np.ndarray, residuals: np.ndarray, noise: float
) -> Shortfall:
    """The shortfall, from what a quadratic leaves of the values and of the gradients.

    Args:
        weights: Those of the points in a regression's slopes, with a column for each slope.
        noise: That of the values at repeated points, which holds no lack of fit.
    """
    squares = surprises**2 - np.mean(surprises**2)
    by_values = len(squares) / 2 * squares[:, None] * weights
    return Shortfall(surprises[:, None] * residuals, by_values, noise)


def may_make_a_peak(relative_errors: np.ndarray, noise: float) -> np.ndarray:
    """The coordinates that are wide enough, for a filter of this `noise`, to peak falsely."""
    return (relative_errors > _LEAST_RELATIVE_ERROR) & (relative_errors * noise > _LEAST_PRODUCT)


def judged(
    shape: Quadratic, found: Shortfall, units: np.ndarray, residuals: np.ndarray
) -> Quadratic:
    """`shape`, with the verdict on whether the shortfall makes its peak.

    Each coordinate is followed along its profile, for one standard error. There a shortfall b is
    about exponential, so its curvature, which is then its share of the whole, is b'^2 / b.
    """
    if found.noise < _NEGLIGIBLE_NOISE:
        return shape
    scales = ~shape.is_flat / np.sqrt(np.abs(shape.curvatures) + 1e-300)
    errors = np.linalg.norm(shape.directions * scales, axis=1)
    profiles = (shape.directions * scales**2).T / (errors + 1e-300)
    is_noisy = (residuals @ profiles).std(axis=0) > _LEAST_GRADIENT_NOISE
    bias, error = mean_and_error(found.by_gradients @ profiles)
    slope, slope_error = mean_and_error(found.by_values @ profiles)
    slope = np.minimum(np.abs(bias), np.abs(slope) + 2 * slope_error)
    root_size = found.noise / np.sqrt(2)
    root_share, error = np.sqrt(np.abs(bias) * slope) / root_size, error / root_size
    is_near_an_edge = may_make_a_peak(errors / units, found.noise) & is_noisy
    excess = root_share - np.sqrt(_MOST_SHARE_NEAR_AN_EDGE)
    is_false = np.where(is_near_an_edge, excess > 0, root_share - error > np.sqrt(_MOST_SHARE))
    is_open = is_near_an_edge & (np.abs(excess) < 1.5 * error)
    is_decided = len(residuals) >= _ENOUGH_TO_DECIDE or (is_false & ~is_open).any()
    return shape._replace(
        is_false=is_false,
        is_in_doubt=bool(is_open.any() and not is_decided),
        may_be_too_narrow=bool(found.noise > _NARROWING_NOISE and is_noisy.any()),
    )


def judged_by_values(
    task: Task, center: np.ndarray, peak: Curvature, noise: float
) -> Asking[Curvature]:
    """As `judged`, but the shortfall is measured on each side of a coordinate that it could move.

    A response surface's points spread wider than a survey's, so a wall of noise pushes its peak
    farther off, and makes it up to 1.5 times narrower. The measurements must reach that wall.
    """
    errors = np.linalg.norm(peak.axes, axis=1)
    is_wide = errors / units_at(center, task.is_constrained) * noise > _LEAST_PRODUCT / 2
    is_false = may_make_a_peak(1.5 * errors, noise / 1.5) & (noise > _NOISE_THAT_BLINDS_VALUES)
    is_false &= task.is_constrained & ~peak.is_unknown
    # Straight steps would leave a bent ridge, and meet a noise that the peak does not have.
    for index in np.flatnonzero(
        is_wide & ~is_false & ~peak.is_unknown & (noise > _NEGLIGIBLE_NOISE and not peak.is_bent)
    ):
        step = _REACH * peak.axes @ peak.axes[index] / errors[index]
        values = yield from task.values(center + np.outer([1, -1] * _FILTERS_ON_EACH_SIDE, step))
        with np.errstate(all="ignore"):
            rate = np.log(values[::2].var() / values[1::2].var()) / (2 * _REACH)
        is_false[index] = not noise**2 / 2 * rate**2 < _MOST_SHARE_NEAR_AN_EDGE
    return peak._replace(is_false=is_false, may_be_too_narrow=noise > _NARROWING_NOISE)


def biases_a_walk(values: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether gradients along a settled path covary with a noisy log-likelihood.

    With no curvature to weigh the bias by, any that is seen counts. Differences remove the drift.
    """
    changes = np.diff(values)
    bias, error = mean_and_error(changes[:, None] * np.diff(gradients, axis=0))
    least = 2.5 + np.sqrt(2 * np.log(gradients.shape[1]))
    return bool(changes.var() / 2 > 1 and (np.abs(bias) > least * error).any())
