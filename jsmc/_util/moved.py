"""Where the classes of earlier releases now live. A pickle names each class by its module."""

import importlib
import sys
import types

# For each module of an earlier release, the modules that now hold its names.
_MOVED = {
    "jsmc._checks": ["jsmc._util.checks"],
    "jsmc._coordinates": ["jsmc.fitting.coordinates"],
    "jsmc._data": ["jsmc._data.convert"],
    "jsmc._util.convert": ["jsmc._data.convert"],
    "jsmc._util.tables": [],
    "jsmc._util.tables.columns": ["jsmc._data.columns"],
    "jsmc.filtering.proposals": ["jsmc.proposals"],
    "jsmc.gaussian.averaging": ["jsmc.planning.passes"],
    "jsmc.gaussian.laplace": ["jsmc.planning.laplace"],
    "jsmc.gaussian.paths": ["jsmc.planning.cost"],
    "jsmc.gradients.estimators": ["jsmc.gradients", "jsmc.gradients.protocol"],
    "jsmc.likelihoods.importance": ["jsmc.planning.importance"],
    "jsmc.smc.engine": ["jsmc.smc.specification", "jsmc.smc.state"],
    "jsmc.smoothing.methods": ["jsmc.smoothing"],
}


def restore_old_paths() -> None:
    """Make each moved class importable from where it was."""
    for old, homes in _MOVED.items():
        module = sys.modules.setdefault(old, types.ModuleType(old))
        package, name = old.rsplit(".", 1)
        setattr(sys.modules[package], name, module)
        for home in map(importlib.import_module, homes):
            for name, value in vars(home).items():
                if isinstance(value, type):
                    vars(module).setdefault(name, value)
