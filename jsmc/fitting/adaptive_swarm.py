"""Iterated filtering for a long series, with a random walk that takes the likelihood's shape.

A swarm forgets within about a hundred rows. So its end suits only the last of them, and each pass
gives its mean over all the rows instead. And where steps are too long for one parameter, that one
chases the noise and hides the others' errors. So the steps shrink in each direction in which the
data narrow the swarm, and grow in the rest.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jsmc._fast import linalg, random, threads
from jsmc._fast.columns import by_columns
from jsmc._fast.programs import program
from jsmc.filtering.settings import Settings
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.panel import Stacked
from jsmc.fitting.swarm import Swarm, cloud_at, filter_series
from jsmc.smc.state import Cloud

_FEWEST_ROWS, _MOST_PARAMS = 200, 32
# Coordinates that the model ignores show how wide resampling alone leaves the swarm.
_NUM_NEUTRAL = 2
# The steps keep their length where the swarm has this share of the neutral variance.
_TARGET_SHARE = 0.4
# The least and the most by which one pass multiplies the steps' variance.
_CHANGES = 0.1, 3.0
# Multiples of the plain walk's steps: at first, at most, and for initial values.
_FIRST_LENGTH, _LONGEST, _INITIAL_LENGTH = 0.3, 3.0, 0.5
# From this many particles, two swarms of half of them run side by side.
_FEWEST_HALVED = 2000


@program
def _one_pass(
    objective: Objective, settings: Settings, key: jax.Array, number: Any, swarm: Cloud, steps: Any
) -> tuple[Cloud, jax.Array, jax.Array, jax.Array, jax.Array]:
    """The last swarm and its mean; the log-likelihood; the mean and covariance over the rows."""

    def moments(swarm: Cloud) -> tuple[jax.Array, jax.Array]:
        weights = jnp.exp(swarm.log_weights)[:, None] / len(swarm.log_weights)
        mean = jnp.sum(weights * swarm.particles, axis=0) / weights.sum()
        return mean, linalg.matmul((weights * (swarm.particles - mean)).T, swarm.particles - mean)

    run = by_columns(functools.partial(filter_series, report=moments), settings.num_particles)
    swarm, value, (means, covariances) = run(
        objective, settings, random.fold(key, number), swarm, steps
    )
    return swarm, means[-1], value, means.mean(axis=0), covariances.mean(axis=0)


@dataclasses.dataclass
class AdaptiveSwarm(Swarm):
    """`shape` turns the plain walk's steps, in units of their lengths, into this one's."""

    shape: np.ndarray | None = None

    @staticmethod
    def suits(objective: Objective) -> bool:
        return (
            not isinstance(objective.data, Stacked)
            and objective.num_rows >= _FEWEST_ROWS
            and sum(objective.coordinates.sizes) <= _MOST_PARAMS
        )

    def __post_init__(self) -> None:
        total = self.settings.num_particles
        count = 1 + (total >= _FEWEST_HALVED)
        self._each = dataclasses.replace(self.settings, num_particles=total // count)
        start = np.append(self.start, np.zeros(_NUM_NEUTRAL))
        self._clouds = [cloud_at(start, self._each.num_particles)] * count
        self.path = []

    @property
    def spread(self) -> np.ndarray:
        particles = np.concatenate([cloud.particles for cloud in self._clouds], dtype=float)
        return np.asarray(particles.std(axis=0)[:-_NUM_NEUTRAL])

    def advance(self, sizes: np.ndarray) -> float:
        walks, size = np.flatnonzero(sizes[1]), len(self.start)
        if self.shape is None:
            self.shape = _FIRST_LENGTH * np.eye(len(walks))
        block, factor = np.ix_(walks, walks), sizes[1, walks, None] * self.shape
        later = np.diag(np.append(np.zeros(size), np.ones(_NUM_NEUTRAL)))
        later[block] = factor
        first = later + np.diag(np.pad(_INITIAL_LENGTH * (sizes[0] - sizes[1]), (0, _NUM_NEUTRAL)))

        def one(half: int) -> Any:
            number = np.uint32(2 * len(self.path) + half + 1)
            arguments = self._each, self.key, number, self._clouds[half], as_free([first, later])
            return jax.device_get(_one_pass(self.objective, *arguments))

        count = len(self._clouds)
        found = threads.spread(one, range(count)) if self.path else threads.repeated(one, count)
        clouds, *columns = zip(*found, strict=True)
        ends, values, means, covariances = (np.array(column, float) for column in columns)
        is_sound = np.isfinite(values) & np.isfinite(covariances).all(axis=(1, 2))
        if not is_sound.any():
            self.path.append((self.path[-1][0] if self.path else self.start, float(values[0])))
            return float(values[0])
        # A swarm that has lost the data counts for nothing, and a lucky one for little more.
        shares = scipy.special.softmax(values[is_sound] / np.sqrt(self.objective.num_rows))
        value, mean, covariance = (
            np.tensordot(shares, x[is_sound], 1) for x in (values, means, covariances)
        )
        for half, source in enumerate(np.where(is_sound, range(count), is_sound.argmax())):
            moved = as_free(clouds[source].particles + (mean - ends[source]))
            self._clouds[half] = clouds[source]._replace(particles=moved)
        if len(walks) and (neutral := np.diagonal(covariance)[size:].mean()) > 0:
            whitening = np.linalg.inv(factor)
            self.shape = _adapted(self.shape, whitening @ covariance[block] @ whitening.T / neutral)
        self.path.append((mean[:size], float(value)))
        return float(value)


def _adapted(shape: np.ndarray, narrowing: np.ndarray) -> np.ndarray:
    """`narrowing` is the swarm's covariance, in units of what it would be with no data."""
    shares, directions = np.linalg.eigh(narrowing)
    changes = np.sqrt(np.clip(shares / _TARGET_SHARE, *_CHANGES))
    axes, lengths, _ = np.linalg.svd(shape @ directions * changes)
    return np.asarray(axes * np.minimum(lengths, _LONGEST))
