"""State-space models, and the laws that their functions give."""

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
from jsmc._fast.programs import is_outermost
from jsmc._tracing.marks import opaque
from jsmc._util import angles, caches, checks, trees
from jsmc._util.angles import Angles
from jsmc._util.trees import PyTree, named_leaves
from jsmc.calls import ByIdentity, Padded, are_alike, law_from, takes, trial, without_needless_past
from jsmc.distributions.base import Distribution, UnsupportedError
from jsmc.preparation import prepared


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
        lags: With k, `transition` and `observation` take a last argument `past`: the k observations
            before ``y[t]``, latest first, as floats. So ``past[0]`` is ``y[t - 1]``. Filters read
            it from the data, which must have no gaps. Simulations and forecasts use their draws.
        presample: With `lags`, the observations before the data, in order of time. The default is
            zeros.
        prepare: A function ``(params)`` that runs once for each value of the parameters. The three
            functions get its result in their place. Where that holds a NaN, as a failed solve's
            should, the likelihood is zero.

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

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    observation: Callable[..., Any]
    _: dataclasses.KW_ONLY
    lags: int = 0
    presample: PyTree = None
    prepare: Callable[[Any], Any] | None = None

    _presample_dates = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", checks.positive_integer(self.lags, "lags", minimum=0))
        checks.function(self.initial, "initial", "(params, u)")
        check_arguments(self.transition, "transition", "params, x, u", self.lags)
        check_arguments(self.observation, "observation", "params, x, u", self.lags)
        if self.prepare is not None:
            checks.function(self.prepare, "prepare", "(params)")
        if self.presample is not None:
            rows, dates = _last_rows(self.presample, self.lags)
            vars(self).update(presample=rows, _presample_dates=dates)


def check_arguments(function: Any, name: str, arguments: str, lags: int) -> None:
    """Of a function of three `arguments`, and of `past` if there are `lags`."""
    checks.function(function, name, f"({arguments}{', past' * bool(lags)})")
    if lags and not takes(function, 4):
        raise TypeError(
            f"With lags={lags}, {name} must be a function ({arguments}, past). Give it that last "
            "argument, even if it does not use it."
        )


def _last_rows(presample: PyTree, lags: int) -> tuple[PyTree, Any]:
    """Those that the first step reads, and the dates of all if they have any."""
    if not lags:
        raise ValueError("presample is given, but lags is 0, so nothing would read it. Set lags.")
    is_scalar = np.isscalar(presample) or getattr(presample, "shape", None) == ()
    rows = presample * np.ones(lags) if is_scalar else presample
    rows, _, labels = convert.read_series(rows, None, where="In presample: ")
    if (count := trees.num_rows(rows)) < lags:
        raise ValueError(f"presample has {count} rows, but lags is {lags}. Give at least as many.")
    rows = jax.tree.map(lambda x: x[-lags:].copy(), jax.device_get(rows))
    if not trees.is_traced(rows) and any(np.isnan(x).any() for x in jax.tree.leaves(rows)):
        raise ValueError(f"presample has a missing value in its last {lags} rows. Fill it in.")
    return rows, labels.index() if labels and labels.has_dates else None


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


def padded_inputs(model: StateSpaceModel, params: PyTree, inputs: PyTree, is_real: Any) -> PyTree:
    """A state that ran on through the padding could overflow, and make the gradient NaN."""
    params, u = lax.stop_gradient(params), trees.row(inputs, 0)
    first = initial_law(model, params, u).sample(jax.random.key(0))
    rest = jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.nan_to_num(x, False, 0, 0, 0), (len(is_real), *x.shape)),
        trees.cast_like(first, state_template(model, params, u)),
    )
    return Padded(inputs, is_real, rest)


def _runs_on_vectors(model: StateSpaceModel, params: PyTree, u: PyTree) -> bool:
    vectors = columns.without_names(u)
    with contextlib.suppress(Exception):
        start = trial(model.initial, params, without_needless_past(model.initial, 2, vectors))
        return are_alike(trial(model.transition, params, start, vectors), start)
    return False


def initial_law(model: StateSpaceModel, params: PyTree, u: PyTree) -> Distribution:
    params, own = prepared(model, params), without_needless_past(model.initial, 2, u)
    # The first state may take its shape from a lone column, and only the transition can object.
    if columns.tables_in(u) and not _runs_on_vectors(model, params, u):
        with contextlib.suppress(Exception):
            trial(model.initial, params, columns.squeezed(own))
            own = columns.squeezed(own)
    return law_from(model.initial, "model.initial", params, own)


def transition_law(model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree) -> Distribution:
    return law_from(model.transition, "model.transition", prepared(model, params), x, u)


def observation_law(model: StateSpaceModel, params: PyTree, x: PyTree, u: PyTree) -> Distribution:
    return law_from(model.observation, "model.observation", prepared(model, params), x, u)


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
    return shaped_like(observations, expected, "observations")


def shaped_like(observations: PyTree, expected: PyTree, root: str) -> PyTree:
    """Rows that are laid out as the one draw `expected` is. Messages call them `root`."""
    structure = jax.tree.structure(expected)
    observations = _laid_out_like(observations, expected)
    found_structure = jax.tree.structure(observations)
    with checks.refusing(
        f"{root} has the structure {found_structure}, but model.observation gives "
        f"{structure}. Make them agree: for example, a table or a dict against a Joint of a dict."
    ):
        chex.assert_trees_all_equal_structs(observations, expected)
    shaped = []
    for (name, leaf), like in zip(
        named_leaves(observations, root), jax.tree.leaves(expected), strict=True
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
