"""What the Kalman filters return."""

from typing import Any

import jax
import jax.numpy as jnp

from jsmc._data import results
from jsmc._data.results import result, static, untraced
from jsmc._util.trees import PyTree
from jsmc.gaussian import diffuse, square_root
from jsmc.gaussian.least_squares import Information


def stored(belief: diffuse.Belief) -> dict[str, jax.Array]:
    regression = {f"start_{name}": x for name, x in belief.information._asdict().items()}
    is_diffuse = (belief.loadings != 0).any() | (belief.information.sizes != 0).any()
    return (
        belief.given._asdict()
        | regression
        | {"loadings": belief.loadings, "is_diffuse": is_diffuse}
    )


def restored(fields: dict[str, jax.Array]) -> diffuse.Belief:
    given = square_root.Belief(*(fields[name] for name in square_root.Belief._fields))
    if "tilt" in fields:  # the earlier layout, whose `wide` held what was still diffuse
        flat = jnp.where(fields["is_diffuse"], given.wide, 0)
        return diffuse.unobserved(given._replace(wide=given.wide - flat), flat, fields["tilt"])
    information = Information(*(fields[f"start_{name}"] for name in Information._fields))
    return diffuse.of_proper(given)._replace(loadings=fields["loadings"], information=information)


@result
class KalmanState:
    """All that a Kalman filter needs to go on. It holds plain arrays, so it pickles."""

    belief: dict[str, jax.Array]  # as `stored` lays it out
    log_likelihood_parts: jax.Array  # a running sum and its error, less a diffuse start's part
    num_steps: jax.Array
    failures: jax.Array  # the first impossible, NaN and imprecise steps
    is_unscented: bool = static()
    past: PyTree = None  # the latest observations, for a model that reads them
    column_names: Any = untraced()
    index: Any = untraced()


def check_resumable(state: KalmanState, dimension: int, width: int) -> None:
    side, num_columns = state.belief["factor"].shape[-2:]
    if (side, num_columns) != (dimension, dimension + 2 * width):
        raise ValueError(
            f"The filter so far had {side} components in its state and {(num_columns - side) // 2} "
            f"in each observation, but now has {dimension} and {width}. Go on with the same model."
        )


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
            prediction's standard deviation, or -1. It is the last step if they leave it in doubt
            how much of a diffuse start the data determine. It is None in results stored without it,
            as the fields below are.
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
