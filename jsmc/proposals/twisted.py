"""The twisted filter, whose particles are steered by an approximation of all later data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import linalg, random, thresholds
from jsmc._util import trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.gaussian import control
from jsmc.gaussian.control import Plan
from jsmc.gaussian.paths import Expansion, Landscape, Path
from jsmc.proposals import steered
from jsmc.proposals.pilot import UNSTEERED_SHARE, beats_the_bootstrap, is_clearly_below, run_pilot
from jsmc.proposals.protocol import Guide, Series
from jsmc.proposals.refitting import steering_by_pilots
from jsmc.proposals.steered import Steering, steering_by, unsteered

# The averaging moves the path anyway, so the mode need not be precise.
_MODE_TOLERANCE = 0.01
_NUM_AVERAGED_PASSES = 5


def _averaged(landscape: Landscape, path: Path, covariances: jax.Array) -> Expansion:
    """The expansion with each observation's terms averaged over its state's Gaussian law.

    The best Gaussian approximation of the path, in the variational sense, is a fixed point of this.
    """
    side = path.states.shape[1]
    axes = np.sqrt(side) * np.concatenate([np.eye(side), -np.eye(side)])

    def of_step(center: jax.Array, covariance: jax.Array, y: PyTree, u: PyTree) -> PyTree:
        # A ridge keeps the factor smooth where the covariance is singular.
        ridge = jnp.diag(1e-4 * jnp.diagonal(covariance))
        offsets = linalg.matmul(axes.astype(center.dtype), linalg.square_root(covariance + ridge).T)
        misfits = jax.vmap(landscape.misfit, (0, None, None))(
            lax.stop_gradient(center + offsets), y, u
        )
        is_possible = jnp.isfinite(misfits[:side] + misfits[side:])
        offsets = jnp.where(jnp.tile(is_possible, 2)[:, None], offsets, 0)
        terms = jax.vmap(landscape.observation_terms, (0, None, None))(center + offsets, y, u)
        return jax.tree.map(lambda leaf: leaf.mean(axis=0), terms)

    rows = path.states, covariances, landscape.observations, landscape.inputs
    batch_size = max(thresholds.MOST_AVERAGED_ENTRIES // side**3, 1)
    if batch_size < len(covariances):
        terms = lax.map(jax.checkpoint(lambda row: of_step(*row)), rows, batch_size=batch_size)
    else:
        terms = jax.vmap(of_step)(*rows)
    return Expansion(*landscape.dynamics(path), *terms)


def _refined(landscape: Landscape, start: Path) -> tuple[Plan, jax.Array]:
    """A plan from a pass about `start` and further averaged ones; and whether all were convex."""

    def refine(carry: Any, _: None) -> tuple[Any, None]:
        path, covariances, best, is_convex = carry
        expansion, is_clipped = control.convex(_averaged(landscape, path, covariances))
        plan = control.backward_pass(path, expansion)
        following = *control.marginals(path, expansion, plan), plan
        is_sound = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(following)))
        kept = trees.select(is_sound, following, (path, covariances, best))
        return (*kept, is_convex & is_sound & ~is_clipped), None

    num_steps, side = start.states.shape
    begin = (
        start,
        jnp.zeros((num_steps, side, side)),
        unsteered(*landscape.sizes),
        jnp.asarray(True),
    )
    return lax.scan(refine, begin, length=1 + _NUM_AVERAGED_PASSES)[0][2:]


def _tried(key: jax.Array, plan: Plan, landscape: Landscape) -> tuple[jax.Array, jax.Array]:
    """Whether to use the plan at all, and what share of the draws to leave unsteered."""
    options = [
        steering_by(unsteered(*landscape.sizes), 0),
        steering_by(plan, 0),
        steering_by(plan, UNSTEERED_SHARE),
    ]

    def try_one(entry: Any) -> tuple[jax.Array, jax.Array]:
        pilot = run_pilot(random.fold(key, entry[0]), landscape, entry[1])
        return pilot.merit, pilot.has_strays(options[1])

    entries = jnp.arange(3), jax.tree.map(lambda *leaves: jnp.stack(leaves), *options)
    (blind, plain, mixed), (blind_strays, _, mixed_strays) = lax.map(try_one, entries)
    is_useful = beats_the_bootstrap(jnp.maximum(plain, mixed), blind, blind_strays)
    is_heavy = mixed_strays | is_clearly_below(plain, mixed)
    return is_useful, jnp.where(is_useful & is_heavy, UNSTEERED_SHARE, 0.0)


def _steering_by_averages(key: jax.Array, landscape: Landscape) -> Steering:
    def mode(held: Landscape) -> Path:
        start = control.rolled_out(held, jnp.zeros(landscape.sizes[::2]))
        return control.most_likely_path(held, start, _MODE_TOLERANCE)

    plan, is_convex = _refined(landscape, landscape.held(mode))
    # A convex cost of linear dynamics has one mode, and tails no heavier than the model's own.
    is_useful, share = landscape.held(
        lambda held: lax.cond(
            is_convex, lambda: (jnp.asarray(True), jnp.zeros(())), lambda: _tried(key, plan, held)
        )
    )
    return steering_by(trees.select(is_useful, plan, unsteered(*landscape.sizes)), share)


@entry_point
@dataclasses.dataclass(frozen=True)
class Twisted:
    """Steer each particle by all later observations (Guarniero, Johansen and Lee 2017).

    The plan is a Gaussian approximation of the whole path, derived from the model by autodiff. The
    likelihood estimate is unbiased whatever the plan, and exact for a linear-Gaussian model. Where
    small pilot filters show that the plan misleads, some or all of the draws ignore it.

    The model's draws must be functions of normals, and the whole series must be at hand.
    """

    needs_whole_series = True

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        assert key is not None
        landscape = Landscape(*series, "proposal=Twisted()")
        is_linear = landscape.is_linear and not landscape.has_discrete_draws
        return Guide(
            functools.partial(steered.draw, holds_noise=landscape.has_discrete_draws),
            lambda step, is_required: landscape.noise_size + 1,
            plan=(_steering_by_averages if is_linear else steering_by_pilots)(key, landscape),
            log_twist=steered.log_twist,
        )
