"""The adapter for distributions written elsewhere."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._tracing.marks import jumping, opaque, smooth
from jsmc._util.angles import Angles
from jsmc._util.trees import PyTree, cast_like
from jsmc.distributions import foreign_moments, libraries
from jsmc.distributions.base import Distribution, atoms_where
from jsmc.distributions.foreign_densities import log_terms


class Foreign(Distribution):
    """Any object with `sample(key)` or `log_prob(value)`, such as NumPyro's or Distrax's."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Foreign) and self._law is other._law

    def __hash__(self) -> int:
        return id(self._law)

    @property
    def name(self) -> str:
        return type(self._law).__name__

    @property
    def has_density(self) -> bool:
        # Under a mask or censoring, log_prob is not the density of what sample draws.
        is_partial = libraries.contains(self._law, libraries.MASKED, *libraries.CENSORED)
        return hasattr(self._law, "log_prob") and not is_partial

    @property
    def is_discrete(self) -> bool:
        return libraries.has_atoms(self._law)

    @property
    def has_heavy_tails(self) -> bool:
        return libraries.has_heavy_tails(self._law)

    def angles(self) -> Angles:
        law = libraries.unwrapped(self._law, *libraries.WRAPPERS)
        return (True,) if libraries.is_a(law, "numpyro.VonMises", "distrax.VonMises") else ()

    def sample(self, key: jax.Array) -> PyTree:
        if not hasattr(self._law, "sample"):
            return super().sample(key)
        with self._needing("sample(key) method"):
            if libraries.acts_as(self._law, *libraries.TRUNCATED):
                return smooth(lambda key: libraries.draw(self._law, key))(key)
            return libraries.draw(self._law, key)

    def template(self) -> PyTree:
        if (drawn := libraries.template(self._law)) is None:
            raise self._lacks("sample(key) method")
        if libraries.is_a(self._law, libraries.INTERVAL_CENSORED):
            return jax.ShapeDtypeStruct((*drawn.shape, 2), drawn.dtype)
        return drawn

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        law = libraries.unwrapped(self._law, libraries.MASKED, *libraries.INDEPENDENT)
        if not hasattr(law, "log_prob") or not libraries.needs_score(law):
            return self.sample(key), 0.0
        if libraries.acts_as(law, *libraries.TRANSFORMED):
            value, score = Foreign(libraries.base(law)).sample_scored(key)
            return libraries.forward(law)(value), score
        value = opaque(self.sample(key))
        if not Foreign(law).has_density:
            return jumping(value, jax.tree.leaves(law)), 0.0
        return value, Foreign(law).log_prob(value)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        if libraries.is_point_mass(self._law):
            return cast_like(self.sample(jax.random.key(0)), value), jnp.zeros(())
        return super().follow(value, fraction)

    @contextlib.contextmanager
    def _needing(self, what: str) -> Iterator[None]:
        try:
            yield
        except NotImplementedError:
            raise self._lacks(what) from None

    def _terms(self, value: PyTree) -> jax.Array:
        if not hasattr(self._law, "log_prob"):
            return super().log_prob(value)
        with self._needing("density (no log_prob method)"):
            return log_terms(libraries.unwrapped(self._law, *libraries.INDEPENDENT), value)

    def log_prob(self, value: PyTree) -> jax.Array:
        return self._terms(value).sum()

    def marginal_log_prob(self, value: PyTree) -> jax.Array:
        if hasattr(self._law, "marginal_log_prob"):
            return jnp.sum(self._law.marginal_log_prob(value))
        if not self._is_elementwise(value):
            return super().marginal_log_prob(value)
        missing = jnp.isnan(jax.lax.stop_gradient(value))
        filled = jnp.where(missing, opaque(self._possible_value()), value)
        return jnp.where(missing, 0, self._terms(filled)).sum()

    def atoms(self, value: PyTree) -> PyTree:
        law = libraries.unwrapped(self._law, *libraries.WRAPPERS)
        if libraries.acts_as(law, *libraries.ZERO_GATED):
            return atoms_where(value == 0, value, Foreign(libraries.base(law)).atoms(value))
        if libraries.acts_as(law, "numpyro.MixtureGeneral", "distrax.MixtureOfTwo"):
            return jnp.stack([Foreign(x).atoms(value) for x in libraries.components(law)]).max(0)
        if self.is_discrete and self._is_elementwise(value):
            return atoms_where(self._terms(value) > -jnp.inf, value)
        return super().atoms(value)

    def _possible_value(self) -> Any:
        law = libraries.unwrapped(self._law, *libraries.WRAPPERS)
        if libraries.acts_as(law, *libraries.BINOMIALS):
            return 0
        return 1.0 if libraries.template(law) is None else self.sample(jax.random.key(0))

    def _is_elementwise(self, value: PyTree) -> bool:
        return hasattr(value, "shape") and jax.eval_shape(self._terms, value).shape == value.shape

    def center(self) -> PyTree:
        with self._needing("mean"):
            return foreign_moments.mean(self._law)

    def unmasked(self) -> Distribution:
        if not libraries.contains(self._law, libraries.MASKED):
            return self
        return Foreign(libraries.unwrapped(self._law, libraries.MASKED, *libraries.INDEPENDENT))

    def covariance(self) -> jax.Array:
        if libraries.contains(self._law, libraries.MASKED):
            raise self._lacks("covariance under a mask (mark missing data with NaN instead)")
        with self._needing("covariance that jsmc can rely on"):
            return foreign_moments.covariance(self._law)


def as_distribution(law: Any, source: str) -> Distribution:
    """`law` with the full interface. `source` names where it came from, for the error."""
    if isinstance(law, Distribution):
        return law
    if callable(getattr(law, "sample", None)) or callable(getattr(law, "log_prob", None)):
        return Foreign(law)
    found = "an array" if isinstance(law, jax.Array) else f"a {type(law).__name__}"
    raise TypeError(
        f"{source} must be a distribution, but is {found}. Give one from jsmc.distributions "
        "(Deterministic for a fixed value, Joint for several), or any object with sample(key) "
        "and log_prob(value)."
    )
