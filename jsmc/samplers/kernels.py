"""Moves by a user's kernel, which has BlackJAX's interface."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._util import checks, trees
from jsmc._util.trees import PyTree, cast_like, flatten, take, unflattener
from jsmc.distributions.free import FreeLaw
from jsmc.distributions.libraries import is_a
from jsmc.resampling.schemes import draw_ancestors, systematic
from jsmc.samplers.moves import Move, Point, Target, pilots_of
from jsmc.smc.state import Cloud

# A kernel knows a thin support if this share of its steps stay on it, and go this many
# standard deviations.
_LEAST_SHARE, _LEAST_JUMP = 0.02, 0.02


def _with_stationary_momentum(sampler: Any, state: Any, key: jax.Array) -> Any:
    """`ghmc` keeps part of its momentum, but starts with a standard normal whatever its mass.

    A step that must be rejected only refreshes the momentum, to a p + sqrt(1 - a^2) z with z from
    the right law. Two such steps with one key, from p = 0 and p = 1, give a and z.
    """

    def refreshed(level: jax.Array) -> jax.Array:
        momentum = jax.tree.map(lambda leaf: jnp.full_like(leaf, level), state.momentum)
        doomed = state._replace(
            momentum=momentum, logdensity=jnp.full_like(state.logdensity, jnp.inf)
        )
        return flatten(sampler.step(key, doomed)[0].momentum)

    fresh, mixed = jax.vmap(refreshed)(jnp.arange(2.0))
    momentum = unflattener(state.momentum)(fresh / jnp.sqrt(1 - jnp.mean(mixed - fresh) ** 2))
    return state._replace(momentum=cast_like(momentum, state.momentum))


def _started(sampler: Any, position: PyTree, key: jax.Array) -> Any:
    """The sampler's first state. Some draw a momentum or a path length for it."""
    parameters = list(inspect.signature(sampler.init).parameters.values())[1:]
    if any(parameter.name == "rng_key" for parameter in parameters):
        return sampler.init(position, rng_key=key)
    needs_key = any(
        parameter.default is parameter.empty and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        for parameter in parameters
    )
    return sampler.init(position, key) if needs_key else sampler.init(position)


def _stepper(
    kernel: Callable[..., Any], target: Target, particles: PyTree
) -> Callable[[jax.Array, PyTree], PyTree]:
    sampler = kernel(lambda position: target.log_density(target.evaluate(position)), particles)
    if not (hasattr(sampler, "init") and hasattr(sampler, "step")):
        raise TypeError(
            "kernel must return a sampler with init and step, as blackjax.hmc(...) does, but "
            f"returns a {type(sampler).__name__}."
        )

    def step(key: jax.Array, position: PyTree) -> PyTree:
        state = _started(sampler, position, random.substream(key, 0))
        if is_a(state, "blackjax.GHMCState"):
            state = _with_stationary_momentum(sampler, state, random.substream(key, 1))
        state, info = sampler.step(key, state)[:2]
        if not hasattr(state, "position"):
            raise TypeError(
                f"kernel's state, a {type(state).__name__}, has no single position. Give a "
                "kernel that moves one point, such as blackjax.hmc."
            )
        if is_a(info, "blackjax.MCLMCInfo"):
            checks.warn(
                "kernel is blackjax.mclmc, which has no Metropolis step, so the results are "
                "biased. Use blackjax.adjusted_mclmc."
            )
        return cast_like(state.position, position)

    return step


def _equally_weighted(key: jax.Array, cloud: Cloud) -> PyTree:
    rows = draw_ancestors(systematic, key, cloud.log_weights, len(cloud.log_weights))
    return take(cloud.particles.position, rows)


def external_move(kernel: Callable[..., Any], key: jax.Array, cloud: Cloud, target: Target) -> Move:
    """One step of the sampler that `kernel` makes for this target."""
    step = _stepper(kernel, target, _equally_weighted(key, cloud))
    return lambda key, point, _: target.evaluate(step(key, point.position))


def external_move_on_thin_support(
    kernel: Callable[..., Any],
    key: jax.Array,
    cloud: Cloud,
    prior: FreeLaw,
    target: Target,
    target_of_values: Target,
) -> Move:
    """A kernel written for a simplex, say, moves the values. Any other moves their free numbers.

    Pilot steps on the values tell which it is: a general kernel's all leave the support.
    """
    positions = _equally_weighted(key, cloud)
    keys, pilots = pilots_of(key, cloud)

    def on_values(key: jax.Array, point: Point, _: Any) -> Point:
        step = _stepper(kernel, target_of_values, jax.vmap(prior.constrain)(positions))
        old = prior.constrain(point.position)
        new = step(key, old)
        position = cast_like(prior.unconstrain(new), point.position)
        has_moved = (flatten(new) != flatten(old)).any() & jnp.isfinite(flatten(position)).all()
        return trees.select(has_moved, target.evaluate(position), point)

    def on_free_numbers(key: jax.Array, point: Point, _: Any) -> Point:
        return target.evaluate(_stepper(kernel, target, positions)(key, point.position))

    for move, other in ((on_free_numbers, on_values), (on_values, on_free_numbers)):
        try:
            jax.eval_shape(move, keys[0], trees.row(pilots, 0), None)
        except (TypeError, ValueError):
            # It was written for the other's shapes.
            return other
    moved = jax.vmap(on_values)(keys, pilots, None).position
    before, after = (
        jax.vmap(lambda x: flatten(prior.thin_entries(prior.unconstrain(prior.constrain(x)))))(x)
        for x in (pilots.position, moved)
    )
    goes_far = (jnp.abs(after - before) > _LEAST_JUMP * before.std(axis=0)).any(axis=1)
    knows_support = goes_far.mean() > _LEAST_SHARE
    return lambda *arguments: lax.cond(knows_support, on_values, on_free_numbers, *arguments)
