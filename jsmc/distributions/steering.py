"""Each law as a function of standard normals, which a plan can then steer.

A count is its quantile at a normal. That has no useful derivative, so a plan is made for a relaxed
law, in which the count is its mean plus its standard deviation times the normal. A law whose
quantile is costly gets a map that is nearly right, and a weight that makes it exact.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._fast import linalg
from jsmc._tracing.derivatives import derivative_of
from jsmc._tracing.marks import opaque, smooth
from jsmc._util.trees import PyTree, invalid_where, unflattener, zeros
from jsmc.distributions import circular, densities
from jsmc.distributions.base import Distribution
from jsmc.distributions.bounded import Censored, Truncated
from jsmc.distributions.composite import Joint, Program, Pushforward, Substeps, is_drawn_from_noise
from jsmc.distributions.continuous import Beta, Exponential, Gamma, Normal, StudentT, Uniform
from jsmc.distributions.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    EulerMultinomial,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from jsmc.distributions.mixture import Mixture
from jsmc.distributions.multivariate import MultivariateNormal
from jsmc.distributions.priors import Dirichlet, InverseGamma

# (a law that is not composite, its normals) -> (its value, the log of its weight)
_Leaf: TypeAlias = Callable[[Distribution, jax.Array], tuple[PyTree, Any]]
_COUNTS = (Poisson, Binomial, Bernoulli)
_INVERTED = (*_COUNTS, Categorical, Uniform, Exponential, Truncated)
# A count's standard deviation has an infinite slope at zero, which this variance rounds off.
_LEAST_VARIANCE = 0.01


@smooth
def _near_student_t(z: jax.Array, df: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of Wallace's (1959) map. Its tails are the heavier, so weights are bounded."""
    df = densities.finite_size(df)
    stretch = (1 + 2 / (8 * df + 1)) ** 2
    exponent = stretch * z**2 / df
    is_small = exponent < 0.01
    safe = jnp.where(is_small, 1, exponent)
    log_growth = jnp.where(
        is_small, exponent / 2 + exponent**2 / 24, safe + jnp.log(-jnp.expm1(-safe) / safe)
    )
    value = z * jnp.sqrt(stretch) * jnp.exp(log_growth / 2)
    log_slope = (jnp.log(stretch) - log_growth) / 2 + exponent
    log_normal = -(z**2 + densities.LOG_TWO_PI) / 2
    return value, densities.student_t_term(value, df) + log_slope - log_normal


