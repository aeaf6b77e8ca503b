"""Iterated filtering: maximum likelihood with no gradient (IF2; Ionides et al. 2015)."""

import contextlib

import jax
import numpy as np

from jsmc._fast import random, thresholds
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.fitting import objective as objectives
from jsmc.fitting.budget import Budget, SpentError
from jsmc.fitting.by_values import cool, polish
from jsmc.fitting.coordinates import assign
from jsmc.fitting.evaluation import Evaluation, evaluate
from jsmc.fitting.objective import Objective
from jsmc.fitting.results import FitResult, assemble
from jsmc.fitting.swarm import Swarm, step_sizes
from jsmc.fitting.verdict import UNTESTED, failure_at, ridge_note, verdict_by_values
from jsmc.likelihoods.particles import Particles
from jsmc.model import StateSpaceModel


def _step_sizes(objective: Objective, random_walk_sd: PyTree) -> np.ndarray:
    given = assign(objective.params, random_walk_sd, "random_walk_sd", None)
    sizes = [
        np.nan if sd is None else checks.number_between(sd, "random_walk_sd", 0) for sd in given
    ]
    return step_sizes(
        objective, objectives.first_scales(objective), objective.coordinates.spread(sizes)
    )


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
        standard_errors: Whether to go on to refine the estimates and measure the curvature, by
            differences of likelihoods; by default, for up to 8 free parameters. Without it, nothing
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
    key, settings, budget = (
        random.as_key(key),
        Particles(num_particles),
        Budget.of(2**31, max_seconds),
    )
    objective = objectives.objective_for(model, params, observations, inputs, constraints, settings)
    swarm = Swarm(objective, settings, key, objectives.start_of(objective))
    sizes = _step_sizes(objective, random_walk_sd)
    if standard_errors is None:
        standard_errors = len(swarm.start) <= thresholds.MOST_PARAMS_FOR_DIFFERENCES
    point, extra, shape, evaluation = None, 0, None, Evaluation(np.nan, np.nan, 0.0, 0.0)
    try:
        with (
            progress_bar(progress, num_iterations, "iterated filtering", "pass") as budget.bar,
            contextlib.suppress(SpentError),
        ):
            cool(swarm, sizes, num_iterations, cooling, budget)
        budget.bar, point, message = None, swarm.estimate, UNTESTED
        evaluation = evaluate(objective, random.fold(key, 0), point, 10, is_late=budget.is_late)
        if np.isnan(evaluation.log_likelihood):
            message = f"{failure_at(objective, key, point)}. Check constraints."
        elif standard_errors and evaluation.is_reliable:
            point, evaluation, shape, extra = polish(
                objective, random.fold(key, 2**31), point, swarm.spread, evaluation, budget
            )
            shape, message = verdict_by_values(shape)
            if shape is not None:
                message += ridge_note(objective, point, shape)
            elif budget.seconds_left <= 0:
                message = (
                    "Not shown to be a maximum within the time allowed. Pass the estimates as "
                    "params to go on."
                )
    except KeyboardInterrupt:
        shape = None
        message = (
            f"Interrupted after {len(swarm.path)} passes. Pass the estimates as params to go on."
        )
    return assemble(
        objective,
        swarm.estimate if point is None else point,
        None if shape is None else shape.covariance(),
        evaluation,
        swarm.path,
        is_maximum=shape is not None,
        message=message,
        prelude=", after iterated filtering",
        num_evaluations=len(swarm.path) + extra,
        num_skipped=0,
    )
