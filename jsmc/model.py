"""State-space models, and simulation from them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc._data import columns, convert
from jsmc._fast import random
from jsmc._fast.programs import is_outermost, program
from jsmc._tracing.marks import opaque
from jsmc._util import angles, caches, checks, trees
from jsmc._util.angles import Angles
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, cast_like, named_leaves, row
from jsmc.distributions.base import Distribution, UnsupportedError
from jsmc.distributions.foreign import as_distribution

_SIMULATION_STREAM = 2**32 - 1


class ByIdentity:
    """Equal when made of the same objects, which need not be hashable, so `jit` can reuse work."""

    def _identity(self) -> tuple[Any, ...]:
        return type(self), *map(id, vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


@caches.static_copy
@dataclasses.dataclass(frozen=True, eq=False)
class StateSpaceModel(ByIdentity):
    """A model, as three pure functions of one particle that each return a distribution.

    The argument `u` is ``inputs[t]``, or None. It goes to the transition into ``x[t]`` and to the
    observation of ``x[t]``. Make a model once and reuse it, as compiled programs are cached by the
    identity of its functions.

    Attributes:
        initial: ``(params, u)`` gives the law of ``x[0]``, which ``y[0]`` observes.
        transition: ``(params, x, u)`` gives the law of the next state.
        observation: ``(params, x, u)`` gives the law of the observation of `x`.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> print(jsmc.simulate(key, model, 38.0, num_steps=5)[1].shape)
        (5,)
    """

    initial: Callable[[Any, Any], Any]
    transition: Callable[[Any, Any, Any], Any]
    observation: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        checks.function(self.initial, "initial", "(params, u)")
        checks.function(self.transition, "transition", "(params, x, u)")
        checks.function(self.observation, "observation", "(params, x, u)")


class ConstrainedModel(StateSpaceModel):
    """A model that knows where its parameters may lie. A fit's own constraints take precedence."""

    constraints: PyTree


def shared(model: StateSpaceModel) -> StateSpaceModel:
    """The same laws, as an object whose programs serve other models too, if there is one."""
    return getattr(model, "_form", model) if isinstance(model, ConstrainedModel) else model


def check_model(model: Any) -> None:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"model must be a jsmc.StateSpaceModel, but is a {type(model).__name__}. "
            "The order of arguments is (key, model, params, observations)."
        )
    if is_outermost():
        caches.watch(model)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Function(ByIdentity):
    call: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.call(*args)


@caches.jit
def _trial_draw(function: Callable[..., Any], params: PyTree, *args: Any) -> PyTree:
    """Only ever traced. It draws, since a law such as `Substeps` reads its inputs no sooner."""
    law = function(convert.reveal_static(params), *args)
    if not (hasattr(law, "sample") or hasattr(law, "log_prob")):
        return law
    with contextlib.suppress(UnsupportedError):
        return as_distribution(law, "The law").sample(jax.random.key(0))
    return None


def _trial(function: Callable[..., Any], params: PyTree, *args: Any) -> PyTree:
    # A shared model's numbers may be traced, and must not stay in the cache.
    is_shared = isinstance(function, jax.tree_util.Partial) and any(
        isinstance(x, ConstrainedModel) for x in function.args
    )
    return _trial_draw.eval_shape(function if is_shared else _Function(function), params, *args)


def _are_alike(first: PyTree, second: PyTree) -> bool:
    return list(map(jnp.shape, jax.tree.leaves(first))) == list(
        map(jnp.shape, jax.tree.leaves(second))
    )


class _Padded(NamedTuple):
    """Inputs with rows past the series' end, in each of which the state starts again at `rest`."""

    inputs: PyTree
    is_real: jax.Array
    rest: PyTree


def padded_inputs(model: StateSpaceModel, params: PyTree, inputs: PyTree, is_real: Any) -> PyTree:
    """A state that ran on through the padding could overflow, and make the gradient NaN."""
    params, u = lax.stop_gradient(params), trees.row(inputs, 0)
    first = initial_law(model, params, u).sample(jax.random.key(0))
    rest = jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.nan_to_num(x, False, 0, 0, 0), (len(is_real), *x.shape)),
        trees.cast_like(first, state_template(model, params, u)),
    )
    return _Padded(inputs, is_real, rest)


