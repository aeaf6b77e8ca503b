"""Twisted filters at one point, which also tell the likelihood at points nearby."""

from typing import Any

import jax
import numpy as np

from jsmc._fast import random
from jsmc._fast.programs import filled
from jsmc.fitting.objective import Objective, Terms, cost_at, mode_at
from jsmc.planning import laplace, pilots
from jsmc.planning.averaging import best_gaussian
from jsmc.planning.passes import Plan, Solution, solve, unsolved
from jsmc.planning.refinement import Mode


def compile_filters(objective: Objective, key: jax.Array, point: np.ndarray, count: int) -> None:
    """Run their programs on a stand-in, as another core may do during Laplace's fit."""
    cost = cost_at(objective, point)
    blank = unsolved(*cost.sizes)
    pilots.trial(key, cost, blank.plan, np.uint32(0), filled(0), (cost.params, blank.plan), count)
    best_gaussian(cost, blank, most_passes=0)
    random.fold(key, 0)


class NearbyFilters:
    """Numbered filters of the stream `key`, planned from the mode that `start` leads to.

    Attributes:
        count: Their number of particles.
        share: That of their draws which ignore the plan.
        is_safe: Whether their plan needs no pilots.
    """

    def __init__(
        self,
        objective: Objective,
        key: jax.Array,
        point: np.ndarray,
        start: Solution | None,
        count: int,
        share: Any = 0,
    ) -> None:
        self.objective, self.key, self.count = objective, key, count
        self._cost, self._mode = mode_at(objective, point, start)
        found = best_gaussian(self._cost, self._mode.solution)
        self.is_safe = bool(found.is_safe(self._cost))
        # An outlier gives its state a second mode, which a few pilots seldom find.
        self.share = share if found.is_stable else max(share, pilots.UNSTEERED_SHARE)
        own, states, found = jax.device_get(
            (self._mode.expansion, self._mode.path.states, found.terms)
        )
        shift = np.einsum("tij,tj->ti", found.curvature, states - found.about.path.states)
        self._averaging = found.slope + shift - own.slope, found.curvature - own.curvature
        self._plan = self._plan_at(self._mode)

    def moved(self, point: np.ndarray) -> "NearbyFilters":
        start = self._mode.solution
        return NearbyFilters(self.objective, self.key, point, start, self.count, self.share)

    def _plan_at(self, mode: Mode) -> Plan:
        """Averaging changes the observations' terms alike at all points nearby."""
        terms, (slope, curvature) = mode.expansion, self._averaging
        slope, curvature = slope + np.asarray(terms.slope), curvature + np.asarray(terms.curvature)
        return solve(mode.path, terms._replace(slope=slope, curvature=curvature)).plan

    def trial(self, number: Any, share: Any, other: Any = None) -> pilots.Trial:
        """With twins in any case, so that one program serves."""
        other = other or (self._cost.params, self._plan)
        arguments = np.uint32(number), filled(share), other, self.count
        return pilots.trial(self.key, self._cost, self._plan, *arguments)

    def terms(self, number: int) -> Terms:
        found = self.trial(number, self.share).estimate
        columns: Any = found.log_likelihood, found.collapsed_share, False
        return Terms(*(np.asarray(column)[None] for column in columns))  # type: ignore[arg-type]

    def corrections(self, point: np.ndarray, numbers: range) -> np.ndarray:
        """The log-likelihood at `point` less Laplace's, by each numbered filter."""
        cost, mode = mode_at(self.objective, point, self._mode.solution)
        other = cost.params, self._plan_at(mode)
        found = jax.device_get([self.trial(number, self.share, other) for number in numbers])
        values = [float(one.estimate.log_likelihood) + float(one.log_ratio) for one in found]
        return np.array(values) - laplace.value_at(mode)
