"""What the engine carries between steps, and what it reports of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc._data.results import result, untraced
from jsmc._util.trees import PyTree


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
    past: PyTree = None  # the latest observations, for a model that reads them
    column_names: Any = untraced()  # of the tables filtered so far, which later ones must follow
    index: Any = untraced()  # of the rows last filtered, which later ones must come after

    @property
    def log_weights(self) -> jax.Array:
        """The normalised log-weights of `particles`."""
        return self.relative_log_weights - jnp.log(self.relative_log_weights.shape[-1])

    @property
    def log_normalizer(self) -> jax.Array:
        return self.log_normalizer_parts[..., 0]


@result
class History:
    """The N weighted particles at each of T steps.

    Attributes:
        particles: The particles after each step's move, with each array of shape ``(T, N, ...)``.
        log_weights: ``(T, N)``: their normalised log-weights, after that step's weighting.
        ancestors: ``(T, N)``: for each, the particle of the step before from which it moved.
    """

    particles: PyTree
    log_weights: jax.Array
    ancestors: jax.Array


class Cloud(NamedTuple):
    particles: PyTree
    log_weights: jax.Array


class Ancestry(NamedTuple):
    """Where a step's particles come from."""

    ancestors: jax.Array  # for each, its row in the cloud before
    resampled: jax.Array
    lookahead_ess: jax.Array | None = None  # of the weights that a look-ahead resampled by


class Move(NamedTuple):
    """One step's clouds, before their weights are normalised. Row i of each is one particle."""

    key: jax.Array  # for any draws of the hooks and reports
    params: PyTree
    data: PyTree
    is_first: jax.Array
    parents: Cloud  # after resampling
    predicted: Cloud  # after moving
    weighted: Cloud  # after the potential


class Info(NamedTuple):
    """What a step reports. Its weights are those of the filtering law, with any twist divided out.

    Attributes:
        log_increment: The log of the ratio of this step's normalising constant to the last.
        log_weights: Of weights that average one.
        weights: In proportion to those, at any scale.
        log_untwist: The log of the untwisted target's normalising constant over the twisted one's.
    """

    log_increment: jax.Array
    ess: jax.Array
    resampled: jax.Array
    ancestors: jax.Array
    log_weights: jax.Array
    weights: jax.Array
    move: Move
    lookahead_ess: jax.Array | None = None
    log_untwist: jax.Array | None = None


class Diagnostics(NamedTuple):
    log_increments: jax.Array
    ess: jax.Array
    resampled: jax.Array
    lookahead_ess: jax.Array | None = None
