import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc import models, resampling
from tests import truth
from tests.support import (
    DATA,
    KEY,
    VOLATILITY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    Compilations,
    approx,
    assert_mean,
    assert_unbiased,
    over_keys,
    skewed_filter,
    skewed_filtered,
    skewed_truth,
    variant,
    volatility_returns,
)

RULES = [
    resampling.always,
    resampling.never,
    resampling.every(2),
    resampling.ess_below(0.7),
    resampling.cv_above(0.5),
]


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial", "residual"])
def test_the_likelihood_is_unbiased_with_few_particles(scheme, rule):
    options = {"num_particles": 5, "resampler": getattr(resampling, scheme), "resample_when": rule}
    found = over_keys(
        lambda key: jsmc.log_likelihood(key, WALK, WALK_PARAMS, WALK_DATA, **options), 40_000
    )
    assert_unbiased(found, truth.local_level(WALK_DATA, 0, 1, 1, 4), within=0.025)


@pytest.mark.slow
def test_summaries_match_the_exact_filter(precision):
    def above_zero(particles, weights):
        return weights @ (particles > 0)

    runs = over_keys(
        lambda key: skewed_filter(
            key, num_particles=2000, quantiles=(0.1, 0.5), summary=above_zero
        ),
        100,
    )
    mean, variance = skewed_filtered()
    assert runs.mean.dtype == precision
    assert_unbiased(runs.log_likelihood, skewed_truth()[0], within=0.04)
    assert_mean(
        runs.log_likelihood_increments[:, :4].sum(1),
        skewed_truth(data=DATA[:4])[0],
        within=0.04,
        bias=0.003,
    )
    assert_mean(runs.mean, mean, within=0.02, bias=0.001)
    assert_mean(runs.variance, variance, within=0.02, bias=0.001)
    exact = stats.norm(mean, np.sqrt(variance))
    assert_mean(runs.quantiles, np.stack([exact.ppf(0.1), mean], axis=1), within=0.03, bias=0.002)
    assert_mean(runs.summary, exact.sf(0), within=0.015, bias=0.001)


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_rules_and_history_tell_the_same_story(rule):
    model = variant(WALK, transition=lambda p, x, u: dist.Deterministic(x + 1))
    found = jsmc.particle_filter(
        KEY, model, WALK_PARAMS, WALK_DATA, num_particles=20, resample_when=rule, history=True
    )
    expected = {
        "always": np.ones(5), "never": np.zeros(5), "every(2)": [0, 1, 0, 1, 0],
        "ess_below(0.7)": found.ess[:-1] < 14, "cv_above(0.5)": found.cv[:-1] > 0.5,
    }  # fmt: skip
    np.testing.assert_array_equal(found.resampled, np.append(0, expected[str(rule)]))
    particles, weights = found.history.particles, np.exp(found.history.log_weights)
    np.testing.assert_allclose((weights * particles).sum(1), found.mean, atol=1e-5)
    np.testing.assert_allclose(1 / (weights**2).sum(1), found.ess, rtol=1e-5)
    np.testing.assert_allclose(weights.std(1) / weights.mean(1), found.cv, rtol=1e-3)
    parents = np.take_along_axis(particles[:-1], found.history.ancestors[1:], axis=1)
    np.testing.assert_array_equal(particles[1:], parents + 1)


@pytest.mark.slow
def test_always_is_a_threshold_that_is_never_reached():
    def run(params, rule):
        found = jsmc.particle_filter(
            KEY, WALK, params, WALK_DATA, num_particles=50, resample_when=rule, history=True,
            resampler=resampling.multinomial, gradient=jsmc.gradients.StopGradient(0.9),
        )  # fmt: skip
        return found.log_likelihood, found.history

    with jax.enable_x64():
        always, adaptive = (
            jax.value_and_grad(run, has_aux=True)(WALK_PARAMS, rule)
            for rule in (resampling.always, resampling.ess_below(1 - 1e-9))
        )
    np.testing.assert_array_equal(always[0][1].ancestors[0], np.arange(50))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), always, adaptive)


