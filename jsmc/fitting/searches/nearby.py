"""Twisted filters at one point, which also tell the likelihood at points nearby."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._fast import random
from jsmc._fast.programs import filled
from jsmc.fitting.problem.objective import Objective, Terms, cost_at, mode_at
from jsmc.planning import laplace, pilots
from jsmc.planning.averaging import best_gaussian
from jsmc.planning.cost import PathCost
from jsmc.planning.passes import Plan, Solution, solve, unsolved
from jsmc.planning.refinement import Mode


def compile_filters(objective: Objective, key: jax.Array, point: np.ndarray, count: int) -> None:
    """Run their programs on a stand-in, as another core may do during Laplace's fit."""
    cost = cost_at(objective, point)
    blank = unsolved(*cost.sizes)
    pilots.trial(key, cost, blank.plan, np.uint32(0), filled(0), (cost.params, blank.plan), count)
    best_gaussian(cost, blank, most_passes=0)
    random.fold(key, 0)


def _plan_at(mode: Mode, averaging: tuple[np.ndarray, np.ndarray]) -> Plan:
    """Averaging changes the observations' terms alike at all points nearby."""
    terms, (slope, curvature) = mode.expansion, averaging
    slope, curvature = slope + np.asarray(terms.slope), curvature + np.asarray(terms.curvature)
    return solve(mode.path, terms._replace(slope=slope, curvature=curvature)).plan


class NearbyFilters(NamedTuple):
    """Numbered filters of the stream `key`.

    Attributes:
        share: That of their draws which ignore the plan.
        is_safe: Whether their plan needs no pilots.
        averaging: What it adds to the slope and the curvature of the terms at the `mode`.
    """

    objective: Objective
    key: jax.Array
    num_particles: int
    share: Any
    is_safe: bool
    cost: PathCost
    mode: Mode
    averaging: tuple[np.ndarray, np.ndarray]
    plan: Plan

    def trial(self, number: Any, share: Any, other: Any = None) -> pilots.Trial:
        """With twins in any case, so that one program serves."""
        other = other or (self.cost.params, self.plan)
        arguments = np.uint32(number), filled(share), other, self.num_particles
        return pilots.trial(self.key, self.cost, self.plan, *arguments)

    def terms(self, number: Any) -> Terms:
        found = self.trial(number, self.share).estimate
        columns: Any = found.log_likelihood, found.collapsed_share, False
        return Terms(*(np.asarray(column)[None] for column in columns))  # type: ignore[arg-type]

    def corrections(self, point: np.ndarray, numbers: Any) -> np.ndarray:
        """The log-likelihood at `point` less Laplace's, by each numbered filter."""
        cost, mode = mode_at(self.objective, point, self.mode.solution)
        other = cost.params, _plan_at(mode, self.averaging)
        found = jax.device_get([self.trial(number, self.share, other) for number in numbers])
        values = [float(one.estimate.log_likelihood) + float(one.log_ratio) for one in found]
        return np.array(values) - laplace.value_at(mode)

    def moved(self, point: np.ndarray) -> "NearbyFilters":
        return filters_at(
            self.objective, self.key, point, self.mode.solution, self.num_particles, self.share
        )


def filters_at(
    objective: Objective,
    key: jax.Array,
    point: np.ndarray,
    start: Solution | None,
    count: int,
    share: Any = 0,
) -> NearbyFilters:
    """Planned from the mode that `start` leads to."""
    cost, mode = mode_at(objective, point, start)
    found = best_gaussian(cost, mode.solution)
    # An outlier gives its state a second mode, which a few pilots seldom find.
    share = share if found.is_stable else max(share, pilots.UNSTEERED_SHARE)
    own, states, terms = jax.device_get((mode.expansion, mode.path.states, found.terms))
    shift = np.einsum("tij,tj->ti", terms.curvature, states - terms.about.path.states)
    averaging = terms.slope + shift - own.slope, terms.curvature - own.curvature
    is_safe, plan = bool(found.is_safe(cost)), _plan_at(mode, averaging)
    return NearbyFilters(objective, key, count, share, is_safe, cost, mode, averaging, plan)
