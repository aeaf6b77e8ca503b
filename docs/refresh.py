"""Run the worked examples, write their output and figures into them, and make their notebooks.

python docs/refresh.py                  every page
python docs/refresh.py docs/tutorial.md some pages
"""

import contextlib
import io
import json
import os
import re
import sys
import textwrap
import warnings
from pathlib import Path

DOCS = Path(__file__).parent
PAGES = [DOCS / "tutorial.md", DOCS / "how-it-works.md", *sorted(DOCS.glob("gallery/*.md"))]
_CODE = re.compile(r"```python\n(.*?)```\n", re.DOTALL)
_OUTPUT = re.compile(r"\n```text\n.*?```\n|\n!\[\]\([^)]*\)\n", re.DOTALL)


def pieces(page: Path) -> list[str]:
    """Text and code in turn, without any earlier output."""
    return _CODE.split(_OUTPUT.sub("", page.read_text()))


def notebook(page: Path) -> tuple[Path, str]:
    """Where the page's notebook goes, and its contents."""
    cells = []
    for number, piece in enumerate(pieces(page)):
        if number % 2:
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        else:
            # A notebook cannot follow the site's links.
            cell, piece = {"cell_type": "markdown"}, re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", piece)
        if source := piece.strip().splitlines(keepends=True):
            cells.append(cell | {"id": f"cell-{number}", "metadata": {}, "source": source})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    whole = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return DOCS.parent / "notebooks" / f"{page.stem}.ipynb", json.dumps(whole, indent=1) + "\n"


def _printed(code: str, names: dict) -> str:
    stream = io.StringIO()
    with contextlib.redirect_stdout(stream), warnings.catch_warnings(record=True) as caught:
        exec(code, names)
    said = [f"{x.category.__name__}: {x.message}" for x in caught]
    lines = [*said, *stream.getvalue().splitlines()]
    return "".join(textwrap.fill(line, 96, break_on_hyphens=False) + "\n" for line in lines)


def refresh(page: Path) -> None:
    import matplotlib.pyplot as plt

    for old in DOCS.glob(f"figures/{page.stem}-[0-9]*.png"):
        old.unlink()
    parts, names, count = pieces(page), {}, 0
    for number in range(1, len(parts), 2):
        printed = _printed(parts[number], names)
        parts[number] = f"```python\n{parts[number]}```\n"
        parts[number] += f"\n```text\n{printed}```\n" * bool(printed)
        for figure in map(plt.figure, plt.get_fignums()):
            path = DOCS / "figures" / f"{page.stem}-{(count := count + 1)}.png"
            figure.savefig(path, dpi=90)
            parts[number] += f"\n![]({os.path.relpath(path, page.parent)})\n"
        plt.close("all")
    page.write_text("".join(parts))
    Path.write_text(*notebook(page))


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
