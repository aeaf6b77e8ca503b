"""A filter's options, declared and checked once."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._util import checks
from jsmc._util.options import options_of
from jsmc._util.trees import PyTree
from jsmc.gradients.protocol import Estimator
from jsmc.proposals.custom import Custom
from jsmc.proposals.protocol import Proposal
from jsmc.resampling.rules import Rule, checked_rule
from jsmc.resampling.schemes import Resampler
from jsmc.smc import sharding


def check_method(value: Any, name: str, protocol: Any, wanted: str) -> None:
    """Refuse what is neither None nor an instance that follows `protocol`."""
    if value is None:
        return
    if inspect.isclass(value):
        raise TypeError(f"{name} is the class {value.__name__}. Call it: {value.__name__}().")
    if not _follows(value, protocol):
        raise TypeError(f"{name} must {wanted}, but is {checks.brief(value)}.")
    if not isinstance(value, Hashable):
        raise TypeError(f"{name} must be hashable, so that jit can tell it. Freeze its dataclass.")


def _follows(value: Any, protocol: Any) -> bool:
    # A protocol's own isinstance takes longer than a small filter's Python does in all.
    return all(hasattr(value, name) for name in vars(protocol) if not name.startswith("_"))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    """How a filter runs. `particle_filter` describes the options."""

    num_particles: int = 1000
    _: dataclasses.KW_ONLY
    proposal: Any = None
    lookahead: Any = None
    resampler: Resampler = resampling.systematic
    resample_when: Rule | None = None
    quasi_random: bool = False
    gradient: Estimator | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        if callable(self.proposal) and not _follows(self.proposal, Proposal):
            self._set(proposal=Custom(self.proposal))
        wanted = "be a function (params, x, y, u), or come from jsmc.proposals"
        check_method(self.proposal, "proposal", Proposal, wanted)
        wanted = "come from jsmc.gradients, such as StopGradient()"
        check_method(self.gradient, "gradient", Estimator, wanted)
        if not isinstance(self.lookahead, bool | None):
            checks.function(self.lookahead, "lookahead", "(params, x, y, u), or True")
        self._set(
            num_particles=checks.positive_integer(self.num_particles, "num_particles"),
            lookahead=None if self.lookahead is False else self.lookahead,
            resample_when=self._checked_rule(),
            quasi_random=bool(self.quasi_random),
        )
        if self.mesh is not None:
            sharding.check_mesh(self.mesh, self.num_particles)

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _checked_rule(self) -> Rule:
        rule = checked_rule(self.resample_when, self.resampler)
        if not self.quasi_random:
            return rule
        is_systematic = self.resampler is resampling.systematic
        if not is_systematic or self.resample_when not in (None, resampling.always):
            raise ValueError(
                "quasi_random resamples systematically at every step. "
                "Leave resampler and resample_when unset."
            )
        if self.mesh is not None:
            raise ValueError(
                "quasi_random sorts all the particles, so they cannot be split over devices. Drop "
                "it or mesh."
            )
        return resampling.always

    def require_one_device(self, caller: str) -> None:
        if self.mesh is not None:
            raise ValueError(
                f"{caller} needs all the particles, so they cannot be split over devices. Drop "
                "mesh."
            )

    def require_stepwise(self, caller: str) -> None:
        if self.proposal is not None and self.proposal.needs_whole_series:
            raise ValueError(
                f"proposal={self.proposal} plans on the whole series, but {caller} sees one "
                "observation at a time. Use another proposal, or filter the series in one call."
            )


FILTER_OPTIONS = options_of(Settings)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outputs:
    """What a filter reports at each step, beyond its weights' diagnostics."""

    moments: bool = True
    quantiles: tuple[float, ...] | None = None
    summary: Callable[[PyTree, jax.Array], PyTree] | None = None
    history: bool = False
    tails: bool = False


def checked_levels(quantiles: Sequence[float] | None) -> tuple[float, ...] | None:
    if quantiles is None:
        return None
    return tuple(checks.number_between(q, "quantiles", 0, 1) for q in np.ravel(quantiles).tolist())


def outputs_from(settings: Settings, quantiles: Any, summary: Any, history: bool) -> Outputs:
    if summary is not None:
        checks.function(summary, "summary", "(particles, weights)")
    if settings.mesh is not None and (quantiles is not None or summary is not None):
        raise ValueError(
            "quantiles and summary need all the particles, so those cannot be split over devices. "
            "Drop them or mesh; the mean and the variance are reported either way."
        )
    return Outputs(True, checked_levels(quantiles), summary, bool(history))
