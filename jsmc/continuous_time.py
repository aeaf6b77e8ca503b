"""Models in continuous time, simulated in small steps between the observations."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc import distributions as dist
from jsmc._data import indexes, results
from jsmc._data.arrays import to_array
from jsmc._data.axis import DAY, Kind, TimeAxis
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.distributions.foreign import as_distribution
from jsmc.model import StateSpaceModel, check_arguments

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
    step: Callable[..., Any],
    observation: Callable[..., Any],
    *,
    accumulators: Sequence[str] = (),
    lags: int = 0,
    presample: PyTree = None,
    prepare: Callable[[Any], Any] | None = None,
) -> StateSpaceModel:
    """A model whose state moves in small steps, on the times that `euler_inputs` gives.

    Each function gets a dict `now` with the covariates at that moment, and the ``"time"`` since the
    start. That of `step` has the step's length ``"dt"`` too.

    Args:
        initial: ``(params, now)`` gives the law of the state at the start time.
        step: ``(params, x, now)`` gives the law of the state ``now["dt"]`` later.
        observation: ``(params, x, now)`` gives the law of an observation.
        accumulators: Keys of the state that are set to zero after each observation.
        lags: With k, `step` and `observation` take a last argument `past`: the k observations
            before the one that they lead to, latest first.
        presample: With `lags`, the observations before the data. The default is zeros.
        prepare: A function ``(params)`` whose result the three functions get in their place, as in
            `StateSpaceModel`.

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
    check_arguments(step, "step", "params, x, now", lags)
    check_arguments(observation, "observation", "params, x, now", lags)
    reset = (accumulators,) if isinstance(accumulators, str) else tuple(accumulators)

    def transition(p: Any, x: PyTree, u: Any, *past: PyTree) -> dist.Substeps:
        substeps = jax.tree.map(jnp.asarray, _checked(u)["substeps"])

        def substep(x: PyTree, index: jax.Array) -> Any:
            law = step(p, x, trees.row(substeps, index), *past)
            law = as_distribution(law, "What step returns")
            if "num_substeps" not in u:
                return law
            return dist.Pushforward(
                law, lambda new: trees.select(index < u["num_substeps"], new, x)
            )

        return dist.Substeps(substep, _reset(x, reset), len(substeps["dt"]))

    def first(p: Any, u: Any, *past: PyTree) -> dist.Program:
        start = as_distribution(
            initial(p, trees.row(_checked(u)["substeps"], 0)), "What initial returns"
        )
        return dist.Program(lambda draw: transition(p, draw(start), u, *past))

    return StateSpaceModel(
        (lambda p, u, past: first(p, u, past)) if lags else first,
        transition,
        lambda p, x, u, *past: observation(p, x, _checked(u)["end"], *past),
        lags=lags,
        presample=presample,
        prepare=prepare,
    )


def _axis_of(times: Any, name: str) -> TimeAxis:
    if np.ndim(times) > 1 or not np.size(times):
        raise ValueError(f"{name} must be a vector of times, but has shape {np.shape(times)}.")
    axis = indexes.from_any(times, name)
    if axis.kind is Kind.TEXT:
        raise TypeError(
            f"{name} must hold numbers, dates or durations, but holds {axis.show(0)[:80]!r}. Parse "
            "dates first, as with pandas.to_datetime(..., format=...)."
        )
    if axis.keys.dtype.name in ("timedelta64", "timedelta64[M]", "timedelta64[Y]"):
        raise TypeError(f"{name} holds {axis.keys.dtype}, which has no length in days. Give days.")
    if isinstance(axis.spelling, str):
        if len(axis.keys) > 1 and np.asarray(times).dtype.kind != "f":
            checks.warn(
                f"{name} holds numbers such as {np.asarray(times)[0]}, which look like dates but "
                "count as plain numbers. Parse them, as with pandas.to_datetime(..., format=...), "
                "or pass floats if they are no dates."
            )
        return TimeAxis(Kind.NUMBERS, np.ravel(times))
    is_dated = axis.has_dates or axis.kind <= Kind.DURATIONS
    return axis if is_dated else dataclasses.replace(axis, kind=Kind.NUMBERS)


def _as_numbers(times: TimeAxis, name: str, start: TimeAxis) -> np.ndarray:
    """Times as they are if they are numbers, and else as days since `start`."""
    if not times.is_comparable(start):
        raise TypeError(
            f"{name} and start must both be numbers, or both be dates of one calendar, or both be "
            "durations."
        )
    keys = times.in_zone(start.zone).keys
    values = (keys - start.keys) / DAY if keys.dtype.kind in "Mm" else keys.astype(float)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has a missing time. Drop that row.")
    return values


