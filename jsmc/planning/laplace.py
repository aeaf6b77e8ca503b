"""Laplace's approximation of the likelihood, about the most likely path, and its adjoint.

Let ``z = (x_before, e)``, ``F = [A B]``, and L the cost plus the costates times the gaps. Take each
step's ``P = Cov(x)``, ``S = Cov(z)`` and U, the curvature of the cost from x on, and hold them
fixed. The log-determinant then changes as does the sum over the steps

    D = tr(P misfit''(x)) + tr(S bending) + 2 tr((U F S)' F(z)).

The two passes, given D's gradients as their slope, noise and gap, give a step d. The likelihood's
gradient is minus that of ``L + D / 2 + d . grad L / 2`` with the path held, as in TMB.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._data import convert, results
from jsmc._data.results import result, untraced
from jsmc._fast.linalg import matmul, matvec
from jsmc._fast.programs import driven, on_host, small_program
from jsmc._tracing.derivatives import implicit
from jsmc._util import checks
from jsmc._util.angles import wrapped_where
from jsmc._util.checks import UnsuitableError
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, float_leaves, is_traced, num_rows, unflattener
from jsmc.model import StateSpaceModel, check_model
from jsmc.past import series_for
from jsmc.planning.cost import Path, PathCost, path_cost
from jsmc.planning.expansion import expanded
from jsmc.planning.passes import Expansion, Solution, solve
from jsmc.planning.refinement import Mode, most_likely_path
from jsmc.planning.rivals import ambiguous_step, warn_of_ambiguity
from jsmc.preparation import failed_preparation, zero_if_failed

# A path from which Newton's method expects to gain less than this is the mode.
_TOLERANCE = 1e-3


@result
class LaplaceResult:
    """A Gaussian approximation of the states given all the observations.

    Attributes:
        log_likelihood: A scalar: the approximate log-likelihood. It is NaN unless `converged`.
        mean: The most likely path: a pytree like the state, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes. It comes from the curvature at
            that path.
        converged: Whether a mode was found, with the density curving down in every direction.
        ambiguous_step: Under a law with outliers, and otherwise None: the first step by which
            several rows in turn were taken for outliers, or -1. They may be a shift instead, and
            the log-likelihood far too low.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    log_likelihood: jax.Array
    mean: PyTree
    variance: PyTree
    converged: jax.Array
    ambiguous_step: jax.Array | None = None
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        return results.dataframe(
            self.index, num_rows(self.mean), mean=self.mean, variance=self.variance
        )


class _Point(NamedTuple):
    """Values of the Lagrangian's variables, or a step in them."""

    path: Path
    costates: jax.Array


def continuous_cost(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> PathCost:
    cost = path_cost(model, params, observations, inputs)
    if not cost.form.is_continuous:
        raise UnsuitableError(
            "laplace_approximation needs continuous states, but this model draws a discrete value, "
            "or has an integer in its state. Use log_likelihood with proposal=proposals.Twisted(); "
            "in a fit, leave likelihood unset. Make a counter that is not random a float."
        )
    return cost


def _has_converged(mode: Mode) -> Any:
    return (
        mode.is_exact
        & (on_host(mode.solution.gain) < _TOLERANCE)
        & (abs(mode.log_masses) < np.inf).all()
    )


def value_at(mode: Mode) -> float:
    """The log-likelihood, summed in float64; NaN unless that is a mode."""
    return float(mode.log_masses.sum(dtype=float)) if _has_converged(mode) else np.nan


def _local_sum(cost: PathCost, at: _Point, mode: Mode, step: _Point) -> jax.Array:
    """``L + D / 2 + d . grad L / 2``, less some terms of the last that no parameter moves."""
    here, costs = expanded(cost, *at)
    plan, (_, P), fixed = mode.solution.plan, mode.solution.marginals, mode.expansion
    before = jnp.concatenate([jnp.zeros_like(P[:1]), P[:-1]])
    cross = matmul(plan.gain, before)
    of_noise = matmul(cross, plan.gain.mT) + matmul(plan.factor, plan.factor.mT)
    S = jnp.block([[before, cross.mT], [cross, of_noise]])
    UFS = matmul(matmul(plan.curvature + fixed.curvature, jnp.block([fixed.A, fixed.B])), S)
    D = jnp.sum(P * here.curvature) + 2 * jnp.sum(UFS * jnp.block([here.A, here.B]))
    if here.bending is not None:
        D += jnp.sum(S * here.bending)
    moved = jax.vmap(matvec)(here.A, step.path.parents) + jax.vmap(matvec)(here.B, step.path.noises)
    along = here.slope * step.path.states + step.costates * here.gap + at.costates * moved
    return jnp.sum(costs) + jnp.sum(at.costates * here.gap) + (D + jnp.sum(along)) / 2


def _point(mode: Mode) -> _Point:
    return _Point(mode.path, mode.solution.costates)


def _adjoint_problem(slopes: _Point, mode: Mode) -> tuple[Path, Expansion]:
    """What to solve for d, from the gradient of the local sum without it."""
    path = Path(jnp.zeros_like(mode.path.states), 2 * slopes.path.noises)
    expansion = mode.expansion._replace(gap=2 * slopes.costates, slope=2 * slopes.path.states)
    # The noises' slopes are in `path`. Restating them keeps to a program that is compiled already.
    own = None if expansion.noise_slope is None else path.noises
    return path, expansion._replace(noise_slope=own)


def _step(path: Path, solution: Solution) -> _Point:
    states, noises = solution.marginals.path
    return _Point(Path(states, on_host(noises) - on_host(path.noises)), solution.costates)


def _no_step(mode: Mode) -> _Point:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), _point(mode))  # type: ignore[no-any-return]


