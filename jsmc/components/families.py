"""The laws through which a structural model's signal is observed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc import constraints
from jsmc import distributions as dist
from jsmc._util.trees import PyTree
from jsmc.components.base import Parameters, Sketch


class Family(NamedTuple):
    """A law, with its link.

    Attributes:
        law: ``(params, signal, exposure)`` gives it.
        linked: ``(y, exposure)`` gives about the signal that best explains `y`.
    """

    law: Callable[[PyTree, jax.Array, Any], Any]
    parameters: Callable[[Sketch], Parameters]
    linked: Callable[[Any, Any], Any] = lambda y, exposure: y
    is_gaussian: bool = False
    is_for_counts: bool = False


def _noise(sketch: Sketch) -> Parameters:
    return {"noise_sd": (sketch.step / 2, constraints.positive)}


def _log_rate(y: Any, exposure: Any) -> jax.Array:
    return jnp.log((y + 0.5) / exposure)


def _mean(signal: jax.Array, exposure: Any) -> jax.Array:
    return jnp.asarray(exposure * jnp.exp(signal))


FAMILIES = {
    None: Family(lambda p, signal, _: dist.Normal(signal, 0.0), lambda _: {}, is_gaussian=True),
    "normal": Family(
        lambda p, signal, _: dist.Normal(signal, p["noise_sd"]), _noise, is_gaussian=True
    ),
    "student_t": Family(
        lambda p, signal, _: dist.StudentT(p["df"], signal, p["noise_scale"]),
        lambda sketch: {
            "noise_scale": (sketch.step / 2, constraints.positive),
            "df": (8.0, constraints.positive),
        },
    ),
    "poisson": Family(
        lambda p, signal, exposure: dist.Poisson(_mean(signal, exposure)),
        lambda _: {},
        _log_rate,
        is_for_counts=True,
    ),
    "negative_binomial": Family(
        lambda p, signal, exposure: dist.NegativeBinomial(_mean(signal, exposure), p["size"]),
        lambda sketch: {"size": (4 / sketch.step**2, constraints.positive)},
        _log_rate,
        is_for_counts=True,
    ),
    "binomial": Family(
        lambda p, signal, trials: dist.Binomial(trials, jax.nn.sigmoid(signal)),
        lambda _: {},
        lambda y, trials: jnp.log((y + 0.5) / (trials - y + 0.5)),
        is_for_counts=True,
    ),
}
