"""Which likelihood a fit maximises when none is named, and where that search starts."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jsmc._fast import random, thresholds
from jsmc._util import convert, trees
from jsmc.fitting import objective as objectives
from jsmc.fitting import resuming
from jsmc.fitting.curvature import Survey
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.panel import Stacked
from jsmc.fitting.runs import Run
from jsmc.gaussian.paths import Landscape
from jsmc.likelihoods import Kalman, Laplace, Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import state_template
from jsmc.proposals import Twisted

# What a method raises of a model that it cannot serve. A fault in the model itself is raised again
# by the bootstrap filter, which is tried last.
_REFUSALS = (TypeError, ValueError, NotImplementedError)
_FEW_PARTICLES, _NUM_PILOTS, _PILOT_STREAM = 250, 8, 2**32 - 2
# With this standard deviation of the log-likelihood, a filter has nothing left to gain.
_PRECISE = 0.25
# A twisted filter takes a few times as long as the bootstrap's, so it must gain as much.
_LEAST_VARIANCE_RATIO = 4.0
# The first probes about a start lie this many of its standard errors away.
_FIRST_WIDTH = 0.3


class _Pilot(NamedTuple):
    """The mean and the standard deviation of a few log-likelihoods."""

    mean: float
    spread: float

    def is_below(self, other: "_Pilot") -> bool:
        error = np.hypot(self.spread, other.spread) / np.sqrt(_NUM_PILOTS)
        return self.mean < other.mean - (2 * error if np.isfinite(error) else 0)


def _pilot(run: Run, likelihood: Likelihood, point: np.ndarray) -> _Pilot:
    """It takes gradients too, so that the search has nothing more to compile."""
    objective, key = run.objective.by(likelihood), random.fold(run.key, _PILOT_STREAM)
    values = np.array(
        [
            objectives.terms_beside_gradient(objective, key, np.uint32(k), as_free(point))[0].sum()
            for k in range(_NUM_PILOTS)
        ],
        float,
    )
    if not np.isfinite(values).all():
        return _Pilot(-np.inf, np.inf)
    return _Pilot(values.mean(), values.std(ddof=1))


def _first_reply(run: Run, likelihood: Likelihood) -> tuple[bool, bool] | None:
    """Whether the value and the gradient at the start are finite; None if they are refused."""
    objective, point = run.objective.by(likelihood), as_free(run.search.best)
    try:
        value, gradient = objectives.value_and_gradient(objective, run.key, np.uint32(0), point)
    except _REFUSALS:
        return None
    return bool(np.isfinite(value)), bool(np.isfinite(gradient).all())


def _can_plan(objective: Objective) -> bool:
    """Whether the model's draws are functions of normals, and not too many."""
    data, num_series = objective.data, 1
    if isinstance(data, Stacked):
        data, num_series = trees.row((data.observations, data.inputs), 0), data.batch_size
    params = convert.as_params(objective.params)
    if isinstance(objective.data, Stacked):
        params = objective.data.params_of(params, jax.numpy.int32(0))
    template = state_template(objective.model, params, trees.row(data[1], 0))
    try:
        num_normals = Landscape(objective.model, template, params, *data, "fit").noise_size
    except _REFUSALS:
        return False
    side, num_steps = trees.size(template), num_series * trees.num_rows(data)
    return num_steps * (side**3 + (side + num_normals) ** 2) <= thresholds.LARGEST_DEFAULT_PLAN


