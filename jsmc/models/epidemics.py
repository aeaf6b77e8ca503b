"""Models of epidemics, most of them as they were published."""

from typing import Any

import jax
import jax.numpy as jnp

from jsmc import distributions as dist
from jsmc.continuous_time import euler_model
from jsmc.model import StateSpaceModel


def _leaving(count: jax.Array, rate: Any) -> dist.Binomial:
    """Those who leave a compartment in one of a step's 12 substeps."""
    return dist.Binomial(count, -jnp.expm1(-rate / 12))


def _sir_step(p: Any, x: Any, u: Any) -> dist.Substeps:
    def substep(x: Any, _: jax.Array) -> dist.Pushforward:
        infections = _leaving(x["susceptible"], p["beta"] * x["infected"] / p["population"])
        return dist.Pushforward(
            dist.Joint((infections, _leaving(x["infected"], p["gamma"]))),
            lambda flows: {
                "susceptible": x["susceptible"] - flows[0],
                "infected": x["infected"] + flows[0] - flows[1],
                "cases": x["cases"] + flows[0],
            },
        )

    return dist.Substeps(substep, x | {"cases": 0.0}, 12)


def _sir_start(p: Any, u: Any) -> dist.Substeps:
    population, infected = jax.lax.stop_gradient((p["population"], p["initial_infected"]))
    return _sir_step(p, {"susceptible": population - infected, "infected": infected}, u)


sir = StateSpaceModel(
    initial=_sir_start,
    transition=_sir_step,
    observation=lambda p, x, u: dist.NegativeBinomial(p["rho"] * x["cases"] + 1e-6, p["size"]),
)
"""An epidemic whose new cases are reported with negative binomial noise. Parameters ``beta`` and
``gamma`` (rates per step), ``rho`` (the share reported) and ``size``; and the whole numbers
``population`` and ``initial_infected``, which a fit must hold fixed."""


def _school_day(p: Any, x: Any, u: Any) -> dist.Substeps:
    def substep(x: Any, _: jax.Array) -> dist.Pushforward:
        susceptible, infected, in_bed = x
        rates = p["beta"] * infected / 763, p["mu"], 512 / 1540
        return dist.Pushforward(
            dist.Joint(tuple(map(_leaving, x, rates))),
            lambda out: (
                susceptible - out[0],
                infected + out[0] - out[1],
                in_bed + out[1] - out[2],
            ),
        )

    return dist.Substeps(substep, x, 12)


influenza = StateSpaceModel(
    initial=lambda p, u: _school_day(p, (762.0, 1.0, 0.0), u),
    transition=_school_day,
    observation=lambda p, x, u: dist.Poisson(p["rho"] * x[2] + 1e-6),
)
"""The model of `datasets.influenza` in King and Ionides' course on pomp, with state
``(susceptible, infected, in bed)``. Parameters ``beta``, ``mu`` and ``rho``."""


def _consett_week(p: Any, x: Any, u: Any) -> dist.Substeps:
    def day(x: Any, _: jax.Array) -> dist.Flows:
        rates = {("S", "I"): p["beta"] * x["I"] / 38_000, ("I", None, "recoveries"): 2.0}
        return dist.Flows(x, rates, 1 / 7)

    return dist.Substeps(day, x | {"recoveries": 0.0}, 7)


consett = StateSpaceModel(
    initial=lambda p, u: _consett_week(p, {"S": jnp.round(38_000 * p["eta"]), "I": 1.0}, u),
    transition=_consett_week,
    observation=lambda p, x, u: dist.NegativeBinomial(p["rho"] * x["recoveries"] + 1e-6, 10.0),
)
"""The model of `datasets.consett` in King and Ionides' course on pomp. Parameters ``beta`` (a rate
per week), ``rho`` (the share reported) and ``eta`` (the share susceptible at first)."""


def _cholera_start(p: Any, now: Any) -> dist.Deterministic:
    sizes = now["population"] * p["shares"] / p["shares"].sum()
    return dist.Deterministic(
        dict(zip(("S", "I", "R1", "R2", "R3"), sizes, strict=True), deaths=0.0)
    )


