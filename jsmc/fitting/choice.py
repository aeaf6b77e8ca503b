"""Which likelihood a fit maximises when none is named, and where that search starts."""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jsmc._fast import random, threads, thresholds
from jsmc.fitting import objective as objectives
from jsmc.fitting import resuming, traits
from jsmc.fitting.budget import Budget
from jsmc.fitting.by_values import explore
from jsmc.fitting.correction import correct
from jsmc.fitting.curvature import Survey
from jsmc.fitting.nearby import compile_filters
from jsmc.fitting.objective import as_free
from jsmc.fitting.runs import Run
from jsmc.fitting.search import ROUGH_FIT
from jsmc.fitting.traits import REFUSALS
from jsmc.gradients import StopGradient
from jsmc.likelihoods import EXACT, Laplace, Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.proposals import Twisted

_FEW_PARTICLES, _SWARM_SIZE, _NUM_PILOTS, _PILOT_STREAM = 250, 2000, 8, 2**32 - 2
# Standard deviations of the log-likelihood: one at which a twist would not repay its compilation,
# one that is precise enough, one that calls for more particles, and one that is hopeless.
_NEGLIGIBLE, _PRECISE, _NOISY, _LOST = 0.1, 0.25, 1.5, 5.0
_MOST_GROWTH = 8
# A twisted filter takes a few times as long as the bootstrap's, so it must gain as much. So must a
# discount, to be worth its bias.
_LEAST_VARIANCE_RATIO = 4.0
_DISCOUNTED = StopGradient(0.97)
# The first probes about a start lie this many of its standard errors away.
_FIRST_WIDTH = 0.3
# The time that a search by the bootstrap filter's gradient needs, and by the twisted filter's: as
# many times that of the first bootstrap filter, which compiles, and of a later one.
_TIME_FOR_GRADIENT, _TIME_FOR_TWIST = (6, 1000), (15, 3000)


class _Pilot(NamedTuple):
    """The mean and the standard deviation of a few log-likelihoods."""

    mean: float
    spread: float
    collapsed_share: float = 1.0

    @property
    def is_lost(self) -> bool:
        return self.spread > _LOST or self.collapsed_share > 0.05

    def is_below(self, other: "_Pilot") -> bool:
        error = np.hypot(self.spread, other.spread) / np.sqrt(_NUM_PILOTS)
        return bool(self.mean < other.mean - (2 * error if np.isfinite(error) else 0))


def _first_reply(run: Run, likelihood: Likelihood) -> tuple[bool, bool] | None:
    """Whether the value and the gradient at the start are finite; None if they are refused."""
    objective, point = run.objective.by(likelihood), as_free(run.search.best)
    try:
        value, gradient = objectives.value_and_gradient(objective, run.key, np.uint32(0), point)
    except REFUSALS:
        return None
    return bool(np.isfinite(value)), bool(np.isfinite(gradient).all())


