"""A whole series as a function of its standard normal noises, and its expansion about a path.

With ``x[t] = f(x[t - 1], e[t])``, the cost of a path is the negative log-density of its noises and
of the observations. This covers transitions that have no density.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jsmc._fast.linalg import matmul
from jsmc._tracing.linearity import is_affine
from jsmc._util.angles import component_mask, wrapped_where
from jsmc._util.trees import PyTree, cast_like, flatten, num_rows, prepend, row, size, unflattener
from jsmc.distributions import steering
from jsmc.distributions.base import Distribution
from jsmc.model import (
    StateSpaceModel,
    initial_law,
    inspect_law,
    needed_by,
    observation_log_prob,
    state_angles,
    transition_law,
)


class Path(NamedTuple):
    """States as flat vectors, and the noises that lead to them, with time first."""

    states: jax.Array
    noises: jax.Array

    @property
    def parents(self) -> jax.Array:
        """The state before each. Step 0 has none, and gets its own as a valid stand-in."""
        return jnp.concatenate([self.states[:1], self.states[:-1]])


class Expansion(NamedTuple):
    """The model about a path, to first order in the dynamics and second in the observations.

    A state lies ``gap + A dx + B de`` from the path's, where its parent and its noise lie `dx` and
    `de` from the path's.

    Attributes:
        slope: The gradient of the observation's negative log-density.
        curvature: Its Hessian.
        bending: For Newton's method: the Hessian in ``(dx, de)`` of the dynamics, times the
            gradient of the cost in the state.
    """

    gap: jax.Array
    A: jax.Array
    B: jax.Array
    slope: jax.Array
    curvature: jax.Array
    bending: jax.Array | None = None


def slope_and_curvature(
    function: Callable[..., jax.Array], x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    curvature, slope = jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)(x)
    return slope, (curvature + curvature.T) / 2


@dataclasses.dataclass(frozen=True)
class Landscape:
    """The cost of paths, with any counts relaxed."""

    model: StateSpaceModel
    template: PyTree
    params: PyTree
    observations: PyTree
    inputs: PyTree
    caller: str

    def _laws(self, x: PyTree) -> dict[str, Distribution]:
        u = row(self.inputs, 0)
        return {
            "model.initial": initial_law(self.model, self.params, u),
            "model.transition": transition_law(self.model, self.params, x, u),
        }

    @functools.cached_property
    def noise_size(self) -> int:
        def size_of(name: str, law: Distribution) -> int:
            remedy = "Write its draws with jsmc.distributions, and a Program for a Simulator."
            with needed_by(self.caller, name, remedy):
                return steering.num_normals(law)

        # A model without noise gets one that it ignores, which keeps every matrix non-empty.
        return inspect_law(
            lambda x: max(1, *(size_of(*entry) for entry in self._laws(x).items())), self.template
        )

    @functools.cached_property
    def has_discrete_draws(self) -> bool:
        def is_discrete(x: PyTree) -> bool:
            return any(map(steering.has_discrete_draws, self._laws(x).values()))

        return inspect_law(is_discrete, self.template)

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether each state is an affine function of its parent and its noise."""
        side, u = size(self.template), row(self.inputs, 0)

        def both(joined: jax.Array) -> list[jax.Array]:
            return [self.move(parent, joined[side:], u) for parent in (None, joined[:side])]

        return is_affine(both, jnp.zeros(side + self.noise_size))

    @functools.cached_property
    def angles(self) -> np.ndarray | None:
        """Which of a state's components are angles, if any is."""
        flags = state_angles(self.model, self.params, self.template, row(self.inputs, 0))
        return component_mask(flags, self.template)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of steps, of a state's components and of a noise's."""
        return num_rows(self.observations), size(self.template), self.noise_size

    def held(self, function: Callable[["Landscape"], PyTree]) -> PyTree:
        """``function(self)`` without derivatives, even in values that the model closes over."""
        traced, shapes = jax.make_jaxpr(lambda: function(self), return_shape=True)()
        fixed = core.ClosedJaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
        return jax.tree.structure(shapes).unflatten(core.jaxpr_as_fun(fixed)())

    def state(self, vector: jax.Array) -> PyTree:
        return cast_like(unflattener(self.template)(vector), self.template)

    def move(self, parent: jax.Array | None, noise: jax.Array, u: PyTree) -> jax.Array:
        """The next state; `parent` is None at step 0."""
        if parent is None:
            law = initial_law(self.model, self.params, u)
        else:
            law = transition_law(self.model, self.params, self.state(parent), u)
        return flatten(steering.relaxed_draw(law, noise)).astype(float)

    def _each_step(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        """``function(move, *row)`` for each step, whose own is ``move(parent, noise)``."""

        def of_step(is_first: bool, u: PyTree, *rest: PyTree) -> PyTree:
            return function(lambda x, e: self.move(None if is_first else x, e, u), *rest)

        entries = self.inputs, *rows
        later = jax.vmap(functools.partial(of_step, False))(*row(entries, slice(1, None)))
        return prepend(of_step(True, *row(entries, 0)), later)

    def misfit(self, x: jax.Array, y: PyTree, u: PyTree) -> jax.Array:
        return -observation_log_prob(self.model, self.params, self.state(x), y, u)

    def costs(self, path: Path) -> jax.Array:
        """Each step's part of the cost, less the normals' constant."""
        misfits = jax.vmap(self.misfit)(path.states, self.observations, self.inputs)
        return misfits + jnp.sum(path.noises**2, axis=1) / 2

    def observation_terms(self, x: jax.Array, y: PyTree, u: PyTree) -> tuple[jax.Array, jax.Array]:
        return slope_and_curvature(lambda x: self.misfit(x, y, u), x)

    def linearized(self, parents: jax.Array, noises: jax.Array) -> tuple[jax.Array, ...]:
        """The states that follow, and an expansion's `A` and `B`."""

        def of_step(move: Callable[..., jax.Array], parent: jax.Array, noise: jax.Array) -> PyTree:
            return jax.jacfwd(lambda x, e: (move(x, e),) * 2, (0, 1), has_aux=True)(parent, noise)

        (A, B), moved = self._each_step(of_step, parents, noises)
        return moved, A, B

    def dynamics(self, path: Path) -> tuple[jax.Array, jax.Array, jax.Array]:
        """An expansion's `gap`, `A` and `B`."""
        moved, A, B = self.linearized(path.parents, path.noises)
        return wrapped_where(self.angles, moved - path.states), A, B

    def expanded(self, path: Path) -> Expansion:
        terms = jax.vmap(self.observation_terms)(path.states, self.observations, self.inputs)
        return Expansion(*self.dynamics(path), *terms)

    def bending(self, path: Path, costates: jax.Array) -> jax.Array | None:
        if self.is_linear:
            return None
        side = size(self.template)

        def of_step(
            move: Callable[..., jax.Array], parent: jax.Array, noise: jax.Array, costate: jax.Array
        ) -> jax.Array:
            weighted = jax.hessian(lambda both: matmul(costate, move(both[:side], both[side:])))
            return weighted(jnp.concatenate([parent, noise]))

        return self._each_step(of_step, path.parents, path.noises, costates)
