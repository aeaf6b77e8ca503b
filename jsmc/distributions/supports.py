"""The sets that continuous laws live on, each as a smooth map from unconstrained numbers."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._fast import random
from jsmc._util.trees import PyTree, as_float, is_traced
from jsmc.distributions import libraries
from jsmc.distributions.base import Distribution, Elementwise, UnsupportedError
from jsmc.distributions.foreign import Foreign
from jsmc.distributions.libraries import is_a

_NUM_TRIAL_DRAWS = 512


class Support:
    """All real numbers; the base of the others."""

    # Whether the set has no volume among arrays of its shape, so that a random step leaves it.
    is_thin = False

    def constrain(self, free: PyTree) -> PyTree:
        return free

    def unconstrain(self, value: PyTree) -> PyTree:
        """The free numbers behind `value`; NaN if it lies outside."""
        return value

    def lift(self, key: jax.Array, value: PyTree) -> PyTree:
        """Finite free numbers for a draw, which may have been rounded onto the boundary."""
        return self.unconstrain(value)

    def log_jacobian(self, free: PyTree) -> Any:
        return 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class Interval(Support):
    """A log scale from one finite end, and a logit one between two."""

    low: Any
    high: Any

    def _ends(self, like: jax.Array) -> tuple[jax.Array, ...]:
        """Which ends are finite, and the ends with harmless numbers for the others."""
        low, high = (jnp.asarray(end, like.dtype) for end in (self.low, self.high))
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return has_low, has_high, jnp.where(has_low, low, -1), jnp.where(has_high, high, 1)

    def _origin(self, like: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Whether zero lies inside, and the reciprocals of its distances to the ends if so.

        The free numbers then count from zero, so that far bounds cost a small value no digits.
        """
        low, high = (jnp.asarray(end, like.dtype) for end in (self.low, self.high))
        inside = (low < 0) & (high > 0) & (jnp.isfinite(low) | jnp.isfinite(high))
        return inside, 1 / jnp.where(inside, -low, 1), 1 / jnp.where(inside, high, 1)

    def clipped(self, value: jax.Array) -> jax.Array:
        """The nearest number strictly inside, whose reciprocal is finite too."""
        low, high = (jnp.asarray(end, value.dtype) for end in (self.low, self.high))
        tiny = jnp.finfo(value.dtype).tiny
        lowest = jnp.maximum(jnp.nextafter(low, high), low + tiny)
        highest = jnp.minimum(jnp.nextafter(high, low), high - tiny)
        return jnp.clip(value, jnp.maximum(lowest, -1 / tiny), jnp.minimum(highest, 1 / tiny))

    def constrain(self, free: jax.Array) -> jax.Array:
        has_low, has_high, low, high = self._ends(free)
        holds_zero, below, above = self._origin(free)
        rises = free > 0
        inward = jnp.where(rises, -free, free)
        gap = (high - low) * jax.nn.sigmoid(inward)
        between = jnp.where(rises, high - gap, low + gap)
        one_sided = jnp.where(has_low, low + jnp.exp(free), high - jnp.exp(-free))
        decay = jnp.exp(inward)
        ahead, behind = jnp.where(rises, above, below), jnp.where(rises, below, above)
        from_zero = jnp.where(rises, -1, 1) * jnp.expm1(inward) / (ahead + decay * behind)
        value = jnp.select(
            [holds_zero, has_low & has_high, has_low | has_high],
            [from_zero, between, one_sided],
            free,
        )
        return self.clipped(value)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        value = as_float(value)
        has_low, has_high, low, high = self._ends(value)
        holds_zero, below, above = self._origin(value)

        def log_gap(gap: jax.Array, scale: jax.Array, share: jax.Array) -> jax.Array:
            is_near_zero = holds_zero & (share > -0.5)
            return jnp.where(is_near_zero, jnp.log1p(share), jnp.log(gap * scale))

        from_low = jnp.where(has_low, log_gap(value - low, below, value * below), 0)
        from_high = jnp.where(has_high, log_gap(high - value, above, -value * above), 0)
        return jnp.where(has_low | has_high, from_low - from_high, value)

    def lift(self, key: jax.Array, value: jax.Array) -> jax.Array:
        return self.unconstrain(self.clipped(value))

    def log_jacobian(self, free: jax.Array) -> jax.Array:
        has_low, has_high, low, high = self._ends(free)
        both = has_low & has_high
        _, below, above = self._origin(free)
        logit = free + jnp.log(jnp.where(both, above / below, 1))
        between = jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit) + jnp.log(high - low)
        one_sided = [free - jnp.log(below), -free - jnp.log(above)]
        return jnp.select([both, has_low, has_high], [between, *one_sided], 0).sum()


