"""The ensemble Kalman filter."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._data import convert, results
from jsmc._fast import linalg, random, thresholds
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.angles import component_mask, nearest, wrapped_where
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, flatten
from jsmc.distributions.base import UnsupportedError
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.filtering.advice import known_cause
from jsmc.filtering.prediction import summarized
from jsmc.filtering.settings import checked_levels
from jsmc.model import (
    StateSpaceModel,
    check_model,
    needed_by,
    observation_angles,
    observation_law,
    state_angles,
)
from jsmc.past import series_for
from jsmc.preparation import prepared, with_zero_if_failed
from jsmc.smc.weights import first_true, unrolled
from jsmc.spatial import analysis, cloud
from jsmc.spatial.analysis import View
from jsmc.spatial.localization import Localization, neighborhoods
from jsmc.spatial.results import EnsembleResult

_MOST_REFLECTED = 16
# Prediction errors with this many times the variance that was predicted show a filter that is lost.
_LOST_RATIO = 2.0


def _whitened(
    model: StateSpaceModel, params: PyTree, members: PyTree, y: jax.Array, u: PyTree, is_local: bool
) -> tuple[View, jax.Array]:
    """The view, with zeros where `y` is missing, and the log-determinant of the noise's root."""

    def of_each(method: str) -> jax.Array:
        def of_member(x: PyTree) -> jax.Array:
            found = getattr(observation_law(model, params, x, u), method)()
            return found if method == "covariance" else flatten(found)  # type: ignore[no-any-return]

        return jax.vmap(of_member)(members).astype(float)

    remedy = "Give it independent components from jsmc.distributions, or drop localization."
    with needed_by("The ensemble Kalman filter", "model.observation", remedy * is_local):
        missing, centers = jnp.isnan(y), of_each("center")
        if angles := observation_angles(model, params, trees.row(members, 0), u):
            seen = observation_law(model, params, trees.row(members, 0), u).template()
            cut = unrolled(trees.unflattener(seen)(centers), jnp.ones(len(centers)), angles)
            centers = jax.vmap(flatten)(cut)
            y = nearest(component_mask(angles, seen), y, centers.mean(axis=0))
        mean = centers.mean(axis=0)
        rows = jnp.vstack([(centers - mean) / (len(centers) - 1) ** 0.5, y - mean])
        rows = jnp.where(missing, 0, rows)
        try:
            scales = jnp.sqrt(jnp.where(missing, 1, of_each("variances").mean(axis=0)))
            rows /= scales
        except UnsupportedError:
            if is_local:
                raise
            root = jnp.linalg.cholesky(linalg.without(of_each("covariance").mean(axis=0), missing))
            rows = jax.scipy.linalg.solve_triangular(root, rows.T, lower=True).T
            scales = jnp.diagonal(root)
    return View(rows[:-1], rows[-1], None), jnp.log(scales).sum()


