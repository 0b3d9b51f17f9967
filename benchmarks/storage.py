"""Speed and memory as the store fills to 10,000 jobs. The workers are kept busy while replies are timed."""

import sys
import time
from collections.abc import Iterator

from benchmarks.harness import Service, print_table, warm_service
from benchmarks.load import LONG, latencies_ms, run_short_jobs


def measure(service: Service, total: int) -> Iterator[list[object]]:
    stored, oldest = 0, None
    for goal in (total // 20, total // 2, total):
        started = time.perf_counter()
        jobs = run_short_jobs(service, goal - stored, clients=16)
        rate, stored, oldest = len(jobs) / (time.perf_counter() - started), goal, oldest or jobs[0]
        busy = service.submit(LONG)
        paths = (f"/v1/jobs/{oldest['id']}", "/v1/jobs?status=succeeded&kind=saw")
        times = [latencies_ms(service, path, lambda count: count < 200) for path in paths]
        service.http.delete(f"/v1/jobs/{busy['id']}")
        disk = sum(path.stat().st_size for path in service.data_dir.iterdir()) >> 20
        yield [stored, rate, *times, service.mebibytes(), disk]


if __name__ == "__main__":
    headings = ["Jobs stored", "Jobs/s", "Oldest job: median, p99 in ms", "Page of 50", "Service, MiB", "Disk, MiB"]
    with warm_service(2, [LONG]) as warm:
        print_table(headings, measure(warm, int(sys.argv[1]) if len(sys.argv) > 1 else 10_000))
