"""The log-likelihood as a function of the free vector, for one series or a panel."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jsmc._fast import differentiation, random, threads
from jsmc._util import convert
from jsmc._util.results import result, static
from jsmc._util.trees import PyTree, num_rows, row
from jsmc.filtering.replicates import can_be_averaged, log_mean_and_error
from jsmc.fitting.coordinates import Coordinates, coordinates_for
from jsmc.fitting.panel import Panel, Stacked, stack
from jsmc.likelihoods.particles import Particles, chosen_likelihood
from jsmc.likelihoods.protocol import Likelihood, Value
from jsmc.model import StateSpaceModel, check_model
from jsmc.smc.sharding import map_over


class Terms(NamedTuple):
    """For each series: its log-likelihood, and what casts doubt on it."""

    log_likelihood: jax.Array
    collapsed_share: jax.Array
    is_imprecise: jax.Array


@result
class Objective:
    model: StateSpaceModel
    likelihood: Likelihood = static()
    coordinates: Coordinates
    params: PyTree  # the start, which also supplies the fixed leaves
    data: Any
    series_mesh: Mesh | None = static()

    @property
    def has_minibatches(self) -> bool:
        return isinstance(self.data, Stacked) and self.data.batch_size < len(self.data.lengths)

    @property
    def is_noisy(self) -> bool:
        return self.likelihood.is_noisy or self.has_minibatches

    @property
    def has_no_mesh(self) -> bool:
        return self.series_mesh is None and getattr(self.likelihood, "mesh", None) is None

    @property
    def num_rows(self) -> int:
        """In all the series."""
        return (
            int(np.sum(self.data.lengths))
            if isinstance(self.data, Stacked)
            else num_rows(self.data)
        )

    def series(self, params: PyTree, index: Any = 0) -> tuple[PyTree, Any, Any]:
        """One series' parameters and data, and its length if the data are padded."""
        if not isinstance(panel := self.data, Stacked):
            return params, self.data, None
        arrays = (panel.observations, panel.inputs), panel.lengths
        return panel.params_of(params, index), *row(jax.tree.map(jnp.asarray, arrays), index)

    def by(self, likelihood: Likelihood) -> "Objective":
        return dataclasses.replace(self, likelihood=likelihood)

    def constrain(self, free: jax.Array) -> PyTree:
        return self.coordinates.constrain(free, self.params)

    def as_tree(self, free: Any) -> PyTree:
        return self.coordinates.as_tree(free, self.params)

    def value(self, key: jax.Array, params: PyTree, data: Any) -> Value:
        return self.likelihood.evaluate(key, self.model, convert.as_params(params), *data)

    def _term(self, key: jax.Array, params: PyTree, data: Any, length: Any = None) -> Terms:
        """Of a series that is padded with missing rows beyond `length`, if that is given."""
        value, num_steps = self.value(key, params, data), num_rows(data)
        collapsed = jnp.zeros(num_steps, bool) if value.collapsed is None else value.collapsed
        is_imprecise = jnp.asarray(value.is_imprecise)
        if length is None or value.increments is None:
            return Terms(value.log_likelihood, collapsed.mean(), is_imprecise)
        is_real = jnp.arange(num_steps) < length
        total = jnp.where(is_real, value.increments, 0).sum()
        return Terms(total, (collapsed & is_real).sum() / length, is_imprecise)

    def terms(self, key: jax.Array, free: jax.Array, batched: bool) -> Terms:
        params, panel = self.constrain(free), self.data
        if not isinstance(panel, Stacked):
            return jax.tree.map(lambda leaf: leaf[None], self._term(key, params, panel))
        indices = jnp.arange(len(panel.lengths))
        if batched and self.has_minibatches:
            indices = jax.random.permutation(key, indices)[: panel.batch_size]

        def of_series(index: jax.Array) -> Any:
            return self._term(random.fold(key, index), *self.series(params, index))

        found: Terms = map_over(of_series, indices, self.series_mesh)
        scale = len(panel.lengths) / len(indices)
        return found._replace(log_likelihood=scale * found.log_likelihood)


def objective_for(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    constraints: PyTree,
    particles: Particles,
    likelihood: Likelihood | None = None,
    after: Any = None,
) -> Objective:
    """`particles` holds the filter options. For a panel, its mesh splits the series.

    `after` is the index of any data that these must follow on from.
    """
    check_model(model)
    coordinates, params = coordinates_for(model, params, constraints)
    if isinstance(observations, Panel) and inputs is not None:
        raise ValueError("inputs is given beside a Panel. Pass them as Panel(..., inputs=...).")
    is_panel = isinstance(observations, Panel)
    data = (
        stack(observations, params) if is_panel else convert.as_series(observations, inputs, after)
    )
    series_mesh = particles.mesh if is_panel else None
    if is_panel:
        particles = dataclasses.replace(particles, mesh=None)
    likelihood = chosen_likelihood(likelihood, particles, Particles())
    if series_mesh is None and getattr(likelihood, "mesh", None) is None:
        data = jax.tree.map(jnp.asarray, data)
    return Objective(
        model=model,
        likelihood=likelihood,
        coordinates=coordinates,
        params=params,
        data=data,
        series_mesh=series_mesh,
    )


