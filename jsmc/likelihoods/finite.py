"""The exact likelihood of a hidden Markov model."""

import dataclasses

import jax

from jsmc import finite_state
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.likelihoods.protocol import Value
from jsmc.model import StateSpaceModel


@entry_point
@dataclasses.dataclass(frozen=True)
class FiniteState:
    """The exact likelihood of `jsmc.finite_state_filter`. Only a hidden Markov model has it."""

    is_noisy = False
    has_gradient = True

    def __str__(self) -> str:
        return "the forward algorithm"

    def evaluate(
        self,
        key: jax.Array,
        model: StateSpaceModel,
        params: PyTree,
        observations: PyTree,
        inputs: PyTree,
    ) -> Value:
        found = finite_state.solve(model, params, observations, inputs, smooth=False)
        return Value(
            found.log_likelihood,
            found.log_likelihood_increments,
            impossible_step=found.impossible_step,
            nan_step=found.nan_step,
        )
