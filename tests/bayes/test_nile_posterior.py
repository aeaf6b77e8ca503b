import arviz
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from jsmc.bayes import chains
from tests import truth
from tests.support import KEY, assert_mean, over_keys, variant

FLOWS = jsmc.datasets.nile()
MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(1120, 300),
    lambda p, x, u: dist.Normal(x, p["step"]),
    lambda p, x, u: dist.Normal(x, p["noise"]),
)
PRIOR = {"step": dist.Gamma(2.0, 0.05), "noise": dist.Uniform(50, 140)}
GRID = dict(
    zip(
        ("step", "noise"),
        np.meshgrid(np.arange(0.25, 160, 0.5), np.arange(50.25, 140, 0.5)),
        strict=True,
    )
)
LOG_DENSITY = (
    truth.local_level(FLOWS, 1120, 300**2, GRID["step"] ** 2, GRID["noise"] ** 2)
    + stats.gamma.logpdf(GRID["step"], 2, scale=20)
    - np.log(90)
)
MEAN = {name: np.sum(special.softmax(LOG_DENSITY) * values) for name, values in GRID.items()}
SD = {
    name: np.sqrt(np.sum(special.softmax(LOG_DENSITY) * (values - MEAN[name]) ** 2))
    for name, values in GRID.items()
}


@pytest.mark.parametrize(
    "method, size", [(jsmc.pmmh, 200), (jsmc.particle_gibbs, 10)], ids=["pmmh", "gibbs"]
)
@pytest.mark.slow
def test_chains_match_the_grid(method, size):
    found = method(
        KEY,
        MODEL,
        PRIOR,
        FLOWS,
        num_particles=size,
        num_chains=4,
        num_warmup=300,
        num_samples=1500 if size > 10 else 5000,
    )
    for name, draws in found.samples.items():
        batches = (draws.reshape(20, -1) - MEAN[name]) / SD[name]
        assert_mean(batches.mean(axis=1), 0, within=0.35)
        assert_mean((batches**2).mean(axis=1), 1, within=0.45)
    assert found.to_arviz().posterior["step"].shape == found.samples["step"].shape
    assert float(arviz.ess(found.to_arviz(), var_names=["noise"])["noise"]) > 200


@pytest.mark.slow
def test_smc_squared_matches_the_grid():
    runs = over_keys(
        lambda key: jsmc.smc_squared(
            key, MODEL, PRIOR, FLOWS, num_particles=100, num_param_particles=300
        ),
        8,
    )
    assert_mean(
        runs.log_evidence, special.logsumexp(LOG_DENSITY) + np.log(0.25), within=0.4, bias=0.02
    )
    for name in PRIOR:
        assert_mean((runs.mean[name][:, -1] - MEAN[name]) / SD[name], 0, within=0.25)


@pytest.mark.slow
def test_liu_west_matches_the_grid_as_its_blur_vanishes(precision):
    options = {"num_particles": 50_000, "shrinkage": 0.999}
    runs = over_keys(lambda key: jsmc.liu_west_filter(key, MODEL, PRIOR, FLOWS, **options), 10)
    for name in PRIOR:
        assert_mean((runs.mean[name][:, -1] - MEAN[name]) / SD[name], 0, within=0.2, bias=0.03)
        assert_mean(np.sqrt(runs.variance[name][:, -1]) / SD[name], 1, within=0.2, bias=0.03)
    assert len(np.unique(runs.particles["step"][0])) > 45_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_an_interrupted_chain_goes_on_as_if_it_never_was(monkeypatch):
    def run(**options):
        return jsmc.pmmh(KEY, MODEL, PRIOR, FLOWS, num_particles=200, num_warmup=30, **options)

    advance = chains._advance

    def interrupting(transition, problem, state, first, *rest):
        if first == 50:
            raise KeyboardInterrupt
        return advance(transition, problem, state, first, *rest)

    with (
        monkeypatch.context() as patch,
        pytest.warns(jsmc.InferenceWarning, match="Interrupted after 50"),
    ):
        patch.setattr(chains, "_advance", interrupting)
        partial = run(num_samples=60)
    assert partial.samples["step"].shape == (4, 20)
    np.testing.assert_array_equal(
        run(num_samples=40, resume=partial).samples["step"], run(num_samples=60).samples["step"]
    )


@pytest.mark.slow
def test_a_prior_under_which_every_particle_is_impossible():
    model = variant(MODEL, observation=lambda p, x, u: dist.Uniform(0, p["noise"]))
    for method in (jsmc.pmmh, jsmc.liu_west_filter):
        with pytest.raises(ValueError, match=r"very particle is impossible.*prior"):
            method(KEY, model, PRIOR, FLOWS[:3], num_particles=20)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_too_few_particles_for_the_posterior_means_get_a_warning():
    with pytest.warns(jsmc.InferenceWarning, match="Monte Carlo error.*Raise num_particles"):
        jsmc.liu_west_filter(KEY, MODEL, PRIOR, FLOWS, num_particles=500)
