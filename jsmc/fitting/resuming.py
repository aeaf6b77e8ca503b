"""Going on from an earlier fit, with only what still holds of it."""

import copy
import dataclasses
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc._fast import random
from jsmc.fitting import objective as objectives
from jsmc.fitting.objective import Objective, as_free
from jsmc.fitting.search import Search


class Witness(NamedTuple):
    """An evaluation that can be repeated. A model's functions can be neither compared nor pickled,
    but another model, filter or fixed parameter gives other numbers."""

    key_data: Any
    number: Any
    point: np.ndarray
    value: float
    gradient: np.ndarray | None
    data_checksum: int | None  # as a minibatch sees only some of the data


def data_checksum(objective: Objective) -> int:
    total = 0
    for leaf in jax.tree.leaves(objective.data):
        total = zlib.crc32(np.asarray(leaf).tobytes(), total)
    return total


def witness(
    objective: Objective, key: jax.Array, number: Any, point: Any, value: float, gradient: Any
) -> Witness | None:
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        return None
    key_data = np.asarray(jax.random.key_data(key))
    return Witness(key_data, number, point, value, gradient, data_checksum(objective))


def has_same_likelihood(key: jax.Array, objective: Objective, search: Search) -> bool:
    seen = search.witness
    if seen is None and not search.path:
        return False
    if seen is None:  # The first release kept none, but its first step serves if the key is alike.
        seen = Witness(jax.random.key_data(key), np.uint32(0), *search.path[0], None, None)
    if seen.data_checksum not in (None, data_checksum(objective)):
        return False
    value, gradient = objectives.value_and_gradient(
        objective, random.as_key(seen.key_data), seen.number, as_free(seen.point)
    )
    return bool(np.isclose(value, seen.value, rtol=1e-6, atol=1e-5)) and (
        seen.gradient is None or np.allclose(gradient, seen.gradient, rtol=1e-3, atol=1e-5)
    )


def taken_up(objective: Objective, earlier: Any, tolerance: float) -> tuple[Objective, Search]:
    """A copy of the search behind the fit `earlier`, and `objective` in its coordinates."""
    if (
        not isinstance(getattr(earlier, "state", None), Search)
        or earlier.coordinates.unshifted != objective.coordinates.unshifted
        or earlier.names != objective.coordinates.names(objective.params)
    ):
        raise ValueError(
            "resume must be what fit returned for the same parameters and constraints. "
            "To start from another result's estimates, pass them as params."
        )
    objective = dataclasses.replace(objective, coordinates=earlier.coordinates)
    search = copy.deepcopy(earlier.state)
    if tolerance < search.tolerance:
        search.shape = None
    search.tolerance, search.failures_in_a_row, search.ridge_was_tested = tolerance, 0, False
    return objective, search
