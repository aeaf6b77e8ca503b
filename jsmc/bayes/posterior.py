"""The exact posterior of the parameters, by a method that is chosen and tuned for the model."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jsmc._data import results
from jsmc._data.columns import without_names
from jsmc._data.panels import Panel
from jsmc._fast import random
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.bayes import mixing
from jsmc.bayes.adaptive import sampling, structure
from jsmc.bayes.adaptive.running import Chains
from jsmc.bayes.approach import log_evidence_of, log_sums_of, log_weights
from jsmc.bayes.blocks import Block, Source, joined
from jsmc.bayes.chains import Chain, run_chains, warn_of_nan
from jsmc.bayes.mixture import Mixture
from jsmc.bayes.particle_mcmc import marginal_step
from jsmc.bayes.problem import Problem, leaves_read, problem_for
from jsmc.bayes.results import ChainResult, named_by
from jsmc.bayes.warmup import Tuning, warm_up
from jsmc.distributions.hierarchy import has_program
from jsmc.filtering.settings import check_method
from jsmc.fitting.problem.objective import as_free
from jsmc.likelihoods import Kalman
from jsmc.likelihoods.choice import Choice, Kind, named
from jsmc.likelihoods.protocol import IMPRECISE, Likelihood
from jsmc.model import StateSpaceModel
from jsmc.panel import Stacked
from jsmc.smc.sharding import check_mesh

# With a smaller share of effective proposals, a random walk does better.
_LEAST_EFFICIENCY = 0.02
_MOST_THINNING, _BURN_IN, _NUM_WITNESSES = 8, 20, 8
# With more free numbers, Hamiltonian moves beat independent proposals.
_MOST_FOR_INDEPENDENCE = 20
_IF_A_PROGRAM = (
    " In prior, draw each parameter about its group's mean, and not as a scaled deviation."
)


class Tuned(NamedTuple):
    """What the warm-up chose, and where the chains stand.

    Attributes:
        thinning: How many moves lie between two draws.
        current: Each chain's last accepted proposal.
        log_sums: The logs of the number of proposals, and of the sum, the sum of squares and the
            largest of their weights.
        inputs: Those that the chains were drawn with.
        witness: Some log-likelihoods at the proposal's center, which tell this model from another.
        walk: The chains of a random walk, if that took the place of independence moves.
    """

    key_data: np.ndarray
    estimator: Choice
    reference: Any
    num_blocks: int
    proposal: Mixture
    thinning: int
    current: Block
    log_sums: np.ndarray
    inputs: PyTree
    witness: np.ndarray
    walk: Chain | None = None


def _witness(source: Source, proposal: Mixture) -> np.ndarray:
    from_the_start = dataclasses.replace(source, num_blocks=0)
    block = from_the_start.at(np.tile(proposal.center, (_NUM_WITNESSES, 1)))
    return block.log_likelihood.astype(float)


def _started(source: Source, tuning: Tuning, num_chains: int) -> Tuned:
    """The chains start at the warm-up's possible draws, unweighted, and so are overdispersed."""
    rng, draws, walk = source.rng(source.num_blocks, 2), tuning.draws, None
    possible = np.flatnonzero(draws.log_posterior > draws.log_posterior.max() - 50)
    current = trees.row(draws, rng.choice(possible, num_chains))
    if tuning.efficiency < _LEAST_EFFICIENCY:
        center, factor = tuning.proposal.centers[-1], tuning.proposal.factors[-1]
        walk = Chain(
            key_data=jax.random.key_data(
                jax.random.split(random.fold(source.key, 2**32 - 2), num_chains)
            ),
            free=as_free(current.free),
            log_likelihood=as_free(current.log_likelihood),
            mean=as_free(np.tile(center, (num_chains, 1))),
            covariance=as_free(np.tile(factor @ factor.T / 4, (num_chains, 1, 1))),
            path=None,
            num_nan=np.zeros(num_chains, np.int32),  # type: ignore[arg-type]
            format=2,
        )
    thinning = np.ceil(1 / tuning.efficiency - 0.3) if source.estimator.is_cheap else 1
    return Tuned(
        np.asarray(jax.random.key_data(source.key)),
        source.estimator,
        jax.device_get(source.reference),
        source.num_blocks,
        tuning.proposal,
        int(np.clip(thinning, 1, _MOST_THINNING)),
        current,
        np.full(4, -np.inf),
        jax.device_get(without_names(source.problem.data[1])),
        _witness(source, tuning.proposal),
        walk,
    )


