"""The problems of the stored fits: one for each way in which the second release could search."""

import jax.numpy as jnp
import numpy as np
import optax

import jsmc
from jsmc import constraints
from jsmc import distributions as dist

_rng = np.random.default_rng(0)
SERIES = np.cumsum(_rng.normal(size=40)) + 1.5 * _rng.normal(size=40)
DESIGN = _rng.normal(size=(60, 9))
BLIND = {"proposal": jsmc.proposals.Bootstrap()}


def _walk(observation):
    return jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0), lambda p, x, u: dist.Normal(x, p["step"]), observation
    )


_LINEAR = _walk(lambda p, x, u: dist.Normal(x, p["noise"]))
_ROUNDED = _walk(lambda p, x, u: dist.Normal(x, jnp.round(1000 * p["noise"]) / 1000))
_REGRESSION = jsmc.StateSpaceModel(
    *[lambda p, *rest: dist.Normal(rest[-1] @ p, 1.0)] * 2, lambda p, x, u: dist.Normal(x, 2.0)
)
_START, _POSITIVE = {"step": 1.5, "noise": 1.0}, {"constraints": constraints.positive}
_PANEL = jsmc.Panel([SERIES[:25], SERIES[:12]])

# The arguments after the key, and the options.
PROBLEMS = {
    "kalman": ((_LINEAR, _START, SERIES), _POSITIVE),
    "laplace": ((_LINEAR, _START, SERIES), _POSITIVE | {"likelihood": jsmc.likelihoods.Laplace()}),
    "newton": ((_LINEAR, _START, SERIES), _POSITIVE | BLIND),
    "chosen filter": ((_LINEAR, _START, SERIES), _POSITIVE | {"num_particles": 500}),
    "no curvature": ((_LINEAR, _START, SERIES), _POSITIVE | BLIND | {"standard_errors": False}),
    "lookahead": (
        (_LINEAR, _START, SERIES),
        _POSITIVE | {"optimizer": optax.lookahead(optax.adam(0.1), 2, 0.5)},
    ),
    "scoring": (
        (_REGRESSION, np.zeros(9), DESIGN.sum(axis=1) + 2.2 * _rng.normal(size=60)),
        BLIND | {"inputs": DESIGN},
    ),
    "by values": ((_ROUNDED, _START, SERIES), _POSITIVE | {"num_particles": 500}),
    "panel": ((_LINEAR, _START, _PANEL), _POSITIVE | BLIND),
}
BOX = _LINEAR, dict.fromkeys(_START, 0.5), dict.fromkeys(_START, 3.0), SERIES
