"""Fisher scoring with a noisy gradient, for more parameters than a survey of gradients can serve.

The sum of the outer products of each row's score estimates the information (Berndt, Hall, Hall and
Hausman 1974). In its units every direction has a like scale, however the parameters are written.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util.checks import UnsuitableError
from jsmc.fitting.problem import traits
from jsmc.fitting.problem.objective import Objective, as_free, leaf_scales
from jsmc.fitting.searches.protocol import Asking, Estimate, Request, Status, Step, StopError, Task
from jsmc.gradients import StopGradient
from jsmc.likelihoods import Particles
from jsmc.likelihoods.choice import differentiating
from jsmc.panel import Stacked
from jsmc.proposals import Twisted
from jsmc.smc.sharding import map_over

_NUM_RUNS = 4
# The scores that give a scale need only a short memory, which makes them far less noisy.
_SHORT_MEMORY = 0.9
# If more of the information than this is the scores' noise, they tell nothing.
_MOST_NOISE_SHARE = 0.8


@program
def _scores(objective: Objective, key: jax.Array, number: Any, free: jax.Array) -> jax.Array:
    """The gradient of each row's log-likelihood, given the earlier rows."""

    def increments(free: jax.Array) -> jax.Array:
        params, own_key = objective.constrain(free), random.fold(key, number)

        def of_series(index: jax.Array) -> Any:
            own, data, _ = objective.series(params, index)
            return objective.value(random.fold(own_key, index), own, data).increments

        count = len(objective.data.lengths) if isinstance(objective.data, Stacked) else 1
        return map_over(of_series, jnp.arange(count), None).ravel()

    return jax.jacfwd(increments)(free)


def _scores_request(task: Task, point: np.ndarray) -> Request:
    """By a filter whose increments have cheap derivatives, as those of a twisted one do not."""
    given = cast(Particles, task.objective.likelihood)
    proposal = None if isinstance(given.proposal, Twisted) else given.proposal
    count = Particles.num_particles if task.problem.may_resize else given.num_particles
    plain = dataclasses.replace(given, num_particles=count, proposal=proposal, mesh=None)
    is_tested = bool(task.method.jumps)
    estimator = StopGradient(_SHORT_MEMORY, assume_continuous=is_tested)
    objective = task.objective.by(dataclasses.replace(plain, gradient=estimator))
    if (jumps := traits.jumps_of(objective)).missed or (jumps.possible and not is_tested):
        objective = task.objective.by(plain)

    def call(number: Any, point: np.ndarray) -> np.ndarray:
        with differentiating(lambda: objective.candidates().problem):
            return np.asarray(_scores(objective, task.problem.key, number, as_free(point)), float)

    return Request(call, [point] * _NUM_RUNS, _scores)


def scored_axes(task: Task, point: np.ndarray) -> Asking[np.ndarray | None]:
    """Those of the information; None if the scores are not finite, or mostly noise."""
    try:
        runs = np.array([x for x in (yield _scores_request(task, point)) if np.isfinite(x).all()])
    except UnsuitableError:  # of forward mode, as for a function with only a custom_vjp
        return None
    if len(runs) < 2:
        return None
    scores = runs.mean(axis=0)
    noise, squares = runs.var(axis=0, ddof=1).sum(axis=0) / len(runs), np.sum(scores**2, axis=0)
    if np.mean(noise > _MOST_NOISE_SHARE * squares) > 0.5:
        return None
    return axes_of(scores.T @ scores, leaf_scales(task.objective))


def axes_of(information: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Independent directions, as columns one standard error long, but at most twice `scales`."""
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    return np.asarray(scales[:, None] * vectors / np.sqrt(np.maximum(values, 0) + 0.25))


class _Block(NamedTuple):
    """Some steps' points, values and gradients."""

    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def is_below(self, other: "_Block") -> bool:
        error = np.hypot(*(x.values.std() / np.sqrt(len(x.values)) for x in (self, other)))
        return bool(self.values.mean() < other.values.mean() - 3 * error)


def _is_stationary(blocks: tuple[_Block, ...], axes: np.ndarray) -> bool:
    """Whether the last two blocks have gained nothing, and their gradients average to zero."""
    if len(blocks) < 2 or blocks[-2].is_below(blocks[-1]):
        return False
    slopes = np.concatenate([block.gradients for block in blocks[-2:]]) @ axes
    return bool(np.sum(slopes.mean(axis=0) ** 2) < slopes.var(axis=0).sum() / len(slopes) + 0.01)


def _within(vector: np.ndarray, radius: float) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)) / radius, 1.0)


