"""Proposals defined outside the package, against the exact filter and smoother."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc import gradients, resampling, smoothing
from jsmc.proposals.protocol import Guide
from tests import truth
from tests.support import (
    KEY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    approx,
    assert_mean,
    assert_unbiased,
    over_keys,
)

ARGUMENTS = WALK, WALK_PARAMS, WALK_DATA
EXACT = truth.local_level(WALK_DATA, 0, 1, 1, 4)
STEPS = [(np.eye(1), 0, np.eye(1), np.eye(1), 4 * np.eye(1))] * len(WALK_DATA)


def exact_means(num_rows):
    return truth.joint_gaussian([0], np.eye(1), STEPS[:num_rows], WALK_DATA[:num_rows])[1].ravel()


class Widened:
    needs_whole_series = False

    def guide(self, key, series):
        def draw(key, step):
            law = step.law()
            wider = dist.Normal(law.loc, 1.5 * law.scale)
            x = wider.sample(key)
            return x, law.log_prob(x) - wider.log_prob(x)

        return Guide(draw)


@dataclasses.dataclass(frozen=True)
class BackwardInformation:
    """For the random walk: steer by all later data, with their variance times `inflation`."""

    inflation: float = 1.0
    needs_whole_series = True

    def guide(self, key, series):
        step_variance = series.params["step"] ** 2
        precision = 1 / (self.inflation * series.params["noise"] ** 2)

        def retreat(later, y):
            now = later + precision * jnp.stack([1, y])
            return now / (1 + step_variance * now[0]), {"later": later, "now": now}

        def draw(key, step):
            law, (own, shift) = step.law(), step.plan["now"]
            variance = 1 / (law.scale**-2 + own)
            steered = dist.Normal(variance * (law.loc / law.scale**2 + shift), variance**0.5)
            x = steered.sample(key)
            return x, law.log_prob(x) - steered.log_prob(x)

        return Guide(
            draw,
            plan=jax.lax.scan(retreat, jnp.zeros(2), series.observations, reverse=True)[1],
            # The constant must cancel, and must not reach the last step.
            log_twist=lambda x, plan: 3 + plan["later"][1] * x - plan["later"][0] * x**2 / 2,
            twists_closely=self.inflation == 1,
        )


ROUGH = {"proposal": BackwardInformation(2.0), "resample_when": resampling.every(2)}


@pytest.mark.parametrize("options", [{"proposal": Widened()}, ROUGH], ids=["plain", "twisted"])
def test_likelihood_increments_and_means_match_the_exact_filter(options):
    runs = over_keys(lambda key: jsmc.particle_filter(key, *ARGUMENTS, **options), 1000)
    assert_unbiased(runs.log_likelihood, EXACT, within=0.015)
    partial = [truth.local_level(WALK_DATA[: t + 1], 0, 1, 1, 4) for t in range(6)]
    assert_mean(runs.log_likelihood_increments.cumsum(1), partial, within=0.015, bias=0.002)
    assert_mean(runs.mean, [exact_means(t + 1)[-1] for t in range(6)], within=0.02, bias=0.003)


def test_a_perfect_twist_gives_the_exact_likelihood_and_score_from_two_particles():
    def value(params):
        options = {"proposal": BackwardInformation(), "num_particles": 2}
        return jsmc.log_likelihood(KEY, WALK, params, WALK_DATA, **options)

    found, score = jax.value_and_grad(value)(WALK_PARAMS)
    exact = truth.gradient(lambda p: truth.local_level(WALK_DATA, 0, 1, *p**2), [1.0, 2.0])
    assert found == approx(EXACT, abs=1e-5)
    np.testing.assert_allclose([score["step"], score["noise"]], exact, atol=1e-5)


@pytest.mark.parametrize(
    "gradient", [None, gradients.BackwardSampling()], ids=["default", "backward"]
)
def test_gradients_under_a_rough_twist_match_the_score(gradient):
    def value(step, key):
        params = WALK_PARAMS | {"step": step}
        return jsmc.log_likelihood(key, WALK, params, WALK_DATA, gradient=gradient, **ROUGH)

    exact = truth.gradient(lambda p: truth.local_level(WALK_DATA, 0, 1, p[0] ** 2, 4), [1.0])
    assert_mean(over_keys(lambda key: jax.grad(value)(1.0, key), 400), exact, 0.03, bias=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [None, smoothing.ExactBackwardSampling(), smoothing.FixedLag(1)], ids=str
)
def test_smoothers_divide_the_twist_out(method):
    options = ROUGH | {"method": method, "num_particles": 300}
    found = over_keys(lambda key: jsmc.smooth(key, *ARGUMENTS, **options).mean, 400)
    lag = getattr(method, "lag", 6)
    expected = [exact_means(min(t + 1 + lag, 6))[t] for t in range(6)]
    assert_mean(found, expected, within=0.03, bias=0.005)


def test_methods_that_go_step_by_step_refuse_a_plan():
    planned, prior = {"proposal": BackwardInformation()}, {"step": dist.Exponential(1.0)}
    for call in (
        lambda: jsmc.OnlineFilter(WALK, **planned),
        lambda: jsmc.recursive_fit(KEY, *ARGUMENTS, **planned),
        lambda: jsmc.smc_squared(KEY, WALK, prior, WALK_DATA, **planned),
    ):
        with pytest.raises(ValueError, match="plans on the whole series"):
            call()
