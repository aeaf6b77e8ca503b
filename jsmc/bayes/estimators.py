"""Choosing the cheapest likelihood that is precise enough all over the posterior."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._fast import thresholds
from jsmc._util import trees
from jsmc.bayes.approach import Outline, approach, first_approach
from jsmc.bayes.blocks import Estimator, Source, first_reference
from jsmc.bayes.mixture import Mixture
from jsmc.fitting import traits
from jsmc.fitting.objective import as_free

_FIRST_PARTICLES, _TWISTED_PARTICLES = 512, 256
_MOST_PARTICLES, _NUM_PILOTS = 32768, 32
# A twisted filter costs about as much as this many particles that move blindly.
_COST_OF_A_TWIST = 2048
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


def _pilot(source: Source, estimator: Estimator, outline: Outline) -> _Noise:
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
            source.estimator = Estimator("paths", count)
            outline = approach(source, outline.proposal, bar)
        noise = _pilot(source, source.estimator, outline)
        # Paths about one mode would miss another.
        if noise.is_doubtful or noise.level > 1.5 * most_noise:
            break
        if noise.level < most_noise:
            return outline, True
    return outline, False


def _best_filter(source: Source, outline: Outline, can_plan: bool) -> Estimator:
    source.reference = None

    def enough(kind: str, count: int) -> int:
        noise = _pilot(source, Estimator(kind, count), outline).level
        needed = count * (min(noise, 100) / _BEST_NOISE) ** 2
        return int(np.clip(2 ** np.ceil(np.log2(needed + 1)), 64, _MOST_PARTICLES))

    needed = enough("bootstrap", _FIRST_PARTICLES)
    if can_plan and needed > _COST_OF_A_TWIST:
        count = max(enough("twisted", _TWISTED_PARTICLES), _TWISTED_PARTICLES)
        if 4 * count < needed:
            return Estimator("twisted", count)
    return Estimator("bootstrap", needed)


def located(source: Source, typical: np.ndarray, bar: Any, may_use_paths: bool) -> Mixture:
    """A first proposal, from a `typical` point of the prior. It sets the estimator of `source`."""
    problem = source.problem
    traced = (
        problem.model,
        jax.eval_shape(problem.prior.model_params, as_free(typical)),
        problem.data,
    )
    if (exact := traits.exact_name_for(*traced)) is not None:
        source.estimator = Estimator(exact)
        return first_approach(source, bar, len(typical)).proposal
    form = traits.form_for(*traced)
    can_plan = bool(
        form
        and traits.plan_size(form, trees.num_rows(problem.data)) <= thresholds.LARGEST_DEFAULT_PLAN
    )
    source.estimator, source.reference = Estimator("bootstrap", _FIRST_PARTICLES), None
    if (
        may_use_paths
        and form
        and form.is_linear
        and not form.has_discrete_draws
        and form.side <= thresholds.MOST_COMPONENTS_FOR_PATHS
    ):
        reference = first_reference(problem, as_free(typical))
        if np.isfinite(reference.marginals.path.states).all():
            source.estimator = Estimator("paths", _FEW_PATHS)
            source.reference = reference
    outline = first_approach(source, bar, len(typical))
    if source.reference is not None:
        outline, is_precise = _enough_paths(source, outline, bar)
        if is_precise:
            return outline.proposal
    source.estimator = _best_filter(source, outline, can_plan)
    return approach(source, outline.proposal, bar).proposal
