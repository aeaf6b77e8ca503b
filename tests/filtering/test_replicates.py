import jax
import numpy as np
import pytest

import jsmc
from jsmc import distributions as dist
from jsmc.filtering.advice import remedy
from jsmc.filtering.settings import Settings
from jsmc.smc.tails import block_maxima, missing_shares
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, approx, variant


def test_a_narrow_proposal_is_not_called_reliable_though_its_filters_agree():
    data = np.sin(np.arange(60) / 4)
    exact = truth.local_level(data, 0, 1, 0.04, 4)

    def proposal(p, x, y, u):
        return dist.Normal(x, p["width"] * p["step"])

    def replicated(width):
        params = {"step": 0.2, "noise": 2.0, "width": width}
        return jsmc.replicate(KEY, WALK, params, data, proposal=proposal)

    wide = replicated(1.2)
    assert wide.reliable and wide.heavy_step == -1
    assert wide.log_likelihood == approx(exact, abs=4.5 * float(wide.log_likelihood_error))
    with pytest.warns(jsmc.InferenceWarning, match="heavy tails"):
        narrow = replicated(0.45)
    assert not narrow.reliable and narrow.runs.log_likelihood.std() < 1.5
    assert 1 < exact - narrow.log_likelihood < 2 * narrow.log_likelihood_error


@pytest.mark.parametrize("index", [0.25, 0.7])
def test_the_missing_share_of_a_pareto_tail(index):
    logs = index * np.random.default_rng(0).exponential(size=(10, 200, 1000)) + np.log1p(-index)
    found = jax.jit(lambda x: missing_shares(jax.vmap(jax.vmap(block_maxima))(x), 1000))(logs)
    # The mean of the weights above a level is in proportion to its power 1 - 1 / index.
    exact = (np.exp(logs.max(axis=(0, 2))) / (1 - index)) ** (1 - 1 / index)
    assert np.median(found) == approx(np.median(exact) * (index > 0.5), rel=0.5)


def test_advice_names_only_a_method_that_can_serve():
    simulated = variant(WALK, transition=lambda p, x, u: dist.Simulator(jax.random.normal))
    twisted, arguments = Settings(proposal=jsmc.proposals.Twisted()), (WALK_PARAMS, WALK_DATA, None)
    assert "Twisted" in remedy(Settings(), WALK, *arguments)
    assert remedy(Settings(), simulated, *arguments) == "more particles"
    with pytest.raises(ValueError, match="Use particle_filter;"):
        jsmc.kalman_filter(simulated, *arguments[:2])
    assert remedy(twisted, WALK, *arguments) == "more particles"
