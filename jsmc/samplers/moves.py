"""Markov moves that leave the current target invariant, and waste-free resampling."""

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


class Point(NamedTuple):
    position: PyTree
    log_prior: jax.Array
    statistic: jax.Array  # what the targets need of the position, such as its log-likelihood


class Target(NamedTuple):
    evaluate: Callable[[PyTree], Point]
    log_density: Callable[[Point], jax.Array]


# (key, point) -> point
Move: TypeAlias = Callable[[jax.Array, Point], Point]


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


def self_tuning_move(key: jax.Array, cloud: Cloud, target: Target) -> tuple[Move, jax.Array]:
    """An autoregressive Metropolis move about the cloud's Gaussian fit, and how often to make it.

    At step size 1 it is an independence sampler, and at small ones a random walk. Pilot moves
    choose the size that jumps farthest, and enough repeats to go about one standard deviation.
    """
    example = trees.row(cloud.particles.position, 0)
    mean, factor = gaussian_fit(jax.vmap(flatten)(cloud.particles.position), cloud.log_weights)
    whitening = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(mean)), lower=True)

    uphill = _uphill(cloud, mean, whitening)

    def propose(
        key: jax.Array, point: Point, size: jax.Array
    ) -> tuple[Point, jax.Array, jax.Array]:
        old = linalg.matvec(whitening, flatten(point.position) - mean)
        kind, noise = random.uniform(random.substream(key, 1)), random.normal(key, old.shape)
        walks, reach = kind < _WALK_SHARE, jnp.minimum(4 * size, 2.38)
        stride = jnp.where(kind < _WALK_SHARE / 3, noise / len(old) ** 0.5, noise[0] * uphill)
        new = jnp.where(walks, old + reach * stride, jnp.sqrt(1 - size**2) * old + size * noise)
        position = unflattener(example)(mean + linalg.matvec(factor, new))
        proposed = target.evaluate(cast_like(position, example))
        change = target.log_density(proposed) - target.log_density(point)
        return (
            proposed,
            change + jnp.where(walks, 0, jnp.sum(new**2 - old**2) / 2),
            jnp.mean((new - old) ** 2),
        )

    def expected_jump(key: jax.Array, point: Point, size: jax.Array) -> jax.Array:
        _, log_ratio, distance = propose(key, point, size)
        return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)) * distance)

    pilots = take(cloud.particles, draw_ancestors(systematic, key, cloud.log_weights, _NUM_PILOTS))
    keys = random.particle_keys(random.fold(key, 0), jnp.arange(_NUM_PILOTS))
    sizes = 0.5 ** jnp.arange(_NUM_STEP_SIZES, dtype=float)
    jumps = lax.map(
        lambda size: jax.vmap(expected_jump, (0, 0, None))(keys, pilots, size).mean(), sizes
    )
    best = sizes[jumps.argmax()]

    def move(key: jax.Array, point: Point) -> Point:
        proposed, log_ratio, _ = propose(key, point, best)
        # A NaN is accepted, so that it reaches the weights and is reported.
        reject = jnp.log(random.uniform(random.substream(key, 0))) >= log_ratio
        return trees.select(reject, point, proposed)

    return move, jnp.ceil(jnp.minimum(1 / jumps.max(), _MOST_MOVES)).astype(jnp.int32)


def external_move(kernel: Callable[..., Any], cloud: Cloud, target: Target, key: jax.Array) -> Move:
    """One step of a sampler with BlackJAX's ``init(position)`` and ``step(key, state)``."""
    rows = draw_ancestors(systematic, key, cloud.log_weights, len(cloud.log_weights))
    sampler = kernel(
        lambda position: target.log_density(target.evaluate(position)),
        take(cloud.particles.position, rows),
    )

    def move(key: jax.Array, point: Point) -> Point:
        return target.evaluate(sampler.step(key, sampler.init(point.position))[0].position)

    return move


def waste_free(
    key: jax.Array, cloud: Cloud, move: Move, num_moves: Any, chain_length: int
) -> tuple[Cloud, jax.Array]:
    """Resample a few particles, and keep every state of a chain from each (Dau and Chopin 2022)."""
    size = len(cloud.log_weights)
    num_chains = -(-size // chain_length)
    ancestors = draw_ancestors(systematic, key, cloud.log_weights, num_chains)
    # The last row of the chains may be cut short, which must not favour early ancestors.
    ancestors = jnp.roll(
        ancestors, (random.bits(key, (2,), jnp.float32)[1] % num_chains).astype(jnp.int32)
    )

    def extend(points: Point, link: jax.Array) -> tuple[Point, Point]:
        def once(number: jax.Array, points: Point) -> Point:
            step_key = random.fold(random.fold(key, link), number)
            keys = random.particle_keys(step_key, jnp.arange(num_chains))
            return jax.vmap(move)(keys, points)

        points = lax.fori_loop(0, num_moves, once, points)
        return points, points

    _, chains = lax.scan(extend, take(cloud.particles, ancestors), jnp.arange(chain_length))
    particles = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], chains)
    return Cloud(particles, jnp.zeros(size)), jnp.tile(ancestors, chain_length)[:size]
