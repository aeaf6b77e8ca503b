"""Gaussian proposals, derived from the model by conditioning on the coming observation."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg, random
from jsmc._fast.fusion import stored
from jsmc._fast.linalg import matmul, matvec
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.trees import flatten, is_float
from jsmc.distributions.base import Distribution
from jsmc.gaussian import algebra, sigma_points
from jsmc.gaussian.algebra import Gaussian, LawOf, Linearization
from jsmc.model import all_missing, needed_by
from jsmc.proposals.bootstrap import model_noise_size
from jsmc.proposals.protocol import Draw, Guide, Series, Step


class NoisePosterior(NamedTuple):
    """The Gaussian law of a transition's standard normal noise, given the observation."""

    mean: jax.Array
    factor: jax.Array  # triangular; the covariance is factor @ factor.T
    log_predictive: jax.Array  # of the observation, up to a constant

    def draw(self, standard: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A noise, and the log of its density under the transition over that under this law."""
        noise = self.mean + matvec(self.factor, standard)
        return noise, jnp.sum((standard**2 - noise**2) / 2 + jnp.log(jnp.diagonal(self.factor)))


def _condition_noise(linear: Linearization, about: jax.Array, y: jax.Array) -> NoisePosterior:
    """Condition in information form, whose pivots are at least 1 however sharp `y` is."""
    slopes, residuals, variances = algebra.decorrelate(linear, y)
    residuals += matvec(slopes, about)
    is_exact = lax.stop_gradient(variances) == 0
    variances = jnp.where(is_exact, 1, variances)
    precisions = jnp.where(is_exact, 0, 1 / variances)
    weighted = slopes.T * precisions
    lower, pivots = linalg.ldl(jnp.eye(len(about)) + matmul(weighted, slopes))
    pivots = jnp.where(lax.stop_gradient(pivots) < 1, 1, pivots)
    factor = stored(linalg.unit_lower_inverse(lower).T * lax.rsqrt(pivots))
    mean = stored(matvec(factor, matvec(factor.T, matvec(weighted, residuals))))
    misfit = jnp.sum(precisions * (residuals - matvec(slopes, mean)) ** 2) + jnp.sum(mean**2)
    log_scale = jnp.log(pivots).sum() + jnp.log(variances).sum()
    return NoisePosterior(mean, factor, -(misfit + log_scale) / 2)


class _Derived:
    """A Gaussian proposal over the transition's noise.

    The weights are exact even where the state has no density, as the noise always has one.
    """

    needs_whole_series = False
    num_iterations = 1

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        return Guide(
            self._draw, model_noise_size, lambda step: self._posterior(step).log_predictive
        )

    def _linearize(self, law_of: LawOf, belief: Gaussian) -> Linearization:
        return algebra.taylor(law_of, belief.mean)

    def _posterior(self, step: Step) -> NoisePosterior:
        law, remedy = step.law(), "Give it Gaussian noise, or write the proposal yourself."
        with needed_by(f"proposal={self}", "this model", remedy):
            size = law.noise_size
            found = NoisePosterior(jnp.zeros(size), jnp.eye(size), jnp.zeros(()))
            if size == 0:
                observed = step.observation_law(law.center())
                return found._replace(log_predictive=observed.marginal_log_prob(step.y))

            def law_of(noise: jax.Array) -> Distribution:
                return step.observation_law(law.from_noise(noise)).unmasked()

            y, mask = flatten(step.y), algebra.angle_mask(law_of, found.mean)
            for _ in range(self.num_iterations):
                belief = Gaussian(found.mean, matmul(found.factor, found.factor.T))
                linear = algebra.facing(self._linearize(law_of, belief), mask, y)
                found = _condition_noise(linear, found.mean, y)
        return found

    def _draw(self, source: jax.Array, step: Step) -> Draw:
        def guided() -> Draw:
            law = step.law()
            if step.parent is None and not law.is_gaussian:
                return step.draw_from(law, source)
            posterior = self._posterior(step)
            standard = source if is_float(source) else random.normal(source, (law.noise_size,))
            noise, log_weight = posterior.draw(standard)
            return law.from_noise(noise), log_weight

        return step.draw_unless(all_missing(step.y), source, guided)


@entry_point
@dataclasses.dataclass(frozen=True)
class Optimal(_Derived):
    """The exact law of the next state given the observation (Doucet, Godsill and Andrieu 2000).

    It needs a Gaussian transition, of any mean and rank, and a linear-Gaussian observation. An
    initial law of another kind is drawn from as it is.
    """

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        if reason := series.inspect(why_not_optimal):
            raise ValueError(
                f"proposal=Optimal() does not exist for this model: {reason}. "
                "Use proposals.Taylor() or proposals.Unscented()."
            )
        return dataclasses.replace(super().guide(key, series), predicts_exactly=True)


@dataclasses.dataclass(frozen=True)
class _Approximate(_Derived):
    num_iterations: int = 1

    def __post_init__(self) -> None:
        checks.positive_integer(self.num_iterations, "num_iterations")


@entry_point
@dataclasses.dataclass(frozen=True)
class Taylor(_Approximate):
    """Approximate the optimal proposal by a first-order expansion.

    It suits Gaussian noise with sharp, nonlinear observations. The weights stay exact.

    Args:
        num_iterations: How many times the approximation is fitted, each time about the last one's
            result. The default is 1.

    References:
        Doucet, Godsill and Andrieu (2000).
    """


@entry_point
@dataclasses.dataclass(frozen=True)
class Unscented(_Approximate):
    """Approximate the optimal proposal by the unscented transform.

    It suits Gaussian noise with sharp, nonlinear observations. The weights stay exact.

    Args:
        num_iterations: How many times the approximation is fitted, each time about the last one's
            result. The default is 1.

    References:
        Van der Merwe, Doucet, de Freitas and Wan (2000).
    """

    def _linearize(self, law_of: LawOf, belief: Gaussian) -> Linearization:
        return sigma_points.unscented(law_of, belief, is_per_particle=True)


def why_not_optimal(step: Step) -> str | None:
    law = step.law()
    if not law.is_gaussian:
        return "the state's law is not Gaussian"
    reason = algebra.why_not_linear(
        lambda noise: step.observation_law(law.from_noise(noise)), jnp.zeros(law.noise_size)
    )
    return reason and f"model.observation is not linear-Gaussian, as {reason}"
