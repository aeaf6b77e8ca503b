import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jsmc
from jsmc import constraints, gradients, models
from jsmc import distributions as dist
from jsmc.fitting.problem import objective
from jsmc.fitting.searches import iterated
from tests import truth
from tests.support import BLIND, KEY, WALK, WALK_DATA, WALK_PARAMS, approx, over_keys, variant

FLOWS = jsmc.datasets.nile()
NILE = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(FLOWS[0], jnp.sqrt(p["r"] + p["q"])),
    lambda p, x, u: dist.Normal(x, jnp.sqrt(p["q"])),
    lambda p, x, u: dist.Normal(x, jnp.sqrt(p["r"])),
)
POSITIVE = {"q": constraints.positive, "r": constraints.positive}
SMALL = {"q": 147, "r": 1510}
BEST = np.array([1469.1, 15099])


def nile(q, r):
    return truth.local_level(FLOWS[1:], FLOWS[0], q + r, q, r)


def shortfall(fitted):
    return nile(*BEST) - nile(float(fitted.params["q"]), float(fitted.params["r"]))


def fit_nile(key=KEY, start=SMALL, method=jsmc.fit, **options):
    options |= BLIND if method is jsmc.fit else {}
    return method(key, NILE, start, FLOWS[1:], **{"constraints": POSITIVE} | options)


def exact_covariance():
    return np.outer(BEST, BEST) * np.linalg.inv(-truth.hessian(lambda z: nile(*BEST * z), [1, 1]))


@pytest.mark.slow
@pytest.mark.mostly_runs
def test_the_nile_from_variances_ten_times_too_small():
    errors, good = np.sqrt(np.diag(exact_covariance())), 0
    # Nine fits in ten must be good. About 93% are, so ten keys would often fall short by chance.
    for seed in range(200):
        fitted = fit_nile(jax.random.key(seed))
        ratios = np.array([fitted.standard_errors["q"], fitted.standard_errors["r"]]) / errors
        is_close = shortfall(fitted) < 0.05 and (abs(ratios - 1) < 0.15).all()
        good += fitted.converged and is_close and fitted.num_evaluations <= 145
    assert good >= 180


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Skipped")
def test_large_parameters_need_no_constraint_to_be_found():
    fitted = fit_nile(constraints=None)
    assert fitted.converged and shortfall(fitted) < 0.05


@pytest.mark.slow
@pytest.mark.published
def test_pound_dollar_from_far_away(pound_dollar):
    chosen, good = {"rho": constraints.interval(-1, 1), "sigma": constraints.positive}, 0
    errors = np.array([0.217, 0.239 * (1 - 0.97413**2), 0.215 * 0.17148])
    for seed in range(10):
        start = {"mu": 0, "rho": 0.5, "sigma": 1}
        fitted = jsmc.fit(
            jax.random.key(seed),
            models.stochastic_volatility,
            start,
            pound_dollar,
            constraints=chosen,
            **BLIND,
        )
        ratios = np.array(jax.tree.leaves(fitted.standard_errors)) / errors
        gap = -918.6526 - truth.volatility(fitted.params, pound_dollar)[0]
        good += (
            fitted.converged
            and gap < 0.05
            and fitted.num_evaluations <= 145
            and (abs(ratios - 1) < 0.15).all()
        )
    assert good >= 9


