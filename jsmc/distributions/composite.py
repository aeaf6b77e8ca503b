"""Laws built from other laws, or from plain functions."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jsmc._fast import linalg, random
from jsmc._fast.recomputation import unless_recomputed
from jsmc._tracing.linearity import is_affine
from jsmc._tracing.marks import opaque
from jsmc._util import checks
from jsmc._util.angles import Angles
from jsmc._util.trees import PyTree, as_float, cast_like, flatten, unflattener, zeros
from jsmc.distributions.base import Distribution, Invertible, atoms_where
from jsmc.distributions.foreign import as_distribution
from jsmc.distributions.libraries import is_law
from jsmc.distributions.multivariate import MultivariateNormal


def _arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, tree)


def _angles_kept(run: Callable[[Callable[[Distribution], PyTree]], PyTree]) -> Angles:
    """Which leaves of ``run(draw)`` are angles that `draw` gave, passed on as they are."""
    drawn, flags = list[Any](), list[bool]()

    def draw(law: Distribution) -> PyTree:
        value = zeros(law.template())
        drawn.extend(itertools.compress(jax.tree.leaves(value), law.angles()))
        return value

    def trace() -> None:
        flags.extend(any(leaf is angle for angle in drawn) for leaf in jax.tree.leaves(run(draw)))

    jax.eval_shape(trace)
    return tuple(flags) if any(flags) else ()


class Deterministic(Distribution):
    """A value that is known. It has no density.

    Args:
        value: Any pytree of arrays.

    Examples:
        >>> print(jsmc.distributions.Deterministic(2.0).sample(jax.random.key(0)))
        2.0
    """

    def __init__(self, value: PyTree) -> None:
        self.value = _arrays(value)

    @property
    def can_follow(self) -> bool:
        return True

    @property
    def is_gaussian(self) -> bool:
        return True

    def sample(self, key: jax.Array) -> PyTree:
        return self.value

    def atoms(self, value: PyTree) -> PyTree:
        pairs = self.snapped(value), self.value
        return jax.tree.map(lambda leaf, own: atoms_where(leaf == own, leaf), *pairs)

    def snapped(self, value: PyTree) -> PyTree:
        """`value`, or this law's own where they differ only by rounding, as two logarithms may."""

        def snap(leaf: jax.Array, own: jax.Array) -> jax.Array:
            leaf, own = opaque((as_float(leaf), as_float(own)))
            slack = jnp.minimum(
                1e-4 * abs(own), 2 * jnp.finfo(own.dtype).eps * jnp.maximum(abs(own), 1)
            )
            return jnp.where(abs(leaf - own) <= slack, own, leaf)

        return jax.tree.map(snap, value, self.value)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        return cast_like(self.value, value), jnp.zeros(())

    def center(self) -> PyTree:
        return self.value

    def covariance(self) -> jax.Array:
        return jnp.diag(jnp.zeros_like(flatten(self.value)))

    @property
    def noise_size(self) -> int:
        return 0

    def from_noise(self, noise: jax.Array) -> PyTree:
        return self.value


