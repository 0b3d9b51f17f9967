"""The longest that other clients wait while the service checks heavy jobs or reads a large table.

An old job reports ever more rarely. So a stream's delay is the time between two events, less the CPU time that the
worker spent on the job between them.
"""

import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

from benchmarks.harness import Json, Service, print_table, warm_service

ENDLESS = {"kind": "saw", "steps": 20, "method": "rosenbluth", "stop": {"rel_error": 1e-9, "seconds": 600}}
INTEGRAL = {"kind": "integral", "variables": {"x": "uniform(0, 1)"}, "method": "plain", "stop": {"samples": 1000}}


def many_terms(count: int) -> Json:
    return {**INTEGRAL, "integrand": "+".join(f"sin({index}*x)" for index in range(count))}


def many_numbers(count: int) -> Json:
    return {**INTEGRAL, "data": {"y": [1] * count}, "integrand": "x * sum(y)"}


def table(size: int) -> bytes:
    return b"dose,response,weight\n" + b"0.125,17.255,3.5625\n" * (size // 20)


def loads() -> Iterator[tuple[str, str, list[bytes]]]:
    def body(job: Json) -> bytes:
        # Refused at the last step of its check, so that no worker is kept busy with it.
        return json.dumps({**job, "stop": {"on": "nothing"}}, separators=(",", ":")).encode()

    yield "Eight jobs of 6,600 terms", "/v1/jobs", [body(many_terms(6600))] * 8
    yield "A CSV file of 8 MB", "/v1/datasets", [table(8_000_000)]
    yield "A job with 4.9 million numbers", "/v1/jobs", [body(many_numbers(4_900_000))]
    rows = {**many_numbers(1), "data": {"y": [[1.5, 2.5, 3.5, 4.5]] * 590_000}}
    yield "A job with 590,000 rows", "/v1/jobs", [body(rows)]


def milliseconds(call: Callable[..., Any], path: str) -> float:
    started = time.perf_counter()
    call(path).raise_for_status()
    return 1000 * (time.perf_counter() - started)


def _idle_time(event: Json) -> float:
    """A clock that stands still while the worker is at the job."""
    return time.perf_counter() - event["data"].get("result", event["data"])["cpu_seconds"]


def measure(service: Service, path: str, bodies: list[bytes]) -> list[float]:
    http, watched = service.http, service.submit(ENDLESS)
    status, cancel, started = [], [], time.perf_counter()
    with ThreadPoolExecutor(len(bodies) + 1) as clients:
        stream = clients.submit(lambda: [_idle_time(event) for event in service.events(watched)])
        heavy = [clients.submit(http.post, path, content=body, timeout=600) for body in bodies]
        while not all(request.done() for request in heavy):
            status.append(milliseconds(http.get, f"/v1/jobs/{watched['id']}"))
            if len(status) % 10 == 1:
                cancel.append(milliseconds(http.post, f"/v1/jobs/{service.submit(ENDLESS)['id']}/cancel"))
            time.sleep(0.02)
        seconds = time.perf_counter() - started
        http.post(f"/v1/jobs/{watched['id']}/cancel")
    for reply in (request.result() for request in heavy):
        if not reply.is_success and "/stop/on" not in reply.text:
            raise RuntimeError(f"The request was not checked to its end: {reply.text[:300]}")
    return [seconds, max(status), max(cancel), 1000 * max(b - a for a, b in pairwise(stream.result()))]


def rows(service: Service) -> Iterator[list[object]]:
    for name, path, bodies in loads():
        yield [name, *measure(service, path, bodies)]
    # These stay in the service's memory, and take turns on the worker with the job that is watched.
    accepted = [json.dumps(many_terms(6600)).encode()] * 8
    yield ["Eight jobs of 6,600 terms, accepted", *measure(service, "/v1/jobs", accepted)[:3], ""]


if __name__ == "__main__":
    with warm_service(1, [ENDLESS]) as warm:
        headings = ["Load", "Its time, s", "Slowest status, ms", "Slowest cancel, ms", "Longest delay of a stream, ms"]
        print_table(headings, rows(warm))
