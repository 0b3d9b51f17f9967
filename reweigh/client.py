"""The Python client: a connection to a service."""

import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, Self

from reweigh.encoding import Prepared, encode, plain, prepare
from reweigh.errors import InvalidRequest
from reweigh.handle import JSON_BODY, segment
from reweigh.job import Job
from reweigh.results import Dataset, Json, Result
from reweigh.sweep import Sweep
from reweigh.transport import Transport

DEFAULT_URL = "http://127.0.0.1:8000"


class Client:
    """A service at `url`. Defaults come from REWEIGH_URL and REWEIGH_API_KEY.

    A lost connection or a busy service is tried again for up to `retry_seconds`, and never runs a job twice.
    """

    def __init__(self, url: str | None = None, api_key: str | None = None, *, retry_seconds: float = 30) -> None:
        url = url or os.environ.get("REWEIGH_URL") or DEFAULT_URL
        self._transport = Transport(url, api_key or os.environ.get("REWEIGH_API_KEY"), retry_seconds)
        self._on_close: Callable[[], object] = lambda: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. The service of `reweigh.local()` stops too."""
        self._transport.close()
        self._on_close()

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
    ) -> Job:
        """Start a job, given as a mapping, as keywords or both, or as the bytes of a JSON file."""
        if isinstance(spec, bytes) and more:
            spec = json.loads(spec)
        job = Prepared() if isinstance(spec, bytes) else prepare({**(spec or {}), **more})
        body = spec if isinstance(spec, bytes) else encode(job.spec)
        return Job(self._transport, self._post(Job._route, body, idempotency_key, job), job.levels)

    def sweep(
        self,
        spec: Mapping[str, Any] | str | None = None,
        /,
        over: Mapping[str, Iterable[Any]] | None = None,
        *,
        points: Iterable[Mapping[str, Any]] | None = None,
        idempotency_key: str | None = None,
        **more: Any,
    ) -> Sweep:
        """Start a job at every point of the grid `over`, or at each of `points`. Given only an id, find that sweep.

        Both name fields by JSON pointers, as in `over={"/steps": [20, 40, 80]}`. The first slash may be left out.
        """
        if isinstance(spec, str):
            if over is not None or points is not None or more:
                raise TypeError("A sweep's job is a mapping. A string is the id of an earlier sweep, and stands alone.")
            return Sweep(self._transport, self._transport.call("GET", f"{Sweep._route}/{segment(spec)}"))
        varied: Json = {}
        if over is not None:
            varied["over"] = _by_pointer({name: _reusable(values) for name, values in over.items()})
        if points is not None:
            varied["points"] = [_by_pointer(point) for point in points]
        job = prepare({**(spec or {}), **more}, varied)
        label = {"label": job.spec["label"]} if "label" in job.spec else {}
        body = encode({"job": job.spec, **varied, **label})
        return Sweep(self._transport, self._post(Sweep._route, body, idempotency_key, job), job.levels)

    def job(self, job_id: str) -> Job:
        return Job(self._transport, self._transport.call("GET", f"{Job._route}/{segment(job_id)}"))

    def jobs(
        self, *, status: str | None = None, kind: str | None = None, label: str | None = None, spec: bool = True
    ) -> Iterator[Job]:
        """The service's jobs, newest first. With `spec=False`, a job's spec is fetched only if it is asked for."""
        query = {"status": status, "kind": kind, "label": label, "spec": None if spec else "false"}
        return (Job(self._transport, job) for job in self._listed("jobs", query))

    def sweeps(self) -> Iterator[Sweep]:
        """The service's sweeps, newest first."""
        return (Sweep(self._transport, sweep) for sweep in self._listed("sweeps", {"spec": "false"}))

    def upload(
        self,
        table: str | os.PathLike[str] | bytes,
        *,
        decimal: Literal["point", "comma"] | None = None,
        header_row: int | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        labels: str | Sequence[str] | None = None,
    ) -> Dataset:
        """Store a CSV, TSV, text or xlsx file, given by path or as bytes. The options settle what it leaves open."""
        options = {"decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
        query = {**options, "missing": plain(missing), "labels": plain(labels)}
        query = {name: value for name, value in query.items() if value is not None}
        content = table if isinstance(table, bytes) else Path(table).read_bytes()
        return _dataset(self._transport.call("POST", "/v1/datasets", content=content, params=query))

    def functions(self) -> list[Json]:
        """The service's own functions, which expressions may call: each with its `name`, `parameters` and `shape`."""
        return self._transport.call("GET", "/v1/functions")["functions"]

    def datasets(self) -> Iterator[Dataset]:
        """The service's tables, newest first."""
        return map(_dataset, self._listed("datasets", {}))

    def delete_dataset(self, dataset: Dataset | str) -> None:
        """Jobs that use it go on working."""
        dataset_id = dataset.id if isinstance(dataset, Dataset) else dataset
        self._transport.call("DELETE", f"/v1/datasets/{segment(dataset_id)}", repeatable=False)

    def _post(self, route: str, body: bytes, idempotency_key: str | None, job: Prepared) -> Json:
        headers = {**JSON_BODY, "Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        try:
            return self._transport.call("POST", route, content=body, headers=headers)
        except InvalidRequest as error:
            if job.columns:  # The service saw only those that the job names.
                error.add_note(f"The data frame's columns are {', '.join(job.columns[:50])}.")
            raise

    def _listed(self, name: str, filters: Mapping[str, str | None]) -> Iterator[Json]:
        """Fetched a page at a time."""
        query = {field: value for field, value in filters.items() if value}
        while True:
            page = self._transport.call("GET", f"/v1/{name}", params=query)
            yield from page[name]
            if page["next"] is None:
                return
            query["cursor"] = page["next"]


def _dataset(reply: Json) -> Dataset:
    return Dataset(**{field.name: reply[field.name] for field in fields(Dataset)})


def _by_pointer(values: Mapping[str, Any]) -> Json:
    pointed = {"/" + name.removeprefix("/"): value for name, value in values.items()}
    return {pointer: plain(value, is_data=pointer.startswith("/data/")) for pointer, value in pointed.items()}


def _reusable(values: Iterable[Any]) -> Any:
    return list(values) if isinstance(values, Iterator | set) else values
