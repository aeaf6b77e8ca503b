"""A second call, with new values, traces nothing and so compiles nothing."""

import warnings

import chex
import jax
import numpy as np
import pytest

import jsmc
from jsmc import constraints
from jsmc import distributions as dist
from tests import truth
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, approx, variant

PRIOR = {"step": dist.Exponential(1.0), "noise": dist.Exponential(1.0)}
FEW = {"num_particles": 20}
CALLS = {
    "filter": lambda *a: jsmc.particle_filter(*a, proposal=jsmc.proposals.Taylor(), **FEW),
    "gradient": lambda key, model, params, y: jax.grad(
        lambda p: jsmc.log_likelihood(key, model, p, y, **FEW)
    )(jax.tree.map(float, params)),
    "smoother": lambda *a: jsmc.smooth(*a, method=jsmc.smoothing.BackwardSampling(2), **FEW),
    "kalman": lambda key, *a: jsmc.kalman_smoother(*a),
    "fit": lambda *a: jsmc.fit(*a, constraints=constraints.positive, max_steps=2, **FEW),
    "pmmh": lambda key, model, _, y: jsmc.pmmh(
        key, model, PRIOR, y, num_warmup=1, num_samples=1, **FEW
    ),
}


@pytest.mark.filterwarnings("ignore::jsmc.InferenceWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_new_values_trace_nothing(call):
    laws = [WALK.transition]
    model = variant(WALK, transition=lambda *arguments: laws[-1](*arguments))
    call(KEY, model, WALK_PARAMS, WALK_DATA)
    chex.clear_trace_counter()
    laws.append(chex.assert_max_traces(WALK.transition, n=0))
    call(jax.random.key(1), model, {"step": 2, "noise": np.float64(3)}, [1, None, 2, 3, 4, 5])
    with pytest.raises(AssertionError, match="traced > 0 times"):
        call(KEY, model, WALK_PARAMS, WALK_DATA[:3])


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_filter_and_its_gradient(self):
        def value(params, data):
            return jsmc.log_likelihood(KEY, WALK, params, data, num_particles=20_000)

        found, score = self.variant(jax.value_and_grad(value))(WALK_PARAMS, WALK_DATA)
        exact = truth.gradient(lambda p: truth.local_level(WALK_DATA, 0, 1, *p**2), [1.0, 2.0])
        # 4.5 standard deviations of 0.007, and of 0.011 at most.
        assert found == approx(truth.local_level(WALK_DATA, 0, 1, 1, 4), abs=0.032)
        chex.assert_trees_all_close(score, {"step": exact[0], "noise": exact[1]}, atol=0.05)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_failure_is_in_the_result(self):
        run = self.variant(lambda y: jsmc.kalman_filter(WALK, WALK_PARAMS, y))
        with warnings.catch_warnings(action="ignore", category=jsmc.InferenceWarning):
            found = run(np.array([0.0, np.inf, 1.0]))
        chex.assert_shape([found.mean, found.variance], (3,))
        assert (found.impossible_step, found.nan_step) == (1, -1)
        assert found.imprecise_step != 1
