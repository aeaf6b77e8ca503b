"""Every law of NumPyro and Distrax gives right answers through the adapter, or refuses."""

import functools
import inspect
import os
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

import jsmc
from jsmc import distributions as dist
from jsmc._util.trees import flatten
from jsmc.distributions.base import UnsupportedError
from jsmc.distributions.foreign import Foreign
from tests.distributions.foreign_laws import COVARIANCE, distrax_laws, numpyro_laws
from tests.support import KEY, approx, assert_mean, over_keys

pytestmark = [pytest.mark.filterwarnings("ignore::DeprecationWarning"), pytest.mark.mostly_compiles]

try:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import distrax
except (ImportError, AttributeError):  # it does not import on every JAX
    distrax = None
needs_distrax = pytest.mark.skipif(distrax is None, reason="distrax does not import")

LAWS = {f"numpyro.{name}": law for name, law in numpyro_laws().items()}
if distrax:
    LAWS |= {f"distrax.{name}": law for name, law in distrax_laws(distrax).items()}
# Neither is a law of anything, and an interval is not what its law draws. They have tests below.
APART = {"Distribution", "ImproperUniform", "IntervalCensoredDistribution", "Unit"}
WITH_ATOMS = re.compile(
    r"\.Bernoulli|Binomial|Categorical(?!Uniform)|Clipped|Delta|Deterministic|Discrete|Geometric"
    r"|Greedy|Hurdle|Joint|Masked|Multinomial|Ordered|Poisson|Quantized|Softmax|ZeroInflated"
)
# Compiling every sampler takes minutes, so those of which the adapter has a view of its own run
# by default, and JSMC_ALL_LAWS=1 runs the rest.
DRAWN = re.compile(
    r"\.Categorical|Delta|Dirichlet$|Expanded|RandomWalk|StateSpace|Geometric|Joint|MatrixNormal"
    r"|Mixture|MultinomialLogits|Multivariate|Transformed|ZeroSum"
)


def unless_refused(question):
    try:
        return question()
    except UnsupportedError:
        return None


@pytest.mark.parametrize("package", [nd, pytest.param(distrax, marks=needs_distrax)])
def test_no_law_is_left_out(package):
    classes = {
        f"{package.__name__.split('.')[0]}.{name}"
        for name, cls in inspect.getmembers(package, inspect.isclass)
        if issubclass(cls, package.Distribution) and name not in APART
    }
    assert classes <= LAWS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_discreteness_and_shapes(name):
    def check(a):
        law = Foreign(LAWS[name](a))
        assert law.is_discrete == bool(WITH_ATOMS.search(name))
        value = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), law.template())
        assert law.log_prob(value).shape == ()
        if (center := unless_refused(law.center)) is not None:
            assert jax.tree.map(jnp.shape, center) == jax.tree.map(jnp.shape, value)
        if (covariance := unless_refused(law.covariance)) is not None:
            assert covariance.shape == flatten(value).shape * 2

    jax.eval_shape(check, 0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in LAWS if "JSMC_ALL_LAWS" in os.environ or DRAWN.search(n)]
)
def test_moments_and_densities_agree_with_the_draws(name):
    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def answers(a, keys):
        original = LAWS[name](a)
        law = Foreign(original)
        draws = jax.vmap(law.sample)(keys)
        few = jax.tree.map(lambda leaf: leaf[:100], draws)
        beyond = jax.tree.map(lambda leaf: jnp.full(leaf.shape[1:], -1.5), draws)
        return (
            jax.vmap(flatten)(draws),
            unless_refused(lambda: flatten(law.center())),
            unless_refused(law.covariance),
            jax.vmap(lambda value: (law.log_prob(value), original.log_prob(value).sum()))(few),
            law.log_prob(beyond),
        )

    draws, center, covariance, (ours, theirs), beyond = jax.device_get(
        answers(0.6, jax.random.split(KEY, 20_000))
    )
    spread = draws.std(axis=0, dtype=float) + 1e-3
    if center is not None and "Cauchy" not in name:
        assert_mean((draws - center) / spread, 0, within=0.04, bias=1e-3)
    if covariance is not None:
        standard = (draws - draws.mean(axis=0, dtype=float)) / spread
        expected = covariance / np.outer(spread, spread)
        assert_mean(standard[:, :, None] * standard[:, None], expected, within=0.15)
    assert np.isfinite(ours).all()
    np.testing.assert_allclose(ours[np.isfinite(theirs)], theirs[np.isfinite(theirs)], atol=1e-4)
    assert beyond == -np.inf if draws.min() >= 0 else not np.isnan(beyond)


