"""Choosing a step's parents: whether to resample, by which weights, and on which devices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jsmc._fast import random
from jsmc._tracing.derivatives import derivative_of
from jsmc._util.trees import PyTree, take
from jsmc.resampling.schemes import draw_ancestors
from jsmc.smc import quasi_random
from jsmc.smc.sharding import resample_across
from jsmc.smc.specification import Specification
from jsmc.smc.state import Ancestry, Cloud, State
from jsmc.smc.weights import effective_size, largest, log_mean_exp, total

_CHOICE = "resampling"
# Recomputed in reverse mode, a weight could round differently and so pick another ancestor.
KEEP_CHOICES = jax.checkpoint_policies.save_only_these_names(_CHOICE)


def _kept(spec: Specification, choice: jax.Array) -> jax.Array:
    return checkpoint_name(choice, _CHOICE) if spec.recompute else choice


def choose_parents(
    spec: Specification, key_words: jax.Array, state: State, params: PyTree, data: PyTree
) -> tuple[Cloud, Ancestry]:
    """The cloud of `state`, resampled if the rule says so.

    The key comes as words, as JAX's check for reused keys rejects one in a batched branch.
    """
    cloud = Cloud(state.particles, state.relative_log_weights)
    if not spec.rule.period and not spec.rule.fraction:
        return cloud, Ancestry(spec.indices(), jnp.asarray(False))
    tilt, ess = None, state.ess
    if spec.model.lookahead is not None:
        tilt = _look_ahead(spec, *lax.stop_gradient((cloud, params, data)))
        ess = effective_size(lax.stop_gradient(cloud.log_weights + tilt), spec.axis_name)
    is_due = spec.rule.is_due(ess / spec.num_particles, state.num_steps)
    if tilt is not None:
        is_due |= jnp.isnan(ess)  # so that a NaN look-ahead reaches the weights
    is_due = _kept(spec, is_due & (state.num_steps > 0))
    draw = functools.partial(_draw, spec)

    def resample(draw: Callable[..., jax.Array] = draw) -> tuple[Cloud, jax.Array]:
        if spec.select is not None:
            parents, ancestors = spec.select(random.from_words(key_words), params, cloud, data)
        else:
            parents, ancestors = _resample(spec, key_words, state, tilt, draw)
        log_weights = jnp.where(jnp.isnan(ess), jnp.nan, parents.log_weights)
        return Cloud(parents.particles, log_weights), ancestors

    if spec.rule.period == 1 and spec.select is None and tilt is None and spec.axis_name is None:
        # Only the draw is in a branch, as XLA copies a cloud that leaves one. That is right at
        # step 0 too, whose weights are equal already.
        parents, ancestors = resample(
            functools.partial(lax.cond, is_due, draw, lambda *_: spec.indices())
        )
    else:
        parents, ancestors = lax.cond(is_due, resample, lambda: (cloud, spec.indices()))
    lookahead_ess = None if tilt is None else jnp.where(is_due, ess, spec.num_particles)
    return parents, Ancestry(ancestors, is_due, lookahead_ess)


def _look_ahead(spec: Specification, cloud: Cloud, params: PyTree, data: PyTree) -> jax.Array:
    """The log of each particle's auxiliary factor, scaled so that the weights still average one."""
    assert spec.model.lookahead is not None
    raw = jax.vmap(spec.model.lookahead, (None, 0, None))(params, cloud.particles, data)
    raw = jnp.where(cloud.log_weights == -jnp.inf, -jnp.inf, raw)
    peak = largest(raw + cloud.log_weights, spec.axis_name)
    tilt = (raw - peak) - log_mean_exp(cloud.log_weights + (raw - peak), spec.axis_name)
    if share := spec.defensive_share:
        tilt = jnp.logaddexp(tilt + jnp.log1p(-share), jnp.log(share))
    return lax.stop_gradient(jnp.where((peak == -jnp.inf) & ~jnp.isnan(raw), 0, tilt))


def _draw(spec: Specification, key_words: jax.Array, cloud: Cloud) -> jax.Array:
    """Ancestors on one device; for quasi-Monte Carlo, in order along a Hilbert curve."""
    key = random.from_words(key_words)
    if not spec.quasi_random:
        return draw_ancestors(
            spec.resampler, key, cloud.log_weights, spec.num_particles, any_order=True
        )
    order = quasi_random.hilbert_order(cloud.particles)
    log_weights = take(cloud.log_weights, order)
    return take(order, draw_ancestors(spec.resampler, key, log_weights, spec.num_particles))


def _resample(
    spec: Specification,
    key_words: jax.Array,
    state: State,
    tilt: jax.Array | None,
    draw: Callable[..., jax.Array],
) -> tuple[Cloud, jax.Array]:
    """Resample by the weights times the auxiliary factors, which the offspring divide out."""
    cloud = Cloud(state.particles, state.relative_log_weights)
    tilted = lax.stop_gradient(cloud.log_weights if tilt is None else cloud.log_weights + tilt)
    if spec.axis_name is not None:
        key = random.from_words(key_words)
        chosen, tilt, ancestors = resample_across(
            spec.resampler, key, (cloud, tilt, spec.indices()), tilted, spec.axis_name
        )
    else:
        ancestors = _kept(spec, draw(key_words, Cloud(cloud.particles, tilted)))
        chosen, tilt = take((cloud, tilt), ancestors)
    log_weights = jnp.zeros_like(tilted) if tilt is None else -tilt
    if spec.discount:
        log_weights += _inherited_derivatives(spec, state, chosen.log_weights, tilt)
    return Cloud(chosen.particles, log_weights), ancestors


def _inherited_derivatives(
    spec: Specification, state: State, ancestral_log_weights: jax.Array, tilt: jax.Array | None
) -> jax.Array:
    """Zeros with the derivatives of the ancestors' log-weights (Scibior and Wood 2021).

    Their weighted mean is zero but for resampling noise, so removing it removes only noise.
    """
    inherited = derivative_of(ancestral_log_weights)
    weights = 1.0 if tilt is None else jnp.exp(-tilt - log_mean_exp(-tilt, spec.axis_name))
    inherited -= total(weights * inherited, spec.axis_name) / spec.num_particles
    if spec.discount == 1:
        return inherited
    age = (state.num_steps - state.last_resampled).astype(inherited.dtype)
    return spec.discount**age * inherited
