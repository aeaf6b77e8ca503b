"""Small public data sets."""

from importlib import resources

import numpy as np

__all__ = ["consett", "influenza", "nile", "polio"]


def _read(name: str) -> np.ndarray:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1, usecols=1)


def nile() -> np.ndarray:
    """The Nile's annual flow at Aswan, 1871 to 1970, in 10**8 cubic metres.

    From Cobb (1978), by way of statsmodels' data sets; public domain.

    Returns:
        A NumPy array of shape ``(100,)``.

    Examples:
        >>> print(jsmc.datasets.nile()[:3])
        [1120. 1160.  963.]
    """
    return _read("nile")


def influenza() -> np.ndarray:
    """Boys in bed on 14 days of an outbreak in a boarding school of 763 (BMJ, 1978).

    Returns:
        A NumPy array of shape ``(14,)``.

    Examples:
        >>> print(jsmc.datasets.influenza()[:3])
        [ 1.  6. 26.]
    """
    return np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4], dtype=float)


def polio() -> np.ndarray:
    """Monthly cases of polio in the United States, 1970 to 1983.

    Government counts, from Zeger (1988), as tabulated in ADMB's examples.

    Returns:
        A NumPy array of shape ``(168,)``.

    Examples:
        >>> print(jsmc.datasets.polio()[:3])
        [0. 1. 0.]
    """
    return _read("polio")


def consett() -> np.ndarray:
    """Weekly reports of measles in Consett, England, for the first 42 weeks of 1948.

    Official notifications, as tabulated in King and Ionides' course on pomp.

    Returns:
        A NumPy array of shape ``(42,)``.

    Examples:
        >>> print(jsmc.datasets.consett()[:3])
        [0. 0. 2.]
    """
    return _read("consett")