def call_with_inputs(
    function: Callable[..., Any],
    params: PyTree,
    *args: Any,
    is_fitting: Callable[[PyTree], bool] = lambda drawn: True,
) -> Any:
    """Call a user's function of ``(params, ..., u)``, with any table in a form that it can use."""
    *given, u = args
    if isinstance(u, _Padded):
        if given and _are_alike(given[0], u.rest):
            given[0] = trees.select(u.is_real, given[0], trees.cast_like(u.rest, given[0]))
        u = u.inputs
    u = columns.usable_form(u, lambda form: _trial(function, params, *given, form), is_fitting)
    return function(convert.reveal_static(params), *given, u)


def law_from(function: Callable[..., Any], name: str, params: PyTree, *args: Any) -> Distribution:
    """Call a user's function, so that any error says which one it was."""

    def is_fitting(drawn: PyTree) -> bool:
        """Whether a lone column of inputs has not lent the draw an axis that it should lack."""
        if name == "model.observation":
            return not any(x.ndim > 1 and x.shape[-1] == 1 for x in jax.tree.leaves(drawn))
        return len(args) == 1 or _are_alike(drawn, args[0])

    try:
        law = call_with_inputs(function, params, *args, is_fitting=is_fitting)
    except Exception as error:
        error.add_note(f"jsmc was calling {name}.")
        raise
    return as_distribution(law, f"What {name} returns")


def _runs_on_vectors(model: StateSpaceModel, params: PyTree, u: PyTree) -> bool:
    vectors = columns.without_names(u)
    with contextlib.suppress(Exception):
        start = _trial(model.initial, params, vectors)
        return _are_alike(_trial(model.transition, params, start, vectors), start)
    return False


def initial_law(model: StateSpaceModel, params: PyTree, u: PyTree) -> Distribution:
    # The first state may take its shape from a lone column, and only the transition can object.
    if columns.tables_in(u) and not _runs_on_vectors(model, params, u):
        with contextlib.suppress(Exception):
            _trial(model.initial, params, columns.squeezed(u))
            u = columns.squeezed(u)
    return law_from(model.initial, "model.initial", params, u)


def transition_law(model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree) -> Distribution:
    return law_from(model.transition, "model.transition", params, x, u)


def observation_law(model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree) -> Distribution:
    return law_from(model.observation, "model.observation", params, x, u)


@contextlib.contextmanager
def needed_by(algorithm: str, source: str, remedy: str = "") -> Iterator[None]:
    """Say which algorithm asked for what a distribution lacks, and where that came from."""
    try:
        yield
    except UnsupportedError as error:
        raise checks.UnsuitableError(
            f"{algorithm} cannot use {source}: its {error}. {remedy}".rstrip()
        ) from None


def state_template(model: StateSpaceModel, params: PyTree, u: PyTree) -> PyTree:
    """The shapes and types of a state; refuses a transition that changes them."""
    key = jax.random.key(0)
    with needed_by("jsmc", "model.initial"):
        start = jax.eval_shape(lambda: initial_law(model, params, u).sample(key))
    with needed_by("jsmc", "model.transition"):
        return checks.settled_template(
            lambda x: transition_law(model, params, x, u).sample(key), start, "model.transition"
        )


def inspect_law(question: Callable[[PyTree], Any], template: PyTree) -> Any:
    """The static answer to a question about a state of the given shapes."""
    answers = []
    jax.eval_shape(lambda x: answers.append(question(x)), template)
    return answers[0]


def state_angles(model: StateSpaceModel, params: PyTree, template: PyTree, u: PyTree) -> Angles:
    """The leaves of the state that the initial law or the transition draws as angles."""

    def flags(x: PyTree) -> Angles:
        laws = initial_law(model, params, u), transition_law(model, params, x, u)
        return angles.either(*(law.angles() for law in laws))

    return inspect_law(flags, template)  # type: ignore[no-any-return]


