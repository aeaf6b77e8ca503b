"""What the user has asked of a fit, and the method that settles the rest."""

import dataclasses
import enum
from typing import Any, NamedTuple, cast

import jax

from jsmc._fast import thresholds
from jsmc.fitting.problem.objective import Objective
from jsmc.gradients import StopGradient
from jsmc.gradients.selection import Automatic
from jsmc.likelihoods import Particles
from jsmc.likelihoods.choice import Choice, Kind

# The share of the past that a discounted gradient keeps at each step (Tan, Hooker and Ionides).
_DISCOUNT = 0.97


class Route(enum.Enum):
    """What leads the search."""

    GRADIENT = "gradient"
    DISCOUNTED = "discounted"  # a quieter gradient, which is biased
    CORRECTION = "correction"  # Laplace's gradient, and filters' values
    VALUES = "values"


class Method(NamedTuple):
    """How a likelihood is maximised. Unlike the user's options, it can be pickled.

    Attributes:
        choice: The likelihood, or None for the one that the options describe.
        jumps: The parameters with which the model may jump.
    """

    choice: Choice | None = None
    route: Route = Route.GRADIENT
    jumps: tuple[str, ...] = ()


AS_GIVEN, BOOTSTRAP = Method(), Method(Choice(Kind.BOOTSTRAP))


@dataclasses.dataclass(frozen=True)
class Problem:
    """One start's objective, with the likelihood as it was given, and the options of `fit`.

    Attributes:
        is_named: Whether the options name a likelihood, a proposal or an estimator.
        has_count: Whether they give the number of particles.
        starts_flat: Whether the model's start rules out the bootstrap filter.
    """

    objective: Objective
    key: jax.Array
    tolerance: float = 0.02
    optimizer: Any = None
    standard_errors: bool | None = None
    is_named: bool = True
    has_count: bool = True
    starts_flat: bool = False

    @property
    def size(self) -> int:
        return sum(self.objective.coordinates.sizes)

    @property
    def is_small(self) -> bool:
        return self.size <= thresholds.MOST_PARAMS_FOR_CURVATURE

    def wants_curvature(self, most_params: int) -> bool:
        return self.size <= most_params if self.standard_errors is None else self.standard_errors

    @property
    def may_move(self) -> bool:
        """Whether stages may find a start: an optimizer forbids it, and minibatches hide a peak."""
        return self.optimizer is None and not self.objective.has_minibatches

    @property
    def filter(self) -> Particles:
        return cast(Particles, self.objective.likelihood)

    @property
    def needs_particles(self) -> bool:
        """Any of a filter's options rules out an exact likelihood."""
        return self.has_count or self.objective.likelihood != Particles()

    @property
    def may_resize(self) -> bool:
        return not self.has_count and self.filter.mesh is None

    def by(self, method: Method | None) -> Objective:
        if self.starts_flat and (method is None or method.choice is None):
            method = (method or AS_GIVEN)._replace(choice=Choice(Kind.TWISTED))
        if self.is_named or method is None or method.choice is None:
            return self.objective
        choice = method.choice if self.may_resize else method.choice._replace(size=0)
        likelihood = choice.likelihood(self.filter)
        if isinstance(likelihood, Particles):
            # The recipe tests such a gradient against the values, so it need not warn.
            is_tested = bool(method.jumps) and method.route != Route.VALUES
            estimator: Any = Automatic(assume_continuous=True) if is_tested else None
            if method.route == Route.DISCOUNTED:
                estimator = StopGradient(_DISCOUNT, assume_continuous=is_tested)
            likelihood = dataclasses.replace(likelihood, gradient=estimator)
        return self.objective.by(likelihood)
