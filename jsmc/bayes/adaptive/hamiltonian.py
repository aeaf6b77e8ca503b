"""BlackJAX's no-U-turn sampler, on an exact likelihood or on Laplace's.

A trajectory on Laplace's is then kept or not by unbiased estimates, so the draws are exact (delayed
acceptance; Christen and Fox 2005).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from jsmc._fast import random
from jsmc._util import trees
from jsmc.bayes.adaptive.target import Offer, Phase, Report, Tally, Target, Walker, sweep
from jsmc.likelihoods.choice import Choice, Kind

_TARGET_RATE, _FIRST_STEP, _MOST_DOUBLINGS = 0.85, 0.25, 9
# Beyond this many numbers, a few hundred draws say too little of their correlations.
_MOST_FOR_A_DENSE_METRIC = 300


class _Own(NamedTuple):
    """The smooth log-posterior and its gradient, and the state of the step size's adaptation."""

    value: Any
    gradient: Any
    averaging: tuple[Any, ...]


def _metric(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    For a normal posterior that is its covariance, even while the chains are still on their way to
    it.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = draws.std(axis=0) / gradients.std(axis=0)
    steep = 1 / np.maximum(np.mean(gradients**2, axis=0) ** 0.5, 1)
    scales = np.sqrt(np.where((variances > 0) & (variances < np.inf), variances, steep))
    count, size = draws.shape
    if size > _MOST_FOR_A_DENSE_METRIC or count < size / 2:
        return np.diag(scales**2) if size <= _MOST_FOR_A_DENSE_METRIC else scales**2
    pair = [np.atleast_2d(np.cov(x.T)) for x in (draws / scales, gradients * scales)]
    # The same ridge on both leaves a direction that the draws do not span at its own scale.
    ridge = 1e-4 * size / count * np.median(np.diagonal(pair[0])) + 1e-12
    of_draws, of_gradients = (x + ridge * np.eye(size) for x in pair)
    values, vectors = scipy.linalg.eigh(of_draws, np.linalg.inv(of_gradients))
    factor = scales[:, None] * np.linalg.inv(vectors).T * np.maximum(values, 1e-12) ** 0.25
    return np.asarray(factor @ factor.T)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Hamiltonian:
    """`guide` is the kind of likelihood whose gradient leads the trajectories."""

    guide: Kind

    # The lengths of the warm-up's windows, for 250 iterations in all.
    windows = 8, 8, 12, 22, 40, 100, 60
    num_approaching = 4

    def title(self, likelihood: str) -> str:
        if self.guide == Kind.LAPLACE:
            return f"NUTS on {Choice(self.guide)}, corrected by {likelihood}"
        return f"NUTS on {likelihood}"

    def tuned(self, target: Target, draws: np.ndarray, gradients: Any, earlier: Any) -> np.ndarray:
        """The inverse of the mass matrix."""
        return _metric(draws, np.zeros_like(draws) if gradients is None else gradients)

    def restarted(self, target: Target, z: np.ndarray) -> _Own:
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        averaging = dual_averaging_adaptation(_TARGET_RATE)[0](_FIRST_STEP)
        return _Own(0 * z[0], 0 * z, tuple(np.asarray(x, z.dtype) for x in averaging))

    def step(
        self, target: Target, metric: jax.Array, key: jax.Array, walker: Walker, phase: jax.Array
    ) -> tuple[Walker, Report]:
        import blackjax  # slow to import
        from blackjax.adaptation import step_size

        def log_density(z: jax.Array) -> jax.Array:
            return target.log_prior(z) + target.smooth_log_likelihood(z, self.guide)

        own, is_standing = walker.own, phase == Phase.STANDING
        old = blackjax.mcmc.hmc.HMCState(walker.z, own.value, own.gradient)
        averaging = step_size.DualAveragingAdaptationState(*own.averaging)
        is_tuned = (phase == Phase.SAMPLING) & (averaging.step > 1)
        size = jnp.exp(jnp.where(is_tuned, averaging.log_step_size_avg, averaging.log_step_size))

        def moved() -> Any:
            kernel = blackjax.nuts.build_kernel()
            new, info = kernel(random.fold(key, 2), old, log_density, size, metric, _MOST_DOUBLINGS)
            return new, info.acceptance_rate, info.is_divergent

        def standing() -> Any:
            return blackjax.nuts.init(walker.z, log_density), jnp.ones(()), jnp.asarray(False)

        new, rate, is_divergent = lax.cond(is_standing, standing, moved)
        adapted = step_size.dual_averaging_adaptation(_TARGET_RATE)[1](averaging, rate)
        averaging = trees.select(is_standing | (phase == Phase.SAMPLING), averaging, adapted)
        smooth = [state.logdensity - target.log_prior(state.position) for state in (old, new)]
        count = len(walker.seeds)
        if self.guide == Kind.LAPLACE:

            def offer(key: jax.Array, walker: Walker, is_local: jax.Array) -> Offer:
                log_ratio = jnp.where(is_local, 0, smooth[0] - smooth[1])
                flags = jnp.ones(count, bool), jnp.zeros(count, bool)
                z = jnp.where(is_local, walker.z, new.position)
                return Offer(z, jnp.full(count, log_ratio), *flags)

            is_forced = phase <= Phase.APPROACHING
            halves = (True,) * target.is_noisy + (False,)
            walker, outcomes, tally = sweep(target, key, walker, offer, halves, is_forced)
            new = trees.select(outcomes.is_accepted[-1, 0], new, old)
            chance = outcomes.chances[-1, 0]
        else:
            walker = walker._replace(z=new.position, estimates=jnp.full(count, smooth[1] / count))
            tally, chance = Tally(0, 0, 0, jnp.zeros(count, bool)), jnp.ones(())
        walker = walker._replace(own=_Own(new.logdensity, new.logdensity_grad, tuple(averaging)))
        return walker, Report(rate * chance, tally, is_divergent, chance, new.logdensity_grad)
