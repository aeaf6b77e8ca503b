"""A smoother defined outside the package, against the exact one."""

import jax
import jax.numpy as jnp
import numpy as np

import jsmc
from jsmc.smoothing.protocol import Smoothed
from tests.support import (
    DATA,
    INPUTS,
    SKEWED,
    THETA,
    assert_mean,
    over_keys,
    skewed_truth,
    variances,
)


class Reweighting:
    """Forward filtering, backward reweighting (Doucet, Godsill and Andrieu 2000)."""

    def smooth(self, key, task):
        engine, data = task.filter.engine, task.filter.data
        final, diagnostics, (particles, log_weights) = engine.run(
            engine.init(key),
            task.params,
            data,
            lambda state, info: (state.particles, info.log_weights),
        )

        def retreat(later_weights, entry):
            parents, log_weights, children, u = entry

            def log_densities(parent):
                return jax.vmap(task.model.transition(task.params, parent, u).log_prob)(children)

            kernel = jax.nn.softmax(log_weights[:, None] + jax.vmap(log_densities)(parents), axis=0)
            return (kernel @ later_weights,) * 2

        last = jnp.exp(log_weights[-1])
        entries = particles[:-1], log_weights[:-1], particles[1:], data.u[1:]
        weights = jnp.vstack([jax.lax.scan(retreat, last, entries, reverse=True)[1], last])
        return Smoothed(final, diagnostics, jax.vmap(task.summarize)(particles, weights))


def test_it_matches_the_exact_smoother():
    options = {"inputs": INPUTS, "num_particles": 200, "method": Reweighting()}
    found = over_keys(lambda key: jsmc.smooth(key, SKEWED, THETA, DATA, **options), 400)
    _, mean, covariance = skewed_truth()
    assert found.paths is None and np.isfinite(found.log_likelihood).all()
    assert_mean(found.mean, mean, within=0.04, bias=3 / 200)
    assert_mean(found.variance, variances(covariance), within=0.04, bias=3 / 200)
