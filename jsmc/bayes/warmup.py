"""Finding the posterior, a proposal that fits it, and the cheapest likelihood that will do."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from scipy import optimize, special

from jsmc._fast import thresholds
from jsmc._util import trees
from jsmc.bayes import mixture
from jsmc.bayes.blocks import Block, Estimator, Source, first_reference, joined
from jsmc.bayes.chains import Problem
from jsmc.bayes.mixture import Mixture
from jsmc.fitting import traits
from jsmc.fitting.objective import as_free
from jsmc.likelihoods import EXACT
from jsmc.likelihoods.importance import Reference

_FIRST_PARTICLES, _TWISTED_PARTICLES = 512, 256
_MOST_PARTICLES, _NUM_PILOTS = 32768, 32
# A twisted filter costs about as much as this many particles that move blindly.
_COST_OF_A_TWIST = 2048
# The standard deviation of the log-likelihood at which the chains gain most for the time.
_BEST_NOISE = 0.8
# The posterior's edge may have this many times as much. With more, the estimates there are mostly
# far too low, which cuts off the tails.
_EDGE_ALLOWANCE = 2.5
# Each round's weights are flattened until this share of the draws is effective.
_EFFECTIVE_SHARE = 0.25
_MOST_ROUNDS, _PATIENCE = 150, 4
# A lesser mode is kept only if some draws land in it, and these cost little.
_FEWEST_EXACT_DRAWS = 1024
# A mirror image of the mode counts if its log-posterior is no lower than by this.
_NEGLIGIBLE_DROP = 10.0


class _Effort(NamedTuple):
    num_paths: int
    num_passes: int
    most_noise: float


# Paths are allowed less noise than a filter, as their weights' tails grow with it.
_EFFORTS = _Effort(16, 2, 0.4), _Effort(16, 5, 0.4), _Effort(128, 5, 0.25)


class _Outline(NamedTuple):
    """A first proposal, and some points at the posterior's edge."""

    proposal: Mixture
    edge: np.ndarray


class Tuning(NamedTuple):
    """A proposal, the share of its draws that are effective, and some draws."""

    proposal: Mixture
    efficiency: float
    draws: Block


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


