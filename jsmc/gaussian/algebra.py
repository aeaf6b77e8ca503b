"""Gaussian beliefs, linear approximations of laws, and the updates that join them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg
from jsmc._fast.linalg import matmul, matvec, sandwich
from jsmc._tracing.dependence import depends_on_argument, is_affine
from jsmc._util.trees import flatten
from jsmc.distributions.base import Distribution
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.model import inspect_law

LawOf: TypeAlias = Callable[[jax.Array], Distribution]


class Gaussian(NamedTuple):
    mean: jax.Array
    covariance: jax.Array


class Linearization(NamedTuple):
    """A value is ``center + slope (x - mean)``, plus noise of covariance `noise`."""

    center: jax.Array
    slope: jax.Array
    noise: jax.Array


class Scores(NamedTuple):
    """How each component of an observation fared, given those before it."""

    log_density: jax.Array
    variance: jax.Array  # of its prediction: 0 if it was known, infinite if it was diffuse
    wide_terms: jax.Array  # the size of the start's terms in that standard deviation


def moments_of(law: Distribution) -> Gaussian:
    return Gaussian(flatten(law.center()).astype(float), law.covariance().astype(float))


def why_not_linear(law_of: LawOf, vector: jax.Array) -> str | None:
    """What keeps the law from being Gaussian with an affine mean and a fixed covariance."""
    if not inspect_law(lambda x: law_of(x).is_gaussian, vector):
        return "it is not Gaussian"
    if not is_affine(lambda x: flatten(law_of(x).center()), vector):
        return "its mean is not linear in the state"
    if depends_on_argument(lambda x: law_of(x).covariance(), vector):
        return "its covariance depends on the state"
    return None


def taylor(law_of: LawOf, mean: jax.Array) -> Linearization:
    slope = jax.jacfwd(lambda x: flatten(law_of(x).center()).astype(float))(mean)
    center, noise = moments_of(law_of(mean))
    return Linearization(center, slope, noise)


def predict(belief: Gaussian, linear: Linearization) -> Gaussian:
    covariance = sandwich(linear.slope, belief.covariance) + linear.noise
    return Gaussian(linear.center, (covariance + covariance.T) / 2)


def decorrelate(linear: Linearization, value: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Slopes, residuals and variances of independent combinations of the observed components.

    A missing component has slope 0, residual 0 and variance 1.
    """
    missing = jnp.isnan(value)
    lower, variances = linalg.ldl(linalg.without(linear.noise, missing))
    mixing = linalg.unit_lower_inverse(lower)
    slopes = matmul(mixing, jnp.where(missing[:, None], 0, linear.slope))
    return slopes, matvec(mixing, jnp.where(missing, 0, value - linear.center)), variances


def condition(
    belief: Gaussian, linear: Linearization, value: jax.Array
) -> tuple[Gaussian, jax.Array]:
    """The belief given `value`, and its log-density.

    Components enter one at a time, in Joseph's form: no matrix is inverted, so singular
    noise and very wide priors are both safe.
    """
    identity = jnp.eye(len(belief.mean))
    epsilon = float(jnp.finfo(belief.mean.dtype).eps)
    prior_scales = jnp.sqrt(jnp.abs(jnp.diagonal(lax.stop_gradient(belief.covariance))))
    magnitude = jnp.where(jnp.isnan(value), 0, jnp.abs(lax.stop_gradient(value))).sum()

    def absorb(carry: Any, component: Any) -> tuple[Any, jax.Array]:
        (shift, covariance), (slope, residual, noise) = carry, component
        cross = matvec(covariance, slope)
        variance, innovation = jnp.sum(slope * cross) + noise, residual - jnp.sum(slope * shift)
        # An exact observation of something already known adds nothing, unless it disagrees.
        floor = 32 * epsilon * jnp.sum(jnp.abs(slope) * prior_scales) ** 2
        known = (noise == 0) & (lax.stop_gradient(variance - floor) <= 0)
        tolerance = 6 * jnp.sqrt(floor) + 32 * epsilon * magnitude
        agrees = lax.stop_gradient(jnp.abs(innovation) - tolerance) <= 0
        variance = jnp.where(known, 1, variance)
        gain = jnp.where(known, 0, cross / variance)
        remaining = identity - jnp.outer(gain, slope)
        covariance = sandwich(remaining, covariance) + noise * jnp.outer(gain, gain)
        log_density = -0.5 * (innovation**2 / variance + jnp.log(variance) + LOG_TWO_PI)
        log_density = jnp.where(known, jnp.where(agrees, 0, -jnp.inf), log_density)
        return (shift + gain * innovation, covariance), log_density

    (shift, covariance), terms = lax.scan(
        absorb,
        (jnp.zeros_like(belief.mean), belief.covariance),
        decorrelate(linear, value),
        unroll=len(value) <= 2,
    )
    return Gaussian(belief.mean + shift, covariance), jnp.where(jnp.isnan(value), 0, terms).sum()
