"""Tell where a Kalman filter's floats are too short for its model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._data import origin
from jsmc._data.reading import read_tree
from jsmc._fast import linalg
from jsmc._util import checks
from jsmc._util.trees import PyTree
from jsmc.gaussian.algebra import Linearization, Scores

# The largest rounding error that passes, in standard deviations of the prediction.
_TOLERANCE = 0.03
# The largest share of a variance that the covariance form may lose, as a power of the epsilon.
_LOSS_EXPONENT = 2 / 3


class Sizes(NamedTuple):
    """The magnitudes that met in one step."""

    mean: jax.Array  # of the predicted state
    scales: jax.Array  # the standard deviations that the update subtracts from
    process_noise: jax.Array
    observation: Linearization
    scores: Scores


def is_imprecise(sizes: Sizes, values: jax.Array) -> jax.Array:
    """For each step, whether the terms of a prediction dwarf its standard deviation."""
    sizes, values = lax.stop_gradient((sizes, values))

    def seen(magnitudes: jax.Array) -> jax.Array:
        return (jnp.abs(sizes.observation.slope) * magnitudes[:, None]).sum(axis=-1)

    # An update leaves errors in proportion to the terms before it, which the next one meets.
    steps = jnp.arange(len(values))
    latest = lax.cummax(jnp.where(jnp.isnan(values).all(axis=1), 0, steps))
    own = sizes.scales + jnp.abs(sizes.mean)
    earlier = own[jnp.concatenate([steps[:1], latest[:-1]])]
    terms = seen(jnp.maximum(own, earlier)) + sizes.scores.wide_terms
    # A value that passed for known may have had a variance that was lost to rounding.
    fresh = seen(jnp.sqrt(jnp.diagonal(sizes.process_noise, axis1=1, axis2=2)))
    spread = jnp.where(sizes.scores.variance == 0, fresh, jnp.sqrt(sizes.scores.variance))
    error = jnp.finfo(values.dtype).eps * jnp.maximum(terms, jnp.abs(values))
    # Beyond this, a derivative of a variance or of its inverse may overflow or underflow.
    largest = float(jnp.finfo(values.dtype).max) ** (0.31 if values.shape[1] == 1 else 0.24)
    is_seen = jnp.isfinite(spread) & (spread > 0) & ~jnp.isnan(values)
    is_extreme = is_seen & ((spread > largest) | (spread < 1 / largest))
    is_extreme &= 2 * is_extreme.sum(axis=0) > is_seen.sum(axis=0)  # and not just a wide start
    is_spoilt = (error > _TOLERANCE * spread) | is_extreme
    return ((spread > 0) & is_spoilt & ~jnp.isinf(values)).any(axis=1)


def suits_covariance_form(loss: jax.Array, sizes: Sizes) -> jax.Array:
    """Whether a run in that form lost little, and met nothing that only the other form can do."""
    noises, variances = lax.stop_gradient((sizes.observation.noise, sizes.scores.variance))
    is_sound = (loss <= jnp.finfo(loss.dtype).eps ** _LOSS_EXPONENT) & (variances > 0).all()
    if noises.shape[-1] == 1:
        return is_sound
    # Making singular noise independent loses the derivatives of its covariances.
    return is_sound & (jax.vmap(linalg.ldl)(noises)[1] > 0).all()


def is_lost(loss: jax.Array, scales: jax.Array, observation: Linearization) -> jax.Array:
    """Whether an update in covariance form left a variance with under two correct digits.

    A singular model's variances cancel to zero harmlessly, so the spread that was updated must
    also dwarf the observation's noise.
    """
    slope, noise = lax.stop_gradient((observation.slope, jnp.diagonal(observation.noise)))
    errors = jnp.finfo(loss.dtype).eps * linalg.matvec(jnp.abs(slope), scales) ** 2
    return (loss > 0.05) & ((noise > 0) & (errors > 0.02 * noise)).any()


def _wider(dtype: Any) -> str:
    return ', or call jax.config.update("jax_enable_x64", True)' if dtype == jnp.float32 else ""


def warn_of_rank(dtype: Any) -> None:
    checks.warn(
        f"The data barely tell some diffuse components apart, and {dtype} is too short to say "
        "whether they do, so the log-likelihood and the last states may be wrong. Use more rows, "
        f"fewer harmonics or regressors that are less alike{_wider(dtype)}."
    )


def warn(step: int, dtype: Any, observations: PyTree) -> None:
    parts, _ = read_tree(observations, "observations")
    if dtype == jnp.float32 and any(origin.complaint(part, is_input=False) for part in parts):
        return  # reading the data has said so already
    checks.warn(
        f"{dtype} is too short for this model: at step {step}, rounding errors are not small "
        "beside the prediction's standard deviation, or that is extremely large or small, so the "
        "results may be wrong. Make a very wide initial variance infinite, subtract a large origin "
        f"from the data, or change their units{_wider(dtype)}."
    )
