"""Resampling steps that autodiff can see through, at the price of bias."""

import jax
import jax.numpy as jnp
from jax import lax

from jsmc import _linalg
from jsmc._trees import PyTree, cast_like, flatten, take, unflattener
from jsmc.gradients.estimators import OptimalTransport, SoftResampling
from jsmc.resampling.schemes import draw_ancestors
from jsmc.smc.engine import Cloud, Engine, Selection


def soft_selection(engine: Engine, options: SoftResampling) -> Selection:
    def select(
        key: jax.Array, params: PyTree, cloud: Cloud, data: PyTree
    ) -> tuple[Cloud, jax.Array]:
        mixture = (1 - options.softness) * jnp.exp(cloud.log_weights) + options.softness
        ancestors = draw_ancestors(engine.resampler, key, jnp.log(mixture), len(mixture))
        chosen, mixture = take((cloud, mixture), ancestors)
        return Cloud(chosen.particles, chosen.log_weights - jnp.log(mixture)), ancestors

    return select


def transport_selection(engine: Engine, options: OptimalTransport) -> Selection:
    def select(
        key: jax.Array, params: PyTree, cloud: Cloud, data: PyTree
    ) -> tuple[Cloud, jax.Array]:
        points = jax.vmap(flatten)(cloud.particles)
        points = jnp.where(cloud.log_weights[:, None] == -jnp.inf, 0, points)
        centered = points - points.mean(axis=0)
        variances = jnp.mean(centered**2, axis=0) * points.shape[1]
        scaled = centered * lax.rsqrt(jnp.where(variances == 0, 1, variances))
        # Squared norms only shift the potentials, so inner products stand for distances.
        affinity = _linalg.matmul(scaled, scaled.T) * (2 / options.regularization)
        log_weights = jnp.maximum(cloud.log_weights, -1e4)

        def iterate(source: jax.Array, _: None) -> tuple[jax.Array, None]:
            target = -jax.nn.logsumexp(affinity + source, axis=1)
            # The affinity is symmetric, and sums along rows are the faster.
            return log_weights - jax.nn.logsumexp(affinity + target, axis=1), None

        start = log_weights - jnp.diagonal(affinity) / 2
        source, _ = lax.scan(jax.checkpoint(iterate), start, length=options.num_iterations)
        plan = jax.nn.softmax(affinity + source, axis=1)
        targets = _linalg.matmul(plan, points)
        # An unfinished iteration leaves the marginals inexact; the mean at least is restored.
        targets += _linalg.matmul(jax.nn.softmax(log_weights), points) - targets.mean(axis=0)
        moved = unflattener(engine.template)(targets)
        parents = Cloud(cast_like(moved, engine.template), jnp.zeros_like(log_weights))
        return parents, plan.argmax(axis=1).astype(jnp.int32)

    return select
