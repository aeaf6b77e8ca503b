"""The log-likelihood at one point, from fresh filters, with its Monte Carlo error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._fast import threads
from jsmc._fast.programs import small_program
from jsmc.filtering.replicates import can_be_averaged, log_mean_and_error
from jsmc.fitting.problem.objective import Objective, Terms, sample
from jsmc.likelihoods.choice import is_lost

NUM_FILTERS = 10


class Evaluation(NamedTuple):
    log_likelihood: float
    standard_error: float = np.nan
    spread: float = 0.0  # of one filter's log-likelihood, in the worst series
    collapsed_share: float = 0.0
    has_sound_error: bool = True
    total_spread: float = 0.0  # of the sum over the series
    is_imprecise: bool = False

    def is_clearly_below(self, other: "Evaluation", margin: float = 0.0) -> bool:
        """By more than `margin` and twice the errors. NaN is below any number."""
        if not np.isfinite([self.log_likelihood, other.log_likelihood]).all():
            return bool(np.isfinite(other.log_likelihood))
        # An error that is unknown is as large as the gap to the next run, and seldom above this.
        error = np.hypot(*np.fmin([self.standard_error, other.standard_error], 5))
        return bool(self.log_likelihood < other.log_likelihood - 2 * error - margin)

    @property
    def is_lost(self) -> bool:
        return is_lost(self.spread, self.collapsed_share)


@small_program
def _summarized(values: Any) -> tuple[jax.Array, ...]:
    return *jax.vmap(log_mean_and_error, 1)(values), can_be_averaged(values.T)


def averaged(runs: Sequence[Terms]) -> Evaluation:
    """Of several filters, or of the one run of a likelihood without noise."""
    values, collapsed, is_imprecise = (np.array(column) for column in zip(*runs, strict=True))
    if len(runs) == 1:
        return Evaluation(float(values.sum()), 0.0, is_imprecise=bool(is_imprecise.any()))
    means, errors, is_sound = jax.device_get(_summarized(values))
    # The log of each series' mean is low by half its variance, and over a panel that adds up.
    variances = np.asarray(errors, float) ** 2
    with np.errstate(invalid="ignore"):
        shared = np.nan_to_num(variances @ (variances.sum() - variances) / 4)
        total_spread = np.sqrt(values.var(axis=0, ddof=1).sum())
    return Evaluation(
        float(means.sum()),
        float(np.sqrt(variances.sum() + shared)),
        float(values.std(axis=0).max()) if np.isfinite(values).all() else np.inf,
        float(collapsed.mean()),
        bool(is_sound.all()),
        float(total_spread),
    )


def evaluate(objective: Objective, key: jax.Array, point: np.ndarray, count: int) -> Evaluation:
    def one(number: int) -> Terms:
        return sample(objective, key, np.uint32(number), point).terms

    count = count if objective.likelihood.is_noisy else 1
    return averaged(list(threads.repeated(one, count, objective.has_no_mesh)))
