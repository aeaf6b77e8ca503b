"""Moving one particle by a plan, with a weight that is exact whatever the plan."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr

from jsmc._fast import random
from jsmc._fast.linalg import matvec
from jsmc._tracing.derivatives import derivative_of
from jsmc._tracing.marks import opaque
from jsmc._util.trees import PyTree, cast_like, flatten, is_float
from jsmc.distributions import steering
from jsmc.gaussian.control import Plan
from jsmc.proposals.protocol import Draw, Step


class Steering(NamedTuple):
    """A plan, and the share of the draws that ignore it, which bounds the weights."""

    plan: Plan
    unsteered_share: jax.Array


def unsteered(plan: Plan) -> Plan:
    """The plan of the bootstrap filter, in the same shapes."""
    identity = jnp.broadcast_to(jnp.eye(plan.mean.shape[-1]), plan.factor.shape)
    return Plan(*map(jnp.zeros_like, plan))._replace(factor=identity, whitening=identity)


def log_twist(x: PyTree, row: Steering) -> jax.Array:
    offset = flatten(x) - row.plan.center
    return -jnp.sum(offset * (row.plan.slope + matvec(row.plan.curvature, offset) / 2))


def planned_mean(plan: Plan, parent: PyTree) -> jax.Array:
    if parent is None:
        return plan.mean
    return plan.mean + matvec(plan.gain, flatten(parent) - plan.parent_center)


def steered_noise(source: jax.Array, row: Steering, parent: PyTree) -> tuple[jax.Array, jax.Array]:
    """A noise, and the log of its standard normal density over the density that it is drawn from.

    `source` is a key, or one more normal than the noise has, which decides whether to steer.
    """
    plan, share = row
    normals = source if is_float(source) else random.normal(source, (len(plan.mean) + 1,))
    standard, mean = normals[:-1], planned_mean(plan, parent)
    steered = mean + matvec(plan.factor, standard)

    def log_ratio(noise: jax.Array, whitened: jax.Array) -> jax.Array:
        return jnp.sum(whitened**2 - noise**2) / 2 + plan.log_determinant

    def mixed() -> tuple[jax.Array, jax.Array]:
        is_blind = opaque(ndtr(normals[-1]) < share)
        noise = jnp.where(is_blind, standard, steered)
        whitened = jnp.where(is_blind, matvec(plan.whitening, standard - mean), standard)
        safe = jnp.maximum(share, 1e-6)
        return noise, -jnp.logaddexp(jnp.log(safe), jnp.log1p(-safe) - log_ratio(noise, whitened))

    return lax.cond(opaque(share > 0), mixed, lambda: (steered, log_ratio(steered, standard)))


def draw(source: jax.Array, step: Step, holds_noise: bool) -> Draw:
    """With `holds_noise`, derivatives come from the model alone, as discrete draws need."""
    noise, log_weight = steered_noise(source, step.plan, step.parent)
    if holds_noise:
        noise, log_weight = opaque((noise, log_weight))
    x, score = steering.exact_draw(step.law(), noise)
    if holds_noise and step.is_scored:
        log_weight += derivative_of(score)
    return cast_like(x, step.template), log_weight
