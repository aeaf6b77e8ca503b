"""Bounds far from a value cost it neither digits nor the search's sense of scale."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jsmc
from jsmc import constraints
from jsmc.likelihoods.protocol import Value
from tests.support import KEY, WALK

DATA = np.array([0.031, 0.012, 0.044, 0.029])
RULES = [
    constraints.interval(-1e6, 1e6),
    constraints.interval(-1e5, 3e7),
    constraints.greater_than(-1e6),
    constraints.less_than(1e9),
]


@dataclasses.dataclass(frozen=True)
class Mean:
    is_noisy = False
    has_gradient = True

    def evaluate(self, key, model, params, observations, inputs):
        return Value(jax.scipy.stats.norm.logpdf(observations, params, 0.01).sum())


@pytest.mark.parametrize("rule", RULES[1:3], ids=repr)
def test_a_mean_between_far_bounds(rule):
    for start in (0.0, 0.02, -40.0):
        fitted = jsmc.fit(KEY, WALK, start, DATA, constraints=rule, likelihood=Mean())
        assert fitted.converged and fitted.num_evaluations < 100
        np.testing.assert_allclose(
            [fitted.params, fitted.standard_errors, *fitted.confidence_intervals()],
            [0.029, 0.005, 0.029 - 0.0098, 0.029 + 0.0098],
            rtol=2e-3,
        )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(RULES), st.floats(-6, 4.9), st.sampled_from([-1, 1]))
def test_the_coordinate_is_the_bounds_own_but_for_a_shift(rule, digits, sign):
    value = sign * 10**digits
    free = rule.unconstrain(value)
    expected = np.log1p(value / -rule.low) - np.log1p(-value / rule.high)
    assert free == pytest.approx(expected, rel=1e-5)
    found, slope = jax.value_and_grad(rule.constrain)(free)
    assert found == pytest.approx(value, rel=1e-5)
    assert 1 / slope == pytest.approx(1 / (value - rule.low) + 1 / (rule.high - value), rel=1e-4)
