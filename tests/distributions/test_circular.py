"""Laws of angles, and the methods that must not notice where the circle is cut."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsmc
from jsmc import distributions as dist
from jsmc import proposals
from tests import truth
from tests.support import KEY, assert_mean, assert_unbiased, over_keys


def wrapped(angle):
    return np.angle(np.exp(1j * np.asarray(angle, float)))


def wrapped_normal_pdf(offset, scale):
    return sum(stats.norm.pdf(offset + 2 * np.pi * k, 0, scale) for k in range(-12, 13))


def test_the_densities_repeat_every_turn(precision):
    values = np.array([-9.0, -3.1, 0.2, 2.9, 3.3, 12.0])
    tolerance = {"atol": 2e-5, "rtol": 2e-5} if precision == "float32" else {"atol": 1e-12}
    for scale in (0.2, 1.9, 2.1, 6.0):
        found = dist.WrappedNormal(3.0, scale).log_prob_terms(values)
        np.testing.assert_allclose(
            found, np.log(wrapped_normal_pdf(values - 3, scale)), **tolerance
        )
    for concentration in (1e-3, 2.0, 300.0):
        found = dist.VonMises(3.0, concentration).log_prob_terms(values)
        expected = stats.vonmises.logpdf(wrapped(values - 3), concentration)
        np.testing.assert_allclose(found, expected, **tolerance)


def test_von_mises_draws_and_their_derivatives():
    concentrations = np.array([0.0, 0.5, 1.0, 8.0, 1e5])

    def spread(key, concentration):
        draw = dist.VonMises(3.0, concentration).sample(key)
        return 2 * jnp.sin((draw - 3) / 2) ** 2, draw

    def with_slope(key):
        return jax.jvp(lambda k: spread(key, k), (jnp.array(concentrations),), (jnp.ones(5),))

    (drops, draws), (slopes, _) = jax.jit(jax.vmap(with_slope))(jax.random.split(KEY, 20_000))
    assert np.abs(draws).max() <= np.float32(np.pi)

    def mean_drop(k):
        return 1 - special.i1e(k) / special.i0e(k)

    assert_mean(drops / mean_drop(concentrations), 1, within=0.05)
    step = 1e-3 * (1 + concentrations)
    exact = (mean_drop(concentrations + step) - mean_drop(concentrations - step)) / (2 * step)
    assert_mean(slopes / exact, 1, within=0.05)


def _turning(p, x, u):
    def move(draw):
        heading = draw(dist.WrappedNormal(x["heading"], 0.08))
        step = jnp.stack([jnp.cos(heading), jnp.sin(heading)])
        return {"heading": heading, "position": draw(dist.Normal(x["position"] + step, 0.1))}

    return dist.Program(move)


def _start(turn, u):
    position = 12 * jnp.stack([jnp.cos(turn), jnp.sin(turn)])
    return dist.Joint(
        {"heading": dist.WrappedNormal(turn, 0.3), "position": dist.Normal(position, 0.5)}
    )


def _radar(p, x, u):
    east, north = x["position"]
    bearing = dist.WrappedNormal(jnp.arctan2(north, east), 0.03)
    return dist.Joint((dist.Normal(jnp.hypot(east, north), 0.4), bearing))


TRACK = jsmc.StateSpaceModel(_start, _turning, _radar)
NOISES = np.random.default_rng(0).normal(size=(2, 20))
# The target flies straight away from the radar, so half a turn puts both its angles on the cut.
RANGES, BEARINGS = 12 + np.arange(20) + 0.4 * NOISES[0], 0.03 * NOISES[1]


def _particles(**options):
    return lambda *scene: jsmc.particle_filter(KEY, *scene, num_particles=4000, **options)


METHODS = {
    "extended": (jsmc.extended_kalman_filter, 0.01),
    "unscented": (jsmc.unscented_kalman_filter, 0.01),
    "bootstrap": (_particles(quantiles=[0.1, 0.9]), 0.25),
    "laplace": (jsmc.laplace_approximation, 0.01),
    "ensemble": (lambda *x: jsmc.ensemble_kalman_filter(KEY, *x, num_particles=1000), 0.25),
    "taylor": (_particles(proposal=proposals.Taylor()), 0.25),
    "unscented proposal": (_particles(proposal=proposals.Unscented(), lookahead=True), 0.25),
    "twisted": (
        lambda *x: jsmc.smooth(KEY, *x, num_particles=4000, proposal=proposals.Twisted()),
        0.15,
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        *list(METHODS)[:1],
        *(
            pytest.param(x, marks=[pytest.mark.slow, pytest.mark.mostly_compiles])
            for x in list(METHODS)[1:]
        ),
    ],
)
def test_a_track_is_the_same_when_the_scene_is_turned_onto_the_cut(name):
    method, tolerance = METHODS[name]
    plain, turned = (
        method(TRACK, turn, np.stack([RANGES, wrapped(BEARINGS + turn)], axis=1))
        for turn in (0.0, np.pi)
    )
    sds = jax.tree.map(np.sqrt, plain.variance)
    assert np.all(np.abs(turned.mean["heading"]) <= np.float32(np.pi))
    gaps = {
        "heading": wrapped(turned.mean["heading"] - np.pi - plain.mean["heading"]),
        "position": turned.mean["position"] + plain.mean["position"],
    }
    for part, gap in gaps.items():
        assert np.abs(gap / sds[part]).max() < tolerance
        np.testing.assert_allclose(np.sqrt(turned.variance[part]), sds[part], tolerance)
    assert abs(turned.log_likelihood - plain.log_likelihood) < 2 * tolerance
    if name == "bootstrap":
        widths = np.diff(turned.quantiles["heading"])[:, 0]
        np.testing.assert_allclose(widths, 2.563 * sds["heading"], tolerance)
        ahead = jsmc.forecast(KEY, TRACK, np.pi, turned, num_steps=1)
        assert 0.03**2 < ahead.observations.variance[1][0] < 0.04**2


@pytest.mark.slow
@pytest.mark.mostly_runs
@pytest.mark.parametrize("proposal", [None, proposals.Twisted()], ids=["blind", "twisted"])
def test_a_wandering_direction_has_the_grids_likelihood_and_score(proposal):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.VonMises(0.0, 0.0),
        lambda p, x, u: dist.VonMises(x + p[0], p[1]),
        lambda p, x, u: dist.WrappedNormal(x, p[2]),
    )
    data, theta = np.array([2.6, 3.0, -2.9, np.nan, 3.1, -2.2]), np.array([0.1, 6.0, 0.4])

    def exact(p):
        x = np.linspace(-np.pi, np.pi, 200, endpoint=False)
        kernel = stats.vonmises.pdf(wrapped(x - x[:, None] - p[0]), p[1]) * np.pi / 100
        masses = np.full(200, 1 / 200)
        for y in data:
            masses = (masses * (1 if np.isnan(y) else wrapped_normal_pdf(y - x, p[2]))) @ kernel
        return np.log(masses.sum())

    def estimate(p, key):
        return jsmc.log_likelihood(key, model, p, data, proposal=proposal)

    values, slopes = over_keys(lambda key: jax.value_and_grad(estimate)(theta, key), 240)
    assert_unbiased(values, exact(theta))
    assert_mean(slopes, truth.gradient(exact, theta), within=0.4, bias=0.02)


def test_the_unscented_filter_finds_a_heading_that_was_unknown():
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.WrappedNormal(2.0, p),
        lambda p, x, u: dist.WrappedNormal(x, 3.0),
        lambda p, x, u: dist.WrappedNormal(x, 0.2),
    )
    found = jsmc.unscented_kalman_filter(model, 4.0, np.array([2.3, np.nan]))
    np.testing.assert_allclose(found.mean, 2.3, atol=0.002)
    np.testing.assert_allclose(found.variance, [0.04, np.pi**2 / 3], 0.01)
