"""The Gaussian law of a path's noises given all the observations, under an expansion.

One backward pass, as in iterative linear-quadratic control, gives each noise's law given the state
before it. Repeating that with step halving finds the most likely path.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg, thresholds
from jsmc._fast.linalg import matmul, matvec, sandwich
from jsmc._util import trees
from jsmc._util.angles import wrapped_where
from jsmc.gaussian.paths import Expansion, Landscape, Path

_MOST_HALVINGS = 20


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


def unsteered(num_steps: int, side: int, noise_size: int) -> Plan:
    """The plan of the bootstrap filter."""
    identity = jnp.broadcast_to(jnp.eye(noise_size), (num_steps, noise_size, noise_size))
    state, noise = jnp.zeros((num_steps, side)), jnp.zeros((num_steps, noise_size))
    gain, curvature = (jnp.zeros((num_steps, size, side)) for size in (noise_size, side))
    return Plan(state, state, noise, gain, identity, identity, state, curvature)


def _roots(precision: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A triangular factor of the covariance, and its inverse; NaN unless positive definite."""
    if len(precision) == 1:
        return lax.rsqrt(precision), jnp.sqrt(precision)
    if len(precision) <= thresholds.LARGEST_SPELLED_MATRIX:
        lower, pivots = linalg.ldl((precision + precision.T) / 2)
        return linalg.unit_lower_inverse(lower).T * lax.rsqrt(pivots), (lower * jnp.sqrt(pivots)).T
    upper = jnp.linalg.cholesky(precision).T
    return jax.scipy.linalg.solve_triangular(upper, jnp.eye(len(upper))), upper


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
        noise, (gap, A, B, slope, curvature, bending) = entry
        U = later[1] + curvature
        u = later[0] + slope + matvec(U, gap)
        BU = matmul(B.T, U)
        precision, cross = identity + matmul(BU, B), matmul(BU, A)
        if bending is not None:
            precision, cross = precision + bending[side:, side:], cross + bending[side:, :side]
        factor, whitening = _roots(precision)
        shift = -matvec(factor, matvec(factor.T, noise + matvec(B.T, u)))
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


def marginals(path: Path, expansion: Expansion, plan: Plan) -> tuple[Path, jax.Array]:
    """The mean path under the plan and the expansion, and the states' covariances."""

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
    return Path(path.states + offsets, noises), covariances


def rolled_out(landscape: Landscape, noises: jax.Array, plan: Plan | None = None) -> Path:
    """The path that `noises` make, each corrected by the plan's gain if there is one."""

    def advance(parent: jax.Array, entry: Any) -> tuple[jax.Array, Path]:
        noise, u, row = entry
        if row is not None:
            noise += matvec(row.gain, wrapped_where(landscape.angles, parent - row.parent_center))
        state = landscape.move(parent, noise, u)
        return state, Path(state, noise)

    first = Path(landscape.move(None, noises[0], trees.row(landscape.inputs, 0)), noises[0])
    later = trees.row((noises, landscape.inputs, plan), slice(1, None))
    return trees.prepend(first, lax.scan(advance, first.states, later)[1])


def expected_gain(path: Path, plan: Plan) -> jax.Array:
    """How far the expansion says that a full step would lower the cost."""
    return jnp.sum(jax.vmap(matvec)(plan.whitening, plan.mean - path.noises) ** 2) / 2


def most_likely_path(
    landscape: Landscape, start: Path, tolerance: float, most_iterations: int = 100
) -> Path:
    """Gauss-Newton steps from `start`, each halved until the cost falls. Run it `held`."""

    def improve(now: Any) -> Any:
        path, costs, count, _ = now
        plan = backward_pass(path, convex(landscape.expanded(path))[0])
        is_close = expected_gain(path, plan) < tolerance

        def is_worse(trial: Any) -> jax.Array:
            # Close to the mode, rounding hides the gain.
            slack = jnp.where(is_close, 1.0, 0.0)
            return ~(jnp.sum(trial[1] - costs) < slack)

        def halve(trial: Any) -> Any:
            noises = path.noises + 0.5 ** trial[2] * (plan.mean - path.noises)
            moved = rolled_out(landscape, noises, plan)
            return moved, landscape.costs(moved), trial[2] + 1

        trial = lax.while_loop(
            lambda trial: is_worse(trial) & (trial[2] < _MOST_HALVINGS),
            halve,
            (path, jnp.full_like(costs, jnp.inf), jnp.zeros(())),
        )
        is_stuck = is_worse(trial)
        return *trees.select(is_stuck, (path, costs), trial[:2]), count + 1, is_stuck | is_close

    begin = start, landscape.costs(start), jnp.int32(0), jnp.asarray(False)
    return lax.while_loop(lambda now: ~now[3] & (now[2] < most_iterations), improve, begin)[0]