def observation_angles(
    model: StateSpaceModel, params: PyTree, template: PyTree, u: PyTree
) -> Angles:
    return inspect_law(lambda x: observation_law(model, params, x, u).angles(), template)  # type: ignore[no-any-return]


def _table_for(table: columns.Table, expected: PyTree) -> PyTree:
    """A table's columns by name if the law names its parts, and else by position."""
    names = list(table.header.names)
    parts = expected._asdict() if hasattr(expected, "_asdict") else expected
    if not isinstance(parts, dict):
        if getattr(expected, "size", len(names)) == len(names):
            return _split(table.values, expected)
        raise ValueError(
            f"Each row of observations has shape {table.shape[1:]}, but model.observation gives a "
            f"law of shape {expected.shape}. The columns are {names[:10]}. Keep one for each "
            "component, and make a column of times the index."
        )
    if absent := [name for name in parts if name not in names]:
        raise ValueError(
            f"model.observation gives {absent[0]!r}, but observations has no such column, only "
            f"{names[:20]}. Rename the columns, or the parts of the Joint."
        )
    chosen = {name: table.values[:, names.index(name)] for name in parts}
    found = jax.tree.structure(expected, is_leaf=lambda node: node is not expected)
    return chosen if type(expected) is dict else found.unflatten(chosen.values())


def _split(observations: PyTree, expected: PyTree) -> PyTree:
    """An array's columns, against a Joint of a tuple or a list."""
    row_shape = getattr(observations, "shape", ())[1:]
    if type(expected) in (tuple, list) and row_shape == (len(expected),):
        return type(expected)(observations.T)
    return observations


def _laid_out_like(observations: PyTree, expected: PyTree) -> PyTree:
    nodes, structure = jax.tree.flatten(observations, is_leaf=columns.is_table)
    try:
        pairs = list(zip(nodes, structure.flatten_up_to(expected), strict=True))
    except ValueError:
        return columns.without_names(observations)  # the caller says how they differ
    return structure.unflatten(
        _table_for(node, like) if columns.is_table(node) else _split(node, like)
        for node, like in pairs
    )


def conform_observations(
    model: StateSpaceModel, params: PyTree, template: PyTree, observations: PyTree, u: PyTree
) -> PyTree:
    """The observations, shaped as their law expects; a lone column counts as a scalar."""
    try:
        expected = inspect_law(lambda x: observation_law(model, params, x, u).template(), template)
    except UnsupportedError:
        # A law that cannot be drawn from has no shape to check.
        return columns.without_names(observations)
    structure = jax.tree.structure(expected)
    observations = _laid_out_like(observations, expected)
    found_structure = jax.tree.structure(observations)
    with checks.refusing(
        f"observations has the structure {found_structure}, but model.observation gives "
        f"{structure}. Make them agree: for example, a table or a dict against a Joint of a dict."
    ):
        chex.assert_trees_all_equal_structs(observations, expected)
    shaped = []
    for (name, leaf), like in zip(
        named_leaves(observations, "observations"), jax.tree.leaves(expected), strict=True
    ):
        if leaf.shape[1:] != like.shape and not leaf[0].size == like.size == 1:
            raise ValueError(
                f"Each row of {name} has shape {leaf.shape[1:]}, but model.observation gives a law "
                f"of shape {like.shape}. Time must be the first axis, and the law needs one "
                "component for each column."
            )
        shaped.append(leaf.reshape(len(leaf), *like.shape))
    return structure.unflatten(shaped)


class Row(NamedTuple):
    """One step's data, as the engine hands it to a filter's functions."""

    y: PyTree
    u: PyTree
    plan: PyTree = None  # whatever else was fixed before the run


def any_missing(observation: PyTree) -> jax.Array:
    return jnp.isnan(trees.flatten(observation)).any()


def all_missing(observation: PyTree) -> jax.Array:
    return jnp.isnan(trees.flatten(observation)).all()


