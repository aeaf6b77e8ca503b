"""A prior on one unconstrained vector, in which random walks never leave its support."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._data import convert
from jsmc._fast import random
from jsmc._fast.programs import small_program
from jsmc._util.angles import wrapped
from jsmc._util.trees import PyTree, cast_like, flatten, unflattener
from jsmc.distributions.base import Distribution
from jsmc.distributions.composite import Joint
from jsmc.distributions.foreign import Foreign
from jsmc.distributions.free import free_law
from jsmc.distributions.hierarchy import Centering, Hierarchy, has_program
from jsmc.samplers.priors import checked_prior
from jsmc.smc.weights import unrolled


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FreePrior:
    """The free numbers of `law`, flattened."""

    law: Distribution

    @functools.cached_property
    def template(self) -> PyTree:
        """The shapes of the free numbers."""
        return jax.eval_shape(free_law(self.law).sample, jax.random.key(0))

    def _unflattened(self, free: jax.Array) -> PyTree:
        return cast_like(unflattener(self.template)(free), self.template)

    def constrain(self, free: jax.Array) -> PyTree:
        return free_law(self.law).constrain(self._unflattened(free))

    def model_params(self, free: jax.Array) -> PyTree:
        return convert.as_params(self.constrain(free))

    def unconstrain(self, params: PyTree) -> jax.Array:
        params = jax.tree.map(
            lambda value, like: jnp.broadcast_to(value, like.shape), params, self.law.template()
        )
        return flatten(free_law(self.law).unconstrain(params)).astype(float)

    def log_prob(self, free: jax.Array) -> jax.Array:
        log_prob = free_law(self.law).log_prob(self._unflattened(free)).astype(float)
        # An infinite density is that of a value rounded onto its bound.
        return jnp.where(jnp.isfinite(log_prob), log_prob, -jnp.inf)

    def sample(self, key: jax.Array) -> jax.Array:
        return flatten(free_law(self.law).sample(key)).astype(float)

    def samples(self, key: jax.Array, count: int) -> jax.Array:
        return jax.vmap(lambda index: self.sample(random.fold(key, index)))(jnp.arange(count))

    def locations_and_scales(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Those of each free number given the earlier draws, if the prior is a program."""
        if not has_program(self.law):
            return jnp.zeros_like(free), jnp.ones_like(free)
        locs, scales = Hierarchy(self.law, free_law).locations_and_scales(self._unflattened(free))
        return flatten(locs), flatten(scales)

    def to_standard(self, free: jax.Array, centering: Centering) -> tuple[jax.Array, jax.Array]:
        """The numbers that a chain moves, and the log-Jacobian of the way back."""
        mean, sd = centering.conditional(*self.locations_and_scales(free))
        return (free - mean) / sd, jnp.log(sd).sum()

    def from_standard(self, z: jax.Array, centering: Centering) -> jax.Array:
        if not has_program(self.law):
            mean, sd = centering.conditional(0.0, 1.0)
            return mean + sd * z  # type: ignore[no-any-return]
        own = Centering(*map(self._unflattened, centering))
        return flatten(Hierarchy(self.law, free_law).from_standard(self._unflattened(z), own))

    def standard_log_prob(self, z: jax.Array, centering: Centering) -> jax.Array:
        free = self.from_standard(z, centering)
        total = self.log_prob(free) + self.to_standard(free, centering)[1]
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def _with_angles_of(self, tree: PyTree, other: PyTree) -> PyTree:
        flags = jax.tree.structure(tree).unflatten(self.law.angles())
        return jax.tree.map(lambda is_angle, x, y: y if is_angle else x, flags, tree, other)

    def straightened(self, cloud: jax.Array, weights: jax.Array) -> jax.Array:
        """Rows of free numbers, but with angles as themselves, so that no cut parts the cloud."""
        if not self.law.angles() or has_program(self.law):
            return cloud
        values = unrolled(jax.vmap(self.constrain)(cloud), weights, self.law.angles())
        return jax.vmap(flatten)(self._with_angles_of(jax.vmap(self._unflattened)(cloud), values))

    def unstraightened(self, row: jax.Array) -> jax.Array:
        if not self.law.angles() or has_program(self.law):
            return row
        given, law = self._unflattened(row), free_law(self.law)
        values = self._with_angles_of(law.constrain(given), jax.tree.map(wrapped, given))
        return flatten(self._with_angles_of(given, law.unconstrain(values)))

    def resolved(self, free: jax.Array) -> jax.Array:
        """`free`, with NaN where the parameter's value is too near a bound to follow it."""
        if has_program(self.law):
            return free
        is_lost = jnp.abs(self.unconstrain(self.constrain(free)) - free) > 1 + 1e-3 * jnp.abs(free)
        return jnp.where(is_lost, jnp.nan, free)

    def constrain_format_1(self, free: jax.Array) -> PyTree:
        """The parameters behind a chain stored in format 1, which freed only jsmc's own laws."""
        low, high = map(flatten, _format_1_bounds(self.law))
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, width = jnp.where(has_low, low, 0), jnp.where(has_high, high - low, 1)
        bounded = low + jnp.where(has_high, width * jax.nn.sigmoid(free), jnp.exp(free))
        return unflattener(self.law.template())(jnp.where(has_low, bounded, free))


def _format_1_bounds(law: Distribution) -> tuple[PyTree, PyTree]:
    if isinstance(law, Joint):
        lows, highs = zip(*map(_format_1_bounds, law._parts), strict=True)
        return lows, highs
    return Distribution.bounds(law) if isinstance(law, Foreign) else law.bounds()


def free_prior(prior: Any) -> FreePrior:
    return FreePrior(checked_prior(prior, "Bayesian inference", "Make that part a state."))


@small_program
def prior_draws(prior: FreePrior, key: jax.Array) -> jax.Array:
    """Enough to show its middle and its extent."""
    return prior.samples(key, 65)
