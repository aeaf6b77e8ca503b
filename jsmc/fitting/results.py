"""What a fit returns."""

import contextlib
import contextvars
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from jsmc._data import convert, results
from jsmc._data.results import result, static, untraced
from jsmc._fast.programs import small_program
from jsmc._util import checks
from jsmc._util.trees import PyTree, flatten
from jsmc.fitting.coordinates import Coordinates
from jsmc.fitting.evaluation import Evaluation
from jsmc.fitting.objective import Objective, as_free
from jsmc.likelihoods.protocol import IMPRECISE

_IS_QUIET = contextvars.ContextVar("is_quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Fits in this block do not warn, as the caller will warn once for all of them."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


@result
class Trace:
    """A fit's iterates, with the step on the first axis; a fixed parameter is None."""

    params: PyTree
    log_likelihood: jax.Array


@result
class FitResult:
    """A maximum likelihood fit of P components. Printing it gives a table.

    Attributes:
        params: The estimates, in the structure of the starting values.
        standard_errors: Their standard errors on the natural scale, in the same structure. One is 0
            for a fixed parameter. It is NaN where the likelihood is flat, at a boundary, or if the
            fit did not converge.
        log_likelihood: A scalar: the log-likelihood at the estimates, from fresh filters. It is
            approximate only if ``likelihood=`` named an approximation.
        log_likelihood_error: Its Monte Carlo standard error.
        converged: Whether the estimates were shown to be a maximum. Without noise, that may lie on
            the boundary.
        message: Why the fit stopped, and whatever else needs attention.
        trace: The search's path, as `.params` and `.log_likelihood` with the step first. The steps
            of a start by Laplace's approximation or by iterated filtering have that method's
            values.
        names: The names of the P components of the parameters that are not fixed.
        covariance: ``(P, P)``: the estimates' covariance, or None if it was not measured.
        num_params: The number of free parameters.
        num_evaluations: How many gradients, or filters, the search took.
        num_skipped: How many of them were not finite.
        coordinates: The constraints, in a form that is internal.
        method: Which likelihood was maximised, and how. Empty in results of the first release.
        state: What ``resume=`` goes on from.
    """

    params: PyTree
    standard_errors: PyTree
    log_likelihood: jax.Array
    log_likelihood_error: jax.Array
    converged: bool
    message: str = static()
    trace: Trace
    names: tuple[str, ...] = static()
    covariance: np.ndarray | None
    num_params: int
    num_evaluations: int
    num_skipped: int
    coordinates: Coordinates
    method: str = static("")
    state: Any = untraced()

    @property
    def aic(self) -> jax.Array:
        return 2 * self.num_params - 2 * self.log_likelihood

    @property
    def information(self) -> np.ndarray | None:
        """The observed information: the (pseudo-)inverse of `covariance`, NaN where that is."""
        if self.covariance is None:
            return None
        known = np.ix_(*[np.diagonal(self.covariance) > 0] * 2)
        errors = np.sqrt(np.diagonal(self.covariance[known]))
        scales, information = np.outer(errors, errors), np.full_like(self.covariance, np.nan)
        information[known] = np.linalg.pinv(self.covariance[known] / scales, 1e-9) / scales
        return information

    def confidence_intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Wald intervals ``(low, high)``, on a log or logit scale where a value has bounds."""
        tail = (1 - checks.number_between(level, "level", 0, 1)) / 2
        quantile = -NormalDist().inv_cdf(tail) if tail else np.inf
        values, errors = convert.hide_static((self.params, self.standard_errors))
        low, high = (
            _shifted(self.coordinates, values, errors, float(sign * quantile)) for sign in (-1, 1)
        )
        return convert.reveal_static(low), convert.reveal_static(high)

    def _table(self) -> dict[str, np.ndarray]:
        trees = self.params, self.standard_errors, *self.confidence_intervals()
        return {
            title: np.concatenate(
                [
                    np.ravel(x)
                    for x in jax.tree.leaves(
                        jax.device_get(self.coordinates.free_part(convert.hide_static(tree)))
                    )
                ]
            )
            for title, tree in zip(
                ("estimate", "std_error", "low_95", "high_95"), trees, strict=True
            )
        }

    def to_dataframe(self) -> Any:
        """One row for each of `names`: the estimate, its standard error and a 95% interval."""
        return results.require("pandas", "pandas").DataFrame(self._table(), index=list(self.names))

    def __repr__(self) -> str:
        table, width, shown = self._table(), max(map(len, self.names)), self.names[:30]
        lines = [" " * width + "".join(f"{title:>12}" for title in table)]
        for index, name in enumerate(shown):
            lines.append(name.ljust(width) + "".join(f"{c[index]:>12.5g}" for c in table.values()))
        if len(shown) < len(self.names):
            lines.append(f"and {len(self.names) - len(shown)} more")
        error = f" (Monte Carlo error {self.log_likelihood_error:.2f})"
        lines.append(
            f"log-likelihood {self.log_likelihood:.2f}{error * bool(self.log_likelihood_error)}, "
            f"AIC {self.aic:.2f}{f', by {self.method}' * bool(self.method)}"
        )
        return "\n".join([*lines, self.message])


@small_program
def _shifted(coordinates: Coordinates, params: PyTree, errors: PyTree, count: float) -> PyTree:
    """`params` plus `count` of their `errors`, on the unconstrained scale of bounded values."""

    def shift(value: Any, error: Any, rule: Any, shape: Any) -> Any:
        return value if shape is None else rule._shifted(value, count * error)

    values, structure = jax.tree.flatten(params)
    rules = coordinates.constraints, coordinates.free_shapes
    return structure.unflatten(map(shift, values, jax.tree.leaves(errors), *rules))


@small_program
def _natural(coordinates: Coordinates, template: PyTree, point: jax.Array) -> PyTree:
    return coordinates.constrain(point, template)


@small_program
def _natural_slope(coordinates: Coordinates, template: PyTree, point: jax.Array) -> jax.Array:
    return jax.jacfwd(
        lambda free: flatten(coordinates.free_part(coordinates.constrain(free, template)))
    )(point)


@small_program
def _natural_rows(coordinates: Coordinates, template: PyTree, points: jax.Array) -> PyTree:
    return jax.vmap(lambda free: coordinates.free_part(coordinates.constrain(free, template)))(
        points
    )


def _natural_covariance(objective: Objective, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The delta method; a component that depends on an unknown coordinate is unknown."""
    slope = np.asarray(
        _natural_slope(objective.coordinates, objective.params, as_free(point)), float
    )
    covariance = slope @ np.nan_to_num(free) @ slope.T
    is_unknown = np.isnan(np.diagonal(free))
    unknown = (slope[:, is_unknown] != 0).any(axis=1) | (np.diagonal(covariance) == 0)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return covariance


def names_moved_by(objective: Objective, point: np.ndarray, flags: np.ndarray) -> list[str]:
    """Those of the components that depend on the flagged coordinates."""
    slope = np.asarray(_natural_slope(objective.coordinates, objective.params, as_free(point)))
    names = np.array(objective.coordinates.names(objective.params))
    return list(names[(slope[:, flags] != 0).any(axis=1)])


def _trace(objective: Objective, path: list[tuple[np.ndarray, float]]) -> Trace:
    # Pieces of one length let all paths share a compiled program.
    padded = np.zeros((len(path) // 64 + 1, 64, sum(objective.coordinates.sizes)))
    for row, (point, _) in zip(padded.reshape(-1, padded.shape[2]), path, strict=False):
        row[:] = point
    pieces = [_natural_rows(objective.coordinates, objective.params, x) for x in as_free(padded)]
    params = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(path)], *pieces)
    return jax.device_put(Trace(params=params, log_likelihood=as_free([v for _, v in path])))


def compile_results(objective: Objective, point: np.ndarray) -> None:
    """Run the programs that make a result, as another core may do during the search."""
    _natural(objective.coordinates, objective.params, as_free(point))
    names_moved_by(objective, point, np.ones(len(point), bool))
    _trace(objective, [])


def assemble(
    objective: Objective,
    point: np.ndarray,
    free_covariance: np.ndarray | None,
    evaluation: Evaluation,
    path: list[tuple[np.ndarray, float]],
    *,
    is_maximum: bool,
    message: str,
    is_cornered: bool = False,
    prelude: str = "",
    label: str = "",
    **counts: Any,
) -> FitResult:
    """The result at `point`, with whatever casts doubt on it in the message and in a warning.

    `is_cornered` vouches that the likelihood falls to one side of each coordinate that has no
    variance.
    """
    coordinates = objective.coordinates
    params = _natural(coordinates, objective.params, as_free(point))
    names = coordinates.names(params)
    covariance, errors, unknown = None, np.full(len(names), np.nan), ""
    if free_covariance is not None:
        covariance = _natural_covariance(objective, point, free_covariance)
        errors = np.sqrt(np.diagonal(covariance))
        unknown = ", ".join(np.array(names)[np.isnan(errors)])
    if unknown and is_cornered:
        message += (
            f" To one side the likelihood is flat in {unknown}, or peaks on the boundary, so no "
            "standard error is given for that. The others take it as known. Such a maximum is "
            "often only local, so try other starts too."
        )
    elif unknown:
        is_maximum = False
        message = (
            f"No single interior maximum: the likelihood is flat in {unknown}, or peaks on the "
            "boundary, so no standard error is given for that. Fix or remove what the data cannot "
            "tell, or start elsewhere."
        )
    if evaluation.is_imprecise:
        message = ("Not shown to be a maximum." if is_maximum else message) + f" {IMPRECISE}"
    elif np.isfinite(evaluation.log_likelihood) and not evaluation.is_reliable:
        message = ("Not shown to be a maximum." if is_maximum else message) + (
            f" The filter is too noisy to trust here (its log-likelihood has standard deviation "
            f"{evaluation.spread:.1f}, and it collapsed at {evaluation.collapsed_share:.0%} of the "
            "steps): use more particles."
        )
    elif np.isfinite(evaluation.log_likelihood) and not evaluation.has_sound_error:
        message += (
            f" The filter's log-likelihood has standard deviation {evaluation.spread:.1f} here, so "
            "the reported one is probably too low, and its error cannot be trusted."
        )
    if counts["num_skipped"]:
        message += f" Skipped {counts['num_skipped']} steps that were not finite."
    converged = is_maximum and evaluation.is_reliable
    needs_attention = not converged or counts["num_skipped"] or not evaluation.has_sound_error
    if (needs_attention or unknown) and not _IS_QUIET.get():
        checks.warn(label + message)

    leaves, structure = jax.tree.flatten(params)
    sizes = [
        0 if s is None else x.size for x, s in zip(leaves, coordinates.free_shapes, strict=True)
    ]
    standard_errors = structure.unflatten(
        as_free(piece.reshape(leaf.shape) if len(piece) else np.zeros(leaf.shape))
        for leaf, piece in zip(leaves, np.split(errors, np.cumsum(sizes)[:-1]), strict=True)
    )
    return FitResult(
        params=convert.reveal_static(params),
        standard_errors=convert.reveal_static(jax.device_put(standard_errors)),
        log_likelihood=jax.device_put(as_free(evaluation.log_likelihood)),
        log_likelihood_error=jax.device_put(as_free(evaluation.standard_error)),
        converged=converged,
        message=message,
        method=f"{objective.likelihood}{prelude}",
        trace=_trace(objective, path),
        names=names,
        covariance=covariance,
        num_params=len(point),
        coordinates=coordinates,
        **counts,
    )
