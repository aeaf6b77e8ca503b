"""Moving one particle by a plan, with a weight that is exact whatever the plan."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr

from jsmc._fast import random
from jsmc._fast.linalg import matvec, total
from jsmc._fast.programs import filled
from jsmc._tracing.marks import opaque, smooth
from jsmc._util.trees import PyTree, flatten, is_float
from jsmc.distributions.circular import wrapped
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.planning.passes import Plan

# Limits on an approximate plan: in the log of its twist, and in standard deviations of a noise.
_LARGEST_TWIST, _LARGEST_FEEDBACK = 100.0, 8.0
# A draw that ignores the plan gives a flat noise this many times the plan's standard deviation.
_WIDENING = 4.0


class Steering(NamedTuple):
    """A plan, and how it is used.

    Attributes:
        unsteered_share: The share of the draws that ignore the plan, which bounds the weights.
        scales: If the plan is in ``asinh(x / scale)``, each component's; 0 leaves one as it is.
    """

    plan: Plan
    unsteered_share: jax.Array
    scales: jax.Array | None = None


def steering_by(plan: Plan, share: Any, scales: jax.Array | None = None) -> Steering:
    """With a row for each step."""
    rows = None if scales is None else jnp.broadcast_to(scales, plan.center.shape)
    return Steering(plan, filled(share, len(plan.mean)), rows)


def compressed(x: jax.Array, scales: jax.Array | None) -> jax.Array:
    """Each component made logarithmic beyond its scale, or unchanged if that is 0."""
    if scales is None:
        return x
    is_bent = opaque(scales > 0)
    return jnp.where(is_bent, jnp.arcsinh(x / jnp.where(is_bent, scales, 1)), x)


def stretched(z: jax.Array, scales: jax.Array) -> jax.Array:
    """The inverse of `compressed`."""
    return jnp.where(scales > 0, scales * jnp.sinh(jnp.where(scales > 0, z, 0)), z)


def _offset(x: PyTree, center: jax.Array, scales: jax.Array | None, angles: Any) -> jax.Array:
    offset = compressed(flatten(x), scales) - center
    return offset if angles is None else jnp.where(angles, wrapped(offset), offset)


def log_twist(x: PyTree, row: Steering, angles: Any) -> jax.Array:
    """`angles` marks those of the state's components, as in the functions below."""
    offset = _offset(x, row.plan.center, row.scales, angles)
    value = -total(offset * (row.plan.slope + matvec(row.plan.curvature, offset) / 2))
    is_exact = row.scales is None and opaque(row.unsteered_share == 0)
    return _bounded(value, jnp.where(is_exact, jnp.inf, _LARGEST_TWIST))


@smooth
def _bounded(value: jax.Array, bound: jax.Array) -> jax.Array:
    """Far from a plan its quadratic means nothing, and is too large to be divided out again."""
    return jnp.where(jnp.isnan(value), -_LARGEST_TWIST, jnp.clip(value, -bound, bound))


def planned_mean(row: Steering, parent: PyTree, angles: Any) -> jax.Array:
    if parent is None:
        return row.plan.mean
    feedback = matvec(row.plan.gain, _offset(parent, row.plan.parent_center, row.scales, angles))
    if row.scales is not None:
        feedback = jnp.clip(feedback, -_LARGEST_FEEDBACK, _LARGEST_FEEDBACK)
    return row.plan.mean + feedback


def steered_noise(
    source: jax.Array, row: Steering, parent: PyTree, angles: Any, flat: Any = None
) -> tuple[jax.Array, jax.Array]:
    """A noise, and the log of its own density over the density that it is drawn from.

    `source` is a key, or one more normal than the noise has, which decides whether to steer. The
    noise is standard normal, but for any entries that `flat` marks.
    """
    if flat is None:
        return _steered_normal(source, row, parent, angles)
    # Those are taken for wide normals about the plan's mean, and then weighed as flat.
    plan = row.plan
    center = jnp.where(flat, plan.mean, 0)
    scales = jnp.where(flat, _WIDENING * jnp.linalg.norm(plan.factor, axis=1), 1)
    plan = plan._replace(
        mean=plan.mean - center,
        factor=plan.factor / scales[:, None],
        whitening=plan.whitening * scales,
    )
    z, log_weight = _steered_normal(source, row._replace(plan=plan), parent, angles)
    excess = jnp.where(flat, (z**2 + LOG_TWO_PI) / 2 + jnp.log(scales), 0)
    return center + scales * z, log_weight + total(excess)


def _steered_normal(
    source: jax.Array, row: Steering, parent: PyTree, angles: Any
) -> tuple[jax.Array, jax.Array]:
    plan, share, _ = row
    normals = source if is_float(source) else random.normal(source, (len(plan.mean) + 1,))
    standard, mean = normals[:-1], planned_mean(row, parent, angles)
    steered = mean + matvec(plan.factor, standard)

    def log_ratio(noise: jax.Array, whitened: jax.Array) -> jax.Array:
        return total(whitened**2 - noise**2) / 2 + plan.log_determinant

    def mixed() -> tuple[jax.Array, jax.Array]:
        is_blind = opaque(ndtr(normals[-1]) < share)
        noise = jnp.where(is_blind, standard, steered)
        whitened = jnp.where(is_blind, matvec(plan.whitening, standard - mean), standard)
        safe = jnp.maximum(share, 1e-6)
        return noise, -jnp.logaddexp(jnp.log(safe), jnp.log1p(-safe) - log_ratio(noise, whitened))

    return lax.cond(opaque(share > 0), mixed, lambda: (steered, log_ratio(steered, standard)))