def _moved(state: Tuned, source: Source, block: Block) -> tuple[Tuned, Block, np.ndarray]:
    """Offer the proposals to the chains in turn. Returns each draw, and its share accepted."""
    num_chains, rng = len(state.current.free), source.rng(source.num_blocks, 3)
    pool = joined([state.current, block])
    logs = log_weights(state.proposal, pool)
    length = len(block.free) // (num_chains * state.thinning)
    offers = num_chains + np.arange(length * state.thinning * num_chains).reshape(-1, num_chains).T
    heights, limits = logs.tolist(), (logs + rng.exponential(size=len(logs))).tolist()
    visits = []
    for held, own_offers in enumerate(offers.tolist()):
        visits.append(
            [held := offer if limits[offer] > heights[held] else held for offer in own_offers]
        )
    rows = np.array(visits)[:, state.thinning - 1 :: state.thinning]
    accepted = (np.array(visits) == offers).reshape(num_chains, length, -1).mean(axis=2)
    sums = log_sums_of(logs[num_chains:])
    log_sums = np.append(
        np.logaddexp(state.log_sums[:3], sums[:3]), max(state.log_sums[3], sums[3])
    )
    state = state._replace(
        num_blocks=source.num_blocks, current=trees.row(pool, rows[:, -1]), log_sums=log_sums
    )
    return state, trees.row(pool, rows), accepted


def _independence_chains(
    source: Source,
    state: Tuned,
    num_samples: int,
    earlier: ChainResult | None,
    progress: bool | None,
) -> ChainResult:
    per_draw, blocks = len(state.current.free) * state.thinning, list[Block]()
    pieces, skipped = [], _BURN_IN if earlier is None else 0
    wanted = num_samples + skipped
    try:
        with progress_bar(progress, wanted * per_draw, "sampling", "proposal") as bar:
            for block, _ in source.blocks(state.proposal, wanted * per_draw):
                blocks.append(block)
                bar.update(len(block.free))
    except KeyboardInterrupt:
        if sum(len(block.free) for block in blocks) < (skipped + 1) * per_draw:
            if earlier is None:
                raise
            return earlier
        checks.warn("Interrupted. Pass this result as resume= to go on.")
    block = source.replanned(joined(blocks))
    state, draws, accepted = _moved(state, source, trees.row(block, slice(wanted * per_draw)))
    _warn_of_estimates(state.estimator, block.near(draws.free), draws)
    if earlier is not None:
        pieces.append((earlier.samples, earlier.log_likelihood, earlier.accepted))
    pieces.append(trees.row((draws.params, draws.log_likelihood, accepted), np.s_[:, skipped:]))
    samples, log_likelihood, accepted = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *pieces)
    return ChainResult(
        samples=samples,
        states=None,
        log_likelihood=log_likelihood,
        accepted=accepted,
        num_steps=accepted.shape[1] + _BURN_IN,
        num_warmup=_BURN_IN,
        state=state,
        method=f"independence moves on {source.problem.title_of(state.estimator)}",
        **log_evidence_of(state.log_sums),
        _angles=source.problem.prior.law.angles(),
    )


