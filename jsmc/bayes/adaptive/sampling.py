"""Choosing a move, drawing by it, and saying what went wrong."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jsmc._fast import threads
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.bayes import mixing, mixture
from jsmc.bayes.adaptive import structure
from jsmc.bayes.adaptive.gibbs import Gibbs
from jsmc.bayes.adaptive.hamiltonian import Hamiltonian
from jsmc.bayes.adaptive.running import Chains, Draws, advanced, joined, pieces
from jsmc.bayes.adaptive.target import Phase, Target, log_priors
from jsmc.bayes.adaptive.warmup import MOST_DOUBTFUL_SHARE, warm_up
from jsmc.bayes.approach import log_evidence_of, log_sums_of
from jsmc.bayes.chains import warn_of_nan
from jsmc.bayes.problem import Problem
from jsmc.bayes.results import ChainResult
from jsmc.fitting.problem.objective import as_free
from jsmc.likelihoods.choice import Choice, Kind, has_derivatives
from jsmc.likelihoods.protocol import IMPRECISE

# Leaps do well in so many shared numbers, and in so many of each series.
_MOST_SHARED, _MOST_LOCAL = 10, 5
# A correction that keeps fewer of the trajectories shows that Laplace's approximation is poor.
_LEAST_CORRECTION = 0.3
# With more parameters, a law that was fitted to the draws gives no usable evidence.
_MOST_FOR_EVIDENCE, _NUM_EVIDENCE_DRAWS = 50, 4096
OTHER_DATA = (
    "resume was drawn with other observations, other inputs or another prior, so its draws are not "
    "of this posterior. Start again without it."
)
OTHER_MODEL = (
    "resume was drawn with another model, as the likelihood differs, so its draws are not of this "
    "posterior. Start again without it."
)


class Adapted(NamedTuple):
    """What a result stores to go on from. Its chains hold no problem.

    Attributes:
        data: Those that they were drawn with.
        log_priors: At each chain's point.
    """

    chains: Chains
    data: PyTree
    log_priors: np.ndarray

    @property
    def estimator(self) -> Choice:
        return self.chains.target.estimator


def guides_for(problem: Problem, given: Choice | None) -> list[Kind]:
    """The likelihoods whose gradients Hamiltonian moves can follow, the quickest first.

    Laplace's is exact where Kalman's is, and calls the model on all the rows at once.
    """
    candidates = problem.candidates()
    if not has_derivatives(*candidates.problem, jax.jacrev):
        return []
    if given is None or not given.is_exact:
        return [Kind.LAPLACE] * candidates.has_laplace
    if not problem.likelihood_of(given).has_gradient:
        return []
    return [Kind.LAPLACE] * (given.kind == Kind.KALMAN and candidates.has_paths) + [given.kind]


def started(
    problem: Problem,
    given: Choice | None,
    key: jax.Array,
    is_read: list[bool],
    points: np.ndarray,
    num_warmup: int,
    mesh: Mesh | None,
    progress: bool | None,
    has_gradient: bool = True,
) -> Chains:
    """Warmed up from `points`. `is_read` marks the parameters' leaves that the model reads."""
    local = structure.local_places(problem, points[0], is_read)
    shared = np.setdiff1d(np.arange(points.shape[1]), local)
    is_small = len(shared) <= _MOST_SHARED and local.shape[1] <= _MOST_LOCAL
    is_hamiltonian = has_gradient and not (is_small and problem.num_series > 1)
    guides = guides_for(problem, given) if is_hamiltonian else []
    with progress_bar(progress, num_warmup, "warm-up", "iteration") as bar:
        for guide in guides:
            with contextlib.suppress(checks.UnsuitableError):  # it has no gradient at the start
                start = points, local[:, :0], shared[:0]
                return warm_up(
                    problem, Hamiltonian(guide), given, key, start, num_warmup, mesh, bar
                )
        hidden = structure.hidden_places(problem.prior, points[0], shared, is_read)
        return warm_up(problem, Gibbs(), given, key, (points, local, hidden), num_warmup, mesh, bar)


def resumed(state: Adapted, problem: Problem, mesh: Mesh | None) -> Chains:
    """Refuses another model, prior or data."""
    chains = state.chains._replace(target=dataclasses.replace(state.chains.target, problem=problem))
    is_same = trees.are_equal(state.data, problem.data)
    is_same = is_same and chains.walkers.z.shape[1] == trees.size(problem.prior.template)
    if not is_same or not np.allclose(
        log_priors(chains.target, chains.walkers.z), state.log_priors, atol=1e-3
    ):
        raise ValueError(OTHER_DATA)
    try:
        fresh = advanced(chains, 8, Phase.STANDING, mesh)[1].estimates.astype(float)
    except checks.UnsuitableError:
        raise ValueError(OTHER_MODEL) from None
    held, variance = chains.walkers.estimates.sum(axis=1), fresh.sum(axis=2).var(axis=1).mean()
    # An estimate that a chain holds is on average higher than a fresh one, by its variance.
    gaps = held - fresh.sum(axis=2).mean(axis=1)
    if not (abs(gaps) <= 0.01 + 1e-5 * abs(held) + 2 * variance + 6 * variance**0.5).all():
        raise ValueError(OTHER_MODEL)
    return chains


