"""Windows of iterations, after each of which the chains learn from their pooled draws."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jsmc._fast import random
from jsmc._util import trees
from jsmc._util.checks import UnsuitableError
from jsmc.bayes import mixing
from jsmc.bayes.adaptive import structure
from jsmc.bayes.adaptive.gibbs import Gibbs
from jsmc.bayes.adaptive.hamiltonian import Hamiltonian
from jsmc.bayes.adaptive.running import Chains, Draws, advanced
from jsmc.bayes.adaptive.search import higher_point
from jsmc.bayes.adaptive.target import IMPOSSIBLE, Phase, Target, Walker, modes_at
from jsmc.bayes.lines import MOST_SEARCHES
from jsmc.bayes.problem import Problem
from jsmc.fitting.problem.objective import as_free
from jsmc.likelihoods.choice import Candidates, Choice, Kind, Pilot, prefers_twist

_NUM_PATHS, _NUM_PARTICLES, _MOST_PARTICLES, _NUM_PILOTS = (8, 128), 256, 32768, 6
# The passes that make a plan, and the particles beyond which a twist may repay its compilation.
_NUM_PASSES, _MANY_PARTICLES = (2, 3, 6), 2048
# The standard deviation of a series' estimate that paths may have, as their weights' tails grow
# with it; and that of the filters' sum at which the chains gain most.
_MOST_NOISE_OF_PATHS, _BEST_NOISE = 0.4, 1.2
MOST_DOUBTFUL_SHARE = 0.005
# The longest window runs again, so many times at most, while its R-hat is higher.
_MOST_REPEATS, _MOST_R_HAT = 3, 1.25


def _by(chains: Chains, **changes: Any) -> Chains:
    return chains._replace(target=dataclasses.replace(chains.target, **changes))


def _referred(chains: Chains, z: np.ndarray) -> Chains:
    """With any paths planned from the modes at `z`."""
    if chains.target.estimator.kind != Kind.PATHS:
        return _by(chains, reference=None)
    free = structure.described(chains.target.problem.prior, as_free(z), chains.target.centering)[0]
    modes = modes_at(chains.target.problem, free)
    if chains.target.reference is not None:  # a series with no mode here keeps its last
        is_found: Any = np.isfinite(modes.covariances).all(axis=(1, 2, 3))
        modes = jax.device_get(trees.select(is_found, modes, chains.target.reference))
    return _by(chains, reference=modes)


def _restarted(chains: Chains, z: np.ndarray, mesh: Mesh | None) -> tuple[Chains, Draws]:
    """At the rows of `z`, evaluated afresh."""
    own = [chains.move.restarted(chains.target, row) for row in as_free(z)]
    own = jax.tree.map(lambda *leaves: np.stack(leaves), *own)
    chains = chains._replace(walkers=chains.walkers._replace(z=as_free(z), own=own))
    return advanced(chains, 1, Phase.STANDING, mesh)


def _retuned(chains: Chains, draws: Draws, mesh: Mesh | None) -> Chains:
    """From the later two thirds of a window."""
    num_chains, length = draws.z.shape[:2]
    later = trees.row((draws.z, draws.report.gradient), np.s_[:, length // 3 :])
    z, gradients = jax.tree.map(lambda x: x.reshape(-1, x.shape[2]).astype(float), later)
    prior, old = chains.target.problem.prior, chains.target.centering
    centering, z, gradients = structure.recentered(prior, old, z, gradients)
    chains = _by(chains, centering=centering)
    tuning = chains.move.tuned(chains.target, z, gradients, chains.tuning)
    chains = _referred(chains._replace(tuning=tuning), np.median(z, axis=0))
    return _restarted(chains, z.reshape(num_chains, -1, z.shape[1])[:, -1], mesh)[0]


def _first_filter(candidates: Candidates) -> Choice:
    return Choice(Kind.TWISTED if candidates.starts_flat else Kind.BOOTSTRAP, _NUM_PARTICLES)


def _variances(chains: Chains, mesh: Mesh | None) -> np.ndarray:
    """That of each series' estimate, where the chains stand."""
    estimates = advanced(chains, _NUM_PILOTS, Phase.STANDING, mesh)[1].estimates
    variances = np.minimum(estimates.astype(float).var(axis=1, ddof=1), 1e3)
    return np.asarray(np.where((estimates == IMPOSSIBLE).any(axis=1), 1e3, variances).mean(axis=0))


def _has_sound_plans(draws: Draws) -> bool:
    tally = draws.report.tally
    return bool(tally.num_doubtful.sum() <= MOST_DOUBTFUL_SHARE / 2 * tally.num_near.sum())


def _by_enough_paths(chains: Chains, length: int, mesh: Mesh | None) -> Chains | None:
    """With the fewest passes that give sound plans over `length` iterations."""
    for count in _NUM_PATHS:
        variances = _variances(chains := _by(chains, estimator=Choice(Kind.PATHS, count)), mesh)
        if variances.mean() <= _MOST_NOISE_OF_PATHS**2 and variances.max() <= 1:
            break
    else:
        return None
    for num_passes in _NUM_PASSES:
        own = _restarted(_by(chains, num_passes=np.int32(num_passes)), chains.walkers.z, mesh)[0]
        own, draws = advanced(own, length, Phase.TUNING, mesh)
        if _has_sound_plans(draws):
            return own
    return None


