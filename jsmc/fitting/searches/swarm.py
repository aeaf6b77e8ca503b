"""Passes of a filter whose particles have parameters of their own, on a random walk.

This is IF2 (Ionides et al. 2015). A panel's series are filtered in turn, and the parameters of one
series are not resampled by the data of another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc import resampling
from jsmc._fast import random
from jsmc._fast.columns import by_columns
from jsmc._fast.linalg import matvec
from jsmc._fast.programs import program
from jsmc._tracing.jaxprs import read_inputs
from jsmc._util import trees
from jsmc._util.checks import UnsuitableError
from jsmc._util.trees import PyTree, cast_like
from jsmc.filtering.assembly import build
from jsmc.filtering.settings import Settings
from jsmc.fitting.problem.objective import Objective, as_free
from jsmc.fitting.searches.protocol import Asking, Request, Task
from jsmc.model import observation_law, state_template, transition_law
from jsmc.panel import Stacked
from jsmc.resampling.schemes import draw_ancestors
from jsmc.smc.engine import Engine
from jsmc.smc.specification import FeynmanKac
from jsmc.smc.state import Cloud, State
from jsmc.smc.weights import moments

# By default the steps of one pass add up to this share of a parameter's scale.
_REACH = 0.25


def filter_series(
    objective: Objective,
    settings: Settings,
    key: jax.Array,
    swarm: Cloud,
    step_sizes: jax.Array,
    index: Any = 0,
    report: Callable[[Cloud], PyTree] = lambda swarm: None,
) -> tuple[Cloud, jax.Array, PyTree]:
    """The last swarm, the log-likelihood, and the `report` of each step's swarm.

    `step_sizes` has a row for step 0 and one for the later steps: standard deviations, or a factor
    of the covariance. Coordinates beyond the objective's own walk too, but the model ignores them.
    """
    params, data, length = objective.series(objective.params, index)
    built = build(objective.model, params, data, settings)
    inner, template = built.engine.model, built.engine.template

    def params_of(free: jax.Array) -> PyTree:
        own = objective.constrain(free[: sum(objective.coordinates.sizes)])
        return objective.params_of(own, index)

    def move(key: jax.Array, _: None, particle: PyTree, entry: PyTree) -> Any:
        (x, free), (step, data) = particle, entry
        sizes = step_sizes[jnp.minimum(step, 1)] * (1 if length is None else step < length)
        noise = random.normal(random.substream(key, 2**30), free.shape)
        free += sizes * noise if sizes.ndim == 1 else matvec(sizes, noise)

        def settled(drawn: Any) -> Any:
            return cast_like(drawn[0], template), jnp.asarray(
                0 if drawn[1] is None else drawn[1], float
            )

        moved, log_weight = lax.cond(
            step == 0,
            lambda: settled(inner.initial(key, params_of(free), data)),
            lambda: settled(inner.move(key, params_of(free), x, data)),
        )
        # Parameters that break the model cost their particle, and not the pass.
        is_broken = trees.any_nan((moved, log_weight))
        return (trees.select(is_broken, x, moved), free), jnp.where(is_broken, -jnp.inf, log_weight)

    def log_potential(_: None, particle: PyTree, entry: PyTree) -> jax.Array:
        assert inner.log_potential is not None
        value = inner.log_potential(params_of(particle[1]), particle[0], entry[1])
        return jnp.where(value < jnp.inf, value, -jnp.inf)

    particles = trees.zeros(template, settings.num_particles), swarm.particles
    walker = FeynmanKac(None, move, inner.log_potential and log_potential)
    engine = Engine(
        walker, trees.row(particles, 0), settings.num_particles, rule=resampling.ess_below(0.8)
    )

    def swarm_of(state: State) -> Cloud:
        return Cloud(state.particles[1], state.relative_log_weights)

    final, _, reports = engine.run(
        engine.start_from(key, Cloud(particles, swarm.log_weights)),
        None,
        (jnp.arange(trees.num_rows(built.data)), built.data),
        lambda state, _: report(swarm_of(state)),
    )
    return swarm_of(final), final.log_normalizer, reports


def _owners(objective: Objective) -> np.ndarray:
    """For each free coordinate of a panel, the series that it belongs to; -1 if it is shared."""
    count = len(objective.data.lengths)
    pairs = zip(objective.coordinates.sizes, objective.data.is_per_series, strict=True)
    return np.concatenate(
        [
            np.arange(size) * count // max(size, 1) if own else np.full(size, -1)
            for size, own in pairs
        ]
    )


def _filter_all(
    objective: Objective, settings: Settings, key: jax.Array, swarm: Cloud, step_sizes: jax.Array
) -> tuple[Cloud, jax.Array]:
    if not isinstance(objective.data, Stacked):
        return filter_series(objective, settings, key, swarm, step_sizes)[:2]
    owners = _owners(objective)

    def advance(swarm: Cloud, index: jax.Array) -> tuple[Cloud, jax.Array]:
        own_key, is_used = random.fold(key, index), (owners < 0) | (owners == index)
        moved, value, _ = filter_series(
            objective, settings, own_key, swarm, step_sizes * is_used, index
        )
        ancestors = draw_ancestors(
            resampling.systematic,
            random.fold(own_key, 2**31),
            moved.log_weights,
            len(swarm.particles),
        )
        particles = jnp.where(is_used, trees.take(moved.particles, ancestors), swarm.particles)
        return swarm._replace(particles=particles), value

    swarm, values = lax.scan(advance, swarm, jnp.arange(len(objective.data.lengths)))
    return swarm, values.sum()


@program
def _one_pass(
    objective: Objective, settings: Settings, key: jax.Array, number: Any, swarm: Cloud, sizes: Any
) -> tuple[Cloud, jax.Array, jax.Array]:
    run = by_columns(_filter_all, settings.num_particles)
    swarm, value = run(objective, settings, random.fold(key, number), swarm, sizes)
    return swarm, moments(swarm.particles, jnp.exp(swarm.log_weights))[0], value


def initial_values(objective: Objective) -> list[bool]:
    """For each leaf of the parameters, whether only `model.initial` is seen to read it."""
    leaves, structure = jax.tree.flatten(objective.params)
    model, key = objective.model, jax.random.key(0)

    def later_steps(*leaves: Any) -> Any:
        params = objective.params_of(structure.unflatten(leaves))
        x = transition_law(model, params, trees.zeros(template), u).sample(key)
        law = observation_law(model, params, x, u)
        return x, law.log_prob(trees.zeros(law.template()))

    first, (_, inputs), _ = objective.series(objective.params)
    template = state_template(model, first, u := trees.row(inputs, 0))
    try:
        return [not is_read for is_read in read_inputs(later_steps, *leaves)]
    except UnsuitableError:  # an observation's law that cannot be drawn from has no known shape
        return [False] * len(leaves)


def step_sizes(objective: Objective, scales: np.ndarray, given: Any = np.nan) -> np.ndarray:
    """The random walk's, at step 0 and later. An initial value moves at step 0 alone.

    `given` overrides the default for each coordinate where it is not NaN.
    """
    is_initial = objective.coordinates.spread(initial_values(objective))
    num_moves = np.where(is_initial, 1, objective.num_rows)
    if isinstance(objective.data, Stacked):
        owners, lengths = _owners(objective), np.asarray(objective.data.lengths)
        num_moves = np.where(is_initial, len(lengths), num_moves)
        num_moves = np.where(owners < 0, num_moves, np.where(is_initial, 1, lengths[owners]))
    sizes = np.where(np.isnan(given), _REACH * scales / np.sqrt(num_moves), given)
    return np.stack([sizes, sizes * ~is_initial])


def cloud_at(point: np.ndarray, count: int) -> Cloud:
    return Cloud(as_free(np.tile(point, (count, 1))), as_free(np.zeros(count)))


def advance(task: Task, swarm: Cloud, sizes: np.ndarray) -> Asking[tuple[Cloud, np.ndarray, float]]:
    """The swarm after one pass, its mean, and the log-likelihood."""
    settings = Settings(len(swarm.log_weights))

    def call(number: Any, _: None) -> Any:
        return _one_pass(
            task.problem.objective, settings, task.problem.key, number, swarm, as_free(sizes)
        )

    ((swarm, mean, value),) = yield Request(call, [None], _one_pass, 1, 1)
    return swarm, np.asarray(mean, float), float(value)
