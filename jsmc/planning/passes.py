"""The Gaussian law of a path given all the observations, under an expansion.

One backward pass, as in iterative linear-quadratic control, gives each noise's law given the state
before it, and a forward pass gives the marginals. Nothing here knows the model, so each program
compiles once for all the models of its shapes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import linalg, thresholds
from jsmc._fast.linalg import matmul, matvec, sandwich
from jsmc._fast.programs import filled, small_program
from jsmc.planning.cost import Path


class Expansion(NamedTuple):
    """The model about a path, to first order in the dynamics and second in the observations.

    A state lies ``gap + A dx + B de`` from the path's, where its parent and its noise lie `dx` and
    `de` from the path's.

    Attributes:
        slope: The gradient of the observation's negative log-density.
        curvature: Its Hessian.
        bending: For Newton's method: the Hessian in ``(dx, de)`` of the dynamics, times the
            gradient of the cost in the state.
        noise_slope: The gradient of the noises' own cost. For standard normals it is the noises.
        noise_curvature: The diagonal of its Hessian, which for them is one.
    """

    gap: jax.Array
    A: jax.Array
    B: jax.Array
    slope: jax.Array
    curvature: jax.Array
    bending: jax.Array | None = None
    noise_slope: jax.Array | None = None
    noise_curvature: jax.Array | None = None


class Plan(NamedTuple):
    """For each step: the noise is ``N(mean + gain (parent - parent_center), factor factor')``.

    The likelihood of all later observations is about ``exp(-slope.d - d.curvature d / 2)``, up to
    a constant, for a state that lies `d` from `center`.
    """

    center: jax.Array
    parent_center: jax.Array
    mean: jax.Array
    gain: jax.Array
    factor: jax.Array  # upper triangular
    whitening: jax.Array  # its inverse
    slope: jax.Array
    curvature: jax.Array

    @property
    def log_determinant(self) -> jax.Array:
        """That of `factor`."""
        return jnp.log(jnp.diagonal(self.factor, axis1=-2, axis2=-1)).sum(axis=-1)


class Marginals(NamedTuple):
    """A mean path, and each state's covariance."""

    path: Path
    covariances: jax.Array


class Solution(NamedTuple):
    """What the two passes give.

    Attributes:
        costates: At each state of the mean path, the gradient of the cost from there on.
        gain: How far the step to that path would lower the expansion's cost. It is NaN if that
            has no minimum.
        log_volumes: The plan's log-determinants.
    """

    plan: Plan
    marginals: Marginals
    costates: jax.Array
    gain: jax.Array
    log_volumes: jax.Array


def unsteered(num_steps: int, side: int, noise_size: int) -> Plan:
    """The plan of the bootstrap filter."""
    state, noise = filled(0, num_steps, side), filled(0, num_steps, noise_size)
    identity = filled(np.eye(noise_size), num_steps, noise_size, noise_size)
    gain, curvature = (filled(0, num_steps, size, side) for size in (noise_size, side))
    return Plan(state, state, noise, gain, identity, identity, state, curvature)


def blind_plan(plan: Plan, flat: np.ndarray | None) -> Plan:
    """The bootstrap filter's, but that it draws any `flat` noises about where `plan` does."""
    blind = unsteered(len(plan.mean), plan.center.shape[1], plan.mean.shape[1])
    if flat is None:
        return blind
    scales = jnp.where(flat, jnp.linalg.norm(plan.factor[0], axis=1), 1)
    return blind._replace(
        mean=blind.mean.at[0].set(jnp.where(flat, plan.mean[0], 0)),
        factor=blind.factor.at[0].set(jnp.diag(scales)),
        whitening=blind.whitening.at[0].set(jnp.diag(1 / scales)),
    )


def unsolved(num_steps: int, side: int, noise_size: int) -> Solution:
    """A stand-in, whose plan leads to the path without noise."""
    plan = unsteered(num_steps, side, noise_size)
    marginals = Marginals(Path(plan.center, plan.mean), plan.curvature)
    return Solution(plan, marginals, plan.slope, filled(np.inf), filled(0, num_steps))


def _roots(precision: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A triangular factor of the covariance, and its inverse; NaN unless positive definite."""
    if len(precision) == 1:
        return lax.rsqrt(precision), jnp.sqrt(precision)
    if len(precision) <= thresholds.LARGEST_SPELLED_MATRIX:
        lower, pivots = linalg.ldl((precision + precision.T) / 2)
        return linalg.unit_lower_inverse(lower).T * lax.rsqrt(pivots), (lower * jnp.sqrt(pivots)).T
    upper = jnp.linalg.cholesky(precision).T
    return jax.scipy.linalg.solve_triangular(upper, jnp.eye(len(upper))), upper


@small_program
def convex(expansion: Expansion) -> tuple[Expansion, jax.Array]:
    """The expansion without its curvatures' negative parts, and whether there were any."""
    held = lax.stop_gradient(expansion.curvature)
    if held.shape[-1] == 1:
        negative = jnp.minimum(held, 0)
    else:
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(held))
        negative = matmul(vectors * jnp.minimum(values, 0)[..., None, :], vectors.mT)
    sizes = jnp.abs(held).max(axis=(-2, -1))
    # A curvature near zero is a difference of terms as large as the other steps'.
    rounding = 1e-4 * sizes + 16 * jnp.finfo(sizes.dtype).eps * sizes.mean()
    is_clipped = jnp.abs(negative).max(axis=(-2, -1)) > rounding
    return expansion._replace(curvature=expansion.curvature - negative), is_clipped.any()


def backward_pass(path: Path, expansion: Expansion) -> Plan:
    side, identity = path.states.shape[1], jnp.eye(path.noises.shape[1])

    def retreat(later: Any, entry: Any) -> tuple[Any, Any]:
        noise, (gap, A, B, slope, curvature, bending, pull, stiffness) = entry
        pull = noise if pull is None else pull
        U = later[1] + curvature
        u = later[0] + slope + matvec(U, gap)
        BU = matmul(B.T, U)
        own = identity if stiffness is None else jnp.diag(stiffness)
        precision, cross = own + matmul(BU, B), matmul(BU, A)
        if bending is not None:
            precision, cross = precision + bending[side:, side:], cross + bending[side:, :side]
        factor, whitening = _roots(precision)
        shift = -matvec(factor, matvec(factor.T, pull + matvec(B.T, u)))
        gain = -matmul(factor, matmul(factor.T, cross))
        # Joseph's form: a sum of squares, in which a sharp observation cancels nothing.
        closed = A + matmul(B, gain)
        v = matvec(closed.T, u + matvec(BU.T, shift)) + matvec(gain.T, noise + shift)
        V = sandwich(closed.T, U) + matmul(gain.T, gain)
        if bending is not None:
            both = jnp.concatenate([jnp.eye(side), gain])
            v, V = (
                v + matvec(both.T, matvec(bending[:, side:], shift)),
                V + sandwich(both.T, bending),
            )
        return (v, (V + V.T) / 2), (noise + shift, gain, factor, whitening, *later)

    end = jnp.zeros(side), jnp.zeros((side, side))
    _, rows = lax.scan(retreat, end, (path.noises, expansion), reverse=True)
    return Plan(path.states, path.parents, *rows)


def _forward_pass(path: Path, expansion: Expansion, plan: Plan) -> Marginals:
    def advance(before: Any, entry: Any) -> tuple[Any, Any]:
        (offset, covariance), (noise, gap, A, B, step) = before, entry
        mean = step.mean + matvec(step.gain, offset)
        offset = gap + matvec(A, offset) + matvec(B, mean - noise)
        spread = matmul(B, step.factor)
        covariance = sandwich(A + matmul(B, step.gain), covariance) + matmul(spread, spread.T)
        return (offset, covariance), (offset, mean, covariance)

    side = path.states.shape[1]
    start = jnp.zeros(side), jnp.zeros((side, side))
    _, (offsets, noises, covariances) = lax.scan(
        advance, start, (path.noises, *expansion[:3], plan)
    )
    return Marginals(Path(path.states + offsets, noises), covariances)


@small_program
def solve(path: Path, expansion: Expansion) -> Solution:
    plan = backward_pass(path, expansion)
    marginals = _forward_pass(path, expansion, plan)
    offsets = marginals.path.states - path.states
    change = jax.vmap(matvec)(plan.curvature + expansion.curvature, offsets)
    whitened = jax.vmap(matvec)(plan.whitening, plan.mean - path.noises)
    is_finite = jnp.isfinite(jnp.sum(change) + jnp.sum(marginals.covariances))
    gain = jnp.where(is_finite, jnp.sum(whitened**2) / 2, jnp.nan)
    costates = plan.slope + expansion.slope + change
    return Solution(plan, marginals, costates, gain, plan.log_determinant)
