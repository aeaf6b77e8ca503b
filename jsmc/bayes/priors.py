"""A prior on unconstrained coordinates, in which random walks never leave its support."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._fast import random
from jsmc._util import convert
from jsmc._util.trees import PyTree, flatten, is_float, unflattener
from jsmc.distributions.base import Distribution
from jsmc.distributions.composite import as_prior
from jsmc.model import needed_by


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FreePrior:
    """Values bounded below are on a log scale, and those bounded on both sides on a logit one."""

    law: Distribution

    def _bounds(self) -> tuple[jax.Array, ...]:
        low, high = (flatten(bound).astype(float) for bound in self.law.bounds())
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return has_low, has_high, jnp.where(has_low, low, 0), jnp.where(has_high, high - low, 1)

    def constrain(self, free: jax.Array) -> PyTree:
        has_low, has_high, low, width = self._bounds()
        bounded = low + jnp.where(has_high, width * jax.nn.sigmoid(free), jnp.exp(free))
        return unflattener(self.law.template())(jnp.where(has_low, bounded, free))

    def model_params(self, free: jax.Array) -> PyTree:
        return convert.as_params(self.constrain(free))

    def unconstrain(self, params: PyTree) -> jax.Array:
        has_low, has_high, low, width = self._bounds()
        values = flatten(params).astype(float)
        share = (values - low) / width
        return jnp.where(
            has_low, jnp.log(share) - jnp.where(has_high, jnp.log1p(-share), 0), values
        )

    def log_prob(self, free: jax.Array) -> jax.Array:
        has_low, has_high, _, width = self._bounds()
        logistic = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        log_jacobian = jnp.where(has_low, jnp.where(has_high, logistic, free), 0).sum()
        log_prob = self.law.log_prob(self.constrain(free)) + log_jacobian
        # An infinite density is that of a value rounded onto its bound.
        return jnp.where(log_prob == jnp.inf, -jnp.inf, log_prob)

    def sample(self, key: jax.Array) -> jax.Array:
        return jnp.nan_to_num(
            self.unconstrain(self.law.sample(key)), nan=jnp.nan, posinf=16, neginf=-16
        )

    def samples(self, key: jax.Array, count: int) -> jax.Array:
        return jax.vmap(lambda index: self.sample(random.fold(key, index)))(jnp.arange(count))


def free_prior(prior: Any) -> FreePrior:
    law = as_prior(prior)
    with needed_by("Bayesian inference", "prior", "Give it sample and log_prob."):
        template = law.template()
        jax.eval_shape(law.log_prob, template)
    if not all(map(is_float, jax.tree.leaves(template))) or law.is_discrete:
        raise TypeError(
            "prior has a discrete part, but the parameters move continuously. Make that "
            "part a state."
        )
    return FreePrior(law)
