"""A search for a higher mode than the one that the chains have found."""

from collections.abc import Callable

import jax
import numpy as np

from jsmc._fast import random
from jsmc.bayes import lines
from jsmc.bayes.adaptive import structure
from jsmc.bayes.adaptive.running import Chains, Draws, joined
from jsmc.bayes.adaptive.target import IMPOSSIBLE, log_priors
from jsmc.bayes.priors import prior_draws
from jsmc.fitting.problem.objective import as_free


def higher_point(
    chains: Chains, evaluate: Callable[[np.ndarray], Draws], key: jax.Array
) -> np.ndarray | None:
    """Along each number in turn, from the best chain. One line tries that of every series at once.

    `evaluate` takes a point for each chain.
    """
    target, walkers, prior = chains.target, chains.walkers, chains.target.problem.prior
    start = walkers.z[walkers.estimates.sum(axis=1).argmax()].astype(float)
    point, draws = start.copy(), np.asarray(prior_draws(prior, key))
    rng = np.random.default_rng(
        [*np.asarray(jax.random.key_data(random.fold(key, 2))), chains.num_steps]
    )

    def along(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Values of the numbers, after their own, and the log-likelihood that each bears on."""
        described = jax.device_get(structure.described(prior, as_free(point), target.centering))
        means, sds = (x[places] for x in target.centering.conditional(*described[1:]))
        values = np.vstack(
            [point[places], (lines.across(draws[:, places], count, rng) - means) / sds]
        )
        points = np.tile(point, (-(-len(values) // len(walkers.z)) * len(walkers.z), 1))
        points[: len(values), places] = values
        found = joined([evaluate(rows) for rows in points.reshape(-1, *walkers.z.shape)])
        is_known = (found.estimates > IMPOSSIBLE) & ~found.report.tally.is_doubtful
        heights = np.concatenate(
            np.where(is_known, found.estimates, -np.inf).swapaxes(0, 1)
        ).astype(float)
        heights = heights if len(places) > 1 else heights.sum(axis=1, keepdims=True)
        return values, heights[: len(values)]

    shared = np.setdiff1d(np.arange(len(point)), np.append(target.local, target.hidden))
    for places in [*target.local.T, *shared[:, None]]:
        if not lines.has_several_peaks(along(places, lines.FEW_POINTS)[1][1:]).any():
            continue
        count = lines.MANY_POINTS if target.estimator.is_cheap else lines.MANY_FILTERS
        values, heights = along(places, count)
        for column, row in enumerate(heights.argmax(axis=0)):
            if not heights[row, column] > heights[0, column] + lines.CLEAR_RISE:
                continue
            both = np.tile(point, (2, 1))
            both[1, places[column]] = values[row, column]
            before, after = heights[[0, row], column] + np.asarray(
                log_priors(target, as_free(both))
            )
            point = both[int(after > before + lines.CLEAR_RISE)]
    return None if np.array_equal(point, start) else point
