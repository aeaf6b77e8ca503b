"""The loop of every Kalman filter and smoother, and the choice of its form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jsmc._fast.programs import is_outermost, program, small_program
from jsmc._tracing.linearity import depends_on_argument
from jsmc._util.angles import capped_variances, component_mask, wrapped_where
from jsmc._util.checks import UnsuitableError
from jsmc._util.trees import PyTree, any_nan, flatten, is_float, is_traced, row, size, unflattener
from jsmc.distributions.base import UnsupportedError
from jsmc.gaussian import (
    algebra,
    covariance,
    diffuse,
    missing,
    rounding,
    scalar,
    sigma_points,
    smoother,
    square_root,
)
from jsmc.gaussian.algebra import Gaussian, Linearization, Scores
from jsmc.gaussian.results import KalmanResult, KalmanState, check_resumable, restored, stored
from jsmc.model import (
    StateSpaceModel,
    conform_observations,
    initial_law,
    needed_by,
    observation_angles,
    observation_law,
    state_angles,
    state_template,
    transition_law,
)
from jsmc.past import past_after
from jsmc.preparation import prepared, with_zero_if_failed
from jsmc.smc.weights import add_compensated, first_true


def _has_moments(law_of: Callable[[jax.Array], Any], origin: jax.Array) -> bool:
    try:
        jax.eval_shape(lambda x: algebra.moments_of(law_of(x)), origin)
    except UnsupportedError:
        return False
    return True


def _require_linear(model: StateSpaceModel, params: PyTree, template: PyTree, u: PyTree) -> None:
    unflatten, origin = unflattener(template), jnp.zeros(size(template))
    laws = {
        "initial": lambda _: initial_law(model, params, u),
        "transition": lambda x: transition_law(model, params, unflatten(x), u),
        "observation": lambda x: observation_law(model, params, unflatten(x), u),
    }
    for name, law_of in laws.items():
        if reason := algebra.why_not_linear(law_of, origin):
            others = "extended_kalman_filter, unscented_kalman_filter or " * all(
                _has_moments(each, origin) for each in laws.values()
            )
            raise UnsuitableError(
                f"The Kalman filter is not exact for model.{name}: {reason}. Use "
                f"{others}particle_filter; in a fit, leave likelihood unset."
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
) -> tuple[KalmanResult, Any]:
    """The result in one form of the filter.

    Beside it is whether the covariance form will do, or from the smoother each state's law.
    """
    first_input = row(inputs, 0)
    template = state_template(model, params, first_input)
    if not all(map(is_float, jax.tree.leaves(template))):
        raise UnsuitableError("Kalman filters need a state of floats. Use particle_filter.")
    observations = conform_observations(model, params, template, observations, first_input)
    if exact:
        _require_linear(model, params, template, first_input)
    unflatten, dimension = unflattener(template), size(template)
    width = size(row(observations, 0))
    stand_ins = missing.stand_ins(inputs) if width > 1 else None
    if form is covariance and dimension == width == 1:
        form = scalar
    where = model, params, template, first_input
    expand = functools.partial(sigma_points.expansion, is_unscented=unscented)
    state_mask, view_mask = None, None
    if not exact:
        state_mask = component_mask(state_angles(*where), template)
        view_mask = component_mask(observation_angles(*where), row(observations, 0))

    # These two are traced once, though a diffuse start also looks ahead by them.
    @jax.jit
    def move(about: Gaussian, u: PyTree) -> Linearization:
        with needed_by("A Kalman filter", "model.transition"):
            return expand(lambda x: transition_law(model, params, unflatten(x), u), about)

    @jax.jit
    def view(about: Gaussian, y: jax.Array, u: PyTree) -> Linearization:
        def given(u: PyTree) -> Linearization:
            with needed_by("A Kalman filter", "model.observation"):
                return expand(lambda x: observation_law(model, params, unflatten(x), u), about)

        linear = missing.observed_part(given, y, u, stand_ins, dimension)
        return algebra.facing(linear, view_mask, y)

    def expanded(function: Callable[..., Linearization], belief: Any, *args: Any) -> Linearization:
        if exact or not (unscented or form is diffuse):
            return function(Gaussian(belief.mean, jnp.zeros((dimension, dimension))), *args)
        about = belief.moments()
        linear = function(about, *args)
        return algebra.recentered(linear, belief.mean - about.mean) if form is diffuse else linear

    def advance(carry: Any, entry: Any) -> tuple[Any, Any]:
        (belief, log_likelihood), (step, y, u) = carry, entry
        stay = Linearization(belief.mean, jnp.eye(dimension), jnp.zeros((dimension, dimension)))
        transition = lax.cond(step == 0, lambda: stay, lambda: expanded(move, belief, u))
        predicted, prediction = form.predict(belief, transition)
        observation = expanded(view, predicted, y, u)
        belief, scores, updates = form.condition(predicted, observation, missing.as_zero(y, y))
        increment = missing.as_zero(y, scores.log_density).sum()
        increment = jnp.where(any_nan(belief) & (increment > -jnp.inf), jnp.nan, increment)
        sizes = rounding.Sizes(
            predicted.mean, predicted.scales(), transition.noise, observation, scores
        )
        history = prediction if smooth else None, updates if smooth or form is diffuse else None
        return (belief, add_compensated(log_likelihood, increment)), (
            belief,
            increment,
            sizes,
            history,
        )

    values = jax.vmap(flatten)(observations).astype(float)
    if earlier is None:
        with needed_by("A Kalman filter", "model.initial"):
            law = initial_law(model, params, first_input)
            moments = sigma_points.moments_of(law) if unscented else algebra.moments_of(law)
        start, so_far, first_step = form.start(moments, width), jnp.zeros(2), jnp.int32(0)
    else:
        check_resumable(earlier, dimension, width)
        start, so_far = restored(earlier.belief), earlier.log_likelihood_parts
        first_step = earlier.num_steps
        if form is not diffuse:
            # Under jit only the model tells the form, and this state may have come from another.
            mean = jnp.where(earlier.belief["is_diffuse"], jnp.nan, start.mean)
            start = start.given._replace(mean=mean)
    if form is diffuse:
        about = start.given.moments()
        views = jax.vmap(view, (None, 0, 0))(about, values, inputs)
        start = diffuse.cushioned(start, move(about, row(inputs, -1)), views, values)
    (last, running), (beliefs, increments, sizes, history) = lax.scan(
        advance, (start, so_far), (first_step + jnp.arange(len(values)), values, inputs)
    )
    flags = [increments == -jnp.inf, jnp.isnan(increments), rounding.is_imprecise(sizes, values)]
    log_likelihood, scores, is_in_doubt = running[0], sizes.scores, jnp.array(False)
    laws: Any
    if form is diffuse:
        laws, scores, total, is_in_doubt = diffuse.findings(
            start.information, beliefs, scores, values, *history
        )
        flags[2] |= history[1].is_lost.any(axis=1)
        whole = missing.as_zero(values, scores.log_density).sum(axis=1)
        increments = jnp.where(jnp.isfinite(increments), whole, increments)
        log_likelihood = jnp.where(jnp.isfinite(log_likelihood), so_far[0] + total, log_likelihood)
    else:
        laws = smoother.smooth(beliefs, *history) if smooth else beliefs
    failures = jax.vmap(first_true)(jnp.stack(flags))
    failures = jnp.where(failures < 0, -1, first_step + failures)
    if earlier is not None:
        failures = jnp.where(earlier.failures < 0, failures, earlier.failures)
    num_steps = first_step + len(values)
    mean, spread = jax.vmap(lambda law: law.moments())(laws)
    outcome = KalmanResult(
        log_likelihood=log_likelihood,
        log_likelihood_increments=increments,
        mean=unflatten(wrapped_where(state_mask, mean)),
        variance=unflatten(capped_variances(state_mask, jnp.diagonal(spread, axis1=1, axis2=2))),
        covariance=spread,
        impossible_step=failures[0],
        nan_step=failures[1],
        imprecise_step=jnp.where(is_in_doubt & (failures[2] < 0), num_steps - 1, failures[2]),
        residuals=unflattener(row(observations, 0))(_standardized(scores, values)),
        state=KalmanState(
            belief=stored(
                diffuse.of_proper(last) if form is square_root else form.factored(last, width)
            ),
            log_likelihood_parts=running,
            num_steps=num_steps,
            failures=failures,
            is_unscented=unscented,
            past=past_after(observations, inputs),
        ),
    )
    if form is not covariance:
        return outcome, laws if smooth else None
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


def _first_variances(arguments: PyTree) -> jax.Array:
    model, params, inputs = arguments
    try:
        return jnp.diagonal(initial_law(model, params, row(inputs, 0)).covariance())
    except UnsupportedError:  # the filter says so itself
        return jnp.zeros(())


@small_program
def _has_infinite_variance(arguments: PyTree) -> jax.Array:
    return (_first_variances(arguments) == jnp.inf).any()


def starts_diffuse(*arguments: PyTree) -> bool | None:
    """For the model, the parameters and the inputs; None if only their traced values can tell."""
    if is_outermost():
        return bool(_has_infinite_variance(arguments))

    def blank(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(0), leaf.shape)
        return np.full(leaf.shape, np.nan if is_float(leaf) else 0, leaf.dtype)

    arguments = _without_derivatives(arguments)
    # The model's functions may hold traced values of their own.
    if is_traced(jax.make_jaxpr(_has_infinite_variance)(arguments).consts):
        return None
    with jax.core.eval_context():
        if _has_infinite_variance(jax.tree.map(blank, arguments)):
            return True
    return (
        None if is_traced(arguments) and depends_on_argument(_first_variances, arguments) else False
    )


def _without_derivatives(tree: PyTree) -> PyTree:
    """What is not traced stays so."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def _square_root_form(is_diffuse: bool | None) -> Any:
    """`diffuse` serves any start, but takes longer."""
    return diffuse if is_diffuse is None or is_diffuse else square_root


