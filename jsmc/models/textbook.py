"""Textbook models of time series and of tracking."""

from typing import Any

import jax
import jax.numpy as jnp

from jsmc import distributions as dist
from jsmc.model import StateSpaceModel


def _linear(p: Any, x: jax.Array, u: Any, part: str) -> dist.MultivariateNormal:
    now = p | (u or {})
    mean = jnp.matmul(now[f"{part}_matrix"], x, precision="highest") + now.get(f"{part}_offset", 0)
    return dist.MultivariateNormal(mean, now[f"{part}_cov"])


linear_gaussian = StateSpaceModel(
    initial=lambda p, u: dist.MultivariateNormal(p["initial_mean"], p["initial_cov"]),
    transition=lambda p, x, u: _linear(p, x, u, "transition"),
    observation=lambda p, x, u: _linear(p, x, u, "observation"),
)
"""Parameters ``initial_mean`` and ``initial_cov``, and a ``_matrix``, a ``_cov`` and an optional
``_offset`` for each of ``transition`` and ``observation``. Those that vary in time go in a dict
of inputs instead."""

local_level = StateSpaceModel(
    initial=lambda p, u: dist.Normal(p["initial_mean"], jnp.sqrt(p["initial_variance"])),
    transition=lambda p, x, u: dist.Normal(x, jnp.sqrt(p["level_variance"])),
    observation=lambda p, x, u: dist.Normal(x, jnp.sqrt(p["observation_variance"])),
)
"""A random walk seen through noise. Parameters ``level_variance``, ``observation_variance``,
``initial_mean`` and ``initial_variance``."""

stochastic_volatility = StateSpaceModel(
    initial=lambda p, u: dist.Normal(p["mu"], p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2)),
    transition=lambda p, x, u: dist.Normal(p["mu"] + p["rho"] * (x - p["mu"]), p["sigma"]),
    observation=lambda p, x, u: dist.Normal(0.0, jnp.exp(x / 2)),
)
"""Returns whose log-variance is a stationary AR(1) process. Parameters ``mu``, ``rho`` and
``sigma``."""

growth = StateSpaceModel(
    initial=lambda p, t: dist.Normal(0.0, p["initial_sd"]),
    transition=lambda p, x, t: dist.Normal(
        x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), p["transition_sd"]
    ),
    observation=lambda p, x, t: dist.Normal(x**2 / 20, p["observation_sd"]),
)
"""The growth model of Gordon, Salmond and Smith (1993). Parameters ``initial_sd``,
``transition_sd`` and ``observation_sd``; the inputs are the times 0, 1, 2 and so on."""


def _two_radars(p: Any, x: jax.Array, u: Any) -> dist.MultivariateNormal:
    noise = jnp.array([[0.03, 0, 0, 0], [0, 0.03, 0, 0], [0, 0, 0.04, 0.008], [0, 0, 0.008, 0.004]])
    return dist.MultivariateNormal(jnp.concatenate([x[:2], x[:2]]), noise)


def _accelerate(p: Any, x: jax.Array, u: Any) -> dist.Pushforward:
    position, velocity = x[:2], x[2:]
    return dist.Pushforward(
        dist.Normal(jnp.zeros(2), p["acceleration_sd"]),
        lambda kick: jnp.concatenate([position + velocity + kick / 2, velocity + kick]),
    )


radar = StateSpaceModel(
    initial=lambda p, u: _accelerate(p, jnp.array([0.0, 0.0, 1.0, 1.0]), u),
    transition=_accelerate,
    observation=_two_radars,
)
"""A target ``(x, y, vx, vy)`` with random accelerations, whose position two radars report as
``(x1, y1, x2, y2)``. Parameter ``acceleration_sd``."""


def _velocity(motion: jax.Array) -> jax.Array:
    return jnp.exp(motion[0]) * jnp.stack([jnp.cos(motion[1]), jnp.sin(motion[1])])


def _steer(p: Any, x: jax.Array, u: Any) -> dist.Pushforward:
    position, motion = x[:2], x[2:]
    return dist.Pushforward(
        dist.Normal(motion, jnp.stack([p["log_speed_sd"], p["heading_sd"]])),
        lambda new: jnp.concatenate([position + (_velocity(motion) + _velocity(new)) / 2, new]),
    )


nonlinear_radar = StateSpaceModel(
    initial=lambda p, u: _steer(p, jnp.array([0.0, 0.0, jnp.log(2) / 2, jnp.pi / 4]), u),
    transition=_steer,
    observation=_two_radars,
)
"""As `radar`, for a target ``(x, y, log-speed, heading)`` whose last two are random walks.
Parameters ``log_speed_sd`` and ``heading_sd``."""
