"""An evolution strategy on the likelihood's values (CMA-ES; Hansen and Ostermeier 2001).

It learns the direction of a ridge, along which iterated filtering drifts or stalls. It reads only
ranks, so a filter that is lost costs it nothing.
"""

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jsmc.fitting.problem.objective import leaf_scales
from jsmc.fitting.searches.protocol import Asking, Estimate, Step, Task


class _State(NamedTuple):
    """The `strategy` works on offsets from `start`, in units of `spread`."""

    strategy: Any
    start: np.ndarray
    spread: np.ndarray
    heights: tuple[float, ...] = ()


@dataclasses.dataclass(frozen=True)
class Evolution:
    """A step is a generation. It ends when the last `window` of them are no higher than before.

    Attributes:
        first_spread: That of the first generation, as a share of each coordinate's scale.
        least_gain: Below this, a response surface is the quicker way on.
        reach: The standard deviation of a weak prior about `origin`, in logarithms.
    """

    origin: np.ndarray
    first_spread: float = 0.2
    window: int = 6
    most_steps: int = 120
    least_gain: float = 0.1
    reach: float = 5.0
    title = "an evolution strategy"

    def init(self, task: Task, start: Estimate) -> _State:
        import cmaes  # which takes as long to import as JAX does

        size = len(start.point)
        # Twice the usual population, as the values are noisy.
        count = 2 * (4 + int(3 * np.log(size)))
        strategy = cmaes.CMA(np.zeros(size), 1.0, population_size=count)
        scales = np.maximum(leaf_scales(task.objective), np.abs(start.point) * ~task.is_constrained)
        return _State(strategy, start.point, self.first_spread * scales)

    def step(self, task: Task, state: _State) -> Asking[Step]:
        strategy = copy.deepcopy(state.strategy)
        # A copy has no random state of its own.
        seed = int(np.asarray(jax.random.key_data(task.problem.key))[-1])
        strategy.reseed_rng((seed * self.most_steps + len(state.heights)) % 2**32)
        offsets = np.array([strategy.ask() for _ in range(strategy.population_size)])
        values = yield from task.values(points := state.start + state.spread * offsets)
        values = np.where(values < np.inf, values, -np.inf)
        # Without this pull, it would drift far out on the plateau near a bound, and stay there.
        pulls = np.sum(((points - self.origin) * task.is_constrained / self.reach) ** 2, axis=1) / 2
        strategy.tell(list(zip(offsets, pulls - values, strict=True)))
        heights = (*state.heights, float(np.quantile(values, 0.75, method="higher")))
        earlier, later = heights[-2 * self.window : -self.window], heights[-self.window :]
        # It goes on while a later generation beats an earlier one in seven pairs of ten.
        has_stalled = len(earlier) == self.window and (
            np.greater.outer(later, np.add(earlier, self.least_gain)).mean() < 0.7
        )
        point = state.start + state.spread * strategy.mean
        state, visited = state._replace(strategy=strategy, heights=heights), [(point, heights[-1])]
        return Step(state, Estimate(point), visited, has_stalled or len(heights) == self.most_steps)
