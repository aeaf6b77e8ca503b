"""Series with a wholly diffuse start, and their exact answers by dense least squares in float64."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jsmc
from jsmc import distributions as dist

MODEL = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0 * p["sds"], p["start"]),
    lambda p, x, u: dist.Normal(p["move"] @ x, p["sds"]),
    lambda p, x, u: dist.Normal(u @ x, p["noise"]),
)


class Part(NamedTuple):
    move: np.ndarray
    sds: np.ndarray
    views: np.ndarray  # one row, or one for each step


def level(sd=0.05):
    return Part(np.eye(1), np.array([sd]), np.ones(1))


def trend(sds=(0.05, 0.001)):
    return Part(np.triu(np.ones((2, 2))), np.array(sds), np.eye(2)[0])


def waves(period, count, sd=0.01):
    angles = 2 * np.pi * np.arange(1, count + 1) / period
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    return Part(linalg.block_diag(*turns), np.full(2 * count, sd), np.tile([1.0, 0], count))


def seasons(period, sd=0.02):
    move, first = np.eye(period - 1, k=-1), np.eye(period - 1)[0]
    move[0] = -1
    return Part(move, sd * first, first)


def regressors(*columns):
    return Part(np.eye(len(columns)), np.zeros(len(columns)), np.column_stack(columns))


class Case(NamedTuple):
    move: np.ndarray
    sds: np.ndarray
    views: np.ndarray
    noise: float
    data: np.ndarray

    def padded(self, size, length):
        """The parameters, data and inputs, in shapes that cases share with their programs."""
        more, later = size - len(self.sds), length - len(self.data)
        params = {
            "move": np.pad(self.move, (0, more)),
            "sds": np.pad(self.sds, (0, more)),
            "start": np.pad(np.full(len(self.sds), np.inf), (0, more)),
            "noise": self.noise,
        }
        return (
            {name: jnp.asarray(value, float) for name, value in params.items()},
            np.pad(self.data, (0, later), constant_values=np.nan),
            np.pad(self.views, ((0, later), (0, more))),
        )


def case(length, *parts, gaps=(), noise=1.0, origin=20.0):
    random = np.random.default_rng(0)
    move, sds = linalg.block_diag(*(x.move for x in parts)), np.hstack([x.sds for x in parts])
    views = np.hstack([np.broadcast_to(x.views, (length, len(x.sds))) for x in parts])
    reach = np.abs(designs(move, views)[1]).max(axis=0)
    state, data = random.normal(size=len(sds)) / np.where(reach > 1e-12, reach, 1), []
    state[0] *= origin
    for view in views:
        data.append(view @ state + noise * random.normal())
        state = move @ state + sds * random.normal(size=len(sds))
    data = np.array(data, np.float32).astype(float)
    data[np.asarray(gaps, int)] = np.nan
    return Case(move, sds, views, noise, data)


def designs(move, views):
    """The slopes in the start of each state, and of each observation."""
    powers = [np.eye(len(move))]
    for _ in views[1:]:
        powers.append(move @ powers[-1])
    return np.array(powers), np.einsum("ti,tij->tj", views, powers)


class Exact(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # of each state, with the signal as one more component
    variance: np.ndarray


def exact(case, steps=()):
    """The log-likelihood, and the moments at `steps` given all the data."""
    move, sds, views, noise, data = case
    (powers, design), length, seen = designs(move, views), len(data), ~np.isnan(data)
    # The covariances of what the shocks add: of each state, then with each observation so far.
    spreads, rows = [np.zeros_like(move)], np.zeros((len(move), length))
    covariance, crosses = np.zeros((length, length)), {}
    for t in range(length):
        rows[:, t] = spreads[t] @ views[t]
        covariance[t, : t + 1] = covariance[: t + 1, t] = views[t] @ rows[:, : t + 1]
        if t in steps:
            crosses[t] = np.hstack([rows[:, :t], spreads[t] @ designs(move, views[t:])[1].T])
        rows = move @ rows
        spreads.append(move @ spreads[t] @ move.T + np.diag(sds**2))
    # A flat start hides any variance added to it, which an exact first observation needs.
    scales = np.array(
        [
            np.abs(powers).max(axis=0)[:, j] @ np.abs(views[seen]).max(axis=0)
            for j in range(len(sds))
        ]
    )
    scales = np.where(scales > 0, scales, 1)
    extra = design / scales * (noise < 1e-3)
    covariance += extra @ extra.T + noise**2 * np.eye(length)
    root = np.linalg.cholesky(covariance[seen][:, seen])

    def whitened(columns):
        return linalg.solve_triangular(root, columns[seen], lower=True)

    left, values, right = np.linalg.svd(whitened(design / scales), len(root) < len(sds))
    rank = np.sum(values > 1e-12 * values[0])
    left, factor = left[:, :rank], right[:rank].T / values[:rank] / scales[:, None]
    unknown = np.where(np.abs(right[rank:].T) > 1e-9, right[rank:].T, 0) / scales[:, None]
    effect = left.T @ whitened(data)
    rest = whitened(data) - left @ effect
    volume = np.log(values[:rank]).sum() + np.log(scales).sum() + np.log(np.diag(root)).sum()
    volume += np.log(np.abs(np.diag(np.linalg.qr(unknown, "r")))).sum()
    means, variances = [], []
    for t in steps:
        shown = np.vstack([np.eye(len(sds)), views[t]])
        slopes, added = shown @ powers[t], shown @ powers[t] / scales * (noise < 1e-3)
        gain = whitened((shown @ crosses[t] + added @ extra.T).T).T
        spread = slopes @ factor - gain @ left
        means.append(slopes @ factor @ effect + gain @ rest)
        variance = np.diag(shown @ spreads[t] @ shown.T + added @ added.T - gain @ gain.T)
        terms = np.abs(shown) @ np.abs(powers[max(t - 1, 0) : t + 1]).max(axis=0) @ np.abs(unknown)
        is_flat = (np.abs(slopes @ unknown) > 1e-7 * terms).any(axis=1)
        variances.append(np.where(is_flat, np.inf, variance + (spread**2).sum(axis=1)))
    log_likelihood = -(rest @ rest + (seen.sum() - rank) * np.log(2 * np.pi)) / 2 - volume
    return Exact(log_likelihood, np.array(means), np.array(variances))
