"""Running Markov chains in pieces: warm-up, progress, interruption and diagnostics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jsmc._data import convert
from jsmc._data.results import result, static
from jsmc._fast import linalg, random, threads, thresholds
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.bayes import mixing
from jsmc.bayes.priors import FreePrior
from jsmc.bayes.problem import Problem
from jsmc.bayes.results import ChainResult
from jsmc.likelihoods.choice import named
from jsmc.likelihoods.protocol import IMPRECISE
from jsmc.samplers.moves import NEGLIGIBLE_LOG_PRIOR
from jsmc.smc.sharding import map_over

_NUM_TRIAL_STARTS = 20
_HEAVY_TAILS = 5


@result
class Chain:
    """One chain's position, and the running moments that shape its proposals."""

    key_data: jax.Array
    free: jax.Array
    log_likelihood: jax.Array
    mean: jax.Array
    covariance: jax.Array
    path: PyTree
    num_nan: jax.Array
    # Which coordinates `free` is in. Chains stored in format 1 lack the field.
    format: int = static(default=1)

    def adapted(self, step: jax.Array, is_warmup: jax.Array) -> "Chain":
        """Haario's adaptive Metropolis, forgetting the start; a stuck chain's steps shrink."""
        rate, offset = jnp.where(is_warmup, 4 / (step + 30), 0), self.free - self.mean
        covariance = (1 - rate) * (self.covariance + rate * jnp.outer(offset, offset))
        return dataclasses.replace(self, mean=self.mean + rate * offset, covariance=covariance)

    def propose(self, key: jax.Array, may_leap: Any) -> tuple[jax.Array, jax.Array]:
        """A random-walk step or, half the time if allowed, a leap to a Student t about the mean.

        Returns the proposal, and the log of the reverse over the forward density.
        """
        size = len(self.free)
        factor = jnp.linalg.cholesky(
            self.covariance + 1e-4 * jnp.diag(jnp.diagonal(self.covariance))
        )
        noise = random.normal(key, (size + _HEAVY_TAILS,))
        leap = noise[:size] / jnp.sqrt(jnp.mean(noise[size:] ** 2))
        here = jax.scipy.linalg.solve_triangular(factor, self.free - self.mean, lower=True)
        distances = jnp.log1p(jnp.stack([jnp.sum(leap**2), jnp.sum(here**2)]) / _HEAVY_TAILS)
        leaps = may_leap & (random.uniform(random.substream(key, 0)) < 0.5)
        walked = self.free + 2.38 / size**0.5 * linalg.matvec(factor, noise[:size])
        return (
            jnp.where(leaps, self.mean + linalg.matvec(factor, leap), walked),
            jnp.where(leaps, (size + _HEAVY_TAILS) / 2 * (distances[0] - distances[1]), 0),
        )


# (problem, key, chain, is warm-up) -> (chain, share of proposals accepted)
Transition = Callable[[Problem, jax.Array, Chain, jax.Array], tuple[Chain, jax.Array]]


def metropolis(
    key: jax.Array,
    chain: Chain,
    prior: FreePrior,
    log_likelihood_fn: Callable[..., jax.Array],
    may_leap: Any,
) -> tuple[Chain, jax.Array]:
    free, log_ratio = chain.propose(random.fold(key, 0), may_leap)
    log_prior = prior.log_prob(free)
    log_likelihood = log_likelihood_fn(free)
    is_remote = ~(log_prior > prior.log_prob(chain.free) - NEGLIGIBLE_LOG_PRIOR)
    is_void = (log_prior == -jnp.inf) | (is_remote & jnp.isnan(log_likelihood))
    log_likelihood = jnp.where(is_void, -jnp.inf, log_likelihood)
    log_ratio += log_prior - prior.log_prob(chain.free) + (log_likelihood - chain.log_likelihood)
    accept = jnp.log(random.uniform(random.fold(key, 1))) < log_ratio
    chain = dataclasses.replace(chain, num_nan=chain.num_nan + jnp.isnan(log_likelihood))
    moved = dataclasses.replace(chain, free=free, log_likelihood=log_likelihood)
    return trees.select(accept, moved, chain), accept.astype(float)


def _first_covariance(prior: FreePrior, draws: jax.Array) -> jax.Array:
    """Steps of a tenth of the prior's spread, where its values can be told apart."""
    resolved = jax.vmap(prior.resolved)(draws)
    resolved = jnp.where(jnp.isfinite(resolved).sum(axis=0) >= 4, resolved, draws)
    quartiles = jnp.nanquantile(resolved, jnp.array([0.25, 0.75]), axis=0)
    return jnp.diag((0.1 * (quartiles[1] - quartiles[0])) ** 2)


