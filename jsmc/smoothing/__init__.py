"""Ways to smooth, for ``method=`` of `jsmc.smooth`."""

from jsmc.smoothing.methods import BackwardSampling, ExactBackwardSampling, FixedLag, Genealogy

__all__ = ["BackwardSampling", "ExactBackwardSampling", "FixedLag", "Genealogy"]
