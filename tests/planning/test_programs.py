"""What the planner compiles, and how often."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from tests.support import KEY, Compilations, latent

pytestmark = pytest.mark.mostly_compiles
PARAMS, DATA = {"rho": 0.5, "sigma": 0.7}, np.array([1.0, 0.0, 2.0, 1.0, 3.0, 0.0, 0.0, 1.0, 2.0])
PLANNER = {"rolled_out", "expanded", "averaged", "solve", "convex", "drafted", "steering_by_pilots"}


def counts():
    return latent(lambda p, x, u: dist.Poisson(jnp.exp(x)))


def test_the_passes_serve_every_model_of_their_shapes():
    jsmc.laplace_approximation(counts(), PARAMS, DATA)
    other = latent(lambda p, x, u: dist.Normal(0.0, jnp.exp(x / 2)))
    with Compilations() as compiled:
        jsmc.laplace_approximation(other, PARAMS, DATA)
    assert PLANNER & set(compiled.names) == {"rolled_out", "expanded"}


@pytest.mark.slow
def test_another_number_of_particles_leaves_a_gradients_planner_compiled():
    def score(count):
        options = {"proposal": jsmc.proposals.Twisted(), "num_particles": count}
        return jax.grad(lambda p: jsmc.log_likelihood(KEY, model, p, DATA, **options))(PARAMS)

    model = counts()
    with Compilations() as first:
        score(16)
    with Compilations() as second:
        score(24)
    assert PLANNER & set(first.names) and second.names and not PLANNER & set(second.names)


@pytest.mark.slow
def test_derivatives_trace_the_model_no_further():
    calls = []
    model = latent(lambda p, x, u: calls.append(x) or dist.Poisson(jnp.exp(x)))
    params = jax.tree.map(np.float32, PARAMS)
    jsmc.laplace_approximation(model, params, DATA)
    # For the shape of its law, for its kind, and for its density.
    assert len(calls) == 3
    jax.grad(lambda p: jsmc.laplace_approximation(model, p, DATA).log_likelihood)(params)
    assert len(calls) == 3
