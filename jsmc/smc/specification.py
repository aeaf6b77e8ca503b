"""What the engine is told: a Feynman-Kac model, and how to run it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._util.trees import PyTree
from jsmc.resampling.rules import DEFAULT, Rule
from jsmc.resampling.schemes import Resampler, systematic
from jsmc.smc.state import Cloud, Move


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FeynmanKac:
    """A sequence of targets and proposals, as functions of one particle (Del Moral 2004).

    Attributes:
        initial: ``(key, params, u) -> (x, log_weight)``, for step 0.
        move: ``(key, params, x, u) -> (x, log_weight)``, for each later step.
        log_potential: Optional ``(params, x, u) -> log_weight``, added after either.
        lookahead: Optional ``(params, x, u) -> log_weight`` of a particle that is about to move. It
            steers resampling and is divided out afterwards.
    """

    initial: Any
    move: Callable[..., tuple[PyTree, Any]]
    log_potential: Callable[..., Any] | None = None
    lookahead: Callable[..., Any] | None = None


class Twist(NamedTuple):
    """The log of a positive function psi of a particle, by which each step's target is multiplied.

    Both take ``(x, data)``. At the last step psi is 1, so the final target is unchanged.
    """

    before: Callable[[PyTree, PyTree], jax.Array]  # the previous step's, of a parent
    after: Callable[[PyTree, PyTree], jax.Array]
    is_close: bool = False  # whether it leaves the weights almost constant


# How many normals a particle takes at step 0, and at each later step. None asks for a key.
NoiseSizes: TypeAlias = tuple[int | None, int | None]
# (key, params, cloud, data) -> the new cloud and its ancestors
Selection: TypeAlias = Callable[[jax.Array, PyTree, Cloud, PyTree], tuple[Cloud, jax.Array]]
# (move, whether no particle survived it) -> a cloud of which only the derivatives count
Derivatives: TypeAlias = Callable[[Move, jax.Array], Cloud]


@dataclasses.dataclass(frozen=True)
class Specification:
    """A Feynman-Kac model with the settings to run it.

    Attributes:
        template: One particle's shapes and types.
        twist: Multiplies each step's target, and is divided out of what the step reports.
        select: Replaces plain resampling.
        amend: Replaces the weighted cloud before it is normalised.
        derivatives: Supplies the weighted cloud's derivatives, in place of the model's own.
        discount: The fraction of the weights' derivatives, per step, that survives resampling.
        defensive_share: The fraction of the resampling weights that ignores the look-ahead.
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
    twist: Twist | None = None
    select: Selection | None = None
    amend: Callable[[Move], Cloud] | None = None
    derivatives: Derivatives | None = None
    discount: float = 0.0
    defensive_share: float = 0.0
    noise_sizes: NoiseSizes = (None, None)
    quasi_random: bool = False
    recompute: bool = False
    axis_name: Any = None

    @property
    def local_size(self) -> int:
        """How many particles this device holds."""
        if self.axis_name is None:
            return self.num_particles
        return self.num_particles // lax.axis_size(self.axis_name)

    def indices(self) -> jax.Array:
        """The rows of this device's particles in the whole cloud."""
        local = jnp.arange(self.local_size, dtype=jnp.int32)
        if self.axis_name is None:
            return local
        return local + lax.axis_index(self.axis_name) * self.local_size

    def detached(self, tree: PyTree) -> PyTree:
        """`tree`, without its own derivatives if `derivatives` supplies others."""
        return tree if self.derivatives is None else lax.stop_gradient(tree)
