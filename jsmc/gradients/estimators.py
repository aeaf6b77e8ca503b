"""The values that ``gradient=`` takes."""

import dataclasses

from jsmc._checks import number_between, positive_integer


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimator:
    """Attributes:
    assume_continuous: Skip the search for jumps in the model, which autodiff would miss.
    """

    assume_continuous: bool = False


@dataclasses.dataclass(frozen=True)
class BackwardSampling(Estimator):
    """Fisher's identity on backward-sampled ancestors: consistent, with variance linear in T.

    It needs densities for the initial law and the transition.

    Attributes:
        num_candidates: How many other parents each particle weighs against its own.
    """

    num_candidates: int = 1

    def __post_init__(self) -> None:
        positive_integer(self.num_candidates, "num_candidates")


@dataclasses.dataclass(frozen=True)
class MarginalStopGradient(Estimator):
    """As `BackwardSampling`, over all parents: O(N^2) time (Poyiadjis, Doucet and Singh 2011)."""


@dataclasses.dataclass(frozen=True)
class StopGradient(Estimator):
    """Derivatives through the draws, and through resampling by stop-gradient weights.

    It needs no transition density (Scibior and Wood 2021).

    Attributes:
        discount: The share of the weights' derivatives that is kept per step. At 1 the
            estimator is consistent, with variance quadratic in T. Below 1 it is biased and
            less noisy (MOP-alpha; Tan, Hooker and Ionides 2024).
    """

    discount: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", number_between(self.discount, "discount", 0, 1))


@dataclasses.dataclass(frozen=True)
class IgnoreResampling(Estimator):
    """Plain autodiff, blind to resampling. It is biased, but the usual way to learn a proposal."""


@dataclasses.dataclass(frozen=True)
class SoftResampling(Estimator):
    """Resample from a mixture with the uniform law, and reweight (Karkus, Hsu and Lee 2018).

    The likelihood stays unbiased, though it is not the plain filter's. The gradient is biased.

    Attributes:
        softness: The uniform law's share of the mixture.
    """

    softness: float = 0.3

    def __post_init__(self) -> None:
        object.__setattr__(self, "softness", number_between(self.softness, "softness", 0, 1))


@dataclasses.dataclass(frozen=True)
class OptimalTransport(Estimator):
    """Resample by an entropy-regularised transport map (Corenflos et al. 2021).

    With ``resample_when=always`` the estimate is smooth in the parameters. It and its
    gradient are biased, and take O(N^2) time and memory.

    Attributes:
        regularization: The entropy's weight, against squared distances in units of the
            cloud's spread.
        num_iterations: Sinkhorn iterations per resampling.
    """

    regularization: float = 0.1
    num_iterations: int = 30

    def __post_init__(self) -> None:
        number_between(self.regularization, "regularization", 1e-6)
        positive_integer(self.num_iterations, "num_iterations")
