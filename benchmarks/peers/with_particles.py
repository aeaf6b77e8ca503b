"""The client of `particles_worker`."""

import atexit
import functools
import json
import os
import subprocess
from pathlib import Path
from typing import Any

from benchmarks.harness import Contestant, SelfTimed

VARIABLE = "JSMC_PARTICLES_PYTHON"


def available() -> bool:
    return Path(os.environ.get(VARIABLE, "")).is_file()


@functools.cache
def _worker() -> Any:
    process = subprocess.Popen(
        [os.environ[VARIABLE], "-m", "benchmarks.peers.particles_worker"],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    atexit.register(process.communicate)
    return process


def contestant(name: str, *arguments: Any) -> Contestant:
    def run(seed: int) -> Any:
        print(json.dumps([name, seed, arguments]), file=_worker().stdin, flush=True)
        return SelfTimed(*json.loads(_worker().stdout.readline()))

    return run
