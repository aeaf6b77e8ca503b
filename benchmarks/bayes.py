"""PMMH and tempered SMC against their peers, and the samplers' verdicts against the truth."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jsmc
from benchmarks import harness
from benchmarks.harness import Row
from benchmarks.peers import with_particles
from jsmc import distributions as dist

NILE = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(1120.0, 300.0),
    lambda p, x, u: dist.Normal(x, jnp.exp(p["log_q"] / 2)),
    lambda p, x, u: dist.Normal(x, jnp.exp(p["log_r"] / 2)),
)


def _effective_size(chain: np.ndarray) -> float:
    """By Geyer's initial positive sequence."""
    centered = chain - chain.mean()
    correlations = np.correlate(centered, centered, "full")[len(chain) - 1 :] / (
        centered @ centered
    )
    pairs = correlations[: len(chain) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return len(chain) / (2 * pairs[: np.argmax(np.append(pairs, -1) < 0)].sum() - 1)


def _pmmh(quick: bool) -> list[Row]:
    flows, (warmup, kept) = jsmc.datasets.nile(), (20, 50) if quick else (500, 1500)
    prior = {"log_q": dist.Normal(7.0, 1.5), "log_r": dist.Normal(9.5, 1.0)}
    contestants: dict[str, Any] = {
        "jsmc": lambda seed: (
            jsmc.pmmh(
                jax.random.key(seed),
                NILE,
                prior,
                flows,
                num_particles=200,
                num_chains=1,
                num_warmup=warmup,
                num_samples=kept,
            ).samples
        )
    }
    if with_particles.available():
        short, whole = (
            with_particles.contestant("pmmh", flows.tolist(), 200, n) for n in (5, warmup + kept)
        )
        contestants["particles"] = lambda seed: (whole if seed else short)(seed)
    rows = []
    for name, row in harness.race(contestants, 1).items():
        chains = {key: np.ravel(draws)[-kept:] for key, draws in row["values"][0].items()}
        size = float(min(map(_effective_size, chains.values())))
        means = {f"mean {key}": float(draws.mean()) for key, draws in chains.items()}
        rows.append(
            {"sampler": name, "s": row["seconds"], "ESS": size, "ESS per s": size / row["seconds"]}
            | means
        )
    return rows


def _blackjax_evidence(
    key: jax.Array, log_likelihood: Any, size: int, count: int, num_steps: int
) -> jax.Array:
    """Hamiltonian moves whose mass matrix follows the particles' covariance."""
    import blackjax
    from blackjax.smc import extend_params
    from blackjax.smc.resampling import systematic

    def sampler(particles: jax.Array) -> Any:
        tuning = {"step_size": 0.5, "inverse_mass_matrix": jnp.cov(particles.T)}
        kernel = blackjax.hmc.build_kernel()
        return blackjax.adaptive_tempered_smc(
            lambda x: -0.5 * jnp.sum(x**2),
            log_likelihood,
            lambda *arguments, **tuned: kernel(*arguments, **tuned, num_integration_steps=3),
            blackjax.hmc.init,
            extend_params(tuning),
            systematic,
            0.5,
            num_mcmc_steps=num_steps,
        )

    def stage(carry: Any) -> Any:
        key, state, total = carry
        key, step_key = jax.random.split(key)
        state, info = sampler(state.particles).step(step_key, state)
        return key, state, total + info.log_likelihood_increment

    key, start_key = jax.random.split(key)
    particles = jax.random.normal(start_key, (count, size))
    return jax.lax.while_loop(
        lambda carry: carry[1].tempering_param < 1,
        stage,
        (key, sampler(particles).init(particles), 0.0),
    )[2]


def _regression(size: int) -> tuple[Any, Callable[[jax.Array], jax.Array], float]:
    """A prior, a log-likelihood and the exact log evidence."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, size)) + 0.5
    response = design @ np.linspace(-1, 1, size) + rng.normal(size=60)
    return (
        dist.Normal(jnp.zeros(size), 1.0),
        lambda beta: dist.Normal(design @ beta, 1.0).log_prob(response),
        stats.multivariate_normal(cov=design @ design.T + np.eye(60)).logpdf(response),
    )


def _tempering(quick: bool) -> list[Row]:
    size, repeats, keys = 2 if quick else 20, 2 if quick else 20, harness.keys()
    prior, log_likelihood, exact = _regression(size)
    contestants = {
        "jsmc": lambda seed: jsmc.tempered_smc(keys[seed], prior, log_likelihood).log_evidence
    }
    for steps in (1, 3) if harness.installed("blackjax") and not quick else ():
        run = jax.jit(
            lambda key, steps=steps: _blackjax_evidence(key, log_likelihood, size, 10_000, steps)
        )
        contestants[f"blackjax, {steps} tuned HMC moves"] = lambda seed, run=run: run(keys[seed])
    rows = []
    for name, row in harness.race(contestants, repeats).items():
        squared = float(np.mean((np.array(row["values"]) - exact) ** 2))
        rows.append(
            {
                "sampler": name,
                "s": row["seconds"],
                "MSE": squared,
                "MSE x s": squared * row["seconds"],
            }
        )
    return rows


def _verdict_row(name: str, sampler: Callable[[jax.Array], Any], exact: float, count: int) -> Row:
    with warnings.catch_warnings(action="ignore", category=jsmc.InferenceWarning):
        runs = [sampler(key) for key in harness.keys(count)]
    errors = np.array([run.log_evidence - exact for run in runs])
    reported = np.array([run.log_evidence_error for run in runs])
    trusted = np.array([run.reliable for run in runs])
    return {
        "problem": name,
        "runs": count,
        "bias": float(errors.mean()),
        "RMSE": float(np.sqrt(np.mean(errors**2))),
        "reported error": float(np.sqrt(np.mean(reported**2))),
        "reliable": int(trusted.sum()),
        "of those, beyond 3 errors": int((trusted & (np.abs(errors) > 3 * reported)).sum()),
    }


def _verdicts(quick: bool) -> list[Row]:
    """The log evidence's error, real and reported, from ample particles and from too few."""

    def tail(size: int, **options: Any) -> tuple[Any, float]:
        prior, threshold = dist.Normal(jnp.zeros(size), 1.0), size**0.5 * stats.norm.isf(1e-12)
        options |= {"prior": prior, "score_fn": jnp.sum, "threshold": threshold}
        return functools.partial(jsmc.rare_event, **options), np.log(1e-12)

    def regression(**options: Any) -> tuple[Any, float]:
        prior, log_likelihood, exact = _regression(20)
        return lambda key: jsmc.tempered_smc(key, prior, log_likelihood, **options), exact

    problems = [
        ("tail in 4 dimensions, N = 2,000", *tail(4, num_particles=2000), 100),
        ("tail in 50 dimensions", *tail(50), 20),
        ("tail in 50 dimensions, 1 move", *tail(50, num_moves=1), 30),
        ("regression, N = 1,000", *regression(num_particles=1000), 100),
        ("regression, N = 2,000, 1 move", *regression(num_particles=2000, num_moves=1), 100),
    ]
    return [] if quick else [_verdict_row(*problem) for problem in problems]


def _sequential_verdicts(quick: bool) -> list[Row]:
    """On the Nile, against Kalman's likelihood on a grid. A run without a warning is a claim."""
    if quick:
        return []
    flows, rows = jsmc.datasets.nile(), []
    prior = {"log_q": dist.Normal(7.0, 1.5), "log_r": dist.Normal(9.5, 1.0)}
    points = np.reshape(np.meshgrid(np.linspace(1, 11, 101), np.linspace(8, 11, 61)), (2, -1))

    def log_posterior(point: jax.Array) -> jax.Array:
        params = dict(zip(prior, point, strict=True))
        log_prior = sum(prior[name].log_prob(value) for name, value in params.items())
        return log_prior + jsmc.kalman_filter(NILE, params, flows).log_likelihood

    weights = np.asarray(jax.nn.softmax(jax.jit(jax.vmap(log_posterior, 1))(points)), float)
    mean = points @ weights
    spread = np.sqrt((points - mean[:, None]) ** 2 @ weights)
    settings = [
        (jsmc.smc_squared, {"num_param_particles": 200, "num_particles": 50}),
        (jsmc.smc_squared, {"num_param_particles": 200, "num_particles": 4}),
        (jsmc.smc_squared, {"num_param_particles": 20, "num_particles": 50}),
        (jsmc.liu_west_filter, {}),
        (jsmc.liu_west_filter, {"num_particles": 200}),
    ]
    for method, options in settings:
        misses, is_claimed = [], []
        for key in harness.keys(50):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = method(key, NILE, prior, flows, **options).mean
            misses.append(np.max(np.abs([found[name][-1] for name in prior] - mean) / spread))
            is_claimed.append(not caught)
        rows.append(
            {"method": method.__name__, "options": options, "runs": len(misses)}
            | {"median miss, in s.d.": float(np.median(misses)), "no warning": sum(is_claimed)}
            | {"of those, over half an s.d. off": int(np.sum(np.array(misses)[is_claimed] > 0.5))}
        )
    return rows


def run(folder: Path, quick: bool, only: list[str]) -> None:
    tables = {
        "pmmh": lambda: _pmmh(quick),
        "tempering": lambda: _tempering(quick),
        "verdicts": lambda: _verdicts(quick),
        "sequential verdicts": lambda: _sequential_verdicts(quick),
    }
    harness.write_chosen(folder, "bayes", tables, only)
