"""Time series models as matrices, with their exact answers from statsmodels and from NumPy."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from jsmc import models


def system(start, drift, noise, view, error):
    return {
        "initial_mean": np.zeros(len(drift)),
        "initial_cov": np.array(start, float),
        "transition_matrix": np.array(drift, float),
        "transition_cov": np.array(noise, float),
        "observation_matrix": np.atleast_2d(view).astype(float),
        "observation_cov": np.atleast_2d(error).astype(float),
    }


def structural(period, start, variances, error):
    """A local linear trend and a dummy season."""
    season = np.eye(period - 1, k=-1)
    season[0] = -1
    size = period + 1
    return system(
        np.diag(np.full(size, start)),
        linalg.block_diag([[1, 1], [0, 1]], season),
        np.diag([*variances, *np.zeros(size - 3)]),
        np.eye(size)[0] + np.eye(size)[2],
        error,
    )


def arima(ar, ma, size, start=None):
    """Harvey's form, from its stationary law; with a `start` variance it is summed once."""
    order = size - (start is not None)
    drift, kick = np.eye(order, k=1), np.zeros(order)
    drift[: len(ar), 0], kick[: len(ma) + 1] = ar, [1, *ma]
    noise, view = np.outer(kick, kick), np.eye(order)[0]
    stationary = linalg.solve_discrete_lyapunov(drift, noise).round(14)
    if start is None:
        return system(stationary, drift, noise, view, 0)
    drift = linalg.block_diag(1, drift)
    drift[0, 1] = 1
    summed = linalg.block_diag(start, stationary), drift, linalg.block_diag(0, noise)
    return system(*summed, [1, *view], 0)


def series(params, length, gaps=(), seed=0):
    """A draw from a start of unit variance, rounded to float32."""
    random = np.random.default_rng(seed)

    def draw(covariance):
        return random.multivariate_normal(np.zeros(len(covariance)), covariance)

    state, rows = random.normal(size=len(params["initial_mean"])), []
    for _ in range(length):
        rows.append(params["observation_matrix"] @ state + draw(params["observation_cov"]))
        state = params["transition_matrix"] @ state + draw(params["transition_cov"])
    rows = np.array(rows, np.float32).astype(float)
    rows[list(gaps)] = np.nan
    return rows


def peer(params, data):
    """statsmodels' smoother. An infinite variance gets its exact diffuse start."""
    size, start = len(params["initial_mean"]), params["initial_cov"]
    smoother = KalmanSmoother(
        data.shape[1],
        size,
        design=params["observation_matrix"],
        obs_cov=params["observation_cov"],
        transition=params["transition_matrix"],
        selection=np.eye(size),
        state_cov=params["transition_cov"],
        tolerance=0,
    )
    smoother.bind(data.copy())
    law, flat = Initialization(size), int(np.isinf(start).sum())
    if flat:
        law.set((0, flat), "diffuse")
    if flat < size:
        law.set((flat, size), "known", stationary_cov=start[flat:, flat:])
    smoother.initialize(law)
    return smoother.smooth()


def regression(params, data):
    """The log-likelihood and the smoothed moments, by generalised least squares on the start.

    Independent starts enter by their precisions, so they may be infinite. Other
    variances may be slightly negative, which lets central differences straddle zero.
    """
    start, drift = params["initial_cov"], params["transition_matrix"]
    size, length = len(start), len(data)
    is_wide = (np.diag(start) > 0) & (np.count_nonzero(start, axis=0) == 1)
    powers = [np.linalg.matrix_power(drift, t) for t in range(length)]
    loading = np.block([[powers[t - s] * (s <= t) for s in range(length)] for t in range(length)])
    narrow = np.where(is_wide[:, None] | is_wide, 0, start)
    prior = loading @ linalg.block_diag(narrow, *[params["transition_cov"]] * (length - 1))
    prior, basis = prior @ loading.T, loading[:, :size][:, is_wide]
    seen = ~np.isnan(data.ravel())
    view = np.kron(np.eye(length), params["observation_matrix"])[seen]
    error = np.kron(np.eye(length), params["observation_cov"])[seen][:, seen]
    mean = loading[:, :size] @ params["initial_mean"]
    precision, design = np.linalg.inv(view @ prior @ view.T + error), view @ basis
    residual, wide = data.ravel()[seen] - view @ mean, np.diag(start)[is_wide]
    information = design.T @ precision @ design + np.diag(1 / wide)
    effect = np.linalg.solve(information, design.T @ precision @ residual)
    gain, residual = prior @ view.T @ precision, residual - design @ effect
    left = basis - gain @ design
    covariance = prior - gain @ view @ prior + left @ np.linalg.solve(information, left.T)
    deviance = residual @ precision @ residual + effect @ (effect / wide)
    deviance += np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    deviance += np.log(wide[wide < np.inf]).sum()
    deviance += (seen.sum() - np.isinf(wide).sum()) * np.log(2 * np.pi)
    return (
        -deviance / 2,
        (mean + basis @ effect + gain @ residual).reshape(length, size),
        np.einsum("titj->tij", covariance.reshape(length, size, length, size)),
    )


def run(method, params, data):
    return method(models.linear_gaussian, {k: jnp.asarray(v) for k, v in params.items()}, data)
