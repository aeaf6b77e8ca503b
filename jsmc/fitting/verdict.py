"""What to report of a search that has ended."""

import copy
from collections.abc import Callable

import jax
import numpy as np

from jsmc._fast import random
from jsmc.fitting import objective as objectives
from jsmc.fitting import shortfall
from jsmc.fitting.budget import Budget
from jsmc.fitting.curvature import Quadratic, inflations
from jsmc.fitting.evaluation import Evaluation, averaged, evaluate
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.peak import Peak
from jsmc.fitting.results import FitResult, assemble, names_moved_by
from jsmc.fitting.runs import Run
from jsmc.fitting.search import ROUGH_FIT

_NUM_FINAL_FILTERS, _SHORTEST_WANDER = 10, 40
_FINAL_STREAMS = 2**32 - 1, 2**32 - 6
# An earlier point must be higher than the end by this much, beyond their errors, to replace it.
_CLEAR_LOSS = 0.2
# On a ridge, a variance is this many times what it would be with the other parameters known.
_RIDGE_INFLATION = 5.0
_CARRY_ON = "Pass this result to fit as resume= to go on."
_FALSE_PEAK = (
    "Not shown to be a maximum. The filter's noise changes fast with the parameters here, which "
    "biases the gradient and the log-likelihood enough to make a false peak. The maximum may lie "
    "where a noise in the model is smaller, or zero: use more particles."
)
_ROUGH_ERRORS = (
    " But they cannot be trusted, as the filter's noise may have as much as halved them: use "
    "more particles."
)
_BENT_RIDGE = (
    " But the likelihood has a ridge that bends, so they are rough, and the intervals may be far "
    "too short: use profile_likelihood, or constraints that straighten it."
)
_NO_PEAK = (
    "Not shown to be a maximum, so no standard errors are given. If an estimate lies at a bound, "
    "or the data cannot tell it, hold it with constraints.fixed. Otherwise use more particles or "
    "iterations, or start again from these estimates."
)
UNTESTED = "The iterations ended; whether at a maximum was not tested."


def failure_at(objective: Objective, key: jax.Array, point: np.ndarray) -> str:
    params, data, length = objective.series(objective.constrain(as_free(point)))
    if length is None:
        outcome = objective.value(key, params, data)
        if outcome.nan_step >= 0:
            return f"The model gives NaN at step {outcome.nan_step}"
        if outcome.impossible_step >= 0:
            subject = "particle" if objective.likelihood.is_noisy else "state"
            return f"No {subject} can explain the observation at step {outcome.impossible_step}"
    return "The log-likelihood or its gradient is not finite"


def _why_stuck(run: Run) -> str:
    objective, has_moved = run.objective, run.search.witness is not None
    if has_moved and not run.search.failures_in_a_row:
        return (
            "Did not converge. The log-likelihood does not rise where its gradient points. It may "
            "jump or have a kink here, or be NaN nearby, or be lost in rounding. Check "
            "constraints, or use float64."
        )
    cause = failure_at(objective, run.key, run.search.point)
    place = "near the last iterate" if has_moved else "at the start"
    other = "more particles" if objective.likelihood.is_noisy else "another likelihood"
    return f"Did not converge. {cause} {place}. Check constraints, start elsewhere, or use {other}."


def _errors_note(relative_error: float, when: str) -> str:
    return (
        f"Converged{when}; the standard errors have a Monte Carlo error of "
        f"{max(relative_error, 0.01):.0%}."
    )


def _converged(shape: Quadratic, when: str = "") -> str:
    doubt = _BENT_RIDGE if shape.is_bent else _ROUGH_ERRORS * shape.may_be_too_narrow
    return _errors_note(shape.relative_error, when) + doubt


def ridge_note(objective: Objective, point: np.ndarray, shape: Quadratic | Peak) -> str:
    covariance = shape.covariance()
    is_plain_peak = isinstance(shape, Peak) or (shape.is_peak and not shape.is_bent)
    if not is_plain_peak or np.isnan(covariance).any():
        return ""
    names = ", ".join(names_moved_by(objective, point, inflations(covariance) > _RIDGE_INFLATION))
    return bool(names) * (
        f" The likelihood has a long ridge in {names}. If that bends, the standard errors are too "
        "low, which a profile would show."
    )