def _warn_of_estimates(estimator: Choice, nearby: Block, draws: Block) -> None:
    warn_of_nan(np.isnan(nearby.log_likelihood).sum())
    if estimator.is_exact and draws.is_doubtful.any():
        checks.warn(IMPRECISE)
    if estimator.kind == Kind.PATHS and nearby.has_unsound_plans:
        checks.warn(
            f"At {nearby.is_doubtful.sum()} proposals in or beside the posterior, the states' "
            "Gaussian approximation did not converge. The likelihood may be too low there, and "
            "the posterior's tails too thin. Check them with pmmh."
        )


def _random_walks(
    source: Source,
    state: Tuned,
    counts: tuple[int, int],
    earlier: ChainResult | None,
    progress: bool | None,
) -> ChainResult:
    problem = dataclasses.replace(
        source.problem, likelihood=source.problem.likelihood_of(state.estimator)
    )
    if earlier is not None:
        earlier = dataclasses.replace(earlier, state=state.walk)
    found = run_chains(
        marginal_step,
        problem,
        lambda: cast(Chain, state.walk),
        *counts,
        progress,
        source.mesh,
        earlier,
        judges=False,
    )
    return dataclasses.replace(
        found, state=state._replace(walk=found.state), method=f"a random walk on {found.method}"
    )


@entry_point
def sample_posterior(
    key: jax.Array,
    model: StateSpaceModel,
    prior: Any,
    observations: PyTree,
    *,
    num_samples: int = 1000,
    num_chains: int = 4,
    num_warmup: int = 250,
    inputs: PyTree = None,
    likelihood: Likelihood | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    resume: ChainResult | None = None,
) -> ChainResult:
    """Draw from the exact posterior of the parameters. Ctrl-C returns any draws so far.

    The states are integrated out by the Kalman filter or the forward algorithm where one is exact,
    and otherwise by the cheapest unbiased estimate that is precise enough. With up to 20 free
    numbers, the chains take independent proposals from a mixture that the warm-up fits. With more,
    they take Hamiltonian moves if the model has a gradient. A panel's chains move all the series'
    own parameters at once, and then the shared ones.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        prior: A distribution over the parameters, or a pytree of distributions and fixed numbers.
            A `distributions.Program` that returns the parameters writes a hierarchy.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing. Or a `Panel`.
        num_samples: Draws per chain to keep, or to add to those of `resume`. The default is 1,000.
        num_chains: How many chains. Their proposals are evaluated on all the cores. The default is
            4.
        num_warmup: The least number of steps per chain that tune the moves. The default is 250.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        likelihood: From `jsmc.likelihoods`, in place of the one that would be chosen. With
            `Laplace()` the posterior is approximate, as the result's `method` then says.
        mesh: Devices to deal the proposals or the chains out to.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.
        resume: An earlier result of the same call, to go on from.

    Returns:
        A `ChainResult` with equally weighted `samples`, the `method` used and any `log_evidence`. A
        warning says if an R-hat is above 1.02, an effective sample size is below 100, or
        trajectories have diverged.

    Raises:
        ValueError: If the prior does not match the parameters, or the likelihood is never finite.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> chains = jsmc.sample_posterior(key, model, jsmc.distributions.Uniform(0, 200), flows)
        >>> print(chains.samples.shape, chains.reliable)
        (4, 1000) True
    """
    num_samples = checks.positive_integer(num_samples, "num_samples")
    num_chains = checks.positive_integer(num_chains, "num_chains")
    num_warmup = checks.positive_integer(num_warmup, "num_warmup", minimum=0)
    if mesh is not None:
        check_mesh(mesh)
    if likelihood is not None:
        check_method(likelihood, "likelihood", Likelihood, "come from jsmc.likelihoods")
    problem = problem_for(model, prior, observations, inputs, likelihood or Kalman())
    is_read, is_panel = leaves_read(problem), isinstance(observations, Panel)
    seen = None if is_panel else jax.tree.map(np.asarray, without_names(problem.data[0]))
    if mesh is None:
        problem = jax.device_put(problem)
    state: Any
    if resume is None:
        options = is_read, num_chains, num_warmup, mesh, progress
        state = _warmed_up(problem, random.as_key(key), likelihood is not None, *options)
    else:
        state = _resumed(resume, problem, seen, likelihood is not None, mesh)
    if isinstance(state, Chains):
        found = sampling.sampled(state, num_samples, resume, mesh, progress)
    else:
        source = Source(problem, random.from_words(state.key_data), mesh, *state[1:4])
        if state.walk is None:
            found = _independence_chains(source, state, num_samples, resume, progress)
        else:
            counts = num_samples, max(4 * num_warmup, 100)
            found = _random_walks(source, state, counts, resume, progress)
    found = named_by(found, observations, problem.data)
    if poor := found._poorly_mixed():
        checks.warn(
            f"The chains have mixed poorly in {', '.join(poor[:10])}: R-hat is above "
            f"{mixing.GOOD_R_HAT}, or there are fewer than {mixing.GOOD_EFFECTIVE_DRAWS} effective "
            "draws in the bulk or the tails. Pass this result as resume= to draw more."
            + _IF_A_PROGRAM
            * has_program(problem.prior.law)
        )
    index = None if is_panel else results.index_of(observations)
    return dataclasses.replace(found, observations=seen, index=index, _is_tuned=True)


