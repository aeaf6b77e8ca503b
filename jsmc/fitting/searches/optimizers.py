"""One way to start, step and recognise any optax optimizer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jsmc._util import checks
from jsmc._util.trees import PyTree, flatten

Loss = Callable[[PyTree], jax.Array]

# Some optimizers reject, or warn of, a keyword that they do not read, so each gets the first set
# that it accepts. Those that end in "_fn" evaluate the loss again.
_KEYWORD_SETS = (
    ("value", "grad", "value_fn"),
    ("grad_fn",),
    ("value", "grad", "value_fn", "obj_fn"),
)
_KEYWORD_SETS_OF_A_STREAM = (("value", "grad"), ())
_NUM_TRIAL_STEPS = 32


class _WithSlowParams(NamedTuple):
    """The state of `optax.lookahead`, which leaves its slow parameters to the caller."""

    inner: Any
    slow: PyTree


def check(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be like optax.adam(0.05), but is {checks.brief(optimizer)}."
        )


def _holds(state: Any, kind: type) -> bool:
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    return any(isinstance(part, kind) for part in parts)


def _looks_ahead(optimizer: Any, params: PyTree) -> bool:
    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(params))
    except Exception:  # A mask or labels that fit only the plain parameters.
        return False
    return _holds(state, optax.LookaheadState)


def _bowl(center: Any) -> Loss:
    """A loss that stands in for the likelihood."""
    return lambda params: 1 + jnp.sum((flatten(params) - center) ** 2)


def _update(
    optimizer: Any,
    keywords: tuple[str, ...],
    state: Any,
    params: PyTree,
    value: Any,
    gradient: PyTree,
    loss: Any,
) -> tuple[Any, PyTree]:
    offered = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
    offered["grad_fn"] = lambda params, _: jax.grad(loss)(params)
    update = functools.partial(
        optax.with_extra_args_support(optimizer).update,
        **{name: offered[name] for name in keywords},
    )
    if not isinstance(state, _WithSlowParams):
        return update(gradient, state, params)[::-1]
    changes, inner = update(gradient, state.inner, optax.LookaheadParams(params, state.slow))
    return _WithSlowParams(inner, optax.apply_updates(state.slow, changes.slow)), changes.fast


def _trial(
    optimizer: Any, keywords: tuple[str, ...], state: Any, params: PyTree, center: Any = 0.0
) -> tuple[Any, PyTree]:
    value, gradient = jax.value_and_grad(_bowl(center))(params)
    return _update(optimizer, keywords, state, params, value, gradient, _bowl(center))


def _keywords(optimizer: Any, state: Any, params: PyTree, is_stream: bool) -> tuple[str, ...]:
    """What to pass to the optimizer beside the gradient. Refuses one that cannot be served."""
    if _holds(state, optax.contrib.DifferentiallyPrivateAggregateState):
        raise TypeError(
            "optimizer needs a gradient for each example, but a likelihood has only one. Use "
            "another optimizer."
        )
    if _holds(state, optax.ScaleBySM3State) and () in _shapes(params)[1]:
        raise TypeError("optimizer is SM3, which takes no scalars. Give each parameter an axis.")
    errors = []
    for keywords in _KEYWORD_SETS_OF_A_STREAM if is_stream else _KEYWORD_SETS:
        try:
            _, changes = jax.eval_shape(
                functools.partial(_trial, optimizer, keywords), state, params
            )
        except Exception as error:
            errors.append(error)
            continue
        if _shapes(changes) != _shapes(params):
            raise TypeError(
                f"optimizer returns updates of shapes {_shapes(changes)[1]} for parameters of "
                f"shapes {_shapes(params)[1]}. Use one that keeps their structure and shapes."
            )
        return keywords
    if is_stream:
        _keywords(optimizer, state, params, False)
        raise TypeError(
            "optimizer evaluates the loss at other parameters, as a line search does, but a stream "
            "sees each observation once. Use one that needs only gradients and values, or use fit."
        )
    raise TypeError(
        f"optimizer cannot step these parameters ({type(errors[0]).__name__}: {errors[0]}). It is "
        "given the unconstrained parameters, with an empty array for each fixed one, and any of "
        "the keywords value, grad, value_fn, obj_fn and grad_fn. Bind others beforehand, or use "
        "another optimizer."
    ) from errors[0]


def _shapes(tree: PyTree) -> tuple[Any, list[tuple[int, ...]]]:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def start(optimizer: Any, params: PyTree) -> Any:
    """The optimizer's first state."""
    if _looks_ahead(optimizer, params):
        return _WithSlowParams(optimizer.init(optax.LookaheadParams.init_synced(params)), params)
    try:
        return optimizer.init(params)
    except Exception as error:
        raise TypeError(
            f"optimizer cannot start from these parameters ({type(error).__name__}: {error}). Its "
            "masks and labels must have the structure of params."
        ) from error


def step(
    optimizer: Any, state: Any, params: PyTree, value: Any, gradient: PyTree, loss: Loss | None
) -> tuple[Any, jax.Array]:
    """The next state, and the change in the parameters as a vector. A stream has no `loss`."""
    keywords = _keywords(optimizer, state, params, loss is None)
    try:
        state, changes = _update(optimizer, keywords, state, params, value, gradient, loss)
    except Exception as error:
        if "obj_fn" not in keywords:
            raise
        raise TypeError(
            "optimizer needs second derivatives, which this likelihood does not give. Use one that "
            "needs only gradients, or the default, which measures the curvature from them."
        ) from error
    return state, flatten(changes)


@functools.partial(jax.jit, static_argnames="optimizer")
def signature(optimizer: Any, params: PyTree) -> jax.Array:
    """The sizes of the optimizer's first steps on a fixed problem, shaped like `params`.

    An optimizer is a pair of closures, which can be neither compared nor pickled. Nor does its
    state tell it: Adam's fits Adamax, and Rprop's holds the learning rate. The default
    optimizer, None, has all sizes -1.
    """
    if optimizer is None:
        return -jnp.ones(_NUM_TRIAL_STEPS)
    params = jax.tree.map(jnp.ones_like, params)
    first = start(optimizer, params)
    keywords = _keywords(optimizer, first, params, False)

    def advance(state: Any, center: jax.Array) -> tuple[Any, jax.Array]:
        state, changes = _trial(optimizer, keywords, state, params, center)
        return state, jnp.abs(flatten(changes)).sum()

    times = np.arange(_NUM_TRIAL_STEPS)
    centers = jnp.asarray(times * np.cos(times), flatten(params).dtype)
    return lax.scan(advance, first, centers)[1]


def goes_on(optimizer: Any, params: PyTree, state: Any, earlier: Any, now: Any) -> bool:
    """Whether `state`, left by an optimizer of signature `earlier`, is that of `optimizer`.

    Results of the first release have no signature, so only their layout can be compared.
    """
    fresh = jax.eval_shape(functools.partial(start, optimizer), params)
    if _shapes(fresh) != _shapes(state):
        return False
    if earlier is None:
        return True
    return np.allclose(earlier, now, rtol=1e-3, atol=0, equal_nan=True)
