"""Finding the posterior, a proposal that fits it, and the cheapest likelihood that will do."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

from jsmc._fast import thresholds
from jsmc._util import trees
from jsmc.bayes import mixture
from jsmc.bayes.blocks import Block, Estimator, Source, first_reference, joined
from jsmc.bayes.chains import Problem
from jsmc.bayes.mixture import Mixture
from jsmc.fitting import traits
from jsmc.fitting.objective import as_free
from jsmc.likelihoods import Kalman

_FEW_PATHS, _MANY_PATHS, _FIRST_PARTICLES, _TWISTED_PARTICLES = 16, 128, 512, 256
_MOST_PARTICLES, _NUM_PILOTS = 32768, 32
# A twisted filter costs about as much as this many particles that move blindly.
_COST_OF_A_TWIST = 2048
# The standard deviation of the log-likelihood at which the chains gain most for the time.
_BEST_NOISE = 0.8
# Each round's weights are flattened until this share of the draws is effective.
_EFFECTIVE_SHARE = 0.25
_MOST_ROUNDS, _PATIENCE = 150, 4


class Tuning(NamedTuple):
    """A proposal, the share of its draws that are effective, and some weighted draws."""

    proposal: Mixture
    efficiency: float
    draws: Block
    weights: np.ndarray


def log_weights(proposal: Mixture, block: Block) -> np.ndarray:
    is_inside, found = block.log_posterior > -np.inf, np.full(len(block.free), -np.inf)
    densities = proposal.log_prob(block.free[is_inside].astype(float), block.log_prior[is_inside])
    found[is_inside] = block.log_posterior[is_inside] - densities
    return found


def _num_effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))


def _flattened(logs: np.ndarray, least: float) -> tuple[np.ndarray, bool]:
    """The weights to the highest power that leaves `least` effective, and whether that is 1."""
    is_inside = logs > -np.inf
    relative, least = np.where(is_inside, logs - logs.max(), 0), min(least, is_inside.sum() / 2)

    def weights(log_power: float) -> np.ndarray:
        return np.asarray(is_inside * np.exp(np.exp(log_power) * relative))

    if _num_effective(weights(0)) >= least:
        return weights(0), True
    return weights(
        optimize.brentq(lambda x: _num_effective(weights(x)) - least, -200, 0, xtol=0.05)
    ), False


def _approach(source: Source, proposal: Mixture, bar: Any) -> Mixture:
    """Refit one Student t to flattened weights, until they need no flattening or nothing gains."""
    size = proposal.centers.shape[1]
    count = (64 + 4 * size * (size + 3)) * (2 if source.estimator.is_cheap else 1)
    heights: list[float] = []
    for number in range(_MOST_ROUNDS):
        block = source.draw(proposal, count, follows=True)
        while (num_inside := np.isfinite(block.log_posterior).sum()) < 4 * size:
            if len(block.free) >= 20 * count:
                raise ValueError(
                    f"The likelihood is zero or NaN at all but {num_inside} of {len(block.free)} "
                    "draws from prior. Give a prior that stays where the model is valid, and "
                    "can explain the data."
                )
            block = joined([block, source.draw(proposal, count)])
        weights, is_whole = _flattened(log_weights(proposal, block), _EFFECTIVE_SHARE * count)
        proposal = mixture.fitted(
            source.rng(source.num_blocks, 1), block.free.astype(float), weights, False
        )
        heights.append(float(np.quantile(block.log_posterior, 0.8, method="higher")))
        bar.set_postfix_str(f"log-posterior {heights[-1]:.1f}")
        if is_whole or (
            number >= _PATIENCE and heights[-1] < max(heights[:-_PATIENCE] or heights[:1]) + 0.5
        ):
            break
    return proposal


def _pilot(source: Source, estimator: Estimator, point: np.ndarray) -> tuple[float, Block]:
    """The standard deviation of the log-likelihood."""
    source.estimator = estimator
    block = source.draw(point, _NUM_PILOTS)
    is_finite = np.isfinite(block.log_likelihood).all()
    return float(block.log_likelihood.std()) if is_finite else np.inf, block


def _enough(count: int, noise: float) -> int:
    needed = count * (min(noise, 100) / _BEST_NOISE) ** 2
    return int(np.clip(2 ** np.ceil(np.log2(needed + 1)), 64, _MOST_PARTICLES))


def _best_filter(source: Source, point: np.ndarray, can_plan: bool) -> Estimator:
    source.reference = None
    needed = _enough(
        _FIRST_PARTICLES, _pilot(source, Estimator("bootstrap", _FIRST_PARTICLES), point)[0]
    )
    if can_plan and needed > _COST_OF_A_TWIST:
        noise = _pilot(source, Estimator("twisted", _TWISTED_PARTICLES), point)[0]
        if 4 * (count := max(_enough(_TWISTED_PARTICLES, noise), _TWISTED_PARTICLES)) < needed:
            return Estimator("twisted", count)
    return Estimator("bootstrap", needed)


def _is_linear_and_gaussian(problem: Problem, free: np.ndarray) -> bool:
    def value(free: jax.Array) -> Any:
        params = problem.prior.model_params(free)
        return Kalman().evaluate(jax.random.key(0), problem.model, params, *problem.data)

    try:
        jax.eval_shape(value, as_free(free))
    except traits.REFUSALS:
        return False
    return True


def _located(source: Source, bar: Any) -> Mixture:
    """A first proposal. It leaves `source` with the estimator to use."""
    problem, prior = source.problem, source.problem.prior
    draws = np.asarray(_prior_draws(prior, source.key))
    typical, proposal = np.median(draws, axis=0), mixture.only_the_prior(draws.shape[1])
    if _is_linear_and_gaussian(problem, typical):
        source.estimator = Estimator("kalman")
        return _approach(source, proposal, bar)
    shape = traits.shape_for(
        problem.model, jax.eval_shape(prior.model_params, as_free(typical)), problem.data
    )
    can_plan = bool(
        shape and shape.plan_size(trees.num_rows(problem.data)) <= thresholds.LARGEST_DEFAULT_PLAN
    )
    source.estimator = Estimator("bootstrap", _FIRST_PARTICLES)
    if (
        shape
        and shape.is_linear
        and not shape.has_discrete_draws
        and shape.side <= thresholds.MOST_COMPONENTS_FOR_PATHS
    ):
        reference = first_reference(problem, as_free(typical))
        if np.isfinite(reference.path.states).all():
            source.estimator, source.reference = Estimator("paths", _FEW_PATHS), reference
    proposal = _approach(source, proposal, bar)
    for count in (_FEW_PATHS, _MANY_PATHS) if source.reference is not None else ():
        noise, block = _pilot(source, Estimator("paths", count), proposal.center)
        # Paths about one mode would miss another, and their weights' tails grow with their noise.
        if block.is_doubtful.any() or noise > 2 * _BEST_NOISE:
            break
        if noise < _BEST_NOISE / 2:
            return proposal if count == _FEW_PATHS else _approach(source, proposal, bar)
    source.estimator = _best_filter(source, proposal.center, can_plan)
    return _approach(source, proposal, bar)


@jax.jit
def _prior_draws(prior: Any, key: jax.Array) -> jax.Array:
    return prior.samples(key, 65)  # type: ignore[no-any-return]


def warm_up(source: Source, count: int, bar: Any) -> Tuning:
    """Locate the posterior, then refit a mixture to all the draws after each of a few rounds."""
    proposal, blocks, proposals = _located(source, bar), [], []
    size = proposal.centers.shape[1]
    num_rounds = 4 if source.estimator.is_cheap else 2
    each = max(
        count // num_rounds, 20 * size * (size + 3) if source.estimator.is_cheap else 20 * size
    )
    for _ in range(num_rounds):
        blocks.append(source.draw(proposal, each))
        proposals.append(proposal)
        draws = joined(blocks)
        # Weights against the mixture of all the rounds' proposals (Cornuet et al. 2012).
        logs = -np.logaddexp.reduce([-log_weights(earlier, draws) for earlier in proposals])
        weights = _flattened(logs, min(0.05 * len(logs), 10.0 * size * (size + 3)))[0]
        proposal = mixture.fitted(
            source.rng(source.num_blocks, 1), draws.free.astype(float), weights, True
        )
        bar.update(count // num_rounds)
    # The mean squared weight under the last proposal, from draws that the earlier ones made.
    weights, ratios = np.exp(logs - logs.max()), np.exp(log_weights(proposal, draws) - logs.max())
    efficiency = len(proposals) * weights.mean() ** 2 / np.mean(weights * ratios)
    return Tuning(proposal, float(efficiency), draws, weights / weights.sum())
