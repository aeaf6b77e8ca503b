"""Newton's method on differences of likelihoods, for models that have no gradient."""

import jax
import numpy as np

from jsmc.fitting import objective as objectives
from jsmc.fitting.curvature import Survey
from jsmc.fitting.objective import Evaluation, Objective, as_free
from jsmc.fitting.search import Search, StuckError

# Differences of likelihoods are far noisier than gradients, so less is asked of them.
_TOLERANCE = 0.1


def polish(
    objective: Objective, key: jax.Array, point: np.ndarray, spread: np.ndarray, there: Evaluation
) -> tuple[Search, int]:
    """Search on from `point`, which is known to within `spread`. Also counts the filters run."""
    count = 0

    def on_both_sides(center: np.ndarray) -> np.ndarray:
        nonlocal count
        runs = [
            objectives.all_terms(objective, key, np.uint32(count + index), as_free(probe))[0]
            for index, probe in enumerate(survey.design(center))
        ]
        count += len(runs)
        return np.array(runs, float).reshape(2, -1)

    constrained, scales = objective.coordinates.is_constrained, objectives.first_scales(objective)
    widths = np.maximum(spread, 1e-3 * scales)
    survey = Survey(np.diag(widths), constrained)
    # A survey narrows probes that are too wide, but takes the noise of narrow ones for curvature.
    clearly_lower = there.log_likelihood - there.spread**2 / 2 - 2 * there.spread - 2
    for _ in range(5):
        is_narrow = on_both_sides(point).mean(axis=0) > clearly_lower
        widths = np.where(is_narrow, np.clip(scales / 4, widths, 3 * widths), widths)
        survey.axes = np.diag(widths)
    search = Search(
        point, widths, constrained, _TOLERANCE, survey=survey, num_averaged=2 * len(point)
    )
    steps = search.by_newton()
    try:
        request = next(steps)
        for _ in range(50 * len(point)):
            above, below = on_both_sides(request)
            with np.errstate(invalid="ignore"):
                gradient = np.linalg.inv(survey.axes.T) @ ((above - below) / 2)
                request = steps.send((np.mean(above + below) / 2, gradient))
    except (StopIteration, StuckError):
        pass
    return search, count
