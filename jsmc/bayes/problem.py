"""A model with its prior and its data, as every sampler of parameters takes it."""

from typing import Any, cast

import jax

from jsmc._data import convert
from jsmc._data.panels import Panel
from jsmc._data.results import result, static
from jsmc._tracing.jaxprs import read_inputs
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.bayes.priors import FreePrior, free_prior
from jsmc.distributions.hierarchy import has_program
from jsmc.filtering.assembly import Filter, build
from jsmc.filtering.settings import Settings
from jsmc.likelihoods.choice import Candidates, Choice
from jsmc.likelihoods.gaussian import Laplace
from jsmc.likelihoods.particles import Particles
from jsmc.likelihoods.protocol import Likelihood, Value
from jsmc.model import StateSpaceModel, check_model, initial_law, observation_law, transition_law
from jsmc.panel import Stacked, stack
from jsmc.past import series_for
from jsmc.preparation import prepared


@result
class Problem:
    model: StateSpaceModel
    prior: FreePrior
    likelihood: Likelihood = static()
    data: Any  # one series' observations and inputs, or a stacked panel

    @property
    def num_series(self) -> int:
        return len(self.data.lengths) if isinstance(self.data, Stacked) else 1

    def params(self, free: jax.Array) -> PyTree:
        """As the model's functions take them, if there is one series."""
        return prepared(self.model, self.prior.model_params(free))

    def series(self, params: PyTree, index: Any = 0) -> tuple[PyTree, ...]:
        """From the prior's `params`: one series' own, its observations and its inputs."""
        if isinstance(self.data, Stacked):
            return self.data.problem(self.model, params, index)
        return prepared(self.model, params), *self.data

    def candidates(self) -> Candidates:
        params, *data = jax.eval_shape(
            lambda own, params: own.series(convert.as_params(params)),
            self,
            self.prior.law.template(),
        )
        return Candidates(self.model, params, tuple(data), trees.num_rows(data))

    def likelihood_of(self, choice: Choice) -> Likelihood:
        return self.likelihood if choice.is_given else choice.likelihood()

    def title_of(self, choice: Choice) -> str:
        if not choice.is_given:
            return str(choice)
        return str(self.likelihood) + ", so the posterior is approximate" * (
            self.likelihood == Laplace()
        )

    def value(self, key: jax.Array, free: jax.Array) -> Value:
        return self.likelihood.evaluate(key, self.model, self.params(free), *self.data)

    def log_likelihood(self, key: jax.Array, free: jax.Array) -> jax.Array:
        return self.value(key, free).log_likelihood

    def filter_at(self, params: PyTree) -> Filter:
        """For the methods that run the filter's steps themselves, whose likelihood is particles."""
        return build(self.model, params, self.data, cast(Settings, self.likelihood))


def problem_for(
    model: StateSpaceModel, prior: Any, observations: PyTree, inputs: PyTree, likelihood: Likelihood
) -> Problem:
    check_model(model)
    prior = free_prior(prior)
    params = jax.eval_shape(convert.as_params, prior.law.template())
    if isinstance(observations, Panel):
        data: Any = stack(observations, model, params, inputs)
    else:
        data = series_for(model, params, observations, inputs)
    problem = Problem(model=model, prior=prior, likelihood=likelihood, data=data)
    if isinstance(likelihood, Particles):
        problem.candidates().check(likelihood)
    return problem


def leaves_read(problem: Problem) -> list[bool]:
    """The model must read no parameter that the prior lacks, and all that it has.

    A program may return more, such as a group's mean.
    """
    template, key = convert.as_params(trees.zeros(problem.prior.law.template())), jax.random.key(0)
    (leaves, layout), names = jax.tree.flatten(template), trees.named_leaves(template, "prior")
    model = problem.model

    def laws(*leaves: Any) -> Any:
        params, _, inputs = problem.series(layout.unflatten(leaves))
        u = trees.row(inputs, 0)
        first = initial_law(model, params, u).sample(key)
        x = transition_law(model, params, first, u).sample(key)
        law = observation_law(model, params, x, u)
        return first, x, law.log_prob(trees.zeros(law.template()))

    try:
        is_read = read_inputs(laws, *leaves)
    except (KeyError, AttributeError, IndexError) as error:
        raise ValueError(
            f"prior does not match the model's parameters ({type(error).__name__}: {error}). It "
            f"has {[name for name, _ in names][:20]}. Give a law for each parameter, in the "
            "structure that the model reads, or a number for one that is fixed."
        ) from error
    except TypeError:  # the filter will say what is wrong, or the observation cannot be drawn
        return [True] * len(leaves)
    unread = [name for (name, _), flag in zip(names, is_read, strict=True) if not flag]
    if unread and not has_program(problem.prior.law):
        raise ValueError(
            f"The model never reads {', '.join(unread)}. Remove it from the prior, or correct its "
            "name."
        )
    return is_read