@small_program
def _slopes(cost: PathCost, mode: Mode, step: _Point) -> tuple[PyTree, tuple[Path, Expansion]]:
    leaves, structure = jax.tree.flatten(cost.params)

    def total(floats: dict[int, jax.Array], at: _Point) -> jax.Array:
        params = structure.unflatten(floats.get(k, leaf) for k, leaf in enumerate(leaves))
        return _local_sum(cost._replace(params=params), at, mode, step)

    point = float_leaves(leaves), _point(mode)
    if cost.form.has_loops:
        of_params, slopes = jax.jacfwd(total)(*point), jax.grad(total, 1)(*point)
    else:
        of_params, slopes = jax.grad(total, (0, 1))(*point)
    return jax.tree.map(jnp.negative, of_params), _adjoint_problem(slopes, mode)


def score_at(cost: PathCost, mode: Mode) -> dict[int, jax.Array]:
    """The gradient in the parameters' `float_leaves`, by one program that runs twice."""
    path, expansion = _slopes(cost, mode, _no_step(mode))[1]
    return _slopes(cost, mode, _step(path, solve(path, expansion)))[0]


@implicit
def _on_the_mode(value: _Point, cost_at: Any, point: Any, direction: Any) -> _Point:
    """At the mode, a step of Newton's method has the mode's own derivative."""

    def newton(point: Any) -> _Point:
        solution = solve(value.path, expanded(cost_at(point), *value)[0])
        return _Point(solution.marginals.path, solution.costates)

    return jax.jvp(newton, (point,), (direction,))[1]  # type: ignore[no-any-return]


@implicit
def _moving(mode: Mode, cost_at: Any, point: Any, direction: Any) -> Mode:
    """``_moving(cost, mode)`` has derivatives of every order."""

    def measured(point: Any) -> Mode:
        cost = cost_at(point)
        at = _on_the_mode(cost, lax.stop_gradient(_point(mode)))
        expansion, costs = expanded(cost, *at)
        return Mode(at.path, costs, expansion, solve(at.path, expansion), mode.is_exact)

    return jax.jvp(measured, (point,), (direction,))[1]  # type: ignore[no-any-return]


@implicit
def _by_the_adjoint(value: tuple[jax.Array, Mode], cost_at: Any, point: Any, direction: Any) -> Any:
    """The log-likelihood's tangent. Only a second derivative needs the mode to move."""
    cost = cost_at(point)
    mode = _moving(cost, lax.stop_gradient(value[1]))
    at, still = _point(mode), jax.tree.map(jnp.zeros_like, _point(mode))
    path, expansion = _adjoint_problem(jax.grad(_local_sum, 1)(cost, at, mode, still), mode)
    step = _step(path, solve(path, expansion))
    total = jax.jvp(lambda x: _local_sum(cost_at(x), at, mode, step), (point,), (direction,))[1]
    return -total, jax.tree.map(_no_tangent, value[1])


def _no_tangent(leaf: jax.Array) -> Any:
    return jax.custom_derivatives.SymbolicZero(jax.typeof(leaf).to_tangent_aval())


_mode_of = driven(most_likely_path)


@small_program
def _value(cost: PathCost, mode: Mode) -> tuple[jax.Array, jax.Array]:
    converged = _has_converged(mode)
    value = _by_the_adjoint(cost, (mode.log_masses.sum(), mode))[0]
    # A product, so that the derivatives are NaN too.
    return zero_if_failed(cost.params, value * jnp.where(converged, 1, jnp.nan)), converged


def log_likelihood(cost: PathCost) -> jax.Array:
    return _value(cost, _mode_of(lax.stop_gradient(cost)))[0]


@small_program
def _moments(cost: PathCost, mode: Mode) -> tuple[PyTree, PyTree]:
    path, covariances = _moving(cost, mode).solution.marginals
    unflatten = unflattener(cost.form.template)
    variances = jnp.diagonal(covariances, axis1=1, axis2=2)
    return unflatten(wrapped_where(cost.form.angles, path.states)), unflatten(variances)


@driven
def _approximate(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> LaplaceResult:
    cost = continuous_cost(model, params, observations, inputs)
    mode = _mode_of(lax.stop_gradient(cost))
    (value, converged), (mean, variance) = _value(cost, mode), _moments(cost, mode)
    doubt = ambiguous_step(*lax.stop_gradient((cost, mode.path.states)))
    return LaplaceResult(
        log_likelihood=value,
        mean=mean,
        variance=variance,
        converged=converged,
        ambiguous_step=doubt,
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
    params = convert.as_params(params)
    outcome = _approximate(model, params, *series_for(model, params, observations, inputs))
    if not is_traced(outcome.converged) and not outcome.converged:
        checks.warn(
            failed_preparation(model, params)
            or "No mode of the states was found, so the log-likelihood is NaN. The density may "
            "have kinks or flat directions, or be zero or NaN along the path without noise. An "
            "infinite variance must be a constant in model.initial, for a component that the data "
            "bound on both sides. Check params, or use a particle filter."
        )
    warn_of_ambiguity(outcome.ambiguous_step)
    return results.with_index(outcome, observations)
