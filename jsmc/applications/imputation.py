"""Sequential imputation of a multivariate normal table (Kong, Liu and Wong 1994)."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jsmc import resampling
from jsmc._data import reading, results
from jsmc._data.results import result, untraced
from jsmc._fast import linalg, random
from jsmc._fast.programs import program
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc.distributions import Gamma
from jsmc.distributions.densities import student_t_constant
from jsmc.filtering.results import warn_of_collapse
from jsmc.resampling.rules import Rule, checked_rule
from jsmc.smc.engine import Engine
from jsmc.smc.general import trace_back
from jsmc.smc.specification import FeynmanKac


@dataclasses.dataclass(frozen=True)
class NormalInverseWishart:
    """The conjugate prior for the mean and the covariance of a multivariate normal.

    Args:
        mean: The centre of the mean's law, of shape ``(d,)``.
        count: The mean's covariance is that of the data divided by this.
        df: The degrees of freedom of the covariance's inverse Wishart law.
        scale: That law's scale matrix, of shape ``(d, d)``.
    """

    mean: Any
    count: float
    df: float
    scale: Any


class _Belief(NamedTuple):
    mean: Any
    count: Any
    df: Any
    scale: Any

    def given(self, row: Any) -> "_Belief":
        offset, count = row - self.mean, self.count + 1
        scale = self.scale + self.count / count * offset[:, None] * offset
        return _Belief(self.mean + offset / count, count, self.df + 1, scale)


@result
class ImputationResult:
    """Weighted completions of the table, and the posterior that they give.

    Attributes:
        imputations: ``(particle, row, column)``, with the rows in their original order.
        log_weights: ``(N,)``: their normalised log-weights.
        mean: ``(column,)``: the posterior mean of the columns' means.
        mean_sd: Its posterior standard deviation.
        covariance: ``(column, column)``: the posterior mean of their covariance.
        log_evidence: The log-density of the observed entries; None under Jeffreys' prior.
        order: The rows, as they were processed.
        ess: The effective sample size after each row that was processed by simulation.
    """

    imputations: np.ndarray
    log_weights: np.ndarray
    mean: np.ndarray
    mean_sd: np.ndarray
    covariance: np.ndarray
    log_evidence: float | None
    order: np.ndarray
    ess: np.ndarray
    _components: _Belief = untraced()
    _labels: Any = untraced()

    def to_dataframe(self) -> Any:
        """The table with each gap filled by its posterior mean, under its own labels."""
        filled = np.average(self.imputations, axis=0, weights=np.exp(self.log_weights))
        return results.require("pandas", "pandas").DataFrame(filled, *(self._labels or ()))

    def sample(self, key: jax.Array, num_samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws of ``(mean, covariance)`` from the posterior, by Bartlett's decomposition."""
        keys = jax.random.split(random.as_key(key), 3)
        rows = np.asarray(resampling.multinomial(keys[0], self.log_weights, num_samples))
        mean, count, df, scale = (leaf[rows] for leaf in self._components)
        side = mean.shape[1]
        noise = np.asarray(jax.random.normal(keys[1], (len(rows), side, side + 1)), float)
        squares = np.asarray(jax.random.chisquare(keys[2], df[:, None] - np.arange(side)), float)
        bartlett = np.tril(noise[..., :side], -1) + np.sqrt(squares)[..., None] * np.eye(side)
        factor = np.linalg.cholesky(scale) @ np.linalg.inv(bartlett).mT
        return mean + (factor @ noise[..., side:])[..., 0] / np.sqrt(count)[
            :, None
        ], factor @ factor.mT


def _log_student(
    whitened: jax.Array, log_scales: jax.Array, df: jax.Array, used: jax.Array
) -> jax.Array:
    """The multivariate t log-density of the leading components that are `used`."""
    dfs = df + jnp.arange(len(used))
    constants = student_t_constant(dfs) + jnp.log(dfs / df) / 2 - log_scales
    distance = jnp.where(used, whitened**2, 0).sum()
    return jnp.where(used, constants, 0).sum() - (df + used.sum()) / 2 * jnp.log1p(distance / df)


