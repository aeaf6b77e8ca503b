"""What a twisted filter reports, once its twist is divided out."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.filtering.results import FilterResult
from jsmc.smc.weights import effective_size, largest, total


def untwisted_ess(twisted: jax.Array, untwisted: jax.Array, axis_name: Any) -> jax.Array:
    """The effective size of the `untwisted` log-weights, allowing for the tail of their law.

    Where later data narrow a state's law by half or more, the weights have no variance, and the
    usual formula flatters them. The log of a Gaussian twist is about a gamma variable, whose scale
    k is the index of that tail. The size falls to 1 as k goes from a half to three quarters.
    """
    twisted, untwisted = lax.stop_gradient((twisted, untwisted))
    weights = jnp.exp(twisted)
    shares = weights / total(weights, axis_name)
    logs = jnp.where(shares > 0, untwisted, 0) - jnp.where(shares > 0, twisted, 0)
    logs = jnp.where(shares > 0, logs - total(shares * logs, axis_name), 0)
    # A gamma variable's scale is its variance over its mean's distance from its least value.
    index = total(shares * logs**2, axis_name) / (largest(-logs, axis_name) + 1e-6)
    most = effective_size(twisted, axis_name) ** jnp.clip(3 - 4 * index, 0, 2)
    return jnp.minimum(effective_size(untwisted, axis_name), most)


def _missing_rows(observations: PyTree) -> jax.Array:
    count = trees.num_rows(observations)
    gaps = (jnp.isnan(x).reshape(count, -1).all(axis=1) for x in jax.tree.leaves(observations))
    return functools.reduce(jnp.logical_and, gaps, jnp.ones(count, bool))


def _bridged(
    twisted: jax.Array, blind: jax.Array, is_trusted: jax.Array, is_seen: jax.Array
) -> jax.Array:
    """Increments whose sums are the twisted filter's at each trusted step, and at the last.

    Between those they are the bootstrap filter's, and the observed rows share the difference.
    """
    count = len(twisted)
    ends = lax.cummin(jnp.where(is_trusted & is_seen, jnp.arange(count), count - 1), reverse=True)
    excess, sizes = (
        jax.ops.segment_sum(x, ends, count)[ends] for x in (twisted - blind, 1 * is_seen)
    )
    return jnp.where(is_seen, blind + excess / jnp.maximum(sizes, 1), 0)


@jax.jit
def mended(twisted: FilterResult, blind: FilterResult, observations: PyTree) -> FilterResult:
    """`twisted`, with the bootstrap filter's summaries at the steps where those are the surer."""
    assert twisted.untwisted_ess is not None
    is_sound = jnp.isfinite(twisted.log_likelihood) & jnp.isfinite(blind.log_likelihood)
    is_blind = is_sound & (blind.ess > twisted.untwisted_ess)

    def surer(own: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.where(trees.per_row(is_blind, own), other, own)

    summaries = {
        name: jax.tree.map(surer, getattr(twisted, name), getattr(blind, name))
        for name in ("mean", "variance", "quantiles", "summary")
    }
    increments = _bridged(
        twisted.log_likelihood_increments,
        jnp.where(is_sound, blind.log_likelihood_increments, 0),
        ~is_blind,
        ~_missing_rows(observations),
    )
    return dataclasses.replace(
        twisted,
        log_likelihood_increments=increments,
        untwisted_ess=surer(twisted.untwisted_ess, blind.ess),
        **summaries,
    )
