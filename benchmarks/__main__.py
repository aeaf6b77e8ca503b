"""The command line of the benchmarks."""

import argparse
import importlib
import os
import warnings
from pathlib import Path

SUITES = (
    "speed",
    "waiting",
    "first_calls",
    "twisted",
    "proposals",
    "spatial",
    "gradients",
    "fitting",
    "maxima",
    "dsge",
    "epidemics",
    "posterior",
    "hierarchies",
    "bayes",
    "applications",
    "sharding",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suite", nargs="?", choices=SUITES, help="default: speed, then waiting")
    parser.add_argument("--device", choices=("cpu", "gpu"), help="default: the one JAX finds")
    parser.add_argument("--float64", action="store_true", help="the precision of particles")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it works")
    parser.add_argument("--only", nargs="+", default=[], help="parts of the suite, by name")
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if options.device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"

    import jax

    import jsmc
    from benchmarks import harness
    from benchmarks.peers import with_particles

    if options.device == "gpu" and jax.default_backend() != "gpu":
        parser.exit(1, 'JAX finds no GPU. Install "jax[cuda13]", or pass --device cpu.\n')
    jax.config.update("jax_enable_x64", options.float64)
    warnings.filterwarnings("ignore", category=jsmc.InferenceWarning)
    for peer in ("smcx", "pypomp", "cuthbert", "blackjax"):
        if not harness.installed(peer):
            print(f'Skipping {peer}, which is not installed: pip install ".[benchmark]"')
    if not with_particles.available():
        print(f"Skipping particles: set {with_particles.VARIABLE} to a Python that has it.")
    for name in [options.suite] if options.suite else SUITES[:2]:
        suite = importlib.import_module(f"benchmarks.{name}")
        suite.run(options.output, options.quick, options.only)


if __name__ == "__main__":
    main()
