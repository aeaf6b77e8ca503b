"""Refining a plan: expand the model, solve, and go again from the answer.

`refine` is the loop. Expansions at a point lead it to the most likely path, and averaged ones to
the best Gaussian law; `refitting.py` gives it those about a pilot's particles. It is never
differentiated: `laplace.py` and `following` give the derivatives of its ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast.linalg import matmul, matvec
from jsmc._fast.programs import branch, filled, on_host, repeat, small_program
from jsmc._tracing.derivatives import implicit
from jsmc.planning.cost import Path, PathCost
from jsmc.planning.expansion import averaged, expanded, rolled_out
from jsmc.planning.passes import Expansion, Marginals, Plan, Solution, convex, solve, unsolved

# In the cost that a step is expected to save. Newton's method takes over from the first of these.
# Below the second, rounding hides the gain. It squares the third, and leaves next to nothing.
_NEAR, _LOST_IN_ROUNDING, _LAST_GAIN = 1.0, 0.01, 1e-4
_SHORTEST_STEP = 2.0**-20
# A mismatch below this adds nothing that could be seen to the weights' variance.
_LEAST_MISMATCH = 1e-4
# Each pass of averages leaves a tenth or less of the error in the plan's derivative.
_NUM_DERIVATIVE_PASSES = 4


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


class _Descent(NamedTuple):
    """The lowest path so far, and the next step from it: its length and its kind."""

    best: Mode
    rate: Any
    is_exact: Any
    num_steps: Any
    is_done: Any


def _blank_expansion(cost: PathCost, is_bent: bool) -> Expansion:
    num_steps, side, size = cost.sizes
    vectors, squares = filled(0, num_steps, side), filled(0, num_steps, side, side)
    bending = filled(0, num_steps, side + size, side + size) if is_bent else None
    return Expansion(vectors, squares, filled(0, num_steps, side, size), vectors, squares, bending)


def most_likely_path(
    cost: PathCost, start: Solution | None = None, tolerance: float = 0.0, most_steps: int = 100
) -> Mode:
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
            is_done |= ~(gain >= 0) | (now.num_steps >= most_steps)
            found = Mode(path, costs, expansion, solution, is_exact)
            taken = _Descent(
                found, filled(1), is_exact | (gain < _NEAR), now.num_steps + 1, is_done
            )
            # Where Newton's method sees no minimum the other goes on, unless this is a saddle.
            refused = now._replace(is_exact=np.False_, is_done=~is_first & (expected < _LAST_GAIN))
            halved = now._replace(rate=now.rate / 2, is_done=now.rate < _SHORTEST_STEP)
            kept = branch(is_lower, lambda: refused, lambda: halved)
            return branch(is_lower & (~is_exact | (gain >= 0)), lambda: taken, lambda: kept)

        return Round(is_lower, expand, judge)

    first = unsolved(*cost.sizes) if start is None else start._replace(gain=filled(np.inf))
    blank = _blank_expansion(cost, is_bent)
    best = Mode(first.marginals.path, filled(0, cost.sizes[0]), blank, first, np.False_)
    begin = _Descent(best, filled(1), np.bool_(start is not None), np.int32(0), np.False_)
    return refine(cost, next_round, begin).best


class Averages(NamedTuple):
    """A plan from the observations' terms, as they were averaged `about` some marginals.

    Attributes:
        slope: The terms that the plan stands on, at the path of `about`.
        mismatch: About the variance that the log-weights gain, as those differ from the terms that
            the plan's own marginals give.
        rate: The shortest step of any pass, as a share of the way to its averages.
        is_convex: Whether these last terms were convex.
        was_convex: Whether those of every pass were, and gave a plan.
    """

    about: Marginals
    solution: Solution
    slope: jax.Array
    curvature: jax.Array
    mismatch: Any
    rate: Any
    is_convex: Any
    was_convex: Any
    num_passes: Any
    is_done: Any

    @property
    def is_stable(self) -> Any:
        """Passes that are slow to settle, where the cost is not convex, lie between two modes."""
        return self.was_convex | (on_host(self.rate) == 1)


@small_program
def _compared(now: Averages, found: Expansion) -> tuple[Expansion, Any, Any, Any]:
    """The terms to plan from next, with the `mismatch`, `rate` and `is_convex` of `Averages`."""
    found, is_clipped = convex(found)
    path, covariances = now.solution.marginals
    slope = now.slope + jax.vmap(matvec)(now.curvature, path.states - now.about.path.states)
    pull, stretch = found.slope - slope, matmul(found.curvature - now.curvature, covariances)
    mismatch = jnp.sum(pull * jax.vmap(matvec)(covariances, pull))
    mismatch = jnp.where(now.num_passes == 0, jnp.inf, mismatch + jnp.sum(stretch * stretch.mT) / 2)
    # Half steps stop the passes from swinging, as they do where the states are vague.
    rate = jnp.where(mismatch > now.mismatch / 4, 0.5, 1)
    blended = found._replace(
        slope=rate * found.slope + (1 - rate) * slope,
        curvature=rate * found.curvature + (1 - rate) * now.curvature,
    )
    return blended, mismatch, jnp.minimum(now.rate, rate), ~is_clipped


def best_gaussian(
    cost: PathCost, start: Solution, most_passes: Any = 6, tolerance: float = _LEAST_MISMATCH
) -> Averages:
    """Averages about the marginals of `start`, then about their own, and so on.

    It ends at a mismatch within `tolerance`. If that is 0, all of a batch take the same passes.
    """

    def next_round(now: Averages) -> Round:
        about = now.solution.marginals
        terms = averaged(cost, about, now.solution.costates)
        terms, mismatch, rate, is_convex = _compared(now, terms)
        is_convex, is_done = on_host(is_convex), now.num_passes >= most_passes
        if tolerance:
            is_done |= on_host(mismatch) < tolerance
        was_convex = now.was_convex & is_convex
        measures = mismatch, rate, is_convex, was_convex, now.num_passes + 1, is_done

        def judge(solution: Solution) -> Averages:
            found = Averages(about, solution, terms.slope, terms.curvature, *measures)
            kept = Averages(*now[:4], *measures)._replace(was_convex=was_convex & is_done)
            return branch(on_host(solution.gain) >= 0, lambda: found, lambda: kept)

        return Round(~is_done, lambda: (about.path, terms), judge)

    blank = _blank_expansion(cost, False)
    measures = filled(np.inf), filled(1), np.True_, np.True_, np.int32(0), np.False_
    first = Averages(start.marginals, start, blank.slope, blank.curvature, *measures)
    return refine(cost, next_round, first)


@implicit
def following(value: tuple[Marginals, Plan, Any], cost_at: Any, point: Any, direction: Any) -> Any:
    """``following(cost, (about, plan, rate))``: the first two move as the averages' fixed point.

    Its tangent solves a linear equation, by passes at the one point. All but the first go the
    share `rate` of the way. Their transposes solve the adjoint equation.
    """
    about, _, rate = lax.stop_gradient(value)

    def one_pass(point: Any, about: Marginals) -> tuple[Marginals, Plan]:
        solution = solve(about.path, convex(averaged(cost_at(point), about, None))[0])
        return solution.marginals, solution.plan

    linear = jax.linearize(one_pass, point, about)[1]

    def step(moved: Any, rate: jax.Array) -> tuple[Any, None]:
        ahead = linear(direction, moved[0])
        return jax.tree.map(lambda old, new: old + rate * (new - old), moved, ahead), None

    rates = jnp.where(np.arange(_NUM_DERIVATIVE_PASSES) == 0, 1, rate)
    *still, no_change = jax.tree.map(jnp.zeros_like, value)
    return *lax.scan(step, tuple(still), rates)[0], no_change
