"""Sums over a weighted cloud, whose particles may be split over the devices of an axis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._tracing.derivatives import without_derivative
from jsmc._tracing.marks import unseen
from jsmc._util.angles import Angles, whole_turns
from jsmc._util.trees import PyTree, as_float, per_row


def _whole_length(values: jax.Array, axis_name: Any) -> int:
    return len(values) * (1 if axis_name is None else lax.axis_size(axis_name))


def total(values: jax.Array, axis_name: Any = None) -> jax.Array:
    local = values.sum(axis=0)
    return local if axis_name is None else lax.psum(local, axis_name)


def largest(values: jax.Array, axis_name: Any = None) -> jax.Array:
    """Over a long vector, XLA may pass over NaN: all NaN then gives -inf."""
    local = lax.stop_gradient(values).max()
    return local if axis_name is None else lax.pmax(local, axis_name)


def unrolled(
    particles: PyTree, weights: jax.Array, angles: Angles, axis_name: Any = None
) -> PyTree:
    """The cloud with each angle cut opposite its mean direction, so that plain summaries hold."""
    if not angles:
        return particles

    def of_leaf(leaf: jax.Array) -> jax.Array:
        held, shares = lax.stop_gradient((leaf, weights))
        sine, cosine = moments((jnp.sin(held), jnp.cos(held)), shares, axis_name)[0]
        turns = whole_turns(held - jnp.arctan2(sine, cosine))
        return leaf - turns - whole_turns(moments(held - turns, shares, axis_name)[0])

    leaves, structure = jax.tree.flatten(particles)
    pairs = zip(leaves, angles, strict=True)
    return structure.unflatten(of_leaf(leaf) if is_angle else leaf for leaf, is_angle in pairs)


def moments(particles: PyTree, weights: jax.Array, axis_name: Any = None) -> tuple[PyTree, PyTree]:
    """Each component's mean and variance. A particle of weight zero may hold anything."""
    mass = total(weights, axis_name)

    def of_leaf(leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        shares = per_row(weights, leaf)
        mean = total(jnp.where(shares == 0, 0, shares * leaf), axis_name) / mass
        return mean, total(jnp.where(shares == 0, 0, shares * (leaf - mean) ** 2), axis_name) / mass

    leaves, structure = jax.tree.flatten(particles)
    means, variances = zip(*map(of_leaf, leaves), strict=True)
    return structure.unflatten(means), structure.unflatten(variances)


def weighted_quantiles(particles: PyTree, weights: jax.Array, levels: Sequence[float]) -> PyTree:
    """For each level and component, the least value at which the weights reach that level."""

    def of_component(values: jax.Array) -> jax.Array:
        values, masses = lax.sort(lax.stop_gradient((values, weights)), num_keys=1)
        sums = jnp.cumsum(masses)
        reached = (sums >= jnp.asarray(levels)[:, None] * sums[-1]) & (masses > 0)
        last = jnp.where(masses > 0, jnp.arange(len(values)), 0).max()
        chosen = jnp.where(reached.any(axis=1), reached.argmax(axis=1), last)
        return jnp.where(jnp.isnan(sums[-1]), jnp.nan, values[chosen])

    def of_leaf(leaf: jax.Array) -> jax.Array:
        found = jax.vmap(of_component, 1, 1)(as_float(leaf).reshape(len(leaf), -1))
        source = unseen(weights + as_float(leaf).sum())
        return without_derivative(found.reshape(len(levels), *leaf.shape[1:]), source)

    return jax.tree.map(of_leaf, particles)


def log_mean_exp(values: jax.Array, axis_name: Any = None) -> jax.Array:
    peak = largest(values, axis_name)
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    count = _whole_length(values, axis_name)
    return peak + jnp.log(total(jnp.exp(values - peak), axis_name) / count)


def effective_size(log_weights: jax.Array, axis_name: Any = None) -> jax.Array:
    """The effective sample size of weights that average one."""
    count = _whole_length(log_weights, axis_name)
    return float(count) ** 2 / total(jnp.exp(2 * log_weights), axis_name)


def distinct_size(rows: jax.Array, weights: jax.Array, num_rows: int) -> jax.Array:
    """The effective sample size, once the weights of all copies of a row are pooled."""
    pooled = jnp.zeros(num_rows, weights.dtype).at[rows].add(weights)
    return pooled.sum() ** 2 / jnp.sum(pooled**2)


def add_compensated(pair: jax.Array, term: jax.Array) -> jax.Array:
    """Add to a sum kept with its rounding error (Knuth's two-sum)."""
    term = term + pair[1]
    rounded = pair[0] + term
    kept = rounded - pair[0]
    error = lax.stop_gradient((pair[0] - (rounded - kept)) + (term - kept))
    return jnp.stack([rounded, jnp.where(jnp.isfinite(rounded), error, 0)])


def first_true(flags: jax.Array) -> jax.Array:
    """The first step that is flagged, or -1."""
    return jnp.where(flags.any(), flags.argmax(), -1).astype(jnp.int32)
