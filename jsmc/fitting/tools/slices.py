"""The log-likelihood along one parameter, with the others held."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jsmc import constraints
from jsmc._data import convert, results
from jsmc._data.results import result, static
from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.options import forwarding
from jsmc._util.trees import PyTree
from jsmc.filtering.settings import FILTER_OPTIONS
from jsmc.fitting.problem import objective as objectives
from jsmc.fitting.problem.evaluation import evaluate
from jsmc.fitting.tools.profile import position_of
from jsmc.likelihoods.particles import Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import StateSpaceModel


@result
class SliceResult:
    """The log-likelihood at each of K values of one parameter.

    Attributes:
        name: The parameter's name.
        values: ``(K,)``: the values at which it was held.
        log_likelihood: ``(K,)``: the log of the mean likelihood at each.
        log_likelihood_error: ``(K,)``: the Monte Carlo error of each.
    """

    name: str = static()
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray

    def __repr__(self) -> str:
        rows = zip(self.values, self.log_likelihood, self.log_likelihood_error, strict=True)
        lines = [f"{value:>12.5g}{height:>16.2f}{error:>7.2f}" for value, height, error in rows]
        return "\n".join([f"{self.name:>12}{'log-likelihood':>16}{'error':>7}", *lines])

    def to_dataframe(self) -> Any:
        """One row for each of `values`."""
        fields = {name: getattr(self, name) for name in ("log_likelihood", "log_likelihood_error")}
        return results.dataframe(self.values, len(self.values), **fields).rename_axis(self.name)


@forwarding(FILTER_OPTIONS)
def likelihood_slice(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    name: Any,
    values: Sequence[float],
    likelihood: Likelihood | None = None,
    num_replicates: int = 10,
    inputs: PyTree = None,
    **filter_options: Any,
) -> SliceResult:
    """Compute the log-likelihood as one parameter moves and the others stay at `params`.

    A slice is far cheaper than a profile, but too narrow to give a confidence interval.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: One series, or a `Panel` of many.
        name: The parameter's key in `params`, or a tuple of keys for a nested one.
        values: Where to set it.
        likelihood: From `jsmc.likelihoods`, in place of the filter options.
        num_replicates: How many filters to average at each value. The default is 10.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        filter_options: Any other options of `particle_filter`, such as `num_particles` and
            `proposal`.

    Returns:
        A `SliceResult`, which `plotting.profile` draws. A warning names any values at which the
        filter failed, or was too noisy to trust.
    """
    key, count = random.as_key(key), checks.positive_integer(num_replicates, "num_replicates", 2)
    points = np.asarray(values, float)
    if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
        raise ValueError(f"values must be a list of finite numbers, but is {checks.brief(values)}.")
    params = convert.as_params(params, join_lists=False)
    rules = [constraints.fixed] * (structure := jax.tree.structure(params)).num_leaves
    rules[position_of(params, name)] = constraints.real
    objective = objectives.objective_for(
        model,
        params,
        observations,
        inputs,
        structure.unflatten(rules),
        Particles(**filter_options),
        likelihood,
    )
    objective.candidates().check(objective.likelihood)
    found = [
        evaluate(objective, random.fold(key, number), point, count)
        for number, point in enumerate(points[:, None])
    ]
    is_sound = [
        x.has_sound_error and not (x.is_lost or x.is_imprecise) and np.isfinite(x.log_likelihood)
        for x in found
    ]
    if not all(is_sound):
        listed = ", ".join(f"{point:.4g}" for point in points[~np.array(is_sound)])
        checks.warn(
            f"At {name} = {listed} the filter failed or was too noisy, so the slice may be far too "
            "low there. Use more particles."
        )
    return SliceResult(
        name=str(name),
        values=points,
        log_likelihood=np.array([x.log_likelihood for x in found]),
        log_likelihood_error=np.array([x.standard_error for x in found]),
    )
