"""What users call outside the entry points works under JAX's strict promotion too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsmc import constraints, resampling
from jsmc import distributions as dist
from tests.support import KEY

PAIR, SQUARE = np.array([0.3, 0.6], np.float32), np.eye(2, dtype=np.float32)
ARGUMENTS = {
    **dict.fromkeys(["Normal", "LogNormal", "Uniform", "Gamma", "Beta"], (PAIR, 2)),
    **dict.fromkeys(["NegativeBinomial", "StudentT"], (3, PAIR)),
    **dict.fromkeys(["Exponential", "Bernoulli", "Poisson"], (PAIR,)),
    "Binomial": (3, PAIR),
    "Categorical": (SQUARE,),
    "Multinomial": (3, SQUARE),
    "EulerMultinomial": (3, PAIR, 1),
    "MultivariateNormal": (PAIR, SQUARE),
}


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_law_draws_and_scores(name):
    def scored():
        law = getattr(dist, name)(*ARGUMENTS[name])
        return law.log_prob(law.sample(KEY).astype(float))

    assert jax.eval_shape(scored).shape == ()


@pytest.mark.parametrize("name", ["positive", "simplex", "positive_definite"])
def test_a_constraint_maps_there_and_back(name):
    rule = getattr(constraints, name)
    assert jax.eval_shape(lambda: rule.unconstrain(rule.constrain(jnp.ones(3)))).shape == (3,)


@pytest.mark.parametrize("name", ["systematic", "stratified", "multinomial", "residual"])
def test_a_scheme_resamples(name):
    assert jax.eval_shape(getattr(resampling, name), KEY, jnp.zeros(600)).shape == (600,)
