"""Gaussian filters and smoothers, on the same models as the particle methods."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._util import checks, convert, results
from jsmc._util.options import entry_point
from jsmc._util.results import result, untraced
from jsmc._util.trees import PyTree, any_nan, flatten, is_float, is_traced, row, size, unflattener
from jsmc.gaussian import algebra, missing, rounding, scalar, sigma_points, smoother, square_root
from jsmc.gaussian.algebra import LawOf, Linearization
from jsmc.model import (
    StateSpaceModel,
    check_model,
    conform_observations,
    initial_law,
    needed_by,
    observation_law,
    state_template,
    transition_law,
)
from jsmc.smc.weights import add_compensated, first_true


@result
class KalmanResult:
    """Gaussian beliefs about each state, filtered or smoothed.

    Attributes:
        log_likelihood: The log-density of all that was observed.
        log_likelihood_increments: That of each row given the earlier ones.
        mean: Shaped like the state, with time first.
        variance: Likewise. It is infinite while a component is still diffuse.
        covariance: ``(T, d, d)``, over the state's leaves flattened in order.
        impossible_step: The first step whose observation has density zero, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        imprecise_step: The first step at which rounding errors are not small beside the
            prediction's standard deviation, or -1.
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    mean: PyTree
    variance: PyTree
    covariance: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    imprecise_step: jax.Array | None = None
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        return results.dataframe(
            self.index,
            self.log_likelihood_increments.shape[-1],
            log_likelihood_increment=self.log_likelihood_increments,
            mean=self.mean,
            variance=self.variance,
        )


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
                "extended_kalman_filter, unscented_kalman_filter or particle_filter."
            )


@functools.partial(jax.jit, static_argnames=("unscented", "exact", "smooth"))
def _kalman(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    unscented: bool,
    exact: bool,
    smooth: bool,
) -> KalmanResult:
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
    form: Any = scalar if dimension == width == 1 and not smooth else square_root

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

        return missing.observed_part(given, y, u, stand_ins, dimension)

    def advance(carry: Any, entry: Any) -> tuple[Any, Any]:
        (belief, log_likelihood), (step, y, u) = carry, entry
        stay = Linearization(belief.mean, jnp.eye(dimension), jnp.zeros((dimension, dimension)))
        transition = lax.cond(step == 0, lambda: stay, lambda: move(belief, u))
        predicted, prediction = form.predict(belief, transition)
        observation = view(predicted, y, u)
        belief, scores, updates = form.condition(
            predicted, observation, jnp.where(jnp.isnan(y), 0, y)
        )
        increment = jnp.where(jnp.isnan(y), 0, scores.log_density).sum()
        increment = jnp.where(any_nan(belief), jnp.nan, increment)
        sizes = rounding.Sizes(
            predicted.mean, predicted.scales(), transition.noise, observation.slope, scores
        )
        history = (prediction, updates) if smooth else None
        return (belief, add_compensated(log_likelihood, increment)), (
            belief,
            increment,
            sizes,
            history,
        )

    with needed_by("A Kalman filter", "model.initial"):
        start = initial_law(model, params, first_input)
        moments = sigma_points.moments_of(start) if unscented else algebra.moments_of(start)
    values = jax.vmap(flatten)(observations).astype(float)
    (_, log_likelihood), (beliefs, increments, sizes, history) = lax.scan(
        advance,
        (form.start(moments, width), jnp.zeros(2)),
        (jnp.arange(len(values)), values, inputs),
    )
    if smooth:
        mean, covariance = smoother.smooth(beliefs, *history)
    else:
        mean, covariance = jax.vmap(lambda belief: belief.moments())(beliefs)
    return KalmanResult(
        log_likelihood=log_likelihood[0],
        log_likelihood_increments=increments,
        mean=unflatten(mean),
        variance=unflatten(jnp.diagonal(covariance, axis1=1, axis2=2)),
        covariance=covariance,
        impossible_step=first_true(increments == -jnp.inf),
        nan_step=first_true(jnp.isnan(increments)),
        imprecise_step=first_true(rounding.is_imprecise(sizes, values)),
    )


def _warn(outcome: KalmanResult, unscented: bool) -> None:
    steps: Any = outcome.imprecise_step, outcome.impossible_step, outcome.nan_step
    if is_traced(steps):
        return
    imprecise, impossible, nan = map(int, steps)
    if imprecise >= 0 and not any(0 <= failure < imprecise for failure in (impossible, nan)):
        checks.warn(rounding.complaint(imprecise, outcome.log_likelihood.dtype))
    else:
        diffuse = " The unscented filter cannot take an infinite variance through a nonlinear law."
        checks.warn_of_failure(impossible, nan, diffuse if unscented and nan >= 0 else "")


def _run(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    unscented: bool = False,
    exact: bool = False,
    smooth: bool = False,
) -> KalmanResult:
    check_model(model)
    series = convert.as_series(observations, inputs)
    outcome = _kalman(model, convert.as_params(params), *series, unscented, exact, smooth)
    _warn(outcome, unscented)
    return results.with_index(outcome, observations)


@entry_point
def kalman_filter(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> KalmanResult:
    """The exact filter of a linear-Gaussian model (Kalman 1960); other models are refused.

    The matrices are read off the model's functions, so they vary in time through `inputs`.
    """
    return _run(model, params, observations, inputs, exact=True)


@entry_point
def kalman_smoother(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> KalmanResult:
    """As `kalman_filter`, but each state's law is given all the observations."""
    return _run(model, params, observations, inputs, exact=True, smooth=True)


@entry_point
def extended_kalman_filter(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> KalmanResult:
    """An approximate filter that expands each law to first order about the current mean."""
    return _run(model, params, observations, inputs)


@entry_point
def unscented_kalman_filter(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> KalmanResult:
    """An approximate filter by the unscented transform (Julier and Uhlmann 1997)."""
    return _run(model, params, observations, inputs, unscented=True)
