"""An infinite variance in the initial law, beyond the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, approx, assert_mean, assert_unbiased, over_keys, variant

TWISTED = {"proposal": jsmc.proposals.Twisted()}
NILE = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, jnp.inf),
    lambda p, x, u: dist.Normal(x, p[0]),
    lambda p, x, u: dist.Normal(x, p[1]),
)
NILE_SDS = np.sqrt([1469.1, 15099])
COUNTS = np.array([3, 1, 4, 6, 2, np.nan, 7, 9, 5, 12, 8, 6, 11, 15, 9, 7, 4, 6, 3, 5])
GRID, WIDTH = np.linspace(-4, 5, 450, retstep=True)


def counting(pull):
    return jsmc.StateSpaceModel(
        lambda sd, u: dist.Normal(0.0, jnp.inf),
        lambda sd, x, u: dist.Normal(x - pull * jnp.sin(x) if pull else x, sd),
        lambda sd, x, u: dist.Poisson(jnp.exp(x)),
    )


MODELS = {0: counting(0), 0.1: counting(0.1)}


def by_grid(sd, pull=0):
    kernel = WIDTH * stats.norm.pdf(GRID, (GRID - pull * np.sin(GRID))[:, None], sd)
    seen = np.nan_to_num(stats.poisson.pmf(COUNTS[:, None], np.exp(GRID)), nan=1)
    return truth.forward_backward(np.full(len(GRID), WIDTH), lambda t: kernel, seen)


@pytest.mark.parametrize("scale", [1, 1000])
def test_the_nile_has_its_published_likelihood_in_any_units(scale, precision):
    problem = NILE, scale * NILE_SDS, scale * np.asarray(jsmc.datasets.nile())
    expected = approx(-632.5456 - 99 * np.log(scale), abs=2e-3)
    assert jsmc.laplace_approximation(*problem).log_likelihood == expected
    assert jsmc.log_likelihood(KEY, *problem, num_particles=16, **TWISTED) == expected


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_partly_flat_start_has_kalmans_derivatives():
    """The slope is flat and unseen at first, beside a stationary part."""

    def initial(p, u):
        cov = jnp.diag(jnp.array([jnp.inf, jnp.inf, p[2] ** 2 / 0.75]))
        return dist.MultivariateNormal(jnp.array([5.0, 0.0, p[0]]), cov)

    matrix, data = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.5]]), np.append(np.nan, COUNTS)
    model = jsmc.StateSpaceModel(
        initial,
        lambda p, x, u: dist.Normal(matrix @ x, jnp.array([p[0], 0, p[2]])),
        lambda p, x, u: dist.Normal(x[0] + x[2], p[1]),
    )
    point, exact = jnp.array([0.7, 1.5, 1.1]), jsmc.kalman_smoother

    def of(run):
        return lambda p: run(model, p, data).log_likelihood

    value, slope = jax.value_and_grad(of(exact))(point)
    twisted = lambda p: jsmc.log_likelihood(KEY, model, p, data, num_particles=16, **TWISTED)  # noqa: E731
    for function in (of(jsmc.laplace_approximation), twisted):
        found = jax.jit(jax.value_and_grad(function))(point)
        np.testing.assert_allclose(np.append(*found), np.append(value, slope), atol=5e-3)
    found = jsmc.laplace_approximation(model, point, data).variance
    np.testing.assert_allclose(found, exact(model, point, data).variance, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("pull", MODELS)
def test_counts_have_the_grids_likelihood_score_and_smoothed_means(pull):
    model, (value, _, smoothed) = MODELS[pull], by_grid(0.3, pull)

    def run(key):
        return jax.value_and_grad(
            lambda sd: jsmc.log_likelihood(key, model, sd, COUNTS, num_particles=200, **TWISTED)
        )(0.3)

    values, slopes = over_keys(run, 100)
    assert_unbiased(values, value, 0.05)
    slope = truth.gradient(lambda x: by_grid(x[0], pull)[0], np.array([0.3]))
    assert_mean(slopes, slope, 0.4, bias=0.05)
    means = over_keys(lambda key: jsmc.smooth(key, model, 0.3, COUNTS).mean, 20)
    assert_mean(means, smoothed @ GRID, 0.04, bias=0.003)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_laplaces_gradient_holds_where_the_flat_part_is_transformed():
    model = variant(
        MODELS[0],
        initial=lambda sd, u: dist.Pushforward(dist.Normal(0.0, jnp.inf), lambda z: jnp.sinh(z)),
    )
    with jax.enable_x64():

        def value(sd):
            return jsmc.laplace_approximation(model, sd, COUNTS).log_likelihood

        slope = (value(0.3 + 1e-4) - value(0.3 - 1e-4)) / 2e-4
        assert jax.grad(value)(0.3) == approx(slope, abs=1e-4)


@pytest.mark.slow
@pytest.mark.mostly_compiles
@pytest.mark.parametrize("pull", MODELS)
def test_the_default_fit_and_posterior_are_the_grids(pull):
    best = optimize.minimize_scalar(lambda sd: -by_grid(sd, pull)[0], bounds=(0.05, 2))
    fitted = jsmc.fit(KEY, MODELS[pull], 1.0, COUNTS, constraints=jsmc.constraints.positive)
    assert fitted.converged and -best.fun - by_grid(float(fitted.params), pull)[0] < 0.02
    assert fitted.log_likelihood == approx(-best.fun, abs=0.1)
    sds, width = np.linspace(0.03, 1.2, 80, retstep=True)
    prior = dist.LogNormal(-1.2, 0.5)
    masses = np.exp([by_grid(sd, pull)[0] for sd in sds]) * stats.lognorm.pdf(
        sds, 0.5, 0, np.e**-1.2
    )
    chains = jsmc.sample_posterior(KEY, MODELS[pull], prior, COUNTS, num_samples=300)
    assert chains.log_evidence == approx(np.log(width * masses.sum()), abs=0.06)
    # The posterior's standard deviation is 0.09.
    assert chains.samples.mean() == approx(masses @ sds / masses.sum(), abs=0.016)
    paths = jsmc.posterior_paths(KEY, MODELS[pull], chains, COUNTS, num_paths=200)
    first = masses @ [by_grid(sd, pull)[2][0] @ GRID for sd in sds] / masses.sum()
    assert_mean(paths.states[..., 0].ravel(), first, 0.15)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_discrete_draws_are_fitted_from_a_flat_start():
    """No plan is smooth, and iterated filtering cannot start."""
    model = variant(
        MODELS[0],
        transition=lambda sd, x, u: dist.Program(
            lambda draw: dist.Normal(x + 0.2 * draw(dist.Bernoulli(0.5)) - 0.1, sd)
        ),
    )
    seen = np.nan_to_num(stats.poisson.pmf(COUNTS[:, None], np.exp(GRID)), nan=1)

    def exact(sd):
        kernel = sum(WIDTH * stats.norm.pdf(GRID, GRID[:, None] + x, sd) / 2 for x in (-0.1, 0.1))
        return truth.forward_backward(np.full(len(GRID), WIDTH), lambda t: kernel, seen)[0]

    best = optimize.minimize_scalar(lambda sd: -exact(sd), bounds=(0.05, 2))
    fitted = jsmc.fit(KEY, model, 1.0, COUNTS, constraints=jsmc.constraints.positive)
    assert -best.fun - exact(float(fitted.params)) < 0.05


DRIFTING = jsmc.StateSpaceModel(
    lambda sd, u: dist.Joint((dist.Normal(0.0, 1.0), dist.Normal(0.0, jnp.inf))),
    lambda sd, x, u: dist.Joint((dist.Normal(x[0] + x[1], sd), dist.Deterministic(x[1]))),
    lambda sd, x, u: dist.Normal(x[0], 1.0),
)


@pytest.mark.parametrize(
    "run",
    [jsmc.particle_filter, jsmc.replicate, jsmc.predictive_check, jsmc.ensemble_kalman_filter],
)
def test_a_filter_that_cannot_draw_names_the_variance_and_no_row(run):
    with pytest.warns(jsmc.InferenceWarning, match=r"^model.initial has an infinite variance"):
        run(KEY, DRIFTING, 1.0, COUNTS, num_particles=100)


@pytest.mark.parametrize(
    "run", [jsmc.iterated_filtering, jsmc.check_gradient, jsmc.pmmh, jsmc.particle_gibbs]
)
def test_a_search_or_a_chain_that_cannot_draw_is_refused(run):
    is_bayesian = run in (jsmc.pmmh, jsmc.particle_gibbs)
    with pytest.raises(ValueError, match=r"^model.initial has an infinite variance"):
        run(KEY, DRIFTING, dist.HalfNormal(1.0) if is_bayesian else 1.0, COUNTS)


def test_a_variance_that_overflows_is_no_flat_start():
    model = jsmc.StateSpaceModel(
        lambda rho, u: dist.Normal(0.0, jnp.array([jnp.inf, 1 / (1 - rho**2)])),
        lambda rho, x, u: dist.Normal(x * jnp.array([1, rho]), 1.0),
        lambda rho, x, u: dist.Normal(x.sum(), 1.0),
    )
    assert jsmc.laplace_approximation(model, 0.5, COUNTS).converged
    with pytest.warns(jsmc.InferenceWarning, match=r"must be a constant in model.initial"):
        assert np.isnan(jsmc.laplace_approximation(model, 1.0, COUNTS).log_likelihood)


def test_outliers_far_from_the_flat_laws_mean_change_nothing():
    model = variant(NILE, observation=lambda p, x, u: dist.StudentT(3.0, x, p[1]))
    near, far = (jsmc.laplace_approximation(model, [1.0, 2.0], COUNTS + x) for x in (-5, 5000))
    assert far.log_likelihood == approx(near.log_likelihood, abs=0.01)


def test_a_start_that_the_data_bound_on_one_side_only_is_not_trusted(precision):
    """Zero counts are the likelier, the lower their level is, so the integral is infinite."""
    with pytest.warns(jsmc.InferenceWarning, match="bound on both sides"):
        assert not jsmc.laplace_approximation(MODELS[0], 0.3, 0 * COUNTS).converged
    with pytest.warns(jsmc.InferenceWarning, match="bound on both sides"):
        assert not np.isfinite(jsmc.log_likelihood(KEY, MODELS[0], 0.3, 0 * COUNTS, **TWISTED))
