"""Searches under way: which kind each is, and how they get their gradients."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from jsmc._fast import random, thresholds
from jsmc._util.trees import PyTree, flatten
from jsmc.fitting import objective as objectives
from jsmc.fitting import optimizers, quasi_newton, resuming
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.peak import Peak
from jsmc.fitting.search import Search, Steps, StuckError, Update
from jsmc.smc import sharding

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
class Run:
    """One start's search, and the point at which it waits for a gradient.

    Attributes:
        ending: "limit" while it goes on, then "done", "stuck" or "interrupted".
        peak: What a search without noise found, if it measured the curvature.
        prelude: How the search came by its start, if by another likelihood.
    """

    objective: Objective
    key: jax.Array
    search: Search
    steps: Steps | None = None
    request: np.ndarray | None = None
    ending: str = "limit"
    peak: Peak | None = None
    prelude: str = ""

    def begin(self, optimizer: Any, standard_errors: bool | None) -> None:
        objective, search = self.objective, self.search
        is_exact = optimizer is None and not objective.is_noisy
        if standard_errors is None:
            most = (
                thresholds.MOST_PARAMS_FOR_EXACT_CURVATURE
                if is_exact
                else thresholds.MOST_PARAMS_FOR_CURVATURE
            )
            standard_errors = len(search.point) <= most
        if is_exact:
            search.forget_optimizer()
            self.steps = quasi_newton.climb(search, standard_errors)
        elif optimizer is None and standard_errors:
            if search.optimizer_state is not None:
                search.forget_optimizer()
            self.steps = search.by_newton()
        else:
            update = _updater(optimizer, objective, self.key, search)
            self.steps = search.by_optimizer(update, standard_errors)
        self.ending, self.peak = "limit", None
        self.advance(None)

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


@functools.partial(jax.jit, static_argnames="mesh")
def _gradients_of_starts(objective: Objective, rows: Any, mesh: Mesh | None) -> Any:
    def of_start(row: Any) -> Any:
        return objectives.value_and_gradient(
            dataclasses.replace(objective, params=row[0]), *row[1:]
        )

    return sharding.map_over(of_start, rows, mesh)


def _replies(runs: list[Run], mesh: Mesh | None) -> list[Any]:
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


def drive(runs: list[Run], max_steps: int, mesh: Mesh | None, bar: Any) -> int:
    """Answer the runs' requests until all have ended, and return how many rounds that took."""
    for count in range(max_steps):
        if all(run.request is None for run in runs):
            return count
        for run, reply in zip(runs, _replies(runs, mesh), strict=True):
            if run.request is not None:
                run.advance((float(reply[0]), np.asarray(reply[1], float)))
        if values := [run.search.path[-1][1] for run in runs if run.search.path]:
            bar.set_postfix_str(f"log-likelihood {max(values):.2f}", refresh=False)
        bar.update()
    return max_steps
