"""What may be claimed of a fit: its findings, and then the words for them."""

import enum
from collections.abc import Mapping
from typing import Any

import numpy as np

from jsmc.fitting.course import Outcome
from jsmc.fitting.curvature import shortfall
from jsmc.fitting.curvature.protocol import RIDGE_INFLATION, Curvature
from jsmc.fitting.problem.objective import as_free, leaf_scales, names_moved_by
from jsmc.fitting.problem.options import Route
from jsmc.fitting.searches.protocol import Status
from jsmc.likelihoods.protocol import IMPRECISE
from jsmc.preparation import failed_preparation


class Finding(enum.StrEnum):
    """Something to know about a fit. `FitResult.findings` maps each to the parameters concerned.

    Each is also a string: its name in lower case. All those down to `ROUNDING` deny convergence,
    and all down to `SKIPPED_STEPS` give a warning.

    Attributes:
        INTERRUPTED: Ctrl-C stopped the fit.
        OUT_OF_STEPS: `max_steps` did.
        OUT_OF_TIME: `max_seconds` did.
        NOT_FINITE: The log-likelihood or its gradient is not finite where the search stands.
        NO_RISE: The log-likelihood does not rise where its gradient points.
        ENDED_LOWER: The search ended below an earlier point, which is given instead.
        NO_PEAK: A search without a gradient found no peak, or did not look for one.
        FALSE_PEAK: The filter's noise may have made the peak.
        BIASED_GRADIENT: The gradient's zero may lie away from the maximum.
        FLAT: The likelihood is level in some parameters, or may peak on their bounds.
        NOISY_FILTER: The filter cannot follow the data at the estimates.
        ROUNDING: Rounding errors may have spoilt the likelihood.
        BOUNDARY: The maximum lies on a bound of some parameters.
        ROUGH_LOG_LIKELIHOOD: The reported log-likelihood is probably too low.
        SKIPPED_STEPS: Some steps were not finite, and were taken back.
        NO_CURVATURE: The gradient averaged to zero, but the curvature was not measured.
        NARROW_ERRORS: The filter's noise may have made the standard errors too small.
        BENT_RIDGE: The peak lies on a ridge that bends, so the standard errors are rough.
        RIDGE: It lies on a long ridge, which may bend.
        POSSIBLE_JUMP: The model may jump with some parameters, whose gradient was used.

    Examples:
        >>> jsmc.Finding.BOUNDARY == "boundary"
        True
    """

    INTERRUPTED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    OUT_OF_TIME = enum.auto()
    NOT_FINITE = enum.auto()
    NO_RISE = enum.auto()
    ENDED_LOWER = enum.auto()
    NO_PEAK = enum.auto()
    FALSE_PEAK = enum.auto()
    BIASED_GRADIENT = enum.auto()
    FLAT = enum.auto()
    NOISY_FILTER = enum.auto()
    ROUNDING = enum.auto()
    BOUNDARY = enum.auto()
    ROUGH_LOG_LIKELIHOOD = enum.auto()
    SKIPPED_STEPS = enum.auto()
    NO_CURVATURE = enum.auto()
    NARROW_ERRORS = enum.auto()
    BENT_RIDGE = enum.auto()
    RIDGE = enum.auto()
    POSSIBLE_JUMP = enum.auto()


