"""What the ensemble Kalman filter and the block particle filter return."""

from typing import Any

import jax

from jsmc._util import results
from jsmc._util.results import result, static, untraced
from jsmc._util.trees import PyTree
from jsmc.filtering.results import quantile_columns


@result
class EnsembleResult:
    """An approximate filter's output. Every per-step field has one row for each observation.

    Attributes:
        method: Which approximation it is.
        log_likelihood: An approximation, whose error need not vanish with more particles.
        log_likelihood_increments: That of each row given the earlier ones.
        mean: The filtered mean, shaped like the state.
        variance: The filtered variance of each component.
        quantiles: On request, with the levels on the second axis.
        quantile_levels: Those levels.
        particles: The last step's, equally weighted, with the particle first.
        ess: From the block filter, each block's effective sample size: ``(T, blocks)``.
        innovation_ratio: From the ensemble Kalman filter, the mean of each row's squared prediction
            errors over their predicted variances. It is near 1 if the spread is right, and NaN at
            a missing row.
        impossible_step: The first step that no particle of some block could explain, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        imprecise_step: The first step whose update rounding errors may have spoilt, or -1.
    """

    method: str = static()
    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    quantile_levels: tuple[float, ...] | None = static()
    particles: PyTree
    ess: jax.Array | None = None
    innovation_ratio: jax.Array | None = None
    impossible_step: jax.Array
    nan_step: jax.Array
    imprecise_step: jax.Array
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        return results.dataframe(
            self.index,
            self.log_likelihood_increments.shape[-1],
            log_likelihood_increment=self.log_likelihood_increments,
            innovation_ratio=self.innovation_ratio,
            mean=self.mean,
            variance=self.variance,
            **quantile_columns(self.quantiles, self.quantile_levels),
        )
