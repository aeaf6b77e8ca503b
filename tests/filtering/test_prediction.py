import numpy as np
import pytest
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc import resampling
from tests import truth
from tests.support import (
    DATA,
    ERROR,
    INPUTS,
    KEY,
    SKEWED,
    THETA,
    VIEW,
    WALK,
    WALK_DATA,
    WALK_PARAMS,
    approx,
    assert_mean,
    over_keys,
    skewed_truth,
    variances,
    variant,
)


@pytest.mark.slow
def test_forecasts_from_a_weighted_cloud_match_the_exact_ones():
    def ahead(key):
        filtered = jsmc.particle_filter(
            key,
            SKEWED,
            THETA,
            DATA[:4],
            inputs=INPUTS[:4],
            num_particles=4000,
            resample_when=resampling.never,
        )
        return jsmc.forecast(key, SKEWED, THETA, filtered, inputs=INPUTS[4:], quantiles=[0.9])

    found = over_keys(ahead, 500)
    _, mean, covariance = skewed_truth(data=np.vstack([DATA[:4], np.full((4, 2), np.nan)]))
    assert_mean(found.states.mean, mean[4:], within=0.03, bias=0.002)
    assert_mean(found.states.variance, variances(covariance)[4:], within=0.04, bias=0.003)
    for step in range(4, 8):
        view = VIEW * (1 - 0.2 * INPUTS[step])
        law = stats.norm(
            view @ mean[step],
            np.sqrt(np.diag(view @ covariance[step, step] @ view.T + THETA[2] * ERROR)),
        )
        assert_mean(
            found.observations.quantiles[:, step - 4, 0], law.ppf(0.9), within=0.06, bias=0.005
        )


@pytest.mark.slow
def test_pit_values_and_log_scores_match_the_exact_ones():
    found = over_keys(
        lambda key: jsmc.predictive_check(key, SKEWED, THETA, DATA, inputs=INPUTS), 150
    )
    assert (np.isnan(found.pit) == np.isnan(DATA)).all()
    _, mean, covariance = skewed_truth(data=np.vstack([DATA[:3], [np.nan] * 2]))
    view = VIEW * (1 - 0.2 * INPUTS[3])
    spread = view @ covariance[3, 3] @ view.T + THETA[2] * ERROR
    assert_mean(
        found.pit[:, 3],
        stats.norm.cdf(DATA[3], view @ mean[3], np.sqrt(np.diag(spread))),
        within=0.012,
        bias=0.001,
    )
    assert_mean(
        found.log_score[:, 3],
        stats.multivariate_normal.logpdf(DATA[3], view @ mean[3], spread),
        within=0.025,
        bias=0.002,
    )


@pytest.mark.slow
def test_pit_values_of_counts_are_uniform_only_under_the_true_model():
    model = variant(
        WALK,
        transition=lambda p, x, u: dist.Normal(0.7 * x, 0.5),
        observation=lambda p, x, u: dist.Poisson(p * 2**x),
    )
    _, counts = jsmc.simulate(KEY, model, 1.0, num_steps=1000)
    right, wrong = (
        stats.kstest(
            jsmc.predictive_check(KEY, model, p, counts, quantiles=None).pit, "uniform"
        ).pvalue
        for p in (1.0, 3.0)
    )
    assert right > 1e-3 > 1e-6 > wrong


def test_replicates_errors_describe_their_spread():
    found = over_keys(
        lambda key: jsmc.replicate(
            key, WALK, WALK_PARAMS, WALK_DATA, num_particles=50, num_replicates=20
        ),
        600,
    )
    misses = found.log_likelihood - truth.local_level(WALK_DATA, 0, 1, 1, 4)
    assert_mean(misses**2 - found.log_likelihood_error**2, 0, within=0.3 * misses.var())
    misses = found.mean.value - found.mean.value.mean(axis=0)
    assert_mean(misses**2 - found.mean.error**2, 0, within=0.3 * misses.var(axis=0))


@pytest.mark.slow
def test_the_chosen_particle_count_gives_the_wanted_spread():
    count = jsmc.choose_num_particles(KEY, WALK, WALK_PARAMS, WALK_DATA, target_sd=0.03)
    spread = over_keys(
        lambda key: jsmc.log_likelihood(key, WALK, WALK_PARAMS, WALK_DATA, num_particles=count), 400
    ).std()
    assert spread == approx(0.03, rel=3 * np.hypot(1 / np.sqrt(78), 1 / np.sqrt(798)))
    with pytest.raises(ValueError, match="max_particles=200 the standard deviation is still"):
        jsmc.choose_num_particles(
            KEY, WALK, WALK_PARAMS, WALK_DATA, target_sd=0.001, max_particles=200
        )
