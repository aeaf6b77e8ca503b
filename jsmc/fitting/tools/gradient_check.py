"""Test a gradient against finite differences of the averaged likelihood."""

from typing import Any

import jax
import numpy as np

from jsmc._data.results import result, static
from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.options import forwarding
from jsmc._util.trees import PyTree
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.fitting.problem import objective as objectives
from jsmc.fitting.problem.evaluation import evaluate
from jsmc.fitting.problem.objective import Objective, as_free
from jsmc.likelihoods.particles import Particles
from jsmc.model import StateSpaceModel

# Differences that cancel the cubic term, and those that would show what is left of it.
_OFFSETS = np.array([-2, -1, 1, 2])
_FOURTH_ORDER = np.array([1, -8, 8, -1]) / 12
_SECOND_ORDER = np.array([0, -1, 1, 0]) / 2
_INCONCLUSIVE = (
    "The filter is too noisy to tell whether the gradient is right. Use more particles or "
    "replicates."
)


@result
class GradientCheck:
    """Two estimates of the score in P free coordinates. Printing it gives a table.

    Attributes:
        names: The names of the coordinates.
        gradient: ``(P,)``: the mean gradient.
        gradient_error: ``(P,)``: its Monte Carlo error.
        difference: ``(P,)``: the finite differences of the likelihood.
        difference_error: ``(P,)``: their error. A bias below the two errors cannot be seen.
        conclusive: Whether the errors are small enough for a wrong gradient to show.
    """

    names: tuple[str, ...] = static()
    gradient: np.ndarray
    gradient_error: np.ndarray
    difference: np.ndarray
    difference_error: np.ndarray
    conclusive: bool = static(True)

    @property
    def z_scores(self) -> np.ndarray:
        error = np.hypot(self.gradient_error, self.difference_error)
        return (self.gradient - self.difference) / (error + 1e-300)

    @property
    def _differs(self) -> bool:
        return not (np.isfinite(self.difference_error).all() and (np.abs(self.z_scores) < 4).all())

    @property
    def agrees(self) -> bool:
        """Whether the check is conclusive, and every difference lies within four errors."""
        return self.conclusive and not self._differs

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        rows = np.column_stack(
            [
                self.gradient,
                self.gradient_error,
                self.difference,
                self.difference_error,
                self.z_scores,
            ]
        )
        titles = "".join(f"{t:>12}" for t in ("gradient", "error", "difference", "error", "z"))
        lines = [
            name.ljust(width) + "".join(f"{number:>12.4g}" for number in numbers)
            for name, numbers in zip(self.names, rows, strict=True)
        ]
        verdict = "They agree." if self.agrees else "They disagree."
        if not self.conclusive and not self._differs:
            verdict = _INCONCLUSIVE
        return "\n".join([" " * width + titles, *lines, verdict])


def _difference(
    objective: Objective, key: jax.Array, point: np.ndarray, step: np.ndarray, count: int
) -> tuple[float, float, float]:
    """The slope along `step`, its error, and the step's length once it is scaled.

    It is scaled to change the likelihood by about a unit. A start near zero is no guide to that.
    """

    def heights(offsets: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
        found = [
            evaluate(objective, random.fold(key, index), point + offset * step, count)
            for index, offset in enumerate(offsets)
        ]
        return np.array([[entry.log_likelihood, entry.standard_error] for entry in found]).T  # type: ignore[return-value]

    may_grow = not step[objective.coordinates.is_constrained].any()
    longest = np.inf if may_grow else 2 * step.sum()
    for _ in range(16):
        values, errors = heights([-2, 0, 2], 4)
        noise = np.median(errors)
        if not np.isfinite(values).all() or abs(values @ [1, -2, 1]) >= 8 + 6 * noise:
            step, longest = step / 2, step.sum() / 2
        elif np.ptp(values) < 0.5 + 3 * noise and 2 * step.sum() <= longest:
            step = 2 * step
        else:
            break
    values, errors = heights(_OFFSETS, count)
    truncation = abs(values @ (_FOURTH_ORDER - _SECOND_ORDER)) / 4
    error = np.hypot(np.linalg.norm(_FOURTH_ORDER * errors), truncation + 1e-6 * abs(values).max())
    return values @ _FOURTH_ORDER / step.sum(), error / step.sum(), step.sum()


@forwarding(FILTER_OPTIONS)
def check_gradient(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    constraints: PyTree = None,
    inputs: PyTree = None,
    num_replicates: int = 50,
    **filter_options: Any,
) -> GradientCheck:
    """Test a particle filter's gradient against differences of averaged likelihoods.

    The derivatives are with respect to the unconstrained parameters.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        constraints: Where the parameters may lie: a pytree that names only the constrained parts of
            `params`, with values from `jsmc.constraints`.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        num_replicates: The number of gradients, and of filters at each point, to average. The
            default is 50.
        filter_options: Any other options of `log_likelihood`, such as `gradient`.

    Returns:
        A `GradientCheck` with both estimates and their errors. If those are too large for a wrong
        gradient to show, `agrees` is false and a warning says so.
    """
    count = checks.positive_integer(num_replicates, "num_replicates", minimum=2)
    key, settings = random.as_key(key), Particles(**filter_options)
    objective = objectives.objective_for(model, params, observations, inputs, constraints, settings)
    objective.candidates().check(settings)
    point, coordinates = objectives.start_of(objective), objective.coordinates
    gradients = np.array(
        [
            objectives.sample(objective, key, np.uint32(n), point, has_gradient=True).gradient
            for n in range(count)
        ]
    )
    steps = np.diag(0.2 * objectives.first_scales(objective))
    differences = np.array(
        [
            _difference(objective, random.fold(key, count + index), point, step, count)
            for index, step in enumerate(steps)
        ]
    )
    gradient_errors = gradients.std(axis=0, ddof=1) / np.sqrt(count)
    slopes, errors, lengths = differences.T
    # What could hide in the errors must be a small part of the slope, or of a unit over a step.
    hidden = 4 * np.hypot(gradient_errors, errors)
    outcome = GradientCheck(
        names=coordinates.names(coordinates.as_tree(as_free(point), objective.params)),
        gradient=gradients.mean(axis=0),
        gradient_error=gradient_errors,
        difference=slopes,
        difference_error=errors,
        conclusive=bool(np.all((hidden < np.abs(slopes) / 2) | (hidden * lengths < 1))),
    )
    if not outcome.conclusive and not outcome._differs:
        checks.warn(_INCONCLUSIVE)
    return outcome
