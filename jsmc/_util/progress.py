"""The progress bar."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(progress: bool | None, total: int, description: str, unit: str) -> Any:
    """With `progress` None, the bar shows only on a terminal or in a notebook."""
    if progress is None and "ipykernel" in sys.modules:
        progress = True
    disable = None if progress is None else not progress
    return tqdm(total=total, desc=description, unit=unit, disable=disable, leave=False)
