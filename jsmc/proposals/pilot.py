"""Small filters that try a plan before it is used."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc._fast.linalg import matvec
from jsmc._util.trees import PyTree, cast_like, flatten
from jsmc.distributions import steering
from jsmc.gaussian.control import Plan
from jsmc.gaussian.paths import Landscape, Path
from jsmc.model import observation_log_prob
from jsmc.proposals.protocol import Step
from jsmc.proposals.steered import Steering, log_twist, planned_mean, steered_noise
from jsmc.smc.engine import Engine
from jsmc.smc.general import trace_back
from jsmc.smc.specification import FeynmanKac, Twist

_NUM_PARTICLES = 256


class Pilot(NamedTuple):
    """What a small filter found.

    Attributes:
        log_likelihood: Its estimate, which on average falls short by half its variance.
        paths: Its final particles' lines of descent, with the particle on the second axis.
        weights: Those particles' normalised weights.
    """

    log_likelihood: jax.Array
    paths: Path
    weights: jax.Array

    def stray_share(self, plan: Plan) -> jax.Array:
        """The weight of the paths that take a step which `plan` would all but never draw."""

        def largest_distance(path: Path) -> jax.Array:
            means = jax.vmap(planned_mean)(plan, path.parents)
            return jnp.sum(jax.vmap(matvec)(plan.whitening, path.noises - means) ** 2, axis=1).max()

        # A chi-squared variable exceeds this with a chance under exp(-tail) (Laurent and Massart).
        num_steps, size = plan.mean.shape
        tail = jnp.log(100.0 * num_steps)
        limit = size + 2 * jnp.sqrt(size * tail) + 2 * tail
        return jnp.where(jax.vmap(largest_distance, 1)(self.paths) > limit, self.weights, 0).sum()


def run_pilot(key: jax.Array, landscape: Landscape, rows: Steering) -> Pilot:
    model, template, size = landscape.model, landscape.template, landscape.noise_size

    def move(source: jax.Array, params: PyTree, parent: Any, data: Any) -> Any:
        x = None if parent is None else parent[0]
        noise, log_weight = steered_noise(source, data["now"], x)
        law = Step(model, template, params, x, data["y"], data["u"]).law()
        return (cast_like(steering.exact_draw(law, noise)[0], template), noise), log_weight

    engine = Engine(
        FeynmanKac(
            lambda source, params, data: move(source, params, None, data),
            move,
            lambda params, x, data: observation_log_prob(
                model, params, x[0], data["y"], data["u"], False
            ),
        ),
        (template, jax.ShapeDtypeStruct((size,), jnp.result_type(float))),
        _NUM_PARTICLES,
        twist=Twist(
            *(lambda x, data, at=at: log_twist(x[0], data[at]) for at in ("before", "now"))
        ),
        noise_sizes=(size + 1, size + 1),
    )
    before = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), rows)
    data = {"y": landscape.observations, "u": landscape.inputs, "now": rows, "before": before}
    final, _, history = engine.run(
        engine.init(key),
        landscape.params,
        data,
        lambda state, info: (
            Path(jax.vmap(flatten)(state.particles[0]).astype(float), state.particles[1]),
            info.ancestors,
        ),
    )
    value = jnp.where(jnp.isnan(final.log_normalizer), -jnp.inf, final.log_normalizer)
    return Pilot(value, trace_back(history, engine.indices()), jnp.exp(final.log_weights))
