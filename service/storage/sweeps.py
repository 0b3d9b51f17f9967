"""Queries for sweeps. A sweep's state is never stored: it follows from those of its points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

from pydantic_core import from_json, to_json

from service.errors import ApiError
from service.schemas import Status
from service.storage import documents, jobs, queue
from service.storage.rows import (
    EVERYONE,
    Idempotency,
    JobRow,
    label_columns,
    may_see,
    scoped_key,
    timestamp,
)
from service.storage.store import Connection


@dataclass(frozen=True)
class NewSweep:
    """An accepted sweep, with its long arrays cut out."""

    id: str
    label: str | None
    pointers: Sequence[str]
    grid: bytes
    """The JSON of its `over` or its `points`."""
    spec: bytes
    points: Sequence[jobs.NewJob]


@dataclass(frozen=True)
class SweepRow:
    """A sweep as users see it, but for its spec."""

    id: str
    owner: str
    label: str | None
    pointers: list[str]
    created_at: str
    finished_at: str | None
    counts: dict[str, int]
    sequence: int
    """Rises whenever a point ends, and with each extension."""

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def ended(self) -> bool:
        return not (self.counts["queued"] or self.counts["running"])

    @property
    def end_id(self) -> int:
        """The id of the `end` event."""
        return self.sequence + 1

    @property
    def status(self) -> Status:
        if not self.ended:
            return "queued" if self.counts["queued"] == self.total else "running"
        if self.counts["cancelled"]:
            return "cancelled"
        return "failed" if self.counts["failed"] else "succeeded"

    def deleted(self) -> "SweepRow":
        """The last word on a sweep that was deleted while somebody watched it."""
        unfinished = self.counts["queued"] + self.counts["running"]
        counts = self.counts | {"queued": 0, "running": 0, "cancelled": self.counts["cancelled"] + unfinished}
        return replace(self, counts=counts, finished_at=timestamp(), sequence=self.sequence + unfinished)

    def json(self, spec: bytes | None, notice: str | None = None) -> bytes:
        small = ("id", "status", "label", "total", "counts", "pointers", "created_at", "finished_at")
        fields = {name: getattr(self, name) for name in small}
        head = to_json(fields | ({"notice": notice} if notice and not self.ended else {}))
        return b'%b,"spec":%b}' % (head[:-1], spec) if spec else head


def add(
    db: Connection, sweep: NewSweep, parts: documents.Parts, owner: str, request: Idempotency | None, max_queue: int
) -> str:
    """Store the sweep and queue its points. Gives its id, or that of the one that the same request made earlier."""
    if earlier := jobs.repeated(db, "sweeps", owner, request):
        return earlier
    entry, moment = queue.enter(db, owner, max_queue), timestamp()
    key = (scoped_key(owner, request.key), request.fingerprint) if request else (None, None)
    sql = """INSERT INTO sweeps (id, owner, created_at, idempotency_key, fingerprint, size, extensions, label,
        folded_label, pointers, grid, spec) VALUES (?, ?, ?, ?, ?, ?, 0, ?, ?, ?, ?, ?)"""
    texts = (*label_columns(sweep.label), to_json(sweep.pointers), sweep.grid, sweep.spec)
    db.run(sql, sweep.id, owner, moment, *key, len(sweep.points), *texts)
    jobs.insert(db, sweep.points, owner, entry, moment, sweep.id)
    documents.keep(db, sweep.id, parts)
    return sweep.id


def find(db: Connection, sweep_id: str, caller: str, fresher: Mapping[str, JobRow]) -> SweepRow:
    """Raises a 404. `fresher` has the jobs that this service runs, whose stored rows may be behind."""
    row = db.row("SELECT owner, label, pointers, created_at, size, extensions FROM sweeps WHERE id = ?", sweep_id)
    if row is None or not may_see(caller, row[0]):
        raise _missing(sweep_id)
    owner, label, pointers, created_at, size, extensions = row
    own = {job.id: job for job in fresher.values() if job.sweep == sweep_id}
    counts = jobs.census(db, "sweep = ?", [sweep_id], own)
    finished_at = None
    if not (unfinished := counts["queued"] + counts["running"]):
        ends = [db.value("SELECT max(finished_at) FROM jobs WHERE sweep = ?", sweep_id), created_at]
        finished_at = max(filter(None, [*ends, *(job.finished_at for job in own.values())]))
    return SweepRow(
        sweep_id,
        owner,
        None if label is None else label.decode(errors="replace"),
        from_json(pointers),
        created_at,
        finished_at,
        {status: counts[status] for status in get_args(Status)},
        extensions * (size + 2) + size - unfinished,
    )


def spec(db: Connection, sweep_id: str) -> bytes:
    return _document(db, "spec", sweep_id)


def grid(db: Connection, sweep_id: str) -> bytes:
    return _document(db, "grid", sweep_id)


def page(
    db: Connection,
    wanted: jobs.Filter,
    fresher: Mapping[str, JobRow],
    before: int | None,
    limit: int,
    with_specs: bool,
) -> tuple[list[tuple[SweepRow, bytes | None]], int | None]:
    """Sweeps with their specs, newest first, and the `before` of the next page. A filter by status shortens pages."""
    given = {test: value for test, value in wanted.tests(before) if value is not None}
    sql = f"SELECT number, id FROM sweeps WHERE {' AND '.join(given) or '1 = 1'} ORDER BY number DESC LIMIT ?"
    listed: list[tuple[SweepRow, bytes | None]] = []
    size, last = 0, None
    for place, (number, sweep_id) in enumerate(db.rows(sql, *given.values(), limit + 1)):
        if place == limit or size > jobs.PAGE_BYTES:
            return listed, last
        sweep, last = find(db, sweep_id, EVERYONE, fresher), number
        if wanted.status in (None, sweep.status):
            listed.append((sweep, spec(db, sweep_id) if with_specs else None))
            size += len(listed[-1][1] or b"")
    return listed, None


def reopen(
    db: Connection, sweep_id: str, new_spec: bytes, points: Sequence[jobs.Reopening], parts: documents.Parts, limit: int
) -> None:
    jobs.reopen(db, points, parts, limit)
    db.run("UPDATE sweeps SET spec = ? WHERE id = ?", new_spec, sweep_id)


def delete(db: Connection, sweep_id: str, caller: str) -> None:
    """With its points. Raises a 404."""
    if not db.run("DELETE FROM sweeps WHERE id = ? AND ? IN (?, owner)", sweep_id, caller, EVERYONE):
        raise _missing(sweep_id)
    documents.release(db, sweep_id)


def expire(db: Connection, moment: str) -> int:
    """Delete a sweep whose points all ended before `moment`, and say whether there was one."""
    sql = """SELECT id FROM sweeps WHERE created_at < ? AND NOT EXISTS
        (SELECT 1 FROM jobs WHERE sweep = sweeps.id AND (finished_at IS NULL OR finished_at >= ?)) LIMIT 1"""
    if sweep_id := db.value(sql, moment, moment):
        delete(db, sweep_id, EVERYONE)
    return int(sweep_id is not None)


def _document(db: Connection, column: str, sweep_id: str) -> bytes:
    if (remainder := db.value(f"SELECT {column} FROM sweeps WHERE id = ?", sweep_id)) is None:
        raise _missing(sweep_id)
    return documents.whole(db, remainder)


def _missing(sweep_id: str) -> ApiError:
    return ApiError(404, f"There is no sweep '{sweep_id}'.")
