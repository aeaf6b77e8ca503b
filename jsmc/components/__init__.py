"""Structural time series: components that add up to a model of one series."""

from jsmc.components.arima import ARIMA
from jsmc.components.decomposition import decompose
from jsmc.components.patterns import Cycle, Level, Seasonal, Trend
from jsmc.components.regression import Intercept, Regression
from jsmc.components.structural import StructuralModel

__all__ = [
    "ARIMA",
    "Cycle",
    "Intercept",
    "Level",
    "Regression",
    "Seasonal",
    "StructuralModel",
    "Trend",
    "decompose",
]
