"""Laws that serve mostly as priors, and a whole prior as one law."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri

from jsmc._tracing.marks import smooth
from jsmc._util.promotion import lenient
from jsmc._util.trees import PyTree, as_float, is_traced
from jsmc.distributions import densities
from jsmc.distributions.base import Distribution, Elementwise, Invertible
from jsmc.distributions.composite import Deterministic, Joint
from jsmc.distributions.continuous import Normal
from jsmc.distributions.draws import log_gamma_draw
from jsmc.distributions.foreign import as_distribution
from jsmc.distributions.libraries import is_law


@smooth
def _folded_quantile(noise: jax.Array) -> jax.Array:
    """By the upper tail, which keeps its digits."""
    tail = erfc(noise / math.sqrt(2)) / 4
    return jnp.abs(ndtri(jnp.maximum(tail, jnp.finfo(noise.dtype).tiny)))


class HalfNormal(Invertible):
    """The law of the size of a normal value whose mean is zero.

    Args:
        scale: That value's standard deviation. An array gives independent components.

    Examples:
        >>> law = jsmc.distributions.HalfNormal(2.0)
        >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
        0.352
    """

    _stand_ins = (1.0, 1.0)
    _support = (0.0, jnp.inf)
    _vanishing = (0,)
    _may_jump_at_edge = True

    def __init__(self, scale: Any) -> None:
        super().__init__(scale)
        (self.scale,) = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return parameters[0] > 0

    def _quantile(self, noise: jax.Array) -> jax.Array:
        return self.scale * _folded_quantile(noise)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        whole = Normal(0.0, *parameters)._log_density(value, jnp.zeros_like(value), *parameters)
        return jnp.where(lax.stop_gradient(value) < 0, -jnp.inf, whole + math.log(2))

    def center(self) -> jax.Array:
        return self._spread(self.scale * math.sqrt(2 / math.pi))

    def _variance(self) -> jax.Array:
        return self.scale**2 * (1 - 2 / math.pi)


class InverseGamma(Elementwise):
    """The law of `scale` over a gamma value of rate one. Its mean is ``scale / (shape - 1)``.

    Args:
        shape: The shape, which is positive. An array gives independent components.
        scale: The scale, which is the rate of the reciprocal's gamma law.

    Examples:
        >>> law = jsmc.distributions.InverseGamma(3.0, 2.0)
        >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
        0.541
    """

    _stand_ins = (1.0, 1.0, 1.0)
    _support = (0.0, jnp.inf)
    _vanishing = (0, 1)

    def __init__(self, shape: Any, scale: Any) -> None:
        super().__init__(shape, scale)
        self.shape, self.scale = self._parameters

    @property
    def has_heavy_tails(self) -> bool:
        return True

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return (parameters[0] > 0) & (parameters[1] > 0)

    def from_log_gamma(self, logs: jax.Array) -> jax.Array:
        """A draw that overflowed would have no density."""
        return jnp.minimum(jnp.exp(jnp.log(self.scale) - logs), 1 / jnp.finfo(self._dtype).tiny)

    def sample(self, key: jax.Array) -> jax.Array:
        shape = jnp.broadcast_to(self.shape, self._shape).astype(self._dtype)
        return self._checked(self.from_log_gamma(log_gamma_draw(key, shape)))

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        is_outside = (lax.stop_gradient(value) <= 0) | (lax.stop_gradient(value) == jnp.inf)
        value = jnp.where(is_outside, 1, value)
        inside = densities.gamma_term(1 / value, *parameters) - 2 * jnp.log(value)
        return jnp.where(is_outside, -jnp.inf, inside)

    # Gaussian approximations need a finite center and spread even where there are no moments.
    def center(self) -> jax.Array:
        return self._spread(self.scale / jnp.maximum(self.shape - 1, 0.1))

    def _variance(self) -> jax.Array:
        return self.center() ** 2 / jnp.maximum(self.shape - 2, 0.1)


class Dirichlet(Distribution):
    """The law of positive shares that add up to one.

    Args:
        concentration: Positive weights along the last axis, to which the mean is proportional.
            Leading axes give independent rows, such as those of a transition matrix.

    Examples:
        >>> law = jsmc.distributions.Dirichlet(jnp.array([2.0, 3.0]))
        >>> print(f"{jnp.exp(law.log_prob(jnp.array([0.5, 0.5]))):.3f}")
        1.500
    """

    def __init__(self, concentration: Any) -> None:
        self.concentration = as_float(concentration)
        if self.concentration.shape[-1:] < (2,):
            raise ValueError(
                f"Dirichlet got a concentration of shape {self.concentration.shape}. Give a weight "
                "for each of two or more shares, as in jnp.ones(3)."
            )

    @property
    def has_heavy_tails(self) -> bool:
        return False

    def _checked(self, values: jax.Array) -> jax.Array:
        return jnp.where((lax.stop_gradient(self.concentration) > 0).all(), values, jnp.nan)

    def from_log_gamma(self, logs: jax.Array) -> jax.Array:
        """A share that underflowed would have no density."""
        return jnp.maximum(jax.nn.softmax(logs), jnp.finfo(logs.dtype).tiny)

    @lenient
    def sample(self, key: jax.Array) -> jax.Array:
        return self._checked(self.from_log_gamma(log_gamma_draw(key, self.concentration)))

    @lenient
    def log_prob(self, value: Any) -> jax.Array:
        value, totals = as_float(value), self.concentration.sum(axis=-1, keepdims=True)
        terms = densities.gamma_term(value, self.concentration, totals).sum(axis=-1)
        terms -= densities.gamma_term(jnp.ones_like(totals), totals, totals)[..., 0]
        terms = jnp.where(abs(lax.stop_gradient(value).sum(axis=-1) - 1) > 1e-3, -jnp.inf, terms)
        return self._checked(terms.sum())

    def bounds(self) -> tuple[PyTree, PyTree]:
        return jnp.zeros_like(self.concentration), jnp.ones_like(self.concentration)

    def center(self) -> jax.Array:
        return self._checked(self.concentration / self.concentration.sum(axis=-1, keepdims=True))

    def covariance(self) -> jax.Array:
        means = self.center().reshape(-1, self.concentration.shape[-1])
        totals = self.concentration.sum(axis=-1).ravel()
        blocks = jax.vmap(lambda m, total: (jnp.diag(m) - jnp.outer(m, m)) / (total + 1))
        return jax.scipy.linalg.block_diag(*blocks(means, totals))


class Fixed(Deterministic):
    """A number in a prior, which holds its parameter fixed. Equal ones share compiled programs."""

    def __init__(self, value: Any) -> None:
        value = value if is_traced(value) else np.asarray(value, float)
        self.value = value
        self._identity = id(self) if is_traced(value) else (value.shape, value.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def sample(self, key: jax.Array) -> jax.Array:
        return jnp.asarray(self.value, float)

    def log_prob(self, value: PyTree) -> jax.Array:
        return jnp.where((jnp.asarray(self.value, float) == value).all(), 0.0, -jnp.inf)


def as_prior(prior: Any) -> Distribution:
    """A distribution, or a pytree of them, as one that `jit` recognises when it comes again."""
    if not isinstance(prior, dict | list | tuple):
        return as_distribution(prior, "prior")

    def fixed(entry: Any) -> Any:
        is_number = isinstance(entry, numbers.Real | jax.Array | np.ndarray)
        return Fixed(entry) if is_number else entry

    law = Joint(jax.tree.map(fixed, prior, is_leaf=is_law))
    if all(isinstance(part, Fixed) for part in law._parts):
        raise TypeError("prior holds only numbers. Give a distribution for each free parameter.")
    return law
