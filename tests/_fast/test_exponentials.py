import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jsmc import distributions as dist
from jsmc._fast.exponentials import with_exponentials_cancelled

POINT = np.array([0.3, -1.2])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.log(jnp.exp(x)) + jnp.exp(x),
        lambda x: (x / jnp.exp(x[0]), 2 / jnp.exp(x), jnp.exp(x) / x, jnp.exp(x) / jnp.exp(-x)),
        lambda x: jnp.log(jnp.exp(x) + 1) / jax.nn.softplus(2 * x),
        lambda x: jnp.log(jnp.exp(9j * x)).imag,
    ],
)
def test_cancelling_changes_no_value_or_derivative(function):
    for transform in (lambda f: f, jax.jacfwd, jax.jacrev):
        found, expected = (
            transform(f)(jnp.asarray(POINT))
            for f in (with_exponentials_cancelled(function), function)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_tiny_exponential_scale_keeps_its_derivative():
    # In float32 the square of this scale is 0.
    log_scale, value = -50.0, 2 * np.exp(-50.0)
    log_prob = with_exponentials_cancelled(lambda x: dist.Normal(0, jnp.exp(x)).log_prob(value))
    expected = stats.norm(0, np.exp(log_scale)).logpdf(value), 2**2 - 1
    np.testing.assert_allclose(
        jax.jvp(log_prob, (np.float32(log_scale),), (np.float32(1),)), expected, rtol=1e-5
    )
