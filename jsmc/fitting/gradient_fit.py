"""Maximum likelihood by the gradient."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._fast import random, thresholds
from jsmc._util import checks
from jsmc._util.options import entry_point, forwarding
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree, flatten
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.fitting import objective as objectives
from jsmc.fitting import optimizers, resuming, shortfall
from jsmc.fitting.objective import Evaluation, Objective, as_free
from jsmc.fitting.panel import Stacked
from jsmc.fitting.results import FALSE_PEAK, ROUGH_ERRORS, FitResult, assemble
from jsmc.fitting.search import Search, Steps, StuckError, Update
from jsmc.gradients.protocol import Estimator
from jsmc.likelihoods.particles import Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import StateSpaceModel
from jsmc.resampling.rules import Rule
from jsmc.resampling.schemes import Resampler
from jsmc.smc import sharding

_NUM_FINAL_FILTERS = 10

_DEFAULT_OPTIMIZER = optax.adam(0.02)


@functools.partial(jax.jit, static_argnames="optimizer")
def optimizer_step(
    optimizer: optax.GradientTransformation,
    state: Any,
    objective: Objective,
    key: jax.Array,
    point: jax.Array,
    value: jax.Array,
    gradient: jax.Array,
) -> tuple[Any, jax.Array]:
    """One optax update on the negative log-likelihood, in the parameters' own structure."""

    def loss(tree: PyTree) -> jax.Array:
        return -objective.terms(key, flatten(tree), True)[0].sum()

    params, descent = objective.as_tree(point), objective.as_tree(-gradient)
    return optimizers.step(optimizer, state, params, -value, descent, loss)


def _updater(chosen: Any, objective: Objective, key: jax.Array, search: Search) -> Update:
    """Steps by `chosen`, which starts afresh unless it is the one that `search` last followed."""
    optimizer, params = chosen or _DEFAULT_OPTIMIZER, objective.as_tree(as_free(search.point))
    signature = np.asarray(optimizers.signature(chosen, params))
    if not optimizers.goes_on(
        optimizer, params, search.optimizer_state, search.optimizer_signature, signature
    ):
        search.forget_optimizer()
    search.optimizer_signature = signature
    if search.step_scales is None:
        search.step_scales = np.ones_like(search.point) if chosen else _leaf_scales(objective)
    scales = search.step_scales

    def update(state: Any, point: np.ndarray, value: float, gradient: np.ndarray) -> Any:
        if state is None:
            state = optimizers.start(optimizer, objective.as_tree(as_free(point)))
        # A line search must see the same random numbers as the value that it compares with.
        same_key = random.fold(key, np.uint32(search.num_gradients - 1))
        numbers = map(as_free, (point, value, gradient))
        state, change = optimizer_step(optimizer, state, objective, same_key, *numbers)
        return state, point + scales * np.asarray(change, float)

    return update


def _leaf_scales(objective: Objective) -> np.ndarray:
    """As `first_scales`, but shared within a leaf: a weight near zero is not a small parameter."""
    coordinates, start = objective.coordinates, objectives.start_of(objective)
    pieces = np.split(start, np.cumsum(coordinates.sizes)[:-1])
    sizes = coordinates.spread([np.sqrt(np.mean(p**2)) if p.any() else 1.0 for p in pieces])
    return np.where(coordinates.is_constrained, objectives.first_scales(objective), sizes)


@dataclasses.dataclass
class _Run:
    """One start's search, and the point at which it waits for a gradient."""

    objective: Objective
    key: jax.Array
    search: Search
    steps: Steps
    request: np.ndarray | None = None
    ending: str = "limit"

    def advance(self, reply: Any = None) -> None:
        if reply is not None and self.search.witness is None:
            self.search.witness = resuming.witness(self.objective, *self.arguments()[1:], *reply)
        try:
            self.request = self.steps.send(reply)
        except StopIteration:
            self.request, self.ending = None, "done"
        except StuckError:
            self.request, self.ending = None, "stuck"

    def arguments(self) -> tuple[Any, ...]:
        point = self.search.point if self.request is None else self.request
        return self.objective.params, self.key, np.uint32(self.search.num_gradients), as_free(point)


def _begin(
    key: jax.Array,
    objective: Objective,
    optimizer: Any,
    tolerance: float,
    standard_errors: bool | None,
    resume: FitResult | None = None,
) -> _Run:
    optimizers.check(optimizer)
    if not objective.likelihood.has_gradient:
        raise TypeError(
            f"likelihood={objective.likelihood} has no gradient, which fit needs. Use another "
            "likelihood, iterated_filtering or pmmh."
        )
    tolerance = checks.number_between(tolerance, "tolerance", 1e-9)
    if resume is None:
        start, scales = objectives.start_of(objective), objectives.first_scales(objective)
        search = Search(start, scales, objective.coordinates.is_constrained, tolerance)
    else:
        objective, search = resuming.taken_up(key, objective, resume, tolerance)
    search.checks_bias = not objective.has_minibatches
    if standard_errors is None:
        standard_errors = len(search.point) <= thresholds.MOST_PARAMS_FOR_CURVATURE
    if optimizer is None and standard_errors:
        if search.optimizer_state is not None:
            search.forget_optimizer()
        return _Run(objective, key, search, search.by_newton())
    update = _updater(optimizer, objective, key, search)
    return _Run(objective, key, search, search.by_optimizer(update, standard_errors))


