"""A whole series as a function of its standard normal noises.

With ``x[t] = f(x[t - 1], e[t])``, the cost of a path is the negative log-density of its noises and
of the observations. This covers transitions that have no density. The model is traced here, once,
and the rest of the planner works from those traces.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast.programs import small_program
from jsmc._tracing.jaxprs import Traced, trace_once
from jsmc._tracing.linearity import is_affine
from jsmc._tracing.primitives import uses
from jsmc._util import trees
from jsmc._util.angles import component_mask, wrapped_where
from jsmc._util.trees import PyTree, cast_like, flatten, row
from jsmc.distributions import steering
from jsmc.distributions.base import Distribution, UnsupportedError
from jsmc.model import (
    StateSpaceModel,
    all_missing,
    conform_observations,
    initial_law,
    inspect_law,
    needed_by,
    observation_law,
    observation_log_prob,
    state_angles,
    state_template,
    transition_law,
)
from jsmc.planning.flat_start import flat_normals
from jsmc.preparation import prepared

# In standard deviations of a law with outliers, which are far wider than its core.
_CLOSE_TRACKING = 0.03


class Path(NamedTuple):
    """States as flat vectors, and the noises that lead to them, with time first."""

    states: jax.Array
    noises: jax.Array

    @property
    def parents(self) -> jax.Array:
        """The state before each. Step 0 has none, and gets its own as a valid stand-in."""
        return jnp.concatenate([self.states[:1], self.states[:-1]])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """What tracing shows of a model.

    Attributes:
        template: A state's shapes and types.
        is_linear: Whether each state is an affine function of its parent and its noise.
        has_loops: Whether it runs a loop that reverse mode cannot differentiate.
        has_heavy_tails: Whether an observation may be explained as an outlier.
        angles: Which of a state's components are angles, if any is.
        flat: Which of the first step's noises have a flat density and not a normal one, if any has.
    """

    template: PyTree
    side: int
    noise_size: int
    is_linear: bool
    has_discrete_draws: bool
    has_loops: bool
    has_heavy_tails: bool
    angles: np.ndarray | None
    flat: np.ndarray | None

    @property
    def is_continuous(self) -> bool:
        leaves = jax.tree.leaves(self.template)
        return not self.has_discrete_draws and all(map(trees.is_float, leaves))


class PathCost(NamedTuple):
    """A model's traces, with all the values that they read.

    Attributes:
        moves: The first state and a later one, each with the log-weight that makes it an exact
            draw. Any counts are relaxed.
        draws: The same, with counts as they are drawn.
        residual: If the path may have modes that only tracking the data would find: an
            observation's distance from its mean, in units of the precision to track it to.
        covariates: The inputs as the observations' law gets them.
    """

    form: Form
    moves: tuple[Traced, Traced]
    draws: tuple[Traced, Traced]
    log_density: Traced
    residual: Traced | None
    params: PyTree
    observations: PyTree
    inputs: PyTree
    covariates: PyTree

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of steps, of a state's components and of a noise's."""
        return trees.num_rows(self.observations), self.form.side, self.form.noise_size

    @property
    def flat_rows(self) -> jax.Array | None:
        """`form.flat`, with a row for each step."""
        if self.form.flat is None:
            return None
        return (jnp.arange(self.sizes[0]) == 0)[:, None] & self.form.flat

    def _next(self, laws: tuple[Traced, Traced], parent: Any, noise: jax.Array, u: PyTree) -> Any:
        if parent is None:
            return laws[0](self.params, noise, u)
        return laws[1](self.params, noise, u, parent)

    def move(self, parent: jax.Array | None, noise: jax.Array, u: PyTree) -> jax.Array:
        """The next state, as a smooth function; `parent` is None at step 0."""
        return self._next(self.moves, parent, noise, u)[0]  # type: ignore[no-any-return]

    def draw(self, parent: Any, noise: jax.Array, u: PyTree) -> tuple[jax.Array, jax.Array]:
        """A state and a log-weight, which make a draw of the model's if `noise` is standard."""
        return self._next(self.draws, parent, noise, u)  # type: ignore[no-any-return]

    def misfit(self, x: jax.Array, y: PyTree, u: PyTree) -> jax.Array:
        """The negative log-density. A branch keeps a missing row's NaN out of the derivatives."""
        return lax.cond(  # type: ignore[no-any-return]
            all_missing(y), lambda: jnp.zeros(()), lambda: -self.log_density(self.params, x, y, u)
        )


def _noise_size(laws: dict[str, Distribution]) -> int:
    def size_of(name: str, law: Distribution) -> int:
        remedy = "Write its draws with jsmc.distributions, and a Program for a Simulator."
        with needed_by("A Gaussian approximation of the path", name, remedy):
            return steering.num_normals(law)

    # A model without noise gets one that it ignores, which keeps every matrix non-empty.
    return max(1, *(size_of(*entry) for entry in laws.items()))


