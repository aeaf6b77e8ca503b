"""The public functions that fit a model. Each sets up problems, and hands them to the driver."""

import contextlib
import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.options import entry_point, forwarding, options_of
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.fitting import setup
from jsmc.fitting.course import Course
from jsmc.fitting.driver import drive, num_workers
from jsmc.fitting.problem.options import Method, Route
from jsmc.fitting.progress import data_checksum
from jsmc.fitting.recipe import Stage, after_swarm
from jsmc.fitting.results import FitResult, SearchResult, assemble, height_of, quietly
from jsmc.fitting.searches.iterated import IteratedFiltering
from jsmc.gradients.protocol import Estimator
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import StateSpaceModel
from jsmc.resampling.rules import Rule
from jsmc.resampling.schemes import Resampler
from jsmc.smc.sharding import check_mesh

# Every start of a global search gets this many steps, within this share of the time, before the
# best go on.
_FIRST_STEPS, _FIRST_SHARE = 100, 0.4


def _fitted(
    courses: list[Course], max_seconds: Any, progress: bool | None, mesh: Mesh | None = None
) -> list[FitResult]:
    with progress_bar(progress, None, "fit", " steps") as bar:
        drive(courses, setup.seconds_of(max_seconds), bar, mesh)
    label = "Start {}: " * (len(courses) > 1)
    return [assemble(course.outcome(), label.format(k)) for k, course in enumerate(courses)]


@entry_point
def fit(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    constraints: PyTree = None,
    likelihood: Likelihood | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_particles: int | None = None,
    inputs: PyTree = None,
    proposal: Any = None,
    lookahead: Any = None,
    resampler: Resampler = resampling.systematic,
    resample_when: Rule | None = None,
    quasi_random: bool = False,
    gradient: Estimator | None = None,
    mesh: Mesh | None = None,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    tolerance: float = 0.02,
    standard_errors: bool | None = None,
    progress: bool | None = None,
    resume: FitResult | None = None,
) -> FitResult:
    """Find the parameters that maximise the likelihood, with their standard errors.

    With no method named, a linear-Gaussian model gets the Kalman filter, and one with a finite
    state gets the forward algorithm. Any other model starts from the maximum of Laplace's
    approximation if it has one, and twisted filters correct that to the exact maximum. Where they
    cannot, the fit follows the gradient of the twisted or the bootstrap filter, as pilot runs
    advise, and takes longer. Where the gradient is missing or too noisy, as it is through discrete
    draws, the search goes by the likelihood's values alone.

    Any of the filter's options makes the fit use particles. `proposal`, `lookahead`, `gradient` or
    `quasi_random` makes it use just that filter and its gradient. Ctrl-C returns the progress so
    far.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The starting values, as any pytree. The estimates have the same structure.
        observations: One series, as for `particle_filter`, or a `Panel` of many.
        constraints: A pytree that names only the constrained parts of `params`, with values from
            `jsmc.constraints`.
        likelihood: What to maximise, from `jsmc.likelihoods`, in place of the filter options.
        optimizer: An optax optimizer. It minimises the negative log-likelihood over the
            unconstrained parameters, and its iterates are averaged. The default needs no tuning.
        num_particles: By default from 250 to 8,000, as a pilot shows the need.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        proposal: As for `particle_filter`.
        lookahead: As for `particle_filter`.
        resampler: As for `particle_filter`.
        resample_when: As for `particle_filter`.
        quasi_random: As for `particle_filter`. The default is False.
        gradient: As for `particle_filter`.
        mesh: Devices to split the particles over or, for a `Panel`, the series.
        max_steps: The most steps to take in this call, each a gradient, a pass of iterated
            filtering or a batch of filters. The default is 2,000.
        max_seconds: A limit on this call's time. A compilation that has begun runs to its end.
        tolerance: How much log-likelihood a converged fit may be expected to leave. The default is
            0.02.
        standard_errors: Whether to measure the curvature; by default, for up to 30 free parameters,
            60 without noise or 8 without a gradient, unless a filter is very costly.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.
        resume: An earlier fit with the same constraints, to go on from. Another optimizer starts
            afresh at its estimates. So does the whole search, if the model, the data or the filter
            differ.

    Returns:
        A `FitResult`, whose `method` says what was maximised. A warning says if it needs attention.

    Raises:
        ValueError: If `params` lies outside its constraints, or `constraints` names something that
            `params` lacks.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> fitted = jsmc.fit(key, model, 10.0, flows, constraints=jsmc.constraints.positive)
        >>> print(f"{fitted.params:.0f}, by {fitted.method}")
        38, by the Kalman filter
    """
    problem = setup.problem_for(
        key,
        model,
        params,
        observations,
        constraints=constraints,
        likelihood=likelihood,
        optimizer=optimizer,
        inputs=inputs,
        tolerance=tolerance,
        standard_errors=standard_errors,
        num_particles=num_particles,
        proposal=proposal,
        lookahead=lookahead,
        resampler=resampler,
        resample_when=resample_when,
        quasi_random=quasi_random,
        gradient=gradient,
        mesh=mesh,
    )
    return _fitted([setup.course_for(problem, max_steps, resume)], max_seconds, progress)[0]


