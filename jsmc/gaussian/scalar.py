"""The filter of one state and one observation, which compiles and runs the soonest.

It has the functions of `square_root`, and gives the same results.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.linalg import quotient
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.gaussian import diffuse, square_root
from jsmc.gaussian.algebra import Gaussian, Linearization, Scores


class Belief(NamedTuple):
    """The variance is `variance`, plus infinity times the square of `loading`.

    The diffuse coefficient has the density ``exp(tilt * coefficient)``, where `tilt` is zero. Its
    first derivative is that of the observations which miss it only at the present parameters.
    """

    mean: jax.Array
    variance: jax.Array
    loading: jax.Array
    tilt: jax.Array

    def scales(self) -> jax.Array:
        """Zero, as no update subtracts from a single variance."""
        return jnp.zeros(1)

    def moments(self) -> Gaussian:
        return Gaussian(self.mean, jnp.where(self.loading == 0, self.variance, jnp.inf)[None])


def start(law: Gaussian, width: int) -> Belief:
    variance = law.covariance[0]
    is_diffuse = variance == jnp.inf
    loading = is_diffuse.astype(variance.dtype)
    return Belief(law.mean, jnp.where(is_diffuse, 0, variance), loading, 0 * loading)


def predict(belief: Belief, linear: Linearization) -> tuple[Belief, None]:
    slope = linear.slope[0]
    variance = slope**2 * belief.variance + linear.noise[0]
    return Belief(linear.center, variance, slope * belief.loading, belief.tilt), None


def condition(
    belief: Belief, linear: Linearization, value: jax.Array
) -> tuple[Belief, Scores, None]:
    slope, noise = linear.slope[0], linear.noise[0]
    innovation = value - linear.center
    variance, reach = slope**2 * belief.variance + noise, slope * belief.loading
    reveals, is_exact = lax.stop_gradient(reach) != 0, lax.stop_gradient(variance) == 0
    divisor = jnp.where(reveals, reach**2, jnp.where(is_exact, 1, variance))
    gain = quotient(slope * jnp.where(reveals, belief.loading**2, belief.variance), divisor)
    left = jnp.where(reveals, gain**2 * noise, belief.variance * quotient(noise, divisor))
    pull = jnp.where(reveals, quotient(belief.tilt * reach, divisor), 0)
    misfit = jnp.where(
        reveals, -2 * pull * innovation, quotient(innovation**2, divisor) + LOG_TWO_PI
    )
    slack = 32 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    agrees = lax.stop_gradient(jnp.abs(innovation) - slack) <= 0
    is_known = is_exact & ~reveals
    log_density = jnp.where(
        is_known, jnp.where(agrees, 0, -jnp.inf), -(misfit + jnp.log(divisor)) / 2
    )
    updated = Belief(
        belief.mean + gain * (innovation + pull * noise),
        jnp.where(is_known, belief.variance, left),
        jnp.where(reveals, 0, belief.loading),
        jnp.where(reveals | is_exact, 0, belief.tilt + quotient(reach * innovation, divisor)),
    )
    scores = Scores(log_density, jnp.where(reveals, jnp.inf, variance), jnp.zeros(1), innovation)
    return updated, scores, None


def factored(belief: Belief, width: int) -> diffuse.Belief:
    given = square_root.start(Gaussian(belief.mean, belief.variance[None]), width)
    return diffuse.unobserved(given, belief.loading[None], belief.tilt)