@functools.partial(program, static_argnames=("num_chains", "mesh"))
def start_chains(
    problem: Problem, key: jax.Array, start: PyTree, num_chains: int, mesh: Mesh | None
) -> Chain:
    """Each chain starts at the best of its own few draws from the prior, or at `start`."""

    def begin(number: jax.Array) -> Chain:
        own = random.fold(key, number)
        draws = problem.prior.samples(random.fold(own, 0), 128)
        # Where a vague prior's draws underflow, the likelihood is flat and gives no direction.
        num_lost = jnp.isnan(jax.vmap(problem.prior.resolved)(draws)).sum(axis=1)
        trials = draws[jnp.argsort(num_lost)[:_NUM_TRIAL_STARTS]]
        if start is not None:
            trials = jnp.broadcast_to(problem.prior.unconstrain(start), trials.shape)
        values = lax.map(lambda trial: problem.log_likelihood(random.fold(own, 1), trial), trials)
        best = jnp.nan_to_num(
            values + jax.vmap(problem.prior.log_prob)(trials), nan=-jnp.inf
        ).argmax()
        is_inside = problem.prior.log_prob(trials[best]) > -jnp.inf
        return Chain(
            key_data=jax.random.key_data(random.fold(own, 2)),
            free=trials[best],
            log_likelihood=jnp.where(is_inside, values[best], -jnp.inf),
            mean=trials[best],
            covariance=_first_covariance(problem.prior, draws),
            path=None,
            num_nan=jnp.int32(0),
            format=2,
        )

    return map_over(begin, jnp.arange(num_chains), mesh)


@program
def _from_format_1(prior: FreePrior, chains: Chain) -> Chain:
    """The same chains in today's coordinates, with their proposals carried over to first order."""

    def renewed(free: jax.Array) -> jax.Array:
        return prior.unconstrain(prior.constrain_format_1(free))

    def convert(chain: Chain) -> Chain:
        free, mean = renewed(chain.free), renewed(chain.mean)
        covariance = linalg.sandwich(jax.jacfwd(renewed)(chain.mean), chain.covariance)
        # On a simplex or the like, those chains could not move, and so have learned nothing.
        is_tuned = (len(free) == len(chain.free)) & jnp.isfinite(mean + covariance).all()
        draws = prior.samples(random.fold(random.from_words(chain.key_data), 2**32 - 2), 128)
        return dataclasses.replace(
            chain,
            free=free,
            mean=jnp.where(is_tuned, mean, free),
            covariance=jnp.where(is_tuned, covariance, _first_covariance(prior, draws)),
            format=2,
        )

    return jax.vmap(convert)(chains)


def _resumed(prior: FreePrior, chains: Chain) -> Chain:
    if chains.format == 1:
        chains = _from_format_1(prior, chains)
        if not np.isfinite(chains.free).all():
            raise ValueError(
                "resume holds a chain that is outside prior's support, so its draws are not of "
                "this posterior. Give the prior that it was run with, or start again."
            )
    return chains


@functools.partial(program, static_argnames=("transition", "mesh"))
def _advance(
    transition: Transition,
    problem: Problem,
    chains: Chain,
    first: Any,
    end: Any,
    num_warmup: Any,
    mesh: Mesh | None,
) -> tuple[Chain, PyTree]:
    def step(chain: Chain, number: jax.Array) -> tuple[Chain, PyTree]:
        def move() -> tuple[Chain, jax.Array]:
            key = random.fold(random.from_words(chain.key_data), number)
            moved, accepted = transition(problem, key, chain, number < num_warmup)
            return moved.adapted(number, number < num_warmup), accepted

        chain, accepted = lax.cond(number < end, move, lambda: (chain, jnp.zeros(())))
        return chain, (
            problem.prior.constrain(chain.free),
            chain.path,
            chain.log_likelihood,
            accepted,
        )

    return map_over(
        lambda chain: lax.scan(step, chain, first + jnp.arange(thresholds.CHAIN_STEPS_PER_CALL)),
        chains,
        mesh,
    )


def checked_start(problem: Problem, start: PyTree) -> PyTree:
    start = convert.as_params(start)
    with checks.refusing("start must have the same structure as a draw from prior."):
        chex.assert_trees_all_equal_structs(start, problem.prior.law.template())
    return start


