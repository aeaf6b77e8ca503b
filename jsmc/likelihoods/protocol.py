"""What fitting and the Bayesian methods ask of a likelihood."""

from typing import Any, NamedTuple, Protocol

import jax

from jsmc._util.trees import PyTree
from jsmc.model import StateSpaceModel

IMPRECISE = (
    "Rounding errors are not small beside the predictions' standard deviations, so the likelihood "
    "may be wrong. Make a very wide initial variance infinite, subtract a large origin from the "
    "data, or use float64."
)


class Value(NamedTuple):
    """One evaluation of a likelihood. Only `log_likelihood` is needed.

    Attributes:
        increments: That of each row given the earlier ones.
        collapsed: Whether, at each step, too few particles held the weight.
        impossible_step: The first step whose observation has density zero, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        is_imprecise: Whether rounding errors may have spoilt the value.
    """

    log_likelihood: jax.Array
    increments: jax.Array | None = None
    collapsed: jax.Array | None = None
    impossible_step: Any = -1
    nan_step: Any = -1
    is_imprecise: Any = False


class Likelihood(Protocol):
    """A value for ``likelihood=``. Equal ones share compiled programs, so it must hash.

    Results name it by its `str`.
    """

    @property
    def is_noisy(self) -> bool:
        """Whether the value depends on the key. If so, its exponential must be unbiased."""

    @property
    def has_gradient(self) -> bool:
        """Whether autodiff of the value gives the score, or a consistent estimate of it."""

    def evaluate(
        self,
        key: jax.Array,
        model: StateSpaceModel,
        params: PyTree,
        observations: PyTree,
        inputs: PyTree,
    ) -> Value:
        """The log-likelihood of one series of clean arrays. It is called under `jit`."""
