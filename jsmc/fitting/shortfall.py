"""How a filter's noise moves the peak of its log-likelihood.

The estimate of the likelihood is unbiased, so its logarithm falls short by about half its
variance. That shortfall changes with the parameters. Its slope biases the gradient, by about the
gradient's covariance with the log-likelihood. And as a noise in the model shrinks to zero the
shortfall grows without limit, which makes a peak where the likelihood itself only levels off.
"""

from typing import NamedTuple

import numpy as np

# These limits were set on local-level models, against the Kalman filter: benchmarks/fitting.py.
# At a false peak the shortfall makes about a third of the curvature, whatever the particles.
_MOST_SHARE_NEAR_AN_EDGE = 0.12
_MOST_SHARE = 0.65
# False peaks have at least this relative standard error, its product with the log-likelihood's
# noise, and this noise in the gradient, in standard errors.
_LEAST_RELATIVE_ERROR, _LEAST_PRODUCT, _LEAST_GRADIENT_NOISE = 0.4, 0.3, 0.6
_ENOUGH_TO_DECIDE = 400
# Above this, differences of likelihoods tell their own bias too roughly to clear a wide peak.
_NOISE_THAT_BLINDS_DIFFERENCES = 0.8
_NARROWING_NOISE = 0.55
# Below this, lack of fit outweighs the noise, and a false peak would be too wide to pass for one.
_NEGLIGIBLE_NOISE = 0.1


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

    def along(self, directions: np.ndarray) -> "Shortfall":
        return Shortfall(self.by_gradients @ directions, self.by_values @ directions, self.noise)

    def judge(self, relative_errors: np.ndarray, gradient_noise: np.ndarray) -> tuple[bool, bool]:
        """Whether the shortfall makes the peak, and whether more points could change that answer.

        Each direction moves one coordinate by its standard error. Along it a shortfall b is about
        exponential, so its curvature, which is then its share of the whole, is b'^2 / b.
        `gradient_noise` is inf where the gradients are differences.
        """
        if self.noise < _NEGLIGIBLE_NOISE:
            return False, False
        bias, error = mean_and_error(self.by_gradients)
        slope, slope_error = mean_and_error(self.by_values)
        slope = np.minimum(np.abs(bias), np.abs(slope) + 2 * slope_error)
        root_size = self.noise / np.sqrt(2)
        root_share, error = np.sqrt(np.abs(bias) * slope) / root_size, error / root_size
        is_near_an_edge = (
            (relative_errors > _LEAST_RELATIVE_ERROR)
            & (relative_errors * self.noise > _LEAST_PRODUCT)
            & (gradient_noise > _LEAST_GRADIENT_NOISE)
        )
        excess = root_share - np.sqrt(_MOST_SHARE_NEAR_AN_EDGE)
        is_false = np.where(is_near_an_edge, excess > 0, root_share - error > np.sqrt(_MOST_SHARE))
        if np.isinf(gradient_noise).all() and self.noise > _NOISE_THAT_BLINDS_DIFFERENCES:
            is_false |= relative_errors * self.noise > _LEAST_RELATIVE_ERROR
        is_open = is_near_an_edge & (np.abs(excess) < 1.5 * error)
        is_decided = len(self.by_values) >= _ENOUGH_TO_DECIDE or (is_false & ~is_open).any()
        return bool(is_false.any()), bool(is_open.any() and not is_decided)

    def may_narrow(self, gradient_noise: np.ndarray) -> bool:
        """Whether the shortfall may add enough curvature to spoil the standard errors."""
        return bool(self.noise > _NARROWING_NOISE and gradient_noise.max() > _LEAST_GRADIENT_NOISE)


def mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(axis=0), samples.std(axis=0) / np.sqrt(len(samples))


def measure(
    weights: np.ndarray, surprises: np.ndarray, residuals: np.ndarray, noise: float, count: int
) -> Shortfall:
    """The shortfall, from what a quadratic leaves of the values and of the gradients.

    Args:
        weights: Those of the points in a regression's slopes, with a column for each slope.
        noise: That of the values at repeated points, which holds no lack of fit.
        count: How many filters each value averages. If more than one, the gradients are their
            differences.
    """
    squares = surprises**2 - np.mean(surprises**2)
    return Shortfall(
        by_gradients=max(count / 2, 1) * surprises[:, None] * residuals,
        by_values=count / 2 * len(squares) * squares[:, None] * weights,
        noise=noise * np.sqrt(count),
    )


def may_make_a_peak(relative_errors: np.ndarray, noise: float) -> bool:
    """The verdict from the filter's noise alone, for when minibatches hide the bias."""
    is_wide = relative_errors > _LEAST_RELATIVE_ERROR
    return bool(np.any(is_wide & (relative_errors * noise > 1.5 * _LEAST_PRODUCT)))


def is_too_quiet(relative_errors: np.ndarray, noise: float) -> bool:
    """Whether a filter with this `noise`, from only a few runs, cannot have made the peak."""
    return bool(noise < _NARROWING_NOISE and np.all(relative_errors * noise < _LEAST_PRODUCT / 1.5))


def biases_a_walk(values: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether gradients along a settled path covary with a noisy log-likelihood.

    With no curvature to weigh the bias by, any that is seen counts. Differences remove the drift.
    """
    changes = np.diff(values)
    bias, error = mean_and_error(changes[:, None] * np.diff(gradients, axis=0))
    least = 2.5 + np.sqrt(2 * np.log(gradients.shape[1]))
    return bool(changes.var() / 2 > 1 and (np.abs(bias) > least * error).any())
