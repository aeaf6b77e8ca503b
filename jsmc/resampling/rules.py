"""Rules for when to resample."""

import dataclasses
from typing import Any

import jax

from jsmc._util import checks
from jsmc._util.checks import function, number_between, positive_integer


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Rule:
    """Resample every `period` steps, or else when ESS / N is below `fraction`."""

    description: str = dataclasses.field(compare=False)
    fraction: float = 0.0
    period: int = 0

    def __repr__(self) -> str:
        return self.description

    def is_due(self, ess_fraction: jax.Array, step: jax.Array) -> Any:
        """Whether to resample before moving into `step`."""
        return step % self.period == 0 if self.period else ess_fraction < self.fraction


def ess_below(fraction: float = 0.5) -> Rule:
    """Resample when the effective sample size is low.

    Args:
        fraction: The share of the particles below which to resample. The default is 0.5.

    Returns:
        A rule, for the `resample_when` of a filter.

    Examples:
        >>> rule = jsmc.resampling.ess_below(0.8)
        >>> online = jsmc.OnlineFilter(jsmc.models.growth, resample_when=rule)
    """
    return Rule(f"ess_below({fraction})", fraction=number_between(fraction, "fraction", 0, 1))


def cv_above(c: float) -> Rule:
    """Resample when the weights' coefficient of variation is high.

    Args:
        c: The coefficient above which to resample.

    Returns:
        A rule, for the `resample_when` of a filter.

    Examples:
        >>> rule = jsmc.resampling.cv_above(1.0)
        >>> print(rule == jsmc.resampling.ess_below(0.5))
        True
    """
    return Rule(f"cv_above({c})", fraction=1 / (1 + number_between(c, "c", 0) ** 2))


def every(m: int) -> Rule:
    """Resample at fixed intervals.

    Args:
        m: Resample before the steps `m`, ``2 m`` and so on.

    Returns:
        A rule, for the `resample_when` of a filter.

    Examples:
        >>> print(jsmc.resampling.every(1) == jsmc.resampling.always)
        True
    """
    return Rule(f"every({m})", period=positive_integer(m, "m"))


always = Rule("always", period=1)
never = Rule("never")
DEFAULT = ess_below()


def checked_rule(resample_when: Any, resampler: Any) -> Rule:
    function(resampler, "resampler", "such as jsmc.resampling.systematic")
    if not isinstance(resample_when, Rule | None):
        raise TypeError(
            "resample_when must be a rule from jsmc.resampling, such as ess_below(0.5) or always, "
            f"but is {checks.brief(resample_when)}."
        )
    return resample_when or DEFAULT
