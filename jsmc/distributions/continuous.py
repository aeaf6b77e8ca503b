"""Continuous laws with independent components."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr, ndtr

from jsmc._fast import random
from jsmc._tracing.marks import boundary, smooth, unseen
from jsmc._util.trees import PyTree, as_float
from jsmc.distributions import densities
from jsmc.distributions.base import Elementwise, Invertible
from jsmc.distributions.draws import log_gamma_draw


@jax.custom_jvp
def partly_moved(value: jax.Array, drawn: jax.Array, fraction: Any) -> jax.Array:
    """`value`, with the share `fraction` of the derivative of `drawn`."""
    # Shaped and batched as its derivative is, while XLA drops the work on `drawn` itself.
    return jnp.where(True, value, fraction * drawn)


@partly_moved.defjvp
def _partly_moved_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return partly_moved(*primals), tangents[0] + primals[2] * tangents[1]


def _follow_location_scale(
    value: jax.Array, fraction: Any, loc: Any, scale: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The moving value, its standardised form, and the log-Jacobian less the log-scale."""
    point_mass = lax.stop_gradient(scale) == 0
    safe_scale = jnp.where(point_mass, 1, scale)
    inverse = lax.stop_gradient(jnp.where(point_mass, 0, 1 / safe_scale))
    noise = lax.stop_gradient(value - loc) * inverse
    drawn = loc + scale * noise
    share = 0.0 if fraction is None else fraction
    moved = partly_moved(
        value, unseen(drawn) if fraction is None else drawn, jnp.where(point_mass, 1, share)
    )
    return (
        moved,
        partly_moved(noise, drawn - value, (share - 1) * inverse),
        (share - 1) * jnp.log(safe_scale),
    )


class Normal(Invertible):
    """The normal law.

    Args:
        loc: The mean. An array gives independent components.
        scale: The standard deviation. Zero gives a point mass. In an initial law, infinity gives
            a flat start, whose density is one.

    Examples:
        >>> law = jsmc.distributions.Normal(0.0, 2.0)
        >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
        0.176
    """

    _stand_ins = (0.0, 1.0, 0.0)

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.loc, self.scale = self._parameters

    @property
    def is_gaussian(self) -> bool:
        return True

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return parameters[1] >= 0

    def _quantile(self, noise: jax.Array) -> jax.Array:
        return self.loc + self.scale * noise

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        loc, scale = parameters
        z, log_scale = (value - loc) / scale, jnp.log(scale)
        regular = -0.5 * z**2 - log_scale - densities.LOG_TWO_PI / 2
        elsewhere = jnp.abs(lax.stop_gradient(value - loc)) > 0
        is_lost = jnp.isinf(lax.stop_gradient(log_scale)) & elsewhere
        # That far out a derivative may overflow. The value is kept, and so costs no more.
        is_far = lax.stop_gradient(z**2) > densities.nearly_overflowing(z.dtype)
        return jnp.where(is_lost, -jnp.inf, jnp.where(is_far, lax.stop_gradient(regular), regular))

    def _checked_log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        # A negative scale's log is NaN already. A scale of exp(x) is then never computed.
        return self._log_density(value, *parameters)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        moved, z, log_stretch = _follow_location_scale(value, fraction, self.loc, self.scale)
        return moved, jnp.sum(log_stretch - lax.stop_gradient(z) * z)

    def center(self) -> jax.Array:
        return self._spread(self.loc)

    def _variance(self) -> jax.Array:
        return self.scale**2


class LogNormal(Invertible):
    """The law of a positive value whose log is normal.

    Args:
        loc: The mean of the log. An array gives independent components.
        scale: The standard deviation of the log.

    Examples:
        >>> law = jsmc.distributions.LogNormal(0.0, 0.5)
        >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
        0.798
    """

    _stand_ins = (0.0, 1.0, 1.0)
    _support = (0.0, jnp.inf)

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.loc, self.scale = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return parameters[1] >= 0

    def _quantile(self, noise: jax.Array) -> jax.Array:
        return jnp.exp(self.loc + self.scale * noise)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        outside = lax.stop_gradient(value) <= 0
        log_value = jnp.log(jnp.where(outside, 1, value))
        regular = Normal(*parameters)._log_density(log_value, *parameters) - log_value
        return jnp.where(outside, -jnp.inf, regular)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        log_moved, log_density = Normal(self.loc, self.scale).follow(jnp.log(value), fraction)
        return jnp.exp(log_moved), log_density

    def center(self) -> jax.Array:
        return self._spread(jnp.exp(self.loc + self.scale**2 / 2))

    def _variance(self) -> jax.Array:
        return jnp.expm1(self.scale**2) * self.center() ** 2


