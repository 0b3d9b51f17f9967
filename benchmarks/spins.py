"""Spin samplers: `python -m benchmarks.spins`. It needs a C compiler, `cc`.

Efficiency is 1 / (error² × CPU seconds) for log Z, on one worker through HTTP, with pilots counted.
"""

import json
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import Json, Service, print_table, warm_service
from benchmarks.kaufman import torus_log_z

BETA = 0.4407
SECONDS, ROUNDS = 8, 3
TRANSITION = {"type": "potts", "colors": 10, "shape": [16, 16], "beta": 1.4260624389}


def job(model: Json, seed: int = 1, **stop: float) -> Json:
    return {"kind": "partition_function", "model": model, "stop": stop, "seed": seed}


def torus(side: int) -> Json:
    return {"type": "ising", "shape": [side, side], "beta": BETA}


def cold_glass() -> Json:
    """Normal couplings on a 4 × 4 × 16 lattice, which is open along its length."""
    sites, rng = np.arange(256).reshape(16, 4, 4), np.random.default_rng(1)
    pairs = [(sites[:-1], sites[1:]), (sites, np.roll(sites, 1, 1)), (sites, np.roll(sites, 1, 2))]
    ends = np.concatenate([np.stack([a.ravel(), b.ravel()], axis=1) for a, b in pairs]).tolist()
    return {"type": "ising", "sites": 256, "edges": [[*pair, round(rng.normal(), 3)] for pair in ends], "beta": 5}


def run_watching_memory(service: Service, job: Json) -> tuple[Json, int]:
    """The result, and a worker's largest resident size in bytes."""
    sizes: list[int] = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            # A worker may be replaced while it runs a long chunk of a job that has ended.
            with suppress(psutil.Error):
                sizes.extend(worker.memory_info().rss for worker in service.workers())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = service.run(job)["result"]
    finally:
        done.set()
        watcher.join()
    return result, max(sizes, default=0)


def targets(service: Service) -> Iterator[list[object]]:
    runs = [(f"Critical {side} × {side}", torus(side), 0.025, 60) for side in (32, 100)]
    for name, model, error, seconds in [*runs, ("Glass, 4 × 4 × 16", cold_glass(), 0.02, 30)]:
        result, peak = run_watching_memory(service, job(model, rel_error=error, seconds=seconds))
        log_z = result["estimates"]["log_z"]
        yield [
            name,
            result["method"],
            result["elapsed_seconds"],
            peak // 2**20,
            f"{log_z['value']:.3f} ± {log_z['std_error']:.3f}",
            f"{torus_log_z(*model['shape'], BETA):.3f}" if "shape" in model else "",
            result["diagnostics"]["reliable"],
            result["stop_reason"],
        ]


def contest(service: Service, textbook: Path) -> list[object]:
    ours = theirs = 0.0
    # The two take turns, so that a change in the machine's speed falls on both.
    for seed in range(ROUNDS):
        result = service.measure(job(TRANSITION, seed, seconds=SECONDS))
        ours += result["estimates"]["log_z"]["std_error"] ** 2 * result["cpu_seconds"] / ROUNDS
        command = [textbook, "muca", "16", str(TRANSITION["beta"]), str(SECONDS), str(seed), "10"]
        run = json.loads(subprocess.check_output(command))
        theirs += run["std_error"] ** 2 * run["cpu_seconds"] / ROUNDS
    return ["Ten-colour Potts, 16 × 16", result["method"], 1 / ours, 1 / theirs, theirs / ours, 20]


def main() -> None:
    warm_with = [job(torus(8), samples=1), job({**TRANSITION, "shape": [4, 4]}, samples=1)]
    with tempfile.TemporaryDirectory() as directory, warm_service(1, warm_with) as service:
        textbook = Path(directory, "spins")
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O3", "-march=native", source, "-lm", "-o", textbook], check=True)
        print_table(["Job", "Method", "Reweigh", "Textbook C", "Ratio", "Target"], [contest(service, textbook)])
    print()
    with warm_service(2, warm_with) as service:
        columns = ["On two workers", "Method", "Seconds", "Worker MiB", "log Z", "Exact", "Reliable", "Ended by"]
        print_table(columns, targets(service))


if __name__ == "__main__":
    main()
