"""Small filters that try a plan before it is used."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc._fast import random
from jsmc._fast.columns import by_columns
from jsmc._fast.linalg import matvec
from jsmc._util.trees import PyTree, cast_like, flatten, prepend, take
from jsmc.distributions import steering
from jsmc.gaussian.paths import Landscape, Path
from jsmc.model import observation_log_prob
from jsmc.proposals.protocol import Step
from jsmc.proposals.steered import Steering, log_twist, planned_mean, steered_noise
from jsmc.resampling.schemes import draw_ancestors, systematic
from jsmc.smc.engine import Engine
from jsmc.smc.general import trace_back
from jsmc.smc.specification import FeynmanKac, Twist
from jsmc.smc.state import Info, State

NUM_PARTICLES, _NUM_SAMPLES = 256, 32
# Pilots' log-likelihoods that differ by less than this may do so by chance.
_CLEAR_MARGIN = 2.0
_MOST_STRAYS = 0.02
# Where the weights may have heavy tails, this share of the draws is not steered.
UNSTEERED_SHARE = 0.1


class Samples(NamedTuple):
    """A few moves at each step, as flat vectors with time first and the sample second."""

    parents: jax.Array
    noises: jax.Array
    states: jax.Array

    @classmethod
    def along(cls, path: Path) -> "Samples":
        rows = path.parents, path.noises, path.states
        return cls(*(jnp.repeat(leaf[:, None], _NUM_SAMPLES, axis=1) for leaf in rows))


class Pilot(NamedTuple):
    """What a small filter found.

    Attributes:
        log_likelihood: Its estimate, which on average falls short by half its variance.
        variance: A rough estimate of that, from the effective sample sizes.
        collapsed_share: The share of the steps at which under 3 particles held the weight.
        clouds: Every step's particles, before they were weighted, with the particle second.
        samples: Drawn from those by their twisted weights.
        paths: Its final particles' lines of descent, with the particle second.
        weights: Those particles' normalised weights.
    """

    log_likelihood: jax.Array
    variance: jax.Array
    collapsed_share: jax.Array
    clouds: jax.Array
    samples: Samples
    paths: Path
    weights: jax.Array

    @property
    def merit(self) -> jax.Array:
        """High if it is precise and has missed nothing."""
        return self.log_likelihood - self.variance

    def has_strays(self, rows: Steering, angles: Any) -> jax.Array:
        """Whether paths of some weight take a step which the plan would all but never draw."""

        def largest_distance(path: Path) -> jax.Array:
            means = jax.vmap(lambda row, x: planned_mean(row, x, angles))(rows, path.parents)
            whitened = jax.vmap(matvec)(rows.plan.whitening, path.noises - means)
            return jnp.sum(whitened**2, axis=1).max()

        # A chi-squared variable exceeds this with a chance under exp(-tail) (Laurent and Massart).
        num_steps, size = rows.plan.mean.shape
        tail = jnp.log(100.0 * num_steps)
        limit = size + 2 * jnp.sqrt(size * tail) + 2 * tail
        is_stray = jax.vmap(largest_distance, 1)(self.paths) > limit
        return jnp.where(is_stray, self.weights, 0).sum() > _MOST_STRAYS


def is_clearly_below(merit: jax.Array, other: jax.Array) -> jax.Array:
    return ~(merit > other - _CLEAR_MARGIN)


def beats_the_bootstrap(merit: jax.Array, blind: jax.Array, blind_strays: jax.Array) -> jax.Array:
    """Where the bootstrap filter does as well by other paths, the plan has missed a mode."""
    return merit > blind + jnp.where(blind_strays, _CLEAR_MARGIN, -_CLEAR_MARGIN)


def blank_pilot(landscape: Landscape) -> Pilot:
    """Zeros in a pilot's shapes."""
    (num_steps, side, size), zero = landscape.sizes, jnp.zeros((), float)
    samples = Samples(*(jnp.zeros((num_steps, _NUM_SAMPLES, n)) for n in (side, size, side)))
    paths = Path(*(jnp.zeros((num_steps, NUM_PARTICLES, n)) for n in (side, size)))
    return Pilot(zero, zero, zero, paths.states, samples, paths, jnp.zeros(NUM_PARTICLES))


def run_pilot(key: jax.Array, landscape: Landscape, rows: Steering) -> Pilot:
    return by_columns(lambda: _run(key, landscape, rows), NUM_PARTICLES)()


def _run(key: jax.Array, landscape: Landscape, rows: Steering) -> Pilot:
    model, template, size = landscape.model, landscape.template, landscape.noise_size

    def move(source: jax.Array, params: PyTree, parent: Any, data: Any) -> Any:
        x = None if parent is None else parent[0]
        noise, log_weight = steered_noise(source, data["now"], x, landscape.angles)
        law = Step(model, template, params, x, data["y"], data["u"]).law()
        moved, correction = steering.exact_draw(law, noise)
        return (cast_like(moved, template), noise), log_weight + correction

    engine = Engine(
        FeynmanKac(
            lambda source, params, data: move(source, params, None, data),
            move,
            lambda params, x, data: observation_log_prob(
                model, params, x[0], data["y"], data["u"], False
            ),
        ),
        (template, jax.ShapeDtypeStruct((size,), jnp.result_type(float))),
        NUM_PARTICLES,
        twist=Twist(
            lambda x, data: log_twist(x[0], data["before"], landscape.angles),
            lambda x, data: log_twist(x[0], data["now"], landscape.angles),
        ),
        noise_sizes=(size + 1, size + 1),
    )
    before = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), rows)
    data = {"y": landscape.observations, "u": landscape.inputs, "now": rows, "before": before}

    def report(state: State, info: Info) -> tuple[Path, jax.Array, jax.Array]:
        states = jax.vmap(flatten)(state.particles[0]).astype(float)
        key = random.substream(info.move.key, 0)
        chosen = draw_ancestors(systematic, key, state.relative_log_weights, _NUM_SAMPLES)
        return Path(states, state.particles[1]), info.ancestors, chosen

    final, steps, (clouds, ancestors, chosen) = engine.run(
        engine.init(key), landscape.params, data, report
    )
    picked = jax.vmap(take)(clouds, chosen)
    parents = jax.vmap(take)(clouds.states[:-1], jax.vmap(take)(ancestors, chosen)[1:])
    sizes, is_last = jnp.maximum(steps.ess, 1), jnp.append(steps.resampled[1:], True)
    return Pilot(
        jnp.where(jnp.isnan(final.log_normalizer), -jnp.inf, final.log_normalizer),
        jnp.nansum(is_last * (1 / sizes - 1 / NUM_PARTICLES)),
        jnp.mean(~(sizes >= 3), dtype=float),
        clouds.states,
        Samples(prepend(picked.states[0], parents), picked.noises, picked.states),
        trace_back((clouds, ancestors), engine.indices()),
        jnp.exp(final.log_weights),
    )
