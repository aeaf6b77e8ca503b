"""Resampling steps that autodiff can see through, at the price of bias."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import linalg
from jsmc._util.checks import number_between, positive_integer
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, cast_like, flatten, is_float, take, unflattener
from jsmc.gradients.protocol import BaseEstimator, Target
from jsmc.resampling.schemes import draw_ancestors
from jsmc.smc.engine import Engine
from jsmc.smc.state import Cloud


class _Relaxation(BaseEstimator):
    def _select(
        self, engine: Engine, key: jax.Array, params: PyTree, cloud: Cloud, data: PyTree
    ) -> tuple[Cloud, jax.Array]:
        raise NotImplementedError

    def prepare(self, target: Target) -> Engine:
        engine = target.engine
        if engine.axis_name or engine.quasi_random or engine.model.lookahead:
            raise ValueError(
                f"gradient={type(self).__name__}() replaces resampling, so it cannot go with mesh, "
                "lookahead or quasi_random. Drop those, or leave gradient unset."
            )
        return dataclasses.replace(engine, select=functools.partial(self._select, engine))


@entry_point
@dataclasses.dataclass(frozen=True)
class SoftResampling(_Relaxation):
    """Resample from a mixture with the uniform law, and reweight (Karkus, Hsu and Lee 2018).

    The likelihood stays unbiased, though it is not the plain filter's. The gradient is biased.

    Attributes:
        softness: The uniform law's share of the mixture. The default is 0.3.
        assume_continuous: Whether to skip the search for jumps in the model. Set it only if you
            know that there are none. The default is False.
    """

    softness: float = 0.3

    def __post_init__(self) -> None:
        object.__setattr__(self, "softness", number_between(self.softness, "softness", 0, 1))

    def _select(
        self, engine: Engine, key: jax.Array, params: PyTree, cloud: Cloud, data: PyTree
    ) -> tuple[Cloud, jax.Array]:
        mixture = (1 - self.softness) * jnp.exp(cloud.log_weights) + self.softness
        ancestors = draw_ancestors(engine.resampler, key, jnp.log(mixture), len(mixture))
        chosen, mixture = take((cloud, mixture), ancestors)
        return Cloud(chosen.particles, chosen.log_weights - jnp.log(mixture)), ancestors


@entry_point
@dataclasses.dataclass(frozen=True)
class OptimalTransport(_Relaxation):
    """Resample by an entropy-regularised transport map (Corenflos et al. 2021).

    With ``resample_when=always`` the estimate is smooth in the parameters. It and its gradient are
    biased, and take O(N^2) time and memory.

    Attributes:
        regularization: The entropy's weight, against squared distances in units of the cloud's
            spread. The default is 0.1.
        num_iterations: Sinkhorn iterations per resampling. The default is 30.
        assume_continuous: Whether to skip the search for jumps in the model. Set it only if you
            know that there are none. The default is False.
    """

    regularization: float = 0.1
    num_iterations: int = 30

    def __post_init__(self) -> None:
        number_between(self.regularization, "regularization", 1e-6)
        positive_integer(self.num_iterations, "num_iterations")

    def prepare(self, target: Target) -> Engine:
        engine = super().prepare(target)
        if not all(map(is_float, jax.tree.leaves(engine.template))):
            raise TypeError(
                "gradient=OptimalTransport() averages states, so they cannot hold integers. "
                "Leave gradient unset."
            )
        return engine

    def _select(
        self, engine: Engine, key: jax.Array, params: PyTree, cloud: Cloud, data: PyTree
    ) -> tuple[Cloud, jax.Array]:
        points = jax.vmap(flatten)(cloud.particles)
        points = jnp.where(cloud.log_weights[:, None] == -jnp.inf, 0, points)
        centered = points - points.mean(axis=0)
        variances = jnp.mean(centered**2, axis=0) * points.shape[1]
        scaled = centered * lax.rsqrt(jnp.where(variances == 0, 1, variances))
        # Squared norms only shift the potentials, so inner products stand for distances.
        affinity = linalg.matmul(scaled, scaled.T) * (2 / self.regularization)
        log_weights = jnp.maximum(cloud.log_weights, -1e4)

        def iterate(source: jax.Array, _: None) -> tuple[jax.Array, None]:
            target = -jax.nn.logsumexp(affinity + source, axis=1)
            # The affinity is symmetric, and sums along rows are the faster.
            return log_weights - jax.nn.logsumexp(affinity + target, axis=1), None

        start = log_weights - jnp.diagonal(affinity) / 2
        source, _ = lax.scan(jax.checkpoint(iterate), start, length=self.num_iterations)
        plan = jax.nn.softmax(affinity + source, axis=1)
        targets = linalg.matmul(plan, points)
        # An unfinished iteration leaves the marginals inexact; the mean at least is restored.
        targets += linalg.matmul(jax.nn.softmax(log_weights), points) - targets.mean(axis=0)
        moved = unflattener(engine.template)(targets)
        parents = Cloud(cast_like(moved, engine.template), jnp.zeros_like(log_weights))
        return parents, plan.argmax(axis=1).astype(jnp.int32)
