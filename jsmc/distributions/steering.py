"""Each law as a function of standard normals, which a plan can then steer.

A count is its quantile at a normal. That has no useful derivative, so a plan is made for a relaxed
law, in which the count is its mean plus its standard deviation times the normal.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._tracing.marks import opaque
from jsmc._util.trees import PyTree, unflattener
from jsmc.distributions.base import Distribution
from jsmc.distributions.composite import Joint, Pushforward, Substeps, is_drawn_from_noise
from jsmc.distributions.continuous import Exponential, Uniform
from jsmc.distributions.discrete import Bernoulli, Binomial, Categorical, Poisson

# (a law that is not composite, its normals) -> (its value, the score of that value)
_Leaf: TypeAlias = Callable[[Distribution, jax.Array], tuple[PyTree, Any]]
_COUNTS = (Poisson, Binomial, Bernoulli)
_INVERTED = (*_COUNTS, Categorical, Uniform, Exponential)
# A count's standard deviation has an infinite slope at zero, which this variance rounds off.
_LEAST_VARIANCE = 0.01


def _is(law: Distribution, kind: type) -> bool:
    """A subclass with a `sample` of its own may have another law."""
    return type(law).sample is kind.sample  # type: ignore[attr-defined]


def simple_laws(law: Any) -> list[Distribution]:
    """The laws that a composite one draws from, with a `Substeps`' first step for them all."""
    if _is(law, Joint):
        return [leaf for part in law._parts for leaf in simple_laws(part)]
    if _is(law, Pushforward):
        return simple_laws(law._noise)
    if _is(law, Substeps):
        return simple_laws(law._law(law._start, jnp.int32(0)))
    return [law]


def num_normals(law: Any) -> int:
    """How many normals make a draw.

    Raises:
        UnsupportedError: If some part of the law is no function of normals.
    """
    if _is(law, Joint):
        return sum(map(num_normals, law._parts))
    if _is(law, Pushforward):
        return num_normals(law._noise)
    if _is(law, Substeps):
        return len(law._indices) * num_normals(law._law(law._start, jnp.int32(0)))
    if type(law) in _INVERTED or is_drawn_from_noise(law):
        return law.noise_size
    raise law._lacks("form as a function of normals")


def _assembled(law: Any, noise: jax.Array, leaf: _Leaf) -> tuple[PyTree, Any]:
    if _is(law, Joint):
        pieces = unflattener([np.empty(num_normals(part)) for part in law._parts])(noise)
        pairs = zip(law._parts, pieces, strict=True)
        return law._gather([_assembled(part, piece, leaf) for part, piece in pairs])
    if _is(law, Pushforward):
        value, score = _assembled(law._noise, noise, leaf)
        return law._fn(value), score
    if _is(law, Substeps):
        rows = noise.reshape(len(law._indices), -1)
        return law._iterate(lambda step, index: _assembled(step, rows[index], leaf), law._start)
    return leaf(law, noise)


def _exact(law: Any, noise: jax.Array) -> tuple[PyTree, Any]:
    if not law.is_discrete:
        return law.from_noise(noise), 0.0
    if type(law) is Binomial:
        # Its quantile is that of the rarer outcome, and a plan needs successes to rise with noise.
        is_flipped = jnp.broadcast_to(opaque(law.p) > 0.5, law.template().shape)
        noise = jnp.where(is_flipped.ravel(), -noise, noise)
    value = opaque(law.from_noise(noise))
    return value, law.log_prob(value)


def _relaxed(law: Any, noise: jax.Array) -> tuple[PyTree, Any]:
    if not law.is_discrete:
        return law.from_noise(noise), 0.0
    if type(law) not in _COUNTS:
        return opaque(law.center()), 0.0
    mean = law.rate if type(law) is Poisson else law.n * law.p
    sd = jnp.sqrt(jnp.maximum(law._variance(), 0) + _LEAST_VARIANCE) - _LEAST_VARIANCE**0.5
    return mean + sd * noise.reshape(law.template().shape), 0.0


def exact_draw(law: Distribution, noise: jax.Array) -> tuple[PyTree, Any]:
    """A draw from `law` if `noise` is standard normal, and the score of its discrete parts."""
    return _assembled(law, noise[: num_normals(law)], _exact)


def relaxed_draw(law: Distribution, noise: jax.Array) -> PyTree:
    """`exact_draw`, with each count a smooth function of its normal, and each class its mode."""
    return _assembled(law, noise[: num_normals(law)], _relaxed)[0]
