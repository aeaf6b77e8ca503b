"""The Kalman smoother, which runs the square-root filter's steps backwards and inverts nothing.

It finds the law of the filter's sources given all the data. Each step maps that law linearly and
adds independent noise, so no variance is subtracted from another. The remainder, whose value is
zero, has no sources; it goes by the score and information of Bryson and Frazier's smoother.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from jsmc._fast.linalg import matmul, sandwich
from jsmc.gaussian import square_root
from jsmc.gaussian.algebra import Gaussian
from jsmc.gaussian.square_root import Belief, Prediction, Update


class _Hindsight(NamedTuple):
    """The law of the sources (a, z) and of e, given the later observations too.

    If the filter gave e the covariance C, then e has the mean ``C score``, the covariance
    ``C - C information C``, and the covariance ``-coupling C`` with the sources.
    """

    mean: jax.Array
    factor: jax.Array
    remainder: jax.Array
    score: jax.Array
    information: jax.Array
    coupling: jax.Array


def _before_update(later: _Hindsight, update: Update) -> tuple[_Hindsight, None]:
    view, gain, source_gain = update.view, update.gain, update.source_gain
    dimension = len(update.mirror)

    def earlier(sources: jax.Array) -> jax.Array:
        wide, narrow = sources[:dimension], sources[dimension:]
        moved = jnp.where(update.spare[:, None], narrow, 0).sum(axis=0)
        wide = jnp.where(update.revealed[:, None], update.unexplained * moved, wide)
        wide -= jnp.outer(update.mirror, matmul(update.mirror, wide))
        narrow -= jnp.outer(source_gain[dimension:], update.moved_loading * moved)
        return jnp.vstack([wide, narrow]) - jnp.outer(source_gain, matmul(update.loading, sources))

    def through_gain(rows: jax.Array) -> jax.Array:
        return rows - matmul(rows, gain)[..., None] * view

    # The part of the innovation that came from e, and its covariance with the updated e.
    variance = jnp.sum(view * update.cross)
    link = update.cross - gain * variance
    informed = matmul(later.information, link)
    shared = jnp.outer(earlier(matmul(later.coupling, link)[:, None]), source_gain)
    own = (variance - jnp.sum(link * informed)) * jnp.outer(source_gain, source_gain)
    surprise = update.innovation - jnp.sum(link * later.score)
    return _Hindsight(
        earlier(later.mean[:, None])[:, 0] + source_gain * surprise,
        earlier(later.factor),
        earlier(earlier(later.remainder).T) + own + shared + shared.T,
        through_gain(later.score) + update.precision * update.innovation * view,
        through_gain(through_gain(later.information).T) + update.precision * jnp.outer(view, view),
        through_gain(earlier(later.coupling))
        + jnp.outer(source_gain, view - through_gain(informed)),
    ), None


def _before_observation(later: _Hindsight, updates: Update) -> _Hindsight:
    """Undo each component's update, and drop the observation's noise."""
    dimension, width = len(later.score), len(updates.view)
    joint = later._replace(
        score=jnp.pad(later.score, (0, width)),
        information=jnp.pad(later.information, (0, width)),
        coupling=jnp.pad(later.coupling, ((0, 0), (0, width))),
    )
    joint, _ = lax.scan(_before_update, joint, updates, reverse=True, unroll=width == 1)
    state, sources = slice(dimension), slice(2 * dimension)
    factor, spill, _ = square_root.gather(joint.factor[sources])
    return _Hindsight(
        joint.mean[sources],
        factor,
        joint.remainder[sources, sources] + matmul(spill, spill.T),
        joint.score[state],
        joint.information[state, state],
        joint.coupling[sources, state],
    )


def _before_prediction(later: _Hindsight, prediction: Prediction) -> _Hindsight:
    slope, rotation, spill = prediction
    back = block_diag(jnp.eye(len(slope)), rotation)
    informed, shared = matmul(spill.T, later.information), matmul(later.coupling, spill)
    remainder = jnp.block([[later.remainder, -shared], [-shared.T, -matmul(informed, spill)]])
    return _Hindsight(
        matmul(back, jnp.concatenate([later.mean, matmul(later.score, spill)])),
        matmul(back, block_diag(later.factor, jnp.eye(len(informed)))),
        sandwich(back, remainder),
        matmul(later.score, slope),
        sandwich(slope.T, later.information),
        matmul(back, matmul(jnp.vstack([later.coupling, informed]), slope)),
    )


def _moments(belief: Belief, later: _Hindsight) -> Gaussian:
    loadings, remainder = jnp.hstack([belief.wide, belief.factor]), belief.remainder
    factor = matmul(loadings, later.factor)
    shared = matmul(matmul(loadings, later.coupling), remainder)
    covariance = matmul(factor, factor.T) + sandwich(loadings, later.remainder)
    covariance += remainder - sandwich(remainder, later.information) - shared - shared.T
    return Gaussian(
        belief.mean + matmul(loadings, later.mean) + matmul(remainder, later.score),
        (covariance + covariance.T) / 2,
    )


def smooth(filtered: Belief, predictions: Prediction, updates: Update) -> Gaussian:
    """Each state's moments given all the data, from the filter's record of every step."""
    _, dimension, num_normals = filtered.factor.shape
    num_sources = dimension + num_normals

    def retreat(later: _Hindsight, step: Any) -> tuple[_Hindsight, Gaussian]:
        belief, prediction, update = step
        earlier = _before_prediction(_before_observation(later, update), prediction)
        return earlier, _moments(belief, later)

    last = _Hindsight(
        jnp.zeros(num_sources),
        block_diag(jnp.eye(dimension, 2 * dimension), jnp.eye(num_normals)),
        jnp.zeros((num_sources, num_sources)),
        jnp.zeros(dimension),
        jnp.zeros((dimension, dimension)),
        jnp.zeros((num_sources, dimension)),
    )
    return lax.scan(retreat, last, (filtered, predictions, updates), reverse=True)[1]
