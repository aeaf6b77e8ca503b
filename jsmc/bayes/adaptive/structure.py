"""What the prior shows: where to start, which numbers are a series' own, and how to centre them."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._fast import random
from jsmc._fast.programs import small_program
from jsmc._util import trees
from jsmc.bayes.priors import FreePrior
from jsmc.bayes.problem import Problem
from jsmc.distributions.hierarchy import Centering, has_program
from jsmc.fitting.problem.objective import as_free
from jsmc.panel import Stacked

# The likelihood's share of a number's conditional precision, roughly.
_SHARES = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1, 1.2, 1.5, 2.5])


def uncentered(size: int) -> Centering:
    return Centering(as_free(np.zeros(size)), as_free(np.zeros(size)))


@small_program
def _prior_draws(prior: FreePrior, key: jax.Array, centering: Centering) -> jax.Array:
    return jax.vmap(lambda free: prior.to_standard(free, centering)[0])(prior.samples(key, 65))  # type: ignore[no-any-return]


def first_points(problem: Problem, key: jax.Array, count: int) -> np.ndarray:
    """Uncentred points near the prior's middle. Its tails may overflow a model."""
    prior = problem.prior
    draws = np.asarray(_prior_draws(prior, key, uncentered(trees.size(prior.template))), float)
    low, middle, high = np.nanquantile(
        np.where(abs(draws) < np.inf, draws, np.nan), [0.2, 0.5, 0.8], 0
    )
    rng = np.random.default_rng(np.asarray(jax.random.key_data(random.fold(key, 0))))
    jitter = rng.uniform(-0.25, 0.25, (count, len(middle))) * np.minimum(high - low, 2)
    jitter *= min(problem.num_series / len(middle), 1) ** 0.5  # as a model may add many up
    return np.asarray(np.where((low < 0) & (high > 0), 0, middle) + jitter)


@small_program
def _probed(prior: FreePrior, points: jax.Array, centering: Centering) -> Any:
    def at(z: jax.Array) -> Any:
        params = prior.model_params(prior.from_standard(z, centering))
        return jax.tree.leaves(params), prior.standard_log_prob(z, centering)

    return jax.vmap(at)(points)


def local_places(problem: Problem, point: np.ndarray, is_read: list[bool]) -> np.ndarray:
    """Row i holds the free numbers that bear on series i alone, in the prior and in the model.

    Draws with a row for each series are tried on halves of the series, which between them part
    every two. `is_read` marks the leaves of the parameters that the model reads.
    """
    count = problem.num_series
    none = np.zeros((count, 0), np.int32)
    if not isinstance(problem.data, Stacked) or count == 1:
        return none
    halves = (np.arange(count) >> np.arange((count - 1).bit_length())[:, None] & 1).astype(bool)
    masks = np.vstack([np.zeros(count, bool), np.ones(count, bool), halves, ~halves])
    shifts = np.random.default_rng(0).uniform(0.3, 0.6, len(point))
    # Any centring but none lets the prior's dependences show.
    centering = Centering(as_free(0 * point), as_free(np.ones(len(point))))
    centering = centering if has_program(problem.prior.law) else uncentered(len(point))

    def are_local(places: np.ndarray) -> bool:
        points = np.tile(point, (len(masks), 1))
        points[:, places] += masks[..., None] * shifts[places]
        leaves, logs = jax.device_get(_probed(problem.prior, as_free(points), centering))
        for leaf, is_own, matters in zip(leaves, problem.data.is_per_series, is_read, strict=True):
            has_moved = (
                (leaf != leaf[0]).reshape(len(masks), count if is_own else 1, -1).any(axis=2)
            )
            if matters and (has_moved & ~(masks & is_own)).any():
                return False
        misses = logs[2:].reshape(2, -1).sum(axis=0) - logs[:2].sum()
        return bool((abs(misses) <= 1e-4 + 16 * np.spacing(abs(logs).max())).all())

    numbers: Any = np.arange(len(point))
    draws = jax.tree.leaves(trees.unflattener(problem.prior.template)(numbers))
    rows = [x.reshape(count, -1) for x in draws if x.shape[:1] == (count,) and x.size]
    places = np.hstack([none, *filter(are_local, rows)]).astype(np.int32)
    return places if are_local(places) else none


@small_program
def _params_at(prior: FreePrior, points: jax.Array) -> list[jax.Array]:
    return jax.tree.leaves(jax.vmap(prior.model_params)(points))


def hidden_places(prior: FreePrior, z: np.ndarray, shared: np.ndarray, is_read: list[bool]) -> Any:
    """Those of the `shared` places whose free numbers move nothing that the model reads."""
    if not has_program(prior.law):
        return shared[:0]
    free = np.asarray(described(prior, as_free(z), uncentered(len(z)))[0], float)
    # Away from the middle, where a factor may be zero.
    points = np.tile(
        free + np.random.default_rng(0).uniform(0.3, 0.6, len(z)), (len(shared) + 1, 1)
    )
    points[1 + np.arange(len(shared)), shared] += 0.5
    leaves = itertools.compress(jax.device_get(_params_at(prior, as_free(points))), is_read)
    changes = sum((x != x[0]).reshape(len(x), -1).sum(axis=1) for x in leaves)
    return shared[np.broadcast_to(changes, len(points))[1:] == 0]


@small_program
def described(prior: FreePrior, z: jax.Array, centering: Centering) -> Any:
    free = prior.from_standard(z, centering)
    return free, *prior.locations_and_scales(free)


@small_program
def _carried(prior: FreePrior, z: Any, gradient: Any, old: Centering, new: Centering) -> Any:
    """A point, and the log-posterior's gradient there, in the `new` centring's numbers."""

    def log_posterior(moved: jax.Array) -> jax.Array:
        free = prior.from_standard(moved, new)
        before, log_jacobian = prior.to_standard(free, old)
        return jnp.sum(gradient * before) - log_jacobian + prior.to_standard(free, new)[1]

    moved = prior.to_standard(prior.from_standard(z, old), new)[0]
    return moved, None if gradient is None else jax.grad(log_posterior)(moved)


def by_rows(function: Any, rows: Any) -> Any:
    """One small program serves any number of draws."""
    found = [function(trees.row(rows, k)) for k in range(trees.num_rows(rows))]
    return jax.tree.map(lambda *leaves: np.array(leaves, float), *found)


def recentered(
    prior: FreePrior, old: Centering, draws: np.ndarray, gradients: Any
) -> tuple[Centering, np.ndarray, Any]:
    """The centring that makes the `draws` most like standard normals, with them in its numbers."""
    if not has_program(prior.law):
        return old, draws, gradients
    free, locs, scales = by_rows(lambda z: described(prior, z, old), as_free(draws))
    best, slopes, precisions = np.full(free.shape[1], -np.inf), *np.zeros((2, free.shape[1]))
    with np.errstate(all="ignore"):
        for share in _SHARES:
            precision = share / free.var(axis=0)
            means, sds = Centering(0, precision).conditional(locs, scales)
            slope = (free - means).sum(axis=0) / np.sum(sds**2, axis=0)
            height = -np.mean((free - means - slope * sds**2) ** 2 / sds**2 / 2 + np.log(sds), 0)
            is_best = height > best
            best[is_best], slopes[is_best] = height[is_best], slope[is_best]
            precisions[is_best] = precision[is_best]
    new = Centering(as_free(slopes), as_free(precisions))
    rows = as_free(draws), None if gradients is None else as_free(gradients)
    draws, gradients = by_rows(lambda row: _carried(prior, row[0], row[1], old, new), rows)
    return new, draws, gradients
