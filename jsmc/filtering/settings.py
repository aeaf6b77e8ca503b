"""A filter's options, checked once and hashable, and the engine that they describe."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jsmc import _checks, resampling
from jsmc._trees import PyTree, row
from jsmc.filtering import kernels
from jsmc.filtering.proposals import Custom, Derived, Optimal
from jsmc.filtering.rao_blackwell import ConditionallyLinearModel, Marginalized
from jsmc.gradients import selection
from jsmc.gradients.estimators import Estimator
from jsmc.model import StateSpaceModel, conform_observations, state_template
from jsmc.resampling.rules import Rule, checked_rule
from jsmc.resampling.schemes import Resampler
from jsmc.smc import sharding, weights
from jsmc.smc.engine import Engine, NoiseSizes

# An approximate look-ahead may rule out a good particle; this share of draws ignores it.
_DEFENSIVE_SHARE = 0.1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    num_particles: int
    proposal: Custom | Derived | None
    lookahead: Any
    resampler: Resampler
    rule: Rule
    quasi_random: bool
    gradient: Estimator | None
    mesh: Mesh | None
    marginalize: bool = True


def _instance(value: Any, name: str) -> None:
    if inspect.isclass(value):
        raise TypeError(f"{name} is the class {value.__name__}. Call it: {value.__name__}().")


def settings_from(
    num_particles: int = 1000,
    proposal: Any = None,
    lookahead: Any = None,
    resampler: Resampler = resampling.systematic,
    resample_when: Rule | None = None,
    quasi_random: bool = False,
    gradient: Estimator | None = None,
    mesh: Mesh | None = None,
) -> Settings:
    num_particles = _checks.positive_integer(num_particles, "num_particles")
    _instance(proposal, "proposal")
    _instance(gradient, "gradient")
    if not isinstance(proposal, Custom | Derived | None):
        _checks.function(proposal, "proposal", "(params, x, y, u), or come from jsmc.proposals")
        proposal = Custom(proposal)
    if not isinstance(lookahead, bool | None):
        _checks.function(lookahead, "lookahead", "(params, x, y, u), or True")
    if not isinstance(gradient, Estimator | None):
        raise TypeError(
            f"gradient must come from jsmc.gradients, such as StopGradient(), but is {gradient!r}."
        )
    rule = checked_rule(resample_when, resampler)
    if quasi_random:
        if resampler is not resampling.systematic or resample_when not in (None, resampling.always):
            raise ValueError(
                "quasi_random resamples systematically at every step. "
                "Leave resampler and resample_when unset."
            )
        if mesh is not None:
            raise ValueError(
                "quasi_random sorts the whole cloud, so it cannot be sharded. Drop mesh."
            )
        rule = resampling.always
    if mesh is not None:
        sharding.check_mesh(mesh, num_particles)
    lookahead = None if lookahead is False else lookahead
    return Settings(
        num_particles, proposal, lookahead, resampler, rule, bool(quasi_random), gradient, mesh
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outputs:
    """What a filter reports at each step, beyond its weights' diagnostics."""

    moments: bool = True
    quantiles: tuple[float, ...] | None = None
    summary: Callable[[PyTree, jax.Array], PyTree] | None = None
    history: bool = False


def checked_levels(quantiles: Sequence[float] | None) -> tuple[float, ...] | None:
    if quantiles is None:
        return None
    return tuple(_checks.number_between(q, "quantiles", 0, 1) for q in np.ravel(quantiles).tolist())


def outputs_from(settings: Settings, quantiles: Any, summary: Any, history: bool) -> Outputs:
    if summary is not None:
        _checks.function(summary, "summary", "(particles, weights)")
    if settings.mesh is not None and (quantiles is not None or summary is not None):
        raise ValueError(
            "quantiles and summary need the whole cloud on one device, so they cannot be sharded. "
            "Drop them or mesh; the mean and the variance are reported either way."
        )
    return Outputs(True, checked_levels(quantiles), summary, bool(history))


class Filter(NamedTuple):
    engine: Engine
    parts: kernels.Kernels | Marginalized
    data: tuple[PyTree, PyTree]

    @property
    def plain_model(self) -> StateSpaceModel | None:
        """The model, if the particles are its states."""
        return None if isinstance(self.parts, Marginalized) else self.parts.model

    def moments(self, particles: PyTree, shares: jax.Array) -> tuple[PyTree, PyTree]:
        if isinstance(self.parts, Marginalized):
            return self.parts.moments(particles, shares, self.engine.axis_name)
        return weights.moments(particles, shares, self.engine.axis_name)

    def states(self, key: jax.Array, particles: PyTree) -> PyTree:
        if isinstance(self.parts, Marginalized):
            return self.parts.draw_states(key, particles)
        return particles


def build(
    model: StateSpaceModel,
    params: PyTree,
    series: PyTree,
    settings: Settings,
    scored: bool = False,
) -> Filter:
    """Check the model against the data, and assemble its filter."""
    observations, inputs = series
    u = row(inputs, 0)
    template = state_template(model, params, u)
    data = conform_observations(model, params, template, observations, u), inputs
    parts: kernels.Kernels | Marginalized
    noise_sizes: NoiseSizes = (None, None)
    defensive_share = 0.0
    if isinstance(model, ConditionallyLinearModel) and settings.marginalize:
        if settings.proposal or settings.lookahead or settings.quasi_random:
            raise ValueError(
                "The filter of a ConditionallyLinearModel takes no proposal, lookahead or "
                "quasi_random. Drop them, or write it as a StateSpaceModel."
            )
        parts = Marginalized(model, template, scored)
    else:
        parts = kernels.Kernels(model, template, settings.proposal, settings.lookahead, scored)
        parts = kernels.resolve(parts, params, row(data, 0))
        noise_sizes = parts.noise_sizes(params, row(data, 0), settings.quasi_random)
        if parts.lookahead is True and not isinstance(parts.proposal, Optimal):
            defensive_share = _DEFENSIVE_SHARE
    engine = Engine(
        parts.feynman_kac(),
        parts.template,
        settings.num_particles,
        settings.resampler,
        settings.rule,
        defensive_share=defensive_share,
        noise_sizes=noise_sizes,
        quasi_random=settings.quasi_random,
        axis_name=None if settings.mesh is None else settings.mesh.axis_names,
    )
    built = Filter(engine, parts, data)
    engine = selection.prepare(engine, settings.gradient, built.plain_model, params, u)
    return built._replace(engine=engine)