class StudentT(Elementwise):
    """Student's t law, which has heavier tails than the normal.

    Args:
        df: The degrees of freedom. Infinity gives the normal law.
        loc: The centre. An array gives independent components. The default is 0.0.
        scale: The factor by which the standard law is stretched. The default is 1.0.

    Examples:
        >>> law = jsmc.distributions.StudentT(4.0)
        >>> print(f"{jnp.exp(law.log_prob(2.0)):.3f}")
        0.066
    """

    _stand_ins = (3.0, 0.0, 1.0, 0.0)
    _vanishing = (2,)

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(df, loc, scale)
        self.df, self.loc, self.scale = self._parameters

    @property
    def has_heavy_tails(self) -> bool:
        return True

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return (parameters[0] > 0) & (parameters[2] > 0)

    def sample(self, key: jax.Array) -> jax.Array:
        half = jnp.broadcast_to(densities.finite_size(self.df) / 2, self._shape).astype(self._dtype)
        log_precision = log_gamma_draw(random.substream(key, 0), half) - jnp.log(half)
        z = random.normal(key, self._shape, self._dtype)
        return self._checked(self.loc + self.scale * z * jnp.exp(-log_precision / 2))

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        df, loc, scale = parameters
        return densities.student_t_term((value - loc) / scale, df) - jnp.log(scale)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        moved, z, log_stretch = _follow_location_scale(value, fraction, self.loc, self.scale)
        return moved, jnp.sum(log_stretch + densities.student_t_term(z, self.df))

    def center(self) -> jax.Array:
        return self._spread(self.loc)

    def _variance(self) -> jax.Array:
        # Gaussian approximations need a finite spread even where the variance is infinite.
        return self.scale**2 / jnp.maximum(1 - 2 / self.df, 0.1)


