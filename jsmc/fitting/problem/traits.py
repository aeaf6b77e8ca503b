"""What tracing shows of a fitting problem, before anything is run."""

from typing import NamedTuple, cast

import jax
import numpy as np

from jsmc._data import convert
from jsmc._util import trees
from jsmc.filtering.run import jumping_params
from jsmc.fitting.problem.objective import Objective
from jsmc.likelihoods import Particles
from jsmc.likelihoods.choice import has_derivatives


class Jumps(NamedTuple):
    """The names of the free parameters that reach a possible jump in the model.

    Attributes:
        missed: Those whose gradient is sure to be wrong, as it is zero or refused.
    """

    possible: tuple[str, ...]
    missed: tuple[str, ...]


def jumps_of(objective: Objective) -> Jumps:
    """Under the objective's filter."""
    known, settings = objective.candidates(), cast(Particles, objective.likelihood)
    structure, shapes = jax.tree.structure(objective.params), objective.coordinates.free_shapes
    marks = convert.as_params(structure.unflatten(float(shape is not None) for shape in shapes))
    leaves = list(enumerate(trees.named_leaves(marks, "params")))
    return Jumps(
        *(
            tuple(name for place, (name, is_free) in leaves if place in places and np.any(is_free))
            for places in jumping_params(*known.problem, settings)
        )
    )


def without_gradient(objective: Objective) -> tuple[str, ...]:
    """The parameters for which tracing shows that no filter's gradient can serve."""
    jumps, problem = jumps_of(objective), objective.candidates().problem
    # The analysis counts an operation that it does not know, such as a callback, as a jump.
    if jumps.possible and not (has_derivatives(*problem) or has_derivatives(*problem, jax.jacrev)):
        return jumps.possible
    return jumps.missed


def num_draws(objective: Objective) -> int:
    """About how many one evaluation by particles makes."""
    form, count = objective.candidates().form, cast(Particles, objective.likelihood).num_particles
    return count * objective.num_rows * (1 if form is None else form.noise_size)


def has_discrete_draws(objective: Objective) -> bool:
    """Their gradient is a score, which is far noisier than the values, and may swamp everything."""
    form = objective.candidates().form
    return form is not None and form.has_discrete_draws
