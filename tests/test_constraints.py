import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsmc import constraints

INSIDE = [
    (constraints.positive, lambda x: (x > 0).all()),
    (constraints.interval(-1, 1), lambda x: (abs(x) < 1).all()),
    (constraints.greater_than(3), lambda x: (x > 3).all()),
    (constraints.less_than(-2), lambda x: (x < -2).all()),
    (constraints.simplex, lambda x: (x > 0).all() and abs(x.sum() - 1) < 1e-6),
    (constraints.positive_definite, lambda x: np.linalg.eigvalsh(x).min() > 0),
]


@pytest.mark.parametrize("constraint, is_inside", INSIDE, ids=[str(pair[0]) for pair in INSIDE])
@given(free=st.lists(st.floats(-2, 2), min_size=3, max_size=3))
def test_free_numbers_map_inside_and_back(constraint, is_inside, free):
    value = constraint.constrain(np.array(free))
    assert is_inside(np.asarray(value, float))
    np.testing.assert_allclose(constraint.unconstrain(value), free, atol=1e-4)


@pytest.mark.parametrize("constraint, is_inside", INSIDE[:4])
def test_rounding_never_reaches_a_bound(constraint, is_inside, precision):
    assert is_inside(np.asarray(constraint.constrain(np.array([-800.0, -30, 30, 800])), float))


def test_an_empty_interval_is_refused():
    with pytest.raises(ValueError, match="empty"):
        constraints.interval(1, 1)