@boundary
def is_outside(value: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    return (value < low) | (value > high)


_normal_cdf = smooth(lambda z: ndtr(z))
_log_normal_cdf = smooth(lambda z: log_ndtr(z))


class Uniform(Invertible):
    """The uniform law on an interval.

    Args:
        low: The lower end. An array gives independent components.
        high: The upper end.

    Examples:
        >>> law = jsmc.distributions.Uniform(0.0, 4.0)
        >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
        0.250
    """

    _stand_ins = (0.0, 1.0, 0.5)

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(low, high)
        self.low, self.high = self._parameters
        self._support = self.low, self.high

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        low, high = parameters
        return (low < high) & jnp.isfinite(high - low)

    def _at(self, share: jax.Array) -> jax.Array:
        return jnp.minimum(self.low + (self.high - self.low) * share, self.high)

    def sample(self, key: jax.Array) -> jax.Array:
        return self._checked(self._at(random.uniform(key, self._shape, self._dtype)))

    def _quantile(self, noise: jax.Array) -> jax.Array:
        return self._at(_normal_cdf(noise))

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        low, high = parameters
        inside = jnp.where(jnp.isnan(lax.stop_gradient(value)), jnp.nan, -jnp.log(high - low))
        return jnp.where(is_outside(value, low, high), -jnp.inf, inside)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        width = self.high - self.low
        drawn = self.low + width * lax.stop_gradient((value - self.low) / width)
        return partly_moved(value, drawn, 1.0), jnp.zeros((), self._dtype)

    def center(self) -> jax.Array:
        return self._spread((self.low + self.high) / 2)

    def _variance(self) -> jax.Array:
        return (self.high - self.low) ** 2 / 12


def _log_width_of_end(edge: Any, shape: jax.Array) -> jax.Array:
    """The log of the mass within `edge` of a bound over the density there, which is a power."""
    return math.log(edge) - jnp.log(shape)


class Gamma(Elementwise):
    """The gamma law, whose mean is ``shape / rate``.

    Args:
        shape: The shape, which is positive. An array gives independent components.
        rate: The rate, which is one over the scale.

    Examples:
        >>> law = jsmc.distributions.Gamma(3.0, 2.0)
        >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
        0.541
    """

    _stand_ins = (1.0, 1.0, 1.0)
    _support = (0.0, jnp.inf)
    _vanishing = (0, 1)
    _may_jump_at_edge = True

    def __init__(self, shape: Any, rate: Any) -> None:
        super().__init__(shape, rate)
        self.shape, self.rate = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return (parameters[0] > 0) & (parameters[1] > 0)

    def sample(self, key: jax.Array) -> jax.Array:
        shape = jnp.broadcast_to(self.shape, self._shape).astype(self._dtype)
        draw = jnp.exp(log_gamma_draw(key, shape) - jnp.log(self.rate))
        # A draw that underflowed to 0 would have an infinite density.
        return self._checked(jnp.maximum(draw, jnp.finfo(self._dtype).tiny))

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        return densities.gamma_term(value, *parameters)

    def _log_prob_of_draw(self, value: jax.Array, rate: jax.Array) -> jax.Array:
        tiny = jnp.finfo(self._dtype).tiny
        terms = self._checked_log_density(value, self.shape, rate)
        is_clipped = lax.stop_gradient(value) == tiny
        return jnp.sum(terms + jnp.where(is_clipped, _log_width_of_end(tiny, self.shape), 0))

    def log_prob_of_draw(self, value: Any) -> jax.Array:
        return self._log_prob_of_draw(as_float(value), self.rate)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        if fraction is None:
            return super().follow(value, fraction)
        log_mean = jnp.log(self.shape) - jnp.log(self.rate)
        stretch = jnp.exp(partly_moved(jnp.zeros_like(value), log_mean, fraction))
        # Stretching the rate instead comes to the same, where a tiny value's slope underflows.
        return value * stretch, self._log_prob_of_draw(value, self.rate * stretch)

    def center(self) -> jax.Array:
        return self._spread(self.shape / self.rate)

    def _variance(self) -> jax.Array:
        return self.shape / self.rate**2


class Exponential(Gamma, Invertible):
    """The exponential law.

    Args:
        rate: One over the mean. An array gives independent components.

    Examples:
        >>> law = jsmc.distributions.Exponential(2.0)
        >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
        0.271
    """

    def __init__(self, rate: Any) -> None:
        super().__init__(1.0, rate)

    def sample(self, key: jax.Array) -> jax.Array:
        tail = random.to_tail_probability(random.bits(key, self._shape, self._dtype))
        return self._checked(-jnp.log(tail) / self.rate)

    def _quantile(self, noise: jax.Array) -> jax.Array:
        return -_log_normal_cdf(-noise) / self.rate


@smooth
def _share(log_odds: jax.Array) -> jax.Array:
    """The logistic function, measured from the nearer end so that it rounds correctly near 1."""
    is_upper = log_odds > 0
    smaller = jax.nn.sigmoid(jnp.where(is_upper, -log_odds, log_odds))
    return jnp.where(is_upper, 1 - smaller, smaller)


class Beta(Elementwise):
    """The beta law, whose mean is ``alpha / (alpha + beta)``.

    Args:
        alpha: The first shape, which is positive. An array gives independent components.
        beta: The second shape.

    Examples:
        >>> law = jsmc.distributions.Beta(2.0, 3.0)
        >>> print(f"{jnp.exp(law.log_prob(0.5)):.3f}")
        1.500
    """

    _stand_ins = (1.0, 1.0, 0.5)
    _support = (0.0, 1.0)
    _vanishing = (0, 1)
    _may_jump_at_edge = True

    def __init__(self, alpha: Any, beta: Any) -> None:
        super().__init__(alpha, beta)
        self.alpha, self.beta = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return (parameters[0] > 0) & (parameters[1] > 0)

    def sample(self, key: jax.Array) -> jax.Array:
        shapes = jnp.stack(jnp.broadcast_arrays(self.alpha, self.beta))
        logs = log_gamma_draw(key, shapes)
        limits = jnp.finfo(self._dtype)
        return jnp.clip(_share(logs[0] - logs[1]), limits.tiny, 1 - limits.epsneg)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        alpha, beta = parameters
        total = alpha + beta
        return (
            densities.gamma_term(value, alpha, total)
            + densities.gamma_term(1 - value, beta, total)
            - densities.gamma_term(jnp.ones_like(total), total, total)
        )

    def log_prob_of_draw(self, value: Any) -> jax.Array:
        value, limits = as_float(value), jnp.finfo(self._dtype)
        frozen = lax.stop_gradient(value)
        # All that is within one and a half steps of 1 is rounded or clipped to the step below it.
        step, edge = float(limits.epsneg), 1.5 * float(limits.epsneg)
        alpha, beta = self._parameters
        # Across that width the other factor of the density is not quite constant.
        tilt = (alpha - 1) * (step - edge * beta / (beta + 1))
        at_one = _log_width_of_end(step, beta) + beta * math.log(edge / step) + tilt
        at_zero = _log_width_of_end(limits.tiny, alpha)
        log_width = jnp.where(
            frozen == 1 - step, at_one, jnp.where(frozen == limits.tiny, at_zero, 0)
        )
        return self.log_prob_inside(value) + log_width.sum()

    def center(self) -> jax.Array:
        return self._spread(self.alpha / (self.alpha + self.beta))

    def _variance(self) -> jax.Array:
        return self.center() * (1 - self.center()) / (self.alpha + self.beta + 1)
