"""The log-likelihood at one point, from fresh filters, with its Monte Carlo error."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jsmc._fast import threads
from jsmc._fast.programs import small_program
from jsmc.filtering.replicates import can_be_averaged, log_mean_and_error
from jsmc.fitting.objective import Objective, Terms, all_terms, as_free


@dataclasses.dataclass(frozen=True)
class Evaluation:
    log_likelihood: float
    standard_error: float
    spread: float  # of one filter's log-likelihood, in the worst series
    collapsed_share: float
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
    def is_reliable(self) -> bool:
        return self.spread <= 5 and self.collapsed_share <= 0.05 and not self.is_imprecise


def evaluate(
    objective: Objective,
    key: jax.Array,
    point: np.ndarray,
    count: int,
    run: Any = all_terms,
    is_late: Callable[[], bool] = lambda: False,
) -> Evaluation:
    """The log-likelihood from `count` fresh evaluations of each series, or one if exact."""

    def one(number: int) -> Terms:
        return jax.device_get(run(objective, key, np.uint32(number), as_free(point)))  # type: ignore[no-any-return]

    if not objective.likelihood.is_noisy:
        values, _, is_imprecise = one(0)
        return Evaluation(float(values.sum()), 0.0, 0.0, 0.0, is_imprecise=bool(is_imprecise.any()))
    return averaged(one, count, objective.has_no_mesh, is_late)


@small_program
def _summarized(values: jax.Array) -> tuple[jax.Array, ...]:
    return *jax.vmap(log_mean_and_error, 1)(values), can_be_averaged(values.T)


def averaged(
    one: Callable[[int], Terms], count: int, has_no_mesh: bool, is_late: Callable[[], bool]
) -> Evaluation:
    """Over `count` numbered filters. Three will do once it `is_late`."""
    runs = []
    for terms in threads.repeated(one, count, has_no_mesh):
        runs.append(terms[:2])
        if len(runs) >= 3 and is_late():
            break
    values, collapsed = np.array(runs).swapaxes(0, 1)
    means, errors, is_sound = jax.device_get(_summarized(values))
    spread = values.std(axis=0).max() if np.isfinite(values).all() else np.inf
    # The log of each series' mean is low by half its variance, and over a panel that adds up.
    variances = np.asarray(errors, float) ** 2
    with np.errstate(invalid="ignore"):
        shared = np.nan_to_num(variances @ (variances.sum() - variances) / 4)
        total_spread = np.sqrt(values.var(axis=0, ddof=1).sum())
    return Evaluation(
        float(means.sum()),
        float(np.sqrt(variances.sum() + shared)),
        float(spread),
        float(collapsed.mean()),
        bool(is_sound.all()),
        float(total_spread),
    )
