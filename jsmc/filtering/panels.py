"""The likelihood of many independent series."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jsmc._data import convert
from jsmc._data.panels import Panel, check_labels
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util import checks, trees
from jsmc._util.trees import PyTree
from jsmc.filtering.advice import known_cause
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import Outputs, Settings
from jsmc.model import StateSpaceModel, check_model
from jsmc.panel import Stacked, stack
from jsmc.planning.rivals import warn_of_ambiguity
from jsmc.smc.sharding import map_over


@functools.partial(program, static_argnames="mesh")
def _filters(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    panel: Stacked,
    settings: Settings,
    mesh: Mesh | None,
) -> Any:
    def of_series(index: jax.Array) -> Any:
        own, y, u = panel.problem(model, params, index)
        found = run_filter(
            random.fold(key, index), model, own, y, u, settings, Outputs(moments=False)
        )
        is_real = jnp.arange(len(found.ess)) < panel.lengths[index]
        steps = found.impossible_step, found.nan_step, found.ambiguous_step
        return found.log_likelihood, (found.collapsed & is_real).any(), steps

    return map_over(of_series, jnp.arange(len(panel.lengths)), mesh)


def listed(panel: Panel, flags: Any) -> str:
    names = [repr(name) for name, flag in zip(panel.names, flags, strict=True) if flag]
    return ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)


def total_log_likelihood(
    key: Any, model: StateSpaceModel, params: PyTree, panel: Panel, inputs: Any, settings: Settings
) -> jax.Array:
    """The settings' mesh splits the series, and not the particles."""
    check_model(model)
    check_labels(panel, params)
    stacked = stack(panel, model, params := convert.as_params(params), inputs)
    single = dataclasses.replace(settings, mesh=None)
    values, collapsed, steps = _filters(
        random.as_key(key), model, params, stacked, single, settings.mesh
    )
    if trees.is_traced((values, collapsed)):
        return values.sum()  # type: ignore[no-any-return]
    if (has_failed := ~np.isfinite(values)).any():
        own, _, rows = stacked.problem(model, params, first := int(has_failed.argmax()))
        where = f" This is in series {listed(panel, has_failed)}; any step is the first one's."
        cause = functools.partial(known_cause, model, own, rows, settings.proposal)
        checks.warn_of_failure(steps[0][first], steps[1][first], where, cause)
    elif collapsed.any():
        checks.warn(
            f"The cloud collapsed to an effective size below 3 in series {listed(panel, collapsed)}"
            ", so the estimate is unreliable. Run particle_filter on those to see where."
        )
    warn_of_ambiguity(steps[2])
    return values.sum()  # type: ignore[no-any-return]
