"""The Kalman filter from a diffuse start, as a regression on that start (de Jong 1991).

The diffuse components start at their means plus coefficients b, which have a flat density. Given b,
the filter is that of `square_root`, and its mean is linear in b. So each innovation is a row of a
regression, which `least_squares` solves afresh whenever a result is wanted. Nothing rests on the
first few rows, which may be nearly collinear.

A flat law plus a normal one is flat still. So the filter given b may start with any variance along
b, and gets a modest one, its *cushion*. That changes no result, but no row is then exact, and the
filter forgets b even where the dynamics are explosive and have no noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast.linalg import matmul, safe_sqrt, sandwich
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.gaussian import least_squares, missing, smoother, square_root
from jsmc.gaussian.algebra import Gaussian, Linearization, Scores, derivative_only, magnitude
from jsmc.gaussian.least_squares import Information, Solution

# A cushion's standard deviation, as a share of what would show as much as one step's noise does.
_CUSHION = 0.3
# Only the directions of the prior's loadings matter, so explosive ones stop short of overflow.
_LARGEST_LOADING = 1e15


def _is_real(values: jax.Array, terms: jax.Array) -> jax.Array:
    """Whether sums of such `terms` are well beyond their errors, which grow along the series."""
    return magnitude(values) > float(jnp.finfo(values.dtype).eps) ** 0.5 * terms


class Law(NamedTuple):
    """A state's law, in parts that keep the variance of any linear combination accurate."""

    mean: jax.Array
    given: jax.Array  # the covariance given b
    factor: jax.Array  # b adds ``factor @ inner @ factor.T``
    inner: jax.Array
    unknown: jax.Array  # the directions in which the state is still flat
    terms: jax.Array  # the size of what was summed for each entry of those
    orthonormal: jax.Array  # the same directions, from orthonormal ones of b

    def _sees_unknown(self, slope: jax.Array) -> jax.Array:
        terms = matmul(magnitude(slope), self.terms)
        return _is_real(matmul(slope, self.unknown), terms).any(axis=1)

    def finite(self) -> Gaussian:
        covariance = self.given + sandwich(self.factor, self.inner)
        return Gaussian(self.mean, (covariance + covariance.T) / 2)

    def moments(self) -> Gaussian:
        is_flat = _is_real(self.unknown, self.terms).any(axis=1)
        overlaps = matmul(self.orthonormal, self.orthonormal.T)
        lengths = jnp.sqrt(jnp.diagonal(overlaps))
        is_infinite = is_flat[:, None] & is_flat & _is_real(overlaps, jnp.outer(lengths, lengths))
        infinities = jnp.where(overlaps < 0, -jnp.inf, jnp.inf)
        return Gaussian(self.mean, jnp.where(is_infinite, infinities, self.finite().covariance))

    def variances_through(self, slope: jax.Array) -> jax.Array:
        """Those of ``slope @ x``; infinite only for a combination that is not identified."""
        variances = Gaussian(self.mean, self.given).variances_through(slope)
        variances += jnp.diagonal(sandwich(matmul(slope, self.factor), self.inner))
        return jnp.where(self._sees_unknown(slope), jnp.inf, variances)


class Belief(NamedTuple):
    given: square_root.Belief  # that b is zero
    loadings: jax.Array  # the slopes in b of the filter's mean, and of the prior's
    terms: jax.Array  # the sizes that set their rounding errors
    information: Information
    cushion: jax.Array  # the standard deviations along b that the next prediction adds

    @property
    def mean(self) -> jax.Array:
        return self.given.mean

    def scales(self) -> jax.Array:
        return self.given.scales()

    def law(self, solution: Solution) -> Law:
        given, slopes = self.given.moments(), self.loadings[0]
        mean = given.mean + matmul(slopes, solution.mean)
        return _law(self, solution, Gaussian(mean, given.covariance), slopes)

    def moments(self) -> Gaussian:
        return self.law(least_squares.solve(self.information)).moments()


class Record(NamedTuple):
    """How each component of an observation entered the regression."""

    update: square_root.Update
    slopes: jax.Array  # of its prediction, in b
    row: jax.Array
    log_constant: jax.Array  # its log-density given b, but for the row's misfit
    information: Information  # after it
    is_lost: jax.Array  # whether it was exact in spite of the cushion


def _law(belief: Belief, solution: Solution, given: Gaussian, slopes: jax.Array) -> Law:
    """From the moments `given` that b is at its mean, and that mean's `slopes` in b."""
    # The data say nothing of the unknown directions, so those move as they do under the prior.
    prior, unknown = belief.loadings[1], solution.unknown
    return Law(
        *given,
        matmul(slopes, solution.factor),
        solution.inner,
        matmul(prior, unknown),
        matmul(belief.terms[1], magnitude(unknown)),
        matmul(prior, solution.orthonormal),
    )


