"""Gaussian filters and smoothers, on the same models as the particle methods."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jsmc._data import convert, results
from jsmc._data.memory import index_so_far, labelled, like_earlier
from jsmc._fast.programs import program
from jsmc._util import checks
from jsmc._util.angles import capped_variances, component_mask, wrapped_where
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, any_nan, flatten, is_float, is_traced, row, size, unflattener
from jsmc.gaussian import (
    algebra,
    covariance,
    missing,
    rounding,
    scalar,
    sigma_points,
    smoother,
    square_root,
)
from jsmc.gaussian.algebra import LawOf, Linearization, Scores
from jsmc.gaussian.results import KalmanResult, KalmanState
from jsmc.model import (
    StateSpaceModel,
    check_model,
    conform_observations,
    initial_law,
    needed_by,
    observation_angles,
    observation_law,
    state_angles,
    state_template,
    transition_law,
)
from jsmc.smc.weights import add_compensated, first_true


def _require_linear(model: StateSpaceModel, params: PyTree, template: PyTree, u: PyTree) -> None:
    unflatten, origin = unflattener(template), jnp.zeros(size(template))
    laws = {
        "initial": lambda _: initial_law(model, params, u),
        "transition": lambda x: transition_law(model, params, unflatten(x), u),
        "observation": lambda x: observation_law(model, params, unflatten(x), u),
    }
    for name, law_of in laws.items():
        if reason := algebra.why_not_linear(law_of, origin):
            raise ValueError(
                f"The Kalman filter is not exact for model.{name}: {reason}. Use "
                "extended_kalman_filter, unscented_kalman_filter or particle_filter; in a fit, "
                "leave likelihood unset."
            )


def _check_resumable(state: KalmanState, dimension: int, width: int) -> None:
    side, num_columns = state.belief["factor"].shape[-2:]
    if (side, num_columns) != (dimension, dimension + 2 * width):
        raise ValueError(
            f"The filter so far had {side} components in its state and {(num_columns - side) // 2} "
            f"in each observation, but now has {dimension} and {width}. Go on with the same model."
        )


def _standardized(scores: Scores, values: jax.Array) -> jax.Array:
    is_defined = (scores.variance > 0) & jnp.isfinite(scores.variance) & ~jnp.isnan(values)
    scales = jnp.sqrt(jnp.where(is_defined, scores.variance, 1))
    return jnp.where(is_defined, scores.innovation / scales, jnp.nan)


@functools.partial(program, static_argnames=("unscented", "exact", "smooth", "form"))
def _kalman(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    earlier: KalmanState | None = None,
    *,
    unscented: bool,
    exact: bool,
    smooth: bool,
    form: Any,
) -> tuple[KalmanResult, jax.Array | None]:
    """The result in one form of the filter, and whether it will do if that can be in doubt."""
    first_input = row(inputs, 0)
    template = state_template(model, params, first_input)
    if not all(map(is_float, jax.tree.leaves(template))):
        raise ValueError("Kalman filters need a state of floats. Use particle_filter.")
    observations = conform_observations(model, params, template, observations, first_input)
    if exact:
        _require_linear(model, params, template, first_input)
    unflatten, dimension = unflattener(template), size(template)
    width = size(row(observations, 0))
    stand_ins = missing.stand_ins(inputs) if width > 1 else None
    if form is covariance and dimension == width == 1:
        form = scalar
    where = model, params, template, first_input
    state_mask, view_mask = None, None
    if not exact:
        state_mask = component_mask(state_angles(*where), template)
        view_mask = component_mask(observation_angles(*where), row(observations, 0))

    def expand(law_of: LawOf, belief: Any) -> Linearization:
        if unscented:
            return sigma_points.unscented_at_any_rank(law_of, belief.moments())
        return algebra.taylor(law_of, belief.mean)

    def move(belief: Any, u: PyTree) -> Linearization:
        with needed_by("A Kalman filter", "model.transition"):
            return expand(lambda x: transition_law(model, params, unflatten(x), u), belief)

    def view(belief: Any, y: jax.Array, u: PyTree) -> Linearization:
        def given(u: PyTree) -> Linearization:
            with needed_by("A Kalman filter", "model.observation"):
                return expand(lambda x: observation_law(model, params, unflatten(x), u), belief)

        linear = missing.observed_part(given, y, u, stand_ins, dimension)
        return algebra.facing(linear, view_mask, y)

    def advance(carry: Any, entry: Any) -> tuple[Any, Any]:
        (belief, log_likelihood), (step, y, u) = carry, entry
        stay = Linearization(belief.mean, jnp.eye(dimension), jnp.zeros((dimension, dimension)))
        transition = lax.cond(step == 0, lambda: stay, lambda: move(belief, u))
        predicted, prediction = form.predict(belief, transition)
        observation = view(predicted, y, u)
        belief, scores, updates = form.condition(predicted, observation, missing.as_zero(y, y))
        increment = missing.as_zero(y, scores.log_density).sum()
        increment = jnp.where(any_nan(belief) & (increment > -jnp.inf), jnp.nan, increment)
        sizes = rounding.Sizes(
            predicted.mean, predicted.scales(), transition.noise, observation, scores
        )
        history = (prediction, updates) if smooth else None
        return (belief, add_compensated(log_likelihood, increment)), (
            belief,
            increment,
            sizes,
            history,
        )

    if earlier is None:
        with needed_by("A Kalman filter", "model.initial"):
            law = initial_law(model, params, first_input)
            moments = sigma_points.moments_of(law) if unscented else algebra.moments_of(law)
        start, first_step = (form.start(moments, width), jnp.zeros(2)), jnp.int32(0)
    else:
        _check_resumable(earlier, dimension, width)
        start = square_root.Belief(**earlier.belief), earlier.log_likelihood_parts
        first_step = earlier.num_steps
    values = jax.vmap(flatten)(observations).astype(float)
    (last, log_likelihood), (beliefs, increments, sizes, history) = lax.scan(
        advance, start, (first_step + jnp.arange(len(values)), values, inputs)
    )
    flags = increments == -jnp.inf, jnp.isnan(increments), rounding.is_imprecise(sizes, values)
    failures = jax.vmap(first_true)(jnp.stack(flags))
    failures = jnp.where(failures < 0, -1, first_step + failures)
    if earlier is not None:
        failures = jnp.where(earlier.failures < 0, failures, earlier.failures)
    if smooth:
        mean, spread = smoother.smooth(beliefs, *history)
    else:
        mean, spread = jax.vmap(lambda belief: belief.moments())(beliefs)
    outcome = KalmanResult(
        log_likelihood=log_likelihood[0],
        log_likelihood_increments=increments,
        mean=unflatten(wrapped_where(state_mask, mean)),
        variance=unflatten(capped_variances(state_mask, jnp.diagonal(spread, axis1=1, axis2=2))),
        covariance=spread,
        impossible_step=failures[0],
        nan_step=failures[1],
        imprecise_step=failures[2],
        residuals=unflattener(row(observations, 0))(_standardized(sizes.scores, values)),
        state=KalmanState(
            belief=form.factored(last, width)._asdict(),
            log_likelihood_parts=log_likelihood,
            num_steps=first_step + len(values),
            failures=failures,
            is_unscented=unscented,
        ),
    )
    if form is not covariance:
        return outcome, None
    is_sound = rounding.suits_covariance_form(last.loss, sizes)
    # The NaN of a failed trial would otherwise stop a run under jax_debug_nans.
    return jax.tree.map(
        lambda leaf: jnp.where(is_sound, leaf, jnp.zeros_like(leaf)), outcome
    ), is_sound


@custom_vmap
def _throughout(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether it holds for the whole batch, so that one branch runs."""
    return flag


