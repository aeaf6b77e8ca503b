"""Which observations lie near each component of a state, and how much each counts there."""

from typing import Any

import jax
import numpy as np

from jsmc._util import checks
from jsmc._util.options import entry_point

# The taper's half-width, in radii. With it the taper is near a Gaussian whose s.d. is the radius.
_HALF_WIDTH = 1.82


def _taper(z: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn's (1999), which falls from 1 at z = 0 to 0 at z = 2."""
    near, far = np.minimum(z, 1), np.clip(z, 1, 2)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near)
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return np.where(z < 1, inner, outer)


def _points(positions: Any, name: str) -> np.ndarray:
    points = np.asarray(positions, float)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"{name} must hold one finite number, or one row of coordinates, for each component, "
            f"but has shape {points.shape}."
        )
    return points.reshape(len(points), -1)


@jax.tree_util.register_pytree_node_class
@entry_point
class Localization:
    """Update each component of a state only by the observations near it.

    An observation's precision is multiplied by Gaspari and Cohn's taper, which is about 0.6 at the
    distance `radius`, and zero from 3.64 times that.

    Args:
        positions: A number, or a row of coordinates, for each component of the state. The state's
            leaves count in JAX's order, in which a dict's keys are sorted, each flattened by rows.
        observation_positions: Likewise for an observation; by default, the same.
        radius: In the units of the positions.
        period: The length after which a coordinate wraps round, or one for each, with inf for any
            that does not.

    Examples:
        >>> on_a_ring = jsmc.Localization(range(40), radius=4, period=40)
    """

    def __init__(
        self,
        positions: Any,
        observation_positions: Any = None,
        *,
        radius: float,
        period: Any = None,
    ) -> None:
        from scipy import spatial  # slow to import

        own = _points(positions, "positions")
        seen = (
            own
            if observation_positions is None
            else _points(observation_positions, "observation_positions")
        )
        width = _HALF_WIDTH * checks.number_between(radius, "radius", 1e-300, 1e300)
        lengths = np.asarray(np.inf if period is None else period, float)
        if (
            seen.shape[1] != own.shape[1]
            or lengths.size not in (1, own.shape[1])
            or not (lengths > 0).all()
        ):
            raise ValueError(
                f"positions has {own.shape[1]} coordinates. Give observation_positions as many, "
                "and period one positive length or as many."
            )
        box = np.broadcast_to(np.where(np.isfinite(lengths), lengths, 0), own.shape[1])
        # A tiny negative number's remainder rounds to the period, so it is taken twice.
        own, seen = (
            np.where(box > 0, x % (box + (box == 0)) % (box + (box == 0)), x) for x in (own, seen)
        )
        tree = spatial.KDTree(seen, boxsize=box if box.any() else None)
        most = max(int(tree.query_ball_point(own, 2 * width, return_length=True).max()), 1)
        distances, neighbors = tree.query(
            own, list(range(1, most + 1)), distance_upper_bound=2 * width
        )
        self._neighbors = np.minimum(neighbors, len(seen) - 1).astype(np.int32)
        self._weights, self._num_observed = _taper(distances / width), len(seen)

    def tree_flatten(self) -> tuple[tuple[Any, Any], int]:
        return (self._neighbors, self._weights), self._num_observed

    @classmethod
    def tree_unflatten(cls, num_observed: int, arrays: tuple[Any, Any]) -> "Localization":
        rebuilt = object.__new__(cls)
        (rebuilt._neighbors, rebuilt._weights), rebuilt._num_observed = arrays, num_observed
        return rebuilt


def neighborhoods(localization: Any, side: int, width: int) -> tuple[jax.Array, jax.Array]:
    """For each of `side` components, some of the `width` observed ones, and their weights."""
    if (found := (len(localization._neighbors), localization._num_observed)) != (side, width):
        raise ValueError(
            f"localization has {found[0]} positions and {found[1]} for an observation, but the "
            f"state has {side} components and an observation {width}. Give one for each."
        )
    return localization._neighbors, localization._weights
