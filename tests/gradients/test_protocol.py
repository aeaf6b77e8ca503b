"""A gradient estimator defined outside the package, against the exact score."""

import dataclasses

import jax
import jax.numpy as jnp

import jsmc
from jsmc.gradients.protocol import Way
from jsmc.smc.state import Cloud
from tests import truth
from tests.support import WALK, WALK_DATA, WALK_PARAMS, assert_mean, over_keys


class PathScore:
    """Fisher's identity on the particles' own ancestry (Poyiadjis, Doucet and Singh 2011)."""

    assume_continuous = False

    def prepare(self, target):
        return target.engine

    def ways(self, target, is_forward):
        model = target.model

        def derivatives(move, is_impossible):
            def log_joint(parent, x):
                params, u = move.params, move.data.u
                first, later = model.initial(params, u), model.transition(params, parent, u)
                moving = jnp.where(move.is_first, first.log_prob(x), later.log_prob(x))
                return moving + model.observation(params, x, u).log_prob(move.data.y)

            particles = move.weighted.particles
            terms = jax.vmap(log_joint)(move.parents.particles, particles)
            return Cloud(particles, move.parents.log_weights + terms)

        yield Way(dataclasses.replace(target.engine, derivatives=derivatives, discount=1.0))


def test_it_matches_the_score_and_is_the_one_used():
    def scores(gradient):
        def value(params, key):
            return jsmc.log_likelihood(key, WALK, params, WALK_DATA, gradient=gradient)

        found = over_keys(lambda key: jax.grad(value)(WALK_PARAMS, key), 400)
        return jnp.stack([found["step"], found["noise"]], axis=1)

    own = scores(PathScore())
    exact = truth.gradient(lambda p: truth.local_level(WALK_DATA, 0, 1, *p**2), [1.0, 2.0])
    assert_mean(own, exact, within=0.05, bias=0.003)
    assert own[:, 0].var() > 1.5 * scores(None)[:, 0].var()
