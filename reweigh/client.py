"""The Python client: a connection to a service, and handles on its jobs."""

import json
import math
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import quote

from reweigh.errors import JobFailed, Unreachable
from reweigh.results import Dataset, Json, Result
from reweigh.transport import Backoff, Transport

DEFAULT_URL = "http://127.0.0.1:8000"
Columns = dict[str, list[Any]]
_JSON = {"Content-Type": "application/json"}


class Client:
    """A service at `url`. Defaults come from REWEIGH_URL and REWEIGH_API_KEY.

    A lost connection or a busy service is tried again for up to `retry_seconds`, and never runs a job twice.
    """

    def __init__(self, url: str | None = None, api_key: str | None = None, *, retry_seconds: float = 30) -> None:
        url = url or os.environ.get("REWEIGH_URL") or DEFAULT_URL
        self._transport = Transport(url, api_key or os.environ.get("REWEIGH_API_KEY"), retry_seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    def run(self, spec: Mapping[str, Any] | None = None, /, **more: Any) -> Result:
        """Submit a job and wait for its result. An interrupt cancels it, since nobody else knows its id."""
        job = self.submit(spec, **more)
        try:
            return job.wait()
        except KeyboardInterrupt:
            job.cancel()
            raise

    def submit(
        self, spec: Mapping[str, Any] | bytes | None = None, /, *, idempotency_key: str | None = None, **more: Any
    ) -> "Job":
        """Start a job, given as a mapping, as keywords or both, or as the bytes of a JSON file."""
        if isinstance(spec, bytes) and more:
            spec = json.loads(spec)
        body = spec if isinstance(spec, bytes) else _encode({**(spec or {}), **more})
        headers = {**_JSON, "Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        return Job(self._transport, self._transport.call("POST", "/v1/jobs", content=body, headers=headers))

    def job(self, job_id: str) -> "Job":
        return Job(self._transport, self._transport.call("GET", f"/v1/jobs/{_segment(job_id)}"))

    def jobs(self, *, status: str | None = None, kind: str | None = None) -> Iterator["Job"]:
        """The service's jobs, newest first, fetched a page at a time."""
        query = {name: value for name, value in {"status": status, "kind": kind}.items() if value}
        while True:
            page = self._transport.call("GET", "/v1/jobs", params=query)
            yield from (Job(self._transport, job) for job in page["jobs"])
            if page["next"] is None:
                return
            query["cursor"] = page["next"]

    def upload(
        self,
        table: str | os.PathLike[str] | bytes,
        *,
        decimal: Literal["point", "comma"] | None = None,
        header_row: int | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
    ) -> Dataset:
        """Store a CSV, TSV, text or xlsx file, given by path or as bytes. The options settle what it leaves open."""
        options = {"decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
        query = {name: value for name, value in options.items() if value is not None}
        content = table if isinstance(table, bytes) else Path(table).read_bytes()
        reply = self._transport.call("POST", "/v1/datasets", content=content, params=query)
        return Dataset(**{field.name: reply[field.name] for field in fields(Dataset)})

    def delete_dataset(self, dataset: Dataset | str) -> None:
        """Jobs that use it go on working."""
        dataset_id = dataset.id if isinstance(dataset, Dataset) else dataset
        self._transport.call("DELETE", f"/v1/datasets/{_segment(dataset_id)}", repeatable=False)


class Job:
    """A job as it was last seen. Its methods bring it up to date."""

    def __init__(self, transport: Transport, data: Json) -> None:
        self._transport = transport
        self.json = data
        """The whole job as the service gave it."""
        self.id: str = data["id"]
        self._path = f"/v1/jobs/{_segment(self.id)}"
        self._seen = 0

    def __repr__(self) -> str:
        result = self.result
        return f"<Job {self.id} {self.status}{f': {result.primary} = {result}' if result else ''}>"

    @property
    def status(self) -> Literal["queued", "running", "succeeded", "failed", "cancelled"]:
        return self.json["status"]

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")

    @property
    def spec(self) -> Json:
        """The job as accepted, with its seed."""
        return self.json["spec"]

    @property
    def result(self) -> Result | None:
        """None until the first estimate."""
        return self.json["result"] and Result._read(self.json["result"])

    def refresh(self) -> Self:
        self.json = self._transport.call("GET", self._path)
        return self

    def wait(self, timeout: float | None = None) -> Result:
        """The final result, or a cancelled job's last. Raises `JobFailed`, or `TimeoutError` while the job goes on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self.ended:
            seconds = min(max(deadline - time.monotonic(), 0), 30)
            self.json = self._transport.call("GET", self._path, headers={"Prefer": f"wait={seconds:.3f}"})
            if not self.ended and time.monotonic() >= deadline:
                raise TimeoutError(f"Job {self.id} is still {self.status} after {timeout} seconds.")
        self._raise_if_failed()
        if (result := self.result) is None:
            raise JobFailed(f"Job {self.id} was stopped before its first estimate.")
        return result

    def stream(self) -> Iterator[Result]:
        """Each partial result not yet seen, once and in order, up to the last. Raises `JobFailed`."""
        backoff = Backoff()
        while True:
            # Server-sent events rather than JSON Lines, since only they show that a quiet job is alive.
            headers = {"Accept": "text/event-stream", "Last-Event-ID": str(self._seen)}
            with self._transport.lines(f"{self._path}/events", headers) as lines:
                event = b""
                for line in lines:
                    name, _, text = line.partition(b":")
                    if name == b"event":
                        event = text.strip()
                    elif name == b"data" and event == b"end":
                        self.json = json.loads(text)
                        return self._raise_if_failed()
                    elif name == b"data" and event == b"estimate":
                        result = Result._read(json.loads(text))
                        self._seen, backoff = result.sequence, Backoff()
                        if not self.ended:
                            self.json = {**self.json, "status": "running", "result": result.json}
                        yield result
                    elif line.startswith(b":"):
                        backoff = Backoff()
            if not backoff.wait(self._transport.retry_seconds):
                raise Unreachable(f"The stream of job {self.id} keeps breaking off at {self._transport.url}.")

    def cancel(self) -> Self:
        """End the job. Its partial result stays."""
        self.json = self._transport.call("POST", f"{self._path}/cancel")
        return self

    def extend(self, **stop: Any) -> Self:
        """Go on from where the job ended, under a new stop rule such as `rel_error=1e-4`."""
        body = _encode({"stop": stop})
        self.json = self._transport.call("POST", f"{self._path}/extend", repeatable=False, content=body, headers=_JSON)
        return self

    def delete(self) -> None:
        self._transport.call("DELETE", self._path, repeatable=False)

    def history(self) -> Columns:
        """The partial estimates so far."""
        return self._table("history")

    def series(self) -> Columns:
        """Estimates with errors by walk length, time step or temperature."""
        return self._table("series")

    def draws(self) -> Columns:
        """Some walks, spins or points, each with its `log_weight`."""
        return self._table("draws")

    def _table(self, name: str) -> Columns:
        return self._transport.call("GET", f"{self._path}/{name}")["columns"]

    def _raise_if_failed(self) -> None:
        if self.status == "failed":
            raise JobFailed(self.json["error"]["detail"])


def _segment(name: str) -> str:
    return quote(name, safe="").replace(".", "%2E") or "%20"


def _encode(spec: Mapping[str, Any]) -> bytes:
    return json.dumps(_plain(spec, is_data=False), separators=(",", ":")).encode()


def _plain(value: Any, is_data: bool) -> Any:
    """Arrays and data frames as lists and dicts. NaN is a missing value in data; elsewhere it is a mistake."""
    if isinstance(value, Dataset):
        return value.id
    if hasattr(value, "tolist"):
        value = value.tolist()
    if hasattr(value, "items"):
        return {name: _plain(item, is_data or name in ("data", "observed")) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, is_data) for item in value]
    return None if is_data and isinstance(value, float) and math.isnan(value) else value
