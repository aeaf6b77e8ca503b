"""The log-likelihood as a function of the free vector, for one series or a panel."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jsmc._data import convert
from jsmc._data.panels import Panel, check_labels
from jsmc._data.results import result, static
from jsmc._fast import differentiation, random
from jsmc._fast.programs import is_outermost, program, small_program
from jsmc._util.trees import PyTree, flatten, float_leaves, num_rows
from jsmc.filtering.assembly import draft_for
from jsmc.fitting.problem.coordinates import Coordinates, coordinates_for
from jsmc.gaussian.recursion import starts_diffuse
from jsmc.likelihoods.choice import Candidates, differentiating
from jsmc.likelihoods.gaussian import Kalman, Laplace, ProperKalman
from jsmc.likelihoods.particles import Particles, chosen_likelihood
from jsmc.likelihoods.protocol import Likelihood, Value
from jsmc.model import StateSpaceModel, check_model, shared
from jsmc.panel import Stacked, stack
from jsmc.past import series_for
from jsmc.planning import laplace
from jsmc.planning.cost import PathCost
from jsmc.planning.passes import Solution
from jsmc.planning.refinement import Mode, most_likely_path
from jsmc.preparation import prepared
from jsmc.smc.sharding import map_over


class Terms(NamedTuple):
    """For each series: its log-likelihood, and what casts doubt on it."""

    log_likelihood: jax.Array
    collapsed_share: jax.Array
    is_imprecise: jax.Array


class Sample(NamedTuple):
    """Evaluation `number` at a point. By Laplace's method it has the `mode` of the states."""

    point: np.ndarray
    number: Any
    terms: Terms
    gradient: Any = None
    mode: Solution | None = None

    @property
    def value(self) -> float:
        return float(np.sum(self.terms.log_likelihood, dtype=float))

    @property
    def is_finite(self) -> bool:
        has_finite_slope = self.gradient is None or np.isfinite(self.gradient).all()
        return bool(np.isfinite(self.value) and has_finite_slope)

    @property
    def rounding(self) -> float:
        """About how far the value may be off."""
        return 4 * float(np.finfo(as_free(0.0).dtype).eps) * abs(self.value)


@result
class Objective:
    model: StateSpaceModel
    likelihood: Likelihood = static()
    coordinates: Coordinates
    params: PyTree  # the start, which also supplies the fixed leaves
    data: Any
    series_mesh: Mesh | None = static()
    draft: PyTree = None  # of a filter's plan, for the one evaluation that it was made for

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
    def has_one_plan(self) -> bool:
        """Whether the planner can run apart from the likelihood's program, in small ones."""
        return not isinstance(self.data, Stacked) and is_outermost()

    @property
    def is_stepwise_laplace(self) -> bool:
        return self.likelihood == Laplace() and self.has_one_plan

    @property
    def num_rows(self) -> int:
        """In all the series."""
        return (
            int(np.sum(self.data.lengths))
            if isinstance(self.data, Stacked)
            else num_rows(self.data)
        )

    def params_of(self, params: PyTree, index: Any = 0) -> PyTree:
        """One series' parameters, as the model takes them."""
        is_panel = isinstance(self.data, Stacked)
        return convert.as_params(self.data.params_of(params, index) if is_panel else params)

    def series(self, params: PyTree, index: Any = 0) -> tuple[PyTree, Any, Any]:
        """One series' parameters and data, and its length if it is part of a panel."""
        params = self.params_of(params, index)
        if not isinstance(self.data, Stacked):
            return params, self.data, None
        return params, *self.data.series(self.model, params, index)

    def candidates(self) -> Candidates:
        if isinstance(self.data, Stacked):
            params, data, _ = jax.eval_shape(lambda own: own.series(own.params), self)
        else:
            params, data, _ = self.series(self.params)
        return Candidates(self.model, params, data, self.num_rows)

    def by(self, likelihood: Likelihood) -> "Objective":
        if likelihood == Kalman() and not isinstance(self.data, Stacked):
            is_diffuse = starts_diffuse(self.model, convert.as_params(self.params), self.data[1])
            likelihood = ProperKalman() if is_diffuse is False else likelihood
        return dataclasses.replace(self, likelihood=likelihood)

    def constrain(self, free: jax.Array) -> PyTree:
        return self.coordinates.constrain(free, self.params)

    def as_tree(self, free: Any) -> PyTree:
        return self.coordinates.as_tree(free, self.params)

    def value(self, key: jax.Array, params: PyTree, data: Any) -> Value:
        drafts = () if self.draft is None else (self.draft,)
        return self.likelihood.evaluate(key, self.model, params, *data, *drafts)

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
            return jax.tree.map(lambda leaf: leaf[None], self._term(key, *self.series(params)))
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
    earlier: Any = None,
) -> Objective:
    """`particles` holds the filter options. For a panel, its mesh splits the series.

    `earlier` is the state of any filter that these data must follow on from.
    """
    check_model(model := shared(model))
    if isinstance(observations, Panel):
        check_labels(observations, params)
    coordinates, params = coordinates_for(model, params, constraints)
    data: Any
    if is_panel := isinstance(observations, Panel):
        data = stack(observations, model, params, inputs)
    else:
        data = series_for(model, convert.as_params(params), observations, inputs, earlier)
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


def start_of(objective: Objective) -> np.ndarray:
    return np.asarray(objective.coordinates.unconstrain(objective.params), float)


def first_scales(objective: Objective) -> np.ndarray:
    """A guess at each free coordinate's scale: its own size, unless it is a logarithm or zero."""
    sizes, coordinates = np.abs(start_of(objective)), objective.coordinates
    scales = np.where(coordinates.is_constrained | (sizes == 0), 1.0, sizes)
    return scales * coordinates.shrinkage_by_far_bounds(objective.params)


