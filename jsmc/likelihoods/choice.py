"""Which likelihood `fit`, `sample_posterior` and `smooth` use when none is named.

Tracing shows which kinds can serve a model. Pilot runs then decide between the two filters.
"""

import contextlib
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._data.convert import Static
from jsmc._fast import thresholds
from jsmc._util import caches, trees
from jsmc._util.checks import UnsuitableError
from jsmc._util.trees import PyTree
from jsmc.filtering.advice import CANNOT_DRAW
from jsmc.likelihoods.finite import FiniteState
from jsmc.likelihoods.gaussian import Kalman, Laplace, ProperKalman
from jsmc.likelihoods.particles import Particles
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import (
    StateSpaceModel,
    conform_observations,
    initial_law,
    observation_law,
    transition_law,
)
from jsmc.planning.cost import Form, path_cost
from jsmc.planning.flat_start import flat_normals
from jsmc.proposals import Twisted

# A filter has lost the data beyond this standard deviation, or this share of collapsed steps.
_HOPELESS_SPREAD, _HOPELESS_SHARE = 5.0, 0.05
# A twisted filter takes a few times as long as the bootstrap filter, so it must gain as much.
_LEAST_VARIANCE_RATIO = 4.0
# What JAX raises of an operation that has no rule for its derivative.
_MISSING_RULE = TypeError, ValueError, NotImplementedError


class Kind(enum.StrEnum):
    """Stored results know the likelihoods by these values."""

    KALMAN = "kalman"
    FINITE = "finite"
    LAPLACE = "laplace"
    PATHS = "paths"
    TWISTED = "twisted"
    BOOTSTRAP = "bootstrap"
    # Whichever likelihood the user has named.
    GIVEN_NOISY = "given, noisy"
    GIVEN_NOISELESS = "given, noiseless"


_NOISELESS: dict[Kind, Likelihood] = {
    Kind.KALMAN: Kalman(),
    Kind.FINITE: FiniteState(),
    Kind.LAPLACE: Laplace(),
}


class Choice(NamedTuple):
    """A kind of likelihood, and its number of particles or paths. Zero leaves that as given."""

    kind: Kind
    size: int = 0

    @property
    def is_exact(self) -> bool:
        """For the likelihood that is asked for."""
        return self.kind in (Kind.KALMAN, Kind.FINITE, Kind.GIVEN_NOISELESS)

    @property
    def is_given(self) -> bool:
        return self.kind in (Kind.GIVEN_NOISY, Kind.GIVEN_NOISELESS)

    @property
    def is_cheap(self) -> bool:
        return self.is_exact or self.kind == Kind.PATHS

    def likelihood(self, given: Particles | None = None) -> Likelihood:
        """With the `given` options of a filter. Paths get the filter that is most like them."""
        if self.kind in _NOISELESS:
            return _NOISELESS[self.kind]
        given, proposal = given or Particles(), None if self.kind == Kind.BOOTSTRAP else Twisted()
        size = self.size or given.num_particles
        return dataclasses.replace(given, num_particles=size, proposal=proposal)

    def __str__(self) -> str:
        if self.kind == Kind.PATHS:
            return f"importance sampling of {self.size} paths"
        return str(self.likelihood())


def named(likelihood: Likelihood) -> Choice:
    """The choice that stands for the user's own `likelihood`."""
    return Choice(Kind.GIVEN_NOISY if likelihood.is_noisy else Kind.GIVEN_NOISELESS)


def is_lost(spread: float, collapsed_share: float) -> bool:
    """Whether a filter whose log-likelihood has this standard deviation tells nothing."""
    return not (spread <= _HOPELESS_SPREAD and collapsed_share <= _HOPELESS_SHARE)


class Pilot(NamedTuple):
    """The log-likelihoods of a few filters of `size` particles."""

    size: int
    spread: float
    collapsed_share: float = 0.0
    mean: float = 0.0
    error: float = 0.0

    @property
    def is_lost(self) -> bool:
        return is_lost(self.spread, self.collapsed_share)

    def is_below(self, other: "Pilot", margin: float = 0.0) -> bool:
        error = np.hypot(self.error, other.error)
        return bool(self.mean < other.mean - margin - (2 * error if np.isfinite(error) else 0))

    def size_for(self, spread: float) -> float:
        """The particles that would give this standard deviation."""
        return self.size * (self.spread / spread) ** 2


def prefers_twist(bootstrap: Pilot, twisted: Pilot) -> bool:
    """A filter that is clearly the lower has missed some of the likelihood, however quiet it is."""
    is_quieter = _LEAST_VARIANCE_RATIO * twisted.size_for(1) < bootstrap.size_for(1)
    return bootstrap.is_below(twisted) or (is_quieter and not twisted.is_below(bootstrap))


