"""Ready-made models, each short enough to copy and change."""

from jsmc.models.epidemics import cholera, consett, influenza, measles, sir
from jsmc.models.textbook import (
    growth,
    linear_gaussian,
    local_level,
    nonlinear_radar,
    radar,
    stochastic_volatility,
)

__all__ = [
    "cholera",
    "consett",
    "growth",
    "influenza",
    "linear_gaussian",
    "local_level",
    "measles",
    "nonlinear_radar",
    "radar",
    "sir",
    "stochastic_volatility",
]