def _by_enough_particles(chains: Chains, candidates: Candidates, mesh: Mesh | None) -> Chains:
    def pilot(estimator: Choice) -> Pilot:
        variances = _variances(_by(chains, estimator=estimator, reference=None), mesh)
        return Pilot(estimator.size, float(variances.sum() ** 0.5))

    held = chains.target.estimator
    best = pilot(estimator := _first_filter(candidates) if held.kind == Kind.PATHS else held)
    needed = best.size_for(_BEST_NOISE)
    may_twist = estimator.kind == Kind.BOOTSTRAP and needed > _MANY_PARTICLES
    twisted = Choice(Kind.TWISTED, _NUM_PARTICLES)
    if may_twist and candidates.can_plan(True) and prefers_twist(best, other := pilot(twisted)):
        estimator, needed = twisted, other.size_for(_BEST_NOISE)
    # Each size is another program to compile.
    if not estimator.size / 4 < needed < 1.5 * estimator.size:
        size = np.clip(2 ** np.round(np.log2(needed + 1)), _NUM_PARTICLES, _MOST_PARTICLES)
        estimator = estimator._replace(size=int(size))
    return _restarted(_by(chains, estimator=estimator, reference=None), chains.walkers.z, mesh)[0]


def _has_settled(draws: Draws) -> bool:
    """By the log-likelihood, and the numbers whose chains lie farthest apart."""
    z = draws.z.astype(float)
    apart = z.mean(axis=1).var(axis=0) / (z.var(axis=1).mean(axis=0) + 1e-30)
    watched = np.dstack([z[..., np.argsort(apart)[-5:]], draws.estimates.sum(axis=2, dtype=float)])
    return not (mixing.r_hat(watched) > _MOST_R_HAT).any()


def _first_chains(
    problem: Problem, move: Any, estimator: Choice, key: jax.Array, points: np.ndarray, *places: Any
) -> Chains:
    (num_chains, size), count = points.shape, problem.num_series
    target = Target(
        problem=problem,
        estimator=estimator,
        centering=structure.uncentered(size),
        local=places[0],
        hidden=places[1],
        num_passes=np.int32(_NUM_PASSES[-1]),
    )
    keys = np.asarray(jax.random.key_data(jax.random.split(random.fold(key, 1), num_chains)))
    seeds, estimates = np.zeros((num_chains, count, 2), np.uint32), np.zeros((num_chains, count))
    walkers = Walker(keys, points, seeds, as_free(estimates), None)
    return Chains(target, move, None, walkers)


def _begun(chains: Chains, points: np.ndarray, mesh: Mesh | None) -> Chains:
    """At `points`, with moves that know nothing yet but any gradient there."""
    tuning = chains.move.tuned(chains.target, points[:1], None, None)
    chains, draws = _restarted(_referred(chains._replace(tuning=tuning), points[0]), points, mesh)
    if (slopes := draws.report.gradient) is None:
        return chains
    if not np.isfinite(slopes).all():
        raise UnsuitableError("Hamiltonian moves need a finite gradient where they start.")
    return chains._replace(tuning=chains.move.tuned(chains.target, points[:1], slopes[0], None))


def warm_up(
    problem: Problem,
    move: Gibbs | Hamiltonian,
    given: Choice | None,
    key: jax.Array,
    start: tuple[np.ndarray, np.ndarray, np.ndarray],
    num_warmup: int,
    mesh: Mesh | None,
    bar: Any,
) -> Chains:
    """`start` holds each chain's first point, and the places `Target.local` and `Target.hidden`.

    `given` is the estimator, if there is nothing to choose.
    """
    candidates = problem.candidates()
    estimator = given or (
        Choice(Kind.PATHS, _NUM_PATHS[0]) if candidates.has_paths else _first_filter(candidates)
    )
    chains = _begun(_first_chains(problem, move, estimator, key, *start), start[0], mesh)
    *early, longest, last = (max(length * num_warmup // 250, 4) for length in move.windows)
    for number in range(MOST_SEARCHES):
        point = higher_point(chains, lambda z, now=chains: _restarted(now, z, mesh)[1], key)  # type: ignore[misc]
        if point is None and number:
            break
        if point is not None:
            chains = _begun(chains, np.tile(point, (len(start[0]), 1)), mesh)
        for place, length in enumerate(early):
            phase = Phase.APPROACHING if place < move.num_approaching else Phase.TUNING
            chains = _retuned(*advanced(chains, length, phase, mesh, bar), mesh)
    # Plans from a common reference can be judged only once the chains have come together.
    if not given and estimator.kind != Kind.PATHS:
        chains = _by_enough_particles(chains, candidates, mesh)
    for _ in range(_MOST_REPEATS + 1):
        chains, draws = advanced(chains, longest, Phase.TUNING, mesh, bar)
        chains = _retuned(chains, draws, mesh)
        if _has_settled(draws):
            break
    has_paths = estimator.kind == Kind.PATHS
    if has_paths and (found := _by_enough_paths(chains, last, mesh)):
        chains = found
    else:
        chains = chains if given else _by_enough_particles(chains, candidates, mesh)
        if has_paths:  # which may have hidden a part of the posterior
            chains = _retuned(*advanced(chains, longest, Phase.TUNING, mesh, bar), mesh)
        chains = advanced(chains, last, Phase.TUNING, mesh, bar)[0]
    if (is_impossible := (chains.walkers.estimates == IMPOSSIBLE).any(axis=0)).any():
        where = f" for series {np.flatnonzero(is_impossible)[:10].tolist()}, counted from 0,"
        raise ValueError(
            f"The likelihood is still zero or NaN{where * (problem.num_series > 1)} after the "
            "warm-up. Give a prior that stays where the model is valid, and check that the model "
            "can explain every observation."
        )
    return chains