@dataclasses.dataclass(frozen=True)
class Choice:
    """What the user has left open.

    Attributes:
        particles: The filter options, none of which names a method.
        needs_particles: Whether any was given, which rules out the Kalman filter.
        has_count: Whether the number of particles was.
    """

    particles: Particles
    needs_particles: bool
    has_count: bool

    @classmethod
    def left_by(cls, likelihood: Likelihood, is_named: bool, has_count: bool) -> "Choice | None":
        if not isinstance(likelihood, Particles) or likelihood.quasi_random:
            return None
        if likelihood.proposal or likelihood.lookahead or likelihood.gradient:
            return None
        has_count |= is_named
        return cls(likelihood, has_count or likelihood != Particles(), has_count)

    def _named(self, name: str) -> Likelihood:
        """The candidate that a stored search knows by `name`."""
        if name == "kalman" and not self.needs_particles:
            return Kalman()
        if name == "few twisted" and not self.has_count and self.particles.mesh is None:
            return dataclasses.replace(self._twisted, num_particles=_FEW_PARTICLES)
        return self._twisted if "twisted" in name else self.particles

    @property
    def _twisted(self) -> Particles:
        return dataclasses.replace(self.particles, proposal=Twisted())

    def _give(self, runs: list[Run], name: str) -> None:
        for run in runs:
            run.objective, run.search.chosen = run.objective.by(self._named(name)), name

    def goes_on(self, run: Run) -> bool:
        """Give a resumed run its earlier choice, if that still gives the same numbers."""
        earlier = run.objective.by(self._named(run.search.chosen))
        try:
            is_same = resuming.has_same_likelihood(run.key, earlier, run.search)
        except _REFUSALS:
            return False
        if is_same:
            run.objective = earlier
        return is_same

    def make(self, runs: list[Run], search: Callable[[], None] | None) -> None:
        """Give the runs their likelihood.

        `search` drives them to a maximum of another, to start from. None keeps their starts.
        """
        kalman = _first_reply(runs[0], Kalman()) if search or not self.needs_particles else None
        # A value that is not finite is the model's fault, and no filter would mend it.
        if not self.needs_particles and kalman not in (None, (True, False)):
            return self._give(runs, "kalman")
        if not _can_plan(runs[0].objective):
            return self._give(runs, "bootstrap")
        starts = [run.search.best for run in runs]
        rough = Kalman() if kalman == (True, True) else Laplace()
        if search and any(_first_reply(run, rough) == (True, True) for run in runs):
            for run in runs:
                run.objective, run.prelude = run.objective.by(rough), f", from the fit by {rough}"
            try:
                search()
            finally:
                # Even after Ctrl-C, no approximation may pass for the likelihood.
                self._give(runs, "bootstrap")
                for run in runs:
                    run.search.forget_likelihood()
                    run.ending = "limit"
        # An estimate on a plateau would leave a noisy search no slope to follow.
        ends = [run.search.best + (0 if run.peak is None else run.peak.margins) for run in runs]
        first = next((k for k, run in enumerate(runs) if run.peak is not None), 0)
        self._give(runs, self._best_filter(runs[first], ends[first]))
        for run, start, end in zip(runs, starts, ends, strict=True):
            if run.prelude:
                _hand_over(run, start, end)

    def _best_filter(self, run: Run, point: np.ndarray) -> str:
        name = "twisted" if run.peak is None else "few twisted"
        try:
            twisted = _pilot(run, self._named(name), point)
        except _REFUSALS:
            return "bootstrap"
        if twisted.spread <= _PRECISE:
            return name
        blind = _pilot(run, self.particles, point)
        share = self._named(name).num_particles / self.particles.num_particles  # type: ignore[attr-defined]
        is_quieter = _LEAST_VARIANCE_RATIO * share * twisted.spread**2 < blind.spread**2
        pays = blind.is_below(twisted) or (is_quieter and not twisted.is_below(blind))
        return "twisted" if pays else "bootstrap"


def _hand_over(run: Run, start: np.ndarray, end: np.ndarray) -> None:
    """Go on by particles from the `end` of a rough fit, unless they prefer its `start`."""
    search, likelihood = run.search, run.objective.likelihood
    is_misled = _pilot(run, likelihood, end).is_below(_pilot(run, likelihood, start))
    search.point = search.estimate = start if is_misled else end
    if is_misled:
        run.prelude = ""
    elif run.peak is not None and not run.peak.is_unknown.any():
        search.survey = Survey(_FIRST_WIDTH * run.peak.axes, search.is_constrained)
