"""Plots of results. Each takes optional axes and returns the axes that it drew on."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jsmc._data import alignment, convert, indexes, reading, results
from jsmc._data.results import columns
from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.angles import component_mask, whole_turns
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, num_rows
from jsmc.bayes.results import unrolled_draws
from jsmc.components.decomposition import Decomposition
from jsmc.distributions.priors import as_prior
from jsmc.filtering.prediction import ForecastResult, PredictiveCheck
from jsmc.fitting.results import estimates
from jsmc.model import StateSpaceModel
from jsmc.simulation import simulate

__all__ = [
    "band",
    "components",
    "ess",
    "genealogy",
    "increments",
    "pairs",
    "posterior",
    "profile",
    "simulations",
    "trace",
    "track",
]

_NORMAL_QUANTILE = 1.959964


def _axes(ax: Any, **layout: Any) -> Any:
    if ax is not None:
        return ax
    pyplot = results.require("matplotlib.pyplot", "plot")
    return pyplot.subplots(**{"figsize": (8, 3.2), "layout": "constrained"} | layout)[1]


def _times(index: Any, count: int) -> Any:
    return np.arange(count) if index is None else indexes.from_index(index).positions()


def _times_ahead(ahead: ForecastResult, count: int) -> Any:
    """A forecast with no times of its own lies after the data, at their usual spacing."""
    if ahead.index is not None:
        return _times(ahead.index, count)
    past = _times(ahead._past, 0)
    if len(past) < 2 or past.dtype.kind == "U":
        return int(ahead.first_step) + np.arange(count)
    gaps = np.sort(past[1:] - past[:-1])
    return past[-1] + gaps[len(gaps) // 2] * np.arange(1, count + 1)


def _component(tree: PyTree, component: int | str, num_leading: int = 1) -> np.ndarray:
    found = columns(tree, "", num_leading)
    names = list(found)
    if component not in found and component not in range(len(names)):
        raise ValueError(
            f"component is {checks.brief(component)}. Give a position below {len(names)}, "
            f"or one of {names}."
        )
    return found[names[component] if isinstance(component, int) else component]


def _points(observations: PyTree, component: int | str, name: str) -> tuple[Any, np.ndarray]:
    """The times and the values of the column of the data that goes with the component `name`."""
    parts, structure = reading.read_tree(observations, "observations")
    parts = alignment.aligned(parts, len(parts), {})  # the filter has given the warnings
    tree = structure.unflatten(part.values for part in parts)
    found, header = columns(tree, ""), parts[0].header if len(parts) == 1 else None
    if header is not None:
        found |= dict(zip(map(str, header.names), list(found.values()), strict=True))
    if header is not None and name in found:
        values = found[name]
    elif len(series := list(columns(tree, "").values())) == 1:
        values = series[0]
    else:
        values = _component(tree, component)
    return _times(results.index_of(observations), len(values)), values


@entry_point
def band(
    result: Any,
    observations: PyTree = None,
    *,
    component: int | str = 0,
    of_observations: bool = False,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the mean of a filter, a smoother or a forecast in a band, over the data.

    The band spans the result's outer quantiles if it has two, and otherwise 1.96 standard
    deviations.

    Args:
        result: Any result with a `mean` and a `variance`, or a forecast.
        observations: Data to show as points; of several columns, the same `component`.
        component: Its position, or its name as in `to_dataframe`, less the prefix. The default is
            0.
        of_observations: Whether to show a forecast of the observations rather than of the state.
            The default is False.
        label: A name for the legend, or None.
        ax: Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `component` names nothing.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> flows = jsmc.datasets.nile()
        >>> axes = jsmc.plotting.band(jsmc.kalman_filter(model, 38.0, flows), flows)
    """
    if isinstance(result, dict):
        raise TypeError("result is that of a whole panel. Pass one series', as result[name].")
    ax, summaries = _axes(ax), result
    if isinstance(result, ForecastResult | PredictiveCheck):
        is_state = isinstance(result, ForecastResult) and not of_observations
        summaries = result.states if is_state else result.observations  # type: ignore[union-attr]
    mean = _component(summaries.mean, component)
    levels = getattr(result, "quantile_levels", None) or ()
    if len(levels) > 1:
        low, high = _component(summaries.quantiles, component, 2).T[
            [np.argmin(levels), np.argmax(levels)]
        ]
    else:
        spread = _NORMAL_QUANTILE * np.sqrt(_component(summaries.variance, component))
        low, high = mean - spread, mean + spread
    is_ahead = isinstance(result, ForecastResult)
    times = _times_ahead(result, len(mean)) if is_ahead else _times(result.index, len(mean))
    (line,) = ax.plot(times, mean, label=label, linewidth=1.3)
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if observations is not None:
        name = (
            component
            if isinstance(component, str)
            else list(columns(summaries.mean, ""))[component]
        )
        ax.plot(*_points(observations, component, name), ".", color="0.25", markersize=3)
    if label is not None:
        ax.legend(frameon=False)
    return ax


