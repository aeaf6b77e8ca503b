import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc import gradients, models, resampling
from tests import truth
from tests.support import (
    DATA,
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    VOLATILITY,
    WALK,
    WALK_DATA,
    approx,
    assert_mean,
    assert_unbiased,
    over_keys,
    skewed_gradient,
    skewed_score,
    skewed_truth,
    variant,
    volatility_returns,
)

POINT = np.array([1.0, 2.0])


def walk(key, p, model=WALK, data=WALK_DATA, **options):
    return jsmc.log_likelihood(key, model, {"step": p[0], "noise": p[1]}, data, **options)


def walk_score(data=WALK_DATA):
    return truth.gradient(lambda p: truth.local_level(data, 0, 1, p[0] ** 2, p[1] ** 2), POINT)


def scores(count=300, **options):
    return over_keys(lambda key: jax.grad(walk, 1)(key, POINT, **options), count)


@pytest.mark.slow
def test_the_default_gradient_matches_the_score(precision):
    assert_mean(over_keys(skewed_gradient, 450), skewed_score(), within=0.05, bias=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"gradient": gradients.StopGradient()},
        {"gradient": gradients.StopGradient(), "resample_when": resampling.always},
        {"gradient": gradients.BackwardSampling(3), "resample_when": resampling.always},
        {"gradient": gradients.MarginalStopGradient(), "num_particles": 200},
        {"gradient": gradients.IgnoreResampling(), "resample_when": resampling.never},
        {"quasi_random": True},
    ],
    ids=str,
)
@pytest.mark.slow
def test_consistent_estimators_match_the_score(options):
    assert_mean(
        scores(**options), walk_score(), within=0.05, bias=3 / options.get("num_particles", 1000)
    )


def lightest_first(key, log_weights, num_samples):
    order = jnp.argsort(log_weights)
    return order[resampling.systematic(key, log_weights[order], num_samples)]


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 200),
        ({"gradient": gradients.BackwardSampling(3)}, 200),
        ({"quasi_random": True}, 50),
        ({"resampler": resampling.residual}, 400),
        ({"resampler": lightest_first}, 100),
    ],
    ids=["systematic", "3 candidates", "quasi-random", "residual", "sorting"],
)
@pytest.mark.slow
@pytest.mark.mostly_runs
def test_a_large_cloud_gives_the_score_in_whatever_order_it_lies(options, count):
    data, point = 2 * np.sin(np.arange(60) / 4), np.array([0.4, 1.0])
    exact = truth.gradient(lambda p: truth.local_level(data, 0, 1, *p**2), point)
    options = options | {"data": data, "num_particles": 5000, "resample_when": resampling.always}
    found = over_keys(lambda key: jax.grad(walk, 1)(key, point, **options), count)
    assert_mean(found, exact, within=0.3, bias=len(data) / 5000)


@pytest.mark.slow
def test_discounting_moves_from_consistent_to_blind():
    blind, zero, half = (
        scores(1000, gradient=g, resample_when=resampling.always).mean(axis=0)[0]
        for g in (
            gradients.IgnoreResampling(),
            gradients.StopGradient(0.0),
            gradients.StopGradient(0.5),
        )
    )
    exact = walk_score()[0]
    assert zero == approx(blind, abs=1e-4)
    assert 0.2 < (half - blind) / (exact - blind) < 0.8 and abs(exact - blind) > 0.03


def test_soft_resampling_keeps_the_likelihood_unbiased_and_is_exact_when_uniform():
    options = {"resample_when": resampling.always}
    values = over_keys(
        lambda key: walk(
            key, POINT, num_particles=5, gradient=gradients.SoftResampling(), **options
        ),
        20_000,
    )
    assert_unbiased(values, truth.local_level(WALK_DATA, 0, 1, 1, 4), within=0.03)
    assert_mean(
        scores(gradient=gradients.SoftResampling(1.0), **options),
        walk_score(),
        within=0.04,
        bias=0.003,
    )


@pytest.mark.slow
def test_optimal_transport_is_smooth_and_near_the_score():
    options = {
        "gradient": gradients.OptimalTransport(),
        "resample_when": resampling.always,
        "num_particles": 100,
    }
    with jax.enable_x64():
        differences = truth.gradient(lambda p: float(walk(KEY, p, **options)), POINT)
        np.testing.assert_allclose(jax.grad(walk, 1)(KEY, POINT, **options), differences, atol=1e-5)
    assert_mean(scores(200, **options), walk_score(), within=0.16, bias=0.1)


