"""Profile likelihoods, and the intervals that they give."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jsmc import constraints as rules
from jsmc._data import convert, results
from jsmc._data.results import result, static
from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.options import options_of, refuse_unknown
from jsmc._util.trees import PyTree
from jsmc.fitting.api import fit
from jsmc.fitting.problem.coordinates import assign
from jsmc.fitting.results import FitResult, quietly
from jsmc.model import StateSpaceModel

# Each refit takes its start and its constraints from the fit that is profiled.
_SET_BY_THE_PROFILE = {"params", "constraints", "resume"}
# Monte Carlo errors of a log-likelihood, against the drop of about 2 that decides an interval.
_SMALL_ERROR, _LARGEST_SOUND_ERROR = 0.4, 1.5


@result
class ProfileResult:
    """The log-likelihood maximised over the other parameters, at each of K values of one.

    Attributes:
        name: The parameter's name.
        values: ``(K,)``: the values at which it was held.
        log_likelihood: ``(K,)``: the maximum at each.
        log_likelihood_error: ``(K,)``: the Monte Carlo error of each.
        converged: ``(K,)``: whether each of those fits converged.
        grid: A finer vector of values, over the same range.
        smoothed: A curve through the maxima, on `grid`.
        level: The interval's confidence level.
        interval: ``(low, high)``; widened for the Monte Carlo error. An end is NaN if it lies
            beyond `values`, or the filter is too noisy to place it.
        method: Which likelihood was maximised. Empty in results of the first release.
    """

    name: str = static()
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    converged: np.ndarray
    grid: np.ndarray
    smoothed: np.ndarray
    level: float = static()
    interval: tuple[float, float]
    method: str = static("")

    def to_dataframe(self) -> Any:
        """One row for each of `values`."""
        fields = {
            n: getattr(self, n) for n in ("log_likelihood", "log_likelihood_error", "converged")
        }
        return results.dataframe(self.values, len(self.values), **fields).rename_axis(self.name)


def position_of(params: PyTree, name: Any) -> int:
    path: Any = True
    for step in reversed(name if isinstance(name, tuple) else (name,)):
        path = {step: path}
    positions = np.flatnonzero(assign(params, path, "name", False))
    if len(positions) != 1 or np.ndim(jax.tree.leaves(params)[positions[0]]):
        raise ValueError(
            f"name must pick one scalar of params, but {name!r} holds several numbers."
        )
    return int(positions[0])


def _default_values(fitted: FitResult, position: int, rule: Any, name: str) -> np.ndarray:
    trees = fitted.confidence_intervals(0.997)
    ends = [
        rule.unconstrain(jax.tree.leaves(convert.hide_static(tree))[position]) for tree in trees
    ]
    if not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ValueError(f"The fit has no standard error for {name}, so give values to profile at.")
    return np.asarray(rule.constrain(jnp.linspace(ends[0], ends[1], 11)), float)


def _smoothed(
    points: np.ndarray, heights: np.ndarray, errors: np.ndarray, fine: np.ndarray
) -> tuple[np.ndarray, float]:
    """A curve through a profile, and the factor by which its noise must deepen the cutoff.

    That is one plus the Monte Carlo variance of the curve's peak over the statistical one (Ionides,
    Breto, Park, Smith and King 2017). It includes the scatter of the searches.
    """
    if not errors.any():
        return scipy.interpolate.CubicSpline(points, heights)(fine), 1.0
    # Noise and misfit both grow away from the top, where the interval is decided.
    weights = 1 / (np.median(errors) + 0.01 + 0.03 * (heights.max() - heights))
    degree, center, width = min(4, len(points) - 3), points.mean(), np.ptp(points)
    terms, covariance = np.polyfit((points - center) / width, heights, degree, w=weights, cov=True)
    curve = np.polyval(terms, (fine - center) / width)
    # The curvature is that over the top of the curve, as a ridge has none at its peak.
    top = (fine[curve >= curve.max() - 2] - center) / width
    low, high = np.vander([top[0], top[-1]], degree + 1)
    slope_variance = (high - low) @ covariance @ (high - low) / max(np.ptp(top), 1e-3) ** 2
    return curve, 1 + slope_variance * np.ptp(top) ** 2 / 16


def profile_likelihood(
    key: jax.Array,
    model: StateSpaceModel,
    fitted: FitResult,
    observations: PyTree,
    *,
    name: Any,
    values: Sequence[float] | None = None,
    level: float = 0.95,
    method: Callable[..., FitResult] = fit,
    **fit_options: Any,
) -> ProfileResult:
    """Find a confidence interval for one parameter, by maximising over the others.

    The model is refitted with that parameter held at each of `values`, under the constraints of
    `fitted`.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        fitted: A fit of this model to these observations.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        name: The parameter's key in `params`, or a tuple of keys for a nested one.
        values: At least 5 values. By default there are 11, over three standard errors each way.
        level: The confidence of the interval. The default is 0.95.
        method: `fit` or `iterated_filtering`.
        fit_options: For `method`, such as `inputs` and `likelihood`.

    Returns:
        A `ProfileResult`. A warning says if an end of its interval could not be placed.

    References:
        Ionides, Breto, Park, Smith and King (2017), for the interval's allowance for Monte Carlo
        error.
    """
    checks.function(method, "method", "such as jsmc.fit")
    if inspect.getfullargspec(inspect.unwrap(method)).varkw is None:
        known = options_of(profile_likelihood) | options_of(method) - _SET_BY_THE_PROFILE
        refuse_unknown("profile_likelihood", fit_options, known)
    if not isinstance(fitted, FitResult):
        raise TypeError(f"fitted must be what fit returned, but is a {type(fitted).__name__}.")
    level, key = checks.number_between(level, "level", 0, 1), random.as_key(key)
    params = convert.hide_static(fitted.params)
    position, label = position_of(params, name), name if isinstance(name, str) else str(name)
    (leaves, structure), held = jax.tree.flatten(params), list(fitted.coordinates.constraints)
    rule, held[position] = held[position], rules.fixed
    points = (
        _default_values(fitted, position, rule, label)
        if values is None
        else np.unique(values).astype(float)
    )
    free = np.asarray(rule.unconstrain(points), float)
    if len(points) < 5 or not np.isfinite(free).all():
        raise ValueError(
            f"values must be at least 5 distinct numbers inside the constraint, {rule}."
        )

    def refit(number: int, start: list[Any]) -> FitResult:
        start = [points[number] if k == position else leaf for k, leaf in enumerate(start)]
        return method(
            random.fold(key, number),
            model,
            convert.reveal_static(structure.unflatten(start)),
            observations,
            constraints=structure.unflatten(held),
            **fit_options,
        )

    # Each fit starts from its neighbour's, working outwards from the maximum.
    fits: dict[int, FitResult] = {}
    middle = int(np.searchsorted(points, leaves[position]))
    for side in (range(middle, len(points)), range(middle - 1, -1, -1)):
        start = leaves
        for number in side:
            with quietly():
                fits[number] = refit(number, start)
            start = jax.tree.leaves(convert.hide_static(fits[number].params))
    heights, errors, converged = (
        np.array([getattr(fits[number], field) for number in range(len(points))])
        for field in ("log_likelihood", "log_likelihood_error", "converged")
    )
    usable = np.isfinite(heights) & np.isfinite(errors)
    if usable.sum() < 5:
        raise ValueError(
            "Fewer than 5 values gave a finite likelihood. Choose values nearer the fit."
        )
    # A log-likelihood with a large error is also far too low, and would drag the curve down.
    is_sound = usable & (errors <= max(_LARGEST_SOUND_ERROR, 2 * np.median(errors[usable])))
    is_dropped = usable & ~is_sound
    usable = is_sound if is_sound.sum() >= 5 else usable
    fine = np.linspace(free[usable][0], free[usable][-1], 1001)
    smoothed, inflation = _smoothed(free[usable], heights[usable], errors[usable], fine)
    grid, quantile = np.asarray(rule.constrain(fine), float), scipy.special.ndtri(0.5 + level / 2)
    cutoff = smoothed.max() - inflation * quantile**2 / 2
    inside = smoothed >= cutoff
    # Whether each value is known to lie outside the interval, if the curve says that it does.
    is_telling = (errors < _SMALL_ERROR) | (heights + 2 * errors < cutoff)
    ends, notes = [], []
    for end, is_beyond in ((0, free < fine[inside][0]), (-1, free > fine[inside][-1])):
        is_placed = not inside[end] and (is_beyond & is_telling).any()
        ends.append(float(grid[inside][end]) if is_placed else np.nan)
        if not is_placed and (not inside[end] or (is_beyond & is_dropped).any()):
            notes.append(
                f"The filter is too noisy to place an end of the interval for {label}, so that end "
                "is NaN. Use more particles."
            )
        elif not is_placed:
            notes.append(
                f"The interval for {label} reaches beyond the profiled values, so that end is NaN. "
                "Give values= a wider range."
            )
    if doubtful := [n for n in sorted(fits) if not fits[n].converged or fits[n].num_skipped]:
        listed = ", ".join(f"{points[number]:.4g}" for number in doubtful)
        notes.append(
            f"The fits at {label} = {listed} need attention, as the profile may be too low there. "
            f"The first says: {fits[doubtful[0]].message}"
        )
    elif errors[usable].max() > _LARGEST_SOUND_ERROR:
        notes.append("The filter is so noisy that the profile is rough. Use more particles.")
    if notes:
        checks.warn(" ".join(dict.fromkeys(notes)))
    return ProfileResult(
        name=label,
        values=points,
        log_likelihood=heights,
        log_likelihood_error=errors,
        converged=converged,
        grid=grid,
        smoothed=smoothed,
        level=level,
        interval=(ends[0], ends[1]),
        method=fits[int(np.nanargmax(heights))].method,
    )
