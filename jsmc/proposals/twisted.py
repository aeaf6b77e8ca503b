"""The twisted filter, whose particles are steered by an approximation of all later data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import linalg, random
from jsmc._util import trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.gaussian import control
from jsmc.gaussian.control import Plan
from jsmc.gaussian.paths import Expansion, Landscape, Path
from jsmc.proposals import steered
from jsmc.proposals.pilot import run_pilot
from jsmc.proposals.protocol import Guide, Series
from jsmc.proposals.steered import Steering

# The averaging moves the path anyway, so the mode need not be precise.
_MODE_TOLERANCE = 0.01
_NUM_AVERAGED_PASSES = 5
# Where the weights may have heavy tails, this share of the draws is not steered.
_UNSTEERED_SHARE = 0.1
# Pilots' log-likelihoods that differ by less than this may do so by chance.
_CLEAR_MARGIN = 2.0
_MOST_STRAYS = 0.02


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

    terms = jax.vmap(of_step)(path.states, covariances, landscape.observations, landscape.inputs)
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
    begin = start, jnp.zeros((num_steps, side, side)), _bootstrap_plan(landscape), jnp.asarray(True)
    return lax.scan(refine, begin, length=1 + _NUM_AVERAGED_PASSES)[0][2:]


def _bootstrap_plan(landscape: Landscape) -> Plan:
    side, size = trees.size(landscape.template), landscape.noise_size
    shapes = (
        (side,),
        (side,),
        (size,),
        (size, side),
        (size, size),
        (size, size),
        (side,),
        (side, side),
    )
    num_steps = trees.num_rows(landscape.observations)
    return steered.unsteered(Plan(*(jnp.zeros((num_steps, *shape)) for shape in shapes)))


def _with_share(plan: Plan, share: Any) -> Steering:
    return Steering(plan, jnp.full(len(plan.mean), share, float))


def _start(key: jax.Array, landscape: Landscape) -> Path:
    """The likelier of the modes reached from the path without noise and from a pilot's."""
    noiseless = jnp.zeros((trees.num_rows(landscape.observations), landscape.noise_size))
    if landscape.is_linear:
        start = control.rolled_out(landscape, noiseless)
        return control.most_likely_path(landscape, start, _MODE_TOLERANCE)
    pilot = run_pilot(key, landscape, _with_share(_bootstrap_plan(landscape), 0.0))
    likeliest = pilot.paths.noises[:, pilot.weights.argmax()]

    def descend(noises: jax.Array) -> tuple[Path, jax.Array]:
        start = control.rolled_out(landscape, noises)
        path = control.most_likely_path(landscape, start, _MODE_TOLERANCE)
        return path, jnp.nan_to_num(landscape.costs(path).sum(), nan=jnp.inf)

    paths, costs = lax.map(descend, jnp.stack([noiseless, likeliest]))
    return trees.row(paths, costs.argmin())


def _safeguards(key: jax.Array, plan: Plan, landscape: Landscape) -> tuple[jax.Array, jax.Array]:
    """Whether to use the plan at all, and what share of the draws to leave unsteered."""
    options = [
        _with_share(plan, 0.0),
        _with_share(plan, _UNSTEERED_SHARE),
        _with_share(steered.unsteered(plan), 0.0),
    ]

    def tried(entry: Any) -> tuple[jax.Array, jax.Array]:
        pilot = run_pilot(random.fold(key, entry[0]), landscape, entry[1])
        return pilot.log_likelihood, pilot.stray_share(plan)

    entries = jnp.arange(3), jax.tree.map(lambda *leaves: jnp.stack(leaves), *options)
    (plain, mixed, blind), (_, mixed_strays, blind_strays) = lax.map(tried, entries)
    lead = jnp.maximum(plain, mixed) - blind
    # Where the bootstrap filter does as well by other paths, the plan has missed a mode.
    is_useful = lead > jnp.where(blind_strays > _MOST_STRAYS, _CLEAR_MARGIN, -_CLEAR_MARGIN)
    is_heavy = (mixed_strays > _MOST_STRAYS) | (mixed > plain + _CLEAR_MARGIN)
    return is_useful, jnp.where(
        is_useful & (is_heavy | landscape.has_discrete_draws), _UNSTEERED_SHARE, 0.0
    )


def _steering(key: jax.Array, landscape: Landscape) -> Steering:
    start = landscape.held(lambda held: _start(random.fold(key, 3), held))
    if landscape.has_discrete_draws:
        plan, is_convex = landscape.held(lambda held: _refined(held, start))
    else:
        plan, is_convex = _refined(landscape, start)
    # A convex cost of linear dynamics has one mode, and tails no heavier than the model's own.
    is_useful, share = landscape.held(
        lambda held: lax.cond(
            is_convex & landscape.is_linear,
            lambda: (jnp.asarray(True), jnp.zeros(())),
            lambda: _safeguards(key, plan, held),
        )
    )
    return _with_share(trees.select(is_useful, plan, steered.unsteered(plan)), share)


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
        return Guide(
            functools.partial(steered.draw, holds_noise=landscape.has_discrete_draws),
            lambda step, is_required: landscape.noise_size + 1,
            plan=_steering(key, landscape),
            log_twist=steered.log_twist,
        )
