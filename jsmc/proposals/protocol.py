"""What a filter asks of a proposal, and what it shows one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._tracing.derivatives import derivative_of
from jsmc._util.trees import PyTree, cast_like, is_float, row
from jsmc.distributions.base import Distribution
from jsmc.distributions.composite import is_drawn_from_noise
from jsmc.model import (
    StateSpaceModel,
    initial_law,
    inspect_law,
    needed_by,
    observation_law,
    observation_log_prob,
    transition_law,
)

# A state, and the log of its density under the model over that under the proposal; None is 0.
Draw: TypeAlias = tuple[PyTree, jax.Array | None]


class Step(NamedTuple):
    """What is known as one particle is about to move.

    Attributes:
        template: A state's shapes and types.
        parent: The state that it moves from; None at step 0.
        y: The coming observation, with NaN for whatever is missing.
        u: The step's inputs.
        plan: The step's row of the guide's plan.
        is_scored: Whether discrete draws add their score to the weight's derivative.
    """

    model: StateSpaceModel
    template: PyTree
    params: PyTree
    parent: PyTree
    y: PyTree
    u: PyTree
    plan: PyTree = None
    is_scored: bool = False

    @property
    def law_name(self) -> str:
        return "model.initial" if self.parent is None else "model.transition"

    def law(self) -> Distribution:
        """The model's law of the new state."""
        if self.parent is None:
            return initial_law(self.model, self.params, self.u)
        return transition_law(self.model, self.params, self.parent, self.u)

    def observation_law(self, x: PyTree) -> Distribution:
        return observation_law(self.model, self.params, x, self.u)

    def observation_log_prob(self, x: PyTree) -> jax.Array:
        x = cast_like(x, self.template)
        return observation_log_prob(self.model, self.params, x, self.y, self.u)

    def draw_from(self, law: Distribution, source: jax.Array) -> Draw:
        """A draw by a key or by normals, and a zero log-weight whose derivative is its score."""
        if is_float(source):
            x = law.from_noise(source[: law.noise_size])
            return x, jnp.zeros(()) if self.is_scored else None
        if not self.is_scored:
            return law.sample(source), None
        x, score = law.sample_scored(source)
        return x, derivative_of(score)

    def draw_unless(self, is_blind: jax.Array, source: jax.Array, draw: Callable[[], Draw]) -> Draw:
        """``draw()``, or a draw from the model's own law if `is_blind`."""
        law = self.law()

        def conformed(x: PyTree, log_weight: Any) -> Draw:
            log_weight = 0.0 if log_weight is None else log_weight
            return cast_like(x, self.template), jnp.asarray(log_weight, float)

        return lax.cond(
            is_blind, lambda: conformed(*self.draw_from(law, source)), lambda: conformed(*draw())
        )


class Series(NamedTuple):
    """A model and its data, with time first. For an online filter, that is the coming piece.

    Attributes:
        draft: What the proposal's own `draft` method gave, if it has one and that was called.
    """

    model: StateSpaceModel
    template: PyTree
    params: PyTree
    observations: PyTree
    inputs: PyTree
    draft: PyTree = None

    def inspect(self, question: Callable[[Step], Any], is_first: bool = False) -> Any:
        """The answer to a question about a step's structure, which needs no values."""
        y, u = row((self.observations, self.inputs), 0)

        def ask(parent: PyTree) -> Any:
            parent = None if is_first else parent
            return question(Step(self.model, self.template, self.params, parent, y, u))

        return inspect_law(ask, self.template)


def noise_size_of(laws: list[Distribution], is_required: bool) -> int | None:
    """Enough normals to draw from any of `laws`; None if one is better drawn by a key."""
    if is_required or all(map(is_drawn_from_noise, laws)):
        return max(law.noise_size for law in laws)
    return None


def _log_prob_at_center(step: Step) -> jax.Array:
    with needed_by("lookahead=True", step.law_name, "Give lookahead a function (params, x, y, u)."):
        center = step.law().center()
    return step.observation_log_prob(center)


@dataclasses.dataclass(frozen=True)
class Guide:
    """How a proposal moves particles along one series. Only `draw` is needed.

    Attributes:
        draw: ``(source, step)`` gives a `Draw`. The source is a key, unless `noise_size` is set.
        noise_size: ``(step, is_required)`` gives how many standard normals `draw` takes as its
            source, or None for a key. Quasi-Monte Carlo requires normals.
        log_predictive: ``(step)`` approximates the log-density of the observation given the
            parent, up to a constant, for ``lookahead=True``.
        predicts_exactly: Whether that is exact.
        misses_support: ``(key, step)`` tests at random whether the proposal fails to reach a
            state that the model and the observation allow.
        plan: Any pytree with time first; `step.plan` is its row.
        log_twist: ``(x, plan_row)`` approximates the log-likelihood of all later observations,
            up to a constant. The filter multiplies each step's weights by it, but for the last,
            and divides it out of all that it reports. The row is that of the step of `x`.
        twists_closely: Whether the twist leaves the weights almost constant. Derivatives along the
            paths are then the least noisy; otherwise they may grow without limit.
    """

    draw: Callable[[jax.Array, Step], Draw]
    noise_size: Callable[[Step, bool], int | None] = lambda step, is_required: None
    log_predictive: Callable[[Step], jax.Array] = _log_prob_at_center
    predicts_exactly: bool = False
    misses_support: Callable[[jax.Array, Step], jax.Array] | None = None
    plan: PyTree = None
    log_twist: Callable[[PyTree, PyTree], jax.Array] | None = None
    twists_closely: bool = False


class Proposal(Protocol):
    """A value for ``proposal=``. Equal proposals share compiled programs, so it must hash."""

    @property
    def needs_whole_series(self) -> bool:
        """Whether it plans, so that methods which go step by step must refuse it."""

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        """Check that it suits the model, and make any plan.

        Only a proposal that needs the whole series gets a key, independent of the filter's draws.
        """
