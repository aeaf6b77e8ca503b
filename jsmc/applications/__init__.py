"""Sequential Monte Carlo beyond time series, ready to use."""

from jsmc.applications.imputation import NormalInverseWishart, impute
from jsmc.applications.multilocus import Disease, Marker, linkage
from jsmc.applications.walks import self_avoiding_walks

__all__ = ["Disease", "Marker", "NormalInverseWishart", "impute", "linkage", "self_avoiding_walks"]
