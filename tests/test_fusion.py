import jax
import numpy as np

from jsmc._fusion import stored

VALUES = np.arange(7, 1807, dtype=np.uint32).reshape(3, 300, 2)


def test_stored_values_are_unchanged_where_a_batch_takes_different_branches():
    def store_if(wanted, values):
        return jax.lax.cond(wanted, lambda: stored(values), lambda: values + 1)

    wanted = np.array([True, False, True])
    found = jax.jit(jax.vmap(store_if))(wanted, VALUES)
    np.testing.assert_array_equal(found, VALUES + ~wanted[:, None, None])


def test_only_a_cpu_gets_the_boundary_and_xla_keeps_it():
    program = jax.jit(lambda values: stored(values * 3) + 1)
    assert " scatter(" in program.lower(VALUES).compile().as_text()
    assert "scatter" not in jax.export.export(program, platforms=["cuda"])(VALUES).mlir_module()