@program
def _log_posteriors(target: Target, rows: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
    def at(row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, is_doubtful = target.estimates(row[0], row[1][None])
        return target.log_prior(row[0]) + values[0], is_doubtful[0]

    return jax.lax.map(at, rows)  # type: ignore[no-any-return]


def _evidence(chains: Chains, draws: Draws) -> dict[str, Any]:
    """By importance sampling from a law that is fitted to the draws, for one series."""
    z = draws.z.reshape(-1, draws.z.shape[2]).astype(float)
    size = z.shape[1]
    if chains.target.problem.num_series > 1 or size > _MOST_FOR_EVIDENCE or len(z) < 20 * size:
        return {}
    if mixing.is_unmixed(draws.z).any():  # the chains may lie in different modes, and miss the best
        return {}
    rng = np.random.default_rng(chains.walkers.key_data[0])
    proposal = mixture.fitted(rng, z, np.ones(len(z)), False)
    points = proposal.sample(rng, _NUM_EVIDENCE_DRAWS)
    rows = as_free(points), rng.integers(2**32, size=(len(points), 2), dtype=np.uint32)
    logs = threads.by_rows(functools.partial(_log_posteriors, chains.target), rows)[0]
    logs = np.asarray(logs, float) - proposal.log_prob(points, points)
    return log_evidence_of(log_sums_of(np.where(logs < np.inf, logs, -np.inf)))


def _warn(chains: Chains, draws: Draws, found: ChainResult) -> None:
    num_near, num_nan, num_doubtful = (int(x.sum()) for x in draws.report.tally[:3])
    warn_of_nan(num_nan)
    if chains.target.estimator.is_exact and num_doubtful:
        checks.warn(IMPRECISE)
    elif num_doubtful > MOST_DOUBTFUL_SHARE * num_near:
        checks.warn(
            f"At {num_doubtful / num_near:.1%} of the proposals near the posterior, the states' "
            "Gaussian approximation did not converge. The likelihood may be too low there, and the "
            "posterior's tails too thin. Pass likelihood=jsmc.likelihoods.Particles(...)."
        )
    if found._has_diverged():
        checks.warn(
            f"{found.num_divergent} trajectories diverged, so the chains may have missed a sharply "
            "curved part of the posterior, or one beside which the model gives NaN. Raise "
            "num_warmup, or give a prior that keeps scales away from zero and the model valid."
        )
    if (share := draws.report.correction.mean()) < _LEAST_CORRECTION:
        checks.warn(
            f"The exact likelihood's estimates kept only {share:.0%} of the trajectories on "
            "Laplace's approximation, which is poor here. The chains may have missed where the two "
            "differ most. Draw more, and compare with pmmh."
        )


def sampled(
    chains: Chains,
    num_samples: int,
    earlier: ChainResult | None,
    mesh: Mesh | None,
    progress: bool | None,
) -> ChainResult:
    num_warmup, problem = (
        chains.num_steps if earlier is None else earlier.num_warmup,
        chains.target.problem,
    )
    # One assignment records a piece, so an interrupt cannot leave it half recorded.
    record = chains, list[Draws]()
    try:
        with progress_bar(progress, num_samples, "sampling", "draw") as bar:
            for now, piece in pieces(chains, num_samples, Phase.SAMPLING, mesh):
                piece = piece._replace(
                    estimates=piece.estimates.sum(axis=2),
                    report=piece.report._replace(
                        gradient=None, tally=piece.report.tally._replace(is_doubtful=None)
                    ),
                )
                record = now, [*record[1], piece]
                bar.update(piece.z.shape[1])
    except KeyboardInterrupt:
        if not record[1]:
            if earlier is None:
                raise
            return earlier
        checks.warn("Interrupted. Pass this result as resume= to go on.")
    chains, draws = record[0], joined(record[1])
    rows, num_divergent = (
        (draws.params, draws.estimates, draws.report.accepted),
        draws.report.is_divergent.sum(),
    )
    if earlier is None:
        evidence = _evidence(chains, draws) if draws.z.shape[1] == num_samples else {}
    else:
        rows = joined([(earlier.samples, earlier.log_likelihood, earlier.accepted), rows])
        evidence = {name: getattr(earlier, name) for name in ("log_evidence", "log_evidence_error")}
        num_divergent += earlier.num_divergent or 0
    stored = chains._replace(target=dataclasses.replace(chains.target, problem=None))  # type: ignore[arg-type]
    priors = log_priors(chains.target, chains.walkers.z)
    found = ChainResult(
        samples=rows[0],
        states=None,
        log_likelihood=rows[1],
        accepted=rows[2],
        num_steps=num_warmup + rows[2].shape[1],
        num_warmup=num_warmup,
        state=Adapted(stored, *jax.device_get((jax.tree.leaves(problem.data), priors))),
        method=chains.move.title(problem.title_of(chains.target.estimator)),
        num_divergent=int(num_divergent) if isinstance(chains.move, Hamiltonian) else None,
        _angles=problem.prior.law.angles(),
        **evidence,
    )
    _warn(chains, draws, found)
    return found
