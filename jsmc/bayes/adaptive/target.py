"""The posterior as these chains see it: standardised numbers, and a likelihood for each series."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._data.results import result, static
from jsmc._fast import random
from jsmc._fast.programs import small_program
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.bayes.problem import Problem
from jsmc.distributions.hierarchy import Centering
from jsmc.likelihoods.choice import Choice, Kind
from jsmc.planning.cost import PathCost, path_cost
from jsmc.planning.drafts import MODE_TOLERANCE
from jsmc.planning.importance import Reference, by_paths
from jsmc.planning.passes import Marginals
from jsmc.planning.refinement import most_likely_path
from jsmc.smc.sharding import map_over

# It stands for a likelihood of zero, so that a chain can leave such a start one series at a time.
IMPOSSIBLE = -1e30


class Phase(enum.IntEnum):
    """A chain only evaluates where it stands; or moves, without a correction and then with one."""

    STANDING = 0
    APPROACHING = 1
    TUNING = 2
    SAMPLING = 3


@result
class Target:
    """What all the chains share.

    Attributes:
        local: Row i holds the places of the free numbers that bear on series i alone.
        hidden: The places of those that reach the model only through later draws of the prior.
        reference: For importance sampling of paths, each series' marginals near the posterior.
        num_passes: Those by which a plan is made from them.
    """

    problem: Problem
    estimator: Choice = static()
    centering: Centering
    local: Any
    hidden: Any
    reference: Marginals | None = None
    num_passes: Any = 0

    @property
    def is_noisy(self) -> bool:
        return not self.estimator.is_exact

    def free(self, z: jax.Array) -> jax.Array:
        return self.problem.prior.from_standard(z, self.centering)

    def log_prior(self, z: jax.Array) -> jax.Array:
        return self.problem.prior.standard_log_prob(z, self.centering)

    def _each(self, function: Callable[..., Any], z: jax.Array, *rows: PyTree) -> Any:
        """``function(params, observations, inputs, *row)`` for each series."""
        params, count = self.problem.prior.model_params(self.free(z)), self.problem.num_series

        def of_series(index: jax.Array, *row: PyTree) -> Any:
            return function(*self.problem.series(params, index), *row)

        if count == 1:
            return trees.row(of_series(jnp.int32(0), *trees.row(rows, 0)), None)
        return jax.vmap(of_series)(jnp.arange(count), *rows)

    def smooth_log_likelihood(self, z: jax.Array, kind: Kind) -> jax.Array:
        """By a likelihood that has no noise."""
        likelihood, key = self.problem.likelihood_of(Choice(kind)), jax.random.key(0)

        def of_series(*problem: PyTree) -> jax.Array:
            return likelihood.evaluate(key, self.problem.model, *problem).log_likelihood

        return self._each(of_series, z).sum()  # type: ignore[no-any-return]

    def estimates(self, z: jax.Array, seeds: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each series' log-likelihood by its own random numbers, and whether it is in doubt."""
        model = self.problem.model

        def by_plan(params: PyTree, y: PyTree, u: PyTree, seed: Any, near: Marginals) -> Any:
            origin, cost = jnp.zeros(1), path_cost(model, params, y, u)
            reference = Reference(origin, near, jnp.zeros((1, near.path.states.size)))
            own, key = trees.row(cost.params, None), random.from_words(seed)
            options = reference, self.estimator.size, self.num_passes
            values, _, is_sound = by_paths(key, cost, own, origin[None], *options)
            return values[0], ~is_sound[0]

        def by_filter(params: PyTree, y: PyTree, u: PyTree, seed: Any) -> Any:
            likelihood = self.problem.likelihood_of(self.estimator)
            found = likelihood.evaluate(random.from_words(seed), model, params, y, u)
            return found.log_likelihood, jnp.asarray(found.is_imprecise)

        if self.estimator.kind == Kind.PATHS:
            return self._each(by_plan, z, seeds, self.reference)  # type: ignore[no-any-return]
        if not self.is_noisy:
            return self._each(by_filter, z, seeds)  # type: ignore[no-any-return]
        params = self.problem.prior.model_params(self.free(z))
        return map_over(  # type: ignore[no-any-return]
            lambda row: by_filter(*self.problem.series(params, row[0]), seed=row[1]),  # type: ignore[misc]
            (jnp.arange(len(seeds)), seeds),
            None,
        )


@small_program
def log_priors(target: Target, points: jax.Array) -> jax.Array:
    return jax.vmap(target.log_prior)(points)


