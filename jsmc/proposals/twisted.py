"""The twisted filter, whose particles are steered by an approximation of all later data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._util import trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.gaussian.averaging import at_the_mode, refined
from jsmc.gaussian.control import Plan, unsteered
from jsmc.gaussian.paths import Landscape
from jsmc.model import StateSpaceModel, state_template
from jsmc.proposals import steered
from jsmc.proposals.pilot import UNSTEERED_SHARE, beats_the_bootstrap, is_clearly_below, run_pilot
from jsmc.proposals.protocol import Guide, Series
from jsmc.proposals.refitting import steering_by_pilots
from jsmc.proposals.steered import Steering, steering_by

_NUM_PASSES, _CALLER = 6, "proposal=Twisted()"


def _tried(key: jax.Array, plan: Plan, landscape: Landscape) -> tuple[jax.Array, jax.Array]:
    """Whether to use the plan at all, and what share of the draws to leave unsteered."""
    options = [
        steering_by(unsteered(*landscape.sizes), 0),
        steering_by(plan, 0),
        steering_by(plan, UNSTEERED_SHARE),
    ]

    def try_one(entry: Any) -> tuple[jax.Array, jax.Array]:
        pilot = run_pilot(random.fold(key, entry[0]), landscape, entry[1])
        return pilot.merit, pilot.has_strays(options[1], landscape.angles)

    entries = jnp.arange(3), jax.tree.map(lambda *leaves: jnp.stack(leaves), *options)
    (blind, plain, mixed), (blind_strays, _, mixed_strays) = lax.map(try_one, entries)
    is_useful = beats_the_bootstrap(jnp.maximum(plain, mixed), blind, blind_strays)
    is_heavy = mixed_strays | is_clearly_below(plain, mixed)
    return is_useful, jnp.where(is_useful & is_heavy, UNSTEERED_SHARE, 0.0)


def _steering_by_averages(key: jax.Array, landscape: Landscape) -> Steering:
    plan, is_convex = refined(landscape, landscape.held(at_the_mode), _NUM_PASSES)
    # A convex cost of linear dynamics has one mode, and tails no heavier than the model's own.
    is_useful, share = landscape.held(
        lambda held: lax.cond(
            is_convex, lambda: (jnp.asarray(True), jnp.zeros(())), lambda: _tried(key, plan, held)
        )
    )
    return steering_by(trees.select(is_useful, plan, unsteered(*landscape.sizes)), share)


@functools.partial(jax.jit, static_argnames="is_linear")
def _steering(
    key: jax.Array, model: StateSpaceModel, params: PyTree, data: Any, is_linear: bool
) -> Steering:
    """Under `jit`, so that filters, gradients and smoothers share one slow trace of it."""
    template = state_template(model, params, trees.row(data[1], 0))
    landscape = Landscape(model, template, params, data[0], data[1], _CALLER)
    return (_steering_by_averages if is_linear else steering_by_pilots)(key, landscape)


@entry_point
@dataclasses.dataclass(frozen=True)
class Twisted:
    """Steer each particle by all later observations (Guarniero, Johansen and Lee 2017).

    The plan is a Gaussian approximation of the whole path, derived from the model by autodiff. The
    likelihood estimate is unbiased whatever the plan, and exact for a linear-Gaussian model. Where
    small pilot filters show that the plan misleads, some or all of the draws ignore it.

    The model's draws must be functions of normals, and the whole series must be at hand.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> twisted = jsmc.proposals.Twisted()
        >>> value = jsmc.log_likelihood(key, model, 38.0, flows, num_particles=8, proposal=twisted)
        >>> print(f"{value:.1f}")  # exact, as this model is linear
        -639.2
    """

    needs_whole_series = True

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        assert key is not None
        landscape, data = Landscape(*series, _CALLER), (series.observations, series.inputs)
        is_linear = landscape.is_linear and not landscape.has_discrete_draws
        return Guide(
            functools.partial(
                steered.draw, holds_noise=landscape.has_discrete_draws, angles=landscape.angles
            ),
            lambda step, is_required: landscape.noise_size + 1,
            plan=_steering(key, series.model, series.params, data, is_linear),
            log_twist=functools.partial(steered.log_twist, angles=landscape.angles),
            twists_closely=is_linear,
        )