def unobserved(given: square_root.Belief, loadings: jax.Array, tilt: jax.Array) -> Belief:
    """The belief that is flat along the columns of `loadings`."""
    both = jnp.stack([loadings, lax.stop_gradient(loadings)])
    return Belief(given, both, magnitude(both), least_squares.nothing(tilt), jnp.zeros(len(tilt)))


def of_proper(given: square_root.Belief) -> Belief:
    return unobserved(given, jnp.zeros_like(given.wide), jnp.zeros_like(given.mean))


def start(law: Gaussian, width: int) -> Belief:
    is_flat = lax.stop_gradient(jnp.diagonal(law.covariance)) == jnp.inf
    proper = Gaussian(law.mean, jnp.where(is_flat[:, None] | is_flat, 0, law.covariance))
    loadings = jnp.diag(is_flat.astype(law.mean.dtype))
    return unobserved(square_root.start(proper, width), loadings, jnp.zeros_like(law.mean))


def cushioned(
    belief: Belief, move: Linearization, views: Linearization, values: jax.Array
) -> Belief:
    """With a cushion for each coefficient that no row has seen, but that these rows may see.

    `move` is one of their transitions. Any size within a factor of some hundreds serves as well.
    """
    move, views = jax.tree.map(jnp.nan_to_num, lax.stop_gradient((move, views)))
    loadings = magnitude(belief.loadings[1])

    def look_further(view: jax.Array, _: None) -> tuple[jax.Array, Any]:
        shocks = jnp.diagonal(sandwich(view, move.noise))
        return matmul(view, move.slope), (matmul(jnp.abs(view), loadings), shocks)

    reaches, shocks = lax.scan(look_further, jnp.abs(views.slope).max(0), length=len(loadings))[1]
    noises = jnp.diagonal(views.noise, axis1=1, axis2=2)
    is_noisy = (noises > 0) & ~jnp.isnan(values)
    logs = jnp.log(jnp.where(is_noisy, noises, 1)).sum(0) / jnp.maximum(is_noisy.sum(0), 1)
    spreads = jnp.sqrt(jnp.where(is_noisy.any(0), jnp.exp(logs), 0) + shocks.mean(0))
    # A model without any noise has only the data to give it a size.
    largest = jnp.nan_to_num(magnitude(values)).max(0)
    spreads = jnp.where(spreads > 0, spreads, jnp.where(largest > 0, largest, 1))
    reach = (reaches / spreads[:, None]).max(axis=(0, 1))
    is_needed = (reach > 0) & (belief.information.sizes == 0)
    cushion = jnp.where(is_needed, _CUSHION / reach, 0)
    # At other parameters an earlier row may have seen them. The cushion then leans as it would.
    (rows, remainder, *_), slopes = belief.information, belief.loadings[0]
    lean = matmul(slopes * cushion**2, derivative_only(matmul(rows.T, rows) + remainder)[:-1])
    return belief._replace(
        given=belief.given._replace(mean=belief.mean + lean[:, -1]),
        loadings=belief.loadings.at[0].add(-lean[:, :-1]),
        cushion=cushion,
    )


def predict(belief: Belief, linear: Linearization) -> tuple[Belief, square_root.Prediction]:
    slopes, prior = matmul(linear.slope, belief.loadings)
    prior = jnp.clip(lax.stop_gradient(prior), -_LARGEST_LOADING, _LARGEST_LOADING)
    added = slopes * belief.cushion
    given, prediction = square_root.predict(
        belief.given, linear._replace(noise=linear.noise + matmul(added, added.T))
    )
    # The identity stands for the errors in the slope itself, such as that of cos(pi / 2).
    terms = matmul(magnitude(linear.slope) + np.eye(len(slopes)), magnitude(belief.loadings))
    loadings, cushion = jnp.stack([slopes, prior]), jnp.zeros_like(belief.cushion)
    is_rounded = belief.information.is_rounded | (prior != jnp.round(prior)).any(axis=0)
    information = belief.information._replace(is_rounded=is_rounded)
    return Belief(given, loadings, terms, information, cushion), prediction


def condition(
    belief: Belief, linear: Linearization, value: jax.Array
) -> tuple[Belief, Scores, Record]:
    """The log-densities leave out the change in the regression's `log_integral`."""
    given, scores, updates = square_root.condition(belief.given, linear, value)
    epsilon, (slopes, prior) = float(jnp.finfo(value.dtype).eps), belief.loadings

    def absorb(carry: Any, component: Any) -> tuple[Any, Any]:
        (slopes, information), (update, score, terms) = carry, component
        seen, weight = matmul(update.view, slopes), safe_sqrt(update.precision)
        row, is_exact = weight * jnp.append(seen, update.innovation), weight == 0
        is_lost = is_exact & ((information.sizes == 0) & (seen != 0)).any()
        information, error = least_squares.with_row(information, row, magnitude(weight) * terms)
        left = slopes - jnp.outer(update.gain, seen)
        # What an exact observation fixes must not keep a rounding error of its slope.
        left = jnp.where(
            magnitude(left) <= 8 * epsilon * magnitude(slopes), derivative_only(left), left
        )
        log_constant = jnp.log(jnp.where(is_exact, 1, weight)) - LOG_TWO_PI / 2
        is_settled = is_exact | (score.log_density == -jnp.inf)
        log_constant = jnp.where(is_settled, score.log_density, log_constant)
        score = score._replace(log_density=log_constant - jnp.where(is_settled, 0, error) ** 2 / 2)
        record = Record(update, seen, row, log_constant, information, is_lost)
        return (left, information), (score, record)

    (joint, information), (scores, records) = lax.scan(
        absorb,
        (jnp.pad(slopes, ((0, len(value)), (0, 0))), belief.information),
        (updates, scores, matmul(magnitude(linear.slope), belief.terms[0])),
        unroll=len(value) == 1,
    )
    loadings = jnp.stack([joint[: len(slopes)], prior])
    return Belief(given, loadings, belief.terms, information, belief.cushion), scores, records


