"""Plans for nonlinear dynamics, from expansions averaged over a pilot filter's particles.

The most likely path can lie far from the typical ones there, and a cloud of positive sizes is
nearer to a Gaussian in their logarithms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._fast.linalg import matvec
from jsmc._fast.programs import program
from jsmc._util import trees
from jsmc._util.angles import nearest, wrapped_where
from jsmc._util.trees import PyTree
from jsmc.planning.cost import Path, PathCost
from jsmc.planning.expansion import linearized, noise_terms, slope_and_curvature
from jsmc.planning.passes import Expansion, Plan, Solution, blind_plan, convex, unsolved, unsteered
from jsmc.planning.pilots import (
    NUM_PARTICLES,
    UNSTEERED_SHARE,
    Pilot,
    Samples,
    beats_the_bootstrap,
    blank_pilot,
    is_clearly_below,
    run_pilot,
)
from jsmc.planning.refinement import Round, most_likely_path, refine
from jsmc.planning.rivals import ambiguous_step
from jsmc.planning.steering import Steering, compressed, steering_by, stretched

# A logarithm must fit the clouds better by this much log-density, for each particle and step.
_LEAST_GAIN = 0.005
# A pilot that collapses at more of the steps has lost the path.
_MOST_COLLAPSED_SHARE = 0.05
_MODE_TOLERANCE, _MOST_ITERATIONS = 0.1, 25
_SAMPLES_AT_ONCE = 8
# What a pilot tries.
_BLIND, _REFITTED, _BLIND_AGAIN, _NO_SHARE, _NOTHING = range(5)


def _log_scales(clouds: jax.Array, angles: Any) -> jax.Array:
    """For each component, the size at which it should turn logarithmic; 0 if it should not."""
    clouds = jnp.where(jnp.isfinite(clouds), clouds, 0)
    is_count = (clouds == jnp.round(clouds)).all(axis=(0, 1))
    lowest, mean = jnp.median(clouds[:, ::8], axis=1).min(axis=0), clouds.mean(axis=(0, 1))
    scales = jnp.where(lowest > 0, jnp.maximum(0.03 * lowest, 1e-15 * mean), 1e-4 * mean)
    scales = jnp.where(is_count, 1, scales)
    spread, bent = clouds.std(axis=1), compressed(clouds, scales).std(axis=1)
    # Box and Cox's criterion, with a variance for each step.
    gains = jnp.log(spread / bent) - jnp.log(jnp.hypot(clouds, scales)).mean(axis=1)
    gain = jnp.where(bent > 1e-3, gains, 0).mean(axis=0)
    is_bent = (clouds >= 0).all(axis=(0, 1)) & (gain > _LEAST_GAIN)
    return jnp.where(is_bent if angles is None else is_bent & ~angles, scales, 0)


def mean_expansion(cost: PathCost, samples: Samples, scales: jax.Array) -> tuple[Path, Expansion]:
    """The mean of the expansions about `samples`, and its path. Derivatives hold them fixed."""

    def stretch(x: jax.Array) -> jax.Array:
        return jnp.where(scales > 0, jnp.hypot(x, scales), 1)

    def observation_terms(z: jax.Array, y: PyTree, u: PyTree) -> tuple[jax.Array, jax.Array]:
        return slope_and_curvature(lambda z: cost.misfit(stretched(z, scales), y, u), z)[1:]

    def about(sample: Samples) -> Expansion:
        moved, A, B = linearized(cost, sample.parents, sample.noises)
        # A drawn count differs from the relaxed one, and is the better guide.
        shift, rows = moved - lax.stop_gradient(moved), stretch(sample.states)
        A = A * stretch(sample.parents)[:, None] / rows[..., None]
        z = compressed(sample.states, scales)
        terms = jax.vmap(observation_terms)(z, cost.observations, cost.covariates)
        return Expansion(shift / rows, A, B / rows[..., None], *terms)

    def mean(leaf: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(leaf), leaf, 0).mean(axis=1)

    def center(states: jax.Array) -> jax.Array:
        if cost.form.angles is not None:
            direction = jnp.arctan2(mean(jnp.sin(states)), mean(jnp.cos(states)))
            states = nearest(cost.form.angles, states, direction[:, None])
        return mean(compressed(states, scales))

    @jax.checkpoint
    def over_batch(batch: Samples) -> Expansion:
        return jax.tree.map(mean, jax.vmap(about, 1, 1)(batch))

    def batched(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(len(leaf), -1, _SAMPLES_AT_ONCE, leaf.shape[2]).swapaxes(0, 1)

    expansions = lax.map(over_batch, jax.tree.map(batched, samples))
    expansion = jax.tree.map(lambda leaf: leaf.mean(axis=0), expansions)
    path = Path(center(samples.states), mean(samples.noises))
    behind = wrapped_where(cost.form.angles, path.parents - center(samples.parents))
    lag = jax.vmap(matvec)(expansion.A, behind)
    return path, convex(
        expansion._replace(gap=expansion.gap + lag, **noise_terms(cost, path.noises))
    )[0]


def _about_the_mode(cost: PathCost, pilot: Pilot) -> Samples:
    """The likelier of the modes reached from the path without noise and from the pilot's."""
    likeliest = pilot.paths.noises[:, pilot.weights.argmax()]

    def descend(noises: jax.Array) -> tuple[Path, jax.Array]:
        start = unsolved(*cost.sizes)
        start = start._replace(plan=start.plan._replace(mean=noises))
        mode = most_likely_path(cost, start, _MODE_TOLERANCE, _MOST_ITERATIONS)
        return mode.path, jnp.nan_to_num(mode.costs.sum(), nan=jnp.inf)

    paths, costs = lax.map(descend, jnp.stack([jnp.zeros_like(likeliest), likeliest]))
    return Samples.along(trees.row(paths, costs.argmin()))


