"""Moves that need no gradient: of every series' own parameters at once, and then of the shared.

The series' parameters are standardised by their conditional law, so they follow the shared ones.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import random
from jsmc.bayes.adaptive.target import Offer, Phase, Report, Target, Walker, sweep

_DF = 10
# A random walk in a few dimensions does best at about this rate of acceptance.
_BEST_RATE = 0.3
_SERIES_AT_ONCE = 64


class Block(NamedTuple):
    """A Student t law for some numbers: its center, a factor of its scale, and that's inverse."""

    center: Any
    factor: Any
    whitening: Any


class Tuning(NamedTuple):
    """`shear` regresses a series' numbers on the shared ones, whose places are `places`."""

    places: Any
    shared: Block
    series: Block
    shear: Any


class _Rates(NamedTuple):
    """For each series, and last for the shared block: a step's size, and the leaps' success."""

    log_steps: Any
    successes: Any
    count: Any


def _proposed(key: jax.Array, x: jax.Array, block: Block, log_step: Any, success: Any) -> Offer:
    """A random-walk step, or a leap to a draw from `block`, the more often as those succeed."""
    size = len(x)
    noise = random.normal(key, (size + _DF + 1,))
    leap = noise[:size] * lax.rsqrt(jnp.mean(noise[size:-1] ** 2))
    is_leap = jax.scipy.special.ndtr(noise[-1]) < jnp.clip(3 * success, 0.1, 0.95)
    here = jnp.sum(block.whitening * (x - block.center), axis=1)
    stride = jnp.exp(log_step) * 2.38 / max(size, 1) ** 0.5
    there = jnp.where(is_leap, leap, here + stride * noise[:size])
    squares = jnp.sum(there**2), jnp.sum(here**2)
    log_ratio = (size + _DF) / 2 * (jnp.log1p(squares[0] / _DF) - jnp.log1p(squares[1] / _DF))
    moved = x + jnp.sum(block.factor * (there - here), axis=1)
    return Offer(moved, is_leap * log_ratio, squares[0] < 6 + 2 * size, is_leap)


def _fitted(draws: np.ndarray, otherwise: np.ndarray) -> Block:
    """To `draws` on the first axis. A number that never moved gets the scale `otherwise`."""
    center, count = draws.mean(axis=0), len(draws)
    offsets = draws - center
    covariance = np.einsum("t...i,t...j->...ij", offsets, offsets) / count
    variances = np.where(offsets.var(axis=0) > 0, offsets.var(axis=0), otherwise**2)
    # Correlations from a few slow draws are too strong.
    trust = count / (count + 2 * draws.shape[-1])
    diagonal = variances[..., None] * np.eye(draws.shape[-1])
    covariance = np.where(np.eye(draws.shape[-1]), diagonal, trust * covariance)
    factor = np.linalg.cholesky(covariance)
    return Block(center, factor, np.linalg.inv(factor))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gibbs:
    """Metropolis within Gibbs, which is pseudo-marginal where the likelihood is an estimate."""

    # The lengths of the warm-up's windows, for 250 iterations in all.
    windows = 20, 20, 30, 50, 110, 20
    num_approaching = 0

    def title(self, likelihood: str) -> str:
        return f"moves of each series and of the rest in turn, on {likelihood}"

    def tuned(self, target: Target, draws: np.ndarray, gradients: Any, earlier: Any) -> Tuning:
        """From the chains' pooled `draws`."""
        local = np.asarray(target.local)
        places = np.setdiff1d(np.arange(draws.shape[1]), local)
        if earlier is None:
            fallbacks: Any = 0.1, 0.1
        else:
            fallbacks = [0.1 * np.linalg.norm(x.factor, axis=-1) for x in earlier[1:3]]
        shared = _fitted(draws[:, places], np.asarray(fallbacks[0]))
        # One slope serves all the series, as the errors of so many would add up.
        offsets, means = draws[:, places] - shared.center, draws[:, local].mean(axis=1)
        shear = np.zeros((local.shape[1], len(places)))
        if shear.size and len(draws) > 10 * len(places):
            shear = np.linalg.lstsq(offsets, means - means.mean(axis=0))[0].T
        rows = draws[:, local] - (offsets @ shear.T)[:, None]
        return Tuning(places, shared, _fitted(rows, np.asarray(fallbacks[1])), shear)

    def restarted(self, target: Target, z: np.ndarray) -> _Rates:
        zeros = np.zeros(target.problem.num_series + 1, z.dtype)
        return _Rates(zeros, zeros + 0.1, zeros[0])

    def step(
        self, target: Target, tuning: Tuning, key: jax.Array, walker: Walker, phase: jax.Array
    ) -> tuple[Walker, Report]:
        (count, size), rates, is_standing = target.local.shape, walker.own, phase == Phase.STANDING

        def shift(z: jax.Array) -> jax.Array:
            return jnp.sum(tuning.shear * (z[tuning.places] - tuning.shared.center), axis=1)

        def of_series(key: jax.Array, z: jax.Array) -> Offer:
            keys = random.particle_keys(key, jnp.arange(count))
            own = tuning.series, rates.log_steps[:-1], rates.successes[:-1]
            found = jax.vmap(_proposed)(keys, z[target.local] - shift(z), *own)
            rows = found.z + shift(z)
            log_priors = (
                lax.map(
                    lambda entry: target.log_prior(z.at[entry[0]].set(entry[1])),
                    (target.local, rows),
                    batch_size=min(count, _SERIES_AT_ONCE),
                )
                if size
                else target.log_prior(z)
            )
            log_ratios = found.log_ratios + (log_priors - target.log_prior(z))
            return found._replace(z=z.at[target.local].set(rows), log_ratios=log_ratios)

        def of_the_rest(key: jax.Array, z: jax.Array) -> Offer:
            own = tuning.shared, rates.log_steps[-1], rates.successes[-1]
            found = _proposed(key, z[tuning.places], *own)
            new = z.at[tuning.places].set(found.z)
            new = new.at[target.local].add(shift(new) - shift(z))
            log_ratio = found.log_ratios + (target.log_prior(new) - target.log_prior(z))
            return Offer(new, *(jnp.full(count, x) for x in (log_ratio, *found[2:])))

        def offer(key: jax.Array, walker: Walker, is_local: jax.Array) -> Offer:
            found: Offer = lax.cond(is_local, of_series, of_the_rest, key, walker.z)
            return found._replace(z=jnp.where(is_standing, walker.z, found.z))

        halves = (True,) * bool(size or target.is_noisy) + (False,) * bool(len(tuning.places))
        walker, outcomes, tally = sweep(target, key, walker, offer, halves, is_standing)
        chances, _, is_leap = (jnp.append(x[0], x[-1, 0]) for x in outcomes)
        gain = jnp.where(is_standing | (phase == Phase.SAMPLING), 0, (rates.count + 1) ** -0.4)
        rates = _Rates(
            rates.log_steps + 2 * gain * ~is_leap * (chances - _BEST_RATE),
            rates.successes + gain / 2 * is_leap * (chances - rates.successes),
            rates.count + (gain > 0),
        )
        accepted = outcomes.is_accepted[int(len(halves) > 1 and not size) :].mean(dtype=float)
        return walker._replace(own=rates), Report(accepted, tally)
