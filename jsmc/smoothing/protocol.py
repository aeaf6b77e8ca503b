"""What `smooth` asks of a smoother, and what it shows one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax

from jsmc._util.trees import PyTree
from jsmc.filtering.assembly import Filter
from jsmc.model import StateSpaceModel
from jsmc.smc.state import Diagnostics, State


class Task(NamedTuple):
    """A series to smooth.

    Attributes:
        filter: Its engine and data. The particles are the model's states.
        num_paths: How many to draw, if the method draws any.
        summarize: ``(particles, weights)`` gives what is reported of one step's weighted sample.
    """

    model: StateSpaceModel
    params: PyTree
    filter: Filter
    num_paths: int
    summarize: Callable[[PyTree, jax.Array], PyTree]


class Smoothed(NamedTuple):
    """A smoother's output.

    Attributes:
        final: The forward filter's last state, with `diagnostics` those of its steps.
        summaries: What `summarize` gave at each step.
        distinct_ess: At each step, the effective number of different particles behind those.
        paths: Equally weighted, with the path on the first axis and time on the second.
        switch_rate: At each step, the share of paths that left their own ancestor.
        is_stuck: Whether the paths were meant to leave their ancestors, and none could.
    """

    final: State
    diagnostics: Diagnostics
    summaries: PyTree
    distinct_ess: jax.Array | None = None
    paths: PyTree = None
    switch_rate: jax.Array | None = None
    is_stuck: jax.Array | bool = False


class Smoother(Protocol):
    """A value for ``method=``. Equal smoothers share compiled programs, so it must hash."""

    def smooth(self, key: jax.Array, task: Task) -> Smoothed:
        """Check that it suits the model, run the filter, and smooth."""
