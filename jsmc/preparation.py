"""A model's `prepare`: run once for each value of the parameters, before any loop over the steps.

A law that is asked for with unprepared parameters prepares them itself. So only time is lost where
a caller has not done so, as one whose particles each have their own parameters cannot.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import convert
from jsmc._fast.programs import small_program
from jsmc._tracing.primitives import uses
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.calls import Function, Prepared

Result = TypeVar("Result")


def _by_its_jacobian(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], Any]:
    """Reverse mode cannot differentiate a loop that runs until it converges, but can a matrix."""

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(*primals)
        return value, jnp.sum(slope * tangents[0], axis=1)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule)
    return wrapped


def _with_floats(tree: PyTree, vector: jax.Array) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    floats = trees.float_leaves(tree)
    found = trees.cast_like(trees.unflattener(floats)(vector), floats)
    return structure.unflatten(found.get(k, leaf) for k, leaf in enumerate(leaves))


def _as_leaf(path: Any, value: Any) -> Any:
    """An array; or a constant, such as a size, that stays as it is."""
    cells = getattr(value, "__closure__", None) or ()
    held = [cell.cell_contents for cell in cells], getattr(value, "args", None)
    if isinstance(value, int | str) or (callable(value) and not trees.is_traced(held)):
        return convert.Static(value)
    if isinstance(value, numbers.Number | np.generic | np.ndarray | jax.Array):
        return jnp.asarray(value)
    raise TypeError(
        f"model.prepare returns a {type(value).__name__} at result{jax.tree_util.keystr(path)}, "
        "which cannot be passed on. Return the arrays that it is made from, and make it in the "
        "model's own functions."
    )


@small_program
def _prepared(prepare: Function, params: PyTree) -> Prepared:
    def run(params: PyTree) -> PyTree:
        try:
            found = prepare(convert.reveal_static(params))
        except Exception as error:
            error.add_note(
                "jsmc was calling model.prepare. It is compiled, so write it with jax.numpy, or "
                "call other code through jax.pure_callback."
            )
            raise
        return jax.tree.map_with_path(_as_leaf, found)

    floats = trees.float_leaves(params)
    if not floats or not uses(jax.make_jaxpr(run)(params), frozenset(["while"])):
        return Prepared(run(params))
    flat = _by_its_jacobian(
        lambda vector: trees.flatten(trees.float_leaves(run(_with_floats(params, vector))))
    )
    # XLA drops this second run, unless the result holds something other than floats.
    return Prepared(_with_floats(run(jax.lax.stop_gradient(params)), flat(trees.flatten(floats))))


def prepared(model: Any, params: PyTree) -> PyTree:
    """The parameters as the model's functions take them. Asking twice costs nothing."""
    if model.prepare is None or isinstance(params, Prepared):
        return params
    return _prepared(Function(model.prepare), params)


def has_failed(params: PyTree) -> Any:
    """Whether `prepare` gave a NaN."""
    return isinstance(params, Prepared) and trees.any_nan(params)


@small_program
def _zeroed(params: Prepared, logs: jax.Array) -> jax.Array:
    # An infinity may be a diffuse variance, and so counts only if nothing could be made of it.
    has_overflowed = jnp.isinf(trees.flatten([0.0, trees.float_leaves(params)])).any()
    has_overflowed &= jnp.isnan(logs)
    return jnp.where(has_failed(params) | has_overflowed, -jnp.inf, logs)


def zero_if_failed(params: PyTree, logs: jax.Array) -> jax.Array:
    """Log-likelihoods, which are -inf where `prepare` has failed."""
    return _zeroed(params, logs) if isinstance(params, Prepared) else logs


def with_zero_if_failed(params: PyTree, outcome: Result) -> Result:
    """`zero_if_failed`, for a result's log-likelihood and any increments of it."""
    if not isinstance(params, Prepared):
        return outcome
    names = {"log_likelihood", "log_likelihood_increments"} & set(vars(outcome))
    changes = {name: _zeroed(params, getattr(outcome, name)) for name in names}
    return dataclasses.replace(outcome, **changes)  # type: ignore[type-var]


def failed_preparation(model: Any, params: PyTree) -> str:
    """What to say of a run that has failed, if `prepare` is the cause; or else nothing."""
    if trees.is_traced(has := has_failed(prepared(model, params))) or not has:
        return ""
    return "model.prepare gave NaN at these parameters, so the likelihood is zero. Check params."
