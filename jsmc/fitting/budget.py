"""The steps and the time that a fit may still take, and the bar that shows them go."""

import contextvars
import dataclasses
import threading
import time
from typing import Any

import numpy as np

from jsmc._util import checks

# The final evaluation gets the time of this many steps, but no more than this share of all.
_STEPS_TO_FINISH, _MOST_SHARE_TO_FINISH = 12, 0.2
CANCELLED = contextvars.ContextVar[threading.Event | None]("cancelled", default=None)


class SpentError(Exception):
    """The steps or the time have run out."""


@dataclasses.dataclass
class Budget:
    """Another thread may set `cancelled`, which makes the time run out."""

    steps: float = np.inf
    seconds: float = np.inf
    bar: Any = None
    cancelled: threading.Event | None = dataclasses.field(default_factory=CANCELLED.get)

    def __post_init__(self) -> None:
        self._moments = [time.monotonic()]
        self._deadline = self._moments[0] + self.seconds

    @classmethod
    def of(cls, max_steps: Any, max_seconds: Any) -> "Budget":
        seconds = (
            np.inf if max_seconds is None else checks.number_between(max_seconds, "max_seconds", 0)
        )
        return cls(checks.positive_integer(max_steps, "max_steps"), seconds)

    def share(self, count: int) -> "Budget":
        """For the first of `count` searches in turn: the same steps, and its part of the time."""
        seconds = (self._deadline - time.monotonic()) / count
        part = Budget(self.steps, seconds, self.bar, self.cancelled)
        part._moments = self._moments
        return part

    def is_late(self) -> bool:
        return time.monotonic() > self._deadline or bool(self.cancelled and self.cancelled.is_set())

    @property
    def seconds_left(self) -> float:
        """For the search, as the final evaluation needs some too."""
        if self.is_late():
            return 0.0
        if np.isinf(self.seconds):
            return np.inf
        pace = np.diff(self._moments[-9:]).mean() if len(self._moments) > 9 else 0.0
        reserve = min(_STEPS_TO_FINISH * pace, _MOST_SHARE_TO_FINISH * self.seconds)
        return float(self._deadline - reserve - time.monotonic())

    def check(self) -> None:
        if self.steps <= 0 or self.seconds_left <= 0:
            raise SpentError

    def announce(self, stage: str) -> None:
        if self.bar is not None:
            self.bar.announce(stage)

    def spend(self, log_likelihood: float | None = None) -> None:
        """Count a step, which reached `log_likelihood`."""
        self.steps -= 1
        self._moments.append(time.monotonic())
        if self.bar is not None and not self.bar.disable:
            if log_likelihood is not None:
                self.bar.set_postfix_str(f"log-likelihood {log_likelihood:.2f}", refresh=False)
            self.bar.update()