def as_free(point: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.asarray(point, jax.dtypes.canonicalize_dtype(float))


@small_program
def _natural_slope(coordinates: Coordinates, template: PyTree, point: jax.Array) -> jax.Array:
    return jax.jacfwd(
        lambda free: flatten(coordinates.free_part(coordinates.constrain(free, template)))
    )(point)


def natural_slope(objective: Objective, point: np.ndarray) -> np.ndarray:
    """That of the components which are not fixed, as rows, in the free coordinates."""
    return np.asarray(
        _natural_slope(objective.coordinates, objective.params, as_free(point)), float
    )


def names_moved_by(objective: Objective, point: np.ndarray, flags: Any) -> tuple[str, ...]:
    """Those of the components that depend on the flagged coordinates."""
    is_moved = (natural_slope(objective, point)[:, flags] != 0).any(axis=1)
    return tuple(itertools.compress(objective.coordinates.names(objective.params), is_moved))


@small_program
def _model_params(model: Any, coordinates: Coordinates, template: PyTree, free: Any) -> PyTree:
    params = convert.as_params(coordinates.constrain(free, template))
    return params if model is None else prepared(model, params)


@small_program
def _pulled_back(
    score: Any, model: Any, coordinates: Coordinates, template: PyTree, free: Any
) -> Any:
    params = functools.partial(_model_params, model, coordinates, template)
    return jax.vjp(lambda free: float_leaves(params(free)), free)[1](score)[0]


def _arguments_at(objective: Objective, point: Any) -> tuple[Any, ...]:
    """For the two programs above, which all the models that prepare nothing can share."""
    model = None if objective.model.prepare is None else objective.model
    return model, objective.coordinates, objective.params, as_free(point)


def cost_at(objective: Objective, point: np.ndarray) -> PathCost:
    params = _model_params(*_arguments_at(objective, point))
    return laplace.continuous_cost(objective.model, params, *objective.data)


def mode_at(
    objective: Objective, point: np.ndarray, start: Solution | None
) -> tuple[PathCost, Mode]:
    """The search begins from `start` or, if that leads to no mode, from the path without noise."""
    cost = cost_at(objective, point)
    mode = most_likely_path(cost, start)
    is_lost = start is not None and np.isnan(laplace.value_at(mode))
    return cost, most_likely_path(cost) if is_lost else mode


def by_laplace(
    objective: Objective, point: np.ndarray, start: Solution | None, has_gradient: bool
) -> tuple[Any, Any, Solution]:
    """The log-likelihood, its gradient, and what to `start` from at a point nearby."""
    cost, mode = mode_at(objective, point, start)
    if np.isnan(value := laplace.value_at(mode)) or not has_gradient:
        return value, np.full(len(point), np.nan) if has_gradient else None, mode.solution
    score = laplace.score_at(cost, mode)
    gradient = _pulled_back(score, *_arguments_at(objective, point))
    return value, gradient, mode.solution


def _drafted(objective: Objective, key: jax.Array, number: Any, free: jax.Array) -> Objective:
    """So that one planner serves the value and the gradient, with any number of particles."""
    settings = objective.likelihood
    if not (objective.has_one_plan and isinstance(settings, Particles) and settings.proposal):
        return objective
    params = _model_params(*_arguments_at(objective, free))
    draft = draft_for(random.fold(key, number), objective.model, params, objective.data, settings)
    return dataclasses.replace(objective, draft=draft)


def _total(objective: Objective, key: jax.Array, number: Any, free: jax.Array) -> Any:
    terms = objective.terms(random.fold(key, number), free, True)
    return terms.log_likelihood.sum(), terms


_differentiated_filter = program(jax.value_and_grad(_total, 3, has_aux=True))


@small_program
def _differentiated_exactly(objective: Objective, key: jax.Array, number: Any, free: Any) -> Any:
    return differentiation.value_and_grad(functools.partial(_total, objective, key, number), free)


def terms_and_gradient(
    objective: Objective, key: jax.Array, number: Any, free: jax.Array
) -> tuple[Terms, jax.Array]:
    """Evaluation `number` of the stream `key`, on a minibatch if the panel has them."""
    run = _differentiated_filter if objective.likelihood.is_noisy else _differentiated_exactly
    (_, terms), gradient = run(_drafted(objective, key, number, free), key, number, free)
    return terms, gradient


@program
def _all_terms(objective: Objective, key: jax.Array, number: Any, free: jax.Array) -> Terms:
    return objective.terms(random.fold(key, number), free, False)


def sample(
    objective: Objective,
    key: jax.Array,
    number: Any,
    point: np.ndarray,
    has_gradient: bool = False,
    near: Solution | None = None,
) -> Sample:
    """`near` is a mode of the states from which Laplace's method may start."""
    free, gradient, mode = as_free(point), None, None
    with differentiating(lambda: objective.candidates().problem):
        if objective.is_stepwise_laplace:
            value, gradient, mode = by_laplace(objective, free, near, has_gradient)
            terms: Any = Terms(as_free([value]), np.zeros(1), np.zeros(1, bool))  # type: ignore[arg-type]
        elif has_gradient:
            terms, gradient = terms_and_gradient(objective, key, number, free)
        else:
            terms = _all_terms(_drafted(objective, key, number, free), key, number, free)
    gradient = None if gradient is None else np.asarray(gradient, float)
    return Sample(free.astype(float), number, jax.device_get(terms), gradient, mode)
