"""The laws of a structural model, apart from the series that it was made for."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jsmc._util.trees import PyTree
from jsmc.components.base import Component, Sketch
from jsmc.components.families import FAMILIES, Family
from jsmc.components.regression import column
from jsmc.distributions import Joint
from jsmc.model import ConstrainedModel


@jax.tree_util.register_pytree_node_class
class StructuralForm(ConstrainedModel):
    """Its numbers are data to JAX, so models of one form share their compiled programs."""

    _terms: tuple[Component, ...]
    _law: str | None
    _exposure: str | float
    _sketch: Sketch
    _fixed: dict[str, PyTree]
    start: dict[str, Any]

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], tuple[Any, ...]]:
        # An infinite width stays a constant, which tells a traced filter that its start is diffuse.
        sketch = self._sketch._replace(width=None) if self._family.is_gaussian else self._sketch  # type: ignore[arg-type]
        rules, layout = jax.tree.flatten(self.constraints)
        form = self._terms, self._law, self._exposure, tuple(self.start), tuple(rules), layout
        return (sketch, self._fixed), form

    @staticmethod
    def tree_unflatten(form: tuple[Any, ...], numbers: tuple[PyTree, ...]) -> "StructuralForm":
        own = object.__new__(StructuralForm)
        own._terms, own._law, own._exposure, names, rules, layout = form
        own.start, own.constraints = dict.fromkeys(names), layout.unflatten(rules)
        sketch, own._fixed = numbers
        own._sketch = sketch._replace(width=math.inf) if own._family.is_gaussian else sketch
        # These are pytrees too, and bound to a copy, so that no cache or cycle keeps traced values.
        laws = StructuralForm._initial, StructuralForm._transition, StructuralForm._observation
        ConstrainedModel.__init__(own, *(Partial(law, copy.copy(own)) for law in laws))
        return own

    @property
    def _form(self) -> "StructuralForm":
        """An equal model, which holds no reference to this one."""
        numbers, form = self.tree_flatten()
        return self.tree_unflatten(form, numbers)

    def __hash__(self) -> int:
        """So that the programs count as in use while any model of this form is."""
        return hash((self._terms, self._law))

    def __repr__(self) -> str:
        return f"StructuralModel({' + '.join(map(repr, self._terms))})"

    def _completed(self, params: PyTree) -> dict[str, PyTree]:
        if not isinstance(params, dict) or params.keys() != self.start.keys():
            found = sorted(params) if isinstance(params, dict) else f"a {type(params).__name__}"
            raise ValueError(
                f"params must be a dict of {sorted(self.start)}, as model.start is, but is "
                f"{found}. To hold one fixed, name it in the model's fixed=."
            )
        return params | jax.tree.map(jnp.array, self._fixed)

    @property
    def _family(self) -> Family:
        return FAMILIES[self._law]

    @property
    def _period(self) -> float:
        """The longest season."""
        return max(term.season for term in self._terms)

    def _num_unknown(self, params: PyTree) -> jax.Array:
        """How many of the state's components have an unknown start."""
        sketch, params = self._sketch._replace(width=math.inf), self._completed(params)
        law = _joined([term.initial(params, sketch) for term in self._terms])
        return jnp.isinf(jnp.diagonal(law.covariance())).sum()

    def _exposure_at(self, u: PyTree) -> Any:
        if isinstance(self._exposure, str):
            return column(u, self._exposure, "exposure")
        return self._exposure

    def _signal(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        return jnp.asarray(sum(term.effect(self._completed(params), x, u) for term in self._terms))

    def _observed_as(self, params: PyTree, signal: jax.Array, u: PyTree) -> Any:
        return self._family.law(self._completed(params), signal, self._exposure_at(u))

    def _reports(self, params: PyTree, x: PyTree, u: PyTree) -> dict[str, jax.Array]:
        found = {"fitted": self._observation(params, x, u).center()}
        for term in self._terms:
            found |= term.reports(self._completed(params), x, u)
        return found

    def _initial(self, params: PyTree, u: PyTree) -> Joint:
        params = self._completed(params)
        return _joined([term.initial(params, self._sketch) for term in self._terms])

    def _transition(self, params: PyTree, x: PyTree, u: PyTree) -> Joint:
        params = self._completed(params)
        return _joined([term.transition(params, x) for term in self._terms])

    def _observation(self, params: PyTree, x: PyTree, u: PyTree) -> Any:
        return self._observed_as(params, self._signal(params, x, u), u)


def _joined(laws: list[dict[str, Any]]) -> Joint:
    return Joint({name: law for own in laws for name, law in own.items()})
