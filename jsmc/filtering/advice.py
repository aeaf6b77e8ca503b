"""What to suggest when a filter's particles fail, out of the methods that can serve its model."""

import contextlib

import jax

from jsmc._util.trees import PyTree, row, size
from jsmc.filtering.rao_blackwell import ConditionallyLinearModel
from jsmc.filtering.settings import Settings
from jsmc.model import StateSpaceModel, inspect_law, observation_law, state_template
from jsmc.planning.cost import path_cost
from jsmc.proposals.twisted import Twisted

_MANY_COMPONENTS = 20


def remedy(
    settings: Settings, model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> str:
    """A phrase such as "more particles, or ...". It traces the model, which takes time."""
    ways = ["more particles"]
    if isinstance(model, ConditionallyLinearModel):
        return ways[0]
    if not isinstance(settings.proposal, Twisted):
        with contextlib.suppress(TypeError):
            jax.eval_shape(path_cost, model, params, observations, inputs)
            ways.append("proposal=jsmc.proposals.Twisted()")
    u = row(inputs, 0)
    if size(template := state_template(model, params, u)) >= _MANY_COMPONENTS:
        with contextlib.suppress(TypeError):
            inspect_law(lambda x: observation_law(model, params, x, u).variances(), template)
            ways.append("for so large a state the approximate ensemble_kalman_filter")
            ways[-1] += " or block_particle_filter"
    return ", or ".join(ways)
