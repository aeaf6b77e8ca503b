"""The block particle filter (Rebeschini and van Handel 2015)."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import convert, results
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._tracing.derivatives import without_derivative
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.filtering.advice import known_cause
from jsmc.filtering.prediction import Prediction, summarized
from jsmc.filtering.results import warn_of_collapse
from jsmc.filtering.settings import checked_levels
from jsmc.model import StateSpaceModel, check_model, needed_by, observation_law, state_angles
from jsmc.past import series_for
from jsmc.preparation import prepared, with_zero_if_failed
from jsmc.resampling.schemes import draw_ancestors, systematic
from jsmc.spatial import cloud
from jsmc.spatial.results import EnsembleResult


def _num_units(particle: PyTree, y: PyTree) -> int:
    leaves = trees.named_leaves(particle, "state") + trees.named_leaves(y, "observation")
    shapes = {name: leaf.shape for name, leaf in leaves}
    if len(lengths := {shape[:1] for shape in shapes.values()}) > 1 or () in lengths:
        raise ValueError(
            "The block particle filter needs the units on the first axis of every array in the "
            f"state and in an observation, but their shapes are {shapes}. Give a unit that is not "
            "observed a column of NaN."
        )
    return int(lengths.pop()[0])


@functools.partial(program, static_argnames=("count", "blocks", "levels"))
def _filter(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    data: Any,
    count: int,
    blocks: tuple[int, ...] | None,
    levels: Any,
) -> EnsembleResult:
    def update(key: jax.Array, _: jax.Array, particles: PyTree, y: PyTree, u: PyTree) -> Any:
        num_units = _num_units(trees.row(particles, 0), y)
        labels = np.arange(num_units) if blocks is None else np.array(blocks)
        if len(labels) != num_units:
            raise ValueError(
                f"blocks has {len(labels)} labels. Give one for each of the {num_units} units."
            )
        num_blocks = int(labels.max()) + 1

        def of_blocks(x: PyTree) -> jax.Array:
            remedy = "Give it independent components from jsmc.distributions."
            with needed_by("The block particle filter", "model.observation", remedy):
                terms = jax.tree.leaves(observation_law(model, params, x, u).log_prob_terms(y))
            of_units = sum(leaf.reshape(num_units, -1).sum(axis=1) for leaf in terms)
            return jax.ops.segment_sum(jnp.asarray(of_units, float), labels, num_blocks)

        logs = jax.vmap(of_blocks, out_axes=1)(particles)
        increments = jax.nn.logsumexp(logs, axis=1, b=1 / count)
        logs = jnp.where(jnp.isfinite(increments)[:, None], logs - increments[:, None], 0)
        weights = jnp.exp(logs)

        def parents(block: jax.Array, logs: jax.Array) -> jax.Array:
            own = random.hashed(key, block)
            ancestors = draw_ancestors(systematic, own, logs, count)
            # In their own order, the copies of a particle would stay together across the blocks.
            return jax.random.permutation(own, ancestors)

        rows = jax.vmap(parents, out_axes=1)(jnp.arange(num_blocks), logs)[:, labels]
        axes = Prediction(mean=0, variance=0, quantiles=1 if levels else None)
        angles = state_angles(model, params, trees.row(particles, 0), u)
        of_units = jax.vmap(lambda x, w: summarized(x, w, levels, angles), (1, 0), axes)
        summaries = of_units(particles, weights[labels])
        total = jnp.where(increments == jnp.inf, jnp.nan, increments).sum()
        resampled = jax.tree.map(lambda leaf: leaf[rows, np.arange(num_units)], particles)
        return resampled, total, summaries, count**2 / jnp.sum(weights**2, axis=1)

    fields, ess = cloud.run(key, model, params, data, count, update)
    # Derivatives through the resampling would be biased, so they are NaN.
    source = fields["log_likelihood"]
    fields = jax.tree.map(
        lambda leaf: without_derivative(leaf, source) if trees.is_float(leaf) else leaf, fields
    )
    return EnsembleResult(
        method="the block particle filter, which is approximate",
        quantile_levels=levels,
        ess=ess,
        imprecise_step=jnp.int32(-1),
        **fields,
    )


@entry_point
def block_particle_filter(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    num_particles: int = 1000,
    inputs: PyTree = None,
    blocks: Sequence[Any] | None = None,
    quantiles: Sequence[float] | None = None,
) -> EnsembleResult:
    """An approximate filter for many coupled units, which resamples each block of them apart.

    Its error for each unit does not grow with the number of units. It forgets the dependence
    between blocks, which is a bias that more particles do not remove. It has no derivatives.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel` with the units on the first axis of every array in the state and
            in an observation. Each unit's observation must depend on its own block's state alone.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one row
            for each step. NaN marks what is missing.
        num_particles: The number of particles. The default is 1,000.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.
        blocks: A label for each unit, which is the same within a block. By default each unit is a
            block. The columns of the result's `ess` follow the sorted labels.
        quantiles: The levels of the quantiles to report, such as ``(0.05, 0.95)``, or None.

    Returns:
        An `EnsembleResult`. A warning says if some block's weights collapsed.

    Raises:
        TypeError: If the observation's components are not known to be independent.
        ValueError: If the arrays do not have the units on their first axis.

    References:
        Rebeschini and van Handel (2015).
    """
    check_model(model)
    count, labels = checks.positive_integer(num_particles, "num_particles"), None
    if blocks is not None:
        if trees.is_traced(blocks) or np.ndim(blocks) != 1:
            raise TypeError(
                "blocks must be a list with a label for each unit, and cannot be traced."
            )
        labels = tuple(np.unique(blocks, return_inverse=True)[1].tolist())
    params, levels = prepared(model, convert.as_params(params)), checked_levels(quantiles)
    data = series_for(model, params, observations, inputs)
    outcome = _filter(random.as_key(key), model, params, data, count, labels, levels)
    outcome = with_zero_if_failed(params, outcome)
    checks.warn_of_failure(
        outcome.impossible_step, outcome.nan_step, cause=lambda: known_cause(model, params, data[1])
    )
    warn_of_collapse(
        outcome.ess.min(axis=1), count, remedy=lambda: "more particles, or smaller blocks"
    )
    return results.with_index(outcome, observations)  # type: ignore[no-any-return]
