"""Self-avoiding walks on the square lattice, grown by Rosenbluth's method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data.results import result
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc.distributions import Categorical
from jsmc.resampling.rules import Rule
from jsmc.smc.general import run_smc
from jsmc.smc.specification import FeynmanKac

# A site is one integer, x * _ROW + y.
_ROW = 2**16


@result
class WalkResult:
    """Estimates for each length from 1 to `num_steps`, and a sample of the longest walks.

    Attributes:
        log_count: ``(num_steps,)``: the log of an unbiased estimate of the number of walks.
        mean_squared_extension: ``(num_steps,)``: the mean squared distance between their ends.
        ess: ``(num_steps,)``: the effective sample size.
        walks: The sites ``(walk, num_steps + 1, 2)``, from the origin.
        log_weights: Their normalised log-weights; -inf for a walk that was trapped.
    """

    log_count: jax.Array
    mean_squared_extension: jax.Array
    ess: jax.Array
    walks: jax.Array
    log_weights: jax.Array


def _coordinates(sites: jax.Array) -> jax.Array:
    x = (sites + _ROW // 2) // _ROW
    return jnp.stack([x, sites - x * _ROW], axis=-1)


def _extension(walks: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.sum(weights * jnp.sum(_coordinates(walks[:, -1]) ** 2, axis=-1))


@functools.cache
def _growth(num_steps: int, diagonal: bool) -> FeynmanKac:
    steps = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if 0 < abs(x) + abs(y) <= 1 + diagonal]
    offsets = np.array([x * _ROW + y for x, y in steps], np.int32)

    def grow(key: jax.Array, _: None, walk: jax.Array, step: jax.Array) -> Any:
        # Places not yet reached hold the walk's end.
        neighbours = walk[-1] + offsets
        is_free = (neighbours[:, None] != walk).all(axis=1)
        chosen = Categorical(jnp.where(is_free | ~is_free.any(), 0.0, -jnp.inf)).sample(key)
        return jnp.where(jnp.arange(num_steps + 1) > step, neighbours[chosen], walk), jnp.log(
            is_free.sum()
        )

    return FeynmanKac(
        lambda key, _, step: grow(key, None, jnp.zeros(num_steps + 1, jnp.int32), step), grow
    )


@entry_point
def self_avoiding_walks(
    key: jax.Array,
    *,
    num_steps: int,
    num_particles: int = 100_000,
    diagonal: bool = False,
    resample_when: Rule | None = None,
) -> WalkResult:
    """Count the walks that never revisit a site, and measure how far they reach.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        num_steps: The longest walks' length, at most 30,000.
        num_particles: The number of particles. The default is 100,000.
        diagonal: Allow all eight neighbours. Diagonal steps may cross between sites. The default is
            False.
        resample_when: With ``resampling.never``, this is Rosenbluth and Rosenbluth's (1955) own
            method, whose weights degenerate on long walks.

    Returns:
        A `WalkResult`.
    """
    num_steps = checks.positive_integer(num_steps, "num_steps")
    checks.number_between(num_steps, "num_steps", 1, 30_000)
    found = run_smc(
        key,
        _growth(num_steps, bool(diagonal)),
        num_particles=num_particles,
        inputs=np.arange(num_steps),
        resample_when=resample_when,
        summary=_extension,
    )
    return WalkResult(
        log_count=jnp.cumsum(found.log_increments),
        mean_squared_extension=jnp.where(found.ess > 0, found.summary, jnp.nan),
        ess=found.ess,
        walks=_coordinates(found.particles),
        log_weights=found.log_weights,
    )
