"""Choosing the cheapest likelihood that is precise enough all over the posterior."""

from typing import Any, NamedTuple

import numpy as np

from jsmc.bayes.approach import Outline, approach, first_approach
from jsmc.bayes.blocks import Source, first_reference
from jsmc.bayes.mixture import Mixture
from jsmc.fitting.problem.objective import as_free
from jsmc.likelihoods.choice import Candidates, Choice, Kind, Pilot, prefers_twist

_FIRST_PARTICLES, _TWISTED_PARTICLES = 512, 256
_MOST_PARTICLES, _NUM_PILOTS = 32768, 32
# With less noise than this, 2,048 particles will do, which cost no more than a twisted filter.
_TOLERABLE_NOISE = 1.6
# The standard deviation of the log-likelihood at which the chains gain most for the time.
_BEST_NOISE = 0.8
# The posterior's edge may have this many times as much. With more, the estimates there are mostly
# far too low, which cuts off the tails.
_EDGE_ALLOWANCE = 2.5


# Paths are allowed less noise than a filter, as their weights' tails grow with it.
_FEW_PATHS = 16
_MOST_NOISE_OF_PATHS = {_FEW_PATHS: 0.4, 128: 0.25}


class _Noise(NamedTuple):
    """The log-likelihood's standard deviation at the center, and on the edge's noisier part."""

    center: float
    edge: float
    is_doubtful: bool

    @property
    def level(self) -> float:
        """The worse of the two, on the center's scale."""
        return max(self.center, self.edge / _EDGE_ALLOWANCE)


def _pilot(source: Source, estimator: Choice, outline: Outline) -> _Noise:
    source.estimator, count = estimator, len(outline.edge)
    centers = np.tile(outline.proposal.center, (_NUM_PILOTS, 1))
    points = np.concatenate([outline.edge, outline.edge, centers])
    block = source.at(points)
    first, second, central = np.split(block.log_likelihood, [count, 2 * count])
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(abs(first - second), nan=np.inf, posinf=np.inf)
        # One gap in six between two normal draws is above twice their standard deviation.
        edge = np.quantile(gaps, 5 / 6, method="higher") / 2
        center = np.nan_to_num(central.std(), nan=np.inf)
    return _Noise(float(center), float(edge), bool(block.is_doubtful[2 * count :].any()))


def _enough_paths(source: Source, outline: Outline, bar: Any) -> tuple[Outline, bool]:
    """Try each number in turn, and say whether one was precise enough."""
    for count, most_noise in _MOST_NOISE_OF_PATHS.items():
        if count > _FEW_PATHS:
            source.estimator = Choice(Kind.PATHS, count)
            outline = approach(source, outline.proposal, bar)
        noise = _pilot(source, source.estimator, outline)
        # Paths about one mode would miss another.
        if noise.is_doubtful or noise.level > 1.5 * most_noise:
            break
        if noise.level < most_noise:
            return outline, True
    return outline, False


def _best_filter(source: Source, outline: Outline, candidates: Candidates) -> Choice:
    source.reference = None

    def pilot(kind: Kind, size: int) -> Pilot:
        return Pilot(size, min(_pilot(source, Choice(kind, size), outline).level, 100))

    def enough(found: Pilot, fewest: int) -> int:
        needed = 2 ** np.ceil(np.log2(found.size_for(_BEST_NOISE) + 1))
        return int(np.clip(needed, fewest, _MOST_PARTICLES))

    if candidates.starts_flat:
        twisted = pilot(Kind.TWISTED, _TWISTED_PARTICLES)
        return Choice(Kind.TWISTED, enough(twisted, _TWISTED_PARTICLES))
    bootstrap = pilot(Kind.BOOTSTRAP, _FIRST_PARTICLES)
    if candidates.may_twist(bootstrap, _TOLERABLE_NOISE):
        twisted = pilot(Kind.TWISTED, _TWISTED_PARTICLES)
        if prefers_twist(bootstrap, twisted):
            return Choice(Kind.TWISTED, enough(twisted, _TWISTED_PARTICLES))
    return Choice(Kind.BOOTSTRAP, enough(bootstrap, 64))


def located(source: Source, typical: np.ndarray, bar: Any, may_use_paths: bool) -> Mixture:
    """A first proposal, from a `typical` point of the prior.

    It chooses the estimator of `source`, unless that is exact or the user's own.
    """
    problem = source.problem
    if source.estimator.is_given or source.estimator.is_exact:
        return first_approach(source, bar, len(typical)).proposal
    candidates = problem.candidates()
    source.estimator, source.reference = Choice(Kind.BOOTSTRAP, _FIRST_PARTICLES), None
    if candidates.starts_flat:
        source.estimator = Choice(Kind.TWISTED, _TWISTED_PARTICLES)
    if may_use_paths and candidates.has_paths:
        reference = first_reference(problem, as_free(typical))
        if np.isfinite(reference.marginals.path.states).all():
            source.estimator, source.reference = Choice(Kind.PATHS, _FEW_PATHS), reference
    outline = first_approach(source, bar, len(typical))
    if source.reference is not None:
        outline, is_precise = _enough_paths(source, outline, bar)
        if is_precise:
            return outline.proposal
    source.estimator = _best_filter(source, outline, candidates)
    return approach(source, outline.proposal, bar).proposal