class Bare(nd.Distribution):
    def log_prob(self, value):
        return -(value**2)


def coin():
    return nd.Categorical(jnp.array([0.3, 0.7]))


def mapped(law, *transforms):
    return nd.TransformedDistribution(law, list(transforms))


T = nd.transforms
DENSITIES = {
    "no support": (Bare, 2.0, -4.0),
    "improper": (lambda: nd.ImproperUniform(nd.constraints.positive, (), ()), -1.0, -np.inf),
    "factor": (lambda: nd.Unit(1.5), np.zeros(0), 1.5),
    "unvalidated": (lambda: nd.Exponential(1.0, validate_args=False), -1.0, -np.inf),
    "mask within an event": (
        lambda: nd.Poisson(jnp.full(3, 2.0)).mask(np.array([True, False, False])).to_event(1),
        [3.0, -1.0, 0.5],
        stats.poisson.logpmf(3, 2),
    ),
    "one of two supports": (
        lambda: nd.MixtureSameFamily(coin(), nd.Gamma(jnp.array([1.0, 2.0]))),
        2.0,
        np.log(stats.gamma.pdf(2, [1, 2]) @ [0.3, 0.7]),
    ),
    "spike and slab": (
        lambda: nd.MixtureGeneral(coin(), [nd.Delta(), nd.Normal()], support=nd.constraints.real),
        0.0,
        np.log(0.3),
    ),
    "zero and a density": (lambda: nd.HurdleProbs(nd.Gamma(2.0), 0.3), 0.0, np.log(0.3)),
    "below a shifted support": (
        lambda: mapped(nd.Normal(), T.ExpTransform(), T.AffineTransform(2.0, 1.0)),
        1.0,
        -np.inf,
    ),
    "stretched counts": (
        lambda: mapped(nd.Poisson(3.0), T.AffineTransform(1.0, 2.0)),
        5.0,
        stats.poisson.logpmf(2, 3),
    ),
    "censored interval": (
        lambda: nd.IntervalCensoredDistribution(nd.Normal(), False, False),
        [0.0, 1.0],
        np.log(stats.norm.cdf(1) - 0.5),
    ),
}
if distrax:
    DENSITIES |= {
        "neither head nor tail": (lambda: distrax.Bernoulli(probs=0.3), 2.0, -np.inf),
        "another total": (lambda: distrax.Multinomial(3, jnp.zeros(2)), [1.0, 1.0], -np.inf),
        "two hot": (lambda: distrax.OneHotCategorical(jnp.zeros(2)), [1.0, 1.0], -np.inf),
        "beyond a bijector": (
            lambda: distrax.Transformed(distrax.Normal(0.0, 1.0), distrax.Sigmoid()),
            1.5,
            -np.inf,
        ),
    }


@pytest.mark.parametrize("law, value, expected", DENSITIES.values(), ids=DENSITIES)
def test_densities_at_awkward_values(law, value, expected):
    found = jax.jit(lambda value: Foreign(law()).log_prob(value))(np.array(value))
    assert found == approx(expected, abs=1e-5)


def test_components_of_an_independent_event_may_be_missing():
    law = Foreign(nd.Normal(jnp.zeros(2), 1.0).to_event(1))
    found = jax.jit(law.marginal_log_prob)(np.array([np.nan, 1.0]))
    assert found == approx(stats.norm.logpdf(1))


@pytest.mark.parametrize(
    "law, lacking",
    [
        (lambda x: nd.Normal(jnp.stack([x, x])).mask(np.array([True, False])), "mask"),
        (lambda x: nd.GaussianCopula(nd.Normal(jnp.stack([x, x])), COVARIANCE), "covariance"),
        (lambda x: mapped(nd.Normal(jnp.stack([x, x])), T.ExpTransform()), "mean"),
    ],
)
def test_a_gaussian_filter_says_what_a_law_lacks(law, lacking):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0),
        lambda p, x, u: dist.Normal(x, 1.0),
        lambda p, x, u: law(x),
    )
    with pytest.raises(TypeError, match=lacking):
        jsmc.extended_kalman_filter(model, None, np.ones((2, 2)))


