"""No batch of matrices may reach LAPACK in jaxlib 0.10, whose threads then wait for each other."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc._fast import lapack
from jsmc._fast.programs import program
from tests import truth
from tests.support import KEY

can_hang = pytest.mark.skipif(not lapack._CAN_HANG, reason="this jaxlib never splits a batch")
MATRICES = np.random.default_rng(0).normal(size=(5, 3, 3))
MATRICES = MATRICES @ MATRICES.mT + np.eye(3)


def batches(function, *args):
    """The batch shape of each LAPACK call in the lowered program."""
    calls = re.findall(
        r"@lapack_.* : \(tensor<([\dx]*)xf", jax.jit(function).lower(*args).as_text()
    )
    return {tuple(call.split("x")[:-2]) for call in calls}


def factorisations(matrices):
    def of_one(matrix):
        solved = jax.lax.cond(
            matrix[0, 0] > 0, jnp.linalg.solve, jnp.matmul, matrix, matrix[0] ** 2
        )
        parts = jnp.linalg.cholesky(matrix), jnp.linalg.eigh(matrix)[0], jnp.linalg.qr(matrix)[1]
        return sum(jnp.sum(part**2) for part in (*parts, solved)) + jnp.linalg.slogdet(matrix)[1]

    return jax.vmap(of_one)(matrices).sum()


TRANSFORMATIONS = {
    "value": lambda f: f,
    "forward": jax.jacfwd,
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([x, 2 * x])).sum()),
}


@can_hang
@pytest.mark.parametrize("transformed", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)
def test_a_program_gives_the_same_numbers_one_matrix_at_a_time(transformed):
    plain, safe = transformed(factorisations), transformed(program(factorisations))
    assert batches(plain, MATRICES) != {()} and batches(safe, MATRICES) == {()}
    np.testing.assert_allclose(safe(MATRICES), jax.jit(plain)(MATRICES), rtol=1e-3, atol=1e-3)


def spread(p, x):
    """The absolute value of `p`, by a factorisation that depends on the state."""
    return jnp.linalg.cholesky(jnp.diag(jnp.stack([p**2, 1 + x**2])))[0, 0]


MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, 1.0),
    lambda p, x, u: dist.Normal(x, spread(p, x)),
    lambda p, x, u: dist.Normal(x, 2 * spread(p, x)),
)
DATA = np.array([1.0, 0.0, 2.0])
METHODS = {
    "filter": lambda p: jsmc.log_likelihood(KEY, MODEL, p, DATA, num_particles=20_000),
    "laplace": lambda p: jsmc.laplace_approximation(MODEL, p, DATA).log_likelihood,
    "unscented": lambda p: jsmc.unscented_kalman_filter(MODEL, p, DATA).log_likelihood,
}


@can_hang
@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_model_that_factorises_is_never_batched(method):
    scores, points = jax.vmap(jax.grad(method)), np.array([0.5, 1.0])
    assert batches(scores, points) == {()}
    exact = truth.gradient(lambda p: truth.local_level(DATA, 0, 1, p**2, 4 * p**2).sum(), points)
    # The filter's standard deviation is under 0.015.
    np.testing.assert_allclose(jax.jit(scores)(points), exact, atol=0.07)


ON_TWO_CORES = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, jsmc
from jsmc import distributions as dist
from jsmc.components import StructuralModel, Trend

key, counts = jax.random.key(0), np.random.default_rng(0).poisson(10, 200)
prior = {"level_sd": dist.Uniform(0, 1), "slope_sd": dist.Uniform(0, 0.1)}
trend = StructuralModel(Trend(), counts, law="poisson")
print(jsmc.sample_posterior(key, trend, prior, counts, num_samples=100).method)

def largest(x, k):
    return jnp.linalg.eigvalsh(jnp.outer(x, x) + k * jnp.eye(8))[-1]

model = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(jnp.zeros(8), 1.0),
    lambda p, x, u: dist.Normal(0.5 * x, 1.0),
    lambda p, x, u: dist.Normal(largest(x, 1.0) + largest(x[::-1], 2.0), 10.0),
)
jsmc.replicate(key, model, None, counts[:10], num_replicates=8, num_particles=2000)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="holds the process to two cores")
def test_batched_factorisations_end_on_two_cores():
    done = subprocess.run([sys.executable, "-c", ON_TWO_CORES], capture_output=True, timeout=400)
    assert done.returncode == 0 and b"paths" in done.stdout, done.stderr
