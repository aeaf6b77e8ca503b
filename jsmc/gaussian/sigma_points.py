"""The unscented transform."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import linalg
from jsmc._fast.fusion import stored
from jsmc._fast.linalg import matmul
from jsmc._util.angles import component_mask, nearest
from jsmc._util.trees import flatten
from jsmc.distributions.base import Distribution
from jsmc.distributions.composite import Pushforward
from jsmc.gaussian import algebra
from jsmc.gaussian.algebra import Gaussian, LawOf, Linearization

_NUM_STAGES = 16


def _sigma_points(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Julier and Uhlmann's points for a standard normal, with no weight negative."""
    spread = max(dimension, 3)
    axes = np.sqrt(spread) * np.eye(dimension)
    points = np.concatenate([np.zeros((1, dimension)), axes, -axes])
    return points, np.array([1 - dimension / spread] + [0.5 / spread] * (2 * dimension))


def moments_of(law: Distribution) -> Gaussian:
    if not isinstance(law, Pushforward) or law.is_gaussian or not law.has_gaussian_noise:
        return algebra.moments_of(law)
    points, weights = _sigma_points(law.noise_size)
    values = jax.vmap(lambda noise: flatten(law.from_noise(noise)))(jnp.asarray(points))
    values = nearest(component_mask(law.angles(), law.template()), values, values[0])
    mean = matmul(jnp.asarray(weights), values)
    return Gaussian(mean, matmul((values - mean).T * weights, values - mean))


def unscented(law_of: LawOf, belief: Gaussian, *, is_per_particle: bool) -> Linearization:
    """The weighted regression on sigma points; what it leaves unexplained joins the noise.

    An angle is followed out to each point in stages, and may move by half a turn in each. A
    particle's belief is one step's noise, which is narrow enough to need none.
    """
    points, weights = _sigma_points(len(belief.mean))
    lower, pivots = linalg.ldl(belief.covariance)
    scales, mask = linalg.safe_sqrt(pivots), algebra.angle_mask(law_of, belief.mean)
    origin = moments_of(law_of(belief.mean))
    origin = origin._replace(mean=stored(origin.mean))

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The point, the law's mean there less that at the origin, and its covariance."""
        offset, reached = linalg.matvec(lower * scales, point), origin.mean
        if mask is not None and not is_per_particle:
            stages = belief.mean + np.arange(1, _NUM_STAGES)[:, None] / _NUM_STAGES * offset
            for stage in jax.vmap(lambda x: moments_of(law_of(x)).mean)(lax.stop_gradient(stages)):
                reached = nearest(mask, stage, reached)
        value, noise = moments_of(law_of(belief.mean + offset))
        return point, stored(nearest(mask, value, reached) - origin.mean), noise

    # The sums leave out the origin, which is the first point.
    weighted = linalg.weighted_sums(at, points[1:], weights[1:], is_spelled=is_per_particle)
    shift = weighted(lambda point, value, noise: value)
    slope = weighted(lambda point, value, noise: value[:, None] * point)

    def spread(point: jax.Array, value: jax.Array, noise: jax.Array) -> jax.Array:
        residual = value - shift - linalg.matvec(slope, point)
        return noise + residual[:, None] * residual

    noise = weighted(spread) + float(weights[0]) * (origin.covariance + shift[:, None] * shift)
    whitening = linalg.unit_lower_inverse(lower) / jnp.where(pivots == 0, 1, scales)[:, None]
    return Linearization(origin.mean + shift, matmul(slope, whitening), stored(noise))


def _finite(derivative: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(derivative), derivative, 0)


def unscented_at_any_rank(law_of: LawOf, belief: Gaussian) -> Linearization:
    """As `unscented`, with the right derivative in directions that have no variance.

    There the sigma points coincide, and their differences become the law's own derivatives.
    """

    def moments(x: jax.Array) -> Gaussian:
        return moments_of(law_of(x))

    curvatures = jax.jacfwd(jax.jacfwd(moments))
    try:
        jax.eval_shape(curvatures, belief.mean)
    except (TypeError, ValueError, NotImplementedError):
        return unscented(law_of, belief, is_per_particle=False)  # which needs no derivative
    if algebra.why_not_linear(law_of, belief.mean) is None:
        return algebra.taylor(law_of, belief.mean)  # the same, and at any width of belief
    linear = unscented(law_of, belief, is_per_particle=False)
    lower, pivots = linalg.ldl(belief.covariance)
    is_flat = lax.stop_gradient(pivots) == 0

    def completed() -> Linearization:
        unexplained = belief.covariance - matmul(lower * jnp.where(is_flat, 0, pivots), lower.T)
        unexplained -= lax.stop_gradient(unexplained)
        shift, added = (
            (_finite(curvature) * unexplained).sum(axis=(-2, -1)) / 2
            for curvature in lax.stop_gradient(curvatures(belief.mean))
        )
        cross = jnp.outer(moments(belief.mean).mean - linear.center, shift)
        slope = _finite(lax.stop_gradient(jax.jacfwd(moments)(belief.mean).mean))
        onto_flat = matmul(jnp.where(is_flat, lower, 0), linalg.unit_lower_inverse(lower))
        return Linearization(
            linear.center + shift,
            linear.slope + matmul(slope, onto_flat),
            linear.noise + added + cross + cross.T,
        )

    return lax.cond(is_flat.any(), completed, lambda: linear)


def expansion(law_of: LawOf, belief: Gaussian, *, is_unscented: bool) -> Linearization:
    if is_unscented:
        return unscented_at_any_rank(law_of, belief)
    return algebra.taylor(law_of, belief.mean)