@functools.partial(jax.jit, static_argnames="mesh")
def _gradients_of_starts(objective: Objective, rows: Any, mesh: Mesh | None) -> Any:
    def of_start(row: Any) -> Any:
        return objectives.value_and_gradient(
            dataclasses.replace(objective, params=row[0]), *row[1:]
        )

    return sharding.map_over(of_start, rows, mesh)


def _replies(runs: list[_Run], mesh: Mesh | None) -> list[Any]:
    if mesh is None and (len(runs) == 1 or jax.default_backend() == "cpu"):
        return [
            None
            if run.request is None
            else objectives.value_and_gradient(run.objective, *run.arguments()[1:])
            for run in runs
        ]
    rows = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(run.arguments() for run in runs))
    return list(
        zip(*jax.device_get(_gradients_of_starts(runs[0].objective, rows, mesh)), strict=True)
    )


def _drive(runs: list[_Run], max_steps: int, progress: bool | None, mesh: Mesh | None) -> None:
    max_steps = checks.positive_integer(max_steps, "max_steps")
    try:
        with progress_bar(progress, max_steps, "fit", "gradient") as bar:
            for run in runs:
                run.advance()
            for _ in range(max_steps):
                if all(run.request is None for run in runs):
                    break
                for run, reply in zip(runs, _replies(runs, mesh), strict=True):
                    if run.request is not None:
                        run.advance((float(reply[0]), np.asarray(reply[1], float)))
                if values := [run.search.path[-1][1] for run in runs if run.search.path]:
                    bar.set_postfix_str(f"log-likelihood {max(values):.2f}", refresh=False)
                bar.update()
    except KeyboardInterrupt:
        for run in runs:
            run.ending = "interrupted" if run.ending == "limit" else run.ending


def _why_stuck(run: _Run) -> str:
    objective, cause = run.objective, "The log-likelihood or its gradient is not finite"
    if not isinstance(objective.data, Stacked):
        params = objective.constrain(as_free(run.search.point))
        outcome = objective.value(run.key, params, objective.data)
        if outcome.nan_step >= 0:
            cause = f"The model gives NaN at step {outcome.nan_step}"
        elif outcome.impossible_step >= 0:
            cause = f"No particle can explain the observation at step {outcome.impossible_step}"
    place = "near the last iterate" if run.search.path else "at the start"
    return (
        f"Did not converge. {cause} {place}. Check constraints, start elsewhere, or use more "
        "particles."
    )


def _finish(run: _Run) -> FitResult:
    search, shape = run.search, run.search.shape
    count, carry_on = search.num_gradients, "Pass this result as resume= to go on."
    is_maximum = run.ending == "done" or (run.ending == "limit" and shape is not None)
    if not is_maximum:
        shape = None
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
    elif search.found_bias if shape is None else shape.is_false:
        shape, is_maximum, message = None, False, FALSE_PEAK
    elif shape is None:
        message = f"The gradient averaged to zero after {count} steps; curvature was not measured."
    else:
        message = (
            f"Converged after {count} gradients; the standard errors have a Monte Carlo error of "
            f"{max(shape.relative_error, 0.01):.0%}."
        ) + ROUGH_ERRORS * shape.may_be_too_narrow
    evaluation = Evaluation(search.path[-1][1] if search.path else np.nan, np.nan, 0.0, 0.0)
    try:
        if run.ending != "interrupted":
            key = random.fold(run.key, 2**32 - 1)
            evaluation = objectives.evaluate(run.objective, key, search.best, _NUM_FINAL_FILTERS)
    except KeyboardInterrupt:
        message += " Interrupted while evaluating the final log-likelihood."
    if shape is not None and run.objective.has_minibatches:
        errors = np.sqrt(np.diagonal(shape.covariance()))[search.is_constrained]
        if shortfall.may_make_a_peak(errors, evaluation.total_spread):
            shape, is_maximum, message = None, False, FALSE_PEAK
    return assemble(
        run.objective,
        search.best,
        None if shape is None else shape.covariance(),
        evaluation,
        search.path,
        is_maximum=is_maximum,
        message=message,
        num_evaluations=count,
        num_skipped=search.num_skipped,
        state=search,
    )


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
    num_particles: int = 1000,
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

    Options not listed here are those of `particle_filter`.

    Args:
        observations: One series, or a `Panel` of many.
        constraints: A pytree that names only the constrained parts of `params`, with values
            from `jsmc.constraints`.
        likelihood: What to maximise, from `jsmc.likelihoods`, in place of the filter options.
        optimizer: An optax optimizer. It minimises the negative log-likelihood over the
            unconstrained parameters, and its iterates are averaged. The default needs no
            tuning: it steps by the gradient's signs, then by Newton's method.
        mesh: Devices to split the particles over or, for a `Panel`, the series.
        max_steps: The most gradients to take in this call.
        tolerance: How much log-likelihood a converged fit may be expected to leave.
        standard_errors: Whether to measure the curvature; by default, for up to 30 free
            parameters. Without it the default optimizer is Adam.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.
        resume: An earlier fit with the same constraints, to go on from. Another optimizer starts
            afresh at its estimates. So does the whole search, if the model, the data or the
            filter differ.
    """
    particles = Particles(
        num_particles,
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
    run = _begin(key, objective, optimizer, tolerance, standard_errors, resume)
    _drive([run], max_steps, progress, None)
    return _finish(run)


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
    runs = [
        _begin(random.fold(key, index), problem, optimizer, tolerance, standard_errors)
        for index, problem in enumerate(problems)
    ]
    _drive(runs, max_steps, progress, mesh)
    return [_finish(run) for run in runs]
