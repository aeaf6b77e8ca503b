"""The twisted filter's plan: a draft that takes all the loops, and then its derivative.

A draft does not depend on the number of particles, and is never differentiated.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.programs import branch, driven, filled, on_host, small_program
from jsmc._tracing.derivatives import implicit
from jsmc._util import trees
from jsmc.planning.averaging import Terms, best_gaussian, following
from jsmc.planning.cost import PathCost
from jsmc.planning.passes import Plan, backward_pass, blind_plan
from jsmc.planning.pilots import Samples, trial, unsteered_share
from jsmc.planning.refinement import most_likely_path
from jsmc.planning.refitting import mean_expansion, steering_by_pilots
from jsmc.planning.rivals import ambiguous_step
from jsmc.planning.steering import Steering, steering_by

# The averaging moves the path anyway, so the mode need not be precise.
MODE_TOLERANCE = 0.01


class Draft(NamedTuple):
    """Steering, and what its plan was expanded `about`. If that is of no use, it steers nothing.

    Attributes:
        rate: That of the passes which find an averaged plan's derivative.
        ambiguous_step: As in `rivals.py`.
    """

    steering: Steering
    about: Terms | Samples
    is_useful: jax.Array
    rate: jax.Array | None = None
    ambiguous_step: jax.Array | None = None


def _is_averaged(cost: PathCost) -> bool:
    return cost.form.is_linear and not cost.form.has_discrete_draws


@small_program
def _unless_blind(plan: Plan, share: jax.Array, flat: Any) -> tuple[Steering, jax.Array]:
    blind = steering_by(blind_plan(plan, flat), 0)
    return trees.select(share < 1, steering_by(plan, share), blind), share < 1


@driven
def drafted(key: jax.Array, cost: PathCost) -> Draft:
    """`cost` must have no derivative."""
    if not _is_averaged(cost):
        *parts, doubt = steering_by_pilots(key, cost)
        return Draft(*parts)._replace(ambiguous_step=doubt)
    start = most_likely_path(cost, tolerance=MODE_TOLERANCE).solution
    found = best_gaussian(cost, start)
    plan = found.solution.plan
    run = functools.partial(trial, key, cost, plan)
    share = branch(found.is_safe(cost), lambda: filled(0), lambda: unsteered_share(run))
    steering, is_useful = _unless_blind(plan, share, cost.form.flat)
    doubt = ambiguous_step(cost, found.solution.marginals.path.states)
    return Draft(steering, found.terms, is_useful, on_host(found.rate) * found.is_stable, doubt)


@implicit
def _following_samples(value: Any, cost_at: Any, point: Any, direction: Any) -> Any:
    (samples, scales), _ = lax.stop_gradient(value)

    def plan(point: Any) -> Plan:
        return backward_pass(*mean_expansion(cost_at(point), samples, scales))

    return jax.tree.map(jnp.zeros_like, value[0]), jax.jvp(plan, (point,), (direction,))[1]


def steering_of(draft: Draft, cost: PathCost) -> Steering:
    """With the derivative that keeps the weights nearly constant as the model changes."""
    rows = draft.steering
    if cost.form.has_discrete_draws:
        return rows
    if _is_averaged(cost):
        plan = following(cost, (draft.about, rows.plan, draft.rate))[1]
    else:
        plan = _following_samples(cost, ((draft.about, trees.row(rows.scales, 0)), rows.plan))[1]
    return rows._replace(plan=trees.select(draft.is_useful, plan, rows.plan))
