"""Small public data sets."""

from importlib import resources

import numpy as np

__all__ = ["influenza", "nile"]


def nile() -> np.ndarray:
    """The Nile's annual flow at Aswan, 1871 to 1970, in 10**8 cubic metres.

    From Cobb (1978), by way of statsmodels' data sets; public domain.
    """
    with resources.files(__name__).joinpath("nile.csv").open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1, usecols=1)


def influenza() -> np.ndarray:
    """Boys in bed on 14 days of an outbreak in a boarding school of 763 (BMJ, 1978)."""
    return np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4], dtype=float)
