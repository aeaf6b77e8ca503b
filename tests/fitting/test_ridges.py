"""Searches by values alone, on a noisy ridge that bends and whose profile is known."""

import numpy as np
import pytest

from jsmc.fitting.searches.evolution import Evolution
from jsmc.fitting.searches.response_surface import ResponseSurface
from tests.fitting.surfaces import climb

NOISE = 0.2


def banana(points, length=1.0):
    """The profile of the first coordinate is a normal's, with the standard error `length`."""
    x, y, z = np.transpose(points)
    return -((x / length) ** 2 + ((y - x - x**2 / 8) / 0.05) ** 2 + ((z + x) / 0.2) ** 2) / 2


# Those of the straight ridge that touches it at the peak.
ERRORS = np.sqrt([1, 1 + 0.05**2, 1 + 0.2**2])


@pytest.fixture
def search(monkeypatch):
    def run(function, seed, start=(0.3, 0.3, -0.3), searches=None, noise=NOISE):
        def noisy(rng, point):
            return function(point) + rng.normal(0, noise), None

        return climb(monkeypatch, searches or [ResponseSurface()], noisy, np.array(start), seed)

    return run


def test_a_bent_ridge_is_climbed_past_failures(search):
    def function(point):
        return np.nan if point[0] > 5.1 else banana(point)

    searches = Evolution(np.zeros(3)), ResponseSurface()
    ends = [search(function, seed, (5.0, 7.0, 0.0), searches).point for seed in range(10)]
    # The ridge falls by 12 to the start.
    assert np.mean(banana(ends)) > -NOISE


def test_a_search_stops_where_every_value_fails(search):
    end = search(lambda point: np.nan, 0, searches=(Evolution(np.zeros(3)), ResponseSurface()))
    assert end.curvature is None


@pytest.mark.parametrize("seed", range(5))
def test_standard_errors_become_the_profiles(search, seed):
    found = search(banana, seed).curvature
    # A drop of at least 1 is known to 0.09, which is 5% of a standard error. This is four times.
    assert np.sqrt(found.covariance()[0, 0]) == pytest.approx(1, rel=0.2) and found.is_bent


@pytest.mark.parametrize("noise", [0.0, NOISE, 1.0])
def test_a_straight_ridge_has_its_exact_errors_and_is_not_called_bent(search, noise):
    def straight(point):
        return banana(point + point[0] ** 2 / 8 * np.array([0, 1, 0]))

    ends = [search(straight, seed, noise=noise) for seed in range(10)]
    ratios = np.array([np.sqrt(np.diag(end.curvature.covariance())) for end in ends]) / ERRORS
    # It ends at a Monte Carlo error of 6%, and an expected loss of 0.04.
    assert abs(ratios.mean() - 1) < 4 * 0.06 / np.sqrt(10) and abs(ratios - 1).max() < 4 * 0.07
    assert np.mean([straight(end.point) for end in ends]) > -0.08
    assert not any(end.curvature.is_bent for end in ends)


def test_a_level_ridge_leaves_only_the_other_standard_errors(search):
    def function(point):
        return banana(point[:3], np.inf) - point[3] ** 2 / 2

    errors = np.sqrt(np.diag(search(function, 0, (0.3, 0.3, -0.3, 1.0)).curvature.covariance()))
    assert np.isnan(errors[:3]).all() and errors[3] == pytest.approx(1, rel=0.2)


def test_a_ridge_that_rises_for_ever_has_no_peak(search):
    assert search(lambda point: banana(point, np.inf) + point[0], 0).curvature is None


@pytest.mark.parametrize("start", [1e-8, 1e-3])
def test_a_start_near_zero_is_no_guide_to_what_is_flat(search, start):
    end = search(lambda point: -np.sum((point - 2.5) ** 2) / 0.32, 0, (start, 1.0))
    np.testing.assert_allclose(end.point, 2.5, atol=0.1)
    np.testing.assert_allclose(np.sqrt(np.diag(end.curvature.covariance())), 0.4, rtol=0.25)
