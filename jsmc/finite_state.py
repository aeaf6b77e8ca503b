"""Exact filtering and smoothing of a hidden Markov model, whose state takes a few values."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._data import convert, results
from jsmc._data.results import result, untraced
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.checks import UnsuitableError
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.distributions import Categorical
from jsmc.distributions.base import Distribution
from jsmc.model import (
    StateSpaceModel,
    check_model,
    conform_observations,
    initial_law,
    inspect_law,
    state_template,
    transition_law,
    transposable_log_prob,
)
from jsmc.past import series_for
from jsmc.preparation import failed_preparation, prepared, with_zero_if_failed
from jsmc.smc.weights import add_compensated, first_true

# It stands for the log of zero, whose sums have NaN for derivatives.
_NEVER = -1e30


@result
class FiniteStateResult:
    """The probability of each of K states at each of T steps, filtered or smoothed.

    Attributes:
        log_likelihood: A scalar: the log-density of all that was observed.
        log_likelihood_increments: ``(T,)``: the log-density of each row given the earlier ones.
        probabilities: ``(T, K)``, for the states 0 to K - 1.
        most_likely_path: From the smoother, the ``(T,)`` states that are likeliest together.
        impossible_step: The first step that no state can explain, or -1. The likelihood is then
            zero, and the filter goes on as if that row were missing.
        nan_step: The first step at which the model gave NaN, or -1.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    probabilities: jax.Array
    most_likely_path: jax.Array | None
    impossible_step: jax.Array
    nan_step: jax.Array
    index: Any = untraced()

    def _printed(self) -> Any:
        return results.dataframe(
            self.index,
            self.log_likelihood_increments.shape[-1],
            log_likelihood_increment=self.log_likelihood_increments,
            likeliest_state=self.probabilities.argmax(axis=-1),
            its_probability=self.probabilities.max(axis=-1),
        )

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        return results.dataframe(
            self.index,
            self.log_likelihood_increments.shape[-1],
            log_likelihood_increment=self.log_likelihood_increments,
            probability=self.probabilities,
            most_likely_path=self.most_likely_path,
        )


def _num_states(model: StateSpaceModel, params: PyTree, template: PyTree, u: PyTree) -> int:
    def counts(x: PyTree) -> tuple[int | None, int | None]:
        return initial_law(model, params, u).num_values, transition_law(
            model, params, x, u
        ).num_values

    first, later = inspect_law(counts, template)
    if first is None or later is None:
        raise UnsuitableError(
            f"model.{'initial' if first is None else 'transition'} must give one Categorical or "
            "Bernoulli of jsmc.distributions, for the state to be finite. Number the combinations "
            "of several such states, or use particle_filter."
        )
    if first != later:
        raise ValueError(
            f"model.initial has {first} states, but model.transition has {later}. Give both one "
            "logit for each state, with -inf for any that cannot occur."
        )
    return int(first)


class _Forward(NamedTuple):
    """Logs, with time first. `moves[t, i, j]` leads from state i into state j at step t."""

    filtered: jax.Array
    moves: jax.Array
    densities: jax.Array
    increments: jax.Array
    total: jax.Array


