import inspect

import pytest

import jsmc
from jsmc.filtering.settings import FILTER_OPTIONS, Settings
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS

MODULES = [jsmc, jsmc.applications, jsmc.plotting]
METHODS = [jsmc.gradients, jsmc.proposals, jsmc.smoothing, jsmc.likelihoods]
ENTRY_POINTS = {
    f"{module.__name__}.{name}": value
    for module in MODULES + METHODS
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name)) or module in METHODS
} | {"OnlineFilter": jsmc.OnlineFilter, "Panel": jsmc.Panel}


def declared(entry):
    parameters = inspect.signature(entry).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is not p.VAR_KEYWORD}


@pytest.mark.parametrize("entry", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_a_misspelt_option_is_refused_with_the_nearest(entry):
    required = [None for default in declared(entry).values() if default is inspect.Parameter.empty]
    extra = {"name": "x"} if entry is jsmc.profile_likelihood else {}
    for name in declared(entry) or ["anything"]:
        hint = f" Did you mean '{name}'" if declared(entry) else ""
        with pytest.raises(TypeError, match=f"{entry.__name__} has no option '{name}z'.{hint}"):
            entry(*required[: len(required) - len(extra)], **extra, **{f"{name}z": 1})


@pytest.mark.parametrize(
    "entry, option, message",
    [
        (jsmc.smooth, "history", "smooth has no option 'history'. It belongs to"),
        (jsmc.smooth, "lookahaed", "Did you mean 'lookahead'"),
        (jsmc.choose_num_particles, "quantiles", "has no option 'quantiles'. It belongs to"),
        (jsmc.choose_num_particles, "num_particles", "has no option 'num_particles'"),
        (jsmc.iterated_filtering, "proposal", "has no option 'proposal'"),
        (jsmc.anneal, "batches", "anneal has no option 'batches'. It belongs to tempered_smc"),
    ],
)
def test_another_entry_points_option_is_refused_by_name(entry, option, message):
    with pytest.raises(TypeError, match=message):
        entry(KEY, WALK, WALK_PARAMS, WALK_DATA, **{option: True})


def test_a_profile_takes_the_options_of_its_method_alone():
    for option, method in (("constraints", jsmc.fit), ("optimizer", jsmc.iterated_filtering)):
        with pytest.raises(TypeError, match=f"profile_likelihood has no option '{option}'"):
            jsmc.profile_likelihood(KEY, WALK, None, [], name="q", method=method, **{option: 1})


@pytest.mark.parametrize("entry", [jsmc.particle_filter, jsmc.log_likelihood, jsmc.OnlineFilter])
def test_filters_spell_out_the_declared_options_and_defaults(entry):
    assert {name: declared(entry)[name] for name in FILTER_OPTIONS} == declared(Settings)
