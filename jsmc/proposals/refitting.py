"""Plans for nonlinear dynamics, from expansions averaged over a pilot filter's particles.

The most likely path can lie far from the typical ones there, and a cloud of positive sizes is
nearer to a Gaussian in their logarithms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._fast.linalg import matvec
from jsmc._util import trees
from jsmc._util.angles import nearest, wrapped_where
from jsmc._util.trees import PyTree
from jsmc.gaussian import control
from jsmc.gaussian.control import Plan, unsteered
from jsmc.gaussian.paths import Expansion, Landscape, Path, slope_and_curvature
from jsmc.proposals.pilot import (
    NUM_PARTICLES,
    UNSTEERED_SHARE,
    Pilot,
    Samples,
    beats_the_bootstrap,
    blank_pilot,
    is_clearly_below,
    run_pilot,
)
from jsmc.proposals.steered import Steering, compressed, steering_by, stretched

# A logarithm must fit the clouds better by this much log-density, for each particle and step.
_LEAST_GAIN = 0.005
# A pilot that collapses at more of the steps has lost the path.
_MOST_COLLAPSED_SHARE = 0.05
_MODE_TOLERANCE, _MOST_ITERATIONS = 0.1, 25
_SAMPLES_AT_ONCE = 8
# What a pilot tries.
_BLIND, _REFITTED, _BLIND_AGAIN, _NO_SHARE, _NOTHING = range(5)


def _knees(clouds: jax.Array, angles: Any) -> jax.Array:
    """For each component, where its scale should turn logarithmic; 0 if it should not."""
    clouds = jnp.where(jnp.isfinite(clouds), clouds, 0)
    is_count = (clouds == jnp.round(clouds)).all(axis=(0, 1))
    lowest, mean = jnp.median(clouds[:, ::8], axis=1).min(axis=0), clouds.mean(axis=(0, 1))
    knees = jnp.where(lowest > 0, jnp.maximum(0.03 * lowest, 1e-15 * mean), 1e-4 * mean)
    knees = jnp.where(is_count, 1, knees)
    spread, bent = clouds.std(axis=1), compressed(clouds, knees).std(axis=1)
    # Box and Cox's criterion, with a variance for each step.
    gains = jnp.log(spread / bent) - jnp.log(jnp.hypot(clouds, knees)).mean(axis=1)
    gain = jnp.where(bent > 1e-3, gains, 0).mean(axis=0)
    is_bent = (clouds >= 0).all(axis=(0, 1)) & (gain > _LEAST_GAIN)
    return jnp.where(is_bent if angles is None else is_bent & ~angles, knees, 0)


def refitted(landscape: Landscape, samples: Samples, knees: jax.Array) -> Plan:
    """The plan from the mean expansion about `samples`. Its derivatives hold them fixed."""

    def stretch(x: jax.Array) -> jax.Array:
        return jnp.where(knees > 0, jnp.hypot(x, knees), 1)

    def observation_terms(z: jax.Array, y: PyTree, u: PyTree) -> tuple[jax.Array, jax.Array]:
        return slope_and_curvature(lambda z: landscape.misfit(stretched(z, knees), y, u), z)

    def about(sample: Samples) -> Expansion:
        moved, A, B = landscape.linearized(sample.parents, sample.noises)
        # A drawn count differs from the relaxed one, and is the better guide.
        shift, rows = moved - lax.stop_gradient(moved), stretch(sample.states)
        A = A * stretch(sample.parents)[:, None] / rows[..., None]
        z = compressed(sample.states, knees)
        terms = jax.vmap(observation_terms)(z, landscape.observations, landscape.inputs)
        return Expansion(shift / rows, A, B / rows[..., None], *terms)

    def mean(leaf: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(leaf), leaf, 0).mean(axis=1)

    def center(states: jax.Array) -> jax.Array:
        if landscape.angles is not None:
            direction = jnp.arctan2(mean(jnp.sin(states)), mean(jnp.cos(states)))
            states = nearest(landscape.angles, states, direction[:, None])
        return mean(compressed(states, knees))

    @jax.checkpoint
    def over_batch(batch: Samples) -> Expansion:
        return jax.tree.map(mean, jax.vmap(about, 1, 1)(batch))

    def batched(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(len(leaf), -1, _SAMPLES_AT_ONCE, leaf.shape[2]).swapaxes(0, 1)

    expansions = lax.map(over_batch, jax.tree.map(batched, samples))
    expansion = jax.tree.map(lambda leaf: leaf.mean(axis=0), expansions)
    path = Path(center(samples.states), mean(samples.noises))
    behind = wrapped_where(landscape.angles, path.parents - center(samples.parents))
    lag = jax.vmap(matvec)(expansion.A, behind)
    expansion = control.convex(expansion._replace(gap=expansion.gap + lag))[0]
    return control.backward_pass(path, expansion)


def _about_the_mode(landscape: Landscape, pilot: Pilot) -> Samples:
    """The likelier of the modes reached from the path without noise and from the pilot's."""
    likeliest = pilot.paths.noises[:, pilot.weights.argmax()]

    def descend(noises: jax.Array) -> tuple[Path, jax.Array]:
        start = control.rolled_out(landscape, noises)
        path = control.most_likely_path(landscape, start, _MODE_TOLERANCE, _MOST_ITERATIONS)
        return path, jnp.nan_to_num(landscape.costs(path).sum(), nan=jnp.inf)

    paths, costs = lax.map(descend, jnp.stack([jnp.zeros_like(likeliest), likeliest]))
    return Samples.along(trees.row(paths, costs.argmin()))


