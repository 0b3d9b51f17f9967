"""Time, memory and accuracy for the critical Ising model on one worker: python -m benchmarks.spins"""

import threading
from collections.abc import Iterator

from benchmarks.harness import Json, Service, print_table, warm_service
from benchmarks.kaufman import torus_log_z

BETA = 0.4407
RUNS = [(16, "auto"), (32, "auto"), (32, "ais"), (100, "auto")]


def ising(side: int, method: str) -> Json:
    model = {"type": "ising", "shape": [side, side], "beta": BETA}
    return {"kind": "partition_function", "model": model, "method": method, "stop": {"rel_error": 0.02}, "seed": 1}


def run_watching_memory(service: Service, job: Json) -> tuple[Json, int]:
    """The result, and the worker's largest resident size in bytes."""
    [worker], sizes, done = service.workers(), [], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(worker.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = service.run(job)["result"]
    finally:
        done.set()
        watcher.join()
    return result, max(sizes, default=worker.memory_info().rss)


def rows(service: Service) -> Iterator[list[object]]:
    for side, method in RUNS:
        result, peak = run_watching_memory(service, ising(side, method))
        log_z = result["estimates"]["log_z"]
        yield [
            f"{side} × {side}",
            result["method"],
            result["elapsed_seconds"],
            peak // 2**20,
            f"{log_z['value']:.3f} ± {log_z['std_error']:.3f}",
            f"{torus_log_z(side, side, BETA):.3f}",
            result["diagnostics"]["reliable"],
            result["stop_reason"],
        ]


def main() -> None:
    with warm_service(warm_with=[ising(8, "auto")]) as service:
        print_table(
            ["Torus", "Method", "Seconds", "Worker MiB", "log Z", "Exact", "Reliable", "Ended by"], rows(service)
        )


if __name__ == "__main__":
    main()
