"""Running Markov chains in pieces: warm-up, progress, interruption and diagnostics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jsmc._fast import linalg, random, thresholds
from jsmc._util import checks, convert, results, trees
from jsmc._util.progress import progress_bar
from jsmc._util.results import result, static
from jsmc._util.trees import PyTree
from jsmc.bayes.priors import FreePrior
from jsmc.filtering.assembly import Filter, build
from jsmc.filtering.settings import Settings
from jsmc.likelihoods.protocol import Likelihood
from jsmc.model import StateSpaceModel
from jsmc.smc.sharding import map_over

_NUM_TRIAL_STARTS = 20
_HEAVY_TAILS = 5


@result
class Problem:
    model: StateSpaceModel
    prior: FreePrior
    likelihood: Likelihood = static()
    data: tuple[PyTree, PyTree]

    def log_likelihood(self, key: jax.Array, free: jax.Array) -> jax.Array:
        params = self.prior.model_params(free)
        return self.likelihood.evaluate(key, self.model, params, *self.data).log_likelihood

    def filter_at(self, params: PyTree) -> Filter:
        """For the methods that run the filter's steps themselves, whose likelihood is particles."""
        return build(self.model, params, self.data, cast(Settings, self.likelihood))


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
    log_likelihood = jnp.where(log_prior > -jnp.inf, log_likelihood_fn(free), -jnp.inf)
    log_ratio += log_prior - prior.log_prob(chain.free) + (log_likelihood - chain.log_likelihood)
    accept = jnp.log(random.uniform(random.fold(key, 1))) < log_ratio
    chain = dataclasses.replace(chain, num_nan=chain.num_nan + jnp.isnan(log_likelihood))
    moved = dataclasses.replace(chain, free=free, log_likelihood=log_likelihood)
    return trees.select(accept, moved, chain), accept.astype(float)


@result
class ChainResult:
    """Posterior draws, with the chain on the first axis and the draw on the second.

    Attributes:
        samples: Of the parameters, after the warm-up.
        states: Of the whole path, from particle Gibbs.
        log_likelihood: The estimate held at each draw; from particle Gibbs, that of the path too.
        accepted: The share of each draw's proposals that was accepted.
        num_steps: Those taken so far, warm-up included.
        state: With the fields above, what ``resume=`` goes on from.
    """

    samples: PyTree
    states: PyTree
    log_likelihood: np.ndarray
    accepted: np.ndarray
    num_steps: int = static()
    num_warmup: int = static()
    state: Chain

    @property
    def r_hat(self) -> PyTree:
        """The split R-hat of each component; above 1.05, the chains have not mixed."""

        def of_leaf(draws: np.ndarray) -> np.ndarray:
            half = draws.shape[1] // 2
            if half < 2:
                return np.full(draws.shape[2:], np.nan)
            halves = np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)
            within, between = (
                halves.var(axis=1, ddof=1).mean(axis=0),
                halves.mean(axis=1).var(axis=0, ddof=1),
            )
            return np.sqrt(
                (half - 1) / half + np.where(within > 0, between / (within + 1e-300), np.inf)
            )

        return jax.tree.map(of_leaf, self.samples)

    def to_dataframe(self) -> Any:
        """One row for each chain and draw."""
        pandas = results.require("pandas", "pandas")
        index = pandas.MultiIndex.from_product(
            map(range, self.accepted.shape), names=["chain", "draw"]
        )
        table = results.columns(self.samples, "", 2)
        return pandas.DataFrame(
            {name or "params": x.ravel() for name, x in table.items()}, index=index
        )

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        arviz = results.require("arviz", "arviz")
        leaves = [
            *trees.named_leaves(self.samples, ""),
            *trees.named_leaves(self.states, "states"),
        ]
        groups = {
            "posterior": {results.tidy(name) or "params": leaf for name, leaf in leaves},
            "sample_stats": {"acceptance_rate": self.accepted},
        }
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )


