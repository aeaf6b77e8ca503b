"""Small filters that try a plan before it is used."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import random
from jsmc._fast.columns import by_columns
from jsmc._fast.linalg import matvec, total
from jsmc._fast.programs import each, on_host, small_program
from jsmc._util.trees import PyTree, prepend, take
from jsmc.planning.cost import Path, PathCost
from jsmc.planning.passes import Plan
from jsmc.planning.steering import Steering, log_twist, planned_mean, steered_noise, steering_by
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


class Estimate(NamedTuple):
    """What a small filter found.

    Attributes:
        log_likelihood: Its estimate, which on average falls short by half its variance.
        variance: A rough estimate of that, from the effective sample sizes.
        collapsed_share: The share of the steps at which under 3 particles held the weight.
    """

    log_likelihood: jax.Array
    variance: jax.Array
    collapsed_share: jax.Array

    @property
    def merit(self) -> Any:
        """High if it is precise and has missed nothing."""
        return on_host(self.log_likelihood) - on_host(self.variance)


class Pilot(NamedTuple):
    """An estimate, with the particles behind it.

    Attributes:
        clouds: Every step's particles, before they were weighted, with the particle second.
        samples: Drawn from those by their twisted weights.
        paths: Its final particles' lines of descent, with the particle second.
        weights: Those particles' normalised weights.
    """

    estimate: Estimate
    clouds: jax.Array
    samples: Samples
    paths: Path
    weights: jax.Array

    def has_strays(self, rows: Steering, angles: Any) -> jax.Array:
        def largest_distance(path: Path) -> jax.Array:
            distance = functools.partial(_distance, angles=angles)
            return jax.vmap(distance)(rows, path.parents, path.noises).max()

        return _has_strays(jax.vmap(largest_distance, 1)(self.paths), self.weights, rows.plan)


def _distance(row: Steering, parent: Any, noise: jax.Array, angles: Any) -> jax.Array:
    """The square of a noise's distance from the plan's, in its standard deviations."""
    return total(matvec(row.plan.whitening, noise - planned_mean(row, parent, angles)) ** 2)


def _has_strays(largest_distances: jax.Array, weights: jax.Array, plan: Plan) -> jax.Array:
    """Whether paths of some weight take a step which the plan would all but never draw."""
    # A chi-squared variable exceeds this with a chance under exp(-tail) (Laurent and Massart).
    num_steps, size = plan.mean.shape
    tail = float(np.log(100 * num_steps))
    limit = size + 2 * (size * tail) ** 0.5 + 2 * tail
    return jnp.where(largest_distances > limit, weights, 0).sum() > _MOST_STRAYS


def is_clearly_below(merit: Any, other: Any) -> Any:
    return ~(merit > other - _CLEAR_MARGIN)


def beats_the_bootstrap(merit: Any, blind: Any, blind_strays: Any) -> Any:
    """Where the bootstrap filter does as well by other paths, the plan has missed a mode."""
    return merit > blind + _CLEAR_MARGIN * (2 * blind_strays - 1)


def blank_pilot(cost: PathCost) -> Pilot:
    """Zeros in a pilot's shapes."""
    (num_steps, side, size), zero = cost.sizes, jnp.zeros((), float)
    samples = Samples(*(jnp.zeros((num_steps, _NUM_SAMPLES, n)) for n in (side, size, side)))
    paths = Path(*(jnp.zeros((num_steps, NUM_PARTICLES, n)) for n in (side, size)))
    return Pilot(Estimate(zero, zero, zero), paths.states, samples, paths, jnp.zeros(NUM_PARTICLES))


def _moved(
    cost: PathCost, row: Steering, parent: jax.Array, source: jax.Array, data: Any
) -> tuple[Path, jax.Array]:
    """A step, and its log-weight. Step 0 is like any other, as its plan has no feedback."""
    flat = None if cost.form.flat is None else data["is_first"] & cost.form.flat
    noise, log_weight = steered_noise(source, row, parent, cost.form.angles, flat)
    x, correction = lax.cond(
        data["is_first"],
        lambda: cost.draw(None, noise, data["u"]),
        lambda: cost.draw(parent, noise, data["u"]),
    )
    seen = cost.log_density(cost.params, x, data["y"], data["u"])
    log_weight += correction
    return Path(x, noise), jnp.where(log_weight == -jnp.inf, log_weight, log_weight + seen)


def _filter(
    key: jax.Array,
    cost: PathCost,
    rows: Steering,
    count: int,
    move: Callable[[jax.Array, Any, Any], Any],
    shapes: list[tuple[int, ...]],
    other_rows: Steering | None = None,
    report: Callable[[State, Info], Any] = lambda state, info: None,
) -> tuple[Estimate, State, Any]:
    """A particle is a list: a flat state, then arrays of the `shapes`."""
    (num_steps, side, size), angles = cost.sizes, cost.form.angles
    engine = Engine(
        FeynmanKac(None, lambda source, _, parent, data: move(source, parent, data), None),
        [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((side,), *shapes)],
        count,
        twist=Twist(
            lambda x, data: log_twist(x[0], data["before"], angles),
            lambda x, data: log_twist(x[0], data["now"], angles),
        ),
        noise_sizes=(size + 1, size + 1),
    )
    data = {
        "y": cost.observations,
        "u": cost.inputs,
        "is_first": jnp.arange(num_steps) == 0,
        "before": jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), rows),
        "now": rows,
        "other": other_rows,
    }
    final, steps, reports = engine.run(engine.init(key), None, data, report)
    sizes, is_last = jnp.maximum(steps.ess, 1), jnp.append(steps.resampled[1:], True)
    found = Estimate(
        jnp.where(jnp.isnan(final.log_normalizer), -jnp.inf, final.log_normalizer),
        jnp.nansum(is_last * (1 / sizes - 1 / count)),
        jnp.mean(~(sizes >= 3), dtype=float),
    )
    return found, final, reports


