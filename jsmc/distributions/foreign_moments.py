"""A foreign law's mean and covariance, taken only from attributes that are known to hold them.

Each function raises NotImplementedError, as the libraries do, where there is no answer.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jsmc._fast import linalg
from jsmc._tracing.linearity import is_affine
from jsmc._util.trees import PyTree, as_float, flatten
from jsmc.distributions import libraries
from jsmc.distributions.libraries import acts_as, base, comes_from, is_a, is_stock

# Their moments are NaN or infinite whatever the parameters.
_WITHOUT_MEAN: tuple[str, ...] = ("numpyro.HalfCauchy", "numpyro.Levy")
# What these call their mean is a direction or an approximation.
_WITHOUT_MEAN += ("numpyro.InverseWishartCholesky", "numpyro.ProjectedNormal", "numpyro.SineSkewed")
# The variance of an angle is not that of the number that stands for it.
_WITHOUT_VARIANCE = (
    *_WITHOUT_MEAN,
    "numpyro.Cauchy",
    "numpyro.VonMises",
    "distrax.VonMises",
    "numpyro.Unit",
)
_CLASSES = ("numpyro.CategoricalProbs", "numpyro.CategoricalLogits", "distrax.Categorical")
_WITH_COVARIANCE_MATRIX = (
    "numpyro.MultivariateNormal",
    "numpyro.LowRankMultivariateNormal",
    "numpyro.CirculantNormal",
)


def _attribute(law: Any, name: str) -> Any:
    found = getattr(law, name, None)
    if found is None:
        raise NotImplementedError
    return found() if callable(found) else found


def _shape(law: Any) -> tuple[int, ...]:
    return (*law.batch_shape, *law.event_shape)


def _is_class(law: Any) -> bool:
    return acts_as(law, *_CLASSES) and not law.event_shape


def _class_moment(law: Any, power: int, about: Any = 0.0) -> jax.Array:
    classes = jnp.arange(law.probs.shape[-1], dtype=law.probs.dtype)
    return jnp.sum(law.probs * (classes - jnp.expand_dims(about, -1)) ** power, axis=-1)


def _flat_map(law: Any) -> Any:
    """A transformed law as an affine function of its flattened base, and that base's mean."""
    center, forward = as_float(mean(base(law))), libraries.forward(law)

    def function(vector: jax.Array) -> jax.Array:
        return forward(vector.reshape(center.shape)).ravel()

    if not is_affine(function, center.ravel()):
        raise NotImplementedError
    return function, center.ravel()


def _stacked(law: Any, moment: Any, rank: int) -> jax.Array:
    """A moment of each of a mixture's components, along the axis before its own `rank` axes."""
    each = [moment(part) for part in libraries.components(law)]
    if is_a(law, *libraries.SAME_FAMILY):
        return each[0]
    return jnp.stack(jnp.broadcast_arrays(*each), axis=-1 - rank)


def _averaged(law: Any, stacked: jax.Array, rank: int) -> jax.Array:
    shares = jnp.exp(libraries.log_shares(law))
    return jnp.sum(shares.reshape(shares.shape + (1,) * rank) * stacked, axis=-1 - rank)


def mean(law: Any) -> PyTree:
    if not comes_from(law, "numpyro", "distrax") or not is_stock(law, "mean"):
        return _attribute(law, "mean")
    if acts_as(law, libraries.JOINT):
        return jax.tree.map(mean, law.distributions, is_leaf=libraries.is_law)
    return jnp.broadcast_to(_stock_mean(law), _shape(law))


def _stock_mean(law: Any) -> jax.Array:
    if acts_as(law, *libraries.WRAPPERS):
        return mean(base(law))
    if acts_as(law, *libraries.MIXTURES):
        rank = len(law.event_shape)
        return _averaged(law, _stacked(law, mean, rank), rank)
    if _is_class(law):
        return _class_moment(law, 1)
    if acts_as(law, "numpyro.Cauchy", "numpyro.StudentT", "numpyro.MultivariateStudentT"):
        return law.loc  # a typical value, even where there is no mean
    if is_a(law, *_WITHOUT_MEAN):
        raise NotImplementedError
    try:
        if not _is_bare_transform(law):
            return _attribute(law, "mean")
    except NotImplementedError:
        if not acts_as(law, *libraries.TRANSFORMED):
            raise
    function, center = _flat_map(law)
    return function(center).reshape(_shape(law))


def _is_bare_transform(law: Any) -> bool:
    return acts_as(law, *libraries.TRANSFORMED) and type(law).__name__.startswith("Transformed")


def covariance(law: Any) -> jax.Array:
    """The covariance of the flattened value."""
    if acts_as(law, libraries.JOINT):
        return jax.scipy.linalg.block_diag(*map(covariance, libraries.parts(law)))
    if not comes_from(law, "numpyro", "distrax", "tensorflow_probability"):
        return _own_covariance(law)
    blocks = _blocks(law)
    return _block_diagonal(blocks.reshape(-1, *blocks.shape[-2:]))


