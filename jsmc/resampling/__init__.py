"""Resampling schemes, for ``resampler=``, and rules, for ``resample_when=``."""

from jsmc.resampling.rules import always, cv_above, ess_below, every, never
from jsmc.resampling.schemes import multinomial, residual, stratified, systematic

__all__ = [
    "always",
    "cv_above",
    "ess_below",
    "every",
    "multinomial",
    "never",
    "residual",
    "stratified",
    "systematic",
]
