"""What a filter's state remembers of its data, so that later rows can be checked against it."""

import dataclasses
from typing import Any

from jsmc._data import columns
from jsmc._util.trees import PyTree


def index_so_far(state: Any) -> Any:
    """The index of the rows last filtered, from a result or a state."""
    return getattr(state, "index", None)


def like_earlier(state: Any, data: PyTree) -> PyTree:
    """`data` with its columns in the order in which `state` met them, as far as it remembers."""
    names = getattr(state, "column_names", None)
    return columns.ordered_like(names, data) if names else data


def remembering(state: Any, data: PyTree, index: Any, earlier: Any = None) -> Any:
    """`state`, with the `index` of `data` and the order of its columns and of `earlier`'s."""
    before = getattr(earlier, "column_names", None) or ()
    names = list(dict.fromkeys([*before, *columns.column_names(data)])) or None
    if names is None and index is None:
        return state
    return dataclasses.replace(state, column_names=names, index=index)


def labelled(outcome: Any, data: PyTree, index: Any, earlier: Any = None) -> Any:
    """A result whose `state` is `remembering`, and which has the `index` too."""
    state = remembering(outcome.state, data, index, earlier)
    if state is outcome.state:
        return outcome
    return dataclasses.replace(outcome, state=state, index=index)
