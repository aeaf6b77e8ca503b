"""The proposal of an independence sampler: Student t laws, fitted to weighted draws."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

_DF = 12.0
# A far and a wide law keep the weights bounded: their shares, scales and degrees of freedom.
_OUTER_SHARES, _WIDENINGS, _OUTER_DFS = np.array([[0.02, 0.12], [6.0, 1.5], [1.0, 2.0]])
_MOST_COMPONENTS, _NUM_ITERATIONS = 6, 15
# A component needs this many effective draws for each of its numbers.
_DRAWS_PER_NUMBER = 8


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
        constants = special.gammaln((self.dfs + size) / 2) - special.gammaln(self.dfs / 2)
        constants += np.log(self.shares) - log_volumes - size / 2 * np.log(np.pi * self.dfs)
        return constants[:, None] - (dfs + size) / 2 * np.log1p(distances / dfs), distances

    def log_prob(self, points: np.ndarray, log_priors: np.ndarray) -> np.ndarray:
        if not len(self.shares):
            return log_priors
        return np.asarray(np.logaddexp.reduce(self._terms(points)[0], axis=0))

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
        linalg.cholesky(covariance + np.diag(1e-9 * np.diagonal(covariance) + 1e-30), lower=True)
    )


def fitted(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, may_split: bool
) -> Mixture:
    """By expectation-maximisation, with as many components as the draws support."""
    points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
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
    for _ in range(_NUM_ITERATIONS * may_split):
        terms, distances = now._terms(points)
        owned = weights * special.softmax(terms, axis=0) + 1e-300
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
