"""The Kalman filter in covariance form, which is fast, with a measure of what it loses.

It has the functions of `square_root`, which takes over when the loss is too large.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.linalg import matvec, quotient, sandwich
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.gaussian import diffuse, square_root
from jsmc.gaussian.algebra import Gaussian, Linearization, Scores, decorrelate


class Belief(NamedTuple):
    mean: jax.Array
    covariance: jax.Array
    fresh: jax.Array  # the variances that the latest transition added
    loss: jax.Array  # the largest rounding error so far, as a share of the variance that it is in

    def scales(self) -> jax.Array:
        return _scales(self.covariance)

    def moments(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance)


def _scales(covariance: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.abs(jnp.diagonal(lax.stop_gradient(covariance))))


def _loss(slope: jax.Array, scales: jax.Array, variances: jax.Array) -> jax.Array:
    """The rounding error of ``slope P slope'`` beside `variances`, if P has these `scales`."""
    slope, variances = lax.stop_gradient((slope, variances))
    errors = jnp.finfo(scales.dtype).eps * matvec(jnp.abs(slope), scales) ** 2
    return jnp.where(errors == 0, 0, errors / jnp.abs(variances)).max()


def start(law: Gaussian, width: int) -> Belief:
    return Belief(*law, jnp.zeros_like(law.mean), jnp.zeros((), law.mean.dtype))


def predict(belief: Belief, linear: Linearization) -> tuple[Belief, None]:
    covariance = sandwich(linear.slope, belief.covariance) + linear.noise
    loss = jnp.maximum(belief.loss, _loss(linear.slope, belief.scales(), jnp.diagonal(covariance)))
    fresh = lax.stop_gradient(jnp.diagonal(linear.noise))
    return Belief(linear.center, (covariance + covariance.T) / 2, fresh, loss), None


def condition(
    belief: Belief, linear: Linearization, value: jax.Array
) -> tuple[Belief, Scores, None]:
    """The belief given `value`.

    Components enter one at a time, in Joseph's form, so the noise may be singular.
    """
    identity = jnp.eye(len(belief.mean))
    epsilon = float(jnp.finfo(belief.mean.dtype).eps)
    prior_scales, magnitude = belief.scales(), jnp.abs(lax.stop_gradient(value)).sum()

    def absorb(carry: Any, component: Any) -> tuple[Any, Scores]:
        (shift, before, loss), (slope, residual, noise) = carry, component
        cross = matvec(before, slope)
        variance, innovation = jnp.sum(slope * cross) + noise, residual - jnp.sum(slope * shift)
        # An exact observation of something already known adds nothing, unless it disagrees.
        floor = 32 * epsilon * jnp.sum(jnp.abs(lax.stop_gradient(slope)) * prior_scales) ** 2
        known = (lax.stop_gradient(noise) == 0) & (lax.stop_gradient(variance) <= floor)
        agrees = jnp.abs(lax.stop_gradient(innovation)) <= (
            6 * jnp.sqrt(floor) + 32 * epsilon * magnitude
        )
        variance = jnp.where(known, 1, variance)
        gain = jnp.where(known, 0, quotient(cross, variance))
        remaining = identity - jnp.outer(gain, slope)
        after = sandwich(remaining, before) + noise * jnp.outer(gain, gain)
        lost = _loss(
            jnp.vstack([remaining, slope]),
            _scales(before),
            jnp.append(jnp.diagonal(after) + belief.fresh, variance),
        )
        log_density = -0.5 * (quotient(innovation**2, variance) + jnp.log(variance) + LOG_TWO_PI)
        log_density = jnp.where(known, jnp.where(agrees, 0, -jnp.inf), log_density)
        scores = Scores(
            log_density, jnp.where(known, 0, variance), jnp.zeros_like(variance), innovation
        )
        return (shift + gain * innovation, after, jnp.maximum(loss, lost)), scores

    (shift, covariance, loss), scores = lax.scan(
        absorb,
        (jnp.zeros_like(belief.mean), belief.covariance, belief.loss),
        decorrelate(linear, value),
        unroll=len(value) <= 2,
    )
    return Belief(belief.mean + shift, covariance, belief.fresh, loss), scores, None


def factored(belief: Belief, width: int) -> diffuse.Belief:
    return diffuse.of_proper(square_root.start(belief.moments(), width))
