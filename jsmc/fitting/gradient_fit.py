"""Maximum likelihood by the gradient."""

from collections.abc import Sequence
from typing import Any

import jax
import optax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.options import entry_point, forwarding
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.fitting import objective as objectives
from jsmc.fitting import optimizers, resuming
from jsmc.fitting.choice import Choice
from jsmc.fitting.objective import Objective
from jsmc.fitting.results import FitResult
from jsmc.fitting.runs import Run, drive
from jsmc.fitting.search import Search
from jsmc.fitting.verdict import finish
from jsmc.gradients.protocol import Estimator
from jsmc.likelihoods.particles import Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import StateSpaceModel
from jsmc.resampling.rules import Rule
from jsmc.resampling.schemes import Resampler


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
    optimizer: Any,
    standard_errors: bool | None,
    max_steps: int,
    progress: bool | None,
    mesh: Mesh | None,
) -> list[FitResult]:
    optimizers.check(optimizer)
    budget = checks.positive_integer(max_steps, "max_steps")

    def search(most: int) -> None:
        nonlocal budget
        for run in runs:
            run.begin(optimizer, standard_errors)
        budget -= drive(runs, most, mesh, bar)

    try:
        with progress_bar(progress, budget, "fit", "gradient") as bar:
            if choice is not None:
                # An optimizer is all that moves the parameters, and minibatches hide a rough peak.
                may_move = optimizer is None and not runs[0].objective.has_minibatches
                choice.make(runs, (lambda: search(budget // 2)) if may_move else None)
            search(budget)
    except KeyboardInterrupt:
        for run in runs:
            run.ending = "interrupted" if run.ending == "limit" else run.ending
    return [finish(run) for run in runs]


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
    tolerance: float = 0.02,
    standard_errors: bool | None = None,
    progress: bool | None = None,
    resume: FitResult | None = None,
) -> FitResult:
    """Maximise the likelihood from the start `params`. Ctrl-C returns the progress so far.

    With no method named, a linear-Gaussian model gets the Kalman filter. Any other starts from the
    maximum of Laplace's approximation if it has one. It ends on the twisted filter where a pilot
    shows that this pays, and else on the bootstrap filter. Options not listed here are those of
    `particle_filter`. Any of them asks for particles, and `proposal`, `lookahead`, `gradient` or
    `quasi_random` for just that filter.

    Args:
        observations: One series, or a `Panel` of many.
        constraints: A pytree that names only the constrained parts of `params`, with values
            from `jsmc.constraints`.
        likelihood: What to maximise, from `jsmc.likelihoods`, in place of the filter options.
        optimizer: An optax optimizer. It minimises the negative log-likelihood over the
            unconstrained parameters, and its iterates are averaged. The default needs no
            tuning: it steps by the gradient's signs, then by Newton's method; or by a
            quasi-Newton method if the likelihood has no noise.
        num_particles: By default 1,000, or 250 where that many twisted ones are precise.
        mesh: Devices to split the particles over or, for a `Panel`, the series.
        max_steps: The most gradients to take in this call.
        tolerance: How much log-likelihood a converged fit may be expected to leave.
        standard_errors: Whether to measure the curvature; by default, for up to 30 free
            parameters, or 60 without noise. With noise and no curvature, the default optimizer
            is Adam.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.
        resume: An earlier fit with the same constraints, to go on from. Another optimizer starts
            afresh at its estimates. So does the whole search, if the model, the data or the
            filter differ.

    Returns:
        A `FitResult`, whose `method` says what was maximised. A warning says if it needs attention.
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
    key = random.as_key(key)
    objective = objectives.objective_for(
        model, params, observations, inputs, constraints, particles, likelihood
    )
    choice = Choice.left_by(objective.likelihood, likelihood is not None, num_particles is not None)
    run = _run_for(key, objective, tolerance, resume)
    if resume is not None:
        if choice is not None and choice.goes_on(run):
            choice = None
        elif choice is not None or not resuming.has_same_likelihood(key, run.objective, run.search):
            run.search.forget_likelihood()
    return _maximize([run], choice, optimizer, standard_errors, max_steps, progress, None)[0]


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
    tolerance: float = 0.02,
    standard_errors: bool | None = None,
    progress: bool | None = None,
    **filter_options: Any,
) -> list[FitResult]:
    """`fit` from each of `starts` at once, with the results in the same order.

    Here `mesh` deals the starts, not the particles, out to its devices.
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
    has_count = "num_particles" in filter_options
    choice = Choice.left_by(problems[0].likelihood, likelihood is not None, has_count)
    return _maximize(runs, choice, optimizer, standard_errors, max_steps, progress, mesh)
