"""Each way in which a default fit can go, on a model that leads there, against an exact truth."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats

import jsmc
from jsmc import Finding, constraints
from jsmc import distributions as dist
from jsmc.likelihoods import choice
from tests import truth
from tests.fitting.test_correction import assert_exact, of_counts
from tests.fitting.test_verdicts import START, exact, maximum, series
from tests.support import COUNTING, COUNTING_START, KEY, STATIONARY, WALK, latent, variant

pytestmark = [pytest.mark.slow, pytest.mark.mostly_compiles]
POSITIVE = {"constraints": constraints.positive}
DATA = series(1, 1.5)


def assert_local_level(fitted, gap=0.1):
    """A loss of 0.04 is expected at most, and standard errors good to 6%."""
    top, sds = maximum(DATA)
    errors = np.sqrt(np.diag(np.linalg.inv(-truth.hessian(lambda x: exact(DATA, *x), sds))))
    assert fitted.converged and top - exact(DATA, **fitted.params) < gap
    found = [fitted.standard_errors[name] for name in ("step", "noise")]
    np.testing.assert_allclose(found, errors, rtol=0.25)


def simulated(shift):
    """The local level model, in a form that no plan can see into."""

    def transition(p, x, u):
        return dist.Simulator(lambda key: x + p["step"] * jax.random.normal(key))

    return variant(
        WALK, transition=transition, observation=lambda p, x, u: dist.Normal(x, shift(p, x))
    )


def test_a_jump_in_a_rare_branch_leaves_a_model_its_gradient():
    fitted = jsmc.fit(
        KEY, simulated(lambda p, x: jnp.where(x > 1e3, 9.0, p["noise"])), START, DATA, **POSITIVE
    )
    assert_local_level(fitted)
    assert fitted.findings[Finding.POSSIBLE_JUMP] == ("params['step']",)
    assert "no gradient" not in fitted.method


def test_a_jump_in_a_rare_branch_leaves_a_model_laplaces_start():
    model = latent(
        lambda p, x, u: dist.Poisson(jnp.where(p["mu"] + x > 30, 1.0, jnp.exp(p["mu"] + x)))
    )
    fitted = jsmc.fit(KEY, model, COUNTING_START, jsmc.datasets.polio(), constraints=STATIONARY)
    assert_exact(of_counts, fitted)
    assert fitted.method.endswith("which it corrects") and not fitted.findings


def test_a_gradient_that_misses_its_jumps_gives_way_to_values():
    """Autodiff sees only half of the noise move, so the standard error would be far too large."""
    model = simulated(lambda p, x: (p["noise"] + jnp.round(1e3 * p["noise"]) / 1e3) / 2)
    fitted = jsmc.fit(KEY, model, START, DATA, **POSITIVE)
    assert_local_level(fitted)
    assert "with no gradient, as the model may jump" in fitted.method


@pytest.mark.parametrize("options", [{}, {"num_particles": 500}], ids=["Kalman", "particles"])
def test_a_rounded_parameter_is_found_by_values(options):
    model = variant(
        WALK, observation=lambda p, x, u: dist.Normal(x, jnp.round(1e3 * p["noise"]) / 1e3)
    )
    fitted = jsmc.fit(KEY, model, START, DATA, **POSITIVE, **options)
    assert_local_level(fitted)
    assert "a response surface" in fitted.method and "jump with params['noise']" in fitted.method
    assert ("Kalman" in fitted.method) == (not options)


@pytest.mark.parametrize("options", [{}, {"num_particles": 500}], ids=["Kalman", "particles"])
def test_a_model_that_calls_numpy_is_found_by_values(options):
    def outside(value):
        return jax.pure_callback(np.abs, value, value, vmap_method="expand_dims")

    model = variant(WALK, observation=lambda p, x, u: dist.Normal(x, outside(p["noise"])))
    fitted = jsmc.fit(KEY, model, START, DATA, **POSITIVE, **options)
    assert_local_level(fitted)
    assert "with no gradient" in fitted.method


def test_a_function_with_only_a_reverse_rule_keeps_the_gradient():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    model = variant(WALK, transition=lambda p, x, u: dist.Normal(same(x), p["step"]))
    fitted = jsmc.fit(KEY, model, START, DATA, **POSITIVE)
    assert_local_level(fitted)
    assert "no gradient" not in fitted.method


def thinned_counts(seed, error):
    """Survivors and arrivals, read with normal noise: the model, its data and the truth."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Poisson(p["arrivals"] / (1 - p["survival"])),
        lambda p, x, u: dist.Pushforward(
            dist.Joint((dist.Binomial(x, p["survival"]), dist.Poisson(p["arrivals"]))), sum
        ),
        lambda p, x, u: dist.Normal(x, error),
    )
    true = {"arrivals": 3.0, "survival": 0.6}
    data = np.asarray(jsmc.simulate(jax.random.key(seed), model, true, num_steps=80)[1], float)
    sizes = np.arange(40)

    def log_likelihood(p):
        stays = stats.binom.pmf(sizes, sizes[:, None], p[1])
        kernel = stays @ stats.poisson.pmf(sizes - sizes[:, None], p[0])
        start, seen = (
            stats.poisson.pmf(sizes, p[0] / (1 - p[1])),
            stats.norm.pdf(data[:, None], sizes, error),
        )
        return truth.forward_backward(start, lambda t: kernel, seen)[0]

    return model, data, log_likelihood