class _Progress(NamedTuple):
    """What the pilots have shown so far.

    Attributes:
        blind: The bootstrap filter's pilot.
        steering: The best plan, which came from `samples`, and whose pilot had this `merit`.
        untried: The samples to make the next plan from.
        is_useful: Whether the best plan beats the bootstrap filter.
        upcoming: What the next pilot tries.
    """

    blind: Pilot
    steering: Steering
    samples: Samples
    merit: jax.Array
    variance: jax.Array
    untried: Samples
    is_useful: jax.Array
    upcoming: jax.Array


def _searched(key: jax.Array, landscape: Landscape) -> _Progress:
    """A blind pilot, then two whose plans come from the one before, and perhaps a last check."""
    nothing = unsteered(*landscape.sizes)
    # A share can add this much to a pilot's variance. Only if little else does is it dispensable.
    cost_of_share = landscape.sizes[0] * UNSTEERED_SHARE / (1 - UNSTEERED_SHARE) / NUM_PARTICLES

    def started(now: _Progress, pilot: Pilot, *_: Any) -> _Progress:
        is_lost = ~(pilot.collapsed_share <= _MOST_COLLAPSED_SHARE) | jnp.isinf(pilot.merit)
        untried = lax.cond(
            is_lost, lambda: _about_the_mode(landscape, pilot), lambda: pilot.samples
        )
        steering = steering_by(nothing, 0, _knees(pilot.clouds, landscape.angles))
        return now._replace(
            blind=pilot, steering=steering, untried=untried, upcoming=jnp.int32(_REFITTED)
        )

    def improved(now: _Progress, pilot: Pilot, rows: Steering, number: jax.Array) -> _Progress:
        better = now._replace(
            steering=rows, samples=now.untried, merit=pilot.merit, variance=pilot.variance
        )
        now = trees.select(is_clearly_below(pilot.merit, now.merit), now, better)
        is_useful = beats_the_bootstrap(
            now.merit, now.blind.merit, now.blind.has_strays(now.steering, landscape.angles)
        )
        may_drop_share = (now.variance < 1.5 * cost_of_share) & ~pilot.has_strays(
            now.steering, landscape.angles
        )
        upcoming = jnp.select(
            [number == 1, ~is_useful, may_drop_share & (not landscape.has_discrete_draws)],
            [_REFITTED, _BLIND_AGAIN, _NO_SHARE],
            _NOTHING,
        )
        untried = trees.select(pilot.merit > now.blind.merit, pilot.samples, now.blind.samples)
        return now._replace(untried=untried, is_useful=is_useful, upcoming=jnp.int32(upcoming))

    def retried(now: _Progress, pilot: Pilot, *_: Any) -> _Progress:
        """A blind pilot is now and then far too high."""
        is_useful = beats_the_bootstrap(
            now.merit, pilot.merit, pilot.has_strays(now.steering, landscape.angles)
        )
        return now._replace(is_useful=is_useful, upcoming=jnp.int32(_NOTHING))

    def purified(now: _Progress, pilot: Pilot, rows: Steering, _: Any) -> _Progress:
        is_better = (pilot.variance < now.variance / 2) & ~is_clearly_below(pilot.merit, now.merit)
        steering = trees.select(is_better, rows, now.steering)
        return now._replace(steering=steering, upcoming=jnp.int32(_NOTHING))

    def try_next(carry: tuple[_Progress, jax.Array]) -> tuple[_Progress, jax.Array]:
        (now, number), knees = carry, trees.row(carry[0].steering.knees, 0)
        plan = lax.cond(
            now.upcoming == _REFITTED,
            lambda: refitted(landscape, now.untried, knees),
            lambda: trees.select(now.upcoming == _NO_SHARE, now.steering.plan, nothing),
        )
        rows = steering_by(plan, UNSTEERED_SHARE * (now.upcoming == _REFITTED), knees)
        pilot = run_pilot(random.fold(key, number), landscape, rows)
        stages: list[Callable[..., _Progress]] = [started, improved, retried, purified]
        return lax.switch(now.upcoming, stages, now, pilot, rows, number), number + 1

    rows = steering_by(nothing, 0, jnp.zeros(landscape.sizes[1]))
    blank = blank_pilot(landscape)
    lowest, no = jnp.full((), -jnp.inf, float), jnp.asarray(False)
    start = _Progress(
        blank, rows, blank.samples, lowest, -lowest, blank.samples, no, jnp.int32(_BLIND)
    )
    return lax.while_loop(
        lambda carry: carry[0].upcoming != _NOTHING, try_next, (start, jnp.int32(0))
    )[0]


def steering_by_pilots(key: jax.Array, landscape: Landscape) -> Steering:
    found = landscape.held(lambda held: _searched(key, held))
    rows, knees = found.steering, trees.row(found.steering.knees, 0)
    if not landscape.has_discrete_draws:
        rows = rows._replace(plan=refitted(landscape, found.samples, knees))
    return trees.select(found.is_useful, rows, steering_by(unsteered(*landscape.sizes), 0, knees))
