import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, approx, assert_mean, assert_unbiased, over_keys


def mixture(shape, mean):
    return dist.Program(lambda draw: draw(dist.Poisson(mean * draw(dist.Gamma(shape, shape)))))


def test_a_programs_draws_are_independent_and_may_depend_on_earlier_ones():
    def chain(draw):
        first = draw(dist.Normal(0.0, 1.0))
        return jnp.stack([first, draw(dist.Normal(2 * first, 1.0))])

    law, expected = dist.Program(chain), np.array([[1, 2], [2, 5]])
    draws = over_keys(law.sample, 20_000)
    assert_mean(draws[:, :, None] * draws[:, None], expected, within=0.25)
    assert law.is_gaussian and not mixture(1.0, 1.0).is_gaussian
    np.testing.assert_allclose(law.covariance(), expected)


def test_a_draw_inside_a_loop_is_refused():
    law = dist.Program(lambda draw: jax.vmap(lambda x: draw(dist.Normal(x, 1.0)))(jnp.zeros(2)))
    with pytest.raises(TypeError, match="would repeat one value"):
        law.sample(KEY)


@pytest.mark.slow
@pytest.mark.parametrize("proposal", [None, jsmc.proposals.Twisted()])
def test_the_gradient_and_the_twist_see_gamma_noise_on_a_count(proposal):
    model = jsmc.StateSpaceModel(
        lambda p, u: mixture(p[0], p[1]),
        lambda p, x, u: mixture(p[0], p[1] + x / 2),
        lambda p, x, u: dist.Poisson(0.5 + x),
    )
    data, counts, point = np.array([2.0, 7.0, 4.0]), np.arange(80), np.array([2.0, 3.0])

    def exact(p):
        def masses(mean):
            return stats.nbinom.pmf(counts, p[0], p[0] / (p[0] + mean))

        seen = stats.poisson.pmf(data[:, None], 0.5 + counts)
        return truth.forward_backward(
            masses(p[1]), lambda t: masses(p[1] + counts[:, None] / 2), seen
        )[0]

    def run(key):
        function = jax.value_and_grad(
            lambda p: jsmc.log_likelihood(key, model, p, data, proposal=proposal)
        )
        return function(jnp.asarray(point))

    values, gradients = over_keys(run, 300)
    assert_unbiased(values, exact(point), within=0.03)
    assert_mean(gradients, truth.gradient(exact, point), within=0.03)


@pytest.mark.parametrize("diffusion", [False, True])
def test_flows_have_the_means_and_variances_of_competing_risks(diffusion):
    rates = {("A", "B", "moved"): 0.6, ("A", None): 0.2, (None, "C"): 100.0, ("B", None): 1.0}
    state = {"A": 1000.0, "B": 400.0, "C": 0.0, "moved": 3.0}
    draws = over_keys(dist.Flows(state, rates, 0.5, diffusion=diffusion).sample, 10_000)
    share = 0.75 * -np.expm1(-0.4)
    means = {"A": 1000 * np.exp(-0.4), "B": 400 * np.exp(-0.5) + 1000 * share, "C": 50}
    for name, mean in means.items():
        assert_mean(draws[name], mean, within=0.9)
    assert_mean((draws["moved"] - 3 - 1000 * share) ** 2, 1000 * share * (1 - share), within=13)
    assert (draws["A"] == np.round(draws["A"])).all() != diffusion


def test_a_route_to_nowhere_known_is_refused():
    with pytest.raises(ValueError, match="names 'R', but state has only"):
        dist.Flows({"I": 1.0}, {("I", "R"): 1.0}, 0.1)


@pytest.mark.parametrize(
    ("loc", "scale"), [(0.3, 0.4), (5.0, 2.0), (2000.0, 230.0), (1e6, 1e5), (40.0, 8.0)]
)
def test_a_discretized_normal_far_into_its_tails(loc, scale, precision):
    counts = np.maximum(np.round(loc + scale * np.array([-9, -2, -0.3, 0, 1, 5, 12])), 0)
    distances = np.abs(counts - loc)
    near, far = (special.log_ndtr((side - distances) / scale) for side in (0.5, -0.5))
    exact = np.where(
        counts == 0, special.log_ndtr((0.5 - loc) / scale), near + np.log(-np.expm1(far - near))
    )
    found = jax.vmap(dist.DiscretizedNormal(loc, scale).log_prob)(counts)
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-4)


def test_a_discretized_normals_draws_match_its_masses():
    law = dist.DiscretizedNormal(0.8, 1.5)
    masses = np.exp(jax.vmap(law.log_prob)(jnp.arange(5.0)))
    assert_mean(over_keys(law.sample, 20_000)[:, None] == np.arange(5), masses, within=0.02)
    assert law.log_prob(1.5) == law.log_prob(-1.0) == -np.inf


