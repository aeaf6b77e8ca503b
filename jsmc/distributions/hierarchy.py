"""A prior whose later draws depend on earlier ones, as a law of each draw's free numbers.

A draw about a group's mean suits a sampler as it is if the data pin it down, and as a standardised
deviation if they do not. Between those lies its distance from its conditional mean, in conditional
standard deviations, under a Gaussian that stands for the likelihood (Papaspiliopoulos, Roberts and
Sköld 2007). A `Centering` holds that Gaussian. Any values of it give the same posterior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc._fast import random
from jsmc._util.trees import PyTree
from jsmc.distributions import libraries
from jsmc.distributions.base import Distribution
from jsmc.distributions.composite import Joint, Program
from jsmc.distributions.continuous import Beta, Gamma, LogNormal, Normal, StudentT
from jsmc.distributions.foreign import Foreign
from jsmc.distributions.multivariate import MultivariateNormal
from jsmc.distributions.priors import HalfNormal, InverseGamma


class Centering(NamedTuple):
    """For each free number x, a log-likelihood of ``slope x - precision x^2 / 2``."""

    slope: Any
    precision: Any

    def conditional(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        """The mean and the standard deviation of x, under a normal prior."""
        variance = scale**2 / (1 + self.precision * scale**2)
        return loc + variance * (self.slope - self.precision * loc), variance**0.5


def has_program(law: Distribution) -> bool:
    return type(law) is Program or (type(law) is Joint and any(map(has_program, law._parts)))


def walk(law: Any, draw: Callable[[Distribution], jax.Array]) -> PyTree:
    """The value of `law`, if `draw` gives that of each plain law within it."""
    if type(law) is Program:
        return law._run(lambda part, _: (walk(part, draw), 0))[0]
    if type(law) is Joint:
        return law._structure.unflatten([walk(part, draw) for part in law._parts])
    return draw(law)


def location_and_scale(law: Any) -> tuple[Any, Any]:
    """Roughly those of the law's free numbers; 0 and 1 if they are not known."""
    if isinstance(law, Foreign):
        law = libraries.unwrapped(law._law, *libraries.INDEPENDENT, libraries.EXPANDED)
        is_known = libraries.is_a(law, "numpyro.Normal", "numpyro.StudentT", "distrax.Normal")
        return (law.loc, law.scale) if is_known else (0.0, 1.0)
    if isinstance(law, Normal | LogNormal | StudentT):
        return law.loc, law.scale
    if isinstance(law, MultivariateNormal):
        return law.mean, jnp.sqrt(jnp.diagonal(law.cov))
    if isinstance(law, HalfNormal):
        return jnp.log(law.scale), 1.0
    if isinstance(law, Gamma | InverseGamma):
        rate = law.rate if isinstance(law, Gamma) else law.scale
        return jnp.log(law.shape / rate), jax.lax.rsqrt(law.shape)
    if isinstance(law, Beta):
        return jnp.log(law.alpha / law.beta), jnp.sqrt(1 / law.alpha + 1 / law.beta)
    return 0.0, 1.0


class Hierarchy:
    """It serves as a `FreeLaw`, whose free numbers are a list with an array for each draw."""

    is_thin = True  # as what it returns need not determine its draws

    def __init__(self, law: Distribution, free_of: Callable[[Distribution], Any]) -> None:
        self.law, self._free_of = law, free_of

    def _run(self, choose: Callable[[int, Any], jax.Array]) -> tuple[PyTree, list[Any], list[Any]]:
        """The value; and each draw's free law, and the numbers that `choose` gave it."""
        parts, chosen = list[Any](), list[jax.Array]()

        def draw(law: Distribution) -> jax.Array:
            parts.append(self._free_of(law))
            chosen.append(choose(len(chosen), parts[-1]))
            return parts[-1].constrain(chosen[-1])  # type: ignore[no-any-return]

        return walk(self.law, draw), parts, chosen

    def constrain(self, free: list[jax.Array]) -> PyTree:
        return self._run(lambda number, _: free[number])[0]

    def unconstrain(self, value: PyTree) -> PyTree:
        raise TypeError(
            "The parameters do not show which draws of a Program led to them. Leave start unset."
        )

    def sample(self, key: jax.Array) -> list[jax.Array]:
        return self._run(lambda number, part: part.sample(random.substream(key, number)))[2]

    def log_prob(self, free: list[jax.Array]) -> jax.Array:
        parts = self._run(lambda number, _: free[number])[1]
        return jnp.asarray(sum(part.log_prob(x) for part, x in zip(parts, free, strict=True)))

    def parts(self) -> list[Any]:
        return []

    def locations_and_scales(self, free: list[jax.Array]) -> tuple[list[Any], list[Any]]:
        parts = self._run(lambda number, _: free[number])[1]
        pairs = [
            [jnp.broadcast_to(x, own.shape) for x in location_and_scale(part.law)]
            for part, own in zip(parts, free, strict=True)
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def from_standard(self, z: list[jax.Array], centering: Centering) -> list[jax.Array]:
        """`centering` holds lists like `z`."""

        def placed(number: int, part: Any) -> jax.Array:
            own = Centering(centering.slope[number], centering.precision[number])
            mean, sd = own.conditional(*location_and_scale(part.law))
            return mean + sd * z[number]  # type: ignore[no-any-return]

        return self._run(placed)[2]
