"""What tracing shows of a fitting problem, before anything is run."""

import contextlib
import dataclasses
from typing import Any, cast

import jax
import numpy as np

from jsmc._data import convert
from jsmc._data.convert import Static
from jsmc._fast import thresholds
from jsmc._util import caches, trees
from jsmc.filtering.run import jumping_params
from jsmc.fitting.objective import Objective
from jsmc.gradients import StopGradient
from jsmc.likelihoods import EXACT, Particles
from jsmc.likelihoods.gaussian import ProperKalman
from jsmc.planning.cost import Form, path_cost
from jsmc.proposals import Twisted

# What a method raises of a model that it cannot serve. A fault in the model itself is raised again
# by the bootstrap filter, which is tried last.
REFUSALS = (TypeError, ValueError, NotImplementedError)
# A survey of gradients serves this many parameters well. More need several rows for each.
_MOST_SURVEYED, _FEWEST_ROWS_FOR_EACH = 8, 5
# The scores that give a scale need only a short memory, which makes them far less noisy.
_SHORT_MEMORY = StopGradient(0.9)


def plan_size(form: Form, num_rows: int) -> int:
    return num_rows * (form.side**3 + (form.side + form.noise_size) ** 2)


def _first_series(objective: Objective) -> tuple[Any, Any]:
    params, data, _ = objective.series(objective.params)
    return convert.as_params(params), data


@caches.jit
def _exact_name(model: Any, params: Any, data: Any) -> Static:
    for name, exact in (EXACT | {"kalman": ProperKalman()}).items():
        with contextlib.suppress(*REFUSALS):
            exact.evaluate(jax.random.key(0), model, params, *data)
            return Static(name)
    return Static(None)


def exact_name_for(model: Any, params: Any, data: Any) -> str | None:
    """That of the first exact likelihood that serves, if one does."""
    return cast(str | None, _exact_name.eval_shape(model, params, data).value)


def exact_name_of(objective: Objective) -> str | None:
    return exact_name_for(objective.model, *_first_series(objective))


def form_for(model: Any, params: Any, data: Any) -> Form | None:
    """None unless the model's draws are functions of normals."""
    try:
        return cast(Form, jax.eval_shape(path_cost, model, params, *data).form)
    except REFUSALS:
        return None


def form_of(objective: Objective) -> Form | None:
    return form_for(objective.model, *_first_series(objective))


def can_plan(objective: Objective) -> bool:
    form = form_of(objective)
    return bool(form and plan_size(form, objective.num_rows) <= thresholds.LARGEST_DEFAULT_PLAN)


def suits_laplace(objective: Objective) -> bool:
    if (form := form_of(objective)) is None or not form.is_continuous:
        return False
    bending = objective.num_rows * (form.side + form.noise_size) ** 2 * (not form.is_linear)
    return can_plan(objective) and bending <= thresholds.LARGEST_DEFAULT_BENDING


def num_draws(objective: Objective) -> int:
    """About how many one evaluation by particles makes."""
    form, count = form_of(objective), cast(Particles, objective.likelihood).num_particles
    return count * objective.num_rows * (1 if form is None else form.noise_size)


def jumping_names(objective: Objective) -> list[str]:
    """The free parameters in which the gradient of a filter would warn or be refused."""
    params, data = _first_series(objective)
    flags = jumping_params(objective.model, params, data, cast(Particles, objective.likelihood))
    structure, shapes = jax.tree.structure(objective.params), objective.coordinates.free_shapes
    marks = convert.as_params(structure.unflatten(float(shape is not None) for shape in shapes))
    pairs = zip(trees.named_leaves(marks, "params"), flags, strict=True)
    return [name for (name, is_free), jumps in pairs if jumps and np.any(is_free)]


def for_scores(objective: Objective) -> Objective:
    """With a filter whose increments have cheap derivatives, as those of a twisted one do not."""
    particles = cast(Particles, objective.likelihood)
    proposal = None if isinstance(particles.proposal, Twisted) else particles.proposal
    plain = dataclasses.replace(particles, proposal=proposal, mesh=None)
    short = objective.by(dataclasses.replace(plain, gradient=_SHORT_MEMORY))
    return objective.by(plain) if jumping_names(short) else short


def suits_scoring(objective: Objective) -> bool:
    size = sum(objective.coordinates.sizes)
    return (
        isinstance(objective.likelihood, Particles)
        and not objective.has_minibatches
        and _MOST_SURVEYED < size <= thresholds.MOST_PARAMS_FOR_SCORING
        and objective.num_rows >= _FEWEST_ROWS_FOR_EACH * size
    )
