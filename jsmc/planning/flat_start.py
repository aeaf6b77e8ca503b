"""Which parts of the first state have a flat density of one, as an infinite variance gives them.

The planner's programs are made for one such pattern. So the infinity must be a constant in
`model.initial`, and cannot come from the parameters or the inputs.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._tracing.jaxprs import at_generic_values, has_infinite_constant
from jsmc._util.trees import PyTree
from jsmc.distributions import steering
from jsmc.distributions.base import UnsupportedError
from jsmc.model import StateSpaceModel, initial_law
from jsmc.preparation import prepared


def flat_normals(model: StateSpaceModel, params: PyTree, u: PyTree) -> np.ndarray | None:
    """A mask of the normals that make the first state, or None if none of them is flat."""

    def total(params: PyTree, u: PyTree) -> jax.Array:
        law = initial_law(model, params, u)
        return steering.flat_total(law, jnp.zeros(steering.num_normals(law)))

    def mask(params: PyTree, u: PyTree) -> jax.Array:
        law = initial_law(model, params, u)
        noise = jnp.zeros(steering.num_normals(law))
        return jax.jacfwd(lambda noise: steering.flat_total(law, noise))(noise)

    shapes = jax.eval_shape(lambda: (prepared(model, params), u))
    try:
        if not has_infinite_constant(jax.make_jaxpr(total)(*shapes)):  # which compiles nothing
            return None
    except UnsupportedError:
        return None
    found = np.asarray(at_generic_values(mask, *shapes)) != 0
    return found if found.any() else None
