"""Narrowing a proposal from the prior onto the posterior, by tempered importance sampling."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from jsmc._util import trees
from jsmc.bayes import lines, mixture
from jsmc.bayes.blocks import Block, Source, joined
from jsmc.bayes.mixture import Mixture
from jsmc.bayes.priors import prior_draws

# Each round's weights are flattened until this share of the draws is effective.
_EFFECTIVE_SHARE = 0.25
_MOST_ROUNDS, _PATIENCE = 150, 4
# A lesser mode is kept only if some draws land in it, and these cost little.
_FEWEST_EXACT_DRAWS = 1024
# A mirror image of the mode counts if its log-posterior is no lower than by this.
_NEGLIGIBLE_DROP = 10.0
_NUM_EDGE_POINTS = 32
# If one proposal has more of the weight, the evidence's error cannot be trusted.
_LARGEST_SHARE = 0.05
# A narrow mode's width is tried at these shares of the rest's.
_NARROWINGS = np.array([0.1, 0.01, 0.001])


class Outline(NamedTuple):
    """A first proposal, and some points at the posterior's edge."""

    proposal: Mixture
    edge: np.ndarray
    best: Block  # the highest draw of any round
    height: float  # a log-posterior that a fifth of the last round's draws exceed


def log_weights(proposal: Mixture, block: Block) -> np.ndarray:
    is_inside, found = block.log_posterior > -np.inf, np.full(len(block.free), -np.inf)
    densities = proposal.log_prob(block.free[is_inside].astype(float), block.log_prior[is_inside])
    found[is_inside] = block.log_posterior[is_inside] - densities
    return found


def log_sums_of(logs: np.ndarray) -> np.ndarray:
    """The logs of the number of some weights, and of their sum, sum of squares and largest."""
    return np.array([np.log(len(logs)), *scipy.special.logsumexp([logs, 2 * logs], 1), logs.max()])


def log_evidence_of(log_sums: np.ndarray) -> dict[str, Any]:
    """A result's fields for the weights' mean and its error."""
    log_count, log_sum, log_squares, log_largest = log_sums
    error = np.sqrt(max(np.exp(log_squares - 2 * log_sum) - np.exp(-log_count), 0))
    is_sound = log_largest - log_sum < np.log(_LARGEST_SHARE)
    return {
        "log_evidence": float(log_sum - log_count),
        "log_evidence_error": float(error) if is_sound else np.nan,
    }


def _num_effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))


def flattened(logs: np.ndarray, least: float) -> tuple[np.ndarray, bool]:
    """The weights to the highest power that leaves `least` effective, and whether that is 1."""
    is_inside = logs > -np.inf
    relative, least = np.where(is_inside, logs - logs.max(), 0), min(least, is_inside.sum() / 2)

    def weights(log_power: float) -> np.ndarray:
        return np.asarray(is_inside * np.exp(np.exp(log_power) * relative))

    if _num_effective(weights(0)) >= least:
        return weights(0), True
    return weights(
        scipy.optimize.brentq(lambda x: _num_effective(weights(x)) - least, -200, 0, xtol=0.05)
    ), False


