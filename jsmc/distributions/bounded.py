"""Truncated and censored laws."""

import copy
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, ndtri

from jsmc._tracing.marks import jumping, opaque, smooth
from jsmc._util.trees import PyTree
from jsmc.distributions.base import Elementwise, Invertible, atoms_where
from jsmc.distributions.continuous import Normal, is_outside
from jsmc.distributions.tails import LOG_TAILS, Tails, log_difference

# The normals at which a quantile function is averaged to give moments.
_GRID = np.linspace(-5, 5, 80)
# A recorded value may pass its bound by this share of itself, and still count as censored. It may
# fall short by this share of the law's spread, which a true value all but never does.
_BEYOND, _SHORT = 1e-4, 1e-5


def _bisected(reaches: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """The least float at which `reaches` holds, found one bit at a time."""
    limits = jnp.finfo(like.dtype)
    integer = np.dtype(f"int{limits.bits}")
    largest = np.asarray(limits.max, like.dtype).view(integer)

    def as_float(rank: jax.Array) -> jax.Array:
        return jnp.sign(rank).astype(like.dtype) * lax.bitcast_convert_type(abs(rank), like.dtype)

    def halve(_: Any, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] & ends[1]) + ((ends[0] ^ ends[1]) >> 1)
        is_high = reaches(as_float(middle))
        return jnp.where(is_high, ends[0], middle), jnp.where(is_high, middle, ends[1])

    ends = jnp.full(like.shape, -largest, integer), jnp.full(like.shape, largest, integer)
    return as_float(lax.fori_loop(0, limits.bits, halve, ends)[1])


class _Bounded(Elementwise):
    """Its parameters are the two bounds, and then those of the law within."""

    def __init__(self, law: Any, low: Any = None, high: Any = None) -> None:
        if type(law) not in LOG_TAILS:
            names = ", ".join(sorted(kind.__name__ for kind in LOG_TAILS))
            raise TypeError(
                f"The law of {self.name} is a {type(law).__name__}, whose tails jsmc does not "
                f"know. Give one of {names}, from jsmc.distributions. For a Mixture, bound each of "
                "its laws."
            )
        if low is None and high is None:
            raise TypeError(f"{self.name} has no bound. Give low, high or both.")
        self._law, self._tails = law, LOG_TAILS[type(law)]
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        super().__init__(low, high, *law._parameters)
        self.low, self.high = self._parameters[:2]
        self._stand_ins = -math.inf, math.inf, *law._stand_ins  # type: ignore[misc]

    @property
    def has_heavy_tails(self) -> bool:
        return bool(self._law.has_heavy_tails)

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        return (parameters[0] <= parameters[1]) & cast(jax.Array, self._law._valid(*parameters[2:]))

    def _tails_before(self, value: jax.Array, *own: jax.Array) -> Tails:
        """The logs of P(X < value) and P(X >= value)."""
        return self._tails(jnp.ceil(value) - 1 if self._law.is_discrete else value, *own)

    def _inverse(self, target: Tails, *own: jax.Array) -> jax.Array:
        """The least value at which the law within has the tails `target`."""
        is_lower = target[0] < target[1]
        smaller = jnp.where(is_lower, *target)

        def excess(x: jax.Array, smaller: jax.Array, *own: jax.Array) -> jax.Array:
            lower, upper = self._tails(x, *own)
            return jnp.where(is_lower, lower - smaller, smaller - upper)

        held = lax.stop_gradient((smaller, *own))
        if type(self._law) is Normal:
            far = -jnp.sqrt(jnp.maximum(-2 * held[0] - jnp.log(-4 * math.pi * held[0]), 0))
            z = jnp.where(held[0] < -60, far, ndtri(jnp.exp(held[0])))
            x = held[1] + held[2] * jnp.where(is_lower, z, -z)
        else:
            x = _bisected(lambda x: excess(x, *held) >= 0, smaller)
        # Two steps of Newton's method give the value its first and second derivatives.
        for _ in range(0 if self._law.is_discrete else 2):
            gap, slope = jax.jvp(lambda x: excess(x, smaller, *own), (x,), (jnp.ones_like(x),))
            is_sound = (jnp.abs(gap) < 0.1) & (slope > 0) & jnp.isfinite(slope)
            x -= jnp.where(is_sound, gap, 0) / jnp.where(is_sound, slope, 1)
        return x

    def _at(self, noise: jax.Array, *parameters: jax.Array) -> jax.Array:
        """The quantile at the standard normal's CDF of `noise`."""
        raise NotImplementedError

    def _quantile(self, noise: jax.Array) -> jax.Array:
        arguments = [x.astype(self._dtype) for x in jnp.broadcast_arrays(noise, *self._parameters)]
        if self._law.is_discrete:
            return jumping(self._at(*opaque(arguments)), arguments)
        return smooth(lambda *arguments: self._at(*arguments))(*arguments)

    def _moments(self) -> tuple[jax.Array, jax.Array]:
        grid = _GRID.reshape(-1, *[1] * len(self._shape))
        weights = (np.exp(-(grid**2) / 2) / np.exp(-(_GRID**2) / 2).sum()).astype(self._dtype)
        values = self._quantile(jnp.asarray(grid, self._dtype))
        mean = jnp.sum(weights * values, axis=0)
        return mean, jnp.sum(weights * (values - mean) ** 2, axis=0)

    def center(self) -> jax.Array:
        return self._spread(self._moments()[0])

    def _variance(self) -> jax.Array:
        # Where all the mass is on a bound, a Gaussian filter must not take the value as exact.
        return self._moments()[1] + 1e-4 * cast(jax.Array, self._law._variance())