@small_program
def _cost_of(problem: Problem, free: jax.Array, index: Any) -> PathCost:
    return path_cost(problem.model, *problem.series(problem.prior.model_params(free), index))


def modes_at(problem: Problem, free: Any) -> Marginals:
    """Each series' most likely path, and the covariances about it."""
    costs = (_cost_of(problem, free, np.int32(index)) for index in range(problem.num_series))
    modes = [most_likely_path(x, tolerance=MODE_TOLERANCE).solution.marginals for x in costs]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *modes)  # type: ignore[no-any-return]


class Walker(NamedTuple):
    """One chain. Its `estimates` are by the random numbers `seeds`, and `own` is its move's."""

    key_data: Any
    z: Any
    seeds: Any
    estimates: Any
    own: Any


class Offer(NamedTuple):
    """A proposal. Each field but the first has an entry for each series.

    Attributes:
        log_ratios: The rest of the log of the acceptance ratio, beside the estimates' change.
        is_near: Whether it is so near the posterior that a failure there should be reported.
        kind: Which of the move's own kinds of proposal it is.
    """

    z: jax.Array
    log_ratios: jax.Array
    is_near: jax.Array
    kind: jax.Array


class Tally(NamedTuple):
    """Counts of the series' evaluations near the posterior: all, the NaN and the doubtful.

    `is_doubtful` is for each series' last evaluation, near or not.
    """

    num_near: Any
    num_nan: Any
    num_doubtful: Any
    is_doubtful: Any


class Outcomes(NamedTuple):
    """With a row for each half of a sweep, and a column for each series."""

    chances: jax.Array
    is_accepted: jax.Array
    kind: jax.Array


def sweep(
    target: Target,
    key: jax.Array,
    walker: Walker,
    offer: Callable[[jax.Array, Walker, jax.Array], Offer],
    halves: tuple[bool, ...],
    is_forced: Any,
) -> tuple[Walker, Outcomes, Tally]:
    """Metropolis steps on ``offer(key, walker, is_local)``, for each flag `is_local` of `halves`.

    In a local step each series takes or leaves its own part, with new random numbers, as the series
    are independent given the rest. The other kind is taken whole. It keeps the random numbers, so
    the noise of many estimates mostly cancels (Deligiannidis, Doucet and Pitt 2018).
    """
    count = len(walker.seeds)

    def half(walker: Walker, is_local: jax.Array) -> tuple[Walker, Any]:
        own = random.fold(key, is_local)
        z, log_ratios, is_near, kind = offer(random.fold(own, 0), walker, is_local)
        fresh = jax.random.bits(random.fold(own, 1), walker.seeds.shape, jnp.uint32)
        seeds = jnp.where(is_local, fresh, walker.seeds)
        found, is_doubtful = target.estimates(z, seeds)
        estimates = jnp.where(found < jnp.inf, jnp.maximum(found, IMPOSSIBLE), IMPOSSIBLE)
        changes = estimates - walker.estimates
        log_ratios += jnp.where(is_local, changes, changes.sum())
        uniforms = random.uniform(random.fold(own, 2), (count,))
        is_accepted = jnp.log(jnp.where(is_local, uniforms, uniforms[0])) < log_ratios
        is_accepted |= is_forced
        rows = trees.select(is_accepted, z[target.local], walker.z[target.local])
        z = jnp.where(~is_local & is_accepted[0], z, walker.z.at[target.local].set(rows))
        kept = trees.select(is_accepted, (seeds, estimates), (walker.seeds, walker.estimates))
        chances = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratios, 0)))
        flags = is_near, is_near & jnp.isnan(found), is_near & is_doubtful
        return walker._replace(z=z, seeds=kept[0], estimates=kept[1]), (
            Outcomes(chances, is_accepted, kind),
            Tally._make([*(flag.sum(dtype=jnp.int32) for flag in flags), is_doubtful]),
        )

    # A loop, so that the likelihood is compiled once.
    walker, (outcomes, tally) = lax.scan(half, walker, jnp.array(halves))
    return (
        walker,
        outcomes,
        Tally._make([*(x.sum(dtype=jnp.int32) for x in tally[:3]), tally[3][-1]]),
    )


class Report(NamedTuple):
    """What a move says of one iteration.

    Attributes:
        correction: The chance with which a trajectory on an approximate likelihood was kept.
        gradient: That of the log-posterior, if the move has it.
    """

    accepted: Any
    tally: Tally
    is_divergent: Any = False
    correction: Any = 1.0
    gradient: Any = None