def _without_harmless_gaps(log_density: Callable[..., jax.Array], y: PyTree, u: PyTree) -> PyTree:
    """Reverse mode would multiply an input that is missing with a component by zero."""
    filled = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), jnp.ones_like(leaf), leaf), u)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), u, filled)
    values = jax.vmap(functools.partial(log_density, y))(both)
    return trees.select(values[0] == values[1], filled, u)


def _residual(law: Distribution, y: PyTree, scale: float) -> jax.Array:
    law = law.unmasked()
    gap = wrapped_where(component_mask(law.angles(), y), flatten(y) - flatten(law.center()))
    return gap / lax.stop_gradient(scale * jnp.sqrt(jnp.diagonal(law.covariance())))


@small_program
def path_cost(
    model: StateSpaceModel, params: PyTree, observations: PyTree, inputs: PyTree
) -> PathCost:
    """From clean arrays. It raises an UnsuitableError if some draw is no function of normals."""
    params, u = prepared(model, params), row(inputs, 0)
    template = state_template(model, params, u)
    observations = conform_observations(model, params, template, observations, u)

    def sizes(x: PyTree) -> tuple[int, bool]:
        laws = {
            "model.initial": initial_law(model, params, u),
            "model.transition": transition_law(model, params, x, u),
        }
        return _noise_size(laws), any(map(steering.has_discrete_draws, laws.values()))

    noise_size, is_discrete = inspect_law(sizes, template)
    x, noise = jnp.zeros(side := trees.size(template)), jnp.zeros(noise_size)

    if (flat := flat_normals(model, params, u)) is not None:
        flat = np.pad(flat, (0, noise_size - len(flat)))

    def state(vector: jax.Array) -> PyTree:
        return cast_like(trees.unflattener(template)(vector), template)

    def by_noise(draw: Callable[..., Any]) -> Callable[..., Any]:
        @jax.jit
        def drawn(params: PyTree, noise: jax.Array, u: PyTree, parent: Any = None) -> Any:
            if parent is None:
                law = initial_law(model, params, u)
            else:
                law = transition_law(model, params, state(parent), u)
            value, log_weight = draw(law, noise, flat if parent is None else None)
            return flatten(value).astype(float), jnp.asarray(log_weight, float)

        return drawn

    def traced(drawn: Callable[..., Any]) -> tuple[Traced, Traced]:
        return trace_once(drawn, params, noise, u), trace_once(drawn, params, noise, u, x)

    def marked_draw(law: Distribution, noise: jax.Array, flat: Any) -> tuple[PyTree, jax.Array]:
        """As a float, the integer that stands for NaN would pass for a number."""
        value, log_weight = steering.exact_draw(law, noise, flat=flat)
        return value, jnp.where(trees.any_nan(value), jnp.nan, log_weight)

    def log_density(params: PyTree, x: jax.Array, y: PyTree, u: PyTree) -> jax.Array:
        return observation_log_prob(model, params, state(x), y, u, branch=False)

    moves = traced(move := by_noise(steering.relaxed_draw))
    is_linear = is_affine(
        lambda z: [move(params, z[0], u)[0], move(params, z[0], u, z[1])[0]], (noise, x)
    )
    angles = component_mask(state_angles(model, params, template, u), template)
    density = trace_once(log_density, params, x, row(observations, 0), u)
    has_loops = any(uses(part.trace.jaxpr, frozenset(["while"])) for part in (*moves, density))

    def law_at(params: PyTree, x: jax.Array, u: PyTree) -> Distribution:
        return observation_law(model, params, state(x), u)

    has_heavy_tails, sees_angles = inspect_law(
        lambda x: ((law := law_at(params, x, u)).has_heavy_tails, law.angles()), x
    )
    residual, has_angles = None, angles is not None or bool(sees_angles)
    if has_heavy_tails or has_angles:
        # An angle that followed its noise would gain false turns.
        scale = 1.0 if has_angles else _CLOSE_TRACKING
        with contextlib.suppress(UnsupportedError):
            residual = trace_once(
                lambda params, x, y, u: _residual(law_at(params, x, u), y, scale),
                *(params, x, row(observations, 0), u),
            )
    cost = PathCost(
        Form(
            template,
            side,
            noise_size,
            is_linear,
            is_discrete,
            has_loops,
            has_heavy_tails,
            angles,
            flat,
        ),
        moves,
        traced(by_noise(marked_draw)) if is_discrete else moves,
        density,
        residual,
        params,
        observations,
        inputs,
        inputs,
    )
    if trees.size(row(observations, 0)) == 1 or not any(map(trees.is_float, jax.tree.leaves(u))):
        return cost
    at_start = functools.partial(cost.log_density, params, cost.move(None, noise, u))
    fill = jax.vmap(functools.partial(_without_harmless_gaps, at_start))
    return cost._replace(covariates=fill(observations, inputs))
