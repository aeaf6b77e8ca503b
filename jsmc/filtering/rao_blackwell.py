"""Conditionally linear-Gaussian models, whose linear part is filtered exactly."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._fast import linalg, random
from jsmc._tracing.derivatives import derivative_of
from jsmc._util import checks
from jsmc._util.angles import Angles
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, cast_like, flatten, size, unflattener
from jsmc.calls import law_from
from jsmc.distributions.base import Distribution
from jsmc.gaussian import algebra, covariance, missing, rounding
from jsmc.gaussian.algebra import Gaussian
from jsmc.model import Row, StateSpaceModel, inspect_law
from jsmc.smc.specification import FeynmanKac
from jsmc.smc.state import Move
from jsmc.smc.weights import moments, unrolled


class _Chain(Distribution):
    """The sampled part, then the linear part given it."""

    def __init__(self, first: Distribution, then: Callable[[PyTree], Distribution]) -> None:
        self.first, self.then = first, then

    @property
    def has_density(self) -> bool:
        second = inspect_law(lambda sampled: self.then(sampled).has_density, self.first.template())
        return self.first.has_density and bool(second)

    def angles(self) -> Angles:
        if not (own := self.first.angles()):
            return ()
        return (False,) * (len(jax.tree.leaves(self.template())) - len(own)) + own

    def sample(self, key: jax.Array) -> PyTree:
        sampled = self.first.sample(random.substream(key, 0))
        return {"sampled": sampled, "linear": self.then(sampled).sample(random.substream(key, 1))}

    def log_prob(self, value: PyTree) -> jax.Array:
        sampled = value["sampled"]
        return self.first.log_prob(sampled) + self.then(sampled).log_prob(value["linear"])


@entry_point
@jax.tree_util.register_static
class ConditionallyLinearModel(StateSpaceModel):
    """A model that is linear-Gaussian in `z` once the path of `s` is known.

    Filters sample only `s`, and give each particle a Kalman filter for `z` (Chen and Liu 2000).
    Everywhere else it is a `StateSpaceModel` of ``{"sampled": s, "linear": z}``.

    Those Kalman filters hold covariances, so the first `z` cannot be diffuse. A start so wide that
    rounding swamps a variance gives NaN: in float32, from 200,000 times the noise's.

    Args:
        initial: ``(params, u)`` gives the law of the first `s`.
        transition: ``(params, s, u)`` gives the law of the next `s`.
        linear_initial: ``(params, s, u)`` gives the law of the first `z`.
        linear_transition: ``(params, s, z, u)`` gives the law of the next `z`, at the new `s`.
        observation: ``(params, s, z, u)`` gives the law of the observation.
    """

    def __init__(
        self,
        initial: Callable[[Any, Any], Any],
        transition: Callable[[Any, Any, Any], Any],
        linear_initial: Callable[[Any, Any, Any], Any],
        linear_transition: Callable[[Any, Any, Any, Any], Any],
        observation: Callable[[Any, Any, Any, Any], Any],
    ) -> None:
        checks.function(initial, "initial", "(params, u)")
        checks.function(transition, "transition", "(params, s, u)")
        checks.function(linear_initial, "linear_initial", "(params, s, u)")
        checks.function(linear_transition, "linear_transition", "(params, s, z, u)")
        checks.function(observation, "observation", "(params, s, z, u)")
        super().__init__(
            lambda p, u: _Chain(
                law_from(initial, "initial", p, u),
                lambda s: law_from(linear_initial, "linear_initial", p, s, u),
            ),
            lambda p, x, u: _Chain(
                law_from(transition, "transition", p, x["sampled"], u),
                lambda s: law_from(linear_transition, "linear_transition", p, s, x["linear"], u),
            ),
            lambda p, x, u: observation(p, x["sampled"], x["linear"], u),
        )


def unmarginalized(model: StateSpaceModel) -> StateSpaceModel:
    """The same model, as one whose filter samples the whole state."""
    if not isinstance(model, ConditionallyLinearModel):
        return model
    return StateSpaceModel(model.initial, model.transition, model.observation)


@dataclasses.dataclass(frozen=True)
class Marginalized:
    """The filter whose particle is ``(s, Gaussian belief about z)``."""

    model: StateSpaceModel
    state_template: PyTree
    is_scored: bool = False
    plain_model = None  # as its particles are not the model's states

    @property
    def template(self) -> PyTree:
        side = size(self.state_template["linear"])
        belief = jax.eval_shape(lambda: Gaussian(jnp.zeros(side), jnp.eye(side)))
        return self.state_template["sampled"], belief

    def _state(self, sampled: PyTree, linear: jax.Array) -> PyTree:
        return {"sampled": sampled, "linear": unflattener(self.state_template["linear"])(linear)}

    def _advance(self, key: jax.Array, params: PyTree, parent: PyTree, data: Row) -> Any:
        y, u, _ = data
        origin = jnp.zeros(size(self.state_template["linear"]))

        def chain(linear: jax.Array) -> Any:
            if parent is None:
                return law_from(self.model.initial, "model.initial", params, u)
            x = self._state(parent[0], linear)
            return law_from(self.model.transition, "model.transition", params, x, u)

        first = chain(origin).first
        sampled, score = first.sample_scored(key) if self.is_scored else (first.sample(key), None)
        sampled = cast_like(sampled, self.state_template["sampled"])

        def move(linear: jax.Array) -> Any:
            return chain(linear).then(sampled)

        def observe(linear: jax.Array, u: PyTree = u) -> Distribution:
            x = self._state(sampled, linear)
            return law_from(self.model.observation, "model.observation", params, x, u)

        stage = "linear_initial" if parent is None else "linear_transition"
        for name, law_of in ((stage, move), ("observation", observe)):
            if reason := algebra.why_not_linear(law_of, origin):
                raise ValueError(
                    f"The {name} of this ConditionallyLinearModel is not linear-Gaussian in z: "
                    f"{reason}. Move the offending components into s."
                )
        if parent is None:
            belief = covariance.start(algebra.moments_of(move(origin)), size(y))
        else:
            belief = covariance.start(parent[1], size(y))
            belief, _ = covariance.predict(belief, algebra.taylor(move, belief.mean))
        value = flatten(y)
        view = missing.observed_part(
            lambda u: algebra.taylor(lambda z: observe(z, u), belief.mean),
            value,
            u,
            missing.stand_ins(jax.tree.map(lambda leaf: leaf[None], u)) if len(value) > 1 else None,
            len(origin),
        )
        updated, scores, _ = covariance.condition(belief, view, missing.as_zero(value, value))
        log_weight = missing.as_zero(value, scores.log_density).sum()
        if len(origin) > 1:
            is_lost = rounding.is_lost(updated.loss, belief.scales(), view)
            log_weight = jnp.where(is_lost, jnp.nan, log_weight)
        if score is not None:
            log_weight += derivative_of(score)
        return (sampled, updated.moments()), log_weight

    def feynman_kac(self) -> FeynmanKac:
        return FeynmanKac(
            lambda key, params, data: self._advance(key, params, None, data), self._advance
        )

    def moments(
        self, particles: PyTree, weights: jax.Array, angles: Angles, axis_name: Any
    ) -> tuple[PyTree, PyTree]:
        sampled, belief = particles
        sampled = unrolled(sampled, weights, angles[-len(jax.tree.leaves(sampled)) :], axis_name)
        mean, variance = moments((sampled, belief.mean), weights, axis_name)
        within = moments(jnp.diagonal(belief.covariance, axis1=1, axis2=2), weights, axis_name)[0]
        return self._state(*mean), self._state(variance[0], variance[1] + within)

    def misses_support(self, move: Move) -> None:
        return None

    def draw_states(self, key: jax.Array, particles: PyTree) -> PyTree:
        """Whole states, with `z` drawn from each particle's belief."""
        sampled, belief = particles
        factors = jax.vmap(linalg.square_root)(belief.covariance)
        noise = random.normal(key, belief.mean.shape)
        return self._state(sampled, belief.mean + jax.vmap(linalg.matvec)(factors, noise))
