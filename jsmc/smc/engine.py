"""The propagate, weight and resample loop, which every method in jsmc runs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jsmc import _random, _trees
from jsmc._columns import MOST_COLUMNS
from jsmc._derivatives import derivative_of, graft, graft_tree
from jsmc._fusion import unshared
from jsmc._results import result
from jsmc._trees import PyTree, cast_like, take
from jsmc.resampling.rules import DEFAULT, Rule
from jsmc.resampling.schemes import Resampler, draw_ancestors, systematic
from jsmc.smc import quasi_random
from jsmc.smc.sharding import resample_across
from jsmc.smc.weights import add_compensated, exponentials, largest, log_mean_exp, total

# Far from the small indices by which distributions split a particle's stream.
_SELECTION_STREAM, _AMENDMENT_STREAM = 2**31, 2**31 + 1
_CHOICE = "resampling"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FeynmanKac:
    """A sequence of targets and proposals, as functions of one particle (Del Moral 2004).

    Attributes:
        initial: ``(key, params, u) -> (x, log_weight)``, for step 0.
        move: ``(key, params, x, u) -> (x, log_weight)``, for each later step.
        log_potential: Optional ``(params, x, u) -> log_weight``, added after either.
        lookahead: Optional ``(params, x, u) -> log_weight`` of a particle that is about to
            move. It steers resampling and is divided out afterwards.
    """

    initial: Any
    move: Callable[..., tuple[PyTree, Any]]
    log_potential: Callable[..., Any] | None = None
    lookahead: Callable[..., Any] | None = None


@result
class State:
    """All that is carried from one step to the next. It holds plain arrays, so it pickles."""

    particles: PyTree
    relative_log_weights: jax.Array  # of weights that average one
    ess: jax.Array
    log_normalizer_parts: jax.Array  # a running sum and its rounding error
    num_steps: jax.Array
    last_resampled: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    key_data: jax.Array

    @property
    def log_weights(self) -> jax.Array:
        """The normalised log-weights of `particles`."""
        return self.relative_log_weights - jnp.log(self.relative_log_weights.shape[-1])

    @property
    def log_normalizer(self) -> jax.Array:
        return self.log_normalizer_parts[..., 0]


@result
class History:
    """The weighted cloud at every step, with time first and particles second.

    Attributes:
        particles: The particles after step t's move.
        log_weights: Their normalised log-weights, after step t's weighting.
        ancestors: For each, the row of step t - 1 that it moved from.
    """

    particles: PyTree
    log_weights: jax.Array
    ancestors: jax.Array


class Cloud(NamedTuple):
    particles: PyTree
    log_weights: jax.Array


class Move(NamedTuple):
    """One step's work, before its weights are normalised."""

    key: jax.Array
    params: PyTree
    data: PyTree
    is_first: jax.Array
    parents: Cloud  # after resampling; row i leads to particle i
    predicted: Cloud  # before the potential
    weighted: Cloud


class Info(NamedTuple):
    log_increment: jax.Array
    ess: jax.Array
    resampled: jax.Array
    ancestors: jax.Array
    weights: jax.Array  # not normalised
    move: Move


class Diagnostics(NamedTuple):
    log_increments: jax.Array
    ess: jax.Array
    resampled: jax.Array


# How many normals a particle takes at step 0, and at each later step. None asks for a key.
NoiseSizes: TypeAlias = tuple[int | None, int | None]
# (key, params, cloud, data) -> the new cloud and its ancestors
Selection: TypeAlias = Callable[[jax.Array, PyTree, Cloud, PyTree], tuple[Cloud, jax.Array]]
# (move, whether no particle survived it) -> a cloud of which only the derivatives count
Derivatives: TypeAlias = Callable[[Move, jax.Array], Cloud]