@pytest.mark.slow
def test_what_a_fit_reports(precision):
    fitted = fit_nile()
    # The fit's own error comes from ten filters, so it is checked and not used as the yardstick.
    singles = over_keys(lambda key: jsmc.log_likelihood(key, NILE, fitted.params, FLOWS[1:]), 400)
    error = singles.std() / np.sqrt(10)
    assert abs(fitted.log_likelihood - nile(*BEST)) < 4 * error < 0.4
    least, most = np.sqrt(np.array(stats.chi2.interval(0.999, 9)) / 9)
    assert least < fitted.log_likelihood_error / error < most
    assert fitted.aic == approx(4 - 2 * fitted.log_likelihood) and fitted.names == ("q", "r")
    # The information is that at the estimate, measured on the log scale. It falls as 1 / q**2.
    point = np.array([fitted.params["q"], fitted.params["r"]], float)
    exact = -truth.hessian(lambda z: nile(*point * np.exp(z - 1)), np.ones(2))
    np.testing.assert_allclose(fitted.information * np.outer(point, point), exact, rtol=0.35)
    low, high = fitted.confidence_intervals(0.9)
    factor = np.exp(stats.norm.ppf(0.95) * fitted.standard_errors["q"] / fitted.params["q"])
    np.testing.assert_allclose(
        [low["q"], high["q"]], fitted.params["q"] * factor ** np.array([-1, 1]), rtol=1e-4
    )
    assert (
        fitted.trace.params["q"][0] == approx(147, rel=1e-5)
        and fitted.trace.log_likelihood[0] < -700
    )
    assert fitted.to_dataframe().loc["r", "estimate"] == fitted.params["r"] and "Converged" in repr(
        fitted
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.05), optax.chain(optax.clip(1.0), optax.sgd(0.05))],
    ids=["adam", "sgd"],
)
def test_any_optax_optimizer(optimizer):
    fitted = fit_nile(start={"q": 700, "r": 20_000}, optimizer=optimizer)
    assert fitted.converged and shortfall(fitted) < 0.05


def test_an_optimizer_that_goes_nowhere_claims_nothing():
    with pytest.warns(jsmc.InferenceWarning, match="Did not converge within 100"):
        fitted = fit_nile(optimizer=optax.sgd(1e-9), max_steps=100)
    assert (
        not fitted.converged
        and np.isnan(fitted.standard_errors["q"])
        and fitted.params["q"] == approx(147, rel=1e-3)
    )


@pytest.mark.slow
def test_a_fixed_parameter_stays_put():
    fitted = fit_nile(
        start={"q": 500, "r": 1510}, constraints={"q": constraints.fixed, "r": constraints.positive}
    )
    best = optimize.minimize_scalar(lambda r: -nile(500, r), bounds=(1e3, 1e5))
    assert (fitted.params["q"], fitted.standard_errors["q"]) == (500, 0)
    assert -best.fun - nile(500, float(fitted.params["r"])) < 0.02


def test_ctrl_c_hands_back_progress_that_resumes(monkeypatch):
    evaluate = objective.sample

    def interrupting(problem, key, number, *rest):
        if number == 30:
            raise KeyboardInterrupt
        return evaluate(problem, key, number, *rest)

    with (
        monkeypatch.context() as patch,
        pytest.warns(jsmc.InferenceWarning, match=r"Interrupted after (2[4-9]|30) evaluations"),
    ):
        patch.setattr(objective, "sample", interrupting)
        partial = fit_nile()
    assert not partial.converged and shortfall(partial) < 5
    whole = fit_nile(resume=partial)
    assert whole.converged and shortfall(whole) < 0.05
    np.testing.assert_array_equal(
        whole.trace.log_likelihood[:10], partial.trace.log_likelihood[:10]
    )


@pytest.mark.slow
def test_non_finite_steps_are_skipped_and_counted():
    model = variant(
        NILE,
        transition=lambda p, x, u: dist.Normal(x, jnp.sqrt(p["q"]) + 0 * jnp.log(17_500 - p["r"])),
    )
    with pytest.warns(jsmc.InferenceWarning, match=r"Skipped \d+ steps"):
        fitted = jsmc.fit(
            KEY,
            model,
            {"q": 1000, "r": 12_000},
            FLOWS[1:],
            constraints=POSITIVE,
            optimizer=optax.sgd(0.1),
            max_steps=150,
            **BLIND,
        )
    assert fitted.num_skipped > 0 and np.isfinite(fitted.trace.log_likelihood).all()
    with pytest.warns(jsmc.InferenceWarning, match="NaN at step 1 at the start"):
        assert not jsmc.fit(
            KEY, model, {"q": 1000, "r": 20_000}, FLOWS[1:], constraints=POSITIVE, **BLIND
        ).converged