@entry_point
def components(result: Any, observations: PyTree = None, *, ax: Any = None) -> Any:
    """A panel for the fitted mean, one for each component in its 95% band, and the residuals.

    Args:
        result: From `jsmc.components.decompose`.
        observations: Data to show as points in the first panel.
        ax: A sequence of axes, one for each panel.

    Returns:
        The axes.
    """
    if not isinstance(result, Decomposition):
        raise TypeError("result must come from jsmc.components.decompose. Draw any other by band.")
    names = [name for name in result.names if name != "intercept"]
    layout = {"nrows": len(names) + 1, "sharex": True, "figsize": (8, 2 + 1.4 * len(names))}
    axes = np.ravel(_axes(ax, **layout))
    for panel, name in zip(axes, names, strict=False):
        band(result, observations if name == "fitted" else None, component=name, ax=panel)
        panel.set(ylabel=name.replace("_coefficient.", " on\n"))
    axes[-1].axhspan(-_NORMAL_QUANTILE, _NORMAL_QUANTILE, color="0.92", linewidth=0)
    times = _times(result.index, len(result.residuals))
    axes[-1].plot(times, result.residuals, ".", color="0.25", markersize=3)
    axes[-1].set(ylabel="residual")
    return axes


@entry_point
def ess(result: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Plot a filter's effective sample size, with a mark before each resampling.

    Args:
        result: A particle filter's result.
        label: A name for the legend, or None.
        ax: Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, sizes = _axes(ax), np.asarray(result.ess)
    times = _times(result.index, len(sizes))
    before = np.flatnonzero(np.asarray(getattr(result, "resampled", [False]))[1:])
    ax.plot(
        times, sizes, linewidth=1, label=label, marker="v", markersize=3, markevery=before.tolist()
    )
    ax.set(ylabel="effective sample size")
    ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * np.nanmax(sizes)))
    if label is not None:
        ax.legend(frameon=False)
    return ax