def _edge(block: Block) -> np.ndarray:
    """Points as low as a normal posterior's contour of 99%, or a little lower."""
    heights, size = block.log_posterior, block.free.shape[1]
    drop = scipy.special.gammainccinv(size / 2, 0.01)
    level = np.quantile(heights[heights > -np.inf], 0.95) - drop - 1
    return np.asarray(
        block.free[np.argsort(abs(heights - level))[: min(_NUM_EDGE_POINTS, len(heights) // 4)]]
    )


def approach(source: Source, proposal: Mixture, bar: Any) -> Outline:
    """Refit a Student t to each mode's flattened weights, until they need none or nothing gains."""
    size = proposal.centers.shape[1]
    count = (64 + 4 * size * (size + 3)) * (2 if source.estimator.is_cheap else 1)
    count = max(count, _FEWEST_EXACT_DRAWS * source.estimator.is_exact)
    heights, bests = list[float](), list[Block]()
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
        weights, is_whole = flattened(log_weights(proposal, block), _EFFECTIVE_SHARE * count)
        source.follow(found, weights)
        bests.append(_highest(block))
        proposal = mixture.fitted(
            source.rng(source.num_blocks, 1), block.free.astype(float), weights, False
        )
        heights.append(float(np.quantile(block.log_posterior, 0.8, method="higher")))
        bar.set_postfix_str(f"log-posterior {heights[-1]:.1f}")
        if is_whole or (
            number >= _PATIENCE and heights[-1] < max(heights[:-_PATIENCE] or heights[:1]) + 0.5
        ):
            break
    return Outline(proposal, _edge(source.replanned(block)), _highest(joined(bests)), heights[-1])


def _highest(block: Block) -> Block:
    return trees.row(block, [block.log_posterior.argmax()])  # type: ignore[no-any-return]


def _along_lines(source: Source, center: np.ndarray) -> list[Block]:
    """The highest point along each coordinate on which the posterior has several peaks."""
    rng, size = source.rng(source.num_blocks, 4), len(center)
    draws = np.asarray(prior_draws(source.problem.prior, source.key))

    def line(place: Any, count: int) -> np.ndarray:
        points = np.tile(center, (count, 1))
        points[:, place] = lines.across(draws[:, place], count, rng)
        return points

    rough = source.at(np.vstack([line(k, lines.FEW_POINTS) for k in range(size)])).log_posterior
    places = np.flatnonzero(lines.has_several_peaks(rough.reshape(size, -1).T))
    count = lines.MANY_POINTS if source.estimator.is_cheap else lines.MANY_FILTERS
    return [_highest(source.at(line(k, count))) for k in places]


def _with_narrow_modes(source: Source, outline: Outline, bar: Any) -> Outline:
    """A mode that few draws land in, as a frequency's, is lost to a law that is fitted to many.

    If it holds much of the mass, it is far higher than the rest. So look for a higher point.
    """
    for _ in range(lines.MOST_SEARCHES):
        old, size = outline.proposal, outline.edge.shape[1]
        best = _highest(joined([outline.best, *_along_lines(source, old.center)]))
        if not best.log_posterior[0] > outline.height + lines.CLEAR_RISE + size:
            break
        factors = _NARROWINGS[:, None, None] * old.factors[old.shares.argmax()]
        centers = np.tile(best.free.astype(float), (len(factors), 1))
        shares, dfs = np.full(len(factors), 1 / len(factors)), np.full(len(factors), old.dfs.max())
        found = approach(source, Mixture(shares, centers, factors, dfs), bar)
        if not found.height > outline.height + lines.CLEAR_RISE:  # as when an estimate was lucky
            break
        both = Mixture(*map(np.concatenate, zip(old, found.proposal, strict=True)))
        is_alone = found.height > outline.height + _NEGLIGIBLE_DROP + size * np.log(
            1 / _NARROWINGS[-1]
        )
        outline = (
            found if is_alone else approach(source, both._replace(shares=both.shares / 2), bar)
        )
    return outline


def first_approach(source: Source, bar: Any, size: int) -> Outline:
    """From the prior. A loading's sign is often unidentified, so mirror images are tried too."""
    outline = _with_narrow_modes(source, approach(source, mixture.only_the_prior(size), bar), bar)
    proposal = outline.proposal
    signs = np.unique(np.vstack([1 - 2 * np.eye(size), -np.ones(size)]), axis=0)
    points = np.vstack([proposal.center, signs * proposal.center])
    block = source.at(points)
    is_high = block.log_posterior[1:] > block.log_posterior[0] - _NEGLIGIBLE_DROP
    logs = log_weights(proposal, block)
    is_missed = is_high & (logs[1:] > logs[0] + 2)
    if not is_missed.any():
        return outline
    return approach(source, proposal.with_mirror_images(signs[is_missed]), bar)