@forwarding(FILTER_OPTIONS)
def fit_starts(
    key: jax.Array,
    model: StateSpaceModel,
    starts: Sequence[PyTree],
    observations: PyTree,
    *,
    constraints: PyTree = None,
    likelihood: Likelihood | None = None,
    optimizer: optax.GradientTransformation | None = None,
    inputs: PyTree = None,
    mesh: Mesh | None = None,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    tolerance: float = 0.02,
    standard_errors: bool | None = None,
    progress: bool | None = None,
    **filter_options: Any,
) -> list[FitResult]:
    """Run `fit` from each of several starts, side by side.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        starts: A list of starting values, each like the `params` of `fit`.
        observations: One series, or a `Panel` of many.
        constraints: Where the parameters may lie: a pytree that names only the constrained parts of
            `params`, with values from `jsmc.constraints`.
        likelihood: A likelihood from `jsmc.likelihoods`, in place of the filter's options.
        optimizer: An optax optimizer, as for `fit`. The default needs no tuning.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        mesh: A mesh of devices to share the starts among. By default they share a CPU's cores.
        max_steps: The most steps that each search may take. The default is 2,000.
        max_seconds: A limit on the call's time, or None. Any compilation that has begun, and four
            final filters for each start, run on beyond it.
        tolerance: How much log-likelihood a converged fit may be expected to leave. The default is
            0.02.
        standard_errors: Whether to measure the curvature. By default this depends on its cost, as
            for `fit`.
        progress: Whether to show a progress bar. By default it is shown on a terminal or in a
            notebook.
        filter_options: Any other options of `particle_filter`, such as `num_particles` and
            `proposal`.

    Returns:
        A list of `FitResult`, in the order of `starts`.

    Raises:
        ValueError: If the starts differ in their structure, or one lies outside its constraints.
    """
    if not isinstance(starts, list | tuple) or not starts:
        raise TypeError("starts must be a non-empty list, with one value of params for each start.")
    options: Any = filter_options | {
        "constraints": constraints,
        "likelihood": likelihood,
        "optimizer": optimizer,
        "inputs": inputs,
        "tolerance": tolerance,
        "standard_errors": standard_errors,
    }
    problems = [
        setup.problem_for(random.fold(random.as_key(key), k), model, start, observations, **options)
        for k, start in enumerate(starts)
    ]
    if len({jax.tree.structure(problem.objective) for problem in problems}) > 1:
        raise ValueError("starts differ in their structure or shapes. Give each the same ones.")
    courses = [setup.course_for(problem, max_steps) for problem in problems]
    return _fitted(courses, max_seconds, progress, mesh)


