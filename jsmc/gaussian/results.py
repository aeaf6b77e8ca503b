"""What the Kalman filters return."""

from typing import Any

import jax

from jsmc._data import results
from jsmc._data.results import result, static, untraced
from jsmc._util.trees import PyTree


@result
class KalmanState:
    """All that a Kalman filter needs to go on. It holds plain arrays, so it pickles."""

    belief: dict[str, jax.Array]  # the fields of `square_root.Belief`
    log_likelihood_parts: jax.Array  # a running sum and its rounding error
    num_steps: jax.Array
    failures: jax.Array  # the first impossible, NaN and imprecise steps
    is_unscented: bool = static()
    column_names: Any = untraced()
    index: Any = untraced()


@result
class KalmanResult:
    """The Gaussian law of the state at each of T steps, filtered or smoothed.

    Attributes:
        log_likelihood: A scalar: the log-density of all that was observed.
        log_likelihood_increments: ``(T,)``: the log-density of each row given the earlier ones.
        mean: The mean: a pytree like the state, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes. It is infinite while a
            component is still diffuse.
        covariance: ``(T, d, d)``, over the state's leaves flattened in order.
        impossible_step: The first step whose observation has density zero, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        imprecise_step: The first step at which rounding errors are not small beside the
            prediction's standard deviation, or -1. It is None in results stored without it, as the
            fields below are.
        residuals: Shaped like the observations: each one's error of prediction, given the rows and
            the components before it, over its standard deviation. Under the true model they are
            independent standard normals. NaN where missing, or where the prediction is still
            diffuse or has no variance.
        state: What `forecast` and ``resume=`` go on from.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    mean: PyTree
    variance: PyTree
    covariance: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    imprecise_step: jax.Array | None = None
    residuals: PyTree = None
    state: KalmanState | None = None
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        return results.dataframe(
            self.index,
            self.log_likelihood_increments.shape[-1],
            log_likelihood_increment=self.log_likelihood_increments,
            mean=self.mean,
            variance=self.variance,
            residual=self.residuals,
        )