def leaf_scales(objective: Objective) -> np.ndarray:
    """As `first_scales`, but shared within a leaf: a weight near zero is not a small parameter."""
    coordinates, start = objective.coordinates, start_of(objective)
    pieces = np.split(start, np.cumsum(coordinates.sizes)[:-1])
    sizes = coordinates.spread([np.sqrt(np.mean(p**2)) if p.any() else 1.0 for p in pieces])
    return np.where(coordinates.is_constrained, first_scales(objective), sizes)


_unconstrained = jax.jit(Coordinates.unconstrain)


def start_of(objective: Objective) -> np.ndarray:
    return np.asarray(_unconstrained(objective.coordinates, objective.params), float)


def first_scales(objective: Objective) -> np.ndarray:
    """A guess at each free coordinate's scale: its own size, unless it is a logarithm or zero."""
    sizes, coordinates = np.abs(start_of(objective)), objective.coordinates
    scales = np.where(coordinates.is_constrained | (sizes == 0), 1.0, sizes)
    return scales * coordinates.shrinkage_by_far_bounds(objective.params)


def as_free(point: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.asarray(point, jax.dtypes.canonicalize_dtype(float))


@jax.jit
def _differentiated(objective: Objective, key: jax.Array, number: Any, free: jax.Array) -> Any:
    def total(free: jax.Array) -> tuple[jax.Array, Terms]:
        terms = objective.terms(random.fold(key, number), free, True)
        return terms.log_likelihood.sum(), terms

    if not objective.likelihood.is_noisy:
        return differentiation.value_and_grad(total, free)
    return jax.value_and_grad(total, has_aux=True)(free)


def value_and_gradient(
    objective: Objective, key: jax.Array, number: Any, free: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Evaluation `number` of the stream `key`."""
    (value, _), gradient = _differentiated(objective, key, number, free)
    return value, gradient


def terms_beside_gradient(objective: Objective, key: jax.Array, number: Any, free: Any) -> Terms:
    """`all_terms`, by the program that a search has compiled already, where that can serve."""
    if objective.has_minibatches:
        return all_terms(objective, key, number, free)
    return _differentiated(objective, key, number, free)[0][1]


@jax.jit
def all_terms(objective: Objective, key: jax.Array, number: Any, free: jax.Array) -> Terms:
    return objective.terms(random.fold(key, number), free, False)


@dataclasses.dataclass(frozen=True)
class Evaluation:
    log_likelihood: float
    standard_error: float
    spread: float  # of one filter's log-likelihood, in the worst series
    collapsed_share: float
    has_sound_error: bool = True
    total_spread: float = 0.0  # of the sum over the series
    is_imprecise: bool = False

    def is_clearly_below(self, other: "Evaluation", margin: float = 0.0) -> bool:
        """By more than `margin` and twice the errors. NaN is below any number."""
        if not np.isfinite([self.log_likelihood, other.log_likelihood]).all():
            return bool(np.isfinite(other.log_likelihood))
        # An error that is unknown is as large as the gap to the next run, and seldom above this.
        error = np.hypot(*np.fmin([self.standard_error, other.standard_error], 5))
        return bool(self.log_likelihood < other.log_likelihood - 2 * error - margin)

    @property
    def is_reliable(self) -> bool:
        return self.spread <= 5 and self.collapsed_share <= 0.05 and not self.is_imprecise


def evaluate(
    objective: Objective,
    key: jax.Array,
    point: np.ndarray,
    count: int,
    run: Any = all_terms,
    is_late: Callable[[], bool] = lambda: False,
) -> Evaluation:
    """The log-likelihood from `count` fresh evaluations of each series, or one if exact.

    Three will do once it `is_late`.
    """

    def one(number: int) -> Terms:
        return jax.device_get(run(objective, key, np.uint32(number), as_free(point)))  # type: ignore[no-any-return]

    if not objective.likelihood.is_noisy:
        values, _, is_imprecise = one(0)
        return Evaluation(float(values.sum()), 0.0, 0.0, 0.0, is_imprecise=bool(is_imprecise.any()))
    runs = []
    for terms in threads.repeated(one, count, objective.has_no_mesh):
        runs.append(terms[:2])
        if len(runs) >= 3 and is_late():
            break
    values, collapsed = np.array(runs).swapaxes(0, 1)
    means, errors = jax.vmap(log_mean_and_error, 1)(values)
    spread = values.std(axis=0).max() if np.isfinite(values).all() else np.inf
    # The log of each series' mean is low by half its variance, and over a panel that adds up.
    variances = np.asarray(errors, float) ** 2
    with np.errstate(invalid="ignore"):
        shared = np.nan_to_num(variances @ (variances.sum() - variances) / 4)
        total_spread = np.sqrt(values.var(axis=0, ddof=1).sum())
    return Evaluation(
        float(means.sum()),
        float(np.sqrt(variances.sum() + shared)),
        float(spread),
        float(collapsed.mean()),
        bool(can_be_averaged(values.T).all()),
        float(total_spread),
    )
