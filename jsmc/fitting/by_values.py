"""Searches that need no gradient: iterated filtering, and Newton's method on differences."""

import contextlib
import time
from typing import cast

import jax
import numpy as np

from jsmc._fast import random, threads, thresholds
from jsmc.fitting import objective as objectives
from jsmc.fitting import shortfall
from jsmc.fitting.budget import Budget, SpentError
from jsmc.fitting.curvature import Quadratic, Survey
from jsmc.fitting.objective import Evaluation, Objective, as_free
from jsmc.fitting.runs import Run
from jsmc.fitting.search import Search, StuckError
from jsmc.fitting.swarm import Swarm, step_sizes
from jsmc.likelihoods import Particles

# Differences of likelihoods are far noisier than gradients, so less is asked of them.
_TOLERANCE = 0.1
_NUM_FILTERS, _STREAM = 10, 2**32 - 3
_MOST_ROUNDS, _PASSES_PER_ROUND, _COOLING = 4, 100, 0.1
# A round may take this share of the time that is left.
_SHARE_OF_TIME = 0.7


def cool(
    swarm: Swarm, sizes: np.ndarray, count: int, cooling: float, budget: Budget, share: float = 0.9
) -> None:
    """`count` passes of shrinking `sizes`; or fewer, if they would outlast `share` of the time."""
    began, allowed = 0.0, np.inf
    for number in range(count):
        budget.check()
        progress = max(number / max(count - 1, 1), (time.monotonic() - began) / allowed)
        budget.spend(swarm.advance(sizes * cooling ** min(progress, 1)))
        if number == 0:  # which has compiled the pass
            began, allowed = time.monotonic(), max(share * budget.seconds_left, 1e-9)
        if progress >= 1:
            return


def polish(
    objective: Objective,
    key: jax.Array,
    point: np.ndarray,
    spread: np.ndarray,
    here: Evaluation,
    budget: Budget,
) -> tuple[np.ndarray, Evaluation, Quadratic | None, int]:
    """Search on from `point`, which is known to within `spread`.

    Returns the end with its evaluation and any shape, or `point` if that is clearly the higher; and
    the number of filters run.
    """
    count = 0

    def on_both_sides(center: np.ndarray) -> np.ndarray:
        nonlocal count
        budget.check()

        def value(entry: tuple[int, np.ndarray]) -> float:
            terms = objectives.all_terms(objective, key, np.uint32(entry[0]), as_free(entry[1]))
            return float(np.sum(np.asarray(terms.log_likelihood)))

        probes = enumerate(survey.design(center), count)
        values = np.fromiter(threads.spread(value, probes, objective.has_no_mesh), float)
        count += len(values)
        budget.spend(values.mean())
        return values.reshape(2, -1)

    constrained, scales = objective.coordinates.is_constrained, objectives.first_scales(objective)
    widths = np.maximum(spread, 1e-3 * scales)
    survey = Survey(np.diag(widths), constrained)
    search = Search(
        point, widths, constrained, _TOLERANCE, survey=survey, num_averaged=2 * len(point)
    )
    # A survey narrows probes that are too wide, but takes the noise of narrow ones for curvature.
    clearly_lower = here.log_likelihood - here.spread**2 / 2 - 2 * here.spread - 2
    with contextlib.suppress(StopIteration, StuckError, SpentError):
        for _ in range(5):
            is_narrow = on_both_sides(point).mean(axis=0) > clearly_lower
            widths = np.where(is_narrow, np.clip(scales / 4, widths, 3 * widths), widths)
            survey.axes = np.diag(widths)
        steps = search.by_newton()
        request = next(steps)
        for _ in range(50 * len(point)):
            above, below = on_both_sides(request)
            with np.errstate(invalid="ignore"):
                gradient = np.linalg.inv(survey.axes.T) @ ((above - below) / 2)
                request = steps.send((np.mean(above + below) / 2, gradient))
    if not search.path:
        return point, here, None, count
    there = objectives.evaluate(
        objective, random.fold(key, 2**31), search.best, _NUM_FILTERS, is_late=budget.is_late
    )
    if there.is_clearly_below(here, 0.0 if search.shape is None else _TOLERANCE):
        return point, here, None, count
    if (shape := search.shape) is not None and shape.is_false and shape.is_peak:
        # Wide probes meet noise, and lack of fit, that the peak itself does not have.
        errors = np.sqrt(np.diagonal(shape.covariance())) / survey.units(search.best)
        shape = shape._replace(is_false=not shortfall.is_too_quiet(errors, there.total_spread))
    return search.best, there, shape, count


def _key_for(run: Run) -> jax.Array:
    return random.fold(random.fold(run.key, _STREAM), run.search.num_gradients)


def explore(run: Run, budget: Budget, is_final: bool) -> tuple[Evaluation, np.ndarray]:
    """Rounds of iterated filtering, while they gain. Each end is kept unless it is clearly lower.

    Unless `is_final`, they stop once the filter is reliable, as a gradient can go on from there.
    Returns the evaluation of the end, and the last swarm's spread.
    """
    objective, search = run.objective, run.search
    settings = Particles(cast(Particles, objective.likelihood).num_particles)
    sizes = step_sizes(objective, objectives.leaf_scales(objective))

    def evaluated(point: np.ndarray) -> Evaluation:
        key = random.fold(_key_for(run), 0)
        return objectives.evaluate(objective, key, point, _NUM_FILTERS, is_late=budget.is_late)

    best = evaluated(search.best)
    search.add_stage("iterated filtering")
    for _ in range(_MOST_ROUNDS):
        swarm = Swarm(objective, settings, _key_for(run), search.best)
        share = _SHARE_OF_TIME if is_final else _SHARE_OF_TIME / 2
        search.estimate = swarm.start
        try:
            with contextlib.suppress(SpentError):
                cool(
                    swarm, sizes, int(min(_PASSES_PER_ROUND, budget.steps)), _COOLING, budget, share
                )
        finally:
            search.path += swarm.path
            search.num_gradients += len(swarm.path)
            if not any(np.isfinite(value) for _, value in swarm.path):
                search.num_skipped += len(swarm.path)
            search.point = search.estimate = swarm.estimate
        before, end = best, evaluated(swarm.estimate)
        if end.is_clearly_below(best) or np.isnan(end.log_likelihood):
            search.point = search.estimate = swarm.start
            sizes = sizes / 3
        else:
            best = end
            if not before.is_clearly_below(end, 0.5) or (end.is_reliable and not is_final):
                break
        budget.check()
    return best, swarm.spread


def maximize_by_values(run: Run, budget: Budget, standard_errors: bool | None) -> None:
    """The whole search, for a model whose gradient cannot be used."""
    search = run.search
    search.forget_likelihood()
    here, spread = explore(run, budget, is_final=True)
    if standard_errors is None:
        standard_errors = len(search.point) <= thresholds.MOST_PARAMS_FOR_DIFFERENCES
    if standard_errors and here.is_reliable:
        search.add_stage("Newton's method on differences")
        point, _, search.shape, count = polish(
            run.objective, _key_for(run), search.best, spread, here, budget
        )
        search.point = search.estimate = point
        search.num_gradients += count
    if search.shape is None:
        budget.check()
    run.ending = "done"
