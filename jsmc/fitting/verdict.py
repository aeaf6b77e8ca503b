"""What to report of a search that has ended."""

import numpy as np

from jsmc._fast import random
from jsmc.fitting import objective as objectives
from jsmc.fitting import shortfall
from jsmc.fitting.objective import Evaluation, as_free
from jsmc.fitting.panel import Stacked
from jsmc.fitting.results import FALSE_PEAK, ROUGH_ERRORS, FitResult, assemble
from jsmc.fitting.runs import Run

_NUM_FINAL_FILTERS = 10


def _why_stuck(run: Run) -> str:
    objective, cause = run.objective, "The log-likelihood or its gradient is not finite"
    if not objective.is_noisy and run.search.path and not run.search.failures_in_a_row:
        return (
            "Did not converge. The log-likelihood does not rise where its gradient points. It may "
            "jump or have a kink here, or be NaN nearby, or be lost in rounding. Check "
            "constraints, or use float64."
        )
    if not isinstance(objective.data, Stacked):
        params = objective.constrain(as_free(run.search.point))
        outcome = objective.value(run.key, params, objective.data)
        if outcome.nan_step >= 0:
            cause = f"The model gives NaN at step {outcome.nan_step}"
        elif outcome.impossible_step >= 0:
            subject = "particle" if objective.likelihood.is_noisy else "state"
            cause = f"No {subject} can explain the observation at step {outcome.impossible_step}"
    place = "near the last iterate" if run.search.path else "at the start"
    other = "more particles" if objective.likelihood.is_noisy else "another likelihood"
    return f"Did not converge. {cause} {place}. Check constraints, start elsewhere, or use {other}."


def _last_value(run: Run) -> float:
    """That of the last step, unless it was of another likelihood."""
    search = run.search
    return search.path[-1][1] if search.path and search.witness is not None else np.nan


def finish(run: Run) -> FitResult:
    search, shape, peak = run.search, run.search.shape, run.peak
    count, carry_on = search.num_gradients, "Pass this result as resume= to go on."
    is_maximum = run.ending == "done" or (run.ending == "limit" and shape is not None)
    if not is_maximum:
        shape = peak = None
    if run.ending == "interrupted":
        message = f"Interrupted after {count} gradients. {carry_on}"
    elif run.ending == "stuck":
        message = _why_stuck(run)
    elif not is_maximum:
        message = f"Did not converge within {count} gradients. {carry_on}"
        if search.found_bias:
            message += (
                " A few rare paths carry the likelihood here, which biases the gradient: use more "
                "particles or a proposal."
            )
    elif peak is not None:
        message = f"Converged after {count} gradients."
    elif search.found_bias if shape is None else shape.is_false:
        shape, is_maximum, message = None, False, FALSE_PEAK
    elif shape is None:
        fate = "averaged to zero" if run.objective.is_noisy else "vanished"
        message = f"The gradient {fate} after {count} steps; curvature was not measured."
    else:
        message = (
            f"Converged after {count} gradients; the standard errors have a Monte Carlo error of "
            f"{max(shape.relative_error, 0.01):.0%}."
        ) + ROUGH_ERRORS * shape.may_be_too_narrow
    evaluation = Evaluation(_last_value(run), np.nan, 0.0, 0.0)
    try:
        if run.ending != "interrupted":
            key, terms = random.fold(run.key, 2**32 - 1), objectives.terms_beside_gradient
            evaluation = objectives.evaluate(
                run.objective, key, search.best, _NUM_FINAL_FILTERS, terms
            )
    except KeyboardInterrupt:
        message += " Interrupted while evaluating the final log-likelihood."
    if shape is not None and run.objective.has_minibatches:
        errors = np.sqrt(np.diagonal(shape.covariance()))[search.is_constrained]
        if shortfall.may_make_a_peak(errors, evaluation.total_spread):
            shape, is_maximum, message = None, False, FALSE_PEAK
    curvature = shape if peak is None else peak
    return assemble(
        run.objective,
        search.best,
        None if curvature is None else curvature.covariance(),
        evaluation,
        search.path,
        is_maximum=is_maximum,
        message=message,
        is_cornered=peak is not None and not peak.is_flat,
        prelude=run.prelude,
        num_evaluations=count,
        num_skipped=search.num_skipped,
        state=search,
    )
