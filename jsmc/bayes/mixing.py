"""Whether chains have mixed (Vehtari, Gelman, Simpson, Carpenter and Buerkner 2021).

Draws have the chain on their first axis, the draw on their second, and components after that.
"""

import numpy as np

MOST_R_HAT = 1.1
FEWEST_EFFECTIVE_DRAWS = 40
# What a sampler that tunes itself is held to.
GOOD_R_HAT, GOOD_EFFECTIVE_DRAWS = 1.02, 100
_VALLEY, _FEWEST_FOR_MODES = 10, 1000


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy import special, stats  # slow to import

    pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
    ranks = stats.rankdata(pooled, axis=0).reshape(draws.shape)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (len(pooled) + 1 / 4)))


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and an estimate of the whole that counts their disagreement."""
    within = chains.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(axis=0, ddof=1)


@np.errstate(divide="ignore", invalid="ignore")
def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of the split R-hats of the ranks, and of the ranked distances to the median.

    It is NaN for a constant, and with fewer than four draws.
    """
    if draws.shape[1] < 4:
        return np.full(draws.shape[2:], np.nan)
    halves = _halves(draws)
    distances = np.abs(halves - np.median(halves, axis=(0, 1)))
    (bulk, whole_bulk), (tail, whole_tail) = (
        _variances(_normal_scores(values)) for values in (halves, distances)
    )
    return np.asarray(np.sqrt(np.fmax(whole_bulk / bulk, whole_tail / tail)))


@np.errstate(divide="ignore", invalid="ignore")
def effective_draws(draws: np.ndarray) -> np.ndarray:
    """The ranks' effective sample size, by Geyer's initial monotone sequence."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[2:], np.nan)
    chains = _normal_scores(_halves(draws))
    (within, whole), length = _variances(chains), chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=1).mean(axis=0) / length
    correlations = 1 - (within - covariances[: length // 2 * 2]) / whole
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2])
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=0) - 1, 0.1)
    return np.asarray(len(chains) * length / time)


def is_unmixed(draws: np.ndarray) -> np.ndarray:
    """For each component; false for a constant, such as the diagonal of a correlation matrix."""
    return (r_hat(draws) > MOST_R_HAT) | (effective_draws(draws) < FEWEST_EFFECTIVE_DRAWS)


def summary(draws: np.ndarray) -> dict[str, float]:
    """Of one component."""
    levels = np.quantile(draws, [0.025, 0.5, 0.975, 0.05, 0.95]).tolist()
    return {
        "mean": float(draws.mean(dtype=float)),
        "sd": float(draws.std(dtype=float)),
        **dict(zip(("2.5%", "50%", "97.5%"), levels, strict=False)),
        "ess_bulk": float(effective_draws(draws)),
        "ess_tail": float(np.fmin(*(effective_draws(draws <= level) for level in levels[3:]))),
        "r_hat": float(r_hat(draws)),
    }


def is_poor(draws: np.ndarray) -> bool:
    """Of one component; false for a constant."""
    row = summary(draws)
    fewest = np.fmin(row["ess_bulk"], row["ess_tail"]) if draws.shape[1] >= 4 else 0
    return bool(row["r_hat"] > GOOD_R_HAT or fewest < GOOD_EFFECTIVE_DRAWS)


def has_separate_modes(draws: np.ndarray) -> bool:
    """Of one component: whether the density falls, between two peaks, to a tenth of either's."""
    levels = np.quantile(draws.astype(float), np.linspace(0, 1, 101))
    # The width that holds 1% of the draws, averaged over five, as a chain repeats its values.
    widths, peaks = np.diff(levels), (levels[5:] - levels[:-5]) / 5
    before, after = np.minimum.accumulate(peaks), np.minimum.accumulate(peaks[::-1])[::-1]
    sides = np.maximum(before[:-6], after[6:])
    return draws.size >= _FEWEST_FOR_MODES and bool((widths[5:-5] > _VALLEY * sides).any())
