"""Gaussian beliefs and linear approximations of laws."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._fast import linalg
from jsmc._fast.linalg import matmul, matvec
from jsmc._tracing.linearity import depends_on_argument, is_affine
from jsmc._util import angles
from jsmc._util.trees import flatten
from jsmc.distributions.base import Distribution
from jsmc.model import inspect_law

LawOf: TypeAlias = Callable[[jax.Array], Distribution]


class Gaussian(NamedTuple):
    mean: jax.Array
    covariance: jax.Array

    def moments(self) -> "Gaussian":
        return self

    def variances_through(self, slope: jax.Array) -> jax.Array:
        """Those of ``slope @ x``."""
        return jnp.maximum(jnp.diagonal(linalg.sandwich(slope, self.covariance)), 0)


class Linearization(NamedTuple):
    """A value is ``center + slope (x - mean)``, plus noise of covariance `noise`."""

    center: jax.Array
    slope: jax.Array
    noise: jax.Array


class Scores(NamedTuple):
    """How each component of an observation fared, given those before it."""

    log_density: jax.Array
    variance: jax.Array  # of its prediction: 0 if it was known, infinite if it was diffuse
    wide_terms: jax.Array  # the size of the start's terms in that standard deviation
    innovation: jax.Array


def moments_of(law: Distribution) -> Gaussian:
    return Gaussian(flatten(law.center()).astype(float), law.covariance().astype(float))


def magnitude(values: jax.Array) -> jax.Array:
    return jnp.abs(lax.stop_gradient(values))


def derivative_only(value: jax.Array) -> jax.Array:
    return value - lax.stop_gradient(value)


def angle_mask(law_of: LawOf, vector: jax.Array) -> np.ndarray | None:
    def mask(law: Distribution) -> np.ndarray | None:
        return angles.component_mask(flags, law.template()) if (flags := law.angles()) else None

    return inspect_law(lambda x: mask(law_of(x)), vector)  # type: ignore[no-any-return]


def facing(linear: Linearization, mask: np.ndarray | None, value: jax.Array) -> Linearization:
    """`linear`, with each predicted angle within half a turn of the observed one."""
    return linear._replace(center=angles.nearest(mask, linear.center, value))


def recentered(linear: Linearization, shift: jax.Array) -> Linearization:
    """The same line, about a mean that has moved by `shift`."""
    return linear._replace(center=linear.center + matvec(linear.slope, shift))


def why_not_linear(law_of: LawOf, vector: jax.Array) -> str | None:
    """What keeps the law from being Gaussian with an affine mean and a fixed covariance."""
    if not inspect_law(lambda x: law_of(x).is_gaussian, vector):
        return "it is not Gaussian"
    if not is_affine(lambda x: flatten(law_of(x).center()), vector):
        return "its mean is not linear in the state"
    if depends_on_argument(lambda x: law_of(x).covariance(), vector):
        return "its covariance depends on the state"
    return None


def taylor(law_of: LawOf, mean: jax.Array) -> Linearization:
    slope = jax.jacfwd(lambda x: flatten(law_of(x).center()).astype(float))(mean)
    center, noise = moments_of(law_of(mean))
    return Linearization(center, slope, noise)


def decorrelate(linear: Linearization, value: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Slopes, residuals and variances of independent combinations of the observed components.

    A missing component has slope 0, residual 0 and variance 1.
    """
    missing = jnp.isnan(value)
    lower, variances = linalg.ldl(linalg.without(linear.noise, missing))
    mixing = linalg.unit_lower_inverse(lower)
    slopes = matmul(mixing, jnp.where(missing[:, None], 0, linear.slope))
    return slopes, matvec(mixing, jnp.where(missing, 0, value - linear.center)), variances
