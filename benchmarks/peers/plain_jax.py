"""The models as the sampler and density functions that smcx and cuthbert take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks import problems


class Functions(NamedTuple):
    start: Callable[..., Any]  # (key, params, count): the states before the first step
    move: Callable[..., Any]  # (key, params, x)
    log_density: Callable[..., Any]  # (params, x, y)


def _volatility_start(key: jax.Array, p: Any, count: int) -> jax.Array:
    return p["mu"] + p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2) * jax.random.normal(key, (count,))


def _radar_log_density(p: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    whitened = jnp.asarray(problems.RADAR_WHITENING) @ (y - jnp.tile(x[:2], 2))
    return problems.RADAR_LOG_SCALE - 0.5 * jnp.sum(whitened**2)


def _radar_move(key: jax.Array, p: Any, x: jax.Array) -> jax.Array:
    kick = p["acceleration_sd"] * jax.random.normal(key, (2,))
    return jnp.concatenate([x[:2] + x[2:] + kick / 2, x[2:] + kick])


def influenza_substep(binomial: Any, key: jax.Array, p: Any, counts: Any) -> Any:
    susceptible, infected, in_bed = counts
    rates = p["beta"] * infected / problems.SCHOOL_SIZE, p["mu"], problems.RETURN_RATE
    flows = [
        binomial(subkey, count, -jnp.expm1(-rate / problems.SUBSTEPS))
        for subkey, count, rate in zip(jax.random.split(key, 3), counts, rates, strict=True)
    ]
    return susceptible - flows[0], infected + flows[0] - flows[1], in_bed + flows[1] - flows[2]


def influenza_day(key: jax.Array, p: Any, counts: Any) -> Any:
    def substep(counts: Any, key: jax.Array) -> Any:
        return influenza_substep(jax.random.binomial, key, p, counts), None

    return jax.lax.scan(substep, counts, jax.random.split(key, problems.SUBSTEPS))[0]


MODELS = {
    "volatility": Functions(
        _volatility_start,
        lambda key, p, x: p["mu"] + p["rho"] * (x - p["mu"]) + p["sigma"] * jax.random.normal(key),
        lambda p, x, y: -0.5 * (jnp.log(2 * jnp.pi) + x + jnp.sum(y**2) * jnp.exp(-x)),
    ),
    "radar": Functions(
        lambda key, p, count: jnp.tile(jnp.asarray(problems.RADAR_START), (count, 1)),
        _radar_move,
        _radar_log_density,
    ),
}


def smcx_filter(problem: str, count: int, adaptive: bool) -> Callable[..., jax.Array]:
    import smcx

    model = MODELS[problem]

    def run(key: jax.Array, params: Any, observations: jax.Array) -> jax.Array:
        def initial(key: jax.Array, count: int) -> jax.Array:
            start_key, move_key = jax.random.split(key)
            move = jax.vmap(model.move, (0, None, 0))
            return move(
                jax.random.split(move_key, count), params, model.start(start_key, params, count)
            )

        return smcx.bootstrap_filter(
            key,
            initial,
            lambda key, x: model.move(key, params, x),
            lambda y, x: model.log_density(params, x, y),
            observations,
            count,
            resampling_threshold=0.5 if adaptive else 2.0,
            store_history=False,
        ).marginal_loglik

    return run


def cuthbert_parts(problem: str, params: Any, count: int, adaptive: bool) -> Any:
    from cuthbert.smc import particle_filter
    from cuthbertlib import resampling

    model, resample = MODELS[problem], resampling.systematic.resampling
    return particle_filter.build_filter(
        lambda key: model.start(key, params, 1)[0],
        lambda key, x, y: model.move(key, params, x),
        lambda _, x, y: model.log_density(params, x, y),
        count,
        resampling.ess_decorator(resample, 0.5) if adaptive else resample,
    )


def cuthbert_states(parts: Any, key: jax.Array, observations: jax.Array) -> Any:
    import cuthbert

    start_key, key = jax.random.split(key)
    return cuthbert.filter(parts, observations, parts.init_prepare(key=start_key), key=key)


def cuthbert_filter(problem: str, count: int, adaptive: bool) -> Callable[..., jax.Array]:
    def run(key: jax.Array, params: Any, observations: jax.Array) -> jax.Array:
        parts = cuthbert_parts(problem, params, count, adaptive)
        return cuthbert_states(parts, key, observations).log_normalizing_constant[-1]

    return run