def run_pilot(key: jax.Array, cost: PathCost, rows: Steering) -> Pilot:
    def report(state: State, info: Info) -> tuple[Path, jax.Array, jax.Array]:
        key = random.substream(info.move.key, 0)
        chosen = draw_ancestors(systematic, key, state.relative_log_weights, _NUM_SAMPLES)
        return Path(*state.particles), info.ancestors, chosen

    def move(source: jax.Array, parent: Any, data: Any) -> Any:
        step, log_weight = _moved(cost, data["now"], parent[0], source, data)
        return list(step), log_weight

    def run() -> Pilot:
        found, final, (clouds, ancestors, chosen) = _filter(
            key, cost, rows, NUM_PARTICLES, move, [cost.sizes[2:]], report=report
        )
        picked = jax.vmap(take)(clouds, chosen)
        parents = jax.vmap(take)(clouds.states[:-1], jax.vmap(take)(ancestors, chosen)[1:])
        return Pilot(
            found,
            clouds.states,
            Samples(prepend(picked.states[0], parents), picked.noises, picked.states),
            trace_back((clouds, ancestors), jnp.arange(NUM_PARTICLES)),
            jnp.exp(final.log_weights),
        )

    return by_columns(run, NUM_PARTICLES)()  # type: ignore[no-any-return]


class Trial(NamedTuple):
    """A filter's estimate, whether it has strays, and how much higher another likelihood is."""

    estimate: Estimate
    has_strays: jax.Array
    log_ratio: jax.Array | None


@functools.partial(small_program, static_argnames="count")
def trial(
    key: jax.Array,
    cost: PathCost,
    plan: Plan,
    number: Any,
    share: Any,
    other: tuple[PyTree, Plan] | None = None,
    count: int = NUM_PARTICLES,
) -> Trial:
    """Filter `number` of the stream `key`, in which `share` of the draws ignore the plan.

    `other` holds other parameters, with their plan. Each particle then has a twin under those,
    which shares its random numbers and its ancestors. So the ratio is smooth, and far less noisy.
    """

    def move(source: jax.Array, parent: Any, data: Any) -> Any:
        (x, noise), log_weight = _moved(cost, data["now"], parent[0], source, data)
        farthest = jnp.fmax(parent[1], _distance(data["now"], parent[0], noise, cost.form.angles))
        if other is None:
            return [x, farthest], log_weight
        theirs = cost._replace(params=other[0])
        (twin, _), its_weight = _moved(theirs, data["other"], parent[2], source, data)
        log_ratio = parent[3] + (its_weight - log_weight)
        # A twin that is lost must not fail the filter, as a NaN in the particle would.
        is_lost = jnp.isnan(log_ratio + total(twin))
        twins = [jnp.where(is_lost, x, twin), jnp.where(is_lost, -jnp.inf, log_ratio)]
        return [x, farthest, *twins], log_weight

    def run() -> Trial:
        # The bootstrap filter has no twist either.
        slope, curvature = (jnp.where(share < 1, leaf, 0) for leaf in (plan.slope, plan.curvature))
        rows = steering_by(plan._replace(slope=slope, curvature=curvature), share)
        shapes: Any = [()] if other is None else [(), (cost.form.side,), ()]
        other_rows = None if other is None else steering_by(other[1], share)
        found, final, _ = _filter(
            random.hashed(key, number), cost, rows, count, move, shapes, other_rows
        )
        weights = jnp.exp(final.log_weights)
        has_strays = _has_strays(final.particles[1], weights, plan)
        if other is None:
            return Trial(found, has_strays, None)
        return Trial(found, has_strays, jax.nn.logsumexp(final.particles[3], b=weights))

    return by_columns(run, count)()  # type: ignore[no-any-return]


def unsteered_share(run: Callable[[Any, Any], Trial]) -> Any:
    """The share of the draws that should ignore a plan: none, a few, or all if it misleads.

    ``run(number, share)`` tries it.
    """

    def merit(entry: tuple[Any, Any]) -> tuple[Any, Any]:
        found = run(*entry)
        return found.estimate.merit, on_host(found.has_strays)

    shares = np.array([1, 0, UNSTEERED_SHARE], jax.dtypes.canonicalize_dtype(float))
    (blind, plain, mixed), strays = each(merit, (np.arange(3, dtype=np.uint32), shares))
    is_useful = beats_the_bootstrap(plain, blind, strays[0])
    is_useful |= beats_the_bootstrap(mixed, blind, strays[0])
    is_heavy = strays[2] | is_clearly_below(plain, mixed)
    return ~is_useful * shares[0] + (is_useful & is_heavy) * shares[2]
