"""A prior as a law of unconstrained numbers, in which a sampler's moves never leave its support."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.trees import PyTree, flatten, is_float, is_traced
from jsmc.distributions import densities, libraries, supports
from jsmc.distributions.base import Distribution, UnsupportedError
from jsmc.distributions.composite import Joint, Program
from jsmc.distributions.continuous import Beta, Gamma
from jsmc.distributions.draws import log_gamma_draw
from jsmc.distributions.foreign import Foreign, as_distribution
from jsmc.distributions.hierarchy import Hierarchy, has_program
from jsmc.distributions.libraries import acts_as, is_a
from jsmc.distributions.priors import Dirichlet, Fixed, InverseGamma
from jsmc.distributions.supports import Interval, Simplex, Support

# A larger share of draws on a bound would visibly shift the evidence.
_MOST_ON_BOUND = 0.02
# Common laws whose densities are bounded, so that trial draws need not be compiled to tell.
_NEVER_ON_BOUND = (
    "distrax.Uniform",
    "distrax.VonMises",
    "numpyro.Exponential",
    "numpyro.HalfCauchy",
    "numpyro.HalfNormal",
    "numpyro.LeftTruncatedDistribution",
    "numpyro.RightTruncatedDistribution",
    "numpyro.TwoSidedTruncatedDistribution",
    "numpyro.Uniform",
)


class FreeLaw:
    """`sample` and `log_prob` are of the free numbers."""

    def __init__(self, law: Distribution, support: Support) -> None:
        self.law, self.support = law, support

    @property
    def is_thin(self) -> bool:
        return self.support.is_thin

    def constrain(self, free: PyTree) -> PyTree:
        return self.support.constrain(free)

    def unconstrain(self, value: PyTree) -> PyTree:
        return self.support.unconstrain(value)

    def sample(self, key: jax.Array) -> PyTree:
        return self.support.lift(random.substream(key, 2**29), self.law.sample(key))

    def log_prob(self, free: PyTree) -> jax.Array:
        return self.law.log_prob(self.constrain(free)) + self.support.log_jacobian(free)

    def thin_entries(self, free: PyTree) -> PyTree:
        return free if self.is_thin else None

    def parts(self) -> list["FreeLaw"]:
        return [self]


def _log_gamma_density(shape: jax.Array, log_ratio: Any) -> jax.Array:
    """The log-density of a gamma variable's log, given the log of the variable over its mean."""
    at_the_mean = densities.gamma_term(jnp.ones_like(shape), shape, shape)
    return jnp.sum(shape * (log_ratio - jnp.expm1(log_ratio)) + at_the_mean)


class _LogGamma(FreeLaw):
    """Drawn and weighed as a log, since most of a vague gamma law lies below the least float."""

    def __init__(self, law: Distribution, shape: Any, rate: Any) -> None:
        super().__init__(law, supports.POSITIVE)
        like = law.template()
        self._shape = jnp.broadcast_to(jnp.asarray(shape, like.dtype), like.shape)
        self._log_rate = jnp.log(jnp.asarray(rate, like.dtype))

    def sample(self, key: jax.Array) -> jax.Array:
        return log_gamma_draw(key, self._shape) - self._log_rate

    def log_prob(self, free: jax.Array) -> jax.Array:
        return _log_gamma_density(self._shape, free + (self._log_rate - jnp.log(self._shape)))


class _LogDirichlet(FreeLaw):
    """Likewise for the shares of a Dirichlet law, or of a beta law, which has two."""

    def __init__(self, law: Distribution, *shapes: Any) -> None:
        self._is_beta, like = len(shapes) == 2, law.template()
        super().__init__(law, supports.UNIT_INTERVAL if self._is_beta else Simplex())
        spread = [jnp.broadcast_to(jnp.asarray(shape, like.dtype), like.shape) for shape in shapes]
        self._shapes = jnp.stack(spread, axis=-1) if self._is_beta else spread[0]

    def sample(self, key: jax.Array) -> jax.Array:
        logs = log_gamma_draw(key, self._shapes)
        free = logs[..., :-1] - logs[..., -1:]
        return free[..., 0] if self._is_beta else free

    def log_prob(self, free: jax.Array) -> jax.Array:
        log_shares = Simplex.log_shares(free[..., None] if self._is_beta else free)
        totals = self._shapes.sum(axis=-1, keepdims=True)
        log_ratios = log_shares - jnp.log(self._shapes / totals)
        return _log_gamma_density(self._shapes, log_ratios) - _log_gamma_density(totals, 0.0)


