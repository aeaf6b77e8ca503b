"""Simple statistical models, whose fit a mechanistic one should match."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jsmc import constraints
from jsmc import distributions as dist
from jsmc._data import convert, results
from jsmc._data.columns import without_names
from jsmc._data.results import result, static, untraced
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.fitting.api import fit_starts
from jsmc.fitting.results import quietly
from jsmc.gaussian.kalman import kalman_filter
from jsmc.model import StateSpaceModel


@result
class BaselineResult:
    """The fit of a simple model, to compare others with.

    Attributes:
        kind: The name of that model.
        log_likelihood: A scalar: its maximum, on the scale of the observations.
        log_likelihood_increments: ``(T,)``: the log-density of each row given the earlier ones, or
            0 where the row is missing.
        num_params: How many parameters were fitted.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    kind: str = static()
    log_likelihood: float
    log_likelihood_increments: np.ndarray
    num_params: int
    index: Any = untraced()

    @property
    def aic(self) -> float:
        return 2 * self.num_params - 2 * self.log_likelihood


def _negative_binomial(counts: np.ndarray) -> tuple[np.ndarray, int]:
    is_seen = ~np.isnan(counts)
    seen = counts[is_seen]
    if (seen != np.round(seen)).any():
        raise ValueError('observations are not all counts. Use kind="log_arma" or "arma".')
    before = np.append(seen[0], seen[:-1])

    def increments(logs: np.ndarray) -> np.ndarray:
        floor, carry, size = np.exp(logs)
        mean = floor + carry * before
        ways = -scipy.special.betaln(size, seen + 1) - np.log(size + seen)
        return np.asarray(ways - size * np.log1p(mean / size) - seen * np.log1p(size / mean))

    start = np.log([0.2 * seen.mean() + 0.1, 0.8, 2.0])
    best = scipy.optimize.minimize(
        lambda logs: -increments(logs).sum(), start, bounds=[(-20, 20)] * 3
    )
    found = np.zeros(len(counts))
    found[is_seen] = increments(best.x)
    return found, 3


def _arma_step(p: Any, x: jax.Array, u: None) -> dist.Pushforward:
    first, second = p["partials"]
    mean = first * (1 - second) * x[0] + second * x[1]
    return dist.Pushforward(dist.Normal(mean, p["sd"]), lambda new: jnp.stack([new, x[0]]))


def _arma_start(p: Any, u: None) -> dist.MultivariateNormal:
    variance = p["sd"] ** 2 / jnp.prod(1 - p["partials"] ** 2)
    correlations = jnp.where(np.eye(2, dtype=bool), 1, p["partials"][0])
    return dist.MultivariateNormal(jnp.zeros(2), variance * correlations)


# A moving average of an autoregression, whose partial autocorrelations keep it stationary.
_ARMA = StateSpaceModel(
    _arma_start, _arma_step, lambda p, x, u: dist.Normal(p["mean"] + x[0] + p["ma"] * x[1], 0.0)
)


def _arma(values: np.ndarray) -> tuple[np.ndarray, int]:
    spread = np.nanstd(values)
    standard = (values - np.nanmean(values)) / spread
    chosen = dict.fromkeys(("partials", "ma"), constraints.interval(-1, 1))
    starts = [
        {"mean": 0.0, "sd": 0.7, "partials": np.array([0.5, ma / 2]), "ma": -ma}
        for ma in (-0.7, 0, 0.7)
    ]
    with quietly():
        fits = fit_starts(
            jax.random.key(0),
            _ARMA,
            starts,
            standard,
            constraints=chosen | {"sd": constraints.positive},
            progress=False,
        )
    best = max(fits, key=lambda fitted: np.nan_to_num(fitted.log_likelihood, nan=-np.inf))
    increments = np.asarray(kalman_filter(_ARMA, best.params, standard).log_likelihood_increments)
    return increments - np.log(spread) * ~np.isnan(values), 5


def _log_arma(values: np.ndarray) -> tuple[np.ndarray, int]:
    increments, num_params = _arma(np.log1p(values))
    return increments - np.nan_to_num(np.log1p(values)), num_params


_KINDS = {"negative_binomial": _negative_binomial, "arma": _arma, "log_arma": _log_arma}


@entry_point
def baseline(observations: PyTree, *, kind: str = "negative_binomial") -> BaselineResult:
    """Fit a simple model to one series, as a benchmark for a mechanistic one.

    Args:
        observations: One column. NaN marks a missing row.
        kind: ``"negative_binomial"`` is for counts, with the mean ``a + b y`` after a count of y;
            the first count stands in for its own predecessor. ``"arma"`` is an ARMA(2, 1) model.
            ``"log_arma"`` is that of ``log(1 + y)``, whose density overrates counts near zero.

    Returns:
        A `BaselineResult`, which `plotting.increments` compares with a filter's result.

    Examples:
        >>> round(jsmc.baseline(jsmc.datasets.influenza()).log_likelihood)
        -70
    """
    if kind not in _KINDS:
        raise ValueError(f"kind is {checks.brief(kind)}. Give one of {list(_KINDS)}.")
    leaves = jax.tree.leaves(without_names(convert.as_series(observations, None)[0]))
    values = np.asarray(leaves[0], float).ravel()
    if len(leaves) > 1 or len(values) != len(leaves[0]):
        raise ValueError("observations has several columns. Fit each, and add their likelihoods.")
    if np.isinf(values).any() or np.sum(~np.isnan(values)) < 8 or not np.nanstd(values) > 0:
        raise ValueError("observations must be finite, and have 8 or more values that vary.")
    if kind != "arma" and np.nanmin(values) < 0:
        raise ValueError(f'observations has negative values, which {kind=} cannot fit. Use "arma".')
    increments, num_params = _KINDS[kind](values)
    outcome = BaselineResult(
        kind=kind,
        log_likelihood=float(increments.sum()),
        log_likelihood_increments=increments,
        num_params=num_params,
    )
    return results.with_index(outcome, observations)  # type: ignore[no-any-return]
