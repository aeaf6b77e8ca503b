"""A model and a proposal, as the Feynman-Kac model of a guided, auxiliary or twisted filter."""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._util import checks, trees
from jsmc._util.angles import Angles
from jsmc._util.trees import PyTree
from jsmc.calls import call_with_inputs, without_needless_past
from jsmc.model import (
    Row,
    StateSpaceModel,
    all_missing,
    any_missing,
    needed_by,
    observation_log_prob,
    transposable_log_prob,
)
from jsmc.preparation import prepared
from jsmc.proposals.protocol import Draw, Guide, Series, Step
from jsmc.smc import weights
from jsmc.smc.specification import FeynmanKac, NoiseSizes, Twist
from jsmc.smc.state import Move

# How many draws from the model test a proposal's support at each step.
_NUM_SUPPORT_PROBES = 32


class _Planned(NamedTuple):
    """A step's part of the guide's plan."""

    now: PyTree
    before: PyTree
    is_last: jax.Array


@dataclasses.dataclass(frozen=True)
class Kernels:
    """The filter whose particles are the model's states.

    Attributes:
        lookahead: None, True for the guide's own, or the user's function.
        is_scored: Whether discrete draws add their score to the weights' derivatives.
        is_transposed: Whether those derivatives may be taken in reverse mode.
    """

    model: StateSpaceModel
    template: PyTree
    guide: Guide
    lookahead: Any = None
    is_scored: bool = False
    is_transposed: bool = False

    @property
    def plain_model(self) -> StateSpaceModel:
        return self.model

    def plain(self) -> "Kernels":
        """Without the work that only derivatives need."""
        return dataclasses.replace(self, is_scored=False, is_transposed=False)

    def feynman_kac(self) -> FeynmanKac:
        return FeynmanKac(
            initial=lambda source, params, data: self._propose(source, params, None, data),
            move=self._propose,
            log_potential=self._log_potential,
            lookahead=None if self.lookahead is None else self._look_ahead,
        )

    def twist(self) -> Twist | None:
        if (log_twist := self.guide.log_twist) is None:
            return None
        return Twist(
            before=lambda x, data: log_twist(x, data.plan.before),
            after=lambda x, data: jnp.where(data.plan.is_last, 0, log_twist(x, data.plan.now)),
            is_close=self.guide.twists_closely,
        )

    def rows(self, series: Series) -> Row:
        plan, num_steps = self.guide.plan, trees.num_rows(series.observations)
        if plan is None and self.guide.log_twist is None:
            return Row(series.observations, series.inputs)
        with checks.refusing(f"The proposal's plan needs one row for each of {num_steps} steps."):
            chex.assert_tree_shape_prefix(plan, (num_steps,))
        before = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[:-1]]), plan)
        is_last = jnp.arange(num_steps) == num_steps - 1
        return Row(series.observations, series.inputs, _Planned(plan, before, is_last))

    def noise_sizes(self, series: Series, quasi_random: bool) -> NoiseSizes:
        def size(step: Step) -> int | None:
            remedy = "Drop quasi_random, or use laws that have an inverse CDF."
            with needed_by("quasi_random", step.law_name, remedy):
                found = self.guide.noise_size(step, quasi_random)
            if quasi_random and found is None:
                raise TypeError("quasi_random needs a proposal that draws from normals. Drop it.")
            return found

        return series.inspect(size, is_first=True), series.inspect(size)

    def moments(
        self, particles: PyTree, shares: jax.Array, angles: Angles, axis_name: Any
    ) -> tuple[PyTree, PyTree]:
        particles = weights.unrolled(particles, shares, angles, axis_name)
        return weights.moments(particles, shares, axis_name)

    def draw_states(self, key: jax.Array, particles: PyTree) -> PyTree:
        return particles

    def misses_support(self, move: Move) -> jax.Array | None:
        """Whether the proposal was seen to miss a possible state; None if it has no such test."""
        if (test := self.guide.misses_support) is None:
            return None
        params, data, parents = lax.stop_gradient((move.params, move.data, move.parents))
        rows = jnp.linspace(0, len(parents.log_weights) - 1, _NUM_SUPPORT_PROBES).astype(jnp.int32)

        def misses(index: jax.Array, parent: PyTree) -> jax.Array:
            key = random.particle_key(random.substream(move.key, 0), index)
            return test(key, self._step(params, parent, data))

        probes, chosen = jnp.arange(_NUM_SUPPORT_PROBES), trees.take(parents, rows)
        missed = lax.cond(
            move.is_first,
            lambda: jax.vmap(lambda index: misses(index, None))(probes),
            lambda: jax.vmap(misses)(probes, chosen.particles),
        )
        return (missed & (chosen.log_weights > -jnp.inf)).any()

    def _log_potential(self, params: PyTree, x: PyTree, data: Row) -> jax.Array:
        if self.is_transposed:
            return transposable_log_prob(self.model, params, x, data.y, data.u)
        return observation_log_prob(self.model, params, x, data.y, data.u, branch=self.is_scored)

    def _step(self, params: PyTree, parent: PyTree, data: Row) -> Step:
        plan = None if self.guide.plan is None else data.plan.now
        return Step(self.model, self.template, params, parent, data.y, data.u, plan, self.is_scored)

    def _propose(self, source: jax.Array, params: PyTree, parent: PyTree, data: Row) -> Draw:
        return self.guide.draw(source, self._step(params, parent, data))

    def _look_ahead(self, params: PyTree, parent: PyTree, data: Row) -> jax.Array:
        def predicted() -> jax.Array:
            if callable(self.lookahead):
                own, u = (
                    prepared(self.model, params),
                    without_needless_past(self.lookahead, 4, data.u),
                )
                return jnp.sum(call_with_inputs(self.lookahead, own, parent, data.y, u))
            return self.guide.log_predictive(self._step(params, parent, data))

        is_blind = any_missing if callable(self.lookahead) else all_missing
        return lax.cond(is_blind(data.y), lambda: jnp.zeros(()), lambda: predicted().astype(float))
