"""Through HTTP: two workers against one, the wait for a first estimate, and memory against the sample count."""

import statistics
import time
from collections.abc import Iterator

from benchmarks.harness import Json, Service, print_table, warm_service

WALK = {"kind": "saw", "steps": 50, "method": "rosenbluth"}
INTEGRAL = {"kind": "integral", "variables": {"x": "normal(0, 1, size=5)"}, "integrand": "cos(sum(x))"}
JOBS: dict[str, Json] = {"Rosenbluth, 50 steps": WALK, "plain integral": {**INTEGRAL, "method": "plain"}}
SECONDS, REPEATS = 2.0, 3


def samples_a_second(service: Service, job: Json) -> float:
    def once() -> float:
        started = time.perf_counter()
        samples = service.run({**job, "stop": {"seconds": SECONDS}})["result"]["samples"]
        return samples / (time.perf_counter() - started)

    return statistics.median(once() for _ in range(REPEATS))


def first_estimate_ms(service: Service, job: Json) -> list[float]:
    """From before the POST to the first event: the median and the worst of 20."""
    waits = []
    for _ in range(20):
        started = time.perf_counter()
        submitted = service.submit({**job, "stop": {"seconds": 60}})
        next(service.events(submitted))
        waits.append(1000 * (time.perf_counter() - started))
        service.http.delete(f"/v1/jobs/{submitted['id']}")
        time.sleep(0.1)
    return [statistics.median(waits), max(waits)]


def waits(service: Service) -> Iterator[list[object]]:
    for name, job in JOBS.items():
        yield [name, *first_estimate_ms(service, job)]
    long_job = service.submit({**WALK, "stop": {"seconds": 60}})
    yield ["Rosenbluth, while a long job has both workers", *first_estimate_ms(service, WALK)]
    service.http.delete(f"/v1/jobs/{long_job['id']}")


def memory(service: Service) -> Iterator[list[object]]:
    for samples in (10**6, 10**7, 5 * 10**7):
        job = service.submit({**WALK, "steps": 20, "stop": {"samples": samples}})
        workers = service.workers()
        peaks = [(service.mebibytes(), max(w.memory_info().rss for w in workers)) for _ in service.events(job)]
        yield [samples, max(own for own, _ in peaks), max(worker for _, worker in peaks) >> 20]


def main() -> None:
    with warm_service(1, JOBS.values()) as service:
        alone = {name: samples_a_second(service, job) for name, job in JOBS.items()}
    with warm_service(2, JOBS.values()) as service:
        paired = {name: samples_a_second(service, job) for name, job in JOBS.items()}
        rows = [[name, alone[name], paired[name], paired[name] / alone[name]] for name in JOBS]
        print_table(["Job", "Samples/s, 1 worker", "2 workers", "Ratio"], rows)
        print()
        print_table(["First estimate of", "Median, ms", "Worst of 20, ms"], waits(service))
        print()
        print_table(["Samples", "Service, MiB", "Largest worker, MiB"], memory(service))


if __name__ == "__main__":
    main()
