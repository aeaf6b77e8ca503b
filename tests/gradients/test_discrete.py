import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from jsmc import gradients
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, assert_mean, over_keys, variant


def scores(model, point, data, count=300, **options):
    return over_keys(
        lambda key: jax.grad(lambda p: jsmc.log_likelihood(key, model, p, data, **options))(point),
        count,
    )


@pytest.mark.parametrize("gradient", [None, gradients.StopGradient()], ids=str)
@pytest.mark.slow
def test_a_hidden_markov_model_matches_the_forward_algorithm(gradient):
    def logits(p, xp):
        return xp.array([[p[0], 0, -1], [0, p[1], 0], [1, 0, 0]])

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Categorical(logits(p, jnp)[0]),
        lambda p, x, u: dist.Categorical(logits(p, jnp)[x]),
        lambda p, x, u: dist.Normal(p[2] * x, 1.0),
    )

    def exact(p):
        matrix = special.softmax(logits(p, np), axis=1)
        return truth.forward_backward(
            matrix[0], lambda t: matrix, stats.norm.pdf(WALK_DATA[:, None], p[2] * np.arange(3))
        )[0]

    point = np.array([0.5, 1.0, 1.5])
    assert_mean(
        scores(model, point, WALK_DATA, gradient=gradient),
        truth.gradient(exact, point),
        within=0.04,
        bias=0.004,
    )


@pytest.mark.slow
def test_counts_through_substeps_match_enumeration():
    def step(p, x, u):
        def substep(x, _):
            flows = dist.Joint(
                (dist.EulerMultinomial(x, jnp.array([p[0], 0.2]), 1 / 3), dist.Poisson(p[1] / 3))
            )
            return dist.Pushforward(flows, lambda drawn: x - drawn[0].sum() + drawn[1])

        return dist.Substeps(substep, x, 3)

    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Binomial(6, p[2]), step, lambda p, x, u: dist.Poisson(p[2] * x)
    )
    counts = np.arange(40)

    def exact(p):
        survive = stats.binom.pmf(counts, counts[:, None], np.exp(-(p[0] + 0.2) / 3))
        kernel = np.linalg.matrix_power(
            survive @ stats.poisson.pmf(counts - counts[:, None], p[1] / 3), 3
        )
        likelihoods = stats.poisson.pmf(WALK_DATA[:, None], p[2] * counts)
        return truth.forward_backward(
            stats.binom.pmf(counts, 6, p[2]), lambda t: kernel, likelihoods
        )[0]

    point = np.array([0.6, 1.5, 0.5])
    assert_mean(
        scores(model, point, WALK_DATA), truth.gradient(exact, point), within=0.09, bias=0.01
    )


@pytest.mark.parametrize("gradient", [None, gradients.StopGradient()], ids=str)
@pytest.mark.slow
def test_a_state_with_discrete_and_continuous_parts(gradient):
    def law(p, level):
        return dist.Joint({"spike": dist.Bernoulli(p[0]), "level": dist.Normal(level, p[1])})

    model = jsmc.StateSpaceModel(
        lambda p, u: law(p, 0.0),
        lambda p, x, u: law(p, x["level"]),
        lambda p, x, u: dist.Normal(x["level"] + 2 * x["spike"], 1.0),
    )

    def exact(p):
        spikes = np.array(list(np.ndindex(*[2] * 6))).T
        values = truth.local_level(WALK_DATA[:, None] - 2 * spikes, 0, p[1] ** 2, p[1] ** 2, 1)
        return special.logsumexp(values + stats.bernoulli.logpmf(spikes, p[0]).sum(axis=0))

    point = np.array([0.3, 0.8])
    assert_mean(
        scores(model, point, WALK_DATA, 1000, gradient=gradient),
        truth.gradient(exact, point),
        within=0.1,
        bias=0.01,
    )


def slope(model, name="step", **options):
    def value(number):
        return jsmc.log_likelihood(
            KEY, model, WALK_PARAMS | {name: number}, WALK_DATA, num_particles=50, **options
        )

    return jax.grad(value)(WALK_PARAMS[name])


def simulated(draw):
    return variant(
        WALK, transition=lambda p, x, u: dist.Simulator(lambda key: x + draw(key, p["step"]))
    )


@pytest.mark.parametrize(
    "draw",
    [
        jax.random.poisson,
        lambda key, p: jax.random.binomial(key, 3, p / 2),
        lambda key, p: jax.random.bernoulli(key, p / 2),
        lambda key, p: jax.random.categorical(key, jnp.array([0, p])),
        lambda key, p: jnp.round(p * jax.random.normal(key)),
        lambda key, p: dist.Poisson(p).sample(key),
        lambda key, p: dist.Multinomial(2, jnp.array([p / 2, 1 - p / 2])).sample(key)[0],
    ],
    ids=[
        "poisson",
        "binomial",
        "bernoulli",
        "categorical",
        "round",
        "own poisson",
        "own multinomial",
    ],
)
def test_an_opaque_discrete_draw_is_refused_not_given_a_zero(draw):
    with pytest.raises(ValueError, match=r"params\['step'\].*iterated_filtering"):
        slope(simulated(draw))


@pytest.mark.slow
def test_parameters_that_do_not_touch_the_opaque_draw_keep_their_gradient():
    assert slope(simulated(jax.random.poisson), "noise") != 0


def test_an_observations_moving_edge_is_refused():
    with pytest.raises(ValueError, match="edge of an observation's support"):
        slope(
            variant(
                WALK, observation=lambda p, x, u: dist.Uniform(-5 * p["noise"], 5 * p["noise"])
            ),
            "noise",
        )


@pytest.mark.slow
def test_a_threshold_is_warned_of_and_a_clip_is_not():
    threshold = variant(WALK, transition=lambda p, x, u: dist.Normal(x + (x > p["step"]), 1.0))
    with pytest.warns(jsmc.InferenceWarning, match=r"compares or rounds .*params\['step'\]"):
        slope(threshold)
    assert slope(threshold, gradient=gradients.StopGradient(assume_continuous=True)) == 0

    def clipped(key, p):
        value = p * jax.random.normal(key)
        return jnp.where(value < 0, 0.0, value)

    assert slope(simulated(clipped)) != 0


def test_backward_sampling_is_refused_without_a_density():
    with pytest.raises(TypeError, match=r"model\.transition has no density"):
        slope(simulated(jax.random.poisson), gradient=gradients.BackwardSampling())
