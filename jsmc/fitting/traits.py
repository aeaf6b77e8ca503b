"""What tracing shows of a fitting problem, before anything is run."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jsmc._fast import thresholds
from jsmc._util import convert, trees
from jsmc._util.convert import Static
from jsmc.filtering.run import jumping_params
from jsmc.fitting.objective import Objective
from jsmc.gaussian.paths import Landscape
from jsmc.gradients import StopGradient
from jsmc.likelihoods import Particles
from jsmc.model import conform_observations, state_template
from jsmc.proposals import Twisted

# What a method raises of a model that it cannot serve. A fault in the model itself is raised again
# by the bootstrap filter, which is tried last.
REFUSALS = (TypeError, ValueError, NotImplementedError)
# A survey of gradients serves this many parameters well. More need several rows for each.
_MOST_SURVEYED, _FEWEST_ROWS_FOR_EACH = 8, 5
# The scores that give a scale need only a short memory, which makes them far less noisy.
_SHORT_MEMORY = StopGradient(0.9)


class Shape(NamedTuple):
    """The sizes of a model whose draws are functions of normals."""

    side: int
    num_normals: int
    is_linear: bool
    has_discrete_draws: bool

    def plan_size(self, num_rows: int) -> int:
        return num_rows * (self.side**3 + (self.side + self.num_normals) ** 2)


def _first_series(objective: Objective) -> tuple[Any, Any]:
    params, data, _ = objective.series(objective.params)
    return convert.as_params(params), data


@jax.jit
def _shape(model: Any, params: Any, data: Any) -> Static:
    u = trees.row(data[1], 0)
    template = state_template(model, params, u)
    observations = conform_observations(model, params, template, data[0], u)
    paths = Landscape(model, template, params, observations, data[1], "fit")
    try:
        return Static(Shape(*paths.sizes[1:], paths.is_linear, paths.has_discrete_draws))
    except REFUSALS:
        return Static(None)


def shape_for(model: Any, params: Any, data: Any) -> Shape | None:
    return cast(Shape | None, _shape.eval_shape(model, params, data).value)


def shape_of(objective: Objective) -> Shape | None:
    return shape_for(objective.model, *_first_series(objective))


def can_plan(objective: Objective) -> bool:
    shape = shape_of(objective)
    return bool(shape and shape.plan_size(objective.num_rows) <= thresholds.LARGEST_DEFAULT_PLAN)


def suits_laplace(objective: Objective) -> bool:
    if (shape := shape_of(objective)) is None or shape.has_discrete_draws:
        return False
    bending = objective.num_rows * (shape.side + shape.num_normals) ** 2 * (not shape.is_linear)
    return can_plan(objective) and bending <= thresholds.LARGEST_DEFAULT_BENDING


def num_draws(objective: Objective) -> int:
    """About how many one evaluation by particles makes."""
    shape, count = shape_of(objective), cast(Particles, objective.likelihood).num_particles
    return count * objective.num_rows * (1 if shape is None else shape.num_normals)


def jumping_names(objective: Objective) -> list[str]:
    """The free parameters in which the gradient of a filter would warn or be refused."""
    params, data = _first_series(objective)
    flags = jumping_params(objective.model, params, data, cast(Particles, objective.likelihood))
    structure, shapes = jax.tree.structure(objective.params), objective.coordinates.free_shapes
    marks = convert.as_params(structure.unflatten(float(shape is not None) for shape in shapes))
    pairs = zip(trees.named_leaves(marks, "params"), flags, strict=True)
    return [name for (name, is_free), jumps in pairs if jumps and np.any(is_free)]


def for_scores(objective: Objective) -> Objective:
    """With a filter whose increments have cheap derivatives, as those of a twisted one do not."""
    particles = cast(Particles, objective.likelihood)
    proposal = None if isinstance(particles.proposal, Twisted) else particles.proposal
    plain = dataclasses.replace(particles, proposal=proposal, mesh=None)
    short = objective.by(dataclasses.replace(plain, gradient=_SHORT_MEMORY))
    return objective.by(plain) if jumping_names(short) else short


def suits_scoring(objective: Objective) -> bool:
    size = sum(objective.coordinates.sizes)
    return (
        isinstance(objective.likelihood, Particles)
        and not objective.has_minibatches
        and _MOST_SURVEYED < size <= thresholds.MOST_PARAMS_FOR_SCORING
        and objective.num_rows >= _FEWEST_ROWS_FOR_EACH * size
    )