class Truncated(_Bounded, Invertible):
    """`law`, given that it lies from `low` to `high`. Values outside never occur.

    Args:
        law: One of jsmc's laws with independent components, other than an angle's.
        low: The least value, which is included; None for no bound.
        high: The greatest value, likewise.

    Examples:
        >>> positive_counts = jsmc.distributions.Truncated(jsmc.distributions.Poisson(1.0), low=1)
        >>> print(f"{jnp.exp(positive_counts.log_prob(1.0)):.3f}")
        0.582
    """

    def __init__(self, law: Any, low: Any = None, high: Any = None) -> None:
        super().__init__(law, low, high)
        self._support = (
            jnp.maximum(self.low, law._support[0]),
            jnp.minimum(self.high, law._support[1]),
        )

    @property
    def is_discrete(self) -> bool:
        return bool(self._law.is_discrete)

    def _is_atom(self, value: jax.Array) -> jax.Array:
        return self._law._is_atom(value) & (value >= self.low) & (value <= self.high)  # type: ignore[no-any-return]

    def _masses(self, low: jax.Array, high: jax.Array, *own: jax.Array) -> tuple[jax.Array, ...]:
        """The logs of the law's mass below the bounds, between them and above them."""
        (below, from_low), (to_high, above) = self._tails_before(low, *own), self._tails(high, *own)
        return below, _log_mass_between(below, from_low, to_high, above), above

    def _at(self, noise: jax.Array, *parameters: jax.Array) -> jax.Array:
        below, between, above = self._masses(*parameters)
        lower = jnp.logaddexp(below, between + log_ndtr(noise))
        upper = jnp.logaddexp(above, between + log_ndtr(-noise))
        value = self._inverse((lower, upper), *parameters[2:])
        low, high = parameters[:2]
        if self.is_discrete:
            low, high = jnp.ceil(low), jnp.floor(high)
        return jnp.where(between > -jnp.inf, jnp.clip(value, low, high), jnp.nan)

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        if not self.is_discrete:
            return self.sample(key), 0.0
        value = opaque(self.sample(key))
        return value, self.log_prob(value)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        low, high, *own = parameters
        between = self._masses(*parameters)[1]
        terms = self._law._checked_log_density(value, *own) - between
        return jnp.where(is_outside(value, low, high) | jnp.isinf(between), -jnp.inf, terms)