def verdict_by_values(shape: Quadratic | None) -> tuple[Quadratic | None, str]:
    if shape is None:
        return None, _NO_PEAK
    return (None, _FALSE_PEAK) if shape.is_false else (shape, _converged(shape))


def _head_start(run: Run) -> str:
    """A search that is cut short after a rough fit is seldom far from the maximum."""
    stage = run.search.stages[-1] if run.search.stages else ""
    if not stage.startswith(ROUGH_FIT):
        return ""
    return (
        f"The search had reached the maximum of {stage.removeprefix(ROUGH_FIT)}, so the estimates "
        "may be close, but particles have not yet confirmed them. "
    )


def _verdict(run: Run, budget: Budget) -> tuple[bool, str]:
    """Whether the end is a maximum, and the message."""
    search, shape, count = run.search, run.search.shape, run.search.num_gradients
    if run.ending == "interrupted":
        return False, f"Interrupted after {count} steps. {_CARRY_ON}"
    if run.ending == "stuck":
        return False, _why_stuck(run)
    if run.ending == "limit" and shape is None:
        limit = (
            "the time allowed" if budget.seconds_left <= 0 else f"{count} step{'s' * (count != 1)}"
        )
        if budget.seconds_left <= 0 and len(search.path) == run.first_step:
            limit += ", which ran out before the first step, as a first call must compile"
        is_biased = search.found_bias or search.bias_share > 1 / 3
        message = f"Did not converge within {limit}. {_head_start(run)}{_CARRY_ON}"
        return False, message + is_biased * (
            " A few rare paths carry the likelihood here, which biases the gradient: use more "
            "particles."
        )
    if run.no_gradient:
        shape, message = verdict_by_values(shape)
        return shape is not None, message
    if run.peak is not None and run.correction is not None:
        return True, _errors_note(run.correction.relative_error, f" after {count} steps")
    if run.peak is not None or run.correction is not None:
        return True, f"Converged after {count} steps."
    if search.found_bias if shape is None else shape.is_false:
        return False, _FALSE_PEAK
    if shape is not None:
        return True, _converged(shape, f" after {count} steps")
    fate = "averaged to zero" if run.objective.is_noisy else "vanished"
    message = f"The gradient {fate} after {count} steps; curvature was not measured."
    if run.loose is not None and run.loose.any():
        loose = ", ".join(names_moved_by(run.objective, search.best, run.loose))
        message += f" The likelihood is nearly flat, or has a long ridge, in {loose}."
    if search.chosen[0] == "discounted":
        return (
            False,
            f"Not shown to be a maximum, as only a biased gradient was quiet enough. {message}",
        )
    return True, message


