"""Gaussian filters and smoothers, on the same models as the particle methods."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg
from jsmc._util import checks, convert, results
from jsmc._util.options import entry_point
from jsmc._util.results import result, untraced
from jsmc._util.trees import PyTree, flatten, is_float, num_rows, row, size, unflattener
from jsmc.gaussian import algebra
from jsmc.gaussian.algebra import Gaussian, Linearize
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
        variance: Likewise.
        covariance: ``(T, d, d)``, over the state's leaves flattened in order.
        impossible_step: The first step whose observation has density zero, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    mean: PyTree
    variance: PyTree
    covariance: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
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


def _smooth(filtered: Gaussian, transitions: algebra.Linearization) -> Gaussian:
    """Rauch, Tung and Striebel's recursion, as a sum of positive semidefinite terms."""

    def retreat(later: Gaussian, entry: Any) -> tuple[Gaussian, Gaussian]:
        belief, linear = entry
        predicted = algebra.predict(belief, linear)
        cross = linalg.matmul(belief.covariance, linear.slope.T)
        gain = linalg.matmul(cross, linalg.generalized_inverse(predicted.covariance))
        remaining = jnp.eye(len(gain)) - linalg.matmul(gain, linear.slope)
        smoothed = Gaussian(
            belief.mean + linalg.matvec(gain, later.mean - predicted.mean),
            linalg.sandwich(remaining, belief.covariance)
            + linalg.sandwich(gain, linear.noise + later.covariance),
        )
        return smoothed, smoothed

    entries = row(filtered, slice(None, -1)), row(transitions, slice(1, None))
    _, earlier = lax.scan(retreat, row(filtered, -1), entries, reverse=True)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[-1:]]), earlier, filtered)


@functools.partial(jax.jit, static_argnames=("linearize", "exact", "smooth"))
def _kalman(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    linearize: Linearize,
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

    def advance(carry: Any, entry: Any) -> tuple[Any, Any]:
        (belief, log_likelihood), (step, y, u) = carry, entry

        def start() -> algebra.Linearization:
            with needed_by("A Kalman filter", "model.initial"):
                return linearize(lambda _: initial_law(model, params, u), belief)

        def move() -> algebra.Linearization:
            with needed_by("A Kalman filter", "model.transition"):
                return linearize(lambda x: transition_law(model, params, unflatten(x), u), belief)

        transition = lax.cond(step == 0, start, move)
        with needed_by("A Kalman filter", "model.observation"):
            belief, increment = algebra.observe(
                algebra.predict(belief, transition),
                lambda x: observation_law(model, params, unflatten(x), u),
                flatten(y),
                linearize,
            )
        broken = jnp.isnan(belief.mean).any() | jnp.isnan(belief.covariance).any()
        increment = jnp.where(broken, jnp.nan, increment)
        return (belief, add_compensated(log_likelihood, increment)), (belief, transition, increment)

    (_, log_likelihood), (beliefs, transitions, increments) = lax.scan(
        advance,
        (Gaussian(jnp.zeros(dimension), jnp.eye(dimension)), jnp.zeros(2)),
        (jnp.arange(num_rows(observations)), observations, inputs),
    )
    if smooth:
        beliefs = _smooth(beliefs, transitions)
    return KalmanResult(
        log_likelihood=log_likelihood[0],
        log_likelihood_increments=increments,
        mean=unflatten(beliefs.mean),
        variance=unflatten(jnp.diagonal(beliefs.covariance, axis1=1, axis2=2)),
        covariance=beliefs.covariance,
        impossible_step=first_true(increments == -jnp.inf),
        nan_step=first_true(jnp.isnan(increments)),
    )


def _run(
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    inputs: PyTree,
    linearize: Linearize = algebra.taylor,
    exact: bool = False,
    smooth: bool = False,
) -> KalmanResult:
    check_model(model)
    series = convert.as_series(observations, inputs)
    outcome = _kalman(model, convert.as_params(params), *series, linearize, exact, smooth)
    checks.warn_of_failure(outcome.impossible_step, outcome.nan_step)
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
    return _run(model, params, observations, inputs, algebra.unscented)
