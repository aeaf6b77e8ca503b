"""JAX's transformations and options compose with the filter, in either mode of autodiff."""

import contextlib
import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jsmc
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, approx, variant

pytestmark = pytest.mark.mostly_compiles

SERIES = np.stack([WALK_DATA, [0.5, np.nan, -1, -2, 0, 1]]).astype(np.float32)
# Five standard deviations of the least precise derivative below.
TOLERANCE = 0.08
FEW, MANY = 2, 9


def exact_score(series):
    def exact(p):
        step = np.eye(1), 0, p[0] ** 2 * np.eye(1), np.eye(1), p[1] ** 2 * np.eye(1)
        return truth.joint_gaussian([0], np.eye(1), [step] * len(series), series.astype(float))[0]

    return truth.gradient(exact, [1.0, 2.0])


def value(p, y, model=WALK):
    params = {"step": p[0], "noise": p[1], "spare": p[2:]}
    return jsmc.log_likelihood(KEY, model, params, y, num_particles=20_000)


def point(size):
    return jnp.resize(jnp.array([1.0, 2.0]), size)


def by_vmap(function):
    return lambda p: jax.vmap(function, (None, 0))(p, SERIES).sum(axis=0)


def by_scan(function):
    return lambda p: lax.map(lambda y: function(p, y), SERIES).sum(axis=0)


def by_nested_vmap(function):
    return lambda p: jax.vmap(jax.vmap(function, (None, 0)), (None, 0))(p, SERIES[:, None]).sum()


def closed_over(p, y):
    model = variant(WALK, transition=lambda _, x, u: dist.Normal(x, p[0]))
    return value(p.at[0].set(0.0), y, model)


# Each gives the gradient of the sum over both series.
COMPOSITIONS = {
    "grad of vmap": jax.grad(by_vmap(value)),
    "vmap of grad": by_vmap(jax.grad(value)),
    "grad of jit of vmap of jit": jax.grad(jax.jit(by_vmap(jax.jit(value)))),
    "grad of nested vmaps": jax.grad(by_nested_vmap(value)),
    "jacfwd of vmap": jax.jacfwd(by_vmap(value)),
    "vmap of jacfwd": by_vmap(jax.jacfwd(value)),
    "jacrev of vmap": lambda p: jax.jacrev(jax.vmap(value, (None, 0)))(p, SERIES).sum(axis=0),
    "grad of scan": jax.grad(by_scan(value)),
    "scan of grad": by_scan(jax.grad(value)),
    "jacfwd of scan": jax.jacfwd(by_scan(value)),
    "grad of checkpoint of vmap": jax.grad(jax.checkpoint(by_vmap(value))),
    "grad of vmap of checkpoint": jax.grad(by_vmap(jax.checkpoint(value))),
    "grad of scan of checkpoint": jax.grad(by_scan(jax.checkpoint(value))),
    "checkpoint of grad": jax.checkpoint(jax.grad(by_vmap(value))),
    "grad of vmap of a closure": jax.grad(by_vmap(closed_over)),
}
QUICK = {"grad of vmap"}


@pytest.mark.parametrize("size", [FEW, MANY])
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in COMPOSITIONS]
)
def test_each_composition_gives_the_score(name, size):
    found = jax.jit(COMPOSITIONS[name])(point(size))
    np.testing.assert_allclose(found[:2], sum(map(exact_score, SERIES)), atol=TOLERANCE)
    assert not found[2:].any()


@jax.custom_vjp
def reverse_only(x, scale):
    return x * scale


reverse_only.defvjp(lambda x, s: (x * s, (x, s)), lambda saved, g: (g * saved[1], g * saved[0]))


def grown(p, x):
    """x times the step, by way of a differential equation."""
    return odeint(lambda z, t, rate: rate * z, x, jnp.arange(2.0), jnp.log(p["step"]))[-1]


@pytest.mark.parametrize(
    "scaled, size",
    [
        (lambda p, x: reverse_only(x, p["step"]), FEW),
        pytest.param(lambda p, x: reverse_only(x, p["step"]), MANY, marks=pytest.mark.slow),
        pytest.param(grown, FEW, marks=pytest.mark.slow),
    ],
    ids=["few", "many", "odeint"],
)
def test_a_function_with_only_a_reverse_rule(scaled, size):
    def transition(p, x, u):
        return dist.Pushforward(dist.Normal(0.0, 1.0), lambda noise: x + scaled(p, noise))

    model = variant(WALK, transition=transition)
    found = jax.jit(jax.grad(by_vmap(functools.partial(value, model=model))))(point(size))
    np.testing.assert_allclose(found[:2], sum(map(exact_score, SERIES)), atol=TOLERANCE)


@contextlib.contextmanager
def configured(**options):
    if not options.keys() <= jax.config.values.keys():
        pytest.skip("this JAX has no such option")
    before = {name: jax.config.values[name] for name in options}
    try:
        for name, setting in options.items():
            jax.config.update(name, setting)
        yield
    finally:
        for name, setting in before.items():
            jax.config.update(name, setting)


STRICT = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
DEBUGGING = ["jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse", "jax_check_tracer_leaks"]
OPTIONS = {
    "strict": STRICT,
    "debugging": dict.fromkeys([*DEBUGGING, "jax_enable_checks"], True),
    "high-level rules": {"jax_remat3": True, "jax_custom_vjp3": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("size", [FEW, MANY])
@pytest.mark.parametrize("name", OPTIONS)
def test_jaxs_options_change_no_answer(name, size):
    def transition(p, x, u):
        return dist.Substeps(lambda x, _: dist.Normal(x, p["step"] / 2), x, 4)

    def pair(p, x, u):
        return dist.MultivariateNormal(
            jnp.stack([x, 0 * x]), jnp.diag(jnp.stack([p["noise"] ** 2, 1]))
        )

    model, data = variant(WALK, transition=transition, observation=pair), np.zeros((1, 6, 2), "f")
    data[0, :, 0] = WALK_DATA
    # The inner jit has returned by the time that it is batched and differentiated.
    batch = jax.vmap(jax.jit(functools.partial(value, model=model)), (None, 0))
    start = point(size)
    options = dict(OPTIONS[name])
    if size == MANY and jax.__version_info__ < (0, 11):
        options.pop("jax_enable_checks", None)  # fails on any batched, checkpointed scan
    gc.freeze()  # or the search for leaks walks every earlier test's objects, at each trace
    with configured(**options):
        found, score = jax.jit(jax.value_and_grad(lambda p: batch(p, data).sum()))(start)
    exact = truth.local_level(WALK_DATA, 0, 1, 1, 4) - 3 * np.log(2 * np.pi)
    assert found == approx(exact, abs=0.04)
    np.testing.assert_allclose(score[:2], exact_score(WALK_DATA), atol=TOLERANCE)