@pytest.mark.parametrize(
    "combine, start, unknown",
    [
        (lambda p: p["a"], {"a": 5.0, "b": 1.0}, ["b"]),
        (lambda p: p["a"] + p["b"], {"a": 5.0, "b": 1.0}, ["a", "b"]),
        (lambda p: p["a"] * p["b"], {"a": 5.0, "b": 1.0}, ["a", "b"]),
    ],
    ids=["unused", "ridge", "curved ridge"],
)
@pytest.mark.slow
def test_a_flat_direction_gets_no_standard_error(combine, start, unknown):
    model = variant(
        NILE,
        transition=lambda p, x, u: dist.Normal(x, jnp.exp(combine(p) / 2)),
        initial=lambda p, u: dist.Normal(1120, 130),
    )
    with pytest.warns(jsmc.InferenceWarning, match="flat in " + ", ".join(unknown)):
        fitted = jsmc.fit(
            KEY,
            model,
            start | {"r": 10_000},
            FLOWS[1:],
            constraints={"r": constraints.positive},
            **BLIND,
        )
    assert (
        not fitted.converged
        and [n for n, e in fitted.standard_errors.items() if np.isnan(e)] == unknown
    )
    assert fitted.standard_errors["r"] == approx(3150, rel=0.25)


@pytest.mark.slow
def test_a_maximum_on_the_boundary_is_flagged():
    with pytest.warns(jsmc.InferenceWarning, match="flat in step, or peaks on the boundary"):
        fitted = jsmc.fit(
            KEY,
            WALK,
            WALK_PARAMS,
            np.tile([1.0, -1.0], 15),
            constraints=constraints.positive,
            **BLIND,
        )
    assert fitted.params["step"] < 0.03 and fitted.standard_errors["noise"] == approx(
        np.sqrt(1 / 58), rel=0.15
    )


