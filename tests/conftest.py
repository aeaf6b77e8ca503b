import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("jsmc", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("jsmc")


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def pound_dollar():
    folder = os.environ.get("JSMC_REFERENCE_DATA")
    if not folder:
        pytest.skip("set JSMC_REFERENCE_DATA to a folder with pound_dollar.csv")
    returns = np.loadtxt(Path(folder, "pound_dollar.csv"), delimiter=",", skiprows=1, usecols=1)
    return returns - returns.mean()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
