"""Every Python block of the README and the manual runs, each page in its own namespace."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jsmc
from docs import refresh

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = {
    str(page.relative_to(ROOT)): re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    for page in PAGES
}


LONG_FIT = "docs/gallery/epidemics.md"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.published] * (name == LONG_FIT))
        for name, blocks in CODE.items()
        if blocks
    ],
)
def test_the_code_runs_and_prints_no_nan(name, capsys):
    with warnings.catch_warnings():
        # A noisy fit's verdict can differ between machines, and such a page shows its own.
        if name == LONG_FIT:
            warnings.simplefilter("ignore", jsmc.InferenceWarning)
        exec(compile("\n".join(CODE[name]), name, "exec"), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", refresh.PAGES, ids=lambda page: page.stem)
def test_a_worked_example_shows_its_output_and_matches_its_notebook(page):
    path, contents = refresh.notebook(page)
    assert path.read_text() == contents, "run: make pages"
    assert "```text" in page.read_text() and "![](" in page.read_text()
