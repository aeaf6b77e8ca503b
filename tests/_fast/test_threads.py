import threading

import jax
import jax.numpy as jnp
import pytest

from jsmc._fast import threads


def test_results_keep_their_order_and_the_callers_precision(precision):
    found = list(threads.repeated(jnp.sqrt, 7))
    assert {x.dtype.name for x in threads.spread(jnp.ones, [1, 2, 3])} == {precision}
    assert [round(float(x) ** 2) for x in found] == list(range(7))


def test_an_option_that_cannot_be_carried_keeps_the_work_here():
    with jax.default_matmul_precision("bfloat16"):
        assert set(threads.spread(lambda _: threading.get_ident(), range(3))) == {
            threading.get_ident()
        }


def test_an_error_comes_at_its_own_item():
    found = threads.spread(lambda number: 1 / (2 - number), range(4))
    assert [next(found), next(found)] == [0.5, 1]
    with pytest.raises(ZeroDivisionError):
        next(found)