@dataclasses.dataclass(frozen=True, eq=False)
class Point(Support):
    """One value, which takes no free numbers."""

    value: Any
    is_thin = True

    def constrain(self, free: jax.Array) -> jax.Array:
        return jnp.asarray(self.value, float)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jnp.zeros(0)


class Simplex(Support):
    """The logs of each share over the last one."""

    is_thin = True

    @staticmethod
    def log_shares(free: jax.Array) -> jax.Array:
        return jax.nn.log_softmax(jnp.append(free, jnp.zeros_like(free[..., :1]), axis=-1))

    def constrain(self, free: jax.Array) -> jax.Array:
        shares = jnp.maximum(jnp.exp(self.log_shares(free)), 2 * jnp.finfo(free.dtype).tiny)
        return shares / shares.sum(axis=-1, keepdims=True)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        is_inside = jnp.abs(value.sum(axis=-1, keepdims=True) - 1) < 1e-4
        return jnp.where(is_inside, jnp.log(value[..., :-1]) - jnp.log(value[..., -1:]), jnp.nan)

    def lift(self, key: jax.Array, value: jax.Array) -> jax.Array:
        return self.unconstrain(jnp.maximum(value, jnp.finfo(value.dtype).tiny))

    def log_jacobian(self, free: jax.Array) -> jax.Array:
        return self.log_shares(free).sum()


class Sphere(Support):
    """A vector of any length, which is given the law of a standard normal vector's."""

    is_thin = True

    def constrain(self, free: jax.Array) -> jax.Array:
        return free / jnp.linalg.norm(free, axis=-1, keepdims=True)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        length = jnp.linalg.norm(value, axis=-1, keepdims=True)
        return jnp.where(jnp.abs(length - 1) < 1e-4, value, jnp.nan)

    def lift(self, key: jax.Array, value: jax.Array) -> jax.Array:
        noise = random.normal(key, value.shape, value.dtype)
        return value * jnp.linalg.norm(noise, axis=-1, keepdims=True)

    def log_jacobian(self, free: jax.Array) -> jax.Array:
        half = free.shape[-1] / 2
        return jnp.sum(
            -jnp.sum(free**2, axis=-1) / 2 - (half - 1) * math.log(2) - math.lgamma(half)
        )


class _NumPyroSupport(Support):
    """Any other set for which NumPyro has a map."""

    def __init__(self, constraint: Any, law: Distribution) -> None:
        from numpyro.distributions import biject_to

        try:
            self._constraint, self._map = constraint, biject_to(constraint)
        except NotImplementedError:
            raise UnsupportedError(
                f"{law.name} has the support {constraint}, onto which no smooth map is known"
            ) from None
        shape = law.template().shape
        self.is_thin = self._map.inverse_shape(shape) != shape

    def constrain(self, free: jax.Array) -> jax.Array:
        return self._map(free)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jnp.where(jnp.all(self._constraint(value)), self._map.inv(value), jnp.nan)

    def lift(self, key: jax.Array, value: jax.Array) -> jax.Array:
        return self._map.inv(value)

    def log_jacobian(self, free: jax.Array) -> jax.Array:
        return jnp.sum(self._map.log_abs_det_jacobian(free, self._map(free)))


POSITIVE, UNIT_INTERVAL = Interval(0.0, np.inf), Interval(0.0, 1.0)
_BY_CLASS = {
    "distrax.Gamma": POSITIVE,
    "distrax.Beta": UNIT_INTERVAL,
    "distrax.VonMises": Interval(-np.pi, np.pi),
    "distrax.Dirichlet": Simplex(),
    "distrax.Normal": Support(),
    "distrax.MultivariateNormalFromBijector": Support(),
}


