"""Every Python block of the README and the manual runs, each page in its own namespace."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES
}


@pytest.mark.parametrize("name", [name for name, blocks in CODE.items() if blocks])
def test_the_code_runs_and_prints_no_nan(name, capsys):
    exec(compile("\n".join(CODE[name]), name, "exec"), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)
