"""Every optimizer of optax steps as it does in optax's own loop, or is refused with the reason."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import jsmc
from jsmc import constraints
from jsmc.likelihoods.protocol import Value
from tests.support import BLIND, KEY, WALK, WALK_DATA, WALK_PARAMS

pytestmark = [
    pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning"),
    pytest.mark.mostly_compiles,
]
START = {"level": jnp.float32(2.0), "weights": jnp.array([[1.0, -2.0], [0.5, 3.0]])}
NUM_STEPS = 5


def loss(params):
    return 1 + (params["level"] - 0.5) ** 2 + jnp.sum((params["weights"] + 1) ** 2) / 2


@dataclasses.dataclass(frozen=True)
class Bowl:
    is_noisy = False
    has_gradient = True

    def evaluate(self, key, model, params, observations, inputs):
        return Value(-loss(params))


def fit_bowl(optimizer, max_steps=NUM_STEPS, **options):
    options |= {"likelihood": Bowl(), "constraints": {"held": constraints.fixed}}
    start = START | {"held": 1.0}
    return jsmc.fit(
        KEY, WALK, start, WALK_DATA, optimizer=optimizer, max_steps=max_steps, **options
    )


def by_hand(optimizer, params=START, keywords=("value", "grad", "value_fn")):
    """The iterates of `level`, in the loop that optax's manual gives."""

    def advance(carry, _):
        params, state = carry
        fast = getattr(params, "fast", params)
        value, grad = jax.value_and_grad(loss)(fast)
        extras = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        extras["grad_fn"] = lambda params, _: jax.grad(loss)(params)
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, state, params, **{name: extras[name] for name in keywords}
        )
        return (optax.apply_updates(params, updates), state), fast["level"]

    return jax.lax.scan(advance, (params, optimizer.init(params)), length=NUM_STEPS)[1]


def makers():
    """Whatever optax exports that makes an optimizer from a learning rate, or from nothing."""
    for module in (optax, contrib):
        for name, maker in vars(module).items():
            if not inspect.isfunction(maker) or name.startswith(("_", "scale_by")):
                continue
            parameters = inspect.signature(maker).parameters
            if {"learning_rate", "max_learning_rate"} & set(parameters):
                yield name, maker


SGD = optax.sgd(0.05)
ARGUMENTS = {
    "dpsgd": {"l2_norm_clip": 1.0, "noise_multiplier": 0.1, "key": 0},
    "noisy_sgd": {"key": 0, "eta": 1e-4},
    "schedule_free": {"base_optimizer": SGD},
}
WRAPPERS = {
    "lookahead": lambda: optax.lookahead(optax.adam(0.1), 2, 0.5),
    "clipped lookahead": lambda: optax.chain(optax.clip(1.0), optax.lookahead(SGD, 3, 0.2)),
    "backtracking": lambda: optax.chain(SGD, optax.scale_by_backtracking_linesearch(5)),
    "plateau": lambda: optax.chain(SGD, contrib.reduce_on_plateau()),
    "mechanize": lambda: contrib.mechanize(SGD),
    "sam": lambda: contrib.sam(SGD, optax.chain(contrib.normalize(), SGD)),
    "opaque sam": lambda: contrib.sam(SGD, SGD, opaque_mode=True),
    "multi steps": lambda: optax.MultiSteps(SGD, 2),
    "if finite": lambda: optax.apply_if_finite(SGD, 3),
    "injected": lambda: optax.inject_hyperparams(optax.adam)(0.1),
    "complex": lambda: contrib.split_real_and_imaginary(SGD),
    "flattened": lambda: optax.flatten(optax.adam(0.1)),
}
NAMES = [*dict(makers()), *WRAPPERS]
QUICK = {"lookahead", "schedule_free_adamw", "sam", "dpsgd"}
REFUSED = {"dpsgd": "optimizer needs a gradient for each example", "sm3": "takes no scalars"}
KEYWORDS = {"sophia": ["obj_fn"], "sam": [], "opaque sam": ["grad_fn"]}


def make(name):
    if name in WRAPPERS:
        return WRAPPERS[name]()
    maker, arguments = dict(makers())[name], ARGUMENTS.get(name, {})
    if "learning_rate" in inspect.signature(maker).parameters:
        arguments = arguments | {"learning_rate": 0.05}
    return maker(**arguments)


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in NAMES]
)
def test_a_fit_steps_as_optax_does(name):
    optimizer = make(name)
    if name in REFUSED:
        with pytest.raises(TypeError, match=REFUSED[name]):
            fit_bowl(optimizer)
        return
    found = fit_bowl(optimizer).trace.params["level"]
    start = optax.LookaheadParams.init_synced(START) if "lookahead" in name else START
    expected = by_hand(optimizer, start, KEYWORDS.get(name, ["value", "grad", "value_fn"]))
    # The empty array of the fixed parameter shifts the keys of those that draw at random.
    slack = {"noisy_sgd": 0.005}.get(name, 1e-6)
    np.testing.assert_allclose(found, expected, atol=slack, rtol=1e-5)


