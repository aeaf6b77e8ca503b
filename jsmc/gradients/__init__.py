"""Estimators of the score, for ``gradient=``."""

from jsmc.gradients.estimators import (
    BackwardSampling,
    IgnoreResampling,
    MarginalStopGradient,
    OptimalTransport,
    SoftResampling,
    StopGradient,
)

__all__ = [
    "BackwardSampling",
    "IgnoreResampling",
    "MarginalStopGradient",
    "OptimalTransport",
    "SoftResampling",
    "StopGradient",
]
