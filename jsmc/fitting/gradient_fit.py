"""Maximum likelihood, by the gradient wherever that serves."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._fast import random, threads, thresholds
from jsmc._util import checks
from jsmc._util.options import entry_point, forwarding
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.fitting import objective as objectives
from jsmc.fitting import optimizers, resuming
from jsmc.fitting.budget import Budget, SpentError
from jsmc.fitting.by_values import maximize_by_values
from jsmc.fitting.choice import Choice
from jsmc.fitting.objective import Objective
from jsmc.fitting.results import FitResult, compile_results
from jsmc.fitting.runs import Run, drive
from jsmc.fitting.search import Search
from jsmc.fitting.verdict import finish
from jsmc.gradients.protocol import Estimator
from jsmc.likelihoods.particles import Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import StateSpaceModel
from jsmc.resampling.rules import Rule
from jsmc.resampling.schemes import Resampler

# A rough fit leaves the search by particles this many steps, or half of all if that is fewer.
_STEPS_FOR_PARTICLES = 500


def _run_for(
    key: jax.Array, objective: Objective, tolerance: float, resume: FitResult | None = None
) -> Run:
    if not objective.likelihood.has_gradient:
        raise TypeError(
            f"likelihood={objective.likelihood!r} has no gradient, which fit needs. Use another "
            "likelihood, iterated_filtering or pmmh."
        )
    tolerance = checks.number_between(tolerance, "tolerance", 1e-9)
    if resume is None:
        start, scales = objectives.start_of(objective), objectives.first_scales(objective)
        search = Search(start, scales, objective.coordinates.is_constrained, tolerance)
    else:
        objective, search = resuming.taken_up(objective, resume, tolerance)
    search.checks_bias = not objective.has_minibatches
    return Run(objective, key, search)


def _maximize(
    runs: list[Run],
    choice: Choice | None,
    budget: Budget,
    optimizer: Any,
    standard_errors: bool | None,
    progress: bool | None,
    mesh: Mesh | None,
) -> list[FitResult]:
    optimizers.check(optimizer)

    def unfinished() -> list[Run]:
        return [run for run in runs if run.correction is None]

    def search(most_steps: float = np.inf) -> None:
        budget.check()
        for run in unfinished():
            run.begin(optimizer, standard_errors)
        drive(unfinished(), budget, mesh, most_steps)

    start = threads.starter(
        compile_results, len(runs[0].start) <= thresholds.MOST_PARAMS_FOR_CURVATURE
    )
    compiled = start and start(runs[0].objective, runs[0].start)
    try:
        with progress_bar(progress, None, "fit", " steps") as budget.bar:
            if choice is not None:
                # An optimizer is all that moves the parameters, and minibatches hide a rough peak.
                may_move = optimizer is None and not runs[0].objective.has_minibatches
                rough_steps = budget.steps - min(budget.steps // 2, _STEPS_FOR_PARTICLES)
                choice.make(runs, (lambda: search(rough_steps)) if may_move else None)
            if rest := unfinished():
                budget.announce(f"by {rest[0].objective.likelihood}")
                if not rest[0].no_gradient:
                    search()
            for position, run in enumerate(rest if rest and rest[0].no_gradient else ()):
                with contextlib.suppress(SpentError):
                    maximize_by_values(run, budget.share(len(rest) - position), standard_errors)
    except SpentError:
        pass
    except KeyboardInterrupt:
        for run in runs:
            run.ending = "interrupted" if run.ending == "limit" else run.ending
    if compiled:
        compiled()
    for run in runs if standard_errors is False else ():
        run.peak = None  # which only a rough fit measured
    return [finish(run, budget, f"Start {k}: " * (len(runs) > 1)) for k, run in enumerate(runs)]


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
    advise, and takes longer. Iterated filtering brings it in from a start that is far off, and does
    all the work where the gradient is biased or useless.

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
        max_steps: The most gradients, or passes of iterated filtering, to take in this call. The
            default is 2,000.
        max_seconds: A limit on this call's time. A compilation that has begun runs to its end.
        tolerance: How much log-likelihood a converged fit may be expected to leave. The default is
            0.02.
        standard_errors: Whether to measure the curvature; by default, for up to 30 free parameters,
            or 60 without noise, unless a filter is very costly.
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
    particles = Particles(
        Particles.num_particles if num_particles is None else num_particles,
        proposal=proposal,
        lookahead=lookahead,
        resampler=resampler,
        resample_when=resample_when,
        quasi_random=quasi_random,
        gradient=gradient,
        mesh=mesh,
    )
    key, budget = random.as_key(key), Budget.of(max_steps, max_seconds)
    objective = objectives.objective_for(
        model, params, observations, inputs, constraints, particles, likelihood
    )
    choice = Choice.left_by(
        objective.likelihood, likelihood is not None, num_particles is not None, budget
    )
    run = _run_for(key, objective, tolerance, resume)
    if resume is not None:
        if choice is not None and choice.goes_on(run):
            choice = None
        elif choice is not None or not resuming.has_same_likelihood(key, run.objective, run.search):
            run.search.forget_likelihood()
    return _maximize([run], choice, budget, optimizer, standard_errors, progress, None)[0]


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
        max_seconds: A limit on the call's time, or None. Any compilation that has begun, and three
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
    key, particles = random.as_key(key), Particles(**filter_options)
    problems = [
        objectives.objective_for(
            model, start, observations, inputs, constraints, particles, likelihood
        )
        for start in starts
    ]
    if len({jax.tree.structure(problem) for problem in problems}) > 1:
        raise ValueError("starts differ in their structure or shapes. Give each the same ones.")
    runs = [_run_for(random.fold(key, k), problem, tolerance) for k, problem in enumerate(problems)]
    budget = Budget.of(max_steps, max_seconds)
    has_count = "num_particles" in filter_options
    choice = Choice.left_by(problems[0].likelihood, likelihood is not None, has_count, budget)
    return _maximize(runs, choice, budget, optimizer, standard_errors, progress, mesh)
