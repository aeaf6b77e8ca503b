"""Put a model, its data and a filter's settings together as an engine."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax

from jsmc._fast import random
from jsmc._util.angles import Angles
from jsmc._util.trees import PyTree, row
from jsmc.filtering.kernels import Kernels
from jsmc.filtering.rao_blackwell import ConditionallyLinearModel, Marginalized
from jsmc.filtering.settings import Settings
from jsmc.gradients.protocol import Estimator, Target
from jsmc.gradients.selection import Automatic
from jsmc.model import Row, StateSpaceModel, conform_observations, state_angles, state_template
from jsmc.proposals.bootstrap import Bootstrap
from jsmc.proposals.derived import Optimal, why_not_optimal
from jsmc.proposals.protocol import Proposal, Series
from jsmc.smc.engine import Engine

# An approximate look-ahead may rule out a good particle, so this share of the draws ignores it.
_DEFENSIVE_SHARE = 0.1
# Far above any step's number, by which the filter's own keys are folded.
_PLANNING_STREAM = 2**32 - 4

# How the filter will be differentiated, if at all.
Mode: TypeAlias = Literal["forward", "reverse"] | None


class Filter(NamedTuple):
    """An engine with the rows to run it on, and the parts that say what its particles mean."""

    engine: Engine
    parts: Kernels | Marginalized
    data: Row
    estimator: Estimator
    angles: Callable[[], Angles]  # of the model's state; only summaries ask, as it takes a trace

    def target(self, params: PyTree) -> Target:
        return Target(self.engine, self.parts.plain_model, params, self.data)

    def moments(self, particles: PyTree, weights: jax.Array) -> tuple[PyTree, PyTree]:
        return self.parts.moments(particles, weights, self.angles(), self.engine.axis_name)


def _default_proposal(series: Series, settings: Settings) -> Proposal:
    """An auxiliary filter is fully adapted where the model allows it."""
    is_adaptable = settings.lookahead is True and series.inspect(why_not_optimal) is None
    return Optimal() if is_adaptable else Bootstrap()


def draft_for(
    key: jax.Array, model: StateSpaceModel, params: PyTree, data: Any, settings: Settings
) -> PyTree:
    """The part of a plan that needs neither the number of particles nor a derivative, if any."""
    draft = getattr(settings.proposal, "draft", None)
    if draft is None or isinstance(model, ConditionallyLinearModel):
        return None
    return draft(random.fold(key, _PLANNING_STREAM), model, params, *data)


def _kernels(key: jax.Array | None, series: Series, settings: Settings, mode: Mode) -> Kernels:
    proposal = settings.proposal or _default_proposal(series, settings)
    if key is not None:
        key = random.fold(key, _PLANNING_STREAM) if proposal.needs_whole_series else None
    guide = proposal.guide(key, series)
    if guide.log_twist is not None and settings.lookahead is not None:
        raise ValueError(
            f"proposal={proposal} already looks ahead to all the data. Drop lookahead."
        )
    return Kernels(
        series.model,
        series.template,
        guide,
        settings.lookahead,
        mode is not None,
        mode == "reverse",
    )


def build(
    model: StateSpaceModel,
    params: PyTree,
    data: tuple[PyTree, PyTree],
    settings: Settings,
    key: jax.Array | None = None,
    mode: Mode = None,
    draft: PyTree = None,
) -> Filter:
    """Check the model against its observations and inputs, and assemble its filter.

    Methods that go step by step give no `key`, which only a proposal's plan needs.
    """
    observations, inputs = data
    template = state_template(model, params, row(inputs, 0))
    observations = conform_observations(model, params, template, observations, row(inputs, 0))
    parts: Kernels | Marginalized
    if isinstance(model, ConditionallyLinearModel):
        if settings.proposal or settings.lookahead or settings.quasi_random:
            raise ValueError(
                "The filter of a ConditionallyLinearModel takes no proposal, lookahead or "
                "quasi_random. Drop them, or write it as a StateSpaceModel."
            )
        parts, rows = Marginalized(model, template, mode is not None), Row(observations, inputs)
        engine = _engine(parts, settings)
    else:
        series = Series(model, template, params, observations, inputs, draft)
        parts = _kernels(key, series, settings, mode)
        is_approximate = settings.lookahead is True and not parts.guide.predicts_exactly
        rows = parts.rows(series)
        engine = dataclasses.replace(
            _engine(parts, settings),
            twist=parts.twist(),
            defensive_share=_DEFENSIVE_SHARE if is_approximate else 0.0,
            noise_sizes=parts.noise_sizes(series, settings.quasi_random),
        )
    angles = functools.cache(lambda: state_angles(model, params, template, row(inputs, 0)))
    built = Filter(engine, parts, rows, settings.gradient or Automatic(), angles)
    return built._replace(engine=built.estimator.prepare(built.target(params)))


def _engine(parts: Kernels | Marginalized, settings: Settings) -> Engine:
    assert settings.resample_when is not None
    return Engine(
        parts.feynman_kac(),
        parts.template,
        settings.num_particles,
        settings.resampler,
        settings.resample_when,
        quasi_random=settings.quasi_random,
        axis_name=None if settings.mesh is None else settings.mesh.axis_names,
    )
