"""Gaussian filters and smoothers, on the same models as the particle methods."""

from collections.abc import Callable
from typing import Any

from jsmc._data import convert, results
from jsmc._data.memory import labelled
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, is_traced
from jsmc.gaussian import recursion, rounding
from jsmc.gaussian.results import KalmanResult, KalmanState
from jsmc.model import StateSpaceModel, check_model, shared
from jsmc.past import series_for
from jsmc.preparation import failed_preparation


def warn_of_failures(
    outcome: KalmanResult, observations: PyTree, unscented: bool, cause: Callable[[], str] = str
) -> None:
    steps: Any = outcome.imprecise_step, outcome.impossible_step, outcome.nan_step
    if is_traced(steps):
        return
    imprecise, impossible, nan = map(int, steps)
    if imprecise >= 0 and not any(0 <= failure < imprecise for failure in (impossible, nan)):
        assert outcome.state is not None
        if outcome.state.failures[2] < 0:  # later rows may settle this, so the state forgets it
            rounding.warn_of_rank(outcome.log_likelihood.dtype)
        else:
            rounding.warn(imprecise, outcome.log_likelihood.dtype, observations)
    else:
        diffuse = " The unscented filter cannot take an infinite variance through a nonlinear law."
        checks.warn_of_failure(impossible, nan, diffuse if unscented and nan >= 0 else "", cause)


def _run(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    resume: Any = None,
    unscented: bool = False,
    exact: bool = False,
    smooth: bool = False,
) -> KalmanResult:
    check_model(model := shared(model))
    earlier = getattr(resume, "state", resume)
    if resume is not None and not isinstance(earlier, KalmanState):
        raise TypeError(
            f"resume must be a Kalman filter's result or its .state, but is a "
            f"{type(resume).__name__}. If it is a result that has no state, filter its data again."
        )
    params = convert.as_params(params)
    series = series_for(model, params, observations, inputs, earlier)
    if smooth:
        outcome, _ = recursion.smoothed(model, params, *series)
    else:
        outcome = recursion.filtered(
            model, params, series[0], series[1], earlier, unscented=unscented, exact=exact
        )
    warn_of_failures(outcome, observations, unscented, lambda: failed_preparation(model, params))
    return labelled(outcome, series, results.index_of(observations), earlier)  # type: ignore[no-any-return]


@entry_point
def kalman_filter(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    inputs: PyTree = None,
    resume: KalmanResult | KalmanState | None = None,
) -> KalmanResult:
    """The exact filter of a linear-Gaussian model (Kalman 1960); other models are refused.

    The matrices are read off the model's functions, so they vary in time through `inputs`. An
    infinite variance in the initial law gives that component an exact diffuse start, under which
    the likelihood is integrated over it with a density of one.

    Args:
        model: A `StateSpaceModel` whose state is made of floats.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        resume: An earlier result, or its `.state`, to go on from. `observations` then holds only
            the new rows, and the log-likelihood is that of all so far.

    Returns:
        A `KalmanResult` with each state's law given the observations up to its step.

    Raises:
        ValueError: If the model is not linear and Gaussian.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> flows = jsmc.datasets.nile()
        >>> filtered = jsmc.kalman_filter(model, 38.0, flows)
        >>> print(f"{filtered.log_likelihood:.1f} {filtered.mean[-1]:.0f}")
        -639.2 799
    """
    return _run(model, params, observations, inputs, resume, exact=True)


@entry_point
def kalman_smoother(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> KalmanResult:
    """The exact law of each state given all the observations, in a linear-Gaussian model.

    Args:
        model: A `StateSpaceModel` whose state is made of floats.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A `KalmanResult` with each state's law given the whole series.

    Raises:
        ValueError: If the model is not linear and Gaussian.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> flows = jsmc.datasets.nile()
        >>> print(f"{jsmc.kalman_smoother(model, 38.0, flows).mean[0]:.0f}")
        1112
    """
    return _run(model, params, observations, inputs, smooth=True)


@entry_point
def extended_kalman_filter(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    inputs: PyTree = None,
    resume: KalmanResult | KalmanState | None = None,
) -> KalmanResult:
    """An approximate filter that expands each law to first order about the current mean.

    Args:
        model: A `StateSpaceModel` whose state is made of floats.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        resume: An earlier result, or its `.state`, to go on from. `observations` then holds only
            the new rows, and the log-likelihood is that of all so far.

    Returns:
        A `KalmanResult` with each state's law given the observations up to its step.

    Raises:
        TypeError: If one of the model's laws has no mean or no covariance.
    """
    return _run(model, params, observations, inputs, resume)


@entry_point
def unscented_kalman_filter(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    inputs: PyTree = None,
    resume: KalmanResult | KalmanState | None = None,
) -> KalmanResult:
    """An approximate filter by the unscented transform (Julier and Uhlmann 1997).

    Args:
        model: A `StateSpaceModel` whose state is made of floats.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        resume: An earlier result, or its `.state`, to go on from. `observations` then holds only
            the new rows, and the log-likelihood is that of all so far.

    Returns:
        A `KalmanResult` with each state's law given the observations up to its step.

    Raises:
        TypeError: If one of the model's laws has no mean or no covariance.
    """
    return _run(model, params, observations, inputs, resume, unscented=True)