def observation_log_prob(
    model: StateSpaceModel, params: PyTree, x: PyTree, y: PyTree, u: PyTree, branch: bool = True
) -> jax.Array:
    """The log-density of what was observed of `y`.

    A `branch` around a missing row keeps its NaN out of the derivatives. Where none are taken,
    a mask is faster.
    """

    def observed() -> jax.Array:
        law = observation_law(model, params, x, u)
        with needed_by("Filtering", "model.observation", "Give the observation a density."):
            log_prob = law.log_prob(y) if trees.size(y) == 1 else law.marginal_log_prob(y)
        return log_prob.astype(float)

    if branch:
        return lax.cond(all_missing(y), lambda: jnp.zeros(()), observed)
    return jnp.where(all_missing(y), 0, observed())


def transposable_log_prob(
    model: StateSpaceModel, params: PyTree, x: PyTree, y: PyTree, u: PyTree, branch: bool = True
) -> jax.Array:
    """`observation_log_prob`, safe for reverse mode where an input is missing with a component.

    That mode multiplies the NaN input by zero. So a number replaces it, if that changes nothing.
    """
    log_prob = functools.partial(observation_log_prob, model, params, x, y, branch=branch)
    if trees.size(y) == 1 or not any(map(trees.is_float, jax.tree.leaves(u))):
        return log_prob(u)

    def with_gaps_filled() -> jax.Array:
        filled = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), jnp.ones_like(leaf), leaf), u)
        is_harmless = jnp.equal(*opaque((log_prob(u), log_prob(filled))))
        return log_prob(trees.select(is_harmless, filled, u))

    return lax.cond(any_missing(u), with_gaps_filled, lambda: log_prob(u))


def draw_observation(
    key: jax.Array, model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree
) -> PyTree:
    with needed_by("Simulation", "model.observation"):
        return observation_law(model, params, x, u).sample(key)


def draw_series(
    key: jax.Array, model: StateSpaceModel, params: PyTree, inputs: PyTree, num_steps: int
) -> tuple[PyTree, PyTree]:
    template = state_template(model, params, row(inputs, 0))

    def advance(x: PyTree, entry: tuple[jax.Array, PyTree]) -> tuple[PyTree, Any]:
        step, u = entry
        state_key, observation_key = random.fold(key, 2 * step), random.fold(key, 2 * step + 1)
        x = lax.cond(
            step == 0,
            lambda: cast_like(initial_law(model, params, u).sample(state_key), template),
            lambda: cast_like(transition_law(model, params, x, u).sample(state_key), template),
        )
        return x, (x, draw_observation(observation_key, model, params, x, u))

    return lax.scan(advance, trees.zeros(template), (jnp.arange(num_steps), inputs))[1]


_simulate = program(draw_series, static_argnames="num_steps")


@entry_point
def simulate(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    *,
    num_steps: int | None = None,
    inputs: PyTree = None,
) -> tuple[PyTree, PyTree]:
    """Draw states and observations from a model.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `StateSpaceModel`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        num_steps: The number of steps T. It may be left out if `inputs` is given.
        inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step t.

    Returns:
        A pair ``(states, observations)``. Each is a pytree with T rows.

    Raises:
        TypeError: If neither `num_steps` nor `inputs` is given, or a law cannot be drawn from.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> levels, flows = jsmc.simulate(jax.random.key(0), model, 38.0, num_steps=5)
        >>> print(levels.shape, flows.shape)
        (5,) (5,)
    """
    check_model(model)
    inputs = convert.read_data(None, inputs).inputs
    num_steps = convert.count_steps(num_steps, inputs)
    # Filtering with the same key must not replay the draws that made the data.
    key = random.fold(random.as_key(key), _SIMULATION_STREAM)
    drawn = _simulate(key, model, convert.as_params(params), inputs, num_steps)
    if trees.is_traced(drawn):
        return drawn
    if any(np.isinf(np.asarray(leaf)[0]).any() for leaf in jax.tree.leaves(drawn[0])):
        checks.warn(
            "The first state is infinite. A diffuse start cannot be drawn from, so simulate a "
            "model with the same transition and observation, and a proper initial law."
        )
    elif (broken := jax.vmap(trees.any_nan)(drawn)).any():
        checks.warn(f"The model gave NaN at step {broken.argmax()}. Check params and inputs.")
    return drawn
