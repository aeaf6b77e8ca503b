"""Laplace's approximation of the likelihood, about the most likely path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast.linalg import matvec
from jsmc._util import checks, convert, results
from jsmc._util.angles import wrapped_where
from jsmc._util.options import entry_point
from jsmc._util.results import result, untraced
from jsmc._util.trees import PyTree, is_float, is_traced, num_rows, row, unflattener
from jsmc.gaussian import control
from jsmc.gaussian.paths import Landscape, Path
from jsmc.model import StateSpaceModel, check_model, conform_observations, state_template

# A path from which Newton's method expects to gain less than this is the mode.
_TOLERANCE = 1e-3
# Two Newton steps from the mode give its first and second derivatives; the third pass measures it.
_NUM_PASSES = 3


@result
class LaplaceResult:
    """A Gaussian approximation of the states given all the observations.

    Attributes:
        log_likelihood: A scalar: the approximate log-likelihood. It is NaN unless `converged`.
        mean: The most likely path: a pytree like the state, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes. It comes from the curvature at
            that path.
        converged: Whether a mode was found, with the density curving down in every direction.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    log_likelihood: jax.Array
    mean: PyTree
    variance: PyTree
    converged: jax.Array
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        return results.dataframe(
            self.index, num_rows(self.mean), mean=self.mean, variance=self.variance
        )


@jax.jit
def approximate(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> LaplaceResult:
    """`laplace_approximation` of clean arrays."""
    template = state_template(model, params, row(inputs, 0))
    observations = conform_observations(model, params, template, observations, row(inputs, 0))
    landscape = Landscape(model, template, params, observations, inputs, "laplace_approximation")
    if landscape.has_discrete_draws or not all(map(is_float, jax.tree.leaves(template))):
        raise TypeError(
            "laplace_approximation needs continuous states, but this model draws a discrete value, "
            "or has an integer in its state. Use log_likelihood with proposal=proposals.Twisted(); "
            "in a fit, leave likelihood unset. Make a counter that is not random a float."
        )

    def newton(carry: Any, _: None) -> tuple[Any, Any]:
        path, costates = carry
        expansion = landscape.expanded(path)._replace(bending=landscape.bending(path, costates))
        plan = control.backward_pass(path, expansion)
        moved, covariances = control.marginals(path, expansion, plan)
        change = jax.vmap(matvec)(plan.curvature + expansion.curvature, moved.states - path.states)
        value = jnp.sum(plan.log_determinant - landscape.costs(path))
        found = value, control.expected_gain(path, plan), moved.states, covariances
        return (moved, plan.slope + expansion.slope + change), found

    def mode(landscape: Landscape) -> tuple[Path, jax.Array]:
        noises = jnp.zeros((num_rows(observations), landscape.noise_size))
        start = control.rolled_out(landscape, noises)
        path = control.most_likely_path(landscape, start, _TOLERANCE / 10)
        expansion = control.convex(landscape.expanded(path))[0]
        return path, control.backward_pass(path, expansion).slope + expansion.slope

    rows = lax.scan(newton, landscape.held(mode), length=_NUM_PASSES)[1]
    value, gain, states, covariances = row(rows, -1)
    converged = (gain < _TOLERANCE) & jnp.isfinite(value)
    unflatten = unflattener(template)
    return LaplaceResult(
        # A product, so that the derivatives are NaN too.
        log_likelihood=value * jnp.where(converged, 1, jnp.nan),
        mean=unflatten(wrapped_where(landscape.angles, states)),
        variance=unflatten(jnp.diagonal(covariances, axis1=1, axis2=2)),
        converged=converged,
    )


@entry_point
def laplace_approximation(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> LaplaceResult:
    """Approximate the likelihood by integrating a Gaussian about the most likely path.

    It is deterministic and twice differentiable, and exact for a linear-Gaussian model. The mode
    and the curvature are those of the model's standard normal noises, so the transition needs no
    density. Where the path has several modes it finds one, and misses the others' mass.

    Args:
        model: One whose draws are continuous functions of normals.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A `LaplaceResult`. If no mode was found it says so, with a warning outside `jit`.

    Raises:
        TypeError: If a draw is discrete, or is no function of normals.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> flows = jsmc.datasets.nile()
        >>> print(f"{jsmc.laplace_approximation(model, 38.0, flows).log_likelihood:.1f}")
        -639.2
    """
    check_model(model)
    series = convert.as_series(observations, inputs)
    outcome = approximate(model, convert.as_params(params), *series)
    if not is_traced(outcome.converged) and not outcome.converged:
        checks.warn(
            "No mode of the states was found, so the log-likelihood is NaN. The density may have "
            "kinks or flat directions, or be zero or NaN along the path without noise. Check "
            "params, or use a particle filter."
        )
    return results.with_index(outcome, observations)
