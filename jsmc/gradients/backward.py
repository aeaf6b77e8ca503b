"""Estimators that apply Fisher's identity, and so need the transition's density."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._fast import linalg
from jsmc._tracing.jaxprs import at_generic_values
from jsmc._tracing.marks import exact, opaque
from jsmc._util.checks import positive_integer
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, cast_like, row, zeros
from jsmc.distributions.base import Distribution, UnsupportedError
from jsmc.gradients.fisher import backward_derivatives
from jsmc.gradients.protocol import Advance, BaseEstimator, Target, Way
from jsmc.model import (
    Row,
    StateSpaceModel,
    initial_law,
    inspect_law,
    observation_log_prob,
    transition_law,
)
from jsmc.planning.flat_start import flat_normals
from jsmc.smc.engine import Engine


def why_not_backward(target: Target) -> str | None:
    model, params, template = target.model, target.params, target.engine.template
    if model is None:
        return "the filter is Rao-Blackwellised"
    u = row(target.data.u, 0)
    if not inspect_law(lambda x: transition_law(model, params, x, u).has_density, template):
        return "model.transition has no density"
    if not inspect_law(lambda _: initial_law(model, params, u).can_follow, template):
        return "model.initial has no density"
    if target.engine.twist is not None and flat_normals(model, params, u) is not None:
        return "model.initial has an infinite variance"
    return None


def _steps(model: StateSpaceModel, is_reparameterized: bool) -> tuple[Advance, Advance]:
    """What Fisher's identity differentiates, for the search for discontinuities."""

    def followed(law: Distribution, x: PyTree) -> tuple[PyTree, jax.Array]:
        ones = jax.tree.map(lambda leaf: jnp.ones(leaf.shape), x) if is_reparameterized else None
        moved, log_density = exact(law.follow)(cast_like(x, law.template()), ones)
        return cast_like(moved, x), log_density

    def weighted(params: PyTree, data: Row, x: PyTree, log_density: Any) -> tuple[PyTree, Any]:
        return x, log_density + observation_log_prob(model, params, x, data.y, data.u)

    return (
        lambda params, x, data: weighted(
            params, data, *followed(initial_law(model, params, data.u), x)
        ),
        lambda params, x, data: weighted(
            params, data, *followed(transition_law(model, params, x, data.u), opaque(x))
        ),
    )


def _noiseless_caveat(target: Target) -> str:
    """A component without noise cannot be held fixed, as its support moves with the parameters."""
    model = target.model
    assert model is not None

    def has_noiseless_part(params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        pivots = linalg.ldl(transition_law(model, params, x, u).covariance().astype(float))[1]
        return (pivots == 0).any()

    try:
        arguments = target.params, zeros(target.engine.template), row(target.data.u, 0)
        is_singular = at_generic_values(has_noiseless_part, *arguments)
    except UnsupportedError:
        return ""
    return "Part of the state has no noise, so it cannot be held fixed. " if is_singular else ""


class _Backward(BaseEstimator):
    def prepare(self, target: Target) -> Engine:
        if reason := why_not_backward(target):
            raise TypeError(
                f"gradient={type(self).__name__}() is not possible: {reason}. "
                "Leave gradient unset, or use gradients.StopGradient()."
            )
        return target.engine

    def _ways(self, target: Target, num_candidates: int | None, is_forward: bool) -> Iterable[Way]:
        """Holding the states fixed is the noisier, but stays right across a jump in the state."""
        assert target.model is not None
        for is_reparameterized in (True, False):
            derivatives = backward_derivatives(
                target.engine,
                target.model,
                num_candidates,
                is_reparameterized=is_reparameterized,
                is_forward=is_forward,
            )
            engine = dataclasses.replace(target.engine, derivatives=derivatives, discount=1.0)
            caveat = None if is_reparameterized else functools.partial(_noiseless_caveat, target)
            yield Way(engine, _steps(target.model, is_reparameterized), caveat)


@entry_point
@dataclasses.dataclass(frozen=True)
class BackwardSampling(_Backward):
    """Fisher's identity on backward-sampled ancestors: consistent, with variance linear in T.

    It needs densities for the initial law and the transition.

    Attributes:
        num_candidates: How many other parents each particle weighs against its own. The default is
            1.
        assume_continuous: Whether to skip the search for jumps in the model. Set it only if you
            know that there are none. The default is False.
    """

    num_candidates: int = 1

    def __post_init__(self) -> None:
        positive_integer(self.num_candidates, "num_candidates")

    def ways(self, target: Target, is_forward: bool) -> Iterable[Way]:
        return self._ways(target, self.num_candidates, is_forward)


@entry_point
@dataclasses.dataclass(frozen=True)
class MarginalStopGradient(_Backward):
    """As `BackwardSampling`, over all parents: O(N^2) time (Poyiadjis, Doucet and Singh 2011).

    Args:
        assume_continuous: Whether to skip the search for jumps in the model. Set it only if you
            know that there are none. The default is False.
    """

    def prepare(self, target: Target) -> Engine:
        engine = super().prepare(target)
        if engine.axis_name is not None:
            raise ValueError(
                "gradient=MarginalStopGradient() cannot be split over devices. Drop mesh, or leave "
                "gradient unset."
            )
        return engine

    def ways(self, target: Target, is_forward: bool) -> Iterable[Way]:
        return self._ways(target, None, is_forward)
