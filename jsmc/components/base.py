"""What a structural model asks of each component."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jsmc._util.trees import PyTree
from jsmc.distributions import Normal

# For each parameter, its starting value and its constraint.
Parameters: TypeAlias = dict[str, tuple[Any, Any]]
# A law for each of the component's entries in the state.
Laws: TypeAlias = dict[str, Any]


class Sketch(NamedTuple):
    """The data's rough sizes, on the scale on which the components add up.

    Attributes:
        first: About the first value, less the regressions.
        mean: The mean, likewise.
        step: The standard deviation of the changes, likewise.
        width: The standard deviation of an unknown start. It is infinite for a normal law.
        coefficients: For each regression, those of least squares.
        sizes: For each regression, its covariates' root mean squares.
    """

    first: float
    mean: float
    step: float
    width: float
    coefficients: dict[str, PyTree]
    sizes: dict[str, PyTree]

    def unknown(self, center: Any = 0.0, shape: tuple[int, ...] = (), share: Any = 1.0) -> Normal:
        return Normal(jnp.full(shape, center, float), self.width * share)


class Component:
    """One term of the signal. Add components with ``+``."""

    name: str

    def __add__(self, other: Any) -> "Sum":
        if not isinstance(other, Component):
            return NotImplemented
        return Sum((*self.terms(), *other.terms()))

    def terms(self) -> tuple["Component", ...]:
        return (self,)

    def reading(self, inputs: PyTree, reserved: Any) -> "Component":
        """The component with its columns of `inputs` settled; the column `reserved` is not one."""
        return self

    def covariates(self, u: PyTree) -> PyTree:
        return None

    @property
    def has_level(self) -> bool:
        """Whether it can take up any constant, which no other component may then do."""
        return False

    @property
    def has_slope(self) -> bool:
        """Whether it can take up any straight line."""
        return False

    @property
    def frequencies(self) -> set[float]:
        """Those of the waves that it can take up, in cycles per step."""
        return set()

    @property
    def season(self) -> float:
        return 1

    def parameters(self, sketch: Sketch) -> Parameters:
        raise NotImplementedError

    def initial(self, params: PyTree, sketch: Sketch) -> Laws:
        return {}

    def transition(self, params: PyTree, x: PyTree) -> Laws:
        return {}

    def effect(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        """What it adds to the signal."""
        raise NotImplementedError

    def reports(self, params: PyTree, x: PyTree, u: PyTree) -> dict[str, jax.Array]:
        """The scalars that a decomposition shows of it."""
        return {self.name: self.effect(params, x, u)}


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Component):
    parts: tuple[Component, ...]

    def terms(self) -> tuple[Component, ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))