@pytest.mark.parametrize(
    "options, message",
    [
        (
            {"constraints": {"stpe": constraints.positive}},
            r"constraints\['stpe'\] names nothing.*Did you mean 'step'",
        ),
        (
            {"constraints": {"noise": constraints.interval(0, 1)}},
            r"params\['noise'\] starts at 2.0.*interval\(0, 1\)",
        ),
        ({"constraints": {"noise": "positive"}}, "jsmc.constraints"),
        ({"constraints": constraints.fixed}, "no free numbers"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"resume": 3}, "resume must be"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsmc.fit(KEY, WALK, WALK_PARAMS, WALK_DATA, **options)


def test_the_progress_bar_shows_on_request(capsys):
    fit_nile(progress=True)
    assert "step" in capsys.readouterr().err


@pytest.mark.slow
def test_many_starts_reach_the_same_maximum():
    fits = jsmc.fit_starts(
        KEY,
        NILE,
        [SMALL, {"q": 30_000, "r": 300}],
        FLOWS[1:],
        constraints=POSITIVE,
        **BLIND,
    )
    assert [shortfall(fitted) < 0.05 for fitted in fits] == [True, True]
    assert fits[1].trace.params["q"][0] == approx(30_000, rel=1e-5)


@pytest.mark.slow
@pytest.mark.mostly_runs
def test_a_profile_gives_the_exact_interval():
    def drop(q):
        return (
            nile(*BEST)
            + optimize.minimize_scalar(lambda r: -nile(q, r), bounds=(1e3, 1e5)).fun
            - 1.9207
        )

    found = jsmc.profile_likelihood(
        KEY, NILE, fit_nile(), FLOWS[1:], name="q", values=np.geomspace(170, 9000, 9), **BLIND
    )
    assert "interval=({:.6g}, {:.6g})".format(*found.interval) in repr(found)
    # The profile's slope is about 2 in log q at each end, and its noise 0.15.
    np.testing.assert_allclose(
        np.log(found.interval),
        np.log([optimize.brentq(drop, 50, 1469), optimize.brentq(drop, 1469, 2e4)]),
        atol=0.25,
    )


@pytest.mark.slow
def test_iterated_filtering_finds_the_nile_maximum():
    fitted = fit_nile(method=jsmc.iterated_filtering)
    assert fitted.converged and shortfall(fitted) < 0.15
    assert fitted.standard_errors["r"] == approx(np.sqrt(exact_covariance()[1, 1]), rel=0.3)


@pytest.mark.parametrize(("num_climbing", "first_averaged"), [(0, 20), (60, 60), (95, 90)])
def test_iterated_filtering_averages_the_passes_after_the_climb(num_climbing, first_averaged):
    passes = np.arange(100.0)
    values = (-1) ** passes - 5 * np.maximum(num_climbing - passes, 0)
    found = iterated.settled_mean(list(zip(passes[:, None], values, strict=True)))
    assert found == approx(passes[first_averaged:].mean())


@pytest.mark.parametrize("batch_size", [None, 2])
@pytest.mark.slow
def test_a_panel_of_unequal_series_with_shared_and_own_parameters(batch_size):
    rng = np.random.default_rng(0)
    series = [
        np.cumsum(rng.normal(0, 0.7, n)) + rng.normal(0, s, n)
        for n, s in ((40, 1), (15, 2), (25, 1.5))
    ]

    def exact(z):
        return sum(
            truth.local_level(y, 0, 1, np.exp(2 * z[3]), np.exp(2 * z[k]))
            for k, y in enumerate(series)
        )

    panel = jsmc.Panel(series, per_series=["noise"], batch_size=batch_size)
    fitted = jsmc.fit(
        KEY,
        WALK,
        {"step": 1, "noise": np.ones(3)},
        panel,
        constraints=constraints.positive,
        num_particles=500,
        **BLIND,
    )
    best = -optimize.minimize(lambda z: -exact(z), np.zeros(4)).fun
    assert (
        fitted.converged
        and best - exact(np.log(np.append(fitted.params["noise"], fitted.params["step"]))) < 0.08
    )
    assert abs(fitted.log_likelihood - best) < 4 * fitted.log_likelihood_error + 0.08


@pytest.mark.slow
def test_recursive_estimates_approach_the_exact_maximum_and_resume():
    _, data = jsmc.simulate(KEY, WALK, WALK_PARAMS, num_steps=6000)
    arguments, options = (
        (KEY, WALK, {"step": 2.0, "noise": 1.0}),
        {"constraints": constraints.positive, "num_particles": 500},
    )
    first = jsmc.recursive_fit(*arguments, data[:3000], **options)
    second = jsmc.recursive_fit(*arguments, data[3000:], resume=first, **options)
    best = optimize.minimize(
        lambda z: -truth.local_level(data, 0, 1, *np.exp(2 * z)), [0, 0.7], method="Nelder-Mead"
    ).x
    # The exact standard errors of the two logarithms are 0.027 and 0.013.
    np.testing.assert_allclose(
        np.log([second.params["step"], second.params["noise"]]), best, atol=0.06
    )
    assert jax.tree.map(np.shape, jax.tree.leaves(first.state)) == jax.tree.map(
        np.shape, jax.tree.leaves(second.state)
    )
    assert second.state.filter.num_steps == 6000


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_gradient_check_tells_right_from_wrong():
    right = jsmc.check_gradient(KEY, WALK, WALK_PARAMS, WALK_DATA)
    exact = truth.gradient(
        lambda p: truth.local_level(WALK_DATA, 0, 1, p[1] ** 2, p[0] ** 2), [2, 1]
    )
    assert right.agrees and (np.abs(right.difference - exact) < 4 * right.difference_error).all()
    blind = variant(
        WALK, observation=lambda p, x, u: dist.Normal(x, jax.lax.stop_gradient(p["noise"]))
    )
    assert not jsmc.check_gradient(KEY, blind, WALK_PARAMS, WALK_DATA).agrees


@pytest.mark.filterwarnings("ignore:.*too noisy")
@pytest.mark.slow
def test_a_network_learns_the_optimal_proposal_by_the_variational_bound():
    """With independent states, the locally optimal proposal maximises the bound."""
    model = variant(WALK, transition=lambda p, x, u: dist.Normal(1.0, 1.0))
    network = eqx.nn.MLP(1, 2, 2, 0, key=KEY)
    params = {"noise": 1.0, "network": network}
    _, data = jsmc.simulate(KEY, model, params, num_steps=300)

    def proposal(p, x, y, u):
        loc, log_scale = p["network"](y[None])
        return dist.Normal(loc, jnp.exp(log_scale))

    fitted = jsmc.fit(
        KEY,
        model,
        params,
        data,
        constraints={"noise": constraints.fixed},
        optimizer=optax.adam(0.03),
        standard_errors=False,
        num_particles=4,
        proposal=proposal,
        gradient=gradients.IgnoreResampling(),
    )
    law = proposal(fitted.params, None, jnp.asarray(3.0), None)
    assert (law.loc, law.scale) == (approx(2, abs=0.1), approx(np.sqrt(0.5), abs=0.07))
