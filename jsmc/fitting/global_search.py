"""Fits from starts all over a box, side by side."""

import concurrent.futures
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jsmc._data import convert, results
from jsmc._data.results import result, static
from jsmc._fast import random, threads
from jsmc._util import checks
from jsmc._util.options import forwarding, options_of
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree
from jsmc.fitting.budget import CANCELLED, Budget
from jsmc.fitting.coordinates import coordinates_for
from jsmc.fitting.gradient_fit import fit
from jsmc.fitting.objective import as_free, objective_for
from jsmc.fitting.results import FitResult, quietly
from jsmc.fitting.resuming import data_checksum
from jsmc.likelihoods import Particles
from jsmc.model import StateSpaceModel
from jsmc.smc.sharding import check_mesh

# Every start gets this many steps, within this share of the time, before the best go on.
_FIRST_STEPS, _FIRST_SHARE = 100, 0.4
# Ends whose log-likelihoods lie this close to the best one count as finding the same height.
_NEAR_THE_BEST = 1.0


def _height(fitted: FitResult | None) -> float:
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
        if (found := max(self.fits, key=_height)) is None:
            raise ValueError("No start has been fitted. Pass this result as resume= to go on.")
        return found

    def _rows(self) -> dict[int, dict[str, Any]]:
        order = sorted(range(len(self.fits)), key=lambda number: -_height(self.fits[number]))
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
        heights = np.array([_height(fitted) for fitted in self.fits])
        count = np.sum(np.isfinite(heights) & (heights >= heights.max() - _NEAR_THE_BEST))
        return "\n".join([*lines, f"{count} of {len(heights)} starts ended within 1 of the best."])


def estimates(fitted: FitResult, params: PyTree) -> dict[str, np.ndarray]:
    """The components of `params` that `fitted` left free, by name."""
    free = fitted.coordinates.free_part(convert.as_params(params, join_lists=False))
    return dict(zip(fitted.names, results.columns(free, "", 0).values(), strict=True))


def _starts(
    key: jax.Array, model: Any, low: PyTree, high: PyTree, constraints: PyTree, count: int
) -> list[Any]:
    """A Latin hypercube, on the unconstrained scale."""
    corners = []
    for name, corner in (("low", low), ("high", high)):
        try:
            corners.append(coordinates_for(model, corner, constraints))
        except ValueError as error:
            raise ValueError(f"In {name}, a corner of the box: {error}") from None
    (coordinates, first), (other, last) = corners
    if coordinates != other or jax.tree.structure(first) != jax.tree.structure(last):
        raise ValueError("low and high differ in their structure or shapes. Give both all params.")
    pairs = zip(*map(jax.tree.leaves, (first, last)), coordinates.free_shapes, strict=True)
    if any(shape is None and np.any(a != b) for a, b, shape in pairs):
        raise ValueError("low and high differ in a fixed parameter. Give both the same value.")
    begin, end = (np.asarray(coordinates.unconstrain(corner), float) for corner in (first, last))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    cells = rng.permuted(np.tile(np.arange(count)[:, None], len(begin)), axis=0)
    points = begin + (end - begin) * (cells + rng.uniform(size=cells.shape)) / count
    return [convert.reveal_static(coordinates.constrain(as_free(x), first)) for x in points]


def _devices(mesh: Mesh | None) -> list[Any]:
    """One for each worker; None is the default device."""
    if mesh is None:
        return [None] * (threads.num_cores() if jax.default_backend() == "cpu" else 1)
    check_mesh(mesh)
    if len(mesh.local_devices) < mesh.size:
        raise ValueError("mesh spans several processes. Run a search in each, with its own key.")
    return list(mesh.local_devices)


def _run_all(work: Callable[[int], None], numbers: list[int], devices: list[Any]) -> None:
    """`work` for each number, in order. After Ctrl-C it waits for what has begun to stop."""
    cancelled, idle = threading.Event(), queue.SimpleQueue[Any]()
    for device in devices:
        idle.put(device)

    def on_a_device(number: int) -> None:
        device, token = idle.get(), CANCELLED.set(cancelled)
        try:
            with (
                contextlib.nullcontext() if device is None else jax.default_device(device),
                quietly(),
            ):
                if not cancelled.is_set():
                    work(number)
        finally:
            idle.put(device)
            CANCELLED.reset(token)

    if len(devices) == 1 or (task := threads.for_another_thread(on_a_device)) is None:
        for number in numbers:
            on_a_device(number)
        return
    with concurrent.futures.ThreadPoolExecutor(len(devices)) as pool:
        try:
            for outcome in [threads.submitted(pool, task, number) for number in numbers]:
                outcome()
        finally:
            cancelled.set()