def _elementwise(constraint: Any) -> Any:
    while is_a(constraint, "numpyro._IndependentConstraint"):
        constraint = constraint.base_constraint
    return constraint


def declared_interval(constraint: Any) -> Interval | None:
    """The interval that a NumPyro constraint stands for, if it is one."""
    inner = _elementwise(constraint)
    if not (hasattr(inner, "lower_bound") or hasattr(inner, "upper_bound")):
        return None
    return Interval(getattr(inner, "lower_bound", -np.inf), getattr(inner, "upper_bound", np.inf))


def _declared_by_numpyro(law: Foreign) -> Support | None:
    if (constraint := libraries.support(law._law)) is None:
        return None
    inner = _elementwise(constraint)
    if is_a(inner, "numpyro._Real"):
        # This is also what a law says of itself when it knows no better.
        return Support() if libraries.is_stock(law._law, "log_prob") else None
    if interval := declared_interval(constraint):
        return interval
    if is_a(inner, "numpyro._Simplex"):
        return Simplex()
    return Sphere() if is_a(inner, "numpyro._Sphere") else _NumPyroSupport(constraint, law)


def known_of_distrax(law: Any) -> Support | None:
    """Distrax declares no supports, and several of its densities are finite outside them."""
    law = libraries.unwrapped(law, *libraries.INDEPENDENT)
    if is_a(law, *libraries.MIXTURES):
        first, *others = map(known_of_distrax, libraries.components(law))
        is_shared = all(other is first for other in others) and first in _BY_CLASS.values()
        return first if is_shared else None
    if is_a(law, "distrax.Uniform"):
        return Interval(law.low, law.high)
    return next((found for name, found in _BY_CLASS.items() if is_a(law, name)), None)


@functools.lru_cache(maxsize=64)
def trial_draws(law: Distribution) -> list[np.ndarray]:
    """Each leaf of a few hundred draws; no leaves if the law's parameters are traced."""

    def draw() -> PyTree:
        return jax.vmap(law.sample)(jax.random.split(jax.random.key(0), _NUM_TRIAL_DRAWS))

    with jax.ensure_compile_time_eval():
        draws = jax.jit(draw)()
    return [] if is_traced(draws) else [np.asarray(leaf) for leaf in jax.tree.leaves(draws)]


def _seen_in_draws(law: Distribution) -> Support:
    """For a law that declares nothing. Its own density must then be -inf outside its support."""

    for draws in trial_draws(law):
        if not np.isfinite(draws).all():
            continue
        is_vector = draws.ndim > 1 and draws.shape[-1] > 1
        is_square = is_vector and draws.ndim > 2 and draws.shape[-2] == draws.shape[-1]
        is_alone = isinstance(law.template(), jax.ShapeDtypeStruct)
        if is_vector and is_alone and (draws >= 0).all() and np.allclose(draws.sum(axis=-1), 1):
            return Simplex()
        if is_vector and is_alone and np.allclose(np.linalg.norm(draws, axis=-1), 1):
            return Sphere()
        if (
            (np.ptp(draws, axis=0) == 0).any()
            or (is_vector and (np.ptp(draws.sum(axis=-1), axis=0) < 1e-5 * np.ptp(draws)).any())
            or (is_square and np.allclose(draws, draws.mT, atol=0))
        ):
            raise UnsupportedError(
                f"{law.name} declares no support, and its draws are tied: by a fixed entry, a "
                "fixed sum or symmetry"
            )
    return Support()


def support_of(law: Distribution) -> Support:
    """Where a continuous law lives. Raises `UnsupportedError` if no map onto it is known."""
    if isinstance(law, Elementwise) and any(
        not isinstance(end, float) or np.isfinite(end) for end in law._support
    ):
        return Interval(*law._support)
    if not isinstance(law, Foreign):
        return Support()
    is_numpyro = libraries.comes_from(law._law, "numpyro")
    declared = _declared_by_numpyro(law) if is_numpyro else known_of_distrax(law._law)
    return declared or _seen_in_draws(law)
