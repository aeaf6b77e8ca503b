"""What every sampler asks of its prior."""

from typing import Any

import jax

from jsmc.distributions.base import Distribution
from jsmc.distributions.free import free_law, has_discrete_part, warn_of_rounded_draws
from jsmc.distributions.hierarchy import has_program
from jsmc.distributions.priors import as_prior
from jsmc.model import needed_by


def prior_with_density(prior: Any, algorithm: str) -> Distribution:
    law = as_prior(prior)
    with needed_by(algorithm, "prior", "Give it sample and log_prob."):
        jax.eval_shape(law.log_prob, law.template())
    return law


def checked_prior(prior: Any, algorithm: str, remedy_if_discrete: str) -> Distribution:
    """`prior` as one law, if jsmc's own continuous moves can explore it."""
    law = as_prior(prior)
    # A program needs only the densities of its draws.
    law = law if has_program(law) else prior_with_density(law, algorithm)
    with needed_by(algorithm, "prior", "Put the prior on free numbers, and map those yourself."):
        if has_discrete_part(law):
            raise TypeError(
                "prior has a discrete part, which draws integers, but the "
                f"parameters move continuously. {remedy_if_discrete}"
            )
        warn_of_rounded_draws(free := free_law(law))
        if has_program(law):
            jax.eval_shape(lambda key: free.log_prob(free.sample(key)), jax.random.key(0))
    return law
