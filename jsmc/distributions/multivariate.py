"""The multivariate normal law, and the stationary law of a linear transition."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg, random
from jsmc._tracing.marks import smooth, unseen
from jsmc._util.promotion import lenient
from jsmc._util.trees import PyTree, as_float
from jsmc.distributions.base import Distribution
from jsmc.distributions.continuous import Normal, partly_moved
from jsmc.distributions.densities import LOG_TWO_PI

_NUM_DOUBLINGS = 24


def _log_density(residual: jax.Array, covariance: jax.Array) -> jax.Array:
    lower, pivots = linalg.ldl(covariance)
    whitened = linalg.matvec(
        linalg.unit_lower_inverse(lower) * lax.rsqrt(pivots)[:, None], residual
    )
    return -0.5 * (jnp.sum(whitened**2) + jnp.log(pivots).sum())


class MultivariateNormal(Distribution):
    """The multivariate normal law.

    Args:
        mean: The mean, of shape ``(d,)``, or a scalar for all components.
        cov: The covariance, of shape ``(d, d)``. It may be singular; draws then lie in its range,
            and `log_prob` is NaN. In an initial law, an infinite variance gives that component a
            flat start.

    Examples:
        >>> law = jsmc.distributions.MultivariateNormal(jnp.zeros(2), jnp.eye(2))
        >>> print(f"{jnp.exp(law.log_prob(jnp.zeros(2))):.3f}")
        0.159
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        mean, self.cov = as_float(mean), as_float(cov)
        side = self.cov.shape[:1]
        if self.cov.ndim != 2 or self.cov.shape != side * 2 or mean.shape not in (side, ()):
            raise ValueError(
                f"MultivariateNormal got a mean of shape {mean.shape} and a cov of shape "
                f"{self.cov.shape}. Give shapes (d,) and (d, d), or use Normal for independent "
                "components."
            )
        self.mean = jnp.broadcast_to(mean, side)

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def has_heavy_tails(self) -> bool:
        return False

    def template(self) -> PyTree:
        if type(self).sample is not MultivariateNormal.sample:
            return super().template()
        return jax.ShapeDtypeStruct(self.mean.shape, jnp.result_type(self.mean, self.cov))

    @property
    def noise_size(self) -> int:
        return len(self.mean)

    def from_noise(self, noise: jax.Array) -> jax.Array:
        noise = noise.astype(jnp.result_type(self.mean, self.cov))
        return self.mean + linalg.matvec(linalg.square_root(self.cov), noise)

    @lenient
    def sample(self, key: jax.Array) -> jax.Array:
        dtype = jnp.result_type(self.mean, self.cov)
        return self.from_noise(random.normal(key, self.mean.shape, dtype))

    @lenient
    def log_prob(self, value: Any) -> jax.Array:
        residual = as_float(value) - self.mean
        return _log_density(residual, self.cov) - LOG_TWO_PI / 2 * len(self.mean)

    def marginal_log_prob(self, value: Any) -> jax.Array:
        missing = jnp.isnan(value)
        residual = jnp.where(missing, 0, value - self.mean)
        log_density = _log_density(residual, linalg.without(self.cov, missing))
        return log_density - LOG_TWO_PI / 2 * (~missing).sum(dtype=log_density.dtype)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        lower, pivots = linalg.ldl(self.cov)
        is_zero = lax.stop_gradient(pivots) == 0
        singular = is_zero.any()
        scales = linalg.safe_sqrt(pivots)
        safe_scales = jnp.where(is_zero, 1, scales)
        whitening = linalg.unit_lower_inverse(lower) / safe_scales[:, None]
        noise = jnp.where(is_zero, 0, linalg.matvec(whitening, value - self.mean))
        drawn = self.mean + linalg.matvec(lower * scales, lax.stop_gradient(noise))
        if fraction is None:
            fraction, drawn = 0.0, unseen(drawn)
        # A singular law's support moves with the parameters, and the value must stay in it.
        moved = partly_moved(value, drawn, jnp.where(singular, 1, fraction))
        whitened = linalg.matvec(whitening, moved - self.mean)
        log_density = jnp.sum((fraction - 1) * jnp.log(safe_scales) - 0.5 * whitened**2)
        return moved, jnp.where(singular, 0, log_density)

    def center(self) -> jax.Array:
        return self.mean

    def covariance(self) -> jax.Array:
        cov = lax.stop_gradient(self.cov)
        pivots = linalg.ldl(linalg.without(cov, jnp.diagonal(cov) == jnp.inf))[1]
        return jnp.where(jnp.isnan(pivots).any(), jnp.nan, self.cov)


@smooth
def stationary_moments(
    matrix: jax.Array, cov: jax.Array, intercept: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sums of ``F^k c`` and of ``F^k Q F'^k``, by doubling; NaN unless they converge."""

    def double(sums: Any, _: None) -> tuple[Any, None]:
        mean, cov, power = sums
        mean, cov = mean + linalg.matvec(power, mean), cov + linalg.sandwich(power, cov)
        return (mean, cov, linalg.matmul(power, power)), None

    mean, cov, power = lax.scan(double, (intercept, cov, matrix), length=_NUM_DOUBLINGS)[0]
    is_stable = jnp.abs(power).max() < 1e-3
    return jnp.where(is_stable, mean, jnp.nan), jnp.where(is_stable, (cov + cov.T) / 2, jnp.nan)


@lenient
def stationary(matrix: Any, cov: Any, intercept: Any = 0.0) -> Distribution:
    """The law that ``x -> matrix @ x + intercept + noise`` leaves as it is, for an initial law.

    Args:
        matrix: Of shape ``(d, d)``. A scalar or a vector gives independent autoregressions.
        cov: The noise's covariance, which may be singular. Beside a scalar or a vector, it is each
            component's variance.
        intercept: A scalar, or one value for each component. The default is 0.0.

    Returns:
        A `MultivariateNormal`, or a `Normal` for independent autoregressions. Its draws are NaN if
        the transition has no stationary law.

    Examples:
        >>> print(f"{jsmc.distributions.stationary(0.8, 0.36).scale:.2f}")
        1.00
    """
    matrix, cov, intercept = map(as_float, (matrix, cov, intercept))
    if matrix.ndim < 2 and cov.ndim < 2:
        share = (1 - matrix) * (1 + matrix)
        # At a unit root this is NaN, as an infinite variance would mean a flat start.
        return Normal(intercept / (1 - matrix), jnp.sqrt(cov) * jnp.sqrt(share) / share)
    side = matrix.shape[:1]
    if not matrix.shape == cov.shape == side * 2 or intercept.shape not in (side, ()):
        raise ValueError(
            f"stationary got a matrix of shape {matrix.shape}, a cov of shape {cov.shape} and an "
            f"intercept of shape {intercept.shape}. Give (d, d), (d, d) and (d,), or no matrices."
        )
    dtype = jnp.result_type(matrix, cov, intercept)
    arrays = matrix, cov, jnp.broadcast_to(intercept, side)
    return MultivariateNormal(*stationary_moments(*(x.astype(dtype) for x in arrays)))
