"""How NumPyro's and Distrax's laws are put together, read without importing either."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._util.trees import PyTree, is_float

_LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")
INDEPENDENT = ("numpyro.Independent", "distrax.Independent")
EXPANDED, MASKED = "numpyro.ExpandedDistribution", "numpyro.MaskedDistribution"
# These leave the draws of the law that they wrap as they are.
WRAPPERS = (*INDEPENDENT, EXPANDED, MASKED)
TRANSFORMED = ("numpyro.TransformedDistribution", "distrax.Transformed")
SAME_FAMILY = ("numpyro.MixtureSameFamily", "distrax.MixtureSameFamily")
MIXTURES = (*SAME_FAMILY, "numpyro.MixtureGeneral", "distrax.MixtureOfTwo")
POINT_MASSES = ("numpyro.Delta", "distrax.Deterministic")
ZERO_GATED = ("numpyro.ZeroInflatedProbs", "numpyro.HurdleProbs")
INTERVAL_CENSORED = "numpyro.IntervalCensoredDistribution"
CENSORED = (
    "numpyro.LeftCensoredDistribution",
    "numpyro.RightCensoredDistribution",
    INTERVAL_CENSORED,
)
TRUNCATED = tuple(f"numpyro.{side}TruncatedDistribution" for side in ("Left", "Right", "TwoSided"))
# They have a density for trials that are floats, as jsmc's counts are, but cannot draw from them.
BINOMIALS = ("numpyro.BinomialProbs", "numpyro.BinomialLogits", "numpyro.BetaBinomial")
_HEAVY_TAILED = tuple(
    f"{library}.{name}"
    for library in ("numpyro", "tensorflow_probability")
    for name in ("StudentT", "MultivariateStudentT", "Cauchy")
)
JOINT = "distrax.Joint"
# Distrax has no word for these, and they may draw floats.
_DISCRETE = (
    "distrax.Bernoulli",
    "distrax.Categorical",
    "distrax.Multinomial",
    "distrax.Quantized",
    "tensorflow_probability.DiscreteDistributionMixin",
)


def _package(cls: type) -> str:
    return cls.__module__.partition(".")[0]


def comes_from(law: Any, *packages: str) -> bool:
    return any(_package(cls) in packages for cls in type(law).__mro__)


def is_a(law: Any, *names: str) -> bool:
    """`isinstance`, for classes named like ``"numpyro.Normal"``."""
    return any(f"{_package(cls)}.{cls.__name__}" in names for cls in type(law).__mro__)


def is_stock(law: Any, *attributes: str) -> bool:
    """Whether the law has these attributes from its library, rather than from a subclass."""
    own = [cls for cls in type(law).__mro__ if _package(cls) not in _LIBRARIES]
    is_overridden = any(name in vars(cls) for cls in own for name in attributes)
    return comes_from(law, *_LIBRARIES) and not is_overridden


def acts_as(law: Any, *names: str) -> bool:
    """`is_a`, unless a subclass has changed the draws or the density."""
    return is_a(law, *names) and is_stock(law, "log_prob", "sample", "_sample_n")


def is_law(node: Any) -> bool:
    return hasattr(node, "sample") or hasattr(node, "log_prob")


def draw(law: Any, key: jax.Array) -> PyTree:
    if comes_from(law, "distrax", "tensorflow_probability"):
        return law.sample(seed=key)
    return jax.tree.map(jnp.asarray, law.sample(key))


def template(law: Any) -> PyTree:
    """The shapes and types of a draw, or None if the law cannot be drawn from."""
    if not hasattr(law, "sample"):
        return None
    if acts_as(unwrapped(law, *WRAPPERS), *BINOMIALS):
        return jax.ShapeDtypeStruct(law.shape(), jnp.result_type(int))
    try:
        return jax.eval_shape(lambda: draw(law, jax.random.key(0)))
    except NotImplementedError:
        return None


def support(law: Any) -> Any:
    """The constraint that a NumPyro law declares, or None."""
    declared = law.support if comes_from(law, "numpyro") else None
    return None if is_a(declared, "numpyro._Dependent") else declared


def base(law: Any) -> Any:
    """The law that a wrapper wraps."""
    return law.base_dist if comes_from(law, "numpyro") else law.distribution


def unwrapped(law: Any, *wrappers: str) -> Any:
    while acts_as(law, *wrappers):
        law = base(law)
    return law


def forward(law: Any) -> Callable[[jax.Array], jax.Array]:
    """The map from a transformed law's base to its values."""
    if comes_from(law, "distrax"):
        return law.bijector.forward

    def composed(value: jax.Array) -> jax.Array:
        for transform in law.transforms:
            value = transform(value)
        return value

    return composed


def components(law: Any) -> list[Any]:
    """A mixture's laws. One of a single family holds them all along its last batch axis."""
    if is_a(law, "distrax.MixtureOfTwo"):
        return [law._component_a, law._component_b]
    if is_a(law, "numpyro.MixtureGeneral"):
        return list(law.component_distributions)
    if comes_from(law, "numpyro"):
        return [law.component_distribution]
    return [law.components_distribution]


def log_shares(law: Any) -> jax.Array:
    """The logs of a mixture's probabilities, along the last axis."""
    if is_a(law, "distrax.MixtureOfTwo"):
        return jnp.log(jnp.stack([law._prob_a, 1 - law._prob_a], axis=-1))
    mixing = law.mixing_distribution if comes_from(law, "numpyro") else law.mixture_distribution
    return jax.nn.log_softmax(
        mixing.logits_parameter() if is_a(law, "distrax.MixtureSameFamily") else mixing.logits
    )


def parts(law: Any) -> list[Any]:
    """The laws whose draws make up this one's."""
    if acts_as(law, *MIXTURES):
        return components(law)
    if acts_as(law, JOINT):
        return jax.tree.leaves(law.distributions, is_leaf=is_law)
    if acts_as(law, *WRAPPERS, *TRANSFORMED, *CENSORED, *ZERO_GATED):
        return [base(law)]
    return []


def contains(law: Any, *names: str) -> bool:
    return acts_as(law, *names) or any(contains(part, *names) for part in parts(law))


def is_point_mass(law: Any) -> bool:
    return acts_as(unwrapped(law, *WRAPPERS, *TRANSFORMED), *POINT_MASSES)


def is_counting(law: Any) -> bool:
    """Whether a law that has no parts takes whole values only."""
    if is_a(law, *_DISCRETE):
        return True
    if (constraint := support(law)) is not None and constraint.is_discrete:
        return True
    if not is_stock(law, "is_discrete") and getattr(law, "is_discrete", False) is True:
        return True
    leaves = jax.tree.leaves(template(law))
    return bool(leaves) and not any(map(is_float, leaves))


def has_atoms(law: Any) -> bool:
    """Whether some component takes some value with positive probability."""
    if acts_as(law, *POINT_MASSES, *ZERO_GATED, "distrax.Clipped"):
        return True
    if inner := parts(law):
        return any(map(has_atoms, inner))
    return is_counting(law) or not all(map(is_float, jax.tree.leaves(template(law))))


def has_heavy_tails(law: Any) -> bool:
    return not is_stock(law, "log_prob") or contains(law, *MIXTURES, *_HEAVY_TAILED)


def needs_score(law: Any) -> bool:
    """Whether draws jump between fixed values, so that only the density has their derivative."""
    if acts_as(law, *ZERO_GATED):
        return True
    if inner := parts(law):
        return any(map(needs_score, inner))
    # TensorFlow Probability stops the gradients of such draws.
    return is_counting(law) or "NOT_REPARAM" in repr(getattr(law, "reparameterization_type", ""))