def has_derivatives(
    model: StateSpaceModel, params: PyTree, data: PyTree, jacobian: Any = jax.jacfwd
) -> bool:
    """Whether JAX can take this `jacobian` of the model's laws."""

    def step(shift: jax.Array, params: PyTree, observations: PyTree, inputs: PyTree) -> PyTree:
        def shifted(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: x + shift if trees.is_float(x) else x, tree)

        params, key, u = shifted(params), jax.random.key(0), trees.row(inputs, 0)
        x = shifted(initial_law(model, params, u).sample(key))
        y = trees.row(conform_observations(model, params, x, observations, u), 0)
        log_density = observation_law(model, params, x, u).log_prob(y)
        return trees.float_leaves((transition_law(model, params, x, u).sample(key), log_density))

    jax.eval_shape(step, 0.0, params, *data)  # which raises any fault of the model's own
    try:
        jax.eval_shape(jacobian(step), 0.0, params, *data)
    except _MISSING_RULE:
        return False
    return True


@contextlib.contextmanager
def differentiating(problem: Callable[[], Sequence[Any]]) -> Iterator[None]:
    """Tell a model that JAX cannot differentiate from a fault in the model, or in jsmc.

    After an error, `problem` is asked for the model, the parameters and the data.
    """
    try:
        yield
    except _MISSING_RULE as error:
        if isinstance(error, UnsuitableError) or has_derivatives(*problem()):
            raise
        raise UnsuitableError(
            f"This method needs a derivative of the model that JAX cannot take ({error}). "
            "Leave the method unset, or use jsmc.iterated_filtering."
        ) from error


@caches.jit
def _exact_kind(model: StateSpaceModel, params: PyTree, data: PyTree) -> Static:
    for kind, exact in ((Kind.KALMAN, ProperKalman()), (Kind.FINITE, FiniteState())):
        with contextlib.suppress(UnsuitableError), differentiating(lambda: (model, params, data)):
            exact.evaluate(jax.random.key(0), model, params, *data)
            return Static(kind)
    return Static(None)


@caches.jit
def _starts_flat(model: StateSpaceModel, params: PyTree, inputs: PyTree) -> Static:
    return Static(flat_normals(model, params, trees.row(inputs, 0)) is not None)


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The likelihoods that can serve a model. Only the shapes of `params` and `data` matter.

    Attributes:
        data: One series' observations and inputs.
        num_rows: Those of all the series.
    """

    model: StateSpaceModel
    params: PyTree
    data: PyTree
    num_rows: int

    @property
    def problem(self) -> tuple[StateSpaceModel, PyTree, PyTree]:
        return self.model, self.params, self.data

    @functools.cached_property
    def exact(self) -> Kind | None:
        return _exact_kind.eval_shape(*self.problem).value  # type: ignore[no-any-return]

    @functools.cached_property
    def form(self) -> Form | None:
        """None unless the model's draws are functions of normals."""
        with contextlib.suppress(UnsuitableError), differentiating(lambda: self.problem):
            return jax.eval_shape(path_cost, self.model, self.params, *self.data).form  # type: ignore[no-any-return]
        return None

    @functools.cached_property
    def starts_flat(self) -> bool:
        """If so, the bootstrap filter cannot serve, and the twisted one may."""
        return bool(_starts_flat.eval_shape(self.model, self.params, self.data[1]).value)

    def check(self, likelihood: Likelihood) -> None:
        """Refuse a filter that could only fail at the first draw."""
        is_blind = isinstance(likelihood, Particles) and likelihood.proposal != Twisted()
        if is_blind and self.starts_flat:
            raise UnsuitableError(CANNOT_DRAW)

    def can_plan(self, is_cheaply: bool) -> bool:
        """Unless `is_cheaply`, the plan may take far longer than a bootstrap filter."""
        if (form := self.form) is None:
            return False
        entries = self.num_rows * (form.side + form.noise_size) ** 2
        if is_cheaply and not form.is_linear and entries > thresholds.LARGEST_DEFAULT_BENDING:
            return False
        return self.num_rows * form.side**3 + entries <= thresholds.LARGEST_DEFAULT_PLAN

    @property
    def has_laplace(self) -> bool:
        return bool(self.form and self.form.is_continuous and self.can_plan(is_cheaply=True))

    @property
    def has_paths(self) -> bool:
        if (form := self.form) is None or form.side > thresholds.MOST_COMPONENTS_FOR_PATHS:
            return False
        return form.is_linear and not form.has_discrete_draws

    def may_twist(self, bootstrap: Pilot, tolerable: float) -> bool:
        """Whether to try the twisted filter, if a standard deviation of `tolerable` would do.

        A costly plan gains less than particles would in its time, unless those are lost.
        """
        is_needed = bootstrap.is_lost or bootstrap.spread > tolerable
        return is_needed and self.can_plan(is_cheaply=not bootstrap.is_lost)
