"""Every Python block of the README and the manual runs, each page in its own namespace."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jsmc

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


def _with_examples():
    modules = [jsmc, *(x for name in jsmc.__all__ if inspect.ismodule(x := getattr(jsmc, name)))]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    return [value for value in public if ">>>" in (value.__doc__ or "")]


@pytest.mark.parametrize("value", _with_examples(), ids=lambda value: value.__name__)
def test_a_docstrings_example_prints_what_it_shows(value):
    names = {"jax": jax, "jnp": jax.numpy, "jsmc": jsmc}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, value.__name__, None, 0)
    assert not doctest.DocTestRunner().run(example).failed
