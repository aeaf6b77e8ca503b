"""Mixtures of laws."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._tracing.marks import exact, opaque, smooth
from jsmc._util import angles, trees
from jsmc._util.trees import PyTree, as_float, flatten
from jsmc.distributions.base import Distribution, UnsupportedError
from jsmc.distributions.composite import Deterministic, Program
from jsmc.distributions.discrete import Categorical
from jsmc.distributions.foreign import as_distribution


@exact
def _point_mass_terms(value: jax.Array, snapped: jax.Array, atom: jax.Array) -> jax.Array:
    # The first equality shows the search for jumps where the value came from.
    return jnp.where((value == atom) | (snapped == atom) | jnp.isnan(value), 0, -jnp.inf).astype(
        float
    )


@smooth
def _log_weighted_sum(weights: list[jax.Array], logs: list[jax.Array]) -> jax.Array:
    """Its derivatives hold at a weight of zero too."""
    pairs = list(zip(weights, logs, strict=True))
    peak = functools.reduce(jnp.maximum, [jnp.where(w > 0, x, -jnp.inf) for w, x in pairs])
    peak = lax.stop_gradient(jnp.where(jnp.isfinite(peak), peak, 0))
    total = sum(w * jnp.exp(jnp.minimum(x - peak, 60)) for w, x in pairs)
    return jnp.where(total == 0, -jnp.inf, peak + jnp.log(jnp.where(total == 0, 1, total)))


@smooth
def _log_of_weight(weight: jax.Array) -> jax.Array:
    return jnp.where(weight == 0, -jnp.inf, jnp.log(jnp.where(weight == 0, 1, weight)))


class Mixture(Distribution):
    """A draw from one of `laws`, chosen with the probabilities `weights`.

    It serves for outliers, clutter and excess zeros. Where a discrete law or a `Deterministic`
    stands beside a continuous one, its values have their probability, with no density added, even
    if that probability is zero. The same holds for the bounds of a `Censored` law.

    Args:
        laws: A list of laws whose values have the same shape.
        weights: One for each law. They must sum to one, or the density and the draws are NaN.
        per_component: For a value of several components, whether each chooses its own law, as the
            counts at several sites would, or all share one choice, as the coordinates of a false
            detection do. It must be given where either could be meant. If it is true, each weight
            may have a value for each component.

    Examples:
        >>> from jsmc.distributions import Deterministic, Mixture, Poisson
        >>> counts = Mixture([Deterministic(0.0), Poisson(5.0)], [0.3, 0.7])
        >>> print(f"{jnp.exp(counts.log_prob(0.0)):.4f}")
        0.3047
    """

    def __init__(
        self, laws: Sequence[Any], weights: Sequence[Any], *, per_component: bool | None = None
    ) -> None:
        if not isinstance(laws, list | tuple) or not laws:
            raise TypeError("The laws of Mixture must be a list of distributions.")
        laws = [as_distribution(law, "Each law of Mixture") for law in laws]
        if not hasattr(weights, "__len__") or getattr(weights, "ndim", 1) == 0:
            raise TypeError("The weights of Mixture must be a list, such as [p, 1 - p].")
        if len(weights) != len(laws):
            raise ValueError(f"Mixture has {len(laws)} laws but {len(weights)} weights.")
        self._template = _common_template(laws)
        self._laws = [self._spread(law) for law in laws]
        self._weights = [as_float(weight) for weight in weights]
        if per_component is None and trees.size(self._template) > 1 and self._can_split():
            raise ValueError(
                f"This Mixture's value has {trees.size(self._template)} components. Give "
                "per_component=True if each chooses its own law, or False if all share one choice."
            )
        self._is_split = bool(per_component)
        if self._is_split and not self._can_split():
            raise ValueError(
                "per_component=True needs laws of one array with independent components. "
                "Otherwise, put a Mixture in each entry of a Joint."
            )
        self._choices = self._template.shape if self._is_split else ()
        if any(weight.shape not in ((), self._choices) for weight in self._weights):
            raise ValueError(
                f"The weights of Mixture have the shapes {[w.shape for w in self._weights]}. Give "
                "one number for each law or, with per_component=True, one for each component."
            )

    def _spread(self, law: Distribution) -> Distribution:
        if type(law) is not Deterministic:
            return law
        spread = jax.tree.map(
            lambda x, like: jnp.broadcast_to(x, like.shape), law.value, self._template
        )
        return Deterministic(spread)

    def _can_split(self) -> bool:
        if not isinstance(self._template, jax.ShapeDtypeStruct):
            return False
        try:
            jax.eval_shape(lambda x: [_terms(law, x) for law in self._laws], self._template)
        except UnsupportedError:
            return False
        return True

    @property
    def is_discrete(self) -> bool:
        return any(law.is_discrete or type(law) is Deterministic for law in self._laws)

    @property
    def has_density(self) -> bool:
        # A point mass may move with the parameters, which no density would show.
        return all(law.has_density for law in self._laws)

    def angles(self) -> angles.Angles:
        return angles.either(*(law.angles() for law in self._laws))

    def template(self) -> PyTree:
        return self._template

    def _is_valid(self) -> jax.Array:
        weights = jnp.stack(jnp.broadcast_arrays(*lax.stop_gradient(self._weights)))
        return (weights >= 0).all(axis=0) & (jnp.abs(weights.sum(axis=0) - 1) < 1e-4)

    def as_program(self) -> Program:
        """The draw of a choice and of every law's value."""

        def chosen(draw: Callable[[Any], PyTree]) -> PyTree:
            logits = [jnp.broadcast_to(_log_of_weight(w), self._choices) for w in self._weights]
            choice = draw(Categorical(jnp.stack(logits, axis=-1)))
            values = [trees.cast_like(draw(law), self._template) for law in self._laws]
            value = jax.tree.map(lambda *leaves: lax.select_n(choice, *leaves), *values)
            return jax.tree.map(lambda leaf: trees.invalid_where(~self._is_valid(), leaf), value)

        return Program(chosen)

    def sample(self, key: jax.Array) -> PyTree:
        return self.as_program().sample(key)

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        return self.as_program().sample_scored(key)

    def _atoms_of_each(self, value: PyTree) -> list[jax.Array]:
        found = [law.atoms(lax.stop_gradient(value)) for law in self._laws]
        return opaque(found if self._is_split else [flatten(each).sum() for each in found])  # type: ignore[no-any-return]

    def atoms(self, value: PyTree) -> PyTree:
        return functools.reduce(jnp.maximum, self._atoms_of_each(value))

    def _mixed(self, logs: list[jax.Array], value: PyTree) -> jax.Array:
        """Only the laws with the most atoms at `value` count."""
        if self.is_discrete:
            counts = self._atoms_of_each(value)
            most = functools.reduce(jnp.maximum, counts)
            logs = [jnp.where(n < most, -jnp.inf, x) for n, x in zip(counts, logs, strict=True)]
        return jnp.where(self._is_valid(), _log_weighted_sum(self._weights, logs), jnp.nan)

    def log_prob(self, value: PyTree) -> jax.Array:
        value = jax.tree.map(as_float, value)
        is_missing = jnp.isnan(lax.stop_gradient(flatten(value))).any()
        return jnp.where(is_missing, jnp.nan, self.marginal_log_prob(value))

    def marginal_log_prob(self, value: PyTree) -> jax.Array:
        if self._is_split:
            return jnp.sum(self.log_prob_terms(value))
        logs = [
            flatten(_terms(law, value)).sum()
            if type(law) is Deterministic
            else law.marginal_log_prob(value)
            for law in self._laws
        ]
        is_missing = jnp.isnan(lax.stop_gradient(flatten(value))).all()
        return jnp.where(is_missing, 0, self._mixed(logs, value))

    def _require_split(self) -> None:
        if not self._is_split and (trees.size(self._template) > 1 or not self._can_split()):
            raise self._lacks("independent components, unless per_component=True")

    def log_prob_terms(self, value: PyTree) -> PyTree:
        self._require_split()
        terms = self._mixed([_terms(law, value) for law in self._laws], value)
        return jnp.where(jnp.isnan(lax.stop_gradient(value)), 0, terms)

    def bounds(self) -> tuple[PyTree, PyTree]:
        lows, highs = zip(*(law.bounds() for law in self._laws), strict=True)
        return (
            jax.tree.map(lambda *ends: functools.reduce(jnp.minimum, ends), *lows),
            jax.tree.map(lambda *ends: functools.reduce(jnp.maximum, ends), *highs),
        )

    def _averaged(self, values: Sequence[jax.Array]) -> jax.Array:
        pairs = zip(self._weights, values, strict=True)
        return jnp.asarray(sum(weight.ravel() * value for weight, value in pairs))

    def _centers(self) -> tuple[jax.Array, list[jax.Array]]:
        """The flattened mean, and each law's distance from it."""
        mask = angles.component_mask(self.angles(), self._template)
        centers = [flatten(law.center()) for law in self._laws]
        centers = [angles.nearest(mask, center, centers[0]) for center in centers]
        mean = self._averaged(centers)
        return angles.wrapped_where(mask, mean), [center - mean for center in centers]

    def center(self) -> PyTree:
        return trees.unflattener(self._template)(self._centers()[0])

    def variances(self) -> PyTree:
        self._require_split()
        own = [0 if type(x) is Deterministic else flatten(x.variances()) for x in self._laws]
        pairs = zip(own, self._centers()[1], strict=True)
        total = self._averaged([variance + offset**2 for variance, offset in pairs])
        return total.reshape(self._template.shape)

    def covariance(self) -> jax.Array:
        if self._is_split:
            return jnp.diag(self.variances().ravel())
        pairs = zip(self._laws, self._centers()[1], strict=True)
        return self._averaged([law.covariance() + jnp.outer(gap, gap) for law, gap in pairs])


def _terms(law: Distribution, value: PyTree) -> PyTree:
    if type(law) is Deterministic:
        return jax.tree.map(
            _point_mass_terms, lax.stop_gradient(value), law.snapped(value), law.value
        )
    return law.log_prob_terms(value)


def _common_template(laws: list[Distribution]) -> PyTree:
    """A point mass may be a scalar that stands for every component."""
    templates = [law.template() for law in laws]
    shapes = [jax.tree.map(lambda leaf: list(leaf.shape), each) for each in templates]
    pairs = list(zip(laws, shapes, strict=True))
    decisive = [s for law, s in pairs if type(law) is not Deterministic or s != []] or shapes
    if any(shape != decisive[0] for shape in decisive) or (
        len(set(map(jax.tree.structure, templates))) > 1
    ):
        raise ValueError(
            f"The laws of Mixture have values of the shapes {shapes}. Give them all one shape."
        )

    def common(*leaves: Any) -> jax.ShapeDtypeStruct:
        shape = jnp.broadcast_shapes(*(leaf.shape for leaf in leaves))
        return jax.ShapeDtypeStruct(shape, jnp.result_type(*(leaf.dtype for leaf in leaves)))

    return jax.tree.map(common, *templates)
