import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsmc import distributions as dist
from jsmc import resampling
from jsmc._fast.fusion import stored, unshared
from tests.support import KEY

# The suite otherwise takes an older code generator where there is one.
AS_USERS_COMPILE = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
VALUES = np.arange(7, 1807, dtype=np.uint32).reshape(3, 300, 2)


def test_stored_values_are_unchanged_where_a_batch_takes_different_branches():
    def store_if(wanted, values):
        return jax.lax.cond(wanted, lambda: stored(values), lambda: values + 1)

    wanted = np.array([True, False, True])
    found = jax.jit(jax.vmap(store_if))(wanted, VALUES)
    np.testing.assert_array_equal(found, VALUES + ~wanted[:, None, None])


def test_only_a_cpu_gets_the_boundary_and_xla_keeps_it():
    program = jax.jit(lambda values: stored(values * 3) + 1)
    assert " scatter(" in program.lower(VALUES).compile(AS_USERS_COMPILE).as_text()
    assert "scatter" not in jax.export.export(program, platforms=["cuda"])(VALUES).mlir_module()


@pytest.mark.parametrize("size", [5, 300, 1000, 40_000])
@pytest.mark.parametrize("boundary", [stored, unshared])
def test_a_boundary_changes_neither_values_nor_derivatives(boundary, size):
    def total(values):
        return jnp.sum(boundary(values**2) * jnp.arange(size))

    values = np.random.default_rng(0).normal(size=(2, size)).astype(np.float32)
    slopes = jax.jit(jax.vmap(jax.grad(total)))(values)
    np.testing.assert_allclose(slopes, 2 * values * np.arange(size), rtol=1e-6)
    values[0, :3] = np.nan, np.inf, -np.inf
    found = jax.jit(lambda x: jax.jvp(boundary, (x,), (-x,)))(values)
    np.testing.assert_array_equal(found, [values, -values])


def test_xla_keeps_unshared_work_on_one_thread():
    def is_shared(boundary):
        program = jax.jit(lambda x: boundary(jnp.polyval(np.arange(40.0), x, unroll=40)) + 1)
        text = program.lower(jnp.ones(10_000)).compile(AS_USERS_COMPILE).as_text()
        return 'outer_dimension_partitions":["' in text

    if not is_shared(stored):
        pytest.skip("XLA has only one thread here")
    assert not is_shared(unshared)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_batch_that_is_split_over_devices_needs_no_traffic(kind):
    def ancestors(key):
        log_weights = jax.vmap(dist.Normal(0.0, 1.0).sample)(jax.random.split(key, 600))
        return resampling.systematic(key, log_weights)

    program, keys = jax.jit(jax.vmap(ancestors)), jax.random.split(KEY, 8)
    expected = np.asarray(program(keys))
    with jax.set_mesh(jax.make_mesh((4,), ("batch",), axis_types=(kind,))):
        keys = jax.device_put(keys, jax.P("batch"))
        # Sums may round otherwise, and so move a few ancestors.
        assert (np.asarray(program(keys)) == expected).mean() > 0.99
        text = program.lower(keys).compile().as_text()
    assert " all-" not in text and " collective-permute(" not in text
