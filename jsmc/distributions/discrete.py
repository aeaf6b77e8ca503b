"""Discrete laws. Counts are whole-valued floats, so that an invalid draw can be NaN."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr

from jsmc._fast import random
from jsmc._tracing.marks import jumping, opaque, smooth
from jsmc._util.promotion import lenient
from jsmc._util.trees import INVALID_INTEGER, PyTree, as_float
from jsmc.distributions import densities, draws
from jsmc.distributions.base import Distribution, Elementwise, Invertible


class Discrete(Distribution):
    """A law whose draws have no derivative, and so are differentiated by their score."""

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def has_heavy_tails(self) -> bool:
        return False

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        value = opaque(self.sample(key))
        return value, self.log_prob(value)


def _is_count(n: jax.Array) -> jax.Array:
    return (n >= 0) & (n == jnp.floor(n)) & jnp.isfinite(n)


_first = smooth(lambda value, *others: value)


def _given_trials(log_probability: jax.Array, n: jax.Array) -> jax.Array:
    """`log_probability`, shown to the search for discontinuities as a step function of `n`.

    The jump is not marked as certain. That search cannot tell the components of an array apart, so
    a drawn count that shares one with a continuous state would be refused.
    """
    return _first(log_probability, jnp.floor(n))


class _Count(Discrete, Invertible):
    def _invert(self, z: jax.Array, tail: jax.Array) -> jax.Array:
        raise NotImplementedError

    def sample(self, key: jax.Array) -> jax.Array:
        count = self._invert(*draws.count_noise(key, self._shape, self._dtype))
        return jumping(self._checked(count), self._parameters)

    def _quantile(self, noise: jax.Array) -> jax.Array:
        frozen = lax.stop_gradient(noise)
        return jumping(self._invert(frozen, ndtr(-frozen)), noise, self._parameters)


class Poisson(_Count):
    """The Poisson law. Its counts are whole-valued floats.

    Args:
        rate: The mean. An array gives independent components.

    Examples:
        >>> law = jsmc.distributions.Poisson(3.0)
        >>> print(f"{jnp.exp(law.log_prob(2)):.3f}")
        0.224
    """

    _stand_ins = (1.0, 0.0)

    def __init__(self, rate: Any) -> None:
        super().__init__(rate)
        (self.rate,) = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return (parameters[0] >= 0) & jnp.isfinite(parameters[0])

    def _invert(self, z: jax.Array, tail: jax.Array) -> jax.Array:
        return draws.poisson_quantile(z, tail, self.rate)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        return densities.on_integers(value, densities.poisson_term(value, *parameters))

    def _checked_log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        # An infinite rate cannot be drawn from, but it has a density of zero.
        is_valid = lax.stop_gradient(parameters[0]) >= 0
        return jnp.where(is_valid, self._log_density(value, *parameters), jnp.nan)

    def center(self) -> jax.Array:
        return self._spread(self.rate)

    def _variance(self) -> jax.Array:
        return self.rate


class Binomial(_Count):
    """The number of successes in independent trials, as a whole-valued float.

    Args:
        n: The number of trials, which must be whole. An array gives independent components.
        p: The probability that each succeeds.

    Examples:
        >>> law = jsmc.distributions.Binomial(10, 0.3)
        >>> print(f"{jnp.exp(law.log_prob(2)):.3f}")
        0.233
    """

    _stand_ins = (1.0, 0.5, 0.0)

    def __init__(self, n: Any, p: Any) -> None:
        super().__init__(n, p)
        self.n, self.p = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        n, p = parameters
        return _is_count(n) & (p >= 0) & (p <= 1)

    def _invert(self, z: jax.Array, tail: jax.Array) -> jax.Array:
        return draws.binomial_quantile(z, tail, self.n, self.p, 1 - self.p)

    def _is_atom(self, value: jax.Array) -> jax.Array:
        return super()._is_atom(value) & (value <= self.n)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        n, p = parameters
        terms = densities.binomial_term(value, n - value, p, 1 - p)
        return _given_trials(densities.on_integers(value, terms), n)

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        value = opaque(self.sample(key))
        score = densities.count_score(value, self.p)
        score += densities.count_score(self.n - value, 1 - self.p)
        return value, _given_trials(score.sum(), self.n)

    def center(self) -> jax.Array:
        # Not checked: along a path of means, n is no longer a whole number.
        return self.n * self.p

    def _variance(self) -> jax.Array:
        return self.n * self.p * (1 - self.p)

    def covariance(self) -> jax.Array:
        return jnp.diag(self._variance().ravel())


class Bernoulli(Binomial):
    """A value that is 1.0 with probability `p`, and otherwise 0.0.

    Args:
        p: The probability. An array gives independent components.

    Examples:
        >>> law = jsmc.distributions.Bernoulli(0.3)
        >>> print(f"{jnp.exp(law.log_prob(1)):.3f}")
        0.300
    """

    def __init__(self, p: Any) -> None:
        super().__init__(1.0, p)

    @property
    def num_values(self) -> int | None:
        return None if self._shape else 2

    def _invert(self, z: jax.Array, tail: jax.Array) -> jax.Array:
        return (tail <= lax.stop_gradient(self.p)).astype(self._dtype)


class NegativeBinomial(Discrete, Elementwise):
    """Counts that vary more than Poisson ones, with variance ``mean + mean**2 / size``.

    Args:
        mean: The mean. An array gives independent components.
        size: The dispersion parameter. Infinity gives the Poisson law.

    Examples:
        >>> law = jsmc.distributions.NegativeBinomial(3.0, 2.0)
        >>> print(f"{jnp.exp(law.log_prob(0)):.3f}")
        0.160
    """

    _stand_ins = (1.0, 1.0, 0.0)

    def __init__(self, mean: Any, size: Any) -> None:
        super().__init__(mean, size)
        self.mean, self.size = self._parameters

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        mean, size = parameters
        return (mean >= 0) & (size > 0)

    def sample(self, key: jax.Array) -> jax.Array:
        mean, size = lax.stop_gradient(jnp.broadcast_arrays(self.mean, self.size))
        size = densities.finite_size(size)
        log_factor = draws.log_gamma_draw(random.substream(key, 0), size) - jnp.log(size)
        count = Poisson(mean * jnp.exp(log_factor)).sample(key)
        return jumping(self._checked(count), self._parameters)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        return densities.on_integers(value, densities.negative_binomial_term(value, *parameters))

    def _checked_log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        mean, size = parameters
        # As the size underflows, all the mass goes to zero.
        underflowed = lax.stop_gradient(size) == 0
        mean = jnp.where(underflowed & (lax.stop_gradient(mean) > 0), 0, mean)
        return super()._checked_log_density(value, mean, jnp.where(underflowed, 1, size))

    def center(self) -> jax.Array:
        return self._spread(self.mean)

    def _variance(self) -> jax.Array:
        return self.mean + self.mean**2 / self.size


_log_total = smooth(lambda logits: jax.nn.logsumexp(logits, axis=-1))


class Categorical(Discrete):
    """One of K classes, as an int32 from 0 to K - 1.

    Invalid logits give the most negative int32, which the filters report as they do NaN.

    Args:
        logits: The logs of the classes' probabilities, up to a constant, of shape ``(..., K)``.

    Examples:
        >>> law = jsmc.distributions.Categorical(jnp.log(jnp.array([0.2, 0.8])))
        >>> print(f"{jnp.exp(law.log_prob(1)):.3f}")
        0.800
    """

    def __init__(self, logits: Any) -> None:
        self.logits = as_float(logits)
        if self.logits.ndim == 0:
            raise ValueError("logits is a scalar. Give Categorical one logit for each class.")

    @property
    def num_values(self) -> int | None:
        return len(self.logits) if self.logits.ndim == 1 else None

    def _at(self, share: jax.Array) -> jax.Array:
        logits = lax.stop_gradient(self.logits)
        masses = jnp.exp(logits - logits.max(axis=-1, keepdims=True))
        sums = jnp.cumsum(masses, axis=-1)
        classes = jnp.arange(logits.shape[-1], dtype=jnp.int32)
        # The first possible class to reach the target; rounding cannot pick an impossible one.
        last = jnp.where(masses > 0, classes, 0).max(axis=-1, keepdims=True)
        reached = (sums >= share[..., None] * sums[..., -1:]) & (masses > 0)
        chosen = jnp.where(reached, classes, last).min(axis=-1)
        return jnp.where(jnp.isnan(sums[..., -1]), jnp.int32(INVALID_INTEGER), chosen)

    @lenient
    def sample(self, key: jax.Array) -> jax.Array:
        shares = random.uniform(key, self.logits.shape[:-1], self.logits.dtype)
        return jumping(self._at(shares), self.logits)

    @property
    def noise_size(self) -> int:
        return self.logits[..., 0].size

    def from_noise(self, noise: jax.Array) -> jax.Array:
        shares = ndtr(lax.stop_gradient(noise)).reshape(self.logits.shape[:-1])
        return jumping(self._at(shares), noise, self.logits)

    def _terms(self, value: Any, logits: jax.Array) -> jax.Array:
        value = lax.stop_gradient(jnp.asarray(value))
        matches = value[..., None] == jnp.arange(logits.shape[-1])
        chosen = jnp.where(matches, logits, 0).sum(axis=-1)
        outside = jnp.where(jnp.isnan(value), jnp.nan, -jnp.inf)
        return jnp.where(matches.any(axis=-1), chosen, outside) - _log_total(logits)

    @lenient
    def log_prob(self, value: Any) -> jax.Array:
        return self._terms(value, self.logits).sum()

    def marginal_log_prob(self, value: Any) -> jax.Array:
        missing = jnp.isnan(lax.stop_gradient(value))
        logits = jnp.where(missing[..., None], 0, self.logits)
        return jnp.where(missing, 0, self._terms(jnp.where(missing, 0, value), logits)).sum()

    def center(self) -> jax.Array:
        return jnp.argmax(self.logits, axis=-1).astype(jnp.int32)


class Multinomial(Discrete):
    """The counts of independent trials in each of K classes.

    Args:
        n: The number of trials, which must be whole.
        p: The classes' probabilities, of shape ``(..., K)``. They must sum to one.

    Examples:
        >>> law = jsmc.distributions.Multinomial(3, [0.2, 0.8])
        >>> print(f"{jnp.exp(law.log_prob([1, 2])):.3f}")
        0.384
    """

    def __init__(self, n: Any, p: Any) -> None:
        self.n, self.p = as_float(n), as_float(p)
        if self.p.ndim == 0:
            raise ValueError("p is a scalar. Give Multinomial one probability for each class.")
        self._leftover = jnp.zeros_like(self.p[..., 0])

    def _valid(self) -> jax.Array:
        n, p, leftover = lax.stop_gradient((self.n, self.p, self._leftover))
        return _is_count(n) & (p >= 0).all(axis=-1) & (jnp.abs(p.sum(-1) + leftover - 1) < 1e-4)

    @lenient
    def sample(self, key: jax.Array) -> jax.Array:
        shape = jnp.broadcast_shapes(self.n.shape, self._leftover.shape)
        p = jnp.moveaxis(self.p, -1, 0)
        later = lax.cumsum(jnp.concatenate([p[1:], self._leftover[None]]), reverse=True)

        def draw_class(left: jax.Array, entry: Any) -> tuple[jax.Array, jax.Array]:
            index, here, after = entry
            total = jnp.where(here + after == 0, 1, here + after)
            others = jnp.where(here == 0, 1, after / total)
            noise = draws.count_noise(random.substream(key, index), shape, p.dtype)
            count = draws.binomial_quantile(*noise, left, here / total, others)
            return left - count, count

        start = jnp.broadcast_to(lax.stop_gradient(self.n), shape).astype(p.dtype)
        _, counts = lax.scan(
            draw_class, start, lax.stop_gradient((jnp.arange(len(p)), p, later)), unroll=len(p) <= 2
        )
        counts = jnp.moveaxis(jnp.where(self._valid(), counts, jnp.nan), 0, -1)
        return jumping(counts, self.n, self.p)

    def _log_prob(self, value: jax.Array, p: jax.Array, leftover: jax.Array) -> jax.Array:
        n = self.n
        terms = densities.on_integers(value, densities.poisson_term(value, n[..., None] * p))
        rest = densities.poisson_term(n - value.sum(axis=-1), n * leftover)
        total = terms.sum(axis=-1) + rest - densities.poisson_term(n, n)
        return _given_trials(jnp.where(self._valid(), total, jnp.nan).sum(), n)

    @lenient
    def log_prob(self, value: Any) -> jax.Array:
        return self._log_prob(as_float(value), self.p, self._leftover)

    def marginal_log_prob(self, value: Any) -> jax.Array:
        # Missing classes merge into one, whose count is what the others leave.
        missing = jnp.isnan(lax.stop_gradient(value))
        leftover = self._leftover + jnp.where(missing, self.p, 0).sum(axis=-1)
        return self._log_prob(jnp.where(missing, 0, value), jnp.where(missing, 0, self.p), leftover)

    def center(self) -> jax.Array:
        return self.n[..., None] * self.p

    def covariance(self) -> jax.Array:
        n = jnp.broadcast_to(self.n[..., None], self.center().shape).reshape(-1, self.p.shape[-1])
        p = jnp.broadcast_to(self.p, self.center().shape).reshape(n.shape)
        blocks = (a[0] * (jnp.diag(b) - jnp.outer(b, b)) for a, b in zip(n, p, strict=True))
        return jax.scipy.linalg.block_diag(*blocks)


@smooth
def _shares_of_routes(hazards: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The probabilities of leaving by each route, and that of staying."""
    # Everyone leaves long before a hazard overflows, so only the ratios of huge ones matter.
    largest = densities.nearly_overflowing(hazards.dtype)
    hazards = jnp.where(hazards > largest, largest, hazards)
    hazards = hazards * lax.stop_gradient(1e4 / jnp.maximum(hazards.sum(-1, keepdims=True), 1e4))
    total = hazards.sum(axis=-1)
    is_slight = jnp.abs(total) < jnp.finfo(total.dtype).eps
    safe = jnp.where(is_slight, 1, total)
    per_hazard = jnp.where(is_slight, 1 - total / 2, -jnp.expm1(-safe) / safe)
    return hazards * per_hazard[..., None], jnp.exp(-total)


class EulerMultinomial(Multinomial):
    """How many individuals leave a compartment by each of K routes within a short time.

    Args:
        n: The number of individuals, which must be whole.
        rates: The routes' competing rates for each individual, of shape ``(..., K)``.
        dt: The length of the time.

    Examples:
        >>> law = jsmc.distributions.EulerMultinomial(10, [0.5, 0.5], 0.1)
        >>> print(f"{jnp.exp(law.log_prob([0, 0])):.3f}")
        0.368
    """

    def __init__(self, n: Any, rates: Any, dt: Any) -> None:
        rates, dt = as_float(rates), as_float(dt)
        if rates.ndim == 0:
            raise ValueError("rates is a scalar. Give EulerMultinomial one rate for each route.")
        backwards = lax.stop_gradient(dt) < 0
        shares, staying = _shares_of_routes(rates * jnp.where(backwards, jnp.nan, dt)[..., None])
        super().__init__(n, shares)
        self._leftover = staying
