"""What a sweep of 1,000 small jobs costs beyond its mathematics.

The ratio is the time from the request to the sweep's end, over the CPU time that the jobs report for each worker.
It should be at most 1.5. The service needs a core too, so there is one worker fewer than there are cores.
Arguments name the sweeps to run. With REWEIGH_DATABASE set, the store is that database.
"""

import os
import sys
import time
from collections.abc import Iterator

import psutil

from benchmarks.harness import Json, Service, print_table, warm_service
from workers.engines.cpus import usable_cpus

POINTS = int(os.environ.get("POINTS", 1000))
WORKERS = max(1, usable_cpus() - 1)
NORMAL = {"kind": "integral", "variables": {"x": "normal(m, 1)"}, "integrand": "cos(x)", "data": {"m": 0}}
WALK = {"kind": "saw", "steps": 20, "method": "rosenbluth", "beta": 0.1}
SWEEPS = {
    "integral": ({**NORMAL, "method": "plain", "stop": {"abs_error": 1e-3}}, "/data/m"),
    "walk": ({**WALK, "stop": {"rel_error": 0.015}}, "/beta"),
    "tiny": ({**WALK, "stop": {"samples": 1000}}, "/beta"),
}


def reported_cpu_seconds(service: Service, sweep: Json) -> float:
    total, query = 0.0, {"sweep": sweep["id"], "spec": False, "limit": 1000}
    while True:
        page = service.http.get("/v1/jobs", params=query).json()
        total += sum(job["result"]["cpu_seconds"] for job in page["jobs"])
        if not page["next"]:
            return total
        query["cursor"] = page["next"]


def measure(service: Service, names: list[str]) -> Iterator[list[object]]:
    def own_cpu_seconds() -> float:
        return sum(psutil.Process(service.process.pid).cpu_times()[:2])

    for name in names:
        job, pointer = SWEEPS[name]
        body = {"job": {**job, "seed": 1}, "over": {pointer: [0.1 + 0.2 * point / POINTS for point in range(POINTS)]}}
        started, own = time.perf_counter(), own_cpu_seconds()
        sweep = service.http.post("/v1/sweeps?spec=false", json=body).raise_for_status().json()
        accepted = time.perf_counter() - started
        while sweep["finished_at"] is None:
            sweep = service.http.get(f"/v1/sweeps/{sweep['id']}?spec=false", headers={"Prefer": "wait=60"}).json()
        seconds, own = time.perf_counter() - started, own_cpu_seconds() - own
        assert sweep["status"] == "succeeded", sweep
        workers = reported_cpu_seconds(service, sweep)
        yield [name, 1000 * workers / POINTS, 1000 * own / POINTS, accepted, seconds, seconds * WORKERS / workers]


if __name__ == "__main__":
    chosen = sys.argv[1:] or list(SWEEPS)
    store = {"database": url} if (url := os.environ.get("REWEIGH_DATABASE")) else {}
    headings = ["Sweep", "Worker ms a job", "Service ms a job", "Accepted after, s", "Ended after, s", "Ratio"]
    with warm_service(WORKERS, [SWEEPS[name][0] for name in chosen], **store) as warm:
        print_table(headings, measure(warm, chosen))
