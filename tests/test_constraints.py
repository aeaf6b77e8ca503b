import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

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


FAR = [
    constraints.interval(-1e6, 1e6),
    constraints.interval(-1e4, 3e9),
    constraints.interval(-1e30, 1e30),
    constraints.greater_than(-1e6),
    constraints.less_than(500),
]


@pytest.mark.parametrize("constraint", [*FAR, constraints.interval(-1, 1)], ids=str)
def test_far_bounds_cost_a_value_no_digits(constraint, precision):
    sizes = np.outer([-1, 1], np.geomspace(1e-6, 1e31, 200)).ravel()
    near_ends = np.outer([constraint.low, constraint.high], [0.499, 0.501, 0.9, 1 - 1e-6]).ravel()
    values = np.concatenate([[0], sizes, near_ends]).astype(precision)
    values = values[(values > constraint.low) & (values < constraint.high)]

    def there_and_back(value):
        return constraint.constrain(constraint.unconstrain(value))

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(there_and_back)))(values)
    np.testing.assert_allclose(found, values, rtol=100 * np.finfo(precision).eps)
    np.testing.assert_allclose(slopes, 1, rtol=1e-4)
    extremes = np.asarray(constraint.constrain(np.array([-800.0, -30, 30, 800])), float)
    assert ((extremes > constraint.low) & (extremes < constraint.high)).all()


@pytest.mark.parametrize("low, high", [(0, 1), (-1, 1), (-3, 100), (1e3, 2e3), (-1e6, 1e6)])
def test_an_interval_is_a_logistic_curve(low, high):
    free = np.linspace(-80, 80, 641)
    expected = low + (high - low) * special.expit(free)
    found = constraints.interval(low, high).constrain(free)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7 * abs(low))


def test_stored_far_bounds_keep_the_meaning_of_their_free_numbers():
    stored = constraints.greater_than(-1000)
    del vars(stored)["is_from_zero"]  # as the first release had no such field
    assert pickle.loads(pickle.dumps(stored)).constrain(np.log(1500.0)) == pytest.approx(500, 1e-5)


def test_a_share_never_underflows_to_zero():
    assert (constraints.simplex.constrain(np.array([-200.0, 200.0])) > 0).all()


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_a_covariance_in_any_units(unit):
    value = unit * np.array([[1e-6, -0.5], [-0.5, 1e6]])
    free = constraints.positive_definite.unconstrain(value)
    np.testing.assert_allclose(constraints.positive_definite.constrain(free), value, rtol=1e-5)
    value[0, 1] = 0.0
    assert np.isnan(constraints.positive_definite.unconstrain(value)).all()


@pytest.mark.parametrize(
    ("constraint", "value", "low", "high"),
    [
        (constraints.simplex, [0.1, 0.2, 0.7], 0, 1),
        (constraints.positive_definite, [[1, 0.5], [0.5, 2]], [[0, -np.inf], [-np.inf, 0]], np.inf),
        (constraints.stationary, 0.9, -1, 1),
        (constraints.stationary, [1.2, -0.5], [-2, -1], [2, 1]),
        (constraints.invertible, [0.5, 0.2, 0.1], [-3, -1, -1], [3, 3, 1]),
    ],
)
def test_an_intervals_ends_keep_each_component_in_its_range(constraint, value, low, high):
    value = np.array(value, np.float32)
    far, near = (
        np.array([constraint._shifted(value, np.full_like(value, x)) for x in (-size, size)])
        for size in (1.5, 1e-3)
    )
    assert (low <= far[0]).all() and (far[0] < value).all()
    assert (value < far[1]).all() and (far[1] <= high).all()
    np.testing.assert_allclose(near[1] - near[0], 2e-3, rtol=0.01)
