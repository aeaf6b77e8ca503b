"""Iterated filtering for a long series, with a random walk that takes the likelihood's shape.

A swarm forgets within about a hundred rows. So its end suits only the last of them, and each pass
gives its mean over all the rows instead. And where steps are too long for one parameter, that one
chases the noise and hides the others' errors. So the steps shrink in each direction in which the
data narrow the swarm, and grow in the rest.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jsmc._fast import linalg, random
from jsmc._fast.columns import by_columns
from jsmc._fast.programs import program
from jsmc.filtering.settings import Settings
from jsmc.fitting.problem.objective import Objective, as_free
from jsmc.fitting.searches.protocol import Asking, Estimate, Request, Task
from jsmc.fitting.searches.swarm import cloud_at, filter_series
from jsmc.panel import Stacked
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


class _Swarms(NamedTuple):
    """`shape` turns the plain walk's steps, in units of their lengths, into this one's."""

    clouds: list[Cloud]
    mean: np.ndarray
    shape: np.ndarray | None


def suits(objective: Objective) -> bool:
    is_long = not isinstance(objective.data, Stacked) and objective.num_rows >= _FEWEST_ROWS
    return is_long and sum(objective.coordinates.sizes) <= _MOST_PARAMS


def swarm_at(start: Estimate, total: int) -> _Swarms:
    """An earlier round leaves its `shape` as the estimate's axes."""
    count = 1 + (total >= _FEWEST_HALVED)
    cloud = cloud_at(np.append(start.point, np.zeros(_NUM_NEUTRAL)), total // count)
    return _Swarms([cloud] * count, start.point, start.axes)


def advance(
    task: Task, swarms: _Swarms, sizes: np.ndarray
) -> Asking[tuple[_Swarms, np.ndarray, float]]:
    """The swarms after one pass, their mean, and the log-likelihood."""
    walks, size = np.flatnonzero(sizes[1]), len(swarms.mean)
    shape = _FIRST_LENGTH * np.eye(len(walks)) if swarms.shape is None else swarms.shape
    block, factor = np.ix_(walks, walks), sizes[1, walks, None] * shape
    later = np.diag(np.append(np.zeros(size), np.ones(_NUM_NEUTRAL)))
    later[block] = factor
    first = later + np.diag(np.pad(_INITIAL_LENGTH * (sizes[0] - sizes[1]), (0, _NUM_NEUTRAL)))

    def call(number: Any, cloud: Cloud) -> Any:
        arguments = Settings(len(cloud.log_weights)), task.problem.key, number, cloud
        return jax.device_get(
            _one_pass(task.problem.objective, *arguments, as_free([first, later]))
        )

    clouds, *columns = zip(*(yield Request(call, swarms.clouds, _one_pass, 1, 1)), strict=True)
    ends, values, means, covariances = (np.array(column, float) for column in columns)
    is_sound = np.isfinite(values) & np.isfinite(covariances).all(axis=(1, 2))
    if not is_sound.any():
        return swarms, swarms.mean, float(values[0])
    # A swarm that has lost the data counts for nothing, and a lucky one for little more.
    shares = scipy.special.softmax(values[is_sound] / np.sqrt(task.objective.num_rows))
    value, mean, covariance = (
        np.tensordot(shares, x[is_sound], 1) for x in (values, means, covariances)
    )
    moved = [
        clouds[source]._replace(particles=as_free(clouds[source].particles + (mean - ends[source])))
        for source in np.where(is_sound, range(len(clouds)), is_sound.argmax())
    ]
    if len(walks) and (neutral := np.diagonal(covariance)[size:].mean()) > 0:
        whitening = np.linalg.inv(factor)
        shape = _adapted(shape, whitening @ covariance[block] @ whitening.T / neutral)
    return _Swarms(moved, mean[:size], shape), mean[:size], float(value)


def _adapted(shape: np.ndarray, narrowing: np.ndarray) -> np.ndarray:
    """`narrowing` is the swarm's covariance, in units of what it would be with no data."""
    shares, directions = np.linalg.eigh(narrowing)
    changes = np.sqrt(np.clip(shares / _TARGET_SHARE, *_CHANGES))
    axes, lengths, _ = np.linalg.svd(shape @ directions * changes)
    return np.asarray(axes * np.minimum(lengths, _LONGEST))
