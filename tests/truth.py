"""Exact answers in NumPy, which share no code with jsmc."""

import numpy as np
from scipy import linalg, stats


def joint_gaussian(start_mean, start_cov, steps, observations):
    """The log-likelihood, and the means and covariances of all states given `observations`.

    `steps` holds (A, b, Q, H, R) for each time. No recursion: one big Gaussian is conditioned.
    """
    size = len(start_mean)
    means, loadings = [np.asarray(start_mean, float)], [np.eye(size, size * len(steps))]
    for t, (A, b, *_) in enumerate(steps[1:], start=1):
        means.append(A @ means[-1] + b)
        loadings.append(A @ loadings[-1] + np.eye(size, size * len(steps), size * t))
    mean, loading = np.concatenate(means), np.concatenate(loadings)
    cov = loading @ linalg.block_diag(start_cov, *(s[2] for s in steps[1:])) @ loading.T
    seen = ~np.isnan(np.ravel(observations))
    view = linalg.block_diag(*(s[3] for s in steps))[seen]
    marginal = view @ cov @ view.T + linalg.block_diag(*(s[4] for s in steps))[np.ix_(seen, seen)]
    residual = np.ravel(observations)[seen] - view @ mean
    gain = np.linalg.solve(marginal, view @ cov).T
    posterior = (cov - gain @ view @ cov).reshape(len(steps), size, len(steps), size)
    log_likelihood = stats.multivariate_normal(cov=marginal).logpdf(residual)
    return log_likelihood, (mean + gain @ residual).reshape(-1, size), posterior.swapaxes(1, 2)


def forward_backward(initial, transitions, likelihoods):
    """The log-likelihood and the filtered and smoothed laws of a finite chain."""
    filtered, log_likelihood, belief = [], 0.0, initial
    for t, likelihood in enumerate(likelihoods):
        belief = (belief @ transitions(t) if t else belief) * likelihood
        log_likelihood += np.log(belief.sum())
        belief = belief / belief.sum()
        filtered.append(belief)
    smoothed = [filtered[-1]]
    for t in range(len(filtered) - 1, 0, -1):
        ratio = smoothed[0] / np.maximum(filtered[t - 1] @ transitions(t), 1e-300)
        smoothed.insert(0, filtered[t - 1] * (transitions(t) @ ratio))
    return log_likelihood, np.array(filtered), np.array(smoothed)


VOLATILITY_GRID = np.linspace(-7, 5, 300)


def volatility(params, returns):
    mu, rho, sigma = (float(params[name]) for name in ("mu", "rho", "sigma"))
    grid, width = VOLATILITY_GRID, VOLATILITY_GRID[1] - VOLATILITY_GRID[0]
    kernel = stats.norm.pdf(grid, mu + rho * (grid[:, None] - mu), sigma) * width
    initial = stats.norm.pdf(grid, mu, sigma / np.sqrt(1 - rho**2)) * width
    likelihoods = stats.norm.pdf(np.asarray(returns, float)[:, None], 0, np.exp(grid / 2))
    return forward_backward(initial, lambda t: kernel, likelihoods)


def local_level(observations, start_mean, start_variance, level_variance, noise_variance):
    """The log-likelihood by the scalar Kalman recursion; the variances may be arrays."""
    mean, variance, total = start_mean, start_variance, 0.0
    for y in np.asarray(observations, float):
        spread = variance + noise_variance
        total = total - 0.5 * (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread)
        mean = mean + variance / spread * (y - mean)
        variance = variance * noise_variance / spread + level_variance
    return total


def gradient(function, point, step=1e-5):
    point = np.asarray(point, float)
    shifts = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in shifts]) / (2 * step)


def hessian(function, point, step=1e-3):
    return gradient(lambda x: gradient(function, x, step), point, step)
