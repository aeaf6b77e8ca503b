"""What a particle filter returns."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import results
from jsmc._data.results import result, static, untraced
from jsmc._util import checks
from jsmc._util.trees import PyTree, is_traced
from jsmc.gaussian.algebra import Gaussian
from jsmc.planning.rivals import warn_of_ambiguity
from jsmc.smc.state import History, State

_FEWEST_UNTWISTED = 30
# The fields of a `FilterResult` that have a row for each step.
PER_STEP = (
    "log_likelihood_increments", "mean", "variance", "quantiles", "summary", "ess", "resampled",
    "lookahead_ess", "untwisted_ess", "history",
)  # fmt: skip

Remedy: TypeAlias = Callable[[], str]


def _more_particles() -> str:
    return "more particles"


def is_collapsed(ess: Any, num_particles: int) -> Any:
    return ess < min(3, num_particles / 10)


def least_ess(ess: Any, lookahead_ess: Any) -> Any:
    """A look-ahead can leave one parent, whose offspring then all have the same weight."""
    if lookahead_ess is None:
        return ess
    return (jnp if is_traced((ess, lookahead_ess)) else np).minimum(ess, lookahead_ess)


def quantile_columns(quantiles: PyTree, levels: Any, prefix: str = "") -> dict[str, PyTree]:
    return {
        f"{prefix}quantile_{level:g}": jax.tree.map(lambda leaf, i=i: leaf[:, i], quantiles)
        for i, level in enumerate(levels or ())
    }


@result
class FilterResult:
    """What a particle filter found, over T steps with N particles.

    Attributes:
        log_likelihood: A scalar: the log of an unbiased estimate of the likelihood.
        log_likelihood_increments: ``(T,)``: the log-density of each row given the earlier ones.
        mean: The filtered mean: a pytree like the state, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes.
        quantiles: If asked for, the quantiles, with each array of shape ``(T, levels, ...)``.
        quantile_levels: The levels of the quantiles, as a tuple, or None.
        summary: If asked for, what ``summary(particles, weights)`` returned, with time first.
        ess: ``(T,)``: the effective sample size after each step's weighting. It is 0 at an
            impossible observation.
        resampled: ``(T,)``: whether the particles were resampled before each step.
        history: If asked for, a `History` of every step's particles.
        state: The final particles, from which `forecast` and `OnlineFilter` go on.
        impossible_step: The first step that no particle could explain, or -1. The likelihood is
            then zero, and the filter goes on as if that row were missing.
        nan_step: The first step at which the model gave NaN, or -1.
        uncovered_step: The first step at which a custom proposal was seen to miss states that the
            model allows, or -1. The log-likelihood is then NaN.
        num_particles: N.
        lookahead_ess: With a look-ahead, ``(T,)``: the effective size of the weights by which each
            step's parents were resampled, or N where they were not.
        untwisted_ess: With a twisted proposal, ``(T,)``: the effective size of the weights behind
            each step's summaries and increment. Those may come from a bootstrap filter that ran
            beside it.
        ambiguous_step: With a twisted proposal and a law with outliers: the first step by which
            several rows in turn were taken for outliers, or -1. They may be a shift instead, and
            the log-likelihood far too low.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    quantile_levels: tuple[float, ...] | None = static()
    summary: PyTree
    ess: jax.Array
    resampled: jax.Array
    history: History | None
    state: State
    impossible_step: jax.Array
    nan_step: jax.Array
    uncovered_step: jax.Array
    num_particles: int = static()
    lookahead_ess: jax.Array | None = None
    untwisted_ess: jax.Array | None = None
    ambiguous_step: jax.Array | None = None
    _maxima: jax.Array | None = None  # of the log-weights, on their way to `replicate`
    index: Any = untraced()

    @property
    def cv(self) -> jax.Array:
        """The weights' coefficient of variation at each step."""
        return jnp.sqrt(jnp.maximum(self.num_particles / self.ess - 1, 0))

    @property
    def collapsed(self) -> jax.Array:
        """The steps at which fewer than 3 particles, and under a tenth of all, held the weight."""
        return is_collapsed(least_ess(self.ess, self.lookahead_ess), self.num_particles)

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        return results.dataframe(
            self.index,
            self.ess.shape[-1],
            log_likelihood_increment=self.log_likelihood_increments,
            ess=self.ess,
            resampled=self.resampled,
            mean=self.mean,
            variance=self.variance,
            **quantile_columns(self.quantiles, self.quantile_levels),
            summary=self.summary,
        )


def _is_finite(value: jax.Array) -> bool:
    return not is_traced(value) and math.isfinite(np.asarray(value))


def _warn_of_failure(outcome: FilterResult, has_proposal: bool, known_cause: Remedy) -> None:
    # Every failure shows in the log-likelihood, and each field that is read takes time.
    if is_traced(outcome.uncovered_step) or _is_finite(outcome.log_likelihood):
        return
    if (step := int(outcome.uncovered_step)) >= 0:
        checks.warn(
            f"At step {step} the proposal gives density zero to states that the model and the "
            "observation allow. That would bias the estimate, so the log-likelihood is NaN. "
            "Widen the proposal's support."
        )
        return
    cause = " The proposal may also lie outside the model's support." if has_proposal else ""
    particles = outcome.state.particles
    if isinstance(particles, tuple) and isinstance(particles[-1], Gaussian):
        cause += " Or linear_initial is too wide for these floats: narrow it, or use float64."
    checks.warn_of_failure(outcome.impossible_step, outcome.nan_step, cause, known_cause)


def _warn_of_untwisting(outcome: FilterResult) -> None:
    if outcome.untwisted_ess is None or is_traced(outcome.untwisted_ess):
        return
    sizes = np.asarray(outcome.untwisted_ess)
    if (count := np.sum(sizes < min(_FEWEST_UNTWISTED, outcome.num_particles / 10))) > 0:
        checks.warn(
            f"At {count} of the steps, step {np.nanargmin(sizes)} most of all, few particles lie "
            "near the filtering law. Where untwisted_ess is low, the summaries and increments are "
            "unreliable, though the log-likelihood is not. Use more particles, or a proposal "
            "that does not twist."
        )


def warn_of_trouble(
    outcome: FilterResult, has_proposal: bool, cause: Remedy, remedy: Remedy = _more_particles
) -> None:
    """Outside `jit`, warn of a filter's failure and of its collapse."""
    _warn_of_failure(outcome, has_proposal, cause)
    warn_of_ambiguity(outcome.ambiguous_step)
    ess = least_ess(outcome.ess, outcome.lookahead_ess)
    if not warn_of_collapse(ess, outcome.num_particles, outcome.state.num_steps, remedy):
        _warn_of_untwisting(outcome)


def warn_of_collapse(
    ess: jax.Array, num_particles: int, num_steps: Any = None, remedy: Remedy = _more_particles
) -> bool:
    """`ess` is that of the last steps, out of `num_steps` so far. Returns whether it warned."""
    if is_traced((ess, num_steps)):
        return False
    sizes = np.atleast_1d(np.asarray(ess))
    steps = np.flatnonzero((sizes > 0) & is_collapsed(sizes, num_particles))
    if len(steps):
        steps += 0 if num_steps is None else int(num_steps) - len(sizes)
        listed = ", ".join(map(str, steps[:10])) + (
            f" and {len(steps) - 10} more" if len(steps) > 10 else ""
        )
        checks.warn(
            f"The cloud collapsed to an effective size below 3 at step{'s' * (len(steps) > 1)} "
            f"{listed}, so the estimates are unreliable. Look for outliers there. Otherwise use "
            f"{remedy()}."
        )
    return bool(len(steps))