def first_chains(
    problem: Problem, key: jax.Array, start: PyTree, num_chains: int, mesh: Mesh | None
) -> Chain:
    start = None if start is None else checked_start(problem, start)
    num_chains = checks.positive_integer(num_chains, "num_chains")
    chains: Chain = start_chains(problem, random.as_key(key), start, num_chains, mesh)
    if not np.isfinite(chains.log_likelihood).all():
        where = f"all {_NUM_TRIAL_STARTS} draws from prior" if start is None else "start"
        raise ValueError(
            f"The posterior is zero or NaN at {where}: every particle is impossible. Check that "
            "prior covers values that can explain the data, and give a start inside it."
        )
    return chains


@program
def _is_imprecise(problem: Problem, free: jax.Array) -> Any:
    return problem.value(jax.random.key(0), free).is_imprecise


def warn_of_nan(count: int) -> None:
    if count:
        checks.warn(
            f"The model gave NaN at {count} proposals, which were rejected. Give a prior that "
            "allows only values at which the model is valid."
        )


def run_chains(
    transition: Transition,
    problem: Problem,
    begin: Callable[[], Chain],
    num_samples: int,
    num_warmup: int,
    progress: bool | None,
    mesh: Mesh | None,
    resume: ChainResult | None,
    judges: bool = True,
) -> ChainResult:
    num_samples = checks.positive_integer(num_samples, "num_samples")
    if resume is None:
        chains, done, pieces = begin(), 0, []
        num_warmup = checks.positive_integer(num_warmup, "num_warmup", minimum=0)
    elif isinstance(resume, ChainResult) and isinstance(resume.state, Chain):
        chains = _resumed(problem.prior, resume.state)
        done, num_warmup = resume.num_steps, resume.num_warmup
        pieces = [(resume.samples, resume.states, resume.log_likelihood, resume.accepted)]
    else:
        raise TypeError(
            f"resume must be an earlier result of this call, but is a {type(resume).__name__}."
        )
    end = max(done, num_warmup) + num_samples
    checks.fits_in_memory(
        trees.num_bytes(chains.path) * num_samples, "Keeping every path", "Draw fewer at a time."
    )
    has_no_mesh = mesh is None and getattr(problem.likelihood, "mesh", None) is None

    def advance(chains: Chain, done: int) -> Any:
        def run(chains: Chain) -> Any:
            return _advance(transition, problem, chains, done, end, num_warmup, mesh)

        return threads.by_rows(run, jax.device_get(chains)) if has_no_mesh else run(chains)

    # One assignment records a piece, so an interrupt cannot leave it half recorded.
    record = chains, done, pieces
    try:
        with progress_bar(progress, end - done, "sampling", "draw") as bar:
            while (done := record[1]) < end:
                chains, rows = advance(record[0], done)
                count = min(thresholds.CHAIN_STEPS_PER_CALL, end - done)
                kept = trees.row(jax.device_get(rows), np.s_[:, max(num_warmup - done, 0) : count])
                record = chains, done + count, [*record[2], kept]
                bar.update(count)
    except KeyboardInterrupt:
        if not record[2]:
            raise
        checks.warn(f"Interrupted after {record[1]} steps. Pass this result as resume= to go on.")
    chains, done, pieces = record
    samples, states, log_likelihood, accepted = jax.tree.map(
        lambda *x: np.concatenate(x, axis=1), *pieces
    )
    outcome = ChainResult(
        samples=samples,
        states=states,
        log_likelihood=log_likelihood,
        accepted=accepted,
        num_steps=done,
        num_warmup=num_warmup,
        state=chains,
        method=problem.title_of(named(problem.likelihood)),
        _angles=problem.prior.law.angles(),
    )
    if not problem.likelihood.is_noisy and _is_imprecise(problem, chains.free[0]):
        checks.warn(IMPRECISE)
    warn_of_nan(int(np.sum(chains.num_nan)))
    if judges and done == end:
        warn_if_unmixed(outcome)
    return outcome


def warn_if_unmixed(outcome: ChainResult) -> None:
    if unmixed := outcome._unmixed():
        checks.warn(
            f"The chains have not mixed in {', '.join(unmixed[:10])}: R-hat is above "
            f"{mixing.MOST_R_HAT}, or there are fewer than {mixing.FEWEST_EFFECTIVE_DRAWS} "
            "effective draws. Draw more samples, or use more particles."
        )
