"""The particle filter's estimate of the likelihood."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import FILTER_OPTIONS, Outputs, Settings, check_method
from jsmc.gradients.selection import Automatic
from jsmc.likelihoods.protocol import Likelihood, Value
from jsmc.model import StateSpaceModel


@entry_point
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Particles(Settings):
    """A particle filter's unbiased estimate of the likelihood.

    If it names no proposal, look-ahead, estimator or quasi-random draws, `fit` may twist it.

    Args:
        num_particles: The number of particles. The default is 1,000.
        proposal: How particles move: a value from `jsmc.proposals`, or a function
            ``(params, x, y, u)`` that returns the law of the next state. The default is the model's
            own transition.
        lookahead: For an auxiliary filter: True, or a function ``(params, x, y, u)`` that guesses
            the log-density of `y` from the state before it.
        resampler: A scheme from `jsmc.resampling`, or a function like one. The default is
            systematic.
        resample_when: A rule from `jsmc.resampling`. The default is ``ess_below(0.5)``.
        quasi_random: Whether to use sequential quasi-Monte Carlo, which needs draws with an inverse
            CDF. The default is False.
        gradient: An estimator of derivatives from `jsmc.gradients`. The default is the least noisy
            consistent one that the model allows.
        mesh: A `jax.sharding.Mesh` of devices to split the particles over, or None.
    """

    is_noisy = True
    has_gradient = True

    def __str__(self) -> str:
        kind = "bootstrap" if self.proposal is None else type(self.proposal).__name__.lower()
        kind = kind if self.lookahead is None else "auxiliary"
        estimator = f" and {self.gradient}" * (not isinstance(self.gradient, Automatic | None))
        return f"the {kind} filter with {self.num_particles:,} particles{estimator}"

    def evaluate(
        self,
        key: jax.Array,
        model: StateSpaceModel,
        params: PyTree,
        observations: PyTree,
        inputs: PyTree,
        draft: PyTree = None,
    ) -> Value:
        outputs = Outputs(moments=False)
        found = run_filter(key, model, params, observations, inputs, self, outputs, draft)
        return Value(
            found.log_likelihood,
            jnp.where(found.uncovered_step >= 0, jnp.nan, found.log_likelihood_increments),
            found.collapsed,
            found.impossible_step,
            found.nan_step,
        )


def chosen_likelihood(likelihood: Any, particles: Particles, default: Particles) -> Likelihood:
    """`likelihood` if it is given, and else the `particles` that the filter options describe."""
    if likelihood is None:
        return particles
    check_method(likelihood, "likelihood", Likelihood, "come from jsmc.likelihoods")
    for name in sorted(FILTER_OPTIONS):
        if getattr(particles, name) != getattr(default, name):
            raise ValueError(
                f"{name} is given beside likelihood, which would ignore it. Drop one of them, or "
                f"pass likelihood=jsmc.likelihoods.Particles({name}=...)."
            )
    return likelihood