def smoothed(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> tuple[KalmanResult, diffuse.Law | Gaussian]:
    """The exact smoother's result, and each state's law."""
    params = prepared(model, params)
    form = _square_root_form(starts_diffuse(model, params, inputs))
    arrays = params, observations, inputs
    outcome, laws = _kalman(model, *arrays, unscented=False, exact=True, smooth=True, form=form)
    return with_zero_if_failed(params, outcome), laws


def filtered(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    earlier: KalmanState | None = None,
    is_proper: bool = False,
    **options: bool,
) -> KalmanResult:
    """`is_proper` says that no traced value makes the start diffuse. If one does, it gives NaN."""
    params = prepared(model, params)
    outcome = _in_the_best_form(model, params, observations, inputs, earlier, is_proper, **options)
    return with_zero_if_failed(params, outcome)


def _in_the_best_form(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    earlier: KalmanState | None,
    is_proper: bool,
    **options: bool,
) -> KalmanResult:
    """The covariance form if that loses next to nothing, and else a square-root form."""
    run = functools.partial(_kalman, smooth=False, **options)
    arrays = model, params, observations, inputs

    def in_form(form: Any) -> Callable[[], KalmanResult]:
        return lambda: run(*arrays, earlier, form=form)[0]

    if earlier is not None and not is_traced(earlier):
        return in_form(_square_root_form(bool(earlier.belief["is_diffuse"])))()
    if earlier is not None:
        return in_form(_square_root_form(starts_diffuse(model, params, inputs)))()
    # A trial that fails must not reach the derivatives.
    trial, is_sound = run(*_without_derivatives(arrays), None, form=covariance)
    if is_sound is None or (not is_traced(is_sound) and is_sound):
        return in_form(covariance)() if is_traced(arrays) else trial  # type: ignore[no-any-return]
    is_diffuse = starts_diffuse(model, params, inputs)
    if is_diffuse is None and is_proper:
        is_diffuse = False
    if is_diffuse or not is_traced(is_sound):
        return in_form(_square_root_form(is_diffuse))()
    return lax.cond(  # type: ignore[no-any-return]
        _throughout(is_sound),
        lambda: jax.tree.map(_rerun_for_derivatives, trial, in_form(covariance)()),
        in_form(_square_root_form(is_diffuse)),
    )