def _local_changes(view: View, deviations: jax.Array, localization: Localization) -> Any:
    """Each component by its own neighbours (Hunt, Kostelich and Szunyogh 2007)."""

    def of_component(entry: Any) -> tuple[jax.Array, jax.Array]:
        neighbors, weights, own = entry
        near = jax.tree.map(lambda leaf: leaf[..., neighbors] * jnp.sqrt(weights), view)
        return analysis.changes(near, own[:, None])[:, 0], analysis.is_imprecise(near.spread)

    rows = *neighborhoods(localization, deviations.shape[1], len(view.innovation)), deviations.T
    batch_size = max(thresholds.MOST_LOCAL_ENTRIES // (len(deviations) * rows[0].shape[1]), 1)
    moves, is_imprecise = lax.map(of_component, rows, batch_size=min(batch_size, len(rows[0])))
    return moves.T, is_imprecise.any()


def _no_wider(moved: jax.Array, before: jax.Array, inflation: jax.Array) -> jax.Array:
    """Undo the inflation that left a component wider than it was, as no observation can.

    It would otherwise grow without limit in whatever the observations do not reach.
    """
    old, new = before.var(axis=0), moved.var(axis=0)
    is_wider = new > old
    ratio = jnp.where(is_wider, old, 1) / jnp.where(is_wider, new, 1)
    shrinkage = 1 - jnp.sqrt(jnp.maximum(ratio, inflation**-2.0))
    return moved - shrinkage * (moved - moved.mean(axis=0))


def _mixed(key: jax.Array, states: jax.Array) -> jax.Array:
    """A random reflection, which keeps the mean and covariance. Without it a few members stray."""
    shape = len(states), min(len(states) // 2, _MOST_REFLECTED)
    directions = random.normal(key, shape)
    basis = jnp.linalg.qr(directions - directions.mean(axis=0))[0]
    return states - 2 * linalg.matmul(basis, linalg.matmul(basis.T, states - states.mean(axis=0)))


@functools.partial(program, static_argnames=("count", "perturbed", "levels"))
def _filter(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    data: Any,
    inflation: jax.Array,
    localization: Localization | None,
    count: int,
    perturbed: bool,
    levels: Any,
) -> EnsembleResult:
    def update(key: jax.Array, step: jax.Array, members: PyTree, y: PyTree, u: PyTree) -> Any:
        if not all(map(trees.is_float, jax.tree.leaves(members))):
            raise ValueError(
                "The ensemble Kalman filter needs a state of floats. Use block_particle_filter."
            )
        angles = state_angles(model, params, trees.row(members, 0), u)
        mask = component_mask(angles, trees.row(members, 0))
        members = unrolled(members, jnp.ones(count), angles)
        unflatten, y = trees.unflattener(trees.row(members, 0)), flatten(y).astype(float)
        states, num_seen = (
            jax.vmap(flatten)(members).astype(float),
            jnp.sum(~jnp.isnan(y), dtype=float),
        )

        def tree_of(states: jax.Array) -> PyTree:
            return trees.cast_like(unflatten(states), members)

        def observed() -> tuple[jax.Array, ...]:
            mean = states.mean(axis=0)
            factor = jnp.where(step == 0, 1, inflation)
            deviations = (states - mean) * factor
            view, log_scale = _whitened(
                model, params, tree_of(mean + deviations), y, u, localization is not None
            )
            if perturbed:
                noise = random.normal(key, view.spread.shape)
                view = view._replace(perturbations=noise - noise.mean(axis=0))
            variances = 1 + jnp.sum(view.spread**2, axis=0)
            squares = jnp.sum(view.innovation**2 / variances)
            if localization is None:
                moves = analysis.changes(view, deviations)
                is_imprecise, increment = (
                    analysis.is_imprecise(view.spread),
                    analysis.log_density(view, num_seen),
                )
            else:
                moves, is_imprecise = _local_changes(view, deviations, localization)
                increment = -(squares + jnp.log(variances).sum() + num_seen * LOG_TWO_PI) / 2
            moved = _no_wider(mean + deviations + moves, states, factor)
            return (
                moved if perturbed else _mixed(key, moved),
                increment - log_scale,
                squares / num_seen,
                is_imprecise,
            )

        nothing = states, jnp.zeros(()), jnp.full((), jnp.nan, float), jnp.asarray(False)
        states, increment, *report = lax.cond(num_seen > 0, observed, lambda: nothing)
        states = wrapped_where(mask, states)
        summaries = summarized(tree_of(states), jnp.ones(count), levels, angles)
        unbiased = jax.tree.map(lambda leaf: leaf * count / (count - 1), summaries.variance)
        return tree_of(states), increment, dataclasses.replace(summaries, variance=unbiased), report

    fields, (ratios, is_imprecise) = cloud.run(key, model, params, data, count, update)
    kind = "local " * (localization is not None) + ("stochastic" if perturbed else "square-root")
    return EnsembleResult(
        method=f"the {kind} ensemble Kalman filter, which is approximate",
        quantile_levels=levels,
        innovation_ratio=ratios,
        imprecise_step=first_true(is_imprecise),
        **fields,
    )


def _warn(outcome: EnsembleResult, width: int, known: Callable[[], str]) -> None:
    if trees.is_traced(outcome):
        return
    cause = " The ensemble Kalman filter also needs every observation to have some noise."
    checks.warn_of_failure(outcome.impossible_step, outcome.nan_step, cause, known)
    if (step := int(outcome.imprecise_step)) >= 0:
        checks.warn(
            f"At step {step} the ensemble is so much wider than the observation's noise that "
            "rounding may have spoilt the update. Narrow the initial law, or use float64."
        )
    ratios = np.asarray(outcome.innovation_ratio)
    late = ratios[len(ratios) // 2 :]
    late = late[~np.isnan(late)]
    if len(late) and late.mean() > _LOST_RATIO + 10 / np.sqrt(len(late) * width):
        checks.warn(
            f"In the second half of the series, the prediction errors have {late.mean():.1f} times "
            "the variance that the ensemble expects. It has lost the state, or the model is wrong. "
            "Raise inflation or num_particles, or give localization."
        )


@entry_point
def ensemble_kalman_filter(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_particles: int,
    inputs: PyTree = None,
    inflation: float = 1.0,
    perturbed: bool = False,
    localization: Localization | None = None,
    quantiles: Sequence[float] | None = None,
) -> EnsembleResult:
    """An approximate filter for a large state, which moves its particles instead of weighting them.

    It uses only the mean and the variance of the observation's law, and updates as if the cloud
    were Gaussian. So it tends to the exact filter only for a linear-Gaussian model. The transition
    may be deterministic. The log-likelihood can be differentiated, by `inflation` too.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel` whose state is made of floats.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The ensemble's members; at least 2.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        inflation: What the members' deviations from their mean are multiplied by before each update
            after step 0. A small ensemble needs from about 1.01 to 1.1. No component keeps more of
            it than the update takes away. The default is 1.0.
        perturbed: Whether each member sees the observation with noise of its own. By default, the
            update is the symmetric square root.
        localization: A `Localization`. The observation's components must then be independent, and
            the log-likelihood ignores the correlations between their prediction errors.
        quantiles: The levels of the quantiles to report, such as ``(0.05, 0.95)``, or None.

    Returns:
        An `EnsembleResult`. A warning says if the errors are far larger than the ensemble expects.

    Raises:
        TypeError: If the observation's law has no mean or no variance.

    References:
        Evensen (1994); Hunt, Kostelich and Szunyogh (2007).

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> found = jsmc.ensemble_kalman_filter(key, model, 38.0, flows, num_particles=20)
        >>> print(found.mean.shape, found.particles.shape)
        (100,) (20,)
    """
    check_model(model)
    count = checks.positive_integer(num_particles, "num_particles", minimum=2)
    if not trees.is_traced(inflation):
        inflation = checks.number_between(inflation, "inflation", 1, 1e3)
    if not isinstance(localization, Localization | None):
        raise TypeError("localization must be None, or jsmc.Localization(positions, radius=...).")
    params = prepared(model, convert.as_params(params))
    data = series_for(model, params, observations, inputs)
    options = inflation, localization, count, bool(perturbed), checked_levels(quantiles)
    outcome = with_zero_if_failed(
        params, _filter(random.as_key(key), model, params, data, *options)
    )
    _warn(
        outcome,
        trees.size(data[0]) // trees.num_rows(data[0]),
        lambda: known_cause(model, params, data[1]),
    )
    return results.with_index(outcome, observations)  # type: ignore[no-any-return]
