"""Estimators of the score, for ``gradient=``."""

from jsmc.gradients.backward import BackwardSampling, MarginalStopGradient
from jsmc.gradients.pathwise import IgnoreResampling, StopGradient
from jsmc.gradients.relaxations import OptimalTransport, SoftResampling

__all__ = [
    "BackwardSampling",
    "IgnoreResampling",
    "MarginalStopGradient",
    "OptimalTransport",
    "SoftResampling",
    "StopGradient",
]