def _cholera_step(p: Any, x: Any, now: Any) -> dist.Pushforward:
    population, dt, mortality, waning = now["population"], now["dt"], 0.02, 3 * p["epsilon"]
    beta = jnp.exp(p["trend"] * now["years"] + jnp.sum(now["season"] * p["log_beta"]))
    reservoir = jnp.exp(jnp.sum(now["season"] * p["log_omega"]))

    def advance(noisy_beta: jax.Array) -> Any:
        infections = (reservoir + noisy_beta * x["I"] / population) * x["S"]
        births = now["growth"] + mortality * population
        slopes = {
            "S": births - infections - mortality * x["S"] + waning * x["R3"],
            "I": infections - (p["gamma"] + p["m"] + mortality) * x["I"],
            "R1": p["gamma"] * x["I"] - (waning + mortality) * x["R1"],
            "R2": waning * x["R1"] - (waning + mortality) * x["R2"],
            "R3": waning * x["R2"] - (waning + mortality) * x["R3"],
            "deaths": p["m"] * x["I"],
        }
        return {name: jnp.maximum(x[name] + slopes[name] * dt, 0) for name in x}

    return dist.Pushforward(dist.Normal(beta, p["sigma"] / jnp.sqrt(dt)), advance)


cholera = euler_model(
    _cholera_start,
    _cholera_step,
    lambda p, x, now: dist.Floored(dist.Normal(x["deaths"], p["tau"] * x["deaths"] + 1e-3), 1e-18),
    accumulators=["deaths"],
)
"""Cholera deaths in Dacca (King, Ionides, Pascual and Bouma 2008), with every infection severe.

It is an `euler_model` in years. Its covariates are ``population``, its rate of ``growth``,
``years`` from the middle of the record, and a ``season`` of `periodic_splines`. Parameters
``gamma`` (recovery), ``epsilon`` (waning), ``m`` (death from cholera), ``log_beta`` and
``log_omega`` (transmission and reservoir, one for each spline), ``trend``, ``sigma`` (noise in
transmission), ``tau`` (relative error of a report), and the five initial ``shares`` of S, I, R1, R2
and R3."""

# The first and last day of each English school term, and the day on which children start school.
_TERMS, _SHARE_IN_TERM, _ENTRY = ((7, 100), (115, 199), (252, 300), (308, 356)), 0.7589, 251


def _measles_start(p: Any, now: Any) -> dist.Deterministic:
    sizes = jnp.round(now["population"] * p["shares"] / p["shares"].sum())
    return dist.Deterministic({"S": sizes[0], "E": sizes[1], "I": sizes[2], "cases": 0.0})


def _measles_step(p: Any, x: Any, now: Any) -> dist.Program:
    dt, day, mortality = now["dt"], 365.25 * now["year_fraction"], 0.02
    is_entry = jnp.abs(now["year_fraction"] - _ENTRY / 365) < dt / 2
    recruits = now["births"] * (1 - p["cohort"] + is_entry * p["cohort"] / dt)
    in_term = sum((first <= day) & (day <= last) for first, last in _TERMS)
    season = 1 + p["amplitude"] * (in_term / _SHARE_IN_TERM - 1)
    beta = p["R0"] * season * -jnp.expm1(-(p["gamma"] + mortality) * dt) / dt
    force = beta * (x["I"] + p["iota"]) ** p["alpha"] / now["population"]

    def step(draw: Any) -> Any:
        noise = draw(dist.Gamma(dt / p["sigma_se"] ** 2, dt / p["sigma_se"] ** 2))
        rates = {
            (None, "S"): recruits,
            ("S", "E"): force * noise,
            ("E", "I"): p["sigma"],
            ("I", None, "cases"): p["gamma"],
        }
        return dist.Flows(x, rates | {(name, None): mortality for name in "SEI"}, dt)

    return dist.Program(step)


def _measles_report(p: Any, x: Any, now: Any) -> dist.Floored:
    mean = p["rho"] * x["cases"]
    scale = jnp.sqrt(jnp.maximum(mean * (1 - p["rho"] + p["psi"] ** 2 * mean), 1e-12))
    return dist.Floored(dist.DiscretizedNormal(mean, scale), 1e-18)


measles = euler_model(_measles_start, _measles_step, _measles_report, accumulators=["cases"])
"""Measles in an English town before vaccination (He, Ionides and King 2010).

It is an `euler_model` in years. Its covariates are ``population``, the ``births`` per year of four
years before, and the ``year_fraction`` that has passed. Parameters ``R0``, ``sigma`` and ``gamma``
(the rates of leaving E and I), ``alpha`` (mixing), ``iota`` (visiting infectives), ``sigma_se``
(noise in transmission), ``amplitude`` (of the school terms), ``cohort`` (the share of children
that arrive on one day), ``rho`` and ``psi`` (the share reported, and its overdispersion), and the
four initial ``shares`` of S, E, I and R."""