class Joint(Distribution):
    """Independent laws in a pytree, whose value has the same structure.

    Args:
        distributions: A dict, tuple or other pytree of laws.

    Examples:
        >>> from jsmc.distributions import Joint, Normal, Poisson
        >>> law = Joint({"level": Normal(0.0, 1.0), "count": Poisson(3.0)})
        >>> print(sorted(law.sample(jax.random.key(0))))
        ['count', 'level']
    """

    def __init__(self, distributions: PyTree) -> None:
        paths, self._structure = jax.tree.flatten_with_path(distributions, is_leaf=is_law)
        self._parts = [
            as_distribution(law, f"The entry {jax.tree_util.keystr(path)} of Joint")
            for path, law in paths
        ]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Joint) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self._structure, *self._parts))

    @property
    def is_discrete(self) -> bool:
        return any(part.is_discrete for part in self._parts)

    @property
    def has_density(self) -> bool:
        return all(part.has_density for part in self._parts)

    @property
    def can_follow(self) -> bool:
        return all(part.can_follow for part in self._parts)

    @property
    def is_gaussian(self) -> bool:
        return all(part.is_gaussian for part in self._parts)

    @property
    def has_gaussian_noise(self) -> bool:
        return all(part.has_gaussian_noise for part in self._parts)

    @property
    def has_heavy_tails(self) -> bool:
        return any(part.has_heavy_tails for part in self._parts)

    def angles(self) -> Angles:
        found = [part.angles() for part in self._parts]
        if not any(found):
            return ()
        pairs = zip(found, self._parts, strict=True)
        return sum((own or (False,) * len(jax.tree.leaves(x.template())) for own, x in pairs), ())

    def _paired(self, value: PyTree) -> list[tuple[Distribution, PyTree]]:
        return list(zip(self._parts, self._structure.flatten_up_to(value), strict=True))

    def _gather(self, pairs: list[tuple[PyTree, Any]]) -> tuple[PyTree, Any]:
        return self._structure.unflatten(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)

    def sample(self, key: jax.Array) -> PyTree:
        return self._structure.unflatten(
            part.sample(random.substream(key, index)) for index, part in enumerate(self._parts)
        )

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        return self._gather(
            [part.sample_scored(random.substream(key, i)) for i, part in enumerate(self._parts)]
        )

    def log_prob(self, value: PyTree) -> jax.Array:
        return jnp.asarray(sum(part.log_prob(entry) for part, entry in self._paired(value)))

    def covers(self, other: Distribution) -> bool:
        pairs = zip(self._parts, getattr(other, "_parts", ()), strict=False)
        return isinstance(other, Joint) and all(own.covers(theirs) for own, theirs in pairs)

    def log_prob_inside(self, value: PyTree) -> jax.Array:
        return jnp.asarray(sum(part.log_prob_inside(v) for part, v in self._paired(value)))

    def log_prob_of_draw(self, value: PyTree) -> jax.Array:
        return jnp.asarray(sum(part.log_prob_of_draw(v) for part, v in self._paired(value)))

    def marginal_log_prob(self, value: PyTree) -> jax.Array:
        return jnp.asarray(sum(part.marginal_log_prob(v) for part, v in self._paired(value)))

    def log_prob_terms(self, value: PyTree) -> PyTree:
        return self._structure.unflatten(part.log_prob_terms(v) for part, v in self._paired(value))

    def atoms(self, value: PyTree) -> PyTree:
        return self._structure.unflatten(part.atoms(v) for part, v in self._paired(value))

    def variances(self) -> PyTree:
        return self._structure.unflatten(part.variances() for part in self._parts)

    def follow(self, value: PyTree, fraction: PyTree | None) -> tuple[PyTree, jax.Array]:
        fractions = (
            [None] * len(self._parts)
            if fraction is None
            else self._structure.flatten_up_to(fraction)
        )
        return self._gather(
            [part.follow(v, p) for (part, v), p in zip(self._paired(value), fractions, strict=True)]
        )

    def bounds(self) -> tuple[PyTree, PyTree]:
        lows, highs = zip(*(part.bounds() for part in self._parts), strict=True)
        return self._structure.unflatten(lows), self._structure.unflatten(highs)

    def center(self) -> PyTree:
        return self._structure.unflatten(part.center() for part in self._parts)

    def covariance(self) -> jax.Array:
        return jax.scipy.linalg.block_diag(*(part.covariance() for part in self._parts))

    def unmasked(self) -> Distribution:
        return Joint(self._structure.unflatten(part.unmasked() for part in self._parts))

    @property
    def noise_size(self) -> int:
        return sum(part.noise_size for part in self._parts)

    def from_noise(self, noise: jax.Array) -> PyTree:
        pieces = unflattener([np.empty(part.noise_size) for part in self._parts])(noise)
        return self._structure.unflatten(
            part.from_noise(piece) for part, piece in zip(self._parts, pieces, strict=True)
        )


class Simulator(Distribution):
    """A law that can only be drawn from, by any code that takes a key.

    jsmc cannot see its draws, so prefer `Program` where the laws of `jsmc.distributions` will do.

    Args:
        draw: A function ``(key)`` that returns a pytree. It may use any of `jax.random`.

    Examples:
        >>> law = jsmc.distributions.Simulator(lambda key: jax.random.laplace(key, (3,)))
        >>> print(law.sample(jax.random.key(0)).shape)
        (3,)
    """

    def __init__(self, draw: Callable[[jax.Array], PyTree]) -> None:
        self._draw = draw

    def sample(self, key: jax.Array) -> PyTree:
        return _arrays(self._draw(random.as_key(key)))


