"""`sample_posterior` against NUTS and `pmmh`, by the slowest parameter's effective draws."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from benchmarks import cases, harness
from benchmarks.cases import Case
from benchmarks.harness import Row
from jsmc import distributions as dist
from jsmc._data.results import columns
from jsmc._fast import threads
from jsmc.bayes import mixing

STATIONARY = {"rho": dist.Uniform(-1.0, 1.0), "sigma": dist.Exponential(1.0)}
INFLUENZA = {
    "beta": dist.Uniform(1.0, 6.0),
    "mu": dist.Uniform(0.5, 4.0),
    "rho": dist.Uniform(0.5, 1.0),
}
NUM_CHAINS, NUM_DRAWS = 4, 4000


def _nuts(case: Case, is_centered: bool) -> Callable[[int], Any]:
    """One compiled program for a whole chain, warm-up included, and a chain on each core."""
    import numpyro
    from numpyro import distributions as laws
    from numpyro.infer import hmc, util

    data = jnp.asarray(case.observations, float)

    def model() -> None:
        rho = numpyro.sample("rho", laws.Uniform(-1, 1))
        sigma = numpyro.sample("sigma", laws.Exponential(1))
        scales = sigma * jnp.ones(len(data)).at[0].set(jax.lax.rsqrt(1 - rho**2))
        if is_centered:
            x = numpyro.sample("x", laws.ImproperUniform(laws.constraints.real, (), data.shape))
            numpyro.factor(
                "path", laws.Normal(rho * jnp.append(0, x[:-1]), scales).log_prob(x).sum()
            )
        else:
            kicks = scales * numpyro.sample("x", laws.Normal(jnp.zeros(len(data))))
            x = jax.lax.scan(lambda x, kick: (rho * x + kick,) * 2, jnp.zeros(()), kicks)[1]
        if case.inputs is None:
            law = laws.Normal(0, jnp.exp((numpyro.sample("mu", laws.Normal(0, 5)) + x) / 2))
        else:
            law = laws.Poisson(
                jnp.exp(case.inputs @ numpyro.sample("b", laws.Normal(jnp.zeros(6), 10)) + x)
            )
        numpyro.sample("y", law, obs=data)

    found = util.initialize_model(
        jax.random.key(0), model, init_strategy=numpyro.infer.init_to_uniform(radius=0.5)
    )

    @jax.jit
    def chain(key: jax.Array) -> Any:
        begin, advance = hmc.hmc(found.potential_fn, algo="NUTS")

        def step(state: Any, _: None) -> Any:
            state = advance(state)
            return state, {
                name: x for name, x in found.postprocess_fn(state.z).items() if name != "x"
            }

        draws = jax.lax.scan(
            step, begin(found.param_info, 1000, rng_key=key), length=1000 + NUM_DRAWS
        )[1]
        return jax.tree.map(lambda leaf: leaf[1000:], draws)

    def run(seed: int) -> Any:
        keys = list(jax.random.split(jax.random.key(seed), NUM_CHAINS))
        compiled = chain.lower(keys[0]).compile()
        return jax.tree.map(lambda *leaves: np.stack(leaves), *threads.spread(compiled, keys))

    return run


def _row(name: str, run: Callable[[int], Any]) -> Row:
    """The first call compiles. Both include the warm-up."""
    seconds, sizes = [], []
    for seed in range(2):
        began = time.perf_counter()
        draws = columns(run(seed), "", 2)
        seconds.append(time.perf_counter() - began)
        sizes.append(float(min(map(mixing.effective_draws, draws.values()))))
    shown = draws.get("sigma", draws.get("beta"))
    return {
        "sampler": name,
        "s": seconds[1],
        "ESS": np.mean(sizes),
        "ESS per s": np.mean(sizes) / seconds[1],
    } | {
        "with compilation": np.mean(sizes) / seconds[0],
        "mean and quantiles of sigma, or beta": " ".join(
            f"{x:.4f}" for x in (shown.mean(), *np.quantile(shown, [0.05, 0.95]))
        ),
    }


def _by_jsmc(method: Any, case: Case, prior: Any, **options: Any) -> Callable[[int], Any]:
    return lambda seed: (
        method(
            jax.random.key(seed),
            case.model,
            prior,
            case.observations,
            inputs=case.inputs,
            **options,
        ).samples
    )


def _against_nuts(case: Case | None, prior: Any) -> list[Row]:
    if case is None:
        return []
    rows = [_row("jsmc", _by_jsmc(jsmc.sample_posterior, case, prior, num_samples=NUM_DRAWS))]
    if harness.installed("numpyro"):
        rows += [
            _row("NUTS, centred", _nuts(case, True)),
            _row("NUTS, non-centred", _nuts(case, False)),
        ]
    return rows


def _influenza() -> list[Row]:
    methods = {"sample_posterior": (jsmc.sample_posterior, 500), "pmmh": (jsmc.pmmh, 2000)}
    return [
        _row(name, _by_jsmc(method, cases.influenza(), INFLUENZA, num_samples=count))
        for name, (method, count) in methods.items()
    ]


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {
        "pound-dollar": lambda: _against_nuts(
            cases.pound_dollar(), STATIONARY | {"mu": dist.Normal(0.0, 5.0)}
        ),
        "polio": lambda: _against_nuts(
            cases.polio(), STATIONARY | {"b": dist.Normal(jnp.zeros(6), 10.0)}
        ),
        "influenza": _influenza,
    }
    harness.write_chosen(folder, "posterior", {} if quick else tables, only)
