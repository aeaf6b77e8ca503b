"""Markov moves that leave the current target invariant, and waste-free resampling."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg, random
from jsmc._util import trees
from jsmc._util.trees import PyTree, cast_like, flatten, take, unflattener
from jsmc.resampling.schemes import draw_ancestors, systematic
from jsmc.smc.state import Cloud

_NUM_PILOTS = 64
_NUM_STEP_SIZES = 10
_MOST_MOVES = 100
# Moves about a Gaussian never reach a heavier tail, so this share are plain random walks:
# a third of them in all directions, and the rest uphill or down.
_WALK_SHARE = 0.5
# A NaN at a proposal that the prior disfavours by this much in logs is put down to overflow.
NEGLIGIBLE_LOG_PRIOR = 50


class Point(NamedTuple):
    position: PyTree
    log_prior: jax.Array
    statistic: jax.Array  # what the targets need of the position, such as its log-likelihood


class Target(NamedTuple):
    evaluate: Callable[[PyTree], Point]
    log_density: Callable[[Point], jax.Array]


# (key, point, which half of the chains it is in) -> point
Move: TypeAlias = Callable[[jax.Array, Point, jax.Array], Point]


def gaussian_fit(vectors: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted mean, and a triangular factor of the covariance that has full rank."""
    weights = jax.nn.softmax(log_weights)[:, None]
    mean = jnp.where(weights == 0, 0, weights * vectors).sum(axis=0)
    centered = jnp.where(weights == 0, 0, vectors - mean)
    covariance = linalg.matmul((weights * centered).T, centered)
    floor = 1e-4 * jnp.diagonal(covariance) + (jnp.finfo(mean.dtype).eps * mean) ** 2 + 1e-30
    return mean, jnp.linalg.cholesky(covariance + jnp.diag(floor))


def _uphill(cloud: Cloud, mean: jax.Array, whitening: jax.Array) -> jax.Array:
    """The whitened direction in which the statistic rises, and later targets will lie."""
    weights, heights = jax.nn.softmax(cloud.log_weights), cloud.particles.statistic.sum(axis=1)
    rises = jnp.where((weights > 0) & jnp.isfinite(heights), weights * heights, 0)
    offsets = jax.vmap(flatten)(cloud.particles.position) - mean
    direction = linalg.matvec(whitening, linalg.matmul(rises - weights * rises.sum(), offsets))
    return jnp.nan_to_num(direction / jnp.linalg.norm(direction))


class _Fit(NamedTuple):
    mean: jax.Array
    factor: jax.Array
    whitening: jax.Array
    uphill: jax.Array


def _fit_to(cloud: Cloud) -> _Fit:
    mean, factor = gaussian_fit(jax.vmap(flatten)(cloud.particles.position), cloud.log_weights)
    whitening = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(mean)), lower=True)
    return _Fit(mean, factor, whitening, _uphill(cloud, mean, whitening))


def _crossed_fits(cloud: Cloud) -> _Fit:
    """For each half of the cloud's weight, a fit to the other half.

    A fit flatters the particles that it was made from and their relatives, which then move too
    little in just the directions that matter. Relatives are neighbours, so they share a half.
    """
    weights = jax.nn.softmax(cloud.log_weights)
    is_late = jnp.cumsum(weights) - weights / 2 > 0.5
    # A half keeps a trace of the other, in case one particle holds all the weight.
    log_weights = cloud.log_weights + jnp.where(jnp.stack([is_late, ~is_late]), 0, -20)
    return jax.vmap(lambda own: _fit_to(Cloud(cloud.particles, own)))(log_weights)


