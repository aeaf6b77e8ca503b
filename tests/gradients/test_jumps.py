"""Across a discontinuity, the gradient is right, or jsmc raises or warns."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc import gradients
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, assert_mean, over_keys, variant

KNOTS, HEIGHTS = np.array([0.0, 1.0, 2.0]), np.array([1.0, 2.0, 1.5])
# Each serves NumPy, for the truth, and JAX. All jumps of the state lie on the grid's cell edges.
CONTINUOUS = {
    "identity": lambda xp, x: x,
    "sine": lambda xp, x: x + xp.sin(x) / 2,
    "clip": lambda xp, x: xp.clip(x, -1, 2),
    "where": lambda xp, x: xp.where(x < 0, x / 4, x),
    "normal CDF": lambda xp, x: 2 * (jax.scipy if xp is jnp else scipy).special.ndtr(x),
    "interp": lambda xp, x: xp.interp(x, KNOTS, HEIGHTS),
}
JUMPING = {
    "threshold": lambda xp, x: x + 1.5 * (x > 0),
    "equality": lambda xp, x: xp.where(xp.maximum(x, 0) == 0, -1.0, 1.0),
    "edge": lambda xp, x: xp.interp(x, KNOTS, HEIGHTS, left=-1.0),
    "floor": lambda xp, x: xp.floor(x),
}
PIECES = CONTINUOUS | JUMPING
LAWS = {
    "density": dist.Normal,
    "no density": lambda loc, sd: dist.Pushforward(dist.Normal(0.0, sd), lambda e: loc + e),
}
GRID, DATA = np.arange(-8, 8, 0.02) + 0.01, np.array([0.8, -0.4, 1.5])


def exact(p, moved, seen):
    means = 0.5 * PIECES[moved](np, GRID) + p[0]
    kernel = stats.norm.pdf(GRID, means[:, None], p[1]) * 0.02
    likelihoods = stats.norm.pdf(DATA[:, None], PIECES[seen](np, GRID))
    initial = stats.norm.pdf(GRID, p[0], p[1]) * 0.02
    return truth.forward_backward(initial, lambda t: kernel, likelihoods)[0]


def scores(model, point, data, count=100, **options):
    def value(p, key):
        return jsmc.log_likelihood(key, model, p, data, num_particles=2000, **options)

    return over_keys(lambda key: jax.grad(value)(jnp.asarray(point), key), count)


@pytest.mark.slow
@settings(max_examples=14, phases=[Phase.generate])
@given(
    moved=st.sampled_from(list(PIECES)),
    seen=st.sampled_from(list(PIECES)),
    law=st.sampled_from(list(LAWS)),
)
def test_a_composed_model_is_right_or_warned_of_and_warned_of_only_if_need_be(moved, seen, law):
    model = jsmc.StateSpaceModel(
        lambda p, u: LAWS[law](p[0], p[1]),
        lambda p, x, u: LAWS[law](0.5 * PIECES[moved](jnp, x) + p[0], p[1]),
        lambda p, x, u: dist.Normal(PIECES[seen](jnp, x), 1.0),
    )
    point = np.array([0.1, 0.9])
    if law == "no density" and {moved, seen} & set(JUMPING):
        with pytest.raises(jsmc.InferenceWarning, match="compares or rounds"):
            scores(model, point, DATA)
    else:
        expected = truth.gradient(lambda p: exact(p, moved, seen), point)
        assert_mean(scores(model, point, DATA), expected, within=0.06, bias=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("seen", ["equality", "edge"])
def test_vouching_for_a_kink_leaves_a_jump_in_the_state_handled(seen):
    def law(p, x):
        return dist.Normal(x / 2 + p[0], jnp.where(p[1] > 1, p[1] ** 2, p[1]))

    model = jsmc.StateSpaceModel(
        lambda p, u: law(p, 0.0),
        lambda p, x, u: law(p, x),
        lambda p, x, u: dist.Normal(PIECES[seen](jnp, x), 1.0),
    )
    point, vouched = np.array([0.1, 0.9]), gradients.BackwardSampling(assume_continuous=True)
    expected = truth.gradient(lambda p: exact(p, "identity", seen), point)
    assert_mean(scores(model, point, DATA, gradient=vouched), expected, within=0.06, bias=0.004)


def traced_gradient(model, params=WALK_PARAMS, **options):
    return jax.make_jaxpr(
        jax.grad(lambda p: jsmc.log_likelihood(KEY, model, p, WALK_DATA, **options))
    )(params)


def simulated(draw):
    return variant(
        WALK, transition=lambda p, x, u: dist.Simulator(lambda key: x + draw(key, p["step"]))
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda key, p: jax.random.bernoulli(key, p / 2),
        lambda key, p: dist.Uniform(0.0, 2.0).sample(key) < p,
        lambda key, p: dist.Poisson(p).sample(key),
    ],
)
def test_nobody_can_vouch_for_a_discrete_draw(draw):
    with pytest.raises(ValueError, match=r"params\['step'\].*discrete draw"):
        traced_gradient(simulated(draw), gradient=gradients.StopGradient(assume_continuous=True))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_simulator_raises_no_warning(name):
    model = simulated(lambda key, p: CONTINUOUS[name](jnp, p * jax.random.normal(key)))
    with warnings.catch_warnings(record=True, action="always") as seen:
        traced_gradient(model, num_particles=4)
    assert not seen


def test_a_hidden_draw_is_refused_without_jit_too():
    model = simulated(lambda key, p: dist.Bernoulli(p / 2).sample(key))
    with jax.disable_jit(), pytest.raises(ValueError, match="discrete draw"):
        traced_gradient(model, num_particles=4)


def test_one_warning_names_every_parameter_and_points_at_the_users_lines():
    def emptied(p, x, u):
        drawn = dist.Normal(x * p["keep"], p["step"])
        return dist.Pushforward(drawn, lambda x: jnp.where(x < 0.1, 0, x))

    with warnings.catch_warnings(record=True, action="always") as seen:
        traced_gradient(variant(WALK, transition=emptied), WALK_PARAMS | {"keep": 0.9})
    (warning,) = seen
    line = emptied.__code__.co_firstlineno + 2
    assert f"params['keep'], params['step'] (at {__file__}:{line})" in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize("drift_sd", [0.0, 0.1])
def test_a_jump_in_a_part_without_noise_is_not_taken_for_handled(drift_sd):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(jnp.zeros(2), 1.0),
        lambda p, x, u: dist.Normal(jnp.stack([x.sum(), x[1]]), jnp.stack([drift_sd, p["step"]])),
        lambda p, x, u: dist.Normal(jnp.floor(x[0]), p["noise"]),
    )
    with warnings.catch_warnings(record=True, action="always") as seen:
        traced_gradient(model)
    assert ["no noise" in str(warning.message) for warning in seen] == [True] * (drift_sd == 0)


@pytest.mark.parametrize(
    "name", ["growth", "stochastic_volatility", "nonlinear_radar", "influenza"]
)
def test_the_ready_made_models_are_clean(name):
    params, data = {
        "growth": ({"initial_sd": 1.0, "transition_sd": 1.0, "observation_sd": 1.0}, np.ones(3)),
        "stochastic_volatility": ({"mu": 0.0, "rho": 0.5, "sigma": 1.0}, np.ones(3)),
        "nonlinear_radar": ({"log_speed_sd": 0.1, "heading_sd": 0.1}, np.ones((3, 4))),
        "influenza": ({"beta": 3.0, "mu": 2.0, "rho": 0.9}, np.ones(3)),
    }[name]
    model, times = getattr(jsmc.models, name), np.arange(3.0)
    with warnings.catch_warnings(record=True, action="always") as seen:
        jax.make_jaxpr(jax.grad(lambda p: jsmc.log_likelihood(KEY, model, p, data, inputs=times)))(
            params
        )
    assert not seen


@pytest.mark.parametrize("proposal", [None, jsmc.proposals.Optimal()])
@pytest.mark.parametrize("estimator", [None, gradients.StopGradient()])
def test_the_factors_of_a_covariance_are_no_jump(proposal, estimator):
    def law(p, x, u=None):
        return dist.MultivariateNormal(p * x, p * jnp.eye(2))

    model = jsmc.StateSpaceModel(lambda p, u: law(p, jnp.ones(2)), law, law)

    def value(p):
        data = np.ones((3, 2))
        return jsmc.log_likelihood(KEY, model, p, data, proposal=proposal, gradient=estimator)

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        jax.eval_shape(jax.grad(value), 0.7)
    assert not heard