class Pushforward(Distribution):
    """The law of a function of a random value. It has no density.

    Use it where the noise has fewer dimensions than the state, or does not simply add to it.

    Args:
        noise: The law of the random value.
        fn: A function of that value, which returns any pytree.

    Examples:
        >>> from jsmc.distributions import Normal, Pushforward
        >>> law = Pushforward(Normal(0.0, 1.0), lambda push: jnp.stack([push / 2, push]))
        >>> print(law.sample(jax.random.key(0)).shape)
        (2,)
    """

    def __init__(self, noise: Any, fn: Callable[[PyTree], PyTree]) -> None:
        self._noise = as_distribution(noise, "The noise of Pushforward")
        self._fn = lambda value: _arrays(fn(value))

    def _flat_fn(self, vector: jax.Array) -> jax.Array:
        return flatten(self._fn(unflattener(self._noise.center())(vector)))

    @property
    def has_gaussian_noise(self) -> bool:
        return self._noise.has_gaussian_noise

    @property
    def is_gaussian(self) -> bool:
        return self._noise.is_gaussian and is_affine(self._flat_fn, flatten(self._noise.center()))

    def angles(self) -> Angles:
        return self._noise.angles() and _angles_kept(lambda draw: self._fn(draw(self._noise)))

    def sample(self, key: jax.Array) -> PyTree:
        return self._fn(self._noise.sample(key))

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        noise, score = self._noise.sample_scored(key)
        return self._fn(noise), score

    def center(self) -> PyTree:
        return self._fn(self._noise.center())

    def covariance(self) -> jax.Array:
        slope = jax.jacfwd(self._flat_fn)(flatten(self._noise.center()))
        return linalg.sandwich(slope, self._noise.covariance())

    @property
    def noise_size(self) -> int:
        return self._noise.noise_size

    def from_noise(self, noise: jax.Array) -> PyTree:
        return self._fn(self._noise.from_noise(noise))


class Substeps(Distribution):
    """The state after several small steps in a row. It has no density.

    Reverse-mode derivatives recompute the substeps rather than store them.

    Args:
        step: A function ``(state, index)`` that returns the law of the state one substep later.
        start: The state before the first substep.
        num_substeps: The number of substeps, up to 100 million. It cannot be traced.

    Examples:
        >>> from jsmc.distributions import Deterministic, Substeps
        >>> print(Substeps(lambda x, _: Deterministic(2 * x), 1.0, 5).sample(jax.random.key(0)))
        32.0
    """

    def __init__(
        self, step: Callable[[PyTree, jax.Array], Any], start: PyTree, num_substeps: int
    ) -> None:
        self._step, self._start = step, _arrays(start)
        self._indices = np.arange(
            checks.positive_integer(num_substeps, "num_substeps"),
            dtype=np.int32,
        )

    def _law(self, state: PyTree, index: Any) -> Distribution:
        return as_distribution(self._step(state, index), "What the step of Substeps returns")

    def angles(self) -> Angles:
        return self._law(self._start, jnp.int32(0)).angles()

    def _iterate(
        self, advance: Callable[[Distribution, jax.Array], tuple[PyTree, Any]], start: PyTree
    ) -> tuple[PyTree, jax.Array]:
        template = checks.settled_template(
            lambda state: advance(self._law(state, jnp.int32(0)), jnp.int32(0))[0],
            start,
            "The step of Substeps",
        )

        def substep(carry: Any, index: Any) -> tuple[Any, None]:
            state, score = advance(self._law(carry[0], index), index)
            return (cast_like(state, template), carry[1] + score), None

        def run(state: PyTree) -> Any:
            return lax.scan(substep, (state, jnp.zeros((), float)), self._indices)[0]

        return unless_recomputed(run)(cast_like(start, template))

    def sample(self, key: jax.Array) -> PyTree:
        return self._iterate(
            lambda law, index: (law.sample(random.substream(key, index)), 0.0), self._start
        )[0]

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        return self._iterate(
            lambda law, index: law.sample_scored(random.substream(key, index)), self._start
        )

    def center(self) -> PyTree:
        return self._iterate(lambda law, _: (law.center(), 0.0), self._start)[0]

    @property
    def noise_size(self) -> int:
        return len(self._indices) * self._law(self._start, jnp.int32(0)).noise_size

    def from_noise(self, noise: jax.Array) -> PyTree:
        rows = noise.reshape(len(self._indices), -1)
        return self._iterate(lambda law, index: (law.from_noise(rows[index]), 0.0), self._start)[0]

    def covariance(self) -> jax.Array:
        if not self._law(self._start, jnp.int32(0)).has_gaussian_noise:
            raise self._lacks("covariance unless its steps are Gaussian or wrapped normal")
        return _linearized_covariance(self)