def _complete(key: jax.Array, belief: _Belief, row: jax.Array, is_conditional: bool) -> Any:
    """Fill in one row from its predictive t law, and weight the result."""
    # What is conditioned on comes first: the observed entries in method A, the draws in B.
    order = jnp.argsort(jnp.isnan(row) == is_conditional, stable=True)
    values, center, df = row[order], belief.mean[order], belief.df - len(row) + 1
    missing, spread = jnp.isnan(values), (belief.count + 1) / (belief.count * df)
    factor = linalg.square_root(belief.scale[order][:, order] * spread)
    log_scales = jnp.log(jnp.diagonal(factor))

    def whiten(values: jax.Array) -> jax.Array:
        return solve_triangular(factor, values - center, lower=True)

    known = jnp.where(missing | (not is_conditional), 0, whiten(jnp.where(missing, 0, values)))
    num_known = (~missing).sum() if is_conditional else 0
    precision = Gamma((df + num_known) / 2, (df + jnp.sum(known**2)) / 2).sample(
        random.substream(key, 0)
    )
    whitened = jnp.where(missing, random.normal(key, row.shape) / jnp.sqrt(precision), known)
    values = jnp.where(missing, center + linalg.matvec(factor, whitened), values)
    if is_conditional:
        log_weight = _log_student(whitened, log_scales, df, ~missing)
    else:
        log_weight = _log_student(whiten(values), log_scales, df, jnp.ones_like(missing))
        log_weight -= _log_student(whitened, log_scales, df, missing)
    # A wild early draw can leave a scale that is singular to rounding; its weight is negligible.
    is_sound = jnp.isfinite(log_weight) & jnp.isfinite(jnp.sum(values**2))
    completed = jnp.where(is_sound, values[jnp.argsort(order)], belief.mean)
    return (belief.given(completed), completed), jnp.where(is_sound, log_weight, -jnp.inf)


@functools.partial(program, static_argnames=("size", "is_conditional"))
def _simulate(
    key: jax.Array, start: _Belief, rows: jax.Array, rule: Rule, size: int, is_conditional: bool
) -> Any:
    model = FeynmanKac(
        lambda key, _, row: _complete(key, start, row, is_conditional),
        lambda key, _, particle, row: _complete(key, particle[0], row, is_conditional),
    )
    engine = Engine(model, (start, rows[0]), size, rule=rule)
    final, diagnostics, history = engine.run(
        engine.init(key), None, rows, lambda state, info: (state.particles[1], info.ancestors)
    )
    return final, diagnostics.ess, trace_back(history, jnp.arange(size, dtype=jnp.int32))


def _checked_prior(prior: NormalInverseWishart, side: int) -> _Belief:
    if not isinstance(prior, NormalInverseWishart):
        raise TypeError(
            f"prior must be a NormalInverseWishart, or None for Jeffreys', but is "
            f"{checks.brief(prior)}."
        )
    mean, scale = np.asarray(prior.mean, float), np.asarray(prior.scale, float)
    if mean.shape != (side,) or scale.shape != (side, side):
        raise ValueError(
            f"prior must have a mean of shape ({side},) and a scale of shape ({side}, {side})."
        )
    if not (
        prior.count > 0
        and prior.df > side - 1
        and np.allclose(scale, scale.T)
        and np.linalg.eigvalsh(scale)[0] > 0
    ):
        raise ValueError(
            f"prior is improper: it needs count > 0, df > {side - 1} and a positive definite scale."
        )
    return _Belief(mean, float(prior.count), float(prior.df), scale)


def _log_normalizer(belief: _Belief) -> float:
    side = len(belief.mean)
    log_gamma = sum(math.lgamma((belief.df - j) / 2) for j in range(side))
    return (
        log_gamma
        - belief.df / 2 * np.linalg.slogdet(np.pi * belief.scale)[1]
        - side / 2 * np.log(belief.count)
    )


def _checked_table(table: Any) -> tuple[np.ndarray, list[Any]]:
    """The values, and the labels of their rows and their columns."""
    part = reading.read_series(table, "table")
    values = np.asarray(part.values, float)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"table must have rows and columns, but has shape {values.shape}.")
    rows = range(len(values)) if part.labels is None else part.labels.index()
    columns: Any = range(values.shape[1]) if part.header is None else list(part.header.names)
    if len(getattr(table, "axes", ())) == 2 and table.shape == values.shape:
        rows, columns = table.axes
    if len(empty := np.flatnonzero(np.isnan(values).all(axis=0))):
        raise ValueError(f"The column {columns[empty[0]]!r} of table has no values. Drop it.")
    if len(infinite := np.argwhere(np.isinf(values))):
        place = f"row {rows[infinite[0, 0]]!r}, column {columns[infinite[0, 1]]!r}"
        raise ValueError(f"table is infinite at {place}. Write a missing value as NaN.")
    return values, [rows, columns]


def _processing_order(values: np.ndarray, order: Any, num_needed: int) -> np.ndarray:
    num_gaps = np.isnan(values).sum(axis=1)
    rows = np.argsort(num_gaps, kind="stable") if order is None else np.asarray(order)
    if not np.array_equal(np.sort(rows), np.arange(len(values))):
        raise ValueError(f"order must list each of the positions 0 to {len(values) - 1} once.")
    complete = rows[num_gaps[rows] == 0]
    if len(complete) < num_needed:
        raise ValueError(
            f"Jeffreys' prior needs {num_needed} complete rows, but table has {len(complete)} "
            f"(positions {complete.tolist()}). Give a NormalInverseWishart prior, or drop a column."
        )
    return np.concatenate([complete[:num_needed], rows[~np.isin(rows, complete[:num_needed])]])


