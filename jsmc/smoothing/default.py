"""Which filters `smooth` runs when none is named."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data.convert import Static
from jsmc._fast import threads
from jsmc._util import caches, trees
from jsmc._util.trees import PyTree, is_traced
from jsmc.filtering.prediction import path_summaries
from jsmc.filtering.results import (
    is_collapsed,
)
from jsmc.filtering.settings import Settings
from jsmc.likelihoods.choice import Candidates, has_derivatives, is_lost
from jsmc.model import StateSpaceModel, state_angles, state_template
from jsmc.planning.cost import Form
from jsmc.proposals import Twisted
from jsmc.smoothing.backward import has_density
from jsmc.smoothing.results import Doubts, SmoothResult, has_merged

# Filters are pooled until their paths pass through about so many particles at every step.
_ENOUGH_PARTICLES, _MOST_FILTERS = 150, 64


class Run(NamedTuple):
    outcome: SmoothResult
    doubts: Doubts
    settings: Settings

    @property
    def collapsed(self) -> np.ndarray:
        return np.asarray(is_collapsed(self.doubts.least_ess, self.settings.num_particles))

    @property
    def faults(self) -> tuple[float, float]:
        """Their number, and then how thin the paths are. Less is better."""
        if not np.isfinite(self.outcome.log_likelihood):
            return np.inf, 0
        count = self.collapsed.sum() + bool(self.outcome.merged) + bool(self.doubts.is_stuck)
        return count, -np.min(self.outcome.distinct_ess)  # type: ignore[arg-type]


def _can_twist(candidates: Candidates, is_cheaply: bool) -> bool:
    # A twist may take a lasting shift for a run of outliers, and nothing here would show it.
    return (
        candidates.can_plan(is_cheaply)
        and not cast(Form, candidates.form).has_heavy_tails
        and has_derivatives(*candidates.problem)
    )


def _by_the_better_filter(
    run: Callable[[Settings], Run], count: int, has_method: bool, candidates: Candidates
) -> Run:
    """Without a density the paths are a genealogy, which a twisted filter seldom thins."""
    twisted = Settings(count, proposal=Twisted())
    if candidates.starts_flat:
        return run(twisted)
    if not has_method and not has_density_in(*candidates.problem) and _can_twist(candidates, True):
        return run(twisted)
    first = run(Settings(count))
    if has_method or is_traced(first.doubts) or not 0 < first.faults[0] < np.inf:
        return first
    if not _can_twist(candidates, not is_lost(0, first.collapsed.mean())):
        return first
    return min(first, run(twisted), key=lambda each: each.faults)


def has_density_in(model: StateSpaceModel, params: PyTree, data: PyTree) -> bool:
    """`has_density`, traced once for each model."""
    return bool(_density_known.eval_shape(model, params, data[1]).value)


@caches.jit
def _density_known(model: StateSpaceModel, params: PyTree, inputs: PyTree) -> Static:
    return Static(has_density(model, params, trees.row(inputs, 0)))


def _pooled(first: Run, again: Callable[[int], Run], candidates: Candidates) -> Run:
    """Paths from each of several filters, as independent ones merge into different ancestors.

    The filters count alike. Weights by their likelihoods would soon leave only one, and a state's
    law is biased far less than the likelihood is.
    """
    outcome, num_paths = first.outcome, trees.num_rows(first.outcome.paths)
    needed = math.ceil(_ENOUGH_PARTICLES / np.min(outcome.distinct_ess))  # type: ignore[arg-type]
    count = min(max(needed, 2), _MOST_FILTERS, num_paths)
    shares = np.diff(np.arange(count + 1) * num_paths // count)

    def part(number: int) -> Any:
        own = (again(number) if number else first).outcome
        paths = trees.row(jax.device_get(own.paths), slice(shares[number]))
        return paths, own.distinct_ess, own.log_likelihood

    paths, sizes, values = zip(*threads.repeated(part, count), strict=True)
    if not np.isfinite(values).all():
        return first
    paths = jax.tree.map(lambda *leaves: jnp.asarray(np.concatenate(leaves)), *paths)
    # The chance that two of one filter's paths meet, and then that two of all the paths do.
    meeting = np.maximum(1 / np.array(sizes) - 1 / num_paths, 0) + 1 / shares[:, None]
    distinct_ess = jnp.asarray(num_paths**2 / (shares**2 @ np.minimum(meeting, 1)), float)
    model, params, u = candidates.model, candidates.params, trees.row(candidates.data[1], 0)
    angles = state_angles(model, params, template := state_template(model, params, u), u)
    outcome = dataclasses.replace(
        outcome,
        paths=paths,
        distinct_ess=distinct_ess,
        merged=has_merged(distinct_ess, num_paths, trees.size(template)),
        **vars(path_summaries(paths, outcome.quantile_levels, angles)),
    )
    doubts = first.doubts._replace(lacks_density=False, is_stuck=False)
    return Run(outcome, first.doubts if outcome.merged else doubts, first.settings)


def by_default(
    run: Callable[..., Run], count: int, has_method: bool, candidates: Candidates
) -> Run:
    """``run(settings, number=0)`` smooths by that one of several independent filters."""
    found = _by_the_better_filter(run, count, has_method, candidates)
    if has_method or is_traced(found.doubts) or not found.outcome.merged:
        return found
    return (
        _pooled(found, functools.partial(run, found.settings), candidates)
        if found.faults[0] < np.inf
        else found
    )