@dataclasses.dataclass(frozen=True)
class Choice:
    """What the user has left open.

    Attributes:
        particles: The filter options, none of which names a method.
        needs_particles: Whether any was given, which rules out an exact likelihood.
        has_count: Whether the number of particles was.
        seconds: How long each of the pilots' bootstrap filters took, with any compilation.
    """

    particles: Particles
    needs_particles: bool
    has_count: bool
    budget: Budget
    seconds: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def left_by(
        cls, likelihood: Likelihood, is_named: bool, has_count: bool, budget: Budget
    ) -> "Choice | None":
        if not isinstance(likelihood, Particles) or likelihood.quasi_random:
            return None
        if likelihood.proposal or likelihood.lookahead or likelihood.gradient:
            return None
        has_count |= is_named
        return cls(likelihood, has_count or likelihood != Particles(), has_count, budget)

    def _named(self, name: str, count: int | None = None) -> Likelihood:
        """The candidate that a stored search knows by `name`."""
        if name in EXACT and not self.needs_particles:
            return EXACT[name]
        if count is None or self.has_count or self.particles.mesh is not None:
            count = self.particles.num_particles
        return dataclasses.replace(
            self.particles,
            num_particles=count,
            proposal=Twisted() if name == "twisted" else None,
            gradient=_DISCOUNTED if name == "discounted" else None,
        )

    def _give(self, runs: list[Run], name: str, count: int | None = None) -> None:
        for run in runs:
            run.objective, run.search.chosen = (
                run.objective.by(self._named(name, count)),
                (name, count),
            )

    def goes_on(self, run: Run) -> bool:
        """Give a resumed run its earlier choice, if that still gives the same numbers."""
        earlier = run.objective.by(self._named(*run.search.chosen))
        try:
            is_same = run.search.chosen[0] != "open" and resuming.has_same_likelihood(
                run.key, earlier, run.search
            )
        except REFUSALS:
            return False
        if is_same:
            run.objective = earlier
        return is_same

    def _pilot(self, run: Run, likelihood: Likelihood, point: np.ndarray) -> _Pilot:
        objective, key = run.objective.by(likelihood), random.fold(run.key, _PILOT_STREAM)
        is_twisted = getattr(likelihood, "proposal", None) is not None

        def one(number: int) -> tuple[float, float]:
            self.budget.check()
            began = time.monotonic()
            found = objectives.all_terms(objective, key, np.uint32(number), as_free(point))
            found = jax.device_get(found)
            if not is_twisted:
                self.seconds.append(time.monotonic() - began)
            return found.log_likelihood.sum(), found.collapsed_share.mean()

        runs = threads.repeated(one, _NUM_PILOTS, objective.has_no_mesh)
        values, collapsed = np.array(list(runs), float).T
        if not np.isfinite(values).all():
            return _Pilot(-np.inf, np.inf)
        return _Pilot(values.mean(), values.std(ddof=1), collapsed.mean())

    def _has_time(self, multiples: tuple[int, int]) -> bool:
        first, later = max(self.seconds), min(self.seconds)
        return self.budget.seconds_left > multiples[0] * first + multiples[1] * later

    def make(self, runs: list[Run], search: Callable[[], None] | None) -> None:
        """Give the runs their likelihood, or a reason to use `no_gradient`.

        `search` drives them to a maximum of another, to start from. None keeps their starts.
        """
        self._give(runs, "open")
        rough: Likelihood | None = None
        name = (
            traits.exact_name_of(runs[0].objective) if search or not self.needs_particles else None
        )
        if name is not None and (reply := _first_reply(runs[0], EXACT[name])) is not None:
            # A value that is not finite is the model's fault, and no filter would mend it.
            if not self.needs_particles and reply != (True, False):
                return self._give(runs, name)
            rough = EXACT[name] if reply == (True, True) else None
        can_go_by_values = len(runs[0].start) <= thresholds.MOST_PARAMS_FOR_CURVATURE
        if jumps := traits.jumping_names(runs[0].objective):
            if search and can_go_by_values:
                return self._go_by_values(runs, f"the model may jump with {', '.join(jumps)}")
            return self._give(runs, "bootstrap")
        if search and (rough or traits.suits_laplace(runs[0].objective)):
            self.budget.announce(f"by {rough or Laplace()}")
            self._fit_roughly(runs, rough or Laplace(), search)
            if not (runs := [run for run in runs if run.correction is None]):
                return None
        self.budget.announce("choosing a filter")
        unfitted = [run for run in runs if search and run.peak is None]
        pilots = [self._pilot(run, self.particles, run.search.best) for run in unfitted]
        if unfitted and can_go_by_values and not self._has_time(_TIME_FOR_GRADIENT):
            return self._go_by_values(runs, "the time allowed was too short for one", None)
        for run, pilot in zip(unfitted, pilots, strict=True):
            if pilot.is_lost:
                explore(run, self.budget, is_final=False)
        lead = max(runs, key=lambda run: (run.peak is not None, _height(run)))
        form = traits.form_of(lead.objective)
        is_scored = (
            form is not None and form.has_discrete_draws and not lead.objective.has_minibatches
        )
        if search and is_scored and lead.information(lead.search.best) is None:
            return self._go_by_values(runs, "the scores of its counts are too noisy")
        # An estimate on a plateau would leave a noisy search no slope to follow.
        ends = [run.search.best + (0 if run.peak is None else run.peak.margins) for run in runs]
        self._give(runs, *self._best_filter(lead, ends[runs.index(lead)]))
        for run, end in zip(runs, ends, strict=True):
            if run.peak is not None:
                self._hand_over(run, end)

    def _go_by_values(self, runs: list[Run], reason: str, count: int | None = _SWARM_SIZE) -> None:
        self._give(runs, "open", count)
        for run in runs:
            run.no_gradient = reason

    def _fit_roughly(self, runs: list[Run], rough: Likelihood, search: Callable[[], None]) -> None:
        count = self.particles.num_particles if self.has_count else _FEW_PARTICLES
        may_correct = (
            runs[0].objective.by(rough).is_stepwise_laplace
            and self.particles == Particles(self.particles.num_particles)
            and len(runs[0].start) <= thresholds.MOST_PARAMS_FOR_CURVATURE
        )
        start = threads.starter(compile_filters, may_correct)
        compiled = start and start(runs[0].objective, runs[0].key, runs[0].start, count)
        if not any(_first_reply(run, rough) == (True, True) for run in runs):
            return
        for run in runs:
            run.objective, run.is_rough = run.objective.by(rough), True
        try:
            search()
            for run in runs:
                if run.ending == "done":
                    run.search.add_stage(f"{ROUGH_FIT}{rough}")
            if peaked := [run for run in runs if may_correct and run.peak and run.peak.axes.size]:
                self.budget.announce("correcting by particles")
                if compiled:
                    compiled()
                self._correct(peaked, count)
        finally:
            for run in runs:
                self._end_rough_fit(run, rough)
        for run in runs:
            if run.peak is None and self._is_misled(run, run.search.best):
                run.search.point = run.search.estimate = run.start

    def _correct(self, runs: list[Run], count: int) -> None:
        """In turn, though a step of each counts as one, as in a search of all side by side."""
        steps_left = []
        for position, run in enumerate(runs):
            part = self.budget.share(len(runs) - position)
            run.correction = correct(run, count, self.has_count, part)
            steps_left.append(part.steps)
        self.budget.steps = min(steps_left)

    def _end_rough_fit(self, run: Run, rough: Likelihood) -> None:
        """Even after Ctrl-C, no approximation may pass for the likelihood."""
        search, run.is_rough = run.search, False
        if len(search.path) > run.first_step and f"{ROUGH_FIT}{rough}" not in search.stages:
            search.add_stage(f"steps by {rough}")
        search.forget_likelihood()
        self._give([run], "open")
        if run.correction is None:
            run.ending = "limit"
        else:
            run.objective = run.objective.by(self._named("twisted", run.correction.filters.count))

    def _is_misled(self, run: Run, end: np.ndarray) -> bool:
        likelihood = run.objective.likelihood
        return self._pilot(run, likelihood, end).is_below(self._pilot(run, likelihood, run.start))

    def _hand_over(self, run: Run, end: np.ndarray) -> None:
        """Go on by particles from the `end` of a rough fit, unless they prefer its start."""
        search, peak = run.search, run.peak
        assert peak is not None
        there = objectives.all_terms(run.objective, run.key, np.uint32(0), as_free(end))
        is_borne_out = abs(np.sum(np.asarray(there.log_likelihood)) - search.path[-1][1]) < 1
        is_misled = not is_borne_out and self._is_misled(run, end)
        search.point = search.estimate = run.start if is_misled else end
        if not is_misled and not peak.is_unknown.any():
            search.survey = Survey(_FIRST_WIDTH * peak.axes, search.is_constrained)

    def _best_filter(self, run: Run, point: np.ndarray) -> tuple[str, int | None]:
        blind = self._pilot(run, self.particles, point)
        if (
            blind.spread > _NEGLIGIBLE
            and self._has_time(_TIME_FOR_TWIST)
            and traits.can_plan(run.objective)
        ):
            count = _FEW_PARTICLES if run.peak is not None else None
            try:
                twisted = self._pilot(run, self._named("twisted", count), point)
            except REFUSALS:
                twisted = _Pilot(-np.inf, np.inf)
            share = 1 if count is None or self.has_count else count / self.particles.num_particles
            spread = twisted.spread * np.sqrt(share)
            is_quieter = _LEAST_VARIANCE_RATIO * spread**2 < blind.spread**2
            if blind.is_below(twisted) or (is_quieter and not twisted.is_below(blind)):
                return "twisted", count if twisted.spread <= _PRECISE else self._enough(spread)
        return "discounted" if self._needs_discount(run, point) else "bootstrap", self._enough(
            blind.spread
        )

    def _enough(self, spread: float) -> int | None:
        """The particles for a standard deviation near one, if the usual number gives `spread`."""
        if not _NOISY < spread < np.inf:
            return None
        return self.particles.num_particles * int(min(np.ceil(spread**2), _MOST_GROWTH))

    def _needs_discount(self, run: Run, point: np.ndarray) -> bool:
        """Whether the consistent gradient is lost in its noise, and a discounted one is not."""
        discounted = run.objective.by(self._named("discounted"))
        if (axes := run.scoring_axes(point)) is None or traits.jumping_names(discounted):
            return False

        def noise(objective: objectives.Objective) -> float:
            def slope(number: int) -> np.ndarray:
                self.budget.check()
                key = random.fold(run.key, _PILOT_STREAM)
                found = objectives.value_and_gradient(
                    objective, key, np.uint32(number), as_free(point)
                )
                return np.asarray(found[1], float) @ axes

            slopes = list(threads.repeated(slope, _NUM_PILOTS, objective.has_no_mesh))
            return float(np.var(slopes, axis=0, ddof=1).mean())

        consistent = noise(run.objective.by(self.particles))
        return consistent > _LEAST_VARIANCE_RATIO and consistent > _LEAST_VARIANCE_RATIO * noise(
            discounted
        )


def _height(run: Run) -> float:
    return np.nan_to_num(run.search.path[-1][1], nan=-np.inf) if run.search.path else -np.inf  # type: ignore[no-any-return]
