"""Refining a plan: expand the model, solve, and go again from the answer.

`refine` is the loop. Expansions at a point lead it to the most likely path. `averaging.py` gives it
averaged ones, and `refitting.py` those about a pilot's particles. It is never differentiated:
`laplace.py` and `averaging.following` give the derivatives of its ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jsmc._fast.programs import branch, each, filled, on_host, repeat, stacked
from jsmc.planning import rivals
from jsmc.planning.cost import Path, PathCost
from jsmc.planning.expansion import expanded, rolled_out
from jsmc.planning.passes import Expansion, Solution, convex, solve, unsolved

# In the cost that a step is expected to save. Newton's method takes over from the first of these.
# Below the second, rounding hides the gain. It squares the third, and leaves next to nothing.
_NEAR, _LOST_IN_ROUNDING, _LAST_GAIN = 1.0, 0.01, 1e-4
_SHORTEST_STEP, _MOST_STEPS = 2.0**-20, 100
# Modes that are only to be compared need be no nearer than this.
_ROUGH_GAIN = 0.01
# A flat start that the data bound on one side only runs off for ever smaller gains, while each step
# widens its law. At a true mode, the log of its volume changes by less than this.
_LAST_WIDENING = 0.05


class _Refinement(Protocol):
    @property
    def is_done(self) -> Any: ...


State = TypeVar("State", bound=_Refinement)


class Round(NamedTuple):
    """What to make of a refinement's present state.

    Attributes:
        needs_plan: Whether to solve the expansion that `expand` gives, with its path.
        judge: Gives the next state from the solution. Without one it gets the bootstrap filter's
            plan, with a gain of NaN, as after a failure.
    """

    needs_plan: Any
    expand: Callable[[], tuple[Path, Expansion]]
    judge: Callable[[Solution], Any]


def refine(cost: PathCost, next_round: Callable[[State], Round], first: State) -> State:
    nothing = unsolved(*cost.sizes)._replace(gain=filled(np.nan))

    def step(now: State) -> State:
        needs_plan, expand, judge = next_round(now)
        return judge(branch(needs_plan, lambda: solve(*expand()), lambda: nothing))  # type: ignore[no-any-return]

    return repeat(step, first, lambda now: now.is_done)


class Mode(NamedTuple):
    """A path with its costs, and the solution of the expansion there.

    Attributes:
        is_exact: Whether that has all the second derivatives, and so shows a minimum.
    """

    path: Path
    costs: jax.Array
    expansion: Expansion
    solution: Solution
    is_exact: Any

    @property
    def log_masses(self) -> Any:
        """Each step's term in Laplace's approximation."""
        return on_host(self.solution.log_volumes) - on_host(self.costs)


class _Descent(NamedTuple):
    """The lowest path so far, and the next step from it: its length and its kind."""

    best: Mode
    rate: Any
    is_exact: Any
    num_steps: Any
    is_done: Any
    is_running_off: Any = np.False_


def blank_expansion(cost: PathCost, is_bent: bool) -> Expansion:
    num_steps, side, size = cost.sizes
    vectors, squares = filled(0, num_steps, side), filled(0, num_steps, side, side)
    bending = filled(0, num_steps, side + size, side + size) if is_bent else None
    own = [None if cost.form.flat is None else filled(0, num_steps, size)] * 2
    loadings = filled(0, num_steps, side, size)
    return Expansion(vectors, squares, loadings, vectors, squares, bending, *own)


def _descended(cost: PathCost, start: Solution | None, tolerance: float, most_steps: int) -> Mode:
    """Gauss-Newton steps and then Newton's, each halved until the cost falls.

    With a `tolerance`, it takes only the first kind, until they would gain less. The first path
    follows the plan of `start`, and has no noise by default.
    """
    is_bent = not tolerance and not cost.form.is_linear

    def next_round(now: _Descent) -> Round:
        best, is_first = now.best, now.num_steps == 0
        is_exact = np.False_ if tolerance else now.is_exact
        path = rolled_out(cost, best.path.noises, best.solution.plan, now.rate)
        costates = on_host(best.solution.costates) * is_exact if is_bent else None
        expansion, costs = expanded(cost, path, costates)
        expected = on_host(best.solution.gain)
        with np.errstate(invalid="ignore", over="ignore"):
            rise = (on_host(costs) - on_host(best.costs)).sum()
        is_lower = is_first | (rise < (expected < _LOST_IN_ROUNDING))

        def expand() -> tuple[Path, Expansion]:
            return path, branch(is_exact, lambda: expansion, lambda: convex(expansion)[0])

        def judge(solution: Solution) -> _Descent:
            gain = on_host(solution.gain)
            if tolerance:
                is_done = gain < tolerance
            else:
                # Rounding sets a floor, at which the gains stop falling.
                is_close = (expected < _LAST_GAIN) | (
                    (gain > expected / 2) & (gain < 10 * _LAST_GAIN)
                )
                is_done = is_exact & ((best.is_exact & is_close) | (gain < _LAST_GAIN**2))
            is_running_off = np.False_
            if cost.form.flat is not None:
                widening = on_host(solution.log_volumes)[0] - on_host(best.solution.log_volumes)[0]
                is_running_off = ~is_first & (widening > _LAST_WIDENING) & (gain < _NEAR)
            is_done &= ~is_running_off
            is_done |= ~(gain >= 0) | (now.num_steps >= most_steps)
            found = Mode(path, costs, expansion, solution, is_exact)
            taken = _Descent(
                found,
                filled(1),
                is_exact | (gain < _NEAR),
                now.num_steps + 1,
                is_done,
                is_running_off,
            )
            # Where Newton's method sees no minimum the other goes on, unless this is a saddle.
            refused = now._replace(is_exact=np.False_, is_done=~is_first & (expected < _LAST_GAIN))
            halved = now._replace(rate=now.rate / 2, is_done=now.rate < _SHORTEST_STEP)
            kept = branch(is_lower, lambda: refused, lambda: halved)
            return branch(is_lower & (~is_exact | (gain >= 0)), lambda: taken, lambda: kept)

        return Round(is_lower, expand, judge)

    first = unsolved(*cost.sizes) if start is None else start._replace(gain=filled(np.inf))
    blank = blank_expansion(cost, is_bent)
    best = Mode(first.marginals.path, filled(0, cost.sizes[0]), blank, first, np.False_)
    begin = _Descent(best, filled(1), np.bool_(start is not None), np.int32(0), np.False_)
    end = refine(cost, next_round, begin)
    if cost.form.flat is None:
        return end.best
    lost = jax.tree.map(lambda leaf: filled(np.nan, *np.shape(leaf)), end.best.solution)
    return branch(end.is_running_off, lambda: end.best._replace(solution=lost), lambda: end.best)


def _plan_about(cost: PathCost, path: Path) -> Solution:
    return solve(path, convex(expanded(cost, path, None)[0])[0])


def _best_start(cost: PathCost) -> Solution:
    """The better parts of the modes reached from the path without noise, and from the data."""
    starts = unsolved(*cost.sizes), _plan_about(cost, rivals.tracking(cost))

    def descend(start: Solution) -> tuple[Path, Any, Any]:
        mode = _descended(cost, start, _ROUGH_GAIN, _MOST_STEPS)
        return mode.path, mode.log_masses, mode.solution.marginals.covariances

    modes = each(descend, jax.tree.map(lambda *leaves: stacked(leaves), *starts))
    return _plan_about(cost, rivals.spliced(cost, *modes))


def most_likely_path(
    cost: PathCost,
    start: Solution | None = None,
    tolerance: float = 0.0,
    most_steps: int = _MOST_STEPS,
) -> Mode:
    """The mode that the plan of `start` leads to, or without one the best that can be found.

    With a `tolerance`, it ends once a step would gain less.
    """
    if start is None and cost.residual is not None:
        start = _best_start(cost)
    return _descended(cost, start, tolerance, most_steps)
