import ast
import dataclasses
import enum
import importlib.metadata
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jsmc

PACKAGE = Path(jsmc.__file__).parent
LAYERS = [
    {"_util"},
    {"_data"},
    {"_tracing"},
    {"_fast"},
    {"resampling", "distributions", "constraints"},
    {"smc"},
    {"calls"},
    {"preparation"},
    {"model"},
    {"past"},
    {"simulation"},
    {"gaussian", "finite_state", "continuous_time"},
    {"planning", "panel"},
    {"gradients", "proposals"},
    {"filtering"},
    {"likelihoods"},
    {"smoothing", "spatial"},
    {"fitting", "samplers"},
    {"bayes", "components"},
    {"plotting", "models", "datasets", "applications"},
    {"_compat"},
]


def layer(name):
    return next(k for k, names in enumerate(LAYERS) if name in names)


def test_imports_point_down_the_layers():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jsmc":
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert layer(name) <= layer(own), f"{path} imports {name}"


def test_the_tests_mirror_the_package():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(Path(__file__).parent) - {"manual"} == folders(PACKAGE) - {"datasets"}


def test_the_version_is_the_installed_one():
    assert jsmc.__version__ == importlib.metadata.version("jsmc")


def test_importing_changes_no_configuration_and_needs_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import optax; before |= "
        "jax.config.values; import jsmc;"
        "assert before == jax.config.values; assert not "
        "{'pandas', 'matplotlib', 'arviz', 'scipy.special'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent)


def signature(function):
    def shown(parameter):
        default = parameter.default
        text = getattr(default, "__name__", None) or repr(default)
        return parameter.replace(
            annotation=parameter.empty,
            default=default if default is parameter.empty else Text(text),
        )

    return str(
        inspect.Signature([shown(p) for p in inspect.signature(function).parameters.values()])
    )


class Text(str):
    __repr__ = str.__str__


def interface(module):
    for name in sorted(module.__all__):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from interface(value)
        elif isinstance(value, enum.EnumType):
            yield f"{path}: {' '.join(value)}"
        else:
            is_called = callable(value) and value is not jsmc.InferenceWarning
            yield path + (signature(value) if is_called else "")
    if module is jsmc:
        for name in ("init", "step", "extend"):
            yield f"jsmc.OnlineFilter.{name}{signature(getattr(jsmc.OnlineFilter, name))}"
        for cls in result_classes():
            members = {field.name for field in dataclasses.fields(cls)} | set(vars(cls))
            yield f"{cls.__name__}: " + " ".join(sorted(m for m in members if m[0] != "_"))


def result_classes():
    listing = (PACKAGE.parent / "docs/api.md").read_text().split("## Results")[1]
    for home, name in re.findall(r"^::: (.*)\.(\w+)$", listing, re.MULTILINE):
        yield getattr(importlib.import_module(home), name)


def test_the_public_interface_is_the_pinned_one():
    """Released lines of the pinned file may gain options and fields, but never lose one."""
    pinned = Path(__file__).with_name("public_interface.txt").read_text().splitlines()
    assert list(interface(jsmc)) == pinned