def _warmed_up(
    problem: Problem,
    key: jax.Array,
    is_given: bool,
    is_read: list[bool],
    num_chains: int,
    num_warmup: int,
    mesh: Mesh | None,
    progress: bool | None,
) -> Tuned | Chains:
    if is_given:
        settled = named(problem.likelihood)
    else:
        settled = (exact := problem.candidates().exact) and Choice(exact)  # type: ignore[assignment]
    is_large = trees.size(problem.prior.template) > _MOST_FOR_INDEPENDENCE
    if isinstance(problem.data, Stacked) or (is_large and sampling.guides_for(problem, settled)):
        points = structure.first_points(problem, key, num_chains)
        return sampling.started(problem, settled, key, is_read, points, num_warmup, mesh, progress)
    source = Source(problem, key, mesh, settled or Choice(Kind.BOOTSTRAP))
    with progress_bar(progress, num_warmup * num_chains, "warm-up", "proposal") as bar:
        return _started(source, warm_up(source, num_warmup * num_chains, bar), num_chains)


def _resumed(
    earlier: Any, problem: Problem, seen: PyTree, is_given: bool, mesh: Mesh | None
) -> Tuned | Chains:
    if not isinstance(state := getattr(earlier, "state", None), Tuned | sampling.Adapted):
        raise TypeError(
            "resume must be what sample_posterior returned. To go on from the chains of another "
            "sampler, pass them to that sampler."
        )
    if state.estimator.is_given != is_given:
        raise ValueError("resume was drawn with another value of likelihood. Pass the same one.")
    if jax.tree.structure(earlier.samples) != jax.tree.structure(problem.prior.law.template()):
        raise ValueError(sampling.OTHER_DATA)
    if isinstance(state, sampling.Adapted):
        return sampling.resumed(state, problem, mesh)
    if seen is None or not trees.are_equal(
        (seen, problem.data[1]), (earlier.observations, state.inputs)
    ):
        raise ValueError(sampling.OTHER_DATA)
    log_priors = jax.vmap(problem.prior.log_prob)(as_free(state.current.free))
    if not np.allclose(log_priors, state.current.log_prior, atol=1e-3):
        raise ValueError(sampling.OTHER_DATA)
    source = Source(problem, random.from_words(state.key_data), mesh, *state[1:4])
    try:
        gaps = _witness(source, state.proposal) - state.witness
    except checks.UnsuitableError:
        gaps = np.full(2, np.nan)
    # On another machine, rounding can give a filter other ancestors, and so fresh noise.
    if not abs(gaps.mean()) <= 0.01 + 1e-5 * abs(state.witness.mean()) + 3 * gaps.std():
        raise ValueError(sampling.OTHER_MODEL)
    return state