def test_the_contract_covers_both_namespaces():
    assert {"adam", "lbfgs", "polyak_sgd", "sm3", "muon", "prodigy", "sophia"} <= set(NAMES)


@pytest.mark.parametrize(
    "optimizer", [optax.lookahead(optax.sgd(0.4), 2, 0.5), contrib.schedule_free_sgd(0.5)]
)
def test_an_exact_likelihood_is_seen_to_converge(optimizer):
    fitted = fit_bowl(optimizer, max_steps=500)
    assert fitted.converged and loss(fitted.params) < 1.001
    assert fitted.standard_errors["level"] == pytest.approx(0.5**0.5, rel=0.01)


def needs_a_batch(updates, state, params=None, *, batch, **_):
    return updates, state


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.GradientTransformationExtraArgs(lambda _: (), needs_a_batch), "optimizer.*'batch'"),
        (optax.masked(SGD, {"other": True}), "(?s)optimizer cannot start.*masks"),
        (optax.stateless(lambda grads, _: jax.tree.map(jnp.sum, grads)), "updates of shapes"),
    ],
)
def test_an_optimizer_that_cannot_be_served_is_refused(optimizer, message):
    with pytest.raises(TypeError, match=message):
        fit_bowl(optimizer)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (optax.adam(0.1), optax.adamax(0.1)),
        (optax.rprop(0.1), optax.rprop(0.001)),
        (None, optax.sgd(0.01, momentum=0.9)),
    ],
    ids=["same layout", "rate in the state", "after the default"],
)
def test_another_optimizer_starts_afresh_at_the_estimates(first, second):
    earlier = fit_bowl(first)
    found = fit_bowl(second, resume=earlier).trace.params["level"][NUM_STEPS:]
    expected = by_hand(second, {name: earlier.params[name] for name in START})
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_an_equal_optimizer_goes_on_as_if_never_stopped():
    def decaying():
        return optax.adam(optax.exponential_decay(0.3, 1, 0.5))

    found = fit_bowl(decaying(), 3, resume=fit_bowl(decaying(), 2)).trace.params["level"]
    np.testing.assert_allclose(found, by_hand(decaying()), rtol=1e-5)


def stream(**options):
    return jsmc.recursive_fit(
        KEY, WALK, {"step": 30.0, "noise": 20.0}, WALK_DATA, **{"num_particles": 8} | options
    )


@pytest.mark.slow
def test_a_stream_changes_between_the_default_and_another_optimizer():
    def sizes(result):
        return np.abs(np.diff(result.trace.params["noise"]))

    signs = stream(optimizer=optax.sign_sgd(0.01), resume=stream())
    np.testing.assert_allclose(sizes(signs), 0.01, rtol=1e-3)
    # The default's first step is a fiftieth of the start.
    first_step = stream(resume=signs).trace.params["noise"][0] - signs.trace.params["noise"][-1]
    assert abs(first_step) == pytest.approx(0.4, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lookahead", "momo", "noisy_sgd", "sam", "schedule_free_adamw"])
def test_a_stream_takes_optimizers_with_special_needs(name):
    first = stream(optimizer=make(name))
    second = stream(optimizer=make(name), resume=first)
    # The data's spread is a tenth of the start's.
    assert second.trace.params["noise"][-1] < first.trace.params["noise"][-1] < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": WRAPPERS["backtracking"]()}, "optimizer evaluates the loss at other"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"constraints": constraints.positive}, "resume was fitted with other"),
        ({"constraints": {"step": constraints.fixed}}, "resume was fitted with other"),
        ({"num_particles": 16}, "num_particles"),
    ],
)
def test_what_a_stream_cannot_go_on_with_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stream(resume=stream(), **options)


@pytest.mark.slow
def test_a_filter_refuses_an_optimizer_that_needs_its_hessian():
    with pytest.raises(TypeError, match="optimizer needs second derivatives"):
        jsmc.fit(
            KEY, WALK, WALK_PARAMS, WALK_DATA, optimizer=contrib.sophia(0.1), max_steps=2, **BLIND
        )