@entry_point
def increments(result: Any, *, baseline: Any = None, ax: Any = None) -> Any:
    """Plot each observation's log predictive density. A dip marks a surprise.

    Args:
        result: A filter's result.
        baseline: The result of `jsmc.baseline` or of another filter. The plot then shows the lead
            over that.
        ax: Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, values = _axes(ax), np.asarray(result.log_likelihood_increments)
    if baseline is not None:
        others = np.asarray(baseline.log_likelihood_increments)
        if others.shape != values.shape:
            raise ValueError(f"baseline has {len(others)} rows, but result has {len(values)}.")
        values = values - others
        ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(_times(result.index, len(values)), values, linewidth=1)
    ax.set(ylabel="log-likelihood " + ("increment" if baseline is None else "over the baseline"))
    return ax


@entry_point
def track(
    result: Any,
    observations: Any = None,
    *,
    components: tuple[int | str, int | str] = (0, 1),
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the mean path of a target in the plane.

    Args:
        result: Any result with a `mean`.
        observations: An array whose columns are pairs (x, y), to show as points, or None.
        components: The two components of the state to draw, each by its position or its name.
        label: A name for the legend, or None.
        ax: Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = _axes(ax, figsize=(5.5, 4.5))
    ax.plot(*(_component(result.mean, component) for component in components), label=label)
    if observations is not None:
        points = np.asarray(reading.read_series(observations, "observations").values, float)
        ax.plot(points[:, 0::2], points[:, 1::2], ".", markersize=3, alpha=0.6)
    ax.set(xlabel="x", ylabel="y")
    ax.set_aspect("equal", adjustable="datalim")
    if label is not None:
        ax.legend(frameon=False)
    return ax


@entry_point
def trace(result: Any, *, ax: Any = None) -> Any:
    """Plot a fit's iterates or a sampler's chains: the log-likelihood, then up to 8 parameters.

    Args:
        result: A `FitResult` or a `ChainResult`.
        ax: A sequence of axes, of which as many are used as there are. By default a new figure is
            made.

    Returns:
        An array of axes.
    """
    if hasattr(result, "trace"):
        panels = {"log-likelihood": result.trace.log_likelihood, **columns(result.trace.params, "")}
    else:
        panels = {"log-likelihood": result.log_likelihood, **columns(result.samples, "", 2)}
    count = min(len(panels), 9)
    axes = np.ravel(_axes(ax, nrows=count, sharex=True, figsize=(8, 0.6 + 1.3 * count)))
    for panel, (name, values) in zip(axes, panels.items(), strict=False):
        panel.plot(np.asarray(values).T, linewidth=0.9)
        panel.set(ylabel=name)
    axes[-1].set(xlabel="step")
    return axes


@entry_point
def profile(result: Any, *, ax: Any = None) -> Any:
    """Plot a profile likelihood with its confidence interval, or a slice.

    Args:
        result: The result of `profile_likelihood` or `likelihood_slice`.
        ax: Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = _axes(ax, figsize=(5.5, 3.5))
    ax.errorbar(
        result.values, result.log_likelihood, result.log_likelihood_error, fmt=".", color="0.25"
    )
    if not hasattr(result, "interval"):
        ax.set(xlabel=result.name, ylabel="log-likelihood")
        return ax
    (line,) = ax.plot(result.grid, result.smoothed)
    ends = np.where(np.isnan(result.interval), result.grid[[0, -1]], result.interval)
    ax.axvspan(
        *ends, color=line.get_color(), alpha=0.15, linewidth=0, label=f"{result.level:.0%} interval"
    )
    ax.set(xlabel=result.name, ylabel="profile log-likelihood")
    ax.legend(frameon=False)
    return ax


@entry_point
def pairs(result: Any, *, names: Sequence[str] | None = None, within: float = 20.0) -> Any:
    """Plot the starts and the ends of a global search, for each pair of parameters.

    Args:
        result: The result of `global_search`.
        names: The parameters to show; by default the first 6.
        within: Ends further than this below the best log-likelihood are left out. The default is
            20.0.

    Returns:
        A square array of axes.
    """
    best = result.best
    names = best.names[:6] if names is None else names
    if absent := [name for name in names if name not in best.names]:
        raise ValueError(f"names has {absent[0]!r}, but the parameters are {best.names}.")
    lowest, label = best.log_likelihood - within, "log-likelihood"
    ends = [
        estimates(fit, fit.params) | {label: fit.log_likelihood}
        for fit in result.fits
        if fit is not None and fit.log_likelihood >= lowest
    ]
    starts = [estimates(best, start) | {label: np.nan} for start in result.starts]
    count, rows = len(names), [*names[1:], label]
    layout = {"sharex": "col", "sharey": "row", "squeeze": False, "figsize": (1 + 1.7 * count,) * 2}
    axes = _axes(None, nrows=count, ncols=count, **layout)
    for (row, column), ax in np.ndenumerate(axes):
        ax.set_visible(column <= row)
        for points, color in ((starts, "0.75"), (ends, "C0")):
            ax.plot(
                *([x[name] for x in points] for name in (names[column], rows[row])),
                ".",
                color=color,
            )
        ax.set(xlabel=names[column] * (row == count - 1), ylabel=rows[row] * (column == 0))
        for name, set_scale in ((names[column], ax.set_xscale), (rows[row], ax.set_yscale)):
            values = np.array([x[name] for x in starts + ends], float)
            set_scale("log" if 0 < 30 * values.min() < values.max() else "linear")
    axes[0, 0].figure.legend(axes[0, 0].lines, ["starts", "ends"], frameon=False)
    return axes


