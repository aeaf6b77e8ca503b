"""Bootstrap, guided and auxiliary filters as Feynman-Kac models."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc import _checks, _random, _trees
from jsmc._data import reveal_static
from jsmc._derivatives import derivative_of
from jsmc._trees import PyTree, cast_like
from jsmc.distributions.base import Distribution
from jsmc.distributions.composite import is_drawn_from_noise
from jsmc.filtering.proposals import Custom, Derived, Optimal, why_not_optimal
from jsmc.model import (
    StateSpaceModel,
    all_missing,
    initial_law,
    inspect_law,
    law_from,
    needed_by,
    observation_law,
    observation_log_prob,
    transition_law,
)
from jsmc.smc.engine import FeynmanKac, Move, NoiseSizes

# How many draws from the model test a custom proposal's support at each step.
_NUM_SUPPORT_PROBES = 32
_DERIVED_REMEDY = "Give it Gaussian noise, or write the proposal yourself."


def any_missing(y: PyTree) -> jax.Array:
    return jnp.isnan(_trees.flatten(y)).any()


@dataclasses.dataclass(frozen=True)
class Kernels:
    """How particles move and are weighted. Throughout, a `parent` of None means step 0,
    and a `source` is a key, or as many standard normals as `noise_sizes` asks for.

    Attributes:
        scored: Whether discrete draws add their score to the weights' derivatives.
    """

    model: StateSpaceModel
    template: PyTree
    proposal: Custom | Derived | None = None
    lookahead: Any = None
    scored: bool = False

    def feynman_kac(self) -> FeynmanKac:
        return FeynmanKac(
            initial=lambda source, params, data: self._propose(source, params, None, data),
            move=self._propose,
            log_potential=lambda params, x, data: observation_log_prob(
                self.model, params, x, data[0], data[1], branch=self.scored
            ),
            lookahead=None if self.lookahead is None else self._look_ahead,
        )

    def noise_sizes(self, params: PyTree, data: PyTree, quasi_random: bool) -> NoiseSizes:
        def size(parent: PyTree) -> int | None:
            found = self._law(params, parent, data), self._custom_law(params, parent, data)
            laws = [law for law in found if law is not None]
            if not quasi_random and not all(map(is_drawn_from_noise, laws)):
                return None
            remedy = "Drop quasi_random, or use laws that have an inverse CDF."
            with needed_by("quasi_random", self._source(parent), remedy):
                return max(law.noise_size for law in laws)

        return inspect_law(lambda x: (size(None), size(x)), self.template)

    def why_not_optimal(self, params: PyTree, data: PyTree) -> str | None:
        """Judged on the transition; an initial law of another kind is only approximated."""
        observe = functools.partial(observation_law, self.model, params, u=data[1])
        return inspect_law(
            lambda x: why_not_optimal(self._law(params, x, data), observe), self.template
        )

    def misses_support(self, move: Move) -> jax.Array:
        """Whether the model reaches a state, possible given the data, that the proposal cannot."""
        params, data, parents = lax.stop_gradient((move.params, move.data, move.parents))
        rows = jnp.linspace(0, len(parents.log_weights) - 1, _NUM_SUPPORT_PROBES).astype(jnp.int32)

        def misses(index: jax.Array, parent: PyTree) -> jax.Array:
            proposed = self._custom_law(params, parent, data)
            if proposed is None:
                return jnp.asarray(False)
            key = _random.particle_key(_random.substream(move.key, 0), index)
            x = cast_like(self._law(params, parent, data).sample(key), self.template)
            possible = observation_log_prob(self.model, params, x, *data) > -jnp.inf
            return possible & (proposed.log_prob(x) == -jnp.inf)

        probes, chosen = jnp.arange(_NUM_SUPPORT_PROBES), _trees.take(parents, rows)
        missed = lax.cond(
            move.is_first,
            lambda: jax.vmap(lambda index: misses(index, None))(probes),
            lambda: jax.vmap(misses)(probes, chosen.particles),
        )
        return (missed & (chosen.log_weights > -jnp.inf)).any() & ~any_missing(data[0])

    @staticmethod
    def _source(parent: PyTree) -> str:
        return "model.initial" if parent is None else "model.transition"

    def _law(self, params: PyTree, parent: PyTree, data: PyTree) -> Distribution:
        if parent is None:
            return initial_law(self.model, params, data[1])
        return transition_law(self.model, params, parent, data[1])

    def _custom_law(self, params: PyTree, parent: PyTree, data: PyTree) -> Distribution | None:
        if not isinstance(self.proposal, Custom):
            return None
        if parent is None:
            initial = self.proposal.initial
            return None if initial is None else law_from(initial, "the proposal", params, *data)
        later = self.proposal.transition
        return None if later is None else law_from(later, "the proposal", params, parent, *data)

    def _draw(self, law: Distribution, source: jax.Array) -> tuple[PyTree, jax.Array | None]:
        if _trees.is_float(source):
            return law.from_noise(source[: law.noise_size]), jnp.zeros(()) if self.scored else None
        if not self.scored:
            return law.sample(source), None
        x, score = law.sample_scored(source)
        return x, derivative_of(score)

    def _propose(
        self, source: jax.Array, params: PyTree, parent: PyTree, data: PyTree
    ) -> tuple[PyTree, jax.Array | None]:
        law = self._law(params, parent, data)
        if self.proposal is None:
            return self._draw(law, source)

        def settled(drawn: tuple[PyTree, Any]) -> tuple[PyTree, jax.Array]:
            log_weight = 0.0 if drawn[1] is None else drawn[1]
            return cast_like(drawn[0], self.template), jnp.asarray(log_weight, float)

        guide = self._guide_by_custom if isinstance(self.proposal, Custom) else self._guide_by_noise
        is_blind = any_missing if isinstance(self.proposal, Custom) else all_missing
        return lax.cond(
            is_blind(data[0]),
            lambda: settled(self._draw(law, source)),
            lambda: settled(guide(source, params, parent, data)),
        )

    def _guide_by_custom(
        self, source: jax.Array, params: PyTree, parent: PyTree, data: PyTree
    ) -> tuple[PyTree, Any]:
        law, proposed = self._law(params, parent, data), self._custom_law(params, parent, data)
        if proposed is None:
            return self._draw(law, source)
        with needed_by("The guided filter", "the proposal", "Give it sample and log_prob."):
            x, score = self._draw(proposed, source)
            _checks.same_shapes(x, self.template, "The proposal")
            log_weight = -proposed.log_prob(x)
        remedy = "Use a proposal from jsmc.proposals, which works on the noise instead."
        with needed_by("A custom proposal", self._source(parent), remedy):
            log_weight += law.log_prob(x)
        return x, log_weight if score is None else log_weight + score

    def _noise_posterior(self, params: PyTree, parent: PyTree, data: PyTree) -> Any:
        assert isinstance(self.proposal, Derived)
        observe = functools.partial(observation_law, self.model, params, u=data[1])
        with needed_by(f"proposal={self.proposal}", "this model", _DERIVED_REMEDY):
            return self.proposal.posterior(self._law(params, parent, data), observe, data[0])

    def _guide_by_noise(
        self, source: jax.Array, params: PyTree, parent: PyTree, data: PyTree
    ) -> tuple[PyTree, Any]:
        law = self._law(params, parent, data)
        if parent is None and not law.is_gaussian:
            return self._draw(law, source)
        posterior = self._noise_posterior(params, parent, data)
        if not _trees.is_float(source):
            source = _random.normal(source, (law.noise_size,))
        noise, log_weight = posterior.draw(source)
        return law.from_noise(noise), log_weight

    def _look_ahead(self, params: PyTree, parent: PyTree, data: PyTree) -> jax.Array:
        def predicted() -> Any:
            if callable(self.lookahead):
                return jnp.sum(self.lookahead(reveal_static(params), parent, *data))
            if isinstance(self.proposal, Derived):
                return self._noise_posterior(params, parent, data).log_predictive
            remedy = "Give lookahead a function (params, x, y, u)."
            with needed_by("lookahead=True", "model.transition", remedy):
                center = self._law(params, parent, data).center()
            return observation_log_prob(self.model, params, cast_like(center, self.template), *data)

        is_blind = any_missing if callable(self.lookahead) else all_missing
        return lax.cond(is_blind(data[0]), lambda: jnp.zeros(()), lambda: predicted().astype(float))


def resolve(kernels: Kernels, params: PyTree, data: PyTree) -> Kernels:
    """Refuse an optimal proposal that does not exist; adapt an auxiliary filter fully if one
    does."""
    if isinstance(kernels.proposal, Optimal) and (reason := kernels.why_not_optimal(params, data)):
        raise ValueError(
            f"proposal=Optimal() does not exist for this model: {reason}. "
            "Use proposals.Taylor() or proposals.Unscented()."
        )
    wants_default = kernels.lookahead is True and kernels.proposal is None
    if wants_default and kernels.why_not_optimal(params, data) is None:
        return dataclasses.replace(kernels, proposal=Optimal())
    return kernels
