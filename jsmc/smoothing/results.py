"""What `smooth` returns, and when it cannot be trusted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jsmc._data import results
from jsmc._data.results import result, static, untraced
from jsmc._util import checks
from jsmc._util.trees import PyTree
from jsmc.filtering.results import (
    quantile_columns,
)
from jsmc.smoothing.protocol import Smoother

# On Gaussian models, this many leave any such error unreported in at most one run of fifty.
_MOST_EXPECTED_ERRORS = 0.2
_ONLY_GENEALOGY = (
    "so the paths are the particles' genealogy, which thins out at early steps. Choose "
    "smoothing.Genealogy() to accept that, or smoothing.FixedLag(lag)."
)


@result
class SmoothResult:
    """Draws of the whole path of T states, and their summaries.

    Attributes:
        paths: Equally weighted paths, with each array of shape ``(num_paths, T, ...)``. It is None
            for `FixedLag`.
        mean: The smoothed mean: a pytree like the state, with each array of shape ``(T, ...)``.
        variance: The variance of each component, in the same shapes.
        quantiles: If asked for, the quantiles, with each array of shape ``(T, levels, ...)``.
        quantile_levels: The levels of the quantiles, as a tuple, or None.
        method: The smoother that ran.
        switch_rate: At each step, the share of paths that left their own ancestor. Near zero, the
            paths are no better than the genealogy.
        log_likelihood: A scalar: the forward filter's estimate, or the first one's.
        ess: ``(T,)``: the forward filter's effective sample size.
        impossible_step: The first step that no particle could explain, or -1.
        nan_step: The first step at which the model gave NaN, or -1.
        distinct_ess: At each step, the effective number of different particles that the paths pass
            through. The variance there has a relative error of about ``sqrt(2 / distinct_ess)``,
            and is too small if only a few are left.
        merged: Whether `distinct_ess` is so low that some standard deviation may be off by a factor
            of 1.5.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    paths: PyTree
    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    quantile_levels: tuple[float, ...] | None = static()
    method: Smoother = static()
    switch_rate: jax.Array | None
    log_likelihood: jax.Array
    ess: jax.Array
    impossible_step: jax.Array
    nan_step: jax.Array
    distinct_ess: jax.Array | None = None
    merged: jax.Array | None = None
    index: Any = untraced()

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        quantiles = quantile_columns(self.quantiles, self.quantile_levels)
        return results.dataframe(
            self.index, self.ess.shape[-1], mean=self.mean, variance=self.variance, **quantiles
        )


def has_merged(distinct_ess: jax.Array, num_paths: int | None, num_components: int) -> jax.Array:
    """From the expected number of standard deviations that come out under 2/3 of the truth."""
    # Few paths are the user's choice; what counts is the number of particles that they draw on.
    chosen = 0.0 if num_paths is None else 1 / num_paths
    sizes = 1 / jnp.maximum(1 / distinct_ess - chosen, 1e-9)
    # The chi-squared CDF, by Wilson and Hilferty's cube root.
    freedom = jnp.maximum(sizes - 1, 0.5)
    variance = 2 / (9 * freedom)
    chances = ndtr((jnp.cbrt(sizes / freedom / 1.5**2) - 1 + variance) / jnp.sqrt(variance))
    return chances.sum() * num_components > _MOST_EXPECTED_ERRORS


class Doubts(NamedTuple):
    """What the warnings need, beyond the result."""

    least_ess: jax.Array
    lacks_density: Any
    is_stuck: Any


def warn_of_merging(outcome: SmoothResult, doubts: Doubts) -> None:
    message = ""
    if doubts.lacks_density:
        message = f"model.transition has no density, {_ONLY_GENEALOGY} "
    elif doubts.is_stuck:
        cause = "No path could leave its ancestor, as when the noise is singular"
        message = f"{cause}, {_ONLY_GENEALOGY} "
    if outcome.merged and outcome.nan_step < 0:
        sizes = np.asarray(outcome.distinct_ess)
        message += (
            f"The paths have merged, down to about {sizes.min():.0f} different particles at step "
            f"{sizes.argmin()}. Where distinct_ess is that low, the variances are unreliable, and "
            "mostly too small. Use more particles; with a density, "
            "smoothing.ExactBackwardSampling(); for FixedLag, a shorter lag."
        )
    if message:
        checks.warn(message.rstrip())
