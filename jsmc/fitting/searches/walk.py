"""Follow an optax optimizer, and average its iterates until the average is shown to be a peak."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util.trees import PyTree, flatten
from jsmc.fitting.curvature import shortfall
from jsmc.fitting.curvature.regression import Survey
from jsmc.fitting.problem import objective as objectives
from jsmc.fitting.problem.objective import Objective, as_free
from jsmc.fitting.searches import newton, optimizers
from jsmc.fitting.searches.protocol import Asking, Estimate, Step, Task

_DEFAULT_OPTIMIZER = optax.adam(0.02)
_STEPS_BEFORE_A_TEST = 40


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


class Walked(NamedTuple):
    """An optimizer's progress.

    Attributes:
        signature: What tells the optimizer that left `optimizer_state` from another.
        scales: What its updates are multiplied by.
        steps: Each iterate so far, with its value and its gradient.
    """

    point: np.ndarray
    optimizer_state: Any
    signature: np.ndarray | None
    scales: Any
    steps: tuple[tuple[np.ndarray, float, np.ndarray], ...] = ()


class _State(NamedTuple):
    """While there is an `average`, the optimizer waits for the survey about it."""

    walked: Walked
    next_test: int
    survey: Survey | None = None
    average: np.ndarray | None = None
    num_probes: int = 0


def _is_stationary(points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether the gradients average to zero and neither position nor value drifts."""
    count, half = len(points), len(points) // 2

    def relative(signal: np.ndarray, noise: np.ndarray) -> float:
        return float(np.sqrt(np.mean((signal / (noise + 1e-300)) ** 2)))

    def drift(series: np.ndarray) -> np.ndarray:
        return series[half:].mean(axis=0) - series[:half].mean(axis=0)

    # A steady trend has a drift of 1.73 standard deviations.
    return bool(
        relative(gradients.mean(axis=0), gradients.std(axis=0) / np.sqrt(count)) < 1.5
        and relative(drift(points), points.std(axis=0)) < 1.0
        and drift(values) <= 4 * values.std() / np.sqrt(count)
    )


@dataclasses.dataclass(frozen=True)
class Walk:
    """An `optimizer` of None is Adam, in units of the parameters' sizes."""

    optimizer: Any
    measures_curvature: bool
    title = ""

    def init(self, task: Task, start: Estimate) -> _State:
        """The optimizer starts afresh, unless it is the one that `start` remembers."""
        optimizer, walked = self.optimizer or _DEFAULT_OPTIMIZER, start.memory
        params = task.objective.as_tree(as_free(start.point))
        signature = np.asarray(optimizers.signature(self.optimizer, params))
        scales = objectives.leaf_scales(task.objective) ** (self.optimizer is None)
        if not isinstance(walked, Walked) or not optimizers.goes_on(
            optimizer, params, walked.optimizer_state, walked.signature, signature
        ):
            walked = Walked(start.point, optimizers.start(optimizer, params), None, scales)
        if walked.scales is None:  # as in format 1
            walked = walked._replace(scales=scales)
        return _State(
            walked._replace(signature=signature), len(walked.steps) + _STEPS_BEFORE_A_TEST
        )

    def step(self, task: Task, state: _State) -> Asking[Step]:
        if state.average is not None:
            return (yield from self._confirm(task, state, state.average))
        walked = state.walked
        here = yield from task.finite_gradient(
            walked.point, walked.steps[-1][0] if walked.steps else None
        )
        # A line search must see the same random numbers as the value that it compares with.
        same_key = random.fold(task.problem.key, here.number)
        optimizer_state, change = optimizer_step(
            self.optimizer or _DEFAULT_OPTIMIZER,
            walked.optimizer_state,
            task.objective,
            same_key,
            *map(as_free, (here.point, here.value, here.gradient)),
        )
        walked = walked._replace(
            point=here.point + walked.scales * np.asarray(change, float),
            optimizer_state=optimizer_state,
            steps=(*walked.steps, (here.point, here.value, here.gradient)),
        )
        state, count = state._replace(walked=walked), len(walked.steps)
        estimate = Estimate(
            here.point, memory=walked, is_biased=bool(state.survey and state.survey.is_biased)
        )
        step = Step(state, estimate, [(here.point, here.value)])
        if count < state.next_test or count % 10:
            return step
        points, values, gradients = map(np.array, zip(*walked.steps[-(count // 2) :], strict=True))
        # An exact gradient shrinks without ever averaging to zero.
        is_level = self.measures_curvature and np.ptp(values) < task.problem.tolerance / 10
        if not is_level and not _is_stationary(points, values, gradients):
            return step
        estimate = estimate._replace(point=points.mean(axis=0))
        if not self.measures_curvature:
            is_biased = not task.objective.has_minibatches and shortfall.biases_a_walk(
                values, gradients
            )
            return step._replace(estimate=estimate._replace(is_biased=is_biased), has_ended=True)
        scales = objectives.first_scales(task.objective)
        jitter = np.diag(np.clip(points.std(axis=0), 0.01 * scales, 0.3 * scales))
        state = _State(
            walked, count + count // 2, state.survey or Survey.along(jitter), estimate.point
        )
        return step._replace(state=state, estimate=estimate)

    def _confirm(self, task: Task, state: _State, average: np.ndarray) -> Asking[Step]:
        """Measure the curvature about the average, without moving it."""
        assert state.survey is not None
        survey, shape = yield from newton.probed(task, state.survey, average)
        state = state._replace(survey=survey, num_probes=state.num_probes + 1)
        if shape is None:
            return Step(state, Estimate(average, memory=state.walked, is_biased=survey.is_biased))
        allowed = 2 * task.problem.tolerance
        estimate, has_ended = yield from newton.concluded(task, survey, shape, average, allowed)
        is_elsewhere = shape.is_peak and shape.gain > allowed + 6 * shape.noise_loss
        if (state.num_probes >= 4 and is_elsewhere) or (
            state.num_probes >= 20 and not shape.is_peak
        ):
            state = state._replace(average=None)
        state = state._replace(survey=estimate.memory)
        return Step(state, estimate._replace(memory=state.walked), has_ended=has_ended)