class _Progress(NamedTuple):
    """What the pilots have shown so far.

    Attributes:
        blind: The bootstrap filter's pilot.
        steering: The best plan, which came from `samples`, and whose pilot had this `merit`.
        untried: The samples to make the next plan from.
        is_useful: Whether the best plan beats the bootstrap filter.
        upcoming: What the next pilot tries, and `number` is its number.
    """

    blind: Pilot
    steering: Steering
    samples: Samples
    merit: jax.Array
    variance: jax.Array
    untried: Samples
    is_useful: jax.Array
    upcoming: jax.Array
    number: jax.Array

    @property
    def is_done(self) -> jax.Array:
        return self.upcoming == _NOTHING


def _searched(key: jax.Array, cost: PathCost, nothing: Plan) -> _Progress:
    """A blind pilot, then two whose plans come from the one before, and perhaps a last check.

    `nothing` is the blind pilot's plan.
    """
    # A share can add this much to a pilot's variance. Only if little else does is it dispensable.
    cost_of_share = cost.sizes[0] * UNSTEERED_SHARE / (1 - UNSTEERED_SHARE) / NUM_PARTICLES

    def started(now: _Progress, pilot: Pilot, _: Steering) -> _Progress:
        is_lost = ~(pilot.estimate.collapsed_share <= _MOST_COLLAPSED_SHARE) | jnp.isinf(
            pilot.estimate.merit
        )
        untried = lax.cond(is_lost, lambda: _about_the_mode(cost, pilot), lambda: pilot.samples)
        steering = steering_by(nothing, 0, _log_scales(pilot.clouds, cost.form.angles))
        return now._replace(
            blind=pilot, steering=steering, untried=untried, upcoming=jnp.int32(_REFITTED)
        )

    def improved(now: _Progress, pilot: Pilot, rows: Steering) -> _Progress:
        better = now._replace(
            steering=rows,
            samples=now.untried,
            merit=pilot.estimate.merit,
            variance=pilot.estimate.variance,
        )
        now = trees.select(is_clearly_below(pilot.estimate.merit, now.merit), now, better)
        is_useful = beats_the_bootstrap(
            now.merit,
            now.blind.estimate.merit,
            now.blind.has_strays(now.steering, cost.form.angles),
        )
        may_drop_share = (now.variance < 1.5 * cost_of_share) & ~pilot.has_strays(
            now.steering, cost.form.angles
        )
        upcoming = jnp.select(
            [now.number == 1, ~is_useful, may_drop_share & (not cost.form.has_discrete_draws)],
            [_REFITTED, _BLIND_AGAIN, _NO_SHARE],
            _NOTHING,
        )
        untried = trees.select(
            pilot.estimate.merit > now.blind.estimate.merit, pilot.samples, now.blind.samples
        )
        return now._replace(untried=untried, is_useful=is_useful, upcoming=jnp.int32(upcoming))

    def retried(now: _Progress, pilot: Pilot, _: Steering) -> _Progress:
        """A blind pilot is now and then far too high."""
        is_useful = beats_the_bootstrap(
            now.merit, pilot.estimate.merit, pilot.has_strays(now.steering, cost.form.angles)
        )
        return now._replace(is_useful=is_useful, upcoming=jnp.int32(_NOTHING))

    def without_share(now: _Progress, pilot: Pilot, rows: Steering) -> _Progress:
        is_better = (pilot.estimate.variance < now.variance / 2) & ~is_clearly_below(
            pilot.estimate.merit, now.merit
        )
        steering = trees.select(is_better, rows, now.steering)
        return now._replace(steering=steering, upcoming=jnp.int32(_NOTHING))

    def next_round(now: _Progress) -> Round:
        scales, is_refitted = trees.row(now.steering.scales, 0), now.upcoming == _REFITTED

        def judge(solution: Solution) -> _Progress:
            plan = trees.select(now.upcoming == _NO_SHARE, now.steering.plan, nothing)
            plan = trees.select(is_refitted, solution.plan, plan)
            rows = steering_by(plan, UNSTEERED_SHARE * is_refitted, scales)
            pilot = run_pilot(random.fold(key, now.number), cost, rows)
            stages = [started, improved, retried, without_share]
            found: _Progress = lax.switch(now.upcoming, stages, now, pilot, rows)
            return found._replace(number=now.number + 1)

        return Round(is_refitted, lambda: mean_expansion(cost, now.untried, scales), judge)

    rows = steering_by(nothing, 0, jnp.zeros(cost.sizes[1]))
    blank = blank_pilot(cost)
    lowest, no = jnp.full((), -jnp.inf, float), jnp.asarray(False)
    start = _Progress(
        blank, rows, blank.samples, lowest, -lowest, blank.samples, no, *jnp.int32([_BLIND, 0])
    )
    return refine(cost, next_round, start)


@program
def steering_by_pilots(key: jax.Array, cost: PathCost) -> tuple[Steering, Samples, jax.Array, Any]:
    """The best steering, the samples of its plan, whether it is of use, and any ambiguous step."""
    nothing = unsteered(*cost.sizes)
    if cost.form.flat is not None:
        mode = most_likely_path(cost, tolerance=_MODE_TOLERANCE)
        nothing = blind_plan(mode.solution.plan, cost.form.flat)
    found = _searched(key, cost, nothing)
    blind = steering_by(nothing, 0, trees.row(found.steering.scales, 0))
    likeliest = found.blind.paths.states[:, found.blind.weights.argmax()]
    path = jnp.where(found.is_useful, found.untried.states[:, 0], likeliest)
    doubt = None if cost.form.has_discrete_draws else ambiguous_step(cost, path)
    steering = trees.select(found.is_useful, found.steering, blind)
    return steering, found.samples, found.is_useful, doubt
