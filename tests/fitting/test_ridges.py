"""Searches by values alone, on a noisy ridge that bends and whose profile is known."""

import numpy as np
import pytest

from jsmc.fitting.curvature import Quadratic
from jsmc.fitting.evolution import evolve
from jsmc.fitting.ridges import widened

NOISE = 0.2


def banana(points, length=1.0):
    """The profile of the first coordinate is a normal's, with the standard error `length`."""
    x, y, z = np.transpose(points)
    return -((x / length) ** 2 + ((y - x - x**2 / 8) / 0.05) ** 2 + ((z + x) / 0.2) ** 2) / 2


def noisy(function, seed):
    rng = np.random.default_rng(seed)

    def values_at(points):
        return function(points) + rng.normal(0, NOISE, len(points))

    return values_at, lambda point: values_at(np.tile(point, (10, 1))).mean()


def shape_of_length(length):
    directions = np.array([[length, length, -length], [0, 0.05, 0], [0, 0, 0.2]]).T
    zeros, ones = np.zeros(3), np.ones(3)
    return Quadratic(directions, zeros, zeros, ones, ones / 10, zeros, NOISE, 0.0, zeros > 0, 50)


def test_evolution_climbs_a_bent_ridge_past_failures():
    def height_reached(seed):
        values_at, _ = noisy(lambda rows: np.where(rows[:, 0] > 5.1, np.nan, banana(rows)), seed)
        *_, end = evolve(values_at, np.array([5.0, 7.0, 0.0]), np.full(3, 0.2), seed, patience=2)
        return banana(end)

    # The ridge falls by 12 to the start. An end is 0.08 short, with a standard deviation of 0.09.
    assert np.mean([height_reached(seed) for seed in range(10)]) > -NOISE


def test_evolution_stops_where_every_value_fails():
    ends = evolve(lambda rows: np.full(len(rows), np.nan), np.zeros(1), np.ones(1), 0, patience=2)
    assert len(list(ends)) == 1


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("claimed", [0.1, 0.25, 1.0])
def test_standard_errors_become_the_profiles(claimed, seed):
    found = widened(shape_of_length(claimed), np.zeros(3), *noisy(banana, seed))
    # A drop of at least 0.8 is known to 0.08, which is 5% of a standard error. This is four times.
    exact = np.sqrt(np.diagonal(shape_of_length(1.0).covariance()))
    np.testing.assert_allclose(np.sqrt(np.diagonal(found.covariance())), exact, rtol=0.2)
    assert found.is_bent


def test_a_straight_ridge_is_not_called_bent():
    def straight(points):
        return banana(points + np.multiply.outer(points[..., 0] ** 2 / 8, [0, 1, 0]))

    shapes = [widened(shape_of_length(1.0), np.zeros(3), *noisy(straight, k)) for k in range(10)]
    assert not any(shape.is_bent for shape in shapes)


@pytest.mark.parametrize(
    "function",
    [lambda rows: banana(rows, np.inf), lambda rows: banana(rows, 3.0) + 2 * rows[:, 0]],
    ids=["level", "rising"],
)
def test_a_ridge_without_a_peak_has_no_standard_errors(function):
    assert widened(shape_of_length(0.2), np.zeros(3), *noisy(function, 0)) is None
