"""Paths of targets from a prior, each indexed by a level that is chosen adaptively."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax

# With the weight in fewer lines of descent, their spread understates the evidence's error.
_LINEAGES_FOR_EVIDENCE = 6.0, 32.0


class Schedule(Protocol):
    @property
    def start(self) -> float: ...

    @property
    def lineages_needed(self) -> tuple[float, float]:
        """How many lines of descent must survive for trust, with fast moves and with slow ones."""

    def log_factor(self, statistic: jax.Array, level: jax.Array) -> jax.Array:
        """The target's log-density over the prior's."""

    def log_increment(self, statistic: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array: ...

    def next_level(
        self, statistics: jax.Array, level: jax.Array, ess_fraction: float
    ) -> jax.Array: ...

    def is_finished(self, statistics: jax.Array, level: jax.Array) -> jax.Array: ...


def _scaled(exponents: jax.Array, log_likelihoods: jax.Array) -> jax.Array:
    return jnp.where(exponents == 0, 0, exponents * log_likelihoods).sum()


def _widest_step(log_likelihoods: jax.Array, most: jax.Array, ess_fraction: float) -> jax.Array:
    """The largest exponent up to `most` that keeps the ESS of the possible particles."""
    centered = log_likelihoods - log_likelihoods.max()
    wanted = ess_fraction * jnp.isfinite(centered).sum()

    def is_enough(step: jax.Array) -> jax.Array:
        weights = jnp.exp(step * centered)
        return weights.sum() ** 2 >= wanted * jnp.sum(weights**2)

    def halve(_: jax.Array, ends: jax.Array) -> jax.Array:
        middle = ends.mean()
        return jnp.where(is_enough(jnp.exp(middle)), ends.at[0].set(middle), ends.at[1].set(middle))

    ends = lax.fori_loop(0, 14, halve, jnp.stack([jnp.full_like(most, -80), jnp.log(most)]))
    return jnp.where(is_enough(most), most, jnp.exp(ends[0]))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Tempering:
    """At level k + f, batches before k count in full, and batch k to the power f."""

    num_batches: int
    start = 0.0
    lineages_needed = _LINEAGES_FOR_EVIDENCE

    def _exponents(self, level: jax.Array) -> jax.Array:
        return jnp.clip(level - jnp.arange(self.num_batches), 0, 1)

    def log_factor(self, statistic: jax.Array, level: jax.Array) -> jax.Array:
        return _scaled(self._exponents(level), statistic)

    def log_increment(self, statistic: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        return _scaled(self._exponents(new) - self._exponents(old), statistic)

    def next_level(self, statistics: jax.Array, level: jax.Array, ess_fraction: float) -> jax.Array:
        end = jnp.floor(level) + 1
        step = _widest_step(statistics[:, level.astype(jnp.int32)], end - level, ess_fraction)
        # Even a step too small for the level's precision must be tried, as the least one.
        return jnp.where(
            step == end - level, end, jnp.maximum(level + step, jnp.nextafter(level, end))
        )

    def is_finished(self, statistics: jax.Array, level: jax.Array) -> jax.Array:
        return level >= self.num_batches


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Annealing:
    """Exponents that grow until the particles' values agree within `tolerance`."""

    tolerance: float
    start = 0.0
    # Independent lines that reach the same height confirm each other.
    lineages_needed = 2.0, 2.0

    def log_factor(self, statistic: jax.Array, level: jax.Array) -> jax.Array:
        return _scaled(level, statistic)

    def log_increment(self, statistic: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        return _scaled(new - old, statistic)

    def next_level(self, statistics: jax.Array, level: jax.Array, ess_fraction: float) -> jax.Array:
        most = jnp.asarray(10 / self.tolerance, level.dtype)
        return level + _widest_step(statistics[:, 0], most, ess_fraction)

    def is_finished(self, statistics: jax.Array, level: jax.Array) -> jax.Array:
        best = statistics.max()
        resolution = 16 * jnp.finfo(best.dtype).eps * jnp.abs(best)
        return (level > 0) & (best - statistics.mean() <= self.tolerance + resolution)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NestedSets:
    """The prior restricted to scores above the level, up to `threshold`."""

    threshold: jax.Array
    start = -float("inf")
    lineages_needed = _LINEAGES_FOR_EVIDENCE

    def log_factor(self, statistic: jax.Array, level: jax.Array) -> jax.Array:
        return jnp.where(
            statistic[0] > level, 0, jnp.where(jnp.isnan(statistic[0]), jnp.nan, -jnp.inf)
        )

    def log_increment(self, statistic: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        return self.log_factor(statistic, new)

    def next_level(self, statistics: jax.Array, level: jax.Array, ess_fraction: float) -> jax.Array:
        scores = statistics[:, 0]
        quantile = jnp.quantile(scores, 1 - ess_fraction, method="lower")
        # With ties at the top, the level stays below them so that some particle survives.
        runner_up = jnp.where(scores < scores.max(), scores, level).max()
        return jnp.minimum(
            jnp.where(scores.min() > self.threshold, jnp.inf, jnp.minimum(quantile, runner_up)),
            self.threshold,
        )

    def is_finished(self, statistics: jax.Array, level: jax.Array) -> jax.Array:
        return level >= self.threshold
