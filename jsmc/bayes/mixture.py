"""The proposal of an independence sampler: Student t laws, fitted to weighted draws."""

from typing import NamedTuple

import numpy as np
import scipy

_DF = 12.0
# A far and a wide law keep the weights bounded: their shares, scales and degrees of freedom.
_OUTER_SHARES, _WIDENINGS, _OUTER_DFS = np.array([[0.02, 0.12], [6.0, 1.5], [1.0, 2.0]])
_MOST_COMPONENTS, _NUM_ITERATIONS = 6, 15
# A lone component takes a few too, or the far draws would set its scale.
_NUM_ROBUST_ITERATIONS = 3
# A component needs this many effective draws for each of its numbers.
_DRAWS_PER_NUMBER = 8
# Two groups of draws are two modes if their means lie this many times the sum of their standard
# deviations apart. The halves of a uniform law give 1.7.
_LEAST_SEPARATION = 2.5
# A group with less of the weight is a stray part of the tails.
_LEAST_MASS = 0.003
# Modes are parted so many times over, and share this much of the proposals equally.
_MOST_PARTINGS, _EVEN_SHARE = 2, 0.2


class Mixture(NamedTuple):
    """Each field has a row for each component. With none, it stands for the prior."""

    shares: np.ndarray
    centers: np.ndarray
    factors: np.ndarray
    dfs: np.ndarray

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """NaN stands for a draw from the prior."""
        size = self.centers.shape[1]
        draws = np.full((count, size), np.nan)
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], rng.uniform(size=count))
        for number, (_, center, factor, df) in enumerate(zip(*self, strict=True)):
            own = np.flatnonzero(chosen == number)
            radii = np.sqrt(df / rng.chisquare(df, (len(own), 1)))
            draws[own] = center + radii * rng.normal(size=(len(own), size)) @ factor.T
        return draws

    def _terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each component and point, the weighted log-density and the squared distance."""
        size, dfs = points.shape[1], self.dfs[:, None]
        whitened = (points - self.centers[:, None]) @ np.linalg.inv(self.factors).mT
        distances = np.sum(whitened**2, axis=2)
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        log_gamma = scipy.special.gammaln
        constants = log_gamma((self.dfs + size) / 2) - log_gamma(self.dfs / 2)
        constants += np.log(self.shares) - log_volumes - size / 2 * np.log(np.pi * self.dfs)
        return constants[:, None] - (dfs + size) / 2 * np.log1p(distances / dfs), distances

    def log_prob(self, points: np.ndarray, log_priors: np.ndarray) -> np.ndarray:
        if not len(self.shares):
            return log_priors
        return np.asarray(np.logaddexp.reduce(self._terms(points)[0], axis=0))

    def with_mirror_images(self, signs: np.ndarray) -> "Mixture":
        """In equal shares: itself, and its image under each row of `signs`."""
        rows = np.vstack([np.ones(signs.shape[1]), signs])
        images = [
            (
                self.shares / len(rows),
                self.centers * row,
                self.factors * np.outer(row, row),
                self.dfs,
            )
            for row in rows
        ]
        return Mixture(*map(np.concatenate, zip(*images, strict=True)))

    @property
    def center(self) -> np.ndarray:
        """That of the largest component."""
        return np.asarray(self.centers[self.shares.argmax()])


def only_the_prior(size: int) -> Mixture:
    return Mixture(np.zeros(0), np.zeros((0, size)), np.zeros((0, size, size)), np.zeros(0))


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points / weights.sum()
    return mean, (weights * (points - mean).T) @ (points - mean) / weights.sum()


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.asarray(
        scipy.linalg.cholesky(
            covariance + np.diag(1e-9 * np.diagonal(covariance) + 1e-30), lower=True
        )
    )


def _gap(points: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Which points lie beyond the clearest gap along a coordinate, if there is one."""
    order = np.argsort(points, axis=0)
    mean, covariance = _moments(points, weights)
    x = np.take_along_axis(points - mean, order, 0) / np.sqrt(np.diagonal(covariance) + 1e-300)
    terms = weights[order] * np.stack([np.ones_like(x), x, x**2, weights[order]])
    below, above = terms.cumsum(axis=1)[:, :-1], terms[:, ::-1].cumsum(axis=1)[:, -2::-1]
    totals, firsts, seconds, squares = np.stack([below, above], axis=1)
    means = firsts / totals
    spreads = np.sqrt(np.maximum(seconds / totals - means**2, 1e-12))
    is_supported = (totals**2 > (2 * points.shape[1] + 3) * squares) & (totals > _LEAST_MASS)
    separations = is_supported.all(axis=0) * (means[1] - means[0]) / spreads.sum(axis=0)
    if not separations.max(initial=0) > _LEAST_SEPARATION:
        return None
    row, column = np.unravel_index(separations.argmax(), separations.shape)
    return np.asarray(points[:, column] > points[order[row, column], column])