@pytest.mark.slow
def test_the_value_is_the_plain_filters(precision):
    model, returns = models.stochastic_volatility, volatility_returns(300)
    plain = jsmc.particle_filter(KEY, model, VOLATILITY, returns).log_likelihood
    for gradient in (None, gradients.StopGradient(0.9)):

        def value(p, gradient=gradient):
            return jsmc.log_likelihood(KEY, model, p, returns, gradient=gradient)

        assert value(VOLATILITY) == plain
        # Pathwise derivatives change the last digit, which in float32 can change an ancestor.
        if gradient is None or precision == "float64":
            assert jax.value_and_grad(value)(VOLATILITY)[0] == approx(plain, abs=1e-9)


@pytest.mark.slow
def test_pathwise_derivatives_leave_a_float32_value_alone_where_no_ancestor_can_change():
    def value(p):
        return jsmc.log_likelihood(
            KEY, models.stochastic_volatility, p, volatility_returns(30),
            resample_when=jsmc.resampling.never, gradient=gradients.StopGradient(0.9),
        )  # fmt: skip

    assert jax.value_and_grad(value)(VOLATILITY)[0] == approx(value(VOLATILITY), abs=1e-4)


@pytest.mark.slow
def test_jvp_and_reverse_mode_agree_with_the_default():
    expected = jax.grad(walk, 1)(KEY, POINT)
    slope = jax.jvp(lambda p: walk(KEY, p), (jnp.asarray(POINT),), (jnp.array([1.0, -2.0]),))[1]
    assert slope == approx(expected @ np.array([1, -2]), abs=1e-4)

    def with_many(p):
        return jsmc.log_likelihood(KEY, WALK, {"step": p[0], "noise": p[1], "spare": p}, WALK_DATA)

    np.testing.assert_allclose(jax.grad(with_many)(jnp.resize(POINT, 20))[:2], expected, atol=1e-4)


@pytest.mark.slow
def test_gradients_reach_closures_and_inputs():
    def closed(key, p):
        model = variant(WALK, transition=lambda _, x, u: dist.Normal(x, p[0]))
        return walk(key, [0.0, p[1]], model)

    assert_mean(
        over_keys(lambda key: jax.grad(closed, 1)(key, POINT), 200),
        walk_score(),
        within=0.03,
        bias=0.003,
    )
    found = over_keys(
        lambda key: jax.grad(lambda u: jsmc.log_likelihood(key, SKEWED, THETA, DATA, inputs=u))(
            INPUTS
        ),
        200,
    )
    assert_mean(
        found, truth.gradient(lambda u: skewed_truth(inputs=u)[0], INPUTS), within=0.025, bias=0.003
    )


@pytest.mark.parametrize("gradient", [None, gradients.StopGradient()], ids=str)
@pytest.mark.slow
def test_gradients_of_filtered_summaries(gradient):
    def last_mean(key, theta):
        return jsmc.particle_filter(
            key, SKEWED, theta, DATA[:4], inputs=INPUTS[:4], gradient=gradient
        ).mean[-1, 0]

    expected = truth.gradient(lambda theta: skewed_truth(theta, DATA[:4])[1][-1, 0], THETA)
    assert_mean(
        over_keys(lambda key: jax.grad(last_mean, 1)(key, THETA), 800),
        expected,
        within=0.025,
        bias=0.003,
    )


@pytest.mark.slow
def test_nan_inputs_on_missing_rows_stay_out_of_the_gradient():
    model = variant(WALK, observation=lambda p, x, u: dist.Normal(x, p["noise"] * u))
    data, inputs = np.append(WALK_DATA, np.nan), np.append(np.ones(6), np.nan)
    assert_mean(
        scores(model=model, data=data, inputs=inputs), walk_score(), within=0.04, bias=0.003
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 12], ids=["forward", "reverse"])
def test_an_impossible_row_is_differentiated_as_a_missing_one(size):
    model = variant(WALK, observation=lambda p, x, u: dist.Normal(x, p["noise"] * u))

    @jax.jit
    @jax.grad
    def slope(p, y, u):
        params = {"step": p[0], "noise": p[1], "spare": p}
        data, inputs = jnp.asarray(WALK_DATA).at[3].set(y), jnp.ones(6).at[3].set(u)
        return jsmc.particle_filter(KEY, model, params, data, inputs=inputs).mean[-1]

    point = jnp.resize(POINT, size)
    missing = slope(point, np.nan, np.nan)
    assert np.all(np.abs(missing[:2]) > 0.1)
    np.testing.assert_allclose(slope(point, np.inf, 1.0), missing, atol=1e-4)


