"""A foreign law's log-density, made -inf outside its support.

Wrappers are taken apart, because a library checks the support of the whole badly or not at all:
it ignores a mask, or looks at one component of a mixture. Each edge of a support stays visible to
the search for discontinuities, and the comparisons inside a library's smooth formulas do not.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._tracing.marks import jumping, opaque, smooth
from jsmc._util.trees import PyTree, flatten, is_float
from jsmc.distributions import libraries
from jsmc.distributions.libraries import acts_as, base, comes_from, is_a, is_stock

# Their densities jump, or run the user's code, inside the support that they declare.
_ROUGH = (
    "numpyro.EulerMaruyama",
    "distrax.CategoricalUniform",
    "distrax.Clipped",
)


def log_terms(law: Any, value: PyTree, is_moving: bool = False) -> jax.Array:
    """One term for each entry of the law's batch.

    `is_moving` says that the parameters have shifted the value, and so any edge with it.
    """
    if acts_as(law, *libraries.INDEPENDENT):
        return _summed(log_terms(base(law), value, is_moving), law.reinterpreted_batch_ndims)
    if acts_as(law, libraries.EXPANDED):
        terms = log_terms(base(law), value, is_moving)
        return jnp.broadcast_to(terms, jnp.broadcast_shapes(terms.shape, law.batch_shape))
    if acts_as(law, libraries.MASKED):
        return _masked(law, value, is_moving)
    if acts_as(law, *libraries.MIXTURES):
        return _mixed(law, value, is_moving)
    if acts_as(law, libraries.JOINT):
        terms = jax.tree.map(log_terms, law.distributions, value, is_leaf=libraries.is_law)
        return jnp.asarray(sum(jax.tree.leaves(terms)))
    if acts_as(law, *libraries.ZERO_GATED) and not libraries.has_atoms(base(law)):
        is_zero = value == 0
        rest = log_terms(base(law), jnp.where(is_zero, _feasible(base(law), value), value))
        return jnp.where(is_zero, jnp.log(law.gate), jnp.log1p(-law.gate) + rest)
    if _is_plainly_transformed(law):
        return _transformed(law, value)
    return _checked(law, value, is_moving)


def _summed(terms: jax.Array, num_axes: int) -> jax.Array:
    return terms.sum(axis=tuple(range(-num_axes, 0)))


def _per_component(flags: Any, law: Any) -> jax.Array:
    return jnp.reshape(flags, jnp.shape(flags) + (1,) * len(law.event_shape))


def _masked(law: Any, value: jax.Array, is_moving: bool) -> jax.Array:
    value = jnp.where(_per_component(law._mask, law), value, _feasible(base(law), value))
    return jnp.where(law._mask, log_terms(base(law), value, is_moving), 0)


def _mixed(law: Any, value: jax.Array, is_moving: bool) -> jax.Array:
    if is_a(law, *libraries.SAME_FAMILY):
        value = jnp.expand_dims(value, -1 - len(law.event_shape))
        terms = log_terms(libraries.components(law)[0], value, is_moving)
    else:
        each = [log_terms(part, value, is_moving) for part in libraries.components(law)]
        terms = jnp.stack(jnp.broadcast_arrays(*each), axis=-1)
        is_atomic = np.array([libraries.has_atoms(part) for part in libraries.components(law)])
        if is_atomic.any() and not is_atomic.all():
            # At an atom, a density adds no probability.
            is_atom = ((lax.stop_gradient(terms) > -jnp.inf) & is_atomic).any(-1, keepdims=True)
            terms = jnp.where(is_atom & ~is_atomic, -jnp.inf, terms)
    return smooth(lambda terms: jax.nn.logsumexp(terms, axis=-1))(terms + libraries.log_shares(law))


def _is_plainly_transformed(law: Any) -> bool:
    """Whether it is a transformed law that says no more about its support than its parts do."""
    if not acts_as(law, *libraries.TRANSFORMED):
        return False
    if comes_from(law, "distrax"):
        return not is_a(law, "distrax.MultivariateNormalFromBijector", "distrax.Gumbel")
    declaring = [cls.__name__ for cls in type(law).__mro__ if "support" in vars(cls)]
    return declaring[0] == "TransformedDistribution"


def _transformed(law: Any, value: jax.Array) -> jax.Array:
    rank = max(jnp.ndim(value) - len(law.event_shape), len(law.batch_shape))
    value = jnp.broadcast_to(
        value, jnp.broadcast_shapes(jnp.shape(value), (*law.batch_shape, *law.event_shape))
    )

    def per_entry(terms: Any) -> jax.Array:
        return _summed(jnp.asarray(terms), max(jnp.ndim(terms) - rank, 0))

    num_outside: Any = 0
    log_jacobian: Any = 0.0
    if comes_from(law, "distrax"):
        # A bijector has no range to ask for, but its inverse is NaN beyond it.
        was_missing = jnp.isnan(lax.stop_gradient(value))
        value, log_jacobian = law.bijector.inverse_and_log_det(value)
        num_outside = per_entry(jnp.isnan(lax.stop_gradient(value))) * ~per_entry(
            was_missing
        ).astype(bool)
    else:
        for transform in reversed(law.transforms):
            if not _is_everything(transform.codomain):
                is_inside = jnp.asarray(transform.codomain(value))
                num_outside += per_entry(~is_inside)
                is_inside = is_inside.reshape(
                    is_inside.shape + (1,) * (value.ndim - is_inside.ndim)
                )
                value = jnp.where(is_inside, value, _inside(transform.codomain, value))
            earlier = transform.inv(value)
            log_jacobian -= per_entry(transform.log_abs_det_jacobian(earlier, value))
            value = earlier
    terms = per_entry(log_terms(base(law), value, is_moving=True))
    # A probability is not stretched as a density is.
    terms = jumping(terms, value) if libraries.needs_score(law) else terms + log_jacobian
    return jnp.where(num_outside > 0, -jnp.inf, terms)


def _is_everything(constraint: Any) -> bool:
    return is_a(getattr(constraint, "base_constraint", constraint), "numpyro._Real")


def _is_whole(value: jax.Array) -> jax.Array:
    return (value >= 0) & (value == jnp.floor(value))


def _in_distrax_support(law: Any, value: jax.Array) -> jax.Array | None:
    if acts_as(law, "distrax.Gamma"):
        return value >= 0
    if acts_as(law, "distrax.Beta"):
        return (value >= 0) & (value <= 1)
    if acts_as(law, "distrax.Dirichlet"):
        return (value >= 0).all(axis=-1) & (jnp.abs(value.sum(axis=-1) - 1) < 1e-4)
    if acts_as(law, "distrax.Bernoulli"):
        return (value == 0) | (value == 1)
    if acts_as(law, "distrax.OneHotCategorical", "distrax.Multinomial"):
        total = getattr(law, "total_count", 1)
        return jumping(_is_whole(value).all(axis=-1) & (value.sum(axis=-1) == total), total)
    if acts_as(law, "distrax.Categorical"):
        return _is_whole(value)
    if acts_as(law, "distrax.Uniform"):
        return jumping((value >= law.low) & (value <= law.high), law.low, law.high)
    return None


def _in_support(law: Any, value: PyTree, is_moving: bool) -> jax.Array | None:
    """For each entry of the batch, whether the value is possible; None if nothing says."""
    if comes_from(law, "distrax"):
        return _in_distrax_support(law, value if is_moving else lax.stop_gradient(value))
    constraint = libraries.support(law)
    # The bounds of a censored interval are not values of the law, and may be infinite.
    if constraint is None or _is_everything(constraint) or is_a(law, libraries.INTERVAL_CENSORED):
        return None
    is_inside = jnp.asarray(constraint(value))
    surplus = is_inside.ndim - max(jnp.ndim(value) - len(law.event_shape), len(law.batch_shape))
    is_inside = is_inside.all(axis=tuple(range(-max(surplus, 0), 0)))
    return jumping(is_inside, *jax.tree.leaves(constraint))


def _inside(constraint: Any, value: jax.Array) -> jax.Array:
    try:
        return opaque(jnp.asarray(constraint.feasible_like(value), value.dtype))
    except (NotImplementedError, ValueError):  # it has none, or none of this shape
        return opaque(value)


def _feasible(law: Any, value: jax.Array) -> jax.Array:
    """A stand-in for an impossible value, whose own derivatives could be NaN."""
    if (constraint := libraries.support(law)) is not None:
        return _inside(constraint, value)
    is_fractional = acts_as(law, "distrax.Gamma", "distrax.Beta", "distrax.Dirichlet")
    return jnp.full_like(value, 0.5) if is_fractional else opaque(value)


def _is_smooth(law: Any) -> bool:
    """Whether the density is known to be continuous in its arguments, within the support."""
    if not is_stock(law, "log_prob") or not comes_from(law, "numpyro", "distrax"):
        return False
    if is_a(law, *libraries.POINT_MASSES, *_ROUGH) or _is_plainly_transformed(law):
        return False
    inner = [part for part in vars(law).values() if hasattr(part, "log_prob")]
    return all(_is_smooth(part) and _has_fixed_support(part) for part in inner)


def _has_fixed_support(law: Any) -> bool:
    leaves = jax.tree.leaves(libraries.support(law))
    return not is_a(law, "distrax.Uniform") and not any(
        isinstance(leaf, jax.Array) for leaf in leaves
    )


def _checked(law: Any, value: PyTree, is_moving: bool) -> jax.Array:
    given = value = jax.tree.map(jnp.asarray, value)
    is_inside = _in_support(law, value, is_moving)
    if is_inside is not None:
        value = jnp.where(_per_component(is_inside, law), value, _feasible(law, value))
    if (template := libraries.template(law)) is not None:
        # Data arrive as floats, so that they can be missing; discrete laws want integers.
        value = jax.tree.map(
            lambda leaf, like: leaf if is_float(like) else leaf.astype(like.dtype), value, template
        )
    # A Normal is left bare, so that its exponentials cancel as those of jsmc's own do.
    is_plain = acts_as(law, "distrax.Normal", "numpyro.Normal") and not is_moving
    is_bare = is_plain or not _is_smooth(law)
    terms = jnp.asarray(
        law.log_prob(value) if is_bare else smooth(lambda at: law.log_prob(at))(value)
    )
    if acts_as(law, *libraries.POINT_MASSES):
        terms = jumping(terms, value, libraries.draw(law, jax.random.key(0)))
    if is_inside is None:
        terms = _unless_rounded(terms, given, value)
    else:
        terms = jnp.where(is_inside, terms, -jnp.inf)
    if is_inside is None and not comes_from(law, "numpyro"):
        return terms
    # A missing value is unknown, where a check of the support would call it impossible.
    is_missing = jnp.isnan(lax.stop_gradient(given))
    return jnp.where(is_missing.any(axis=tuple(range(-len(law.event_shape), 0))), jnp.nan, terms)


def _unless_rounded(terms: jax.Array, given: PyTree, cast: PyTree) -> jax.Array:
    if all(map(is_float, jax.tree.leaves(cast))):
        return terms
    given, cast = flatten(lax.stop_gradient(given)), flatten(lax.stop_gradient(cast))
    change = jnp.abs(jnp.where(jnp.isinf(given), 0, given - cast)).sum()
    return jnp.where(change > 0, -jnp.inf, terms + 0 * change)
