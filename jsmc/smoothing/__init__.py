"""Ways to smooth, for ``method=`` of `jsmc.smooth`."""

from jsmc.smoothing.backward import BackwardSampling, ExactBackwardSampling
from jsmc.smoothing.fixed_lag import FixedLag
from jsmc.smoothing.paths import Genealogy

__all__ = ["BackwardSampling", "ExactBackwardSampling", "FixedLag", "Genealogy"]
