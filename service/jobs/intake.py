"""From a user's document to a problem that can run. All of it may take a while, so none runs on the event loop."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic_core import from_json, to_json

from service import offload
from service.bodies import decode_object
from service.errors import invalid
from service.pointers import faults
from service.storage import documents, jobs
from service.tables.binding import with_columns, with_notes
from workers.core.phase import Problem
from workers.errors import SpecError
from workers.kinds import parse_job
from workers.kinds.base import MAX_SEED, JobSpec
from workers.language.lifetime import owning_its_graphs
from workers.limits import Limits
from workers.result import Columns
from workers.stats.stop import Stop


@dataclass(frozen=True)
class Parsed:
    """A job that fits the schema. Its mathematics has not been checked yet."""

    kind: str
    dataset: str | None
    seed: int | None
    label: str | None
    priority: str
    fingerprint: str
    """The same for two requests that differ only in how they are written."""
    document: bytes
    """The fields that were given, as JSON."""


@dataclass(frozen=True)
class Accepted:
    """A job that has passed every check, ready to be stored."""

    kind: str
    spec: bytes
    """What is echoed."""
    source: bytes
    """What the problem is built from: the same, but with a table's columns in place of its id."""
    problem: Problem
    stop: Stop
    stored: tuple[bytes, bytes | None]
    """The spec and the source as the store takes them, which is without the long arrays in `parts`."""
    parts: documents.Parts


class Intake:
    """Checks jobs, raising a 400 or a 422 that names the fault."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits

    async def parse(self, body: bytes) -> Parsed:
        return await offload.apart(len(body), _parse, body, self._limits)

    async def accept(self, job: Parsed, columns: bytes | None) -> Accepted:
        """`columns` are the stored ones of the table that the job names, if it names one."""
        size = len(job.document) + len(columns or b"")
        complete = partial(_complete_stored, job.document, columns, self._limits)
        return await offload.apart_then_here(size, complete, partial(_accepted, limits=self._limits))

    async def rebuild(self, source: bytes) -> Problem:
        """The problem of a job that was accepted earlier."""
        reread = partial(_reread, source, self._limits)
        return await offload.apart_then_here(len(source), reread, partial(_build, limits=self._limits))

    async def stop_of(self, spec: bytes) -> Stop:
        return await offload.apart(len(spec), stop_of, spec)


def _parse(body: bytes, limits: Limits) -> Parsed:
    spec = parse(body, limits)
    given = _given(spec)
    dataset = getattr(spec, "dataset", None)
    return Parsed(spec.kind, dataset, spec.seed, spec.label, spec.priority, fingerprint(given), to_json(given))


def fingerprint(document: dict[str, Any]) -> str:
    return hashlib.sha256(to_json(_ordered(document))).hexdigest()


def _ordered(value: Any) -> Any:
    return {name: _ordered(value[name]) for name in sorted(value)} if isinstance(value, dict) else value


def _complete_stored(given: bytes, columns: bytes | None, limits: Limits) -> tuple[JobSpec, Stop, bytes, bytes]:
    return _complete(parse_job(from_json(given)), None if columns is None else from_json(columns), limits)


def _complete(spec: JobSpec, columns: Columns | None, limits: Limits) -> tuple[JobSpec, Stop, bytes, bytes]:
    """Adds a seed, the whole stop rule and the table's columns. Gives the spec, its rule, its echo and its source."""
    document = _given(spec)
    document["seed"] = secrets.randbelow(MAX_SEED + 1) if spec.seed is None else spec.seed
    document["stop"] = echo_stop(spec.stop, limits)
    echo = source = to_json(document)
    if columns is not None:
        document = with_columns(document, columns)
        with as_422(document):
            spec = parse_job({**document, "stop": spec.stop.model_dump(exclude_unset=True)})
        source = to_json(document)
    return _with_arrays(spec), Stop.model_validate(document["stop"]), echo, source


def _given(spec: JobSpec) -> dict[str, Any]:
    """Defaults are left out, since a kind may refuse a field that does not apply to the rest of the job."""
    return spec.model_dump(mode="json", exclude_unset=True, warnings=False)


def _reread(source: bytes, limits: Limits) -> JobSpec:
    document = from_json(source)
    # A job keeps the time that it was granted, even if the limit has since been lowered.
    document["stop"]["seconds"] = min(document["stop"]["seconds"], limits.max_seconds)
    with as_422(document):
        return _with_arrays(parse_job(document))


def _build(spec: JobSpec, limits: Limits) -> Problem:
    with as_422(None):
        return owning_its_graphs(lambda: with_notes(spec.problem(limits), spec))


def _with_arrays(spec: JobSpec) -> JobSpec:
    """The spec with its data as arrays. As lists, millions of numbers hold up all threads when they are freed."""
    if not (data := getattr(spec, "data", None)):
        return spec
    arrays = {name: np.array(value, float) if isinstance(value, list) else value for name, value in data.items()}
    return spec.model_copy(update={"data": arrays})


@contextmanager
def as_422(document: Any) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise invalid(*faults(error, document)) from None
    except SpecError as error:
        raise invalid((error.pointer, error.detail)) from None


def parse(body: bytes, limits: Limits) -> JobSpec:
    document = decode_object(body, limits)
    with as_422(document):
        return parse_job(document)


def accept(spec: JobSpec, columns: Columns | None, limits: Limits) -> Accepted:
    """`columns` are those of the table that the spec names, if it names one."""
    return _accepted(_complete(spec, columns, limits), limits)


def _accepted(completed: tuple[JobSpec, Stop, bytes, bytes], limits: Limits) -> Accepted:
    spec, stop, echo, source = completed
    parts: documents.Parts = {}
    return Accepted(spec.kind, echo, source, _build(spec, limits), stop, jobs.cut(echo, source, parts), parts)


def rebuild(source: bytes, limits: Limits) -> Problem:
    return _build(_reread(source, limits), limits)


def stop_of(spec: bytes) -> Stop:
    return Stop.model_validate(from_json(spec)["stop"])


def echo_stop(stop: Stop, limits: Limits) -> dict[str, Any]:
    return {**stop.model_dump(exclude_none=True), "seconds": min(stop.seconds, limits.max_seconds)}
