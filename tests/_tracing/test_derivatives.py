import jax
import jax.numpy as jnp
import pytest

from jsmc._tracing.derivatives import graft, tripwire


def test_a_graft_has_one_value_and_the_others_first_derivative():
    def grafted(x):
        return graft(jnp.sin(x), x**3)

    assert jax.value_and_grad(grafted)(2.0) == (jnp.sin(2.0), 12.0)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.grad(jax.grad(grafted))(2.0)


def test_a_tripwire_fires_only_for_what_is_differentiated():
    fired = []

    def guarded(a, b):
        return a * b + tripwire([a, b], fired.append)

    assert jax.value_and_grad(guarded, 1)(jnp.float32(2), jnp.float32(3)) == (6, 2)
    assert fired == [[1]]
