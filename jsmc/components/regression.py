"""Constants and the effects of covariates."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc import constraints
from jsmc._data import columns as tables
from jsmc._data import results
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.components.base import Component, Laws, Parameters, Sketch
from jsmc.distributions import Joint, Normal


def names_in(inputs: PyTree) -> list[str] | None:
    """Those of a table's columns or a dict's entries; None for a plain array."""
    names = inputs.header.names if tables.is_table(inputs) else inputs
    is_named = isinstance(names, tuple | dict) and all(isinstance(name, str) for name in names)
    return list(names) if is_named else None


def _is_row_numbers(inputs: PyTree, name: str) -> bool:
    """Whether it is the column that pandas, Polars or R makes of a saved table's index."""
    if re.fullmatch(r"(Unnamed: [\d.]+)?", name):
        return True
    if not re.fullmatch(r"index|level_0|\.\.\.1", name):
        return False
    return bool(np.ndim(inputs[name]) == 1 and (np.diff(np.sort(inputs[name])) == 1).all())


def require_columns(inputs: PyTree, wanted: Sequence[str], reader: str) -> None:
    names = names_in(inputs) or []
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(
            f"{reader} names {absent[0]!r}, but the columns of inputs are {names[:20]}. Give "
            "inputs as a table or a dict that has it."
        )


def given(u: PyTree, reader: str) -> PyTree:
    if u is None:
        raise TypeError(
            f"The model's {reader} needs inputs, but none are given. Pass inputs= to this call "
            "too, with a row for each step."
        )
    return u


def column(u: PyTree, name: str, reader: str) -> Any:
    if isinstance(given(u, reader), jax.Array | np.ndarray):
        raise TypeError(
            f"The model's {reader} reads the input {name!r}, but these inputs have no names. Pass "
            "a table or a dict, as when the model was made."
        )
    return u[name]


@entry_point
@dataclasses.dataclass(frozen=True)
class Intercept(Component):
    """A constant, which is the parameter `intercept`. A model with a level needs none.

    Examples:
        >>> from jsmc.components import ARIMA, Intercept, StructuralModel
        >>> model = StructuralModel(Intercept() + ARIMA(1, 0, 0), jsmc.datasets.nile(), law=None)
        >>> print(sorted(model.start))
        ['arima_ar', 'arima_sd', 'intercept']
    """

    name = "intercept"

    @property
    def has_level(self) -> bool:
        return True

    def parameters(self, sketch: Sketch) -> Parameters:
        return {"intercept": (sketch.mean, constraints.real)}

    def effect(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        return jnp.asarray(params["intercept"])


@entry_point
@dataclasses.dataclass(frozen=True)
class Regression(Component):
    """A linear effect of the model's `inputs`, with no intercept.

    The coefficients are the parameter `regression`: a dict if the inputs have names, and else an
    array like one of their rows.

    Args:
        columns: The name or names of the inputs to use. By default, all but the exposure and
            any saved row numbers, such as ``Unnamed: 0``.
        drifting: Whether each coefficient is a random walk instead, from an unknown start. They are
            then the state `regression`, and their steps' sizes the parameter `regression_sd`. The
            default is False.
        name: What to call them. Two regressions need two names.

    Examples:
        >>> from jsmc.components import Level, Regression, StructuralModel
        >>> flows, inputs = jsmc.datasets.nile(), {"dam": jnp.arange(1871, 1971) >= 1899}
        >>> model = StructuralModel(Level() + Regression(), flows, inputs=inputs)
        >>> print(list(model.start["regression"]))
        ['dam']
    """

    columns: str | Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    drifting: bool = False
    name: str = "regression"

    def reading(self, inputs: PyTree, reserved: Any) -> Component:
        names = names_in(given(inputs, "Regression"))
        if self.columns is None:
            chosen = names and [name for name in names if name != reserved]
            if strays := [name for name in chosen or () if _is_row_numbers(inputs, name)]:
                chosen = [name for name in chosen or () if name not in strays]
                checks.warn(
                    f"Regression leaves out the column {strays[0]!r} of inputs, which looks like a "
                    "saved table's row numbers. Drop it, as with read_csv(..., index_col=0), or "
                    "name the columns to use in columns=."
                )
        else:
            chosen = [self.columns] if isinstance(self.columns, str) else list(self.columns)
            require_columns(inputs, chosen, "Regression")
        if chosen == []:
            raise ValueError("Regression has no columns. Give inputs some, or leave it out.")
        return dataclasses.replace(self, columns=chosen and tuple(chosen))

    def covariates(self, u: PyTree) -> PyTree:
        u = given(u, "Regression")
        found = (
            tables.without_names(u)
            if self.columns is None
            else {x: column(u, x, "Regression") for x in self.columns}
        )
        return jax.tree.map(trees.as_float, found)

    def parameters(self, sketch: Sketch) -> Parameters:
        if not self.drifting:
            return {self.name: (sketch.coefficients[self.name], constraints.real)}
        sds = jax.tree.map(lambda size: sketch.step / 10 / size, sketch.sizes[self.name])
        return {f"{self.name}_sd": (sds, constraints.positive)}

    def initial(self, params: PyTree, sketch: Sketch) -> Laws:
        def unknown(center: np.ndarray, size: np.ndarray) -> Normal:
            return sketch.unknown(center, center.shape, 1 / size)

        if not self.drifting:
            return {}
        laws = jax.tree.map(unknown, sketch.coefficients[self.name], sketch.sizes[self.name])
        return {self.name: Joint(laws)}

    def transition(self, params: PyTree, x: PyTree) -> Laws:
        if not self.drifting:
            return {}
        return {self.name: Joint(jax.tree.map(Normal, x[self.name], params[f"{self.name}_sd"]))}

    def effect(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        coefficients = trees.flatten((x if self.drifting else params)[self.name])
        values = trees.flatten(self.covariates(u))
        if len(values) != len(coefficients):
            raise ValueError(
                f"{self.name} has {len(coefficients)} coefficients, but inputs has {len(values)} "
                "columns for them. Give the columns that the model was made with."
            )
        return jnp.sum(coefficients * values)

    def reports(self, params: PyTree, x: PyTree, u: PyTree) -> dict[str, jax.Array]:
        found = super().reports(params, x, u)
        for name, leaf in trees.named_leaves(x.get(self.name), f"{self.name}_coefficient"):
            for position in np.ndindex(leaf.shape):
                label = results.tidy(name) + str(list(position)) * bool(position)
                found[label] = leaf[position]
        return found
