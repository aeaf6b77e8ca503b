"""Autoregressions and moving averages, with differences and seasons."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc import constraints
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.components.base import Component, Laws, Parameters, Sketch
from jsmc.distributions import Deterministic, MultivariateNormal, Normal, Pushforward
from jsmc.distributions.multivariate import stationary_moments


def _in_lags(coefficients: Any, spacing: int, sign: int) -> jax.Array:
    """The polynomial ``1 + sign (c[0] L**spacing + c[1] L**(2 spacing) + ...)``."""
    terms = jnp.append(1.0, sign * jnp.asarray(coefficients, float))
    return jnp.pad(terms[:, None], ((0, 0), (0, spacing - 1))).ravel()[
        : len(terms) * spacing - spacing + 1
    ]


def _product(first: jax.Array, second: jax.Array) -> jax.Array:
    last = len(first) - 1
    return jnp.asarray(sum(jnp.pad(x * second, (k, last - k)) for k, x in enumerate(first)))


def _autocovariances(coefficients: jax.Array) -> jax.Array:
    """Among as many successive values, for unit noise; NaN unless stationary."""
    identity = jnp.eye(len(coefficients))
    matrix = jnp.vstack([coefficients, identity[:-1]])
    return stationary_moments(matrix, jnp.diag(identity[0]), 0 * identity[0])[1]  # type: ignore[no-any-return]


@entry_point
@dataclasses.dataclass(frozen=True)
class ARIMA(Component):
    """A series whose `d`th differences are a stationary ARMA(`p`, `q`) process with mean zero.

    Its parameters are `arima_sd`, and the vectors `arima_ar`, `arima_ma`, `arima_seasonal_ar` and
    `arima_seasonal_ma`, with the signs of R and statsmodels. They are held stationary and
    invertible. The values that the differences lose have an unknown start.

    Args:
        p: The order of the autoregression.
        d: The number of differences; 0 for an ARMA process.
        q: The order of the moving average.
        seasonal: ``(P, D, Q, period)``, for the same three at multiples of a period.
        name: That of the state, and the prefix of the parameters.

    Examples:
        >>> from jsmc.components import ARIMA, StructuralModel
        >>> model = StructuralModel(ARIMA(1, 1, 1), jsmc.datasets.nile(), law=None)
        >>> print(sorted(model.start))
        ['arima_ar', 'arima_ma', 'arima_sd']
    """

    p: int
    d: int
    q: int
    _: dataclasses.KW_ONLY
    seasonal: tuple[int, int, int, int] = (0, 0, 0, 1)
    name: str = "arima"

    def __post_init__(self) -> None:
        if np.shape(self.seasonal) != (4,):
            raise ValueError(f"seasonal is {self.seasonal!r}. Give (P, D, Q, period).")
        object.__setattr__(self, "seasonal", tuple(self.seasonal))  # as a model's form is hashed
        orders = self.p, self.d, self.q, *self.seasonal
        for name, order in zip(("p", "d", "q", "P", "D", "Q", "period"), orders, strict=True):
            checks.positive_integer(order, name, minimum=int(name == "period"))
        if sum(orders[:3]) + sum(orders[3:6]) * orders[6] > checks.MOST_STATES:
            raise ValueError(
                f"ARIMA's orders reach over {checks.MOST_STATES:,} rows back. Lower them, or use "
                "Seasonal with harmonics for a long period."
            )

    @property
    def has_level(self) -> bool:
        return len(self._integration) > 0

    @property
    def has_slope(self) -> bool:
        return self.d + self.seasonal[1] > 1

    @property
    def frequencies(self) -> set[float]:
        return {k / self.season for k in range(1, self.seasonal[3] // 2 + 1) if self.seasonal[1]}

    @property
    def season(self) -> float:
        return self.seasonal[3]

    @property
    def _orders(self) -> dict[str, int]:
        orders = self.p, self.q, self.seasonal[0], self.seasonal[2]
        return dict(zip(("ar", "ma", "seasonal_ar", "seasonal_ma"), orders, strict=True))

    @functools.cached_property
    def _integration(self) -> np.ndarray:
        """The coefficients of the past values in the present one."""
        seasonal = np.r_[1, np.zeros(self.seasonal[3] - 1), -1]
        factors = [np.array([1, -1])] * self.d + [seasonal] * self.seasonal[1]
        return -functools.reduce(np.convolve, factors, np.ones(1))[1:]

    def _polynomials(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        """The state holds the last values of the pure autoregression. These give its next value,
        and the ARMA process's present one."""

        def both(kind: str, sign: int) -> jax.Array:
            plain, seasonal = (
                params.get(f"{self.name}_{x}", ()) for x in (kind, f"seasonal_{kind}")
            )
            return _product(_in_lags(plain, 1, sign), _in_lags(seasonal, self.seasonal[3], sign))

        ar, ma = -both("ar", -1)[1:], both("ma", 1)
        size = max(len(ar), len(ma))
        return jnp.pad(ar, (0, size - len(ar))), jnp.pad(ma, (0, size - len(ma)))

    def parameters(self, sketch: Sketch) -> Parameters:
        found: Parameters = {f"{self.name}_sd": (sketch.step * 0.7, constraints.positive)}
        for kind, order in self._orders.items():
            if order:
                rule = constraints.stationary if kind.endswith("ar") else constraints.invertible
                found[f"{self.name}_{kind}"] = 0.5 * np.eye(order)[0] * (kind == "ar"), rule
        return found

    def initial(self, params: PyTree, sketch: Sketch) -> Laws:
        covariance = _autocovariances(self._polynomials(params)[0])
        laws: Laws = {
            self.name: MultivariateNormal(0.0, params[f"{self.name}_sd"] ** 2 * covariance)
        }
        if self.has_level:
            laws[f"{self.name}_past"] = sketch.unknown(sketch.first, self._integration.shape)
        return laws

    def transition(self, params: PyTree, x: PyTree) -> Laws:
        own = x[self.name]
        newest = Normal(jnp.sum(self._polynomials(params)[0] * own), params[f"{self.name}_sd"])
        laws: Laws = {self.name: Pushforward(newest, lambda value: jnp.append(value, own[:-1]))}
        if self.has_level:
            past = jnp.append(self.effect(params, x, None), x[f"{self.name}_past"][:-1])
            laws[f"{self.name}_past"] = Deterministic(past)
        return laws

    def effect(self, params: PyTree, x: PyTree, u: PyTree) -> jax.Array:
        value = jnp.sum(self._polynomials(params)[1] * x[self.name])
        if self.has_level:
            value += jnp.sum(x[f"{self.name}_past"] * jnp.array(self._integration.tolist()))
        return value
