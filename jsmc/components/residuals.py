"""One-step residuals of a structural model, and tests of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.scipy.special import ndtri

from jsmc._fast import random
from jsmc._fast.linalg import matvec, sandwich
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.components.form import StructuralForm
from jsmc.distributions.tails import LOG_TAILS
from jsmc.gaussian import algebra
from jsmc.gaussian.algebra import Gaussian

_NODES = np.linspace(-7, 7, 141)


def _signal_given(
    model: StructuralForm, params: PyTree, prior: Any, y: jax.Array, u: PyTree, share: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The shift in the signal's mean and its new variance, and the quantile residual."""
    (mean, variance), nodes = prior, jnp.array(_NODES.tolist())

    def law_at(offset: jax.Array) -> Any:
        return model._observed_as(params, mean + offset, u)

    # The nodes cover the prediction, the observation's own peak, and what lies between.
    peak = jnp.nan_to_num(model._family.linked(y, model._exposure_at(u)) - mean, posinf=0)
    slope = jax.grad(lambda offset: law_at(offset).center())(peak)
    width = jnp.nan_to_num(jnp.sqrt(law_at(peak).variances()) / slope, nan=1, posinf=1)
    grids = jnp.sqrt(variance) * nodes, peak + width * nodes, peak * (nodes + 7) / 14
    offsets = jnp.sort(jnp.concatenate(grids))
    logs, law = (
        jnp.log(jnp.asarray(jnp.gradient(offsets))) - offsets**2 / (2 * variance),
        law_at(offsets),
    )
    after = jax.nn.softmax(logs + law.log_prob_terms(jnp.full_like(offsets, y)))
    shift = jnp.sum(after * offsets)

    def tails(value: jax.Array) -> jax.Array:
        found = jnp.stack(LOG_TAILS[type(law)](value, *law._parameters))
        return jnp.sum(jnp.exp(found) * jax.nn.softmax(logs), axis=1)

    lower, upper = share * tails(y) + (1 - share) * tails(y - 1) if law.is_discrete else tails(y)
    normal = ndtri(jnp.maximum(jnp.minimum(lower, upper), jnp.finfo(lower.dtype).tiny))
    return shift, jnp.sum(after * (offsets - shift) ** 2), jnp.where(lower < upper, normal, -normal)


def quantile_residuals(
    key: jax.Array, model: StructuralForm, params: PyTree, values: jax.Array, inputs: PyTree
) -> jax.Array:
    """Each value's predictive quantile as a normal, randomised at ties (Dunn and Smyth 1996).

    The predictions come from a filter that keeps the state Gaussian, and matches the signal's mean
    and variance after each observation. A particle filter would collapse under the wide start.
    """
    start = model.initial(params, None)
    unflatten, first = trees.unflattener(start.template()), algebra.moments_of(start)

    def advance(belief: Gaussian, row: Any) -> tuple[Gaussian, jax.Array]:
        y, u, share = row
        signal, view = jax.value_and_grad(lambda x: model._signal(params, unflatten(x), u))(
            belief.mean
        )
        cross = matvec(belief.covariance, view)
        variance = jnp.maximum(jnp.sum(view * cross), 1e-20)
        shift, left, residual = _signal_given(model, params, (signal, variance), y, u, share)
        gain = cross / variance
        kept = sandwich(jnp.eye(len(gain)) - jnp.outer(gain, view), belief.covariance)
        updated = Gaussian(belief.mean + gain * shift, kept + left * jnp.outer(gain, gain))
        mean, covariance = trees.select(
            jnp.isnan(y) | (model._exposure_at(u) == 0), belief, updated
        )
        move = algebra.taylor(lambda x: model.transition(params, unflatten(x), None), mean)
        return Gaussian(move.center, sandwich(move.slope, covariance) + move.noise), residual

    residuals = lax.scan(advance, first, (values, inputs, random.uniform(key, values.shape)))[1]
    is_seen = ~jnp.isnan(values) & (model._exposure_at(inputs) > 0)
    return jnp.where(
        is_seen & (jnp.cumsum(is_seen) > model._num_unknown(params)), residuals, jnp.nan
    )


def tests_of(residuals: np.ndarray, period: float) -> dict[str, tuple[float, float]]:
    """A statistic and a p-value for each of Durbin and Koopman's (2012, section 2.12) checks."""
    seen = residuals[~np.isnan(residuals)]
    if (count := len(seen)) < 10:
        return {}
    # A gap keeps its place, so that each lag stays a distance in time.
    centered, is_seen = np.nan_to_num(residuals - seen.mean()), 1.0 * ~np.isnan(residuals)
    lags = range(1, int(min(max(10, 2 * period), count / 5)) + 1)
    squares = [
        (centered[k:] @ centered[:-k]) ** 2 / max(is_seen[k:] @ is_seen[:-k], 1) for k in lags
    ]
    ljung_box = count * (count + 2) * sum(squares) / (centered @ centered) ** 2
    z = (seen - seen.mean()) / seen.std()
    jarque_bera = count * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24)
    third = round(count / 3)
    ratio = np.sum(seen[-third:] ** 2) / np.sum(seen[:third] ** 2)
    return {
        f"no autocorrelation (Ljung-Box, {len(lags)} lags)": (
            ljung_box,
            scipy.special.chdtrc(len(lags), ljung_box),
        ),
        "normality (Jarque-Bera)": (jarque_bera, scipy.special.chdtrc(2, jarque_bera)),
        "constant variance (last third over first)": (
            ratio,
            2 * scipy.special.fdtr(third, third, min(ratio, 1 / ratio)),
        ),
    }