def test_a_floor_is_added_to_the_density():
    def log_prob(rate, count):
        return dist.Floored(dist.Poisson(rate), 1e-3).log_prob(count)

    assert log_prob(2.0, 7.0) == approx(np.log(stats.poisson.pmf(7, 2) + 1e-3), rel=1e-5)
    assert jax.value_and_grad(log_prob)(0.0, 7.0) == (approx(np.log(1e-3), rel=1e-5), 0)
    assert np.isnan(log_prob(-1.0, 7.0))


@pytest.mark.parametrize("diffusion", [False, True])
def test_patches_draw_apart_and_competing_flows_keep_everyone(diffusion):
    state = {"A": jnp.full(2, 1000.0), "B": jnp.zeros(2), "C": jnp.zeros(2), "new": jnp.zeros(2)}
    rates = {("A", "B", "total"): 0.5, ("A", "C"): 0.5, (None, "new"): 50.0}
    x = over_keys(dist.Flows(state | {"total": 0.0}, rates, 2.0, diffusion=diffusion).sample, 5000)
    np.testing.assert_allclose(x["A"] + x["B"] + x["C"], 1000, rtol=1e-6)
    np.testing.assert_allclose(x["total"], x["B"].sum(axis=1), rtol=1e-6)
    share = -np.expm1(-2) / 2
    assert_mean((x["B"] - 1000 * share) * (x["C"] - 1000 * share), -1000 * share**2, within=22)
    assert_mean(np.prod(x["new"] - 100, axis=1), 0, within=7)


@pytest.mark.parametrize(("target", "rate"), [(np.zeros(2), 1.0), (0.0, np.ones(2))])
def test_shapes_that_would_copy_people_are_refused(target, rate):
    with pytest.raises(ValueError, match="need one shape"):
        dist.Flows({"S": 100.0, "I": target}, {("S", "I"): rate}, 1.0).sample(KEY)


@pytest.mark.parametrize("diffusion", [False, True])
def test_a_nation_is_conserved_through_an_epidemic(diffusion):
    totals = np.array([6e7, 1.4e9])

    def advance(x, key):
        rates = {("S", "I"): 0.6 * x["I"] / totals, ("I", "R"): 0.2, ("R", "S"): 0.002}
        return (dist.Flows(x, rates, 0.1, diffusion=diffusion).sample(key),) * 2

    start = {"S": jnp.array(totals), "I": jnp.full(2, 20.0), "R": jnp.zeros(2)}
    path = jax.lax.scan(advance, start, jax.random.split(KEY, 3000))[1]
    strayed = sum(np.asarray(sizes, float) for sizes in path.values()) - totals - 20
    assert (abs(strayed) <= np.spacing(np.float32(totals))).all()
    assert (path["R"].max(axis=0) > 0.8 * totals).all()


def test_a_nations_few_births_and_deaths_agree_with_their_counters():
    def advance(x, key):
        rates = {(None, "S", "born"): 10.0, ("S", None, "died"): 1e-8}
        return dist.Flows(x, rates, 1.0).sample(key), None

    start = {"S": jnp.float32(3.3e8), "born": jnp.float32(0), "died": jnp.float32(0)}
    end = jax.tree.map(float, jax.lax.scan(advance, start, jax.random.split(KEY, 400))[0])
    assert end["born"] == approx(4000, abs=4.5 * 4000**0.5)
    assert end["S"] - 3.3e8 == approx(end["born"] - end["died"], abs=32)


@pytest.mark.parametrize("diffusion", [False, True])
@pytest.mark.parametrize(
    ("rates", "people"),
    [
        ({("S", "I", "C"): 0.1, ("C", "D"): 0.2}, "SI"),
        ({("S", "I"): 0.1, ("S", None, "D", "C"): 0.05, ("I", None, "C"): 0.2}, "SIC"),
    ],
    ids=["a counter that empties", "a counter of all deaths"],
)
def test_what_a_counter_gains_is_not_taken_for_rounding(rates, people, diffusion):
    start = {"S": 9000.0, "I": 1000.0, "C": 500.0, "D": 0.0}
    end = jax.jit(dist.Flows(start, rates, 1.0, diffusion=diffusion).sample)(KEY)
    assert sum(end[x] for x in people) == approx(sum(start[x] for x in people), abs=0.01)
    if people == "SI":
        assert end["C"] + end["D"] - 500 == approx(end["I"] - 1000, abs=0.01)


def test_a_diffusions_negative_death_returns_to_its_compartment():
    law = dist.Flows({"S": 100.0, "died": 0.0}, {("S", None, "died"): 1e-3}, 1.0, diffusion=True)
    end = jax.jit(law.from_noise)(jnp.full(1, -2.0))
    assert end["died"] == 0 and end["S"] == approx(99.9 + 2 * 0.1**0.5, abs=2e-3)
