"""Blocks of proposed parameters, each with an exact or an unbiased likelihood."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jsmc._fast import random, threads, thresholds
from jsmc._fast.programs import filled, program, small_program
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.bayes.mixture import Mixture
from jsmc.bayes.problem import Problem
from jsmc.fitting.problem.objective import as_free
from jsmc.likelihoods.choice import Choice
from jsmc.planning.cost import PathCost, path_cost
from jsmc.planning.drafts import MODE_TOLERANCE
from jsmc.planning.importance import Reference, by_paths
from jsmc.planning.passes import Marginals
from jsmc.planning.refinement import most_likely_path
from jsmc.smc.sharding import map_over

Rows = TypeVar("Rows")
# The passes that every plan gets, and those for a plan that has not converged by then.
_FEW_PASSES, _MANY_PASSES = 2, 10
_MOST_UNSOUND_SHARE = 0.005


class Block(NamedTuple):
    """Each field has a row for each proposal."""

    free: np.ndarray
    params: PyTree
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    is_doubtful: np.ndarray  # rounding spoilt the Kalman filter, or the plan is not sound

    @property
    def log_posterior(self) -> np.ndarray:
        """Up to a constant. NaN, and an infinite density, count as zero."""
        with np.errstate(invalid="ignore"):
            total = self.log_prior.astype(float) + self.log_likelihood
        return np.where(total < np.inf, total, -np.inf)

    def near(self, draws: np.ndarray) -> "Block":
        """The proposals in the range of `draws`, or nearly. Far out, any model may overflow."""
        draws = draws.reshape(-1, draws.shape[-1])
        low, high = draws.min(axis=0), draws.max(axis=0)
        is_near = (abs(self.free - (low + high) / 2) <= 0.55 * (high - low)).all(axis=1)
        return trees.row(self, is_near)  # type: ignore[no-any-return]

    @property
    def has_unsound_plans(self) -> bool:
        return bool(self.is_doubtful.sum() > _MOST_UNSOUND_SHARE * len(self.free))


def joined(blocks: list[Rows]) -> Rows:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)  # type: ignore[no-any-return]


@small_program
def cost_at(problem: Problem, free: jax.Array) -> PathCost:
    return path_cost(problem.model, problem.prior.model_params(free), *problem.data)


def first_reference(problem: Problem, free: Any) -> Reference:
    """At the mode, with no spread."""
    mode = most_likely_path(cost_at(problem, free), tolerance=MODE_TOLERANCE)
    path, covariances = jax.device_get(mode.solution.marginals)
    slopes = filled(0, len(free), path.states.size)
    return Reference(free, Marginals(path, np.zeros_like(covariances)), slopes)


@functools.partial(program, static_argnames=("estimator", "mesh"))
def _evaluated(
    problem: Problem,
    estimator: Choice,
    reference: Reference | None,
    key: jax.Array,
    number: Any,
    points: jax.Array,
    num_passes: Any,
    mesh: Mesh | None,
) -> tuple[Block, Any]:
    """The block; and by paths, each proposal's mean states and the best one's covariances."""
    prior, key = problem.prior, random.fold(key, number)

    def by_filter(entry: tuple[jax.Array, jax.Array]) -> Any:
        own, params = random.fold(key, entry[0]), prior.model_params(entry[1])
        found = problem.likelihood_of(estimator).evaluate(own, problem.model, params, *problem.data)
        return found.log_likelihood, None, jnp.logical_not(found.is_imprecise)

    def by_plans(entry: tuple[jax.Array, jax.Array]) -> Any:
        assert reference is not None
        own, cost = random.fold(key, entry[0]), cost_at(problem, entry[1][0])
        params = jax.vmap(problem.params)(entry[1])
        return by_paths(own, cost, params, entry[1], reference, estimator.size, num_passes)

    from_prior = prior.samples(random.fold(key, 2**32 - 1), len(points))
    points = jnp.where(jnp.isnan(points), from_prior, points)
    if reference is None:
        values, marginals, is_sound = map_over(by_filter, (jnp.arange(len(points)), points), mesh)
    else:
        parts = points.reshape(getattr(mesh, "size", 1), -1, points.shape[1])
        found = map_over(by_plans, (jnp.arange(len(parts)), parts), mesh)
        values, marginals, is_sound = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
    log_priors = jax.vmap(prior.log_prob)(points)
    best = jnp.nan_to_num(values + log_priors, nan=-jnp.inf, posinf=-jnp.inf).argmax()
    block: Any = points, jax.vmap(prior.constrain)(points), log_priors, values, ~is_sound
    return Block(*block), marginals and (marginals.path.states, marginals.covariances[best])


@dataclasses.dataclass
class Source:
    """Numbered blocks. The same number, proposal and reference give the same block."""

    problem: Problem
    key: jax.Array
    mesh: Mesh | None
    estimator: Choice
    reference: Reference | None = None
    num_blocks: int = 0

    def __post_init__(self) -> None:
        self._words = np.asarray(jax.random.key_data(self.key)).tolist()
        self._compiled: Choice | None = None

    @property
    def block_size(self) -> int:
        size = thresholds.FILTERS_PER_BLOCK
        if self.estimator.is_cheap:
            entries = trees.num_rows(self.problem.data) * max(self.estimator.size, 16)
            size = int(np.clip(thresholds.ENTRIES_PER_BLOCK // entries // 8 * 8, 8, 256))
        return size + -size % getattr(self.mesh, "size", 1)

    def rng(self, *numbers: int) -> np.random.Generator:
        return np.random.default_rng([*self._words, *numbers])

    def blocks(
        self, proposal: Mixture | np.ndarray, count: int, num_passes: int = _FEW_PASSES
    ) -> Iterator[tuple[Block, Any]]:
        """At least `count` proposals, or some rows of points in rotation, with any marginals."""
        size, first = self.block_size, self.num_blocks

        def evaluated(number: int) -> tuple[Block, Any]:
            if isinstance(proposal, Mixture):
                points = proposal.sample(self.rng(number, 0), size)
            else:
                points = proposal[((number - first) * size + np.arange(size)) % len(proposal)]
            arguments = self.reference, self.key, np.uint32(number), as_free(points)
            block, marginals = _evaluated(
                self.problem, self.estimator, *arguments, np.int32(num_passes), self.mesh
            )
            return jax.device_get(block), marginals

        numbers = range(first, first + -(-count // size))
        if self._compiled == self.estimator:
            found = threads.spread(evaluated, numbers, self.mesh is None)
        else:
            found = threads.repeated(
                lambda k: evaluated(numbers[k]), len(numbers), self.mesh is None
            )
        for entry in found:
            self.num_blocks, self._compiled = self.num_blocks + 1, self.estimator
            yield entry

    def replanned(self, block: Block) -> Block:
        """`block`, with new estimates wherever a plan had not converged."""
        rows = np.flatnonzero(block.is_doubtful & (block.log_prior > -np.inf))
        if self.reference is None or not len(rows):
            return block
        found = joined([new for new, _ in self.blocks(block.free[rows], len(rows), _MANY_PASSES)])
        order = np.arange(len(block.free))
        order[rows] = len(order) + np.arange(len(rows))
        return trees.row(joined([block, found]), order)  # type: ignore[no-any-return]

    def draw(self, proposal: Mixture | np.ndarray, count: int) -> Block:
        return self.replanned(joined([block for block, _ in self.blocks(proposal, count)]))

    def at(self, points: np.ndarray) -> Block:
        """One row for each of `points`."""
        return trees.row(self.draw(points, len(points)), slice(len(points)))  # type: ignore[no-any-return]

    def follow(self, found: list[tuple[Block, Any]], weights: np.ndarray) -> None:
        """Refit any reference to what `blocks` has found."""
        if self.reference is not None:
            points, states = joined([(block.free, marginals[0]) for block, marginals in found])
            _, (_, covariances) = max(found, key=lambda entry: entry[0].log_posterior.max())
            self.reference = self.reference.refitted(points, weights, states, covariances)
