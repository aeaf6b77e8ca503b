"""What jsmc asks of a distribution."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._fast import random
from jsmc._tracing.marks import at_edge
from jsmc._util.angles import Angles
from jsmc._util.checks import UnsuitableError
from jsmc._util.trees import PyTree, as_float, flatten


class UnsupportedError(UnsuitableError):
    """A distribution lacks something that an algorithm needs."""


def atoms_where(is_atom: Any, value: Any, otherwise: Any = -jnp.inf) -> jax.Array:
    """`Distribution.atoms` for each component. One that is missing counts for nothing."""
    return jnp.where(jnp.isnan(value), 0, jnp.where(is_atom, 1.0, otherwise))


class Distribution:
    """The law of one particle's state, or of one observation.

    Only `sample` and `log_prob` are public. The other methods serve jsmc's algorithms.
    """

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def has_density(self) -> bool:
        return type(self).log_prob is not Distribution.log_prob

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def can_follow(self) -> bool:
        return self.has_density

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def has_gaussian_noise(self) -> bool:
        """Whether `from_noise` only transforms Gaussian draws, so that it can be linearised."""
        return self.is_gaussian

    @property
    def has_heavy_tails(self) -> bool:
        """Whether a far value may pass for an outlier, unless that is known not to be so."""
        return True

    @property
    def num_values(self) -> int | None:
        """K, if a draw is known to be a scalar among 0, ..., K - 1."""
        return None

    def angles(self) -> Angles:
        """Which leaves of a draw are known to be angles."""
        return ()

    def _lacks(self, what: str) -> UnsupportedError:
        return UnsupportedError(f"{self.name} has no {what}")

    def sample(self, key: jax.Array) -> PyTree:
        """One draw. Invalid parameters give NaN."""
        raise self._lacks("sample(key) method")

    def log_prob(self, value: PyTree) -> jax.Array:
        """The log-density, summed over components. Invalid parameters give NaN."""
        raise self._lacks("density (no log_prob method)")

    def log_prob_of_draw(self, value: PyTree) -> jax.Array:
        """`log_prob` of a value that `sample` drew.

        A draw that is too near a bound for its type is clipped, and stands for all such values.
        It counts with their total probability, and not with the density where it lies.
        """
        return self.log_prob(value)

    def log_prob_inside(self, value: PyTree) -> jax.Array:
        """`log_prob` of a value that is known not to cross an edge of the support."""
        return self.log_prob(value)

    def marginal_log_prob(self, value: PyTree) -> jax.Array:
        """The log-density of the components that are not NaN; NaN if that is unknown."""
        return lax.cond(
            jnp.isnan(flatten(lax.stop_gradient(value))).all(),
            lambda: jnp.zeros((), float),
            lambda: self.log_prob(value).astype(float),
        )

    def log_prob_terms(self, value: PyTree) -> PyTree:
        """Each component's own log-density, with zero where it is NaN."""
        raise self._lacks("components that are known to be independent")

    def atoms(self, value: PyTree) -> PyTree:
        """How many of the observed components `log_prob` gives a mass, and not a density.

        Any mass outweighs any density, even a mass of zero, so that all the states of a filter
        agree on which is meant. It is -inf where a law of masses alone can have none. A law with
        `log_prob_terms` has an entry for each component.
        """
        if not self.is_discrete:
            return jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf)), value)
        count = jnp.sum(~jnp.isnan(flatten(value)))
        return jnp.where(self.marginal_log_prob(value) > -jnp.inf, count, -jnp.inf)

    def variances(self) -> PyTree:
        """Each component's, if they are independent."""
        raise self._lacks("components that are known to be independent")

    def template(self) -> PyTree:
        """The shapes and types of a draw."""
        return jax.eval_shape(self.sample, jax.random.key(0))

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        """`sample`, and the log-probability of the part of it that has no derivative."""
        return self.sample(key), 0.0

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        """Let a drawn `value` move with the parameters, for the sake of derivatives.

        With `fraction` 1 it moves as if its noise were held fixed; with 0 or None it stays put,
        unless the support itself moves. Returns it and the log-density of the moving value,
        Jacobian included. Only the derivatives of the two are meaningful.
        """
        return value, self.log_prob_of_draw(value)

    def bounds(self) -> tuple[PyTree, PyTree]:
        """Each component's lowest and highest value, as far as they are known."""
        highest = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.inf), self.template())
        return jax.tree.map(jnp.negative, highest), highest

    def covers(self, other: "Distribution") -> bool:
        """Whether `other` is known to draw only inside this law's support."""
        return False

    def center(self) -> PyTree:
        """The mean, or a typical value where the mean is not known."""
        raise self._lacks("mean")

    def unmasked(self) -> "Distribution":
        """The law without any mask of another library's, for uses that need only be approximate."""
        return self

    def covariance(self) -> jax.Array:
        """The covariance of the flattened value."""
        raise self._lacks("covariance")

    @property
    def noise_size(self) -> int:
        raise self._lacks("inverse CDF")

    def from_noise(self, noise: jax.Array) -> PyTree:
        """The draw made from `noise_size` standard normals."""
        raise self._lacks("inverse CDF")


