"""Small measurements, by which a recipe decides what to do next."""

import contextlib
import math

import numpy as np

from jsmc._util.checks import UnsuitableError
from jsmc.fitting.problem.objective import leaf_scales
from jsmc.fitting.problem.options import Method
from jsmc.fitting.searches.protocol import Asking, Estimate, Task
from jsmc.likelihoods.choice import Choice, Kind, Pilot, prefers_twist

# A survey of gradients, or a response surface, serves this many parameters well.
FEW_PARAMS = 8
# Near a rough peak, a twisted filter starts with this many particles.
FEW_PARTICLES, _NUM_RUNS = 250, 8
# Standard deviations of the log-likelihood: one at which a twist would not repay its compilation,
# one that is precise enough, and one that calls for more particles, up to so many times.
_NEGLIGIBLE, _PRECISE, _NOISY, _MOST_GROWTH = 0.1, 0.25, 1.5, 8
# A discount is worth its bias if the gradient's variance, in squared standard errors, is above
# this, and falls by as many times.
_DISCOUNT_RATIO = 4.0
# So many differences in all, each over so many standard errors, test a gradient. It may miss one
# by as much as a slope of 0.15, or a tenth of a standard error, would make.
_DIFFERENCES, _REACH, _HARMLESS_MISS = 64, 1.5, 0.2


def filters(task: Task, point: np.ndarray) -> Asking[Pilot]:
    size, found = task.num_particles, (yield task.sampling([point] * _NUM_RUNS, False))
    if not np.isfinite(values := [sample.value for sample in found]).all():
        return Pilot(size, np.inf, 1.0, -np.inf, np.inf)
    spread, collapsed = np.std(values, ddof=1), np.mean([x.terms.collapsed_share for x in found])
    return Pilot(size, spread, collapsed, np.mean(values), spread / np.sqrt(_NUM_RUNS))


def best_filter(
    task: Task, point: np.ndarray, *, is_near: bool = False, is_for_values: bool = False
) -> Asking[tuple[Choice, Pilot]]:
    """The filter for `point`, with enough particles, and its pilot.

    A search by values, or by scoring, takes many cheap filters rather than a few precise ones.
    """
    candidates = task.objective.candidates()
    kind = Kind.TWISTED if task.problem.starts_flat else Kind.BOOTSTRAP
    best = yield from filters(task.by(Method(Choice(kind))), point)
    usual = best.size
    tolerable = np.inf if is_for_values else _NEGLIGIBLE
    enough = _NOISY if is_for_values or task.problem.size > FEW_PARAMS else 1.0
    if kind == Kind.BOOTSTRAP and candidates.may_twist(best, tolerable):
        with contextlib.suppress(UnsuitableError):
            choice = Choice(Kind.TWISTED, FEW_PARTICLES if is_near else 0)
            if prefers_twist(best, twisted := (yield from filters(task.by(Method(choice)), point))):
                kind, best = Kind.TWISTED, twisted
    if usual < best.size_for(_NOISY) < np.inf:
        growth = min(math.ceil(best.size_for(enough) / usual), _MOST_GROWTH)
        return Choice(kind, usual * growth), best
    return Choice(kind, best.size if best.spread <= _PRECISE else usual), best


def needs_discount(consistent: Task, discounted: Task, at: Estimate) -> Asking[bool]:
    """Whether the consistent gradient is lost in its noise, and a discounted one is not."""

    def variance(task: Task) -> Asking[float]:
        found = yield task.sampling([at.point] * _NUM_RUNS, True)
        return float(np.var([sample.gradient @ at.axes for sample in found], axis=0, ddof=1).mean())

    noise = yield from variance(consistent)
    return noise > _DISCOUNT_RATIO and noise > _DISCOUNT_RATIO * (yield from variance(discounted))


def gradient_agrees(task: Task, at: Estimate) -> Asking[bool]:
    """Whether, each way along each axis, the values change by the integral of the gradient.

    Autodiff takes a jump for a constant, so what it misses is the difference between the two.
    """
    point, guesses = at.point, np.diag(0.2 * leaf_scales(task.objective))
    axes = guesses if at.axes is None else at.axes
    if at.curvature is not None:
        axes = np.hstack([at.curvature.axes, guesses[:, at.curvature.is_unknown]])
    steps = _REACH * np.vstack([axes.T, -axes.T])
    count = max(_DIFFERENCES // len(steps), 1)
    steps, centers = np.repeat(steps, count, axis=0), np.zeros((_NUM_RUNS * 2, len(point)))
    found = yield task.sampling(point + np.vstack([steps, steps / 2, centers]), True)
    parts = [len(steps), 2 * len(steps)]
    far, _, near = np.split(np.array([sample.value for sample in found]), parts)
    outer, middle, inner = np.split(np.array([sample.gradient for sample in found]), parts)
    # Simpson's rule.
    rises = np.sum((outer + 4 * middle + inner.mean(axis=0)) * steps, axis=1) / 6
    changes, rises = (np.reshape(x, (-1, count)) for x in (far - near.mean(), rises))
    with np.errstate(invalid="ignore"):
        errors = changes - rises
        # A few runs tell their own noise too roughly, so none counts as quieter than the center.
        variances = np.fmax(errors.var(axis=1) * count / max(count - 1, 1), near.var(ddof=1))
    misses = errors.mean(axis=1)
    # A fall that the gradient misses spoils only the standard errors, if there are any.
    misses = np.fmin(misses, changes.mean(axis=1)) if at.curvature is None else np.abs(misses)
    # What could not be measured does not agree.
    return bool(
        (misses <= _HARMLESS_MISS + 4 * np.sqrt(variances * (1 / count + 1 / len(near)))).all()
    )
