"""The adapter for distributions written elsewhere."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._tracing.dependence import opaque
from jsmc._util.trees import PyTree, flatten, is_float
from jsmc.distributions import libraries
from jsmc.distributions.base import Distribution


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
        return hasattr(self._law, "log_prob")

    @property
    def is_discrete(self) -> bool:
        return libraries.has_atoms(self._law)

    def _comes_from(self, *packages: str) -> bool:
        return any(base.__module__.split(".")[0] in packages for base in type(self._law).__mro__)

    def sample(self, key: jax.Array) -> PyTree:
        if not hasattr(self._law, "sample"):
            return super().sample(key)
        if self._comes_from("distrax", "tensorflow_probability"):
            return self._law.sample(seed=key)
        return jax.tree.map(jnp.asarray, self._law.sample(key))

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        value = self.sample(key)
        if not self.has_density or not libraries.needs_score(self._law):
            return value, 0.0
        value = opaque(value)
        return value, self.log_prob(value)

    def _terms(self, value: PyTree) -> jax.Array:
        if not self.has_density:
            return super().log_prob(value)
        given = value
        if hasattr(self._law, "sample"):
            # Data arrive as floats, so that they can be missing; discrete laws want integers.
            value = jax.tree.map(
                lambda leaf, like: leaf if is_float(like) else jnp.asarray(leaf).astype(like.dtype),
                value,
                self.template(),
            )
        terms = jnp.asarray(self._law.log_prob(value))
        if self._comes_from("numpyro"):
            # Unless asked to, NumPyro does not check the support.
            terms = jnp.where(self._law.support(given), terms, -jnp.inf)
        change = flatten(lax.stop_gradient(given)) - flatten(lax.stop_gradient(value))
        rounded = jnp.abs(jnp.where(jnp.isinf(flatten(given)), 0, change)).sum()
        return jnp.where(rounded > 0, -jnp.inf, terms + 0 * rounded)

    def log_prob(self, value: PyTree) -> jax.Array:
        return self._terms(value).sum()

    def marginal_log_prob(self, value: PyTree) -> jax.Array:
        if hasattr(self._law, "marginal_log_prob"):
            return jnp.sum(self._law.marginal_log_prob(value))
        if not self._is_elementwise(value):
            return super().marginal_log_prob(value)
        missing = jnp.isnan(value)
        in_support = self.sample(jax.random.key(0)) if hasattr(self._law, "sample") else 1.0
        filled = jnp.where(missing, opaque(in_support), value)
        return jnp.where(missing, 0, self._terms(filled)).sum()

    def _is_elementwise(self, value: PyTree) -> bool:
        return hasattr(value, "shape") and jax.eval_shape(self._terms, value).shape == value.shape

    def _moment(self, name: str) -> Any:
        moment = getattr(self._law, name, None)
        if moment is None:
            raise self._lacks(name)
        return moment() if callable(moment) else moment

    def center(self) -> PyTree:
        return self._moment("mean")

    def covariance(self) -> jax.Array:
        if hasattr(self._law, "covariance_matrix"):
            return self._moment("covariance_matrix")
        if getattr(self._law, "event_shape", ()) and hasattr(self._law, "covariance"):
            return self._moment("covariance")
        return jnp.diag(flatten(self._moment("variance")))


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
