"""Proposal laws that the user writes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.trees import cast_like
from jsmc.calls import ByIdentity, law_from, without_needless_past
from jsmc.distributions.base import Distribution
from jsmc.model import any_missing, needed_by
from jsmc.preparation import prepared
from jsmc.proposals.bootstrap import draw_from_model
from jsmc.proposals.protocol import Draw, Guide, Series, Step, noise_size_of


@entry_point
@dataclasses.dataclass(frozen=True, eq=False)
class Custom(ByIdentity):
    """Your own proposal laws. A plain function for ``proposal=`` means ``Custom(function)``.

    On a row with any value missing, the model's own law is used instead. `params` is what the
    model's own functions get, and under `lags` either function may take `past` as a last argument.

    Attributes:
        transition: ``(params, x, y, u)`` gives the law of the next state, which `y` observes.
        initial: ``(params, y, u)`` gives the law of the first state.
    """

    transition: Callable[[Any, Any, Any, Any], Any] | None = None
    initial: Callable[[Any, Any, Any], Any] | None = None

    needs_whole_series = False

    def __post_init__(self) -> None:
        if self.transition is not None:
            checks.function(self.transition, "The proposal's transition", "(params, x, y, u)")
        if self.initial is not None:
            checks.function(self.initial, "The proposal's initial", "(params, y, u)")

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        return Guide(self._draw, self._noise_size, misses_support=self._misses_support)

    def _law(self, step: Step) -> Distribution | None:
        is_first = step.parent is None
        function, given = (self.initial, ()) if is_first else (self.transition, (step.parent,))
        if function is None:
            return None
        u = without_needless_past(function, 3 + len(given), step.u)
        params = prepared(step.model, step.params)
        return law_from(function, "the proposal", params, *given, step.y, u)

    def _noise_size(self, step: Step, is_required: bool) -> int | None:
        laws = step.law(), self._law(step)
        return noise_size_of([law for law in laws if law is not None], is_required)

    def _draw(self, source: jax.Array, step: Step) -> Draw:
        def guided() -> Draw:
            if (proposed := self._law(step)) is None:
                return draw_from_model(source, step)
            with needed_by("The guided filter", "the proposal", "Give it sample and log_prob."):
                x, score = step.draw_from(proposed, source)
                checks.same_shapes(x, step.template, "The proposal")
                log_weight = -proposed.log_prob_inside(x)
            remedy = "Use a proposal from jsmc.proposals, which works on the noise instead."
            with needed_by("A custom proposal", step.law_name, remedy):
                law = step.law()
                log_weight += law.log_prob_inside(x) if law.covers(proposed) else law.log_prob(x)
            return x, log_weight if score is None else log_weight + score

        return step.draw_unless(any_missing(step.y), source, guided)

    def _misses_support(self, key: jax.Array, step: Step) -> jax.Array:
        if (proposed := self._law(step)) is None:
            return jnp.asarray(False)
        x = cast_like(step.law().sample(key), step.template)
        is_possible = step.observation_log_prob(x) > -jnp.inf
        return is_possible & (proposed.log_prob(x) == -jnp.inf) & ~any_missing(step.y)