class _State(NamedTuple):
    """`rows` holds the present block so far, and `levels` the mean values of the last steps."""

    point: np.ndarray
    last_good: np.ndarray
    estimate: np.ndarray
    axes: np.ndarray
    velocity: np.ndarray
    rate: float
    radius: float
    rows: tuple[tuple[np.ndarray, float, np.ndarray], ...] = ()
    levels: tuple[float, ...] = ()
    blocks: tuple[_Block, ...] = ()
    best: _Block | None = None
    num_setbacks: int = 0
    is_averaging: bool = False


@dataclasses.dataclass(frozen=True)
class Scoring:
    """It starts from the `scored_axes`, and climbs until the gradient averages to zero.

    Attributes:
        batch: The gradients of one step, which can run side by side.
        block: Those between two judgements, each of which measures the information anew.
        rates: The first and the last. It halves whenever the gradient averages to zero.
        momentum: Noise overstates the information most along ridges, which this makes up for.
        longest_step: In standard errors.
        allowed_loss: At the last rate it averages until its noise should cost no more than this,
            or until it has taken `most_averaged` gradients.
    """

    batch: int = 2
    block: int = 20
    rates: tuple[float, float] = (0.2, 0.05)
    momentum: float = 0.8
    longest_step: float = 3.0
    longest_constrained_step: float = 0.5
    most_setbacks: int = 10
    allowed_loss: float = 0.1
    most_averaged: int = 200
    title = "Fisher scoring"

    def init(self, task: Task, start: Estimate) -> _State:
        assert start.axes is not None
        point = start.point
        return _State(point, point, point, start.axes, 0 * point, self.rates[0], self.longest_step)

    def step(self, task: Task, state: _State) -> Asking[Step]:
        point, levels = state.point, state.levels
        found = [x for x in (yield from task.gradients([point] * self.batch)) if x.is_finite]
        level = float(np.mean([x.value for x in found])) if found else np.nan
        least = min(levels) - 3 - 3 * np.std(np.diff(levels[:1] + levels)) if levels else -np.inf
        if not level >= least:
            if state.num_setbacks == self.most_setbacks:
                raise StopError(Status.NOT_FINITE)
            state = state._replace(
                point=state.last_good,
                velocity=0 * point,
                radius=state.radius / 2,
                levels=levels if state.num_setbacks < 2 else (),  # they may have been lucky
                num_setbacks=state.num_setbacks + 1,
            )
            return Step(state, Estimate(state.estimate, axes=state.axes))
        push = state.rate * np.mean([x.gradient for x in found], axis=0) @ state.axes
        step = self.momentum * np.linalg.solve(state.axes, state.velocity)
        step = state.axes @ _within(step + _within(push, state.radius / 2), state.radius)
        step /= (np.abs(step[task.is_constrained]) / self.longest_constrained_step).max(initial=1)
        state = state._replace(
            point=point + step,
            last_good=point,
            estimate=state.estimate if state.best or state.blocks else point,
            velocity=step,
            radius=min(1.1 * state.radius, self.longest_step),
            rows=(*state.rows, *((point, x.value, x.gradient) for x in found)),
            levels=(*levels[-5:], level),
            num_setbacks=0,
        )
        has_ended = False
        if len(state.rows) >= self.block:
            state, has_ended = yield from self._review(task, state)
        return Step(state, Estimate(state.estimate, axes=state.axes), [(point, level)], has_ended)

    def _review(self, task: Task, state: _State) -> Asking[tuple[_State, bool]]:
        """Judge a full block, and say whether the search has ended."""
        block, best = _Block(*map(np.array, zip(*state.rows, strict=True))), state.best
        state, blocks = state._replace(rows=()), (*state.blocks[-1:], block)
        if state.is_averaging:
            return self._average(state._replace(blocks=(*state.blocks, block)))
        if best is not None and block.is_below(best):
            # The best block may have been lucky, so it is measured again.
            point = best.points.mean(axis=0)
            state = state._replace(point=point, velocity=0 * point, blocks=(), best=None)
            return state._replace(rate=state.rate / 2), False
        is_settled = _is_stationary(blocks, state.axes)
        state = state._replace(
            estimate=np.concatenate([x.points for x in blocks[-1 - is_settled :]]).mean(axis=0),
            blocks=blocks,
            best=block if best is None or block.values.mean() > best.values.mean() else best,
        )
        if is_settled and state.rate <= self.rates[1]:
            return self._average(state._replace(is_averaging=True))
        state = state._replace(rate=state.rate / 2**is_settled)
        axes = yield from scored_axes(task, state.estimate)
        return state if axes is None else state._replace(axes=axes), False

    def _average(self, state: _State) -> tuple[_State, bool]:
        """The mean of the iterates misses the peak by as much as the mean of their gradients."""
        points, _, gradients = map(np.concatenate, zip(*state.blocks, strict=True))
        loss = np.var(gradients @ state.axes, axis=0).sum() / len(points) / 2
        has_ended = loss <= self.allowed_loss or len(points) >= self.most_averaged
        return state._replace(estimate=points.mean(axis=0)), bool(has_ended)
