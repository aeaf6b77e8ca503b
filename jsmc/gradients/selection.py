"""The default estimator, and the choice among an estimator's ways."""

import dataclasses
from collections.abc import Callable, Iterable

from jsmc._fast import thresholds
from jsmc._util.trees import PyTree, size
from jsmc.gradients.backward import BackwardSampling, why_not_backward
from jsmc.gradients.jumps import Discontinuities, discontinuities
from jsmc.gradients.pathwise import StopGradient
from jsmc.gradients.protocol import BaseEstimator, Estimator, Target, Way
from jsmc.smc.engine import Engine


@dataclasses.dataclass(frozen=True)
class Automatic(BaseEstimator):
    """Every consistent way that the model allows, the least noisy first."""

    def ways(self, target: Target, is_forward: bool) -> Iterable[Way]:
        engine = target.engine
        prefers_pathwise = (engine.twist is not None and engine.twist.is_close) or size(
            engine.template
        ) > thresholds.MOST_COMPONENTS_FOR_BACKWARD
        if prefers_pathwise:
            yield from StopGradient().ways(target, is_forward)
        if not why_not_backward(target):
            yield from BackwardSampling().ways(target, is_forward)
        if not prefers_pathwise:
            yield from StopGradient().ways(target, is_forward)


def best_way(
    estimator: Estimator, target: Target, summarize: Callable[[PyTree], PyTree], is_forward: bool
) -> tuple[Engine, Discontinuities, str]:
    """The engine of the way that meets the fewest discontinuities, those, and any caveat."""
    tried = []
    for way in estimator.ways(target, is_forward):
        tried.append((way, discontinuities(way, summarize, target.params, target.data)))
        if not any(tried[-1][1].severity):
            break
    way, found = min(tried, key=lambda entry: entry[1].severity)
    caveat = ""
    if way.caveat is not None and len(tried) > 1 and (caveat := way.caveat()):
        # This way may not avoid the others' jumps after all.
        found = tried[0][1]
        found = found._replace(jumps=[jump._replace(is_certain=False) for jump in found.jumps])
    if estimator.assume_continuous:
        found = found._replace(jumps=[jump for jump in found.jumps if jump.is_certain])
    return way.engine, found, caveat
