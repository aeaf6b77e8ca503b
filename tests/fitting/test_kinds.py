"""Fits of models with discrete states, modules and matrices for parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy import optimize, special, stats

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from tests import truth
from tests.support import BLIND, KEY, WALK, WALK_PARAMS


@pytest.mark.slow
def test_regime_switching_reaches_the_forward_algorithms_maximum():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Categorical(jnp.zeros(2)),
        lambda p, x, u: dist.Categorical(jnp.log(p["moves"][x])),
        lambda p, x, u: dist.Normal(p["means"][x], 1.0),
    )
    true = {"moves": np.array([[0.9, 0.1], [0.25, 0.75]]), "means": np.array([-1.0, 1.5])}
    data = np.asarray(jsmc.simulate(KEY, model, true, num_steps=150)[1], float)

    def exact(moves, means):
        likelihoods = stats.norm.pdf(data[:, None], means)
        return truth.forward_backward(np.full(2, 0.5), lambda t: moves, likelihoods)[0]

    best = optimize.minimize(
        lambda z: -exact(special.softmax(np.c_[z[:2], np.zeros(2)], axis=1), z[2:]), [2, -1, -1, 1]
    )
    start = {"moves": np.full((2, 2), 0.5), "means": np.array([-0.3, 0.3])}
    fitted = jsmc.fit(KEY, model, start, data, constraints={"moves": constraints.simplex}, **BLIND)
    found = exact(*(np.asarray(fitted.params[name], float) for name in ("moves", "means")))
    assert fitted.converged and -best.fun - found < 0.08


@pytest.mark.slow
@pytest.mark.mostly_runs
def test_a_flax_module_and_a_covariance_reach_least_squares():
    """The state is seen through a regression with correlated noise, and carries nothing."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(200, 2))
    data = inputs @ [[1.0, -0.5], [0.3, 2.0]] + rng.multivariate_normal(
        [1, -1], [[2.0, 0.8], [0.8, 1.5]], 200
    )
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(p["layer"](u), 0.5),
        lambda p, x, u: dist.Normal(p["layer"](u), 0.5),
        lambda p, x, u: dist.MultivariateNormal(x, p["cov"]),
    )
    start = {"layer": nnx.Linear(2, 2, rngs=nnx.Rngs(0)), "cov": 4 * np.eye(2)}
    chosen = {"cov": constraints.positive_definite}
    fitted = jsmc.fit(KEY, model, start, data, inputs=inputs, constraints=chosen, **BLIND)

    def exact(means, cov):
        return stats.multivariate_normal(cov=cov).logpdf(data - means).sum()

    design = np.c_[inputs, np.ones(200)]
    means = design @ np.linalg.lstsq(design, data)[0]
    found = exact(np.asarray(fitted.params["layer"](inputs)), fitted.params["cov"] + np.eye(2) / 4)
    assert fitted.converged and exact(means, np.cov((data - means).T, ddof=0)) - found < 0.08


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Did not converge")
def test_an_optimizer_with_a_line_search_climbs():
    data = jsmc.simulate(KEY, WALK, WALK_PARAMS, num_steps=100)[1]

    def exact(log_sds):
        return truth.local_level(data, 0, 1, *np.exp(2 * np.asarray(log_sds)))

    fitted = jsmc.fit(
        KEY,
        WALK,
        {"step": 4.0, "noise": 5.0},
        data,
        constraints=constraints.positive,
        optimizer=optax.lbfgs(),
        max_steps=30,
        **BLIND,
    )
    best = -optimize.minimize(lambda z: -exact(z), [0, 0.7]).fun
    assert best - exact(np.log([4, 5])) > 50
    # A line search cannot see below the log-likelihood's own noise, whose sd is about 0.4.
    assert best - exact(np.log(jax.tree.leaves(fitted.params)[::-1])) < 1
