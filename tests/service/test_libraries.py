"""What the service relies on its libraries to do, or has to do for them."""

import asyncio
import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import threadpoolctl

from benchmarks.harness import ROOT, eventually
from service.storage.sqlite import SQLiteStore
from workers.engines import remote


def test_each_write_gets_the_durability_that_it_asks_for(tmp_path):
    """SQLite applies this pragma when it is prepared, and Python keeps prepared statements."""

    def level(db):
        return db.value("PRAGMA synchronous")

    async def levels():
        with closing(SQLiteStore(tmp_path)) as database:
            return [await database.write(level, flush=flush) for flush in (True, False) * 2]

    full, normal = 2, 1
    assert asyncio.run(levels()) == [full, normal] * 2


def test_headers_are_bounded_for_each_request_and_not_each_connection(service):
    large = {"X-Large": "x" * 400_000}
    assert [service.http.get("/healthz", headers=large).status_code for _ in range(4)] == [200] * 4
    assert service.http.post("/v1/jobs", content=b" " * 2**22 + b"{}").status_code == 422

    connection = socket.create_connection(("127.0.0.1", service.http.base_url.port), 10)
    with connection, suppress(ConnectionError):  # Closing on unread bytes resets the connection.
        connection.sendall(b"GET /healthz HTTP/1.1\r\nX-Large: " + b"x" * 2**21)
        assert connection.recv(100).startswith(b"HTTP/1.1 400")
    eventually(lambda: "headers too large" in service.log)


def test_dask_logs_json_at_the_service_s_level():
    script = """
import logging, distributed
from service.logs import configure_logs
configure_logs("warning")
for name in ("distributed.core", "distributed.client", "tornado.application"):
    logging.getLogger(name).info("chatter")
    logging.getLogger(name).error(name)
"""
    log = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=True).stderr
    events = [json.loads(line)["event"] for line in log.splitlines()]
    assert events == ["distributed.core", "distributed.client", "tornado.application"]


def test_every_thread_of_a_dask_worker_limits_its_own_blas(monkeypatch):
    limited = {}

    def note(_, threads):
        limited[threading.current_thread().name] = threads

    for library in threadpoolctl.LibController.__subclasses__():
        monkeypatch.setattr(library, "set_num_threads", note)
    with ThreadPoolExecutor(1, "other") as other:
        other.submit(remote._runner).result()
    assert limited == {"other_0": 1}