@_throughout.def_vmap
def _throughout_batch(size: int, is_batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _throughout(flags.all()), False


@jax.custom_jvp
def _rerun_for_derivatives(known: jax.Array, rerun: jax.Array) -> jax.Array:
    """Either of two equal values. XLA drops the work on the second unless it is differentiated."""
    return jnp.where(True, known, rerun)


_rerun_for_derivatives.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def in_a_sound_form(
    model: StateSpaceModel, *arrays: PyTree, smooth: bool, **options: bool
) -> KalmanResult:
    """The result in covariance form if that loses next to nothing, else in square-root form."""
    run = functools.partial(_kalman, model, smooth=smooth, **options)

    def in_form(form: Any) -> Callable[[], KalmanResult]:
        return lambda: run(*arrays, form=form)[0]

    if smooth or any(isinstance(array, KalmanState) for array in arrays):
        return in_form(square_root)()
    # A trial that fails must not reach the derivatives.
    has_tracers = is_traced(arrays)
    trial, is_sound = run(*(lax.stop_gradient(arrays) if has_tracers else arrays), form=covariance)
    if is_traced(is_sound):
        return lax.cond(
            _throughout(is_sound),
            lambda: jax.tree.map(_rerun_for_derivatives, trial, in_form(covariance)()),
            in_form(square_root),
        )
    if is_sound is not None and not is_sound:
        return in_form(square_root)()
    return in_form(covariance)() if has_tracers else trial


def _warn(outcome: KalmanResult, observations: PyTree, unscented: bool) -> None:
    steps: Any = outcome.imprecise_step, outcome.impossible_step, outcome.nan_step
    if is_traced(steps):
        return
    imprecise, impossible, nan = map(int, steps)
    if imprecise >= 0 and not any(0 <= failure < imprecise for failure in (impossible, nan)):
        rounding.warn(imprecise, outcome.log_likelihood.dtype, observations)
    else:
        diffuse = " The unscented filter cannot take an infinite variance through a nonlinear law."
        checks.warn_of_failure(impossible, nan, diffuse if unscented and nan >= 0 else "")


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
    check_model(model)
    earlier = getattr(resume, "state", resume)
    if resume is not None and not isinstance(earlier, KalmanState):
        raise TypeError(
            f"resume must be a Kalman filter's result or its .state, but is a "
            f"{type(resume).__name__}. If it is a result that has no state, filter its data again."
        )
    series = like_earlier(earlier, convert.as_series(observations, inputs, index_so_far(earlier)))
    params = convert.as_params(params)
    outcome = in_a_sound_form(
        model, params, *series, earlier, unscented=unscented, exact=exact, smooth=smooth
    )
    _warn(outcome, observations, unscented)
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
    return _run(model, params, observations, inputs, exact=True, smooth=True)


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
