"""An evolution strategy on the likelihood's values (CMA-ES; Hansen and Ostermeier 2001).

It learns the direction of a ridge, along which iterated filtering drifts or stalls. It reads only
ranks, so a filter that is lost costs it nothing.
"""

from collections.abc import Callable, Iterator

import numpy as np

# Generations are judged this many at a time.
_WINDOW, _MOST_WINDOWS = 8, 15
# Without noise, ever smaller gains would never end.
_LEAST_GAIN = 1e-3


def evolve(
    values_at: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    spread: np.ndarray,
    seed: int,
    patience: int,
) -> Iterator[np.ndarray]:
    """The mean point of each few generations, until `patience` of those in a row gain nothing.

    `values_at` gives a noisy log-likelihood for each row of points, and `spread` is that of the
    first generation.
    """
    # Twice the usual population, as the values are noisy.
    count = 2 * (4 + int(3 * np.log(len(start))))
    import cmaes  # which takes as long to import as JAX does

    strategy = cmaes.CMA(np.zeros(len(start)), 1.0, seed=seed, population_size=count)
    earlier, num_stalls = None, 0
    for _ in range(_MOST_WINDOWS):
        means, heights = [], []
        for _ in range(_WINDOW):
            offsets = np.array([strategy.ask() for _ in range(count)])
            values = values_at(start + spread * offsets)
            values = np.where(values < np.inf, values, -np.inf)
            strategy.tell(list(zip(offsets, -values, strict=True)))
            means.append(start + spread * strategy.mean)
            heights.append(np.quantile(values, 0.75, method="higher"))
        yield np.mean(means[_WINDOW // 2 :], axis=0)
        num_stalls = 0 if earlier is None or _gains(earlier, heights) else num_stalls + 1
        if not np.isfinite(heights[-1]) or num_stalls == patience:
            return
        earlier = heights


def _gains(earlier: list[float], later: list[float]) -> bool:
    """Whether a later generation beats an earlier one in at least seven pairs of ten."""
    return bool(np.greater.outer(later, np.add(earlier, _LEAST_GAIN)).mean() >= 0.7)
