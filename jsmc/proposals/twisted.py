"""The twisted filter, whose particles are steered by an approximation of all later data."""

import dataclasses
import functools

import jax
from jax import lax

from jsmc._tracing.marks import opaque
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, cast_like
from jsmc.distributions.steering import exact_draw
from jsmc.model import StateSpaceModel
from jsmc.planning.cost import Form, path_cost
from jsmc.planning.drafts import Draft, drafted, steering_of
from jsmc.planning.steering import log_twist, steered_noise
from jsmc.proposals.protocol import Draw, Guide, Series, Step


def _draw(source: jax.Array, step: Step, form: Form) -> Draw:
    flat = form.flat if step.parent is None else None
    noise, log_weight = steered_noise(source, step.plan, step.parent, form.angles, flat)
    if form.has_discrete_draws:  # whose derivatives must come from the model alone
        noise, log_weight = opaque((noise, log_weight))
    x, correction = exact_draw(step.law(), noise, step.is_scored, flat)
    return cast_like(x, step.template), log_weight + correction


@entry_point
@dataclasses.dataclass(frozen=True)
class Twisted:
    """Steer each particle by all later observations (Guarniero, Johansen and Lee 2017).

    The plan is a Gaussian approximation of the whole path, derived from the model by autodiff. The
    likelihood estimate is unbiased whatever the plan, and exact for a linear-Gaussian model. Where
    small pilot filters show that the plan misleads, some or all of the draws ignore it.

    The model's draws must be functions of normals, and the whole series must be at hand. Of the
    particle filters, only this can take a flat start, such as ``Normal(0, inf)``.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> twisted = jsmc.proposals.Twisted()
        >>> value = jsmc.log_likelihood(key, model, 38.0, flows, num_particles=8, proposal=twisted)
        >>> print(f"{value:.1f}")  # exact, as this model is linear
        -639.2
    """

    needs_whole_series = True

    def draft(self, key: jax.Array, model: StateSpaceModel, params: PyTree, *data: PyTree) -> Draft:
        """The work that a filter can have done beforehand, outside its own program."""
        return drafted(key, lax.stop_gradient(path_cost(model, params, *data)))

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        assert key is not None
        problem = series.model, series.params, series.observations, series.inputs
        cost, draft = path_cost(*problem), series.draft or self.draft(key, *problem)
        form = cost.form
        return Guide(
            functools.partial(_draw, form=form),
            lambda step, is_required: form.noise_size + 1,
            plan=steering_of(draft, cost),
            log_twist=functools.partial(log_twist, angles=form.angles),
            twists_closely=form.is_linear and not form.has_discrete_draws,
        )
