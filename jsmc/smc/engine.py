"""The resample, propagate and weight loop, which every particle method in jsmc runs."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.fusion import batched_like
from jsmc._fast.recomputation import recomputed
from jsmc._util import checks, trees
from jsmc._util.trees import PyTree
from jsmc.smc import noise
from jsmc.smc.normalization import normalize, recorded
from jsmc.smc.parents import KEEP_CHOICES, choose_parents
from jsmc.smc.propagation import propagate, reweight
from jsmc.smc.specification import Specification
from jsmc.smc.state import Cloud, Diagnostics, Info, Move, State
from jsmc.smc.weights import effective_size


class Engine(Specification):
    """Runs the Feynman-Kac model that it specifies."""

    def _advance(
        self, state: State, params: PyTree, data: PyTree, key_words: jax.Array
    ) -> tuple[State, Info]:
        """One step of sequential Monte Carlo."""
        keys, is_first = noise.step_keys(key_words), state.num_steps == 0
        parents, ancestry = choose_parents(self, keys.resampling_words, state, params, data)
        predicted = propagate(self, keys.move, is_first, params, parents, data)
        weighted = reweight(self, params, predicted, data)
        move = Move(keys.spare, params, data, is_first, parents, predicted, weighted)
        return normalize(self, state, move, ancestry)

    def init(self, key: jax.Array) -> State:
        """The state before step 0, whose particles are only placeholders."""
        checks.cloud_fits(self.template, self.local_size)
        key_data = jax.random.key_data(key)
        cloud = (
            trees.zeros(self.template, self.local_size),
            jnp.zeros(self.local_size),
            jnp.asarray(self.num_particles, jnp.result_type(float)),
        )
        particles, log_weights, ess = batched_like(cloud, key_data)
        return State(
            particles=particles,
            relative_log_weights=log_weights,
            ess=ess,
            log_normalizer_parts=jnp.zeros(2),
            num_steps=jnp.int32(0),
            last_resampled=jnp.int32(0),
            impossible_step=jnp.int32(-1),
            nan_step=jnp.int32(-1),
            key_data=key_data,
        )

    def start_from(self, key: jax.Array, cloud: Cloud) -> State:
        """The state after a step 0 that gave `cloud`, whose weights average one."""
        return dataclasses.replace(
            self.init(key),
            particles=cloud.particles,
            relative_log_weights=cloud.log_weights,
            ess=effective_size(cloud.log_weights, self.axis_name),
            num_steps=jnp.int32(1),
        )

    def step(self, state: State, params: PyTree, data: PyTree) -> tuple[State, Info]:
        """One step, with its increment added to the log normalising constant."""
        state, info = self._advance(state, params, data, noise.next_words(state))
        return recorded(state, info.log_increment[None]), info

    def run(
        self,
        state: State,
        params: PyTree,
        data: PyTree,
        report: Callable[[State, Info], PyTree] = lambda state, info: None,
        num_steps: int | None = None,
    ) -> tuple[State, Diagnostics, PyTree]:
        """One step for each row of `data`, with what `report` makes of each.

        Each operation in the loop has a fixed cost that small clouds feel, so the keys are made
        before it, and the increments summed after it.
        """

        def advance(state: State, row: PyTree) -> tuple[State, PyTree]:
            state, info = self._advance(state, params, *row)
            diagnostics = jnp.stack([info.log_increment, info.ess, info.resampled])
            return state, (diagnostics, info.lookahead_ess, info.log_untwist, report(state, info))

        if self.recompute:
            advance = recomputed(advance, KEEP_CHOICES)
        key_words = noise.coming_words(state, num_steps or trees.num_rows(data))
        state, (rows, lookahead_ess, log_untwists, reports) = lax.scan(
            advance, state, (data, key_words)
        )
        increments = rows[:, 0]
        state = recorded(state, increments)
        if log_untwists is not None:
            increments += jnp.diff(log_untwists, prepend=0)
        return state, Diagnostics(increments, rows[:, 1], rows[:, 2] != 0, lookahead_ess), reports