@entry_point
def impute(
    key: jax.Array,
    table: Any,
    *,
    prior: NormalInverseWishart | None = None,
    conditional: bool = True,
    order: Sequence[int] | None = None,
    num_particles: int = 1000,
    resample_when: Rule | None = None,
) -> ImputationResult:
    """Fill the gaps of a table whose rows are multivariate normal, one row at a time.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        table: An array or a table of pandas, Polars or xarray, with NaN for entries missing at
            random.
        prior: By default Jeffreys', which needs more complete rows than there are columns.
        conditional: Draw a row's gaps given its observed entries (method A), or else from their
            marginal law (method B, which is noisier). The default is True.
        order: The rows' positions, in the order to process them; by default those with the fewest
            gaps first. The complete rows that Jeffreys' prior needs move to the front.
        num_particles: The number of particles. The default is 1,000.
        resample_when: A rule from `jsmc.resampling`. The default is ``ess_below(0.5)``.

    Returns:
        An `ImputationResult`.

    References:
        Kong, Liu and Wong (1994).
    """
    values, labels = _checked_table(table)
    size = checks.positive_integer(num_particles, "num_particles")
    key, rule, side = (
        random.as_key(key),
        checked_rule(resample_when, resampling.systematic),
        values.shape[1],
    )
    checks.fits_in_memory(16 * size * values.size, "The imputations", "Use fewer particles.")
    first = (
        _Belief(np.zeros(side), 0.0, -1.0, np.zeros((side, side)))
        if prior is None
        else _checked_prior(prior, side)
    )
    rows = _processing_order(values, order, side + 1 if prior is None else 0)
    # The leading complete rows are absorbed exactly.
    num_exact = int(np.argmax(np.append(np.isnan(values[rows]).any(axis=1), True)))
    start = functools.reduce(_Belief.given, values[rows[:num_exact]], first)
    units = np.sqrt(np.diagonal(start.scale) / max(start.df, 1))
    if not units.all() or np.linalg.eigvalsh(start.scale / np.outer(units, units))[0] < 1e-6 * max(
        start.df, 1
    ):
        raise ValueError(
            f"The complete rows (positions {rows[:num_exact][:10].tolist()}) leave a "
            "column constant "
            "or a combination of the others. Drop it, or give a NormalInverseWishart prior."
        )
    # Standardised columns keep float32 accurate whatever the units. A blank row stands for none.
    rest = np.vstack([(values[rows[num_exact:]] - start.mean) / units, np.full(side, np.nan)])
    rest = rest[: max(len(rest) - 1, 1)]
    standard = start._replace(mean=np.zeros(side), scale=start.scale / np.outer(units, units))
    arrays = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (standard, rest))
    final, ess, completed = _simulate(key, *arrays, rule, size, bool(conditional))
    if not np.isfinite(final.log_normalizer):
        position = rows[num_exact + max(final.nan_step, final.impossible_step)]
        raise ValueError(
            f"The row at position {position} is numerically impossible. Check it for outliers."
        )
    warn_of_collapse(ess, size)

    imputations = np.repeat(values[None], size, axis=0)
    mixture = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *np.shape(leaf))), start)
    if num_exact < len(rows):
        drawn = start.mean + units * np.asarray(completed, float).swapaxes(0, 1)
        given = values[rows[num_exact:]]
        imputations[:, rows[num_exact:]] = np.where(np.isnan(given), drawn, given)
        found = jax.tree.map(lambda leaf: np.asarray(leaf, float), final.particles[0])
        mixture = found._replace(
            mean=start.mean + units * found.mean, scale=found.scale * np.outer(units, units)
        )
    log_weights = np.asarray(final.log_weights, float)
    average = functools.partial(np.average, axis=0, weights=np.exp(log_weights))
    spare = mixture.df[0] - side - 1
    mean, covariance = (
        average(mixture.mean),
        average(mixture.scale) * (1 / spare if spare > 0 else np.nan),
    )
    log_evidence = None
    if prior is not None:
        exact = _log_normalizer(start) - _log_normalizer(first)
        log_evidence = float(
            exact + float(final.log_normalizer) - np.sum(~np.isnan(rest) * np.log(units))
        )
    return ImputationResult(
        imputations=imputations,
        log_weights=log_weights,
        mean=mean,
        mean_sd=np.sqrt(
            average((mixture.mean - mean) ** 2) + np.diagonal(covariance) / mixture.count[0]
        ),
        covariance=covariance,
        log_evidence=log_evidence,
        order=rows,
        ess=np.asarray(ess),
        _components=mixture,
        _labels=labels,
    )