@dataclasses.dataclass
class _Transformed(FreeLaw):
    """A transformed law has the free numbers of its base, and so needs no further Jacobian."""

    law: Distribution
    base: FreeLaw
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]

    @property
    def is_thin(self) -> bool:
        return self.base.is_thin or self.law.template().size > self.base.law.template().size

    def constrain(self, free: PyTree) -> PyTree:
        return self.forward(self.base.constrain(free))

    def unconstrain(self, value: PyTree) -> PyTree:
        free = self.base.unconstrain(self.inverse(value))
        # An inverse may also answer for values that the transform never gives.
        error = jnp.abs(self.constrain(free) - value).max()
        is_astray = self.is_thin & (error > 1e-4 * jnp.abs(value).max())
        return jnp.where(is_astray, jnp.nan, free)

    def sample(self, key: jax.Array) -> PyTree:
        return self.base.sample(key)

    def log_prob(self, free: PyTree) -> jax.Array:
        return self.base.log_prob(free)

    def parts(self) -> list[FreeLaw]:
        return self.base.parts()


class _Values(FreeLaw):
    """A law left on its own scale, with no density outside its support."""

    def __init__(self, law: Distribution, free: FreeLaw) -> None:
        super().__init__(law, Support())
        self._free = free

    def sample(self, key: jax.Array) -> PyTree:
        return self._free.constrain(self._free.sample(key))

    def log_prob(self, free: PyTree) -> jax.Array:
        is_outside = jnp.isnan(flatten(self._free.unconstrain(free))).any()
        return jnp.where(is_outside, -jnp.inf, self.law.log_prob(free))

    def parts(self) -> list[FreeLaw]:
        return self._free.parts()


class _Several(FreeLaw):
    def __init__(self, law: Joint, convert: Callable[[Distribution], FreeLaw]) -> None:
        self.law, self._structure = law, law._structure
        self._parts = [convert(part) for part in law._parts]

    @property
    def is_thin(self) -> bool:
        return any(part.is_thin for part in self._parts)

    def _paired(self, tree: PyTree) -> list[tuple[FreeLaw, PyTree]]:
        return list(zip(self._parts, self._structure.flatten_up_to(tree), strict=True))

    def constrain(self, free: PyTree) -> PyTree:
        return self._structure.unflatten(part.constrain(x) for part, x in self._paired(free))

    def unconstrain(self, value: PyTree) -> PyTree:
        return self._structure.unflatten(part.unconstrain(x) for part, x in self._paired(value))

    def sample(self, key: jax.Array) -> PyTree:
        return self._structure.unflatten(
            part.sample(random.substream(key, index)) for index, part in enumerate(self._parts)
        )

    def log_prob(self, free: PyTree) -> jax.Array:
        return jnp.asarray(sum(part.log_prob(x) for part, x in self._paired(free)))

    def thin_entries(self, free: PyTree) -> PyTree:
        return [part.thin_entries(x) for part, x in self._paired(free)]

    def parts(self) -> list[FreeLaw]:
        return [leaf for part in self._parts for leaf in part.parts()]


def _is_plain(law: Distribution, kind: type) -> bool:
    """Whether `law` is of jsmc's class `kind`, with draws and density that no subclass replaced."""
    names = "sample", "log_prob", "_log_density"
    return isinstance(law, kind) and all(
        getattr(type(law), name, None) is getattr(kind, name, None) for name in names
    )


def _as_joint(law: Distribution) -> Joint | None:
    if isinstance(law, Foreign) and acts_as(law._law, libraries.JOINT):
        return Joint(law._law.distributions)
    return law if isinstance(law, Joint) and _is_plain(law, Joint) else None


def _unwrapped(law: Foreign) -> Any:
    """The library's law, without the wrappers that only repeat it or sum its density."""
    return libraries.unwrapped(law._law, *libraries.INDEPENDENT, libraries.EXPANDED)


def _base_of(law: Distribution) -> Distribution | None:
    """What a transformed law transforms, in the shape that it is drawn in."""
    if not isinstance(law, Foreign):
        return None
    inner = _unwrapped(law)
    if not acts_as(inner, *libraries.TRANSFORMED) or is_a(inner, "numpyro.FoldedDistribution"):
        return None
    if libraries.comes_from(inner, "distrax"):
        return as_distribution(inner.distribution, "prior")
    repeats = law._law.shape()[: len(law._law.shape()) - len(inner.event_shape)]
    base = inner.base_dist
    own_axes = base.batch_shape[len(inner.batch_shape) :]
    return Foreign(base if repeats == inner.batch_shape else base.expand(repeats + own_axes))