@dataclasses.dataclass(frozen=True)
class Engine:
    """A Feynman-Kac model with the settings to run it.

    Attributes:
        template: One particle's shapes and types.
        select: Replaces plain resampling.
        amend: Replaces the weighted cloud before it is normalised.
        derivatives: Supplies the weighted cloud's derivatives, in place of the model's own.
        discount: The share of the weights' derivatives, per step, that outlives resampling.
        defensive_share: The part of the resampling weights that ignores the look-ahead.
        noise_sizes: Where set, `initial` and `move` get that many normals in place of a key.
        quasi_random: Whether those normals are evenly spread, over a sorted cloud.
        recompute: Whether reverse mode stores only each step's cloud and ancestors.
        axis_name: The mesh axes over which the particles are split.
    """

    model: FeynmanKac
    template: PyTree
    num_particles: int
    resampler: Resampler = systematic
    rule: Rule = DEFAULT
    select: Selection | None = None
    amend: Callable[[Move], Cloud] | None = None
    derivatives: Derivatives | None = None
    discount: float = 0.0
    defensive_share: float = 0.0
    noise_sizes: NoiseSizes = (None, None)
    quasi_random: bool = False
    recompute: bool = False
    axis_name: Any = None

    def init(self, key: jax.Array) -> State:
        """The state before step 0, whose particles are only placeholders."""
        key_data = jax.random.key_data(key)
        cloud = (
            _trees.zeros(self.template, self._local_size),
            jnp.zeros(self._local_size),
            jnp.asarray(self.num_particles, jnp.result_type(float)),
        )
        # Batched with the key from the start, or vmap traces the loop once more to find that out.
        true = key_data[0] >= 0
        particles, log_weights, ess = jax.tree.map(lambda x: jnp.where(true, x, x), cloud)
        return State(
            particles=particles,
            relative_log_weights=log_weights,
            ess=ess,
            log_normalizer_parts=jnp.zeros(2),
            num_steps=jnp.int32(0),
            last_resampled=jnp.int32(0),
            impossible_step=jnp.int32(-1),
            nan_step=jnp.int32(-1),
            key_data=key_data,
        )

    def start_from(self, key: jax.Array, cloud: Cloud) -> State:
        """The state after a step 0 that gave `cloud`, whose weights average one."""
        return dataclasses.replace(
            self.init(key),
            particles=cloud.particles,
            relative_log_weights=cloud.log_weights,
            ess=float(self.num_particles) ** 2
            / total(jnp.exp(2 * cloud.log_weights), self.axis_name),
            num_steps=jnp.int32(1),
        )

    def step(self, state: State, params: PyTree, data: PyTree) -> tuple[State, Info]:
        key = _random.fold(_random.from_words(state.key_data), state.num_steps)
        state, info = self._advance(state, params, data, _streams(key))
        return _recorded(state, info.log_increment[None]), info

    def run(
        self,
        state: State,
        params: PyTree,
        data: PyTree,
        report: Callable[[State, Info], PyTree] = lambda state, info: None,
        num_steps: int | None = None,
    ) -> tuple[State, Diagnostics, PyTree]:
        """One step for each row of `data`, with what `report` makes of each.

        Each operation in the loop has a fixed cost that small clouds feel, so whatever can be
        done for all steps at once is done outside it.
        """

        def advance(state: State, row: PyTree) -> tuple[State, PyTree]:
            state, info = self._advance(state, params, *row)
            diagnostics = jnp.stack([info.log_increment, info.ess, info.resampled])
            return state, (diagnostics, report(state, info))

        if self.recompute:
            # Choices are kept, as a recomputed weight may round to another ancestor.
            policy = jax.checkpoint_policies.save_only_these_names(_CHOICE)
            advance = jax.checkpoint(advance, prevent_cse=False, policy=policy)
        steps = state.num_steps + jnp.arange(num_steps or _trees.num_rows(data), dtype=jnp.int32)
        keys = _random.hashed(_random.from_words(state.key_data), steps)
        state, (rows, reports) = lax.scan(advance, state, (data, jax.vmap(_streams)(keys)))
        diagnostics = Diagnostics(rows[:, 0], rows[:, 1], rows[:, 2] != 0)
        return _recorded(state, diagnostics.log_increments), diagnostics, reports

    def _advance(
        self, state: State, params: PyTree, data: PyTree, streams: jax.Array
    ) -> tuple[State, Info]:
        move_key, selection_key, amendment_key = map(_random.from_words, streams)
        is_first = state.num_steps == 0
        parents, ancestors, resampled = self._choose_parents(selection_key, state, params, data)
        freeze = lax.stop_gradient if self.derivatives else lambda tree: tree
        predicted, weighted = freeze(
            self._propagate(move_key, is_first, *freeze((params, parents, data)))
        )
        move = Move(amendment_key, params, data, is_first, parents, predicted, weighted)
        particles, log_weights = weighted if self.amend is None else self.amend(move)

        peak = largest(log_weights, self.axis_name)
        # When no particle survives, the step's weights are ignored and the run goes on.
        impossible = peak == -jnp.inf
        ignored = impossible & ~jnp.isnan(log_weights)
        score = None
        if self.derivatives is not None:
            moved, score = self.derivatives(move, impossible)
            particles = graft_tree(particles, moved)

        def relative_to(level: Any) -> jax.Array:
            # Worked out afresh for each level, as XLA would spend a pass on a shared part.
            values = jnp.where(ignored, parents.log_weights - level, log_weights - peak - level)
            return values if score is None else graft(values, score - level)

        weights = exponentials(relative_to(0))
        mass = total(weights, self.axis_name)
        ess = lax.stop_gradient(mass**2 / total(weights * weights, self.axis_name))
        log_mean = jnp.log(mass / self.num_particles)
        following = dataclasses.replace(
            state,
            particles=particles,
            relative_log_weights=relative_to(log_mean),
            ess=ess,
            num_steps=state.num_steps + 1,
        )
        if 0 < self.discount < 1:
            last = jnp.where(resampled, state.num_steps, state.last_resampled)
            following = dataclasses.replace(following, last_resampled=last)
        reported_ess = jnp.where(impossible, 0 * ess, ess)
        return following, Info(peak + log_mean, reported_ess, resampled, ancestors, weights, move)

    @property
    def _local_size(self) -> int:
        if self.axis_name is None:
            return self.num_particles
        return self.num_particles // lax.axis_size(self.axis_name)

    def _indices(self) -> jax.Array:
        local = jnp.arange(self._local_size, dtype=jnp.int32)
        if self.axis_name is None:
            return local
        return local + lax.axis_index(self.axis_name) * self._local_size

    def _look_ahead(self, cloud: Cloud, params: PyTree, data: PyTree) -> jax.Array:
        """Each particle's log-factor for resampling, scaled so the weights still average one."""
        assert self.model.lookahead is not None
        raw = jax.vmap(self.model.lookahead, (None, 0, None))(params, cloud.particles, data)
        raw = jnp.where(cloud.log_weights == -jnp.inf, -jnp.inf, raw)
        peak = largest(raw + cloud.log_weights, self.axis_name)
        tilt = (raw - peak) - log_mean_exp(cloud.log_weights + (raw - peak), self.axis_name)
        if self.defensive_share:
            share = self.defensive_share
            tilt = jnp.logaddexp(tilt + jnp.log1p(-share), jnp.log(share))
        return lax.stop_gradient(jnp.where((peak == -jnp.inf) & ~jnp.isnan(raw), 0, tilt))

    def _choose_parents(
        self, key: jax.Array, state: State, params: PyTree, data: PyTree
    ) -> tuple[Cloud, jax.Array, jax.Array]:
        cloud = Cloud(state.particles, state.relative_log_weights)
        if not self.rule.period and not self.rule.fraction:
            return cloud, self._indices(), jnp.asarray(False)
        tilt, ess = None, state.ess
        if self.model.lookahead is not None:
            tilt = self._look_ahead(*lax.stop_gradient((cloud, params, data)))
            squares = jnp.exp(2 * lax.stop_gradient(cloud.log_weights + tilt))
            ess = float(self.num_particles) ** 2 / total(squares, self.axis_name)
        due = self.rule.is_due(ess / self.num_particles, state.num_steps)
        if tilt is not None:
            due |= jnp.isnan(ess)  # so that a NaN look-ahead reaches the weights
        due = checkpoint_name(due & (state.num_steps > 0), _CHOICE)

        def resample(draw: Callable[..., jax.Array] = self._draw) -> tuple[Cloud, jax.Array]:
            if self.select is not None:
                parents, ancestors = self.select(key, params, cloud, data)
            else:
                parents, ancestors = self._resample(key, cloud, tilt, state, draw)
            log_weights = jnp.where(jnp.isnan(ess), jnp.nan, parents.log_weights)
            return Cloud(parents.particles, log_weights), ancestors

        is_plain = self.select is None and tilt is None and self.axis_name is None
        if is_plain and self.rule.period == 1:
            # XLA copies a cloud that leaves a branch, and step 0's weights are equal already.
            draw = functools.partial(lax.cond, due, self._draw, lambda *_: self._indices())
            return *resample(draw), due
        return *lax.cond(due, resample, lambda: (cloud, self._indices())), due

    def _draw(self, key: jax.Array, cloud: Cloud) -> jax.Array:
        order = quasi_random.hilbert_order(cloud.particles) if self.quasi_random else None
        log_weights = cloud.log_weights if order is None else take(cloud.log_weights, order)
        ancestors = draw_ancestors(
            self.resampler, key, log_weights, self.num_particles, any_order=order is None
        )
        return ancestors if order is None else take(order, ancestors)

    def _resample(
        self,
        key: jax.Array,
        cloud: Cloud,
        tilt: jax.Array | None,
        state: State,
        draw: Callable[..., jax.Array],
    ) -> tuple[Cloud, jax.Array]:
        steering = lax.stop_gradient(
            cloud.log_weights if tilt is None else cloud.log_weights + tilt
        )
        if self.axis_name is not None:
            chosen, tilt, ancestors = resample_across(
                self.resampler, key, (cloud, tilt, self._indices()), steering, self.axis_name
            )
        else:
            ancestors = checkpoint_name(draw(key, Cloud(cloud.particles, steering)), _CHOICE)
            chosen, tilt = take((cloud, tilt), ancestors)
        log_weights = jnp.zeros_like(steering) if tilt is None else -tilt
        if self.discount:
            # Offspring inherit their ancestor's derivative (Scibior and Wood 2021). Its mean
            # is zero but for resampling noise, so removing the mean removes only noise.
            inherited = derivative_of(chosen.log_weights)
            shares = (
                1.0
                if tilt is None
                else jnp.exp(log_weights - log_mean_exp(log_weights, self.axis_name))
            )
            inherited -= total(shares * inherited, self.axis_name) / self.num_particles
            age = (state.num_steps - state.last_resampled).astype(log_weights.dtype)
            log_weights += inherited if self.discount == 1 else self.discount**age * inherited
        return Cloud(chosen.particles, log_weights), ancestors

    def _sources(self, key: jax.Array, size: int | None) -> jax.Array:
        if size is not None and self.quasi_random:
            return quasi_random.normal_points(key, self.num_particles, size)
        count = self._local_size
        if size is None or size * count > _random.STREAM_LENGTH // 2:
            return jax.vmap(_random.particle_key, (None, 0))(key, self._indices())
        if self.axis_name is not None:
            key = _random.particle_key(key, lax.axis_index(self.axis_name))
        normals = _random.cloud_normals(key, size * count, count)
        if 0 < size <= MOST_COLUMNS:
            return jnp.stack(jnp.split(normals, size), axis=1)
        return normals.reshape(count, size)

    def _propagate(
        self, key: jax.Array, is_first: jax.Array, params: PyTree, parents: Cloud, data: PyTree
    ) -> tuple[Cloud, Cloud]:
        def conform(drawn: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            particle, log_weight = drawn
            log_weight = None if log_weight is None else jnp.asarray(log_weight, log_dtype)
            return cast_like(particle, self.template), log_weight

        def first() -> tuple[PyTree, Any]:
            return jax.vmap(lambda source: conform(self.model.initial(source, params, data)))(
                self._sources(key, self.noise_sizes[0])
            )

        def later() -> tuple[PyTree, Any]:
            return jax.vmap(lambda source, x: conform(self.model.move(source, params, x, data)))(
                self._sources(key, self.noise_sizes[1]), parents.particles
            )

        log_dtype = parents.log_weights.dtype
        particles, corrections = (
            later() if self.model.initial is None else lax.cond(is_first, first, later)
        )
        predicted = _reweighted(parents.log_weights, corrections)
        potentials = None
        if self.model.log_potential is not None:
            potentials = jax.vmap(self.model.log_potential, (None, 0, None))(
                params, particles, data
            )
        broken = jax.vmap(_trees.any_nan)(particles)
        weighted = _reweighted(predicted, potentials)
        weighted = unshared(jnp.where(broken & (predicted != -jnp.inf), jnp.nan, weighted))
        return Cloud(particles, predicted), Cloud(particles, weighted)


def _streams(key: jax.Array) -> jax.Array:
    """A step's keys: for its particles, its resampling and its amendment."""
    keys = key, _random.substream(key, _SELECTION_STREAM), _random.substream(key, _AMENDMENT_STREAM)
    return jnp.stack([jax.random.key_data(key) for key in keys])


def _recorded(state: State, increments: jax.Array) -> State:
    """`state`, with the increments of the steps that it has just taken entered in its books."""

    # One small loop compiles as one function, where each search and sum would be several.
    def enter(books: Any, increment: jax.Array) -> tuple[Any, None]:
        parts, failures, step = books
        has_failed = jnp.stack([increment == -jnp.inf, jnp.isnan(increment)])
        failures = jnp.where((failures < 0) & has_failed, step, failures)
        return (add_compensated(parts, increment), failures, step + 1), None

    failures = jnp.stack([state.impossible_step, state.nan_step])
    books = state.log_normalizer_parts, failures, state.num_steps - len(increments)
    (parts, failures, _), _ = lax.scan(enter, *lax.stop_gradient((books, increments)))
    linear = state.log_normalizer + jnp.where(jnp.isinf(increments), 0, increments).sum()
    linear = jnp.where(jnp.isfinite(linear), linear, 0)
    return dataclasses.replace(
        state,
        log_normalizer_parts=graft(parts, jnp.stack([linear, 0])),
        impossible_step=failures[0],
        nan_step=failures[1],
    )


def _reweighted(log_weights: jax.Array, increments: jax.Array | None) -> jax.Array:
    """A dead particle stays dead, whatever the model makes of it."""
    if increments is None:
        return log_weights
    updated = log_weights + increments.astype(log_weights.dtype)
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, updated)
