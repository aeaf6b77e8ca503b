"""The best Gaussian law of a path with linear dynamics, and how it moves with the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast.linalg import matmul, matvec
from jsmc._fast.programs import branch, filled, on_host, small_program
from jsmc._tracing.derivatives import implicit
from jsmc._util import trees
from jsmc.planning.cost import PathCost
from jsmc.planning.expansion import averaged
from jsmc.planning.matching import matched
from jsmc.planning.passes import Expansion, Marginals, Plan, Solution, convex, solve
from jsmc.planning.refinement import Round, blank_expansion, refine

# Below the first, a mismatch adds nothing that could be seen to the weights' variance. Above the
# second, estimates are mostly far too low.
_LEAST_MISMATCH, MOST_MISMATCH = 1e-4, 0.5
_NUM_MATCHING_PASSES = 12
# Matching takes its directions from averages over this many times the variance.
_WIDENING = 4.0
# Each pass of averages leaves a tenth or less of the error in the plan's derivative.
_NUM_DERIVATIVE_PASSES = 4


class Terms(NamedTuple):
    """The quadratics that stand for the observations' misfits, at the path of `about`."""

    about: Marginals
    slope: jax.Array
    curvature: jax.Array

    def moved(self, about: Marginals) -> "Terms":
        shift = jax.vmap(matvec)(self.curvature, about.path.states - self.about.path.states)
        return Terms(about, self.slope + shift, self.curvature)


class Averages(NamedTuple):
    """A plan, from `terms` that were averaged over their marginals.

    Attributes:
        mismatch: About the variance that the log-weights gain, as those differ from the terms that
            the plan's own marginals give.
        rate: The shortest step of any pass, as a share of the way to its averages.
        is_convex: Whether these last terms were convex.
        was_convex: Whether those of every pass were, and gave a plan.
        is_matched: Whether averages did not settle, so that the terms match moments instead.
    """

    terms: Terms
    solution: Solution
    mismatch: Any
    rate: Any
    is_convex: Any
    was_convex: Any
    is_matched: Any
    num_passes: Any
    is_done: Any

    @property
    def is_stable(self) -> Any:
        """Passes that are slow to settle, where the cost is not convex, lie between two modes."""
        return self.was_convex | (on_host(self.rate) == 1)

    def is_safe(self, cost: PathCost) -> Any:
        """Whether the path has one mode and a nearly Gaussian law, so that no pilot need try it."""
        is_plain = cost.form.is_linear and not cost.form.has_heavy_tails
        return is_plain & self.was_convex & ~self.is_matched


@small_program
def _recentered(now: Averages) -> Terms:
    """The same quadratics, about the marginals that they lead to."""
    return now.terms.moved(now.solution.marginals)


def _mismatches(terms: Terms, found: Expansion) -> jax.Array:
    covariances, pull = terms.about.covariances, found.slope - terms.slope
    stretch = matmul(found.curvature - terms.curvature, covariances)
    shift = jnp.sum(pull * jax.vmap(matvec)(covariances, pull), axis=1)
    return shift + jnp.sum(stretch * stretch.mT, axis=(1, 2)) / 2


@small_program
def _compared(now: Averages, found: Expansion) -> tuple[Expansion, Any, Any, Any]:
    """The terms to plan from next, with the `mismatch`, `rate` and `is_convex` of `Averages`."""
    (found, is_clipped), terms = convex(found), _recentered(now)
    mismatch = jnp.where(now.num_passes == 0, jnp.inf, _mismatches(terms, found).sum())
    # Half steps stop the passes from swinging, as they do where the states are vague.
    rate = jnp.where((mismatch > now.mismatch / 4) & ~now.is_matched, 0.5, 1)
    blended = found._replace(
        slope=rate * found.slope + (1 - rate) * terms.slope,
        curvature=rate * found.curvature + (1 - rate) * terms.curvature,
    )
    return blended, mismatch, jnp.minimum(now.rate, rate), ~is_clipped