def _transformed(law: Foreign, base: FreeLaw) -> FreeLaw:
    inner = _unwrapped(law)
    if is_a(inner, "distrax.Transformed"):
        return _Transformed(law, base, inner.bijector.forward, inner.bijector.inverse)
    from numpyro.distributions.transforms import ComposeTransform

    transform = ComposeTransform(list(inner.transforms))
    ends = supports.declared_interval(inner.support)

    def forward(value: jax.Array) -> jax.Array:
        return ends.clipped(transform(value)) if ends else transform(value)

    return _Transformed(law, base, forward, transform.inv)


def free_law(law: Distribution) -> FreeLaw:
    """`law` on unconstrained numbers. Raises `UnsupportedError` where that cannot be done."""
    if has_program(law):
        return cast(FreeLaw, Hierarchy(law, free_law))
    if joint := _as_joint(law):
        return _Several(joint, free_law)
    if isinstance(law, Gamma) and _is_plain(law, Gamma):
        return _LogGamma(law, law.shape, law.rate)
    if isinstance(law, Beta) and _is_plain(law, Beta):
        return _LogDirichlet(law, law.alpha, law.beta)
    if isinstance(law, InverseGamma) and _is_plain(law, InverseGamma):
        return _Transformed(
            law, _LogGamma(law, law.shape, law.scale), jnp.reciprocal, jnp.reciprocal
        )
    if isinstance(law, Dirichlet) and _is_plain(law, Dirichlet):
        return _LogDirichlet(law, law.concentration)
    if isinstance(law, Fixed):
        return FreeLaw(law, supports.Point(law.value))
    if isinstance(law, Foreign):
        inner = _unwrapped(law)
        if acts_as(inner, "numpyro.Gamma", "distrax.Gamma"):
            return _LogGamma(law, inner.concentration, inner.rate)
        if acts_as(inner, "numpyro.Dirichlet", "distrax.Dirichlet"):
            return _LogDirichlet(law, inner.concentration)
        if acts_as(inner, "numpyro.Beta"):
            return _LogDirichlet(law, inner.concentration1, inner.concentration0)
        if acts_as(inner, "distrax.Beta"):
            return _LogDirichlet(law, inner.alpha, inner.beta)
        if base := _base_of(law):
            return _transformed(law, free_law(base))
    return FreeLaw(law, supports.support_of(law))


def kernel_law(law: Distribution, frees_thin_parts: bool) -> FreeLaw:
    """`law` as a user's kernel sees it: on its own scale, but for thin supports if asked."""
    if joint := _as_joint(law):
        return _Several(joint, lambda part: kernel_law(part, frees_thin_parts))
    try:
        free = None if has_discrete_part(law) else free_law(law)
    except UnsupportedError:
        free = None
    if free is None:
        return FreeLaw(law, Support())
    return free if frees_thin_parts and free.is_thin else _Values(law, free)


def has_discrete_part(law: Distribution) -> bool:
    if joint := _as_joint(law):
        return any(map(has_discrete_part, joint._parts))
    if isinstance(law, Program):
        return any(law._ask(has_discrete_part))
    if law.is_discrete or not all(map(is_float, jax.tree.leaves(law.template()))):
        return True
    if not isinstance(law, Foreign):
        return False
    if base := _base_of(law):
        return has_discrete_part(base)
    if libraries.is_stock(law._law, "sample", "_sample_n"):
        return False
    # Large floats are whole whatever their law.
    return any(
        ((draws == np.round(draws)) & (np.abs(draws) < 1e5)).all(axis=0).any()
        and np.ptp(draws, axis=0).all()
        for draws in supports.trial_draws(law)
    )


@np.errstate(invalid="ignore")
def warn_of_rounded_draws(free: FreeLaw) -> None:
    """Mass that rounds onto a bound is lost, unless the law is one that is drawn as a log."""
    for part in free.parts():
        ends = part.support
        if type(part) is not FreeLaw or not isinstance(part.law, Foreign):
            continue
        if is_a(_unwrapped(part.law), *_NEVER_ON_BOUND):
            continue
        if not isinstance(ends, Interval) or is_traced((ends.low, ends.high)):
            continue
        for draws in supports.trial_draws(part.law):
            gaps = np.minimum(draws - np.asarray(ends.low), np.asarray(ends.high) - draws)
            limits = np.finfo(draws.dtype)
            share = np.mean(~(gaps > limits.tiny + limits.eps * np.abs(draws)), axis=0).max()
            if share > _MOST_ON_BOUND:
                checks.warn(
                    f"{share:.0%} of the draws of prior's {part.law.name} round onto a bound in "
                    f"{draws.dtype}, so the evidence and the posterior near it are wrong. Put "
                    "the prior on the parameter's log or logit."
                )
