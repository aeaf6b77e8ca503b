"""The Kalman filter in square-root form.

A state is ``mean + wide @ a + factor @ z + e``, where the *sources* a and z are independent.

- `wide` holds the widest part of the initial law, and a is standard normal. Observations remove its
  columns one by one, so none of its rounding errors stay.
- `factor` holds all other variance, and z is standard normal.
- e has the covariance `remainder`, whose value is always zero. It carries the derivatives that a
  factor cannot, as a square root has none at a variance of zero. Every step is an identity for any
  remainder, so derivatives of all orders are exact although no factorisation is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jsmc._fast import linalg
from jsmc._fast.linalg import matmul, sandwich
from jsmc.distributions.densities import LOG_TWO_PI
from jsmc.gaussian.algebra import Gaussian, Linearization, Scores, derivative_only, magnitude

# Above this initial variance, the remainder would lose its derivative to cancellation.
_LARGE_VARIANCE = 1e3
# The share of the longest column of the initial law's factor from which another is wide too.
_WIDE_SHARE = 0.01


class Belief(NamedTuple):
    mean: jax.Array
    wide: jax.Array
    factor: jax.Array
    remainder: jax.Array

    def scales(self) -> jax.Array:
        """The standard deviations that an update subtracts from."""
        return _lengths(self.factor)

    def moments(self) -> Gaussian:
        factor = jnp.hstack([self.wide, self.factor])
        covariance = matmul(factor, factor.T) + self.remainder
        return Gaussian(self.mean, (covariance + covariance.T) / 2)


class Prediction(NamedTuple):
    """What the smoother needs of a transition."""

    slope: jax.Array
    rotation: jax.Array  # gives the old z from the new z and the sources of `spill`
    spill: jax.Array


class Update(NamedTuple):
    """What the smoother needs of one observed component."""

    view: jax.Array  # its slope in the state and the observation's noise
    innovation: jax.Array
    precision: jax.Array
    gain: jax.Array
    source_gain: jax.Array  # the gain of a and z
    loading: jax.Array  # its slope in the sources that stay where they are
    cross: jax.Array  # its covariance with e
    mirror: jax.Array  # reflects a, so that it sees only one component
    revealed: jax.Array  # marks that component, which moves
    spare: jax.Array  # marks the component of z that it becomes
    moved_loading: jax.Array  # its slope in that component
    unexplained: jax.Array  # the share of that component's variance that it leaves


def _lengths(matrix: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(lax.stop_gradient(matrix) ** 2, axis=-1))


def _is_residue(length: jax.Array, terms: jax.Array) -> jax.Array:
    """Whether a length in the wide part is only the rounding error of a sum of `terms`."""
    return length <= 32 * float(jnp.finfo(length.dtype).eps) * terms


def _without_residue(wide: jax.Array, terms: jax.Array) -> jax.Array:
    """`terms` is the size of what was summed for each entry, so that no units matter."""
    is_noise = jnp.abs(wide) <= 8 * jnp.finfo(wide.dtype).eps * terms
    is_noise |= _is_residue(_lengths(wide), _lengths(terms))[:, None]
    return jnp.where(is_noise, derivative_only(wide), wide)


def _zero_rows(matrix: jax.Array, chosen: jax.Array) -> jax.Array:
    return jnp.where(chosen[:, None], derivative_only(matrix), matrix)


def gather(wide: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A square factor, a spill of value zero, and the rotation that turns `wide` into the two."""
    rotation = linalg.gathering_rotation(wide)
    turned = matmul(wide, rotation)
    return turned[:, : len(wide)], derivative_only(turned[:, len(wide) :]), rotation


