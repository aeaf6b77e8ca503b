"""The progress bar, which also says what is happening while no step ends."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_REDRAWS = 0.5
_shown: list["Bar"] = []


class Bar(tqdm):  # type: ignore[type-arg]
    """Its title names the present stage, and says when that is compiling."""

    def __init__(self, title: str, **options: Any) -> None:
        self.title, self.stage = title, ""
        super().__init__(desc=title, leave=False, **options)

    def announce(self, stage: str | None = None, is_compiling: bool = False) -> None:
        self.stage = self.stage if stage is None else stage
        parts = self.title, self.stage, "compiling" * is_compiling
        if not self.disable and (title := ", ".join(filter(None, parts))) != self.desc:
            self.set_description_str(title)

    def set_postfix_str(self, s: str = "", refresh: bool = True) -> None:
        self.announce()
        super().set_postfix_str(s, refresh)

    def update(self, n: float | None = 1) -> Any:
        self.announce()
        return super().update(n)


def note_compilation() -> None:
    for bar in _shown[-1:]:
        bar.announce(is_compiling=True)


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: int | None, title: str, unit: str) -> Iterator[Bar]:
    """With `progress` None, the bar shows only on a terminal or in a notebook."""
    if progress is None and "ipykernel" in sys.modules:
        progress = True
    # A windowed program has no stream to draw on.
    disable = sys.stderr is None or (None if progress is None else not progress)
    with Bar(title, total=total, unit=unit, disable=disable) as bar:
        if bar.disable:
            yield bar
            return
        has_ended = threading.Event()

        def keep_time() -> None:
            while not has_ended.wait(_SECONDS_BETWEEN_REDRAWS):
                bar.refresh()

        clock = threading.Thread(target=keep_time, daemon=True)
        _shown.append(bar)
        clock.start()
        try:
            yield bar
        finally:
            has_ended.set()
            _shown[:] = [other for other in _shown if other is not bar]
            clock.join()
