"""Models and assertions that several test files share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmc
from jsmc import distributions as dist
from tests import truth

KEY = jax.random.key(0)
# With no method named, a fit would choose a better one than the noisy search that a test is of.
BLIND = {"proposal": jsmc.proposals.Bootstrap()}


def approx(expected, **tolerances):
    return pytest.approx(float(expected), **tolerances)


def over_keys(function, count):
    keys = jax.random.split(KEY, count)
    return jax.tree.map(np.asarray, jax.jit(lambda keys: jax.lax.map(function, keys))(keys))


def assert_mean(samples, expected, within, bias=0.0):
    """The mean is within 4.5 standard errors, plus `bias`; and that allowance is below `within`."""
    samples = np.asarray(samples, float)
    allowed = 4.5 * samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) + bias
    assert np.all(allowed <= within), f"too noisy to tell: {allowed}"
    error = np.abs(samples.mean(axis=0) - expected)
    assert np.all(error <= allowed + 1e-5), f"off by {error}, allowed {allowed}"


def assert_unbiased(log_likelihoods, exact, within=0.1):
    assert_mean(np.exp(np.asarray(log_likelihoods, float) - exact), 1.0, within)


# A linear-Gaussian model in which nothing is symmetric or constant, with gaps of both kinds.
DRIFT = np.array([[0.8, 0.4], [-0.3, 0.5]])
NOISE = np.array([[0.5, 0.2], [0.2, 0.3]])
VIEW = np.array([[1.0, 0.5], [0.0, -0.8]])
ERROR = np.array([[0.9, -0.3], [-0.3, 0.7]])
START = np.array([0.5, -1.0])
THETA = np.array([0.9, 1.1, 0.7])
INPUTS = np.array([0.3, 1.0, -0.5, 0.8, 0.1, -1.0, 0.6, 1.2])
NAN = np.nan
DATA = np.array(
    [
        [0.4, 1.2],
        [1.1, NAN],
        [NAN, NAN],
        [1.5, 0.9],
        [NAN, -0.2],
        [-0.6, 0.3],
        [0.2, 0.8],
        [1.9, 0.1],
    ]
)


def _step(theta, u):
    # Copies, as JAX remembers an array's conversion across changes of precision.
    drift, view, noise, error = (matrix.copy() for matrix in (DRIFT, VIEW, NOISE, ERROR))
    drift, view = theta[0] * drift * (1 + 0.3 * u), view * (1 - 0.2 * u)
    return (
        drift,
        theta[2] * u * np.array([1.0, -0.5]),
        theta[1] ** 2 * noise,
        view,
        theta[2] * error,
    )


def skewed_transition(p, x, u):
    drift, offset, noise, *_ = _step(p, u)
    return dist.MultivariateNormal(drift @ x + offset, noise)


SKEWED = jsmc.StateSpaceModel(
    lambda p, u: dist.MultivariateNormal(p[2] * START.copy(), p[1] * np.eye(2)),
    skewed_transition,
    lambda p, x, u: dist.MultivariateNormal(_step(p, u)[3] @ x, _step(p, u)[4]),
)


def skewed_truth(theta=THETA, data=DATA, inputs=INPUTS):
    steps = [_step(theta, u) for u in inputs[: len(data)]]
    return truth.joint_gaussian(theta[2] * START, theta[1] * np.eye(2), steps, data)


def variances(covariances):
    return np.einsum("ttii->ti", covariances)


@functools.cache
def skewed_filtered():
    pieces = [skewed_truth(data=DATA[: t + 1]) for t in range(len(DATA))]
    return np.array([p[1][-1] for p in pieces]), np.array([variances(p[2])[-1] for p in pieces])


def skewed_score():
    return truth.gradient(lambda theta: skewed_truth(theta)[0], THETA)


def skewed_filter(key, **options):
    return jsmc.particle_filter(key, SKEWED, THETA, DATA, inputs=INPUTS, **options)


def skewed_gradient(key, **options):
    def log_likelihood(theta):
        return jsmc.log_likelihood(key, SKEWED, theta, DATA, inputs=INPUTS, **options)

    return jax.grad(log_likelihood)(jnp.asarray(THETA))


WALK = jsmc.StateSpaceModel(
    lambda p, u: dist.Normal(0.0, 1.0),
    lambda p, x, u: dist.Normal(x, p["step"]),
    lambda p, x, u: dist.Normal(x, p["noise"]),
)
WALK_PARAMS = {"step": 1.0, "noise": 2.0}
WALK_DATA = np.array([1.0, 0.0, 2.0, 3.0, 1.0, 4.0])
VOLATILITY = {"mu": -0.91934, "rho": 0.97413, "sigma": 0.17148}


def volatility_returns(count):
    rng, level, returns = np.random.default_rng(1), -1.0, []
    for _ in range(count):
        level = -0.92 + 0.974 * (level + 0.92) + 0.17 * rng.normal()
        returns.append(np.exp(level / 2) * rng.normal())
    return np.array(returns)


def latent(observation):
    """A stationary autoregression, seen through `observation`."""
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2)),
        lambda p, x, u: dist.Normal(p["rho"] * x, p["sigma"]),
        observation,
    )


STATIONARY = {"rho": jsmc.constraints.interval(-1, 1), "sigma": jsmc.constraints.positive}
COUNTING = latent(lambda p, x, u: dist.Poisson(jnp.exp(p["mu"] + x)))
COUNTING_START = {"mu": 0.0, "rho": 0.3, "sigma": 0.5}


OUTLYING = latent(lambda p, x, u: dist.StudentT(3.0, x, p["tau"]))
# The noise is so small here that each outlier gives its state two modes.
OUTLYING_PARAMS = {"rho": 0.83, "sigma": 0.73, "tau": 0.29}


def outlying_series():
    """Data for `OUTLYING`, and their log-likelihood as a function of its parameters in order."""
    rng = np.random.default_rng(5)
    states = [rng.normal()]
    for _ in range(79):
        states.append(0.8 * states[-1] + 0.6 * rng.normal())
    data = np.array(states) + 0.5 * rng.standard_t(3, 80)
    grid, width = np.linspace(-9, 9, 400, retstep=True)

    def exact(p):
        rho, sigma, tau = p
        start = width * stats.norm.pdf(grid, 0, sigma / np.sqrt(1 - rho**2))
        kernel = width * stats.norm.pdf(grid, rho * grid[:, None], sigma)
        seen = stats.t.pdf(data[:, None], 3, grid, tau)
        return truth.forward_backward(start, lambda t: kernel, seen)[0]

    return data, exact


def variant(model, **changes):
    functions = {name: getattr(model, name) for name in ("initial", "transition", "observation")}
    return jsmc.StateSpaceModel(**functions | changes)


class Compilations:
    """Lists the programs that JAX compiles inside a `with` block."""

    @property
    def count(self):
        return len(self.names)

    def __enter__(self):
        self.names = []
        jax.monitoring.register_event_duration_secs_listener(self._hear)
        return self

    def _hear(self, event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            self.names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._hear)
