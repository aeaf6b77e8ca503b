"""Where the classes of earlier releases now live. A pickle names each class by its module."""

import importlib
import sys
import types

from jsmc.bayes import blocks
from jsmc.likelihoods.choice import Choice

# For each module of an earlier release, the modules that now hold its names.
_MOVED = {
    "jsmc._checks": ["jsmc._util.checks"],
    "jsmc._coordinates": ["jsmc.fitting.problem.coordinates"],
    "jsmc._data": ["jsmc._data.convert"],
    "jsmc._util.convert": ["jsmc._data.convert"],
    "jsmc._util.tables": [],
    "jsmc._util.tables.columns": ["jsmc._data.columns"],
    "jsmc.filtering.proposals": ["jsmc.proposals"],
    "jsmc.fitting.baselines": ["jsmc.fitting.tools.baselines"],
    "jsmc.fitting.coordinates": ["jsmc.fitting.problem.coordinates"],
    "jsmc.fitting.curvature": ["jsmc._compat.fits"],
    "jsmc.fitting.global_search": ["jsmc.fitting.results"],
    "jsmc.fitting.gradient_check": ["jsmc.fitting.tools.gradient_check"],
    "jsmc.fitting.optimizers": ["jsmc.fitting.searches.optimizers"],
    "jsmc.fitting.panel": ["jsmc._data.panels", "jsmc.panel"],
    "jsmc.fitting.profile": ["jsmc.fitting.tools.profile"],
    "jsmc.fitting.recursive": ["jsmc.fitting.tools.recursive"],
    "jsmc.fitting.resuming": ["jsmc._compat.fits"],
    "jsmc.fitting.search": ["jsmc._compat.fits"],
    "jsmc.fitting.slices": ["jsmc.fitting.tools.slices"],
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
    vars(blocks)["Estimator"] = Choice
