"""The jobs of the first release's benchmarks, on the present code and on that release, side by side on one worker.

Each figure is our efficiency over the release's, in jobs of the same length: the median and range over the seeds.

    python -m benchmarks.release [--only TEXT] [--seeds 3] [--seconds 2]
"""

import argparse
from collections.abc import Iterator

from benchmarks import dynamic, evidence, sequential
from benchmarks.harness import Json, Service, median_and_range, print_table, released_service, warm_service
from benchmarks.integrands import MAIN


def jobs() -> Iterator[tuple[str, Json]]:
    yield from ((f"integral, {case.name}", case.job) for case in MAIN)
    for problem in (evidence.eggbox, evidence.shells, evidence.logistic):
        yield f"evidence, {problem.__name__}", problem()[0]
    volatility = sequential.volatility_job(sequential.simulated_returns(100))
    named = [("filter", volatility, ["smc", "auto"]), ("rare event", sequential.PLANE, ["splitting", "auto"])]
    for title, job, methods in [*named, *dynamic.PROBLEMS[:-1]]:
        yield from ((f"{title}, {method}", {**job, "method": method}) for method in methods if isinstance(method, str))
    yield "Ising 32 × 32", {"kind": "partition_function", "model": {"type": "ising", "shape": [32, 32], "beta": 0.44}}
    for method, steps in (("rosenbluth", 50), ("perm", 1000), ("auto", 1000)):
        yield f"walk of {steps}, {method}", {"kind": "saw", "steps": steps, "method": method}


def efficiency(service: Service, job: Json) -> float:
    result = service.measure(job)
    estimate = result["estimates"][result["primary"]]
    return 1 / (estimate["std_error"] ** 2 * result["cpu_seconds"]) if estimate["std_error"] else float("nan")


def row(services: tuple[Service, Service], title: str, job: Json, seeds: int, seconds: float) -> list[str]:
    for service in services:
        service.run({**job, "stop": {"samples": 1, "seconds": 600}})  # Waits out the compiling of Numba's kernels.
    runs = [{**job, "stop": {"seconds": seconds}, "seed": seed} for seed in range(1, 1 + seeds)]
    return [title, median_and_range([efficiency(services[0], run) / efficiency(services[1], run) for run in runs])]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--only", action="append", help="jobs whose title holds this")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=2.0)
    options = parser.parse_args()
    chosen = [(title, job) for title, job in jobs() if any(text in title for text in options.only or [""])]
    with warm_service(warm_with=[]) as present, released_service() as released:
        rows = (row((present, released), title, job, options.seeds, options.seconds) for title, job in chosen)
        print_table(["Job", "Against the first release"], rows)


if __name__ == "__main__":
    main()
