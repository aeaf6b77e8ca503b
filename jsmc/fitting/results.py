"""What a fit returns."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from jsmc._data import convert, results
from jsmc._data.results import result, static, untraced
from jsmc._fast.programs import small_program
from jsmc._util import checks
from jsmc._util.trees import PyTree
from jsmc.fitting import verdict
from jsmc.fitting.course import Outcome
from jsmc.fitting.problem.coordinates import Coordinates
from jsmc.fitting.problem.evaluation import Evaluation
from jsmc.fitting.problem.objective import Objective, as_free, natural_slope
from jsmc.fitting.searches.protocol import Estimate, Status
from jsmc.fitting.verdict import Finding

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
            for a fixed parameter. It is NaN where the likelihood is flat, at a boundary or a false
            peak, or if no peak was found.
        log_likelihood: A scalar: the log-likelihood at the estimates, from fresh filters. It is
            approximate only if ``likelihood=`` named an approximation.
        log_likelihood_error: Its Monte Carlo standard error.
        converged: Whether the estimates were shown to be a maximum. Without noise, that may lie on
            the boundary.
        message: Why the fit stopped, and whatever else needs attention. `findings` has it as data.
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
    _findings: tuple[tuple[Finding, tuple[str, ...]], ...] = static(())

    @property
    def findings(self) -> dict[Finding, tuple[str, ...]]:
        """What `message` says, as data: each `Finding`, with any parameters that it concerns.

        It is empty if all is well, and in the results of earlier releases.
        """
        return dict(self._findings)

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
def _natural_rows(coordinates: Coordinates, template: PyTree, points: jax.Array) -> PyTree:
    return jax.vmap(lambda free: coordinates.free_part(coordinates.constrain(free, template)))(
        points
    )


def _natural_covariance(objective: Objective, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The delta method; a component that depends on an unknown coordinate is unknown."""
    slope = natural_slope(objective, point)
    covariance = slope @ np.nan_to_num(free) @ slope.T
    is_unknown = np.isnan(np.diagonal(free))
    unknown = (slope[:, is_unknown] != 0).any(axis=1) | (np.diagonal(covariance) == 0)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return covariance


def _trace(objective: Objective, path: Sequence[tuple[np.ndarray, float]]) -> Trace:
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
    natural_slope(objective, point)
    _trace(objective, [])


def assemble(outcome: Outcome, label: str = "") -> FitResult:
    """The result, with whatever needs attention in a warning that begins with `label`."""
    objective, progress = outcome.problem.objective, outcome.progress
    coordinates, point, findings = (
        objective.coordinates,
        progress.estimate.point,
        verdict.judge(outcome),
    )
    message = verdict.message_for(outcome, findings)
    converged = verdict.DENIALS.isdisjoint(findings)
    if not verdict.WARNINGS.isdisjoint(findings) and not _IS_QUIET.get():
        checks.warn(label + message)
    params = _natural(coordinates, objective.params, as_free(point))
    names = coordinates.names(params)
    covariance, errors = None, np.full(len(names), np.nan)
    peak = verdict.shown_peak(outcome)
    if peak is not None and outcome.problem.standard_errors is not False:
        covariance = _natural_covariance(objective, point, peak.covariance())
        errors = np.sqrt(np.diagonal(covariance))
    leaves, structure = jax.tree.flatten(params)
    sizes = [
        0 if s is None else x.size for x, s in zip(leaves, coordinates.free_shapes, strict=True)
    ]
    standard_errors = structure.unflatten(
        as_free(piece.reshape(leaf.shape) if len(piece) else np.zeros(leaf.shape))
        for leaf, piece in zip(leaves, np.split(errors, np.cumsum(sizes)[:-1]), strict=True)
    )
    # The last step's value will do after Ctrl-C, unless it was of another likelihood.
    is_known = progress.path and progress.method is not None
    end = outcome.evaluation or Evaluation(progress.path[-1][1] if is_known else np.nan)
    return FitResult(
        params=convert.reveal_static(params),
        standard_errors=convert.reveal_static(jax.device_put(standard_errors)),
        log_likelihood=jax.device_put(as_free(end.log_likelihood)),
        log_likelihood_error=jax.device_put(as_free(end.standard_error)),
        converged=converged,
        message=message,
        method=verdict.method_for(outcome),
        trace=_trace(objective, progress.path),
        names=names,
        covariance=covariance,
        num_params=len(point),
        num_evaluations=progress.num_evaluations,
        num_skipped=progress.num_skipped,
        coordinates=coordinates,
        state=dataclasses.replace(
            progress,
            estimate=Estimate(point, memory=progress.estimate.memory),
            status=Status.ENDED if converged else progress.status,
        ),
        _findings=tuple(findings.items()),
    )


def height_of(fitted: FitResult | None) -> float:
    value = np.nan if fitted is None else float(fitted.log_likelihood)
    return -np.inf if np.isnan(value) else value


@result
class SearchResult:
    """The fits of a global search. Printing it gives a table, with the best first.

    Attributes:
        starts: A list with one value of the parameters for each start.
        fits: The `FitResult` from each, or None if the search stopped before it was begun.
        data_checksum: A number by which ``resume=`` recognises the data.
    """

    starts: list[PyTree]
    fits: list[FitResult | None]
    data_checksum: int = static()

    @property
    def best(self) -> FitResult:
        """The fit with the highest log-likelihood."""
        if (found := max(self.fits, key=height_of)) is None:
            raise ValueError("No start has been fitted. Pass this result as resume= to go on.")
        return found

    def _rows(self) -> dict[int, dict[str, Any]]:
        order = sorted(range(len(self.fits)), key=lambda number: -height_of(self.fits[number]))
        return {
            number: {
                "log_likelihood": float(fitted.log_likelihood),
                "log_likelihood_error": float(fitted.log_likelihood_error),
                "converged": fitted.converged,
                **{name: float(value) for name, value in estimates(fitted, fitted.params).items()},
            }
            for number in order
            if (fitted := self.fits[number]) is not None
        }

    def to_dataframe(self) -> Any:
        """One row for each fit, with the best first, under the number of its start."""
        pandas = results.require("pandas", "pandas")
        return pandas.DataFrame.from_dict(self._rows(), orient="index").rename_axis("start")

    def __repr__(self) -> str:
        rows = self._rows()
        titles = list(next(iter(rows.values()), {}))[3:9]
        lines = [f"start{'log-likelihood':>16}{'error':>7}" + "".join(f"{t:>13}" for t in titles)]
        for number, row in list(rows.items())[:20]:
            height = f"{row['log_likelihood']:>16.2f}{row['log_likelihood_error']:>7.2f}"
            lines.append(f"{number:>5}{height}" + "".join(f"{row[t]:>13.5g}" for t in titles))
        heights = np.array([height_of(fitted) for fitted in self.fits])
        count = np.sum(np.isfinite(heights) & (heights >= heights.max() - 1))
        return "\n".join([*lines, f"{count} of {len(heights)} starts ended within 1 of the best."])


def estimates(fitted: FitResult, params: PyTree) -> dict[str, np.ndarray]:
    """The components of `params` that `fitted` left free, by name."""
    free = fitted.coordinates.free_part(convert.as_params(params, join_lists=False))
    return dict(zip(fitted.names, results.columns(free, "", 0).values(), strict=True))
