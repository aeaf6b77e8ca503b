"""An instance of every law in NumPyro and Distrax, as a function of one positive number."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd

FACTOR = np.array([[1.0, 0.0], [0.8, 0.6]], np.float32)
COVARIANCE = FACTOR @ FACTOR.T
SHARES = np.array([0.2, 0.5, 0.3], np.float32)
RING = 1 - np.eye(3, dtype=np.float32)


def pair(a):
    return jnp.stack([a, -2 * a])


def triple(a):
    return jnp.stack([a, 2 * a, 1 + a])


def numpyro_laws():
    t, coin = nd.transforms, lambda: nd.Categorical(jnp.array([0.3, 0.7]))
    return {
        "AsymmetricLaplace": lambda a: nd.AsymmetricLaplace(a, 1.0, 0.7),
        "AsymmetricLaplaceQuantile": lambda a: nd.AsymmetricLaplaceQuantile(a, 1.0, 0.3),
        "BernoulliLogits": lambda a: nd.BernoulliLogits(a),
        "BernoulliProbs": lambda a: nd.BernoulliProbs(a),
        "Beta": lambda a: nd.Beta(1 + a, 3.0),
        "BetaBinomial": lambda a: nd.BetaBinomial(a, 2.0, 6),
        "BetaNegativeBinomial": lambda a: nd.BetaNegativeBinomial(12 + a, 9.0, 3.0),
        "BetaProportion": lambda a: nd.BetaProportion(a, 8.0),
        "BinomialLogits": lambda a: nd.BinomialLogits(a, 6),
        "BinomialProbs": lambda a: nd.BinomialProbs(a, 6),
        "CAR": lambda a: nd.CAR(triple(a), 0.6, 2.0, RING),
        "CategoricalLogits": lambda a: nd.CategoricalLogits(triple(a)),
        "CategoricalProbs": lambda a: nd.CategoricalProbs(jnp.stack([a, 1 - a])),
        "Cauchy": lambda a: nd.Cauchy(a, 1.0),
        "Chi2": lambda a: nd.Chi2(3 + a),
        "CirculantNormal": lambda a: nd.CirculantNormal(triple(a), jnp.array([1.0, 0.4, 0.4])),
        "Dagum": lambda a: nd.Dagum(1 + a, 9.0, 2.0),
        "Delta": lambda a: nd.Delta(pair(a), event_dim=1),
        "Dirichlet": lambda a: nd.Dirichlet(1 + triple(a)),
        "DirichletMultinomial": lambda a: nd.DirichletMultinomial(triple(a), 6),
        "DiscreteUniform": lambda a: nd.DiscreteUniform(1, 4),
        "DoublyTruncatedPowerLaw": lambda a: nd.DoublyTruncatedPowerLaw(a, 1.0, 3.0),
        "EulerMaruyama": lambda a: nd.EulerMaruyama(
            jnp.arange(3.0), lambda x, time: (-a * x, 1.0), nd.Normal()
        ),
        "ExpandedDistribution": lambda a: nd.MultivariateNormal(pair(a), COVARIANCE).expand((2,)),
        "Exponential": lambda a: nd.Exponential(a),
        "FoldedDistribution": lambda a: nd.FoldedDistribution(nd.Normal(a)),
        "Gamma": lambda a: nd.Gamma(2 + a, 2.0),
        "GammaPoisson": lambda a: nd.GammaPoisson(3 + a, 2.0),
        "GaussianCopula": lambda a: nd.GaussianCopula(nd.Normal(pair(a)), COVARIANCE),
        "GaussianCopulaBeta": lambda a: nd.GaussianCopulaBeta(jnp.full(2, 2.0), 3.0, COVARIANCE),
        "GaussianRandomWalk": lambda a: nd.GaussianRandomWalk(a, 3),
        "GaussianStateSpace": lambda a: nd.GaussianStateSpace(2, a * FACTOR, COVARIANCE),
        "GeometricLogits": lambda a: nd.GeometricLogits(a),
        "GeometricProbs": lambda a: nd.GeometricProbs(a),
        "Gompertz": lambda a: nd.Gompertz(a, 2.0),
        "Gumbel": lambda a: nd.Gumbel(a, 2.0),
        "HalfCauchy": lambda a: nd.HalfCauchy(a),
        "HalfNormal": lambda a: nd.HalfNormal(a),
        "HurdleGamma": lambda a: nd.HurdleGamma(a, 3.0),
        "HurdleLogNormal": lambda a: nd.HurdleLogNormal(a, 0.0, 0.3),
        "HurdleLogits": lambda a: nd.HurdleLogits(nd.Poisson(2.0), a),
        "HurdlePoisson": lambda a: nd.HurdlePoisson(0.3, 1 + a),
        "HurdleProbs": lambda a: nd.HurdleProbs(nd.Gamma(3.0), a),
        "Independent": lambda a: nd.Dirichlet(jnp.stack([1 + triple(a)] * 2)).to_event(1),
        "InverseGamma": lambda a: nd.InverseGamma(12 + a, 5.0),
        "InverseWishart": lambda a: nd.InverseWishart(14 + a, COVARIANCE),
        "InverseWishartCholesky": lambda a: nd.InverseWishartCholesky(14 + a, COVARIANCE),
        "Kumaraswamy": lambda a: nd.Kumaraswamy(1 + a, 3.0),
        "LKJ": lambda a: nd.LKJ(2, 1 + a),
        "LKJCholesky": lambda a: nd.LKJCholesky(2, 1 + a),
        "Laplace": lambda a: nd.Laplace(a, 2.0),
        "LeftCensoredDistribution": lambda a: nd.LeftCensoredDistribution(nd.Normal(a), True),
        "LeftTruncatedDistribution": lambda a: nd.TruncatedNormal(a, 1.0, low=0.0),
        "LeftTruncatedGamma": lambda a: nd.TruncatedGamma(3.0, 1 + a, low=1.0),
        "Levy": lambda a: nd.Levy(0.0, a),
        "LogNormal": lambda a: nd.LogNormal(a, 0.3),
        "LogUniform": lambda a: nd.LogUniform(a, 3.0),
        "Logistic": lambda a: nd.Logistic(a, 2.0),
        "LowRankMultivariateNormal": lambda a: nd.LowRankMultivariateNormal(
            pair(a), FACTOR[:, :1], jnp.ones(2)
        ),
        "LowerTruncatedPowerLaw": lambda a: nd.LowerTruncatedPowerLaw(-12 - a, 1.0),
        "MaskedDistribution": lambda a: nd.Poisson(triple(a)).mask(SHARES > 0.25),
        "MatrixNormal": lambda a: nd.MatrixNormal(a * FACTOR, FACTOR, FACTOR * SHARES[:2]),
        "MixtureGeneral": lambda a: nd.MixtureGeneral(
            coin(), [nd.Gamma(3 + a), nd.Normal(-a)], support=nd.constraints.real
        ),
        "MixtureSameFamily": lambda a: nd.MixtureSameFamily(
            coin(), nd.MultivariateNormal(jnp.stack([pair(a), -pair(a)]), COVARIANCE)
        ),
        "MultinomialLogits": lambda a: nd.MultinomialLogits(triple(a), 6),
        "MultinomialProbs": lambda a: nd.MultinomialProbs(jnp.stack([a, 1 - a]), 6),
        "MultivariateNormal": lambda a: nd.MultivariateNormal(a * FACTOR, COVARIANCE),
        "MultivariateStudentT": lambda a: nd.MultivariateStudentT(9.0, pair(a), FACTOR),
        "NegativeBinomial2": lambda a: nd.NegativeBinomial2(1 + a, 3.0),
        "NegativeBinomialLogits": lambda a: nd.NegativeBinomialLogits(3.0, a),
        "NegativeBinomialProbs": lambda a: nd.NegativeBinomialProbs(3.0, a),
        "Normal": lambda a: nd.Normal(pair(a), 2.0),
        "OrderedLogistic": lambda a: nd.OrderedLogistic(a, jnp.array([0.0, 1.0])),
        "Pareto": lambda a: nd.Pareto(a, 12.0),
        "Poisson": lambda a: nd.Poisson(a),
        "ProjectedNormal": lambda a: nd.ProjectedNormal(pair(a)),
        "RelaxedBernoulliLogits": lambda a: nd.RelaxedBernoulliLogits(2.0, a),
        "RightCensoredDistribution": lambda a: nd.RightCensoredDistribution(nd.Normal(a), True),
        "RightTruncatedDistribution": lambda a: nd.TruncatedNormal(0.0, 1.0, high=a),
        "RightTruncatedGamma": lambda a: nd.TruncatedGamma(3.0, 1 + a, high=2.0),
        "SineBivariateVonMises": lambda a: nd.SineBivariateVonMises(a, 0.0, 9.0, 9.0, 2.0),
        "SineSkewed": lambda a: nd.SineSkewed(
            nd.VonMises(jnp.zeros(1), 2.0).to_event(1), jnp.reshape(a, 1)
        ),
        "SoftLaplace": lambda a: nd.SoftLaplace(a, 2.0),
        "StudentT": lambda a: nd.StudentT(9.0, a, 2.0),
        "TransformedDistribution": lambda a: nd.TransformedDistribution(
            nd.Gamma(jnp.full(2, 3.0)), t.LowerCholeskyAffine(pair(a), FACTOR)
        ),
        "TruncatedPolyaGamma": lambda a: nd.TruncatedPolyaGamma(),
        "TwoSidedTruncatedDistribution": lambda a: nd.TruncatedNormal(a, 1.0, low=0.0, high=2.0),
        "TwoSidedTruncatedGamma": lambda a: nd.TruncatedGamma(3.0, 1 + a, low=1.0, high=2.0),
        "Uniform": lambda a: nd.Uniform(a, 3.0),
        "VonMises": lambda a: nd.VonMises(0.0, 4 + a),
        "Weibull": lambda a: nd.Weibull(a, 2.0),
        "Wishart": lambda a: nd.Wishart(5 + a, COVARIANCE),
        "WishartCholesky": lambda a: nd.WishartCholesky(5 + a, COVARIANCE),
        "ZeroInflatedLogits": lambda a: nd.ZeroInflatedLogits(nd.Poisson(2.0), a),
        "ZeroInflatedPoisson": lambda a: nd.ZeroInflatedPoisson(0.3, 1 + a),
        "ZeroInflatedProbs": lambda a: nd.ZeroInflatedProbs(nd.Geometric(a), 0.3),
        "ZeroSumNormal": lambda a: nd.ZeroSumNormal(a, (3,)),
    }


def distrax_laws(dx):
    return {
        "Bernoulli": lambda a: dx.Bernoulli(probs=a, dtype=float),
        "Beta": lambda a: dx.Beta(1 + a, 3.0),
        "Categorical": lambda a: dx.Categorical(triple(a), dtype=float),
        "CategoricalUniform": lambda a: dx.CategoricalUniform(low=a, high=3.0, logits=SHARES),
        "Clipped": lambda a: dx.Clipped(dx.Laplace(a, 1.0), 0.0, 1.0),
        "ClippedLogistic": lambda a: dx.ClippedLogistic(0.0, 1.0, -1.0, a),
        "ClippedNormal": lambda a: dx.ClippedNormal(a, 1.0, 0.0, 1.0),
        "Deterministic": lambda a: dx.Deterministic(pair(a)),
        "Dirichlet": lambda a: dx.Dirichlet(1 + triple(a)),
        "EpsilonGreedy": lambda a: dx.EpsilonGreedy(SHARES, 0.3),
        "Gamma": lambda a: dx.Gamma(2 + a, 2.0),
        "Greedy": lambda a: dx.Greedy(SHARES),
        "Gumbel": lambda a: dx.Gumbel(a, 2.0),
        "Independent": lambda a: dx.Independent(dx.Gamma(triple(a) + 2, 1.0), 1),
        "Joint": lambda a: dx.Joint({"x": dx.Gamma(2 + a, 1.0), "z": dx.Bernoulli(probs=a)}),
        "Laplace": lambda a: dx.Laplace(a, 2.0),
        "LogStddevNormal": lambda a: dx.LogStddevNormal(1.0, a),
        "Logistic": lambda a: dx.Logistic(a, 2.0),
        "MixtureOfTwo": lambda a: dx.MixtureOfTwo(0.3, dx.Gamma(3 + a, 1.0), dx.Normal(-a, 1.0)),
        "MixtureSameFamily": lambda a: dx.MixtureSameFamily(
            dx.Categorical(pair(a)), dx.MultivariateNormalTri(3 * FACTOR, FACTOR)
        ),
        "Multinomial": lambda a: dx.Multinomial(6, triple(a), dtype=float),
        "MultivariateNormalDiag": lambda a: dx.MultivariateNormalDiag(a * FACTOR, SHARES[:2]),
        "MultivariateNormalDiagPlusLowRank": lambda a: dx.MultivariateNormalDiagPlusLowRank(
            pair(a), jnp.ones(2), FACTOR[:, :1]
        ),
        "MultivariateNormalFromBijector": lambda a: dx.MultivariateNormalFromBijector(
            pair(a), dx.TriangularLinear(FACTOR)
        ),
        "MultivariateNormalFullCovariance": lambda a: dx.MultivariateNormalFullCovariance(
            a * FACTOR, COVARIANCE
        ),
        "MultivariateNormalTri": lambda a: dx.MultivariateNormalTri(pair(a), FACTOR),
        "Normal": lambda a: dx.Normal(pair(a), 2.0),
        "OneHotCategorical": lambda a: dx.OneHotCategorical(triple(a)),
        "Quantized": lambda a: dx.Quantized(dx.Normal(a, 2.0)),
        "Softmax": lambda a: dx.Softmax(triple(a), 2.0),
        "Transformed": lambda a: dx.Transformed(dx.Gamma(3.0, 1.0), dx.ScalarAffine(a, 2.0)),
        "Uniform": lambda a: dx.Uniform(a, 3.0),
        "VonMises": lambda a: dx.VonMises(0.0, 4 + a),
    }
