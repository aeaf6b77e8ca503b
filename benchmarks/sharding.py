"""One device against two, each a process held to its own core; and a very large cloud."""

import json
import os
import resource
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.problems import VOLATILITY, observations


def _launch(count: int, work: str, quick: bool) -> dict[str, Any]:
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "benchmarks.sharding",
                json.dumps([address, count, rank, work, quick]),
            ],
            stdout=subprocess.PIPE,
            text=True,
            cwd=Path(__file__).parents[1],
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
        )
        for rank in range(count)
    ]
    printed = [worker.communicate()[0] for worker in workers]
    if any(worker.returncode for worker in workers):
        raise SystemExit(f"A worker for {work} failed.")
    return json.loads(printed[0].splitlines()[-1])


def _work(address: str, count: int, rank: int, work: str, quick: bool) -> dict[str, Any]:
    if work == "speed" and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[rank % len(cores)]})
    import jax

    if work == "speed":
        jax.distributed.initialize(address, count, rank, coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    import jsmc
    from benchmarks import harness

    mesh, model = (
        jax.make_mesh((jax.device_count(),), ("devices",)),
        jsmc.models.stochastic_volatility,
    )

    def filtered(seed: int, size: int, num_steps: int, **options: Any) -> Any:
        data = observations("volatility", num_steps)
        return jsmc.log_likelihood(
            jax.random.key(seed), model, VOLATILITY, data, num_particles=size, mesh=mesh, **options
        )

    if work == "large":
        size = 10**4 if quick else 10**8
        value = float(filtered(0, size, 4, resample_when=jsmc.resampling.always))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
        return {
            "N": size,
            "log-likelihood": f"{value:.4f}",
            "with N = 10^5": f"{filtered(0, 10**5, 4):.4f}",
            "peak GB": peak / 1e9,
        }
    scale, data = 100 if quick else 1, observations("volatility", 200)
    contestants = {
        "particles": lambda seed: filtered(seed, 10**6 // scale, 50),
        "replicates": lambda seed: (
            jsmc.replicate(
                jax.random.key(seed),
                model,
                VOLATILITY,
                data,
                num_particles=10_000 // scale,
                num_replicates=32,
                mesh=mesh,
            ).log_likelihood
        ),
    }
    return {name: row["seconds"] for name, row in harness.race(contestants, 5).items()}


def run(folder: Path, quick: bool, only: list[str]) -> None:
    from benchmarks import harness

    def speed() -> list[harness.Row]:
        one, two = (_launch(count, "speed", quick) for count in (1, 2))
        return [
            {
                "split": name,
                "1 device, s": one[name],
                "2 devices, s": two[name],
                "ratio": one[name] / two[name],
            }
            for name in one
        ]

    harness.write_chosen(
        folder, "sharding", {"speed": speed, "large": lambda: [_launch(1, "large", quick)]}, only
    )


if __name__ == "__main__":
    print(json.dumps(_work(*json.loads(sys.argv[1]))))
