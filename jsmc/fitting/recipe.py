"""What a fit does, from the user's options, the model's traits and pilots. It changes nothing.

A recipe is a list of stages. Some choices rest on the point that earlier stages reach, so an entry
may also be a function, which is replaced in its turn by the list that it returns.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from jsmc._fast import thresholds
from jsmc.fitting import pilots
from jsmc.fitting.curvature.regression import Survey
from jsmc.fitting.curvature.surface import Surface
from jsmc.fitting.problem import traits
from jsmc.fitting.problem.objective import leaf_scales
from jsmc.fitting.problem.options import BOOTSTRAP, Method, Route
from jsmc.fitting.progress import Progress
from jsmc.fitting.searches import adaptive_swarm, nearby, scoring, swarm
from jsmc.fitting.searches.correction import Correction
from jsmc.fitting.searches.evolution import Evolution
from jsmc.fitting.searches.iterated import IteratedFiltering
from jsmc.fitting.searches.newton import Newton
from jsmc.fitting.searches.protocol import Asking, Estimate, Search, Status, Task, ahead
from jsmc.fitting.searches.quasi_newton import QuasiNewton
from jsmc.fitting.searches.response_surface import ResponseSurface
from jsmc.fitting.searches.signs import Signs
from jsmc.fitting.searches.walk import Walk
from jsmc.likelihoods import Particles
from jsmc.likelihoods.choice import Choice, Kind, Pilot

# Scoring needs this many rows for each parameter.
_FEWEST_ROWS_FOR_EACH = 5
# A search that may be on the wrong track leaves the rest of the default 2,000 steps to another.
_MOST_DOUBTFUL_STEPS = 1200
# Where iterated filtering is the whole search, it needs more particles than a pilot.
_SWARMS_FILTER, _MOST_ROUNDS = Choice(Kind.BOOTSTRAP, 2000), 4


class Stage(NamedTuple):
    """A search under a method, from `start` or else from where the last one ended.

    Attributes:
        is_rough: Whether it only finds a start for another, and so may claim nothing.
        most_steps: After these it gives way to the next stage.
        may_decline: Whether a later entry takes over if it is unsuitable, as after a rough one.
    """

    search: Search
    method: Method
    start: Estimate | None = None
    is_rough: bool = False
    most_steps: float = np.inf
    may_decline: bool = False


Recipe: TypeAlias = list["Stage | Callable[[Task, Progress], Asking[Recipe]]"]


def default_recipe(task: Task, progress: Progress) -> Asking[Recipe]:
    """An exact likelihood if there is one; or else Laplace's, corrected; or else particles."""
    problem, start = task.problem, progress.estimate
    if problem.is_named:
        return (yield from _climb(task, start))
    candidates = problem.objective.candidates()
    exact = (
        None if problem.needs_particles else candidates.exact and Method(Choice(candidates.exact))
    )
    if progress.method not in (None, exact):
        return (yield from _climb(task.by(progress.method), start))
    if exact:
        first, *rest = yield from _climb(task.by(exact), start)
        return [cast(Stage, first)._replace(may_decline=problem.may_move), *rest, _after_exact]
    if problem.may_move and (candidates.exact or candidates.has_laplace):
        rough = task.by(Method(Choice(candidates.exact or Kind.LAPLACE)))
        if not traits.without_gradient(problem.objective):
            return (yield from _roughly(rough, start))
    return (yield from _by_particles(task, start))


def _after_exact(task: Task, progress: Progress) -> Asking[Recipe]:
    """Only a search that has failed is worth the time that it takes to look for the cause."""
    task, end, problem = task.by(progress.method), Estimate(progress.estimate.point), task.problem
    if progress.status == Status.DECLINED:  # as JAX cannot differentiate the model
        return _by_values(task, end, ())
    if progress.status == Status.NOT_FINITE:
        # A value that is not finite is the model's fault, and no filter would mend it.
        (there,) = yield task.sampling([end.point], True)
        return (yield from _by_particles(task, end)) if np.isfinite(there.value) else []
    peak = progress.estimate.curvature
    has_failed = progress.status == Status.NO_RISE or (peak is not None and peak.is_flat)
    if has_failed and problem.may_move and (jumps := traits.jumps_of(problem.objective).possible):
        return _by_values(task, end, jumps)
    return []


def _roughly(task: Task, start: Estimate) -> Asking[Recipe]:
    """Start from the maximum of a likelihood without noise, and correct it if it is Laplace's."""
    problem, given = task.problem, task.problem.filter
    stages: Recipe = [
        Stage(QuasiNewton(problem.is_small), task.method, start, True, _MOST_DOUBTFUL_STEPS)
    ]
    if (
        problem.is_small
        and task.objective.is_stepwise_laplace
        and given == Particles(given.num_particles)
    ):
        corrected = task.by(Method(Choice(Kind.TWISTED, pilots.FEW_PARTICLES), Route.CORRECTION))
        arguments = problem.objective, problem.key, start.point, corrected.num_particles
        yield ahead(partial(nearby.compile_filters, *arguments), nearby.NearbyFilters)
        stages.append(Stage(Correction(), corrected.method))
    return [*stages, partial(_after_rough, start)]


