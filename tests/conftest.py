import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

# Compiling is two thirds of the suite's time. JAX 0.10 still has XLA's older CPU code generator,
# which compiles in half the time; the newest JAX is tested with its default.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_llvm_disable_expensive_passes=true",
    )
# Workers, modules, later runs and other checkouts share what they compile.
if jax.config.jax_compilation_cache_dir is None:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    jax.config.update("jax_compilation_cache_dir", str(caches / "jsmc-tests"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("jsmc", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("jsmc")


def pytest_collection_finish():
    # Tracing makes millions of objects, and each full collection would walk every library's too.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)


def pytest_runtest_setup(item):
    """LLVM's optimisations double a compilation, and pay only where many particles then run."""
    is_heavy = item.get_closest_marker("slow") and not item.get_closest_marker("mostly_compiles")
    is_manual = item.path.name == "test_pages.py"
    jax.config.update("jax_disable_most_optimizations", not (is_heavy or is_manual))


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
