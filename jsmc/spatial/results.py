"""What the ensemble Kalman filter and the block particle filter return."""

from typing import Any

import jax

from jsmc._data import results
from jsmc._data.results import result, static, untraced
from jsmc._util.trees import PyTree
from jsmc.filtering.results import quantile_columns


@result
class EnsembleResult:
    """What an approximate filter found, over T steps with N particles.

    Attributes:
        method: Which approximation it is.
        log_likelihood: A scalar approximation, whose error need not vanish with more particles.
        log_likelihood_increments: ``(T,)``: the log-density of each row given the earlier ones.
        mean: The filtered mean: a pytree like the state, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes.
        quantiles: If asked for, the quantiles, with each array of shape ``(T, levels, ...)``.
        quantile_levels: The levels of the quantiles, as a tuple, or None.
        particles: The last step's equally weighted particles, with each array of shape
            ``(N, ...)``.
        ess: From the block filter, each block's effective sample size: ``(T, blocks)``.
        innovation_ratio: From the ensemble Kalman filter, ``(T,)``: the mean of each row's squared
            prediction errors over their predicted variances. It is near 1 if the spread is right,
            and NaN at a missing row.
        impossible_step: The first step that no particle of some block could explain, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        imprecise_step: The first step whose update rounding errors may have spoilt, or -1.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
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