def _after_rough(origin: Estimate, task: Task, progress: Progress) -> Asking[Recipe]:
    """Unless it was corrected, go on by particles from a rough fit's end, or from its `origin`."""
    if progress.method is not None:
        return []
    end = Estimate(progress.estimate.point)
    if (peak := progress.estimate.curvature) is not None:
        # An estimate on a plateau would leave a noisy search no slope to follow.
        survey = None if peak.is_unknown.any() else Survey.along(0.3 * peak.axes)
        end = Estimate(end.point + peak.margins, memory=survey)
    choice, there = yield from pilots.best_filter(task, end.point, is_near=peak is not None)
    judge = task.by(Method(choice._replace(size=there.size)))  # which its pilot has compiled
    if there.is_below((yield from pilots.filters(judge, origin.point))):
        return (yield from _by_particles(task, origin))
    if peak is None:
        return (yield from _by_particles(task, end))
    return (yield from _by_gradient(task, end, choice))


def _first_filter(task: Task) -> Method:
    """Only the twisted filter can take a flat start, which rules out iterated filtering too."""
    return Method(Choice(Kind.TWISTED)) if task.problem.starts_flat else BOOTSTRAP


def _by_particles(task: Task, start: Estimate) -> Asking[Recipe]:
    """From a start that may be far off. Tracing may show that no gradient is worth compiling."""
    problem, task = task.problem, task.by(_first_filter(task))
    if problem.may_move and problem.is_small:
        if missed := traits.without_gradient(problem.objective):
            return _by_values(task, start, missed)
        if problem.size <= pilots.FEW_PARAMS and traits.has_discrete_draws(problem.objective):
            return _by_values(task, start, ())
    may_swarm = problem.may_move and task.method == BOOTSTRAP
    if may_swarm and (here := (yield from pilots.filters(task, start.point))).is_lost:
        return _swarm_round(task, start, here)
    return (yield from _from_nearby(task, start))


def _from_nearby(task: Task, start: Estimate) -> Asking[Recipe]:
    problem = task.problem
    if problem.may_move and traits.has_discrete_draws(problem.objective):
        method, jumps = _first_filter(task), traits.jumps_of(problem.objective).possible
        scored = task.by(method._replace(jumps=jumps))
        if (yield from scoring.scored_axes(scored, start.point)) is None:
            return _by_values(task.by(method), start, ())
    choice, _ = yield from pilots.best_filter(task, start.point)
    return (yield from _by_gradient(task, start, choice))


def _by_gradient(task: Task, start: Estimate, choice: Choice) -> Asking[Recipe]:
    """By the consistent gradient of the chosen filter, unless that is too noisy for scoring."""
    problem = task.problem
    if not (problem.may_move and problem.is_small):
        return (yield from _climb(task.by(Method(choice)), start))
    task = task.by(Method(choice, jumps=traits.jumps_of(problem.objective).possible))
    start = start._replace(axes=(yield from _axes_for_scoring(task, start)))
    if start.axes is not None and choice.kind == Kind.BOOTSTRAP:
        discounted = task.by(task.method._replace(route=Route.DISCOUNTED))
        is_smooth = set(traits.jumps_of(discounted.objective).possible) <= set(task.method.jumps)
        if is_smooth and (yield from pilots.needs_discount(task, discounted, start)):
            task = discounted
    return (yield from _climb(task, start))


def _axes_for_scoring(task: Task, start: Estimate) -> Asking[np.ndarray | None]:
    """None if scoring does not suit this search, or the information cannot be had here."""
    objective, size = task.objective, task.problem.size
    if (
        start.axes is None
        and not isinstance(start.memory, Survey)
        and isinstance(objective.likelihood, Particles)
        and not objective.has_minibatches
        and pilots.FEW_PARAMS < size <= thresholds.MOST_PARAMS_FOR_SCORING
        and objective.num_rows >= _FEWEST_ROWS_FOR_EACH * size
    ):
        return (yield from scoring.scored_axes(task, start.point))
    return start.axes


def _climb(task: Task, start: Estimate) -> Asking[Recipe]:
    """The searches that suit the task's method."""
    problem, method = task.problem, task.method
    wants_curvature = problem.wants_curvature(thresholds.MOST_PARAMS_FOR_CURVATURE)
    searches: list[Search]
    if problem.optimizer is not None:
        searches = [Walk(problem.optimizer, wants_curvature)]
    elif method.route == Route.VALUES:
        return _by_values(task, start, method.jumps)
    elif not task.objective.is_noisy:
        searches = [
            QuasiNewton(problem.wants_curvature(thresholds.MOST_PARAMS_FOR_EXACT_CURVATURE))
        ]
    elif (axes := (yield from _axes_for_scoring(task, start))) is not None:
        is_cheap = traits.num_draws(task.objective) <= thresholds.MOST_DRAWS_FOR_CURVATURE
        start, searches = start._replace(axes=axes), [scoring.Scoring()]
        searches += [Newton()] * bool(problem.standard_errors or (wants_curvature and is_cheap))
    elif wants_curvature:
        searches = [Newton()] if isinstance(start.memory, Survey) else [Signs(), Newton()]
    else:
        searches = [Walk(None, False)]
    most_steps = _MOST_DOUBTFUL_STEPS if method.jumps else np.inf
    stages = [
        Stage(x, method, None if k else start, False, most_steps) for k, x in enumerate(searches)
    ]
    return [*stages, partial(_after_jumps, start)] if method.jumps else [*stages]


