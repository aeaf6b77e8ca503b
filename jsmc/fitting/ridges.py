"""Standard errors along a ridge, from a few points of its profile.

Straight probes leave a ridge that bends, and so take it for a peak several times too narrow.
"""

from collections.abc import Callable

import numpy as np

from jsmc.fitting.curvature import Quadratic, inflations
from jsmc.fitting.evolution import evolve

# A ridge makes a variance at least this many times what it would be with the others known.
_LEAST_INFLATION = 4.0
# The profile is read this many standard errors away, and farther while it has hardly dropped.
_FIRST_REACH, _GROWTH, _MOST_ROUNDS, _LEAST_DROP = 3.0, 2.5, 3, 0.8
# A smaller ratio of the two standard errors may be noise, or skew.
_LEAST_RATIO = 1.25
# A ridge bends if its crest lies, on average, this many of its widths off the straight line.
_LEAST_BEND = 1.0
# With this much to gain farther along, the center is no maximum.
_CLEAR_RISE = 0.5


def widened(
    shape: Quadratic,
    center: np.ndarray,
    values_at: Callable[[np.ndarray], np.ndarray],
    height_at: Callable[[np.ndarray], float],
) -> Quadratic | None:
    """`shape`, as wide as the profile of the coordinate that lies most along a ridge.

    None if that profile shows no peak. `values_at` is as for `evolve`, and `height_at` gives a
    more precise log-likelihood at one point.
    """
    if shape.is_flat.any():
        return shape
    covariance = shape.covariance()
    factors = inflations(covariance)
    if factors.max() < _LEAST_INFLATION:
        return shape
    held = factors.argmax()
    along = covariance[held] / np.sqrt(covariance[held, held])
    others = np.delete(np.eye(len(center)), held, axis=0)
    given_held = others @ (covariance - np.outer(along, along)) @ others.T
    across = np.linalg.cholesky(given_held).T @ others

    def crest_near(point: np.ndarray) -> np.ndarray:
        origin = np.zeros(len(across))
        *_, end = evolve(
            lambda rows: values_at(point + rows @ across), origin, origin + 1, 0, patience=1
        )
        return np.asarray(point + end @ across)

    top, reach = height_at(center), _FIRST_REACH
    offsets = np.array([along, -along]) * reach
    for _ in range(_MOST_ROUNDS):
        crests = np.array([crest_near(center + offset) for offset in offsets])
        drops = top - np.array([height_at(crest) for crest in crests])
        drops = drops[np.isfinite(drops)]
        if not len(drops) or drops.min() < -_CLEAR_RISE:
            return None
        if drops.mean() > _LEAST_DROP:
            break
        reach, offsets = _GROWTH * reach, _GROWTH * (crests - center)
    else:
        return None
    chord = (crests[0] - crests[1]) / 2
    sag = np.linalg.solve(np.column_stack([chord, across.T]), crests.mean(axis=0) - center)[1:]
    shape = shape._replace(is_bent=bool(np.linalg.norm(sag) > _LEAST_BEND))
    ratio = reach / np.sqrt(2 * drops.mean())
    if ratio < _LEAST_RATIO and not shape.is_bent:
        return shape
    slope, ones = max(ratio, 1) * chord / reach, np.ones(len(center))
    return shape._replace(
        directions=np.column_stack([slope, across.T]),
        curvatures=ones,
        curvature_errors=2 * shape.relative_error * ones,
    )