SCORED = {
    "floats": (lambda p: nd.Geometric(p), -1 / 0.6**2),
    "shifted": (lambda p: mapped(nd.Geometric(p), T.AffineTransform(p, 1.0)), 1 - 1 / 0.6**2),
    "masked": (lambda p: nd.Geometric(p).mask(False), -1 / 0.6**2),
    "gated": (lambda p: nd.HurdleLogNormal(p, 0.0, p), np.exp(0.18) * (0.4 * 0.6 - 1)),
}
if distrax:
    SCORED["coin"] = lambda p: distrax.Bernoulli(probs=p, dtype=float), 1.0


@pytest.mark.parametrize("law, slope", SCORED.values(), ids=SCORED)
def test_draws_with_their_scores_have_the_derivative_of_the_mean(law, slope):
    def surrogate(p, key):
        value, score = Foreign(law(p)).sample_scored(key)
        return value + jax.lax.stop_gradient(value) * score

    slopes = jax.jit(jax.vmap(jax.grad(surrogate), (None, 0)))(0.6, jax.random.split(KEY, 200_000))
    assert_mean(slopes, slope, within=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda p, x: nd.Delta(p * x),
        lambda p, x: nd.Uniform(p * x - 1e-3, p * x + 1e-3),
        lambda p, x: nd.Normal(p * x, 1e-3).mask(False),
    ],
    ids=["point mass", "moving support", "mask"],
)
def test_the_gradient_through_a_transition_whose_density_hides_it(law):
    model = jsmc.StateSpaceModel(
        lambda p, u: dist.Normal(0.0, 1.0), lambda p, x, u: law(p, x), lambda p, x, u: nd.Normal(x)
    )
    data = np.array([1.0, 2.0, 2.0])

    def exact(p):
        loads = p ** np.arange(3)
        return stats.multivariate_normal(cov=np.outer(loads, loads) + np.eye(3)).logpdf(data)

    scores = over_keys(
        lambda key: jax.grad(lambda p: jsmc.log_likelihood(key, model, p, data))(0.8), 100
    )
    assert_mean(scores, (exact(0.801) - exact(0.799)) / 0.002, within=0.08, bias=0.005)


def trace_gradient(transition, observation):
    model = jsmc.StateSpaceModel(
        lambda p, u: transition(p, 1.0),
        lambda p, x, u: transition(p, x),
        lambda p, x, u: observation(p, x),
    )
    jax.eval_shape(jax.grad(lambda p: jsmc.log_likelihood(KEY, model, p, [1, 2])), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transition, observation",
    [
        (lambda p, x: nd.Normal(p * x), lambda p, x: nd.Poisson(p * jnp.exp(x))),
        (lambda p, x: nd.Gamma(p + x, p), lambda p, x: nd.NegativeBinomial2(x, p)),
        (lambda p, x: nd.Beta(p + x, p), lambda p, x: nd.Geometric(p * x)),
        (
            lambda p, x: mapped(nd.Normal(), T.AffineTransform(x, p)),
            lambda p, x: nd.TruncatedNormal(x, p, low=0.0),
        ),
    ],
)
def test_ordinary_laws_are_differentiated_without_a_warning(transition, observation):
    trace_gradient(transition, observation)  # a warning would be an error


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation",
    [lambda p, x: nd.Uniform(x - p, x + p), lambda p, x: nd.Binomial(20 * p, jax.nn.sigmoid(x))],
)
def test_an_edge_that_a_parameter_moves_is_refused(observation):
    with pytest.raises(ValueError, match="params"):
        trace_gradient(lambda p, x: nd.Normal(x), observation)


def test_any_object_may_declare_that_it_is_discrete():
    class Coin:
        is_discrete = True

        def __init__(self, p):
            self.p = p

        def sample(self, key):
            return jnp.where(jax.random.uniform(key) < self.p, 1.0, 0.0)

        def log_prob(self, value):
            return value * jnp.log(self.p) + (1 - value) * jnp.log1p(-self.p)

    assert Foreign(Coin(1.0)).is_discrete
    assert jax.jit(jax.grad(lambda p: Foreign(Coin(p)).sample_scored(KEY)[1]))(0.999) == approx(
        1 / 0.999
    )
