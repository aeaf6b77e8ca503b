"""One unconstrained vector for all the free parameters."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc import constraints
from jsmc._data import convert, results
from jsmc._fast.programs import on_host, small_program
from jsmc._util import checks
from jsmc._util.paths import assign
from jsmc._util.trees import PyTree, is_float, is_traced, named_leaves
from jsmc.constraints import Constraint
from jsmc.fitting.problem import far_bounds
from jsmc.model import ConstrainedModel


@functools.partial(small_program, static_argnums=0)
def free_leaves(rules: tuple[Constraint, ...], params: PyTree) -> list[jax.Array | None]:
    """Each leaf's free numbers, or None if it is fixed."""
    return [
        rule.unconstrain(leaf) if rule != constraints.fixed and is_float(leaf) else None
        for leaf, rule in zip(jax.tree.leaves(params), rules, strict=True)
    ]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The map from a free vector to the parameters. Fixed leaves come from a template."""

    constraints: tuple[Constraint, ...]
    free_shapes: tuple[tuple[int, ...] | None, ...]

    @property
    def sizes(self) -> list[int]:
        return [0 if shape is None else int(np.prod(shape)) for shape in self.free_shapes]

    def spread(self, per_leaf: Any) -> np.ndarray:
        """One value for each free coordinate, from one for each leaf."""
        return np.repeat(np.asarray(per_leaf), self.sizes)

    @property
    def is_constrained(self) -> np.ndarray:
        return self.spread([constraint != constraints.real for constraint in self.constraints])

    @property
    def unshifted(self) -> "Coordinates":
        """With each constraint as results of the first release have it."""
        return Coordinates(tuple(map(far_bounds.unshifted, self.constraints)), self.free_shapes)

    def shrinkage_by_far_bounds(self, params: PyTree) -> np.ndarray:
        """Each coordinate's scale, as a share of the 1 that suits a logarithm."""
        triples = zip(jax.tree.leaves(params), self.constraints, self.sizes, strict=True)
        return np.concatenate(
            [
                np.broadcast_to(far_bounds.scale(rule, leaf), size)
                for leaf, rule, size in triples
                if size
            ]
        )

    def constrain(self, free: jax.Array, template: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(template)
        pieces = jnp.split(free, np.cumsum(self.sizes)[:-1])
        return structure.unflatten(
            leaf if shape is None else constraint.constrain(piece.reshape(shape))
            for leaf, constraint, shape, piece in zip(
                leaves, self.constraints, self.free_shapes, pieces, strict=True
            )
        )

    def unconstrain(self, params: PyTree) -> Any:
        frees = [on_host(x).ravel() for x in free_leaves(self.constraints, params) if x is not None]
        return (jnp if is_traced(frees) else np).concatenate(frees)

    def free_part(self, params: PyTree) -> PyTree:
        """`params` with None for each fixed leaf."""
        leaves, structure = jax.tree.flatten(params)
        pairs = zip(leaves, self.free_shapes, strict=True)
        return structure.unflatten(None if shape is None else leaf for leaf, shape in pairs)

    def as_tree(self, free: Any, template: PyTree) -> PyTree:
        """The free vector in the parameters' structure, as optimizers with masks expect."""
        pieces = jnp.split(free, np.cumsum(self.sizes)[:-1])
        return jax.tree.structure(template).unflatten(
            piece if shape is None else piece.reshape(shape)
            for piece, shape in zip(pieces, self.free_shapes, strict=True)
        )

    def names(self, params: PyTree) -> tuple[str, ...]:
        """A name for each component of the parameters that are not fixed."""
        return tuple(name or "params" for name in results.columns(self.free_part(params), "", 0))


def coordinates_for(model: Any, params: PyTree, chosen: PyTree) -> tuple[Coordinates, PyTree]:
    """The coordinates under the `chosen` constraints or the model's, and the cleaned parameters."""
    if is_traced(params):
        raise TypeError(
            "params is traced, as it is under jit, vmap or grad, but a fit needs the values "
            "themselves. Call it outside jit and the others."
        )
    params = convert.as_params(params, join_lists=False)
    known = model.constraints if isinstance(model, ConstrainedModel) else None
    defaults = assign(params, known, "model.constraints", constraints.real)
    named = assign(params, chosen, "constraints", None)
    rules = [own if rule is None else rule for rule, own in zip(named, defaults, strict=True)]
    leaves = named_leaves(params, "")
    for (name, _), rule in zip(leaves, rules, strict=True):
        if not isinstance(rule, Constraint):
            raise TypeError(
                f"constraints{name} is {checks.brief(rule)}. Give a value from jsmc.constraints, "
                "such as positive or interval(0, 1)."
            )
    frees = jax.device_get(free_leaves(tuple(rules), params))
    for (name, leaf), rule, free in zip(leaves, rules, frees, strict=True):
        if free is not None and not np.isfinite(free).all():
            raise ValueError(
                f"params{name} starts at {checks.brief(np.asarray(leaf).tolist())}, "
                f"which is not strictly inside its constraint, {rule}. Start inside it, or hold "
                "the value with constraints.fixed."
            )
    coordinates = Coordinates(tuple(rules), tuple(x if x is None else x.shape for x in frees))
    if not sum(coordinates.sizes):
        raise ValueError("params has no free numbers: it is empty, or constraints fixes them all.")
    return coordinates, params
