"""Calling a user's function, with its arguments unwrapped and in a form that it can use."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc._data import columns, convert
from jsmc._util import caches, trees
from jsmc._util.trees import PyTree
from jsmc.distributions.base import Distribution, UnsupportedError
from jsmc.distributions.foreign import as_distribution


class ByIdentity:
    """Equal when made of the same objects, which need not be hashable, so `jit` can reuse work."""

    def _identity(self) -> tuple[Any, ...]:
        return type(self), *map(id, vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Function(ByIdentity):
    """A function that a compiled program can take as an argument."""

    call: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.call(*args)


class Prepared(NamedTuple):
    """What a model's `prepare` gave, in the place of its parameters."""

    value: PyTree


class Lagged(NamedTuple):
    """Inputs, with the observations before each row, latest first."""

    inputs: PyTree
    past: PyTree


class Padded(NamedTuple):
    """Inputs with rows past the series' end, in each of which the state starts again at `rest`."""

    inputs: PyTree
    is_real: jax.Array
    rest: PyTree


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature shows."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def without_needless_past(function: Callable[..., Any], count: int, u: PyTree) -> PyTree:
    """For a function of `count` arguments, which gets `past` only if it asks for one more."""
    if isinstance(u, Padded):
        return u._replace(inputs=without_needless_past(function, count, u.inputs))
    return u.inputs if isinstance(u, Lagged) and takes(function, count) else u


def _unwrapped_call(function: Callable[..., Any], params: PyTree, *args: Any) -> Any:
    *given, u = args
    params = convert.reveal_static(params.value if isinstance(params, Prepared) else params)
    return function(params, *given, *(u if isinstance(u, Lagged) else [u]))


@caches.jit
def _trial_draw(function: Callable[..., Any], params: PyTree, *args: Any) -> PyTree:
    """Only ever traced. It draws, since a law such as `Substeps` reads its inputs no sooner."""
    law = _unwrapped_call(function, params, *args)
    if not (hasattr(law, "sample") or hasattr(law, "log_prob")):
        return law
    with contextlib.suppress(UnsupportedError):
        return as_distribution(law, "The law").sample(jax.random.key(0))
    return None


def trial(function: Callable[..., Any], params: PyTree, *args: Any) -> PyTree:
    """The shapes of a draw from the law that `function` returns."""
    # A shared model's numbers may be traced, and must not stay in the cache.
    is_shared = isinstance(function, jax.tree_util.Partial) and any(
        isinstance(x, ByIdentity) for x in function.args
    )
    return _trial_draw.eval_shape(function if is_shared else Function(function), params, *args)


def are_alike(first: PyTree, second: PyTree) -> bool:
    return list(map(jnp.shape, jax.tree.leaves(first))) == list(
        map(jnp.shape, jax.tree.leaves(second))
    )


def call_with_inputs(
    function: Callable[..., Any],
    params: PyTree,
    *args: Any,
    is_fitting: Callable[[PyTree], bool] = lambda drawn: True,
) -> Any:
    """Call a user's function of ``(params, ..., u)``, with any table in a form that it can use."""
    *given, u = args
    if isinstance(u, Padded):
        if given and are_alike(given[0], u.rest):
            given[0] = trees.select(u.is_real, given[0], trees.cast_like(u.rest, given[0]))
        u = u.inputs
    u = columns.usable_form(u, lambda form: trial(function, params, *given, form), is_fitting)
    return _unwrapped_call(function, params, *given, u)


def law_from(function: Callable[..., Any], name: str, params: PyTree, *args: Any) -> Distribution:
    """Call a user's function, so that any error says which one it was."""

    def is_fitting(drawn: PyTree) -> bool:
        """Whether a lone column of inputs has not lent the draw an axis that it should lack."""
        if name == "model.observation":
            return not any(x.ndim > 1 and x.shape[-1] == 1 for x in jax.tree.leaves(drawn))
        return len(args) == 1 or are_alike(drawn, args[0])

    try:
        law = call_with_inputs(function, params, *args, is_fitting=is_fitting)
    except Exception as error:
        error.add_note(f"jsmc was calling {name}.")
        raise
    return as_distribution(law, f"What {name} returns")
