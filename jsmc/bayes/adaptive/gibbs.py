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
from jsmc._util import trees
from jsmc.bayes.adaptive import structure
from jsmc.bayes.adaptive.target import Offer, Phase, Report, Target, Walker, sweep
from jsmc.fitting.problem.objective import as_free

_DF, _MIRROR_SHARE = 10, 0.05
_STEP, _LEAP, _MIRROR = range(3)
# A random walk in a few dimensions does best at about this rate of acceptance.
_BEST_RATE = 0.3
_SERIES_AT_ONCE, _MOST_STRETCH, _NUM_HIDDEN_STEPS = 64, 2.0, 6


class Block(NamedTuple):
    """A Student t law for some numbers: its center, a factor of its scale, and that's inverse."""

    center: Any
    factor: Any
    whitening: Any


class Tuning(NamedTuple):
    """Laws for the shared numbers, whose places are `places`, and for each series' own.

    Attributes:
        shear: How the center of every series' law moves with the shared numbers.
        stretch: How the log of its scale does.
        hidden: A law for the free numbers at `Target.hidden`.
    """

    places: Any
    shared: Block
    series: Block
    shear: Any
    stretch: Any
    hidden: Block

    def frame(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each series' center at the shared numbers of `z`, and the log of its relative scale."""
        offsets = z[self.places] - self.shared.center
        shift, log_scales = (jnp.sum(x * offsets, axis=1) for x in (self.shear, self.stretch))
        return self.series.center + shift, jnp.clip(log_scales, -_MOST_STRETCH, _MOST_STRETCH)


class _Rates(NamedTuple):
    """For each series, and last for the shared block: a step's size, and the leaps' success."""

    log_steps: Any
    successes: Any
    count: Any


def _proposed(
    key: jax.Array, x: jax.Array, pivot: jax.Array, block: Block, log_step: Any, success: Any
) -> Offer:
    """A random-walk step, or a leap to a draw from `block`, the more often as those succeed.

    Now and then it reflects one number about its `pivot`, as a sign is often unidentified.
    """
    size = len(x)
    noise = random.normal(key, (size + _DF,))
    choice, place = random.uniform(random.substream(key, 0), (2,))
    leap = noise[:size] * lax.rsqrt(jnp.mean(noise[size:] ** 2))
    is_leap = choice < jnp.clip(3 * success, 0.1, 0.9)
    kind = jnp.where(choice > 1 - _MIRROR_SHARE, _MIRROR, jnp.where(is_leap, _LEAP, _STEP))
    here = jnp.sum(block.whitening * (x - block.center), axis=1)
    stride = jnp.exp(log_step) * 2.38 / max(size, 1) ** 0.5
    there = jnp.where(is_leap, leap, here + stride * noise[:size])
    squares = jnp.sum(there**2), jnp.sum(here**2)
    log_ratio = (size + _DF) / 2 * (jnp.log1p(squares[0] / _DF) - jnp.log1p(squares[1] / _DF))
    moved = x + jnp.sum(block.factor * (there - here), axis=1)
    mirrored = jnp.where(jnp.arange(size) == jnp.floor(place * size), 2 * pivot - x, x)
    is_near = (squares[0] < 6 + 2 * size) & (kind != _MIRROR)
    return Offer(jnp.where(kind == _MIRROR, mirrored, moved), is_leap * log_ratio, is_near, kind)


def _with_hidden_moved(target: Target, block: Block, key: jax.Array, z: jax.Array) -> jax.Array:
    """Given the draws that follow it, a group's mean or spread moves by the prior alone.

    With the moves that carry those draws along, this interweaves the two forms (Yu and Meng 2011).
    """
    prior, start = target.problem.prior, target.free(z)

    def step(now: Any, number: jax.Array) -> tuple[Any, None]:
        own = random.fold(key, number)
        found = _proposed(random.fold(own, 0), x := now[0][target.hidden], x, block, -0.5, 0.2)
        log_prior = prior.log_prob(free := now[0].at[target.hidden].set(found.z))
        is_taken = (
            jnp.log(random.uniform(random.fold(own, 1))) < log_prior - now[1] + found.log_ratios
        )
        return trees.select(is_taken, (free, log_prior), now), None

    free = lax.scan(step, (start, prior.log_prob(start)), jnp.arange(_NUM_HIDDEN_STEPS))[0][0]
    return prior.to_standard(free, target.centering)[0]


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
        offsets = draws[:, places] - shared.center

        def slopes(rows: np.ndarray) -> np.ndarray:
            """One for all the series, as the errors of so many would add up."""
            if not rows.size or len(draws) < 20 * len(places):
                return np.zeros((local.shape[1], len(places)))
            return np.asarray(np.linalg.lstsq(offsets, rows.mean(axis=1) - rows.mean((0, 1)))[0].T)

        shear = slopes(draws[:, local])
        rows = draws[:, local] - (offsets @ shear.T)[:, None]
        center = rows.mean(axis=0)
        stretch = slopes((rows - center) ** 2 / (rows.var(axis=0) + 1e-30)) / 2
        log_scales = np.clip(offsets @ stretch.T, -_MOST_STRETCH, _MOST_STRETCH)
        rows = center + (rows - center) * np.exp(-log_scales)[:, None]
        series, hidden = _fitted(rows, np.asarray(fallbacks[1])), draws[:, :0]
        if len(target.hidden):
            prior, centering = target.problem.prior, target.centering
            free = structure.by_rows(
                lambda z: structure.described(prior, z, centering)[0], as_free(draws)
            )
            hidden = free[:, target.hidden]
        return Tuning(places, shared, series, shear, stretch, _fitted(hidden, np.asarray(0.1)))

    def restarted(self, target: Target, z: np.ndarray) -> _Rates:
        zeros = np.zeros(target.problem.num_series + 1, z.dtype)
        return _Rates(zeros, zeros + 0.1, zeros[0])

    def step(
        self, target: Target, tuning: Tuning, key: jax.Array, walker: Walker, phase: jax.Array
    ) -> tuple[Walker, Report]:
        (count, size), rates, is_standing = target.local.shape, walker.own, phase == Phase.STANDING

        def of_series(key: jax.Array, z: jax.Array, zeros: jax.Array) -> Offer:
            keys = random.particle_keys(key, jnp.arange(count))
            (centers, log_scales), about_zero = tuning.frame(z), 0 * tuning.series.center
            own = (
                tuning.series._replace(center=about_zero),
                rates.log_steps[:-1],
                rates.successes[:-1],
            )
            here, pivots = ((x[target.local] - centers) / jnp.exp(log_scales) for x in (z, zeros))
            found = jax.vmap(_proposed)(keys, here, pivots, *own)
            rows = centers + jnp.exp(log_scales) * found.z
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

        def of_the_rest(key: jax.Array, z: jax.Array, zeros: jax.Array) -> Offer:
            own = tuning.shared, rates.log_steps[-1], rates.successes[-1]
            found = _proposed(key, z[tuning.places], zeros[tuning.places], *own)
            new = z.at[tuning.places].set(found.z)
            (before, old_scales), (after, new_scales) = tuning.frame(z), tuning.frame(new)
            rows = after + jnp.exp(new_scales - old_scales) * (z[target.local] - before)
            new = new.at[target.local].set(rows)
            log_ratio = found.log_ratios + (target.log_prior(new) - target.log_prior(z))
            log_ratio += count * jnp.sum(new_scales - old_scales)
            return Offer(new, *(jnp.full(count, x) for x in (log_ratio, *found[2:])))

        def offer(key: jax.Array, walker: Walker, is_local: jax.Array) -> Offer:
            spreads = target.problem.prior.locations_and_scales(target.free(walker.z))
            means, sds = target.centering.conditional(*spreads)
            # Where each free number would be zero.
            found: Offer = lax.cond(is_local, of_series, of_the_rest, key, walker.z, -means / sds)
            return found._replace(z=jnp.where(is_standing, walker.z, found.z))

        halves = (True,) * bool(size or target.is_noisy) + (False,) * bool(len(tuning.places))
        if len(target.hidden):
            moved = _with_hidden_moved(target, tuning.hidden, random.fold(key, 2), walker.z)
            walker = walker._replace(z=jnp.where(is_standing, walker.z, moved))
        walker, outcomes, tally = sweep(target, key, walker, offer, halves, is_standing)
        chances, _, kinds = (jnp.append(x[0], x[-1, 0]) for x in outcomes)
        gain = jnp.where(is_standing | (phase == Phase.SAMPLING), 0, (rates.count + 1) ** -0.4)
        rates = _Rates(
            rates.log_steps + 2 * gain * (kinds == _STEP) * (chances - _BEST_RATE),
            rates.successes + gain / 2 * (kinds == _LEAP) * (chances - rates.successes),
            rates.count + (gain > 0),
        )
        accepted = outcomes.is_accepted[int(len(halves) > 1 and not size) :].mean(dtype=float)
        return walker._replace(own=rates), Report(accepted, tally)