def _split(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    return linalg.pivoted_root(covariance), derivative_only(covariance + covariance.T) / 2


def start(law: Gaussian, width: int) -> Belief:
    """The initial belief, with the columns that `width` observed components will add."""
    covariance = law.covariance
    is_large = lax.stop_gradient(jnp.diagonal(covariance)) > _LARGE_VARIANCE
    scales = jnp.sqrt(jnp.where(is_large, jnp.diagonal(covariance), 1))
    growth = 1 + derivative_only(scales) / lax.stop_gradient(scales)
    factor, remainder = _split(covariance / growth[:, None] / growth)
    factor, lengths = growth[:, None] * factor, _lengths(factor.T)
    is_wide = lengths > _WIDE_SHARE * lengths.max()
    return Belief(
        law.mean,
        jnp.where(is_wide, factor, 0),
        jnp.pad(jnp.where(is_wide, 0, factor), ((0, 0), (0, 2 * width))),
        jnp.where(jnp.diag(is_large), 0, growth[:, None] * remainder * growth),
    )


def predict(belief: Belief, linear: Linearization) -> tuple[Belief, Prediction]:
    noise, remainder = _split(linear.noise)
    factor, spill, rotation = gather(jnp.hstack([matmul(linear.slope, belief.factor), noise]))
    remainder += sandwich(linear.slope, belief.remainder) + matmul(spill, spill.T)
    terms = matmul(magnitude(linear.slope), magnitude(belief.wide))
    wide = _without_residue(matmul(linear.slope, belief.wide), terms)
    return (
        Belief(linear.center, wide, factor, (remainder + remainder.T) / 2),
        Prediction(linear.slope, rotation[: belief.factor.shape[1]], spill),
    )


class _Component(NamedTuple):
    """The observation that ``view @ state == residual``."""

    view: jax.Array
    residual: jax.Array
    floor: jax.Array  # with no larger a standard deviation than this, it is known already
    slack: jax.Array  # and is then impossible if it is further than this from its prediction
    spare: jax.Array  # marks an empty column of the factor


def _absorb(belief: Belief, component: _Component) -> tuple[Belief, tuple[Scores, Update]]:
    """Condition on one component, in Joseph's form."""
    view, residual, floor, slack, spare = component
    innovation = residual - jnp.sum(view * belief.mean)
    reach, loading = matmul(view, belief.wide), matmul(view, belief.factor)
    cross = matmul(belief.remainder, view)
    narrow_cross = matmul(belief.factor, loading) + cross
    narrow_variance = jnp.sum(loading**2) + jnp.sum(view * cross)

    reach_terms = matmul(magnitude(view), magnitude(belief.wide))
    terms = jnp.sum(magnitude(view) * _lengths(belief.wide))
    misses = _is_residue(_lengths(reach), terms)
    reach = jnp.where(misses, derivative_only(reach), reach)
    reveals = _lengths(reach) > _lengths(loading)
    is_known = misses & (_lengths(loading) <= floor)
    variance = jnp.where(is_known, 1, jnp.sum(reach**2) + narrow_variance)
    precision = jnp.where(is_known, 0, linalg.quotient(jnp.ones_like(variance), variance))
    wide_gain = jnp.where(is_known, 0, linalg.quotient(reach, variance))
    regression = matmul(belief.wide, wide_gain)
    gain = regression + narrow_cross * precision

    # Turn the wide part so that only one column is seen. What is left of that joins the factor.
    revealed = reveals & (np.arange(len(reach)) == jnp.argmax(magnitude(reach)))
    mirror = linalg.mirror(jnp.where(reveals, reach, 0), revealed)
    wide = belief.wide - jnp.outer(matmul(belief.wide, mirror), mirror)
    column = jnp.where(revealed, wide, 0).sum(axis=1)
    moved_loading, unexplained = jnp.sum(view * column), narrow_variance * precision
    left = column * unexplained - narrow_cross * (moved_loading * precision)
    reach = jnp.where(reveals, 0, reach)
    remainder = belief.remainder - jnp.outer(gain, cross)
    wide_terms = magnitude(belief.wide) + jnp.outer(magnitude(regression), reach_terms)
    updated = Belief(
        belief.mean + gain * innovation,
        _without_residue(
            jnp.where(revealed, 0, wide) - jnp.outer(gain, reach),
            jnp.where(revealed, 0, wide_terms),
        ),
        jnp.where(spare, left[:, None], belief.factor - jnp.outer(gain, loading)),
        remainder - jnp.outer(matmul(remainder, view), gain),
    )

    misfit = innovation**2 * precision + LOG_TWO_PI
    agrees = magnitude(innovation) <= slack
    scores = Scores(
        jnp.where(is_known, jnp.where(agrees, 0, -jnp.inf), -(misfit + jnp.log(variance)) / 2),
        jnp.where(is_known, 0, variance),
        jnp.where(misses, 0, terms),
        innovation,
    )
    update = Update(
        view=view,
        innovation=innovation,
        precision=precision,
        gain=gain,
        source_gain=jnp.concatenate([wide_gain, loading * precision]),
        loading=jnp.concatenate([reach, loading]),
        cross=cross,
        mirror=mirror,
        revealed=revealed,
        spare=spare,
        moved_loading=moved_loading,
        unexplained=unexplained,
    )
    return updated, (scores, update)


def condition(
    belief: Belief, linear: Linearization, value: jax.Array
) -> tuple[Belief, Scores, Update]:
    """The belief given `value`, and the record of each component.

    The observation's noise joins the state, and the components are then seen exactly, one at a
    time. No matrix is inverted, so the noise may be singular.
    """
    dimension, width = len(belief.mean), len(value)
    noise, remainder = _split(linear.noise)
    views = jnp.hstack([linear.slope, jnp.eye(width)])
    joint = Belief(
        jnp.zeros(dimension + width),
        jnp.pad(belief.wide, ((0, width), (0, 0))),
        jnp.pad(block_diag(belief.factor, noise), ((0, 0), (0, width))),
        block_diag(belief.remainder, remainder),
    )
    # Only singular noise can leave anything known exactly.
    epsilon = float(jnp.finfo(value.dtype).eps)
    residue = jnp.where((noise[:, -1] == 0).all(), 8 * epsilon, 0) * joint.scales()
    floors = matmul(magnitude(views), residue)
    magnitudes = matmul(jnp.abs(linear.slope), jnp.abs(belief.mean)) + jnp.abs(value).sum()
    slacks = 6 * floors + 32 * epsilon * lax.stop_gradient(magnitudes)
    spares = jnp.eye(width, dimension + 2 * width, dimension + width, dtype=bool)
    components = _Component(views, value - linear.center, floors, slacks, spares)
    records: tuple[Scores, Update]
    joint, records = lax.scan(_absorb, joint, components, unroll=width == 1)
    updated = Belief(
        belief.mean + joint.mean[:dimension],
        joint.wide[:dimension],
        _zero_rows(joint.factor, joint.scales() <= residue)[:dimension],
        joint.remainder[:dimension, :dimension],
    )
    return updated, *records