def _edge(block: Block) -> np.ndarray:
    """Points as low as a normal posterior's contour of 99%, or a little lower."""
    heights, size = block.log_posterior, block.free.shape[1]
    level = np.quantile(heights[heights > -np.inf], 0.95) - special.gammainccinv(size / 2, 0.01) - 1
    return np.asarray(
        block.free[np.argsort(abs(heights - level))[: min(_NUM_PILOTS, len(heights) // 4)]]
    )


def _approach(source: Source, proposal: Mixture, bar: Any) -> _Outline:
    """Refit a Student t to each mode's flattened weights, until they need none or nothing gains."""
    size = proposal.centers.shape[1]
    count = (64 + 4 * size * (size + 3)) * (2 if source.estimator.is_cheap else 1)
    count = max(count, _FEWEST_EXACT_DRAWS * (source.estimator.kind in EXACT))
    heights: list[float] = []
    for number in range(_MOST_ROUNDS):
        found, num_inside = list[tuple[Block, Any]](), 0
        while num_inside < 4 * size:
            if len(found) * source.block_size >= 20 * count:
                raise ValueError(
                    f"The likelihood is zero or NaN at all but {num_inside} of {20 * count} "
                    "draws from prior. Give a prior that stays where the model is valid, and "
                    "check that the model can explain every observation."
                )
            found += source.blocks(proposal, count)
            block = joined([block for block, _ in found])
            num_inside = np.isfinite(block.log_posterior).sum()
        weights, is_whole = _flattened(log_weights(proposal, block), _EFFECTIVE_SHARE * count)
        source.follow(found, weights)
        proposal = mixture.fitted(
            source.rng(source.num_blocks, 1), block.free.astype(float), weights, False
        )
        heights.append(float(np.quantile(block.log_posterior, 0.8, method="higher")))
        bar.set_postfix_str(f"log-posterior {heights[-1]:.1f}")
        if is_whole or (
            number >= _PATIENCE and heights[-1] < max(heights[:-_PATIENCE] or heights[:1]) + 0.5
        ):
            break
    return _Outline(proposal, _edge(block))


def _first_approach(source: Source, bar: Any, size: int) -> _Outline:
    """From the prior. A loading's sign is often unidentified, so mirror images are tried too."""
    outline = _approach(source, mixture.only_the_prior(size), bar)
    proposal, signs = (
        outline.proposal,
        np.unique(np.vstack([1 - 2 * np.eye(size), -np.ones(size)]), axis=0),
    )
    points = np.vstack([proposal.center, signs * proposal.center])
    block = trees.row(source.draw(points, len(points)), slice(len(points)))
    is_high = block.log_posterior[1:] > block.log_posterior[0] - _NEGLIGIBLE_DROP
    logs = log_weights(proposal, block)
    is_missed = is_high & (logs[1:] > logs[0] + 2)
    if not is_missed.any():
        return outline
    return _approach(source, proposal.with_mirror_images(signs[is_missed]), bar)


class _Noise(NamedTuple):
    """The log-likelihood's standard deviation at the center, and on the edge's noisier part."""

    center: float
    edge: float
    is_doubtful: bool

    @property
    def level(self) -> float:
        """The worse of the two, on the center's scale."""
        return max(self.center, self.edge / _EDGE_ALLOWANCE)


def _pilot(source: Source, estimator: Estimator, outline: _Outline) -> _Noise:
    source.estimator, count = estimator, len(outline.edge)
    centers = np.tile(outline.proposal.center, (_NUM_PILOTS, 1))
    points = np.concatenate([outline.edge, outline.edge, centers])
    block = trees.row(source.draw(points, len(points)), slice(len(points)))
    first, second, central = np.split(block.log_likelihood, [count, 2 * count])
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(abs(first - second), nan=np.inf, posinf=np.inf)
        # One gap in six between two normal draws is above twice their standard deviation.
        edge = np.quantile(gaps, 5 / 6, method="higher") / 2
        center = np.nan_to_num(central.std(), nan=np.inf)
    return _Noise(float(center), float(edge), bool(block.is_doubtful[2 * count :].any()))


def _more_exact_paths(source: Source, outline: _Outline, bar: Any) -> tuple[_Outline, bool]:
    """Try each effort in turn, and say whether one was precise enough."""
    for effort in _EFFORTS:
        if effort is not _EFFORTS[0]:
            source.estimator = Estimator("paths", effort.num_paths)
            source.reference = cast(Reference, source.reference)._replace(
                num_passes=np.int32(effort.num_passes)
            )
            outline = _approach(source, outline.proposal, bar)
        noise = _pilot(source, source.estimator, outline)
        # Paths about one mode would miss another.
        if noise.is_doubtful or (effort is not _EFFORTS[0] and noise.level > 2 * effort.most_noise):
            break
        if noise.level < effort.most_noise:
            return outline, True
    return outline, False


def _best_filter(source: Source, outline: _Outline, can_plan: bool) -> Estimator:
    source.reference = None

    def enough(kind: str, count: int) -> int:
        noise = _pilot(source, Estimator(kind, count), outline).level
        needed = count * (min(noise, 100) / _BEST_NOISE) ** 2
        return int(np.clip(2 ** np.ceil(np.log2(needed + 1)), 64, _MOST_PARTICLES))

    needed = enough("bootstrap", _FIRST_PARTICLES)
    if can_plan and needed > _COST_OF_A_TWIST:
        count = max(enough("twisted", _TWISTED_PARTICLES), _TWISTED_PARTICLES)
        if 4 * count < needed:
            return Estimator("twisted", count)
    return Estimator("bootstrap", needed)


def _serves(estimator: Estimator, problem: Problem, free: np.ndarray) -> bool:
    def value(free: jax.Array) -> Any:
        params = problem.prior.model_params(free)
        return estimator.likelihood.evaluate(
            jax.random.key(0), problem.model, params, *problem.data
        )

    try:
        jax.eval_shape(value, as_free(free))
    except traits.REFUSALS:
        return False
    return True


def _located(source: Source, bar: Any) -> Mixture:
    """A first proposal. It leaves `source` with the estimator to use."""
    problem, prior = source.problem, source.problem.prior
    draws = np.asarray(_prior_draws(prior, source.key))
    _check_draws(prior, draws)
    typical = np.median(draws, axis=0)
    for exact in map(Estimator, EXACT):
        if _serves(exact, problem, typical):
            source.estimator = exact
            return _first_approach(source, bar, len(typical)).proposal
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
        reference = first_reference(problem, as_free(typical), np.int32(_EFFORTS[0].num_passes))
        if np.isfinite(reference.marginals.path.states).all():
            source.estimator, source.reference = (
                Estimator("paths", _EFFORTS[0].num_paths),
                reference,
            )
    outline = _first_approach(source, bar, len(typical))
    if source.reference is not None:
        outline, is_precise = _more_exact_paths(source, outline, bar)
        if is_precise:
            return outline.proposal
    source.estimator = _best_filter(source, outline, can_plan)
    return _approach(source, outline.proposal, bar).proposal


def _check_draws(prior: Any, draws: np.ndarray) -> None:
    if np.isfinite(draws).any(axis=0).all():
        return
    values = trees.named_leaves(
        jax.vmap(prior.law.sample)(jax.random.split(jax.random.key(0), 65)), "prior"
    )
    names = [name for name, leaf in values if not np.isfinite(leaf).any(axis=0).all()]
    raise ValueError(
        f"{', '.join(names) or 'prior'} gives no finite draws. Give a proper law, whose own "
        "parameters are valid and finite."
    )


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
    return Tuning(proposal, float(efficiency), draws)
