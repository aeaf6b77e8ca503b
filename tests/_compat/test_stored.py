"""What users pickled with an earlier release must still open and go on.

The files in `stored/` are never rewritten. A new layout gets a new file beside them.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from tests import truth
from tests._compat.fits import BOX, PROBLEMS
from tests.gaussian import regressions
from tests.support import (
    COUNTING,
    COUNTING_START,
    KEY,
    STATIONARY,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    approx,
)

pytestmark = pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning")
PRIOR = {"step": dist.Exponential(1.0), "noise": dist.Exponential(1.0)}
FIT = {"constraints": constraints.positive, "max_steps": 30}


def load(name):
    return pickle.loads((Path(__file__).with_name("stored") / f"{name}.pickle").read_bytes())


@pytest.fixture(params=["format-1"])
def stored(request):
    return load(request.param)


@pytest.fixture(scope="module")
def results():
    """A result of each kind, with a copy of its numbers as plain lists."""
    return load("format-1-results") | load("format-1-other-results")


@pytest.fixture(scope="module")
def newer():
    """Likewise, for the kinds that format 2 added."""
    return load("format-2-results")


def test_every_kind_of_result_opens_whole(results, newer):
    for name, (outcome, numbers) in [*results.items(), *newer.items()]:
        if name != "options":
            np.testing.assert_equal(
                [np.asarray(x).tolist() for x in jax.tree.leaves(outcome)], numbers
            )
            assert repr(outcome)


def test_options_open_as_todays_classes(results):
    options, descriptions = results["options"]
    assert list(map(repr, options[:-1])) == descriptions[:-1]
    assert options[1] == jsmc.proposals.Taylor(2) and options[-1] is jsmc.InferenceWarning
    assert results["fixed_lag"][0].method == jsmc.smoothing.FixedLag(1)


def test_a_fit_by_an_optimizer_goes_on(results):
    earlier, start = results["labelled_fit"][0], WALK_PARAMS | {"label": "walk"}
    fitted = jsmc.fit(KEY, WALK, start, WALK_DATA, optimizer=optax.adam(0.1), resume=earlier, **FIT)
    assert fitted.params["label"] == "walk" and fitted.num_evaluations == 35
    np.testing.assert_array_equal(fitted.trace.log_likelihood[:5], earlier.trace.log_likelihood)


def test_a_stream_goes_on(results):
    options = {"constraints": constraints.positive, "num_particles": 8}
    earlier = results["recursive"][0]
    fitted = jsmc.recursive_fit(KEY, WALK, WALK_PARAMS, WALK_DATA, resume=earlier, **options)
    assert fitted.state.filter.num_steps == 12
    assert fitted.trace.params["step"][0] == approx(earlier.trace.params["step"][-1], rel=0.1)


def test_particle_gibbs_goes_on(results):
    earlier = results["gibbs"][0]
    options = {"num_particles": 8, "num_samples": 2, "resume": earlier}
    chains = jsmc.particle_gibbs(KEY, WALK, PRIOR, WALK_DATA, **options)
    assert chains.states.shape == (2, 4, 6) and (chains.states[:, :2] == earlier.states).all()


def test_the_first_releases_import_paths_work():
    from jsmc.filtering.proposals import Optimal
    from jsmc.gradients.estimators import StopGradient
    from jsmc.smoothing.methods import FixedLag

    from jsmc.smc.engine import FeynmanKac, History

    assert (Optimal, StopGradient) == (jsmc.proposals.Optimal, jsmc.gradients.StopGradient)
    assert (FeynmanKac, FixedLag) == (jsmc.FeynmanKac, jsmc.smoothing.FixedLag)
    assert History is jsmc.smc.state.History


def test_a_filters_state_goes_on(stored):
    _, rest = jsmc.OnlineFilter(WALK).extend(stored["state"], WALK_PARAMS, WALK_DATA[3:])
    # One filter's standard deviation is 0.03.
    assert rest.log_likelihood == approx(truth.local_level(WALK_DATA, 0, 1, 1, 4), abs=0.14)


def test_a_fit_goes_on(stored):
    fitted = jsmc.fit(KEY, WALK, WALK_PARAMS, WALK_DATA, resume=stored["fit"], **FIT)
    assert fitted.num_evaluations > stored["fit"].num_evaluations == 30


def test_chains_go_on(stored):
    chains = jsmc.pmmh(KEY, WALK, PRIOR, WALK_DATA, num_samples=2, resume=stored["chains"])
    assert (chains.samples["step"][:, :3] == stored["chains"].samples["step"]).all()
    assert chains.samples["step"].shape == (4, 5)


def test_a_kalman_filter_goes_on(newer):
    rest = jsmc.kalman_filter(WALK, WALK_PARAMS, WALK_DATA[3:], resume=newer["kalman"][0])
    assert rest.log_likelihood == approx(truth.local_level(WALK_DATA, 0, 1, 1, 4), abs=1e-4)


def test_a_structural_model_and_its_decomposition_go_on(newer):
    (model, _), (parts, _) = newer["structural_model"], newer["decomposition"]
    ahead = jsmc.forecast(KEY, model, model.start, parts, num_steps=1)
    assert ahead.states.mean["level"][0] == approx(parts.mean["level"][-1], rel=1e-5)


def test_exact_fits_searches_and_posteriors_go_on(newer):
    fitted = jsmc.fit(KEY, WALK, WALK_PARAMS, WALK_DATA, resume=newer["exact_fit"][0], **FIT)
    ends = dict.fromkeys(WALK_PARAMS, 0.5), dict.fromkeys(WALK_PARAMS, 3.0)
    search = jsmc.global_search(KEY, WALK, *ends, WALK_DATA, resume=newer["search"][0], **FIT)
    assert fitted.converged and search.best.log_likelihood == approx(
        fitted.log_likelihood, abs=0.01
    )
    earlier = newer["posterior"][0]
    chains = jsmc.sample_posterior(KEY, WALK, PRIOR, WALK_DATA, num_samples=2, resume=earlier)
    assert (chains.samples["step"][:, :-2] == earlier.samples["step"]).all()


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_twisted_fits_and_chains_by_paths_go_on():
    stored, counts = load("format-2-planned"), jsmc.datasets.polio()
    for name in ("converged", "unfinished"):
        options = {"constraints": STATIONARY, "resume": stored[name]}
        fitted = jsmc.fit(KEY, COUNTING, COUNTING_START, counts, **options)
        assert fitted.converged and fitted.num_evaluations > stored[name].num_evaluations
        table, earlier = fitted.to_dataframe(), stored["converged"].to_dataframe()
        assert (abs(table["estimate"] - earlier["estimate"]) < 0.2 * table["std_error"]).all()
    prior = {"mu": dist.Normal(0, 1), "rho": dist.Uniform(0, 1), "sigma": dist.Uniform(0, 1)}
    earlier = stored["posterior"]
    chains = jsmc.sample_posterior(KEY, COUNTING, prior, counts, num_samples=2, resume=earlier)
    assert (
        "paths" in chains.method and (chains.samples["mu"][:, :-2] == earlier.samples["mu"]).all()
    )


@pytest.mark.mostly_compiles
@pytest.mark.parametrize("length", [3, 9], ids=["still diffuse", "settled"])
def test_a_kalman_filter_goes_on_from_a_diffuse_start(length):
    stored = load("format-2-diffuse")
    series, state = stored["series"], stored["states"][length]
    later = np.pad(series[length:], (0, length), constant_values=np.nan)
    rest = jsmc.kalman_filter(stored["model"], stored["params"], later, resume=state)
    whole = regressions.case(
        12, regressions.trend((0.3, 0.05)), regressions.seasons(4, 0.1), noise=0.5
    )
    exact = regressions.exact(whole._replace(data=series), [11])
    assert rest.log_likelihood == approx(exact.log_likelihood, abs=1e-4)
    assert rest.mean["level"][11 - length] == approx(exact.mean[0, 0], abs=1e-4)
    assert rest.variance["slope"][11 - length] == approx(exact.variance[0, 1], rel=1e-4)


@pytest.fixture(scope="module")
def fits():
    """Every kind of fit in format 2, converged and unfinished, each with a copy of its numbers."""
    return load("format-2-fits")


def test_every_kind_of_fit_opens_whole_and_is_stored_again(fits):
    for earlier, numbers in fits.values():
        for fitted in (earlier, pickle.loads(pickle.dumps(earlier))):
            found = [np.asarray(x).tolist() for x in jax.tree.leaves(fitted)]
            np.testing.assert_equal(found, numbers)
            assert repr(fitted) and getattr(fitted, "findings", {}) == {}


@pytest.mark.mostly_compiles
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=() if x in ("kalman", "newton") else pytest.mark.slow)
        for x in PROBLEMS
    ],
)
def test_every_kind_of_fit_goes_on(fits, name):
    (arguments, options), best = PROBLEMS[name], fits[name, "converged"][0].to_dataframe()
    for kind in ("converged", "unfinished"):
        earlier = fits[name, kind][0]
        fitted = jsmc.fit(KEY, *arguments, resume=earlier, **options)
        steps = earlier.trace.log_likelihood
        np.testing.assert_array_equal(fitted.trace.log_likelihood[: len(steps)], steps)
        assert fitted.converged and fitted.num_evaluations > earlier.num_evaluations
        # Two ends within 0.05 of one maximum are at most 0.6 standard errors apart.
        errors = fits["kalman", "converged"][0].to_dataframe() if name == "no curvature" else best
        distances = abs(fitted.to_dataframe()["estimate"] - best["estimate"]) / errors["std_error"]
        assert (distances < 0.6).all()


def test_a_stored_survey_still_gives_its_standard_errors(fits):
    earlier = fits["newton", "converged"][0]
    point, survey = earlier.state.estimate.point, earlier.state.estimate.memory
    peak = survey.fit(point, np.ones(2, bool), 0.02).curvature()
    errors = np.exp(point) * np.sqrt(np.diag(peak.covariance()))
    # The stored ones were fitted about the point before the last step.
    np.testing.assert_allclose(errors, earlier.to_dataframe()["std_error"], rtol=0.05)


def test_an_unfinished_search_by_particles_goes_on(fits):
    found = jsmc.global_search(
        KEY, *BOX, resume=fits["global search", "unfinished"][0], **PROBLEMS["newton"][1]
    )
    assert all(fitted.converged and fitted.num_evaluations > 24 for fitted in found.fits)