class Program(Distribution):
    """The law of ``function(draw)``, whose later draws may depend on its earlier ones.

    Each call ``draw(law)`` gives a new value from `law`, and a law that is returned is drawn from.
    Unlike a `Simulator`'s, these draws are visible to the gradient and to the twisted filter. It
    has no density, but it serves as a prior, and so writes a hierarchy.

    Args:
        function: A function ``(draw)`` that returns a pytree or a law.

    Examples:
        >>> def births(draw):
        ...     rate = draw(jsmc.distributions.Gamma(2.0, 0.1))
        ...     return draw(jsmc.distributions.Poisson(rate))
        >>> jsmc.distributions.Program(births).sample(jax.random.key(0)).shape
        ()
    """

    def __init__(self, function: Callable[[Callable[[Any], PyTree]], PyTree]) -> None:
        checks.function(function, "The function of Program", "(draw)")
        self._function = function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._function is other._function

    def __hash__(self) -> int:
        return id(self._function)

    def _run(self, make: Callable[[Distribution, int], tuple[PyTree, Any]]) -> tuple[PyTree, Any]:
        """The result if ``make(law, number)`` makes each draw, and the sum of its extras."""
        trace, extras = get_opaque_trace_state(), list[Any]()

        def draw(law: Any) -> PyTree:
            if get_opaque_trace_state() != trace:
                raise TypeError(
                    "A Program calls draw inside jit, vmap, scan or cond, where it would repeat "
                    "one value. Draw an array beforehand, or draw from Substeps."
                )
            value, extra = make(as_distribution(law, "The argument of draw"), len(extras))
            extras.append(extra)
            return value

        found = self._function(draw)
        return _arrays(draw(found) if is_law(found) else found), sum(extras)

    def _ask(self, question: Callable[[Distribution], Any]) -> list[Any]:
        """The answer for each draw's law, which must need no values."""
        answers = []

        def make(law: Distribution, _: int) -> tuple[PyTree, int]:
            answers.append(question(law))
            return zeros(law.template()), 0

        jax.eval_shape(lambda: self._run(make))
        return answers

    def angles(self) -> Angles:
        return _angles_kept(lambda draw: self._run(lambda law, _: (draw(law), 0))[0])

    def _run_on(
        self,
        noise: jax.Array,
        size_of: Callable[[Distribution], int],
        make: Callable[[Distribution, jax.Array], tuple[PyTree, Any]],
    ) -> tuple[PyTree, Any]:
        """`_run`, where each draw is made from the next ``size_of(law)`` entries of `noise`."""
        edges = [0]

        def from_next(law: Distribution, _: int) -> tuple[PyTree, Any]:
            edges.append(edges[-1] + size_of(law))
            return make(law, noise[edges[-2] : edges[-1]])

        return self._run(from_next)

    @property
    def has_gaussian_noise(self) -> bool:
        return all(self._ask(lambda law: law.has_gaussian_noise))

    @property
    def is_gaussian(self) -> bool:
        return all(self._ask(lambda law: law.is_gaussian)) and is_affine(
            lambda noise: flatten(self.from_noise(noise)), jnp.zeros(self.noise_size)
        )

    def sample(self, key: jax.Array) -> PyTree:
        return self._run(lambda law, number: (law.sample(random.substream(key, number)), 0.0))[0]

    def sample_scored(self, key: jax.Array) -> tuple[PyTree, Any]:
        return self._run(lambda law, number: law.sample_scored(random.substream(key, number)))

    def center(self) -> PyTree:
        return self._run(lambda law, _: (law.center(), 0.0))[0]

    def covariance(self) -> jax.Array:
        if not self.has_gaussian_noise:
            raise self._lacks("covariance unless its draws are Gaussian or wrapped normal")
        return _linearized_covariance(self)

    @property
    def noise_size(self) -> int:
        return sum(self._ask(lambda law: law.noise_size))

    def from_noise(self, noise: jax.Array) -> PyTree:
        return self._run_on(
            noise, lambda law: law.noise_size, lambda law, own: (law.from_noise(own), 0.0)
        )[0]


def _linearized_covariance(law: Distribution) -> jax.Array:
    slope = jax.jacfwd(lambda noise: flatten(law.from_noise(noise)))(jnp.zeros(law.noise_size))
    return linalg.matmul(slope, slope.T)


def is_drawn_from_noise(law: Any) -> bool:
    """Whether `sample` is just `from_noise` of new normals, which a subclass's need not be."""
    sample = type(law).sample
    if sample is Joint.sample:
        return all(map(is_drawn_from_noise, law._parts))
    if sample is Pushforward.sample:
        return is_drawn_from_noise(law._noise)
    if sample is Program.sample:
        return all(law._ask(is_drawn_from_noise))
    return sample in (Invertible.sample, MultivariateNormal.sample, Deterministic.sample)