def _own_covariance(law: Any) -> jax.Array:
    if hasattr(law, "covariance_matrix"):
        return _attribute(law, "covariance_matrix")
    if getattr(law, "event_shape", ()):
        return _attribute(law, "covariance")
    return jnp.diag(flatten(_attribute(law, "variance")))


def _block_diagonal(blocks: jax.Array) -> jax.Array:
    """Matrices along the third axis from the end, as the diagonal blocks of one."""
    count, size = blocks.shape[-3:-1]
    is_diagonal = jnp.eye(count, dtype=bool)[:, None, :, None]
    spread = jnp.where(is_diagonal, blocks[..., :, :, None, :], 0)
    return spread.reshape(*blocks.shape[:-3], count * size, count * size)


def _blocks(law: Any) -> jax.Array:
    """The covariance of each entry of the batch, over its flattened event."""
    size = math.prod(law.event_shape)
    return jnp.broadcast_to(as_float(_event_covariance(law, size)), (*law.batch_shape, size, size))


def _outer(vectors: jax.Array) -> jax.Array:
    return vectors[..., :, None] * vectors[..., None, :]


def _gram(factor: jax.Array) -> jax.Array:
    return jnp.matmul(factor, factor.mT, precision="highest")


def _spread_of_t(df: Any) -> jax.Array:
    # Gaussian approximations need a finite spread even where the variance is infinite.
    return df / jnp.maximum(df - 2, df / 10)


def _event_covariance(law: Any, size: int) -> jax.Array:
    if acts_as(law, libraries.EXPANDED):
        return _blocks(base(law))
    if acts_as(law, *libraries.INDEPENDENT):
        inner = _blocks(base(law))
        return _block_diagonal(inner.reshape(*law.batch_shape, -1, *inner.shape[-2:]))
    if acts_as(law, *libraries.MIXTURES):
        means = _stacked(law, mean, len(law.event_shape))
        means = means.reshape(*means.shape[: means.ndim - len(law.event_shape)], size)
        between = _outer(means - _averaged(law, means, 1)[..., None, :])
        return _averaged(law, _stacked(law, _blocks, 2) + between, 2)
    if acts_as(law, libraries.MASKED) or is_a(law, *_WITHOUT_VARIANCE):
        raise NotImplementedError
    try:
        if not _is_bare_transform(law):
            return _matrix(law) if size > 1 else _variance(law).reshape(*law.batch_shape, 1, 1)
    except NotImplementedError:
        if not acts_as(law, *libraries.TRANSFORMED):
            raise
    function, center = _flat_map(law)
    whole = linalg.sandwich(jax.jacfwd(function)(center), covariance(base(law)))
    count = len(whole) // size
    blocks = jnp.diagonal(whole.reshape(count, size, count, size), axis1=0, axis2=2)
    return jnp.moveaxis(blocks, -1, 0).reshape(*law.batch_shape, size, size)


def _variance(law: Any) -> jax.Array:
    if _is_class(law):
        return _class_moment(law, 2, _class_moment(law, 1))
    if acts_as(law, "numpyro.StudentT"):
        return jnp.broadcast_to(law.scale**2 * _spread_of_t(law.df), _shape(law))
    return jnp.broadcast_to(_attribute(law, "variance"), _shape(law))


def _matrix(law: Any) -> jax.Array:
    if not comes_from(law, "numpyro"):
        return _attribute(law, "covariance")
    if is_a(law, *_WITH_COVARIANCE_MATRIX) or not is_stock(law, "covariance_matrix"):
        return _attribute(law, "covariance_matrix")
    if acts_as(law, "numpyro.MultivariateStudentT"):
        return _gram(law.scale_tril) * _spread_of_t(law.df)[..., None, None]
    if acts_as(law, "numpyro.Delta"):
        return jnp.zeros(())
    if acts_as(law, "numpyro.GaussianRandomWalk"):
        steps = jnp.arange(1.0, law.num_steps + 1)
        return jnp.square(law.scale)[..., None, None] * jnp.minimum(steps[:, None], steps)
    if acts_as(law, "numpyro.MatrixNormal"):
        rows, columns = _gram(law.scale_tril_row), _gram(law.scale_tril_column)
        product = rows[..., :, None, :, None] * columns[..., None, :, None, :]
        return product.reshape(*product.shape[:-4], *(math.prod(law.event_shape),) * 2)
    if acts_as(law, "numpyro.MultinomialProbs", "numpyro.MultinomialLogits"):
        shares, factor = law.probs, jnp.asarray(law.total_count)
    elif acts_as(law, "numpyro.Dirichlet", "numpyro.DirichletMultinomial"):
        total = law.concentration.sum(axis=-1)
        shares, factor = law.concentration / total[..., None], 1 / (total + 1)
        if hasattr(law, "total_count"):
            factor *= law.total_count * (law.total_count + total)
    else:
        raise NotImplementedError
    diagonal = jnp.where(jnp.eye(shares.shape[-1], dtype=bool), shares[..., None], 0)
    return factor[..., None, None] * (diagonal - _outer(shares))