@forwarding(options_of(fit) - {"params"})
def global_search(
    key: jax.Array,
    model: StateSpaceModel,
    low: PyTree,
    high: PyTree,
    observations: PyTree,
    *,
    num_starts: int = 10,
    constraints: PyTree = None,
    mesh: Mesh | None = None,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    resume: SearchResult | None = None,
    **fit_options: Any,
) -> SearchResult:
    """Run `fit` from starts all over a box of parameter values.

    The fits run side by side, one on each core. Every start first gets a short search. They then go
    on in order of their log-likelihoods, so that a limit on the time cuts the worst ones short.
    Each end is evaluated by fresh filters. Ctrl-C returns the progress so far.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        low: One corner of the box, as a value of the parameters inside their constraints. The
            starts are spread evenly on the unconstrained scale: in logs, for a positive parameter.
        high: The opposite corner. The fits may leave the box.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_starts: The number of starts. The default is 10.
        constraints: Where the parameters may lie: a pytree that names only the constrained parts of
            `params`, with values from `jsmc.constraints`.
        mesh: Devices of this process to run the fits on, in place of the cores.
        max_steps: The most steps for each fit, after its short search. The default is 2,000.
        max_seconds: A limit on the time of the whole call.
        progress: Whether to show a progress bar. By default it is shown on a terminal or in a
            notebook.
        resume: An earlier search of this model and data, whose unfinished fits go on.
        fit_options: Any other options of `fit`, such as `inputs`.

    Returns:
        A `SearchResult`. A warning says if some fits are unfinished, or the best needs attention.

    Raises:
        ValueError: If a corner lies outside the constraints, or the two differ in their structure.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> positive = jsmc.constraints.positive
        >>> search = jsmc.global_search(key, model, 1.0, 300.0, flows, constraints=positive)
        >>> print(f"{search.best.params:.0f}")
        38
    """
    key, devices, budget = random.as_key(key), _devices(mesh), Budget.of(max_steps, max_seconds)
    if resume is None:
        count = checks.positive_integer(num_starts, "num_starts")
        starts = _starts(key, model, low, high, constraints, count)
        fits: list[FitResult | None] = [None] * count
    elif not isinstance(resume, SearchResult):
        raise TypeError(
            f"resume must be what global_search returned, but is {type(resume).__name__}."
        )
    else:
        starts, fits = resume.starts, list(resume.fits)
    data = observations, fit_options.get("inputs")
    checksum = data_checksum(objective_for(model, starts[0], *data, constraints, Particles()))
    if resume is not None and checksum != resume.data_checksum:
        raise ValueError("resume is a search of other observations or inputs. Start without it.")

    def unfinished() -> list[int]:
        numbers = [
            k for k, fitted in enumerate(fits) if fitted is None or not fitted.state.has_ended
        ]
        return sorted(numbers, key=lambda number: -_height(fits[number]))

    def stage(numbers: list[int], most_steps: int, most_seconds: float, title: str) -> None:
        def work(number: int) -> None:
            if (seconds := min(most_seconds, budget.seconds_left)) <= 0:
                return
            fits[number] = fitted = fit(
                random.fold(key, number),
                model,
                starts[number],
                observations,
                constraints=constraints,
                max_steps=most_steps,
                max_seconds=None if np.isinf(seconds) else seconds,
                progress=False,
                resume=fits[number],
                **fit_options,
            )
            if fitted.message.startswith("Interrupted"):
                raise KeyboardInterrupt
            bar.set_postfix_str(f"best log-likelihood {max(map(_height, fits)):.2f}", refresh=False)
            bar.update()

        with progress_bar(progress, len(numbers), title, "start") as bar:
            _run_all(work, numbers, devices)

    with contextlib.suppress(KeyboardInterrupt):
        new = [number for number, fitted in enumerate(fits) if fitted is None]
        each = _FIRST_SHARE * budget.seconds * len(devices) / max(len(new), len(devices))
        stage(new, min(_FIRST_STEPS, max_steps), each, "short searches")
        stage(unfinished(), max_steps, np.inf, "full searches")
    outcome = SearchResult(starts=starts, fits=fits, data_checksum=checksum)
    if left := unfinished():
        checks.warn(
            f"{len(left)} of the fits are unfinished. Pass this result as resume= to go on."
        )
    elif not outcome.best.converged:
        checks.warn(f"The best fit needs attention. {outcome.best.message}")
    return outcome