@forwarding(options_of(fit) - {"params"})
def global_search(
    key: jax.Array,
    model: StateSpaceModel,
    low: PyTree,
    high: PyTree,
    observations: PyTree,
    *,
    num_starts: int = 10,
    constraints: PyTree = None,
    mesh: Mesh | None = None,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    resume: SearchResult | None = None,
    **fit_options: Any,
) -> SearchResult:
    """Run `fit` from starts all over a box of parameter values.

    The fits run side by side, one on each core. Every start first gets a short search. They then go
    on in order of their log-likelihoods, so that a limit on the time cuts the worst ones short.
    Each end is evaluated by fresh filters. Once they have begun, Ctrl-C returns the progress.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        low: One corner of the box, as a value of the parameters inside their constraints. The
            starts are spread evenly on the unconstrained scale: in logs, for a positive parameter.
        high: The opposite corner. The fits may leave the box.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_starts: The number of starts. The default is 10.
        constraints: Where the parameters may lie: a pytree that names only the constrained parts of
            `params`, with values from `jsmc.constraints`.
        mesh: Devices of this process to run the fits on, in place of the cores.
        max_steps: The most steps for each fit, after its short search. The default is 2,000.
        max_seconds: A limit on the time of the whole call.
        progress: Whether to show a progress bar. By default it is shown on a terminal or in a
            notebook.
        resume: An earlier search of this model and data, whose unfinished fits go on. If the
            model or the options differ, all go on from their estimates, with a warning.
        fit_options: Any other options of `fit`, such as `inputs`.

    Returns:
        A `SearchResult`. A warning says if some fits are unfinished, or the best needs attention.

    Raises:
        ValueError: If a corner lies outside the constraints, or the two differ in their structure;
            or if `resume` has other data or constraints.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> positive = jsmc.constraints.positive
        >>> search = jsmc.global_search(key, model, 1.0, 300.0, flows, constraints=positive)
        >>> print(f"{search.best.params:.0f}")
        38
    """
    key, seconds = random.as_key(key), setup.seconds_of(max_seconds)
    deadline = time.monotonic() + seconds
    max_steps = checks.positive_integer(max_steps, "max_steps")
    if mesh is not None:
        check_mesh(mesh)
        if len(mesh.local_devices) < mesh.size:
            raise ValueError(
                "mesh spans several processes. Run a search in each, with its own key."
            )
    if not isinstance(resume, SearchResult | None):
        raise TypeError(
            f"resume must be what global_search returned, but is {type(resume).__name__}."
        )
    starts = (
        resume.starts
        if resume
        else setup.starts_in_box(key, model, low, high, constraints, num_starts)
    )
    fits: list[Any] = list(resume.fits) if resume else [None] * len(starts)
    problems = [
        setup.problem_for(
            random.fold(key, k), model, x, observations, constraints=constraints, **fit_options
        )
        for k, x in enumerate(starts)
    ]
    checksum = data_checksum(problems[0].objective)
    if resume is not None:
        if checksum != resume.data_checksum:
            raise ValueError(
                "resume is a search of other observations or inputs. Start without it."
            )
        fits = setup.still_valid(problems, fits)

    def unfinished() -> list[int]:
        numbers = [k for k, x in enumerate(fits) if x is None or x.state.status.is_cut_short]
        return sorted(numbers, key=lambda number: -height_of(fits[number]))

    def run(numbers: list[int], most_steps: int, seconds_each: float, title: str) -> bool:
        """Whether Ctrl-C left it alone."""
        courses = [setup.course_for(problems[k], most_steps, fits[k]) for k in numbers]
        with progress_bar(progress, None, title, " steps") as bar:
            is_whole = drive(courses, deadline - time.monotonic(), bar, mesh, seconds_each)
        with quietly():
            for number, outcome in zip(numbers, (x.outcome() for x in courses), strict=True):
                if outcome.has_moved or outcome.evaluation is not None:
                    fits[number] = assemble(outcome)
        return is_whole

    new = [number for number, fitted in enumerate(fits) if fitted is None]
    each = _FIRST_SHARE * seconds * min(num_workers(mesh) / max(len(new), 1), 1)
    with contextlib.suppress(KeyboardInterrupt):
        if run(new, min(_FIRST_STEPS, max_steps), each, "short searches"):
            run(unfinished(), max_steps, np.inf, "full searches")
    found = SearchResult(starts=starts, fits=fits, data_checksum=checksum)
    if left := unfinished():
        checks.warn(
            f"{len(left)} of the fits are unfinished. Pass this result as resume= to go on."
        )
    elif not found.best.converged:
        checks.warn(f"The best fit needs attention. {found.best.message}")
    return found


@entry_point
def iterated_filtering(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    constraints: PyTree = None,
    num_particles: int = 2000,
    inputs: PyTree = None,
    num_iterations: int = 100,
    random_walk_sd: PyTree = None,
    cooling: float = 0.1,
    standard_errors: bool | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood of any model that can be simulated, without a gradient.

    `fit` does this by itself where it must. A parameter that only `model.initial` reads is
    perturbed only at step 0. Ctrl-C returns the progress so far.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The starting values.
        observations: One series, or a `Panel` of many.
        constraints: Where the parameters may lie: a pytree that names only the constrained parts of
            `params`, with values from `jsmc.constraints`.
        num_particles: The number of particles. The default is 2,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        num_iterations: How many times to filter the series. The default is 100.
        random_walk_sd: The perturbations' first size per step, on the unconstrained scale: one
            number, or a pytree that names some parameters. By default they add up, over one pass,
            to a quarter of each parameter's starting size.
        cooling: The last iteration's perturbations, as a share of the first's. The default is 0.1.
        standard_errors: Whether to go on to refine the estimates and measure the curvature, from
            the likelihood's values; by default, for up to 8 free parameters. Without it, nothing
            shows that the fit converged.
        max_seconds: A limit on the time, to which the cooling is hastened.
        progress: Whether to show a progress bar. By default it is shown on a terminal or in a
            notebook.

    Returns:
        A `FitResult`, whose trace holds the swarm's mean after each pass.

    Raises:
        ValueError: If `params` lies outside its constraints, or `constraints` names something that
            `params` lacks.

    References:
        Ionides, Nguyen, Atchadé, Stoev and King (2015).
    """
    num_iterations = checks.positive_integer(num_iterations, "num_iterations")
    cooling = checks.number_between(cooling, "cooling", 1e-9, 1)
    options = {"constraints": constraints, "inputs": inputs, "standard_errors": standard_errors}
    problem = setup.problem_for(
        key, model, params, observations, num_particles=num_particles, **options
    )
    problem.objective.candidates().check(problem.filter)
    problem, method = dataclasses.replace(problem, is_named=True), Method(route=Route.VALUES)
    sizes = setup.walk_sizes(problem.objective, random_walk_sd)
    search = IteratedFiltering(num_particles, sizes, 0.9, num_iterations, cooling)
    course = Course(problem, setup.at_start(problem), [Stage(search, method), after_swarm], np.inf)
    return _fitted([course], max_seconds, progress)[0]