@functools.partial(jax.jit, static_argnames=("num_chains", "mesh"))
def start_chains(
    problem: Problem, key: jax.Array, start: PyTree, num_chains: int, mesh: Mesh | None
) -> Chain:
    """Each chain starts at the best of its own few draws from the prior, or at `start`."""

    def begin(number: jax.Array) -> Chain:
        own = random.fold(key, number)
        draws = problem.prior.samples(random.fold(own, 0), 128)
        trials = draws[:_NUM_TRIAL_STARTS]
        if start is not None:
            trials = jnp.broadcast_to(problem.prior.unconstrain(start), trials.shape)
        values = lax.map(lambda trial: problem.log_likelihood(random.fold(own, 1), trial), trials)
        best = jnp.nan_to_num(
            values + jax.vmap(problem.prior.log_prob)(trials), nan=-jnp.inf
        ).argmax()
        quartiles = jnp.quantile(draws, jnp.array([0.25, 0.75]), axis=0)
        is_inside = problem.prior.log_prob(trials[best]) > -jnp.inf
        return Chain(
            key_data=jax.random.key_data(random.fold(own, 2)),
            free=trials[best],
            log_likelihood=jnp.where(is_inside, values[best], -jnp.inf),
            mean=trials[best],
            covariance=jnp.diag((0.1 * (quartiles[1] - quartiles[0])) ** 2),
            path=None,
            num_nan=jnp.int32(0),
        )

    return map_over(begin, jnp.arange(num_chains), mesh)


@functools.partial(jax.jit, static_argnames=("transition", "mesh"))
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


def first_chains(
    problem: Problem, key: jax.Array, start: PyTree, num_chains: int, mesh: Mesh | None
) -> Chain:
    if start is not None:
        start = convert.as_params(start)
        with checks.refusing("start must have the same structure as a draw from prior."):
            chex.assert_trees_all_equal_structs(start, problem.prior.law.template())
    num_chains = checks.positive_integer(num_chains, "num_chains")
    chains: Chain = start_chains(problem, random.as_key(key), start, num_chains, mesh)
    if not np.isfinite(chains.log_likelihood).all():
        where = f"all {_NUM_TRIAL_STARTS} draws from prior" if start is None else "start"
        raise ValueError(
            f"The posterior is zero or NaN at {where}: every particle is impossible. Check that "
            "prior covers values that can explain the data, and give a start inside it."
        )
    return chains


def run_chains(
    transition: Transition,
    problem: Problem,
    begin: Callable[[], Chain],
    num_samples: int,
    num_warmup: int,
    progress: bool | None,
    mesh: Mesh | None,
    resume: ChainResult | None,
) -> ChainResult:
    num_samples = checks.positive_integer(num_samples, "num_samples")
    if resume is None:
        chains, done, pieces = begin(), 0, []
        num_warmup = checks.positive_integer(num_warmup, "num_warmup", minimum=0)
    elif isinstance(resume, ChainResult):
        chains, done, num_warmup = resume.state, resume.num_steps, resume.num_warmup
        pieces = [(resume.samples, resume.states, resume.log_likelihood, resume.accepted)]
    else:
        raise TypeError(
            f"resume must be an earlier result of this call, but is a {type(resume).__name__}."
        )
    end = max(done, num_warmup) + num_samples
    checks.fits_in_memory(
        trees.num_bytes(chains.path) * num_samples, "Keeping every path", "Draw fewer at a time."
    )
    # One assignment records a piece, so an interrupt cannot leave it half recorded.
    record = chains, done, pieces
    try:
        with progress_bar(progress, end - done, "sampling", "draw") as bar:
            while (done := record[1]) < end:
                chains, rows = _advance(transition, problem, record[0], done, end, num_warmup, mesh)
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
    )
    if num_nan := int(np.sum(chains.num_nan)):
        checks.warn(
            f"The model gave NaN at {num_nan} proposals, which were rejected. Check "
            "prior's support."
        )
    r_hats = results.columns(outcome.r_hat, "", 0)
    if done == end and (
        unmixed := [name or "params" for name, value in r_hats.items() if value > 1.1]
    ):
        checks.warn(
            f"The chains have not mixed in {', '.join(unmixed)}: R-hat is above 1.1. Draw more "
            "samples, or use more particles."
        )
    return outcome
