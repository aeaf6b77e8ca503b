"""Windows of iterations, after each of which the chains learn from their pooled draws."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jsmc._fast import random
from jsmc._util import trees
from jsmc.bayes import mixing
from jsmc.bayes.adaptive import structure
from jsmc.bayes.adaptive.gibbs import Gibbs
from jsmc.bayes.adaptive.hamiltonian import Hamiltonian
from jsmc.bayes.adaptive.running import Chains, Draws, advanced
from jsmc.bayes.adaptive.target import IMPOSSIBLE, Phase, Target, Walker, modes_at
from jsmc.bayes.chains import Problem
from jsmc.fitting.problem.objective import as_free
from jsmc.likelihoods.choice import Candidates, Choice, Kind, Pilot, prefers_twist

_NUM_PATHS, _NUM_PARTICLES, _MOST_PARTICLES, _NUM_PILOTS = (8, 128), 256, 32768, 6
# The passes that make a plan: while the chains are far from the reference, and then near it.
_MANY_PASSES, _FEW_PASSES = 6, 2
# The standard deviation of a series' estimate that paths may have, as their weights' tails grow
# with it; that of the filters' sum at which the chains gain most; and one that is soon mended.
_MOST_NOISE_OF_PATHS, _BEST_NOISE, _TOLERABLE_NOISE = 0.4, 1.2, 3.4
MOST_DOUBTFUL_SHARE = 0.005
# The longest window runs again, so many times at most, while its R-hat is higher.
_MOST_REPEATS, _MOST_R_HAT = 3, 1.15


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


def _precise_enough(chains: Chains, candidates: Candidates, mesh: Mesh | None) -> Chains:
    """By the cheapest estimate that is, where the chains stand."""

    def pilot(estimator: Choice) -> tuple[np.ndarray, bool]:
        """Each series' variance, and whether the plans are sound."""
        own = _by(chains, estimator=estimator)
        own = own if estimator.kind == Kind.PATHS else _by(own, reference=None)
        draws = advanced(own, _NUM_PILOTS, Phase.STANDING, mesh)[1]
        variances = np.minimum(draws.estimates.astype(float).var(axis=1, ddof=1), 1e3)
        variances[(draws.estimates == IMPOSSIBLE).any(axis=1)] = 1e3
        is_sound = (
            draws.report.tally.num_doubtful.sum() <= MOST_DOUBTFUL_SHARE * draws.estimates.size
        )
        return variances.mean(axis=0), is_sound

    def of_filter(estimator: Choice) -> Pilot:
        return Pilot(estimator.size, float(pilot(estimator)[0].sum() ** 0.5))

    if chains.target.estimator.kind == Kind.PATHS:
        for count in _NUM_PATHS:
            variances, is_sound = pilot(estimator := Choice(Kind.PATHS, count))
            if not is_sound:
                break
            if variances.mean() <= _MOST_NOISE_OF_PATHS**2 and variances.max() <= 1:
                return _by(chains, estimator=estimator)
    best = of_filter(estimator := _first_filter(candidates))
    if estimator.kind == Kind.BOOTSTRAP and candidates.may_twist(best, _TOLERABLE_NOISE):
        twisted = Choice(Kind.TWISTED, _NUM_PARTICLES)
        if prefers_twist(best, other := of_filter(twisted)):
            estimator, best = twisted, other
    size = 2 ** np.ceil(np.log2(best.size_for(_BEST_NOISE) + 1))
    estimator = estimator._replace(size=int(np.clip(size, _NUM_PARTICLES, _MOST_PARTICLES)))
    return _by(chains, estimator=estimator, reference=None)


def _has_settled(draws: Draws) -> bool:
    """By the log-likelihood, and the numbers whose chains lie farthest apart."""
    z = draws.z.astype(float)
    apart = z.mean(axis=1).var(axis=0) / (z.var(axis=1).mean(axis=0) + 1e-30)
    watched = np.dstack([z[..., np.argsort(apart)[-5:]], draws.estimates.sum(axis=2, dtype=float)])
    return not (mixing.r_hat(watched) > _MOST_R_HAT).any()


def _first_chains(
    problem: Problem, move: Any, estimator: Choice, key: jax.Array, points: np.ndarray, local: Any
) -> Chains:
    (num_chains, size), count = points.shape, problem.num_series
    target = Target(
        problem=problem,
        estimator=estimator,
        centering=structure.uncentered(size),
        local=local,
        num_passes=np.int32(_MANY_PASSES),
    )
    keys = np.asarray(jax.random.key_data(jax.random.split(random.fold(key, 1), num_chains)))
    seeds, estimates = np.zeros((num_chains, count, 2), np.uint32), np.zeros((num_chains, count))
    walkers = Walker(keys, points, seeds, as_free(estimates), None)
    return _referred(
        Chains(target, move, move.tuned(target, points[:1], None, None), walkers), points[0]
    )


def warm_up(
    problem: Problem,
    move: Gibbs | Hamiltonian,
    given: Choice | None,
    key: jax.Array,
    start: tuple[np.ndarray, np.ndarray],
    num_warmup: int,
    mesh: Mesh | None,
    bar: Any,
) -> Chains:
    """`start` holds each chain's first point, and the series' own places.

    `given` is the estimator, if there is nothing to choose.
    """
    candidates = problem.candidates()
    estimator = given or (
        Choice(Kind.PATHS, _NUM_PATHS[0]) if candidates.has_paths else _first_filter(candidates)
    )
    chains, draws = _restarted(_first_chains(problem, move, estimator, key, *start), start[0], mesh)
    if draws.report.gradient is not None:
        if not np.isfinite(draws.report.gradient).all():
            raise ValueError(
                "The log-posterior or its gradient is not finite at the middle of prior, where the "
                "chains start. Give a prior whose median the model can take."
            )
        slopes = draws.report.gradient[0].astype(float)
        chains = chains._replace(tuning=move.tuned(chains.target, start[0][:1], slopes, None))
    *early, longest, last = (max(length * num_warmup // 250, 4) for length in move.windows)
    for number, length in enumerate(early):
        phase = Phase.APPROACHING if number < move.num_approaching else Phase.TUNING
        chains = _retuned(*advanced(chains, length, phase, mesh, bar), mesh)
        if number == len(early) - 2:
            chains = _by(chains, num_passes=np.int32(_FEW_PASSES + isinstance(move, Hamiltonian)))
            chains = chains if given else _precise_enough(chains, candidates, mesh)
            chains = _restarted(chains, chains.walkers.z, mesh)[0]
    for _ in range(_MOST_REPEATS + 1):
        chains, draws = advanced(chains, longest, Phase.TUNING, mesh, bar)
        chains = _retuned(chains, draws, mesh)
        if _has_settled(draws):
            break
    chains = advanced(chains, last, Phase.TUNING, mesh, bar)[0]
    if (is_impossible := (chains.walkers.estimates == IMPOSSIBLE).any(axis=0)).any():
        where = f" for series {np.flatnonzero(is_impossible)[:10].tolist()}, counted from 0,"
        raise ValueError(
            f"The likelihood is still zero or NaN{where * (problem.num_series > 1)} after the "
            "warm-up. Give a prior that stays where the model is valid, and check that the model "
            "can explain every observation."
        )
    return chains
