"""The values that ``method=`` takes."""

import dataclasses
from typing import TypeAlias

from jsmc._checks import positive_integer


@dataclasses.dataclass(frozen=True)
class BackwardSampling:
    """O(N) per step: Metropolis moves from each path's own ancestor (Dau and Chopin 2023).

    Attributes:
        num_moves: Per step. More help where the transition is tight.
    """

    num_moves: int = 1

    def __post_init__(self) -> None:
        positive_integer(self.num_moves, "num_moves")


@dataclasses.dataclass(frozen=True)
class ExactBackwardSampling:
    """O(N^2) per step, in bounded memory (Godsill, Doucet and West 2004)."""


@dataclasses.dataclass(frozen=True)
class Genealogy:
    """The particles' own ancestral lines. They need no density, but merge at early steps."""


@dataclasses.dataclass(frozen=True)
class FixedLag:
    """Each state given the observations up to `lag` steps later.

    It needs no density, and memory for `lag` steps only. It gives no paths.
    """

    lag: int

    def __post_init__(self) -> None:
        positive_integer(self.lag, "lag", minimum=0)


Method: TypeAlias = BackwardSampling | ExactBackwardSampling | Genealogy | FixedLag