def test_a_pytree_state_with_integers_matches_the_forward_algorithm():
    switching, rates = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([1.0, 5.0])
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Joint(
            {"regime": dist.Categorical(jnp.zeros(2)), "age": dist.Deterministic(0)}
        ),
        lambda p, x, u: dist.Joint(
            {
                "regime": dist.Categorical(jnp.log(p)[x["regime"]]),
                "age": dist.Deterministic(x["age"] + 1),
            }
        ),
        lambda p, x, u: dist.Joint(
            {"count": dist.Poisson(u["rates"][x["regime"]]), "flag": dist.Bernoulli(0.25)}
        ),
    )
    data, inputs = (
        {"count": [0, 6, None, 4], "flag": [1, None, 0, None]},
        {"rates": np.tile(rates, (4, 1))},
    )
    runs = over_keys(
        lambda key: jsmc.particle_filter(key, model, switching, data, inputs=inputs), 100
    )
    likelihoods = [stats.poisson.pmf(y, rates) if y is not None else 1 for y in data["count"]]
    exact, filtered, _ = truth.forward_backward(np.full(2, 0.5), lambda t: switching, likelihoods)
    assert_unbiased(runs.log_likelihood, exact + np.log(0.25 * 0.75), within=0.06)
    assert_mean(runs.mean["regime"], filtered[:, 1], within=0.02, bias=0.001)
    np.testing.assert_allclose(runs.mean["age"][0], np.arange(4), atol=1e-5)


def test_vmap_over_keys_parameters_and_data():
    def run(key, params, data):
        return jsmc.log_likelihood(key, WALK, params, data, num_particles=20_000)

    steps, data = np.array([0.5, 2.0]), np.stack([WALK_DATA, -WALK_DATA[::-1]])
    found = jax.vmap(run, (0, {"step": 0, "noise": None}, 0))(
        jax.random.split(KEY), {"step": steps, "noise": 2}, data
    )
    exact = [
        truth.local_level(row, 0, 1, step**2, 4) for step, row in zip(steps, data, strict=True)
    ]
    np.testing.assert_allclose(found, exact, atol=0.06)  # 4.5 standard deviations of 0.013


def test_a_long_sum_loses_only_its_final_rounding():
    returns = volatility_returns(100_000)
    found = jsmc.particle_filter(
        KEY, models.stochastic_volatility, VOLATILITY, returns, num_particles=8
    )
    exact = math.fsum(np.asarray(found.log_likelihood_increments, float))
    assert abs(float(found.log_likelihood) - exact) <= np.spacing(np.float32(abs(exact))) * 0.51


@pytest.mark.parametrize("function", [jsmc.particle_filter, jsmc.log_likelihood])
def test_memory_grows_with_time_only_by_the_summaries(function):
    def scratch(num_steps):
        run = jax.jit(lambda y: function(KEY, WALK, WALK_PARAMS, y, num_particles=10_000))
        memory = run.lower(np.zeros(num_steps, np.float32)).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    assert scratch(2000) - scratch(200) < 1800 * 100


@pytest.mark.slow
def test_a_second_call_compiles_nothing():
    def calls(seed, params, data):
        key = jax.random.key(seed)
        jsmc.particle_filter(
            key,
            WALK,
            params,
            data,
            num_particles=77,
            resample_when=resampling.ess_below(0.4),
            quantiles=[0.5],
        )
        jax.grad(lambda p: jsmc.log_likelihood(key, WALK, p, data, num_particles=77))(
            jax.tree.map(float, params)
        )

    with Compilations() as first:
        calls(0, WALK_PARAMS, WALK_DATA)
    with Compilations() as second:
        calls(1, {"step": 2, "noise": np.float64(3)}, [1, None, 2, 3, 4, 5])
    assert first.count > 0 and second.count == 0