def _modes(
    points: np.ndarray, weights: np.ndarray, depth: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    if not depth or (is_beyond := _gap(points, weights)) is None:
        return [(points, weights)]
    sides = is_beyond, ~is_beyond
    return [mode for own in sides for mode in _modes(points[own], weights[own], depth - 1)]


def fitted(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, may_split: bool
) -> Mixture:
    """A mixture for each mode, as one law across two would soon lose the lesser.

    The last component is a wide law about the largest mode.
    """
    is_kept = weights > 1e-12 * weights.max()
    modes = _modes(points[is_kept], weights[is_kept] / weights.sum(), _MOST_PARTINGS)
    parts = []
    for own_points, own in sorted(modes, key=lambda mode: mode[1].sum()):
        part = _of_one_mode(rng, own_points, own / own.sum(), may_split)
        share = (1 - _EVEN_SHARE) * own.sum() + _EVEN_SHARE / len(modes)
        parts.append(part._replace(shares=share * part.shares))
    return Mixture(*map(np.concatenate, zip(*parts, strict=True)))


def _of_one_mode(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, may_split: bool
) -> Mixture:
    """By expectation-maximisation, with as many components as the draws support."""
    size, num_effective = points.shape[1], 1 / np.sum(weights**2)
    mean, covariance = _moments(points, weights)
    if may_split:
        # A chain sticks where the proposal is too thin, so the tails count for more.
        distances = np.sum(np.linalg.solve(_root(covariance), (points - mean).T) ** 2, axis=0)
        weights = weights * np.minimum(1 + distances / (2 * size), 5)
        weights /= weights.sum()
    count = num_effective / (_DRAWS_PER_NUMBER * size * (size + 3) / 2 + 40) if may_split else 1
    count = int(np.clip(count, 1, _MOST_COMPONENTS))
    centers = rng.choice(points, count, replace=False, p=weights) if count > 1 else mean[None]
    now = Mixture(
        np.ones(count) / count, centers, np.stack([_root(covariance)] * count), np.full(count, _DF)
    )
    for _ in range(_NUM_ITERATIONS if may_split else _NUM_ROBUST_ITERATIONS):
        terms, distances = now._terms(points)
        owned = weights * scipy.special.softmax(terms, axis=0) + 1e-300
        pulls, shares, rows = owned * (_DF + size) / (_DF + distances), owned.sum(axis=1), []
        for own_pulls, share in zip(pulls, shares, strict=True):
            center, scatter = _moments(points, own_pulls)
            # A few draws of the whole spread keep a small component from collapsing.
            trust = share * num_effective / (share * num_effective + 1 + size / 4)
            rows.append(
                (
                    center,
                    _root(trust * scatter * own_pulls.sum() / share + (1 - trust) * covariance),
                )
            )
        centers, factors = zip(*rows, strict=True)
        now = Mixture(shares / shares.sum(), np.array(centers), np.array(factors), now.dfs)
    return Mixture(
        np.append((1 - _OUTER_SHARES.sum()) * now.shares, _OUTER_SHARES),
        np.vstack([now.centers, mean, mean]),
        np.concatenate([now.factors, _WIDENINGS[:, None, None] * _root(covariance)]),
        np.append(now.dfs, _OUTER_DFS),
    )