def _forward(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> _Forward:
    first_input = trees.row(inputs, 0)
    template = state_template(model, params, first_input)
    count = _num_states(model, params, template, first_input)
    states = jnp.arange(count, dtype=template.dtype)
    observations = conform_observations(model, params, template, observations, first_input)

    def logs_of(law: Distribution) -> jax.Array:
        return jnp.maximum(jax.vmap(law.log_prob)(states).astype(float), _NEVER)

    def advance(carry: Any, entry: Any) -> tuple[Any, Any]:
        (before, total), (step, y, u) = carry, entry
        moves = lax.cond(
            step == 0,
            lambda: jnp.tile(logs_of(initial_law(model, params, u)), (count, 1)),
            lambda: jax.vmap(lambda x: logs_of(transition_law(model, params, x, u)))(states),
        )
        predicted = jax.nn.logsumexp(before[:, None] + moves, axis=0)
        densities = jax.vmap(lambda x: transposable_log_prob(model, params, x, y, u))(states)
        # What the model gives in a state that cannot occur is of no account.
        densities = jnp.where(predicted < _NEVER / 2, 0, jnp.maximum(densities, _NEVER))
        increment = jax.nn.logsumexp(predicted + densities)
        increment = jnp.where(increment == jnp.inf, jnp.nan, increment)
        is_impossible = increment < _NEVER / 2
        densities = jnp.where(is_impossible, 0, densities)
        filtered = jnp.maximum(jax.nn.log_softmax(predicted + densities), _NEVER)
        increment = jnp.where(is_impossible, -jnp.inf, increment)
        return (filtered, add_compensated(total, increment)), (
            filtered,
            moves,
            densities,
            increment,
        )

    start = jnp.full(count, _NEVER, float).at[0].set(0), jnp.zeros(2)
    rows = jnp.arange(trees.num_rows(observations)), observations, inputs
    (_, total), found = lax.scan(advance, start, rows)
    return _Forward._make((*found, total[0]))


def _smoothed(forward: _Forward) -> jax.Array:
    def retreat(later: jax.Array, entry: Any) -> tuple[jax.Array, jax.Array]:
        moves, densities = entry
        earlier = jax.nn.logsumexp(moves + densities + later, axis=1)
        return jnp.maximum(jax.nn.log_softmax(earlier), _NEVER), later

    rows = forward.moves, forward.densities
    return forward.filtered + lax.scan(retreat, 0 * forward.filtered[0], rows, reverse=True)[1]


def _most_likely_path(forward: _Forward) -> jax.Array:
    """Viterbi's algorithm."""

    def advance(best: jax.Array, entry: Any) -> tuple[jax.Array, jax.Array]:
        scores = best[:, None] + entry[0] + entry[1]
        return jnp.maximum(scores.max(axis=0) - scores.max(), _NEVER), scores.argmax(axis=0)

    last, parents = lax.scan(advance, forward.densities[0] * 0, (forward.moves, forward.densities))
    path = lax.scan(lambda state, row: (row[state], state), last.argmax(), parents, reverse=True)[1]
    return trees.invalid_where(jnp.isnan(forward.total), path.astype(jnp.int32))


@functools.partial(program, static_argnames="smooth")
def solve(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree, smooth: bool
) -> FiniteStateResult:
    forward = _forward(model, params := prepared(model, params), observations, inputs)
    outcome = FiniteStateResult(
        log_likelihood=forward.total,
        log_likelihood_increments=forward.increments,
        probabilities=jax.nn.softmax(_smoothed(forward) if smooth else forward.filtered),
        most_likely_path=_most_likely_path(lax.stop_gradient(forward)) if smooth else None,
        impossible_step=first_true(forward.increments == -jnp.inf),
        nan_step=first_true(jnp.isnan(forward.increments)),
    )
    return with_zero_if_failed(params, outcome)


def draw_smoothed_path(
    key: jax.Array, model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> jax.Array:
    """By backward sampling."""
    forward = _forward(model, params, observations, inputs)

    def retreat(leading_on: jax.Array, entry: Any) -> tuple[jax.Array, jax.Array]:
        step, filtered, moves = entry
        state = Categorical(filtered + leading_on).sample(random.fold(key, step))
        return moves[:, state], state

    rows = jnp.arange(len(forward.moves)), forward.filtered, forward.moves
    path = lax.scan(retreat, 0 * forward.filtered[0], rows, reverse=True)[1]
    return trees.cast_like(path, state_template(model, params, trees.row(inputs, 0)))  # type: ignore[no-any-return]


def _run(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree, smooth: bool
) -> FiniteStateResult:
    check_model(model)
    params = convert.as_params(params)
    found = solve(model, params, *series_for(model, params, observations, inputs), smooth)
    checks.warn_of_failure(
        found.impossible_step, found.nan_step, cause=lambda: failed_preparation(model, params)
    )
    return results.with_index(found, observations)  # type: ignore[no-any-return]


@entry_point
def finite_state_filter(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> FiniteStateResult:
    """The exact filter of a hidden Markov model, by the forward algorithm.

    Args:
        model: A `StateSpaceModel` whose initial and transition laws are each one `Categorical` or
            `Bernoulli`. The observation may have any density.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A `FiniteStateResult` with each state's probability given the observations up to its step.

    Raises:
        ValueError: If the state is not finite.

    Examples:
        >>> dist = jsmc.distributions
        >>> coins = jsmc.StateSpaceModel(
        ...     lambda p, u: dist.Bernoulli(0.5),
        ...     lambda p, x, u: dist.Bernoulli(x),
        ...     lambda p, x, u: dist.Bernoulli(0.5 + 0.5 * x),
        ... )
        >>> heads = jsmc.finite_state_filter(coins, None, [1, 1])
        >>> print(f"{heads.probabilities[-1, 1]:.2f}")
        0.80
    """
    return _run(model, params, observations, inputs, smooth=False)


@entry_point
def finite_state_smoother(
    model: StateSpaceModel, params: PyTree, observations: PyTree, *, inputs: PyTree = None
) -> FiniteStateResult:
    """As `finite_state_filter`, but each state's probability is given all the observations.

    Args:
        model: A `StateSpaceModel` whose initial and transition laws are each one `Categorical` or
            `Bernoulli`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A `FiniteStateResult`, with the `most_likely_path` too.

    Raises:
        ValueError: If the state is not finite.
    """
    return _run(model, params, observations, inputs, smooth=True)