Findings = Mapping[Finding, tuple[str, ...]]
_ORDER = list(Finding)
_STOPS = frozenset(_ORDER[: _ORDER.index(Finding.NO_RISE) + 1])
DENIALS = frozenset(_ORDER[: _ORDER.index(Finding.ROUNDING) + 1])
WARNINGS = frozenset(_ORDER[: _ORDER.index(Finding.SKIPPED_STEPS) + 1])
_CARRY_ON = "Pass this result to fit as resume= to go on."
_TEXTS = {
    Finding.INTERRUPTED: "Interrupted after {evaluations}. " + _CARRY_ON,
    Finding.OUT_OF_STEPS: "Did not converge within {max_steps}. {head_start}" + _CARRY_ON,
    Finding.OUT_OF_TIME: "Did not converge within the time allowed{at_once}. {head_start}"
    + _CARRY_ON,
    Finding.NOT_FINITE: (
        "Did not converge. {failure}. Check constraints, start elsewhere, or use {remedy}."
    ),
    Finding.NO_RISE: (
        "Did not converge. The log-likelihood does not rise where its gradient points. It may jump "
        "or have a kink here, or be NaN nearby, or be lost in rounding. Check constraints, or use "
        "float64."
    ),
    Finding.ENDED_LOWER: "The search ended lower than an earlier point, which is given instead.",
    Finding.NO_PEAK: (
        "No curvature was measured, so no standard errors are given. For them, pass "
        "standard_errors=True, resume, or start elsewhere."
    ),
    Finding.FALSE_PEAK: (
        "The filter's noise changes fast with {names} here, which biases the gradient and the "
        "log-likelihood enough to make a false peak. The maximum may lie where a noise in the "
        "model is smaller, or zero: use more particles."
    ),
    Finding.BIASED_GRADIENT: "{bias}: use more particles.",
    Finding.FLAT: (
        "The likelihood is flat in {names}, or peaks on the boundary, so no standard error is "
        "given for that. The others take it as known. Fix or remove what the data cannot tell, or "
        "start elsewhere."
    ),
    Finding.NOISY_FILTER: (
        "The filter is too noisy to trust here (its log-likelihood has standard deviation "
        "{spread:.1f}, and it collapsed at {collapsed_share:.0%} of the steps). These "
        "estimates may be far from the maximum: start elsewhere, or use more particles."
    ),
    Finding.ROUNDING: IMPRECISE,
    Finding.BOUNDARY: (
        "To one side the likelihood is flat in {names}, or peaks on the boundary, so no standard "
        "error is given for that. The others take it as known. Such a maximum is often only local, "
        "so try other starts too."
    ),
    Finding.ROUGH_LOG_LIKELIHOOD: (
        "The filter's log-likelihood has standard deviation {spread:.1f} here, so the reported one "
        "is probably too low, and its error cannot be trusted."
    ),
    Finding.SKIPPED_STEPS: "Skipped {num_skipped} steps that were not finite.",
    Finding.NO_CURVATURE: "The gradient {fate} after {evaluations}; curvature was not measured.",
    Finding.NARROW_ERRORS: (
        "The standard errors cannot be trusted, as the filter's noise may have as much as "
        "halved them: use more particles."
    ),
    Finding.BENT_RIDGE: (
        "The likelihood has a ridge that bends, so the standard errors are rough, and the "
        "intervals may be far too short: use profile_likelihood, or constraints that straighten it."
    ),
    Finding.RIDGE: (
        "The likelihood has a long ridge in {names}. If that bends, any standard errors are too "
        "low, which a profile would show."
    ),
    Finding.POSSIBLE_JUMP: (
        "The model compares or rounds a value that depends on {names}, but a test found no "
        "disagreement between the gradient and the log-likelihood's values."
    ),
}


def shown_peak(outcome: Outcome) -> Curvature | None:
    """The curvature at the estimate, if it is that of the likelihood itself, and can be trusted."""
    method, status = outcome.progress.method, outcome.progress.status
    if method is None or outcome.evaluation is None:
        return None
    # A limit may stop a search that was only refining its standard errors.
    is_untested = status != Status.ENDED and method.jumps and method.route != Route.VALUES
    return None if is_untested else outcome.progress.estimate.curvature


def judge(outcome: Outcome) -> Findings:
    """Every finding, in order of gravity, with the names of the parameters that it concerns."""
    progress, end, peak = outcome.progress, outcome.evaluation, shown_peak(outcome)
    estimate, method, status = progress.estimate, progress.method, progress.status
    objective, route = outcome.problem.by(method), method and method.route
    if status.is_cut_short and peak is not None:
        status = Status.ENDED
    is_finite = end is not None and np.isfinite(end.log_likelihood)
    if end is not None and not is_finite and status == Status.ENDED:
        status = Status.NOT_FINITE
    has_ended = status == Status.ENDED
    is_unmeasured = has_ended and estimate.curvature is None and not outcome.ended_lower
    # Each is True, or flags the free coordinates that it concerns.
    found: dict[Finding, Any] = {
        Finding.INTERRUPTED: status == Status.INTERRUPTED,
        Finding.OUT_OF_STEPS: status == Status.OUT_OF_STEPS,
        Finding.OUT_OF_TIME: status == Status.OUT_OF_TIME,
        Finding.NOT_FINITE: status == Status.NOT_FINITE,
        Finding.NO_RISE: status == Status.NO_RISE,
        Finding.ENDED_LOWER: outcome.ended_lower,
        Finding.NO_PEAK: (is_unmeasured and route in (Route.VALUES, None))
        or status in (Status.RUNNING, Status.DECLINED),
        Finding.NO_CURVATURE: is_unmeasured and route != Route.VALUES,
        Finding.BIASED_GRADIENT: route == Route.DISCOUNTED or (estimate.is_biased and peak is None),
        Finding.SKIPPED_STEPS: progress.num_skipped > 0,
    }
    if end is not None:
        found[Finding.ROUNDING] = end.is_imprecise
        found[Finding.NOISY_FILTER] = is_finite and end.is_lost
        found[Finding.ROUGH_LOG_LIKELIHOOD] = is_finite and not (end.is_lost or end.has_sound_error)
    if found[Finding.NO_CURVATURE] and estimate.axes is not None:
        found[Finding.RIDGE] = np.linalg.norm(estimate.axes, axis=1) > leaf_scales(objective)
    if peak is not None and end is not None:
        is_false = peak.is_false & np.ones(len(estimate.point), bool)
        if objective.has_minibatches:  # which hide the bias, so the filter's noise must tell
            errors = np.linalg.norm(peak.axes, axis=1) * objective.coordinates.is_constrained
            is_false = shortfall.may_make_a_peak(errors, end.total_spread / 1.5)
        found[Finding.FALSE_PEAK] = is_false
        # Only a likelihood without noise can show that it falls to one side of a plateau.
        is_bounded = not peak.is_flat and not objective.is_noisy
        found[Finding.BOUNDARY if is_bounded else Finding.FLAT] = peak.is_unknown
        found[Finding.NARROW_ERRORS] = peak.may_be_too_narrow and not is_false.all()
        found[Finding.BENT_RIDGE] = peak.is_bent
        if objective.is_noisy and not peak.is_bent:
            found[Finding.RIDGE] = peak.inflations() > RIDGE_INFLATION
    findings = {
        finding: names_moved_by(objective, estimate.point, flags) if np.ndim(flags) else ()
        for finding in Finding
        if np.any(flags := found.get(finding, False))
    }
    if has_ended and method is not None and method.jumps and route != Route.VALUES:
        findings[Finding.POSSIBLE_JUMP] = method.jumps
    return findings


