"""With both workers kept busy: many jobs from many clients, many streams, and the time to answer for a status.

With REWEIGH_DATABASE set, the store is that database.
"""

import json
import os
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from benchmarks.harness import Json, Service, eventually, print_table, warm_service

SHORT = {"kind": "saw", "steps": 5, "method": "rosenbluth", "stop": {"samples": 100}}
LONG = {"kind": "saw", "steps": 50, "method": "rosenbluth", "stop": {"seconds": 600}}


def connect(service: Service) -> "closing[HTTPConnection]":
    """The standard library's client, which takes less from the cores being measured than httpx."""
    return closing(HTTPConnection(urlsplit(service.url).netloc, timeout=90))


def call(connection: HTTPConnection, path: str, body: Json | None = None, wait: int = 0) -> bytes:
    connection.request("POST" if body else "GET", path, body and json.dumps(body), {"Prefer": f"wait={wait}"})
    reply = connection.getresponse()
    if reply.status >= 300:
        raise RuntimeError(f"{path} answered {reply.status}: {reply.read()!r}")
    return reply.read()


def run_short_jobs(service: Service, count: int, clients: int) -> list[Json]:
    def client(number: int) -> list[Json]:
        with connect(service) as connection:
            seeds = range(number, count, clients)
            return [json.loads(call(connection, "/v1/jobs", {**SHORT, "seed": seed}, wait=60)) for seed in seeds]

    with ThreadPoolExecutor(clients) as pool:
        return [job for jobs in pool.map(client, range(clients)) for job in jobs]


def latencies_ms(service: Service, path: str, go_on: Callable[[int], bool]) -> str:
    """The median and the 99th percentile."""
    times: list[float] = []
    with connect(service) as connection:
        while go_on(len(times)) or len(times) < 2:
            started = time.perf_counter()
            call(connection, path)
            times.append(1000 * (time.perf_counter() - started))
            time.sleep(0.005)
    return f"{statistics.median(times):.1f}, {statistics.quantiles(times, n=100, method='inclusive')[-1]:.1f}"


@contextmanager
def polling(service: Service, path: str, answer: list[str]) -> Iterator[None]:
    done = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        polled = pool.submit(latencies_ms, service, path, lambda _: not done.is_set())
        try:
            yield
        finally:
            done.set()
        answer.append(polled.result())


def streams_ended(service: Service, count: int) -> int:
    jobs = [service.submit(LONG) for _ in range(4)]

    def read(number: int) -> bool:
        with connect(service) as connection:
            return b"event: end\n" in call(connection, f"/v1/jobs/{jobs[number % len(jobs)]['id']}/events")

    with ThreadPoolExecutor(count) as pool:
        ends = pool.map(read, range(count))
        eventually(lambda: service.metric("reweigh_streams_open") == count)
        time.sleep(5)
        for job in jobs:
            service.http.post(f"/v1/jobs/{job['id']}/cancel")
        return sum(ends)


def measure(service: Service) -> Iterator[list[object]]:
    status = f"/v1/jobs/{service.submit(LONG)['id']}"
    yield ["Busy workers alone", "", latencies_ms(service, status, lambda count: count < 600)]

    polled: list[str] = []
    started = time.perf_counter()
    with polling(service, status, polled):
        jobs = run_short_jobs(service, 1000, clients=50)
    seconds = time.perf_counter() - started
    kept = {job["spec"]["seed"] for job in jobs if service.get(job)["status"] == "succeeded"}
    yield ["1,000 jobs from 50 clients", f"{len(kept):,} succeeded and stored, in {seconds:.1f} s", polled.pop()]

    with polling(service, status, polled):
        ended = streams_ended(service, 200)
    yield ["200 streams open at once", f"{ended} got their end", polled.pop()]


if __name__ == "__main__":
    store = {"database": url} if (url := os.environ.get("REWEIGH_DATABASE")) else {}
    with warm_service(2, [LONG], **store) as warm:
        print_table(["Load", "Outcome", "Status reply: median, p99 in ms"], measure(warm))