def _middle_of_a_wander(run: Run) -> np.ndarray | None:
    """A central iterate, if Newton's steps were cut short long after they had stopped gaining."""
    search, steps = run.search, run.search.path[run.first_step :]
    if run.ending != "limit" or search.survey is None or search.shape is not None:
        return None
    if not run.is_guarded or len(steps) < 2 * _SHORTEST_WANDER:
        return None
    points, values = (np.array(column) for column in zip(*steps[len(steps) // 2 :], strict=True))
    earlier, later = np.array_split(values, 2)
    if not later.mean() - earlier.mean() < 4 * values.std() / np.sqrt(len(values)):
        return None
    offsets = (points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)
    return np.asarray(points[np.sum(offsets**2, axis=1).argmin()])


def _higher_point(
    run: Run, end: Evaluation, evaluated: Callable[..., Evaluation]
) -> tuple[np.ndarray, Evaluation] | None:
    """The start or the best step of this call, if fresh filters put it clearly above the end."""
    steps = [step for step in run.search.path[run.first_step :] if np.isfinite(step[1])]
    if not steps or not run.is_guarded or not run.objective.is_noisy or run.correction:
        return None
    noise = 3 * min(end.total_spread, 5) if np.isfinite(end.log_likelihood) else np.inf
    level = np.nan_to_num(end.log_likelihood, nan=-np.inf, neginf=-1e300)
    top, found, held = max(steps, key=lambda step: step[1]), None, run.search.best
    suspects = [run.start] * bool(steps[0][1] > level - noise)
    if top[1] > level + min(noise, 15) / 2 + 2 * _CLEAR_LOSS:
        suspects.append(top[0])
    for point in suspects:
        if not end.is_clearly_below(evaluated(point), _CLEAR_LOSS):
            continue
        # One lucky filter can lift a mean and hide its error, so new ones must say the same.
        if evaluated(held, 1).is_clearly_below(there := evaluated(point, 1)):
            found, end, held = (point, there), there, point
    return found


def finish(run: Run, budget: Budget, label: str) -> FitResult:
    """`label` begins any warning."""
    search, objective = run.search, run.objective
    is_maximum, message = _verdict(run, budget)
    search.has_ended = is_maximum or run.ending in ("done", "stuck")
    # The last step's value will do after Ctrl-C, unless it was of another likelihood.
    is_known = search.path and search.witness is not None
    evaluation = Evaluation(search.path[-1][1] if is_known else np.nan, np.nan, 0.0, 0.0)

    def evaluated(point: np.ndarray, repeat: int = 0) -> Evaluation:
        is_keyed = objective.likelihood.is_noisy
        key = random.fold(run.key, _FINAL_STREAMS[repeat]) if is_keyed else run.key
        if run.correction is not None:
            filters = copy.copy(run.correction.filters)
            filters.key = key
            return averaged(filters.terms, _NUM_FINAL_FILTERS, True, budget.is_late)
        is_compiled = search.witness is not None
        terms = objectives.terms_beside_gradient if is_compiled else objectives.all_terms
        return evaluate(objective, key, point, _NUM_FINAL_FILTERS, terms, budget.is_late)

    if (middle := _middle_of_a_wander(run)) is not None:
        search.estimate = middle
    try:
        if run.ending != "interrupted":
            evaluation = evaluated(search.best)
            if (higher := _higher_point(run, evaluation, evaluated)) is not None:
                search.estimate, evaluation = higher
                search.forget_optimizer()
                message = "Not shown to be a maximum." if is_maximum else message
                message += " The search ended lower than an earlier point, which is given instead."
                is_maximum = False
    except KeyboardInterrupt:
        message += " Interrupted while evaluating the final log-likelihood."
    if is_maximum and search.shape is not None and objective.has_minibatches:
        errors = np.sqrt(np.diagonal(search.shape.covariance()))[search.is_constrained]
        if shortfall.may_make_a_peak(errors, evaluation.total_spread):
            is_maximum, message = False, _FALSE_PEAK
    curvature = run.peak if run.peak is not None and is_maximum else search.shape
    if curvature is not None and objective.is_noisy:
        message += ridge_note(objective, search.best, curvature)
    stages = ", ".join(search.stages[:-1]), *search.stages[-1:]
    prelude = f", after {' and '.join(filter(None, stages))}" * bool(search.stages)
    if run.correction is not None:
        prelude += ", which it corrects"
    if run.no_gradient:
        prelude += f", with no gradient, as {run.no_gradient}"
        if np.isnan(evaluation.log_likelihood) and run.ending != "interrupted":
            message = f"{failure_at(objective, run.key, search.best)}. Check constraints."
    return assemble(
        objective,
        search.best,
        curvature.covariance() if curvature is not None and is_maximum else None,
        evaluation,
        search.path,
        is_maximum=is_maximum,
        message=message,
        is_cornered=run.peak is not None and not run.peak.is_flat and run.correction is None,
        prelude=prelude,
        label=label,
        num_evaluations=search.num_gradients,
        num_skipped=search.num_skipped,
        state=search,
    )
