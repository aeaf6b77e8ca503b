"""Every public name is fully described, and its example prints what it shows."""

import dataclasses
import doctest
import enum
import inspect
import re

import jax
import matplotlib.pyplot as plt
import pytest

import jsmc
from tests.test_structure import result_classes

MODULES = [jsmc, *(x for name in jsmc.__all__ if inspect.ismodule(x := getattr(jsmc, name)))]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if (inspect.isfunction(value := getattr(module, name)) or inspect.isclass(value))
    and value is not jsmc.InferenceWarning
}
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in value.__doc__]


def described(value):
    return set(re.findall(r"^    (\w+): ", inspect.getdoc(value), re.MULTILINE))


def test_every_argument_and_every_returned_value_is_described():
    methods = {x: getattr(jsmc.OnlineFilter, x) for x in ("init", "step", "extend")}
    for name, value in (PUBLIC | methods).items():
        is_enumeration = isinstance(value, enum.EnumType)
        parts = value.__members__ if is_enumeration else inspect.signature(value).parameters
        assert set(parts) - {"self"} <= described(value), name
        assert inspect.isclass(value) or "\nReturns:\n" in inspect.getdoc(value), name


def test_every_field_of_a_result_is_described():
    for cls in result_classes():
        fields = {field.name for field in dataclasses.fields(cls) if field.name[0] != "_"}
        assert fields == described(cls), cls.__name__


def test_half_of_the_names_and_all_the_main_ones_have_examples():
    main = "simulate particle_filter log_likelihood smooth forecast fit sample_posterior"
    assert {f"jsmc.{name}" for name in main.split()} <= set(WITH_EXAMPLES)
    assert 2 * len(WITH_EXAMPLES) >= len(PUBLIC)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_shows(name):
    names = {"jax": jax, "jnp": jax.numpy, "jsmc": jsmc}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed
    plt.close("all")