@smooth
def _log_mass_between(*tails: jax.Array) -> jax.Array:
    """A difference of the smaller tails, which keep their digits."""
    below, from_low, to_high, above = tails
    is_upper = from_low < to_high
    return log_difference(jnp.where(is_upper, from_low, to_high), jnp.where(is_upper, above, below))


class Censored(_Bounded):
    """An observation from `law` that is recorded as `low` or `high` if it reaches that bound.

    A value at a bound has the probability of that whole tail, and one beyond it is impossible. A
    value within rounding of a bound is at it. The bounds may come from the inputs, and be infinite
    in the rows that have none.

    Args:
        law: One of jsmc's laws with independent components, other than an angle's.
        low: Such as a limit of detection; None for no bound.
        high: Such as the level at which a sensor saturates.

    Examples:
        >>> assay = jsmc.distributions.Censored(jsmc.distributions.Normal(0.0, 1.0), low=0.0)
        >>> print(f"{jnp.exp(assay.log_prob(0.0)):.3f}")
        0.500
    """

    @property
    def has_density(self) -> bool:
        return False  # its atoms move with the bounds

    @property
    def is_discrete(self) -> bool:
        return True

    def clipped(self, value: jax.Array) -> jax.Array:
        return self._spread(jnp.clip(value, self.low, self.high))

    def spread_law(self) -> Any:
        """The law within, with a component for each of this one's."""
        law = copy.copy(self._law)
        law._shape = self._shape
        return law

    def sample(self, key: jax.Array) -> jax.Array:
        return self.clipped(self.spread_law().sample(key))

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        value, score = self.spread_law().sample_scored(key)
        return self.clipped(value), score

    def _at(self, noise: jax.Array, *parameters: jax.Array) -> jax.Array:
        value = self._inverse((log_ndtr(noise), log_ndtr(-noise)), *parameters[2:])
        return jnp.clip(value, *parameters[:2])

    def _reaches(self, value: jax.Array, low: jax.Array, high: jax.Array) -> tuple[jax.Array, ...]:
        """Whether `value` is at `low`, at `high`, or beyond one, allowing for their rounding.

        The data's logarithm of a limit, say, differs in its last digits from the model's.
        """
        (least, most), held = self._law._support, lax.stop_gradient(value)
        # Near an end of the law's support, true values lie as close together as they lie to it.
        room = jnp.minimum(abs(held - least), abs(most - held))
        spread = jnp.nan_to_num(jnp.fmin(jnp.sqrt(self._law._variance()), room), posinf=0)
        short = opaque(2 * jnp.finfo(self._dtype).eps * abs(held) + _SHORT * spread)
        if self._law.is_discrete:
            short = jnp.minimum(short, 0.25)
        beyond = short + _BEYOND * abs(held)
        return (
            value <= low + short,
            value >= high - short,
            (value < low - beyond) | (value > high + beyond),
        )

    def atoms(self, value: Any) -> jax.Array:
        is_low, is_high, is_beyond = self._reaches(value, self.low, self.high)
        found = atoms_where(is_low | is_high, value, self._law.atoms(value))
        return jnp.where(is_beyond, -jnp.inf, found)

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        low, high, *own = parameters
        is_low, is_high, is_beyond = self._reaches(value, low, high)
        if self._law.is_discrete:  # whose tails would jump with a bound's rounding
            low, high = jnp.where(is_low, value, low), jnp.where(is_high, value, high)
        # The density at a bound is not used, and may be infinite there.
        inside = jnp.where(is_low | is_high, self._law._stand_ins[-1], value)
        terms = self._law._checked_log_density(inside, *own)
        terms = jnp.where(is_high, self._tails_before(high, *own)[1], terms)
        terms = jnp.where(is_low, self._tails(low, *own)[0], terms)
        return jnp.where(is_beyond, -jnp.inf, jnp.where(is_low & is_high, 0, terms))