def test_an_impossible_observation_gives_minus_infinity_and_its_step(precision):
    model = variant(WALK, observation=lambda p, x, u: dist.Uniform(x - 3, x + 3))
    with pytest.warns(jsmc.InferenceWarning, match="step 2 is impossible"):
        found = jsmc.particle_filter(KEY, model, WALK_PARAMS, [0, 1, 1000, 0, 1])
    assert (found.log_likelihood, found.impossible_step, found.nan_step) == (-np.inf, 2, -1)
    assert found.ess[2] == 0 and np.isfinite(found.log_likelihood_increments[3:]).all()
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize("rule", [resampling.always, resampling.never], ids=str)
@pytest.mark.parametrize("culprit", ["weight", "unobserved state", "class"])
def test_one_nan_is_reported_with_its_step(culprit, rule):
    def spoil(x, u):
        return jnp.where((u == 2) & (x > 2), jnp.nan, x)

    model = {
        "weight": variant(WALK, observation=lambda p, x, u: dist.Normal(spoil(x, u), 2.0)),
        "unobserved state": variant(
            WALK,
            transition=lambda p, x, u: dist.Normal(spoil(x, u), 1.0),
            observation=lambda *_: dist.Normal(0.0, 1.0),
        ),
        "class": variant(
            WALK,
            initial=lambda p, u: dist.Categorical(jnp.zeros(4)),
            transition=lambda p, x, u: dist.Categorical(jnp.full(4, spoil(x, u))),
        ),
    }[culprit]
    options = {"inputs": np.arange(6), "resample_when": rule, "num_particles": 5000}
    with pytest.warns(jsmc.InferenceWarning, match="NaN .* at step 2"):
        found = jsmc.particle_filter(KEY, model, WALK_PARAMS, WALK_DATA, **options)
    assert found.nan_step == 2 and np.isnan(found.log_likelihood)
    assert np.isfinite(found.mean[:2]).all() and np.isnan(found.mean[2:]).all()


@pytest.mark.parametrize("culprit", ["observation", "lookahead"])
def test_a_large_cloud_of_nan_is_not_taken_for_an_impossible_one(culprit):
    def spoil(x, u):
        return jnp.where(u == 2, jnp.nan, x)

    model, options = WALK, {"lookahead": lambda p, x, y, u: spoil(0 * x, u)}
    if culprit == "observation":
        model, options = variant(WALK, observation=lambda p, x, u: dist.Normal(spoil(x, u), 2)), {}
    with pytest.warns(jsmc.InferenceWarning, match="NaN .* at step 2"):
        found = jsmc.particle_filter(
            KEY, model, WALK_PARAMS, WALK_DATA, inputs=np.arange(6), num_particles=5000, **options
        )
    assert (found.nan_step, found.impossible_step) == (2, -1)


def test_a_dead_particle_may_become_nan_without_harm():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Uniform(-1.0, 1.0),
        lambda p, x, u: dist.Deterministic(jnp.sqrt(x)),
        lambda p, x, u: dist.Uniform(x - 1, x + 1),
    )
    found = jsmc.particle_filter(
        KEY, model, {}, [1.0, 1.0], num_particles=10_000, resample_when=resampling.never
    )
    assert found.nan_step == -1 and found.mean[1] == approx(2 / 3, abs=0.015)


def test_a_collapse_is_warned_of_by_step():
    with pytest.warns(jsmc.InferenceWarning, match="collapsed .* at step 3,"):
        found = jsmc.particle_filter(KEY, WALK, {"step": 1, "noise": 0.5}, [0, 0, 0, 40])
    assert found.collapsed.tolist() == [False, False, False, True]


def test_a_history_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"1,200,000\.0 GB.*summary="):
        jsmc.particle_filter(
            KEY, WALK, WALK_PARAMS, np.zeros(10**6), num_particles=10**8, history=True
        )


def test_a_diffuse_start_gets_one_warning_that_names_it():
    model = variant(WALK, initial=lambda p, u: dist.Normal(0.0, jnp.inf))
    with pytest.warns(jsmc.InferenceWarning, match="infinite variance.*kalman_filter") as seen:
        jsmc.particle_filter(KEY, model, WALK_PARAMS, WALK_DATA)
    assert len(seen) == 1
