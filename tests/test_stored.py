"""What users pickled with an earlier release must still open and go on.

The files in `stored/` are never rewritten. A new layout gets a new file beside them.
"""

import pickle
from pathlib import Path

import pytest

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, approx

pytestmark = pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning")
PRIOR = {"step": dist.Exponential(1.0), "noise": dist.Exponential(1.0)}
FIT = {"constraints": constraints.positive, "max_steps": 30}


@pytest.fixture(
    params=sorted(Path(__file__).with_name("stored").glob("*.pickle")), ids=lambda p: p.stem
)
def stored(request):
    return pickle.loads(request.param.read_bytes())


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
