"""Laws of angles, in radians. Draws lie between -pi and pi, and densities repeat every turn."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import i0e, i1e

from jsmc._fast import random
from jsmc._fast.special import polynomial
from jsmc._tracing.marks import smooth, unseen
from jsmc._util import angles
from jsmc._util.trees import PyTree
from jsmc.distributions.base import Elementwise, Invertible
from jsmc.distributions.continuous import partly_moved
from jsmc.distributions.densities import LOG_TWO_PI

# A model treats an angle alike on both sides of the cut, so wrapping it is no jump.
wrapped = smooth(angles.wrapped)
# Each attempt at a von Mises draw succeeds with probability above 0.55.
_MOST_ATTEMPTS, _FLAT_ENVELOPE_BELOW = 64, 0.7


class _Circular(Elementwise):
    """Its parameters are a direction and a measure of spread."""

    _stand_ins = (0.0, 1.0, 0.0)
    _support = (-math.pi, math.pi)
    loc: jax.Array

    def angles(self) -> angles.Angles:
        return (True,)

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return (parameters[1] >= 0) & jnp.isfinite(parameters[1])

    def _is_point_mass(self) -> Any:
        return False

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        is_point, loc = self._is_point_mass(), jnp.broadcast_to(self.loc, self._shape)
        share = jnp.where(is_point, 1, 0.0 if fraction is None else fraction)
        moved = partly_moved(value, unseen(loc) if fraction is None else loc, share)
        terms = self._log_density(moved, loc, jnp.where(is_point, 1, self._parameters[1]))
        return moved, jnp.where(is_point, 0, terms).sum()

    def center(self) -> jax.Array:
        return self._spread(wrapped(self.loc))


@smooth
def wrapped_normal_term(offset: jax.Array, scale: jax.Array) -> jax.Array:
    """By a sum over turns if the law is narrow, and else by its Fourier series."""
    is_narrow, offset = scale < 2, angles.wrapped(offset)
    narrow, wide = jnp.where(is_narrow, scale, 1), jnp.where(is_narrow, 2, scale)
    turns = [2 * math.pi * k for k in (-2, -1, 1, 2)]
    others = sum(jnp.exp(-turn * (turn / 2 + offset) / narrow**2) for turn in turns)
    by_turns = jnp.log1p(others) - (offset / narrow) ** 2 / 2 - jnp.log(narrow) - LOG_TWO_PI / 2
    waves = sum(jnp.exp(-((k * wide) ** 2) / 2) * jnp.cos(k * offset) for k in (1, 2, 3))
    return jnp.where(is_narrow, by_turns, jnp.log1p(2 * waves) - LOG_TWO_PI)


class WrappedNormal(_Circular, Invertible):
    """A normal law wrapped round the circle, for an angle in radians.

    Filters, proposals and summaries treat the value as an angle.

    Args:
        loc: The mean direction. An array gives independent components.
        scale: The standard deviation before wrapping. Zero gives a point mass.

    Examples:
        >>> law = jsmc.distributions.WrappedNormal(3.1, 0.1)
        >>> print(f"{law.log_prob(-3.1):.2f}")  # only 0.083 away
        1.04
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.loc, self.scale = self._parameters

    @property
    def has_gaussian_noise(self) -> bool:
        return True

    def _is_point_mass(self) -> Any:
        return lax.stop_gradient(self.scale) == 0

    def _quantile(self, noise: jax.Array) -> jax.Array:
        return wrapped(self.loc + self.scale * noise)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        return wrapped_normal_term(value - parameters[0], parameters[1])

    def _variance(self) -> jax.Array:
        return self.scale**2


def _circular_variance(concentration: jax.Array) -> jax.Array:
    """One minus the mean cosine. For a narrow law that difference cancels, so a series serves."""
    is_narrow = concentration > (2000 if concentration.dtype == jnp.float64 else 20)
    inverse = 1 / jnp.where(is_narrow, concentration, 1)
    series = polynomial(inverse, (0, 1 / 2, 1 / 8, 1 / 8, 25 / 128))
    return jnp.where(is_narrow, series, 1 - i1e(concentration) / i0e(concentration))