def factored(belief: Belief, width: int) -> Belief:
    """What a later call goes on from, whichever form this one took."""
    return belief


class Findings(NamedTuple):
    laws: Law
    scores: Scores  # with b integrated out
    log_likelihood: jax.Array  # of these rows and the earlier `information` together
    is_in_doubt: jax.Array


def findings(
    earlier: Information,
    beliefs: Belief,
    scores: Scores,
    values: jax.Array,
    predictions: square_root.Prediction | None,
    records: Record,
) -> Findings:
    """From the filter's record of every step. The laws are smoothed if it has the `predictions`."""
    num_steps, width = scores.variance.shape

    def in_turn(first: jax.Array, later: jax.Array) -> jax.Array:
        return jnp.concatenate([first[None], later.reshape(-1, *first.shape)])

    def by_step(rows: slice) -> Solution:
        return jax.tree.map(lambda x: x[rows].reshape(num_steps, width, *x.shape[1:]), solutions)  # type: ignore[no-any-return]

    def predicted(before: Solution, after: Solution, score: Scores, slopes: jax.Array) -> Scores:
        spread = matmul(slopes, before.factor)
        variance = score.variance + jnp.sum(spread * matmul(before.inner, spread))
        is_unknown = (after.rank != before.rank) | before.is_in_doubt | after.is_in_doubt
        return score._replace(
            log_density=score.log_density + (after.log_integral - before.log_integral),
            variance=jnp.where(is_unknown, jnp.inf, jnp.where(score.variance == 0, 0, variance)),
            innovation=score.innovation - jnp.sum(slopes * before.mean),
        )

    solutions = jax.vmap(least_squares.solve)(jax.tree.map(in_turn, earlier, records.information))
    before, after = by_step(np.s_[:-1]), by_step(np.s_[1:])
    rows = jnp.vstack([earlier.rows, records.row.reshape(num_steps * width, -1)])
    last = jax.tree.map(lambda x: x[-1], beliefs.information)
    final = least_squares.solve(last, earlier._replace(rows=rows))
    if predictions is None:
        laws = jax.vmap(Belief.law)(beliefs, jax.tree.map(lambda x: x[:, -1], after))
    else:
        laws = _smoothed(beliefs, predictions, records, final)
    return Findings(
        laws,
        jax.vmap(jax.vmap(predicted))(before, after, scores, records.slopes),
        missing.as_zero(values, records.log_constant).sum() + final.log_integral,
        final.is_in_doubt | _has_faded(beliefs, final, values),
    )


def _has_faded(beliefs: Belief, solution: Solution, values: jax.Array) -> jax.Array:
    """Whether the dynamics left an unknown direction only rounding errors, before any was seen."""
    prior = beliefs.loadings[jnp.isnan(values).all(axis=1).argmin(), 1]
    left = magnitude(matmul(prior, solution.unknown)).max(axis=0)
    terms = matmul(magnitude(prior), magnitude(solution.unknown)).max(axis=0)
    return ((terms > 0) & ~_is_real(left, terms)).any()


def _smoothed(
    beliefs: Belief, predictions: square_root.Prediction, records: Record, solution: Solution
) -> Law:
    def smooth(means: jax.Array, innovations: jax.Array) -> Gaussian:
        updates = records.update._replace(innovation=innovations)
        return smoother.smooth(beliefs.given._replace(mean=means), predictions, updates)

    def beside(values: jax.Array, slopes: jax.Array) -> jax.Array:
        return jnp.concatenate([(values + matmul(slopes, solution.mean))[..., None], slopes], -1)

    # The smoothed mean is linear in the filter's means and innovations, so their slopes give its.
    means, covariances = jax.vmap(smooth, 2, Gaussian(2, None))(  # type: ignore[arg-type]
        beside(beliefs.mean, beliefs.loadings[:, 0]),
        beside(records.update.innovation, -records.slopes),
    )
    given = Gaussian(means[..., 0], covariances)
    return jax.vmap(_law, (0, None, 0, 0))(beliefs, solution, given, means[..., 1:])