@pytest.mark.parametrize(
    "twice",
    [jax.hessian, lambda f: jax.jit(jax.jacfwd(jax.jacfwd(f))), lambda f: jax.jacrev(jax.grad(f))],
)
@pytest.mark.parametrize("size", [2, 12])
def test_second_derivatives_are_refused(twice, size):
    def value(p):
        return jsmc.log_likelihood(
            KEY, WALK, {"step": p[0], "noise": p[1], "spare": p}, WALK_DATA, num_particles=50
        )

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        twice(value)(jnp.ones(size))


@pytest.mark.slow
def test_pound_dollar_gradient_error(pound_dollar):
    def natural(z, xp):
        return {"mu": z[0], "rho": xp.tanh(z[1]), "sigma": xp.exp(z[2])}

    point = np.array([VOLATILITY["mu"], np.arctanh(VOLATILITY["rho"]), np.log(VOLATILITY["sigma"])])
    information = -truth.hessian(lambda z: truth.volatility(natural(z, np), pound_dollar)[0], point)
    score = jax.grad(
        lambda z, key: jsmc.log_likelihood(
            key, models.stochastic_volatility, natural(z, jnp), pound_dollar
        )
    )
    whitened = over_keys(lambda key: score(point, key), 60) @ np.linalg.cholesky(
        np.linalg.inv(information)
    )
    assert np.sqrt(np.mean(np.sum(whitened**2, axis=1))) < 0.3


GRID = np.linspace(-9, 12, 2101)


def on_grid(kernel, likelihood, initial=None):
    initial = stats.norm.pdf(GRID) if initial is None else initial
    kernel = kernel / np.maximum(kernel.sum(axis=1, keepdims=True), 1e-300)
    return truth.forward_backward(initial / initial.sum(), lambda t: kernel, likelihood)[0]


def seen(p):
    return stats.norm.pdf(WALK_DATA[:, None], GRID, p[1])


def box(half_width):
    """A uniform step, with the grid's edge cells partly filled so that it is smooth."""
    return np.clip((half_width - np.abs(GRID - GRID[:, None])) / 0.01 + 0.5, 0, 1)


class OwnUniform:
    def __init__(self, center, half_width):
        self.center, self.half_width = center, half_width

    def sample(self, key):
        return self.center + self.half_width * jax.random.uniform(key, minval=-1)

    def log_prob(self, value):
        return jnp.where(
            jnp.abs(value - self.center) <= self.half_width, -jnp.log(2 * self.half_width), -jnp.inf
        )


TRANSITIONS = {
    "moving support": (lambda p, x, u: dist.Uniform(x - p["step"], x + p["step"]), box),
    "moving support, from elsewhere": (lambda p, x, u: OwnUniform(x, p["step"]), box),
    "heavy tails": (
        lambda p, x, u: dist.StudentT(9 * p["step"], x, p["step"] / 2),
        lambda s: stats.t.pdf(GRID, 9 * s, GRID[:, None], s / 2),
    ),
    "jump in the state": (
        lambda p, x, u: dist.Normal(x + jnp.where(x > 0.005, 1.0, -1.0), p["step"]),
        lambda s: stats.norm.pdf(GRID, (GRID + np.where(GRID > 0.005, 1, -1))[:, None], s),
    ),
    "gamma": (
        lambda p, x, u: dist.Gamma(4 * p["step"], 4 / (1 + jnp.abs(x) / 2)),
        lambda s: stats.gamma.pdf(GRID, 4 * s, scale=(1 + np.abs(GRID)[:, None] / 2) / 4),
    ),
    "log-normal": (
        lambda p, x, u: dist.LogNormal(jnp.sin(x) / 2, p["step"] / 2),
        lambda s: stats.lognorm.pdf(GRID, s / 2, scale=np.exp(np.sin(GRID)[:, None] / 2)),
    ),
    "no density": (
        lambda p, x, u: dist.Simulator(lambda key: x + p["step"] * jax.random.normal(key)),
        lambda s: stats.norm.pdf(GRID, GRID[:, None], s),
    ),
    "no noise": (lambda p, x, u: dist.Normal(p["step"] * x, 0.0), None),
}


