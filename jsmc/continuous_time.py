"""Models in continuous time, simulated in small steps between the observations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc import distributions as dist
from jsmc._data import results
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.distributions.foreign import as_distribution
from jsmc.model import StateSpaceModel

# An interval that is longer than a whole number of steps by this share of one, as rounded times
# make it, takes no extra step.
_SLACK = 1e-3


def _checked(u: Any) -> Any:
    if not isinstance(u, dict) or not {"substeps", "end"} <= set(u):
        raise TypeError(
            "A model from euler_model needs its times. Pass inputs=jsmc.euler_inputs(times, "
            "start=..., max_step=...)."
        )
    return u


def _reset(x: PyTree, accumulators: tuple[str, ...]) -> PyTree:
    if not accumulators:
        return x
    if absent := [name for name in accumulators if not isinstance(x, dict) or name not in x]:
        raise ValueError(
            f"accumulators names {absent[0]!r}, but the state has no such key. Make the state a "
            "dict, and give that entry a zero in initial."
        )
    return x | {name: jnp.zeros_like(x[name]) for name in accumulators}


@entry_point
def euler_model(
    initial: Callable[[Any, Any], Any],
    step: Callable[[Any, Any, Any], Any],
    observation: Callable[[Any, Any, Any], Any],
    *,
    accumulators: Sequence[str] = (),
) -> StateSpaceModel:
    """A model whose state moves in small steps, on the times that `euler_inputs` gives.

    Each function gets a dict `now` with the covariates at that moment, and the ``"time"`` since the
    start. That of `step` has the step's length ``"dt"`` too.

    Args:
        initial: ``(params, now)`` gives the law of the state at the start time.
        step: ``(params, x, now)`` gives the law of the state ``now["dt"]`` later.
        observation: ``(params, x, now)`` gives the law of an observation.
        accumulators: Keys of the state that are set to zero after each observation.

    Returns:
        A `StateSpaceModel`, to be used with ``inputs=euler_inputs(...)``.

    Examples:
        >>> dist = jsmc.distributions
        >>> decay = jsmc.euler_model(
        ...     lambda p, now: dist.Deterministic({"atoms": 500.0, "clicks": 0.0}),
        ...     lambda p, x, now: dist.Flows(x, {("atoms", None, "clicks"): p}, now["dt"]),
        ...     lambda p, x, now: dist.Poisson(x["clicks"]),
        ...     accumulators=["clicks"],
        ... )
        >>> inputs = jsmc.euler_inputs([1.0, 1.5, 4.0], start=0, max_step=0.5)
        >>> jsmc.simulate(jax.random.key(0), decay, 0.2, inputs=inputs)[1].shape
        (3,)
    """
    checks.function(initial, "initial", "(params, now)")
    checks.function(step, "step", "(params, x, now)")
    checks.function(observation, "observation", "(params, x, now)")
    reset = (accumulators,) if isinstance(accumulators, str) else tuple(accumulators)

    def transition(p: Any, x: PyTree, u: Any) -> dist.Substeps:
        substeps = jax.tree.map(jnp.asarray, _checked(u)["substeps"])

        def substep(x: PyTree, index: jax.Array) -> Any:
            law = as_distribution(step(p, x, trees.row(substeps, index)), "What step returns")
            if "num_substeps" not in u:
                return law
            return dist.Pushforward(
                law, lambda new: trees.select(index < u["num_substeps"], new, x)
            )

        return dist.Substeps(substep, _reset(x, reset), len(substeps["dt"]))

    def first(p: Any, u: Any) -> dist.Program:
        start = as_distribution(
            initial(p, trees.row(_checked(u)["substeps"], 0)), "What initial returns"
        )
        return dist.Program(lambda draw: transition(p, draw(start), u))

    return StateSpaceModel(first, transition, lambda p, x, u: observation(p, x, _checked(u)["end"]))


def _by_the_clock(times: Any) -> Any:
    """pandas' times as their own zone's clock reads, where NumPy would turn them to UTC."""
    dates = getattr(times, "dt", times)
    return dates.tz_localize(None) if getattr(dates, "tz", None) is not None else times


def _as_numbers(times: Any, name: str, start: Any) -> np.ndarray:
    """Times as they are if they are numbers, and else as days since `start`."""
    values, origin = (np.asarray(_by_the_clock(entry)) for entry in (times, start))
    is_dated, has_date = (array.dtype.kind not in "iuf" for array in (values, origin))
    if is_dated != has_date:
        raise TypeError(f"{name} and start must both be numbers, or both be dates.")
    try:
        if is_dated:
            elapsed = values.astype("datetime64[us]") - origin.astype("datetime64[us]")
            values = elapsed / np.timedelta64(1, "D")
        values = values.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers or dates, but holds {values.dtype}.") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has a missing time. Drop that row.")
    return values


def _interpolated(covariate: Any, name: str, times: np.ndarray, start: Any) -> np.ndarray:
    """A covariate at `times`, which are a vector."""
    if callable(covariate):
        values = np.asarray(covariate(times), float)
        if values.shape[:1] != times.shape:
            raise ValueError(f"{name} must give one row for each time, but gives {values.shape}.")
        return values
    if not isinstance(covariate, tuple):
        if not hasattr(covariate, "to_numpy") or not hasattr(covariate, "index"):
            raise TypeError(
                f"{name} has no times. Give a pandas Series indexed by time, a tuple "
                "(times, values), or a function of time."
            )
        if type(covariate.index).__name__ == "RangeIndex" and covariate.index.name is None:
            raise ValueError(
                f"{name} is indexed by row numbers, which may not be its times. Make the times the "
                "index with set_index, or give a tuple (times, values)."
            )
        covariate = covariate.index, covariate.to_numpy(float)
    known, values = _as_numbers(covariate[0], name, start), np.asarray(covariate[1], float)
    if known.shape != values.shape[:1] or len(np.unique(known)) < len(known):
        raise ValueError(f"{name} needs one row of values for each time, and no time twice.")
    order, columns = np.argsort(known), []
    for column in values[order].reshape(len(known), -1).T:
        at, slack = known[order][~np.isnan(column)], 1e-9 * np.abs(times).max()
        if not len(at) or times.min() < at[0] - slack or times.max() > at[-1] + slack:
            raise ValueError(
                f"{name} does not cover the times from start to the last observation. Extend it, "
                "as jsmc does not extrapolate."
            )
        columns.append(np.interp(times, at, column[~np.isnan(column)]))
    return np.stack(columns, axis=1).reshape(len(times), *values.shape[1:])


@entry_point
def euler_inputs(
    times: Any, *, start: Any, max_step: float, covariates: Mapping[str, Any] | None = None
) -> PyTree:
    """The inputs of an `euler_model`: its small steps, and the covariates at each.

    Every interval is split into the fewest equal steps that are no longer than `max_step`. Each
    interval costs as much as the longest, so bridge a long gap with rows of NaN.

    Args:
        times: Those of the observations, in rising order. Dates count in days since `start`.
        start: The time of the initial state, no later than the first observation.
        max_step: The longest step.
        covariates: A pandas DataFrame indexed by time, or a dict. Each of its entries is a pandas
            Series or DataFrame indexed by time, or a tuple ``(times, values)``, and is interpolated
            linearly, in order of time and across any NaN. Or it is a function of a NumPy vector of
            times, which it gets in float64.

    Returns:
        A pytree with one row for each of `times`, to pass as ``inputs=``.

    Raises:
        ValueError: If the times are out of order, or a covariate does not cover them.

    Examples:
        >>> rain = ([0.0, 4.0], [10.0, 30.0])  # times and values
        >>> inputs = jsmc.euler_inputs([1.0, 2.0], start=0, max_step=0.5, covariates={"rain": rain})
        >>> print(inputs["end"]["rain"])
        [15. 20.]
    """
    ends = _as_numbers(times, "times", start)
    first = float(_as_numbers(start, "start", start))
    max_step = checks.number_between(max_step, "max_step", np.finfo(float).tiny)
    if ends.ndim != 1 or not len(ends):
        raise ValueError(f"times must be a vector, but has shape {ends.shape}.")
    lengths = np.diff(ends, prepend=first)
    if lengths[0] < 0 or (lengths[1:] <= 0).any():
        raise ValueError(
            "times must rise, from start or later. Sort the observations by time, and merge rows "
            "that share one."
        )
    counts = np.maximum(np.ceil(lengths / max_step - _SLACK), lengths > 0).astype(np.int32)
    # Steps beyond an interval's own repeat its last, and their draws are thrown away.
    numbers = np.minimum(np.arange(max(counts.max(), 1)), np.maximum(counts - 1, 0)[:, None])
    dt = np.where(counts > 0, lengths / np.maximum(counts, 1), max_step)[:, None]
    moments = np.column_stack([np.append(first, ends[:-1])[:, None] + numbers * dt, ends])
    columns = {"time": moments - first}
    for name in () if covariates is None else covariates:
        if name in ("time", "dt"):
            raise ValueError(f"covariates has the name {name!r}, which is taken. Rename it.")
        values = _interpolated(covariates[name], f"covariates[{name!r}]", moments.ravel(), start)  # type: ignore[index]
        columns[name] = values.reshape(*moments.shape, *values.shape[1:])
    inputs = {
        "substeps": trees.row(columns, np.s_[:, :-1]) | {"dt": dt + 0 * numbers},
        "end": trees.row(columns, np.s_[:, -1]),
    }
    if type(times).__name__ == "DatetimeIndex":  # so that the observations' dates are checked
        inputs["end"]["time"] = results.require("pandas", "pandas").Series(ends - first, times)
    return inputs if (counts == numbers.shape[1]).all() else inputs | {"num_substeps": counts}


def with_common_substeps(series: list[PyTree]) -> list[PyTree]:
    """Several series' inputs, padded to one number of steps if all are from `euler_inputs`."""
    if not all(
        isinstance(inputs, dict) and {"substeps", "end"} <= set(inputs) for inputs in series
    ):
        return series
    shapes = [inputs["substeps"]["dt"].shape for inputs in series]
    most = max(count for _, count in shapes)
    if all(count == most for _, count in shapes) and not any("num_substeps" in x for x in series):
        return series

    def padded(leaf: Any) -> np.ndarray:
        return np.take(leaf, np.minimum(np.arange(most), leaf.shape[1] - 1), axis=1)

    return [
        {"num_substeps": np.full(num_rows, count, np.int32)}
        | inputs
        | {"substeps": jax.tree.map(padded, inputs["substeps"])}
        for inputs, (num_rows, count) in zip(series, shapes, strict=True)
    ]


@entry_point
def periodic_splines(times: Any, num_splines: int, *, period: float = 1.0) -> Any:
    """A basis of periodic cubic B-splines, for a smooth season.

    Args:
        times: An array of numbers, of any shape.
        num_splines: How many. The kth peaks at the time ``k * period / num_splines``.
        period: The season's length. The default is 1.0.

    Returns:
        The splines' values, along a new last axis. They add up to one.

    Examples:
        >>> jsmc.periodic_splines([0.0], 4).round(2)
        array([[0.67, 0.17, 0.  , 0.17]])
    """
    count = checks.positive_integer(num_splines, "num_splines", minimum=4)
    period = checks.number_between(period, "period", np.finfo(float).tiny)
    xp: Any = jnp if trees.is_traced(times) else np
    if (values := xp.asarray(times)).dtype.kind not in "iuf":
        raise TypeError(f"times holds {values.dtype}. Give numbers, such as days since an origin.")
    offsets = values.astype(float)[..., None] * count / period - np.arange(count)
    distances = abs((offsets + count / 2) % count - count / 2)
    return (xp.maximum(2 - distances, 0) ** 3 - 4 * xp.maximum(1 - distances, 0) ** 3) / 6
