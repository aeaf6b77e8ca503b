"""The evidence's Monte Carlo error, from the lines of descent of one run (Chan and Lai 2013).

The first particles are dealt into groups. Each group's descendants are nearly an independent run,
so the spread of the weight that they gain measures the error, slow mixing included.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_NUM_GROUPS = 64


class Lineages(NamedTuple):
    groups: jax.Array  # each particle's
    gains: jax.Array  # each group's change of share by reweighting, which omits resampling's noise
    concentration: jax.Array  # the sum of the groups' squared shares
    variance: jax.Array
    ideal_variance: jax.Array  # what it would be if every stage's particles were independent

    def reweighted(self, weights: jax.Array) -> "Lineages":
        shares, before = jax.ops.segment_sum(
            jnp.stack([weights, jnp.full_like(weights, 1 / len(weights))], axis=1),
            self.groups,
            _NUM_GROUPS,
        ).T
        gains = self.gains + shares - before
        # Shares must sum to one, which hides more of their spread the fewer groups hold them.
        added = jnp.sum(gains**2 - self.gains**2) / jnp.maximum(1 - jnp.sum(before**2), 0.1)
        ideal = self.ideal_variance + jnp.sum((weights - 1 / len(weights)) ** 2)
        return Lineages(self.groups, gains, jnp.sum(shares**2), self.variance + added, ideal)

    def resampled(self, ancestors: jax.Array) -> "Lineages":
        return self._replace(groups=self.groups[ancestors])

    @property
    def error(self) -> jax.Array:
        return jnp.sqrt(jnp.maximum(self.variance, 0))

    @property
    def num_effective(self) -> jax.Array:
        """The effective number of groups that hold the weight."""
        return 1 / self.concentration

    def are_enough(self, fewest: float, most: float) -> jax.Array:
        """Slow moves need more, since a cloud that lags its target lags in every line alike."""
        autocorrelation_time = self.variance / (self.ideal_variance + 1e-12)
        return self.num_effective >= jnp.clip(autocorrelation_time / 2, fewest, most)


def first_lineages(num_particles: int) -> Lineages:
    groups = (np.arange(num_particles) * _NUM_GROUPS // num_particles).astype(np.int32)
    return Lineages(jnp.asarray(groups), jnp.zeros(_NUM_GROUPS), *jnp.zeros(3))
