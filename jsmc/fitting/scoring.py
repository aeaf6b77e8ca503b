"""Fisher scoring with a noisy gradient, for more parameters than a survey of gradients can serve.

The sum of the outer products of each row's score estimates the information (Berndt, Hall, Hall and
Hausman 1974). In its units every direction has a like scale, however the parameters are written.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._fast import random, threads
from jsmc._fast.programs import program
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.panel import Stacked
from jsmc.fitting.search import Search, Steps, StuckError
from jsmc.smc.sharding import map_over

_NUM_RUNS, _STREAM = 4, 2**32 - 5
# If more of the information than this is the scores' noise, they tell nothing.
_MOST_NOISE_SHARE = 0.8
# A step takes this many gradients, which can run side by side, and a block this many steps.
_BATCH, _BLOCK = 2, 10
# Noise overstates the information most along ridges, and momentum makes up for that.
_FIRST_RATE, _MOMENTUM, _NUM_HALVINGS = 0.2, 0.8, 2
# In standard errors, and in the units of a constrained coordinate.
_LONGEST_STEP, _LONGEST_CONSTRAINED_STEP = 3.0, 0.5
_MOST_SETBACKS_IN_A_ROW = 10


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


def information(objective: Objective, key: jax.Array, point: np.ndarray) -> np.ndarray | None:
    """The outer product of the scores at `point`; None if they are not finite or mostly noise."""

    def run(number: int) -> np.ndarray:
        return np.asarray(
            _scores(objective, random.fold(key, _STREAM), number, as_free(point)), float
        )

    runs = np.array([x for x in threads.repeated(run, _NUM_RUNS) if np.isfinite(x).all()])
    if len(runs) < 2:
        return None
    scores = runs.mean(axis=0)
    noise, squares = runs.var(axis=0, ddof=1).sum(axis=0) / len(runs), np.sum(scores**2, axis=0)
    is_noise = noise > _MOST_NOISE_SHARE * squares
    return None if is_noise.mean() > 0.5 else np.asarray(scores.T @ scores)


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


def _is_stationary(blocks: list[_Block], axes: np.ndarray) -> bool:
    """Whether the last two blocks have gained nothing, and their gradients average to zero."""
    if len(blocks) < 2 or blocks[-2].is_below(blocks[-1]):
        return False
    slopes = np.concatenate([block.gradients for block in blocks[-2:]]) @ axes
    return bool(np.sum(slopes.mean(axis=0) ** 2) < slopes.var(axis=0).sum() / len(slopes) + 0.01)


class Scoring:
    """One search. `measure(point)` gives the information there, if it can."""

    def __init__(
        self, search: Search, axes: np.ndarray, measure: Callable[[np.ndarray], Any]
    ) -> None:
        self.search, self.axes, self.measure = search, axes, measure
        self.rate, self.radius = _FIRST_RATE, _LONGEST_STEP
        self.velocity, self.levels = np.zeros(len(search.point)), list[float]()
        self.last_good = search.point = search.best

    def _batch(self) -> Steps:
        """Values and gradients at the iterate; None if they fail, or are far lower than of late."""
        found = yield from self.search.evaluate_all([self.search.point] * _BATCH)
        if not (pairs := [pair for pair in found if pair is not None]):
            return None
        values, gradients = (np.array(column) for column in zip(*pairs, strict=True))
        recent = self.levels[-6:]
        if recent and values.mean() < min(recent) - 3 - 3 * np.std(np.diff(recent[:1] + recent)):
            return None
        return values, gradients

    def _block(self) -> Steps:
        search, rows, setbacks = self.search, list[Any](), 0
        while len(rows) < _BLOCK * _BATCH:
            if (found := (yield from self._batch())) is None:
                if (setbacks := setbacks + 1) > _MOST_SETBACKS_IN_A_ROW:
                    raise StuckError
                search.point, self.velocity = self.last_good, 0 * self.velocity
                self.radius, self.levels = self.radius / 2, self.levels if setbacks < 3 else []
                continue
            (values, gradients), self.last_good, setbacks = found, search.point, 0
            rows += [(search.point, *pair) for pair in zip(values, gradients, strict=True)]
            self.levels.append(values.mean())
            search.path.append((search.point, values.mean()))
            push = self.rate * gradients.mean(axis=0) @ self.axes
            step = _MOMENTUM * np.linalg.solve(self.axes, self.velocity) + _within(
                push, self.radius / 2
            )
            step = self.axes @ _within(step, self.radius)
            longest = np.abs(step[search.is_constrained]).max(initial=0) / _LONGEST_CONSTRAINED_STEP
            self.velocity = step / max(longest, 1)
            search.point = search.point + self.velocity
            self.radius = min(1.1 * self.radius, _LONGEST_STEP)
        return _Block(*(np.array(column) for column in zip(*rows, strict=True)))

    def steps(self) -> Steps:
        """Climb until the gradient averages to zero at a small rate, and return the last axes."""
        search, blocks, best = self.search, list[_Block](), None
        while True:
            block = yield from self._block()
            if best is not None and block.is_below(best):
                search.point, self.velocity = best.points.mean(axis=0), 0 * self.velocity
                # The best block may have been lucky, so it is measured again.
                self.rate, blocks, best = self.rate / 2, [], None
                continue
            blocks.append(block)
            if best is None or block.values.mean() > best.values.mean():
                best = block
            is_settled = _is_stationary(blocks, self.axes)
            search.estimate = np.concatenate([x.points for x in blocks[-1 - is_settled :]]).mean(0)
            if is_settled and self.rate <= _FIRST_RATE / 2**_NUM_HALVINGS:
                search.point = search.estimate
                return self.axes
            if is_settled:
                self.rate, blocks = self.rate / 2, blocks[-1:]
            if (axes := self.measure(search.estimate)) is not None:
                self.axes = axes


def _within(vector: np.ndarray, radius: float) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)) / radius, 1.0)