@entry_point
def posterior(
    result: Any, prior: Any, *, names: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Plot each parameter's posterior over its prior, as histograms of draws.

    Args:
        result: A result with `samples`, such as that of `sample_posterior`.
        prior: A distribution over the parameters, or a pytree of distributions.
        names: The components to show, by their names in the printed result. The default is the
            first 24.
        ax: A sequence of axes, of which as many are used as there are. By default a new figure is
            made.

    Returns:
        An array of axes.
    """
    law = as_prior(prior)
    draws = columns(unrolled_draws(result.samples, law.angles()), "", 2)
    before = columns(jax.vmap(law.sample)(jax.random.split(jax.random.key(0), 50_000)), "")
    if list(before) != list(draws):
        raise ValueError(f"prior has the components {list(before)}, but result has {list(draws)}.")
    if getattr(result, "series", None):
        draws, before = result._labelled(draws), result._labelled(before)
    if names is None:
        names = [name for name in draws if np.ptp(before[name])][:24]
    names = [names] if isinstance(names, str) else names
    if not names or not set(names) <= set(draws):
        raise ValueError(f"names must choose among {list(draws)}, but is {names}.")
    draws = {name: draws[name] for name in names}
    height, width = -(-len(draws) // 3), min(len(draws), 3)
    axes = np.ravel(_axes(ax, nrows=height, ncols=width, figsize=(2.8 * width, 2.2 * height)))
    mask = component_mask(law.angles(), law.template())
    angles = [] if mask is None else np.array(list(before))[mask]
    for panel, (name, values) in zip(axes, draws.items(), strict=False):
        if name in angles:  # the prior's draws are cut where the posterior's are
            before[name] = np.asarray(before[name] - whole_turns(before[name] - values.mean()))
        low, high = np.quantile(values, [0.005, 0.995])
        margin, both = 0.3 * (high - low), np.append(values, before[name])
        reach = max(low - margin, np.nanmin(both)), min(high + margin, np.nanmax(both))
        edges = np.histogram_bin_edges(values, 60, reach)
        for sample, label, color in ((before[name], "prior", "0.6"), (values, "posterior", "C0")):
            density = np.histogram(sample, edges)[0] / sample.size / np.diff(edges)
            panel.stairs(density, edges, fill=True, alpha=0.6, color=color, label=label)
        panel.set(xlabel=name, yticks=[])
        panel.locator_params(axis="x", nbins=4)
    for panel in axes[len(draws) :] if ax is None else ():
        panel.set_visible(False)
    axes[0].legend(frameon=False)
    return axes


@entry_point
def simulations(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    inputs: PyTree = None,
    num_simulations: int = 30,
    component: int | str = 0,
    ax: Any = None,
) -> Any:
    """Plot series that are drawn from the model, in grey, under the data.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        num_simulations: The number of series to draw. The default is 30.
        component: Which component to draw: its position, or its name as in `to_dataframe`, less the
            prefix. The default is 0.
        ax: Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    count = checks.positive_integer(num_simulations, "num_simulations")
    data, inputs = convert.as_series(observations, inputs)
    drawn = jax.vmap(
        lambda key: simulate(key, model, params, num_steps=num_rows(data), inputs=inputs)[1]
    )(jax.random.split(random.as_key(key), count))
    name = component if isinstance(component, str) else list(columns(drawn, "", 2))[component]
    ax, (times, values) = _axes(ax), _points(observations, component, name)
    ax.plot(times, _component(drawn, component, 2).T, color="0.6", alpha=0.5, linewidth=0.7)
    ax.plot(times, values, color="C3", linewidth=1.6, label="data")
    ax.legend(frameon=False)
    return ax


@entry_point
def genealogy(result: Any, *, component: int | str = 0, ax: Any = None) -> Any:
    """Plot the lines of descent of up to 200 final particles, over a sample of all the particles.

    Args:
        result: The result of a filter that ran with ``history=True``.
        component: Which component to draw: its position, or its name as in `to_dataframe`, less the
            prefix. The default is 0.
        ax: Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `result` has no history.
    """
    if getattr(result, "history", None) is None:
        raise ValueError("result has no history. Run the filter with history=True.")
    ax, values = _axes(ax), _component(result.history.particles, component, 2)
    times = _times(getattr(result, "index", None), len(values))
    rows = np.unique(np.linspace(0, values.shape[1] - 1, 200).astype(int))
    ax.plot(times, values[:, rows], ".", color="0.75", markersize=1.5)
    lines = np.empty((len(values), len(rows)))
    for step, ancestors in reversed(list(enumerate(np.asarray(result.history.ancestors)))):
        lines[step], rows = values[step, rows], ancestors[rows]
    ax.plot(times, lines, color="C0", linewidth=0.6)
    ax.set(ylabel="state")
    return ax
