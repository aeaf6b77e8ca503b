"""Searches that need no gradient: iterated filtering, evolution, and differences of values."""

import contextlib
import time
from typing import cast

import jax
import numpy as np
import scipy

from jsmc._fast import random, threads, thresholds
from jsmc.fitting import objective as objectives
from jsmc.fitting import ridges, shortfall
from jsmc.fitting.adaptive_swarm import AdaptiveSwarm
from jsmc.fitting.budget import Budget, SpentError
from jsmc.fitting.curvature import Quadratic, Survey
from jsmc.fitting.evaluation import Evaluation, evaluate
from jsmc.fitting.evolution import evolve
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.runs import Run
from jsmc.fitting.search import Search, StuckError
from jsmc.fitting.swarm import Swarm, step_sizes
from jsmc.likelihoods import Particles

# Differences of likelihoods are far noisier than gradients, so less is asked of them.
_TOLERANCE = 0.1
_NUM_FILTERS, _STREAM = 10, 2**32 - 3
_MOST_ROUNDS, _PASSES_PER_ROUND, _COOLING = 4, 100, 0.1
# An evaluation may take this share of the time that is left.
_SHARE_TO_EVALUATE = 0.02
# So may a round that a search by gradients follows, that one by values does, and that nothing does.
_SHARE_BEFORE_GRADIENTS, _SHARE_BEFORE_VALUES, _SHARE_ALONE = 0.35, 0.7, 0.98
# That of an evolution's first generation, as a share of each coordinate's scale.
_FIRST_SPREAD = 0.2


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


def _values(objective: Objective, key: jax.Array, points: np.ndarray, first: int) -> np.ndarray:
    """One filter at each point, numbered from `first` in the stream `key`."""

    def value(entry: tuple[int, np.ndarray]) -> float:
        terms = objectives.all_terms(objective, key, np.uint32(entry[0]), as_free(entry[1]))
        return float(np.sum(np.asarray(terms.log_likelihood)))

    entries = enumerate(points, first)
    return np.fromiter(threads.spread(value, entries, objective.has_no_mesh), float)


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

    def values_at(points: np.ndarray) -> np.ndarray:
        nonlocal count
        budget.check()
        values = _values(objective, key, points, count)
        count += len(values)
        budget.spend(values.mean())
        return values

    def on_both_sides(center: np.ndarray) -> np.ndarray:
        return values_at(survey.design(center)).reshape(2, -1)

    def height_at(center: np.ndarray) -> float:
        values = values_at(np.tile(center, (_NUM_FILTERS, 1)))
        return float(scipy.special.logsumexp(values, b=1 / _NUM_FILTERS))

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
    there = evaluate(
        objective, random.fold(key, 2**31), search.best, _NUM_FILTERS, is_late=budget.is_late
    )
    if there.is_clearly_below(here, 0.0 if search.shape is None else _TOLERANCE):
        return point, here, None, count
    if (shape := search.shape) is not None and shape.is_false and shape.is_peak:
        # Wide probes meet noise, and lack of fit, that the peak itself does not have.
        errors = np.sqrt(np.diagonal(shape.covariance())) / survey.units(search.best)
        shape = shape._replace(is_false=not shortfall.is_too_quiet(errors, there.total_spread))
    if shape is not None and not shape.is_false:
        try:
            shape = ridges.widened(shape, search.best, values_at, height_at)
        except SpentError:
            shape = None
    return search.best, there, shape, count


def _key_for(run: Run) -> jax.Array:
    return random.fold(random.fold(run.key, _STREAM), run.search.num_gradients)


def _is_small(run: Run) -> bool:
    return len(run.search.point) <= thresholds.MOST_PARAMS_FOR_DIFFERENCES


def explore(run: Run, budget: Budget, is_final: bool) -> tuple[Evaluation, np.ndarray]:
    """Rounds of iterated filtering, while they gain. Each end is kept unless it is clearly lower.

    Unless `is_final`, they stop once the filter is reliable, as a gradient can go on from there.
    Returns the evaluation of the end, and the last swarm's spread.
    """
    objective, search = run.objective, run.search
    settings = Particles(cast(Particles, objective.likelihood).num_particles)
    sizes = step_sizes(objective, objectives.leaf_scales(objective))
    share = _SHARE_BEFORE_VALUES if _is_small(run) else _SHARE_ALONE
    share = share if is_final else _SHARE_BEFORE_GRADIENTS

    def evaluated(point: np.ndarray, key: jax.Array) -> Evaluation:
        is_late = Budget(seconds=_SHARE_TO_EVALUATE * budget.seconds_left).is_late
        return evaluate(objective, random.fold(key, 0), point, _NUM_FILTERS, is_late=is_late)

    kind = AdaptiveSwarm if AdaptiveSwarm.suits(objective) else Swarm
    swarm: Swarm = kind(objective, settings, _key_for(run), search.best)
    # The filter and the swarm's pass compile side by side.
    at_start = threads.begun(evaluated, swarm.start, swarm.key, is_safe=objective.has_no_mesh)
    best = None
    search.add_stage("iterated filtering")
    for _ in range(_MOST_ROUNDS):
        swarm = swarm.restarted(_key_for(run), search.best)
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
        before = best = best or at_start()
        end = evaluated(swarm.estimate, _key_for(run))
        if end.is_clearly_below(best) or np.isnan(end.log_likelihood):
            search.point = search.estimate = swarm.start
            sizes = sizes / 3
        else:
            best = end
            if not before.is_clearly_below(end, 0.5) or (end.is_reliable and not is_final):
                break
        budget.check()
    return cast(Evaluation, best), swarm.spread


def _follow_ridges(run: Run, here: Evaluation, budget: Budget) -> Evaluation:
    """Evolve from the best point, which moves whenever fresh filters show a clearly higher one."""
    objective, search, key = run.objective, run.search, _key_for(run)

    def values_at(points: np.ndarray) -> np.ndarray:
        budget.check()
        values = _values(objective, key, points, search.num_gradients)
        search.num_gradients += len(values)
        budget.spend(np.fmax.reduce(values))
        return values

    seed, has_moved = int(np.asarray(jax.random.key_data(key))[-1]), False
    spread = _FIRST_SPREAD * objectives.leaf_scales(objective)
    for point in evolve(values_at, search.best, spread, seed, patience=2):
        there = evaluate(objective, _key_for(run), point, _NUM_FILTERS, is_late=budget.is_late)
        if here.is_clearly_below(there) or (has_moved and not there.is_clearly_below(here)):
            search.add_stage("an evolution strategy")
            search.path.append((point, there.log_likelihood))
            search.point, search.estimate, here, has_moved = point, point, there, True
    return here


def maximize_by_values(run: Run, budget: Budget, standard_errors: bool | None) -> None:
    """The whole search, for a model whose gradient cannot be used."""
    search = run.search
    search.forget_likelihood()
    here, spread = explore(run, budget, is_final=True)
    if _is_small(run):
        here = _follow_ridges(run, here, budget)
    if standard_errors is None:
        standard_errors = _is_small(run)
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