def _origin(start: Any, times: TimeAxis) -> TimeAxis:
    """`start` in the zone of the times, which settles how any time without one is read."""
    if np.ndim(start):
        raise ValueError(f"start must be one time, but has shape {np.shape(start)}.")
    origin = _axis_of(start, "start")
    if origin.is_missing.any():
        raise ValueError("start is missing. Give the time of the initial state.")
    return origin.in_zone(times.zone)


def _in_days(max_step: Any, start: TimeAxis) -> Any:
    if not isinstance(max_step, datetime.timedelta | np.timedelta64):
        return max_step
    if start.keys.dtype.kind not in "Mm":
        raise TypeError("max_step is a duration, but times are numbers. Give it in their unit.")
    return float(_axis_of(max_step, "max_step").keys[0] / DAY)


def _interpolated(covariate: Any, name: str, times: np.ndarray, start: TimeAxis) -> np.ndarray:
    """A covariate at `times`, which are a vector."""
    if callable(covariate):
        values = np.asarray(to_array(covariate(times), name), float)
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
        covariate = covariate.index, covariate
    axis, values = _axis_of(covariate[0], name), np.asarray(to_array(covariate[1], name), float)
    known = _as_numbers(axis, name, start)
    if (axis.zone is None) != (start.zone is None):
        checks.warn(
            f"Only one of {name} and times has a time zone, so the other is taken to be in it too. "
            "Give both a zone, as with tz_localize."
        )
    if known.shape != values.shape[:1] or len(np.unique(known)) < len(known):
        raise ValueError(
            f"{name} needs one row of values for each time, and no time twice. If it has an hour "
            "that the clocks of times skip, give it its own time zone."
        )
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
    times: Any, *, start: Any, max_step: Any, covariates: Mapping[str, Any] | None = None
) -> PyTree:
    """The inputs of an `euler_model`: its small steps, and the covariates at each.

    Every interval is split into the fewest equal steps that are no longer than `max_step`. Each
    interval costs as much as the longest, so bridge a long gap with rows of NaN.

    Args:
        times: Those of the observations, in rising order. Dates and durations count in days of 24
            hours since `start`, so a day on which the clocks change is not 1 long.
        start: The time of the initial state, no later than the first observation. Without a time
            zone, it is in that of `times`.
        max_step: The longest step, as a number or a duration. The number of times, multiplied by
            the steps in the longest interval, may be at most 100 million.
        covariates: A pandas DataFrame indexed by time, or a dict. Each of its entries is a pandas
            Series or DataFrame indexed by time, or a tuple ``(times, values)``, and is interpolated
            linearly, in order of time and across any NaN. Or it is a function of a NumPy vector of
            times, which it gets in float64.

    Returns:
        A pytree with one row for each of `times`, to pass as ``inputs=``.

    Raises:
        ValueError: If the times are out of order, a covariate does not cover them, or `max_step` is
            too short.

    Examples:
        >>> rain = ([0.0, 4.0], [10.0, 30.0])  # times and values
        >>> inputs = jsmc.euler_inputs([1.0, 2.0], start=0, max_step=0.5, covariates={"rain": rain})
        >>> print(inputs["end"]["rain"])
        [15. 20.]
    """
    if not np.ndim(times):
        raise ValueError("times must be a vector, but is one value. Put it in a list.")
    axis = _axis_of(times, "times")
    origin = _origin(start, axis)
    ends, first = _as_numbers(axis, "times", origin), _as_numbers(origin, "start", origin)[0]
    max_step = checks.number_between(_in_days(max_step, origin), "max_step", np.finfo(float).tiny)
    lengths = np.diff(ends, prepend=first)
    if lengths[0] < 0 or (lengths[1:] <= 0).any():
        raise ValueError(
            "times must rise, from start or later. Sort the observations by time, and merge rows "
            "that share one."
        )
    if lengths.max() > max_step * (checks.MOST_SUBSTEPS // len(ends) + _SLACK):
        raise ValueError(
            f"max_step is {max_step:g}, and each of the {len(ends):,} intervals takes as many "
            f"steps as the longest, which lasts {lengths.max():g}. That is over the limit of "
            f"{checks.MOST_SUBSTEPS:,} in all. Raise max_step, or bridge a long gap with rows of "
            "NaN."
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
        values = _interpolated(covariates[name], f"covariates[{name!r}]", moments.ravel(), origin)  # type: ignore[index]
        columns[name] = values.reshape(*moments.shape, *values.shape[1:])
    inputs = {
        "substeps": trees.row(columns, np.s_[:, :-1]) | {"dt": dt + 0 * numbers},
        "end": trees.row(columns, np.s_[:, -1]),
    }
    # So that the observations' dates are checked, and a forecast bears its own.
    if type(times).__name__ in ("DatetimeIndex", "PeriodIndex", "CFTimeIndex"):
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
