"""What a filter asks of a gradient estimator, and what it shows one."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, TypeAlias

from jsmc._util.trees import PyTree
from jsmc.model import Row, StateSpaceModel
from jsmc.smc.engine import Engine

# (params, particle, row of data) -> (particle, log-weight)
Advance: TypeAlias = Callable[[PyTree, PyTree, Row], tuple[PyTree, Any]]


class Target(NamedTuple):
    """The filter to differentiate.

    Attributes:
        model: None where the particles are not its states, as in a Rao-Blackwellised filter.
        data: A row for each step.
    """

    engine: Engine
    model: StateSpaceModel | None
    params: PyTree
    data: Row


class Way(NamedTuple):
    """One way to differentiate a filter.

    Attributes:
        engine: Autodiff of its run gives the estimate.
        steps: What that differentiates of one particle, at step 0 and later. They are searched
            for discontinuities. None stands for the engine's own draws and weights.
        caveat: Gives a sentence on why this way may still cross the jumps that others do, or "".
    """

    engine: Engine
    steps: tuple[Advance, Advance] | None = None
    caveat: Callable[[], str] | None = None


class Estimator(Protocol):
    """A value for ``gradient=``. Equal estimators share compiled programs, so it must hash."""

    @property
    def assume_continuous(self) -> bool:
        """Whether the user vouches that the model's comparisons only make kinks."""

    def prepare(self, target: Target) -> Engine:
        """Check that it suits the filter, and return the engine that gives the value."""

    def ways(self, target: Target, is_forward: bool) -> Iterable[Way]:
        """The ways that it can differentiate the filter, the least noisy first.

        The first that meets the fewest discontinuities is used. `is_forward` promises forward mode.
        """


@dataclasses.dataclass(frozen=True, kw_only=True)
class BaseEstimator:
    """Plain autodiff of the filter as it is, which the built-in estimators refine.

    Attributes:
        assume_continuous: Vouch that the comparisons which jsmc warns of are only kinks.
    """

    assume_continuous: bool = False

    def prepare(self, target: Target) -> Engine:
        return target.engine

    def ways(self, target: Target, is_forward: bool) -> Iterable[Way]:
        yield Way(target.engine)
