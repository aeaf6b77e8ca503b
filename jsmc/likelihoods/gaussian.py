"""Likelihoods without noise: Kalman's exact one, and Laplace's approximation."""

import dataclasses

import jax

from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.gaussian import recursion
from jsmc.likelihoods.protocol import Value
from jsmc.model import StateSpaceModel
from jsmc.planning import laplace


@entry_point
@dataclasses.dataclass(frozen=True)
class Kalman:
    """The exact likelihood of `jsmc.kalman_filter`. Only a linear-Gaussian model has it."""

    is_noisy = False
    has_gradient = True
    _is_proper = False

    def __str__(self) -> str:
        return "the Kalman filter"

    def evaluate(
        self,
        key: jax.Array,
        model: StateSpaceModel,
        params: PyTree,
        observations: PyTree,
        inputs: PyTree,
    ) -> Value:
        found = recursion.filtered(
            model,
            params,
            observations,
            inputs,
            is_proper=self._is_proper,
            unscented=False,
            exact=True,
        )
        assert found.imprecise_step is not None
        return Value(
            found.log_likelihood,
            found.log_likelihood_increments,
            impossible_step=found.impossible_step,
            nan_step=found.nan_step,
            is_imprecise=found.imprecise_step >= 0,
        )


class ProperKalman(Kalman):
    """For parameters that are known to give no infinite variance, which compiles sooner."""

    _is_proper = True


@entry_point
@dataclasses.dataclass(frozen=True)
class Laplace:
    """The approximation of `jsmc.laplace_approximation`, as TMB and ADMB use it.

    Its error does not shrink with more work, and is not measured. So estimates, log-likelihoods and
    posteriors that rest on it are approximate too.
    """

    is_noisy = False
    has_gradient = True

    def __str__(self) -> str:
        return "Laplace's approximation"

    def evaluate(
        self,
        key: jax.Array,
        model: StateSpaceModel,
        params: PyTree,
        observations: PyTree,
        inputs: PyTree,
    ) -> Value:
        return Value(
            laplace.log_likelihood(laplace.continuous_cost(model, params, observations, inputs))
        )