class Elementwise(Distribution):
    """Independent components, one for each entry of the broadcast parameters."""

    # Valid parameters, then a value, that stand in at missing components.
    _stand_ins: ClassVar[tuple[float, ...]]
    _support: tuple[Any, Any] = (-jnp.inf, jnp.inf)
    # The positive parameters, by position, that leave no density as they underflow or overflow.
    _vanishing: ClassVar[tuple[int, ...]] = ()
    # Whether the density need not fall to zero at a fixed end of the support.
    _may_jump_at_edge: ClassVar[bool] = False

    def __init__(self, *parameters: Any) -> None:
        self._parameters = tuple(map(as_float, parameters))
        shapes = [parameter.shape for parameter in self._parameters]
        try:
            self._shape = jnp.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"The arguments of {self.name} have shapes {shapes}, which do not broadcast. "
                "Give each one value, or one per component."
            ) from None
        self._dtype = jnp.result_type(*self._parameters)

    @property
    def has_heavy_tails(self) -> bool:
        return False

    def _valid(self, *parameters: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _variance(self) -> jax.Array:
        raise NotImplementedError

    def _checked(self, values: Any, *parameters: jax.Array) -> jax.Array:
        valid = self._valid(*lax.stop_gradient(parameters or self._parameters))
        return jnp.where(valid, values, jnp.nan)

    def _checked_log_density(self, value: jax.Array, *parameters: jax.Array) -> jax.Array:
        safe, vanishes = list(parameters), []
        for position in self._vanishing:
            frozen = lax.stop_gradient(parameters[position])
            vanishes.append((frozen == 0) | (frozen == jnp.inf))
            safe[position] = jnp.where(vanishes[-1], 1, parameters[position])
        terms = self._log_density(value, *safe)
        if vanishes:
            terms = jnp.where(functools.reduce(jnp.logical_or, vanishes), -jnp.inf, terms)
        return self._checked(terms, *safe)

    def _spread(self, values: Any) -> jax.Array:
        return jnp.broadcast_to(self._checked(values), self._shape)

    def template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self._shape, self._dtype)

    def log_prob(self, value: Any) -> jax.Array:
        log_prob = self.log_prob_inside(value)
        return at_edge(log_prob, as_float(value)) if self._may_jump_at_edge else log_prob

    def log_prob_inside(self, value: Any) -> jax.Array:
        return self._checked_log_density(as_float(value), *self._parameters).sum()

    def marginal_log_prob(self, value: Any) -> jax.Array:
        return self.log_prob_terms(value).sum()

    def log_prob_terms(self, value: Any) -> jax.Array:
        # Masking the arguments, not just the result, keeps NaN out of the derivatives.
        missing = jnp.isnan(lax.stop_gradient(value))
        *parameters, value = (
            jnp.where(missing, stand_in, argument)
            for stand_in, argument in zip(self._stand_ins, (*self._parameters, value), strict=True)
        )
        return jnp.where(missing, 0, self._checked_log_density(as_float(value), *parameters))

    def _is_atom(self, value: jax.Array) -> jax.Array:
        """Whether a discrete law of this kind may give `value`, whatever its chance."""
        return (value >= 0) & (value == jnp.round(value))

    def atoms(self, value: Any) -> jax.Array:
        return (
            atoms_where(self._is_atom(value), value) if self.is_discrete else super().atoms(value)
        )

    def bounds(self) -> tuple[PyTree, PyTree]:
        return self._spread(self._support[0]), self._spread(self._support[1])

    def covers(self, other: Distribution) -> bool:
        ends = *self._support, *getattr(other, "_support", (None, None))
        return all(type(end) is float for end in ends) and ends[0] <= ends[2] <= ends[3] <= ends[1]

    def variances(self) -> jax.Array:
        return self._spread(self._variance())

    def covariance(self) -> jax.Array:
        return jnp.diag(self.variances().ravel())


class Invertible(Elementwise):
    """An elementwise law that is drawn by inverting its CDF."""

    def _quantile(self, noise: jax.Array) -> jax.Array:
        """The quantile at the standard normal's CDF of `noise`."""
        raise NotImplementedError

    def sample(self, key: jax.Array) -> jax.Array:
        return self._checked(self._quantile(random.normal(key, self._shape, self._dtype)))

    @property
    def noise_size(self) -> int:
        return self.template().size

    def from_noise(self, noise: jax.Array) -> jax.Array:
        return self._checked(self._quantile(noise.reshape(self._shape).astype(self._dtype)))
