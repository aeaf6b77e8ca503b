"""Searches under way: which kind each is, and how they get their gradients."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from jsmc._fast import random, threads, thresholds
from jsmc._fast.programs import program
from jsmc._util.trees import PyTree, flatten
from jsmc.fitting import objective as objectives
from jsmc.fitting import optimizers, quasi_newton, resuming, scoring, traits
from jsmc.fitting.budget import Budget
from jsmc.fitting.curvature import Survey
from jsmc.fitting.nearby import NearbyFilters
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.peak import Peak
from jsmc.fitting.search import Search, Steps, StuckError, Update
from jsmc.planning.passes import Solution
from jsmc.smc import sharding

_DEFAULT_OPTIMIZER = optax.adam(0.02)


@functools.partial(program, static_argnames="optimizer")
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
        search.step_scales = (
            np.ones_like(search.point) if chosen else objectives.leaf_scales(objective)
        )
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


class Correction(NamedTuple):
    """The filters that moved a search from the peak of Laplace's approximation to the exact one.

    Attributes:
        filters: Those at the estimate.
        relative_error: That of the standard errors.
    """

    filters: NearbyFilters
    relative_error: float


@dataclasses.dataclass(eq=False)
class Run:
    """One start's search, and the point at which it waits for a gradient.

    Attributes:
        ending: "limit" while it goes on, then "done", "stuck" or "interrupted".
        peak: What a search without noise found, if it measured the curvature.
        no_gradient: Why the gradient is not used, if it is not.
        loose: The coordinates along ridges, if scoring ended with no curvature measured.
        is_guarded: Whether an end that is clearly lower than an earlier point gives way to it.
        is_rough: Whether it is finding a start for the search of another likelihood.
        anchor: The mode of the states at the highest point of a rough fit by Laplace's method.
    """

    objective: Objective
    key: jax.Array
    search: Search
    steps: Steps | None = None
    request: np.ndarray | None = None
    ending: str = "limit"
    peak: Peak | None = None
    no_gradient: str = ""
    loose: np.ndarray | None = None
    is_guarded: bool = True
    is_rough: bool = False
    anchor: Solution | None = None
    correction: Correction | None = None

    def __post_init__(self) -> None:
        self.start, self.first_step = self.search.best, len(self.search.path)
        self._coming: Iterator[Any] = iter(())
        self._highest = -np.inf

    def begin(self, optimizer: Any, standard_errors: bool | None) -> None:
        objective, search = self.objective, self.search
        is_exact, is_asked = optimizer is None and not objective.is_noisy, bool(standard_errors)
        if standard_errors is None:
            most = (
                thresholds.MOST_PARAMS_FOR_EXACT_CURVATURE
                if is_exact
                else thresholds.MOST_PARAMS_FOR_CURVATURE
            )
            standard_errors = len(search.point) <= most
        self.ending, self.peak, self.is_guarded = "limit", None, optimizer is None
        search.queued, self._coming = (), iter(())
        if is_exact:
            search.forget_optimizer()
            is_needed = self.is_rough and len(search.point) <= thresholds.MOST_PARAMS_FOR_CURVATURE
            self.steps = quasi_newton.climb(search, standard_errors or is_needed)
        elif optimizer is None and (axes := self.scoring_axes(search.best)) is not None:
            search.forget_optimizer()
            is_cheap = traits.num_draws(objective) <= thresholds.MOST_DRAWS_FOR_CURVATURE
            self.steps = self._by_scoring(axes, is_asked or (standard_errors and is_cheap))
        elif optimizer is None and standard_errors:
            if search.optimizer_state is not None:
                search.forget_optimizer()
            self.steps = search.by_newton()
        else:
            update = _updater(optimizer, objective, self.key, search)
            self.steps = search.by_optimizer(update, standard_errors)
        self.advance(None)

    def scoring_axes(self, point: np.ndarray) -> np.ndarray | None:
        """None if scoring does not suit this search, or the information cannot be had here."""
        if self.search.survey is not None or not traits.suits_scoring(self.objective):
            return None
        found = self.information(point)
        return (
            None
            if found is None
            else scoring.axes_of(found, objectives.leaf_scales(self.objective))
        )

    def information(self, point: np.ndarray) -> np.ndarray | None:
        key = random.fold(self.key, np.uint32(self.search.num_gradients))
        try:
            return scoring.information(traits.for_scores(self.objective), key, point)
        except traits.REFUSALS:  # of forward mode, by a function with only a custom_vjp
            return None

    def _by_scoring(self, axes: np.ndarray, measures_curvature: bool) -> Steps:
        search = self.search
        search.add_stage("Fisher scoring")
        axes = yield from scoring.Scoring(search, axes, self.scoring_axes).steps()
        if measures_curvature:
            search.survey = Survey(axes / 2, search.is_constrained)
            yield from search.by_newton()
        else:
            self.loose = np.linalg.norm(axes, axis=1) > objectives.leaf_scales(self.objective)

    def laplace_reply(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """From the `anchor`, Newton's method needs only a step or two."""
        value, gradient, solution = objectives.by_laplace(self.objective, point, self.anchor)
        if value > self._highest:
            self._highest, self.anchor = value, solution
        return value, gradient

    def reply(self) -> Any:
        """The value and the gradient that it waits for. Those that will follow are begun too."""
        if self.is_rough and self.objective.is_stepwise_laplace:
            return self.laplace_reply(cast(np.ndarray, self.request))
        if (reply := next(self._coming, None)) is not None:
            return reply
        objective, search = self.objective, self.search

        def compute(entry: tuple[int, Any]) -> Any:
            return objectives.value_and_gradient(
                objective, self.key, np.uint32(entry[0]), as_free(entry[1])
            )

        entries = list(enumerate([self.request, *search.queued], search.num_gradients))
        if len(entries) == 1 or search.witness is None:
            return compute(entries[0])
        self._coming = threads.spread(compute, entries, objective.has_no_mesh)
        return next(self._coming)

    def advance(self, reply: Any) -> None:
        assert self.steps is not None
        if reply is not None and self.search.witness is None:
            self.search.witness = resuming.witness(self.objective, *self.arguments()[1:], *reply)
        try:
            self.request = self.steps.send(reply)
        except StopIteration as end:
            self.request, self.ending, self.peak = None, "done", end.value
        except StuckError:
            self.request, self.ending = None, "stuck"

    def arguments(self) -> tuple[Any, ...]:
        point = self.search.point if self.request is None else self.request
        return self.objective.params, self.key, np.uint32(self.search.num_gradients), as_free(point)


