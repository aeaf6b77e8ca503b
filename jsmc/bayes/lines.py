"""Looking along one parameter for a narrow mode, such as a frequency has."""

import numpy as np

# Points on a line: to see whether it has several peaks, and then to find the highest, by a cheap
# likelihood and by a filter.
FEW_POINTS, MANY_POINTS, MANY_FILTERS = 24, 4096, 512
# A peak stands this far above both its neighbours. A search is made so many times at most.
CLEAR_RISE, MOST_SEARCHES = 3.0, 3


def across(prior_draws: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Values for each column, which are evenly spread over its prior."""
    ranks = (np.arange(count) + rng.uniform()) / count
    return np.asarray(np.quantile(np.asarray(prior_draws, float), ranks, axis=0))


def has_several_peaks(heights: np.ndarray) -> np.ndarray:
    """Along the first axis. A height that is not finite counts as unknown."""
    with np.errstate(invalid="ignore"):
        rises = np.diff(np.where(np.isfinite(heights), heights, np.nan), axis=0)
    return np.asarray(((rises[:-1] > CLEAR_RISE) & (rises[1:] < -CLEAR_RISE)).sum(axis=0) > 1)
