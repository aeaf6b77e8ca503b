"""From the user's arguments to the courses that the driver runs, with the checks on the way."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jsmc._data import convert
from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.trees import PyTree
from jsmc.fitting.course import Course
from jsmc.fitting.problem import objective as objectives
from jsmc.fitting.problem.coordinates import assign, coordinates_for
from jsmc.fitting.problem.objective import Objective, as_free
from jsmc.fitting.problem.options import Problem
from jsmc.fitting.progress import Progress
from jsmc.fitting.recipe import Recipe, default_recipe
from jsmc.fitting.results import FitResult, compile_results
from jsmc.fitting.searches import optimizers, swarm
from jsmc.fitting.searches.protocol import Asking, Estimate, Status, Task, ahead
from jsmc.likelihoods import Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import StateSpaceModel


def problem_for(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    constraints: PyTree = None,
    likelihood: Likelihood | None = None,
    optimizer: Any = None,
    inputs: PyTree = None,
    tolerance: float = 0.02,
    standard_errors: bool | None = None,
    num_particles: int | None = None,
    **filter_options: Any,
) -> Problem:
    """The options are those of `fit`."""
    key = random.as_key(key)
    count = Particles.num_particles if num_particles is None else num_particles
    objective = objectives.objective_for(
        model,
        params,
        observations,
        inputs,
        constraints,
        Particles(count, **filter_options),
        likelihood,
    )
    if not (used := objective.likelihood).has_gradient:
        raise TypeError(
            f"likelihood={used!r} has no gradient, which fit needs. Use another likelihood, "
            "iterated_filtering or pmmh."
        )
    optimizers.check(optimizer)
    is_named = not isinstance(used, Particles) or bool(
        used.quasi_random or used.proposal or used.lookahead or used.gradient
    )
    if is_named:
        objective.candidates().check(used)
    tolerance = checks.number_between(tolerance, "tolerance", 1e-9)
    has_count = num_particles is not None or likelihood is not None
    traits = is_named, has_count, not is_named and objective.candidates().starts_flat
    return Problem(objective, key, tolerance, optimizer, standard_errors, *traits)


def seconds_of(max_seconds: Any) -> float:
    return np.inf if max_seconds is None else checks.number_between(max_seconds, "max_seconds", 0)


def at_start(problem: Problem) -> Progress:
    return Progress(Estimate(objectives.start_of(problem.objective)))


def _in_coordinates_of(earlier: Any, problem: Problem) -> Problem:
    objective = problem.objective
    if (
        not isinstance(getattr(earlier, "state", None), Progress)
        or earlier.coordinates.unshifted != objective.coordinates.unshifted
        or earlier.names != objective.coordinates.names(objective.params)
    ):
        raise ValueError(
            "resume must be what fit returned for the same parameters and constraints. "
            "To start from another result's estimates, pass them as params."
        )
    objective = dataclasses.replace(objective, coordinates=earlier.coordinates)
    return dataclasses.replace(problem, objective=objective)


def _compile_results_ahead(task: Task, progress: Progress) -> Asking[Recipe]:
    if task.problem.is_small:
        yield ahead(lambda: compile_results(task.objective, progress.estimate.point), FitResult)
    return []


def course_for(problem: Problem, max_steps: Any, resume: Any = None) -> Course:
    max_steps = checks.positive_integer(max_steps, "max_steps")
    if resume is None:
        return Course(
            problem, at_start(problem), [_compile_results_ahead, default_recipe], max_steps
        )
    problem = _in_coordinates_of(resume, problem)
    return Course(problem, resume.state.resumed(problem), [default_recipe], max_steps)


def still_valid(problems: list[Problem], fits: list[FitResult | None]) -> list[FitResult | None]:
    """An earlier search's fits. Unless they are of this likelihood, none counts as finished."""
    pairs = [
        (_in_coordinates_of(x, problem), x.state)
        for problem, x in zip(problems, fits, strict=True)
        if x
    ]
    known = [(problem, state.fingerprint) for problem, state in pairs if state.fingerprint]
    if known and known[0][1].matches(known[0][0]):
        return fits
    if known:
        checks.warn(
            "resume is a search of another model, or with other options, as the likelihood "
            "differs. Every fit goes on from its estimates. To search the whole box, start "
            "without it."
        )
    stale: dict[str, Any] = {"log_likelihood": as_free(np.nan), "converged": False}
    return [
        x
        and dataclasses.replace(
            x, state=dataclasses.replace(x.state, status=Status.INTERRUPTED), **stale
        )
        for x in fits
    ]


def starts_in_box(
    key: jax.Array, model: Any, low: PyTree, high: PyTree, constraints: PyTree, count: Any
) -> list[Any]:
    """A Latin hypercube, on the unconstrained scale."""
    corners, count = [], checks.positive_integer(count, "num_starts")
    for name, corner in (("low", low), ("high", high)):
        try:
            corners.append(coordinates_for(model, corner, constraints))
        except ValueError as error:
            raise ValueError(f"In {name}, a corner of the box: {error}") from None
    (coordinates, first), (other, last) = corners
    if coordinates != other or jax.tree.structure(first) != jax.tree.structure(last):
        raise ValueError("low and high differ in their structure or shapes. Give both all params.")
    pairs = zip(*map(jax.tree.leaves, (first, last)), coordinates.free_shapes, strict=True)
    if any(shape is None and np.any(a != b) for a, b, shape in pairs):
        raise ValueError("low and high differ in a fixed parameter. Give both the same value.")
    begin, end = (np.asarray(coordinates.unconstrain(corner), float) for corner in (first, last))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    cells = rng.permuted(np.tile(np.arange(count)[:, None], len(begin)), axis=0)
    points = begin + (end - begin) * (cells + rng.uniform(size=cells.shape)) / count
    return [convert.reveal_static(coordinates.constrain(as_free(x), first)) for x in points]


def walk_sizes(objective: Objective, random_walk_sd: PyTree) -> np.ndarray:
    given = assign(objective.params, random_walk_sd, "random_walk_sd", None)
    sizes = [
        np.nan if sd is None else checks.number_between(sd, "random_walk_sd", 0) for sd in given
    ]
    return swarm.step_sizes(
        objective, objectives.first_scales(objective), objective.coordinates.spread(sizes)
    )