def test_discrete_draws_are_fitted_by_values_from_far_away():
    model, data, log_likelihood = thinned_counts(0, 1.5)
    chosen = {"arrivals": constraints.positive, "survival": constraints.interval(0, 1)}
    fitted = jsmc.fit(KEY, model, {"arrivals": 25.0, "survival": 0.1}, data, constraints=chosen)
    best = optimize.minimize(lambda p: -log_likelihood(p), [3, 0.6], method="Nelder-Mead")
    errors = np.sqrt(np.diag(np.linalg.inv(-truth.hessian(log_likelihood, best.x))))
    table = fitted.to_dataframe()
    assert "iterated filtering, an evolution strategy and a response surface" in fitted.method
    assert fitted.converged and -best.fun - log_likelihood(table["estimate"].to_numpy(float)) < 0.1
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.25)


def test_a_bound_leaves_a_search_by_values_the_other_standard_errors():
    """The data alternate, so the steps' size peaks at zero."""
    model = variant(
        WALK, observation=lambda p, x, u: dist.Normal(x, jnp.round(1e3 * p["noise"]) / 1e3)
    )
    with pytest.warns(jsmc.InferenceWarning, match="step"):
        fitted = jsmc.fit(
            KEY, model, START, np.tile([1.0, -1.0], 15), num_particles=1000, **POSITIVE
        )
    assert fitted.findings[Finding.FLAT] == ("step",) and np.isnan(fitted.standard_errors["step"])
    assert fitted.standard_errors["noise"] == pytest.approx(np.sqrt(1 / 58), rel=0.25)


def test_a_start_that_loses_the_filter_is_brought_in_by_iterated_filtering():
    model = simulated(lambda p, x: p["noise"])
    fitted = jsmc.fit(KEY, model, {"step": 0.05, "noise": 0.05}, DATA, **POSITIVE)
    assert_local_level(fitted)
    assert fitted.method.endswith("after iterated filtering")