@pytest.mark.parametrize("name", TRANSITIONS)
@pytest.mark.slow
def test_the_default_is_right_for_each_kind_of_transition(name):
    transition, kernel = TRANSITIONS[name]

    def exact(p):
        if kernel is not None:
            return on_grid(kernel(p[0]), seen(p))
        loadings = p[0] ** np.arange(6)
        return stats.multivariate_normal(
            cov=np.outer(loadings, loadings) + p[1] ** 2 * np.eye(6)
        ).logpdf(WALK_DATA)

    expected = truth.gradient(exact, POINT, 0.01 if kernel else 1e-5)
    assert_mean(
        scores(model=variant(WALK, transition=transition)), expected, within=0.08, bias=0.01
    )


@pytest.mark.slow
def test_singular_covariance_matches_the_kalman_score():
    model = variant(
        SKEWED,
        transition=lambda p, x, u: dist.MultivariateNormal(p[0] * x[::-1], jnp.outer(p[1:], p[1:])),
    )
    exact = jax.grad(lambda p: jsmc.kalman_filter(model, p, DATA, inputs=INPUTS).log_likelihood)(
        THETA
    )
    found = over_keys(
        lambda key: jax.grad(
            lambda p: jsmc.log_likelihood(key, model, p, DATA, inputs=INPUTS, num_particles=4000)
        )(THETA),
        200,
    )
    assert_mean(found, exact, within=0.2, bias=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, chosen", [(8, gradients.BackwardSampling()), (9, gradients.StopGradient())], ids=str
)
def test_the_default_depends_on_the_states_size_and_matches_the_score(size, chosen):
    """The components are independent walks, so their scores add up."""
    model = variant(WALK, initial=lambda p, u: dist.Normal(jnp.zeros(size), 1.0))
    data = np.random.default_rng(0).normal(0, 2, (3, size))
    found = scores(model=model, data=data, num_particles=4000)
    assert_mean(found, sum(map(walk_score, data.T)), within=0.2, bias=0.03)
    default, named = (
        jax.grad(walk, 1)(KEY, POINT, model, data, gradient=option) for option in (None, chosen)
    )
    np.testing.assert_array_equal(default, named)


@pytest.mark.parametrize(
    "size, gradient",
    [
        (2, None),
        *(pytest.param(12, x, marks=pytest.mark.slow) for x in (None, gradients.StopGradient())),
    ],
    ids=str,
)
def test_an_input_that_is_missing_with_one_component_stays_out_of_the_gradient(size, gradient):
    model = variant(WALK, observation=lambda p, x, u: dist.Normal(x * u, p["noise"] * u))
    is_seen = np.arange(6)[:, None] % 2 == np.arange(2)
    data, inputs = np.where(is_seen, WALK_DATA[:, None], np.nan), np.where(is_seen, 1.0, np.nan)

    def value(p, key):
        params = {"step": p[0], "noise": p[1], "spare": p[2:]}
        return jsmc.log_likelihood(key, model, params, data, inputs=inputs, gradient=gradient)

    found = over_keys(lambda key: jax.grad(value)(jnp.resize(POINT, size), key)[:2], 300)
    assert_mean(found, walk_score(), within=0.04, bias=0.003)


@pytest.mark.parametrize("size", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_a_rate_that_overflows_for_some_particles_leaves_the_gradient_right(size):
    model = variant(
        WALK,
        initial=lambda p, u: dist.Normal(p["step"], 40.0),
        observation=lambda p, x, u: dist.Poisson(p["noise"] * jnp.exp(x)),
    )

    def exact(p):
        grid = np.arange(-30, 10, 0.01)
        return np.log(stats.norm.pdf(grid, p[0], 40) @ stats.poisson.pmf(3, p[1] * np.exp(grid)))

    def value(p, key):
        params = {"step": p[0], "noise": p[1], "spare": p[2:]}
        return jsmc.log_likelihood(key, model, params, [3], num_particles=20_000)

    found = over_keys(lambda key: jax.grad(value)(jnp.resize(POINT, size), key)[:2], 200)
    assert_mean(found, truth.gradient(exact, POINT), within=0.02, bias=0.001)