def _after_jumps(origin: Estimate, task: Task, progress: Progress) -> Asking[Recipe]:
    """A gradient that may have missed a jump must agree with the values where it has led."""
    task, end = task.by(progress.method), progress.estimate
    if progress.status == Status.NOT_FINITE:
        return _by_values(task, Estimate(origin.point), task.method.jumps)
    if (yield from pilots.gradient_agrees(task, end)):
        return [] if progress.status == Status.ENDED else (yield from _climb(task, end))
    task = task.by(task.method._replace(route=Route.VALUES))
    there = yield from pilots.filters(task, end.point)
    is_lower = there.is_below((yield from pilots.filters(task, origin.point)))
    return _by_values(task, Estimate((origin if is_lower else end).point), task.method.jumps)


def _by_values(task: Task, start: Estimate, jumps: tuple[str, ...]) -> Recipe:
    """With no gradient: by evolution and a response surface, or else by iterated filtering."""
    task = task.by(method := task.method._replace(route=Route.VALUES, jumps=jumps))
    if isinstance(start.memory, Surface):
        return [Stage(ResponseSurface(), method, start)]
    if not task.objective.is_noisy or task.problem.starts_flat:
        return [
            Stage(Evolution(start.point), method, start, True),
            Stage(ResponseSurface(), method),
        ]
    if task.problem.size > pilots.FEW_PARAMS:
        return _swarm_round(task.by(method._replace(choice=_SWARMS_FILTER)), start, None)

    def approach(*_: object) -> Asking[Recipe]:
        evolution = Stage(Evolution(start.point), method, is_rough=True)
        if not (yield from pilots.filters(task, start.point)).is_lost:
            return [evolution._replace(start=start)]
        return [Stage(_swarm(task, 0.3), method, start, True), evolution, widen]

    def widen(_: Task, progress: Progress) -> Asking[Recipe]:
        """The noise of a filter that is still lost may have hidden the gain from short steps."""
        is_lost = (yield from pilots.filters(task, progress.estimate.point)).is_lost
        return [Stage(Evolution(start.point, first_spread=1.0), method, is_rough=True)] * is_lost

    def measure(task: Task, progress: Progress) -> Asking[Recipe]:
        choice, _ = yield from pilots.best_filter(task, progress.estimate.point, is_for_values=True)
        return [Stage(ResponseSurface(), method._replace(choice=choice))]

    return [approach, measure]


def _swarm(task: Task, time_share: float, length: float = 1.0) -> IteratedFiltering:
    objective = task.problem.objective
    sizes = length * swarm.step_sizes(objective, leaf_scales(objective))
    return IteratedFiltering(
        task.num_particles, sizes, time_share, is_adaptive=adaptive_swarm.suits(objective)
    )


def _swarm_round(
    task: Task, start: Estimate, before: Pilot | None, number: int = 1, length: float = 1.0
) -> Recipe:
    """A round of iterated filtering with steps of `length`, and others while they gain.

    Before a search by the gradient, they stop as soon as the filter can follow the data.
    """
    is_rough = task.method.route != Route.VALUES
    search = _swarm(task, 0.5 if is_rough or task.problem.standard_errors else 0.95, length)

    def review(_: Task, progress: Progress) -> Asking[Recipe]:
        end, earlier = progress.estimate, before or (yield from pilots.filters(task, start.point))
        here, shorter = (yield from pilots.filters(task, end.point)), length
        if here.is_below(earlier):
            end, here, shorter = start, earlier, length / 3
        elif not earlier.is_below(here, 0.5) or (is_rough and not here.is_lost):
            shorter = 0
        if shorter and number < _MOST_ROUNDS:
            return _swarm_round(task, end, here, number + 1, shorter)
        if is_rough:
            return (yield from _from_nearby(task, Estimate(end.point)))
        return (yield from after_swarm(task, progress))

    return [Stage(search, task.method, start, is_rough), review]


def after_swarm(task: Task, progress: Progress) -> Asking[Recipe]:
    """Refine the end of iterated filtering and measure its curvature, if the filter allows."""
    task, end = task.by(progress.method), Estimate(progress.estimate.point)
    if (
        task.problem.wants_curvature(pilots.FEW_PARAMS)
        and not (yield from pilots.filters(task, end.point)).is_lost
    ):
        return [Stage(ResponseSurface(), task.method, end)]
    return []
