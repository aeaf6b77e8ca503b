import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, approx, assert_mean, over_keys, variant

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(params=["numpyro", "distrax"])
def package(request):
    if request.param == "numpyro":
        return numpyro
    try:
        import distrax
    except (ImportError, AttributeError) as error:
        pytest.skip(f"distrax does not import on this JAX: {error}")
    return distrax


@pytest.mark.slow
def test_likelihood_and_score_with_components_missing(package):
    model = jsmc.StateSpaceModel(
        lambda p, u: package.Normal(0.0, 1.0),
        lambda p, x, u: package.Normal(x, p[0]),
        lambda p, x, u: package.Normal(jnp.stack([x, x]), p[1]),
    )
    data = np.full((6, 2), np.nan)
    data[np.arange(6), np.arange(6) % 2] = WALK_DATA

    def exact(p):
        return truth.local_level(WALK_DATA, 0, 1, p[0] ** 2, p[1] ** 2)

    point = jnp.array([1.0, 2.0])
    values, scores = over_keys(
        lambda key: jax.value_and_grad(lambda p: jsmc.log_likelihood(key, model, p, data))(point),
        200,
    )
    assert_mean(values, exact(np.asarray(point)), within=0.03, bias=values.var())
    assert_mean(scores, truth.gradient(exact, point), within=0.05, bias=0.005)


@pytest.mark.slow
def test_a_discrete_law_takes_float_data_with_gaps(package):
    def likelihood(categorical):
        model = variant(
            WALK, observation=lambda p, x, u: categorical(logits=jnp.array([0.0, x, -x]))
        )
        return jsmc.log_likelihood(KEY, model, WALK_PARAMS, [0, None, 2, 1])

    assert likelihood(package.Categorical) == approx(likelihood(dist.Categorical), abs=1e-3)


def test_a_partly_missing_row_that_cannot_be_marginalised_is_reported():
    model = variant(
        WALK, observation=lambda p, x, u: numpyro.MultivariateNormal(jnp.stack([x, x]), jnp.eye(2))
    )
    with pytest.warns(jsmc.InferenceWarning, match="step 2.*partly missing"):
        assert np.isnan(
            jsmc.log_likelihood(KEY, model, WALK_PARAMS, [[1, 2], [None, None], [1, None]])
        )
