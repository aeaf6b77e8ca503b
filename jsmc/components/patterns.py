"""Levels, trends, seasons and cycles, as Harvey (1989) defines them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc import constraints
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.components.base import Component, Laws, Parameters, Sketch
from jsmc.distributions import Normal, Pushforward

_DAMPING = 0.9, constraints.interval(0.0, 1.0)


def _turned(pair: jax.Array, cosine: Any, sine: Any) -> tuple[jax.Array, jax.Array]:
    first, second = pair
    return cosine * first + sine * second, cosine * second - sine * first


@entry_point
@dataclasses.dataclass(frozen=True)
class Level(Component):
    """A random walk, from an unknown start. Its state is `level`, and its parameter `level_sd`.

    Examples:
        >>> from jsmc.components import Level, StructuralModel
        >>> model = StructuralModel(Level(), jsmc.datasets.nile())
        >>> print(sorted(model.start))
        ['level_sd', 'noise_sd']
    """

    name = "level"

    @property
    def has_level(self) -> bool:
        return True

    def parameters(self, sketch: Sketch) -> Parameters:
        return {"level_sd": (sketch.step / 2, constraints.positive)}

    def initial(self, params: PyTree, sketch: Sketch) -> Laws:
        return {"level": sketch.unknown(sketch.first)}

    def transition(self, params: PyTree, x: PyTree) -> Laws:
        return {"level": Normal(x["level"], params["level_sd"])}

    def effect(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        return x["level"]  # type: ignore[no-any-return]


@entry_point
@dataclasses.dataclass(frozen=True)
class Trend(Level):
    """A level that gains a slope at each step, where the slope is a random walk too.

    Its states are `level` and `slope`, and its parameters `level_sd` and `slope_sd`. Fix the first
    at zero for a smooth trend, or the second for a random walk with drift.

    Args:
        damped: Whether the slope decays to zero, by the factor `slope_damping` at each step. It
            then starts from its stationary law. The default is False.

    Examples:
        >>> from jsmc.components import StructuralModel, Trend
        >>> model = StructuralModel(Trend(), jsmc.datasets.nile(), fixed={"level_sd": 0})
        >>> print(sorted(model.start))
        ['noise_sd', 'slope_sd']
    """

    _: dataclasses.KW_ONLY
    damped: bool = False

    @property
    def has_slope(self) -> bool:
        return not self.damped

    def parameters(self, sketch: Sketch) -> Parameters:
        found = super().parameters(sketch) | {"slope_sd": (sketch.step / 10, constraints.positive)}
        return found | ({"slope_damping": _DAMPING} if self.damped else {})

    def initial(self, params: PyTree, sketch: Sketch) -> Laws:
        slope = sketch.unknown(share=0.1)
        if self.damped:
            slope = Normal(0.0, params["slope_sd"] / jnp.sqrt(1 - params["slope_damping"] ** 2))
        return super().initial(params, sketch) | {"slope": slope}

    def transition(self, params: PyTree, x: PyTree) -> Laws:
        damping = params["slope_damping"] if self.damped else 1.0
        return {
            "level": Normal(x["level"] + x["slope"], params["level_sd"]),
            "slope": Normal(damping * x["slope"], params["slope_sd"]),
        }

    def reports(self, params: PyTree, x: PyTree, u: PyTree) -> dict[str, jax.Array]:
        return {"level": x["level"], "slope": x["slope"]}


@entry_point
@dataclasses.dataclass(frozen=True)
class Seasonal(Component):
    """A pattern that repeats every `period` steps and sums to about zero, from an unknown start.

    It drifts by the parameter `seasonal_sd`. Fix that at zero for a pattern that never changes.

    Args:
        period: The number of steps in a season's cycle, such as 12 for monthly data.
        harmonics: How many sine waves make up the pattern; at most half of `period`, which may then
            be fractional. By default each season has its own effect.
        name: That of the state, and the prefix of the parameter. Two patterns need two names.

    Examples:
        >>> from jsmc.components import Level, Seasonal, StructuralModel
        >>> model = StructuralModel(Level() + Seasonal(12), jsmc.datasets.polio(), law="poisson")
        >>> print(sorted(model.start))
        ['level_sd', 'seasonal_sd']
    """

    period: float
    _: dataclasses.KW_ONLY
    harmonics: int | None = None
    name: str = "seasonal"

    def __post_init__(self) -> None:
        checks.number_between(self.period, "period", 2)
        if self.harmonics is None and self.period > checks.MOST_STATES:
            raise ValueError(
                f"period is {self.period:g}, but at most {checks.MOST_STATES:,} seasons can each "
                "have an effect. Give a number of harmonics."
            )
        if self.harmonics is None and self.period != int(self.period):
            raise ValueError(
                f"period is {self.period}, so the seasons cannot each have an effect. Give a "
                "number of harmonics."
            )
        if self.harmonics is not None and (
            2 * checks.positive_integer(self.harmonics, "harmonics") > self.period
        ):
            raise ValueError(f"harmonics is {self.harmonics}. Give at most half of period.")

    @property
    def season(self) -> float:
        return self.period

    @property
    def frequencies(self) -> set[float]:
        return {k / self.period for k in range(1, (self.harmonics or int(self.period) // 2) + 1)}

    @property
    def _size(self) -> int:
        """The fastest wave of an even period only changes sign, and so needs one state."""
        return min(2 * (self.harmonics or math.inf), math.ceil(self.period) - 1)  # type: ignore[return-value]

    def parameters(self, sketch: Sketch) -> Parameters:
        return {f"{self.name}_sd": (sketch.step / 10 / (self.harmonics or 1), constraints.positive)}

    def initial(self, params: PyTree, sketch: Sketch) -> Laws:
        return {self.name: sketch.unknown(shape=(self._size,))}

    def transition(self, params: PyTree, x: PyTree) -> Laws:
        own, sd = x[self.name], params[f"{self.name}_sd"]
        if self.harmonics is None:
            newest = Normal(-own.sum(), sd)
            return {self.name: Pushforward(newest, lambda value: jnp.append(value, own[:-1]))}
        waves = jnp.pad(own, (0, 2 * self.harmonics - self._size)).reshape(2, -1)
        angles = 2 * math.pi * np.arange(1, self.harmonics + 1) / self.period
        # Rounding the angles first would treble the error by which each wave drifts off its period.
        turn = (jnp.array(wave(angles).tolist()) for wave in (np.cos, np.sin))
        return {self.name: Normal(jnp.concatenate(_turned(waves, *turn))[: self._size], sd)}

    def effect(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        return x[self.name][: self.harmonics or 1].sum()  # type: ignore[no-any-return]


@entry_point
@dataclasses.dataclass(frozen=True)
class Cycle(Component):
    """A wave whose amplitude and phase drift, such as a business cycle.

    Its parameters are `cycle_period`, `cycle_sd` and, if it is damped, `cycle_damping`.

    Args:
        period: The starting value of the period, in steps. The likelihood often has a maximum near
            each of several periods.
        damped: Whether the wave dies out unless it is disturbed. It then starts from its stationary
            law, and otherwise from an unknown value. The default is True.
        name: That of the state, and the prefix of the parameters.

    Examples:
        >>> from jsmc.components import Cycle, Level, StructuralModel
        >>> model = StructuralModel(Level() + Cycle(12), jsmc.datasets.nile())
        >>> print(sorted(model.start))
        ['cycle_damping', 'cycle_period', 'cycle_sd', 'level_sd', 'noise_sd']
    """

    period: float
    _: dataclasses.KW_ONLY
    damped: bool = True
    name: str = "cycle"

    def __post_init__(self) -> None:
        checks.number_between(self.period, "period", 2.001)

    def parameters(self, sketch: Sketch) -> Parameters:
        return {
            f"{self.name}_period": (float(self.period), constraints.greater_than(2.0)),
            f"{self.name}_sd": (sketch.step / 2, constraints.positive),
        } | ({f"{self.name}_damping": _DAMPING} if self.damped else {})

    def initial(self, params: PyTree, sketch: Sketch) -> Laws:
        if not self.damped:
            return {self.name: sketch.unknown(shape=(2,))}
        sd = params[f"{self.name}_sd"] / jnp.sqrt(1 - params[f"{self.name}_damping"] ** 2)
        return {self.name: Normal(jnp.zeros(2), sd)}

    def transition(self, params: PyTree, x: PyTree) -> Laws:
        damping = params[f"{self.name}_damping"] if self.damped else 1.0
        angle = 2 * math.pi / params[f"{self.name}_period"]
        turned = jnp.stack(_turned(x[self.name], jnp.cos(angle), jnp.sin(angle)))
        return {self.name: Normal(damping * turned, params[f"{self.name}_sd"])}

    def effect(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        return x[self.name][0]  # type: ignore[no-any-return]