@smooth
def _near_log_gamma(z: jax.Array, shape: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Wilson and Hilferty's cube for a shape one larger, times a power of a uniform."""
    level = shape + 2 / 3
    root = 1 + z[0] / jnp.sqrt(9 * level)
    safe = jnp.maximum(root, 1e-6)
    value = level * safe**3
    log_slope = jnp.log(level) / 2 + 2 * jnp.log(safe)
    log_normal = -(z[0] ** 2 + densities.LOG_TWO_PI) / 2
    log_weight = densities.gamma_term(value, shape + 1, jnp.ones_like(value)) + log_slope
    return jnp.log(value) + jax.scipy.special.log_ndtr(z[1]) / shape, log_weight - log_normal


def _student_t(law: StudentT, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, log_weights = _near_student_t(z[0], law.df)
    return law.loc + law.scale * value, log_weights


def _gamma(law: Gamma, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    log_value, log_weights = _near_log_gamma(z, law.shape)
    return jnp.maximum(jnp.exp(log_value) / law.rate, jnp.finfo(z.dtype).tiny), log_weights


def _beta(law: Beta, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    first, second = _near_log_gamma(z[:2], law.alpha), _near_log_gamma(z[2:], law.beta)
    limits = jnp.finfo(z.dtype)
    value = jnp.clip(jax.nn.sigmoid(first[0] - second[0]), limits.tiny, 1 - limits.epsneg)
    return value, first[1] + second[1]


def _by_log_gamma(law: InverseGamma | Dirichlet, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    shape = law.shape if isinstance(law, InverseGamma) else law.concentration
    logs, log_weights = _near_log_gamma(z, shape)
    return law.from_log_gamma(logs), log_weights


def _von_mises(law: circular.VonMises, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    scale = jnp.sqrt(circular.matching_variance(law.concentration))
    offset = scale * z[0]
    log_weights = circular.von_mises_term(offset, law.concentration)
    log_weights -= circular.wrapped_normal_term(offset, scale)
    return circular.wrapped(law.loc + offset), log_weights


# For each kind of law, the normals that a component takes, and what it makes of them.
_WEIGHTED: dict[type, tuple[int, Callable[..., tuple[jax.Array, jax.Array]]]] = {
    StudentT: (1, _student_t),
    Gamma: (2, _gamma),
    Beta: (4, _beta),
    InverseGamma: (2, _by_log_gamma),
    Dirichlet: (2, _by_log_gamma),
    circular.VonMises: (1, _von_mises),
}


def _by_binomials(law: Multinomial, draw: Callable[[Any], jax.Array]) -> jax.Array:
    counts, left = [], law.n
    for index in range(law.p.shape[-1]):
        total = law.p[..., index:].sum(axis=-1) + law._leftover
        counts.append(draw(Binomial(left, law.p[..., index] / jnp.where(total == 0, 1, total))))
        left = left - counts[-1]
    return jnp.stack(counts, axis=-1)


def _by_gamma(law: NegativeBinomial, draw: Callable[[Any], jax.Array]) -> jax.Array:
    size = law._spread(densities.finite_size(law.size))
    return draw(Poisson(law.mean * draw(Gamma(size, size))))


def _spelled_out(law: Any) -> Any:
    """`law`, as draws of simpler ones if it is a mixture or a split."""
    if type(law) is Mixture:
        return law.as_program()
    if type(law) is Censored:
        return Pushforward(law.spread_law(), law.clipped)
    if type(law) in (Multinomial, EulerMultinomial):
        return Program(functools.partial(_by_binomials, law))
    return Program(functools.partial(_by_gamma, law)) if type(law) is NegativeBinomial else law


def _is(law: Distribution, kind: type) -> bool:
    """A subclass with a `sample` of its own may have another law."""
    return type(law).sample is kind.sample  # type: ignore[attr-defined]


def _total(law: Any, count: Callable[[Distribution], int]) -> int:
    """The sum of `count` over every draw that `law` makes."""
    law = _spelled_out(law)
    if _is(law, Joint):
        return sum(_total(part, count) for part in law._parts)
    if _is(law, Pushforward):
        return _total(law._noise, count)
    if _is(law, Substeps):
        return len(law._indices) * _total(law._law(law._start, jnp.int32(0)), count)
    if _is(law, Program):
        return sum(law._ask(lambda part: _total(part, count)))
    return count(law)


def has_discrete_draws(law: Distribution) -> bool:
    return _total(law, lambda part: part.is_discrete) > 0


def num_normals(law: Distribution) -> int:
    """How many normals make a draw.

    Raises:
        UnsupportedError: If some part of the law is no function of normals.
    """

    def count(part: Distribution) -> int:
        if type(part) in _WEIGHTED:
            return int(_WEIGHTED[type(part)][0] * part.template().size)
        if type(part) in _INVERTED or is_drawn_from_noise(part):
            return part.noise_size
        raise part._lacks("form as a function of normals")

    return _total(law, count)


def _assembled(law: Any, noise: jax.Array, leaf: _Leaf) -> tuple[PyTree, Any]:
    law = _spelled_out(law)
    if _is(law, Joint):
        pieces = unflattener([np.empty(num_normals(part)) for part in law._parts])(noise)
        pairs = zip(law._parts, pieces, strict=True)
        return law._gather([_assembled(part, piece, leaf) for part, piece in pairs])
    if _is(law, Pushforward):
        value, log_weight = _assembled(law._noise, noise, leaf)
        return law._fn(value), log_weight
    if _is(law, Substeps):
        rows = noise.reshape(len(law._indices), -1)
        return law._iterate(lambda step, index: _assembled(step, rows[index], leaf), law._start)
    if _is(law, Program):
        return law._run_on(noise, num_normals, functools.partial(_assembled, leaf=leaf))
    return leaf(law, noise)


def _exact(law: Any, noise: jax.Array, is_scored: bool) -> tuple[PyTree, Any]:
    if type(law) in _WEIGHTED:
        (count, draw), like = _WEIGHTED[type(law)], law.template()
        value, log_weights = draw(law, noise.reshape(count, *like.shape).astype(like.dtype))
        return law._checked(value), log_weights.sum()
    if not law.is_discrete:
        return law.from_noise(noise), 0.0
    if type(law) is Binomial:
        # Its quantile is that of the rarer outcome, and a plan needs successes to rise with noise.
        is_flipped = jnp.broadcast_to(opaque(law.p) > 0.5, law.template().shape)
        noise = jnp.where(is_flipped.ravel(), -noise, noise)
    value = opaque(law.from_noise(noise))
    return value, derivative_of(law.log_prob(value)) if is_scored else 0.0


def _relaxed(law: Any, noise: jax.Array) -> tuple[PyTree, Any]:
    if not law.is_discrete:
        return _exact(law, noise, False)
    if type(law) not in _COUNTS:
        return opaque(law.center()), 0.0
    mean = law.rate if type(law) is Poisson else law.n * law.p
    sd = jnp.sqrt(jnp.maximum(law._variance(), 0) + _LEAST_VARIANCE) - _LEAST_VARIANCE**0.5
    return mean + sd * noise.reshape(law.template().shape), 0.0


def _is_flat(law: Any) -> Any:
    """Which components have an infinite variance. The test itself holds no infinite constant."""
    if type(law) not in (Normal, MultivariateNormal):
        return False
    widths = opaque(law.scale if type(law) is Normal else jnp.diagonal(law.cov))
    return jnp.broadcast_to(~jnp.isfinite(widths) & (widths > 0), law.template().shape)


def flat_total(law: Distribution, noise: jax.Array) -> jax.Array:
    """The sum of the normals that stand for components with an infinite variance."""

    def leaf(part: Distribution, own: jax.Array) -> tuple[PyTree, jax.Array]:
        return zeros(part.template()), jnp.where(jnp.ravel(_is_flat(part)), own, 0).sum()

    return jnp.asarray(_assembled(law, noise[: num_normals(law)], leaf)[1], float)


def _narrowed(law: Any) -> Any:
    if type(law) is MultivariateNormal:
        return MultivariateNormal(law.mean, linalg.without(law.cov, _is_flat(law)))
    return Normal(law.loc, jnp.where(_is_flat(law), 1, law.scale)) if type(law) is Normal else law


def _draw(law: Distribution, noise: jax.Array, flat: Any, leaf: _Leaf) -> tuple[PyTree, Any]:
    noise = noise[: num_normals(law)]
    if flat is None:
        return _assembled(law, noise, leaf)
    value, log_weight = _assembled(law, noise, lambda part, own: leaf(_narrowed(part), own))
    # Another variance may have overflowed, as a stationary one does at a unit root.
    has_others = opaque(flat_total(law, jnp.ones_like(noise))) != flat.sum()
    return jax.tree.map(functools.partial(invalid_where, has_others), value), log_weight


def exact_draw(
    law: Distribution, noise: jax.Array, is_scored: bool = False, flat: np.ndarray | None = None
) -> tuple[PyTree, Any]:
    """A value and a log-weight, which make a draw from `law` if `noise` is standard normal.

    If `is_scored`, the log-weight's derivative includes the score of the discrete parts. `flat`
    marks the entries of `noise` that have a flat density instead. Each is the distance from its
    mean of a component with an infinite variance.
    """
    return _draw(law, noise, flat, functools.partial(_exact, is_scored=is_scored))


def relaxed_draw(
    law: Distribution, noise: jax.Array, flat: np.ndarray | None = None
) -> tuple[PyTree, Any]:
    """`exact_draw`, with each count a smooth function of its normal, and each class its mode."""
    return _draw(law, noise, flat, _relaxed)
