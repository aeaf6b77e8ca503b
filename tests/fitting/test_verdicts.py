"""What fits claim, and the errors that they report, against the scalar Kalman recursion."""

import warnings

import jax
import numpy as np
import optax
import pytest
from scipy import optimize, special

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from jsmc.filtering.replicates import can_be_averaged, log_mean_and_error
from tests import truth
from tests.support import BLIND, KEY, WALK, WALK_DATA, over_keys, variant

START = {"step": 1.5, "noise": 1.0}
SHARED = {"constraints": constraints.positive, "num_particles": 200}
OPTIONS = SHARED | BLIND


def series(seed, noise):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(size=40)) + noise * rng.normal(size=40)


def exact(data, step, noise):
    return truth.local_level(data, 0, 1, float(step) ** 2, float(noise) ** 2)


def maximum(data):
    found = optimize.minimize(lambda sds: -exact(data, *sds), [1.0, 0.5], method="Nelder-Mead")
    return -found.fun, np.abs(found.x)


def smooth_walk():
    """Its steps are positively correlated, which any noise in the observations would undo."""
    data = np.cumsum(np.convolve(np.random.default_rng(3).normal(size=41), [0.9, 0.3], "valid"))
    assert maximum(data)[1][1] < 1e-3
    return data


@pytest.mark.slow
def test_a_false_peak_above_zero_noise_is_not_claimed():
    with pytest.warns(jsmc.InferenceWarning, match="false peak") as caught:
        fitted = jsmc.fit(KEY, WALK, START, smooth_walk(), **OPTIONS)
    assert len(caught) == 1 and not fitted.converged and np.isnan(fitted.standard_errors["noise"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jsmc.fit, {"optimizer": optax.adam(0.05), "max_steps": 600} | BLIND),
        (jsmc.fit, {"standard_errors": False} | BLIND),
        (jsmc.iterated_filtering, {"num_iterations": 30}),
    ],
    ids=["optimizer", "no curvature", "iterated filtering"],
)
def test_no_method_claims_the_false_peak(method, options):
    for key in jax.random.split(KEY, 3):
        with pytest.warns(jsmc.InferenceWarning, match="more particles"):
            assert not method(key, WALK, START, smooth_walk(), **SHARED, **options).converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning")
def test_claims_hold_from_blunt_to_exact_observations():
    for seed, noise in enumerate(np.tile([1.5, 1.0, 0.6, 0.0], 6), start=100):
        data = series(seed, noise)
        (fitted,) = jsmc.fit_starts(jax.random.key(seed), WALK, [START], data, **OPTIONS)
        top, sds = maximum(data)
        if fitted.converged:
            assert top - exact(data, **fitted.params) < 0.15 and sds.min() > 0.01
        else:
            assert sds[0] < 0.1 or sds[1] < 0.8


@pytest.mark.slow
def test_a_profile_places_no_end_where_only_the_filter_falls():
    data = smooth_walk()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = jsmc.fit(KEY, WALK, START, data, **OPTIONS)
    options = {
        "values": np.geomspace(0.01, 0.8, 10),
        "num_particles": 200,
        "max_steps": 200,
    } | BLIND
    with pytest.warns(jsmc.InferenceWarning, match="too noisy to place an end") as caught:
        low, high = jsmc.profile_likelihood(
            KEY, WALK, fitted, data, name="noise", **options
        ).interval

    def drop(noise):
        best = optimize.minimize_scalar(lambda step: -exact(data, step, noise), bounds=(0.1, 3))
        return maximum(data)[0] + best.fun - 1.9207

    assert len(caught) == 1 and np.isnan(low)
    assert high == pytest.approx(optimize.brentq(drop, 0.01, 2), rel=0.25)


@pytest.mark.parametrize("spread", [0.3, 1.0, 2.0, 3.0, 5.0, 10.0])
def test_the_error_of_a_log_mean_is_about_its_real_one(spread):
    values = spread * np.random.default_rng(0).normal(size=(2000, 10)) - spread**2 / 2
    means, errors = jax.vmap(log_mean_and_error)(values)
    np.testing.assert_allclose(means, special.logsumexp(values, 1) - np.log(10), atol=1e-4)
    assert 1 / 1.5 < np.sqrt(np.mean(errors**2) / np.mean(means**2)) < 1.5
    trusted = can_be_averaged(values).mean()
    assert (spread > 1 or trusted > 0.99) and (spread < 5 or trusted < 0.02)


def test_replicates_that_disagree_say_so():
    data = series(0, 1.0)

    def run(key, noise):
        return jsmc.replicate(key, WALK, {"step": 1.0, "noise": noise}, data, num_particles=50)

    assert run(KEY, 2.0).reliable
    with pytest.warns(jsmc.InferenceWarning, match="errors cannot be trusted"):
        found = run(KEY, 0.1)
    assert not found.reliable
    assert 5 < exact(data, 1.0, 0.1) - found.log_likelihood < 3 * found.log_likelihood_error


@pytest.mark.slow
def test_replicates_errors_hold_under_jit_for_a_noisy_filter():
    data, params = series(0, 1.0), {"step": 1.0, "noise": 0.7}
    found = over_keys(lambda key: jsmc.replicate(key, WALK, params, data, num_particles=50), 300)
    misses = found.log_likelihood - exact(data, **params)
    assert found.runs.log_likelihood.std() > 1.5
    assert 1 / 1.5 < np.sqrt(np.mean(found.log_likelihood_error**2) / np.mean(misses**2)) < 1.5


@pytest.mark.slow
def test_a_gradient_check_sees_a_blind_gradient_at_a_tiny_value_and_admits_noise():
    def observation(p, x, u):
        return dist.Normal(x + jax.lax.stop_gradient(p["shift"]), p["noise"])

    def check(noise):
        params = {"step": 1.0, "noise": noise, "shift": 1e-3}
        chosen = {"step": constraints.fixed, "noise": constraints.fixed}
        return jsmc.check_gradient(KEY, blind, params, WALK_DATA, constraints=chosen)

    blind = variant(WALK, observation=observation)
    found = check(2.0)
    slope = truth.gradient(lambda shift: exact(WALK_DATA - shift[0], 1, 2), [1e-3])
    assert not found.agrees and found.conclusive
    assert abs(found.difference - slope) < 4 * found.difference_error < abs(slope) / 2
    with pytest.warns(jsmc.InferenceWarning, match="too noisy to tell"):
        assert not check(1e-3).agrees


@pytest.mark.filterwarnings("ignore:Did not converge")
def test_a_fit_resumed_on_other_data_forgets_the_old_survey():
    first = jsmc.fit(KEY, WALK, START, series(1, 1.5), **OPTIONS)
    same = jsmc.fit(jax.random.key(1), WALK, START, series(1, 1.5), resume=first, **OPTIONS)
    assert same.converged and same.num_evaluations < first.num_evaluations + 20
    other = 1.15 * series(1, 1.5)
    assert not jsmc.fit(KEY, WALK, START, other, resume=first, max_steps=3, **OPTIONS).converged
    second = jsmc.fit(KEY, WALK, START, other, resume=first, **OPTIONS)
    assert maximum(other)[0] - exact(other, **first.params) > 0.5
    assert second.converged and maximum(other)[0] - exact(other, **second.params) < 0.05
