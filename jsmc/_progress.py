"""The progress bar."""

from typing import Any

from tqdm.auto import tqdm


def progress_bar(progress: bool | None, total: int, description: str, unit: str) -> Any:
    """With `progress` None, the bar shows only on a terminal or in a notebook."""
    disable = None if progress is None else not progress
    return tqdm(total=total, desc=description, unit=unit, disable=disable, leave=False)
