"""Fitting a proposal to the posterior."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._util import trees
from jsmc.bayes import mixture
from jsmc.bayes.approach import flattened, log_weights
from jsmc.bayes.blocks import Block, Source, joined
from jsmc.bayes.estimators import located
from jsmc.bayes.mixture import Mixture
from jsmc.bayes.priors import prior_draws
from jsmc.likelihoods.choice import Kind


class Tuning(NamedTuple):
    """A proposal, the share of its draws that are effective, and some draws."""

    proposal: Mixture
    efficiency: float
    draws: Block


def _typical(prior: Any, key: jax.Array) -> np.ndarray:
    draws = np.asarray(prior_draws(prior, key))
    if np.isfinite(draws).any(axis=0).all():
        return np.asarray(np.median(draws, axis=0))
    values = jax.vmap(prior.law.sample)(jax.random.split(key, len(draws)))
    leaves = trees.named_leaves(values, "prior")
    names = [name for name, leaf in leaves if not np.isfinite(leaf).any(axis=0).all()]
    raise ValueError(
        f"{', '.join(names) or 'prior'} gives no finite draws. Give a proper law, whose own "
        "parameters are valid and finite."
    )


def warm_up(source: Source, count: int, bar: Any, may_use_paths: bool = True) -> Tuning:
    """Locate the posterior, then refit a mixture to all the draws after each of a few rounds."""
    proposal = located(source, _typical(source.problem.prior, source.key), bar, may_use_paths)
    blocks, proposals = [], []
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
        weights = flattened(logs, min(0.05 * len(logs), 10.0 * size * (size + 3)))[0]
        proposal = mixture.fitted(
            source.rng(source.num_blocks, 1), draws.free.astype(float), weights, True
        )
        bar.update(count // num_rounds)
    reached = draws.free[weights > 0.01 * weights.mean()]
    if source.estimator.kind == Kind.PATHS and draws.near(reached).has_unsound_plans:
        # Their estimates are too low, so what looks like the posterior's edge may not be.
        return warm_up(source, count, bar, may_use_paths=False)
    # The mean squared weight under the last proposal, from draws that the earlier ones made.
    weights, ratios = np.exp(logs - logs.max()), np.exp(log_weights(proposal, draws) - logs.max())
    efficiency = len(proposals) * weights.mean() ** 2 / np.mean(weights * ratios)
    return Tuning(proposal, float(efficiency), draws)