def self_tuning_move(key: jax.Array, cloud: Cloud, target: Target) -> tuple[Move, jax.Array]:
    """An autoregressive Metropolis move about a Gaussian fit, and how often to make it.

    At step size 1 it is an independence sampler, and at small ones a random walk. Pilot moves
    choose the size that jumps farthest, and enough repeats to go about one standard deviation.
    """
    example, fits = trees.row(cloud.particles.position, 0), _crossed_fits(cloud)

    def propose(
        key: jax.Array, point: Point, half: jax.Array, size: jax.Array
    ) -> tuple[Point, jax.Array, jax.Array]:
        mean, factor, whitening, uphill = trees.row(fits, half)
        old = linalg.matvec(whitening, flatten(point.position) - mean)
        kind, noise = random.uniform(random.substream(key, 1)), random.normal(key, old.shape)
        walks, reach = kind < _WALK_SHARE, jnp.minimum(4 * size, 2.38)
        stride = jnp.where(kind < _WALK_SHARE / 3, noise / len(old) ** 0.5, noise[0] * uphill)
        new = jnp.where(walks, old + reach * stride, jnp.sqrt(1 - size**2) * old + size * noise)
        position = unflattener(example)(mean + linalg.matvec(factor, new))
        proposed = target.evaluate(cast_like(position, example))
        change = target.log_density(proposed) - target.log_density(point)
        is_remote = ~(proposed.log_prior > point.log_prior - NEGLIGIBLE_LOG_PRIOR)
        change = jnp.where(is_remote & jnp.isnan(change), -jnp.inf, change)
        return (
            proposed,
            change + jnp.where(walks, 0, jnp.sum(new**2 - old**2) / 2),
            jnp.mean((new - old) ** 2),
        )

    def expected_jump(size: jax.Array, key: jax.Array, point: Point, half: jax.Array) -> jax.Array:
        _, log_ratio, distance = propose(key, point, half, size)
        return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)) * distance)

    keys, pilots = pilots_of(key, cloud)
    sizes = 0.5 ** jnp.arange(_NUM_STEP_SIZES, dtype=float)
    jumps = lax.map(
        lambda size: by_halves(functools.partial(expected_jump, size), keys, pilots).mean(), sizes
    )
    best = sizes[jumps.argmax()]

    def move(key: jax.Array, point: Point, half: jax.Array) -> Point:
        proposed, log_ratio, _ = propose(key, point, half, best)
        # A NaN is accepted, so that it reaches the weights and is reported.
        reject = jnp.log(random.uniform(random.substream(key, 0))) >= log_ratio
        return trees.select(reject, point, proposed)

    return move, jnp.ceil(jnp.minimum(1 / jumps.max(), _MOST_MOVES)).astype(jnp.int32)


def pilots_of(key: jax.Array, cloud: Cloud) -> tuple[jax.Array, Point]:
    """A few particles on which to try moves, and a key for each."""
    rows = draw_ancestors(systematic, key, cloud.log_weights, _NUM_PILOTS)
    keys = random.particle_keys(random.fold(key, 0), jnp.arange(_NUM_PILOTS))
    return keys, take(cloud.particles, rows)


def by_halves(function: Callable[..., PyTree], keys: jax.Array, points: Point) -> PyTree:
    """``function(key, point, half)`` for each of an even number of rows."""
    count = len(keys)  # which -1 cannot stand for, where a fixed parameter's leaf is empty
    halves = jax.tree.map(lambda leaf: leaf.reshape(2, count // 2, *leaf.shape[1:]), (keys, points))
    found = jax.vmap(jax.vmap(function, (0, 0, None)))(*halves, jnp.arange(2))
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), found)


def waste_free(
    key: jax.Array, cloud: Cloud, move: Move, num_moves: Any, chain_length: int
) -> tuple[Cloud, jax.Array]:
    """Resample a few particles, and keep every state of a chain from each (Dau and Chopin 2022).

    The new cloud is in the order of its ancestors.
    """
    size = len(cloud.log_weights)
    num_chains = 2 * -(-size // (2 * chain_length))
    ancestors = draw_ancestors(systematic, key, cloud.log_weights, num_chains)

    def extend(points: Point, link: jax.Array) -> tuple[Point, Point]:
        def once(number: jax.Array, points: Point) -> Point:
            step_key = random.fold(random.fold(key, link), number)
            return by_halves(move, random.particle_keys(step_key, jnp.arange(num_chains)), points)

        points = lax.fori_loop(0, num_moves, once, points)
        return points, points

    _, chains = lax.scan(extend, take(cloud.particles, ancestors), jnp.arange(chain_length))
    states = jax.tree.map(lambda leaf: lax.collapse(leaf.swapaxes(0, 1), 0, 2), chains)
    ancestors = jnp.repeat(ancestors, chain_length)
    if len(ancestors) > size:
        # The surplus states are dropped at random, so that no ancestor is favoured.
        kept = jnp.sort(jax.random.permutation(random.fold(key, 2**30), len(ancestors))[:size])
        states, ancestors = take((states, ancestors), kept)
    return Cloud(states, jnp.zeros(size)), ancestors
