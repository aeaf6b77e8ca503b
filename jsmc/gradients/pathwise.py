"""Estimators that differentiate each draw as a function of its noise."""

import dataclasses
from collections.abc import Iterable

from jsmc._util.checks import number_between
from jsmc._util.options import entry_point
from jsmc.gradients.protocol import BaseEstimator, Target, Way


@entry_point
@dataclasses.dataclass(frozen=True)
class StopGradient(BaseEstimator):
    """Derivatives through the draws, and through resampling by stop-gradient weights.

    It needs no transition density (Scibior and Wood 2021).

    Attributes:
        discount: The share of the weights' derivatives that is kept per step. At 1 the estimator is
            consistent, with variance quadratic in T. Below 1 it is biased and less noisy
            (MOP-alpha; Tan, Hooker and Ionides 2024). The default is 1.0.
        assume_continuous: Whether to skip the search for jumps in the model. Set it only if you
            know that there are none. The default is False.
    """

    discount: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", number_between(self.discount, "discount", 0, 1))

    def ways(self, target: Target, is_forward: bool) -> Iterable[Way]:
        yield Way(dataclasses.replace(target.engine, discount=self.discount))


@entry_point
@dataclasses.dataclass(frozen=True)
class IgnoreResampling(BaseEstimator):
    """Plain autodiff, blind to resampling. It is biased, but the usual way to learn a proposal.

    Args:
        assume_continuous: Whether to skip the search for jumps in the model. Set it only if you
            know that there are none. The default is False.
    """