@smooth
def von_mises_term(offset: jax.Array, concentration: jax.Array) -> jax.Array:
    # The derivative of i0e is that of an even function, and so is lost at exactly zero.
    is_flat = concentration == 0
    log_scale = jnp.where(is_flat, -concentration, jnp.log(i0e(concentration)))
    return -2 * concentration * jnp.sin(offset / 2) ** 2 - log_scale - LOG_TWO_PI


@smooth
def matching_variance(concentration: jax.Array) -> jax.Array:
    """That of the wrapped normal with the same mean cosine, but no more than a uniform angle's."""
    largest = -math.expm1(-angles.UNIFORM_VARIANCE / 2)
    return -2 * jnp.log1p(-jnp.minimum(_circular_variance(concentration), largest))


@jax.custom_jvp
def _von_mises_offset(key: jax.Array, concentration: jax.Array) -> jax.Array:
    """By rejection from a uniform, or from the normal that ``sin(x) >= 2 x / pi`` gives."""
    is_flat = concentration < _FLAT_ENVELOPE_BELOW
    shape, dtype = concentration.shape, concentration.dtype
    is_valid = (concentration >= 0) & jnp.isfinite(concentration)

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        number, accepted = state
        z = random.normal(random.substream(key, 2 * number), shape, dtype)
        u = random.uniform(random.substream(key, 2 * number + 1), shape, dtype)
        offset = math.pi * jnp.where(is_flat, lax.erf(z / 2**0.5), z * lax.rsqrt(concentration) / 2)
        log_ratio = jnp.where(is_flat, 0, z**2 / 2) - 2 * concentration * jnp.sin(offset / 2) ** 2
        accept = (jnp.abs(offset) <= math.pi) & (jnp.log(u) < log_ratio)
        return number + 1, jnp.where(jnp.isnan(accepted) & accept, offset, accepted)

    return lax.while_loop(
        lambda state: (state[0] < _MOST_ATTEMPTS) & (jnp.isnan(state[1]) & is_valid).any(),
        attempt,
        (jnp.int32(0), jnp.full_like(concentration, jnp.nan)),
    )[1]


@_von_mises_offset.defjvp
def _von_mises_offset_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The implicit derivative at a fixed quantile, by Gauss's rule between zero and the draw."""
    offset, concentration = _von_mises_offset(*primals), primals[1]
    nodes, weights = (x.astype(offset.dtype) for x in np.polynomial.legendre.leggauss(20))
    drops = 2 * jnp.sin(offset[..., None] * (nodes + 1) / 4) ** 2
    ratios = jnp.exp(concentration[..., None] * (2 * jnp.sin(offset[..., None] / 2) ** 2 - drops))
    scores = _circular_variance(concentration)[..., None] - drops
    return offset, -offset / 2 * jnp.sum(weights * scores * ratios, axis=-1) * tangents[1]


_smooth_offset = smooth(lambda key, concentration: _von_mises_offset(key, concentration))


class VonMises(_Circular):
    """The von Mises law of an angle, in radians.

    Its density is proportional to ``exp(concentration * cos(value - loc))``. Filters, proposals and
    summaries treat the value as an angle.

    Args:
        loc: The mean direction. An array gives independent components.
        concentration: Zero gives the uniform law on the circle. A large value gives nearly a normal
            law of variance ``1 / concentration``.

    Examples:
        >>> law = jsmc.distributions.VonMises(3.0, 2.0)
        >>> print(f"{jnp.exp(law.log_prob(-3.0)):.3f}")
        0.476
    """

    def __init__(self, loc: Any, concentration: Any) -> None:
        super().__init__(loc, concentration)
        self.loc, self.concentration = self._parameters

    def sample(self, key: jax.Array) -> jax.Array:
        concentration = jnp.broadcast_to(self.concentration, self._shape).astype(self._dtype)
        return wrapped(self.loc + _smooth_offset(key, concentration))

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        return von_mises_term(value - parameters[0], parameters[1])

    def _variance(self) -> jax.Array:
        return matching_variance(self.concentration)