def best_gaussian(
    cost: PathCost, start: Solution, most_passes: Any = 6, tolerance: float = _LEAST_MISMATCH
) -> Averages:
    """Averages about the marginals of `start`, then about their own, and so on.

    It ends at a mismatch within `tolerance`. If that is 0, all of a batch take the same passes.
    Otherwise, where they do not settle, it begins again and matches moments.
    """

    def next_round(now: Averages) -> Round:
        about = now.solution.marginals
        is_matching = now.is_matched & (now.num_passes > 0) if tolerance else False
        spread = on_host(about.covariances) * branch(
            is_matching, lambda: filled(_WIDENING), lambda: filled(1)
        )
        wide = averaged(cost, about._replace(covariances=spread), now.solution.costates)
        found = branch(is_matching, lambda: matched(cost, *_recentered(now), wide), lambda: wide)
        found, mismatch, rate, is_convex = _compared(now, found)
        is_convex, is_done = on_host(is_convex), now.num_passes >= most_passes
        if tolerance:
            is_done = (now.is_matched & (now.num_passes >= _NUM_MATCHING_PASSES)) | (
                ~now.is_matched & is_done
            )
            is_done |= on_host(mismatch) < tolerance
        was_convex = now.was_convex & is_convex
        measures = (
            mismatch,
            rate,
            is_convex,
            was_convex,
            now.is_matched,
            now.num_passes + 1,
            is_done,
        )
        is_unsettled = is_done & ~now.is_matched & ~(on_host(mismatch) < MOST_MISMATCH)

        def judge(solution: Solution) -> Averages:
            taken = Averages(Terms(about, found.slope, found.curvature), solution, *measures)
            kept = Averages(*now[:2], *measures)._replace(was_convex=was_convex & is_done)
            ahead = branch(on_host(solution.gain) >= 0, lambda: taken, lambda: kept)
            again = first._replace(rate=rate, was_convex=was_convex, is_matched=np.True_)
            return branch(is_unsettled if tolerance else False, lambda: again, lambda: ahead)

        return Round(~is_done, lambda: (about.path, found), judge)

    blank = blank_expansion(cost, False)
    measures = filled(np.inf), filled(1), np.True_, np.True_, np.False_, np.int32(0), np.False_
    first = Averages(Terms(start.marginals, blank.slope, blank.curvature), start, *measures)
    return refine(cost, next_round, first)


@implicit
def following(value: tuple[Terms, Plan, Any], cost_at: Any, point: Any, direction: Any) -> Any:
    """``following(cost, (terms, plan, rate))``: the plan moves as the averages' fixed point.

    Its tangent solves a linear equation, by passes at the one point. All but the first go the
    share `rate` of the way. Their transposes solve the adjoint equation.
    """
    terms, _, rate = lax.stop_gradient(value)

    def one_pass(point: Any, about: Marginals) -> tuple[Marginals, Plan]:
        found = convex(averaged(cost_at(point), about, None))[0]
        # A term that is far from its average was matched. It stays where it is.
        is_held = ~(_mismatches(terms, lax.stop_gradient(found)) < MOST_MISMATCH / 10)
        held = terms.moved(about)[1:]
        slope, curvature = trees.select(is_held, held, (found.slope, found.curvature))
        solution = solve(about.path, found._replace(slope=slope, curvature=curvature))
        return solution.marginals, solution.plan

    linear = jax.linearize(one_pass, point, terms.about)[1]

    def step(moved: Any, rate: jax.Array) -> tuple[Any, None]:
        ahead = linear(direction, moved[0])
        return jax.tree.map(lambda old, new: old + rate * (new - old), moved, ahead), None

    rates = jnp.where(np.arange(_NUM_DERIVATIVE_PASSES) == 0, 1, rate)
    still = jax.tree.map(jnp.zeros_like, value)
    return still[0], lax.scan(step, (still[0].about, still[1]), rates)[0][1], still[2]
