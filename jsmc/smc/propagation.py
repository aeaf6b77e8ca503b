"""Moving each particle, and weighting it by the potential."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.fusion import unshared
from jsmc._util.trees import PyTree, any_nan, cast_like
from jsmc.smc.noise import sources
from jsmc.smc.specification import Specification
from jsmc.smc.state import Cloud


def propagate(
    spec: Specification,
    key: jax.Array,
    is_first: jax.Array,
    params: PyTree,
    parents: Cloud,
    data: PyTree,
) -> Cloud:
    """A draw from each parent, with its weight corrected for the proposal."""
    params, parents, data = spec.detached((params, parents, data))

    def conformed(drawn: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
        particle, correction = drawn
        if correction is not None:
            correction = jnp.asarray(correction, parents.log_weights.dtype)
        return cast_like(particle, spec.template), correction

    def first() -> tuple[PyTree, Any]:
        return jax.vmap(lambda source: conformed(spec.model.initial(source, params, data)))(
            sources(spec, key, spec.noise_sizes[0])
        )

    def later() -> tuple[PyTree, Any]:
        return jax.vmap(lambda source, x: conformed(spec.model.move(source, params, x, data)))(
            sources(spec, key, spec.noise_sizes[1]), parents.particles
        )

    has_start = spec.model.initial is not None
    particles, corrections = lax.cond(is_first, first, later) if has_start else later()
    log_weights = _times(untwisted_parents(spec, is_first, parents, data).log_weights, corrections)
    return spec.detached(Cloud(particles, log_weights))


def untwisted_parents(
    spec: Specification, is_first: jax.Array, parents: Cloud, data: PyTree
) -> Cloud:
    """`parents`, weighted for the previous step's filtering law."""
    if spec.twist is None:
        return parents
    log_twists = jax.vmap(spec.twist.before, (0, None))(parents.particles, data)
    log_twists = spec.detached(jnp.where(is_first, 0, log_twists))
    return Cloud(parents.particles, _times(parents.log_weights, -log_twists))


def reweight(spec: Specification, params: PyTree, predicted: Cloud, data: PyTree) -> Cloud:
    """Weight by the potential and any twist. A live particle that is NaN gets a NaN weight."""
    (particles, log_weights), (params, data) = predicted, spec.detached((params, data))
    if spec.model.log_potential is not None:
        potentials = jax.vmap(spec.model.log_potential, (None, 0, None))(params, particles, data)
        log_weights = _times(log_weights, potentials)
    if spec.twist is not None:
        log_weights = _times(log_weights, jax.vmap(spec.twist.after, (0, None))(particles, data))
    is_broken = jax.vmap(any_nan)(particles) & (predicted.log_weights != -jnp.inf)
    return spec.detached(Cloud(particles, unshared(jnp.where(is_broken, jnp.nan, log_weights))))


def _times(log_weights: jax.Array, log_factors: jax.Array | None) -> jax.Array:
    """A weight of zero stays zero, even where its factor is NaN or infinite."""
    if log_factors is None:
        return log_weights
    updated = log_weights + log_factors.astype(log_weights.dtype)
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, updated)