def _failure(outcome: Outcome) -> str:
    objective, place = outcome.problem.by(outcome.progress.method), "near the last iterate"
    place = place if outcome.has_moved else "at the start"
    params, data, length = objective.series(
        objective.constrain(as_free(outcome.progress.estimate.point))
    )
    if failed_preparation(objective.model, params):
        return f"model.prepare gives NaN {place}"
    if outcome.problem.starts_flat and objective.likelihood.is_noisy:
        return f"No likeliest path was found {place}, as when the data leave a flat start unbounded"
    if length is None:
        value = objective.value(outcome.problem.key, params, data)
        if value.nan_step >= 0:
            return f"The model gives NaN at step {value.nan_step} {place}"
        if value.impossible_step >= 0:
            subject = "particle" if objective.likelihood.is_noisy else "state"
            return (
                f"No {subject} can explain the observation at step {value.impossible_step} {place}"
            )
    return f"The log-likelihood or its gradient is not finite {place}"


def message_for(outcome: Outcome, findings: Findings) -> str:
    progress, peak = outcome.progress, shown_peak(outcome)
    is_noisy, count = outcome.problem.by(progress.method).is_noisy, progress.num_evaluations
    has_rough_peak = progress.method is None and progress.estimate.curvature is not None
    facts = {
        "evaluations": f"{count} evaluation{'s' * (count != 1)}",
        "max_steps": f"{outcome.max_steps} step{'s' * (outcome.max_steps != 1)}",
        "at_once": ", which ran out before the first step, as a first call must compile"
        * (not outcome.has_moved),
        "head_start": has_rough_peak
        * f"The search had finished {''.join(progress.stages[-1:])}, so the estimates may "
        "be close, but particles have not yet confirmed them. ",
        "failure": Finding.NOT_FINITE in findings and _failure(outcome),
        "remedy": "more particles" if is_noisy else "another likelihood",
        "fate": "averaged to zero" if is_noisy else "vanished",
        "bias": "Only a biased gradient was quiet enough"
        if progress.method and progress.method.route == Route.DISCOUNTED
        else "A few rare paths carry the likelihood here, which biases the gradient",
        "num_skipped": progress.num_skipped,
    } | (outcome.evaluation._asdict() if outcome.evaluation else {})
    sentences = [
        _TEXTS[finding].format(names=", ".join(names), **facts)
        for finding, names in findings.items()
    ]
    if DENIALS.isdisjoint(findings) and Finding.NO_CURVATURE not in findings:
        has_errors = is_noisy and outcome.problem.standard_errors is not False
        error = peak and has_errors and max(peak.relative_error, 0.01)
        note = f"; the standard errors have a Monte Carlo error of {error:.0%}" if error else ""
        sentences.insert(0, f"Converged after {facts['evaluations']}{note}.")
    elif not DENIALS.isdisjoint(findings) and _STOPS.isdisjoint(findings):
        sentences.insert(0, "Not shown to be a maximum.")
    return " ".join(sentences)


def method_for(outcome: Outcome) -> str:
    """Which likelihood was maximised, and how."""
    method, stages = outcome.progress.method, outcome.progress.stages
    text = str(outcome.problem.by(method).likelihood)
    if stages:
        text += f", after {' and '.join(filter(None, (', '.join(stages[:-1]), stages[-1])))}"
    if method is not None and method.route == Route.CORRECTION:
        return f"{text}, which it corrects"
    if method is None or method.route != Route.VALUES or method.choice is None:
        return text
    if method.jumps:
        return f"{text}, with no gradient, as the model may jump with {', '.join(method.jumps)}"
    reason = (
        "JAX cannot take one" if method.choice.is_exact else "its discrete draws make that noisy"
    )
    return f"{text}, with no gradient, as {reason}"
