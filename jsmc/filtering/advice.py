"""What to suggest when a filter's particles fail, out of the methods that can serve its model."""

import contextlib
from typing import Any

import jax

from jsmc._util.trees import PyTree, row, size
from jsmc.filtering.rao_blackwell import ConditionallyLinearModel
from jsmc.filtering.settings import Settings
from jsmc.gaussian.recursion import starts_diffuse
from jsmc.model import StateSpaceModel, inspect_law, observation_law, state_template
from jsmc.planning.cost import path_cost
from jsmc.planning.flat_start import flat_normals
from jsmc.preparation import failed_preparation
from jsmc.proposals.twisted import Twisted

_MANY_COMPONENTS = 20
CANNOT_DRAW = (
    "model.initial has an infinite variance, from which this method cannot draw. Use "
    "proposal=jsmc.proposals.Twisted(), or kalman_filter for a linear model, as fit and "
    "sample_posterior do by default; or give a finite variance."
)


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


def known_cause(
    model: StateSpaceModel, params: PyTree, inputs: PyTree, proposal: Any = None
) -> str:
    """Why a method that draws particles has failed, if no row of the data is to blame."""
    if failure := failed_preparation(model, params):
        return failure
    is_constant = flat_normals(model, params, row(inputs, 0)) is not None
    if not (is_constant or starts_diffuse(model, params, inputs)):
        return ""
    if not isinstance(proposal, Twisted):
        return CANNOT_DRAW
    if is_constant:
        return (
            "The twisted filter found no plan for the infinite variance in model.initial. Give a "
            "finite one to any component that the data do not bound on both sides, as zero counts "
            "do not. Otherwise give it a mean nearer the data, and check params."
        )
    return (
        "model.initial has an infinite variance that comes from params, prepare or inputs. The "
        "twisted filter needs it to be a constant, so write jnp.inf in model.initial itself."
    )