def test_a_fault_in_a_method_is_not_taken_for_unsuitability(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Faulty(choice.ProperKalman):
        def evaluate(self, *arguments):
            raise ValueError("a fault")

    monkeypatch.setattr(choice, "ProperKalman", Faulty)
    model = variant(COUNTING, initial=lambda p, u: dist.Normal(0.0, 1.0))
    prior = {"mu": dist.Normal(0, 1), "rho": dist.Uniform(0, 1), "sigma": dist.Uniform(0, 1)}
    with pytest.raises(ValueError, match="a fault"):
        jsmc.fit(KEY, model, COUNTING_START, jsmc.datasets.polio(), constraints=STATIONARY)
    with pytest.raises(ValueError, match="a fault"):
        jsmc.sample_posterior(KEY, model, prior, jsmc.datasets.polio())


@pytest.mark.parametrize(
    "options",
    [{}, {"likelihood": jsmc.likelihoods.Laplace()}, {"proposal": jsmc.proposals.Bootstrap()}],
    ids=["Kalman", "Laplace", "particles"],
)
def test_growth_in_a_panels_padding_never_reaches_the_gradient(options):
    """At the short series' rate, its state would overflow long before the other's end."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(1.0, 0.1),
        lambda p, x, u: dist.Normal(p["rate"] * x, 0.1),
        lambda p, x, u: dist.Normal(x, 0.3),
    )
    rng = np.random.default_rng(0)
    data = [
        rate ** np.arange(rows) + 0.3 * rng.normal(size=rows)
        for rate, rows in ((1.5, 6), (0.5, 300))
    ]
    alone = jsmc.fit(KEY, model, {"rate": 1.0}, data[0])
    panel = jsmc.Panel(data, per_series=["rate"])
    fitted = jsmc.fit(KEY, model, {"rate": np.array([1.4, 0.6])}, panel, **options)
    error = alone.standard_errors["rate"]
    assert fitted.converged and abs(fitted.params["rate"][0] - alone.params["rate"]) < 0.3 * error
    assert fitted.standard_errors["rate"][0] == pytest.approx(float(error), rel=0.15)


def test_a_large_count_is_found_from_a_start_of_one():
    """Few particles survive at first, and the noise of their count hides a small gain."""
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Poisson(p),
        lambda p, x, u: dist.Binomial(x, 0.9),
        lambda p, x, u: dist.Poisson(0.2 * x + 1e-9),
    )
    data = np.asarray(jsmc.simulate(KEY, model, 600.0, num_steps=12)[1], float)
    sizes = np.arange(1000)
    kernel, seen = (
        stats.binom.pmf(sizes, sizes[:, None], 0.9),
        stats.poisson.pmf(data[:, None], 0.2 * sizes),
    )

    def loss(mean):
        return -truth.forward_backward(stats.poisson.pmf(sizes, mean), lambda t: kernel, seen)[0]

    fitted = jsmc.fit(KEY, model, 1.0, data)
    best = optimize.minimize_scalar(loss, bounds=(400, 800))
    assert fitted.converged and loss(float(fitted.params)) - best.fun < 0.1


def regression_in_a_simulator(num_rows, size, memory, noise=1.0):
    """The state follows covariates, with no density. Returns a fit's arguments and its loss."""
    rng = np.random.default_rng(0)
    design, kicks = rng.normal(size=(num_rows, size)) / np.sqrt(size), rng.normal(size=num_rows)
    data = signal.lfilter([1], [1, -memory], design.sum(axis=1) + kicks) + rng.normal(
        0, noise, num_rows
    )

    def step(p, x, u):
        return dist.Simulator(lambda key: memory * x + u @ p + jax.random.normal(key))

    model = jsmc.StateSpaceModel(
        lambda p, u: step(p, 0.0, u), step, lambda p, x, u: dist.Normal(x, noise)
    )
    response = signal.lfilter([1], [1, -memory], np.eye(num_rows), axis=0)
    whitening = np.linalg.inv(
        np.linalg.cholesky(response @ response.T + noise**2 * np.eye(num_rows))
    )
    columns, target = whitening @ response @ design, whitening @ data
    best = np.linalg.lstsq(columns, target)[0]
    return (
        (KEY, model, np.full(size, 0.7), data),
        design,
        lambda p: np.sum((columns @ (p - best)) ** 2) / 2,
    )


def test_many_parameters_are_scored_by_default():
    arguments, design, loss = regression_in_a_simulator(60, 9, 0.5)
    fitted = jsmc.fit(*arguments, inputs=design)
    assert (
        fitted.converged and fitted.method.endswith("Fisher scoring") and loss(fitted.params) < 0.05
    )


def test_a_gradient_that_is_lost_in_its_noise_is_discounted():
    arguments, design, loss = regression_in_a_simulator(600, 9, 0.5, noise=0.25)
    with pytest.warns(jsmc.InferenceWarning, match="Only a biased gradient"):
        fitted = jsmc.fit(*arguments, inputs=design, num_particles=1000, standard_errors=False)
    assert "discount=0.97" in fitted.method and Finding.BIASED_GRADIENT in fitted.findings
    assert not fitted.converged and loss(arguments[2]) > 10 and loss(fitted.params) < 0.5


def test_very_many_parameters_follow_adam():
    arguments, design, loss = regression_in_a_simulator(100, 61, 0.0)
    fitted = jsmc.fit(*arguments, inputs=design)
    assert fitted.converged and list(fitted.findings) == [Finding.NO_CURVATURE]
    assert loss(arguments[2]) > 10 and loss(fitted.params) < 0.5


def test_minibatches_of_a_linear_panel_get_the_kalman_filter():
    parts = [series(seed, 1.5)[: 20 + 5 * seed] for seed in range(4)]
    fitted = jsmc.fit(KEY, WALK, START, jsmc.Panel(parts, batch_size=3), **POSITIVE)

    def loss(sds):
        return -sum(exact(part, *sds) for part in parts)

    best = optimize.minimize(loss, [1.0, 1.5], method="Nelder-Mead")
    assert fitted.converged and fitted.method == "the Kalman filter"
    assert loss([fitted.params["step"], fitted.params["noise"]]) - best.fun < 0.08