@functools.partial(program, static_argnames="mesh")
def _gradients_of_starts(objective: Objective, rows: Any, mesh: Mesh | None) -> Any:
    def of_start(row: Any) -> Any:
        return objectives.value_and_gradient(
            dataclasses.replace(objective, params=row[0]), *row[1:]
        )

    return sharding.map_over(of_start, rows, mesh)


class _Replies:
    """Each run's gradient in turn. On a CPU, its next is begun while the others' are awaited."""

    def __init__(self, runs: list[Run], mesh: Mesh | None) -> None:
        self.runs, self.mesh, objective = runs, mesh, runs[0].objective
        self.is_batched = mesh is not None or (len(runs) > 1 and jax.default_backend() != "cpu")
        is_worthwhile = len(runs) > 1 and objective.is_noisy and not self.is_batched
        self.start = threads.starter(Run.reply, is_worthwhile and objective.has_no_mesh)
        self.begun: dict[Run, Callable[[], Any]] = {}

    def begin(self, run: Run) -> None:
        """The last run to wait is left to share its own queue among the cores."""
        num_waiting = sum(other.request is not None for other in self.runs)
        if self.start and run.request is not None and num_waiting > 1:
            self.begun[run] = self.start(run)

    def __iter__(self) -> Iterator[tuple[Run, Any]]:
        if self.is_batched:
            rows = jax.tree.map(lambda *x: jnp.stack(x), *(run.arguments() for run in self.runs))
            found = jax.device_get(_gradients_of_starts(self.runs[0].objective, rows, self.mesh))
            replies = dict(zip(self.runs, zip(*found, strict=True), strict=True))
        for run in self.runs:
            if run.request is not None:
                yield run, replies[run] if self.is_batched else self.begun.pop(run, run.reply)()


def drive(runs: list[Run], budget: Budget, mesh: Mesh | None, most_steps: float = np.inf) -> None:
    """Answer the runs' requests until all have ended, or `most_steps` have been taken."""
    replies = _Replies(runs, mesh)
    while most_steps > 0 and any(run.request is not None for run in runs):
        budget.check()
        most_steps -= 1
        for run, (value, gradient) in replies:
            run.advance((np.asarray(value).item(), np.asarray(gradient).astype(float)))
            if most_steps > 0:
                replies.begin(run)
        budget.spend(max((run.search.path[-1][1] for run in runs if run.search.path), default=None))
